"""Passes over the rows, wherever they live.

All that IRLS needs of the data is sums over the rows, such as the score Xᵀu and the information XᵀWX. A row function
computes those sums for one `RowBlock`. `Rows.map_reduce` applies it to every block and merges the results, so the
same algorithm serves rows in memory, in chunks and on Dask. Row functions are made with `partial` and never close
over arrays, so that they can be sent to another process or traced into a kernel.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, TypeVar

from xglm._linalg.factor import triangle
from xglm._linalg.products import join
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array, backend_of
from xglm_backends.trees import rebuild

T = TypeVar("T")


class Largest(NamedTuple):
    """A result that is merged by taking the maximum."""

    value: Array


class Triangle(NamedTuple):
    """A result that is the R of a QR factorisation. The R of two of them, stacked, is the R of all their rows."""

    value: Array


def merge(first: Any, second: Any) -> Any:
    """Merge the results for two blocks of rows. Plain arrays are added."""
    if isinstance(first, Largest):
        return Largest(backend_of(first.value).xp.maximum(first.value, second.value))
    if isinstance(first, Triangle):
        backend = backend_of(first.value)
        return Triangle(triangle(join([first.value, second.value], 1, backend.xp), backend))
    if isinstance(first, tuple):
        return rebuild(first, [merge(a, b) for a, b in zip(first, second, strict=True)])
    if first is None or second is None:  # One chunk may have an offset where another has none.
        return second if first is None else first
    return first + second


def merge_batch(answers: Any, xp: Any) -> Any:
    """Merge the results for blocks of rows that were computed side by side, as a batch. None may hold a triangle."""
    if isinstance(answers, Largest):
        return Largest(xp.max(answers.value, axis=0, keepdims=True))
    if isinstance(answers, tuple):
        return rebuild(answers, [merge_batch(part, xp) for part in answers])
    return xp.sum(answers, axis=0, keepdims=True) if hasattr(answers, "shape") else answers


def merge_all(answers: Iterable[Any]) -> Any:
    """Merge in pairs, as the digits of a binary counter carry, so that rounding errors do not pile up."""
    waiting: list[tuple[int, Any]] = []
    for answer in answers:
        level = 0
        while waiting and waiting[-1][0] == level:
            answer, level = merge(waiting.pop()[1], answer), level + 1
        waiting.append((level, answer))
    return reduce(merge, (answer for _, answer in waiting))


def largest(values: Array, xp: Any) -> Largest:
    """Take the maximum over the rows."""
    return Largest(xp.max(values, axis=-1))


def both(first: Callable[[RowBlock], Any], second: Callable[[RowBlock], Any], block: RowBlock) -> tuple[Any, Any]:
    """Apply two row functions in one pass."""
    return first(block), second(block)


class Rows(Protocol):
    """The rows of a block of fits."""

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        """Make one pass: apply the function to each block of rows, and merge the results."""


class Whole(NamedTuple):
    """All the rows as one block, which is prepared once."""

    block: RowBlock

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        return row_function(self.block)


def separated_rows(move: Array, xp: Any) -> Array:
    """Find the rows that a separating direction takes to their limits. It moves each of them by 1 or more."""
    return xp.abs(move) > 0.5


class Remaining(NamedTuple):
    """The rows that a separating direction leaves where they are."""

    spec: Spec
    rows: Rows
    direction: Array

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        return self.rows.map_reduce(partial(_of_remaining, self.spec, self.direction, row_function))


def is_whole(rows: Rows) -> bool:
    """Whether a row function sees all the rows at once."""
    return isinstance(rows.rows if isinstance(rows, Remaining) else rows, Whole)


def _of_remaining(spec: Spec, direction: Array, row_function: Callable[[RowBlock], T], block: RowBlock) -> T:
    gone = separated_rows(block.move(direction, spec.xp), spec.xp)
    return row_function(block._replace(response=block.response.without(gone, spec)))
