"""When to raise, weaken and drop the barrier."""

from typing import NamedTuple

from xglm._irls.barriers import Barrier
from xglm._irls.measures import Measure, least_gap
from xglm._irls.newton import Checks, Point, aim
from xglm._irls.start import Facts, edge_distance
from xglm._irls.verdict import PRESSED, Evidence
from xglm._problem.spec import Spec
from xglm_backends import Array

_CROSSINGS = 2  # Trials beyond an edge, after which a fit gets a barrier. One is common on the way to an inner optimum.
_WEAKENING = 0.01
_TOWARDS_EDGE = 0.6  # How much of the way to the edge a step goes, if it would cross and there is no barrier yet.


class CentralPath(NamedTuple):
    barrier: Barrier
    crossings: Array  #: Since the barrier was last down.
    weakest: Array  #: The last strength that it had.


def no_barrier(spec: Spec, facts: Facts) -> CentralPath:
    zero = spec.xp.zeros_like(facts.unit)
    return CentralPath(
        barrier=Barrier(strength=zero, width=edge_distance(spec, facts)), crossings=zero, weakest=zero + spec.xp.inf
    )


def is_centred(point: Point, barrier: Barrier) -> Array:
    """Whether the point is as good as the optimum under the barrier."""
    return (barrier.strength > 0) & (point.step.decrement <= barrier.strength / 4 + point.eta_noise + point.score_noise)


def touches(spec: Spec, measured: Measure, barrier: Barrier) -> Array:
    """Whether some gap has so few digits left that it should be closed no further."""
    return least_gap(spec, measured.span) <= spec.limits.clear * barrier.width


def path_ends(spec: Spec, evidence: Evidence) -> Array:
    """Whether the barrier is down, or as weak as it is worth making."""
    barrier = evidence.barrier
    assert barrier is not None
    return (barrier.strength <= aim(spec, evidence.point)) | touches(spec, evidence.measure, barrier)


def follow_path(
    spec: Spec,
    facts: Facts,
    path: CentralPath,
    evidence: Evidence,
    checks: Checks,
    accepted: Array,
    tried: Array,
    fraction: Array,
) -> tuple[CentralPath, Array]:
    """The barrier for the next trial, and that trial's `fraction` of the step, given the one just `tried`."""
    xp, strength = spec.xp, path.barrier.strength
    assert checks.overshoot is not None
    raised, overshoot = strength > 0, checks.overshoot.value
    crossed = ~accepted & (overshoot >= 1) & xp.isfinite(overshoot)
    # After a weakening, the new optimum lies this share of the way to the edge.
    share = xp.where(raised, 1 - _WEAKENING, xp.full_like(strength, _TOWARDS_EDGE))
    crossings = path.crossings + spec.floats(crossed)

    first = xp.maximum(xp.abs(facts.null_deviance), xp.abs(evidence.measure.deviance)) / facts.count
    first = _WEAKENING * xp.minimum(xp.where(first > 0, first, 1.0), path.weakest)
    centred = accepted & is_centred(evidence.point, path.barrier)
    weaker = xp.where(evidence.movement.barrier_share < PRESSED, 0.0, strength * _WEAKENING)
    strength = xp.where(centred, weaker, xp.where(accepted & ~raised & (crossings >= _CROSSINGS), first, strength))
    moved = CentralPath(
        barrier=path.barrier._replace(strength=strength),
        crossings=xp.where(raised, 0.0, crossings),
        weakest=xp.where(strength > 0, strength, path.weakest),
    )
    return moved, xp.where(crossed, tried * share / overshoot, fraction)
