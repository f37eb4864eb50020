"""From the end of the search to the solution: the verdict, the least norm, and the user's coordinates."""

from typing import NamedTuple

from xglm._irls.estimates import Coefficients, estimates_of, given_lengths, of_full_rank, undetermined
from xglm._irls.loop import Watcher, iterate
from xglm._irls.memory import evidence_of
from xglm._irls.rivals import best_optimum
from xglm._irls.separation import limit_totals
from xglm._irls.start import DataSummary
from xglm._irls.state import Ending, Safeguards, State
from xglm._irls.step_halving import STEP_HALVING
from xglm._irls.verdict import status_of
from xglm._linalg.centring import recenter
from xglm._linalg.dependence import NullSpace
from xglm._linalg.factor import kept_columns
from xglm._linalg.products import choose, stretch_all
from xglm._problem.problem import Problem
from xglm._problem.solution import Estimates, Solution, present
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import tree_map


def run(problem: Problem, count: int, safeguards: Safeguards, watch: Watcher | None = None) -> Solution:
    summary, state = safeguards.begin(problem, count)
    if safeguards is STEP_HALVING:
        return finish(problem, summary, safeguards, best_optimum(problem, summary, state, watch))
    return finish(problem, summary, safeguards, iterate(problem, summary, safeguards, state, watch))


class LeastObjective(NamedTuple):
    value: Array  #: The penalised deviance. NaN if no valid means were found.
    deviance: Array
    coef: Array
    zeros: Array | None  #: As in `GoodnessOfFit`.
    status: Array


def least_objective(problem: Problem, count: int) -> LeastObjective:
    """A fit of which only the objective is wanted, and no covariance."""
    summary, state = STEP_HALVING.begin(problem, count)
    state = best_optimum(problem, summary, state)
    memory, point, separated = state.memory, state.point, 0.0
    if memory.limit.direction is not None:
        separated = limit_totals(problem, summary, point.coef, point.alpha, memory.limit.direction).deviance
    status = status_of(problem, summary, evidence_of(state))
    return LeastObjective(
        value=memory.objective + separated,
        deviance=memory.goodness_of_fit.deviance + separated,
        coef=point.coef,
        zeros=memory.goodness_of_fit.zeros,
        status=status,
    )


def finish(problem: Problem, summary: DataSummary, safeguards: Safeguards, state: State) -> Solution:
    return solution_at(problem, summary, state, safeguards.ending(problem, summary, state))


def solution_at(problem: Problem, summary: DataSummary, state: State, ending: Ending) -> Solution:
    spec, xp = problem.spec, problem.spec.xp
    limit, measured, root = ending.limit, ending.diagnostics.goodness_of_fit, ending.information.factor.r_inverse
    status = status_of(
        problem if limit is None else problem._replace(held=limit.null.dependent),
        summary,
        ending.diagnostics,
        ending.information,
    )
    if ending.rank_changed is not None:
        # Vanishing or exploding weights change the rank as a matter of course.
        changed = ending.rank_changed & (status & int(Status.SEPARATED | Status.BOUNDARY) == 0)
        status = status | xp.astype(changed, xp.int32) * int(Status.RANK_CHANGED)

    coefficients = of_full_rank(problem, ending.coef, root)
    count = xp.astype(summary.count, xp.int32)
    deviance, pearson, distance, perfect = measured.deviance, measured.pearson, None, 0
    if spec.can_separate:
        distance = xp.zeros_like(deviance)
    if limit is not None:
        coefficients = _with_null_spaces(problem, summary, ending, coefficients)
        if limit.direction is not None:
            totals = limit_totals(problem, summary, coefficients.coef, state.point.alpha, coefficients.direction)
            distance, perfect = totals.distance.value, xp.astype(totals.perfect, xp.int32)
            deviance, pearson = deviance + totals.deviance, None if pearson is None else pearson + totals.pearson
    infinite = None if measured.zeros is None else measured.zeros > 0
    # Rounding can take an exact fit below 0.
    deviance = (
        xp.maximum(deviance, 0.0) if infinite is None else xp.where(infinite, deviance, xp.maximum(deviance, 0.0))
    )
    estimates = estimates_of(
        problem,
        coefficients,
        count=count,
        perfect=perfect,
        status=status,
        deviance=deviance,
        infinite=infinite,
        pearson=pearson,
        alpha=state.point.alpha,
        alpha_information=None if state.point.theta is None else state.point.theta.information,
        n_iter=state.n_iter,
        distance=distance,
    )

    estimates = stretch_all(estimates, status.shape[0], xp)

    def void() -> Estimates:
        empty = choose(summary.invalid, tree_map(xp.zeros_like, estimates), estimates, xp)
        lengths = xp.where(summary.invalid[:, None], 1.0, estimates.lengths)
        return empty._replace(
            status=xp.where(summary.invalid, int(Status.INVALID_DATA), estimates.status), lengths=lengths
        )

    return present(spec, spec.backend.unless_skipped(summary.invalid, void, estimates))


def _with_null_spaces(problem: Problem, summary: DataSummary, ending: Ending, plain: Coefficients) -> Coefficients:
    spec, design, limit, rank = problem.spec, summary.null, ending.limit, ending.information.rank
    assert design is not None and limit is not None
    xp, rest = spec.xp, limit.null
    plain = stretch_all(plain, plain.coef.shape[0], xp)
    lengths, noise = given_lengths(problem, summary.extents**2), xp.full_like(plain.noise, spec.tolerances.clear)
    movable = xp.ones_like(summary.invalid)
    if rank is not None:
        whole = ~xp.any(rest.dependent, axis=1)
        truncated = NullSpace(
            vectors=recenter(rank.null / rank.lengths[:, :, None], problem.center, xp),
            dependent=kept_columns(rank.rank, plain.coef, spec.backend) == 0,
        )
        design, rest, noise = choose(whole, (truncated, truncated, rank.noise), (design, rest, noise), xp)
        movable = ~(whole & ending.rank_changed)  # A direction that was lost on the way still changes η.

    def deficient() -> Coefficients:
        start = plain._replace(lengths=lengths, noise=noise, direction=limit.direction)
        found = undetermined(problem, start, design, rest)
        return found._replace(coef=xp.where(movable[:, None], found.coef, plain.coef))

    return spec.backend.when(rest.dependent, deficient, plain._replace(unknown=xp.zeros_like(plain.unknown)))
