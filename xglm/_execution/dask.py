"""Dask arrays as a grid of blocks: fits along some axes, rows along another. Dask only schedules."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback

from xglm import _progress
from xglm._errors import InputError
from xglm._execution.batch import Flat
from xglm._execution.slices import chunk_in_slices
from xglm._execution.source import Task, take_members, with_groups
from xglm._linalg.products import stretch_all
from xglm._problem.passes import merge
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Estimates
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._problem.subsets import take_fits
from xglm_backends import Array
from xglm_backends.trees import leaves, tree_map

T = TypeVar("T")
_FAN_IN = 8


class _Job:
    """A function of a block's `Data`. Dask would look inside a tuple or a partial, but leaves this whole."""

    def __init__(self, spec: Spec, function: Callable[[Data], Any]) -> None:
        self.spec, self.function = spec, function

    def __call__(self, *arrays: Any) -> Any:
        data = Data(*(array if array is None else np.ma.filled(_floats_if_masked(array), np.nan) for array in arrays))
        with self.spec.backend.running(data.y):
            return self.function(data)


def _floats_if_masked(array: Any) -> Any:
    return array.astype(float) if isinstance(array, np.ma.MaskedArray) else array


def _merge_all(*answers: Any) -> Any:
    with np.errstate(all="ignore"):
        return reduce(merge, answers)


