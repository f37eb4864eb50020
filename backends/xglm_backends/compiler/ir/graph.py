"""The scalar program of one fit: a graph of operations, in which equal expressions are one node."""

import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SHARED, OWN = 0, 1  # The depths outside every loop: the same for all fits, or a fit's own.
COMPARISONS = ("lt", "le", "eq", "ne")
_MOST_NODES = 60_000  # A longer program would take more time to compile than it could save.


class UntraceableError(Exception):
    """The code does something that a kernel cannot."""


class Node:
    """A number, a truth value, or the bits of a number. Nodes are numbered in an order in which they can be computed.

    Besides arithmetic, `op` may be "constant", "input", "rows" (their number), "sum" or "max" (over the rows),
    "when" (a "select" whose first choice is skipped if no fit takes it), "carried" or "final" (of a `Loop`).
    """

    __slots__ = ("args", "depth", "kind", "number", "op", "sources", "value")

    def __init__(self, op: str, args: tuple["Node", ...], kind: str, value: Any, number: int) -> None:
        self.op, self.args, self.kind, self.value, self.number = op, args, kind, value, number
        self.depth = SHARED  #: Of the innermost loop on which it depends.
        self.sources = 0  #: A bit for each input whose rows it reads. 0 unless it has a value for each row.
        for arg in args:
            self.sources |= arg.sources
            if arg.depth > self.depth:
                self.depth = arg.depth

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __lt__(self, other: "Node | float") -> "Node":
        return apply("lt", self, other)

    def __gt__(self, other: "Node | float") -> "Node":
        return apply("lt", other, self)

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
    def __init__(self, bits: int) -> None:
        self.bits, self.dtype = bits, np.dtype(f"float{bits}")
        self.nodes: dict[Any, Node] = {}
        self.logarithms: dict[Node, Node] = {}  #: What each is the logarithm of.
        self.depth = OWN  #: Of the code that is being traced.
        self.abandoned = self.constant(False, "bool")  #: Whether the fit has needed something that cannot be traced.

    def node(self, op: str, args: tuple[Node, ...], kind: str = "float", value: Any = None, key: Any = None) -> Node:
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
        return self.node("constant", (), kind, value, (kind, repr(value)))


current: ContextVar[Graph] = ContextVar("graph")


def constant(value: Any, kind: str = "float") -> Node:
    return current.get().constant(value, kind)


_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    **{"div": np.divide, "sqrt": np.sqrt, "and": operator.and_, "or": operator.or_, "not": operator.not_},
}
_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "eq", "ne"))
#: The constant that leaves the other operand as it is, and the one that is itself the result.
#: A constant 0 absorbs NaN too, which keeps the zeros of a triangular matrix out of the program.
_NEUTRAL, _ABSORBING = (
    {"add": 0, "sub": 0, "mul": 1, "div": 1, "and": True, "or": False},
    {
        "mul": 0,
        "and": False,
        "or": True,
    },
)


def apply(op: str, first: Node | float, second: Node | float | None = None) -> Node:
    """An operation on one or two values of the same kind, simplified where that is plain."""
    graph = current.get()
    a = (
        first
        if isinstance(first, Node)
        else graph.constant(first, second.kind if isinstance(second, Node) else "float")
    )
    kind = "bool" if op in COMPARISONS else a.kind
    if second is None:
        if a.op == "constant":
            return graph.constant(_FOLDED[op](a.value), kind)
        return a.args[0] if op == a.op and op in ("neg", "not") else graph.node(op, (a,), kind)
    b = second if isinstance(second, Node) else graph.constant(second, a.kind)
    if a.kind != "bits":
        if a.op == "constant":
            if b.op == "constant":
                return graph.constant(_FOLDED[op](a.value, b.value), kind)
            if op in _COMMUTATIVE:
                a, b = b, a
            elif a.value == 0 and op in ("sub", "div"):
                return -b if op == "sub" else a
        if b.op == "constant":
            if b.value == _NEUTRAL.get(op):
                return a
            if b.value == _ABSORBING.get(op):
                return b
            if op in ("eq", "ne") and b.value == 0 and _is_flag(a):
                return a.args[0] if op == "ne" else apply("not", a.args[0])
            if op == "div" and abs(math.frexp(b.value)[0]) == 0.5:
                return a * (1 / b.value)
    swapped = op in _COMMUTATIVE and b.number < a.number
    return graph.node(op, (a, b), kind, key=(op, b, a) if swapped else (op, a, b))


def select(flag: Node, chosen: Node | float, other: Node | float) -> Node:
    a, b = (value if isinstance(value, Node) else constant(value) for value in (chosen, other))
    if flag.op == "constant" or a is b:
        return a if a is b or flag.value else b
    if a.kind == "bool":
        return apply("or", apply("and", flag, a), apply("and", apply("not", flag), b))
    return current.get().node("select", (flag, a, b))


def as_number(value: Node) -> Node:
    return select(value, 1.0, 0.0) if value.kind == "bool" else value


def _is_flag(value: Node) -> bool:
    return value.op == "select" and [arg.value for arg in value.args[1:] if arg.op == "constant"] == [1, 0]


def as_truth(value: Node) -> Node:
    return value if value.kind == "bool" else apply("ne", value, 0.0)


def maximum(a: Node, b: Node, sign: int = 1) -> Node:
    """Or for a `sign` of −1, the minimum. NaN wins, as in NumPy."""
    if a.op == "constant":
        a, b = b, a
    beaten = b > a if sign > 0 else b < a
    return select(apply("or", beaten, apply("ne", b, b)), b, a)


def reinterpret(value: Node) -> Node:
    """The bits of a number, or the number with those bits."""
    return current.get().node("reinterpret", (value,), "float" if value.kind == "bits" else "bits")


def row_sum(term: Node) -> Node:
    """Factors that are the same for every row come outside, and the order of the others makes no new sum."""
    graph = current.get()
    outside, inside = _split(term)
    if inside is None:
        return outside * graph.node("rows", ())
    total = graph.node("sum", (inside,), key=("sum", *sorted(_factors(inside))))
    total.sources = 0
    return outside * total


def row_max(term: Node) -> Node:
    if not term.sources:
        return term
    total = current.get().node("max", (term,))
    total.sources = 0
    return total


def _split(term: Node) -> tuple[Node, Node | None]:
    if not term.sources:
        return term, None
    if term.op != "mul":
        return constant(1.0), term
    (a, left), (b, right) = _split(term.args[0]), _split(term.args[1])
    return a * b, left * right if left and right else left or right


def _factors(term: Node) -> list[int]:
    return _factors(term.args[0]) + _factors(term.args[1]) if term.op == "mul" else [term.number]
