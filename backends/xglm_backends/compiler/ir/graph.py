"""The program of one fit: a graph of operations, in which equal expressions are one node."""

import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

import numpy as np

SHARED, OWN = 0, 1  # The depths outside every loop: the same for all fits, or a fit's own.
_MOST_NODES = 60_000  # A longer program would take more time to compile than it could save.


class UntraceableError(Exception):
    """The code does something that a kernel cannot."""


class Op(StrEnum):
    """What a node does. The arithmetic is named as in LLVM."""

    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    NEG = auto()
    ABS = auto()
    SQRT = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    AND = auto()
    OR = auto()
    NOT = auto()
    SHL = auto()
    LSHR = auto()
    REINTERPRET = auto()
    SELECT = auto()
    WHEN = auto()  #: A `SELECT` whose first choice is skipped if no fit takes it.
    CONSTANT = auto()
    INPUT = auto()
    ROWS = auto()  #: Their number.
    SUM = auto()  #: Over the rows, like the next.
    MAX = auto()
    CARRIED = auto()  #: A value within a `Loop`.
    FINAL = auto()  #: That value after the loop.
    NESTS = auto()  #: An array that is filled by loops. `nests.py` describes them.
    ELEMENT = auto()  #: Within such loops, the entry at hand of an operand.
    ENTRY = auto()  #: One entry of an array.
    INVERSE_CHOLESKY = auto()
    UNKNOWN = auto()  #: One row alone, which may serve as a pattern but cannot be computed.

    __hash__ = str.__hash__  # An enum's own is written in Python, and would slow tracing by a tenth.


COMPARISONS = (Op.LT, Op.LE, Op.EQ, Op.NE)


