"""The line search: whether to accept a trial, and how much of a step to try next.

A step of size s must lower the objective by a tenth of s · decrement (Armijo's rule), and keep every mean valid. Each
fit is in one of four phases, which says what its trial is and how it is judged:

    ESTIMATE ---- rejected ----> NULL_MODEL ---- rejected ----> (gives up)
        |                            |
     accepted                     accepted
        v                            |
      STEP <-------------------------+
      | ^ \\__ accepted: a new step from the new point; rejected: a shorter step from the old one
      | |
      | accepted
      v |
    SAME_POINT ---- rejected ----> (gives up)

A fit goes to SAME_POINT instead of STEP whenever a remedy has changed its problem. It leaves the loop once it has
converged, is out of iterations, or has stalled. `next_trial` makes every transition.
"""

from enum import IntEnum
from typing import NamedTuple

from xglm._irls.convergence import Diagnostics, falls_for_ever, is_short, touches
from xglm._irls.loop import State
from xglm._irls.movement import Movement, movement_of
from xglm._irls.newton import Checks, Evaluation
from xglm._irls.penalties.theta import no_theta_step
from xglm._irls.point import Point
from xglm._irls.separation.detect import Separation, remaining
from xglm._irls.start import DataSummary, Restart, first_held
from xglm._irls.working import Barrier, GoodnessOfFit, largest_eta, least_slack, no_worse, valid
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
_MEASURABLE = 100  # Times the objective's rounding. With a smaller fall, a long step could overshoot unnoticed.
_PATIENCE, _LONG_STEP = 10, 4.0  # After so many steps, a fit that creeps takes every other one so much longer.
_MOST_HALVINGS = 24  # The first two halve the step and the rest take a fifth, which comes to ε.
_MOST_IDLE_STEPS = 6  # After so many, the steps are rounding errors.
_CLOSEST = 0.9  # A step that closes more of a slack than this is as bad as one that crosses the boundary.
_CLOSEST_UNDER_BARRIER = 0.999  # Weakening a barrier moves its optimum 0.99 of the way, which a step must be allowed.


class Phase(IntEnum):
    ESTIMATE = 0  #: The trial is the first estimate, which must be no worse than the null model.
    NULL_MODEL = 1  #: It was worse, so the trial is the null model, which need only be valid.
    SAME_POINT = 2  #: The problem has changed, so the trial is the point itself, which need only be valid.
    STEP = 3  #: The trial is point + step_size · step, under Armijo's rule.


class CentralPath(NamedTuple):
    """The barrier for the next trial, and what decides the one after it."""

    barrier: Barrier
    crossings: Array  #: The trials beyond a boundary since the barrier was last down.
    weakest: Array  #: The last strength that it had.


class Damping(NamedTuple):
    strength: Array  #: 0 while the fit does without. A damped step never counts as converged.
    last: Array  #: The last strength that it had.


class LineSearchState(NamedTuple):
    """What the search remembers from one trial to the next. A remedy that the model cannot need has None."""

    phase: Array
    step_size: Array  #: How much of the point's step the trial takes. It is 0 in the phases that stay.
    halvings: Array  #: How often that step has been shortened.
    idle_steps: Array  #: Steps in a row that have lowered neither the objective nor the decrement.
    objective: Array  #: The penalised deviance at the point, where the next four were found too.
    goodness: GoodnessOfFit
    movement: Movement
    barrier: Barrier | None
    barrier_value: Array
    path: CentralPath | None
    damping: Damping | None
    separation: Separation
    looked_along_coef: Array  #: Whether the coefficients were the last guide to a separation, and not the step.
    rank_changed: Array

    def is_starting(self) -> Array:
        """Whether no trial has been accepted yet."""
        return self.phase <= int(Phase.NULL_MODEL)

    def stays(self) -> Array:
        """Whether the trial is the point itself."""
        return (self.phase == int(Phase.NULL_MODEL)) | (self.phase == int(Phase.SAME_POINT))


