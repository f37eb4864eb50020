"""The Tweedie density for a power p between 1 and 2, by its series (Dunn and Smyth, 2005). NumPy, in float64.

The response is the sum of a Poisson number of gamma variables, whose shape is γ = (2 − p)/(p − 1). With the unit
deviance d and the dispersion φ, which is the scale over the row's weight,

    f(y; μ) = f(y; y) · exp(−d(y, μ)/2φ)
    y · f(y; y) = Σⱼ Poisson(j; λ) · jγ · Poisson(jγ; λγ)        over j ≥ 1, where λ = y^(2 − p) / (φ (2 − p))

and f(0; 0) is 1. Each Poisson term is written about its own mode, so that no large numbers cancel.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from xglm._families.power_families import stirling_gap
from xglm_backends.trees import tree_map

_NEGLIGIBLE = 1e-15  # A term below this share of the largest ends the sum, since those beyond fall geometrically.
_TERMS_PER_DEVIATION = 2  # A wide series is smooth, so terms this dense give its sum to 14 digits (trapezoid rule).
_MOST_TERMS = 100  # On each side of the mode. The terms are negligible after about 45.
_TABULATED = 64  # For so many values of j, the gamma functions are computed once for a fit, and not for each row.
_NORMAL_RATE = 1e12  # From this λ on, the saddlepoint approximation is nearer than the rounding of the series.
_MOST_SCALE_STEPS = 60  # Each moves the scale by at most a factor of e.
_LAST_SCALE_STEP = 1e-5  # In the log of the scale. After a Newton step so short, the error is about its square.


class Series(NamedTuple):
    """log(y · f(y; y)) for each row, and its first two derivatives in log λ."""

    value: Any
    slope: Any
    curvature: Any


def _at_mode(j: Any, shape: Any) -> Any:
    """The log of term j, where λ is j."""
    return stirling_gap(j, np) + stirling_gap(j * shape, np) + np.log(j * shape)


def series(log_rate: Any, shapes: Any, fits: Any) -> Series:
    """Sum outwards from the largest term. Each row has its log λ, and the number of its fit among the `shapes`."""
    rate, shape = np.clip(np.exp(log_rate), np.finfo(float).tiny ** 0.9, _NORMAL_RATE), shapes[fits]
    table = _at_mode(np.arange(1.0, _TABULATED + 1), shapes[:, None]).ravel()

    def log_term(j: Any, rows: Any) -> Any:
        peak = table[fits[rows] * _TABULATED + np.minimum(j, _TABULATED).astype(np.intp) - 1]
        if (beyond := j > _TABULATED).any():
            peak[beyond] = _at_mode(j[beyond], shape[rows][beyond])
        excess = j - rate[rows]
        return peak - (1 + shape[rows]) * (j * np.log1p(excess / rate[rows]) - excess)

    every, first = np.arange(rate.size), np.maximum(np.floor(rate), 1)
    stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / _TERMS_PER_DEVIATION), 1)
    largest, sums = np.maximum(log_term(first, every), log_term(first + stride, every)), np.zeros((3, rate.size))
    for sign, start in ((-1, first), (1, first + stride)):
        rows, j = every, start
        for _ in range(_MOST_TERMS):
            term, excess = np.exp(log_term(j, rows) - largest[rows]), j - rate[rows]
            for total, values in zip(sums, (term, term * excess, term * excess * excess), strict=True):
                total[rows] += values
            j = j + sign * stride[rows]
            going = (term > _NEGLIGIBLE) & (j >= 1)
            if not going.any():
                break
            rows, j = rows[going], j[going]
    mean = sums[1] / sums[0]
    found = Series(
        value=largest + np.log(sums[0] * stride),
        slope=(1 + shape) * mean,
        curvature=(1 + shape) * ((1 + shape) * (sums[2] / sums[0] - mean * mean) - rate),
    )
    normal = Series((log_rate + np.log(shape / (1 + shape) / (2 * np.pi))) / 2, 0.5, 0.0)
    return Series(*(np.where(rate >= _NORMAL_RATE, limit, own) for limit, own in zip(normal, found, strict=True)))


def log_rate(y: Any, weights: Any, power: Any, log_scale: Any, xp: Any) -> Any:
    """Return log λ."""
    return (2 - power) * xp.log(y) + xp.log(weights / (2 - power)) - log_scale


class Positives(NamedTuple):
    """The rows in use whose response is above 0, of all the fits in a block."""

    fits: Any
    y: Any
    weights: Any
    copies: Any
    size: int  #: The number of fits.

    @classmethod
    def of(cls, y: Any, weights: Any, copies: Any) -> "Positives":
        """From arrays of shape (batch, n), in which a row that is out of the model has no copies."""
        chosen = (y > 0) & (copies > 0)
        return cls(np.nonzero(chosen)[0], y[chosen], weights[chosen], copies[chosen], len(y))

    def total(self, values: Any) -> Any:
        return np.bincount(self.fits, values * self.copies, self.size)

    def series(self, power: Any, log_scale: Any) -> Series:
        at = log_rate(self.y, self.weights, power[self.fits], log_scale[self.fits], np)
        return series(at, (2 - power) / (power - 1), self.fits)

    def best_log_scale(self, power: Any, deviance: Any, start: Any = None) -> Any:
        """Maximise each fit's likelihood in its scale, by Newton's method in a bracket. It is 0 if there is none."""
        count = self.total(1.0)
        going = (count > 0) & (deviance > 0) & np.isfinite(deviance)
        at = np.where(going, np.log(deviance / count) if start is None else start, 0.0)
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for _ in range(_MOST_SCALE_STEPS):
            if not going.any():
                break
            some = self if going.all() else tree_map(itemgetter(going[self.fits]), self)
            found, half = some.series(power, at), deviance / 2 * np.exp(-at)
            slope, information = half - some.total(found.slope), half - some.total(found.curvature)
            low, high = np.where(slope > 0, at, low), np.where(slope > 0, high, at)
            new = at + np.clip(np.where(information > 0, slope / information, np.sign(slope)), -1, 1)
            new = np.where((new >= low) & (new <= high), new, (low + high) / 2)
            at, going = np.where(going, new, at), going & (np.abs(new - at) > _LAST_SCALE_STEP)
        return at
