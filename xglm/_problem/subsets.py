"""Work that only some fits of a block need.

Where the library allows it cheaply, those fits are taken out of the block. Elsewhere all the fits do the work, and
masks discard it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from xglm._problem.passes import Whole
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array, Backend
from xglm_backends.protocol import Index
from xglm_backends.trees import rebuild, tree_map

T = TypeVar("T")
_SHRINK_AT = 3  # A block goes on without its finished fits once only one in so many is left.
_WORTH_SHRINKING = 16  # Fits in a block. With fewer, taking them apart costs more than it saves.


def shrinks_cheaply(spec: Spec, like: Array) -> bool:
    """Whether taking some fits out of a block costs next to nothing. On a GPU it takes a wait and many launches."""
    return spec.backend.shrinks(like) and spec.backend.on_host(like)


def can_shrink(problem: Problem, flags: Array) -> bool:
    """Whether it is possible and worth while to take some fits out of a block."""
    return (
        flags.shape[0] >= _WORTH_SHRINKING and problem.spec.backend.shrinks(flags) and isinstance(problem.rows, Whole)
    )


def take_fits(backend: Backend, tree: Any, index: Index, count: int) -> Any:
    """Take some of a block's `count` fits from arrays, tuples or row functions. What they share stays as it is."""
    if isinstance(tree, partial):
        return partial(tree.func, *take_fits(backend, tree.args, index, count), **tree.keywords)
    if isinstance(tree, tuple):
        return rebuild(tree, [take_fits(backend, part, index, count) for part in tree])
    return backend.take(tree, index) if getattr(tree, "shape", ())[:1] == (count,) else tree


def for_some(flags: Array, function: Callable[..., T], problem: Problem, arguments: tuple[Any, ...], otherwise: T) -> T:
    """Compute `function(problem, *arguments)` for the flagged fits. It must give `otherwise` for any others."""
    backend, count = problem.spec.backend, flags.shape[0]
    if not can_shrink(problem, flags) or 2 * int(backend.xp.count_nonzero(flags)) > count:
        return backend.when(flags, lambda: function(problem, *arguments), otherwise)

    def smaller(index: Array) -> T:
        return function(*take_fits(backend, (problem, *arguments), index, count))

    # A copy, since it is written to.
    return backend.when(
        flags, lambda: backend.redo(smaller, flags, tree_map(backend.copy, otherwise), count), otherwise
    )


def while_active(step: Callable[..., T], problem: Problem, *arguments: Any, brief: bool = False) -> T:
    """Repeat `step(problem, *arguments)`, which gives the next of its last argument, until no fit is `active` in it.

    A loop that is sure to be `brief` shrinks its block only where that is cheap.
    """
    xp, backend, state = problem.spec.xp, problem.spec.backend, arguments[-1]
    advance, count = partial(step, problem, *arguments[:-1]), state.active.shape[0]
    if not can_shrink(problem, state.active) or (brief and not shrinks_cheaply(problem.spec, state.active)):
        return backend.loop(lambda s: xp.any(s.active), advance, state)
    state = backend.loop(lambda s: _SHRINK_AT * int(xp.count_nonzero(s.active)) > count, advance, state)
    return for_some(state.active, partial(while_active, step), problem, (*arguments[:-1], state), state)
