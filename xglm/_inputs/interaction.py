"""Reads the variable by which `associate` multiplies each candidate."""

from typing import Any

import numpy as np

from xglm._errors import InputError, note
from xglm._inputs.arrays import check_indexes, gather, is_table
from xglm._inputs.labels import is_pandas
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_ROWS_LOOKED_AT = 2000  # What the covariates span in all the rows, they span in these too.
_OUTSIDE = 1e-3  # The share of its variation that the covariates must leave, for a warning. Rounding leaves less.
_NOT_IN_X = (
    "interaction is no combination of the columns of x, so its own effect is left out of the model and can pass for "
    "an interaction. Add it to x."
)


def read_interaction(spec: Spec, data: Data, value: Any, given: dict[str, Any]) -> Array:
    """Return it with the shape (n,), in the library and the dtype of the call. `given` has the other arguments."""
    if isinstance(value, str):
        raise InputError(f"interaction is {value!r:.80}, but must be the values themselves, such as x[{value!r:.80}].")
    by_row = {name: own for name, own in given.items() if name == "x" or (is_pandas(own) and not is_table(own))}
    check_indexes(by_row | {"interaction": value})
    backend, length = spec.backend, data.x.shape[-2]
    with backend.reading(data.x):
        array = gather({"interaction": value}, spec.floats(data.x[..., :1, :1]))[2]["interaction"]
        if tuple(array.shape) not in ((length,), (length, 1)):
            raise InputError(
                f"interaction has shape {tuple(array.shape)}, but needs one value for each of {length} rows."
            )
        if backend.traced(array):
            raise InputError("associate looks at the fits as it goes, so it cannot run under jit, vmap or grad.")
        array = backend.stop_gradient(spec.floats(spec.xp.reshape(array, (length,))))
        values, stride = backend.to_numpy(array), max(1, length // max(_ROWS_LOOKED_AT, 4 * data.x.shape[-1]))
        x = backend.to_numpy(spec.floats(data.x[(*[0] * (data.x.ndim - 2), slice(None, None, stride), ...)]))
    for row in np.flatnonzero(np.isinf(values) if spec.drop_missing else ~np.isfinite(values))[:1]:
        remedy = ' To leave such rows out, pass missing="drop".' * bool(np.isnan(values[row]))
        raise InputError(f"interaction[{row}] is {values[row]}, but must be finite.{remedy}")
    if not _is_spanned(np.column_stack([np.ones((len(x), int(spec.intercept))), x]), values[::stride].astype(float)):
        note(_NOT_IN_X)
    return array


def _is_spanned(x: Any, values: Any) -> bool:
    complete = np.isfinite(x).all(axis=1) & np.isfinite(values)
    x, values = x[complete], values[complete]
    if values.size == 0 or np.ptp(values) == 0:
        return True
    lengths = np.linalg.norm(x, axis=0)
    x = x[:, lengths > 0] / lengths[lengths > 0]
    left = values - x @ np.linalg.lstsq(x, values)[0] if x.size else values
    return bool(np.linalg.norm(left) <= _OUTSIDE * np.linalg.norm(values - values.mean()))
