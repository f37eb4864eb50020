"""Restores ordinary floating-point arithmetic on a thread of XLA's, which flushes subnormal numbers to zero.

A fit must not depend on who calls it, and a kernel that was traced under that setting would go into the cache.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_ENVIRONMENT_BYTES = 128  # More than C's `fenv_t` takes on any system.
_C = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def _environment() -> ctypes.Array[ctypes.c_char]:
    _C.fegetenv(found := ctypes.create_string_buffer(_ENVIRONMENT_BYTES))
    return found


_USUAL = _environment() if hasattr(_C, "fesetenv") else None  # That of the thread that first hands over a JAX array.


@contextmanager
def with_subnormals() -> Iterator[None]:
    """Give this thread, and those that it starts, the floating-point settings of Python's own."""
    if _USUAL is None:
        yield
        return
    own = _environment()
    _C.fesetenv(_USUAL)
    try:
        yield
    finally:
        _C.fesetenv(own)
