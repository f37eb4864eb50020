"""Whether to accept a trial, and how much of a step to try next."""

from xglm._irls.central_path import goes_too_near, is_centred
from xglm._irls.measures import least_gap, no_worse, valid
from xglm._irls.memory import LineSearchState, objective_size
from xglm._irls.movement import Movement, movement_of
from xglm._irls.newton import Checks, Evaluation
from xglm._irls.point import Point
from xglm._irls.separation import remaining
from xglm._irls.start import DataSummary
from xglm._irls.state import State
from xglm._irls.verdict import falls_for_ever, is_short, touches
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

_SUFFICIENT_FALL = 0.1  # Armijo's rule: the share of its promised fall that a step must deliver.
_STRAIGHT = 1.8  # A step delivers its promise on a parabola, and twice that on a straight line.
_MOST_PROMISED = 4  # The deviance is not negative, so a step that promises many times all of it is far too long.
_SUM_ROUNDINGS = 32  # In units of ε: the error of a sum over the rows.
_TOWARDS_ZERO = 0.75  # How much of the way to η = 0 a step goes, once it has failed by crossing there.
_CREEPING = 1.2  # What a step delivers in a tail: 1.26 if that is exponential, and more if it is a power.
_MEASURABLE = (
    100  # Times the objective's rounding. With a smaller fall, a long step that overshot would not be noticed.
)
_PATIENCE, _LONG_STEP = 10, 4.0  # After so many steps, a fit that creeps takes every other one so much longer.
MOST_HALVINGS = 24  # The first two halve the step and the rest take a fifth, which comes to ε.


def is_acceptable(spec: Spec, summary: DataSummary, state: State, found: Evaluation) -> Array:
    """A trial must have valid means, and lower the objective by enough. The first must be no worse than the anchor."""
    xp, memory, checks, first = spec.xp, state.memory, found.checks, state.n_iter == 0
    deviance, objective = checks.goodness_of_fit.deviance, _objective(found, checks.goodness_of_fit.deviance)
    promised = memory.fraction * state.point.step.decrement
    enough = _fall(memory, found) >= _SUFFICIENT_FALL * promised - _rounding(spec, summary, state)
    anchor = summary.null_deviance if checks.origin_deviance is None else checks.origin_deviance
    better = xp.where(first, no_worse(spec, deviance if spec.firth else objective, anchor), enough)
    if memory.path is not None:
        near = goes_too_near(spec, checks, memory.path.barrier)
        better = better & ~xp.where(first, _starts_in_a_corner(spec, summary, checks), near)
    if spec.model.has_pole:  # A step that jumps it may land lower, but its infinite deviance would bar the way back.
        assert checks.overshoot is not None
        better = better & (first | (checks.overshoot.value < 1))
    finite = xp.isfinite(objective + xp.sum(found.sums.score, axis=1) + xp.sum(found.sums.gram, axis=(1, 2)))
    return state.active & valid(spec, checks.goodness_of_fit) & finite & (better | (memory.fraction == 0))


def move_or_halve(
    problem: Problem, summary: DataSummary, state: State, found: Evaluation, point: Point, accepted: Array
) -> State:
    """Move the accepted fits to the new point, and shorten the steps of the others."""
    spec, old, first = problem.spec, state.memory, state.n_iter == 0
    xp, checks, decrement = spec.xp, found.checks, point.step.decrement
    fall, rounding = _fall(old, found), _rounding(spec, summary, state)
    measurable = fall > _MEASURABLE * rounding
    delivered = fall / (old.fraction * state.point.step.decrement)
    progress = (fall > rounding) | _shows_progress(spec, state.point, point, delivered)
    moved = old._replace(
        goodness_of_fit=checks.goodness_of_fit,
        movement=_movement(remaining(problem, old.limit), summary, found, point, accepted),
        barrier=found.trial.barrier,
        objective=_objective(found, checks.goodness_of_fit.deviance),
        barrier_value=checks.barrier,
        halvings=xp.zeros_like(old.halvings),
        idle_steps=xp.where(progress | first | (old.fraction == 0), 0.0, old.idle_steps + 1),
    )
    most = _MOST_PROMISED * objective_size(spec, moved, point) + point.eta_noise
    creeping = (state.n_iter >= _PATIENCE) & (old.fraction == 1) & (delivered > _CREEPING) & measurable
    fraction = xp.where(creeping, _LONG_STEP, xp.ones_like(most))
    if point.step.convex is not None:  # Where the deviance is concave, the step's length means nothing.
        straight = ~point.step.convex & (old.fraction >= 1) & (delivered > _STRAIGHT)
        fraction = xp.where(straight, 2 * old.fraction, fraction)
    moved = moved._replace(fraction=xp.where((decrement > most) & (most > 0), most / decrement, fraction))
    if point.solved.rank is not None and state.point.solved.rank is not None:
        changed = (point.solved.rank.rank != state.point.solved.rank.rank) & (~first | (problem.start is None))
        moved = moved._replace(rank_changed=old.rank_changed | changed)

    shorter = xp.where(old.halvings < 2, old.fraction / 2, old.fraction / 5)
    if checks.overshoot is not None and not spec.model.boundaries:
        shorter = xp.where(checks.overshoot.value > 1, old.fraction * _TOWARDS_ZERO / checks.overshoot.value, shorter)
    halved = old._replace(fraction=xp.where(first, 0.0, shorter), halvings=old.halvings + 1)
    point, memory = choose(accepted, (point, moved), (state.point, halved), xp)
    stepped = accepted & (first | (old.fraction > 0))
    return state._replace(point=point, n_iter=state.n_iter + xp.astype(stepped, xp.int32), memory=memory)


