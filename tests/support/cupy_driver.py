"""Loads and launches a kernel through real CuPy with no GPU, and prints what would have reached the driver.

CuPy's compiled modules call each other through exported pointers. Those to the driver are replaced before its
other modules are imported.
"""

import ctypes
import json
import sys
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p, py_object
from pathlib import Path

from cupy_backends.cuda.api import driver, runtime

path, (grid, block, arguments) = sys.argv[1], json.loads(sys.argv[2])
STREAM, seen, alive = 1234, {}, []
ctypes.pythonapi.PyCapsule_SetPointer.argtypes = [py_object, c_void_p]


def exported(module, result, *parameters):
    def replace(function):
        alive.append(ctypes.PYFUNCTYPE(result, *parameters)(function))
        ctypes.pythonapi.PyCapsule_SetPointer(module.__pyx_capi__[function.__name__], ctypes.cast(alive[-1], c_void_p))

    return replace


@exported(runtime, py_object)
def _ensure_context():
    pass


@exported(runtime, c_int)
def getDevice():
    return 0


@exported(runtime, c_int)
def getDeviceCount():
    return 1


@exported(driver, c_size_t, py_object)
def moduleLoadData(image):
    seen["image"] = c_char_p(image).value.decode()
    return 1


@exported(driver, py_object)
def moduleUnload():
    pass


@exported(driver, c_size_t, c_size_t, py_object)
def moduleGetFunction(module, name):
    seen["name"] = name
    return 2


@exported(driver, py_object, c_size_t, *[c_uint] * 7, c_size_t, ctypes.POINTER(ctypes.POINTER(ctypes.c_int64)))
def launchKernel(function, *given):
    *seen["sizes"], stream, pointers = given
    seen["on the current stream"] = stream == STREAM
    seen["arguments"] = [pointers[k][0] for k in range(len(arguments))]


class Stream:
    def __cuda_stream__(self):
        return 0, STREAM


def main():
    import cupy
    import numpy as np

    module = cupy.cuda.Module()
    module.load(Path(path).read_bytes())
    with cupy.cuda.Stream.from_external(Stream()):
        module.get_function("kernel")(tuple(grid), tuple(block), tuple(map(np.int64, arguments)))
    print(json.dumps(seen))


main()
