"""Chooses members of a batch, by position or by label."""

import math
from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np

from xglm._errors import InputError, listed
from xglm_backends import backend_of, is_array


class UnknownLabel(InputError, KeyError, IndexError):
    def __str__(self) -> str:
        return str(self.args[0])  # A KeyError would put it in quotes.


def positions(key: Any, batch: tuple[int, ...], labels: tuple[Any, ...] | None, columns: int) -> Any:
    """The flat positions that a key chooses, in the shape of the result. So many `columns` make a label."""
    if not batch:
        raise IndexError("This is a single fit, not a batch, so it has no members.")
    parts = key if isinstance(key, tuple) else (key,)
    parts = tuple(
        backend_of(k).to_numpy(k) if is_array(k) and not isinstance(k, np.ndarray | np.generic) else k for k in parts
    )
    if labels is not None and _are_labels(parts, labels):
        index = _by_label(parts if len(parts) > 1 else parts[0], labels, columns)
    elif any(isinstance(part, str) for part in parts):
        raise UnknownLabel(f"The members of this batch have no labels, so {key!r} is none. Choose by position.")
    else:
        try:
            index = np.asarray(np.arange(math.prod(batch)).reshape(batch)[parts])
        except IndexError as error:
            if labels is not None and isinstance(key, Integral) and key in labels:
                raise IndexError(f"A whole number is a position here. Use fit[fit.groups.index({key})].") from error
            raise
    if index.size == 0:
        raise IndexError("The index chooses no member of the batch.")
    return index


def _are_labels(parts: tuple[Any, ...], labels: tuple[Any, ...]) -> bool:
    """Whatever could be a position is one. Whole numbers are labels only if none of them could, as with years."""
    if not parts or any(isinstance(part, slice) or part is None or part is ... for part in parts):
        return False
    if len(parts) > 1 or (isinstance(parts[0], list) and any(isinstance(item, tuple) for item in parts[0])):
        return True
    key = np.asarray(parts[0])
    first = labels[0][0] if isinstance(labels[0], tuple) else labels[0]
    if key.dtype == bool:
        return key.ndim == 0 and isinstance(first, bool)
    if key.dtype.kind not in "iu" or key.size == 0:
        return key.size > 0
    if not isinstance(first, Real) or np.all((key >= -len(labels)) & (key < len(labels))):
        return False
    firsts = {label[0] if isinstance(label, tuple) else label for label in labels}
    return not any(position in firsts for position in range(-len(labels), len(labels)))


def _by_label(key: Any, labels: tuple[Any, ...], columns: int) -> Any:
    """The first values of a label of several columns choose all the members that begin so."""
    places: dict[tuple[Any, ...], list[int]] = {}
    for i, label in enumerate(labels):
        for length in range(1, columns + 1):
            places.setdefault(label[:length] if columns > 1 else (label,), []).append(i)
    several = isinstance(key, list) or (not isinstance(key, tuple) and np.ndim(key) > 0)
    found: list[int] = []
    for one in key if several else [key]:
        parts = one if isinstance(one, tuple) and columns > 1 else (one,)
        if not all(isinstance(part, Hashable) for part in parts) or parts not in places:
            raise UnknownLabel(f"No member has the label {one!r}. The labels are {listed(list(map(repr, labels)))}.")
        found += places[parts]
    return np.asarray(found[0] if not several and len(found) == 1 and len(parts) == columns else found)
