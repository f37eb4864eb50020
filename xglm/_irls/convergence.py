"""The convergence check. A search only proposes a point, and the status of every fit is decided here.

Status 0 needs valid data, finite results, a short Newton step by a trusted factor, and proof that the optimum is
finite and inside the valid means. Nothing here depends on how the point was reached.

The proof: call a row extreme if its y lies at an end of the means that η reaches only at infinity. With u the rows'
scores, the Newton step satisfies Xᵀ(u − WΔη) = 0. If WΔη/u < 1 on every extreme row, then u − WΔη keeps the signs of
u, and by Stiemke's lemma no direction separates. The opposite proof is a direction that does separate, which
`separation/` finds and checks.
"""

from typing import NamedTuple

from xglm._irls.least_squares import Solved, trusted
from xglm._irls.movement import NOISE_MARGIN, Movement
from xglm._irls.penalties.lasso import violations
from xglm._irls.point import ROUNDINGS, Point
from xglm._irls.rounding import Losses
from xglm._irls.start import DataSummary
from xglm._irls.working import Barrier, GoodnessOfFit, RowTerms, least_slack, valid
from xglm._problem.problem import Problem
from xglm._problem.solution import Estimates, Solution
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_CHANGE_UNDER_TOL = 0.1  # A caller's `tol` sets the accuracy, but a fit that slides away for ever must still fail.
#: Where the deviance vanishes as the k-th power of the slack, each step closes 1/(k − 1) of it, and a barrier has
#: that share of the curvature. Inside, both tend to 0. This allows for powers up to 50.
PRESSED = 0.02
_CORNERED = 0.9  # However near the boundary a row is, a step under a barrier at most doubles its slack.


class Diagnostics(NamedTuple):
    """All that the status rests on, apart from the final factor. What a search cannot find is None."""

    point: Point
    goodness: GoodnessOfFit
    movement: Movement
    barrier: Barrier | None = None
    separated: Array | None = None  #: Whether some rows have been proved to separate. The point is for the others.
    rank_changed: Array | None = None  #: Whether the SVD found different ranks on the way.
    gave_up: Array | None = None  #: Whether the search has doubts that it leaves to a more careful one.


def status_of(problem: Problem, summary: DataSummary, diagnostics: Diagnostics, information: Solved) -> Array:
    """Return the status of a fit whose covariance is to come from this factor of the information."""
    spec, status = problem.spec, status_of_point(problem.spec, summary, diagnostics)
    # A sound step by a factor that cannot give the covariance: the weighted columns are all but dependent.
    sound = status & int(Status.NOT_CONVERGED | Status.BOUNDARY | Status.INVALID_DATA) == 0
    blurred = sound & ~trusted(problem, information)
    status = status | _flag(spec, blurred, Status.RANK_CHANGED | Status.NOT_CONVERGED)
    if diagnostics.rank_changed is None:
        return status
    # Vanishing or exploding weights change the rank as a matter of course.
    explained = status & int(Status.SEPARATED | Status.BOUNDARY | Status.INVALID_DATA) != 0
    return status | _flag(spec, diagnostics.rank_changed & ~explained, Status.RANK_CHANGED)


