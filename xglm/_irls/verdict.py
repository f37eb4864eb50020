"""The verdict. The iteration only searches; a fit's status is decided here, from the point that it returns.

Status 0 needs valid data, finite results, a short Newton step by a trusted factor, and proof that
the optimum is finite and inside the valid means. Nothing here depends on how the point was reached.

The proof: call a row extreme if its y lies at an end of the means that η reaches only at infinity.
With u the rows' scores, the Newton step satisfies Xᵀ(u − WΔη) = 0. If WΔη/u < 1 on every extreme row,
then u − WΔη keeps the signs of u, and by Stiemke's lemma no direction separates. The opposite proof,
a direction that does separate, is found and checked by `separation.py`.
"""

from typing import NamedTuple

from xglm._irls.barriers import Barrier
from xglm._irls.least_squares import Solved, trusted
from xglm._irls.measures import GoodnessOfFit, least_gap, valid
from xglm._irls.movement import NOISE_MARGIN, Movement, proves_finite
from xglm._irls.point import ROUNDINGS, Point
from xglm._irls.start import DataSummary, edge_distance, typical_deviance
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_DRIFT_UNDER_TOL = 0.1  # A caller's `tol` sets the accuracy, but a fit that slides away for ever must still fail.
#: Where the deviance vanishes as the k-th power of the gap, each step closes 1/(k − 1) of it, and a barrier has
#: that share of the curvature. Inside, both tend to 0. This allows for powers up to 50.
PRESSED = 0.02
_CORNERED = 0.9  # However near the edge a row is, a step under a barrier at most doubles its gap.


class Diagnostics(NamedTuple):
    """All that the verdict rests on, apart from the final factor."""

    point: Point
    goodness_of_fit: GoodnessOfFit
    movement: Movement
    barrier: Barrier | None = None
    separated: Array | None = None  #: Whether some rows have been proved to separate. The point is for the others.


def status_of(
    problem: Problem, summary: DataSummary, diagnostics: Diagnostics, information: Solved | None = None
) -> Array:
    """The status. `information` is the factor for the covariance, without which this is a judgement of the point."""
    spec = problem.spec
    xp, point, measured, movement = spec.xp, diagnostics.point, diagnostics.goodness_of_fit, diagnostics.movement
    finite = valid(spec, measured) & proves_finite(movement)
    if measured.pearson is not None:
        finite = finite & xp.isfinite(measured.pearson)
    short = is_short(spec, summary, point, measured)
    inside = (
        finite
        & short
        & (
            movement.information_change
            <= (spec.tolerances.information_change if spec.tol is None else _DRIFT_UNDER_TOL)
        )
    )
    if point.step.convex is not None:  # A saddle has no step either.
        inside = inside & point.step.convex
    status = xp.zeros_like(inside, dtype=xp.int32)
    on_edge = xp.zeros_like(inside)
    if diagnostics.barrier is not None:
        inside = inside & (diagnostics.barrier.strength == 0)
        pressed = ~inside & finite & (movement.pressure >= PRESSED)
        endless = falls_for_ever(spec, summary, measured)
        on_edge = pressed & ~endless & _is_constrained_optimum(spec, summary, diagnostics)
        status = _flag(spec, on_edge | (pressed & endless), Status.BOUNDARY)
    if information is not None:
        # A sound step by a factor that cannot give the covariance: the weighted columns are all but dependent.
        blurred = inside & ~(
            trusted(problem, information) & (summary.null is not None or _squarable(spec, information))
        )
        inside, status = inside & ~blurred, status | _flag(spec, blurred, Status.RANK_CHANGED)
    status = status | _flag(spec, ~(inside | on_edge), Status.NOT_CONVERGED)
    if diagnostics.separated is not None:
        status = status | _flag(spec, diagnostics.separated, Status.SEPARATED)
    return xp.where(summary.invalid, int(Status.INVALID_DATA), status)


