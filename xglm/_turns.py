"""Makes threads take turns at the work that calls pandas.

pandas changes Python's warning filters for a moment in many of its methods. The filters belong to the whole process,
so two threads that do this at once can leave a change behind. Little time is lost, since such work holds the
interpreter lock anyway. The fitting itself takes no turn.
"""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

#: A user's function in a formula may itself be waiting for this thread. A stray filter does less harm than a deadlock.
_MOST_SECONDS = 10
_turn = threading.RLock()


def one_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def in_turn(*args: P.args, **kwargs: P.kwargs) -> T:
        turn = _turn
        taken = turn.acquire(timeout=_MOST_SECONDS)
        try:
            return function(*args, **kwargs)
        finally:
            if taken:
                turn.release()

    return in_turn


def _start_afresh() -> None:
    """In a forked child, the thread whose turn it was no longer exists."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
