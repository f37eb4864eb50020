"""Tells what PyTorch is doing to the code that runs: `torch.func`'s transformations, or tracing for a compiler."""

from collections.abc import Iterator

import torch
from torch._subclasses.fake_tensor import is_fake

from xglm_backends.protocol import Array

_FUNCTORCH = torch._C._functorch


def are_active() -> bool:
    """Whether the code is inside a function of `torch.func`."""
    return bool(torch._C._are_functorch_transforms_active())


def layers(array: Array) -> Iterator[Array]:
    """The tensor, and what it wraps for each transformation, down to the one that holds the values."""
    if not isinstance(array, torch.Tensor):  # A call may have some arrays that are still on the host.
        return
    yield array
    while _FUNCTORCH.is_functorch_wrapped_tensor(array):
        yield (array := _FUNCTORCH.get_unwrapped(array))


def is_mapped(array: Array) -> bool:
    return any(map(_FUNCTORCH.is_batchedtensor, layers(array)))


def is_differentiated(array: Array) -> bool:
    return bool(_FUNCTORCH.is_gradtrackingtensor(array))


def has_no_values(array: Array) -> bool:
    """Whether it only stands for a tensor, while a compiler traces the code."""
    plain = type(array) is torch.Tensor and not _FUNCTORCH.is_functorch_wrapped_tensor(array)
    return isinstance(array, torch.Tensor) and not plain and is_fake(array)


def any_at_all(flags: Array) -> bool:
    """Whether a flag is set in any member of the batches that are being mapped over."""
    return bool(list(layers(torch.as_tensor(flags)))[-1].any())