class Outcome(NamedTuple):
    """How the last trial went, for the remedies to act on."""

    before: State
    checks: Checks
    accepted: Array
    singular_step: Array  #: It was acceptable, but so many weights have underflowed that there is no step from it.
    weights_underflowed: Array  #: It was acceptable, but so far out on a heavy tail that the step is useless.
    ill_conditioned: Array  #: Whether that is so of the point that was kept.
    going: Array  #: The fit has neither converged nor run out of iterations.
    exhausted: Array  #: It has run out of iterations, or has stalled.


def first_search(spec: Spec, summary: DataSummary, point: Point) -> LineSearchState:
    """Return the state of a search that has evaluated nothing."""
    assert summary.null_space is not None
    xp, model = spec.xp, spec.model
    zero, no = xp.zeros_like(summary.unit), xp.zeros_like(summary.invalid)
    unknown, barrier = zero + xp.nan, Barrier(zero, summary.usual_slack(spec)) if model.boundaries else None
    pearson, zeros = unknown if spec.scale is None else None, zero if model.infinite_at_zero else None
    null_space = summary.null_space._replace(dependent=first_held(spec, summary.null_space))
    return LineSearchState(
        phase=xp.full_like(no, int(Phase.ESTIMATE), dtype=xp.int32),
        step_size=zero + 1,
        halvings=zero,
        idle_steps=zero,
        objective=unknown,
        goodness=GoodnessOfFit(deviance=unknown, pearson=pearson, zeros=zeros, eta_range=point.eta_range),
        movement=Movement(unknown, score_share=unknown, closing=unknown, pressure=zero, barrier_share=zero),
        barrier=barrier,
        barrier_value=None if barrier is None else zero,
        path=None if barrier is None else CentralPath(barrier, crossings=zero, weakest=zero + xp.inf),
        damping=None if model.eta_has_units else Damping(strength=zero, last=zero),
        separation=Separation(xp.zeros_like(point.coef) if spec.can_separate else None, null_space),
        looked_along_coef=no,
        rank_changed=no,
    )


def restarted(spec: Spec, state: State, restart: Restart) -> State:
    """Set a finished search to go on from another start, with a fresh allowance of steps."""
    xp, zero, one = spec.xp, spec.xp.zeros_like(state.point.dispersion), spec.xp.ones_like(state.n_iter)
    theta = None if state.point.theta is None else no_theta_step(spec, zero + xp.nan)
    point = state.point._replace(coef=restart.coef, alpha=restart.alpha, theta=theta)
    search = state.search._replace(
        phase=one * int(Phase.SAME_POINT), step_size=zero, halvings=zero, idle_steps=zero, objective=zero + xp.inf
    )
    return State(point, trial=restart.coef, n_iter=one, evaluations=one, active=restart.wanted, search=search)


def next_trial(spec: Spec, outcome: Outcome, state: State, restart: Array) -> State:
    """Choose each fit's next phase and trial. Those whose problem a remedy has changed `restart` from their point."""
    xp, search, coef = spec.xp, state.search, state.point.coef
    active, stays = restart | (outcome.going & ~outcome.exhausted), restart | (search.step_size == 0)
    phase = xp.where(stays, int(Phase.SAME_POINT), xp.full_like(search.phase, int(Phase.STEP)))
    phase = xp.where(state.n_iter == 0, int(Phase.NULL_MODEL), phase)
    step_size = xp.where(stays, 0.0, search.step_size)
    trial = xp.where((active & ~stays)[:, None], coef + step_size[:, None] * state.point.step.change, coef)
    search = search._replace(phase=xp.where(outcome.before.active, phase, search.phase), step_size=step_size)
    return state._replace(trial=trial, active=active, search=search)


def is_acceptable(spec: Spec, summary: DataSummary, state: State, found: Evaluation) -> Array:
    """Judge the trial by the rule of its phase. In every phase its means must be valid."""
    xp, search, checks, starting = spec.xp, state.search, found.checks, state.search.is_starting()
    deviance = checks.goodness.deviance
    objective, promised = deviance + found.penalty, search.step_size * state.point.step.decrement
    enough = _fall(search, found) >= _SUFFICIENT_FALL * promised - _rounding(spec, summary, state)
    null_deviance = summary.null_deviance if checks.origin_deviance is None else checks.origin_deviance
    better = xp.where(starting, no_worse(spec, deviance if spec.firth else objective, null_deviance), enough)
    if search.path is not None:
        near = goes_too_near(spec, checks, search.path.barrier)
        better = better & ~xp.where(starting, _starts_in_a_corner(spec, summary, checks.goodness), near)
    if spec.model.has_pole:  # A step that jumps it may land lower, but its infinite deviance would bar the way back.
        assert checks.overshoot is not None
        better = better & (starting | (checks.overshoot.value < 1))
    finite = xp.isfinite(objective + xp.sum(found.sums.score, axis=1) + xp.sum(found.sums.gram, axis=(1, 2)))
    return state.active & valid(spec, checks.goodness) & finite & (better | search.stays())


