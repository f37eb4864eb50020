"""Arrays that record what is done with them.

They describe one fit, so the batch axis has length 1. The rows are one axis, along which a single node is repeated.
A small array is written out, with a node for each entry. A large one is a single node, and is worked on by loops.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np

from xglm_backends.compiler.ir import elementary, nests
from xglm_backends.compiler.ir.graph import (
    Node,
    Op,
    UntraceableError,
    apply,
    as_number,
    as_truth,
    constant,
    current,
    reinterpret,
    select,
)

BOOL, INT = np.dtype(bool), np.dtype(np.int32)  # Integers are held as whole floating-point numbers.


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


ROWS = _RowCount(2**31 - 1)  # No other axis can be so long. It takes no memory, since its stride is 0.


class Traced:
    __array_ufunc__ = None  # NumPy's own functions must fail on it.

    def __init__(self, cells: Any, dtype: Any, shape: Sequence[int] | None = None, node: Node | None = None) -> None:
        """The `cells` are the nodes of the entries, or their places in the `node` of a large array."""
        cells = np.asarray(cells, dtype=object if node is None else None)
        shape = cells.shape if shape is None else tuple(shape)
        if node is not None and (node.size == 1 or _distinct(cells).size <= current.get().most_written_out):
            cells, node = np.asarray(np.frompyfunc(partial(_entry, node, dtype), 1, 1)(_distinct(cells)), object), None
        self.cells: Any = cells if cells.shape == shape else np.broadcast_to(cells, shape)
        self.node, self.dtype, self.ndim = node, np.dtype(dtype), len(shape)
        self.shape = tuple(ROWS if length == ROWS else length for length in shape)

    def seen_as(self, cells: Any) -> "Traced":
        """Return the array of which these are the cells: a view of this one's."""
        return Traced(cells, self.dtype, node=self.node)

    def located(self, shape: Sequence[int]) -> nests.Located:
        """Return the array as one node of numbers, for loops over that shape."""
        if self.node is not None:
            return self.node, np.broadcast_to(self.cells, shape)
        cells = _distinct(self.cells)
        where = nests.places(cells.shape)
        parts = [((as_number(cells[at]), nests.places(())), where[(*at, ...)]) for at in np.ndindex(cells.shape)]
        return parts[0][0][0] if cells.size == 1 else nests.assembled(parts, cells.size), np.broadcast_to(where, shape)

    def as_one_node(self, shape: Sequence[int]) -> Node:
        """Return a node that has just the entries of that shape, in order. There must be no rows."""
        (node, where), order = self.located(shape), nests.places(shape)
        in_order = node.size == order.size and np.array_equal(where, order)
        return node if in_order else nests.assembled([((node, where), order)], order.size)

    @property
    def one_row(self) -> Any:
        """The cells, with the axis of rows cut to length 1."""
        return self.cells[(*(slice(1 if length is ROWS else None) for length in self.shape), ...)]

    @property
    def mT(self) -> "Traced":
        return self.seen_as(self.cells.swapaxes(-1, -2))

    def __getitem__(self, index: Any) -> "Traced":
        if not all(key is None or key is ... or type(key) in (int, slice) for key in np.index_exp[index]):
            refuse("indexing by an array")
        part = self.seen_as(self.cells[index])
        if ROWS in self.shape and ROWS not in part.shape:  # Some rows alone can serve only as a pattern.
            return Traced(
                current.get().node(Op.UNKNOWN, (), "bool" if self.dtype == BOOL else "float"), self.dtype, part.shape
            )
        return part

    def __bool__(self) -> bool:
        refuse("branch in Python on a value")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        refuse("NumPy arrays")

    def __mul__(self, other: Any) -> "Traced":
        if type(other) in (int, float) and other == 0:  # A written 0 is meant to pass NaN on.
            return arithmetic(lambda a: current.get().node(Op.MUL, (a, constant(0))), self)
        return arithmetic(partial(apply, Op.MUL), self, other)

    __rmul__ = __mul__

    def __neg__(self) -> "Traced":
        return arithmetic(partial(apply, Op.NEG), self)

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return arithmetic(partial(apply, Op.ABS), self)

    def __invert__(self) -> "Traced":
        return elementwise(partial(apply, Op.NOT), BOOL, self) if self.dtype == BOOL else refuse("~ of a number")

    def __pow__(self, exponent: Any) -> "Traced":
        return arithmetic(elementary.power, self, exponent) if not isinstance(exponent, Traced) else refuse("power")


def _distinct(cells: Any) -> Any:
    """Cut to length 1 the axes along which the cells only repeat, such as that of the rows."""
    return cells[(*(slice(None if stride else 1) for stride in cells.strides), ...)] if 0 in cells.strides else cells


def _entry(node: Node, dtype: Any, place: int) -> Node:
    entry = node if node.size == 1 else current.get().node(Op.ENTRY, (node,), value=int(place))
    return as_truth(entry) if dtype == BOOL else entry


