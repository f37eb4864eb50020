"""Fits rows that are costly to pass over, and learns on the way what a result without data must keep."""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from xglm._execution.memory import Monitor, watcher
from xglm._inference.likelihood import Kept, null_deviance_in_passes, sum_response
from xglm._irls.safeguards.search import safeguarded_newton
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.passes import Rows, both
from xglm._problem.precision import in_dtype, narrowed, rounded
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Solution, blank, flagged
from xglm._status import Status
from xglm_backends import Array


class _WithNullModel:
    """Rows whose passes also serve the null model, for as long as it needs any."""

    def __init__(self, rows: Rows, null_model: Generator[Callable[[RowBlock], Any], Any, Kept]) -> None:
        self._rows, self._null_model, self._wanted = rows, null_model, next(null_model)
        self.kept: Kept | None = None

    def map_reduce(self, row_function: Callable[[RowBlock], Any]) -> Any:
        if self.kept is not None:
            return self._rows.map_reduce(row_function)
        result, own = self._rows.map_reduce(partial(both, row_function, self._wanted))
        try:
            self._wanted = self._null_model.send(own)
        except StopIteration as end:
            self.kept = end.value
        return result

    def finish(self) -> Kept:
        """Make the passes that the null model still needs."""
        while self.kept is None:
            self.map_reduce(_nothing)
        return self.kept


def _nothing(block: RowBlock) -> None:
    return None


def solve_in_passes(
    problem: Problem,
    count: int,
    with_offset: Callable[[], bool],
    monitor: Monitor | None,
    restore: Callable[[Any], Any],
    search: Callable[..., Solution] = safeguarded_newton,
    null_fit: bool = True,
) -> tuple[Solution, Kept]:
    """Fit by `search`, and find the sums of the response and the null deviance.

    `with_offset` is consulted only after the first pass. With an offset the null model is a fit of its own, and without
    `null_fit` its deviance is left as NaN.
    """
    spec = problem.spec

    def null_model(alpha: Array | None) -> Generator[Callable[[RowBlock], Any], Any, Kept]:
        sums = stretch_all((yield partial(sum_response, spec, alpha)), count, spec.xp)
        if with_offset() and not null_fit:
            return Kept(sums, sums.moments[:, 0] * spec.xp.nan)
        deviance = yield from null_deviance_in_passes(spec, problem.rows, sums, alpha, with_offset())
        return Kept(sums, stretch(deviance, count, spec.xp))

    watch = None if monitor is None else watcher(problem, monitor, restore)
    if spec.estimate_alpha:  # What is kept depends on the final θ.
        solution = search(problem, count, watch)
        rows = _WithNullModel(problem.rows, null_model(solution.estimates.alpha))
    else:
        rows = _WithNullModel(problem.rows, null_model(problem.alpha))
        solution = search(problem._replace(rows=rows), count, watch)
    kept, invalid = rows.finish(), flagged(solution.estimates, Status.INVALID_DATA)
    kept = kept._replace(null_deviance=blank(spec, invalid, kept.null_deviance))
    return restore((rounded(spec, solution), in_dtype(narrowed(spec), kept)))
