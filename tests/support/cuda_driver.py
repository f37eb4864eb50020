"""A mock of NVIDIA's driver, which is called through the C interface and runs kernels in the PTX interpreter.

Its device memory is the host's. Like the real one, it loads and launches only in the context that is current.
"""

import ctypes
import threading
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_ubyte, c_uint, c_uint64, c_void_p
from functools import cache, lru_cache
from types import SimpleNamespace
from typing import NamedTuple

import ptx
from xglm_backends.compiler.cache import calls
from xglm_backends.compiler.cuda import driver

INVALID_PTX, UNKNOWN = 218, 999
NAMES = {INVALID_PTX: b"CUDA_ERROR_INVALID_PTX", UNKNOWN: b"CUDA_ERROR_UNKNOWN"}
_CONTEXTS = 0x7000_0000_0000  # Handles need all their 64 bits.


class Launch(NamedTuple):
    device: int
    stream: int
    blocks: int
    threads: int
    arguments: list


class Driver(threading.local):
    """Each thread has its own stack of contexts."""

    def __init__(self, seen):
        self.seen, self.stack = seen, []

    def cuInit(self, flags: c_uint):
        self.seen.started = flags == 0

    def cuGetErrorName(self, code: c_int, name: POINTER(c_char_p)):
        name[0] = NAMES[code]

    def cuDeviceGet(self, device: POINTER(c_int), ordinal: c_int):
        assert self.seen.started
        device[0] = ordinal

    def cuDevicePrimaryCtxRetain(self, context: POINTER(c_void_p), device: c_int):
        context[0] = _CONTEXTS + device

    def cuCtxPushCurrent_v2(self, context: c_void_p):
        self.stack.append(context - _CONTEXTS)

    def cuCtxPopCurrent_v2(self, context: POINTER(c_void_p)):
        context[0] = _CONTEXTS + self.stack.pop()

    def cuModuleLoadDataEx(
        self, module: POINTER(c_void_p), image: c_char_p, count: c_uint, keys: POINTER(c_int), values: POINTER(c_void_p)
    ):
        options = dict(zip(keys[:count], values[:count], strict=True))
        if b"kernel" not in image:
            ctypes.memmove(options[5], b"ptxas fatal\0", min(12, options[6]))
            return INVALID_PTX
        self.seen.modules.append((self.stack[-1], self.seen.load(image.decode())))
        module[0] = _CONTEXTS + len(self.seen.modules) - 1
        return None

    def cuModuleGetFunction(self, function: POINTER(c_void_p), module: c_void_p, name: c_char_p):
        assert self.seen.modules[module - _CONTEXTS][1].name == name.decode()
        function[0] = module

    def cuLaunchKernel(
        self,
        function: c_void_p,
        blocks: c_uint,
        blocks_y: c_uint,
        blocks_z: c_uint,
        threads: c_uint,
        threads_y: c_uint,
        threads_z: c_uint,
        shared: c_uint,
        stream: c_void_p,
        places: POINTER(POINTER(c_int64)),
        extra: c_void_p,
    ):
        device, module = self.seen.modules[function - _CONTEXTS]
        assert self.stack == [device]
        assert (blocks_y, blocks_z, threads_y, threads_z, shared, extra) == (1, 1, 1, 1, 0, None)
        arguments = [places[k][0] for k in range(module.parameters)]
        self.seen.launches.append(Launch(device, stream or 0, blocks, threads, arguments))
        module.launch(blocks, threads, arguments, self.seen.allowed)
        self.seen.allowed.clear()

    def cuPointerGetAttribute(self, value: POINTER(c_int), attribute: c_int, address: c_uint64):
        assert attribute == 9 and address
        value[0] = self.seen.device_of_memory

    def cuStreamSynchronize(self, stream: c_void_p):
        assert self.stack and (stream or 0) == self.seen.launches[-1].stream

    def cuMemcpyDtoH_v2(self, target: c_void_p, source: c_uint64, size: c_size_t):
        assert self.stack
        ctypes.memmove(target, source, size)

    def cuMemsetD8Async(self, address: c_uint64, byte: c_ubyte, size: c_size_t, stream: c_void_p):
        assert self.stack
        ctypes.memset(address, byte, size)


def _exported(method, errors):
    def function(*arguments):
        try:
            return method(*arguments) or 0
        except Exception as error:  # It could not pass through the C interface.
            errors.append(error)
            return UNKNOWN

    return ctypes.CFUNCTYPE(c_int, *method.__annotations__.values())(function)


def install(monkeypatch):
    """Put a new mock in the driver's place, with no kernel loaded yet. Return its record, which may be changed."""
    seen = SimpleNamespace(modules=[], launches=[], errors=[], load=ptx.Module, allowed=[], device_of_memory=0)
    mock = Driver(seen)
    functions = {name: _exported(getattr(mock, name), seen.errors) for name in dir(mock) if name.startswith("cu")}
    monkeypatch.setattr(driver, "_open", lambda: SimpleNamespace(**functions))
    for name in ("_library", "_primary_context"):
        monkeypatch.setattr(driver, name, cache(getattr(driver, name).__wrapped__))
    monkeypatch.setattr(calls, "_kernel", lru_cache(calls._kernel.__wrapped__))
    return seen
