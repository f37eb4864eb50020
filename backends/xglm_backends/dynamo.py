"""Keeps `torch.compile` from reading xglm's Python, which would take it a minute and gain nothing."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def _is_compiling() -> bool:
    """Whether PyTorch's compiler is reading the code that calls this, or is waiting to read each function it calls."""
    if "torch._dynamo" not in sys.modules:
        return False
    torch = sys.modules["torch"]
    if torch.compiler.is_dynamo_compiling():
        return True
    return bool(getattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback", bool)())


def joins_the_graph(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function that reads no values of its arrays, so that compiled code may hold its operators."""
    return _whole(function, traceable=True)


def ends_the_graph(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function that compiled code must run as it is."""
    return _whole(function, traceable=False)


def _whole(function: Callable[P, T], traceable: bool) -> Callable[P, T]:
    @wraps(function)
    def whole(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _is_compiling():
            return function(*args, **kwargs)
        from xglm_backends.torch.compiling import call_whole

        return call_whole(function, traceable, args, kwargs)

    return whole
