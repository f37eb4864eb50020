"""The safeguards for hard fits: step halving and Householder QR, with remedies for edges, underflow and separation."""

from functools import partial

from xglm._irls.central_path import path_ends
from xglm._irls.damping import is_rough
from xglm._irls.least_squares import Solved, collect, factorise, good_for_results
from xglm._irls.line_search import MOST_HALVINGS, is_acceptable, move_or_halve
from xglm._irls.measures import GoodnessOfFit
from xglm._irls.memory import evidence_of, first_memory
from xglm._irls.movement import bounded_movement
from xglm._irls.newton import Evaluation, Trial, information, steps_by_information
from xglm._irls.point import Point, reaches_aim, unevaluated_point
from xglm._irls.remedies import Trip, remedies_for
from xglm._irls.separation import is_separated, remaining
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._irls.state import Ending, Restart, State
from xglm._irls.theta import no_theta_step
from xglm._irls.valid_start import valid_coefficients
from xglm._irls.verdict import deviance_tolerance, status_of
from xglm._linalg.products import choose
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem, can_spare
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_TRIPS_FOR_EACH_STEP, _SPARE_TRIPS = 4, 60  # For rejected trials, and those that take no step.
_MOST_IDLE_STEPS = 6  # After so many, the steps are rounding errors.
_CHEAP_FIRTH_STEPS = 3  # Most fits end before the exact curvature of Firth's penalty would pay.
_SAFE_CLOSING = 0.5  # The share of a gap that a step may close unchecked.


class StepHalving:
    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        start = first_estimate(problem, count, thorough=True)
        state = self.state_at(problem, start)
        if not can_spare(problem, 1):  # The first estimate must then be reported as it is.
            point, active = state.point._replace(coef=state.trial), problem.spec.xp.zeros_like(state.active)
            state = state._replace(point=point, n_iter=state.n_iter + 1, active=active)
        return start.summary, state

    def state_at(self, problem: Problem, start: Start) -> State:
        """The point is the anchor, which takes the place of a first estimate that proves worse."""
        spec, summary, anchor = problem.spec, start.summary, start.summary.anchor
        assert summary.null is not None
        if spec.model.boundaries and not _anchor_is_mean(problem):
            anchor = valid_coefficients(problem._replace(held=summary.null.dependent), summary, anchor)
        point = unevaluated_point(problem, start, anchor, checked=True)
        none, memory = spec.xp.zeros_like(summary.invalid, dtype=spec.xp.int32), first_memory(spec, summary, point)
        return State(
            point=point, trial=start.coef, n_iter=none, evaluations=none, active=~summary.invalid, memory=memory
        )

    def most_trips(self, spec: Spec) -> int:
        return min(_TRIPS_FOR_EACH_STEP * spec.max_iter + _SPARE_TRIPS, 2**31 - 1)

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        spec, memory = problem.spec, state.memory
        undamped = memory.damping is None or spec.backend.known_zero(memory.damping.strength)
        return remaining(problem, memory.limit), Trial(
            coef=state.trial,
            alpha=state.point.alpha,
            active=state.active,
            householder=state.point.solved.householder,
            exact_firth=state.n_iter >= _CHEAP_FIRTH_STEPS if spec.firth else None,
            barrier=None if memory.path is None else memory.path.barrier,
            damping=None if undamped else memory.damping.strength,
            origin=state.point.coef,
            first=None if _anchor_is_known(problem) else state.active & (state.n_iter == 0),
        )

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array:
        return is_acceptable(problem.spec, summary, state, found)

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        spec, xp = problem.spec, problem.spec.xp
        stranded = accepted & ~xp.isfinite(point.step.decrement)
        astray = xp.zeros_like(accepted)
        if spec.model.has_heavy_tails:  # A trial can then lower the deviance from so far out that no step leads back.
            astray = accepted & (before.memory.fraction > 0) & is_rough(spec, point)
        accepted = accepted & ~(stranded | astray)
        state = move_or_halve(problem, summary, before, found, point, accepted)

        passes = status_of(problem, summary, evidence_of(state)) != int(Status.NOT_CONVERGED)
        going = before.active & ~(passes & _is_content(spec, summary, before, state, accepted))
        going = going & (state.n_iter < spec.max_iter)
        stuck = (state.memory.halvings > MOST_HALVINGS) | (~accepted & (before.memory.fraction == 0))
        spent = stuck | (state.memory.idle_steps >= _MOST_IDLE_STEPS) | (state.n_iter >= spec.max_iter)
        trip = Trip(
            before=before,
            checks=found.checks,
            accepted=accepted,
            stranded=stranded,
            astray=astray,
            rough=is_rough(spec, state.point),
            going=going,
            spent=spent,
        )

        anew = xp.zeros_like(going)
        for remedy in remedies_for(state.memory):
            state, changed = remedy(problem, summary, trip, state)
            anew = anew | changed
        active, fraction = anew | (going & ~spent), xp.where(anew, 0.0, state.memory.fraction)
        if problem.passes_left is not None and not can_spare(remaining(problem, state.memory.limit), 1):
            active = active & (state.n_iter == 0)
        coef, change = state.point.coef, fraction[:, None] * state.point.step.change
        trial = xp.where((active & (fraction > 0))[:, None], coef + change, coef)
        return state._replace(trial=trial, active=active, memory=state.memory._replace(fraction=fraction))

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> Ending:
        spec, memory, point, diagnostics = problem.spec, state.memory, state.point, evidence_of(state)
        xp, coef, stale = spec.xp, point.coef, spec.xp.zeros_like(summary.invalid)
        if spec.tol is None:  # The last step is known, and squares the error for nothing.
            status = status_of(problem, summary, diagnostics)
            short = (status == 0) | ((status == int(Status.BOUNDARY)) & (memory.movement.closing < _SAFE_CLOSING))
            coef = xp.where(short[:, None], coef + point.step.change, coef)
            stale = short & ~(
                bounded_movement(spec, summary, point).information_change <= spec.tolerances.negligible_change
            )
            stale = stale if problem.ridge is None else short  # The deviance alone is not flat at a penalised optimum.
        stale = stale | (memory.fraction == 0)  # The search ended before it could take in a remedy.
        for remedy in (memory.barrier, memory.damping):  # Their weights are no part of the information.
            stale = stale if remedy is None else stale | (remedy.strength > 0)
        solved, measured = _information(remaining(problem, memory.limit), state, coef, ~summary.invalid, stale)
        changed = memory.rank_changed
        if solved.rank is not None and point.solved.rank is not None:
            changed = changed | (solved.rank.rank != point.solved.rank.rank)
        diagnostics = diagnostics._replace(goodness_of_fit=measured, separated=is_separated(spec, memory.limit))
        return Ending(coef=coef, diagnostics=diagnostics, information=solved, limit=memory.limit, rank_changed=changed)


