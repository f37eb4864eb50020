"""Newton's method with safeguards, for the fits that full steps do not finish.

It minimises the objective deviance + penalty by a line search (`line_search.py`), and factorises by Householder QR
where Cholesky is not accurate enough. After each trial, three remedies may change the problem that it sees:

- a barrier, if the steps keep leaving the valid means (`barrier.py`);
- damping, if the weights have underflowed (`damping.py`);
- leaving out the rows that are proved to separate (`separation/detect.py`).

Where there can be several optima, the whole search is repeated from other starts (`multistart.py`).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from xglm._irls.convergence import deviance_tolerance, status_of_point
from xglm._irls.least_squares import Solved, collect, factorise, good_for_results, good_for_steps, penalised
from xglm._irls.loop import Ending, State, Watcher
from xglm._irls.movement import bounded_movement
from xglm._irls.newton import Evaluation, Trial, steps_by_information
from xglm._irls.point import Point, reaches_aim, unevaluated_point
from xglm._irls.results import solution_of
from xglm._irls.safeguards.barrier import adjust_barrier, path_ends, valid_coefficients
from xglm._irls.safeguards.damping import adjust_damping, is_ill_conditioned
from xglm._irls.safeguards.line_search import (
    LineSearchState,
    Outcome,
    diagnostics_of,
    first_search,
    has_stalled,
    is_acceptable,
    move_or_shorten,
    next_trial,
)
from xglm._irls.safeguards.multistart import best_optimum
from xglm._irls.separation.detect import beyond_infinity, remaining, separate, separated_totals
from xglm._irls.separation.guide import logistic_guide
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._irls.working import GoodnessOfFit, information
from xglm._linalg.products import apply, choose
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem
from xglm._problem.solution import Solution
from xglm._problem.spec import Spec
from xglm._problem.subsets import for_some
from xglm._status import Status
from xglm_backends import Array

_EVALUATIONS_FOR_EACH_STEP, _SPARE_EVALUATIONS = 4, 60  # For rejected trials, and those that take no step.
_SAFE_CLOSING = 0.5  # The share of a slack that a step may close unchecked.
_SLOW = 0.1  # A separated fit's decrement falls by 1/e at each step, and a converging one's far faster.
_FEW_STEPS = 3  # With a `max_iter` this small, the last step is still the best guide to a separation.
_STEPS_BY_STEP = 10  # Nearly every separation shows in a step by then. After that the coefficients take turns with it.
_CRAWLING = 40  # Steps. Hardly any fit takes so many, unless it has missed a separation.
_SUSPECT_MOVE = 1e-3  # In units of η. A separated row moves by 1/700 or more at each step, and the others settle.
_FAR_OUT = 3  # In units of η. Under the cloglog link, a weight is lost beside the others from about here on.


class SafeguardedNewton:
    """The `Method` for hard fits."""

    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        start = first_estimate(problem, count, thorough=True)
        return start.summary, self.state_at(problem, start)

    def state_at(self, problem: Problem, start: Start) -> State:
        """Return the state whose trial is the first estimate, and whose point is the null model to fall back on."""
        spec, summary, coef = problem.spec, start.summary, start.summary.null_coef
        assert summary.null_space is not None
        if spec.model.boundaries and not _has_plain_null_model(problem):
            coef = valid_coefficients(problem.holding(summary.null_space.dependent), summary, coef)
        point = unevaluated_point(problem, start, coef, safeguarded=True)
        none, search = spec.xp.zeros_like(summary.invalid, dtype=spec.xp.int32), first_search(spec, summary, point)
        return State(point, trial=start.coef, n_iter=none, evaluations=none, active=~summary.invalid, search=search)

    def most_evaluations(self, spec: Spec) -> int:
        return min(_EVALUATIONS_FOR_EACH_STEP * spec.max_iter + _SPARE_EVALUATIONS, 2**31 - 1)

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        search: LineSearchState = state.search
        undamped = search.damping is None or problem.spec.backend.known_zero(search.damping.strength)
        # Summed over several blocks of rows the null deviance is lower than the null model's, but a start must beat it.
        null_is_known = _has_plain_null_model(problem) and (
            isinstance(problem.rows, Whole) or problem.start is not None
        )
        return remaining(problem, search.separation), Trial(
            coef=state.trial,
            alpha=state.point.alpha,
            active=state.active,
            safeguarded=True,
            n_iter=state.n_iter,
            householder=state.point.solved.householder,
            origin=state.point.coef,
            origin_is_new=None if null_is_known else state.active & search.is_starting(),
            barrier=None if search.path is None else search.path.barrier,
            damping=None if search.damping is None or undamped else search.damping.strength,
        )

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array:
        return is_acceptable(problem.spec, summary, state, found)

    def factorise(self, problem: Problem, state: State, found: Evaluation, accepted: Array) -> Solved:
        return factorise(problem, found.row_function, found.sums, found.trial.householder, accepted, good_for_steps)

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        spec, xp = problem.spec, problem.spec.xp
        singular_step = accepted & ~xp.isfinite(point.step.decrement)
        weights_underflowed = xp.zeros_like(accepted)
        if spec.model.has_heavy_tails:  # A trial can then lower the deviance from so far out that no step leads back.
            weights_underflowed = accepted & ~before.search.stays() & is_ill_conditioned(spec, point)
        accepted = accepted & ~(singular_step | weights_underflowed)
        state = move_or_shorten(problem, summary, before, found, point, accepted)

        converged = status_of_point(spec, summary, diagnostics_of(state)) != int(Status.NOT_CONVERGED)
        done = converged & _is_content(spec, summary, before, state, accepted)
        out_of_iterations = state.n_iter >= spec.max_iter
        outcome = Outcome(
            before=before,
            checks=found.checks,
            accepted=accepted,
            singular_step=singular_step,
            weights_underflowed=weights_underflowed,
            ill_conditioned=is_ill_conditioned(spec, state.point),
            going=before.active & ~done & ~out_of_iterations,
            exhausted=has_stalled(before.search, state.search, accepted) | out_of_iterations,
        )
        restart = xp.zeros_like(accepted)
        for remedy in self.remedies(spec):
            state, changed = remedy(problem, summary, outcome, state)
            restart = restart | changed
        return next_trial(spec, outcome, state, restart)

    def remedies(self, spec: Spec) -> Iterator[Callable[[Problem, DataSummary, Outcome, State], tuple[State, Array]]]:
        """Yield those that the model can need. Each returns the new state, and the fits whose problem it changed."""
        if spec.model.boundaries:
            yield adjust_barrier
        if not spec.model.eta_has_units:  # The weights of a power link do not underflow.
            yield adjust_damping
        if spec.can_separate:
            yield self.look_for_separation

    def look_for_separation(
        self, problem: Problem, summary: DataSummary, outcome: Outcome, state: State
    ) -> tuple[State, Array]:
        """Decide which fits to examine, and along which direction. A look costs passes, so a fast fit is left alone.

        The guide is usually the Newton step. But rows whose weights have underflowed no longer steer the step, and then
        the coefficients themselves show the way out. If neither has after many steps, an easier fit is made to show it.
        """
        xp, before, search, point = problem.spec.xp, outcome.before, state.search, state.point
        # A step by a poor factor can seem to end the search, when the rows that would resist it have lost their weight.
        weightless = outcome.singular_step | (outcome.accepted & ~outcome.going & outcome.ill_conditioned)
        overdue = (state.n_iter > _STEPS_BY_STEP) | (search.idle_steps > 0)
        if search.damping is not None:
            overdue = overdue | (before.search.damping.strength > 0)
        along_coef = weightless | (overdue & ~search.looked_along_coef)
        slow = point.step.decrement > _SLOW * before.point.step.decrement
        if isinstance(problem.rows, Whole):  # In memory a look is cheap, and saves the steps before they would slow.
            slow = slow | before.search.is_starting()
        due = (outcome.accepted & (slow | along_coef)) | (before.active & outcome.exhausted & (state.n_iter > 0))
        wanted = weightless | (due & ~search.movement.proves_finite())

        least_move = xp.where(along_coef, _FAR_OUT * summary.unit, _SUSPECT_MOVE * summary.unit)
        last_look = outcome.exhausted & (state.n_iter > _FEW_STEPS)  # Every extreme row is then a suspect.
        guide = xp.where(along_coef[:, None], point.coef, point.step.change)
        crawling = outcome.accepted & (state.n_iter == _CRAWLING) & ~search.movement.proves_finite()
        easier = for_some(crawling, logistic_guide, remaining(problem, search.separation), (summary, point.coef), guide)
        guide, wanted = xp.where(crawling[:, None], easier, guide), wanted | crawling
        least_move = xp.where(crawling, _SUSPECT_MOVE * summary.unit, least_move)
        search = search._replace(looked_along_coef=xp.where(outcome.accepted, along_coef, search.looked_along_coef))
        return without_separated(
            problem, state._replace(search=search), wanted, guide, xp.where(last_look, -xp.inf, least_move)
        )

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> Ending:
        spec, search, point, diagnostics = problem.spec, state.search, state.point, diagnostics_of(state)
        xp, coef = spec.xp, point.coef
        stale = search.stays()  # The search ended before it could take in a remedy.
        # The last step is known, and squares the error for nothing. Under a lasso it also makes the zeros exact.
        if spec.tol is None or spec.penalty.has_corners:
            status = status_of_point(spec, summary, diagnostics)
            short = (status == 0) | ((status == int(Status.BOUNDARY)) & (search.movement.closing < _SAFE_CLOSING))
            short = short | ((status == int(Status.SEPARATED)) & spec.penalty.has_corners)
            coef = xp.where(short[:, None], coef + point.step.change, coef)
            negligible = bounded_movement(spec, summary, point).information_change <= spec.tolerances.negligible_change
            # The deviance alone is not flat at a penalised optimum.
            stale = stale | (short if spec.penalty.has_strength else short & ~negligible)
        for remedy in (search.barrier, search.damping):  # Their weights are no part of the information.
            stale = stale if remedy is None else stale | (remedy.strength > 0)
        solved, goodness = _information(remaining(problem, search.separation), state, coef, ~summary.invalid, stale)
        changed = search.rank_changed
        if solved.rank is not None and point.solved.rank is not None:
            changed = changed | (solved.rank.rank != point.solved.rank.rank)
        separated = search.separation.is_found(spec)
        diagnostics = diagnostics._replace(goodness=goodness, separated=separated, rank_changed=changed)
        return Ending(coef=coef, diagnostics=diagnostics, information=solved, separation=search.separation)

    def finish(self, problem: Problem, summary: DataSummary, state: State) -> Solution:
        """Report the fits from where their search has ended."""
        problem = problem.holding(state.search.separation.null_space.dependent)
        return solution_of(problem, summary, state, self.ending(problem, summary, state))


SAFEGUARDED_NEWTON = SafeguardedNewton()


def safeguarded_newton(problem: Problem, count: int, watch: Watcher | None = None) -> Solution:
    """Fit a block of `count` fits, however hard they are."""
    summary, state = SAFEGUARDED_NEWTON.begin(problem, count)
    return SAFEGUARDED_NEWTON.finish(problem, summary, best_optimum(problem, summary, SAFEGUARDED_NEWTON, state, watch))


class LeastObjective(NamedTuple):
    value: Array  #: The penalised deviance. NaN if no valid means were found.
    deviance: Array
    coef: Array
    zeros: Array | None  #: As in `GoodnessOfFit`.
    status: Array


def least_objective(problem: Problem, count: int) -> LeastObjective:
    """Make a fit of which only the objective is wanted, and no covariance."""
    summary, state = SAFEGUARDED_NEWTON.begin(problem, count)
    state = best_optimum(problem, summary, SAFEGUARDED_NEWTON, state)
    search, point, separated = state.search, state.point, 0.0
    if problem.spec.can_separate:
        separated = separated_totals(problem, summary, point.coef, point.alpha, search.separation.direction).deviance
    return LeastObjective(
        value=search.objective + separated,
        deviance=search.goodness.deviance + separated,
        coef=point.coef,
        zeros=search.goodness.zeros,
        status=status_of_point(problem.spec, summary, diagnostics_of(state)),
    )


def without_separated(
    problem: Problem, state: State, wanted: Array, guide: Array, least_move: Array
) -> tuple[State, Array]:
    """Look along the `guide` for rows that separate, and leave out those that are proved to."""
    spec, xp, coef, known = problem.spec, problem.spec.xp, state.point.coef, state.search.separation
    jumped = xp.zeros_like(wanted)
    found, proved = for_some(wanted, separate, problem, (coef, known, wanted, guide, least_move), (known, jumped))
    if spec.model.has_pole:
        look = partial(beyond_infinity, remaining(problem, known), coef, found.direction)
        is_optimum, is_better, beyond = spec.backend.when(proved, look, (jumped, jumped, coef))
        proved, jumped = proved & is_optimum, proved & is_better & (state.n_iter < spec.max_iter)
        found, coef = choose(proved, found, known, xp), xp.where(jumped[:, None], beyond, coef)
    if not spec.model.boundaries:  # Beside a boundary, even rounding could make a mean invalid.
        # The remaining rows keep their η, but lose the large terms that cancel in it.
        coef = xp.where(proved[:, None], coef - apply(found.null_space.vectors, coef, xp), coef)
    state = state._replace(point=state.point._replace(coef=coef), search=state.search._replace(separation=found))
    return state, proved | jumped


def _has_plain_null_model(problem: Problem) -> bool:
    """Whether the intercept alone gives every row the mean response."""
    return problem.spec.intercept and not problem.with_offset


def _is_content(spec: Spec, summary: DataSummary, before: State, after: State, accepted: Array) -> Array:
    """Whether the search has reached its aim, or can do no better."""
    xp, point, search = spec.xp, after.point, after.search
    if spec.tol is None:
        content = reaches_aim(spec, point)
    else:  # NAG's rule: a whole step has changed the deviance by less than tol.
        change = xp.abs(search.goodness.deviance - before.search.goodness.deviance)
        small = (change < deviance_tolerance(spec, search.goodness)) & (before.search.step_size == 1)
        content = small | (point.step.decrement <= point.eta_noise + point.score_noise)
    content = content | (search.idle_steps > 0) | ~accepted
    if search.barrier is None:
        return content
    return xp.where(search.barrier.strength > 0, accepted & path_ends(spec, summary, diagnostics_of(after)), content)


def _information(
    problem: Problem, state: State, coef: Array, wanted: Array, stale: Array
) -> tuple[Solved, GoodnessOfFit]:
    """Return the factor of the expected information at `coef`, and the deviance. Unless `stale`, the last may serve."""
    spec, last = problem.spec, state.point.solved
    row_function = partial(information, spec, coef, state.point.alpha, True)

    def afresh() -> tuple[Solved, GoodnessOfFit]:
        sums = penalised(problem, collect(problem, row_function, last.householder), coef)
        return factorise(problem, row_function, sums, last.householder, wanted, good_for_results), sums.extra

    if not steps_by_information(spec):
        return afresh()
    stale = wanted & (stale | ~(good_for_results(problem, last.factor) | last.householder))
    known = last, state.search.goodness
    return spec.backend.when(stale, lambda: choose(stale, afresh(), known, spec.xp), known)
