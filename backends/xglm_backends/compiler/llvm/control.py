"""What the emitters for a CPU and for a GPU share: values, branches and loops.

Whatever outlasts a branch or a trip round a loop lives in a slot of the frame, which holds one vector.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.ir.schedule import Branch, Pass, Repeat, Step
from xglm_backends.compiler.llvm.assembly import Function


class Emitter(ABC):
    def __init__(self, function: Function) -> None:
        self.f, self.frame_slots = function, 0
        self.values: dict[Node, list[str] | int] = {}  #: A register for each row at hand, or a slot.
        self.rows: list[str] = [""]  #: The rows at hand. Outside a pass, one that is never used.

    @abstractmethod
    def read(self, node: Node) -> list[str] | int:
        """The value of an input."""

    @abstractmethod
    def over_rows(self, step: Pass) -> None: ...

    def reserve(self, count: int = 1) -> int:
        self.frame_slots += count
        return self.frame_slots - count

    def address(self, slot: int) -> str:
        return self.f.at("%frame", slot * self.f.size)

    def put(self, slot: int, value: str) -> int:
        self.f.store(self.address(slot), value)
        return slot

    def keep(self, slot: int, node: Node, k: int = 0) -> int:
        """Copy a value to the frame."""
        return self.put(slot, self.get(node, k))

    def keep_where(self, flags: str, slot: int, node: Node, k: int) -> None:
        """Copy the flagged lanes of a value to the frame."""
        self.put(slot, self.f.select(flags, self.get(node, k), self.f.load(self.address(slot))))

    def define(self, node: Node, place: list[str] | int) -> None:
        self.values[node] = place

    def begin_trip(self) -> None:  # noqa: B027
        """What must come first in each trip round a loop."""

    def get(self, node: Node, k: int = 0) -> str:
        """Its value for the k-th row at hand."""
        if node.op == Op.CONSTANT:
            return self.f.constant(node.value, node.kind)
        place, k = self.values[node], k if node.sources else 0
        return self.f.load(self.address(place + k)) if isinstance(place, int) else place[k]

    def run(self, steps: Sequence[Step]) -> None:
        for step in steps:
            if isinstance(step, Node):
                self.define(step, self.read(step) if step.op == Op.INPUT else self.compute(step))
            elif isinstance(step, Pass):
                self.over_rows(step)
            elif isinstance(step, Branch):
                self.branch(step)
            else:
                self.repeat(step)

    def compute(self, node: Node) -> list[str] | int:
        return self.arithmetic(node)

    def arithmetic(self, node: Node) -> list[str]:
        f = self.f
        if node.op == Op.ROWS:
            return [f.splat(f.new(f"sitofp i64 %rows to {f.scalar}"), f.scalar)]
        return [f.operation(node, [self.get(arg, k) for arg in node.args]) for k in range(len(self.rows))]

    def branch(self, branch: Branch) -> None:
        f, at_hand = self.f, range(len(self.rows))
        slots = {node: self.reserve(len(at_hand) * node.size) for node in branch.results}
        flags = [self.get(branch.results[0].args[0], k) for k in at_hand]
        for node, slot in slots.items():
            for k in at_hand:
                self.keep(slot + k, node.args[2], k)
        either = flags[0]
        for flag in flags[1:]:
            either = f.new(f"or {f.mask} {either}, {flag}")
        with f.only_if(f.any_lane(either)):
            self.run(branch.steps)
            for node, slot in slots.items():
                for k in at_hand:
                    self.keep_where(flags[k], slot + k, node.args[1], k)
        for node, slot in slots.items():
            self.define(node, slot)

    def repeat(self, repeat: Repeat) -> None:
        f, loop = self.f, repeat.loop
        assert loop.going is not None
        slots = {k: self.keep(self.reserve(loop.first[k].size), loop.first[k]) for k in repeat.places}
        top = f.label()
        f.enter(top)
        self.begin_trip()
        for k, slot in slots.items():
            self.define(loop.carried[k], slot)
        self.run(repeat.test)
        with f.only_if(f.any_lane(self.get(loop.going)), then_back_to=top):
            self.run(repeat.body)
            # No value may change before all the new ones have been read. Each new array has slots of its own.
            numbers = {slot: self.get(loop.following[k]) for k, slot in slots.items() if loop.first[k].size == 1}
            for k, slot in slots.items():
                self.put(slot, numbers[slot]) if slot in numbers else self.keep(slot, loop.following[k])
        for node in repeat.finals:
            self.define(node, slots[node.value[1]])
