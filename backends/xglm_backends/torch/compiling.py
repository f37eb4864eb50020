"""Calls of xglm from a function under `torch.compile`. Everything here is read by the compiler.

A call whose arguments are tensors and plain values joins the graph as the operators that it runs, of which the fit is
one. Any other call ends the graph, and runs as it would without the compiler.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.fx.experimental.symbolic_shapes import guard_scalar

from xglm_backends.protocol import Array, T
from xglm_backends.torch.containers import Recipe
from xglm_backends.trees import leaves

_PLAIN = (torch.Tensor, str, bool, int, float, type(None))
_NAME = "name of its recipe"  # A key in a fit's cache.


class _Kept:
    """A graph takes only tensors and plain values. So functions and recipes are kept here, and it takes their names."""


def call_whole(function: Callable[..., T], traceable: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
    values, tensors = [], []
    for value in (*args, *kwargs.values()) if traceable and torch.compiler.is_dynamo_compiling() else ():
        if isinstance(value, torch.Tensor):
            # xglm plans by the shapes, so each needs a graph of its own.
            own, value = [value.reshape([guard_scalar(length) for length in value.shape])], ("tensor",)
        elif isinstance(value, _PLAIN):
            own, value = [], guard_scalar(value) if isinstance(value, (int, float)) else value
        elif _NAME in getattr(value, "_cache", ()):
            own, value = list(leaves(value._flatten(to_map=False)[0])), ("fit", value._cache[_NAME])
        else:
            return _outside_the_graph(function, args, kwargs)
        values.append(value)
        tensors += own
    if not tensors or not hasattr(torch._dynamo, "nonstrict_trace"):
        return _outside_the_graph(function, args, kwargs)
    name = f"call{_keep(function, tuple(values), tuple(kwargs))}"
    found = torch._dynamo.nonstrict_trace(_in_the_graph)(name, tensors)
    if (recipe := getattr(_Kept, name + "result")) is None:
        return found[0]
    result = recipe.made_from(found)
    if hasattr(result, "_cache"):
        result._cache[_NAME] = name + "result"
    return result


@torch.compiler.assume_constant_result
def _keep(function: Callable[..., Any], values: tuple[Any, ...], keywords: tuple[str, ...]) -> int:
    number = len(vars(_Kept))
    setattr(_Kept, f"call{number}", (function, values, keywords))
    return number


def _in_the_graph(name: str, tensors: list[Array]) -> list[Array]:
    """If the call cannot be traced after all, the compiler ends the graph and runs this with the real tensors."""
    return _outside_the_graph(_kept_call, (name, tensors), {})


def _kept_call(name: str, tensors: list[Array]) -> list[Array]:
    """Make the call that was kept under this name, and keep the recipe of its result unless that is one tensor."""
    (function, kept, keywords), remaining = getattr(_Kept, name), iter(tensors)

    def restored(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        return next(remaining) if value[0] == "tensor" else getattr(_Kept, value[1]).made_from(remaining)

    values, count = [restored(value) for value in kept], len(kept) - len(keywords)
    result = function(*values[:count], **dict(zip(keywords, values[count:], strict=True)))
    found, recipe = ([result], None) if isinstance(result, torch.Tensor) else Recipe.of(result, to_map=False)
    if not hasattr(_Kept, name + "result"):
        setattr(_Kept, name + "result", recipe)
    return found


@torch.compiler.disable
def _outside_the_graph(function: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
    return function(*args, **kwargs)
