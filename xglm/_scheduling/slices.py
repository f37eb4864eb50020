"""The rows of a tall fit, a slice at a time."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from xglm import _progress
from xglm._problem.pieces import Piece, piece_of
from xglm._problem.rows import merge_all, merge_batch
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._scheduling.kernels import by_kernel, compiles_pass, with_rows
from xglm_backends import Array
from xglm_backends.generic import blocks

T = TypeVar("T")
_GROUPS = 32  # Fixed, so that the order of the sums does not depend on the number of threads.
_LANES = 16  # Runs of rows that a kernel takes side by side, as if they were fits. No vector has more.
_SHORTEST_RUN = 64  # Rows. The first pass starts each piece from its own mean response.
_KERNEL_SLICES = 8  # A kernel makes no temporaries, so it takes so many slices at a time.


class Sliced:
    """The rows of a tall fit, in slices that fit the cache and are prepared anew on each pass."""

    def __init__(self, spec: Spec, data: Data, center: Array | None) -> None:
        self.spec, self.data, self.center = spec, data, center

    def ask(self, question: Callable[[Piece], T]) -> T:
        spec, data = self.spec, self.data
        length = slice_length(spec, data)
        if compiles_pass(spec, data, question):
            answer, slices = self._by_kernel, _in_runs(data.y.shape[1], _KERNEL_SLICES * length)
        else:
            answer, slices = self._by_arrays, blocks(data.y.shape[1], length)

        def answer_all(group: slice) -> T:
            return merge_all(answer(question, data.rows(rows)) for rows in slices[group])

        groups = blocks(len(slices), -(-len(slices) // _GROUPS))
        result = merge_all(spec.backend.each(answer_all, groups))
        _progress.advance("pass")
        return result

    def _by_arrays(self, question: Callable[[Piece], T], data: Data) -> T:
        slices = blocks(data.y.shape[1], slice_length(self.spec, data))
        return merge_all(question(piece_of(self.spec, data.rows(rows), self.center)) for rows in slices)

    def _by_kernel(self, question: Callable[[Piece], T], data: Data) -> T:
        spec, count, length = self.spec, data.batch[0], data.y.shape[1]
        in_runs = count == 1 and length % _LANES == 0 and length >= _LANES * _SHORTEST_RUN
        if not in_runs and count == 1 and spec.engine == "auto":
            return self._by_arrays(question, data)
        rows = _as_runs(spec, data) if in_runs else data
        found = by_kernel(spec, partial(_answer, spec, question, with_rows(rows), self.center), rows.batch[0])
        if found is None or spec.xp.any(found[1]):
            return self._by_arrays(question, data)
        return merge_batch(found[0], spec.xp) if in_runs else found[0]


def _answer(spec: Spec, question: Callable[[Piece], T], data: Data, center: Array | None) -> T:
    return question(piece_of(spec, data, center))


def _in_runs(length: int, most: int) -> list[slice]:
    """Slices that divide among the lanes, and then the few rows that are left."""
    if length < _LANES * _SHORTEST_RUN:
        return [slice(0, length)]
    whole = [slice(_LANES * part.start, _LANES * part.stop) for part in blocks(length // _LANES, max(most // _LANES, 2 * _SHORTEST_RUN))]
    return [*whole, slice(whole[-1].stop, length)] if length % _LANES else whole


def _as_runs(spec: Spec, data: Data) -> Data:
    """The rows of one fit as a batch, without a copy."""
    length = data.y.shape[1] // _LANES
    arrays = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return Data(**{k: spec.xp.reshape(a, (_LANES, length, *a.shape[2:])) for k, a in arrays.items() if a is not None})


def slice_length(spec: Spec, data: Data) -> int:
    elements, size = spec.backend.slice_elements(data.y), spec.coefficients(data)
    if elements is None:
        return max(1, data.y.shape[-1])
    return max(8 * size, elements // (max(size, 4) * data.batch[0]))
