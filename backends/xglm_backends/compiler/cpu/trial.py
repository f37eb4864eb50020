"""Decides whether kernels may run in this process.

When LLVM meets something that it cannot do, it ends the process, and no exception can be caught. So kernels are used
only on x86-64 Linux, where they are known to work, or after a child process has compiled and run some correctly.
Run as a script, this module is that child.
"""

import ctypes
import hashlib
import logging
import os
import subprocess
import sys
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from xglm_backends import backend_of
from xglm_backends.compiler.cache import disk
from xglm_backends.compiler.cache.calls import making
from xglm_backends.compiler.cpu.launch import launch
from xglm_backends.compiler.llvm import machine
from xglm_backends.protocol import Array, ByRow, KernelOptions

_ARCHITECTURES = ("x86_64", "aarch64", "arm64")  # The emitter knows the vector registers of no others.
_MOST_SECONDS = 120  # The trial takes a second or two, but much longer under an emulator.
_NO_ERROR_DIALOGS = 0x8003  # For Windows' SetErrorMode.


def obstacle() -> str | None:
    """Why kernels cannot run here, or None if they can. llvmlite must be installed."""
    with making:
        return _obstacle()


@cache
def _obstacle() -> str | None:
    processor, reason = machine.host(), None
    architecture = processor.triple.partition("-")[0]
    if architecture not in _ARCHITECTURES:
        reason = f"there are none for the architecture {architecture}"
    elif not machine.allows_executable_memory():
        reason = "the system forbids executable memory"
    elif not (architecture == "x86_64" and "-linux" in processor.triple):
        reason = _failure_of_trial(processor)
    if reason is not None:
        logging.getLogger("xglm").debug("Array code runs instead of kernels, because %s.", reason)
    return reason


def _failure_of_trial(processor: machine.Processor) -> str | None:
    """A pass is kept in the cache. A failure may have had a passing cause, so the next process tries again."""
    import llvmlite

    setting = "trial", processor, llvmlite.__version__, sys.executable, sys.version
    key = hashlib.sha256(repr(setting).encode()).hexdigest()
    if disk.read(key) is not None:
        return None
    # Where Python is frozen or embedded, sys.executable may be the user's own application.
    if getattr(sys, "frozen", False) or not os.path.basename(sys.executable or "").lower().startswith("python"):
        return "there is no Python interpreter in which to try them first"
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "XGLM_CACHE": ""},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_MOST_SECONDS,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except (OSError, subprocess.SubprocessError) as error:
        return f"their trial could not be run ({error})"
    if child.returncode != 0:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"their trial ended with the code {child.returncode} ({last_words})"
    if repr(processor).encode() not in child.stdout:
        return "their trial ran on another kind of processor"
    disk.write(key, b"passed")
    return None


def _sums(x: Array, y: Array) -> tuple[Array, Array]:
    """One pass of a Poisson fit: a log-likelihood, and XᵀWX."""
    xp = backend_of(x).xp
    mu = xp.exp(xp.sum(x, axis=2))
    return xp.sum(xp.where(y > 0, y * xp.log(mu), 0.0) - mu, axis=1), xp.matmul(x.mT, x * mu[:, :, None])


def _try_kernels() -> None:
    """Raise, or crash, unless kernels of both precisions and both speeds of compiling agree with NumPy."""
    rng = np.random.default_rng(0)
    for bits, hasty in product((32, 64), (False, True)):
        # So many columns need more than a page of stack, which on Windows takes a call of its own.
        x, y = rng.uniform(0, 0.2, (19, 70, 12)).astype(f"float{bits}"), rng.poisson(3, (19, 70)).astype(np.int8)
        options = KernelOptions(bits=bits, rebind=lambda value, _: value, package=None, era=None, hasty=hasty)
        found: Any = launch(partial(_sums, ByRow(x, 1), ByRow(y, 1)), len(x), options)[0]
        for got, wanted in zip(found, _sums(x, y), strict=True):
            if not np.allclose(got, wanted, rtol=1000 * np.finfo(x.dtype).eps, atol=0):
                raise ArithmeticError("a kernel disagrees with NumPy")


def _crash_quietly() -> None:
    """A failed trial must leave no core file and open no dialog."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetErrorMode(_NO_ERROR_DIALOGS)
    else:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


if __name__ == "__main__":
    _crash_quietly()
    _try_kernels()
    print(repr(machine.host()))
