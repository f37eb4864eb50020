"""Reads the new rows that are given to a result."""

from typing import Any

from xglm._errors import InputError, shown
from xglm._inputs import shapes
from xglm._inputs.arrays import gather, is_table, refuse_values, some_columns
from xglm._inputs.batch_frames import from_frames
from xglm._inputs.call import Layout, row_vectors
from xglm._inputs.sparse import dense_covariates, is_sparse, sparse_rows, stand_in
from xglm._problem.spec import Data, Spec
from xglm._turns import one_at_a_time
from xglm_backends import Array


@one_at_a_time
def read_rows(spec: Spec, layout: Layout, like: Array, batch: tuple[int, ...], given: dict[str, Any]) -> Data:
    """New rows, laid out as x was. For a scan, the candidate is one more column at the end."""
    x = given["x"]
    columns = None if layout.columns is None else (*layout.columns, *[layout.width] * layout.scan)
    width = layout.width + layout.scan
    if x is None:
        raise InputError("x is None, but must hold the new rows. The fit's own rows are in `fitted`.")
    if is_table(x) and layout.labels is not None:
        wanted = [*(layout.labels[j] for j in layout.used), *["candidate"] * layout.scan]
        present = set(x.columns)
        for label in wanted:
            if label not in present:
                raise InputError(f"x has no column {label!r}. The fit needs the columns {shown(wanted)}.")
        x, columns, width = some_columns(x, wanted), None, len(wanted)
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
            refuse_values(spec, name, arrays.get(name), lambda values: values < 0, "must not be negative")
        if sparse is not None:
            x, columns = sparse_rows(sparse, spec.backend, columns), None
        refuse_values(spec, "x", x if sparse is None else x.faults and x.faults.values, spec.xp.isinf, "must be finite")
        if spec.missing_code is not None:
            x = spec.xp.concat([spec.floats(x[..., :-1]), spec.doses(x[..., -1:])], axis=-1)
        arrays.setdefault("y", spec.backend.full((x.shape[-2],), 0.0, like))
        rows = row_vectors(spec, arrays, x.shape[-2], check=True, may_be_missing=True)
        return shapes.align(Data(x=shapes.select(spec, x, columns), **rows), batch)
