"""What the rows contribute at given values of η.

With μ = g⁻¹(η), the variance function V and the prior weight w, a row has

    the working score     u = w (y − μ) μ′(η) / V(μ)
    the expected weight   W = w μ′(η)² / V(μ)
    the observed weight   −du/dη, which equals W under the canonical link

and the deviance is the weighted sum of the unit deviances (Nelder and Wedderburn, 1972). `_families` has the formulas.
"""

from functools import reduce
from typing import NamedTuple

from xglm._families.power_families import Gaussian
from xglm._irls.least_squares import Equations
from xglm._problem.passes import Largest
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

# A factorisation needs positive weights, so the observed weight is kept above a share of the expected one.
_LEAST_WEIGHT_IF_LINEAR = 1e-8  # Where some responses can have a deviance that is linear in η.
_LEAST_WEIGHT_IF_CURVED = 1e-14  # Just above rounding. An outlier's x squared magnifies it, and slows the steps.
_LEAST_WEIGHT = 1e-2  # It damps the step where the deviance is concave, and is taken off again where it is not.
_TIE = 1e-3  # Deviances this close, relative to their size, are as good as each other.


class RowTerms(NamedTuple):
    """The working quantities, each of shape (batch, n)."""

    score: Array
    expected: Array
    weights: Array  #: Those by which to step: the observed weights, kept positive.
    observed: Array | None  #: None under a canonical link.


def row_terms(spec: Spec, response: Response, eta: Array, alpha: Array | None) -> RowTerms:
    """Compute the working scores and weights. Steps use the observed weights, since Fisher scoring can cycle."""
    model = spec.model
    terms = response.likelihood(spec, alpha).terms(eta, observed=not model.canonical)
    score, expected = response.weigh(terms.score), response.weigh(terms.expected)
    if terms.observed is None:
        return RowTerms(score=score, expected=expected, weights=expected, observed=None)
    linear = model.boundaries or model.infinite_at_zero or spec.bits == 32
    least = _LEAST_WEIGHT if not model.convex else _LEAST_WEIGHT_IF_LINEAR if linear else _LEAST_WEIGHT_IF_CURVED
    observed = response.weigh(terms.observed)
    weights = spec.xp.maximum(observed, expected * least)
    return RowTerms(score=score, expected=expected, weights=weights, observed=observed)


def information(spec: Spec, coef: Array, alpha: Array | None, with_deviance: bool, block: RowBlock) -> Equations:
    """The row function whose Gram matrix is the expected information."""
    response, eta = block.response, block.eta(coef, spec.xp)
    weights = response.weigh(response.likelihood(spec, alpha).terms(eta).expected)
    return Equations(None, weights, extra=goodness_of_fit(spec, alpha, response, eta) if with_deviance else None)


class GoodnessOfFit(NamedTuple):
    deviance: Array
    pearson: Array | None  #: Pearson's χ², if the scale is estimated.
    zeros: Array | None  #: The weight of the rows whose deviance lacks its infinite constant, in a gamma fit.
    eta_range: Largest | None


def goodness_of_fit(spec: Spec, alpha: Array | None, response: Response, eta: Array) -> GoodnessOfFit:
    """Compute the deviance, and what else is needed to say whether the means are valid."""
    xp, model, scored = spec.xp, spec.model, response
    if spec.counts_successes and response.live is not None and response.trials is None:
        scored = response._replace(y=response.y * response.live)  # A proportion's deviance costs twice that of a 0.
    deviance, pearson = response.total(scored.likelihood(spec, alpha).deviance(eta), xp), None
    if spec.scale is None and isinstance(model.family, Gaussian):
        pearson = deviance
    elif spec.scale is None:
        residuals = response.likelihood(spec, alpha).pearson(eta)
        pearson = response.total(residuals * residuals, xp)
    zeros = response.total(spec.floats(response.y == 0), xp) if model.infinite_at_zero else None
    return GoodnessOfFit(deviance=deviance, pearson=pearson, zeros=zeros, eta_range=eta_range(spec, response, eta))


def goodness_at(spec: Spec, coef: Array, alpha: Array | None, block: RowBlock) -> GoodnessOfFit:
    return goodness_of_fit(spec, alpha, block.response, block.eta(coef, spec.xp))


def needs_eta_range(spec: Spec) -> bool:
    """Whether the range of η matters: for a boundary, or for how steep the weights are."""
    return spec.model.steepness is None or bool(spec.model.boundaries)


def eta_range(spec: Spec, response: Response, eta: Array) -> Largest | None:
    """Return the largest −η and the largest η of the rows in use, side by side. Beside a pole, |η| stands for η."""
    xp = spec.xp
    if not needs_eta_range(spec):
        return None
    eta = xp.abs(eta) if spec.model.has_pole else eta
    sides = (-eta, eta) if response.live is None else (xp.where(response.live == 0, -xp.inf, e) for e in (-eta, eta))
    return Largest(xp.stack([xp.max(side, axis=1) for side in sides], axis=1))


def least_slack(spec: Spec, goodness: GoodnessOfFit) -> Array:
    """Return the least distance from an η to a boundary of the valid means. It is negative beyond one."""
    assert goodness.eta_range is not None
    reach, boundaries = goodness.eta_range.value, spec.model.boundaries
    return reduce(spec.xp.minimum, [end.eta * end.outward - reach[:, int(end.outward > 0)] for end in boundaries])


def largest_eta(spec: Spec, goodness: GoodnessOfFit) -> Array:
    """Return the largest |η|."""
    assert goodness.eta_range is not None
    return spec.xp.max(spec.xp.abs(goodness.eta_range.value), axis=1)


def valid(spec: Spec, goodness: GoodnessOfFit) -> Array:
    """Whether every mean is valid."""
    finite = spec.xp.isfinite(goodness.deviance)
    return finite & (least_slack(spec, goodness) > 0) if spec.model.boundaries else finite


def no_worse(spec: Spec, deviance: Array, other: Array) -> Array:
    """Whether a deviance is as good as another, where a tie is no reason to change course."""
    return ~(deviance > other + _TIE * spec.xp.abs(other))


class Barrier(NamedTuple):
    """The term strength · Σ log(1 + width/slack), which `safeguards/barrier.py` adds to half the deviance.

    It is bounded far from the boundary, and so drives nothing to infinity.
    """

    strength: Array  #: 0 while the fit does without.
    width: Array

    def terms(self, spec: Spec, response: Response, eta: Array) -> tuple[Array, Array, Array]:
        """Return what it adds to each row's score and weight, and its value in each row at unit strength."""
        xp, strength, width = spec.xp, self.strength[:, None], self.width[:, None]
        score = weights = value = xp.zeros_like(eta)
        for boundary, slack in zip(spec.model.boundaries, spec.model.slacks(eta), strict=True):
            near, far = 1 / slack, 1 / (slack + width)
            force = strength * near * (width * far)
            score, weights = score - boundary.outward * force, weights + force * (near + far)
            value = value + xp.log1p(width * near)
        live = response.live
        return (score, weights, value) if live is None else (score * live, weights * live, value * live)
