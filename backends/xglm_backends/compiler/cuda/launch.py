"""Runs a kernel on a GPU through CuPy. No kernel is trusted until its results have been checked there."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xglm_backends.compiler.cache.calls import Recipe, kernel_of, rows_of
from xglm_backends.compiler.cuda.emit import LARGEST_TEAM, SMALLEST_TEAM, WARP, emit_cuda
from xglm_backends.compiler.ir.schedule import plan_without_stores
from xglm_backends.compiler.llvm import machine
from xglm_backends.compiler.trace.tracer import Program
from xglm_backends.protocol import ByRow, KernelOptions
from xglm_backends.trees import leaves, tree_map

_BUSY_THREADS = 2**15  # So many fill a large card, at these kernels' use of registers.
_ROWS_FOR_EACH_THREAD = 8  # With fewer, exchanging the totals costs more than finding them.


def team_size(fits: int, rows: int) -> int:
    """Up to a warp, the rows decide. A team grows beyond that only while the fits are too few to fill the card."""
    team = SMALLEST_TEAM
    while team < LARGEST_TEAM and team * _ROWS_FOR_EACH_THREAD < rows and (team < WARP or team * fits < _BUSY_THREADS):
        team *= 2
    return team


def launch_cuda(
    cupy: Any, call: partial[Any], count: int, options: KernelOptions, check: Callable[[Any], bool | None]
) -> Any:
    """As `Backend.kernel`, on the current device and its current stream."""
    kernel, arrays = kernel_of(call, options, _Kernel)
    return None if kernel is None else kernel(cupy, arrays, count, check)


class _Kernel:
    @staticmethod
    def processor() -> machine.Processor:
        return machine.NVIDIA

    @staticmethod
    def suited(options: KernelOptions, arrays: list[ByRow]) -> KernelOptions:
        return options

    @staticmethod
    def write(program: Program, options: KernelOptions) -> str:
        return emit_cuda(program, plan_without_stores(program.outputs))

    def __init__(self, recipe: Recipe) -> None:
        self.text, self.pattern = recipe.source, recipe.pattern
        self.functions: dict[int, Any] = {}  #: For each device.
        self.trusted: set[tuple[int, int]] = set()  #: Devices and sizes of teams.
        self.failed = False

    def __call__(self, cupy: Any, arrays: list[ByRow], count: int, check: Callable[[Any], bool | None]) -> Any:
        if self.failed:
            return None
        rows, device = rows_of(arrays, count), arrays[0].array.device.id
        team = team_size(count, rows)
        result = tree_map(lambda like: cupy.empty((count, *like.shape[1:]), like.dtype), self.pattern)
        numbers = [count, rows, team]
        numbers += [number for array, _ in arrays for number in (array.data.ptr, *array.strides)]
        numbers += [array.data.ptr for array in leaves(result)]
        block = max(team, WARP)
        try:
            self._function(cupy, device)((-(-count * team // block),), (block,), tuple(map(np.int64, numbers)))
        except Exception as error:  # The driver's errors, and LLVM's, have no common class.
            return self._give_up(f"could not be loaded or started ({type(error).__name__}: {error})")
        if (device, team) not in self.trusted:
            agrees = check(result)
            if agrees is False:
                return self._give_up("disagrees with array code")
            if agrees:
                self.trusted.add((device, team))
        return result

    def _function(self, cupy: Any, device: int) -> Any:
        if device not in self.functions:
            module = cupy.cuda.Module()
            module.load(machine.ptx_of(self.text))
            self.functions[device] = module.get_function("kernel")
        return self.functions[device]

    def _give_up(self, cause: str) -> Any:
        self.failed = True
        warnings.warn(
            f"xglm's CUDA kernel {cause}, so array code runs instead. The results are not affected. "
            'Please report this, with the output of "python -m xglm.conformance --backend cupy --engine compiled". '
            'engine="arrays" avoids the attempt.',
            RuntimeWarning,
            stacklevel=1,
        )
