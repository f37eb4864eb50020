"""Reads the arrays that are given to a result: new rows, functions of the coefficients, and clusters."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from xglm._errors import InputError
from xglm._inputs import shapes
from xglm._inputs.arrays import gather, is_table, library_of, position
from xglm._inputs.batch_frames import from_frames
from xglm._inputs.call import Layout
from xglm._inputs.labels import for_rows, in_order, is_labelled
from xglm._inputs.sparse import dense_covariates, is_sparse, sparse_rows, stand_in
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, backend_of, is_array


def read_rows(spec: Spec, layout: Layout, like: Array, batch: tuple[int, ...], given: dict[str, Any]) -> Data:
    """New rows, laid out as x was. For a scan, the candidate is one more column at the end."""
    x, columns = (
        given["x"],
        None if layout.columns is None else (*layout.columns, *[layout.width] * layout.scan),
    )
    width = layout.width + layout.scan
    if x is None:
        raise InputError("x is None, but must hold the new rows. The fit's own rows are in `fitted`.")
    if is_table(x) and layout.labels is not None:
        wanted = [*(layout.labels[j] for j in layout.used), *["candidate"] * layout.scan]
        for label in wanted:
            if label not in list(x.columns):
                raise InputError(f"x has no column {label!r}. The fit needs the columns {wanted}.")
        x, columns, width = x[wanted], None, len(wanted)
    x = dense_covariates(x) if layout.scan else x
    sparse = x if is_sparse(x) else None
    arrays = gather(from_frames(given | {"x": x if sparse is None else stand_in(x)})[0], like)[2]
    x = shapes.as_matrix(arrays["x"])
    if x.shape[-1] != width:
        raise InputError(
            f"x has shape {tuple(arrays['x'].shape)}, but the fit needs {width} columns, laid out as they were"
            f"{' with the candidate last' * layout.scan} and without the intercept. A single row is x[None, :]."
        )
    if "trials" in arrays and not spec.counts_successes:
        raise InputError(f'trials is for binomial errors, not "{spec.model.family.name}". Leave it out.')
    with spec.backend.running(like):
        for name in ("trials", "weights"):
            _refuse(spec, name, arrays.get(name), lambda values: values < 0, "must not be negative")
        if sparse is not None:
            x, columns = sparse_rows(sparse, spec.backend, columns), None
        _refuse(spec, "x", x if sparse is None else x.faults and x.faults.values, spec.xp.isinf, "must be finite")
        if spec.missing_code is not None:
            x = spec.xp.concat([spec.floats(x[..., :-1]), spec.doses(x[..., -1:])], axis=-1)
        arrays.setdefault("y", spec.backend.full((x.shape[-2],), 0.0, like))
        rows = [
            shapes.as_rows(name, arrays[name], x.shape[-2], spec.xp, spec.counts_successes) if name in arrays else None
            for name in ("y", "trials", "weights", "offset")
        ]
        return shapes.align(Data(shapes.select(spec, x, columns), *rows), batch)


def _refuse(spec: Spec, name: str, values: Array | None, is_wrong: Any, rule: str) -> None:
    if values is None or spec.backend.traced(values):
        return
    wrong = is_wrong(spec.floats(values))
    if not spec.backend.traced(wrong) and spec.xp.any(wrong):
        at = tuple(np.argwhere(spec.backend.to_numpy(wrong))[0]) if values.ndim else ()
        raise InputError(f"{name}{position(at)} is {spec.backend.to_numpy(values)[at]:g}, but {rule}.")


def read_functions(
    spec: Spec, name: str, functions: Any, names: tuple[str, ...], like: Array, batch: tuple[int, ...]
) -> Array:
    """Rows of weights on the coefficients, shape (..., m, p), with at least the batch's axes."""
    if functions is None:
        raise InputError(f"{name} is None, but must have one entry for each coefficient.")
    if is_labelled(functions):
        functions = in_order(name, functions, names, "coefficients", others=0.0)
    elif is_table(functions) and set(functions.columns) == set(names):
        functions = functions[list(names)]
    array, size = (
        gather({"x" if is_table(functions) else name: functions}, like)[2].popitem()[1],
        like.shape[-1],
    )
    if tuple(array.shape[-1:]) != (size,) or 0 in array.shape:
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but needs rows with one entry for each of the {size} "
            f"coefficients{', the intercept first' * spec.intercept}."
        )
    with spec.backend.running(like):
        _refuse(spec, name, array, lambda values: ~spec.xp.isfinite(values), "must be finite")
        axes = len(shapes.batch_shape({"the fit": batch, name: tuple(array.shape[:-2])}))
        return shapes.with_axes(spec.floats(array), axes + 2)


def read_groups(spec: Spec, groups: Any, rows: Any, like: Array) -> tuple[Array, Any]:
    """Cluster labels of any kind as numbers, and on the host, which are missing. `rows` is the fit's index."""
    xp, backend = spec.xp, spec.backend
    if is_array(groups) and library_of(groups) != "numpy":
        array = gather({"groups": groups}, like)[2]["groups"]
        with backend.reading(like):
            if not xp.isdtype(array.dtype, "real floating") or backend.traced(array):
                return xp.astype(array, xp.int32) if array.dtype == xp.bool else array, False
            return array, backend.to_numpy(xp.isnan(array))
    labels = np.asarray(for_rows("groups", groups, rows))
    codes: dict[Any, int] = {}
    numbers = np.array([codes.setdefault(label, len(codes)) for label in labels.ravel().tolist()], dtype=np.int32)
    missing = [
        code for label, code in codes.items() if label is None or type(label).__name__ == "NAType" or label != label
    ]
    numbers = numbers.reshape(labels.shape)
    return backend.asarray(numbers, like), np.isin(numbers, missing)


def read_which(which: Any, names: tuple[str, ...], terms: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The places of the coefficients that are given by index, name or term."""
    which = backend_of(which).to_numpy(which).tolist() if is_array(which) else which
    items = [which] if isinstance(which, str) or not isinstance(which, Iterable) else list(which)
    if not items:
        raise InputError("which is empty, but must name at least one coefficient.")
    return tuple(sorted({place for item in items for place in _places(item, names, terms)}))


def _places(item: Any, names: tuple[str, ...], terms: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if isinstance(item, Integral) and not isinstance(item, bool):
        if not -len(names) <= int(item) < len(names):
            raise InputError(f"which has the index {item}, but the fit has {len(names)} coefficients.")
        return (int(item) % len(names),)
    if not isinstance(item, str):
        raise InputError(f"which has {item!r}, but takes indices, names of coefficients, or a formula's terms.")
    if names.count(item) > 1:
        raise InputError(f"which has {item!r}, but several coefficients have that name. Give an index.")
    if item in terms or item in names:
        return terms[item] if item in terms else (names.index(item),)
    for term, places in terms.items():
        if sorted(term.replace(" ", "").split(":")) == sorted(item.replace(" ", "").split(":")):
            return places
    known = list(dict.fromkeys([*terms, *names]))
    near = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(item, known, 1))
    listed = ", ".join(known[:12]) + " and others" * (len(known) > 12)
    raise InputError(f"which has {item!r}, which is no coefficient or term of this fit.{near} It has {listed}.")
