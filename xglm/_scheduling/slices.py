"""The rows of a tall fit, a slice at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from xglm import _progress
from xglm._problem.pieces import Piece, piece_of
from xglm._problem.rows import both, merge_all, merge_batch
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._scheduling.engine import LANES, compiles_pass
from xglm._scheduling.kernels import by_kernel, fits_in, with_rows
from xglm_backends import Array
from xglm_backends.generic import blocks

T = TypeVar("T")
_GROUPS = 32  # Fixed, so that the order of the sums does not depend on the number of threads.
#: A kernel takes runs of rows side by side, as fits. The first pass starts each from its own mean response.
_SHORTEST_RUN = 64
_SPARSE_SLICE = 2**19  # Rows. With fewer, the time goes into putting small tables together.
_KERNEL_SLICES = 8  # A kernel makes no temporaries, so it takes so many slices at a time.


class Sliced:
    """The rows of a tall fit, in slices that fit the cache and are prepared anew on each pass."""

    def __init__(self, spec: Spec, data: Data, center: Array | None, chunks: float = 1) -> None:
        """`chunks` is how many times these rows the whole fit has."""
        self.spec, self.data, self.center, self.chunks = spec, data, center, chunks

    def ask(self, question: Callable[[Piece], T]) -> T:
        result = self._merged(question)
        _progress.advance("pass")
        return result

    def _merged(self, question: Any) -> Any:
        spec, data = self.spec, self.data
        length = slice_length(spec, data)
        if not compiles_pass(spec, data, question, self.chunks):
            answer, slices = self._by_arrays, blocks(data.y.shape[1], length)
        elif question.func is both:  # Each pairing would need a kernel of its own.
            return tuple(map(self._merged, question.args))
        else:
            half = data.y.shape[1] // 2 + LANES  # So that even a sample of the rows has two threads.
            answer, slices = self._by_kernel, _in_runs(data.y.shape[1], min(_KERNEL_SLICES * length, max(length, half)))

        def answer_all(group: slice) -> Any:
            return merge_all(answer(question, data.rows(rows)) for rows in slices[group])

        groups = blocks(len(slices), -(-len(slices) // _GROUPS))
        return merge_all(spec.backend.each(answer_all, groups))

    def _by_arrays(self, question: Callable[[Piece], T], data: Data) -> T:
        slices = blocks(data.y.shape[1], slice_length(self.spec, data))
        return merge_all(question(piece_of(self.spec, data.rows(rows), self.center)) for rows in slices)

    def _by_kernel(self, question: Callable[[Piece], T], data: Data) -> T:
        spec, count, length = self.spec, max(data.batch[0], fits_in(question)), data.y.shape[1]
        in_runs = count == 1 and length % LANES == 0 and length >= LANES * _SHORTEST_RUN
        if not in_runs and count == 1 and spec.engine == "auto":
            return self._by_arrays(question, data)
        rows = _as_runs(spec, data) if in_runs else data._replace(ridge=None, start=None, alpha=None)
        found = by_kernel(
            spec, partial(_answer, spec, question, with_rows(rows), self.center), LANES if in_runs else count
        )
        if found is None or spec.xp.any(found[1]):
            return self._by_arrays(question, data)
        return merge_batch(found[0], spec.xp) if in_runs else found[0]


def _answer(spec: Spec, question: Callable[[Piece], T], data: Data, center: Array | None) -> T:
    return question(piece_of(spec, data, center))


def _in_runs(length: int, most: int) -> list[slice]:
    """Slices that divide among the lanes, and then the few rows that are left."""
    if length < LANES * _SHORTEST_RUN:
        return [slice(0, length)]
    whole = [
        slice(LANES * part.start, LANES * part.stop)
        for part in blocks(length // LANES, max(most // LANES, 2 * _SHORTEST_RUN))
    ]
    return [*whole, slice(whole[-1].stop, length)] if length % LANES else whole


def _as_runs(spec: Spec, data: Data) -> Data:
    """The rows of one fit as a batch, without a copy."""
    length = data.y.shape[1] // LANES
    arrays = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return Data(**{k: spec.xp.reshape(a, (LANES, length, *a.shape[2:])) for k, a in arrays.items() if a is not None})


def slice_length(spec: Spec, data: Data) -> int:
    elements, size = spec.backend.slice_elements(data.y), spec.coefficients(data)
    if spec.sparse:  # Each slice gives a Gram matrix, which should be no larger than the slice.
        most, length = max(_SPARSE_SLICE, size * (size - len(data.x.diagonal_columns)) // 8), data.y.shape[-1]
        return most if 2 * length <= most else -(-length // (2 * -(-length // (2 * most))))  # An even number of them.
    if elements is None:
        return max(1, data.y.shape[-1])
    return max(8 * size, elements // (max(size, 4) * data.batch[0]))
