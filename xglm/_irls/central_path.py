"""When to raise, weaken and drop the barrier."""

from typing import NamedTuple

from xglm._irls.barriers import Barrier
from xglm._irls.movement import proves_finite
from xglm._irls.newton import Checks
from xglm._irls.point import Point
from xglm._irls.start import DataSummary, edge_distance, typical_deviance
from xglm._irls.verdict import PRESSED, Diagnostics, falls_for_ever, is_cornered, least_strength, tolerance
from xglm._problem.spec import Spec
from xglm_backends import Array

_CROSSINGS = 2  # Trials beyond an edge, after which a fit gets a barrier. One is common on the way to an inner optimum.
_WEAKENING = 0.01
_CLOSEST = 0.9  # Without a barrier, a step that closes more of a gap than this is as bad as one that crosses.
_LAST_DIGITS = 1e-6  # The share of the barrier's strength that rounding makes up, when a gap has three digits left.
_TOWARDS_EDGE = 0.6  # How much of the way to the edge a step goes, if it would cross and there is no barrier yet.


class CentralPath(NamedTuple):
    barrier: Barrier
    crossings: Array  #: Since the barrier was last down.
    weakest: Array  #: The last strength that it had.


def no_barrier(spec: Spec, summary: DataSummary) -> CentralPath:
    zero = spec.xp.zeros_like(summary.unit)
    return CentralPath(
        barrier=Barrier(strength=zero, width=edge_distance(spec, summary)), crossings=zero, weakest=zero + spec.xp.inf
    )


def is_centred(point: Point, barrier: Barrier) -> Array:
    """Whether the point is as good as the optimum under the barrier."""
    near = point.step.decrement <= barrier.strength / 4 + point.eta_noise + point.score_noise
    return (barrier.strength > 0) & (near if point.step.convex is None else near & point.step.convex)


def goes_too_near(spec: Spec, checks: Checks, barrier: Barrier) -> Array:
    """Whether a trial all but closes a gap. Newton's method would need many steps to open it again."""
    assert checks.overshoot is not None
    return ~(
        checks.overshoot.value
        < spec.xp.where(barrier.strength > 0, 1 - _WEAKENING / 10, spec.xp.full_like(barrier.strength, _CLOSEST))
    )


def path_ends(spec: Spec, summary: DataSummary, diagnostics: Diagnostics) -> Array:
    """Whether the barrier is down, or as weak as it is worth making."""
    xp, point, barrier = spec.xp, diagnostics.point, diagnostics.barrier
    assert barrier is not None
    typical = typical_deviance(spec, summary)  # A known scale says nothing of the units of y.
    wanted = xp.minimum(
        tolerance(spec, summary, point, diagnostics.goodness_of_fit) / 10, typical * spec.tolerances.step**2
    )
    negligible = barrier.strength <= xp.maximum(wanted, least_strength(spec, summary))
    blurred = point.eta_noise >= _LAST_DIGITS * barrier.strength
    return negligible | blurred | falls_for_ever(spec, summary, diagnostics.goodness_of_fit)


def follow_path(
    spec: Spec,
    summary: DataSummary,
    path: CentralPath,
    diagnostics: Diagnostics,
    checks: Checks,
    accepted: Array,
) -> tuple[CentralPath, Array, Array]:
    """The barrier for the next trial, which trials have crossed an edge, and how much of such a trial to try."""
    xp, strength = spec.xp, path.barrier.strength
    assert checks.overshoot is not None and diagnostics.goodness_of_fit.span is not None
    raised, overshoot = strength > 0, checks.overshoot.value
    crossed = ~accepted & goes_too_near(spec, checks, path.barrier) & xp.isfinite(overshoot)
    # After a weakening, the new optimum lies this share of the way to the edge.
    share = xp.where(raised, 1 - _WEAKENING, xp.full_like(strength, _TOWARDS_EDGE))
    crossings = path.crossings + spec.floats(crossed)

    first = xp.maximum(xp.abs(summary.null_deviance), xp.abs(diagnostics.goodness_of_fit.deviance)) / summary.count
    first = _WEAKENING * xp.minimum(xp.where(first > 0, first, 1.0), path.weakest)
    # A barrier that outweighs the whole deviance would drive the light rows far away.
    first = xp.minimum(first, xp.maximum(xp.abs(diagnostics.goodness_of_fit.deviance), _LAST_DIGITS**2 * first))
    centred = accepted & is_centred(diagnostics.point, path.barrier) & ~is_cornered(diagnostics)
    # At the end of the path, a row that still creeps along a tail is waited for. The gaps have no digits to spare.
    centred = centred & (proves_finite(diagnostics.movement) | ~path_ends(spec, summary, diagnostics))
    weaker = xp.where(diagnostics.movement.barrier_share < PRESSED, 0.0, strength * _WEAKENING)
    strength = xp.where(centred, weaker, xp.where(accepted & ~raised & (crossings >= _CROSSINGS), first, strength))
    # It must be wide enough to keep every row from the edge, and change only while it is down.
    farthest = xp.max(xp.abs(diagnostics.goodness_of_fit.span.ends(xp)), axis=1)
    width = xp.where(raised | ~xp.isfinite(farthest), path.barrier.width, xp.maximum(path.barrier.width, farthest))
    moved = CentralPath(
        barrier=Barrier(strength=strength, width=width),
        crossings=xp.where(raised, 0.0, crossings),
        weakest=xp.where(strength > 0, strength, path.weakest),
    )
    return moved, crossed, share / overshoot
