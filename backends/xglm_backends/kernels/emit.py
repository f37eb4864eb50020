"""A plan as LLVM IR, for a CPU. Each lane of a vector is a fit.

Whatever outlasts a pass, a branch or a trip round a loop lives in a slot of the frame, which holds one vector.
A pass takes the rows in tiles: it first computes each row's factors, and then adds up their products.
"""

from typing import NamedTuple

import numpy as np

from xglm_backends.kernels.arrays import ROWS
from xglm_backends.kernels.assembly import Function
from xglm_backends.kernels.graph import SHARED, Node
from xglm_backends.kernels.plan import Branch, Pass, Repeat, Step, factors, plan
from xglm_backends.kernels.totals import Block, Operand, block_function, in_blocks
from xglm_backends.kernels.tracer import Program

TILE = 64  # Rows. Their factors should stay in the first-level cache.
_TILE_SLOTS = TILE + 2  # For each factor. The spare ones keep the factors of a row out of one set of the cache.
_TOGETHER = 2  # Rows whose operations alternate, so that one need not wait for the last.
_PARAMETERS = [
    *("ptr noalias %frame", "ptr noalias %stored", "ptr noalias %inputs", "ptr noalias %slots", "ptr noalias %out"),
    *("i64 %fits", "i64 %rows"),
]


class Vectors(NamedTuple):
    """A processor's vector registers."""

    bits: int
    registers: int


class Source(NamedTuple):
    """The function `kernel`, and the memory that it needs.

    Its `inputs` are the address and the strides of each array that is not given. The frame begins with the given ones.
    """

    text: str
    lanes: int
    frame_slots: int
    row_bytes: int  #: What it stores of each row.
    slots: list[int]  #: Of the outputs. It copies these to a row of `out` for each fit, in whole vectors.


class _Stored(NamedTuple):
    start: int  #: Of the buffer, in bytes for each row.
    offset: int  #: Within a row of the buffer.
    operand: Operand


def emit(program: Program, vectors: Vectors) -> Source:
    return _Emitter(program, vectors).kernel()