class Column(NamedTuple):
    """The blocks of some fits, one for each chunk of the rows."""

    where: tuple[slice, ...]
    blocks: list[list[Any]]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.where)

    def jobs(self, spec: Spec, function: Callable[[Data], Any]) -> list[Any]:
        job = dask.delayed(_Job(spec, function), name=f"xglm-{np.random.default_rng().bytes(12).hex()}")
        return [dask.delayed(_call, pure=False)(job, *block) for block in self.blocks]

    def merged(self, spec: Spec, function: Callable[[Data], Any]) -> Any:
        """The answers of all the row chunks, merged on the workers in a tree."""
        level = self.jobs(spec, function)
        while len(level) > 1:
            level = [dask.delayed(_merge_all)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        return level[0]

    def part(self, tree: T) -> T:
        return tree_map(lambda a: a[(*self.where, ...)], tree)


def _call(job: _Job, *arrays: Any) -> Any:
    return job(*arrays)


class DaskRows(NamedTuple):
    """The rows of a whole batch. One pass is one graph, so that the columns of blocks share what they read."""

    spec: Spec
    source: "OnDask"
    center: Array | None

    def map_reduce(self, row_function: Callable[[RowBlock], T]) -> T:
        spec, source, count = self.spec, self.source, math.prod(self.source.batch)
        positions = np.arange(count).reshape(source.batch)
        jobs = []
        for column in source.columns:
            own = take_fits(spec.backend, (self.center, row_function), np.ravel(positions[column.where]), count)
            jobs.append(column.merged(spec, partial(_answer, spec, *own)))
        parts = dask.compute(*jobs)
        _progress.advance("sweep")
        return source.in_one_block(spec, parts)


def _answer(spec: Spec, center: Array | None, row_function: Callable[[RowBlock], T], data: Data) -> T:
    return chunk_in_slices(spec, data, center).map_reduce(row_function)


class OnDask:
    """The data of a fit as Dask arrays, rechunked so that their blocks line up."""

    is_lazy = True

    def __init__(self, data: Data, persist: bool = False) -> None:
        """With `persist`, NumPy arrays stay on a cluster's workers for as long as this lives, and are sent once."""
        self.data, self.batch = data, data.batch
        axes = len(self.batch)
        by_rows = [getattr(data, name) for name in ("x", *ROW_VECTORS)]
        chunks = [_common_chunks(list(data), axis, size) for axis, size in enumerate(self.batch)]
        self.row_chunks = _common_chunks(by_rows, axes, data.y.shape[-1])

        def in_blocks(name: str, array: Any) -> Any:
            wanted = [own if size > 1 else (1,) for own, size in zip(chunks, array.shape, strict=False)]
            wanted += [self.row_chunks] * (name in ("x", *ROW_VECTORS))
            shape = (*wanted, *((size,) for size in array.shape[len(wanted) :]))
            if isinstance(array, da.Array):
                return array.rechunk(shape)
            lazy = da.from_array(array, shape, name=False)
            return lazy.persist() if persist else lazy

        # Optimised one by one, each array would fuse with a source that they share, and so load it for itself.
        arrays = [a if a is None else in_blocks(name, a) for name, a in zip(Data._fields, data, strict=True)]
        grids = [a if a is None else a.to_delayed(optimize_graph=False) for a in arrays]

        def block(grid: Any, index: tuple[int, ...]) -> Any:
            index = (*index, 0)[: grid.ndim]
            return grid[tuple(i if size > 1 else 0 for i, size in zip(index, grid.shape, strict=True))]

        self.grid = tuple(map(len, chunks))
        self.columns = [
            Column(
                tuple(slice(sum(own[:i]), sum(own[: i + 1])) for own, i in zip(chunks, index, strict=True)),
                [[g if g is None else block(g, (*index, k)) for g in grids] for k in range(len(self.row_chunks))],
            )
            for index in itertools.product(*map(range, self.grid))
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDask, (self.data,)

    def assemble(self, parts: list[T]) -> T:
        """One result from those of the columns."""
        axes = len(self.batch)
        whole = tree_map(lambda a: np.empty((*self.batch, *a.shape[axes:]), a.dtype), parts[0])
        for column, part in zip(self.columns, parts, strict=True):
            for target, values in zip(leaves(whole), leaves(part), strict=True):
                target[(*column.where, ...)] = values
        return whole

    def in_one_block(self, spec: Spec, parts: Sequence[T]) -> T:
        """Join results for the columns, each with one batch axis, into those for the whole batch with one."""
        shaped = [
            Flat(spec.backend, None, column.batch).restore(stretch_all(part, math.prod(column.batch), np))
            for column, part in zip(self.columns, parts, strict=True)
        ]
        return Flat(spec.backend, self.assemble(shaped), self.batch).tree

    def per_row(self, spec: Spec, task: Task, estimates: Estimates) -> Array:
        rows = np.empty((len(self.columns), len(self.row_chunks)), dtype=object)
        inner = estimates.coef.shape[-1:] * task.by_coefficient
        for i, column in enumerate(self.columns):
            jobs = column.jobs(spec, partial(_run, spec, task, column.part(estimates), None))
            for k, (job, length) in enumerate(zip(jobs, self.row_chunks, strict=True)):
                rows[i, k] = da.from_delayed(job, (*column.batch, *inner, length), spec.dtype)
        return da.block(rows.reshape(*self.grid, *[1] * len(inner), -1).tolist())

    def per_fit(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        if len(self.row_chunks) > 1 or (groups is not None and groups.ndim > 1):
            raise InputError(
                "Profile intervals, test, restrict, drop1, fit.anova and clusters need all the rows of a fit at once, "
                "but these are chunked along the rows. Rechunk them along the batch alone, or use Wald tests and "
                "xglm.anova."
            )
        return self.summed(spec, task, estimates, groups)

    def summed(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        jobs = [
            column.merged(spec, partial(_run, spec, task, column.part(estimates), groups)) for column in self.columns
        ]
        return self.assemble(list(dask.compute(*jobs)))

    def rows_of(self, index: Any) -> Any:
        return slice(None)

    def members(self, spec: Spec, batch: tuple[int, ...], index: Any) -> "OnDask | None":
        data = take_members(spec, self.data, batch, index)
        return OnDask(data) if math.prod(data.batch) == index.size else None


def _run(spec: Spec, task: Task, estimates: Estimates, groups: Any, data: Data) -> Any:
    return task.run(spec, estimates.status.ndim, data if groups is None else with_groups(spec, data, groups), estimates)


def _common_chunks(arrays: list[Any], axis: int, size: int) -> tuple[int, ...]:
    """The chunks of the first Dask array that is split along this axis, less any empty ones."""
    split = (
        a.chunks[axis] for a in arrays if isinstance(a, da.Array) and a.shape[axis] == size and a.numblocks[axis] > 1
    )
    return tuple(length for length in next(split, (size,)) if length)


def compute_counting(jobs: list[Any], advance: Callable[[], None]) -> list[Any]:
    """The results of jobs that are computed together, with a call as each one ends."""
    client: Any = getattr(get_scheduler(collections=jobs), "__self__", None)
    if hasattr(client, "compute"):
        from distributed import as_completed

        futures = client.compute(jobs)
        for _ in as_completed(futures, loop=client.loop):
            advance()
        return client.gather(futures)
    keys = {job.key for job in jobs}
    with Callback(posttask=lambda key, *_: advance() if key in keys else None):
        return list(dask.compute(*jobs))
