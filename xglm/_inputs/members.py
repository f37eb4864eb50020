"""Chooses members of a batch, by position or by label."""

import math
from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np

from xglm._errors import InputError, shown
from xglm._inputs.labels import in_order, is_labelled
from xglm_backends import backend_of, is_array
from xglm_backends.caching import cached_property


class UnknownLabel(InputError, KeyError, IndexError):
    def __str__(self) -> str:
        return str(self.args[0])  # A KeyError would put it in quotes.


class Directory:
    """The labels of a batch, of which so many `columns` make one. It is kept, so that a look-up searches nothing."""

    def __init__(self, labels: tuple[Any, ...], columns: int) -> None:
        self.labels, self.columns = labels, columns

    @cached_property
    def _places(self) -> dict[tuple[Any, ...], list[int]]:
        places: dict[tuple[Any, ...], list[int]] = {}
        for i, label in enumerate(self.labels):
            for length in range(1, self.columns + 1):
                places.setdefault(label[:length] if self.columns > 1 else (label,), []).append(i)
        return places

    @cached_property
    def _could_be_positions(self) -> bool:
        firsts = {label[0] if isinstance(label, tuple) else label for label in self.labels}
        return any(position in firsts for position in range(-len(self.labels), len(self.labels)))

    def are_labels(self, parts: tuple[Any, ...]) -> bool:
        """Whatever could be a position is one. Whole numbers are labels only if none of them could, as with years."""
        if not parts or any(isinstance(part, slice) or part is None or part is ... for part in parts):
            return False
        if len(parts) > 1 or (isinstance(parts[0], list) and any(isinstance(item, tuple) for item in parts[0])):
            return True
        key, labels = np.asarray(parts[0]), self.labels
        first = labels[0][0] if isinstance(labels[0], tuple) else labels[0]
        if key.dtype == bool:
            return key.ndim == 0 and isinstance(first, bool)
        if key.dtype.kind not in "iu" or key.size == 0:
            return key.size > 0
        if not isinstance(first, Real) or np.all((key >= -len(labels)) & (key < len(labels))):
            return False
        return not self._could_be_positions

    def find(self, key: Any) -> Any:
        """The first values of a label of several columns choose all the members that begin so."""
        several = isinstance(key, list) or (not isinstance(key, tuple) and np.ndim(key) > 0)
        found: list[int] = []
        for one in key if several else [key]:
            parts = one if isinstance(one, tuple) and self.columns > 1 else (one,)
            if not all(isinstance(part, Hashable) for part in parts) or parts not in self._places:
                raise UnknownLabel(f"No member has the label {one!r}. The labels are {shown(self.labels)[1:-1]}.")
            found += self._places[parts]
        return np.asarray(found[0] if not several and len(found) == 1 and len(parts) == self.columns else found)


def positions(key: Any, batch: tuple[int, ...], directory: Directory | None) -> Any:
    """The flat positions that a key chooses, in the shape of the result."""
    if not batch:
        raise IndexError("This is a single fit, not a batch, so it has no members.")
    is_mask = is_labelled(key) and key.ndim == 1 and key.dtype.kind == "b" and key.index.is_unique
    if is_mask and directory is not None and set(key.index) == set(directory.labels):
        key = in_order("the mask", key, directory.labels, "members").astype(bool)
    parts = key if isinstance(key, tuple) else (key,)
    parts = tuple(
        backend_of(k).to_numpy(k) if is_array(k) and not isinstance(k, np.ndarray | np.generic) else k for k in parts
    )
    if directory is not None and directory.are_labels(parts):
        index = directory.find(parts if len(parts) > 1 else parts[0])
    elif any(isinstance(part, str) for part in parts):
        raise UnknownLabel(f"The members of this batch have no labels, so {key!r} is none. Choose by position.")
    else:
        try:
            index = _by_position(parts, batch)
        except IndexError as error:
            if directory is not None and isinstance(key, Integral) and key in directory.labels:
                raise IndexError(f"A whole number is a position here. Use fit[fit.groups.index({key})].") from error
            raise
    if index.size == 0:
        raise IndexError("The index chooses no member of the batch.")
    return index


def _by_position(parts: tuple[Any, ...], batch: tuple[int, ...]) -> Any:
    """Whole numbers that come first are dealt with by arithmetic, so that one member needs no index of them all."""
    first = 0
    while parts and batch and isinstance(parts[0], Integral) and not isinstance(parts[0], bool):
        if not -batch[0] <= int(parts[0]) < batch[0]:
            raise IndexError(f"The index {parts[0]} is out of bounds for a batch axis of length {batch[0]}.")
        if not all(isinstance(part, Integral | slice) for part in parts):  # An array may reorder the axes.
            break
        first, parts, batch = first + int(parts[0]) % batch[0] * math.prod(batch[1:]), parts[1:], batch[1:]
    return np.asarray(first + np.arange(math.prod(batch)).reshape(batch)[parts])
