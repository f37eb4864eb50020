"""Calls a function of one fit on a block of fits, as a kernel that is made when it is first needed."""

import gc
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from xglm_backends.generic import Array, Backend, ByRow, KernelOptions
from xglm_backends.kernels import machine
from xglm_backends.kernels.arrays import ROWS
from xglm_backends.kernels.emit import Source, emit
from xglm_backends.kernels.graph import UntraceableError
from xglm_backends.kernels.memo import remembered
from xglm_backends.kernels.plan import plan
from xglm_backends.kernels.tracer import TRACER, Form, Program, trace
from xglm_backends.trees import leaves, tree_map

_ALIGNMENT = 64  # Bytes: a line of the cache, and the widest vector.
_MOST_KEPT = 128  # Kernels in memory.
_making = threading.Lock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that is half done.
    os.register_at_fork(before=_making.acquire, after_in_parent=_making.release, after_in_child=_making.release)


class _Call(NamedTuple):
    function: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]


def launch(call: partial[Any], count: int, options: KernelOptions) -> Any:
    """As `Backend.kernel`."""
    arrays: list[ByRow] = []
    structure = _without_arrays(call, arrays)
    with _making:
        kernel = _kernel(structure, options)
    return None if kernel is None else kernel(arrays, count)


def _without_arrays(tree: Any, arrays: list[ByRow]) -> Any:
    """The tree with the form of each array in its place. Tuples keep their types, which would not be compared."""
    if isinstance(tree, np.ndarray | ByRow):
        array, axis = tree if isinstance(tree, ByRow) else (tree, 0)
        if not array.dtype.isnative or array.dtype.char in "eg":  # No machine type: half or extended precision.
            array = array.astype(np.float64)
        arrays.append(ByRow(array, axis))
        axes = tuple(ROWS if a == axis else array.shape[a] for a in range(1, array.ndim))
        contiguous = len(axes) > 1 and array.strides[-1] == array.itemsize
        return Form(axes=axes, dtype=array.dtype, shared=len(array) == 1, contiguous=contiguous)
    if isinstance(tree, partial):
        tree = _Call(tree.func, tree.args, tuple(tree.keywords.items()))
    return (type(tree), *[_without_arrays(part, arrays) for part in tree]) if isinstance(tree, tuple) else tree


def _forms(structure: Any) -> list[Form]:
    if isinstance(structure, Form):
        return [structure]
    return [form for part in structure[1:] for form in _forms(part)] if isinstance(structure, tuple) else []


def _with_arrays(structure: Any, arrays: Iterator[Any], rebind: Callable[[Any, Backend], Any]) -> Any:
    if not isinstance(structure, tuple):
        return rebind(structure, TRACER)
    if isinstance(structure, Form):
        return next(arrays)
    tree = tuple.__new__(structure[0], [_with_arrays(part, arrays, rebind) for part in structure[1:]])
    return partial(tree.function, *tree.arguments, **dict(tree.keywords)) if isinstance(tree, _Call) else tree


class Recipe(NamedTuple):
    """All that is needed of a trace to load its kernel and to call it."""

    source: Any
    forms: Sequence[Form]
    bits: int
    pattern: Any  #: The result, as arrays of no fits.


@lru_cache(_MOST_KEPT)
def _kernel(structure: Any, options: KernelOptions) -> "_Kernel | None":
    make = partial(_recipe, structure, options, _source)
    description = structure, options.bits, machine.host()
    recipe = make() if options.package is None else remembered(options.package, description, make)
    return None if recipe is None else _Kernel(recipe, options.hasty)


def _recipe(structure: Any, options: KernelOptions, write: Callable[[Program], Any]) -> Recipe | None:
    def call(arrays: list[Any]) -> Any:
        return _with_arrays(structure, iter(arrays), options.rebind)()

    program, collecting = None, gc.isenabled()
    gc.disable()  # It would search the growing graph again and again, for a third of the time.
    try:
        program = trace(call, _forms(structure), options.bits)
        pattern = tree_map(lambda a: np.empty((0, *a.shape[1:]), a.dtype), program.result)
        return Recipe(source=write(program), forms=program.forms, bits=program.bits, pattern=pattern)
    except Exception as error:
        # A user's family can fail on traced arrays in any way. If it is at fault, array code says so.
        if program is not None and not isinstance(error, UntraceableError):
            raise
        logging.getLogger("xglm").debug("No kernel could be traced, so array code runs instead.", exc_info=True)
        return None
    finally:
        if collecting:
            gc.enable()


def _source(program: Program) -> Source:
    return emit(program, plan(program.outputs), machine.host().vectors)


_function_of = lru_cache(_MOST_KEPT)(machine.function_of)


def allocate(size: int) -> Array:
    """So many bytes, aligned."""
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size]


class _Kernel:
    def __init__(self, recipe: Recipe, hasty: bool) -> None:
        source: Source = recipe.source
        self.function, self.source = _function_of(source.text, hasty), source._replace(text="")
        self.forms, self.dtype, self.pattern = recipe.forms, np.dtype(f"float{recipe.bits}"), recipe.pattern
        widths = np.array([math.prod(like.shape[1:]) for like in leaves(self.pattern)])
        starts, widths = (np.repeat(counts, widths) for counts in (np.cumsum(widths) - widths, widths))
        self.places = np.column_stack([source.slots, starts, np.arange(len(starts)) - starts, widths]).astype(np.int64)

    def __call__(self, arrays: list[ByRow], count: int) -> Any:
        source, dtype, lanes = self.source, self.dtype, self.source.lanes
        (rows,) = {array.shape[axis] for array, axis in arrays if axis} or {1}
        if min(rows, count) < 1 or any(len(array) not in (1, count) for array, _ in arrays):
            raise ValueError("a kernel needs some fits and rows, and arrays of one length")
        frame = allocate(source.frame_slots * lanes * dtype.itemsize).view(dtype).reshape(-1, lanes)
        given, inputs = [np.empty(0)], []
        for (array, _), form in zip(arrays, self.forms, strict=True):
            if form.is_given:
                given.append(array.ravel())
            else:
                inputs += [array.ctypes.data, *array.strides]
        numbers = np.concatenate(given)
        frame[: len(numbers)] = numbers[:, None]
        padded = -(-count // lanes) * lanes
        out = allocate(padded * len(self.places) * dtype.itemsize).view(dtype)
        memory = frame, allocate(source.row_bytes * rows), np.array(inputs, np.int64), self.places, out
        self.function(*[array.ctypes.data for array in memory], count, rows)
        stop = 0

        def result(like: Array) -> Array:
            nonlocal stop
            start, stop = stop, stop + padded * math.prod(like.shape[1:])
            return out[start:stop].reshape(padded, *like.shape[1:])[:count].astype(like.dtype, copy=False)

        return tree_map(result, self.pattern)