def is_large(shape: Sequence[int]) -> bool:
    """Whether an array of this shape has too many entries, in a row, to be written out."""
    return math.prod(length for length in shape if length != ROWS) > current.get().most_written_out


def looped(
    function: Callable[..., Node], dtype: Any, arrays: Sequence[Traced], axes: Sequence[int] = (), **how: Any
) -> Traced:
    """Apply the function to each entry by loops, and combine the results along the `axes`, which keep length 1."""
    shape = np.broadcast_shapes(*(array.cells.shape for array in arrays))
    operands, rows = [array.located(shape) for array in arrays], shape.index(ROWS) if ROWS in shape else None
    if shape.count(ROWS) > 1:
        refuse("products of rows with rows")

    def typed(*elements: Node) -> Node:
        return function(*(as_truth(x) if a.dtype == BOOL else x for x, a in zip(elements, arrays, strict=True)))

    alike = rows in axes and not any(node.sources for node, _ in operands)  # Every row has the same terms.
    node, where = nests.looped(typed, operands, rows, [axis for axis in axes if not (alike and axis == rows)], **how)
    result = Traced(where, dtype, [1 if axis in axes else length for axis, length in enumerate(shape)], node)
    return result * ROWS if alike and how.get("combine") is not Op.MAX else result


def traced(value: Any) -> Traced:
    """A Python or NumPy scalar as an array."""
    if isinstance(value, Traced):
        return value
    if value is ROWS:
        return Traced(current.get().node(Op.ROWS, ()), INT)
    if isinstance(value, bool | np.bool_):
        return Traced(constant(bool(value), "bool"), BOOL)
    if np.ndim(value) > 0:
        refuse("NumPy arrays")
    return Traced(constant(value), INT if isinstance(value, int | np.integer) else current.get().dtype)


def elementwise(function: Callable[..., Node], dtype: Any, *arrays: Traced) -> Traced:
    parts = [_distinct(array.cells) for array in arrays]
    if current.get().most_written_out < math.inf and is_large(np.broadcast_shapes(*(part.shape for part in parts))):
        return looped(function, dtype, arrays)
    shapes = {array.cells.shape for array in arrays}
    cells = np.frompyfunc(function, len(arrays), 1)(*parts)
    return Traced(cells, dtype, shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes))


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, Node) and cell.op == Op.CONSTANT and not cell.value.is_integer()


def astype(array: Traced, dtype: Any, copy: bool = True) -> Traced:
    """No fraction is cut off. xglm's own counts have none, but what a user's family computes for the rows may."""
    dtype = np.dtype(dtype)
    if dtype not in (BOOL, INT, current.get().dtype):
        refuse(f"dtype {dtype}")
    if dtype == INT and array.dtype.kind == "f" and (ROWS in array.shape or any(map(_is_fraction, array.cells.flat))):
        refuse("conversion of a fraction to an integer")
    if (array.dtype == BOOL) == (dtype == BOOL) or (array.node and array.dtype == BOOL):  # Large arrays hold 0 and 1.
        return Traced(array.cells, dtype, node=array.node)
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


def _bitwise(op: Op, first: Any, second: Any) -> Traced:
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


def _operator(op: Op, swapped: bool) -> Callable[[Traced, Any], Traced]:
    def method(self: Traced, other: Any) -> Traced:
        a, b = (other, self) if swapped else (self, other)
        if op in (Op.AND, Op.OR):
            return _bitwise(op, a, b)
        dtype = None if op in (Op.ADD, Op.SUB) else current.get().dtype if op == Op.DIV else BOOL
        return arithmetic(partial(apply, op), a, b, dtype=dtype)

    return method


for _op, _plain, _swapped in (
    *((op, op, "r" + op) for op in ("add", "sub", "and", "or")),
    *(("div", "truediv", "rtruediv"), ("lt", "lt", "gt"), ("le", "le", "ge"), ("eq", "eq", "eq"), ("ne", "ne", "ne")),
):
    setattr(Traced, f"__{_plain}__", _operator(Op(_op), swapped=False))
    setattr(Traced, f"__{_swapped}__", _operator(Op(_op), swapped=True))


def _in_place(array: Traced, name: str, other: Any) -> Traced:
    """Other names for the array would not see the change. Only xglm's own small algebra is known to have none."""
    return refuse("operators that work in place") if ROWS in array.shape else getattr(array, f"__{name}__")(other)


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(Traced, f"__i{_name}__", partialmethod(_in_place, _name))


def where(flags: Traced, chosen: Any, other: Any) -> Traced:
    a, b = _promoted((chosen, other))
    return elementwise(select, a.dtype, astype(traced(flags), BOOL), a, b)


def full(shape: Sequence[int], value: Any, dtype: Any) -> Traced:
    return Traced(astype(traced(value), dtype).cells, dtype, shape)
