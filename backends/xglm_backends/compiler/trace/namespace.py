"""The functions of the Array API, on arrays that record what is done with them."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from xglm_backends.compiler.ir import nests
from xglm_backends.compiler.ir.graph import Node, Op, apply, as_number, constant, current, maximum, row_max, row_sum
from xglm_backends.compiler.trace.arrays import (
    BOOL,
    ROWS,
    Traced,
    arithmetic,
    astype,
    full,
    is_large,
    looped,
    real_function,
    refuse,
    traced,
    where,
)
from xglm_backends.protocol import Namespace

_CHAIN = 12  # Terms that are added one after another. More would keep the processor waiting.


def reduced(
    op: Op, *factors: Traced, axis: Any = None, keepdims: bool = False, dtype: Any = None, symmetric: bool = False
) -> Traced:
    """Take the sum or the maximum of a product along some axes."""
    shape = np.broadcast_shapes(*(factor.cells.shape for factor in factors))
    axes = tuple(range(len(shape))) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, len(shape))
    if is_large(shape):
        dtype = max((factor.dtype for factor in factors), key=lambda dtype: "bif".index(dtype.kind))
        result = looped(
            lambda *x: reduce(Node.__mul__, map(as_number, x)), dtype, factors, axes, combine=op, symmetric=symmetric
        )
    else:
        result = _written_out(op, reduce(Traced.__mul__, factors), axes)
    return result if keepdims else result.seen_as(result.cells.squeeze(axes))


def _written_out(op: Op, array: Traced, axes: Sequence[int]) -> Traced:
    truths = array.dtype == BOOL
    pair = partial(apply, Op.OR) if truths else partial(apply, Op.ADD) if op is Op.SUM else maximum

    def combine(cells: Sequence[Node]) -> Node:
        if len(cells) > _CHAIN:
            return pair(combine(cells[: len(cells) // 2]), combine(cells[len(cells) // 2 :]))
        return reduce(pair, cells) if len(cells) else constant(0, "bool" if truths else "float")

    kept = [a for a in range(array.ndim) if a not in axes]
    cells = array.one_row.transpose(*kept, *axes)
    outer = cells.shape[: len(kept)]
    found = [combine(run) for run in cells.reshape(math.prod(outer), math.prod(cells.shape[len(kept) :])).tolist()]
    if any(array.shape[a] is ROWS for a in axes):
        found = [row_sum(as_number(x)) > 0 if truths else row_sum(x) if op is Op.SUM else row_max(x) for x in found]
    shape = [1 if a in axes else length for a, length in enumerate(array.shape)]
    return Traced(np.expand_dims(np.array(found, dtype=object).reshape(outer), tuple(axes)), array.dtype, shape)


def _any(array: Traced, axis: Any = None) -> Traced:
    return reduced(Op.MAX, astype(array, BOOL), axis=axis)


def _matmul(a: Traced, b: Traced) -> Traced:
    return reduced(Op.SUM, a[..., None], b[..., None, :, :], axis=-2)


def _concat(parts: Sequence[Traced], axis: int = 0) -> Traced:
    lengths, dtype, shape = [part.shape[axis] for part in parts], parts[0].dtype, list(parts[0].shape)
    if any(length is ROWS for length in lengths):
        refuse("joining of rows")
    shape[axis] = sum(lengths)
    if not is_large(shape):
        return Traced(np.concatenate([part.one_row for part in parts], axis=axis), dtype, shape)
    whole = nests.places([1 if length is ROWS else length for length in shape])
    targets = np.split(whole, np.cumsum(lengths)[:-1], axis=axis)
    copies = [(part.located(part.shape), own) for part, own in zip(parts, targets, strict=True) if own.size]
    return Traced(whole, dtype, shape, nests.assembled(copies, whole.size))


def _clip(array: Traced, min: Any = None, max: Any = None) -> Traced:
    array = array if min is None else XP.maximum(array, min)
    return array if max is None else XP.minimum(array, max)


class _Missing(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        return partial(refuse, name)


def _round(a: Any) -> Any:
    rounder = 1 / float(np.finfo(current.get().dtype).eps)  # From here on, every number is whole.
    return where(abs(a) < rounder, XP.sign(a) * ((abs(a) + rounder) - rounder), a)


XP: Any = Namespace(
    _Missing(),
    **{
        name: getattr(np, name)
        for name in ("bool", "int32", "int64", "float32", "float64", "finfo", "e", "inf", "nan", "pi")
    },
    **{name: partial(real_function, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "tan", "atan2")},
    abs=abs,
    pow=pow,
    logaddexp=lambda a, b: XP.maximum(a, b) + XP.log1p(XP.exp(where(a == b, 0.0, -abs(a - b)))),
    where=where,
    astype=astype,
    asarray=lambda value, dtype=None: traced(value) if dtype is None else astype(traced(value), dtype),
    sqrt=lambda a: arithmetic(partial(apply, Op.SQRT), a, dtype=current.get().dtype),
    square=lambda a: a * a,
    sign=lambda a: where(a > 0, 1, where(a < 0, -1, a)),
    atan=lambda a: real_function("atan2", a, 1.0),
    isnan=lambda a: a != a,
    isinf=lambda a: abs(a) == math.inf,
    isfinite=lambda a: abs(a) < math.inf,
    maximum=partial(arithmetic, maximum),
    minimum=partial(arithmetic, partial(maximum, sign=-1)),
    clip=_clip,
    round=_round,
    full_like=lambda a, value, dtype=None: full(a.shape, value, dtype or a.dtype),
    zeros_like=lambda a, dtype=None: full(a.shape, 0, dtype or a.dtype),
    ones_like=lambda a, dtype=None: full(a.shape, 1, dtype or a.dtype),
    broadcast_to=lambda a, shape: Traced(a.cells, a.dtype, shape, a.node),
    permute_dims=lambda a, axes: a.seen_as(a.cells.transpose(axes)),
    concat=_concat,
    stack=lambda parts, axis=0: _concat([part.seen_as(np.expand_dims(part.cells, axis)) for part in parts], axis),
    sum=partial(reduced, Op.SUM),
    max=partial(reduced, Op.MAX),
    min=lambda a, **along: -reduced(Op.MAX, -a, **along),
    any=_any,
    all=lambda a, axis=None: ~_any(~a, axis),
    vecdot=lambda a, b: reduced(Op.SUM, a, b, axis=-1),
    matmul=_matmul,
    linalg=Namespace(_Missing(), diagonal=lambda a: a.seen_as(a.cells.diagonal(0, -2, -1))),
)