def move_or_shorten(
    problem: Problem, summary: DataSummary, state: State, found: Evaluation, point: Point, accepted: Array
) -> State:
    """Move the accepted fits to the new point, and shorten the steps of the others."""
    spec, old, starting = problem.spec, state.search, state.search.is_starting()
    xp, checks, decrement = spec.xp, found.checks, point.step.decrement
    fall, rounding = _fall(old, found), _rounding(spec, summary, state)
    delivered = fall / (old.step_size * state.point.step.decrement)
    progress = (fall > rounding) | _shows_progress(spec, state.point, point, delivered)
    moved = old._replace(
        halvings=xp.zeros_like(old.halvings),
        idle_steps=xp.where(progress | (old.phase != int(Phase.STEP)), 0.0, old.idle_steps + 1),
        objective=checks.goodness.deviance + found.penalty,
        goodness=checks.goodness,
        movement=_movement(remaining(problem, old.separation), summary, found, point, accepted),
        barrier=found.trial.barrier,
        barrier_value=checks.barrier,
    )
    most = _MOST_PROMISED * objective_size(spec, moved, point) + point.eta_noise
    creeping = (state.n_iter >= _PATIENCE) & (old.step_size == 1) & (delivered > _CREEPING)
    step_size = xp.where(creeping & (fall > _MEASURABLE * rounding), _LONG_STEP, xp.ones_like(most))
    if point.step.convex is not None:  # Where the deviance is concave, the step's length means nothing.
        straight = ~point.step.convex & (old.step_size >= 1) & (delivered > _STRAIGHT)
        step_size = xp.where(straight, 2 * old.step_size, step_size)
    moved = moved._replace(step_size=xp.where((decrement > most) & (most > 0), most / decrement, step_size))
    if point.solved.rank is not None and state.point.solved.rank is not None:
        changed = (point.solved.rank.rank != state.point.solved.rank.rank) & (~starting | (problem.start is None))
        moved = moved._replace(rank_changed=old.rank_changed | changed)

    shorter = xp.where(old.halvings < 2, old.step_size / 2, old.step_size / 5)
    if checks.overshoot is not None and not spec.model.boundaries:
        shorter = xp.where(checks.overshoot.value > 1, old.step_size * _TOWARDS_ZERO / checks.overshoot.value, shorter)
    shortened = old._replace(step_size=xp.where(starting, 0.0, shorter), halvings=old.halvings + 1)
    point, search = choose(accepted, (point, moved), (state.point, shortened), xp)
    stepped = accepted & (old.phase != int(Phase.SAME_POINT))
    return state._replace(point=point, n_iter=state.n_iter + xp.astype(stepped, xp.int32), search=search)


def has_stalled(before: LineSearchState, after: LineSearchState, accepted: Array) -> Array:
    """Whether no shorter step is left to try, or the steps have become rounding errors."""
    return (after.halvings > _MOST_HALVINGS) | (~accepted & before.stays()) | (after.idle_steps >= _MOST_IDLE_STEPS)


def diagnostics_of(state: State) -> Diagnostics:
    return Diagnostics(state.point, state.search.goodness, state.search.movement, state.search.barrier)


def objective_size(spec: Spec, search: LineSearchState, point: Point) -> Array:
    """Return roughly how far the objective could fall at most."""
    xp, goodness = spec.xp, search.goodness
    size = xp.abs(goodness.deviance) + xp.abs(search.objective - goodness.deviance)
    size = size + (point.coef.shape[1] if spec.firth else 0)
    if search.path is not None:
        size = size + 2 * search.path.barrier.strength * search.barrier_value
    return size if goodness.zeros is None else size + 2 * goodness.zeros


