"""Rows that a source hands over a chunk at a time."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any, TypeVar

import numpy as np

from xglm import _progress
from xglm._design.sparse_rows import disjoint_columns, meetings, mostly_full
from xglm._errors import InputError, shown
from xglm._execution.batch import as_block
from xglm._execution.plan import goes_to_host, host_spec
from xglm._execution.slices import chunk_in_slices
from xglm._execution.tall import first_look
from xglm._inputs import diagnosis
from xglm._inputs.arrays import is_table
from xglm._inputs.call import Layout, read_call
from xglm._inputs.chunk import Chunk, arguments_of
from xglm._inputs.options import Options, takes
from xglm._irls.validity import block_faults
from xglm._linalg.products import stretch
from xglm._problem.passes import both, merge_all
from xglm._problem.precision import narrowed, widened
from xglm._problem.problem import problem_of
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, is_array
from xglm_backends.trees import tree_map

T = TypeVar("T")


_FRESH = (
    "A fit needs several passes, so pass a list, or a function that makes a fresh generator each time it is called."
)
_READ_ONCE = f"source gave no rows on a later pass, so it seems it can be read only once. {_FRESH}"


class Stream:
    """The rows of a source. It holds one chunk at a time, and checks each pass against the first."""

    def __init__(self, source: Any, options: Options) -> None:
        if isinstance(source, Iterator):
            raise InputError(f"source is a generator or iterator, which can be read only once. {_FRESH}")
        if (
            isinstance(source, str)
            or is_array(source)
            or is_table(source)
            or not (takes(source, 0) if callable(source) else isinstance(source, Iterable))
        ):
            raise InputError(
                f"source is a {type(source).__name__}, but must be a list of chunks or a function that yields them, "
                "and takes no arguments."
            )
        self._source, self._options = source, options
        self._rows: int | None = None
        self._form: Any = None
        self._center: Array | None = None
        self._used: Any = 0
        self.with_offset = False
        # The first chunk is needed before the first pass, which then goes on from it.
        self._open: Iterator[tuple[int, Spec, Data, Layout]] | None = self._chunks()
        self._first = next(self._open, None)
        if self._first is None:
            raise InputError("source has no rows: it gave no chunks, or only empty ones.")
        _, self.spec, data, self.layout = self._first
        self.batch = data.batch
        with self.spec.backend.running(data.y):
            self.like = self.spec.backend.full((), 0.0, data.y, self.spec.dtype)
        #: The options with which the chunks are worked on: in float64, and as NumPy's arrays if they can be.
        self.working = widened(host_spec(self.spec) if goes_to_host(self.spec, data) else self.spec, data.y)
        self._outside: Callable[..., Any] = operator.call
        if self.spec.sparse:
            self._find_form(chain([self._first], self._open))
            self._open = self._chunks()
            self._first = next(self._open, None)
            if self._first is None:
                raise InputError(_READ_ONCE)

    def _find_form(self, chunks: Iterator[tuple[int, Spec, Data, Layout]]) -> None:
        """Sparse Gram matrices add cheaply only if they have one form, which no single chunk can tell."""
        meets, entries, length = None, np.zeros(len(self.layout.used), int), 0
        for chunk in chunks:
            self._check_like_first(*chunk)
            matrix = chunk[2].x.matrix()
            meets = meetings(matrix) if meets is None else meets + meetings(matrix)
            entries, length = entries + np.bincount(matrix.indices, minlength=matrix.shape[1]), length + matrix.shape[0]
        dense = np.flatnonzero(mostly_full(entries, length))
        self._form = dense, disjoint_columns(meets, dense)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set up the library for the passes. The user's own code still runs under the user's settings."""
        backend = self.working.backend
        with backend.running(self.like), backend.float64(self.working.data_bits is not None) as self._outside:
            yield

    def outside(self, function: Callable[..., T] | None) -> Callable[..., T] | None:
        """Adapt a function of the user's to be called during the passes."""
        return function and (lambda *arguments: self._outside(function, *self.in_own_library(arguments)))

    def in_own_library(self, tree: T) -> T:
        """Convert what the passes have found to the library of the chunks."""
        return tree if self.working.backend is self.spec.backend else self.spec.backend.from_host(tree, self.like)

    def _for_work(self, data: Data) -> Data:
        return data if self.working.backend is self.spec.backend else tree_map(self.spec.backend.to_numpy, data)

    def problem(self, count: int) -> Any:
        assert self._first is not None
        first = as_block(self.working, self._for_work(self._first[2]))
        self._center, start = first_look(self.working, first, count)
        return problem_of(self.working, first._replace(start=start), self, self._center)

    def _chunks(self) -> Iterator[tuple[int, Spec, Data, Layout]]:
        items = self._source() if callable(self._source) else self._source
        if not isinstance(items, Iterable):
            raise InputError(f"source returned a {type(items).__name__}, but must return an iterable of chunks.")
        number = 0
        for item in items:  # Not enumerate, which would keep the last chunk alive while the next is read.
            if not isinstance(item, Chunk) and not (isinstance(item, tuple | list) and len(item) == 2):
                raise InputError(
                    f"Chunk {number} is a {type(item).__name__}, but must be a pair (x, y) or an xglm.Chunk."
                )
            try:
                spec, data, layout = read_call(self._options, arguments_of(item), whole=False)
            except InputError as error:
                raise InputError(f"In chunk {number}: {error}") from None
            if spec.sparse and self._form is not None and data.x.width == len(self.layout.used):
                dense, disjoint = self._form
                data = data._replace(x=replace(data.x.with_dense(dense), disjoint=disjoint))
            if data.y.shape[-1]:
                yield number, spec, tree_map(spec.backend.unsharded, data), layout
            number += 1  # noqa: SIM113
            del item, data

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        chunks, chunk = self._open or self._chunks(), self._first
        self._open = self._first = None
        rows = 0

        def answers() -> Iterator[T]:
            nonlocal chunk, rows
            while chunk := chunk or self._outside(next, chunks, None):
                answer = self._answer(row_function, *chunk)
                rows, chunk = rows + chunk[2].y.shape[-1], None
                _progress.advance("chunk")
                yield answer
            if rows == 0:
                raise InputError(_READ_ONCE)

        total = merge_all(answers())
        if rows != (self._rows or rows):
            raise InputError(
                f"The number of rows changed between passes: source gave {self._rows:,} at first and then {rows:,}. "
                "It must give the same rows each time."
            )
        self._rows = rows
        return total

    def _answer(self, row_function: Callable[[RowBlock], T], number: int, spec: Spec, data: Data, layout: Layout) -> T:
        self._check_like_first(number, spec, data, layout)
        spec, xp, data = self.working, self.working.xp, self._for_work(data)
        rows = chunk_in_slices(spec, data, self._center, chunks=(self._rows or 0) / data.y.shape[-1] or 1)
        if self._rows is not None:
            return rows.map_reduce(row_function)
        self.with_offset |= data.offset is not None
        self.layout = replace(self.layout, vectors=tuple(dict(self.layout.vectors + layout.vectors).items()))
        answer, (faults, used) = rows.map_reduce(partial(both, row_function, partial(_inspect, spec)))
        self._used = self._used + used
        if self._options.raises and xp.any(faults != 0):
            at = np.unravel_index(np.argmax(spec.backend.to_numpy(faults != 0)), data.batch)
            spec = narrowed(spec)
            one, place = diagnosis.member(spec, data, tuple(map(int, at)))

            def with_row(field: str, index: tuple[int, ...]) -> str:
                return f"In chunk {number}, row {index[0]}: {place(field, index)}" if index else place(field, index)

            raise InputError(
                diagnosis.conclude(spec, diagnosis.bad_value(spec, one, layout, with_row), 0, 0, tuple(map(int, at)))
            )
        return answer

    def _check_like_first(self, number: int, spec: Spec, data: Data, layout: Layout) -> None:
        if spec.backend.traced(data):
            raise InputError(
                "fit_chunks reads its source in Python, so it cannot run under jit, vmap or grad. Use fit."
            )
        single = math.prod(data.batch) == math.prod(self.batch) == 1
        widened = spec.bits > self.spec.bits and data.x.dtype == spec.dtype
        differences: dict[str, tuple[Any, Any]] = {
            "{} columns": (layout.width, self.layout.width),
            "the columns {}": (layout.labels or self.layout.labels, self.layout.labels or layout.labels),
            "the batch shape {}": (self.batch if single else data.batch, self.batch),
            "{} arrays": (spec.backend.name, self.spec.backend.name),
            "the dtype float{}": (spec.bits if widened else self.spec.bits, self.spec.bits),
        }
        for what, (found, expected) in differences.items():
            if found != expected:
                if "the columns" in what:  # From the first that differs, since there may be thousands.
                    first = next(j for j, (a, b) in enumerate(zip_longest(found, expected)) if a != b)
                    what, found, expected = (
                        what + f" from position {first}",
                        shown(found[first:]),
                        shown(expected[first:]),
                    )
                raise InputError(
                    f"In chunk {number}: x has {what.format(found)}, but the first chunk has {what.format(expected)}. "
                    "All chunks must agree."
                )

    def explain(self, at: tuple[int, ...]) -> str:
        """Why a fit is invalid although no value was bad."""
        spec, size = narrowed(self.working), len(self.layout.used) + self.spec.intercept
        used = spec.backend.to_numpy(stretch(self._used, math.prod(self.batch), spec.xp)).reshape(self.batch)
        return diagnosis.conclude(spec, None, int(used[at]), size, at)


def _inspect(spec: Spec, block: RowBlock) -> tuple[Array, Array]:
    return block_faults(spec, block), block.response.count(spec.xp)
