"""Keeps a fit within a number of passes over the records, as `maxit` does in NAG's data-mining routines."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from xglm._irls.loop import State, step
from xglm._irls.safeguards.line_search import Outcome, restarted
from xglm._irls.safeguards.search import SafeguardedNewton, without_separated
from xglm._irls.start import DataSummary, Restart
from xglm._problem.passes import Rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Solution
from xglm_backends import Array

_PROOF, _REPORT = 3, 2  # The passes that prove a separation, and those that then report its limit.
_AMPLE = 12  # With so many passes left, a look for separation that fails does no harm.
_PLAIN_MOVE = 0.1  # In units of η. The only look suspects just the rows that plainly move, as it has one projection.


class _OutOfPassesError(Exception):
    pass


class _Rationed(SafeguardedNewton):
    """Both the rows, which count their passes, and the method, which saves the last of them for one look."""

    def __init__(self, rows: Rows, allowance: int) -> None:
        self.rows, self.left, self.reserve = rows, allowance, -math.inf

    def map_reduce(self, row_function: Callable[[RowBlock], Any]) -> Any:
        if self.left <= self.reserve:
            raise _OutOfPassesError
        self.left -= 1
        return self.rows.map_reduce(row_function)

    def look_for_separation(
        self, problem: Problem, summary: DataSummary, outcome: Outcome, state: State
    ) -> tuple[State, Array]:
        with suppress(_OutOfPassesError):
            self.reserve = _REPORT
            if self.left >= _AMPLE:
                return super().look_for_separation(problem, summary, outcome, state)
            if 0 <= self.left - _PROOF - _REPORT < 2:  # It is put off until the last chance.
                wanted = outcome.accepted & ~state.search.movement.proves_finite()
                return without_separated(problem, state, wanted, state.point.step.change, _PLAIN_MOVE * summary.unit)
        return state, np.zeros_like(state.active)


def within_passes(allowance: int, problem: Problem, count: int, watch: None) -> Solution:
    """Fit by safeguarded Newton, and stop when the passes run out.

    Only a design that is deficient or ill-conditioned can take more, since a result needs its rank and covariance.
    """
    spec, rationed = problem.spec, _Rationed(problem.rows, allowance)
    problem = problem._replace(rows=rationed)
    summary, state = rationed.begin(problem, count)
    with suppress(_OutOfPassesError):
        while state.active.any():
            # To report this state would take a pass for the covariance, unless its step's will do, and one for a limit.
            evaluated = spec.model.canonical and not (state.search.is_starting() | state.search.stays()).any()
            rationed.reserve = int(not evaluated) + int(state.search.separation.is_found(spec).any())
            state = step(problem, summary, rationed, state)
    if not state.n_iter.any():  # The trial is then reported as it is.
        state = restarted(spec, state, Restart(coef=state.trial, alpha=None, wanted=np.zeros_like(state.active)))
    rationed.reserve = -math.inf
    return rationed.finish(problem, summary, state)
