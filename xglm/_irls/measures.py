"""How good given values of η are: the deviance, and whether the means are valid."""

from functools import reduce
from typing import Any, NamedTuple

from xglm._families.power_families import Gaussian
from xglm._problem.passes import Largest, largest
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

_TIE = 1e-3  # Deviances this close, relative to their size, are as good as each other.


class Span(NamedTuple):
    """The range of η over the rows in use. Beside a pole, that of |η|."""

    below: Largest  #: Minus the least.
    above: Largest

    def ends(self, xp: Any) -> Array:
        return xp.stack([-self.below.value, self.above.value], axis=1)


class GoodnessOfFit(NamedTuple):
    deviance: Array
    pearson: Array | None  #: Pearson's χ², when it is needed for the scale.
    zeros: Array | None  #: The weight of the rows whose deviance lacks its infinite constant.
    span: Span | None


def has_span(spec: Spec) -> bool:
    """Whether the range of η matters: for an edge, or for how steep the weights are."""
    return spec.model.steepness is None or bool(spec.model.boundaries)


def span_of(spec: Spec, response: Response, eta: Array) -> Span | None:
    xp, model = spec.xp, spec.model
    if not has_span(spec):
        return None
    eta = xp.abs(eta) if model.has_pole else eta
    sides = (-eta, eta) if response.live is None else (xp.where(response.live == 0, -xp.inf, e) for e in (-eta, eta))
    return Span(*(largest(side, xp) for side in sides))


def goodness_of_fit(spec: Spec, alpha: Array | None, response: Response, eta: Array) -> GoodnessOfFit:
    xp, model = spec.xp, spec.model
    deviance, pearson = response.total(_for_deviance(spec, response).likelihood(spec, alpha).deviance(eta), xp), None
    if spec.scale is None and isinstance(model.family, Gaussian):
        pearson = deviance
    elif spec.scale is None:
        residuals = response.likelihood(spec, alpha).pearson(eta)
        pearson = response.total(residuals * residuals, xp)
    zeros = response.total(spec.floats(response.y == 0), xp) if model.infinite_at_zero else None
    return GoodnessOfFit(deviance=deviance, pearson=pearson, zeros=zeros, span=span_of(spec, response, eta))


def _for_deviance(spec: Spec, response: Response) -> Response:
    """The harmless y of a row that is out of the model is a proportion, whose deviance costs twice that of a 0."""
    if not spec.counts_successes or response.live is None or response.trials is not None:
        return response
    return response._replace(y=response.y * response.live)


def goodness_at(spec: Spec, coef: Array, alpha: Array | None, block: RowBlock) -> GoodnessOfFit:
    return goodness_of_fit(spec, alpha, block.response, block.eta(coef, spec.xp))


def least_gap(spec: Spec, span: Span | None) -> Array:
    """The least distance from an η to an edge, negative beyond it."""
    assert span is not None
    reaches = ((boundary, span.above if boundary.outward > 0 else span.below) for boundary in spec.model.boundaries)
    return reduce(spec.xp.minimum, [boundary.eta * boundary.outward - reach.value for boundary, reach in reaches])


def valid(spec: Spec, measured: GoodnessOfFit) -> Array:
    good = spec.xp.isfinite(measured.deviance)
    return good & (least_gap(spec, measured.span) > 0) if spec.model.boundaries else good


def no_worse(spec: Spec, deviance: Array, other: Array) -> Array:
    """Whether a deviance is as good as another, where a tie is no reason to change course."""
    return ~(deviance > other + _TIE * spec.xp.abs(other))
