"""Lets XLA call a kernel without Python, through a handler for its foreign function interface.

A call through Python takes far longer than a small fit. The handler is a few lines of LLVM's IR, written for the shapes
at hand. It follows the structures in jaxlib's include/xla/ffi/api/c_api.h, at the version below.
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xglm_backends.operations import KernelCall
from xglm_backends.protocol import Array

_VERSION = (0, 3)  # XLA refuses a handler whose version it no longer supports.
_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # Offsets in XLA_FFI_CallFrame.
_METADATA = _DATA = _API_VERSION = 24  # Those in its extension, in XLA_FFI_Buffer, and in XLA_FFI_Metadata.
_ALIGNMENT = 64  # Bytes, as the kernel wants its memory.
_numbers = count()


def call_kernel(call: KernelCall, arrays: Sequence[Array]) -> tuple[Array, Callable[[Array], Any]] | None:
    """Add the kernel to the program. Return its packed results and how to unpack them, unless there is none."""
    from xglm_backends.compiler.cpu.launch import loaded

    kernel, views = loaded(call.call, call.options)
    if kernel is None:
        return None
    forms, padded = kernel.forms, kernel.padded(call.count)
    rows = next(array.shape[axis] for array, axis in views if axis)
    strides = tuple(array.strides for (array, _), form in zip(views, forms, strict=True) if not form.is_given)
    numbers = [a.reshape(-1).astype(kernel.dtype) for a, form in zip(arrays, forms, strict=True) if form.is_given]
    given = jnp.repeat(jnp.concatenate([*numbers, jnp.zeros(1, kernel.dtype)]), kernel.source.lanes)
    if (name := _registered(kernel, call.count, rows, strides, given.nbytes)[0]) is None:
        return None
    results = (
        jax.ShapeDtypeStruct((padded * len(kernel.places),), kernel.dtype),
        jax.ShapeDtypeStruct((sum(_scratch(kernel, rows, given.nbytes)) + _ALIGNMENT,), np.uint8),
    )
    read = [array for array, form in zip(arrays, forms, strict=True) if not form.is_given]
    packed = jax.ffi.ffi_call(name, results)(given, *read)[0]
    return packed, lambda out: kernel.unpacked(out, call.count)


def _scratch(kernel: Any, rows: int, given: int) -> list[int]:
    """Return the bytes of the frame and of the stored rows, each rounded up to the alignment."""
    sizes = max(kernel.frame_bytes, given), kernel.stored_bytes(rows)
    return [_ALIGNMENT * math.ceil(size / _ALIGNMENT) for size in sizes]


@cache  # A handler cannot be taken back, so it and its kernel must stay loaded.
def _registered(kernel: Any, fits: int, rows: int, strides: tuple[tuple[int, ...], ...], given: int) -> tuple[Any, Any]:
    from xglm_backends.compiler.llvm import machine

    name, function = (
        f"xglm_kernel_{next(_numbers)}",
        machine.passing_function(_text(kernel, fits, rows, strides, given)),
    )
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
    except jax.errors.JaxRuntimeError:
        logging.getLogger("xglm").debug("XLA refuses the handler, so kernels are called from Python.", exc_info=True)
        return None, None
    return name, function


def _text(kernel: Any, fits: int, rows: int, strides: tuple[tuple[int, ...], ...], given: int) -> str:
    from xglm_backends.compiler.llvm.assembly import Function

    f = Function(bits=64, lanes=1)

    def pointer(base: str, offset: int) -> str:
        return f.new(f"load ptr, ptr {f.at(base, offset)}")

    def buffer(offset: int, k: int) -> str:
        return pointer(pointer(pointer("%call", offset), 8 * k), _DATA)

    table = f.new(f"alloca i64, i64 {sum(1 + len(own) for own in strides)}")
    extension = pointer("%call", _EXTENSION)
    with f.only_if(f.new(f"icmp ne ptr {extension}, null")):  # XLA only asks for the version.
        version = f.at(pointer(extension, _METADATA), _API_VERSION)
        f.lines += [f"store i32 {part}, ptr {f.at(version, 4 * k)}" for k, part in enumerate(_VERSION)]
        f.lines += ["ret ptr null", f"{f.label()}:"]
    words = [
        w for k, own in enumerate(strides) for w in (f"ptr {buffer(_ARGUMENTS, k + 1)}", *(f"i64 {s}" for s in own))
    ]
    f.lines += [f"store {word}, ptr {f.at(table, 8 * k)}" for k, word in enumerate(words)]
    start = f.new(f"ptrtoint ptr {f.at(buffer(_RESULTS, 1), _ALIGNMENT - 1)} to i64")
    frame, numbers = f.new(f"inttoptr i64 {f.new(f'and i64 {start}, {-_ALIGNMENT}')} to ptr"), buffer(_ARGUMENTS, 0)
    with f.counting(0, given, 4) as k:
        f.lines.append(f"store i32 {f.new(f'load i32, ptr {f.at(numbers, k)}')}, ptr {f.at(frame, k)}")
    function, places = (f.new(f"inttoptr i64 {address} to ptr") for address in kernel.addresses)
    pointers = frame, f.at(frame, _scratch(kernel, rows, given)[0]), table, places, buffer(_RESULTS, 0)
    arguments = [*(f"ptr {p}" for p in pointers), *(f"i64 {number}" for number in (fits, rows, 0, fits))]
    return "\n".join(
        [
            "define ptr @kernel(ptr %call) {",
            *f.lines,
            f"call void {function}({', '.join(arguments)})",
            "ret ptr null\n}",
        ]
    )