STEP_HALVING = StepHalving()


def restarted(spec: Spec, state: State, rival: Restart) -> State:
    """A finished search, set to go on from a rival start with a fresh allowance of steps."""
    xp, memory, zero = spec.xp, state.memory, spec.xp.zeros_like(state.point.scatter)
    point = state.point._replace(coef=rival.coef, alpha=rival.alpha)
    if point.theta is not None:
        point = point._replace(theta=no_theta_step(spec, zero + xp.nan))
    memory = memory._replace(objective=zero + xp.inf, fraction=zero, halvings=zero, idle_steps=zero)
    steps = xp.ones_like(state.n_iter)
    return State(point=point, trial=rival.coef, n_iter=steps, evaluations=steps, active=rival.wanted, memory=memory)


def _anchor_is_mean(problem: Problem) -> bool:
    return problem.spec.intercept and not problem.with_offset


def _anchor_is_known(problem: Problem) -> bool:
    """Whether the null deviance stands for the anchor's. Over many pieces it is lower, but a start must beat it too."""
    return _anchor_is_mean(problem) and (isinstance(problem.rows, Whole) or problem.start is not None)


def _is_content(spec: Spec, summary: DataSummary, before: State, after: State, accepted: Array) -> Array:
    """Whether the search has reached its aim, or can do no better."""
    xp, point, memory = spec.xp, after.point, after.memory
    if spec.tol is None:
        content = reaches_aim(spec, point)
    else:  # NAG's rule: a whole step has changed the deviance by less than tol.
        change = xp.abs(memory.goodness_of_fit.deviance - before.memory.goodness_of_fit.deviance)
        small = (change < deviance_tolerance(spec, memory.goodness_of_fit)) & (before.memory.fraction == 1)
        content = small | (point.step.decrement <= point.eta_noise + point.score_noise)
    content = content | (memory.idle_steps > 0) | ~accepted
    if memory.barrier is None:
        return content
    return xp.where(memory.barrier.strength > 0, accepted & path_ends(spec, summary, evidence_of(after)), content)


def _information(
    problem: Problem, state: State, coef: Array, wanted: Array, stale: Array
) -> tuple[Solved, GoodnessOfFit]:
    """The factor of the expected information at `coef`, and the deviance. Unless `stale`, the last step's may serve."""
    spec, last = problem.spec, state.point.solved
    row_function = partial(information, spec, coef, state.point.alpha, measured=True)

    def taken_anew() -> tuple[Solved, GoodnessOfFit]:
        sums = collect(problem, row_function, last.householder)
        return factorise(problem, row_function, sums, last.householder, wanted, good_for_results), sums.extra

    if not steps_by_information(spec):
        return taken_anew()
    stale = wanted & (stale | (~last.householder & ~good_for_results(problem, last.factor)))
    known = last, state.memory.goodness_of_fit
    return spec.backend.when(stale, lambda: choose(stale, taken_anew(), known, spec.xp), known)