def status_of_point(spec: Spec, summary: DataSummary, diagnostics: Diagnostics) -> Array:
    """Return the status of the point alone, without regard to its covariance."""
    xp, point, goodness, movement = spec.xp, diagnostics.point, diagnostics.goodness, diagnostics.movement
    finite = valid(spec, goodness) & movement.proves_finite()
    if goodness.pearson is not None:
        finite = finite & xp.isfinite(goodness.pearson)
    most_change = spec.tolerances.information_change if spec.tol is None else _CHANGE_UNDER_TOL
    converged = finite & is_short(spec, summary, point, goodness) & (movement.information_change <= most_change)
    if point.step.convex is not None:  # A saddle has no step either.
        converged = converged & point.step.convex
    if diagnostics.gave_up is not None:
        converged = converged & ~diagnostics.gave_up
    status = 0
    if diagnostics.barrier is not None:
        converged = converged & (diagnostics.barrier.strength == 0)
        pressed = ~converged & finite & (movement.pressure >= PRESSED)
        endless = falls_for_ever(spec, summary, goodness)
        on_boundary = pressed & ~endless & _is_constrained_optimum(spec, summary, diagnostics)
        converged, status = converged | on_boundary, _flag(spec, on_boundary | (pressed & endless), Status.BOUNDARY)
    status = _flag(spec, ~converged, Status.NOT_CONVERGED) | status
    if diagnostics.separated is not None:
        status = status | _flag(spec, diagnostics.separated, Status.SEPARATED)
    return xp.where(summary.invalid, int(Status.INVALID_DATA), status)


def status_without_rows(spec: Spec, proved: Array) -> Array:
    """Return the status of a fit that has no rows left to iterate on, if all are `proved` to separate."""
    return _flag(spec, proved, Status.SEPARATED) | _flag(spec, ~proved, Status.NOT_CONVERGED)


def with_saturation(spec: Spec, status: Array, df_resid: Array) -> Array:
    """Flag the fits that have no residual degrees of freedom. Under a penalty those are not whole numbers."""
    saturated = df_resid <= (spec.tolerances.step if spec.penalty.has_strength else 0)
    return status | _flag(spec, saturated & (status != int(Status.INVALID_DATA)), Status.SATURATED)


def with_losses(spec: Spec, status: Array, losses: Losses) -> Array:
    """Flag the fits that converged in float64, if float32 cannot hold what they found."""
    sound = status & int(Status.NOT_CONVERGED | Status.INVALID_DATA) == 0
    status = status | _flag(spec, sound & losses.boundary, Status.BOUNDARY)
    return status | _flag(spec, sound & (losses.means | losses.errors), Status.NOT_CONVERGED)


def with_abandoned(spec: Spec, solution: Solution, abandoned: Array | None) -> Solution:
    """Mark as not converged the fits that a kernel could not take to the end."""
    if abandoned is None:
        return solution
    status = spec.xp.where(abandoned, int(Status.NOT_CONVERGED), solution.estimates.status)
    return solution._replace(estimates=solution.estimates._replace(status=status))


def kkt_excess(spec: Spec, coef: Array, score: Array, lasso: Array, terms: RowTerms, squares: Array) -> Array:
    """Return by how much each score misses its Karush-Kuhn-Tucker condition, beyond the promised accuracy.

    The unit is the score's own standard deviation, found from the mean `squares` of the columns. Overflow fails.
    """
    xp, violation = spec.xp, violations(spec, coef, score, lasso)
    variance = xp.vecdot(terms.score, terms.score)
    if spec.scale is not None:
        variance = xp.minimum(variance, spec.scale * xp.sum(terms.expected, axis=1))
    excess = xp.where((violation == 0) | (squares == 0), 0.0, violation / xp.sqrt(variance[:, None] * squares))
    return xp.where(
        xp.isnan(excess + 0 * variance[:, None]), xp.inf, xp.maximum(excess - spec.tolerances.accuracy, 0.0)
    )


def with_violations(spec: Spec, estimates: Estimates, violated: Array) -> Estimates:
    """Mark as not converged the fits of a working set for which a column outside it may not belong at 0."""
    return estimates._replace(status=estimates.status | _flag(spec, violated, Status.NOT_CONVERGED))


def status_on_path(spec: Spec, goodness: GoodnessOfFit, excess: Array, settled: Array) -> Array:
    """Return the status of a point on a lasso's path. Its objective is convex, so the conditions prove it the optimum.

    They also hold in the limit of a separated fit. So `settled` marks the unseparated fits whose steps ended short.
    """
    return _flag(spec, ~(settled & valid(spec, goodness) & spec.xp.all(excess == 0, axis=1)), Status.NOT_CONVERGED)


