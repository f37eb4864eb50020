"""The backend whose arrays record what is done with them, and the recording of a whole function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xglm_backends import registry
from xglm_backends.compiler.ir import nests
from xglm_backends.compiler.ir.graph import (
    OWN,
    SHARED,
    Graph,
    Loop,
    Node,
    Op,
    UntraceableError,
    apply,
    as_number,
    as_truth,
    constant,
    current,
    select,
)
from xglm_backends.compiler.trace.arrays import BOOL, INT, ROWS, Traced, astype, full, is_large, real_function
from xglm_backends.compiler.trace.namespace import XP, reduced
from xglm_backends.protocol import Array, Backend, T
from xglm_backends.trees import leaves, tree_map

_WORTH_SKIPPING = 8  # Operations for each result. Fewer cost less than the branch.
_ALWAYS_WRITTEN_OUT = 2  # Entries. A loop over so few costs more than they do.


class Form(NamedTuple):
    """What a kernel has compiled in of an input. It is no tree, and has neither the number of fits nor of rows."""

    axes: tuple[int, ...]  #: Those after the batch axis, with `ROWS` for the rows.
    dtype: Any
    shared: bool
    contiguous: bool  #: Whether the last axis is.

    @property
    def is_given(self) -> bool:
        """Whether it is a few numbers that all fits share, which the caller puts in the kernel's frame."""
        return self.shared and ROWS not in self.axes


class Program(NamedTuple):
    bits: int
    forms: Sequence[Form]
    outputs: list[Node]  #: The cells of `result`.
    result: Any  #: The function's, and whether the fit was abandoned.


