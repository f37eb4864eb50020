"""Where the rows live. The iteration only ever asks for the merged answer to a question about pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from xglm._linalg.factor import triangle
from xglm._linalg.products import join
from xglm._problem.pieces import Piece
from xglm_backends import Array, backend_of
from xglm_backends.trees import rebuild

T = TypeVar("T")


class Largest(NamedTuple):
    """An answer that merges by its maximum."""

    value: Array


class Triangle(NamedTuple):
    """An answer that is the R of some rows. The R of two of them, stacked, is the R of all their rows."""

    value: Array


def merge(first: Any, second: Any) -> Any:
    """The answer for two pieces together. Plain arrays add."""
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


class Rows(Protocol):
    def ask(self, question: Callable[[Piece], T]) -> T:
        """One pass over the rows."""


class Whole(NamedTuple):
    """All rows as one piece, prepared once."""

    piece: Piece

    def ask(self, question: Callable[[Piece], T]) -> T:
        return question(self.piece)
