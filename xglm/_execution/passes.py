"""Saves passes over rows that are costly to read."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from xglm._execution.tall import fit_sample
from xglm._problem.passes import Rows, both
from xglm._problem.problem import rough_center
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

T = TypeVar("T")
_FEWEST_FOR_A_CENTER = 8  # Rows. The mean of fewer may be far from the rest, which is worse than no centre.
_MOST_SHARED_PASSES = 20  # Replays cost the square of their number. Nearly every passenger needs under half as many.


class _Unanswered(Exception):
    """Carries the question at which a replay ran out of answers."""


class _Replay:
    """Gives the answers so far, and then asks the `rows`, if there are any."""

    def __init__(self, answers: list[Any], rows: Rows | None = None) -> None:
        self._answers, self._rows = iter(answers), rows

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        for answer in self._answers:
            return answer
        if self._rows is None:
            raise _Unanswered(row_function)
        return self._rows.map_reduce(row_function)


class Escort(Generic[T]):
    """Rows on whose passes a second computation rides along.

    After each pass the passenger is run again on the answers so far, up to its next question. So it
    can be ordinary code, such as the IRLS loop itself.
    """

    def __init__(self, rows: Rows, passenger: Callable[[Rows], T]) -> None:
        self._rows, self._passenger = rows, passenger
        self._answers: list[Any] = []
        self._replay()

    def _replay(self) -> None:
        try:
            self._result, self._pending = self._passenger(_Replay(self._answers)), None
        except _Unanswered as stop:
            self._pending = stop.args[0]

    def map_reduce(self, row_function: Callable[[RowBlock], Any]) -> Any:
        if self._pending is None or len(self._answers) >= _MOST_SHARED_PASSES:
            return self._rows.map_reduce(row_function)
        answer, other = self._rows.map_reduce(partial(both, row_function, self._pending))
        self._answers.append(other)
        self._replay()
        return answer

    def finish(self) -> T:
        return self._result if self._pending is None else self._passenger(_Replay(self._answers, self._rows))


class Rationed:
    """Rows that count their passes against an allowance. It is for the search to keep within it."""

    def __init__(self, rows: Rows, allowance: int) -> None:
        self._rows, self._left = rows, allowance

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        self._left -= 1
        return self._rows.map_reduce(row_function)

    def left(self) -> int:
        return self._left


def first_look(spec: Spec, first: Data, count: int) -> tuple[Array | None, Array | None]:
    """A centre and a start, from the first chunk alone."""
    center = rough_center(spec, first) if first.y.shape[1] >= _FEWEST_FOR_A_CENTER else None
    sample = fit_sample(spec, first, center, count) if first.start is None else None
    return center, first.start if sample is None else sample.coef
