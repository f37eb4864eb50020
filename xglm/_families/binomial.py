"""Binomial errors. Here y and μ are proportions; the trials are part of the weights."""

import copy
import math
from typing import Any

from xglm._families.family import BuiltIn, Family, Terms, x_log_x
from xglm._families.links import Link, Log, Power, log_share, quotient
from xglm._families.power_families import stirling_gap
from xglm._families.probability_links import Cloglog, Logit, Probit
from xglm_backends import Array, backend_of


class Binomial(BuiltIn):
    name = "binomial"
    default_link = "logit"
    mean_range = (0.0, 1.0)
    scale = 1.0
    _failures: Array = None

    def variance(self, mu: Array, xp: Any) -> Array:
        return mu * (1 - mu)

    def _canonical(self, link: Link) -> bool:
        return isinstance(link, Logit)

    def _convex(self, link: Link) -> bool:
        return isinstance(link, Logit | Probit | Cloglog | Log) or (isinstance(link, Power) and 0 < link.exponent <= 1)

    def _steepness(self, link: Link) -> float | None:
        return 1.0 if isinstance(link, Logit) else None

    def _with(self, alpha: Array | None, failures: Array | None) -> Family:
        if failures is None:
            return self
        bound = copy.copy(self)
        bound._failures = failures
        return bound

    def _draw(self, mu: Any, dispersion: Any, random: Any) -> Any:
        trials = (1 / dispersion).round()
        return random.binomial(trials.astype(int), mu) / trials

    def _rest(self, y: Array) -> Array:
        return 1 - y if self._failures is None else self._failures

    def _variance_slope(self, eta: Array, link: Link, xp: Any) -> Array:
        up, down = link._hazards(eta, xp)
        return up - down

    def _terms(self, y: Array, eta: Array, link: Link, xp: Any, observed: bool) -> Terms:
        up, down = link._hazards(eta, xp)
        rise, fall = y * up, self._rest(y) * down
        curvature = None
        if observed:
            bend = link._bend(eta, xp)
            curvature = rise * (up - bend) + fall * (down + bend)
        return Terms(rise - fall, up * down, curvature)

    def _deviance(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        return self._deviance_of_logs(y, *link._logs(eta, xp), xp)

    def _deviance_at_mean(self, y: Array, mu: Array, complement: Array | None, xp: Any) -> Array:
        complement = 1 - mu if complement is None else complement
        return self._deviance_of_logs(y, log_share(mu, complement, xp), log_share(complement, mu, xp), xp)

    def _deviance_of_logs(self, y: Array, log_mu: Array, log_complement: Array, xp: Any) -> Array:
        rest = self._rest(y)
        product = y * rest
        mixed = product > 0
        # For a 0/1 response the saturated term is 0. So is y(1 − y), which gives the derivative in y there.
        pure = -(y * log_mu + rest * log_complement + product)

        def any_proportion() -> Array:
            # Each side is y(μ/y − 1 − log(μ/y)), which is of second order in y − μ, so that nothing
            # cancels before it is multiplied by the trials.
            shares, half = (xp.where(mixed, y, 0.5), xp.where(mixed, rest, 0.5)), 0.0
            for share, other, log_mean in zip(shares, shares[::-1], (log_mu, log_complement), strict=True):
                log_ratio = log_mean - log_share(share, other, xp)
                half = half + share * (xp.expm1(log_ratio) - log_ratio)
            return xp.where(mixed, half, pure)

        return 2 * backend_of(y).unless_skipped(mixed, any_proportion, pure)

    def _residual(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        return y * link._complement(eta, xp) - self._rest(y) * link.inverse(eta, xp)

    def _working_residual(self, y: Array, eta: Array, link: Link, xp: Any) -> Array:
        (up, down), rest = link._hazards(eta, xp), self._rest(y)
        return quotient(y, xp.where(y == 0, 1.0, down)) - quotient(rest, xp.where(rest == 0, 1.0, up))

    def _variance_at(self, eta: Array, link: Link, xp: Any) -> Array:
        return link.inverse(eta, xp) * link._complement(eta, xp)

    def _anscombe(self, y: Array, mu: Array, xp: Any) -> Array:
        backend = backend_of(y)
        shape = backend.full((), 2 / 3, y)
        change = backend.special("betainc", shape, shape, y) - backend.special("betainc", shape, shape, mu)
        beta = math.gamma(2 / 3) ** 2 / math.gamma(4 / 3)
        return xp.where(y == mu, 0.0, beta * change / self.variance(mu, xp) ** (1 / 6))

    def _first_mean(self, y: Array, mean: Array, trials: Array | None, xp: Any) -> Array:
        # One trial says little about its own mean, and a start shared by all rows costs almost nothing.
        return mean if trials is None else (trials * y + mean) / (trials + 1)

    def _likelihood_terms(self, y: Array, weights: Array, trials: Array | None, xp: Any) -> tuple[Array, ...]:
        # Without trials the weights are the totals; with them they count repeats of a row.
        backend, totals = backend_of(y), xp.broadcast_arrays(weights if trials is None else trials, y)[0]

        def saturated() -> Array:
            gaps = stirling_gap(totals * y, xp) + stirling_gap(totals * self._rest(y), xp) - stirling_gap(totals, xp)
            # x log x is flattened at 0 differently in the deviance; this zero restores the derivative in y there.
            boundary = xp.astype(y == 0, y.dtype) * y + xp.astype(self._rest(y) == 0, y.dtype) * (1 - y)
            return gaps + boundary * x_log_x(totals, xp)

        # It is 0 for a 0/1 response, but its derivative is not.
        tracked = backend.tracks((y, totals))
        terms = (
            saturated() if tracked else backend.unless_skipped(y * self._rest(y) > 0, saturated, xp.zeros_like(totals))
        )
        if trials is not None:
            return (terms * weights,)
        if tracked:  # This vanishes at zero weight, but gives the derivative there.
            return (xp.where(weights > 0, terms, weights * (x_log_x(y, xp) + x_log_x(self._rest(y), xp))),)
        return (terms * xp.astype(weights > 0, y.dtype),)