def judge_constant(problem: Problem, design: Solved, all_separated: Array) -> Array:
    """The status of a fit that has no rows left to iterate on. Only its rank could be in doubt."""
    spec, basis = problem.spec, problem.basis
    proved = all_separated & trusted(problem, design) & _squarable(spec, design)
    proved = proved if basis is None else proved & basis.sound
    return _flag(spec, proved, Status.SEPARATED) | _flag(spec, ~proved, Status.NOT_CONVERGED)


def _flag(spec: Spec, raised: Array, flag: Status) -> Array:
    return spec.xp.astype(raised, spec.xp.int32) * int(flag)


def _squarable(spec: Spec, solved: Solved) -> Array:
    """Whether no column has lost digits to underflow. A thorough first pass has checked that already."""
    return spec.xp.min(solved.factor.lengths, axis=1) > spec.tolerances.tiny**0.5


def tolerance(spec: Spec, summary: DataSummary, point: Point, measured: GoodnessOfFit) -> Array:
    """The largest decrement of a step that counts as short."""
    noise = NOISE_MARGIN**2 * point.eta_noise
    if spec.tol is not None:
        return noise + deviance_tolerance(spec, measured)
    return noise + spec.tolerances.accuracy**2 * (
        measured.pearson / summary.count if spec.scale is None else spec.scale
    )


def deviance_tolerance(spec: Spec, measured: GoodnessOfFit) -> Array:
    """What the caller's `tol` allows."""
    assert spec.tol is not None
    return max(spec.tol, spec.tolerances.least_tol) * (1 + spec.xp.abs(measured.deviance))


def is_short(spec: Spec, summary: DataSummary, point: Point, measured: GoodnessOfFit) -> Array:
    # A step that is mostly the rounding of the score can be short by luck.
    short = point.step.decrement + point.score_noise / ROUNDINGS**2 <= tolerance(spec, summary, point, measured)
    if point.theta is None:
        return short
    return short & (point.theta.decrement <= max(spec.tolerances.accuracy**2, spec.tol or 0.0))


def _is_constrained_optimum(spec: Spec, summary: DataSummary, diagnostics: Diagnostics) -> Array:
    """The optimum under a barrier is within the barrier's strength of that, for each row that presses on an edge."""
    point, measured, barrier = diagnostics.point, diagnostics.goodness_of_fit, diagnostics.barrier
    assert barrier is not None
    allowed = tolerance(spec, summary, point, measured) + least_strength(spec, summary)
    # Beside heavy weights, a gap runs out of digits before the barrier is negligible.
    weak = (barrier.strength <= allowed) | (point.eta_noise >= spec.tolerances.eps**0.5 * barrier.strength)
    near = point.step.decrement <= allowed + barrier.strength / 2
    # Lost digits excuse neither a barrier that moves the results, nor a point far from the optimum under it.
    size = spec.xp.abs(measured.deviance) + (spec.scale or typical_deviance(spec, summary))
    harmless = (
        spec.xp.maximum(barrier.strength, point.step.decrement) <= max(spec.tolerances.accuracy, spec.tol or 0.0) * size
    )
    cornered = is_cornered(diagnostics) & (barrier.strength > spec.tolerances.accuracy**2 * size)
    return weak & near & harmless & ~cornered


def is_cornered(diagnostics: Diagnostics) -> Array:
    """Whether a row is so much nearer an edge than the barrier would have it that the step is no measure of that."""
    assert diagnostics.barrier is not None
    return (diagnostics.barrier.strength > 0) & (diagnostics.movement.closing > _CORNERED)


def least_strength(spec: Spec, summary: DataSummary) -> Array:
    """A barrier this weak is lost in the rounding of a typical row's deviance, however exact the fit."""
    return spec.tolerances.eps * typical_deviance(spec, summary)


def touches(spec: Spec, summary: DataSummary, measured: GoodnessOfFit) -> Array:
    return least_gap(spec, measured.span) <= spec.tolerances.clear * edge_distance(spec, summary)


def falls_for_ever(spec: Spec, summary: DataSummary, measured: GoodnessOfFit) -> Array:
    """Whether a gamma fit has taken a zero to the edge, where its deviance falls without limit and has no optimum."""
    if measured.zeros is None:
        return spec.xp.zeros_like(summary.invalid)
    return (measured.zeros > 0) & touches(spec, summary, measured)