def _starts_in_a_corner(spec: Spec, summary: DataSummary, checks: Checks) -> Array:
    """Whether some η is so near an edge, beside the mean's or the others', that steps could hardly take it away."""
    span = checks.goodness_of_fit.span
    assert span is not None
    farthest = spec.xp.max(spec.xp.abs(span.ends(spec.xp)), axis=1)
    return touches(spec, summary, checks.goodness_of_fit) | (least_gap(spec, span) <= spec.tolerances.clear * farthest)


def _shows_progress(spec: Spec, before: Point, after: Point, delivered: Array) -> Array:
    """Whether a step was more than rounding, though the fall in the objective is too small to prove it."""
    decrement, earlier = after.step.decrement, before.step.decrement
    progress = (decrement < earlier / 2) | ((delivered > 1) & (delivered < 2))
    if after.step.convex is not None:  # On the way down from a saddle, the steps grow.
        progress = progress | (~after.step.convex & (decrement > 2 * earlier))
    return progress if after.theta is None else progress | (after.theta.decrement > spec.tolerances.step**2)


def _movement(problem: Problem, summary: DataSummary, found: Evaluation, point: Point, accepted: Array) -> Movement:
    """What the step would do. Only a fit that might end here is worth a pass over the rows."""
    spec, measured, barrier, damping = (
        problem.spec,
        found.checks.goodness_of_fit,
        found.trial.barrier,
        found.trial.damping,
    )
    wanted = is_short(spec, summary, point, measured)
    if barrier is not None:
        wanted = wanted | is_centred(point, barrier) | falls_for_ever(spec, summary, measured)
    if damping is None:
        return movement_of(problem, summary, point, barrier, accepted & wanted)
    movement = movement_of(problem, summary, point, barrier, accepted & wanted & (damping == 0))
    # A damped step is not Newton's, and proves nothing.
    return movement._replace(score_share=spec.xp.where(damping == 0, movement.score_share, spec.xp.inf))


def _objective(found: Evaluation, deviance: Array) -> Array:
    return deviance if found.penalty is None else deviance + found.penalty


def _fall(memory: LineSearchState, found: Evaluation) -> Array:
    """In the objective from the point to the trial, at the point's theta."""
    deviance = found.checks.goodness_of_fit.deviance if found.theta is None else found.theta.deviance
    fall = memory.objective - _objective(found, deviance)
    if memory.path is None:
        return fall
    return fall + 2 * memory.path.barrier.strength * (memory.barrier_value - found.checks.barrier)


def _rounding(spec: Spec, summary: DataSummary, state: State) -> Array:
    """A bound on the error of the objective: that of its sum, and the effect of rounding η.

    No term grows when weights underflow, so a step that raises the objective is never let through.
    """
    xp, point, eps = spec.xp, state.point, spec.tolerances.eps
    size, terms = objective_size(spec, state.memory, point), summary.extents * point.coef
    eta_squares = xp.vecdot(terms, terms) * terms.shape[1] + summary.count * summary.eta_floor
    by_eta = xp.minimum(size * point.eta_noise, point.score_squares * eta_squares * (_SUM_ROUNDINGS * eps) ** 2)
    bound = _SUM_ROUNDINGS * eps * size + 2 * xp.sqrt(by_eta) + point.eta_noise
    # Coefficients so large that they blur the objective get no allowance for it.
    least = eps * (summary.count * point.scatter + (spec.scale or 0.0))  # A constant response has no deviance at all.
    return xp.minimum(bound, eps**0.5 * (size + xp.abs(summary.null_deviance)) + least)
