"""Reads the arguments of a fit."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xglm._errors import InputError, note
from xglm._inputs import shapes
from xglm._inputs.arrays import gather, is_table, library_of, some_columns
from xglm._inputs.batch_frames import Members, from_frames
from xglm._inputs.doubts import about_proportions, about_theta
from xglm._inputs.exposure import PRIOR_WEIGHTS, check_exposure, check_link, with_exposure, without_padding
from xglm._inputs.labels import as_frame, by_name, is_labelled, row_labels
from xglm._inputs.options import Options
from xglm._inputs.sparse import is_sparse, sparse_rows, stand_in
from xglm._inputs.stored import Stored
from xglm._problem.spec import FIRST_ALPHA, Data, Spec
from xglm._turns import one_at_a_time
from xglm_backends import Array, backend_of, named

PER_ROW = ("trials", "weights", "offset", "exposure", "frequencies")


@dataclass(frozen=True)
class Layout:
    """How the user's columns map to coefficients."""

    width: int  #: The columns of x as given.
    columns: tuple[int, ...] | None = None
    labels: tuple[Any, ...] | None = None  #: The column names, if x was a frame.
    scan: bool = False
    frames: str = "pandas"  #: The library in which tables are returned.
    rows: Any = field(default=None, compare=False)  #: The index of the rows, if they came from pandas.
    members: Members | None = None  #: From a frame with a row for each fit.
    #: Which of `PER_ROW` were given, each with the name of its column, or "" if it has none.
    vectors: tuple[tuple[str, str], ...] = ()

    def has(self, vector: str) -> bool:
        return vector in dict(self.vectors)

    @property
    def used(self) -> tuple[int, ...]:
        return tuple(range(self.width)) if self.columns is None else self.columns

    def names(self, intercept: bool) -> tuple[str, ...]:
        own = (f"x{j}" if self.labels is None else str(self.labels[j]) for j in self.used)
        return (*["Intercept"] * intercept, *own, *["candidate"] * self.scan)


def labels_of(x: Any) -> tuple[Any, ...] | None:
    if is_table(x):
        return tuple(x.columns)
    named = library_of(x) in ("pandas", "polars") and getattr(x, "name", None) not in (None, "")
    return (x.name,) if named else None


@one_at_a_time
def read_call(
    options: Options, given: dict[str, Any], whole: bool = True, pick: bool = True
) -> tuple[Spec, Data, Layout]:
    """Check a call's arguments. `whole` is False for one chunk of the rows, which may be short.

    Without `pick`, the caller is left to take `layout.columns` from x.
    """
    for name in ("x", "y"):
        if given[name] is None:
            raise InputError(f"{name} is None, but must be an array.")
    given, members = from_frames(given | {"x": as_frame("x", given["x"])}, options.theta)
    stored = {name: value for name, value in given.items() if isinstance(value, Stored)}
    given = given | {name: value.stand_in for name, value in stored.items()}
    if any(map(is_labelled, (options.start, options.ridge, options.lasso))):
        options = _by_name(options, given)
    labels, frames = labels_of(given["x"]), "polars" if library_of(given["x"]) == "polars" else "pandas"
    columns = None
    if is_table(given["x"]) and labels is not None and options.columns is not None:
        # Columns that are left out need not be numbers.
        columns = shapes.chosen_columns(options.columns, len(labels), labels)
        given = given | {"x": some_columns(given["x"], [labels[j] for j in columns])}
    sparse = given["x"] if is_sparse(given["x"]) else None
    given = given if sparse is None else given | {"x": stand_in(sparse)}
    extras = {"start": options.start, "ridge": options.ridge, "theta": options.theta, "scale": options.tracked_scale}
    backend, bits, arrays = gather(given | extras | {"lasso": options.lasso})
    spec = options.spec(backend, bits)
    if spec.missing_code is not None:
        # NumPy's candidates may have changed their dtype on the way to another library.
        own = given["candidates"] if isinstance(given["candidates"], np.ndarray) else arrays["candidates"]
        spec = replace(spec, missing_code=_code_as_stored(backend_of(own).xp, spec.missing_code, own.dtype))
    x = shapes.as_matrix(arrays["x"])
    length, width = x.shape[-2:]
    picked = None
    if columns is not None and labels is not None:
        width = len(labels)
    elif options.columns is not None:
        picked = columns = shapes.chosen_columns(options.columns, width, labels)
    layout = Layout(
        width=width,
        columns=columns,
        labels=labels,
        scan="candidates" in arrays,
        frames=frames,
        rows=row_labels(given, length) if whole else None,
        members=members,
        vectors=tuple((name, "") for name in PER_ROW if name in arrays),
    )
    size = len(layout.used) + spec.intercept + layout.scan
    shapes.check_width(0 if options.takes_any_width else len(layout.used), size)
    if "trials" in arrays and not spec.counts_successes:
        raise InputError(f'trials is for binomial errors, not "{spec.model.family.name}". Use weights or an offset.')

    with backend.reading(x):
        for name, value in stored.items():
            like = backend.full((), 0.0, x, spec.dtype)
            arrays[name] = shapes.as_rows(name, replace(value, like=like), length, spec.xp)
        rows = row_vectors(spec, arrays, length, check=options.raises, may_be_missing=spec.drop_missing)
        if whole and "frequencies" not in arrays:
            shapes.check_size(length, size, options.penalised, options.takes_ridge)
        elif whole and length == 0:
            shapes.check_size(length, size, True)
        ridge, lasso = (
            shapes.penalty(spec, name, arrays[key], width, columns, layout.scan) if key in arrays else None
            for key, name in (("ridge", "ridge"), ("lasso", options.lasso_name))
        )
        ridge = backend.full((size,), 0.0, lasso) if ridge is None and lasso is not None else ridge
        start = _start(spec, arrays["start"], size) if "start" in arrays else None
        alpha = _alpha(spec, arrays.get("theta"), x)
        if sparse is None:
            x = shapes.select(spec, x, picked if pick else None)
        else:
            x, spec = sparse_rows(sparse, backend, picked), replace(spec, backend=named("sparse"), engine="arrays")
            x = x.with_disjoint() if whole else x
        data = shapes.align(
            Data(x=x, strength=ridge, lasso=lasso, start=start, alpha=alpha, scale=arrays.get("scale"), **rows)
        )
        note(*about_theta(options.theta, data), *about_proportions(spec, data))
        return spec, data, layout


