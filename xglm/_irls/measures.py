"""How good given values of η are: the deviance, and whether the means are valid."""

from typing import NamedTuple

from xglm._model.power_families import Gaussian
from xglm._problem.pieces import Response
from xglm._problem.rows import Largest
from xglm._problem.spec import Spec
from xglm_backends import Array


class Measure(NamedTuple):
    deviance: Array
    pearson: Array | None  #: Pearson's χ², when it is needed for the scale.
    intrusion: Largest | None  #: Minus the least distance from an η to an edge.
    sides: Array | None  #: (batch, 2): Σ w·y·μ on each side of a pole.


def gaps(spec: Spec, eta: Array) -> list[Array]:
    """The distance from η to each edge of its valid range, negative beyond it."""
    return [(edge.eta - eta) * edge.outward for edge in spec.model.edges]


def measure(spec: Spec, alpha: Array | None, response: Response, eta: Array) -> Measure:
    xp, model = spec.xp, spec.model
    family, link, y = model.family._with(alpha), model.link, response.y
    deviance = response.total(family._deviance(y, eta, link, xp), xp)
    pearson = intrusion = sides = None
    if spec.scale is None and isinstance(family, Gaussian):
        pearson = deviance
    elif spec.scale is None:
        residuals = family._pearson(y, eta, link, xp)
        pearson = response.total(residuals * residuals, xp)
    if model.edges:
        distances = gaps(spec, eta)
        nearest = distances[0] if len(distances) == 1 else xp.minimum(*distances)
        if response.live is not None:
            nearest = xp.where(response.live == 0, xp.inf, nearest)
        intrusion = Largest(-xp.min(nearest, axis=1))
    if model.has_pole:
        agreement = y / eta
        sides = xp.stack([response.total(xp.where(side, agreement, 0.0), xp) for side in (eta > 0, eta < 0)], axis=1)
    return Measure(deviance, pearson, intrusion, sides)


def valid(spec: Spec, measured: Measure) -> Array:
    xp = spec.xp
    good = xp.isfinite(measured.deviance)
    if measured.intrusion is not None:
        good = good & (measured.intrusion.value < 0)
    if measured.sides is not None:
        # Means beyond a pole belong there only if they agree in sign with their responses on the whole.
        # Otherwise a step has jumped it, and the infinite deviance at the pole would bar the way back.
        good = good & (xp.min(measured.sides, axis=1) >= 0)
    return good
