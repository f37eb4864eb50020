"""Negative binomial errors, in terms of α = 1/θ so that the Poisson limit is the ordinary point α = 0."""

import copy
from typing import Any

from xglm._errors import InputError
from xglm._families.family import BuiltIn, Family
from xglm._families.links import Link, Log, exp_limit, is_float
from xglm._families.power_families import Poisson, stirling_gap
from xglm_backends import Array, backend_of
from xglm_backends.series import polynomial

_POISSON = Poisson()
_SHIFT = 8  # From here on, six terms of Stirling's series are right to 1e-12.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)


class NegativeBinomial(BuiltIn):
    """Counts with variance μ + μ²/theta. The default link is the log.

    Parameters
    ----------
    theta
        A positive number, or an array of them that broadcasts against the batch. Infinity gives the
        Poisson family. To estimate it for each fit, pass `family="negative_binomial"` instead.

    Examples
    --------
    >>> import xglm
    >>> xglm.fit([0, 0, 1, 1], [1, 3, 7, 9], xglm.NegativeBinomial([1.0, 10.0])).se.round(2)
    array([[0.87, 1.15],
           [0.55, 0.64]])
    """

    name = "negative_binomial"
    scale = 1.0
    _alpha: Array = None

    def __init__(self, theta: Any) -> None:
        if isinstance(theta, str | bool) or (is_float(theta) and not float(theta) > 0):
            raise InputError(
                f'theta is {theta!r:.80}, but must be positive. To estimate it, use family="negative_binomial".'
            )
        self.theta = theta

    def __repr__(self) -> str:
        return f"NegativeBinomial({self.theta!r})"

    def variance(self, mu: Array, xp: Any) -> Array:
        return mu * (1 + mu * (1 / self.theta if self._alpha is None else self._alpha))

    def _with(self, alpha: Array | None, failures: Array | None) -> Family:
        bound = copy.copy(self)
        bound._alpha = None if alpha is None else alpha[..., None]
        return bound

    def _convex(self, link: Link) -> bool:
        return isinstance(link, Log)

    def _steepness(self, link: Link) -> float | None:
        return 1.0 if isinstance(link, Log) else None

    def _variance_slope(self, eta: Array, link: Link, xp: Any) -> Array:
        return link._log_slope(eta, xp) * (2 - 1 / (1 + self._alpha * link.inverse(within_range(eta, link, xp), xp)))

    def _score_and_weight(self, y: Array, eta: Array, link: Link, xp: Any) -> tuple[Array, Array]:
        mu, slope = link.inverse(within_range(eta, link, xp), xp), link._log_slope(eta, xp)
        ratio = slope / (1 + self._alpha * mu)
        return (y - mu) * ratio, mu * ratio * slope

    def _deviance(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        alpha = 1 / (xp.zeros_like(eta) + self.theta) if self._alpha is None else self._alpha
        theta, mu = _theta(alpha, xp), link.inverse(within_range(eta, link, xp), xp)
        safe = xp.where(y > 0, y, 1.0)
        # y log(y/μ) − (y + θ) log((y + θ)/(μ + θ)), regrouped so that no two large terms cancel.
        log_ratio = _log_ratio(y + theta, mu + theta, y - mu, xp)
        mu_floored = xp.maximum(mu, float(xp.finfo(mu.dtype).smallest_normal) ** (1 / 3))
        cross = _log_ratio(safe * (mu + theta), mu_floored * (y + theta), theta * (safe - mu), xp)
        at_zero = -link._log_mean(eta, xp) - log_ratio
        half = y * xp.where((y > 0) & (mu == mu_floored), cross, xp.log(safe) + at_zero) - theta * log_ratio
        half = half + theta * (eta - within_range(eta, link, xp))
        return backend_of(y).unless_skipped(
            alpha <= 0, lambda: xp.where(alpha > 0, 2 * half, _POISSON._deviance(y, eta, link, xp)), 2 * half
        )

    def _anscombe(self, y: Array, mu: Array, xp: Any) -> Array:
        from numpy.polynomial.legendre import leggauss

        # With t = s³ the integrand is smooth at 0, and Gauss's rule takes it.
        low, high, total = mu ** (1 / 3), y ** (1 / 3), 0.0
        for node, weight in zip(*leggauss(32), strict=True):
            s = low + (high - low) * float(node + 1) / 2
            total = total + float(weight) * 1.5 * s / (1 + self._alpha * s**3) ** (1 / 3)
        return xp.where(y == mu, 0.0, total * (high - low) / self.variance(mu, xp) ** (1 / 6))

    def _first_mean(self, y: Array, mean: Array, trials: Array | None, xp: Any) -> Array:
        return y + xp.minimum(mean, 1.0) / 2 + mean / 8

    def _likelihood_terms(self, y: Array, weights: Array, trials: Array | None, xp: Any) -> tuple[Array, ...]:
        return (weights * (stirling_gap(y, xp) - saturated_loss(y, self._alpha, xp)),)

    def _draw(self, mu: Any, dispersion: Any, random: Any) -> Any:
        spread = self._alpha * dispersion
        mixed = random.gamma(1 / (spread + (spread == 0)), spread * mu) + (spread == 0) * mu
        return dispersion * random.poisson(mixed / dispersion)


def saturated_loss(y: Array, alpha: Array, xp: Any) -> Array:
    """How much lower the log-likelihood of μ = y is than at the Poisson limit. It rises with α."""
    theta = _theta(alpha, xp)

    def loss() -> Array:
        return xp.where(alpha > 0, stirling_gap(y + theta, xp) - stirling_gap(theta, xp) + xp.log1p(y / theta), 0.0)

    return backend_of(y).unless_skipped(y > 0, loss, xp.zeros_like(y + theta))


def within_range(eta: Array, link: Link, xp: Any) -> Array:
    """η, held to where μ can be squared. Beyond that the log-likelihood goes on with the slope −θ."""
    return xp.minimum(eta, exp_limit(eta, xp)) if isinstance(link, Log) else eta


def _theta(alpha: Array, xp: Any) -> Array:
    return 1 / xp.where(alpha > 0, alpha, 1.0)


def _log_ratio(top: Array, bottom: Array, difference: Array, xp: Any) -> Array:
    """log(top/bottom), given their difference."""
    # log1p of the larger over the smaller, less 1, keeps its digits whether they are close or far apart.
    below = difference < 0
    size = xp.log1p(xp.where(below, -difference / top, difference / bottom))
    return xp.where(below, -size, size)


def alpha_terms(y: Array, mu: Array, alpha: Array, xp: Any) -> tuple[Array, Array]:
    """The first and second derivatives in α > 0 of each row's log-likelihood.

    The digamma functions enter only through the remainder of Stirling's formula. Their leading
    terms, which cancel as θ grows, have been cancelled by hand.
    """
    theta = 1 / alpha
    shifted = y + theta
    t = (y - mu) / (mu + theta)
    small = xp.abs(t) < 0.01
    series = t * t * polynomial([-1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8], xp.where(small, t, 0.0))
    gap = xp.where(small, series, xp.log(shifted / (mu + theta)) - t)
    near = xp.astype(theta < _SHIFT, y.dtype)
    at_zero = _remainder(theta, near, xp)
    first, second = backend_of(y).unless_skipped(
        y > 0,
        lambda: tuple(a - b for a, b in zip(_remainder(shifted, near, xp), at_zero, strict=True)),
        (xp.zeros_like(shifted),) * 2,
    )
    share = y / shifted
    slope = gap + share * (alpha / 2) + first
    curve = t * t / shifted - share * (2 - share) * (alpha * alpha / 2) + second
    return -theta * theta * slope, theta**3 * (theta * curve + 2 * slope)


def _remainder(x: Array, near: Array, xp: Any) -> tuple[Array, Array]:
    """The first two derivatives of the remainder of Stirling's formula. Where `near` is 1, x may be small."""
    own = 1 / x
    far = 1 / (x + _SHIFT * near)
    square = far * far
    first = -square * polynomial([b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)], square)
    second = square * far * polynomial(_BERNOULLI, square)
    ones, squares = (own + far) / 2, (own * own + square) / 2
    for k in range(1, _SHIFT):
        term = 1 / (x + k)
        ones, squares = ones + term, squares + term * term
    return first + near * (xp.log1p(_SHIFT * own) - ones), second + near * (squares + far - own)
