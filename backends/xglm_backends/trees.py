"""Nested tuples of arrays."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


def rebuild(like: tuple[Any, ...], items: list[Any]) -> Any:
    """A tuple, named or plain, of the same type as `like`."""
    return tuple.__new__(type(like), items)


def tree_map(function: Callable[..., Any], tree: T, *others: Any) -> T:
    """Apply `function` to the arrays in matching places. Whatever is no array is kept as it is."""
    if isinstance(tree, tuple):
        if not others:  # The common case, with no call for each leaf.
            return rebuild(tree, [function(p) if hasattr(p, "shape") else tree_map(function, p) for p in tree])
        return rebuild(tree, [tree_map(function, *parts) for parts in zip(tree, *others, strict=True)])
    return function(tree, *others) if hasattr(tree, "shape") else tree


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for part in tree:
            yield from leaves(part)
    elif hasattr(tree, "shape"):
        yield tree


def with_leaves(tree: T, values: Iterable[Any]) -> T:
    """The tree with these values in the places of its arrays."""
    remaining = iter(values)
    return tree_map(lambda _: next(remaining), tree)


def leaves_like(pattern: Any, tree: Any) -> Iterator[Any]:
    """What `tree` has in the places of the arrays of `pattern`, be it an array or None."""
    if isinstance(pattern, tuple):
        for part, own in zip(pattern, tree, strict=True):
            yield from leaves_like(part, own)
    elif hasattr(pattern, "shape"):
        yield tree
