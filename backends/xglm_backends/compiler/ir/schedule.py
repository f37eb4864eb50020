"""The order of a program's work. Sums over the rows share passes, and what a loop does not change is done before it.

A value with rows is computed anew in each pass, unless a loop would repeat that: then it is stored.
The whole program is such a loop, over the fits.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import attrgetter, or_
from typing import NamedTuple, TypeAlias

from xglm_backends.compiler.ir.graph import OWN, Loop, Node, Op, UntraceableError

_FREE = (Op.CONSTANT, Op.CARRIED)  # Known wherever they are used.


class Pass(NamedTuple):
    """A loop over the rows, which either finds totals or stores values."""

    reads: list[Node]  #: The stored values that it uses.
    steps: list["Node | Branch"]
    totals: list[Node]
    stores: list[Node]


class Branch(NamedTuple):
    results: list[Node]
    steps: Sequence["Step"]  #: Skipped if no fit needs them.


class Repeat(NamedTuple):
    loop: Loop
    places: list[int]  #: Of the carried values that matter.
    finals: list[Node]
    test: list["Step"]
    body: list["Step"]


Step: TypeAlias = Node | Pass | Branch | Repeat


class Plan(NamedTuple):
    once: list[Step]
    for_each_fit: list[Step]


def factors(total: Node) -> tuple[Node, ...]:
    """What a total needs of each row. The product of two is formed as it is added."""
    term = total.args[0]
    return term.args if total.op == Op.SUM and term.op == Op.MUL else total.args


def _summed(total: Node) -> int:
    """Return the inputs whose rows a total reads."""
    return reduce(or_, (arg.sources for arg in total.args))


def plan_without_stores(outputs: list[Node]) -> list[Step]:
    """For a GPU, on which arithmetic is cheaper than memory. Every pass starts from the inputs."""
    return _Planner(outputs, stores=False).region(outputs, set())


def plan(outputs: list[Node], stores: bool) -> Plan:
    """For a CPU. Rows that are too many for its cache are not worth storing."""
    planner = _Planner(outputs, stores)
    known: set[Node] = set()
    shared = planner.invariants(outputs, OWN, planner.uses)
    once = planner.region(shared, known)
    # Reading an input takes a load for each lane, so a program that iterates does that only once.
    iterates = stores and any(node.op == Op.FINAL for node in planner.live)
    inputs = [
        node for node in planner.live if iterates and node.op == Op.INPUT and node.depth == OWN and node.size == 1
    ]
    return Plan(once=once, for_each_fit=planner.region(outputs + inputs, known))


def _reached(roots: Iterable[Node], onwards: Callable[[Node], Iterable[Node]]) -> list[Node]:
    found = set(roots)
    waiting = list(found)
    while waiting:
        for node in onwards(waiting.pop()):
            if node not in found:
                found.add(node)
                waiting.append(node)
    return sorted(found, key=attrgetter("number"))


class _Planner:
    def __init__(self, outputs: list[Node], stores: bool) -> None:
        self.stores = stores
        self.live = set(_reached(outputs, self.uses))
        if any(node.op == Op.UNKNOWN for node in self.live):
            raise UntraceableError("a kernel cannot pick out a row")
        self._before: dict[Loop, list[Node]] = {}

    @staticmethod
    def uses(node: Node) -> Iterable[Node]:
        if node.op not in (Op.CARRIED, Op.FINAL):
            return factors(node) if node.op == Op.SUM else node.args
        loop, k = node.value
        return loop.first[k], loop.following[k], loop.carried[k], loop.going

    def surely_uses(self, node: Node) -> Iterable[Node]:
        """Without what a branch may skip, and with what a loop needs beforehand in the place of its body."""
        if node.op == Op.FINAL:
            return self.before(node.value[0])
        if node.op == Op.WHEN and not node.sources:
            return node.args[::2]
        return factors(node) if node.op == Op.SUM else node.args

    def places(self, loop: Loop) -> list[int]:
        return [k for k, node in enumerate(loop.carried) if node in self.live]

    def before(self, loop: Loop) -> list[Node]:
        if loop not in self._before:
            assert loop.going is not None
            inside = [loop.going, *(loop.following[k] for k in self.places(loop))]
            first = [loop.first[k] for k in self.places(loop)]
            self._before[loop] = first + self.invariants(inside, loop.depth, self.surely_uses)
        return self._before[loop]

    def invariants(self, targets: list[Node], depth: int, uses: Callable[[Node], Iterable[Node]]) -> list[Node]:
        """What the targets use that a loop of this depth does not change. Of rows, only numbers can be stored."""

        def stays(node: Node) -> bool:
            return node.depth < depth and ((self.stores and node.kind == "float") or not node.sources)

        return [node for node in _reached(targets, lambda node: () if stays(node) else uses(node)) if stays(node)]

    def region(self, targets: list[Node], known: set[Node]) -> list[Step]:
        """The steps that make the targets known, in the order of the trace. Those with rows are stored."""
        needed = _reached(targets, lambda node: () if node in known else self.surely_uses(node))
        loops = {node.value[0] for node in needed if node.op == Op.FINAL and node not in known}
        kept = {node for node in [*targets, *(n for loop in loops for n in self.before(loop))] if node.sources}
        needed = [node for node in needed if node.op not in _FREE and (node in kept or not node.sources)]
        steps: list[Step] = []
        for place, node in enumerate(needed):
            if node in known:
                continue
            if node.sources or node.is_total:
                steps += self._pass(node, [other for other in needed[place:] if other not in known], known)
            elif node.op == Op.WHEN:
                results = [n for n in needed[place:] if n.op == Op.WHEN and n.value == node.value and not n.sources]
                results = [result for result in results if result not in known]
                steps.append(Branch(results, self.region([result.args[1] for result in results], set(known))))
                known.update(results)
            elif node.op == Op.FINAL:
                steps.append(self._repeat(node.value[0], known))
            else:
                steps.append(node)
                known.add(node)
        return steps

    def _repeat(self, loop: Loop, known: set[Node]) -> Repeat:
        assert loop.going is not None
        inside, places = set(known), self.places(loop)
        finals = sorted((n for n in self.live if n.op == Op.FINAL and n.value[0] is loop), key=attrgetter("number"))
        test = self.region([loop.going], inside)
        body = self.region([loop.following[k] for k in places], inside)
        known.update(finals)
        return Repeat(loop=loop, places=places, finals=finals, test=test, body=body)

    def _pass(self, first: Node, waiting: list[Node], known: set[Node]) -> list[Step]:
        """The pass for `first`, with all of its kind that read the same inputs and need no other pass before."""
        storing = bool(first.sources)
        late: set[Node] = set()
        alike = [node for node in waiting if (node.sources if storing else node.is_total)]
        for node in _reached(alike, lambda node: () if node in known else self.surely_uses(node)):
            if node not in known:
                blocks = node.is_total or node.op == Op.FINAL or (node.op == Op.WHEN and not node.sources)
                if blocks or not late.isdisjoint(node.args):
                    late.add(node)
        chosen = [node for node in alike if late.isdisjoint(self.surely_uses(node))]
        if not storing:
            sources = _summed(first)
            for node in chosen:
                sources |= _summed(node) if _summed(node) & sources else 0
            chosen = [node for node in chosen if _summed(node) & sources]
        values = chosen if storing else [factor for total in chosen for factor in factors(total)]
        used = _reached(values, lambda node: node.args if node.sources and node not in known else ())
        earlier = self.region([node for node in used if not node.sources], known)
        reads = [node for node in used if node.sources and node in known]
        # The loops over a large array take a tile of rows at a time, and so cannot be within a row's branch.
        steps = _row_steps(values + [node for node in used if node.op == Op.NESTS or node.size > 1], set(reads))
        known.update(chosen)
        return [*earlier, Pass(reads, steps, totals=[] if storing else chosen, stores=chosen if storing else [])]


def _row_steps(targets: list[Node], known: set[Node]) -> list[Node | Branch]:
    def surely_uses(node: Node) -> Iterable[Node]:
        return () if node in known or not node.sources else node.args[::2] if node.op == Op.WHEN else node.args

    needed = [node for node in _reached(targets, surely_uses) if node.sources]
    steps: list[Node | Branch] = []
    for node in needed:
        if node in known:
            continue
        if node.op == Op.WHEN:
            results = [n for n in needed if n.op == Op.WHEN and n.value == node.value and n not in known]
            steps.append(Branch(results, _row_steps([result.args[1] for result in results], set(known))))
            known.update(results)
        else:
            steps.append(node)
            known.add(node)
    return steps
