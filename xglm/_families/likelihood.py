"""The likelihood of some rows as a function of η. The rest of xglm reaches a family through this and `Model`."""

from typing import Any

from xglm._families.family import Terms
from xglm._families.model import End, Model
from xglm_backends import Array

#: A mean this close to its limit, as a share of the response's distance from it, no longer affects the fit.
_ARRIVED = 1e-6


class Likelihood:
    """Row by row, at unit weight and scale. Arrays have shape (batch, n), and `alpha` has shape (batch,)."""

    __slots__ = ("_failures", "_family", "_link", "_model", "_xp", "_y")

    def __init__(self, model: Model, xp: Any, y: Array, failures: Array | None, alpha: Array | None) -> None:
        self._model, self._xp, self._y, self._failures = model, xp, y, failures
        self._family, self._link = model.family._with(alpha, failures), model.link

    def terms(self, eta: Array, observed: bool = False) -> Terms:
        return self._family._terms(self._y, eta, self._link, self._xp, observed)

    def deviance(self, eta: Array) -> Array:
        return self._family._deviance(self._y, eta, self._link, self._xp)

    def deviance_at_mean(self, mu: Array, complement: Array | None = None) -> Array:
        """For a mean that need not have an η. `complement` is 1 − μ, where that is known more exactly."""
        return self._family._deviance_at_mean(self._y, mu, complement, self._xp)

    def variance_at_mean(self, mu: Array) -> Array:
        return self._family.variance(mu, self._xp)

    def residual(self, eta: Array) -> Array:
        return self._family._residual(self._y, eta, self._link, self._xp)

    def working_residual(self, eta: Array) -> Array:
        return self._family._working_residual(self._y, eta, self._link, self._xp)

    def pearson(self, eta: Array) -> Array:
        return self._family._pearson(self._y, eta, self._link, self._xp)

    def anscombe(self, eta: Array) -> Array:
        return self._family._anscombe(self._y, self._link.inverse(eta, self._xp), self._xp)

    def first_mean(self, mean: Array, trials: Array | None) -> Array:
        """Where the iteration starts, given a mean of the responses that is valid."""
        xp, model = self._xp, self._model
        mu = self._family._first_mean(self._y, mean, trials, xp)
        if model.has_pole:
            return xp.where(mu == 0, mean / 10, mu)
        for end in model.boundaries + model.asymptotes:
            if end.mean not in model.family.mean_range:  # The link allows less than the family does.
                mu = xp.where(mu <= end.mean if end.below else mu >= end.mean, 0.9 * end.mean + 0.1 * mean, mu)
        return mu

    def constants(self, weights: Array, trials: Array | None) -> tuple[Array, ...]:
        """Terms in y alone, whose sums and the deviance give the log-likelihood."""
        return self._family._likelihood_terms(self._y, weights, trials, self._xp)

    def steepness(self, eta: Array) -> Array:
        """A bound on |d log W / dη| near η, from the sizes of its terms."""
        xp, model = self._xp, self._model
        zero = xp.zeros_like(eta)  # Some of the terms are plain numbers.
        bend, slope = zero + self._link._bend(eta, xp), zero + self._family._variance_slope(eta, self._link, xp)
        total = 2 * xp.abs(bend) + xp.abs(slope) + (0.0 if model.eta_has_units else 2.0)
        return sum((1 / slack for slack in model.slacks(eta)), total)

    def reaches(self, end: End) -> Array:
        """Which responses lie at an end of the valid means, or beyond it."""
        if end.below:
            return self._y <= end.mean
        return self._failures <= 0 if self._failures is not None and end.mean == 1 else self._y >= end.mean

    def outward(self, eta: Array) -> Array:
        """For an extreme row, the sign of the way that η can go for ever without harming its fit. Else 0.

        Under normal errors the deviance stays bounded at the end of the means, so other rows may be
        taken there by their neighbours. Once they have arrived they count too.
        """
        xp, model, y = self._xp, self._model, self._y
        if model.has_pole:
            return xp.where(y * eta <= 0, xp.sign(eta), xp.where(xp.abs(y * eta) > 1 / _ARRIVED, xp.sign(eta), 0.0))
        signs = xp.zeros_like(eta)
        for end in model.asymptotes:
            extreme = self.reaches(end)
            if end.mean not in model.family.mean_range:
                distance = xp.abs(self._link.inverse(eta, xp) - end.mean)
                extreme = extreme | (distance < _ARRIVED * xp.abs(y - end.mean))
            signs = xp.where(extreme, end.outward, signs)
        return signs
