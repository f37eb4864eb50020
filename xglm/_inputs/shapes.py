"""Checks the shapes of a call, and gives all arrays the same number of batch axes."""

import math
import operator
from collections.abc import Hashable
from typing import Any

import numpy as np

from xglm._design.sparse_rows import SparseRows
from xglm._errors import InputError
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

MOST_COLUMNS = 10_000
_OWN_AXES = tuple({"x": 2, "alpha": 0, "scale": 0}.get(field, 1) for field in Data._fields)
ARGUMENTS = {"candidate": "candidates", "alpha": "theta"}


def as_matrix(x: Array) -> Array:
    if x.ndim == 0:
        raise InputError("x is a single value, but must have shape (..., rows, columns), or (rows,) for one column.")
    return x[:, None] if x.ndim == 1 else x


def as_rows(name: str, vector: Array, length: int, xp: Any, binomial: bool = False) -> Array:
    """A per-row argument with shape (..., n)."""
    shape = tuple(vector.shape)
    if not shape and name not in ("y", "candidates"):
        return xp.broadcast_to(vector, (length,))
    if shape[-1:] == (length,):
        return vector
    if shape[-2:] == (length, 1):
        return vector[..., 0]
    remedy = "They must have the same rows."
    if shape[-2:-1] == (length,):
        remedy = f"A batch has one fit in each row, so transpose it: pass {name}.{'T' if len(shape) == 2 else 'mT'}."
        if name == "candidates" and len(shape) > 2:
            remedy = (
                "Each candidate is one column. To test several together, put them in a batch of designs for fit, "
                "and use its test()."
            )
        if name == "y" and binomial and shape[1:] == (2,):
            remedy = (
                "If its columns are successes and failures, pass y[:, 0] with trials=y.sum(axis=1). "
                "If they are two responses, transpose it: pass y.T."
            )
    raise InputError(f"{name} has shape {shape}, but x has {length} rows, so it needs shape (..., {length}). {remedy}")


def chosen_columns(columns: Any, width: int, names: tuple[str, ...] | None) -> tuple[int, ...]:
    """The indices in `columns`, which may also name the columns of a frame."""
    if hasattr(columns, "tolist"):
        columns = columns.tolist()
    if isinstance(columns, str) or not hasattr(columns, "__iter__"):
        raise InputError(f"columns is {columns!r:.80}, but must be a list of column indices.")
    chosen: dict[int, None] = {}
    places: dict[Any, Any] = {name: place for place, name in enumerate(names or ())}
    for at, column in enumerate(columns):
        column = places.get(column, column) if isinstance(column, Hashable) else column
        if isinstance(column, bool | np.bool_) or not hasattr(column, "__index__") or np.ndim(column):
            raise InputError(
                f"columns[{at}] is {column!r:.80}, but must be the index of a column. "
                "For a mask, use np.flatnonzero(mask)."
            )
        if not 0 <= operator.index(column) < width:
            raise InputError(
                f"columns[{at}] is {column}, but x has {width} columns, so it must be from 0 to {width - 1}."
            )
        if operator.index(column) in chosen:
            raise InputError(f"columns[{at}] is {column}, which is there twice. List each column once.")
        chosen[operator.index(column)] = None
    return tuple(chosen)


def select(spec: Spec, array: Array, columns: tuple[int, ...] | None) -> Array:
    if columns is None:
        return array
    if isinstance(array, SparseRows):
        return array.select(columns).with_disjoint()
    return spec.xp.take(array, spec.backend.asarray(np.asarray(columns, dtype=np.int32), array), axis=array.ndim - 1)


def check_width(columns: int, size: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"x has {columns:,} columns, but the limit is {MOST_COLUMNS:,}. If x is transposed, it needs shape "
            "(rows, columns). To try the columns one at a time, use xglm.scan."
        )
    if size == 0:
        raise InputError("The model has no coefficients: x has no columns and intercept=False. Give it at least one.")


def check_size(length: int, size: int, penalised: bool, takes_ridge: bool = True) -> None:
    """The limits that can be seen from shapes alone."""
    if length < 2:
        raise InputError(f"x is {'empty' if length == 0 else 'a single row'}, but a fit needs at least 2 rows.")
    if size > length and not penalised:
        raise InputError(
            f"The model has {size} coefficients but only {length} rows. "
            f"Use fewer columns{' or pass ridge=' * takes_ridge}. If x is transposed, it needs shape (rows, columns)."
        )


def penalty(spec: Spec, name: str, given: Array, width: int, columns: tuple[int, ...] | None, scan: bool) -> Array:
    """The strength of the ridge or the lasso on each coefficient, with 0 for the intercept."""
    xp, strength = spec.xp, spec.floats(given)
    used = (width if columns is None else len(columns)) + scan
    if strength.ndim == 0 or strength.shape[-1] == 1:
        strength = xp.broadcast_to(strength, (*strength.shape[:-1], used))
    elif strength.shape[-1] == width + scan:
        strength = select(spec, strength, None if columns is None else (*columns, *[width] * scan))
    else:
        raise InputError(
            f"{name} has shape {tuple(strength.shape)}, but must be a scalar or have one entry for each of the {width} "
            f"columns of x{' and one for the candidate' * scan}."
            + f" For a path of penalties, pass {name}[:, None]."
            * (name in ("ridge", "lasso"))
        )
    free = spec.backend.full((*strength.shape[:-1], int(spec.intercept)), 0.0, strength)
    return xp.concat([free, strength], axis=-1)


def batch_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    distinct = set(shapes.values())
    try:
        batch = distinct.pop() if len(distinct) == 1 else np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The batch axes do not broadcast: {listed}. They must be equal or 1; add axes with [:, None]."
        ) from None
    if 0 in batch:
        raise InputError(f"The batch is empty: its shape is {batch}. Pass at least one fit.")
    return batch


def with_axes(array: Array, ndim: int) -> Array:
    return array if array.ndim == ndim else array[(*[None] * (ndim - array.ndim), ...)]


def align(data: Data, batch: tuple[int, ...] = ()) -> Data:
    """`data` with as many batch axes on each array as it and `batch` have together."""
    shapes = {"the fit": batch} | {
        ARGUMENTS.get(name, name): tuple(array.shape[: array.ndim - own])
        for name, array, own in zip(Data._fields, data, _OWN_AXES, strict=True)
        if array is not None
    }
    axes = len(batch_shape(shapes))
    return Data(*(a if a is None else with_axes(a, axes + own) for a, own in zip(data, _OWN_AXES, strict=True)))


def own_positions(positions: Array, batch: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Where the fits at flat `positions` of the batch lie in an array of this shape, which broadcasts against it."""
    own = positions * 0
    for axis, length in enumerate(batch):
        if shape[axis] > 1:
            own = own * length + positions // math.prod(batch[axis + 1 :]) % length
    return own
