"""Links onto (0, 1). Each finds μ and 1 − μ from η apart, so that neither tail is lost."""

import math
from typing import Any

from xglm._families.links import Link, exp_limit, log_share
from xglm_backends import Array, backend_of
from xglm_backends.series import erfcx


def _side(eta: Array, xp: Any) -> Array:
    """1 where η > 0, else 0. Unlike `abs`, arithmetic with it has the right derivatives at η = 0."""
    return xp.astype(eta > 0, eta.dtype)


class _Symmetric(Link):
    mean_range = (0.0, 1.0)

    def _complement(self, eta: Array, xp: Any) -> Array:
        return self.inverse(-eta, xp)


class Logit(_Symmetric):
    name = "logit"

    def link(self, mu: Array, xp: Any) -> Array:
        return xp.log(mu / (1 - mu))

    def inverse(self, eta: Array, xp: Any) -> Array:
        below = eta * (1 - _side(eta, xp))
        return xp.exp(below) / (1 + xp.exp(2 * below - eta))

    def derivative(self, eta: Array, xp: Any) -> Array:
        return self.inverse(eta, xp) * self.inverse(-eta, xp)

    def _bend(self, eta: Array, xp: Any) -> Array:
        return -xp.tanh(eta / 2)

    def _logs(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        above = eta * _side(eta, xp)
        below = eta - above
        shared = xp.log1p(xp.exp(below - above))
        return below - shared, -(above + shared)

    def _hazards(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        # The cap leaves 1 − μ within 1e-150 of the truth, and never touches the deviance.
        odds = xp.exp(xp.minimum(eta, exp_limit(eta, xp)))
        complement = 1 / (1 + odds)
        return complement, odds * complement


class Probit(_Symmetric):
    name = "probit"

    def link(self, mu: Array, xp: Any) -> Array:
        return backend_of(mu).special("ndtri", mu)

    def inverse(self, eta: Array, xp: Any) -> Array:
        side, mills = self._mills(eta, xp)
        tail = mills * self.derivative(eta, xp)
        return side * (1 - tail) + (1 - side) * tail

    def derivative(self, eta: Array, xp: Any) -> Array:
        return xp.exp(-0.5 * eta * eta - 0.5 * math.log(2 * math.pi))

    def _bend(self, eta: Array, xp: Any) -> Array:
        return -eta

    def _logs(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        side, mills = self._mills(eta, xp)
        far = xp.log(mills) - 0.5 * eta * eta - 0.5 * math.log(2 * math.pi)
        return _by_side(side, xp.log1p(-xp.exp(far)), far)

    def _hazards(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        side, mills = self._mills(eta, xp)
        density = self.derivative(eta, xp)
        return _by_side(side, density / (1 - mills * density), 1 / mills)

    @staticmethod
    def _mills(eta: Array, xp: Any) -> tuple[Array, Array]:
        """The side of η, and the smaller tail divided by the density, which never underflows."""
        side = _side(eta, xp)
        scaled = eta * (side * math.sqrt(2) - math.sqrt(0.5))
        return side, erfcx(scaled, xp.finfo(eta.dtype).bits) * math.sqrt(math.pi / 2)


def _by_side(side: Array, near: Array, far: Array) -> tuple[Array, Array]:
    other = 1 - side
    return side * near + other * far, other * near + side * far


class Cauchit(_Symmetric):
    name = "cauchit"

    def link(self, mu: Array, xp: Any) -> Array:
        return xp.where((mu == 0) | (mu == 1), (mu - 0.5) * math.inf, xp.tan(math.pi * (mu - 0.5)))

    def inverse(self, eta: Array, xp: Any) -> Array:
        return xp.atan2(xp.ones_like(eta), -eta) / math.pi

    def derivative(self, eta: Array, xp: Any) -> Array:
        return (1 / math.pi) / (1 + eta * eta)

    def _bend(self, eta: Array, xp: Any) -> Array:
        return -2 * eta / (1 + eta * eta)


class Cloglog(Link):
    name = "cloglog"
    mean_range = (0.0, 1.0)

    def link(self, mu: Array, xp: Any) -> Array:
        return xp.log(-xp.log1p(-mu))

    def inverse(self, eta: Array, xp: Any) -> Array:
        return -xp.expm1(-self._rate(eta, xp))

    def derivative(self, eta: Array, xp: Any) -> Array:
        return xp.exp(eta - self._rate(eta, xp))

    def _bend(self, eta: Array, xp: Any) -> Array:
        return 1 - self._rate(eta, xp)

    def _complement(self, eta: Array, xp: Any) -> Array:
        return xp.exp(-self._rate(eta, xp))

    def _logs(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        held = self._held(eta, xp)
        log_mu = log_share(self.inverse(held, xp), self._complement(held, xp), xp)
        return log_mu + (eta - held), -self._rate(eta, xp)

    def _hazards(self, eta: Array, xp: Any) -> tuple[Array, Array]:
        held = self._held(eta, xp)
        return self.derivative(held, xp) / self.inverse(held, xp), self._rate(eta, xp)

    @staticmethod
    def _rate(eta: Array, xp: Any) -> Array:
        # 1 − μ underflows at η = 6.6, long before this cap.
        return xp.exp(xp.minimum(eta, exp_limit(eta, xp) / 2))

    @staticmethod
    def _held(eta: Array, xp: Any) -> Array:
        """η, raised to where μ = exp(η) holds to rounding."""
        return xp.maximum(eta, math.log(xp.finfo(eta.dtype).eps))
