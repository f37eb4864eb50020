"""NVIDIA's driver, by ctypes. The signatures and the constants are those of cuda.h.

CuPy, PyTorch and JAX all work in a device's primary context, so their memory and their streams are valid in it.
"""

import ctypes
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_ubyte, c_uint, c_uint64, c_void_p
from functools import cache
from typing import Any, NamedTuple

_SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadDataEx": [POINTER(c_void_p), c_char_p, c_uint, POINTER(c_int), POINTER(c_void_p)],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
    "cuPointerGetAttribute": [c_void_p, c_int, c_uint64],
    "cuStreamSynchronize": [c_void_p],
    "cuMemcpyDtoH_v2": [c_void_p, c_uint64, c_size_t],
    "cuMemsetD8Async": [c_uint64, c_ubyte, c_size_t, c_void_p],
}
_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE_BYTES, _JIT_OPTIMIZATION_LEVEL = 5, 6, 7
_USUAL_LEVEL, HASTY_LEVEL = 4, 1  # Of optimisation. The second assembles a long program in a third of the time.
_POINTER_ATTRIBUTE_DEVICE_ORDINAL = 9
_LOG_BYTES = 2048  # Enough for the first few complaints of the driver's assembler.


class DriverError(RuntimeError):
    """The driver is missing, or has refused a call."""


class Stream(NamedTuple):
    """Where work is queued."""

    device: int
    handle: int


def _open() -> Any:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


@cache
def _library() -> Any:
    try:
        library = _open()
        for name, parameters in _SIGNATURES.items():
            getattr(library, name).argtypes = parameters
    except (OSError, AttributeError) as error:
        raise DriverError(f"NVIDIA's driver cannot be used: {error}") from error
    return library


def _call(function: str, *arguments: Any) -> None:
    if code := getattr(_library(), function)(*arguments):
        name = c_char_p()
        _library().cuGetErrorName(code, byref(name))
        raise DriverError(f"{function} gave {name.value.decode() if name.value else code}")


@cache
def _primary_context(number: int) -> c_void_p:
    """It is retained for the life of the process, as the libraries retain it."""
    device, context = c_int(), c_void_p()
    _call("cuInit", 0)
    _call("cuDeviceGet", byref(device), number)
    _call("cuDevicePrimaryCtxRetain", byref(context), device)
    return context


@contextmanager
def _on(device: int) -> Iterator[None]:
    """Make the device current in this thread, and leave the caller's as it was."""
    _call("cuCtxPushCurrent_v2", _primary_context(device))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", byref(c_void_p()))


def load(device: int, ptx: bytes, hasty: bool) -> c_void_p:
    """Have the driver compile PTX for the device, and return its function `kernel`."""
    module, function, log = c_void_p(), c_void_p(), ctypes.create_string_buffer(_LOG_BYTES)
    options = (c_int * 3)(_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE_BYTES, _JIT_OPTIMIZATION_LEVEL)
    values = (c_void_p * 3)(ctypes.addressof(log), _LOG_BYTES, HASTY_LEVEL if hasty else _USUAL_LEVEL)
    with _on(device):
        try:
            _call("cuModuleLoadDataEx", byref(module), ptx, len(options), options, values)
        except DriverError as error:
            raise DriverError(f"{error} {log.value.decode(errors='replace')}".strip()) from None
        _call("cuModuleGetFunction", byref(function), module, b"kernel")
    return function


def launch(function: c_void_p, stream: Stream, blocks: int, threads: int, arguments: Sequence[int]) -> None:
    """Queue a function whose arguments all have 64 bits, with so many threads in each block."""
    values = (ctypes.c_int64 * len(arguments))(*arguments)
    places = (c_void_p * len(arguments))(*(ctypes.addressof(values) + 8 * k for k in range(len(arguments))))
    with _on(stream.device):
        _call("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, stream.handle, places, None)


def device_of(address: int) -> int:
    """Return the number of the device whose memory holds the address."""
    number = c_int()
    _call("cuPointerGetAttribute", byref(number), _POINTER_ATTRIBUTE_DEVICE_ORDINAL, address)
    return number.value


def copy_to_host(stream: Stream, target: int, source: int, size: int) -> None:
    """Wait for the stream, and copy so many bytes."""
    with _on(stream.device):
        _call("cuStreamSynchronize", stream.handle)
        _call("cuMemcpyDtoH_v2", target, source, size)


def fill(stream: Stream, address: int, byte: int, size: int) -> None:
    """Queue the setting of so many bytes."""
    with _on(stream.device):
        _call("cuMemsetD8Async", address, byte, size, stream.handle)
