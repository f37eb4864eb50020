"""Chooses members of a batch, by position or by label."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from xglm._errors import InputError
from xglm_backends import backend_of, is_array

_MOST_LISTED = 12  # Labels in a message.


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
    if labels is not None and _is_label(key if not is_array(key) else parts[0], labels):
        index = _by_label(key if isinstance(key, tuple) else parts[0], labels, columns)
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


def _is_label(key: Any, labels: tuple[Any, ...]) -> bool:
    """Whatever could be a position is one. Whole numbers are labels only if none of them could, as with years."""
    if isinstance(key, bool | np.bool_):
        return isinstance(labels[0], bool)
    if isinstance(key, tuple):
        return _is_label(key[0], labels) if len(key) == 1 else bool(key) and not any(map(_shapes, key))
    if np.ndim(np.asarray(key, dtype=object)):
        items = list(key)
        return any(
            not isinstance(k, bool | np.bool_) and (isinstance(k, tuple) or np.ndim(k) == 0) and _is_label(k, labels)
            for k in items
        )
    key = key.item() if isinstance(key, np.ndarray) else key
    if isinstance(key, Integral):
        firsts = [label[0] if isinstance(label, tuple) else label for label in labels]
        return key in firsts and not any(
            first in range(-len(labels), len(labels)) for first in firsts if isinstance(first, Integral | float)
        )
    return not _shapes(key)


def _shapes(part: Any) -> bool:
    return isinstance(part, slice) or part is None or part is ...


def _by_label(key: Any, labels: tuple[Any, ...], columns: int) -> Any:
    if not isinstance(key, tuple) and np.ndim(np.asarray(key, dtype=object)):
        return np.concatenate([_by_label(one, labels, columns).ravel() for one in key])
    parts = key if isinstance(key, tuple) and columns > 1 else (key,)
    found = [i for i, label in enumerate(labels) if (label if columns > 1 else (label,))[: len(parts)] == parts]
    if not found:
        listed = ", ".join(map(repr, labels[:_MOST_LISTED])) + " and others" * (len(labels) > _MOST_LISTED)
        raise UnknownLabel(f"No member has the label {key!r}. The labels are {listed}.")
    return np.asarray(found[0] if len(found) == 1 and len(parts) == columns else found)