class _Emitter:
    def __init__(self, program: Program, vectors: Vectors) -> None:
        self.program, self.registers = program, vectors.registers
        self.f = Function(program.bits, vectors.bits // program.bits)
        self.values: dict[Node, list[str] | int] = {}  #: A register for each row at hand, or a slot.
        self.stored: dict[Node, _Stored] = {}
        self.blocks: dict[Block, str] = {}
        self.row_bytes = self.frame_slots = self.tile_slots = 0
        self.given: dict[int, int] = {}  #: The first slot of each input that is given.
        self.bases: dict[int, list[str]] = {}  #: For each other input, its address for each lane.
        self.strides: dict[int, list[str]] = {}
        self.rows: list[str] = [""]  #: The rows at hand. Outside a pass, one that is never used.

    def kernel(self) -> Source:
        f, program = self.f, self.program
        steps = plan(program.outputs)
        self._open_inputs()
        self.run(steps.once)
        with f.counting(0, "%fits", f.lanes) as first:
            last = f.new("sub i64 %fits, 1")  # Spare lanes repeat it.
            fits = [f.least(f.new(f"add i64 {first}, {lane}"), last) for lane in range(f.lanes)]
            for number, (base,) in self.bases.items():
                if not program.forms[number].shared:
                    self.bases[number] = [f.at(base, fit, self.strides[number][0]) for fit in fits]
            self.run(steps.for_each_fit)
            slots = self._write_outputs(first)
        f.lines.insert(1, f"%tile = getelementptr i8, ptr %frame, i64 {self.frame_slots * f.size}")
        functions = [block_function(name, block, f.bits, f.lanes) for block, name in self.blocks.items()]
        attributes = f'attributes #0 = {{ nounwind "min-legal-vector-width"="{8 * f.size}" }}'
        return Source(
            text="\n".join([f.text("kernel", _PARAMETERS), *functions, f.intrinsics(), attributes]),
            lanes=f.lanes,
            frame_slots=self.frame_slots + self.tile_slots,
            row_bytes=self.row_bytes,
            slots=slots,
        )

    def _open_inputs(self) -> None:
        f, place = self.f, 0
        for number, form in enumerate(self.program.forms):
            if form.is_given:
                self.given[number] = self.reserve(int(np.prod(form.axes)))
                continue
            address, *strides = (
                f.new(f"load i64, ptr {f.at('%inputs', 8 * (place + k))}") for k in range(len(form.axes) + 2)
            )
            if form.contiguous:
                strides[-1] = str(form.dtype.itemsize)
            self.bases[number], self.strides[number] = [f.new(f"inttoptr i64 {address} to ptr")], strides
            place += len(strides) + 1

    def _write_outputs(self, first: str) -> list[int]:
        f, outputs = self.f, self.program.outputs
        slots: dict[Node, int] = {}
        for node in dict.fromkeys(outputs):
            slot = self.values.get(node)
            slots[node] = slot if isinstance(slot, int) else self.put(self.reserve(), self.get(node))
        width = len(outputs) * f.bits // 8
        start = f.at("%out", first, width)
        with f.counting(0, len(outputs), 1) as k:
            value = f.load(f.at("%frame", f.new(f"load i64, ptr {f.at('%slots', k, 8)}"), f.size))
            column = f.at(start, k, f.bits // 8)
            for lane in range(f.lanes):
                f.lines.append(f"store {f.scalar} {f.lane(value, lane)}, ptr {f.at(column, lane * width)}")
        return [slots[node] for node in outputs]

    # Values

    def reserve(self, count: int = 1) -> int:
        self.frame_slots += count
        return self.frame_slots - count

    def address(self, slot: int) -> str:
        return self.f.at("%frame", slot * self.f.size)

    def put(self, slot: int, value: str) -> int:
        self.f.store(self.address(slot), value)
        return slot

    def get(self, node: Node, k: int = 0) -> str:
        """Its value for the k-th row at hand."""
        if node.op == "constant":
            return self.f.constant(node.value, node.kind)
        place, k = self.values[node], k if node.sources else 0
        return self.f.load(self.address(place + k)) if isinstance(place, int) else place[k]

    def run(self, steps: list[Step]) -> None:
        for step in steps:
            if isinstance(step, Node):
                self.values[step] = self.compute(step)
            elif isinstance(step, Pass):
                self.store_rows(step) if step.stores else self.add_rows(step)
            elif isinstance(step, Branch):
                self.branch(step)
            else:
                self.repeat(step)

    def compute(self, node: Node) -> list[str] | int:
        f = self.f
        if node.op == "rows":
            return [f.splat(f.new(f"sitofp i64 %rows to {f.scalar}"), f.scalar)]
        if node.op != "input":
            return [f.operation(node, [self.get(arg, k) for arg in node.args]) for k in range(len(self.rows))]
        number, index = node.value
        form = self.program.forms[number]
        if form.is_given:
            return self.given[number] + int(np.ravel_multi_index(index, form.axes) if index else 0)
        values = []
        for row in self.rows:
            addresses = self.bases[number]
            for length, place, stride in zip(form.axes, index, self.strides[number][1:], strict=True):
                if length == ROWS or place:
                    offset = f.new(f"mul i64 {row if length == ROWS else place}, {stride}")
                    addresses = [f.at(address, offset) for address in addresses]
            values.append(f.gather(addresses, form.dtype.kind, form.dtype.itemsize))
        return values

    # Control flow

    def branch(self, branch: Branch) -> None:
        f, at_hand = self.f, range(len(self.rows))
        slots = {node: self.reserve(len(at_hand)) for node in branch.results}
        flags = [self.get(branch.results[0].args[0], k) for k in at_hand]
        for node, slot in slots.items():
            for k in at_hand:
                self.put(slot + k, self.get(node.args[2], k))
        either = flags[0]
        for flag in flags[1:]:
            either = f.new(f"or {f.mask} {either}, {flag}")
        with f.only_if(f.any_lane(either)):
            self.run(branch.steps)
            for node, slot in slots.items():
                for k in at_hand:
                    self.put(slot + k, f.select(flags[k], self.get(node.args[1], k), f.load(self.address(slot + k))))
        self.values.update(slots)

    def repeat(self, repeat: Repeat) -> None:
        f, loop = self.f, repeat.loop
        assert loop.going is not None
        slots = {k: self.put(self.reserve(), self.get(loop.first[k])) for k in repeat.places}
        self.values.update({loop.carried[k]: slot for k, slot in slots.items()})
        top = f.label()
        f.enter(top)
        self.run(repeat.test)
        with f.only_if(f.any_lane(self.get(loop.going)), then_back_to=top):
            self.run(repeat.body)
            for slot, value in [(slot, self.get(loop.following[k])) for k, slot in slots.items()]:
                self.put(slot, value)
        self.values.update({node: slots[node.value[1]] for node in repeat.finals})

    # Passes

    def stored_at(self, node: Node, row: str) -> str:
        f, place = self.f, self.stored[node]
        return f.at(f.at(f.at("%stored", "%rows", place.start), row, place.operand.stride), place.offset)

    def take_rows(self, step: Pass, rows: list[str]) -> None:
        self.rows = rows
        for node in step.reads:
            self.values[node] = [self.f.load(self.stored_at(node, row), node.depth == SHARED) for row in rows]
        self.run(step.steps)
        self.rows = [""]

    def store_rows(self, step: Pass) -> None:
        """A value that all fits share is one number, not a vector."""
        f, shared = self.f, step.stores[0].depth == SHARED
        size = f.bits // 8 if shared else f.size
        operand = Operand(stride=size * len(step.stores), shared=shared)
        with f.counting(0, "%rows", 1) as row:
            self.take_rows(step, [row])
            for k, node in enumerate(step.stores):
                self.stored[node] = _Stored(start=self.row_bytes, offset=k * size, operand=operand)
                f.store(self.stored_at(node, row), self.get(node), shared)
        self.row_bytes += -(-operand.stride // f.size) * f.size

    def add_rows(self, step: Pass) -> None:
        f = self.f
        computed = dict.fromkeys(x for total in step.totals for x in factors(total) if x not in step.reads)
        tile = {node: k * _TILE_SLOTS * f.size for k, node in enumerate(computed)}
        self.tile_slots = max(self.tile_slots, len(tile) * _TILE_SLOTS)
        with f.counting(0, "%rows", TILE) as start:
            count, last = f.least(f.new(f"sub i64 %rows, {start}"), TILE), f.new("sub i64 %rows, 1")
            with f.counting(0, count, _TOGETHER) as place:
                rows = [f.new(f"add i64 {start}, {place}")]
                rows += [f.least(f.new(f"add i64 {rows[0]}, {k}"), last) for k in range(1, _TOGETHER)]
                self.take_rows(step, rows)
                base = f.at("%tile", place, f.size)
                for node, offset in tile.items():
                    for k in range(_TOGETHER):
                        f.store(f.at(base, offset + k * f.size), self.get(node, k))
            first = f.new(f"icmp eq i64 {start}, 0")
            for totals in in_blocks(step.totals, self.registers):
                operands = list(dict.fromkeys(x for total in totals for x in factors(total)))
                block = Block(
                    operands=tuple(Operand(f.size, False) if x in tile else self.stored[x].operand for x in operands),
                    totals=tuple((total.op, tuple(map(operands.index, factors(total)))) for total in totals),
                )
                slot, wide = self.reserve(len(totals)), self.reserve(2 * len(totals) if f.bits == 32 else 0)
                self.values.update({total: slot + k for k, total in enumerate(totals)})
                pointers = [f.at("%tile", tile[x]) if x in tile else self.stored_at(x, start) for x in operands]
                arguments = [f"ptr {self.address(slot)}, ptr {self.address(wide)}, i64 {count}, i1 {first}"]
                arguments += [f"ptr {pointer}" for pointer in pointers]
                name = self.blocks.setdefault(block, f"block{len(self.blocks)}")
                f.lines.append(f"call void @{name}({', '.join(arguments)})")
