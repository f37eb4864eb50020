"""The derivative of a formula's factor in one of its columns, by differences, since it may be any code."""

from collections.abc import Callable
from typing import Any

import numpy as np

_FIRST_STEP = 1e-5  # A share of the column's spread. The errors of rounding and of truncation are then both 1e-10.
_SHORTER = 100  # The factor by which the step falls for a row where the function bends too much.
_MOST_TRIES = 10  # Enough for the logarithm of a value twenty orders of magnitude below the spread.
_BENT = 1e-3  # Where the slope changes by more than this share over a step, the difference has lost six digits.
_SETTLED = 1e-4  # Two steps that agree to this share show a kink, whose slope is the mean of its two sides.

#: Gives the factor's columns, as a matrix, for some of the rows at these values of the variable.
Function = Callable[[Any, Any], Any]


def slopes_of(function: Function, x: Any) -> Any:
    """Differentiate at each x, looking only within their range. It is NaN where the function jumps."""
    low, high = x.min(), x.max()
    spread = high - low or abs(high) or 1.0
    low, high = (low, high) if high > low else (-np.inf, np.inf)
    rows, step = np.arange(x.size), _FIRST_STEP * spread
    slopes, bend, values = _differences(function, rows, x, step, low, high)
    typical = np.ptp(values, axis=0) / spread + np.abs(values).max(axis=0) * np.finfo(float).eps / (step * _SETTLED**2)
    rows = rows[~np.all(bend <= _BENT * (np.abs(slopes) + typical), axis=1)]
    for _ in range(_MOST_TRIES - 1):
        if rows.size == 0:
            break
        step, before = step / _SHORTER, slopes[rows]
        own, bend, _ = _differences(function, rows, x[rows], step, low, high)
        sizes = np.abs(own) + typical
        smooth = np.all(bend <= _BENT * sizes, axis=1)
        kink = ~smooth & np.all(np.abs(own - before) <= _SETTLED * sizes, axis=1)
        slopes[rows] = np.where(kink[:, None], before, own)
        rows = rows[~(smooth | kink)]
    slopes[rows] = np.nan
    return slopes


def _differences(function: Function, rows: Any, x: Any, step: float, low: float, high: float) -> tuple[Any, Any, Any]:
    """Return the slope of the parabola through three points, the change in slope over a step, and the middle values.

    The points lie about x, but move inwards at the ends, beyond which a spline may have no value.
    """
    middle = np.clip(x, low + step, high - step)
    points = np.maximum(middle - step, low), middle, np.minimum(middle + step, high)
    below, centre, above = (function(rows, own) for own in points)
    with np.errstate(all="ignore"):
        left, right = (centre - below) / (middle - points[0])[:, None], (above - centre) / (points[2] - middle)[:, None]
        share = ((2 * x - points[0] - middle) / (points[2] - points[0]))[:, None]
        return left + share * (right - left), np.abs(right - left), centre
