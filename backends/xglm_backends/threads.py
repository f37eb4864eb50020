"""Threads over blocks, with BLAS held to one thread meanwhile."""

import contextvars
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_nested = contextvars.ContextVar("nested", default=False)


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _cpu_quota() -> float:
    """The CPUs that a container's control group allows, under either version of the interface."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", f).read_text() for f in files).split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf


def _is_per_thread(library: Any) -> bool:
    """Whether each thread has a limit of its own in this library, not the process as a whole."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _set_limit(library: Any, count: int) -> None:
    """threadpoolctl 3.8 ignores all threads but the first that sets OpenBLAS's limit, until that is told to let go."""
    let_go = getattr(library, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    library.set_num_threads(count)
    let_go(force=True)


def _limited(per_thread: bool) -> list[tuple[Any, int]]:
    """Limit the libraries of one kind to one thread. Gives each with the limit that it had."""
    found = [(one, one.get_num_threads()) for one in _blas_libraries() if _is_per_thread(one) == per_thread]
    _restore([(library, 1) for library, _ in found])
    return found


def _restore(found: list[tuple[Any, int]]) -> None:
    for library, count in found:
        _set_limit(library, count)


class _Holder(threading.local):
    depth = 0
    found: list[tuple[Any, int]]


class _BlasHold:
    """The first thread in limits BLAS, and the last one out restores it.

    Holding it for every fit, threaded or not, makes results independent of the thread count.
    """

    def __init__(self) -> None:
        self._lock, self._own, self._holders = threading.Lock(), _Holder(), 0
        self._found: list[tuple[Any, int]] = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._forked
            )

    def __enter__(self) -> None:
        if self._own.depth == 0:
            with self._lock:
                self._own.found = _limited(per_thread=True)
                if self._holders == 0:
                    self._found = _limited(per_thread=False)
                self._holders += 1
        self._own.depth += 1

    def __exit__(self, *error: object) -> None:
        self._own.depth -= 1
        if self._own.depth == 0:
            with self._lock:
                self._holders -= 1
                _restore(self._own.found + self._found * (self._holders == 0))

    def _forked(self) -> None:
        """Of the threads that held it, only the one that forked goes on in the child."""
        held, self._holders = self._holders > 0, int(self._own.depth > 0)
        self._lock.release()
        _restore(self._found * (held and self._holders == 0))

    @property
    def limits(self) -> list[int]:
        """Those that the caller had set. Only for a thread that holds it."""
        return [count for _, count in self._own.found + self._found]


blas_hold = _BlasHold()


def allowed_threads() -> int:
    """The least of the CPU allowance, OMP_NUM_THREADS and the caller's BLAS limit."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    with blas_hold:
        limits = [cpus, _cpu_quota(), int(asked) if asked.isdigit() else cpus, *blas_hold.limits]
    return max(1, int(min(limits)))


def are_free() -> bool:
    """Whether `each` would share its items out, as it does unless it is within another."""
    return not _nested.get()


def each(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, in order. The first error, or Ctrl-C, stops every thread after its item."""
    count = 1 if len(items) < 2 or _nested.get() else min(allowed_threads(), len(items))
    if count == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))
    errors: list[BaseException] = []

    def work(busy: threading.Lock) -> None:
        _nested.set(True)
        try:
            with busy, blas_hold:
                while not errors and (i := next(waiting, None)) is not None:
                    results[i] = function(items[i])
        except BaseException as error:
            errors.append(error)

    locks = [threading.Lock() for _ in range(count - 1)]
    try:
        # A copy of the context carries NumPy's error state into each thread.
        helpers = [threading.Thread(target=contextvars.copy_context().run, args=(work, lock)) for lock in locks]
        helpers = list(filter(_started, helpers))
        contextvars.copy_context().run(work, threading.Lock())
        for helper in helpers:
            helper.join()
    except BaseException as interruption:
        errors.append(interruption)
        for lock in locks:  # A join that was interrupted may take its thread for finished, so it cannot be repeated.
            with lock:
                pass
        raise
    if errors:
        raise errors[0]
    return results


def _started(thread: threading.Thread) -> bool:
    """Start a thread, unless the system allows no more or the interpreter is shutting down."""
    try:
        thread.start()
    except RuntimeError:
        if thread.ident is not None:
            raise
    return thread.ident is not None


def uninterrupted(function: Callable[P, T]) -> Callable[P, T]:
    """The function, run to its end even after Ctrl-C. Python interrupts only the main thread, so it takes another."""

    @wraps(function)
    def shielded(*args: P.args, **kwargs: P.kwargs) -> T:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)
        with ThreadPoolExecutor(1) as pool:
            try:
                future = pool.submit(function, *args, **kwargs)
            except RuntimeError:  # No thread can be started.
                return function(*args, **kwargs)
            return future.result()

    return shielded
