"""Empirical Bayes for the scales of a batch, and for the size of its effects. It runs on the host.

A member's deviance D, on d degrees of freedom, is taken as its scale times χ². In the prior, 1/scale is χ² on d₀
degrees of freedom over d₀s₀², where log s₀² is a smooth function of the mean response (Smyth, 2004; Lund and others,
2012). D/d is then s₀² times F on d and d₀ degrees of freedom, and the scale's estimate is (d₀s₀² + D)/(d₀ + d). A small
share of the members come from a second law, higher and wider. The function, d₀ and that share maximise the likelihood.
"""

from typing import Any, NamedTuple

import numpy as np

_PRIOR_DF, _USUAL_PRIOR_DF = (0.5, 1e4), 4.0  # The range of d₀, and what a batch of very few members is drawn to.
_OUTLIER_SHARES, _USUAL_SHARE = (0.001, 0.1), 0.01
_OUTLIER_SCALE, _OUTLIER_DF = 10.0, 2.0  # Outliers have from the trend's scale to a few hundred times as much.
_MOST_SPLINES, _MEMBERS_FOR_A_SPLINE = 10, 100
_FEWEST_FOR_A_TREND = 50  # Members. With fewer, a trend would take up their scatter and overstate d₀.
_USUAL_STEP, _USUAL_BEND = 1.0, 0.3  # Between the coefficients of neighbouring splines. They matter if members are few.
_ENDS = 0.002  # The share of the members at each end beyond which the trend is flat.
_EXACT = 1e-12  # A deviance so far below the batch's large ones is rounding.
_LEVELS = (-40.0, 40.0)  # The range of log s₀² about the batch's median, which keeps the search from overflowing.
_CLEAR_P, _KEPT = 0.01, 0.8  # An effect is clear if its p-value times the batch's size is so small. It keeps so much.
_WIDTHS = np.geomspace(0.05, 1e4, 25)  # Of a prior on the effects, in units of their median standard error.


class Moderation(NamedTuple):
    """For each member, the estimate of its scale and the degrees of freedom of that."""

    scale: Any
    df: Any


def moderate(deviance: Any, df: Any, level: Any) -> Moderation:
    """Shrink each deviance over its `df` towards a trend in `level`. A member with no `df` gets the trend."""
    from scipy.optimize import minimize

    deviance = np.where(df > 0, np.maximum(deviance, 0.0), 0.0)
    # An exact fit, such as that of a constant response, says nothing of the others' scales.
    telling = deviance > _EXACT * np.quantile(deviance[deviance > 0], 0.9)
    unit = np.median(deviance[telling] / df[telling])
    basis = _splines(level, level[telling])
    steps, bends = (np.diff(np.eye(basis.shape[1]), k, axis=0) for k in (1, 2))
    penalty = steps.T @ steps / _USUAL_STEP**2 + bends.T @ bends / _USUAL_BEND**2
    usual_values, rows = np.log([_USUAL_PRIOR_DF, _USUAL_SHARE]), basis[telling]
    mixture = _Mixture(deviance[telling] / unit, df[telling])

    def objective(point: Any) -> tuple[float, Any]:
        coef, away = point[:-2], point[-2:] - usual_values
        found = mixture.at(rows @ coef, *np.exp(point[-2:]))
        value = found.log_likelihood - (coef @ penalty @ coef + away @ away) / 2
        return -value, -np.append(rows.T @ found.by_level - penalty @ coef, found.by_df_and_share - away)

    bounds = [*[_LEVELS] * basis.shape[1], np.log(_PRIOR_DF), np.log(_OUTLIER_SHARES)]
    start, settings = [*np.zeros(basis.shape[1]), *usual_values], {"ftol": 1e-12, "maxcor": 20}
    point = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=settings).x
    log_trend, (prior_df, share), outlying = basis @ point[:-2], np.exp(point[-2:]), np.zeros_like(deviance)
    outlying[telling] = mixture.at(log_trend[telling], prior_df, share).outlying
    # The prior's weight goes as 1/d₀, so that a likely outlier is shrunk little however large d₀ is.
    own_df = 1 / ((1 - outlying) / prior_df + outlying / min(prior_df, _OUTLIER_DF))
    scale = (own_df * unit * np.exp(log_trend) + deviance) / (own_df + df)
    return Moderation(scale=scale, df=np.minimum(own_df + df, df.sum()))