class Node:
    """A number, a truth value, the bits of a number, or an array of numbers.

    Nodes are numbered in an order in which they can be computed.
    """

    __slots__ = ("args", "depth", "is_total", "kind", "number", "op", "size", "sources", "value")

    def __init__(self, op: Op, args: tuple["Node", ...], kind: str, value: Any, number: int) -> None:
        self.op, self.args, self.kind, self.value, self.number = op, args, kind, value, number
        self.depth = SHARED  #: Of the innermost loop on which it depends.
        self.sources = 0  #: A bit for each input whose rows it reads. 0 unless it has a value for each row.
        self.size = 1  #: How many numbers it is, in each row if it has rows.
        self.is_total = False  #: Whether it takes a pass over the rows.
        for arg in args:
            self.sources |= arg.sources
            if arg.depth > self.depth:
                self.depth = arg.depth

    def __add__(self, other: "Node | float") -> "Node":
        return apply(Op.ADD, self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply(Op.SUB, self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply(Op.SUB, other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply(Op.MUL, self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply(Op.DIV, self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply(Op.DIV, other, self)

    def __neg__(self) -> "Node":
        return apply(Op.NEG, self)

    def __lt__(self, other: "Node | float") -> "Node":
        return apply(Op.LT, self, other)

    def __gt__(self, other: "Node | float") -> "Node":
        return apply(Op.LT, other, self)

    __radd__, __rmul__ = __add__, __mul__


@dataclass(eq=False)
class Loop:
    """While `going` holds, each carried value is replaced by the one that follows it."""

    depth: int
    first: list[Node]
    carried: list[Node] = field(default_factory=list)
    following: list[Node] = field(default_factory=list)
    going: Node | None = None


class Graph:
    def __init__(self, bits: int, most_written_out: float = math.inf) -> None:
        self.bits, self.dtype = bits, np.dtype(f"float{bits}")
        self.most_written_out = most_written_out  #: An array with more entries is one node, and is worked on by loops.
        self.nodes: dict[Any, Node] = {}
        self.logarithms: dict[Node, Node] = {}  #: What each is the logarithm of.
        self.depth = OWN  #: Of the code that is being traced.
        self.abandoned = self.constant(False, "bool")  #: Whether the fit has needed something that cannot be traced.

    def node(self, op: Op, args: tuple[Node, ...], kind: str = "float", value: Any = None, key: Any = None) -> Node:
        key = key or (op, args, value)
        found = self.nodes.get(key)
        if found is None:
            found = self.nodes[key] = Node(op, args, kind, value, len(self.nodes))
            if found.number > _MOST_NODES:
                raise UntraceableError("the program is too long")
        return found

    def constant(self, value: Any, kind: str = "float") -> Node:
        if kind == "float":
            value = float(value if self.bits == 64 else np.float32(value))
        return self.node(Op.CONSTANT, (), kind, value, (kind, repr(value)))


current: ContextVar[Graph] = ContextVar("graph")


def constant(value: Any, kind: str = "float") -> Node:
    return current.get().constant(value, kind)


_FOLDED: dict[Op, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in (Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS, *COMPARISONS)},
    **{Op.DIV: np.divide, Op.SQRT: np.sqrt, Op.AND: operator.and_, Op.OR: operator.or_, Op.NOT: operator.not_},
}
_COMMUTATIVE = frozenset((Op.ADD, Op.MUL, Op.AND, Op.OR, Op.EQ, Op.NE))
#: The constant that leaves the other operand as it is, and the one that is itself the result.
#: A constant 0 absorbs NaN too, which keeps the zeros of a triangular matrix out of the program.
_NEUTRAL = {Op.ADD: 0, Op.SUB: 0, Op.MUL: 1, Op.DIV: 1, Op.AND: True, Op.OR: False}
_ABSORBING = {Op.MUL: 0, Op.AND: False, Op.OR: True}


def apply(op: Op, first: Node | float, second: Node | float | None = None) -> Node:
    """An operation on one or two values of the same kind, simplified where that is plain."""
    graph = current.get()
    a = (
        first
        if isinstance(first, Node)
        else graph.constant(first, second.kind if isinstance(second, Node) else "float")
    )
    kind = "bool" if op in COMPARISONS else a.kind
    if second is None:
        if a.op == Op.CONSTANT:
            return graph.constant(_FOLDED[op](a.value), kind)
        return a.args[0] if op == a.op and op in (Op.NEG, Op.NOT) else graph.node(op, (a,), kind)
    b = second if isinstance(second, Node) else graph.constant(second, a.kind)
    if a.kind != "bits":
        if a.op == Op.CONSTANT:
            if b.op == Op.CONSTANT:
                return graph.constant(_FOLDED[op](a.value, b.value), kind)
            if op in _COMMUTATIVE:
                a, b = b, a
            elif a.value == 0 and op in (Op.SUB, Op.DIV):
                return -b if op == Op.SUB else a
        if b.op == Op.CONSTANT:
            if b.value == _NEUTRAL.get(op):
                return a
            if b.value == _ABSORBING.get(op):
                return b
            if op in (Op.EQ, Op.NE) and b.value == 0 and _is_flag(a):
                return a.args[0] if op == Op.NE else apply(Op.NOT, a.args[0])
            if op == Op.DIV and abs(math.frexp(b.value)[0]) == 0.5:
                return a * (1 / b.value)
    swapped = op in _COMMUTATIVE and b.number < a.number
    return graph.node(op, (a, b), kind, key=(op, b, a) if swapped else (op, a, b))


def select(flag: Node, chosen: Node | float, other: Node | float) -> Node:
    a, b = (value if isinstance(value, Node) else constant(value) for value in (chosen, other))
    if flag.op == Op.CONSTANT or a is b:
        return a if a is b or flag.value else b
    if a.kind == "bool":
        return apply(Op.OR, apply(Op.AND, flag, a), apply(Op.AND, apply(Op.NOT, flag), b))
    return current.get().node(Op.SELECT, (flag, a, b))


def as_number(value: Node) -> Node:
    return select(value, 1.0, 0.0) if value.kind == "bool" else value


def _is_flag(value: Node) -> bool:
    return value.op == Op.SELECT and [arg.value for arg in value.args[1:] if arg.op == Op.CONSTANT] == [1, 0]


def as_truth(value: Node) -> Node:
    return value if value.kind == "bool" else apply(Op.NE, value, 0.0)


def maximum(a: Node, b: Node, sign: int = 1) -> Node:
    """Or for a `sign` of −1, the minimum. NaN wins, as in NumPy."""
    if a.op == Op.CONSTANT:
        a, b = b, a
    beaten = b > a if sign > 0 else b < a
    return select(apply(Op.OR, beaten, apply(Op.NE, b, b)), b, a)


def reinterpret(value: Node) -> Node:
    """The bits of a number, or the number with those bits."""
    return current.get().node(Op.REINTERPRET, (value,), "float" if value.kind == "bits" else "bits")


def row_sum(term: Node) -> Node:
    """Factors that are the same for every row come outside, and the order of the others makes no new sum."""
    graph = current.get()
    outside, inside = _split(term)
    if inside is None:
        return outside * graph.node(Op.ROWS, ())
    total = graph.node(Op.SUM, (inside,), key=(Op.SUM, *sorted(_factors(inside))))
    total.sources, total.is_total = 0, True
    return outside * total


def row_max(term: Node) -> Node:
    if not term.sources:
        return term
    total = current.get().node(Op.MAX, (term,))
    total.sources, total.is_total = 0, True
    return total


def _split(term: Node) -> tuple[Node, Node | None]:
    if not term.sources:
        return term, None
    if term.op != Op.MUL:
        return constant(1.0), term
    (a, left), (b, right) = _split(term.args[0]), _split(term.args[1])
    return a * b, left * right if left and right else left or right


def _factors(term: Node) -> list[int]:
    return _factors(term.args[0]) + _factors(term.args[1]) if term.op == Op.MUL else [term.number]
