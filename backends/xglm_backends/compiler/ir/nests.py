"""Operations on arrays that are too large to write out entry by entry.

Each is a nest of loops that computes, for every index i of the result,

    result[i] = combine over k of expression(first[i, k], second[i, k], ...)

That covers arithmetic on whole arrays, sums and maxima along axes, and matrix products. The code of a nest does not
grow with its lengths. Slices, transposes and broadcasts need no code at all, since an operand is read through strides.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xglm_backends.compiler.ir.graph import Node, Op, as_number, current


class View(NamedTuple):
    """Where the entries of an array lie in a node, counted in entries. There is a stride for each loop."""

    offset: int
    strides: tuple[int, ...]


class Nest(NamedTuple):
    """Its loops are those over the result, and inside them those that are combined. The rows are not listed."""

    kept: tuple[int, ...]
    combined: tuple[int, ...]
    combine: Op  #: `SUM` or `MAX`
    result: View
    operands: tuple[tuple[int, View], ...]  #: Each names one of its node's arguments.
    expression: Node  #: Of the operands' `ELEMENT`s.
    symmetric: bool = False  #: Whether the result is a symmetric matrix, of which half need be computed.


#: An array as a node, with the place in that node of each of its entries. The places have been broadcast.
Located = tuple[Node, Any]


def places(shape: Sequence[int]) -> Any:
    """Return the places of the entries of a new array."""
    return np.arange(math.prod(shape)).reshape(shape)


def view_of(where: Any, axes: Sequence[int]) -> View:
    return View(int(where[(0,) * where.ndim]), tuple(where.strides[axis] // where.itemsize for axis in axes))


def element(number: int) -> Node:
    return current.get().node(Op.ELEMENT, (), value=number)


def array_node(nests: Sequence[Nest], args: Sequence[Node], size: int, over_rows: bool = False) -> Node:
    """Make the node that the nests fill. It has rows if an argument has, unless they are combined too."""
    node = current.get().node(Op.NESTS, tuple(args), value=(tuple(nests), over_rows))
    node.size = size
    if over_rows:
        node.sources, node.is_total = 0, True
    return node


def looped(
    function: Callable[..., Node],
    operands: Sequence[Located],
    rows: int | None,
    axes: Sequence[int] = (),
    combine: Op = Op.SUM,
    symmetric: bool = False,
) -> Located:
    """Apply the function to each entry, and combine along the `axes`, which are left with length 1.

    `rows` is the axis that runs over the rows, if there is one.
    """
    varying = [(node, where) for node, where in operands if node.op is not Op.CONSTANT]
    numbers = iter(range(len(varying)))
    expression = as_number(
        function(*(node if node.op is Op.CONSTANT else element(next(numbers)) for node, _ in operands))
    )
    shape = operands[0][1].shape
    long = [axis for axis, length in enumerate(shape) if length > 1 and axis != rows]
    kept = [axis for axis in long if axis not in axes and any(where.strides[axis] for _, where in varying)]
    combined, over_rows = [axis for axis in long if axis in axes], rows in axes
    if not (combined or over_rows) and expression.op is Op.ELEMENT:
        return varying[expression.value]
    if expression.op is Op.CONSTANT and (expression.value == 0 or not (combined or over_rows)):
        return expression, places([1] * len(shape))
    result = places([length if axis in kept else 1 for axis, length in enumerate(shape)])
    nest = Nest(
        kept=tuple(shape[axis] for axis in kept),
        combined=tuple(shape[axis] for axis in combined),
        combine=combine,
        result=view_of(result, kept),
        operands=tuple((k, view_of(where, kept + combined)) for k, (_, where) in enumerate(varying)),
        expression=expression,
        symmetric=symmetric and len(kept) == 2,
    )
    return array_node([nest], [node for node, _ in varying], result.size, over_rows), result


def assembled(parts: Sequence[tuple[Located, Any]], size: int) -> Node:
    """Make an array of so many entries, by copying each part to its places."""
    nests = []
    for k, ((_, source), target) in enumerate(parts):
        axes = [axis for axis, length in enumerate(target.shape) if length > 1]
        kept = tuple(target.shape[axis] for axis in axes)
        nests.append(Nest(kept, (), Op.SUM, view_of(target, axes), ((k, view_of(source, axes)),), element(0)))
    return array_node(nests, [node for (node, _), _ in parts], size)


def counting(length: int) -> Node:
    """Make the array 0, 1, 2 and so on. Each doubling of its length takes one addition."""
    node, size = current.get().constant(0), 1
    while size < length:
        more = min(size, length - size)
        further = looped(lambda x: x + size, [(node, places([size])[:more])], None)  # noqa: B023
        whole = places([size + more])
        node, size = (
            assembled([((node, places([size])), whole[:size]), (further, whole[size:])], size + more),
            size + more,
        )
    return node
