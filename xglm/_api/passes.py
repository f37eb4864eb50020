"""Fits rows that are costly to pass over, and learns on the way what a result without data must keep."""

from collections.abc import Callable
from functools import partial
from typing import Any

from xglm._execution.passes import Escort, Rationed
from xglm._execution.rounds import Monitor, watcher
from xglm._inference.likelihood import Kept, null_deviance_of, sum_response
from xglm._irls.finish import run
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.passes import Rows
from xglm._problem.problem import Problem
from xglm._problem.solution import Solution, blank, flagged
from xglm._status import Status
from xglm_backends import Array


def solve_in_passes(
    problem: Problem,
    count: int,
    with_offset: Callable[[], bool],
    monitor: Monitor | None,
    restore: Callable[[Any], Any],
    most_passes: int | None = None,
) -> tuple[Solution, Kept]:
    """`with_offset` is consulted only after the first pass.

    Under `most_passes` the null deviance with an offset, which is a fit of its own, is left as NaN.
    """
    spec = problem.spec
    if most_passes is not None:
        rationed = Rationed(problem.rows, most_passes)
        problem = problem._replace(rows=rationed, passes_left=rationed.left)

    def keep(alpha: Array | None, rows: Rows) -> Kept:
        sums = stretch_all(rows.map_reduce(partial(sum_response, spec, alpha)), count, spec.xp)
        if most_passes is not None and with_offset():
            return Kept(sums, sums.moments[:, 0] * spec.xp.nan)
        return Kept(sums, stretch(null_deviance_of(spec, rows, sums, alpha, with_offset()), count, spec.xp))

    watch = None if monitor is None else watcher(problem, monitor, restore)
    if spec.estimate_alpha:  # What is kept depends on the final θ.
        solution = run(problem, count, STEP_HALVING, watch)
        kept = keep(solution.estimates.alpha, problem.rows)
    else:
        escort = Escort(problem.rows, partial(keep, problem.alpha))
        solution = run(problem._replace(rows=escort), count, STEP_HALVING, watch)
        kept = escort.finish()
    invalid = flagged(solution.estimates, Status.INVALID_DATA)
    return restore((solution, kept._replace(null_deviance=blank(spec, invalid, kept.null_deviance))))
