"""Runs a kernel on this processor."""

import ctypes
import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from xglm_backends import threads
from xglm_backends.compiler.cache.calls import MOST_KEPT, Recipe, kernel_of, rows_of
from xglm_backends.compiler.cpu.emit import Source, emit
from xglm_backends.compiler.cpu.loops import OVERRUN
from xglm_backends.compiler.ir.schedule import plan
from xglm_backends.compiler.llvm import machine
from xglm_backends.compiler.trace.tracer import Program
from xglm_backends.protocol import Array, ByRow, KernelOptions
from xglm_backends.trees import leaves, tree_map

_ALIGNMENT = 64  # Bytes: a line of the cache, and the widest vector.
_SHARES = 4  # Of a call, for each thread. Fewer would leave threads waiting, and each share prepares a design anew.
_WIDEST = 12  # Coefficients. Written out, more would be hardly faster than loops, and their code grows with the cube.
_WIDEST_IF_HASTY = 2  # The same for a long program that serves few fits.
#: Bytes of the rows of a vector of fits. More would leave the second-level cache, and be as slow as the inputs.
_MOST_STORED = 2**22
_MOST_STORED_IF_WIDE = 3 * 2**23  # Loops gather and centre wide rows so slowly that the last cache is still faster.


def launch(call: partial[Any], count: int, options: KernelOptions) -> Any:
    """As `Backend.kernel`, on this processor."""
    kernel, arrays = loaded(call, options)
    return None if kernel is None else kernel(arrays, count, options.long)


def loaded(call: partial[Any], options: KernelOptions) -> tuple[Any, list[ByRow]]:
    """Return the call's kernel, unless it cannot be traced or run, and the call's arrays."""
    kernel, arrays, _ = kernel_of(call, options, _Kernel, _in_machine_type)
    return None if kernel is None or kernel.function is None else kernel, arrays


def _in_machine_type(array: Array) -> Array:
    """A kernel reads neither foreign byte orders, nor half or extended precision."""
    return array if array.dtype.isnative and array.dtype.char not in "eg" else array.astype(np.float64)


_function_of = lru_cache(MOST_KEPT)(machine.function_of)


def allocate(size: int) -> Array:
    """So many bytes, aligned."""
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size]


class _Kernel:
    @staticmethod
    def processor() -> machine.Processor:
        return machine.host()

    @staticmethod
    def suited(options: KernelOptions, arrays: list[ByRow]) -> KernelOptions:
        """Choose between loops and written-out arithmetic, and whether to store the rows."""
        lanes = machine.host().vectors.bits // options.bits
        numbers = sum(array[0].size * (lanes if len(array) > 1 else 1) for array, axis in arrays if axis)
        widest = _WIDEST_IF_HASTY if options.hasty else _WIDEST
        wide = any(math.prod(array.shape[1:]) > _WIDEST * array.shape[axis] for array, axis in arrays if axis)
        most = _MOST_STORED_IF_WIDE if wide else _MOST_STORED
        return options._replace(widest=widest, stores=numbers * options.bits // 8 <= most)

    @staticmethod
    def write(program: Program, options: KernelOptions) -> Source:
        return emit(program, plan(program.outputs, options.stores), machine.host().vectors, options.hasty)

    def __init__(self, recipe: Recipe) -> None:
        source: Source = recipe.source
        self.function, self.source = _function_of(source.text), source._replace(text="")
        self.forms, self.dtype, self.pattern = recipe.forms, np.dtype(f"float{recipe.bits}"), recipe.pattern
        widths = np.array([math.prod(like.shape[1:]) for like in leaves(self.pattern)])
        starts, widths = (np.repeat(counts, widths) for counts in (np.cumsum(widths) - widths, widths))
        self.places = np.column_stack([source.slots, starts, np.arange(len(starts)) - starts, widths]).astype(np.int64)
        self.frame_bytes = source.frame_slots * source.lanes * self.dtype.itemsize

    @property
    def addresses(self) -> tuple[Any, int]:
        """Those of the function and of its `places`, for a caller that is not Python."""
        return ctypes.cast(self.function, ctypes.c_void_p).value, self.places.ctypes.data

    def stored_bytes(self, rows: int) -> int:
        return self.source.row_bytes * (rows + OVERRUN)

    def padded(self, count: int) -> int:
        """Return the fits in whole vectors, for which the output must have room."""
        return -(-count // self.source.lanes) * self.source.lanes

    def __call__(self, arrays: list[ByRow], count: int, long: bool) -> Any:
        dtype, lanes = self.dtype, self.source.lanes
        rows = rows_of(arrays, count)
        given, inputs = [np.empty(0)], []
        for (array, _), form in zip(arrays, self.forms, strict=True):
            if form.is_given:
                given.append(array.ravel())
            else:
                inputs += [array.ctypes.data, *array.strides]
        numbers, addresses = np.concatenate(given), np.array(inputs, np.int64)
        padded = self.padded(count)
        out = allocate(padded * len(self.places) * dtype.itemsize).view(dtype)
        shares = _SHARES * threads.allowed_threads() if long and count > lanes and threads.are_free() else 1
        step = -(-padded // (shares * lanes)) * lanes

        def run(first: int, _held: Any = arrays) -> None:
            """It holds every array that the kernel uses, since after Ctrl-C it may outlive its caller."""
            common = [array.ctypes.data for array in (addresses, self.places, out)]
            frame = allocate(self.frame_bytes).view(dtype).reshape(-1, lanes)
            frame[: len(numbers)] = numbers[:, None]
            stored = allocate(self.stored_bytes(rows))
            self.function(frame.ctypes.data, stored.ctypes.data, *common, count, rows, first, min(first + step, count))

        threads.each(run, range(0, count, step))
        return self.unpacked(out, count)

    def unpacked(self, out: Array, count: int) -> Any:
        """Cut the kernel's output into the arrays of its result."""
        stop, padded = 0, self.padded(count)

        def result(like: Array) -> Array:
            nonlocal stop
            start, stop = stop, stop + padded * math.prod(like.shape[1:])
            return out[start:stop].reshape(padded, *like.shape[1:])[:count].astype(like.dtype, copy=False)

        return tree_map(result, self.pattern)
