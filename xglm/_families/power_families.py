"""The families with V(μ) = μ^power: normal, Poisson, gamma, inverse Gaussian, and Tweedie's between them."""

import copy
import math
from typing import Any

from xglm._errors import InputError
from xglm._families.family import BuiltIn, Family, x_log_x
from xglm._families.links import TRACKED, Link, Log, Power, exp_limit, is_float, power
from xglm_backends import Array, backend_of, is_tracked

_LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(BuiltIn):
    name = "gaussian"
    default_link = "identity"
    mean_range = (-math.inf, math.inf)

    def variance(self, mu: Array, xp: Any) -> Array:
        return xp.ones_like(mu)

    def _canonical(self, link: Link) -> bool:
        return link == Power(1)

    def _steepness(self, link: Link) -> float | None:
        return 0.0 if link == Power(1) else 2.0 if isinstance(link, Log) else None

    def _variance_slope(self, eta: Array, link: Link, xp: Any) -> Array:
        return 0.0

    def _deviance(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        return power(self._residual(y, eta, link, xp), 2)

    def _anscombe(self, y: Array, mu: Array, xp: Any) -> Array:
        return y - mu

    def _first_mean(self, y: Array, mean: Array, trials: Array | None, xp: Any) -> Array:
        return y

    def _likelihood_terms(self, y: Array, weights: Array, trials: Array | None, xp: Any) -> tuple[Array, ...]:
        used = weights > 0
        return xp.astype(used, y.dtype), xp.log(xp.where(used, weights, 1.0))

    def _log_likelihood(self, deviance: Array, sums: tuple[Array, ...], scale: Array | None, xp: Any) -> Array:
        count, log_weights = sums
        return _normal_shaped(deviance, count, scale, xp) + log_weights / 2

    def _draw(self, mu: Any, dispersion: Any, random: Any) -> Any:
        return random.normal(mu, dispersion**0.5)


def _normal_shaped(deviance: Array, count: Array, scale: Array | None, xp: Any) -> Array:
    if scale is None:
        return -count / 2 * (xp.log(deviance / count) + _LOG_TWO_PI + 1)
    return -(count * (xp.log(scale) + _LOG_TWO_PI) + deviance / scale) / 2


class Tweedie(BuiltIn):
    """Errors with V(μ) = μ^power, for a power of 1 or more. The default link is the log.

    Up to a power of 2 the response may be exactly 0. The scale is estimated. There is a likelihood at
    the powers from 1 (Poisson, with `scale=1`) to 2 (gamma), and at 3 (inverse Gaussian). To estimate the power, pass
    `family="tweedie"` instead.

    Examples
    --------
    >>> Tweedie(1.5).name
    'tweedie(1.5)'
    """

    def __init__(self, power: float) -> None:
        if is_tracked(power):
            raise InputError(f"The power of a Tweedie family {TRACKED}")
        if not is_float(power) or not 1 <= float(power) < math.inf:
            raise InputError(
                f"The power of a Tweedie family is {power!r:.80}, but must be a number of 1 or more. "
                'For the power 0, use family="gaussian".'
            )
        self._power: float = float(power)
        self._positive = self._power > 2
        self._infinite_at_zero = self._power == 2

    @property
    def power(self) -> float:
        """The exponent in the variance function."""
        return self._power

    @property
    def _exponent(self) -> Any:
        """The power in the formulas, which may differ between the fits. `power` says which formulas apply."""
        return self._power

    @property
    def name(self) -> str:
        return f"tweedie({self.power:g})"

    def __repr__(self) -> str:
        return f"Tweedie({self.power!r})"

    def variance(self, mu: Array, xp: Any) -> Array:
        return _raised(mu, self._exponent, xp)

    def _canonical(self, link: Link) -> bool:
        return isinstance(link, Log) if self.power == 1 else link == Power(1 - self.power)

    def _convex(self, link: Link) -> bool:
        if not isinstance(link, Power):
            return isinstance(link, Log) and self.power <= 2
        # The deviance is the sum of two powers of η, each of which must be convex.
        a, k = link.exponent, self.power
        return self._canonical(link) or (a <= 2 - k if a > 0 else k - 2 <= -a <= k - 1)

    def _steepness(self, link: Link) -> float | None:
        return max(abs(2 - self.power), self.power - 1) if isinstance(link, Log) else None

    def _may_rest_at_infinity(self, link: Link) -> bool:
        return self.power > 2 and not (isinstance(link, Power) and -link.exponent > self.power - 2)

    def _variance_slope(self, eta: Array, link: Link, xp: Any) -> Array:
        return self._exponent * link._log_slope(eta, xp)

    def _score_and_weight(self, y: Array, eta: Array, link: Link, xp: Any) -> tuple[Array, Array]:
        if isinstance(link, Log):
            if self.power == 1:
                mu = xp.exp(eta)
                return y - mu, mu
            weight = xp.exp((2 - self._exponent) * eta) if self.power != 2 else xp.ones_like(eta)
            return y * self._falling(eta, xp) - weight, weight
        mu, slope = link.inverse(eta, xp), link._log_slope(eta, xp)
        ratio = slope if self.power == 1 else slope * _raised(mu, 1 - self._exponent, xp)
        return (y - mu) * ratio, ratio * slope * mu

    def _falling(self, log_mu: Array, xp: Any) -> Array:
        """μ^(1 − power), kept finite so that y = 0 still cancels it."""
        return xp.exp(xp.minimum((1 - self._exponent) * log_mu, exp_limit(log_mu, xp)))

    def _deviance(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        def rise(exponent: Any, log_ratio: Array) -> Array:
            if isinstance(exponent, float) and exponent in (0, 1):
                return xp.expm1(log_ratio) if exponent else log_ratio
            return xp.expm1(exponent * log_ratio) / exponent

        # In terms of log(μ/y) there is no cancellation among large counts, nor near the powers 1 and 2.
        k, log_mu, zero = self._exponent, link._log_mean(eta, xp), xp.astype(y == 0, y.dtype)
        tracked = backend_of(y).tracks(y)
        safe = xp.where(y == 0, 1.0, y) if tracked else y + zero  # The sum is quicker, but has a slope at 0.
        log_ratio = log_mu - xp.log(safe)
        if self.power == 1:  # A kernel then needs one exponential, since at y = 0 this ratio is log μ.
            half, mu = xp.where(y == 0, 0.0, safe * (xp.expm1(log_ratio) - log_ratio)), xp.exp(log_ratio)
        else:
            log_ratio = log_ratio * (1 - zero)
            half = _raised(safe, 2 - k, xp) * (rise(2 - k, log_ratio) - rise(1 - k, log_ratio))
        if self.power > 2:
            return 2 * half
        at_zero = log_mu if self.power == 2 else mu if self.power == 1 else xp.exp((2 - k) * log_mu) / (2 - k)
        if tracked:  # These terms vanish at y = 0, but give the derivative in y there.
            at_zero = at_zero + y * (-1 - log_mu if self.power == 1 else self._falling(log_mu, xp) / (k - 1))
        return 2 * (half + zero * at_zero)

    def _pearson(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        # From log μ, since y − μ and V(μ) can both overflow, or both underflow, where their quotient does not.
        log_mu, limit = link._log_mean(eta, xp), 2 * exp_limit(eta, xp)
        if self.power > 2:
            return (y * xp.exp(-log_mu) - 1) * xp.exp((1 - self.power / 2) * log_mu)
        return y * xp.exp(xp.minimum(-self._exponent / 2 * log_mu, limit)) - xp.exp((1 - self._exponent / 2) * log_mu)

    def _anscombe(self, y: Array, mu: Array, xp: Any) -> Array:
        exponent = 1 - self._exponent / 3
        change = xp.log(y / mu) if self.power == 3 else (y**exponent - mu**exponent) / exponent
        return xp.where(y == mu, 0.0, change / mu ** (self._exponent / 6))

    def _first_mean(self, y: Array, mean: Array, trials: Array | None, xp: Any) -> Array:
        if self.power < 2:
            return y + xp.minimum(mean, 1.0) / 2
        return xp.where(y > 0, y, mean) + mean * 1e-3

    def _likelihood_terms(self, y: Array, weights: Array, trials: Array | None, xp: Any) -> tuple[Array, ...]:
        if self.power == 1:
            return (weights * stirling_gap(y, xp),)
        return weights, weights * xp.log(xp.where((weights > 0) | (y > 0), y, 1.0))

    def _log_likelihood(self, deviance: Array, sums: tuple[Array, ...], scale: Array | None, xp: Any) -> Array:
        if self.power == 1:
            return super()._log_likelihood(deviance, sums, scale, xp)
        if self.power not in (2, 3):
            return Family._log_likelihood(self, deviance, sums, scale, xp)
        total, log_y = sums
        if self.power == 3:
            return _normal_shaped(deviance, total, scale, xp) - 1.5 * log_y
        shape = total / deviance if scale is None else 1 / scale
        value = total * (stirling_gap(shape, xp) + xp.log(shape)) - log_y - shape * deviance / 2
        return xp.where(xp.isfinite(log_y), value, math.nan)  # The density has no value at y = 0.

    def _draw(self, mu: Any, dispersion: Any, random: Any) -> Any:
        if self.power == 1:
            return dispersion * random.poisson(mu / dispersion)
        if self.power == 2:
            return random.gamma(1 / dispersion, dispersion * mu)
        if self.power == 3:
            return random.wald(mu, 1 / dispersion)
        if self.power > 2:
            return super()._draw(mu, dispersion, random)
        k = self._exponent  # A Poisson number of gamma variables.
        events = random.poisson(mu ** (2 - k) / (dispersion * (2 - k)))
        return random.gamma(events * (2 - k) / (k - 1), dispersion * (k - 1) * mu ** (k - 1))


def _raised(base: Array, exponent: Any, xp: Any) -> Array:
    return power(base, exponent) if isinstance(exponent, float) else xp.exp(exponent * xp.log(base))


class EstimatedTweedie(Tweedie):
    """Tweedie errors for which each fit has a power of its own between 1 and 2. Its α is that power less 1."""

    name = "tweedie"
    _alpha: Array = None

    def __init__(self) -> None:
        super().__init__(1.5)

    @property
    def _exponent(self) -> Any:
        return self._power if self._alpha is None else 1 + self._alpha

    def _with(self, alpha: Array | None, failures: Array | None) -> Family:
        if alpha is None:
            return self
        bound = copy.copy(self)
        bound._alpha = backend_of(alpha).xp.where(alpha > 0, alpha, self._power - 1)[..., None]  # An invalid fit has 0.
        return bound

    def _canonical(self, link: Link) -> bool:
        return False

    def _convex(self, link: Link) -> bool:
        return isinstance(link, Log)

    def _steepness(self, link: Link) -> float | None:
        return 1.0 if isinstance(link, Log) else None


def stirling_gap(x: Array, xp: Any) -> Array:
    """x log x − x − log Γ(x + 1), by Stirling's series where its terms would cancel."""
    large = x > 30
    low, high = xp.where(large, 1.0, x), xp.where(large, x, 30.0)
    direct = x_log_x(low, xp) - low - backend_of(x).special("gammaln", low + 1)
    square = 1 / (high * high)
    series = -(xp.log(high) + _LOG_TWO_PI) / 2 - (1 / 12 - square * (1 / 360 - square / 1260)) / high
    return xp.where(large, series, direct)


class Poisson(Tweedie):
    name = "poisson"
    scale = 1.0

    def __init__(self) -> None:
        super().__init__(1)


class Gamma(Tweedie):
    name = "gamma"
    default_link = "inverse"

    def __init__(self) -> None:
        super().__init__(2)


class InverseGaussian(Tweedie):
    name = "inverse_gaussian"
    default_link = Power(-2)

    def __init__(self) -> None:
        super().__init__(3)
