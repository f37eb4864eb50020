"""Launches a CUDA kernel from within a program of JAX, on the buffers and the stream that XLA hands to a callback."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from xglm_backends.buffers import Buffer
from xglm_backends.compiler.cuda import driver
from xglm_backends.compiler.cuda.launch import Job, job_of
from xglm_backends.protocol import Array, Check, KernelOptions
from xglm_backends.trees import leaves, with_leaves


def launch(call: partial[Any], count: int, options: KernelOptions, check: Check) -> Any:
    """As `Backend.kernel`. If the kernel is rejected while a program runs, it abandons every fit."""
    job, inputs = job_of(call, count, options, check, _unplaced)
    if job is None:
        return None
    kernel, outputs = job.kernel, _in_program(job, [buffer.array for buffer in inputs])
    if not kernel.trusted and not isinstance(outputs[0], jax.core.Tracer):
        jax.block_until_ready(outputs)
    return None if kernel.rejected else with_leaves(kernel.pattern, outputs)


def _unplaced(array: Array) -> Buffer:
    narrow = jax.numpy.isdtype(array.dtype, "real floating") and array.dtype.itemsize < 4
    return _dense(array.astype(np.float32) if narrow else array, address=0, stream=driver.Stream(0, 0))


def _dense(array: Any, address: int, stream: driver.Stream) -> Buffer:
    """XLA gives a callback its arrays in C order."""
    shape, dtype = tuple(array.shape), np.dtype(array.dtype)
    strides = tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))

    def read(positions: Any) -> Any:
        fits = np.empty((len(positions), *shape[1:]), dtype)
        firsts = np.flatnonzero(np.diff(positions, prepend=-2) != 1)  # Of the runs of neighbours.
        for first, run in zip(firsts, np.split(fits, firsts[1:]), strict=True):
            driver.copy_to_host(stream, run.ctypes.data, address + int(positions[first]) * strides[0], run.nbytes)
        return fits

    return Buffer(array, address, shape, strides, dtype, read)


def _address(buffer: Any) -> int:
    return buffer.__cuda_array_interface__["data"][0]


def _stream(context: Any) -> int:
    return context.stream


@partial(jax.jit, static_argnums=0)
def _in_program(job: Job, arrays: list[Array]) -> list[Array]:
    kernel, count = job.kernel, job.fits

    def run(context: Any, results: list[Any], given: list[Any]) -> None:
        stream = driver.Stream(driver.device_of(_address(results[0])), _stream(context))
        inputs, outputs = ([_dense(own, _address(own), stream) for own in group] for group in (given, results))
        if not kernel.run(job, stream, inputs, outputs):
            for buffer in outputs:  # The last has the flags of the abandoned fits.
                driver.fill(stream, buffer.address, int(buffer is outputs[-1]), count * buffer.strides[0])

    likes = [jax.ShapeDtypeStruct((count, *like.shape[1:]), like.dtype) for like in leaves(kernel.pattern)]
    return buffer_callback(run, likes)(arrays)