def _flag(spec: Spec, raised: Array, flag: Status) -> Array:
    return spec.xp.astype(raised, spec.xp.int32) * int(flag)


def is_short(spec: Spec, summary: DataSummary, point: Point, goodness: GoodnessOfFit) -> Array:
    """Whether the step is within the promised accuracy. Its rounding counts too, since it can be short by luck."""
    short = point.step.decrement + point.score_noise / ROUNDINGS**2 <= short_decrement(spec, summary, point, goodness)
    if point.theta is None:
        return short
    return short & (point.theta.decrement <= max(spec.tolerances.accuracy**2, spec.tol or 0.0))


def short_decrement(spec: Spec, summary: DataSummary, point: Point, goodness: GoodnessOfFit) -> Array:
    """Return the largest decrement of a step that counts as short."""
    noise = NOISE_MARGIN**2 * point.eta_noise
    if spec.tol is not None:
        return noise + deviance_tolerance(spec, goodness)
    return noise + spec.tolerances.accuracy**2 * (
        goodness.pearson / summary.count if spec.scale is None else spec.scale
    )


def deviance_tolerance(spec: Spec, goodness: GoodnessOfFit) -> Array:
    """Return the change in the deviance that the caller's `tol` allows."""
    assert spec.tol is not None
    return max(spec.tol, spec.tolerances.least_tol) * (1 + spec.xp.abs(goodness.deviance))


def _is_constrained_optimum(spec: Spec, summary: DataSummary, diagnostics: Diagnostics) -> Array:
    """Whether the point is as good as the optimum on the boundary.

    The optimum under a barrier is within the barrier's strength of that, for each row that presses on a boundary.
    """
    xp, tolerances, (point, goodness, _, barrier, *_) = spec.xp, spec.tolerances, diagnostics
    assert barrier is not None
    allowed = short_decrement(spec, summary, point, goodness) + least_strength(spec, summary)
    # Beside heavy weights, a slack runs out of digits before the barrier is negligible.
    weak = (barrier.strength <= allowed) | (point.eta_noise >= tolerances.eps**0.5 * barrier.strength)
    near = point.step.decrement <= allowed + barrier.strength / 2
    # Lost digits excuse neither a barrier that moves the results, nor a point far from the optimum under it.
    size = xp.abs(goodness.deviance) + (spec.scale or summary.typical_deviance(spec))
    harmless = xp.maximum(barrier.strength, point.step.decrement) <= max(tolerances.accuracy, spec.tol or 0.0) * size
    cornered = is_cornered(diagnostics) & (barrier.strength > tolerances.accuracy**2 * size)
    return weak & near & harmless & ~cornered


def is_cornered(diagnostics: Diagnostics) -> Array:
    """Whether a row is so much nearer a boundary than the barrier would have it that the step is no measure of that."""
    assert diagnostics.barrier is not None
    return (diagnostics.barrier.strength > 0) & (diagnostics.movement.closing > _CORNERED)


def least_strength(spec: Spec, summary: DataSummary) -> Array:
    """Return the strength of a barrier that is lost in the rounding of a typical row's deviance."""
    return spec.tolerances.eps * summary.typical_deviance(spec)


def touches(spec: Spec, summary: DataSummary, goodness: GoodnessOfFit) -> Array:
    """Whether some η is on a boundary, to rounding."""
    return least_slack(spec, goodness) <= spec.tolerances.clear * summary.usual_slack(spec)


def falls_for_ever(spec: Spec, summary: DataSummary, goodness: GoodnessOfFit) -> Array:
    """Whether a gamma fit has taken a zero to the boundary, where its deviance falls without limit."""
    if goodness.zeros is None:
        return spec.xp.zeros_like(summary.invalid)
    return (goodness.zeros > 0) & touches(spec, summary, goodness)
