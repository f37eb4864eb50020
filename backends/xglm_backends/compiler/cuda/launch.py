"""Runs a kernel on an NVIDIA GPU, for any library. No kernel is trusted until its results have been checked there."""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from xglm_backends.buffers import Buffer
from xglm_backends.compiler.cache.calls import Recipe, kernel_of, rows_of
from xglm_backends.compiler.cuda import driver
from xglm_backends.compiler.cuda.emit import emit_cuda
from xglm_backends.compiler.cuda.teams import WARP, Instructions, team_size
from xglm_backends.compiler.ir.schedule import plan_without_stores
from xglm_backends.compiler.llvm import machine
from xglm_backends.compiler.trace.tracer import Program
from xglm_backends.protocol import Array, ByRow, Check, KernelOptions
from xglm_backends.trees import leaves, tree_map, with_leaves


def launch_cuda(
    call: partial[Any],
    count: int,
    options: KernelOptions,
    check: Check,
    stream: driver.Stream,
    buffer_of: Callable[[Array], Buffer],
    empty: Callable[[tuple[int, ...], Any], Array],
) -> Any:
    """As `Backend.kernel`, for a library that can show its arrays as buffers, and make `empty` ones."""
    kernel, inputs, rows = loaded(call, count, options, buffer_of)
    if kernel is None:
        return None
    result = tree_map(lambda like: empty((count, *like.shape[1:]), like.dtype), kernel.pattern)
    return result if kernel.run(stream, inputs, list(map(buffer_of, leaves(result))), rows, check) else None


def loaded(
    call: partial[Any], count: int, options: KernelOptions, buffer_of: Callable[[Array], Buffer]
) -> tuple["Kernel | None", list[Buffer], int]:
    """Return the call's kernel, unless it cannot be traced or has been rejected, with its inputs and their rows."""
    kernel, arrays = kernel_of(call, options, Kernel, buffer_of)
    return None if kernel is None or kernel.rejected else kernel, [array for array, _ in arrays], rows_of(arrays, count)


class _Source(NamedTuple):
    text: str
    instructions: Instructions


class Kernel:
    """One program, on every device that it has been launched on."""

    @staticmethod
    def processor() -> machine.Processor:
        return machine.NVIDIA

    @staticmethod
    def suited(options: KernelOptions, arrays: list[ByRow]) -> KernelOptions:
        return options

    @staticmethod
    def write(program: Program, options: KernelOptions) -> _Source:
        steps = plan_without_stores(program.outputs)
        return _Source(emit_cuda(program, steps), Instructions.of(steps, program.bits))

    def __init__(self, recipe: Recipe) -> None:
        (self.text, self.instructions), self.pattern = recipe.source, recipe.pattern
        self.functions: dict[int, Any] = {}  #: For each device.
        self.trusted: set[tuple[int, int]] = set()  #: Devices and sizes of teams.
        self.rejected = False

    def run(
        self, stream: driver.Stream, inputs: Sequence[Buffer], outputs: Sequence[Buffer], rows: int, check: Check
    ) -> bool:
        """Queue the kernel, and say whether its outputs may be used. That takes a wait only until it is trusted."""
        if self.rejected:
            return False
        count, device = outputs[0].shape[0], stream.device
        team = team_size(self.instructions, count, rows)
        arguments = [count, rows, team]
        arguments += [number for buffer in inputs for number in (buffer.address, *buffer.strides)]
        arguments += [buffer.address for buffer in outputs]
        threads = max(team, WARP)
        try:
            if device not in self.functions:
                self.functions[device] = driver.load(device, machine.ptx_of(self.text))
            driver.launch(self.functions[device], stream, -(-count * team // threads), threads, arguments)
        except RuntimeError as error:  # The driver's, or LLVM's.
            return self._reject(f"could not be loaded or started ({error})")
        if (device, team) not in self.trusted:
            agrees = check(inputs, with_leaves(self.pattern, outputs))
            if agrees is False:
                return self._reject(f"disagrees with array code, in teams of {team}")
            if agrees:
                self.trusted.add((device, team))
        logging.getLogger("xglm").debug("A CUDA kernel has taken %d fits, in teams of %d threads.", count, team)
        return True

    def _reject(self, cause: str) -> bool:
        self.rejected = True
        warnings.warn(
            f"xglm's CUDA kernel {cause}, so array code runs instead. The results are not affected. "
            'Please report this, with the output of benchmarks/gpu.py. engine="arrays" avoids the attempt.',
            RuntimeWarning,
            stacklevel=1,
        )
        return False
