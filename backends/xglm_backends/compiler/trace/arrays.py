"""Arrays whose entries are nodes, and the functions of the Array API on them.

They describe one fit, so the batch axis has length 1. The rows are one axis, which repeats a single node.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, partialmethod, reduce
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from xglm_backends.compiler.ir import elementary
from xglm_backends.compiler.ir.graph import (
    Node,
    UntraceableError,
    apply,
    as_number,
    as_truth,
    constant,
    current,
    maximum,
    reinterpret,
    row_max,
    row_sum,
    select,
)
from xglm_backends.protocol import Namespace

BOOL, INT = np.dtype(bool), np.dtype(np.int32)  # Integers are held as whole floating-point numbers.
_CHAIN = 12  # Terms that are added one after another. More would keep the processor waiting.


def refuse(what: str, *_: Any, **__: Any) -> NoReturn:
    raise UntraceableError(f"a kernel has no {what}")


class _RowCount(int):
    """The length of the axis of rows, which no other axis has. As an operand it stands for the true number."""

    def __floordiv__(self, other: int) -> int:
        return self if other == 1 else 1 if other == self else refuse("arithmetic on the number of rows")

    def __float__(self) -> float:
        refuse("arithmetic on the number of rows")

    def _refused(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, Traced) else refuse("arithmetic on the number of rows")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refused


ROWS = _RowCount(127)


class Traced:
    __array_ufunc__ = None  # NumPy's own functions must fail on it.

    def __init__(self, cells: Any, dtype: Any, shape: Sequence[int] | None = None) -> None:
        cells = np.asarray(cells, dtype=object)
        self.cells: Any = cells if shape is None or cells.shape == tuple(shape) else np.broadcast_to(cells, shape)
        self.dtype, self.ndim = np.dtype(dtype), self.cells.ndim
        self.shape = tuple(ROWS if length == ROWS else length for length in self.cells.shape)

    @property
    def one_row(self) -> Any:
        """The cells, with the axis of rows cut to length 1."""
        return self.cells[(*(slice(1 if length is ROWS else None) for length in self.shape), ...)]

    @property
    def mT(self) -> "Traced":
        return Traced(self.cells.swapaxes(-1, -2), self.dtype)

    def __getitem__(self, index: Any) -> "Traced":
        part = Traced(self.cells[index], self.dtype)
        if ROWS in self.shape and ROWS not in part.shape:  # Some rows alone can serve only as a pattern.
            return Traced(
                current.get().node("unknown", (), "bool" if self.dtype == BOOL else "float"), self.dtype, part.shape
            )
        return part

    def __bool__(self) -> bool:
        refuse("branch in Python on a value")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        refuse("NumPy arrays")

    def __mul__(self, other: Any) -> "Traced":
        if type(other) in (int, float) and other == 0:  # A written 0 is meant to pass NaN on.
            return arithmetic(lambda a: current.get().node("mul", (a, constant(0))), self)
        return arithmetic(partial(apply, "mul"), self, other)

    __rmul__ = __mul__

    def __neg__(self) -> "Traced":
        return arithmetic(partial(apply, "neg"), self)

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return arithmetic(partial(apply, "abs"), self)

    def __invert__(self) -> "Traced":
        return elementwise(partial(apply, "not"), BOOL, self) if self.dtype == BOOL else refuse("~ of a number")

    def __pow__(self, exponent: Any) -> "Traced":
        return arithmetic(elementary.power, self, exponent) if not isinstance(exponent, Traced) else refuse("power")


def traced(value: Any) -> Traced:
    """A Python or NumPy scalar as an array."""
    if isinstance(value, Traced):
        return value
    if value is ROWS:
        return Traced(current.get().node("rows", ()), INT)
    if isinstance(value, bool | np.bool_):
        return Traced(constant(bool(value), "bool"), BOOL)
    if np.ndim(value) > 0:
        refuse("NumPy arrays")
    return Traced(constant(value), INT if isinstance(value, int | np.integer) else current.get().dtype)


def elementwise(function: Callable[..., Node], dtype: Any, *arrays: Traced) -> Traced:
    cells = np.frompyfunc(function, len(arrays), 1)(*[array.one_row for array in arrays])
    shapes = {array.cells.shape for array in arrays}
    return Traced(cells, dtype, shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes))


def _is_fraction(cell: Node) -> bool:
    return cell.op == "constant" and not cell.value.is_integer()


def astype(array: Traced, dtype: Any, copy: bool = True) -> Traced:
    """No fraction is cut off. xglm's own counts have none, but what a user's family computes for the rows may."""
    dtype = np.dtype(dtype)
    if dtype not in (BOOL, INT, current.get().dtype):
        refuse(f"dtype {dtype}")
    if dtype == INT and array.dtype.kind == "f" and (ROWS in array.shape or any(map(_is_fraction, array.cells.flat))):
        refuse("conversion of a fraction to an integer")
    if (array.dtype == BOOL) == (dtype == BOOL):
        return Traced(array.cells, dtype)
    return elementwise(as_truth if dtype == BOOL else as_number, dtype, array)


def _promoted(values: Sequence[Any], least: Any = BOOL) -> list[Traced]:
    arrays = [traced(value) for value in values]
    dtype = max([least, *(array.dtype for array in arrays)], key=lambda dtype: "bif".index(dtype.kind))
    return [array if array.dtype == dtype else astype(array, dtype) for array in arrays]


def arithmetic(function: Callable[..., Node], *values: Any, dtype: Any = None) -> Traced:
    if dtype is None and all(traced(value).dtype == BOOL for value in values):
        refuse("arithmetic on truth values alone")  # NumPy would give a truth value, and the standard an error.
    arrays = _promoted(values, INT)
    return elementwise(function, dtype or arrays[0].dtype, *arrays)


def real_function(name: str, *values: Any) -> Traced:
    function = elementary.FUNCTIONS.get(name) or refuse(name)
    return arithmetic(function, *values, dtype=current.get().dtype)


def _bitwise(op: str, first: Any, second: Any) -> Traced:
    if any(isinstance(value, int) and value < 0 for value in (first, second)):
        refuse("bits of a negative number")
    a, b = _promoted((first, second))
    if a.dtype == BOOL:
        return elementwise(partial(apply, op), BOOL, a, b)
    if a.dtype != INT or ROWS in (*a.shape, *b.shape):  # Only xglm's own flags are known to be small and not negative.
        refuse("bits of the rows' numbers")
    rounder = 1 / float(np.finfo(current.get().dtype).eps)  # Adding it leaves a count in the last bits.
    return arithmetic(
        lambda a, b: reinterpret(apply(op, reinterpret(a + rounder), reinterpret(b + rounder))) - rounder, a, b
    )


def _operator(op: str, swapped: bool) -> Callable[[Traced, Any], Traced]:
    def method(self: Traced, other: Any) -> Traced:
        a, b = (other, self) if swapped else (self, other)
        if op in ("and", "or"):
            return _bitwise(op, a, b)
        dtype = None if op in ("add", "sub") else current.get().dtype if op == "div" else BOOL
        return arithmetic(partial(apply, op), a, b, dtype=dtype)

    return method


for _op, _plain, _swapped in (
    *((op, op, "r" + op) for op in ("add", "sub", "and", "or")),
    *(("div", "truediv", "rtruediv"), ("lt", "lt", "gt"), ("le", "le", "ge"), ("eq", "eq", "eq"), ("ne", "ne", "ne")),
):
    setattr(Traced, f"__{_plain}__", _operator(_op, swapped=False))
    setattr(Traced, f"__{_swapped}__", _operator(_op, swapped=True))


def _in_place(array: Traced, name: str, other: Any) -> Traced:
    """Other names for the array would not see the change. Only xglm's own small algebra is known to have none."""
    return refuse("operators that work in place") if ROWS in array.shape else getattr(array, f"__{name}__")(other)


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(Traced, f"__i{_name}__", partialmethod(_in_place, _name))


