"""The family interface."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from xglm._families.links import Link, Part, Power, quotient, slope_of
from xglm_backends import Array


class Terms(NamedTuple):
    """Derivatives in η of a row's log-likelihood, at unit weight and scale."""

    score: Array
    expected: Array  #: The expected information, which is the working weight.
    observed: Array | None  #: The observed information, if it was asked for.


class Family(Part):
    """An error distribution. Subclass it, and write the two methods with the functions of `xp`.

    `xp` is the Array API namespace of the arrays at hand. Each method works element by element.

    Examples
    --------
    >>> import xglm
    >>> class Counts(xglm.Family):
    ...     scale = 1.0
    ...     def variance(self, mu, xp):
    ...         return mu
    ...     def unit_deviance(self, y, mu, xp):
    ...         return 2 * (y * xp.log(xp.where(y > 0, y, 1.0) / mu) - y + mu)
    >>> xglm.fit([0, 0, 1, 1], [1, 3, 7, 9], Counts()).fitted.round(6)
    array([2., 2., 8., 8.])
    """

    default_link: str | Link = "log"
    """The link used when the call names none."""
    mean_range: tuple[float, float] = (0.0, math.inf)
    """The open interval of valid means. A response may also lie on its ends."""
    scale: float | None = None
    """The known scale, or None to estimate it."""

    @abstractmethod
    def variance(self, mu: Array, xp: Any) -> Array:
        """V(μ)."""

    @abstractmethod
    def unit_deviance(self, y: Array, mu: Array, xp: Any) -> Array:
        """The deviance of one row at unit weight: 2 ∫ (y − t) / V(t) dt, from μ to y."""

    # The built-in families override what follows, to work from η and to add what is known of them.

    #: Whether y must lie strictly above the lower end of `mean_range`.
    _positive = False
    #: Whether y = 0 has an infinite deviance. `_deviance` then leaves out the infinite constant.
    _infinite_at_zero = False

    def _canonical(self, link: Link) -> bool:
        """Whether the observed information equals the expected."""
        return False

    def _convex(self, link: Link) -> bool:
        """Whether the observed information is never negative."""
        return self._canonical(link)

    def _steepness(self, link: Link) -> float | None:
        """A bound on |d log W / dη| for both kinds of information, if one holds at every η."""
        return None

    def _may_rest_at_infinity(self, link: Link) -> bool:
        """Whether an optimum can have an infinite mean, at a finite η. The deviance and its slope must stay finite."""
        return not isinstance(self, BuiltIn)

    def _with(self, alpha: Array | None, failures: Array | None) -> "Family":
        """This family with what it needs of the data: α for each fit, or 1 − y to full precision for each row."""
        return self

    def _variance_slope(self, eta: Array, link: Link, xp: Any) -> Array:
        """d log V / dη."""
        mu = link.inverse(eta, xp)
        low, high = self.mean_range
        room = xp.minimum(xp.minimum(mu - low, high - mu), xp.abs(mu) + 1e-3)
        return quotient(link.derivative(eta, xp) * slope_of(self.variance, mu, room, xp), self.variance(mu, xp))

    def _terms(self, y: Array, eta: Array, link: Link, xp: Any, observed: bool) -> Terms:
        score, expected = self._score_and_weight(y, eta, link, xp)
        if not observed:
            return Terms(score, expected, None)
        return Terms(score, expected, expected - score * (link._bend(eta, xp) - self._variance_slope(eta, link, xp)))

    def _score_and_weight(self, y: Array, eta: Array, link: Link, xp: Any) -> tuple[Array, Array]:
        mu, slope = link.inverse(eta, xp), link.derivative(eta, xp)
        ratio = quotient(slope, self.variance(mu, xp))
        return (y - mu) * ratio, slope * ratio

    def _deviance(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        return self.unit_deviance(y, link.inverse(eta, xp), xp)

    def _deviance_at_mean(self, y: Array, mu: Array, complement: Array | None, xp: Any) -> Array:
        return self._deviance(y, mu + xp.zeros_like(y), Power(1), xp)

    def _residual(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        return y - link.inverse(eta, xp)

    def _working_residual(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        """(y − μ)/μ′. At y = 0 that is −μ/μ′, which the link knows even where both have underflowed."""
        if link.mean_range[0] != 0:
            return self._residual(y, eta, link, xp) / link.derivative(eta, xp)
        slope = xp.where(y == 0, link._log_slope(eta, xp) + xp.zeros_like(eta), link.derivative(eta, xp))
        return quotient(xp.where(y == 0, y - 1, self._residual(y, eta, link, xp)), slope)

    def _variance_at(self, eta: Array, link: Link, xp: Any) -> Array:
        return self.variance(link.inverse(eta, xp), xp)

    def _pearson(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        residual, variance = self._residual(y, eta, link, xp), self._variance_at(eta, link, xp)
        low, high = self.mean_range
        if math.isfinite(low) and not (self._positive or self._infinite_at_zero):
            # Where μ underflows onto y, the residual tends to 0 but the quotient is 0/0.
            small = float(xp.finfo(eta.dtype).smallest_normal) ** (1 / 3)
            vanished = ((y == low) | (y == high)) & (xp.abs(residual) < small)
            variance = xp.where(vanished, 1.0, variance)
        return residual / xp.sqrt(variance)

    def _anscombe(self, y: Array, mu: Array, xp: Any) -> Array:
        """∫ V(t)^(−1/3) dt from μ to y, divided by V(μ)^(1/6)."""
        raise NotImplementedError(f"Anscombe residuals are not implemented for the family {self.name}.")

    def _first_mean(self, y: Array, mean: Array, trials: Array | None, xp: Any) -> Array:
        """Where the iteration starts, given a mean of the responses that lies inside the valid range."""
        return (y + mean) / 2

    def _likelihood_terms(self, y: Array, weights: Array, trials: Array | None, xp: Any) -> tuple[Array, ...]:
        """Terms in y alone, whose sums and the deviance give the log-likelihood."""
        return ()

    def _log_likelihood(self, deviance: Array, sums: tuple[Array, ...], scale: Array | None, xp: Any) -> Array:
        """The log-likelihood at the known `scale`, or for None at R's estimate of it."""
        raise NotImplementedError(
            f"The likelihood of the family {self.name} is not implemented. Compare fits by deviance or anova."
        )

    def _draw(self, mu: Any, dispersion: Any, random: Any) -> Any:
        """Draw responses with the variance dispersion · V(μ), in NumPy, from one of its generators."""
        raise NotImplementedError(
            f"There is no way to draw from the family {self.name}. Draw around `fitted` yourself."
        )


class BuiltIn(Family):
    """A family that computes its deviance from η. Its function of μ follows from the identity link."""

    def unit_deviance(self, y: Array, mu: Array, xp: Any) -> Array:
        return self._deviance(y, mu, Power(1), xp)

    def _log_likelihood(self, deviance: Array, sums: tuple[Array, ...], scale: Array | None, xp: Any) -> Array:
        """For counts: the saturated likelihood less half the deviance. A quasi-likelihood has none."""
        return (
            sums[0]
            - deviance / 2
            + (math.nan if scale is None else xp.where(scale == 1, xp.zeros_like(scale), math.nan))
        )


def x_log_x(x: Array, xp: Any) -> Array:
    return x * xp.log(xp.where(x > 0, x, 1.0))
