"""Square matrices whose largest block is diagonal, as NumPy arrays that store only the rest.

No row of a design has two levels of one factor, so that factor's block of XᵀWX is diagonal. If it is eliminated
first, the inverse Cholesky factor and the null vectors have the same shape: an arrow. Taking the least norm adds a
term of low rank to the block. An operation that would not keep this form is done on the dense matrix instead, so
the form decides the cost, never the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_FEW = 64  # Rows or columns that are picked out without making the matrix dense.
_WORTH_PRUNING = 2**20  # Multiplications in a product, from which it pays to look for rows and columns of zeros.
_COLUMNS_AT_A_TIME = 256  # Enough for a matrix product to run at full speed.
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Split:
    """Which indices belong to the diagonal block, and which to the rest. Each is in rising order."""

    first: Any
    rest: Any

    @classmethod
    def of(cls, in_block: Any) -> "Split":
        return cls(first=np.flatnonzero(in_block), rest=np.flatnonzero(~in_block))

    def __eq__(self, other: Any) -> bool:
        return self is other or np.array_equal(self.rest, other.rest)


class Blocks(NamedTuple):
    """[[diag(diagonal) + left·right, upper], [lower, corner]]. All have the same leading axes."""

    diagonal: Any  #: (..., first, 1)
    upper: Any
    lower: Any
    corner: Any
    left: Any
    right: Any


def product(a: Any, b: Any) -> Any:
    """a·b, without the work that rows and columns of zeros would take."""
    if a.ndim < 2 or b.ndim < 2 or a.size * b.shape[-1] < _WORTH_PRUNING or min(a.shape[-2], b.shape[-1]) < _FEW:
        return np.matmul(a, b)
    inner = np.flatnonzero(_used(a, -1) & _used(b, -2))
    a, b = (a, b) if inner.size == a.shape[-1] else (a[..., inner], b[..., inner, :])
    columns = np.flatnonzero(_used(b, -1))
    if 2 * columns.size > b.shape[-1]:
        return np.matmul(a, b)
    whole = np.zeros((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]))
    whole[..., columns] = np.matmul(a, b[..., columns])
    return whole


def _used(array: Any, axis: int) -> Any:
    return np.any(array, axis=tuple(k for k in range(array.ndim) if k != axis % array.ndim))


class Arrow(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, split: Split, diagonal: Any, upper: Any, lower: Any, corner: Any, *low_rank: Any) -> None:
        size = split.first.size
        left, right = low_rank or (np.zeros((size, 0)), np.zeros((0, size)))
        if left.shape[-1]:
            inner = _used(left, -1) & _used(right, -2)
            left, right = left[..., inner], right[..., inner, :]
        parts = (diagonal, upper, lower, corner, left, right)
        batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
        self.blocks = Blocks(*(p if p.shape[:-2] == batch else np.broadcast_to(p, batch + p.shape[-2:]) for p in parts))
        self.split, self.dtype = split, diagonal.dtype
        self.shape: tuple[int, ...] = (*batch, *[size + split.rest.size] * 2)
        self.ndim = len(self.shape)

    @classmethod
    def of_diagonal(cls, entries: Any, split: Split | None = None) -> "Arrow":
        split = split or Split.of(np.ones(entries.shape[-1], bool))
        upper, rest = np.zeros((split.first.size, split.rest.size), entries.dtype), entries[..., split.rest, None]
        corner = np.where(np.eye(split.rest.size, dtype=bool), rest, np.zeros((), entries.dtype))
        return cls(split, entries[..., split.first, None], upper, upper.T, corner)

    @classmethod
    def of_sparse(cls, matrix: Any, split: Split) -> Any:
        """From a SciPy matrix, with a leading axis. It is a plain array if the block is not diagonal."""
        top, bottom = matrix.tocsr()[split.first], matrix.tocsr()[split.rest]
        block = top[:, split.first]
        if block.count_nonzero() > np.count_nonzero(block.diagonal()):
            return matrix.toarray()[None]
        others = (part.toarray() for part in (top[:, split.rest], bottom[:, split.first], bottom[:, split.rest]))
        return cls(split, block.diagonal()[None, :, None], *others)

    def entries(self) -> tuple[Any, Any, Any]:
        """The values, rows and columns of what is not 0, for a single matrix."""
        first, rest, blocks = self.split.first, self.split.rest, self.blocks
        if self.rank:
            return nonzero_entries(np.asarray(self))
        found = [(blocks.diagonal.ravel(), first, first)]
        for block, rows, columns in zip(blocks[1:4], (first, rest, rest), (rest, first, rest), strict=True):
            values, i, j = nonzero_entries(block)
            found.append((values, rows[i], columns[j]))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return values[values != 0], rows[values != 0], columns[values != 0]

    @property
    def rank(self) -> int:
        """Of the term that is added to the diagonal block."""
        return self.blocks.left.shape[-1]

    @property
    def mT(self) -> "Arrow":
        diagonal, upper, lower, corner, left, right = self.blocks
        return Arrow(self.split, diagonal, lower.mT, upper.mT, corner.mT, right.mT, left.mT)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        first, rest, blocks = self.split.first, self.split.rest, self.blocks
        if self.rank:
            left, right = np.zeros((*self.shape[:-1], self.rank)), np.zeros((*self.shape[:-1], self.rank))
            left[..., first, :], right[..., first, :] = blocks.left, blocks.right.mT
        dense = np.matmul(left, right.mT) if self.rank else np.zeros(self.shape, self.dtype)
        dense[..., first, first] += blocks.diagonal[..., 0]
        dense[..., first[:, None], rest], dense[..., rest[:, None], first] = blocks.upper, blocks.lower
        dense[..., rest[:, None], rest] = blocks.corner
        return dense.astype(dtype or self.dtype, copy=False)

    def each_block(self, function: Callable[[Any], Any]) -> "Arrow":
        return Arrow(self.split, *map(function, self.blocks))

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return np.asarray(self, dtype) if self.rank else self.each_block(lambda block: block.astype(dtype))

    def reshape(self, shape: tuple[int, ...]) -> Any:
        if tuple(shape[-2:]) != self.shape[-2:] or -1 in shape:
            return np.asarray(self).reshape(shape)
        return self.each_block(lambda block: block.reshape((*shape[:-2], *block.shape[-2:])))

    def diagonal(self, *_: int) -> Any:
        blocks = self.blocks
        own = (
            blocks.diagonal[..., 0] + np.vecdot(blocks.left, blocks.right.mT) if self.rank else blocks.diagonal[..., 0]
        )
        return _unsplit(self.split, own[..., None], blocks.corner.diagonal(0, -2, -1)[..., None])[..., 0]

    def less_from_row(self, row: int, values: Any) -> Any:
        """With `values` of shape (..., 1, p) taken from one row."""
        first, rest = self.split.first, self.split.rest
        if row not in rest:
            return self - (np.arange(self.shape[-1]) == row)[:, None] * values if values.any() else self
        diagonal, upper, lower, corner, left, right = self.blocks
        chosen = (rest == row)[:, None]
        lower, corner = (np.where(chosen, b - values[..., at], b) for b, at in ((lower, first), (corner, rest)))
        return Arrow(self.split, diagonal, upper, lower, corner, left, right)

    def __getitem__(self, key: Any) -> Any:
        key = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, part in enumerate(key) if part is Ellipsis), len(key))
        key[at : at + 1] = [_ALL] * (self.ndim - sum(part is not None and part is not Ellipsis for part in key))
        *batch, rows, columns = key
        if _is_all(rows) and _is_all(columns):
            return self.each_block(lambda block: block[(*batch, ...)])
        if _is_all(rows) and (picked := _picker(columns, self.shape[-1])) is not None:
            return (self @ picked.T)[(*batch, _ALL, _ALL if isinstance(columns, slice) else 0)]
        if isinstance(columns, int | slice) and (picked := _picker(rows, self.shape[-1])) is not None:
            return (picked @ self)[(*batch, _ALL if isinstance(rows, slice) else 0, columns)]
        return np.asarray(self)[tuple(key)]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        found = None
        if method == "reduce" and options.keys() == {"axis"}:
            found = _reduced(ufunc, self, options["axis"])
        elif method == "__call__" and not options:
            special = {np.matmul: _matmul, np.vecdot: _vecdot}
            found = special.get(ufunc, partial(_elementwise, ufunc))(*inputs)
        return getattr(ufunc, method)(*_dense(inputs), **options) if found is None else found

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        found = None
        if function is np.where:
            found = _elementwise(np.where, *arguments)
        elif function is np.zeros_like:
            found = Arrow.of_diagonal(np.zeros(self.shape[:-1], options.get("dtype", self.dtype)), self.split)
        elif function is np.broadcast_to:
            found = self.each_block(lambda block: np.broadcast_to(block, (*arguments[1][:-2], *block.shape[-2:])))
        elif function is np.take and options["axis"] < self.ndim - 2:
            found = self.each_block(lambda block: np.take(block, *arguments[1:], **options))
        elif function is np.concatenate and 0 <= options.get("axis", -1) < self.ndim - 2:
            found = _joined(arguments[0], options["axis"])
        return function(*_dense(arguments), **options) if found is None else found


def nonzero_entries(matrix: Any) -> tuple[Any, Any, Any]:
    matrix = matrix.reshape(matrix.shape[-2:])
    rows, columns = np.nonzero(matrix)
    return matrix[rows, columns], rows, columns


def nonzero_columns(matrix: Any) -> tuple[Any, Any]:
    """Those of an arrow as a plain array, and a function that puts as many columns back in their places."""
    split, size = matrix.split, matrix.shape[-1]
    blocks = matrix.blocks
    used = np.zeros(size, bool)
    used[split.first] = _used(blocks.diagonal, -2) | _used(blocks.lower, -1) | _used(blocks.right, -1)
    used[split.rest] = _used(blocks.upper, -1) | _used(blocks.corner, -1)
    picker = (np.arange(size)[:, None] == np.flatnonzero(used)).astype(float)

    def put_back(columns: Any) -> Arrow:
        top, bottom = columns[..., split.first, :], columns[..., split.rest, :]
        first, rest = picker[split.first].T, picker[split.rest].T
        return Arrow(split, np.zeros((split.first.size, 1)), top @ rest, bottom @ first, bottom @ rest, top, first)

    return matrix @ picker, put_back


def _is_all(key: Any) -> bool:
    return isinstance(key, slice) and key == _ALL


def _picker(key: Any, size: int) -> Any:
    """The rows of the identity that a key picks, if they are few."""
    chosen = np.atleast_1d(np.arange(size)[key]) if isinstance(key, int | slice) else None
    return None if chosen is None or chosen.size > _FEW else (chosen[:, None] == np.arange(size)).astype(float)


def _dense(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return type(values)(map(_dense, values))
    return np.asarray(values) if isinstance(values, Arrow) else values


def _unsplit(split: Split, first: Any, rest: Any) -> Any:
    """Rows in their own order again."""
    batch = np.broadcast_shapes(first.shape[:-2], rest.shape[:-2])
    whole = np.empty((*batch, split.first.size + split.rest.size, first.shape[-1]), first.dtype)
    whole[..., split.first, :], whole[..., split.rest, :] = first, rest
    return whole


def _aligned(values: Any) -> list[Any] | None:
    """With all the arrows on one split, as diagonal ones can be put on any. None if they cannot be."""
    arrows = [value for value in values if isinstance(value, Arrow)]
    fixed = [arrow for arrow in arrows if arrow.split.rest.size or arrow.rank] or arrows
    split = fixed[0].split
    if any(arrow.split != split for arrow in fixed) or len({arrow.shape[-1] for arrow in arrows}) > 1:
        return None
    return [Arrow.of_diagonal(v.diagonal(), split) if isinstance(v, Arrow) and v.split != split else v for v in values]


def _elementwise(function: Any, *given: Any) -> Arrow | None:
    values = _aligned(given)
    if values is None:
        return None
    values = [v if isinstance(v, Arrow) or np.ndim(v) == 0 else np.atleast_2d(v) for v in values]
    arrows, plain = [v for v in values if isinstance(v, Arrow)], [v for v in values if isinstance(v, np.ndarray)]
    split, size = arrows[0].split, arrows[0].shape[-1]
    if size == 1 or (function in (np.add, np.subtract) and len(arrows) == 1):
        return None
    scales = function is np.multiply or (function is np.divide and not isinstance(values[1], Arrow))
    if not scales and np.any(function(*(np.zeros((), v.dtype) if isinstance(v, Arrow) else v for v in values))):
        return None
    low_rank: Any = ()
    if any(arrow.rank for arrow in arrows):
        vectors = all(1 in v.shape[-2:] for v in plain if v.ndim)
        if not vectors or (low_rank := _low_rank(function, scales, split, values)) is None:
            return None
    first, rest = split.first, split.rest
    places = ((first[:, None], first[:, None]), (first[:, None], rest), (rest[:, None], first), (rest[:, None], rest))
    parts = (
        function(*(v.blocks[k] if isinstance(v, Arrow) else _gathered(v, *at) for v in values))
        for k, at in enumerate(places)
    )
    return Arrow(split, *parts, *low_rank)


def _gathered(value: Any, rows: Any, columns: Any) -> Any:
    if np.ndim(value) == 0:
        return value
    one = np.zeros((1, 1), int)
    return value[..., rows if value.shape[-2] > 1 else one, columns if value.shape[-1] > 1 else one]


def _low_rank(function: Any, scales: bool, split: Split, values: list[Any]) -> tuple[Any, Any] | None:
    """The term of low rank after an operation that is linear in the arrows. None after any other."""
    terms = [(v.blocks.left, v.blocks.right) if isinstance(v, Arrow) else None for v in values]

    def treated(term: Any, vector: Any, apply: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
        if np.ndim(vector) and vector.shape[-1] > 1:
            return term[0], apply(term[1], vector[..., split.first])
        return apply(term[0], _gathered(vector, split.first[:, None], None)), term[1]

    if function in (np.add, np.subtract):
        kept = [terms[0], treated(terms[1], 1.0 if function is np.add else -1.0, np.multiply)]
    elif scales and None in terms:
        kept = [treated(terms[0] or terms[1], values[terms.index(None)], function)]
    elif function is np.where and terms[0] is None:
        masks = (values[0], ~values[0])
        kept = [treated(t, m, lambda a, m: np.where(m, a, 0.0)) for t, m in zip(terms[1:], masks, strict=True) if t]
    else:
        return None
    return _summed(kept)


def _summed(terms: list[Any]) -> tuple[Any, Any]:
    batch = np.broadcast_shapes(*(factor.shape[:-2] for term in terms for factor in term))
    lefts, rights = ([np.broadcast_to(f, batch + f.shape[-2:]) for f in side] for side in zip(*terms, strict=True))
    return np.concatenate(lefts, axis=-1), np.concatenate(rights, axis=-2)


def _block_times(blocks: Blocks, columns: Any) -> Any:
    """The first block times some columns."""
    own = blocks.diagonal * columns
    return own + product(blocks.left, product(blocks.right, columns)) if blocks.left.shape[-1] else own


def _times_dense(a: Arrow, b: Any) -> Any:
    """It takes some columns at a time, so that the temporaries are small beside the result."""
    x, shape = a.blocks, (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:])
    result = np.empty(shape, np.result_type(a.dtype, b.dtype))
    for start in range(0, b.shape[-1], _COLUMNS_AT_A_TIME):
        some = slice(start, start + _COLUMNS_AT_A_TIME)
        first, rest = b[..., a.split.first, some], b[..., a.split.rest, some]
        result[..., a.split.first, some] = _block_times(x, first) + product(x.upper, rest)
        result[..., a.split.rest, some] = product(x.lower, first) + product(x.corner, rest)
    return result


def _matmul(a: Any, b: Any) -> Any:
    if min(a.ndim, b.ndim) < 2:
        return None
    if not isinstance(a, Arrow):
        return _matmul(b.mT, a.mT).mT
    pair = _aligned((a, b)) if isinstance(b, Arrow) else None
    if pair is None:
        return _times_dense(a, np.asarray(b))
    x, y, turned = pair[0].blocks, pair[1].blocks, pair[1].mT.blocks
    terms = [(_block_times(x, y.left), y.right), (x.left, x.right * y.diagonal.mT), (x.upper, y.lower)]
    found = Arrow(
        pair[0].split,
        x.diagonal * y.diagonal,
        _block_times(x, y.upper) + product(x.upper, y.corner),
        _block_times(turned, x.lower.mT).mT + product(x.corner, y.lower),
        product(x.lower, y.upper) + product(x.corner, y.corner),
        *_summed(terms),
    )
    return found if 2 * found.rank <= found.split.first.size else np.asarray(found)


def _vecdot(a: Any, b: Any) -> Any:
    pair = _aligned((a, b)) if isinstance(a, Arrow) and isinstance(b, Arrow) else None
    if pair is None:
        return np.add.reduce(a * b, axis=-1)
    x, y = pair[0].blocks, pair[1].blocks
    top = (x.diagonal * y.diagonal)[..., 0] + np.vecdot(x.upper, y.upper)
    top = top + x.diagonal[..., 0] * np.vecdot(y.left, y.right.mT) + np.vecdot(x.left, _block_times(y, x.right.mT))
    bottom = np.vecdot(x.lower, y.lower) + np.vecdot(x.corner, y.corner)
    return _unsplit(pair[0].split, top[..., None], bottom[..., None])[..., 0]


def _reduced(ufunc: Any, arrow: Arrow, axis: Any) -> Any:
    axes = sorted(np.lib.array_utils.normalize_axis_tuple(range(arrow.ndim) if axis is None else axis, arrow.ndim))
    if axes[-1] < arrow.ndim - 2 or (arrow.rank and ufunc is not np.add):
        return None
    arrow = arrow if axes[-1] == arrow.ndim - 1 else arrow.mT
    if ufunc is np.add:
        rows = arrow @ np.ones((arrow.shape[-1], 1))
    else:
        diagonal, upper, lower, corner = arrow.blocks[:4]
        top = np.concatenate([diagonal, upper, *[np.zeros_like(diagonal)] * (diagonal.shape[-2] > 1)], axis=-1)
        parts = (ufunc.reduce(part, axis=-1, keepdims=True) for part in (top, np.concatenate([lower, corner], axis=-1)))
        rows = _unsplit(arrow.split, *parts)
    return ufunc.reduce(rows[..., 0], axis=tuple(axes[:-1]))


def _joined(given: Any, axis: int) -> Arrow | None:
    arrows = _aligned(given) if all(isinstance(part, Arrow) for part in given) else None
    if arrows is None:
        return None
    most = max(arrow.rank for arrow in arrows)

    def padded(arrow: Arrow) -> Blocks:
        zeros = np.zeros((*arrow.blocks.left.shape[:-1], most - arrow.rank))
        left, right = _summed([arrow.blocks[4:], (zeros, zeros.mT)])
        return arrow.blocks._replace(left=left, right=right)

    return Arrow(arrows[0].split, *(np.concatenate(parts, axis) for parts in zip(*map(padded, arrows), strict=True)))
