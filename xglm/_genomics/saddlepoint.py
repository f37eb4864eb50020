"""The far tails of the score test for binomial errors, by the saddlepoint approximation (Dey and others, 2017).

With the covariates taken out of the candidate, its score is S = Σ cᵢ(Yᵢ − nᵢμᵢ) for independent binomial Yᵢ. So its
cumulant generating function K is known. Where K′(t) = s, the chance that S exceeds s is about that of a standard normal
variable exceeding w + log(v/w)/w, with w² = 2(ts − K(t)) and v = t√K″(t) (Barndorff-Nielsen's formula).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xglm._execution.batch import with_some_redone
from xglm._genomics.candidates import Effect
from xglm._irls.point import ROUNDINGS
from xglm._problem.row_block import Response
from xglm._problem.spec import Data, Spec
from xglm_backends import Array
from xglm_backends.series import erfcx

_FAR = 4.0  # In χ². Within two standard deviations, the normal law is as good.
_NEAR_ENOUGH = 1e-4  # Standard deviations between K′(t) and s. The p-value then has four digits.
_MOST_STEPS = 60  # Five are usual. Where s is at the end of its range, t grows without limit.
_MOST_GROWTH = 4.0  # Of t in one step, until the root is bracketed.
_NEGLIGIBLE = 12.0  # In the log of a tail, beside the other's. That is 6e-6 of the p-value.


def with_far_tails(
    spec: Spec, tails: Callable[..., Array], data: Data, effect: Effect, among: Array, *more: Any
) -> Effect:
    """Replace the small p-values of score tests by the log p-values that `tails(spec, data, *more)` gives."""
    far, function = among & (effect.statistic > _FAR), partial(spec.backend.compiled(tails), spec)
    return effect._replace(log_p_value=with_some_redone(spec, function, data, far, effect.log_p_value, *more))


class _Score(NamedTuple):
    """The terms of S. A row whose mean is over ½ counts its failures instead, which keeps their digits."""

    factors: Array  #: c
    means: Array
    trials: Array


class _Search(NamedTuple):
    t: Array
    low: Array
    high: Array
    curvature: Array  #: K″(t), once the search has ended.
    found: Array
    active: Array
    steps: Array


def log_p_value(spec: Spec, response: Response, eta: Array, rest: Array) -> Array:
    """Add the tail beyond the observed score and that beyond its negative.

    `eta` is the null fit's, and `rest` is what the covariates leave of the candidate.
    """
    xp, own = spec.xp, response.likelihood(spec, None).terms(eta)
    score, weights = response.weigh(own.score), response.weigh(own.expected)
    observed, mean = xp.vecdot(rest, score), spec.model.link.inverse(eta, xp)
    variance = mean * (1 - mean)
    # The working score of a success is (dμ/dη)/V(μ). The sign puts the observed score in the upper tail.
    each = xp.where((weights > 0) & (variance > 0), spec.model.link.derivative(eta, xp) / variance, 0.0)
    factors = rest * each * xp.where(mean > 0.5, -1.0, xp.ones_like(mean)) * xp.sign(observed)[:, None]
    terms = _Score(factors, xp.minimum(mean, 1 - mean), response.weigh(xp.ones_like(mean)))
    tail = partial(_log_tail, spec, xp.abs(observed), xp.vecdot(weights * rest, rest))
    upper = tail(terms, xp.full_like(observed, xp.inf))
    lower = tail(terms._replace(factors=-factors), _NEGLIGIBLE - upper)
    larger = xp.maximum(upper, lower)
    return xp.minimum(larger + xp.log1p(xp.exp(xp.minimum(upper, lower) - larger)), 0.0)


def _log_tail(spec: Spec, s: Array, variance: Array, terms: _Score, enough: Array) -> Array:
    """Return the log of the chance that S ≥ s, or any bound on it that is below minus `enough`.

    Chernoff's bound, exp(K(t) − ts), holds for every t. It takes over at the end of the range of S, where it is exact.
    """
    xp, (factors, means, trials) = spec.xp, terms

    def newton_step(last: _Search) -> _Search:
        """It is for log K′, which is nearly linear where a few rare rows make up the tail."""
        tilt = factors * last.t[:, None]
        shrunk = xp.exp(-xp.abs(tilt))
        success, failure = xp.where(tilt > 0, means, means * shrunk), (1 - means) * xp.where(tilt > 0, shrunk, 1.0)
        inverse = 1 / xp.maximum(success + failure, spec.tolerances.tiny)
        slope = xp.vecdot(trials * factors, success * inverse - means)
        curvature = xp.vecdot(trials * factors * factors, (success * inverse) * (failure * inverse))
        found = xp.abs(slope - s) <= _NEAR_ENOUGH * xp.sqrt(curvature) + ROUNDINGS * spec.tolerances.eps * s
        low, high = xp.where(slope < s, last.t, last.low), xp.where(slope < s, last.high, last.t)
        t = xp.minimum(last.t + xp.log(s / slope) * slope / curvature, _MOST_GROWTH * last.t)
        t = xp.where((t > low) & (t < high), t, xp.minimum((low + high) / 2, _MOST_GROWTH * last.t))
        # As K is convex, ts − K(t) is at least t(s − K′(t)).
        active = last.active & ~found & ~(last.t * (s - slope) > enough) & (last.steps + 1 < _MOST_STEPS)
        return _Search(xp.where(active, t, last.t), low, high, curvature, found, active, last.steps + 1)

    zero = xp.zeros_like(s)
    first = _Search(s / variance, zero, zero + xp.inf, zero, found=zero != 0, active=zero == 0, steps=zero)
    end = spec.backend.loop(lambda search: xp.any(search.active), newton_step, first)
    exponent = xp.maximum(end.t * s - _cumulant_generating_function(spec, terms, end.t), 0.0)
    w = xp.sqrt(2 * exponent)
    z = xp.maximum(w + xp.log(end.t * xp.sqrt(end.curvature) / w) / w, 0.0)
    approximation = xp.log(erfcx(z * math.sqrt(0.5), spec.bits) / 2) - z * z / 2
    return xp.where(end.found & (approximation < -exponent), approximation, -exponent)


def _cumulant_generating_function(spec: Spec, terms: _Score, t: Array) -> Array:
    """Return Σ n [log(1 − μ + μ exp(ct)) − μct], which neither overflows nor cancels."""
    xp, means, tilt = spec.xp, terms.means, terms.factors * t[:, None]
    near = xp.log1p(means * xp.expm1(xp.minimum(tilt, 1.0)))
    far = tilt + xp.log(means + (1 - means) * xp.exp(-xp.maximum(tilt, 1.0)))
    return xp.vecdot(terms.trials + xp.zeros_like(tilt), xp.where(tilt < 1, near, far) - means * tilt)
