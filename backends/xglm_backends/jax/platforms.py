"""Where JAX's arrays lie. For traced ones that is settled only when their program is lowered."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xglm_backends.jax.meshes import is_on_one_device
from xglm_backends.protocol import Array, T
from xglm_backends.trees import leaves

#: Whether what is being traced is an operation that is being lowered for one NVIDIA GPU.
lowering_for_cuda = ContextVar("lowering_for_cuda", default=False)


def is_tracing() -> bool:
    """Whether a program is being traced, in which even the work on constants takes part."""
    return isinstance(jnp.add(0, 0), jax.core.Tracer)


def devices_of(tree: Any) -> set[Any]:
    """Return the devices of those arrays that are not traced."""
    placed = (a for a in leaves(tree) if isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer))
    return {device for array in placed for device in array.devices()}


def platform_of(like: Array) -> str:
    """Return "cpu", "gpu" or "tpu". For a traced array it is a guess, on which only speed may depend."""
    if devices := devices_of(like):
        return devices.pop().platform
    return "gpu" if lowering_for_cuda.get() else jax.default_backend()


def lies_on_one_nvidia_gpu(tree: Any) -> bool:
    if is_tracing() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves(tree)):
        return lowering_for_cuda.get()
    devices = devices_of(tree)
    return len(devices) == 1 and is_on_one_device(tree) and "cuda" in devices.pop().client.platform_version.lower()


def by_platform(array: Array, on_cpu: Callable[[Array], T], elsewhere: Callable[[Array], T]) -> T:
    """Choose between two ways once the platform is known. The CPU's must be right anywhere, if slower."""
    if jax.default_backend() == "cpu" and not lowering_for_cuda.get():  # Tracing the other would only cost time.
        return on_cpu(array)
    return lax.platform_dependent(array, cpu=on_cpu, default=elsewhere)