def goes_too_near(spec: Spec, checks: Checks, barrier: Barrier) -> Array:
    """Whether a trial all but closes a slack. Newton's method would need many steps to open it again."""
    assert checks.overshoot is not None
    most = spec.xp.where(barrier.strength > 0, _CLOSEST_UNDER_BARRIER, spec.xp.full_like(barrier.strength, _CLOSEST))
    return ~(checks.overshoot.value < most)


def is_centred(point: Point, barrier: Barrier) -> Array:
    """Whether the point is as good as the optimum under the barrier."""
    near = point.step.decrement <= barrier.strength / 4 + point.eta_noise + point.score_noise
    return (barrier.strength > 0) & (near if point.step.convex is None else near & point.step.convex)


def _starts_in_a_corner(spec: Spec, summary: DataSummary, goodness: GoodnessOfFit) -> Array:
    """Whether some η is so near a boundary, beside the mean's or the others', that steps could hardly take it away."""
    beside_others = least_slack(spec, goodness) <= spec.tolerances.clear * largest_eta(spec, goodness)
    return touches(spec, summary, goodness) | beside_others


def _shows_progress(spec: Spec, before: Point, after: Point, delivered: Array) -> Array:
    """Whether a step was more than rounding, though the fall in the objective is too small to prove it."""
    decrement, earlier = after.step.decrement, before.step.decrement
    progress = (decrement < earlier / 2) | ((delivered > 1) & (delivered < 2))
    if after.step.convex is not None:  # On the way down from a saddle, the steps grow.
        progress = progress | (~after.step.convex & (decrement > 2 * earlier))
    return progress if after.theta is None else progress | (after.theta.decrement > spec.tolerances.step**2)


def _movement(problem: Problem, summary: DataSummary, found: Evaluation, point: Point, accepted: Array) -> Movement:
    """Find what the step would do. Only a fit that might end here is worth a pass over the rows."""
    spec, goodness, barrier, damping = problem.spec, found.checks.goodness, found.trial.barrier, found.trial.damping
    wanted = is_short(spec, summary, point, goodness)
    if barrier is not None:
        wanted = wanted | is_centred(point, barrier) | falls_for_ever(spec, summary, goodness)
    if damping is None:
        return movement_of(problem, summary, point, barrier, accepted & wanted)
    movement = movement_of(problem, summary, point, barrier, accepted & wanted & (damping == 0))
    # A damped step is not Newton's, and so puts no bound on what Newton's would use of the scores.
    return movement._replace(score_share=spec.xp.where(damping == 0, movement.score_share, spec.xp.inf))


def _fall(search: LineSearchState, found: Evaluation) -> Array:
    """Return the fall in the objective from the point to the trial, at the point's theta."""
    deviance = found.checks.goodness.deviance if found.theta is None else found.theta.deviance
    fall = search.objective - (deviance + found.penalty)
    if search.path is None:
        return fall
    return fall + 2 * search.path.barrier.strength * (search.barrier_value - found.checks.barrier)


def _rounding(spec: Spec, summary: DataSummary, state: State) -> Array:
    """Bound the error of the objective: that of its sum, and the effect of rounding η.

    No term grows when weights underflow, so a step that raises the objective is never let through.
    """
    xp, point, eps = spec.xp, state.point, spec.tolerances.eps
    size, terms = objective_size(spec, state.search, point), summary.norms * point.coef
    eta_squares = xp.vecdot(terms, terms) * terms.shape[1] + summary.count * summary.eta_floor
    by_eta = xp.minimum(size * point.eta_noise, point.score_squares * eta_squares * (_SUM_ROUNDINGS * eps) ** 2)
    bound = _SUM_ROUNDINGS * eps * size + 2 * xp.sqrt(by_eta) + point.eta_noise
    # Coefficients so large that they blur the objective get no allowance for it.
    least = eps * (
        summary.count * point.dispersion + (spec.scale or 0.0)
    )  # A constant response has no deviance at all.
    return xp.minimum(bound, eps**0.5 * (size + xp.abs(summary.null_deviance)) + least)
