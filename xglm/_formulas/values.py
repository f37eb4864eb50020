"""What a transform returns: a vector, a matrix, or a dict of them, perhaps wrapped with formulaic's metadata."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from xglm._design.sparse_rows import SparseRows
from xglm._formulas.columns import kind_of

_SAME = 1e-9  # Relative. Sums in another order differ by far less, and a statistic of other rows by far more.


def bare(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def each_part(function: Callable[[Any], Any], values: Any) -> Any:
    """`function` of each vector or matrix, keeping the wrapping."""
    inner = bare(values)
    if isinstance(inner, dict):
        inner = {key: part if str(key).startswith("__") else each_part(function, part) for key, part in inner.items()}
    else:
        inner = function(np.asarray(inner) if isinstance(inner, list | tuple | pd.Index) else inner)
    return FactorValues(inner, metadata=values.__formulaic_metadata__) if isinstance(values, FactorValues) else inner


def parts(values: Any) -> list[Any]:
    found: list[Any] = []
    each_part(found.append, values)
    return found


def with_parts(values: Any, new: list[Any]) -> Any:
    """The same wrapping about other vectors or matrices."""
    remaining = iter(new)
    return each_part(lambda _: next(remaining), values)


def take(values: Any, rows: Any) -> Any:
    return each_part(
        lambda part: part.iloc[rows].reset_index(drop=True) if hasattr(part, "iloc") else part[rows], values
    )


def spread(values: Any, rows: Any, length: int) -> Any:
    """Numbers for some rows, with NaN in the others."""

    def fill(part: Any) -> Any:
        whole = np.full((length, *np.shape(part)[1:]), np.nan)
        whole[rows] = part
        return whole

    if isinstance(values, SparseRows):
        return values.spread(rows, length)
    return values if len(rows) == length else each_part(fill, values)


def holes(values: Any) -> Any:
    """Which rows have no value."""
    marks = [np.asarray(pd.isna(part)) for part in parts(values)]
    return np.logical_or.reduce([mark if mark.ndim == 1 else mark.any(axis=1) for mark in marks])


def is_categorical(values: Any) -> bool:
    if isinstance(values, FactorValues) and values.__formulaic_metadata__.kind.value != "unknown":
        return bool(values.__formulaic_metadata__.kind.value == "categorical")
    inner = bare(values)
    return not isinstance(inner, dict) and np.ndim(inner) == 1 and kind_of(pd.Series(inner)) in ("text", "categories")


def differing(first: Any, second: Any) -> Any:
    """Which rows differ between two results for the same rows."""
    marks = []
    for a, b in zip(parts(first), parts(second), strict=True):
        if is_categorical(first) or is_categorical(second):
            a, b = (pd.Series(part).astype(object).where(pd.notna(part), None).to_numpy() for part in (a, b))
            marks.append(a != b)
        else:
            a, b = as_floats(a), as_floats(b)
            size = np.max(np.abs(b), where=np.isfinite(b), initial=0.0)
            marks.append((~np.isclose(a, b, _SAME, _SAME * size, equal_nan=True)).reshape(len(a), -1).any(axis=1))
    return np.logical_or.reduce(marks)


def as_floats(part: Any) -> Any:
    return part.to_numpy(dtype=float, na_value=np.nan) if hasattr(part, "to_numpy") else np.asarray(part, dtype=float)


def is_boolean(values: Any) -> bool:
    return not is_categorical(values) and np.ndim(bare(values)) == 1 and kind_of(pd.Series(bare(values))) == "booleans"
