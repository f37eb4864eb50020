"""The rows of a tall fit, a slice at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from xglm import _progress
from xglm._execution.batch import as_block
from xglm._execution.kernels import by_kernel, fits_in, with_rows
from xglm._execution.plan import plan_of_passes
from xglm._irls.least_squares import sums_and_triangle, triangle_of
from xglm._irls.newton import step_equations
from xglm._irls.penalties.firth import exact_in_blocks
from xglm._irls.start import first_pass
from xglm._irls.working import information
from xglm._problem.passes import both, merge_all, merge_batch
from xglm._problem.row_block import RowBlock, row_block
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm_backends import Array
from xglm_backends.protocol import LANES, blocks

T = TypeVar("T")
_GROUPS = 32  # Fixed, so that the order of the sums does not depend on the number of threads.
#: A kernel takes runs of rows side by side, as fits. The first pass starts each from its own mean response.
_SHORTEST_RUN = 64
_MOST_RUNS = 256  # In a call. Each gives a Gram matrix of its own.
_RUNS_IN_A_SLICE = 2  # A thread takes a vector of runs at a time. Longer ones would keep the others waiting.
_SPARSE_SLICE = 2**19  # Rows. With fewer, the time goes into putting small tables together.
_KERNEL_SLICES = 8  # A kernel makes no temporaries, so for several fits it takes so many slices at a time.
_ROUTINE = {first_pass, step_equations, information}  # The other row functions are too rare to repay a kernel.
# A kernel has no QR, and the p³ sums of Firth's exact curvature would take too long to compile.
_NEVER_COMPILED = {sums_and_triangle, triangle_of, exact_in_blocks}


class Sliced:
    """The rows of a tall fit, in slices that fit the cache and are prepared anew on each pass."""

    def __init__(self, spec: Spec, data: Data, center: Array | None, kernel: bool) -> None:
        self.spec, self.data, self.center, self.kernel = spec, data, center, kernel

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        result = self._merged(row_function)
        _progress.advance("pass")
        return result

    def _merged(self, row_function: Any) -> Any:
        spec, data = self.spec, self.data
        if not (self.kernel and _is_routine(row_function)):
            return self._by_arrays(row_function, data)
        if row_function.func is both:  # Each pairing would need a kernel of its own.
            return tuple(map(self._merged, row_function.args))
        count, length = max(data.batch[0], fits_in(row_function)), slice_length(spec, data)
        if count > 1 or (spec.engine == "compiled" and data.y.shape[1] < LANES * _SHORTEST_RUN):
            return merged_slices(
                self.spec, partial(self._by_kernel, row_function, count), data, _KERNEL_SLICES * length
            )
        parts = _in_runs(data.y.shape[1], length // _RUNS_IN_A_SLICE)
        return merge_all(self._by_runs(row_function, runs, data.rows(rows)) for rows, runs in parts)

    def _by_arrays(self, row_function: Callable[[RowBlock], T], data: Data) -> T:
        answer = partial(_answer, self.spec, row_function, center=self.center)
        return merged_slices(self.spec, answer, data, slice_length(self.spec, data))

    def _by_kernel(self, row_function: Callable[[RowBlock], T], count: int, data: Data) -> T:
        """Run a kernel in which each lane is a fit."""
        found = self._lanes(
            row_function, data._replace(strength=None, lasso=None, start=None, alpha=None), count, long=False
        )
        return self._by_arrays(row_function, data) if found is None else found

    def _by_runs(self, row_function: Callable[[RowBlock], T], runs: int, data: Data) -> T:
        """Run a kernel in which each lane is a run of the rows of one fit."""
        found = None if runs == 1 else self._lanes(row_function, _as_runs(self.spec, data, runs), runs, long=True)
        return self._by_arrays(row_function, data) if found is None else merge_batch(found, self.spec.xp)

    def _lanes(self, row_function: Callable[[RowBlock], T], data: Data, count: int, long: bool) -> T | None:
        """Return the sums of every lane, unless the kernel has abandoned some."""
        call = partial(_answer, self.spec, row_function, with_rows(data), self.center)
        found = by_kernel(self.spec, call, count, long=long)
        return None if found is None or self.spec.xp.any(found[1]) else found[0]


def merged_slices(spec: Spec, function: Callable[[Data], T], data: Data, length: int) -> T:
    """Apply the function to slices of the rows, on the threads, and merge the results."""
    slices = blocks(data.y.shape[-1], length)

    def of_group(group: slice) -> T:
        return merge_all(function(data.rows(rows)) for rows in slices[group])

    return merge_all(spec.backend.each(of_group, blocks(len(slices), -(-len(slices) // _GROUPS))))


def _is_routine(row_function: Any) -> bool:
    """Whether a row function is worth a kernel, by the functions that it is made of."""

    def functions(part: Any) -> set[Any]:
        return {part.func}.union(*map(functions, part.args)) if isinstance(part, partial) else set()

    return bool(functions(row_function) & _ROUTINE) and not functions(row_function) & _NEVER_COMPILED


def _answer(spec: Spec, row_function: Callable[[RowBlock], T], data: Data, center: Array | None) -> T:
    return row_function(row_block(spec, data, center))


def _in_runs(length: int, longest: int) -> list[tuple[slice, int]]:
    """Cut the rows into slices of whole vectors of runs, each with its number of runs, and the few that are left."""
    wanted = max(-(-length // (LANES * longest)), 2)  # So that even a sample of the rows has two threads.
    vectors = min(wanted, length // (LANES * _SHORTEST_RUN))
    if vectors == 0:
        return [(slice(0, length), 1)]
    rows = length // (LANES * vectors) * LANES  # Of a vector.
    parts = [
        (slice(rows * part.start, rows * part.stop), LANES * (part.stop - part.start))
        for part in blocks(vectors, _MOST_RUNS // LANES)
    ]
    return parts if rows * vectors == length else [*parts, (slice(rows * vectors, length), 1)]


def _as_runs(spec: Spec, data: Data, runs: int) -> Data:
    """View the rows of one fit as a batch, without a copy."""
    length = data.y.shape[1] // runs
    arrays = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return Data(**{k: spec.xp.reshape(a, (runs, length, *a.shape[2:])) for k, a in arrays.items() if a is not None})


def slice_length(spec: Spec, data: Data) -> int:
    """Return the number of rows in a slice."""
    elements, size = spec.backend.slice_elements(data.y), spec.coefficients(data)
    if spec.sparse:  # Each slice gives a Gram matrix, which should be no larger than the slice.
        most, length = max(_SPARSE_SLICE, size * (size - len(data.x.diagonal_columns)) // 8), data.y.shape[-1]
        return most if 2 * length <= most else -(-length // (2 * -(-length // (2 * most))))  # An even number of them.
    if elements is None:
        return max(1, data.y.shape[-1])
    return max(8 * size, elements // (max(size, 4) * data.batch[0]))


def chunk_in_slices(spec: Spec, chunk: Data, center: Array | None, chunks: float = 1) -> Sliced:
    """Take one chunk of rows in slices. The whole fit has `chunks` times as many."""
    chunk = as_block(spec, chunk)
    return Sliced(spec, chunk, center, plan_of_passes(spec, chunk, chunk.batch[0], sample=0, chunks=chunks).kernel)