class Tracer(Backend):
    mutable = False
    sums_accurately = True

    def on_host(self, like: Array) -> bool:
        return False

    def full(self, shape: tuple[int, ...], value: float, like: Array, dtype: Any = None) -> Array:
        return full(shape, value, dtype or like.dtype)

    def eye(self, size: int, like: Array) -> Array:
        return astype(self.arange(size, like)[:, None] == self.arange(size, like), like.dtype)

    def arange(self, size: int, like: Array) -> Array:
        if is_large([size]):
            return Traced(nests.places([size]), INT, node=nests.counting(size))
        return Traced([constant(i) for i in range(size)], INT)

    def gram(self, columns: Array, weights: Array) -> Array:
        factors = columns[:, :, None, :], weights[:, None, None, :], columns[:, None, :, :]
        return reduced(Op.SUM, *factors, axis=-1, symmetric=True)

    def column_squares(self, matrices: Array) -> Array:
        return XP.vecdot(matrices.mT, matrices.mT)

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        if not is_large(matrices.shape):
            return None
        node = current.get().node(Op.INVERSE_CHOLESKY, (matrices.as_one_node(matrices.shape),))
        node.size = matrices.cells.size
        return Traced(nests.places(matrices.shape), matrices.dtype, node=node)

    def special(self, name: str, *arguments: Array) -> Array:
        return real_function(name, *arguments)

    def traced(self, tree: Any) -> bool:
        return True

    def known_zero(self, array: Array) -> bool:
        return array.node is None and all(cell.op == Op.CONSTANT and not cell.value for cell in array.one_row.flat)

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        graph = current.get()
        pattern = state, Traced(graph.abandoned, BOOL)
        loop = Loop(depth=graph.depth + 1, first=_cells(pattern))
        loop.carried = [_of_loop(Op.CARRIED, loop, k, loop.depth) for k in range(len(loop.first))]
        state, abandoned = _filled(pattern, loop.carried)
        graph.depth, graph.abandoned = loop.depth, abandoned.cells[()]
        try:
            going = loop.going = (unfinished(state) & ~abandoned).cells.item()
            after = _cells((step(state), Traced(graph.abandoned, BOOL)), pattern)
        finally:
            graph.depth -= 1
        # A fit that has ended keeps its values, so that it is the same whatever its neighbours need.
        loop.following = [_either(going, new, old) for new, old in zip(after, loop.carried, strict=True)]
        finals: dict[tuple[Node, Node], Node] = {}
        for k, (first, new) in enumerate(zip(loop.first, after, strict=True)):
            if (first, new) not in finals:
                unchanged = new is first or new is loop.carried[k]
                finals[first, new] = first if unchanged else _of_loop(Op.FINAL, loop, k, graph.depth)
        state, abandoned = _filled(pattern, [finals[pair] for pair in zip(loop.first, after, strict=True)])
        graph.abandoned = abandoned.cells[()]
        return state

    def when(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        """A fit that needs a branch that cannot be traced is abandoned."""
        graph, flag = current.get(), XP.any(flags).cells.item()
        before = graph.abandoned
        if flag.op == Op.CONSTANT:
            return compute() if flag.value else otherwise
        try:
            found = compute()
        except UntraceableError:
            graph.abandoned = apply(Op.OR, before, flag)
            return otherwise
        both = (found, Traced(graph.abandoned, BOOL)), (otherwise, Traced(before, BOOL))
        result, abandoned = _branched(flag, *both)
        graph.abandoned = abandoned.cells[()]
        return result

    def unless_skipped(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        graph, flag = current.get(), XP.any(flags.seen_as(flags.one_row)).cells.item()  # Row by row, if it has rows.
        if flag.op == Op.CONSTANT:
            return compute() if flag.value else otherwise
        before = len(graph.nodes)
        found = compute()
        if any(ROWS in array.shape and is_large(array.shape) for array in leaves(found)):
            return found
        cheap = len(graph.nodes) - before < _WORTH_SKIPPING * len(_cells(found))
        return found if cheap else _branched(flag, found, otherwise)


TRACER = Tracer("tracer", XP)
registry.own(Traced, TRACER)


def _of_loop(op: Op, loop: Loop, k: int, depth: int) -> Node:
    node = current.get().node(op, (), value=(loop, k))
    node.depth, node.size = depth, loop.first[k].size
    return node


def _either(flag: Node, chosen: Node, other: Node) -> Node:
    if chosen.size == 1 or chosen is other:
        return select(flag, chosen, other)
    a, b = (Traced(nests.places([node.size]), current.get().dtype, node=node) for node in (chosen, other))
    return XP.where(Traced(flag, BOOL), a, b).as_one_node(a.shape)


def _branched(flag: Node, found: T, otherwise: T) -> T:
    graph = current.get()
    pattern = tree_map(lambda a, b: full(np.broadcast_shapes(a.shape, b.shape), 0, a.dtype), found, otherwise)
    pairs = list(zip(_cells(found, pattern), _cells(otherwise, pattern), strict=True))
    branch = len(graph.nodes)
    results = [a if a is b else graph.node(Op.WHEN, (flag, a, b), value=branch) for a, b in pairs]
    for result, (a, _) in zip(results, pairs, strict=True):
        result.size = a.size
    return _filled(pattern, results)


def _cells(tree: Any, pattern: Any = None) -> list[Node]:
    """Return the arrays as numbers, in the shapes of `pattern`: a node for each entry, or one for a large array."""
    if pattern is not None:
        tree = tree_map(lambda like, array: XP.broadcast_to(array, like.shape), pattern, tree)
    found: list[Node] = []
    for array in leaves(tree):
        if not is_large(array.shape):
            found += map(as_number, array.one_row.flat)
        elif ROWS in array.shape:
            raise UntraceableError("a kernel has no results for each row")
        else:
            found.append(array.as_one_node(array.shape))
    return found


def _filled(pattern: T, cells: Sequence[Node]) -> T:
    remaining = iter(cells)

    def fill(like: Traced) -> Traced:
        if is_large(like.shape):
            return Traced(nests.places(like.shape), like.dtype, node=next(remaining))
        kind = as_truth if like.dtype == BOOL else as_number
        taken = np.array([kind(next(remaining)) for _ in range(like.one_row.size)], dtype=object)
        return Traced(taken.reshape(like.one_row.shape), like.dtype, like.shape)

    return tree_map(fill, pattern)


def _input(number: int, form: Form) -> Traced:
    graph, shape = current.get(), [1 if length == ROWS else length for length in form.axes]
    dtype = INT if form.dtype == INT else graph.dtype

    def node(index: tuple[int, ...], size: int = 1) -> Node:
        found = graph.node(Op.INPUT, (), value=(number, index))
        found.depth, found.sources, found.size = SHARED if form.shared else OWN, (ROWS in form.axes) << number, size
        return found

    if is_large(shape):
        array = Traced(nests.places([1, *shape]), dtype, (1, *form.axes), node((0,) * len(shape), math.prod(shape)))
    else:
        cells = np.array([node(index) for index in np.ndindex(*shape)], dtype=object)
        array = Traced(cells.reshape(1, *shape), dtype, (1, *form.axes))
    return astype(array, BOOL) if form.dtype == BOOL else array


def trace(function: Callable[[list[Traced]], Any], forms: Sequence[Form], bits: int, widest: float) -> Program:
    """Record `function` of the arrays of one fit. It returns a tree of arrays that have no axis of rows.

    Its arrays are written out entry by entry, unless an input has an axis that is longer than `widest`.
    """
    wide = any(length > widest for form in forms for length in form.axes if length != ROWS)
    with np.errstate(all="ignore"):
        graph = Graph(bits, _ALWAYS_WRITTEN_OUT if wide else math.inf)
        token = current.set(graph)
        try:
            result = function([_input(number, form) for number, form in enumerate(forms)])
            result = result, Traced([graph.abandoned], BOOL)
            outputs = _cells(result)
        finally:
            current.reset(token)
    if any(ROWS in array.shape for array in leaves(result)):
        raise UntraceableError("a kernel has no results for each row")
    return Program(bits=bits, forms=forms, outputs=outputs, result=result)
