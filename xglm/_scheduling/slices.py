"""The rows of a tall fit, a slice at a time."""

from collections.abc import Callable
from typing import TypeVar

from xglm import _progress
from xglm._problem.pieces import Piece, piece_of
from xglm._problem.rows import merge_all
from xglm._problem.spec import Data, Spec
from xglm_backends import Array
from xglm_backends.generic import blocks

T = TypeVar("T")
_GROUPS = 32  # Fixed, so that the order of the sums does not depend on the number of threads.


class Sliced:
    """The rows of a tall fit, in slices that fit the cache and are prepared anew on each pass."""

    def __init__(self, spec: Spec, data: Data, center: Array | None, stride: int = 1) -> None:
        self.spec, self.data, self.center, self.stride = spec, data, center, stride

    def ask(self, question: Callable[[Piece], T]) -> T:
        spec, data = self.spec, self.data
        slices = blocks(data.y.shape[1], slice_length(spec, data))

        def answer(group: slice) -> T:
            return merge_all(
                (question(piece_of(spec, data.rows(s), self.center, self.stride)) for s in slices[group]),
            )

        groups = blocks(len(slices), -(-len(slices) // _GROUPS))
        result = merge_all(spec.backend.each(answer, groups))
        _progress.advance("pass")
        return result


def slice_length(spec: Spec, data: Data) -> int:
    elements, size = spec.backend.slice_elements(data.y), spec.coefficients(data)
    if elements is None:
        return max(1, data.y.shape[-1])
    return max(8 * size, elements // (max(size, 4) * data.batch[0]))
