"""`fit` and `scan` on Dask arrays and frames."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np

from xglm import _progress
from xglm._api.about import About
from xglm._api.fit import Fit, make_fit
from xglm._api.passes import solve_in_passes
from xglm._api.report import report
from xglm._errors import InputError, note
from xglm._execution.batch import Flat, as_block
from xglm._execution.dask import DaskRows, OnDask, compute_counting
from xglm._execution.handover import fit_in_memory
from xglm._execution.tall import first_look
from xglm._inference.likelihood import Kept
from xglm._inputs import diagnosis, shapes
from xglm._inputs.arrays import host_array, library_of
from xglm._inputs.call import PER_ROW, Layout, read_call
from xglm._inputs.doubts import about_codes
from xglm._inputs.exposure import PRIOR_WEIGHTS, check_link, with_exposure, without_padding
from xglm._inputs.options import Options, switch
from xglm._problem.precision import widened
from xglm._problem.problem import problem_of
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm_backends import is_array

_FIELDS = {"candidates": "candidate"}


def fit_dask(options: Options, given: dict[str, Any]) -> Fit:
    spec, data, layout = _read(options, given)
    source, kept = OnDask(data), None
    by_rows, shown = len(source.row_chunks) > 1, switch("progress", options.progress)
    if options.monitor is not None and len(source.columns) > 1:
        raise InputError("monitor cannot follow Dask arrays that are chunked along the batch. Use progress=True.")
    if by_rows or options.monitor is not None:
        with _progress.progress_bar("sweep", None) if shown else nullcontext():
            solution, kept = _by_rows(widened(spec, data.y), options, OnDask(data, persist=True))
    else:
        jobs = [column.merged(spec, partial(fit_in_memory, spec)) for column in source.columns]
        with _progress.progress_bar("block", len(jobs)) if shown else nullcontext():
            parts = compute_counting(jobs, partial(_progress.advance, "block")) if shown else list(dask.compute(*jobs))
        solution = source.assemble(parts)
    fit = make_fit(
        spec,
        About.of(layout, data),
        solution,
        source,
        kept,
    )
    note(*_about_codes(spec, data.candidate))
    return report(fit, partial(_explain, spec, source, layout) if options.raises else None)


def _about_codes(spec: Spec, candidates: Any) -> list[str]:
    """Judged by the first block, since all of them would take another pass."""
    if isinstance(candidates, da.Array) and candidates.dtype.kind == "i" and spec.missing_code is None:
        candidates = np.ma.filled(candidates.blocks[(0,) * candidates.ndim].compute(), 0)
    return about_codes(spec, candidates) if isinstance(candidates, np.ndarray) and candidates.size else []


def _read(options: Options, given: dict[str, Any]) -> tuple[Spec, Data, Layout]:
    """Check the call on stand-ins of the same shapes and dtypes, which take no memory."""
    labels = tuple(given["x"].columns) if hasattr(given["x"], "columns") and library_of(given["x"]) == "dask" else None
    if labels is not None and options.columns is not None:
        options = replace(options, columns=[labels.index(c) if c in labels else c for c in options.columns])
    lazy = {name: _as_array(name, value) for name, value in given.items() if library_of(value) == "dask"}
    vectors = tuple((name, "") for name in PER_ROW if given[name] is not None)
    if given["exposure"] is not None and lazy.keys() & {"exposure", "offset"}:
        lazy["offset"] = _lazy_offset(given | lazy)
        lazy.pop("exposure", None)
        given = given | {"exposure": None}
    stand_ins = {name: np.broadcast_to(np.ones((), array.dtype), array.shape) for name, array in lazy.items()}
    for name, value in given.items():
        if name not in lazy and is_array(value) and library_of(value) != "numpy":
            raise InputError(f"{name} is a {library_of(value)} array, but beside Dask arrays it must be a NumPy one.")
    spec, data, layout = read_call(options, given | stand_ins, pick="x" not in lazy)
    if "exposure" in dict(vectors):
        check_link(spec)
    for name, array in lazy.items():
        field = _FIELDS.get(name, name)
        shape = getattr(data, field).shape
        array = array.reshape(shape) if array.ndim else da.broadcast_to(array, shape)
        if name == "x" and layout.columns is not None:
            array = array[..., list(layout.columns)]
        data = data._replace(**{field: array})
    return spec, data, replace(layout, labels=labels or layout.labels, vectors=vectors)


def _lazy_offset(given: dict[str, Any]) -> Any:
    """With the log of the exposure."""
    length, vectors = np.shape(given["x"])[-2:][0], {}
    for name in PER_ROW:
        if (value := given[name]) is not None:
            value = value if isinstance(value, da.Array) else np.asarray(host_array(name, value))
            vectors[name] = shapes.as_rows(name, value, length, np) if value.ndim else float(value)
    exposure = without_padding(vectors["exposure"], [vectors[name] for name in PRIOR_WEIGHTS if name in vectors], np)
    return da.asarray(with_exposure(vectors.get("offset"), exposure, np))


def _as_array(name: str, value: Any) -> Any:
    if not isinstance(value, da.Array):
        if not hasattr(value, "to_dask_array"):
            raise InputError(f"{name} is a Dask {type(value).__name__}, but must be a Dask array, frame or series.")
        dtypes = dict(value.dtypes) if value.ndim == 2 else {value.name: value.dtype}
        for label, dtype in dtypes.items():
            if getattr(dtype, "kind", "O") not in "fiub":
                raise InputError(f"{name} has the column {label!r} of type {dtype}, which is not numeric. Convert it.")
        narrow = all(dtype == np.float32 for dtype in dtypes.values())
        value = value.astype("float32" if narrow else "float64").to_dask_array(lengths=True)
    if not isinstance(value._meta, np.ndarray) or value.dtype.kind not in "fiub":
        kind = f"{type(value._meta).__name__} blocks of {value.dtype}"
        raise InputError(f"{name} has {kind}, but needs NumPy blocks of real numbers. Convert them with map_blocks.")
    # A copy, since finding the sizes changes the array in place.
    return value.copy().compute_chunk_sizes() if any(map(math.isnan, value.shape)) else value


def _by_rows(spec: Spec, options: Options, source: OnDask) -> tuple[Solution, Kept]:
    """Fit the batch as one problem, whose passes go over all the blocks."""
    firsts = [column._replace(blocks=column.blocks[:1]) for column in source.columns]
    looks = dask.compute(*(one.merged(spec, partial(_first_look, spec, math.prod(one.batch))) for one in firsts))
    if not all(has_start for _, has_start in looks):  # A batch has a start for all its fits, or for none.
        looks = [((center, small._replace(start=None)), False) for (center, small), _ in looks]
    center, small = source.in_one_block(spec, [look for look, _ in looks])
    center = center if np.any(center) else None
    with spec.backend.running(small.y):
        problem = problem_of(spec, small, DaskRows(spec, source, center), center)
        restore = Flat(spec.backend, None, source.batch).restore
        return solve_in_passes(
            problem, math.prod(source.batch), lambda: small.offset is not None, options.monitor, restore
        )


def _first_look(spec: Spec, count: int, data: Data) -> tuple[tuple[Any, Data], bool]:
    """Return the centre and the block without its rows, and whether it has a start."""
    data = as_block(spec, data)
    center, start = first_look(spec, data, count)
    center = np.zeros((1, spec.coefficients(data)), spec.dtype) if center is None else center
    return (center, data.rows(slice(0, 0))._replace(start=start)), start is not None


def _explain(spec: Spec, source: OnDask, layout: Layout, at: tuple[int, ...]) -> str:
    column = next(c for c in source.columns if all(s.start <= i < s.stop for s, i in zip(c.where, at, strict=True)))
    corner = tuple(part.start for part in column.where)
    inside = tuple(i - start for i, start in zip(at, corner, strict=True))
    jobs = [
        column._replace(blocks=[block]).merged(spec, partial(_search, spec, layout, inside, (*corner, row)))
        for block, row in zip(column.blocks, accumulate(source.row_chunks, initial=0), strict=False)
    ]
    messages, used = zip(*dask.compute(*jobs), strict=True)
    return diagnosis.conclude(spec, next(filter(None, messages), None), sum(used), spec.coefficients(source.data), at)


def _search(
    spec: Spec, layout: Layout, at: tuple[int, ...], origin: tuple[int, ...], data: Data
) -> tuple[str | None, int]:
    one, place = diagnosis.member(spec, data, at, origin)
    return diagnosis.bad_value(spec, one, layout, place), diagnosis.count_in_use(one)
