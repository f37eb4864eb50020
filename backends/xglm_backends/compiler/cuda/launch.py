"""Runs a kernel on an NVIDIA GPU, for any library. No kernel is trusted until its results have been checked there."""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm_backends.buffers import Buffer
from xglm_backends.compiler.cache.calls import Recipe, Template, kernel_of, rows_of
from xglm_backends.compiler.cuda import driver
from xglm_backends.compiler.cuda.emit import emit_cuda
from xglm_backends.compiler.cuda.teams import WARP, Instructions, team_size
from xglm_backends.compiler.ir.graph import Op
from xglm_backends.compiler.ir.schedule import plan_without_stores
from xglm_backends.compiler.llvm import machine
from xglm_backends.compiler.trace.tracer import Program
from xglm_backends.protocol import Array, ByRow, Check, KernelOptions
from xglm_backends.registry import named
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
    job, inputs = job_of(call, count, options, check, buffer_of)
    if job is None:
        return None
    found = tree_map(lambda like: empty((count, *like.shape[1:]), like.dtype), job.kernel.pattern)
    ran = job.kernel.run(job, stream, inputs, list(map(buffer_of, leaves(found))))
    return job.kernel.without_idle_flags(found) if ran else None


class Job(NamedTuple):
    """What a launch needs beside its buffers and its stream. It is hashable."""

    kernel: "Kernel"
    fits: int
    rows: int
    template: Template
    check: Check


def job_of(
    call: partial[Any], count: int, options: KernelOptions, check: Check, buffer_of: Callable[[Array], Buffer]
) -> tuple[Job | None, list[Buffer]]:
    """Return the call's job, unless its kernel cannot be traced or has been rejected, and its inputs."""
    kernel, arrays, template = kernel_of(call, options, Kernel, buffer_of)
    job = None if kernel is None or kernel.rejected else Job(kernel, count, rows_of(arrays, count), template, check)
    return job, [array for array, _ in arrays]


def _by_numpy(template: Template, inputs: Sequence[Buffer], fit: int) -> Any:
    """Compute one fit again. Only NumPy is used, since this may be called from within a running program of JAX."""
    backend, arrays = named("numpy"), [own.read(np.array([fit % own.shape[0]])) for own in inputs]
    with backend.running(arrays[0]):
        return template.run(backend, arrays)


class _Source(NamedTuple):
    text: str
    instructions: Instructions
    abandons: bool  #: Whether it has a branch that could not be traced.
    hasty: bool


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
        return _Source(
            text=emit_cuda(program, steps, options.hasty),
            instructions=Instructions.of(steps, program.bits),
            abandons=program.outputs[-1].op != Op.CONSTANT or bool(program.outputs[-1].value),
            hasty=options.hasty,
        )

    def __init__(self, recipe: Recipe) -> None:
        self.source: _Source = recipe.source
        self.pattern = recipe.pattern
        self.functions: dict[int, Any] = {}  #: For each device.
        self.trusted: set[tuple[int, int]] = set()  #: Devices and sizes of teams.
        self.rejected = False

    def run(self, job: Job, stream: driver.Stream, inputs: Sequence[Buffer], outputs: Sequence[Buffer]) -> bool:
        """Queue the kernel, and say whether its outputs may be used. That takes a wait only until it is trusted."""
        if self.rejected:
            return False
        count, device = job.fits, stream.device
        team = team_size(self.source.instructions, count, job.rows)
        arguments = [count, job.rows, team]
        arguments += [number for buffer in inputs for number in (buffer.address, *buffer.strides)]
        arguments += [buffer.address for buffer in outputs]
        threads = max(team, WARP)
        try:
            if device not in self.functions:
                self.functions[device] = driver.load(device, machine.ptx_of(self.source.text), self.source.hasty)
            driver.launch(self.functions[device], stream, -(-count * team // threads), threads, arguments)
        except RuntimeError as error:  # The driver's, or LLVM's.
            return self._reject(f"could not be loaded or started ({error})")
        if (device, team) not in self.trusted:
            found = self.without_idle_flags(with_leaves(self.pattern, outputs))
            agrees = job.check(found, partial(_by_numpy, job.template, inputs))
            if agrees is False:
                return self._reject(f"disagrees with array code, in teams of {team}")
            if agrees:
                self.trusted.add((device, team))
        logging.getLogger("xglm").debug("A CUDA kernel has taken %d fits, in teams of %d threads.", count, team)
        return True

    def without_idle_flags(self, found: tuple[Any, Any]) -> tuple[Any, Any]:
        """Put None for the flags of the abandoned fits if there can be none, so that nobody waits to read them."""
        return found if self.source.abandons else (found[0], None)

    def _reject(self, cause: str) -> bool:
        self.rejected = True
        warnings.warn(
            f"xglm's CUDA kernel {cause}, so array code runs instead. The results are not affected. "
            'Please report this, with the output of benchmarks/gpu.py. engine="arrays" avoids the attempt.',
            RuntimeWarning,
            stacklevel=1,
        )
        return False
