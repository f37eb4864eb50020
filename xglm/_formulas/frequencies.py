"""Under `frequencies=`, a formula learns what it would from the repeated rows."""

from typing import Any

import numpy as np

from xglm._formulas.transforms import Reading, Transform

_MOST_REPEATED = 2**22  # Rows from which knots and means are learnt. Larger frequencies are scaled down to that.


def never_occur(frequencies: Any, length: int) -> Any:
    if frequencies is None or frequencies.shape != (length,) or not frequencies.any():
        return np.zeros(length, bool)
    return frequencies == 0


def repeats(frequencies: Any, length: int, rows: Any) -> Any:
    """How often each of the rows is to teach the transforms. None for once, or if the fit will refuse them anyway."""
    if frequencies is None or frequencies.shape not in ((), (length,)):
        return None
    copies = np.broadcast_to(frequencies, length)[rows].astype(float)
    if not (np.isfinite(copies).all() and copies.min() > 0):
        return None
    return np.ceil(copies * min(1, max(_MOST_REPEATED, rows.size) / copies.sum())).astype(int)


def from_repeats(reading: Reading, rows: Any, copies: Any, transform: Transform, values: Any) -> tuple[Transform, Any]:
    """The transform with the knots or the mean that the repeated rows give, and its values for the `rows`."""
    if not transform.learns or transform.as_given:
        return transform, values
    repeated = transform.learn(reading, np.repeat(rows, copies))[0]
    return repeated, repeated.apply(reading, rows)