def row_vectors(spec: Spec, arrays: dict[str, Array], length: int, check: bool, may_be_missing: bool) -> dict[str, Any]:
    """The fields of `Data` that have an entry for each row. `check` says whether a bad exposure raises."""
    rows = {
        name: shapes.as_rows(name, arrays[name], length, spec.xp, spec.counts_successes)
        for name in ("y", "candidates", *PER_ROW)
        if name in arrays
    }
    if "exposure" in rows:
        check_link(spec)
        shapes.batch_shape({name: tuple(rows[name].shape[:-1]) for name in PER_ROW if name in rows})
        as_given, exposure = arrays["exposure"], spec.floats(rows.pop("exposure"))
        weights = [spec.floats(rows[name]) for name in PRIOR_WEIGHTS if name in rows]
        if weights and (spec.backend.traced(lacking := exposure <= 0) or spec.xp.any(lacking)):
            as_given = exposure = without_padding(exposure, weights, spec.xp)
        if check:
            check_exposure(spec, as_given, may_be_missing)
        rows["offset"] = with_exposure(spec.floats(rows.get("offset")), exposure, spec.xp)
    return {"candidate": rows.pop("candidates", None)} | rows


def _code_as_stored(xp: Any, code: float, dtype: Any) -> float:
    """The code as it is once it has been written into an array of this dtype. In float16, −9999 is −10000."""
    stored, fits = code, True
    if xp.isdtype(dtype, "integral"):
        fits = code.is_integer() and xp.iinfo(dtype).min <= code <= float(xp.iinfo(dtype).max)
    elif xp.isdtype(dtype, "real floating") and xp.finfo(dtype).bits < 64 and math.isfinite(code):
        (fraction, exponent), unit = math.frexp(code), float(xp.finfo(dtype).eps) / 2
        stored = math.ldexp(round(fraction / unit) * unit, exponent)
        fits = abs(stored) <= float(xp.finfo(dtype).max)
    if not fits:
        raise InputError(f"missing_code is {code:g}, which candidates of type {dtype} cannot hold.")
    return stored


def _by_name(options: Options, given: dict[str, Any]) -> Options:
    shape = np.shape(given["x"])
    labels = labels_of(given["x"])
    columns = labels or tuple(f"x{j}" for j in range(shape[-1] if len(shape) > 1 else 1))
    chosen = (
        range(len(columns)) if options.columns is None else shapes.chosen_columns(options.columns, len(columns), labels)
    )
    return by_name(options, columns, tuple(columns[j] for j in chosen), given.get("candidates") is not None)


def _start(spec: Spec, start: Array, size: int) -> Array:
    if tuple(start.shape[-1:]) != (size,):
        raise InputError(
            f"start has shape {tuple(start.shape)}, but needs one entry for each of the {size} coefficients"
            f"{', the intercept first' * spec.intercept}."
        )
    start = spec.floats(start)
    # In a batch, a start of NaN from an earlier failed fit merely falls back on the default.
    if start.ndim == 1 and not spec.backend.traced(start) and not spec.xp.all(spec.xp.isfinite(start)):
        raise InputError(f"start is {spec.backend.to_numpy(start)}, but must be finite. Leave it out for the default.")
    return start


def _alpha(spec: Spec, theta: Array | None, like: Array) -> Array | None:
    if spec.estimate_alpha:
        return spec.backend.full((), FIRST_ALPHA, like, spec.dtype)
    return None if theta is None else 1 / spec.floats(theta)
