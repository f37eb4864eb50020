"""The link interface, and the power links."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from xglm._errors import InputError
from xglm_backends import Array, backend_of, is_tracked

TRACKED = (
    "is traced or differentiated, but the parameters of a family or link must be constants. Pass a plain number, and "
    "tune it by refitting. Of the built-in parameters, theta and scale have derivatives."
)


def is_float(value: Any) -> bool:
    """Whether it is a real number that a float can hold, as a very long integer is not."""
    return isinstance(value, Real) and not (isinstance(value, int) and abs(value) > sys.float_info.max)


def slope_of(function: Callable[[Array, Any], Array], at: Array, size: Array, xp: Any) -> Array:
    """A central difference, for what a user's class leaves out. Only Firth's score depends on it."""
    step = size * float(xp.finfo(at.dtype).eps) ** (1 / 3)
    return (function(at + step, xp) - function(at - step, xp)) / (2 * step)


def quotient(top: Array, bottom: Array) -> Array:
    """top/bottom, for a `bottom` that may be tiny. A library's own rule for the derivative would square it."""
    backend = backend_of(bottom)
    if not backend.tracks(bottom):
        return top / bottom
    factor = 1 / backend.stop_gradient(bottom)
    factor = backend.xp.where(backend.xp.isfinite(factor) & (factor != 0), factor, 1.0)
    return (top * factor) / (bottom * factor)


def exp_limit(like: Array, xp: Any) -> float:
    """The largest exponent whose exponential can still be squared."""
    return 353.0 if like.dtype == xp.float64 else 43.0


class Part(ABC):  # noqa: B024
    """A link or a family. Those with equal attributes are equal, and so share compiled code."""

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        return type(self).__name__

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and object.__getstate__(other) == object.__getstate__(self)

    def __hash__(self) -> int:
        return hash(type(self))


class Link(Part):
    """A link η = g(μ). Subclass it, and write the three methods with the functions of `xp`.

    `xp` is the Array API namespace of the arrays at hand. Each method works element by element.

    Examples
    --------
    >>> import xglm
    >>> class Doubled(xglm.Link):
    ...     def link(self, mu, xp):
    ...         return 2 * mu
    ...     def inverse(self, eta, xp):
    ...         return eta / 2
    ...     def derivative(self, eta, xp):
    ...         return xp.ones_like(eta) / 2
    >>> xglm.fit([0, 0, 1, 1], [1, 3, 7, 9], link=Doubled()).coef.round(6)
    array([ 4., 12.])
    """

    mean_range: tuple[float, float] = (-math.inf, math.inf)
    """The open interval of means that the link can give."""

    @abstractmethod
    def link(self, mu: Array, xp: Any) -> Array:
        """η as a function of μ."""

    @abstractmethod
    def inverse(self, eta: Array, xp: Any) -> Array:
        """μ as a function of η."""

    @abstractmethod
    def derivative(self, eta: Array, xp: Any) -> Array:
        """dμ/dη as a function of η."""

    # The built-in links override what follows, to stay accurate where μ or 1 − μ underflows.

    def _bend(self, eta: Array, xp: Any) -> Array:
        """μ″/μ′."""
        slope = self.derivative(eta, xp)
        return quotient(slope_of(self.derivative, eta, 1e-3 + xp.abs(eta), xp), xp.where(slope == 0, 1.0, slope))

    def _complement(self, eta: Array, xp: Any) -> Array:
        """1 − μ."""
        return 1 - self.inverse(eta, xp)

    def _log_mean(self, eta: Array, xp: Any) -> Array:
        return xp.log(_positive(self.inverse(eta, xp), xp))

    def _log_slope(self, eta: Array, xp: Any) -> Array:
        """μ′/μ."""
        return quotient(self.derivative(eta, xp), _positive(self.inverse(eta, xp), xp))

    def _logs(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        """log μ and log(1 − μ)."""
        mu, complement = self.inverse(eta, xp), self._complement(eta, xp)
        return log_share(mu, complement, xp, self._log_mean(eta, xp)), log_share(complement, mu, xp)

    def _hazards(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        """μ′/μ and μ′/(1 − μ)."""
        complement = self._complement(eta, xp)
        return self._log_slope(eta, xp), quotient(self.derivative(eta, xp), xp.where(complement == 0, 1.0, complement))


def log_share(share: Array, rest: Array, xp: Any, plain: Array | None = None) -> Array:
    """The log of a probability, which near 1 is found from the `rest`. `plain` is the log, if it is known."""
    near_one = rest < 0.5
    plain = xp.log(_positive(share, xp)) if plain is None else plain
    return xp.where(near_one, xp.log1p(-xp.where(near_one, rest, 0.0)), plain)


def _positive(value: Array, xp: Any) -> Array:
    return xp.where(value == 0, float(xp.finfo(value.dtype).smallest_normal), value)


@dataclass(frozen=True)
class Power(Link):
    """The link η = μ^exponent. Means are positive, except under the exponents 1 and −1.

    Examples
    --------
    >>> Power(0.5).name
    'sqrt'
    """

    exponent: float

    def __post_init__(self) -> None:
        if is_tracked(self.exponent):
            raise InputError(f"The exponent of a Power link {TRACKED}")
        if not is_float(self.exponent) or not math.isfinite(self.exponent) or self.exponent == 0:
            raise InputError(
                f"The exponent of a Power link is {self.exponent!r:.80}, but must be a finite number other than 0. "
                'For the limit at 0, use link="log".'
            )
        object.__setattr__(self, "exponent", float(self.exponent))
        if abs(self.exponent) != 1:
            object.__setattr__(self, "mean_range", (0.0, math.inf))

    @property
    def name(self) -> str:
        return {1: "identity", 0.5: "sqrt", -1: "inverse"}.get(self.exponent, f"power({self.exponent:g})")

    def link(self, mu: Array, xp: Any) -> Array:
        return power(mu, self.exponent)

    def inverse(self, eta: Array, xp: Any) -> Array:
        return power(eta, 1 / self.exponent)

    def derivative(self, eta: Array, xp: Any) -> Array:
        if self.exponent == 1:
            return xp.ones_like(eta)
        return power(eta, 1 / self.exponent - 1) / self.exponent

    def _bend(self, eta: Array, xp: Any) -> Array:
        return 0.0 if self.exponent == 1 else (1 / self.exponent - 1) / eta

    def _log_slope(self, eta: Array, xp: Any) -> Array:
        return (1 / self.exponent) / eta


def power(base: Array, exponent: float) -> Array:
    """base^exponent, by arithmetic for the small whole exponents, which also allow a negative base."""
    if exponent in (-1, -2):
        return 1 / power(base, -exponent)
    if exponent in (1, 2):
        return base if exponent == 1 else base * base
    return base**exponent


class Log(Link):
    name = "log"
    mean_range = (0.0, math.inf)

    def link(self, mu: Array, xp: Any) -> Array:
        return xp.log(mu)

    def inverse(self, eta: Array, xp: Any) -> Array:
        return xp.exp(eta)

    def derivative(self, eta: Array, xp: Any) -> Array:
        return xp.exp(eta)

    def _bend(self, eta: Array, xp: Any) -> Array:
        return 1.0

    def _complement(self, eta: Array, xp: Any) -> Array:
        return -xp.expm1(eta)

    def _log_mean(self, eta: Array, xp: Any) -> Array:
        return eta

    def _log_slope(self, eta: Array, xp: Any) -> Array:
        return 1.0