def _splines(level: Any, among: Any) -> Any:
    """Return cubic B-splines over the range of the levels `among` which the trend is fitted, or else a constant."""
    from scipy.interpolate import BSpline

    low, high = np.quantile(among, [_ENDS, 1 - _ENDS])
    if among.size < _FEWEST_FOR_A_TREND or not high - low > np.finfo(np.float32).eps * max(abs(low), abs(high)):
        return np.ones((level.size, 1))
    size = min(4 + among.size // _MEMBERS_FOR_A_SPLINE, _MOST_SPLINES)
    places = np.clip((level - low) / (high - low), 0, 1) * (size - 3)
    return BSpline(np.arange(-3.0, size + 1), np.eye(size), 3)(places)


class _Terms(NamedTuple):
    log_likelihood: float
    by_level: Any  #: Its derivative in each member's log s₀².
    by_df_and_share: Any  #: Those in the logs of d₀ and of the outliers' share.
    outlying: Any  #: The probability that each member is an outlier.


class _Mixture:
    """The likelihood of the deviances."""

    def __init__(self, deviance: Any, df: Any) -> None:
        self.deviance, self.df = deviance, df
        self.distinct, self.kind = np.unique(df, return_inverse=True)

    def at(self, log_trend: Any, prior_df: float, share: float) -> _Terms:
        usual, usual_slope, by_df = self._scaled_f(log_trend, prior_df)
        outlier, outlier_slope, _ = self._scaled_f(log_trend + np.log(_OUTLIER_SCALE), _OUTLIER_DF)
        both = np.logaddexp(usual + np.log1p(-share), outlier + np.log(share))
        outlying = np.exp(outlier + np.log(share) - both)
        return _Terms(
            log_likelihood=both.sum(),
            by_level=usual_slope + outlying * (outlier_slope - usual_slope),
            by_df_and_share=np.array([(1 - outlying) @ by_df, np.sum(outlying - share) / (1 - share)]),
            outlying=outlying,
        )

    def _scaled_f(self, log_scale: Any, prior_df: float) -> tuple[Any, Any, Any]:
        """Return the log density but for a constant, and its derivatives in the logs of the scale and of d₀."""
        from scipy.special import digamma, gammaln

        ratio, half = self.deviance / (prior_df * np.exp(log_scale)), (self.distinct + prior_df) / 2
        gammas, digammas = (f(half)[self.kind] - f(prior_df / 2) for f in (gammaln, digamma))
        log_ratio, half = np.log1p(ratio), half[self.kind]
        slope = half * ratio / (1 + ratio) - self.df / 2
        density = gammas - self.df / 2 * (np.log(prior_df) + log_scale) - half * log_ratio
        return density, slope, slope + prior_df / 2 * (digammas - log_ratio)


def prior_width(estimates: Any, errors: Any) -> float:
    """Return the most likely τ, if each estimate is normal about 0 with the variance τ² + its error².

    If very few members have an effect, that τ would erase them. So it is raised until a typical clear one survives.
    """
    from scipy.special import ndtri

    clear = np.abs(estimates) > -ndtri(_CLEAR_P / 2 / errors.size) * errors
    least = np.median(errors[clear]) * np.sqrt(_KEPT / (1 - _KEPT)) if clear.any() else 0.0
    return max(_most_likely_width(estimates, errors), float(least))


def _most_likely_width(estimates: Any, errors: Any) -> float:
    from scipy.optimize import minimize_scalar

    unit = np.median(errors)
    squares, variances = (estimates / unit) ** 2, (errors / unit) ** 2

    def minus_twice_log_likelihood(log_width: float) -> float:
        totals = np.exp(2 * log_width) + variances
        return float(np.sum(np.log(totals) + squares / totals))

    # There can be several optima, so a grid comes first. It reaches beyond the largest estimate.
    grid = np.log([*_WIDTHS, max(_WIDTHS[-1], np.sqrt(squares.max())) * 2])
    best = int(np.argmin(list(map(minus_twice_log_likelihood, grid))))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
    return float(unit * np.exp(minimize_scalar(minus_twice_log_likelihood, bounds=bounds, method="bounded").x))