def _clip(array: Traced, min: Any = None, max: Any = None) -> Traced:
    array = array if min is None else XP.maximum(array, min)
    return array if max is None else XP.minimum(array, max)


def where(flags: Traced, chosen: Any, other: Any) -> Traced:
    a, b = _promoted((chosen, other))
    return elementwise(select, a.dtype, astype(traced(flags), BOOL), a, b)


def full(shape: Sequence[int], value: Any, dtype: Any) -> Traced:
    return Traced(astype(traced(value), dtype).cells, dtype, shape)


def _reduced(
    pair: Callable[[Node, Node], Node],
    over_rows: Callable[[Node], Node],
    array: Traced,
    axis: Any = None,
    keepdims: bool = False,
    dtype: Any = None,
) -> Traced:
    def combine(cells: Sequence[Node]) -> Node:
        if len(cells) > _CHAIN:
            return pair(combine(cells[: len(cells) // 2]), combine(cells[len(cells) // 2 :]))
        return reduce(pair, cells) if len(cells) else constant(0, "bool" if array.dtype == BOOL else "float")

    axes = tuple(range(array.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, array.ndim)
    kept = [a for a in range(array.ndim) if a not in axes]
    cells = array.one_row.transpose(*kept, *axes)
    outer = cells.shape[: len(kept)]
    found = [combine(run) for run in cells.reshape(math.prod(outer), math.prod(cells.shape[len(kept) :])).tolist()]
    if any(array.shape[a] is ROWS for a in axes):
        found = [over_rows(node) for node in found]
    result = Traced(np.array(found, dtype=object).reshape(outer), array.dtype, [array.shape[a] for a in kept])
    return Traced(np.expand_dims(result.cells, axes), array.dtype) if keepdims else result


_sum = partial(_reduced, partial(apply, "add"), row_sum)
any_of = partial(_reduced, partial(apply, "or"), lambda flag: row_sum(as_number(flag)) > 0)
_minimum = partial(maximum, sign=-1)


def _matmul(a: Traced, b: Traced) -> Traced:
    return _sum(a[..., None] * b[..., None, :, :], axis=-2)


def _joined(function: Callable[..., Any], parts: Sequence[Traced], axis: int = 0) -> Traced:
    if function is np.concatenate and any(part.shape[axis] is ROWS for part in parts):
        refuse("joining of rows")
    return Traced(function([part.cells for part in parts], axis=axis), parts[0].dtype)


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
    sqrt=lambda a: arithmetic(partial(apply, "sqrt"), a, dtype=current.get().dtype),
    square=lambda a: a * a,
    sign=lambda a: where(a > 0, 1, where(a < 0, -1, a)),
    atan=lambda a: real_function("atan2", a, 1.0),
    isnan=lambda a: a != a,
    isinf=lambda a: abs(a) == math.inf,
    isfinite=lambda a: abs(a) < math.inf,
    maximum=partial(arithmetic, maximum),
    minimum=partial(arithmetic, _minimum),
    clip=_clip,
    round=_round,
    full_like=lambda a, value, dtype=None: full(a.shape, value, dtype or a.dtype),
    zeros_like=lambda a, dtype=None: full(a.shape, 0, dtype or a.dtype),
    ones_like=lambda a, dtype=None: full(a.shape, 1, dtype or a.dtype),
    broadcast_to=lambda a, shape: Traced(a.cells, a.dtype, shape),
    permute_dims=lambda a, axes: Traced(a.cells.transpose(axes), a.dtype),
    concat=partial(_joined, np.concatenate),
    stack=partial(_joined, np.stack),
    sum=_sum,
    max=partial(_reduced, maximum, row_max),
    min=partial(_reduced, _minimum, lambda node: -row_max(-node)),
    any=any_of,
    all=lambda a, axis=None: ~any_of(~a, axis),
    vecdot=lambda a, b: _sum(a * b, axis=-1),
    matmul=_matmul,
    linalg=Namespace(_Missing(), diagonal=lambda a: Traced(a.cells.diagonal(0, -2, -1), a.dtype)),
)
