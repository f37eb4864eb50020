"""A plan as LLVM IR, for a CPU. Each lane of a vector is a fit.

A pass takes the rows in tiles: it first computes each row's factors, and then adds up their products.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

from xglm_backends.compiler.cpu.arrays import ArrayEmitter, Stored
from xglm_backends.compiler.cpu.inputs import IN_FRAME
from xglm_backends.compiler.cpu.loops import OVERRUN
from xglm_backends.compiler.cpu.tiles import Stage, Tiling, is_looped, tiling
from xglm_backends.compiler.ir.graph import SHARED, Node, Op
from xglm_backends.compiler.ir.schedule import Branch, Pass, Plan, Repeat, Step
from xglm_backends.compiler.llvm.machine import Vectors
from xglm_backends.compiler.llvm.totals import EMPTY, Block, Operand, block_function, in_blocks
from xglm_backends.compiler.trace.tracer import Program

_ABREAST = 4  # Rows whose operations alternate, so that the processor need not wait for each result.
_MOST_ROW_STEPS = 3000  # In all passes, counting each row abreast. More would take too long to compile.
_INPUT_STEPS = 32  # Reading an input takes several instructions for each lane, and they do not wait for each other.
_PARAMETERS = [
    *("ptr noalias %frame", "ptr noalias %stored", "ptr noalias %inputs", "ptr noalias %places", "ptr noalias %out"),
    *("i64 %fits", "i64 %rows", "i64 %from", "i64 %to"),
]


class Source(NamedTuple):
    """The function `kernel`, and the memory that it needs.

    Its `inputs` are the address and the strides of each array that is not given. The frame begins with the given ones.
    `out` holds one array after another, each for whole vectors of fits. For each output, `places` gives its slot,
    the outputs in earlier arrays, those before it in its own, and all in its own. A call does the fits
    `from` a multiple of the lanes `to` another, or to the last.
    """

    text: str
    lanes: int
    frame_slots: int
    row_bytes: int  #: What it stores of each row.
    slots: list[int]  #: Of the outputs.


def emit(program: Program, steps: Plan, vectors: Vectors, hasty: bool) -> Source:
    """If it is `hasty`, only the loops over rows and arrays are compiled with care."""
    return _Emitter(program, vectors).kernel(steps, hasty)


def _row_steps(steps: Sequence[Step]) -> int:
    """How long the code of the passes is."""
    return sum(
        bool(step.sources) * (_INPUT_STEPS if step.op == Op.INPUT else 1)
        if isinstance(step, Node)
        else _row_steps(step.body if isinstance(step, Repeat) else step.steps)
        for step in steps
    )


class _Emitter(ArrayEmitter):
    def __init__(self, program: Program, vectors: Vectors) -> None:
        super().__init__(program, vectors)
        self.abreast, self.row_bytes, self.tile_slots = 1, 0, 0
        self.in_memory: set[Node] = set()  #: The values that the stage at hand loads, and does not compute.
        self.place = ""  #: That of the first row at hand, within the tile.

    def kernel(self, steps: Plan, hasty: bool) -> Source:
        f, program = self.f, self.program
        length = _row_steps(steps.for_each_fit)
        self.abreast = next((k for k in (_ABREAST, 2) if k * length <= _MOST_ROW_STEPS), 1)
        self.open_inputs()
        self.room = f.new(f"add i64 %rows, {OVERRUN}")
        self.run(steps.once)
        with f.counting("%from", "%to", f.lanes) as first:
            last = f.new("sub i64 %fits, 1")  # Spare lanes repeat it.
            fits = [f.least(f.new(f"add i64 {first}, {lane}"), last) for lane in range(f.lanes)]
            for number, (base,) in self.bases.items():
                if not program.forms[number].shared:
                    self.bases[number] = [f.at(base, fit, self.strides[number][0]) for fit in fits]
            self.run(steps.for_each_fit)
            slots = self._write_outputs(first)
        f.lines.insert(1, f"%tile = getelementptr i8, ptr %frame, i64 {self.frame_slots * f.size}")
        functions = [text for _, text in self.functions.values()]
        attributes = f'attributes #0 = {{ nounwind "min-legal-vector-width"="{8 * f.size}" }}'
        return Source(
            text="\n".join(
                [
                    f.text("kernel", _PARAMETERS, attributes="#0" + " noinline optnone" * hasty),
                    *functions,
                    f.intrinsics(),
                    attributes,
                ]
            ),
            lanes=f.lanes,
            frame_slots=self.frame_slots + self.tile_slots + OVERRUN,
            row_bytes=self.row_bytes,
            slots=slots,
        )

    def _write_outputs(self, first: str) -> list[int]:
        f, outputs = self.f, self.program.outputs
        slots: dict[Node, int] = {}
        for node in dict.fromkeys(outputs):
            slots[node] = self.slot_of(node)
        padded = f.new(f"and i64 {f.new(f'add i64 %fits, {f.lanes - 1}')}, {-f.lanes}")
        with f.counting(0, sum(node.size for node in outputs), 1) as k:
            entry, size = f.at("%places", k, 32), f.bits // 8
            slot, earlier, before, width = (f.new(f"load i64, ptr {f.at(entry, 8 * j)}") for j in range(4))
            value, stride = f.load(f.at("%frame", slot, f.size)), f.new(f"mul i64 {width}, {size}")
            address = f.at(f.at(f.at("%out", f.new(f"mul i64 {earlier}, {padded}"), size), before, size), first, stride)
            for lane in range(f.lanes):
                f.lines.append(f"store {f.scalar} {f.lane(value, lane)}, ptr {f.at(address, stride, lane)}")
        return [slots[node] + k for node in outputs for k in range(node.size)]

    # Values

    def get(self, node: Node, k: int = 0) -> str:
        if node not in self.in_memory:
            return super().get(node, k)
        address, layout = self.row_at(node, k)
        return self.f.unpacked(self.f.load(address, layout.shared), node.kind)

    def compute(self, node: Node) -> list[str] | int:
        f = self.f
        if node.op is Op.NESTS:
            slot = self.reserve(node.size)
            self.run_nests(node, self.address(slot), IN_FRAME)
            return slot
        if node.op is Op.INVERSE_CHOLESKY:
            return self.inverse_cholesky(node)
        if node.op is Op.ENTRY and not node.sources:
            return self.slot_of(node.args[0]) + node.value
        if node.op is Op.ENTRY:
            places = [self.row_at(node.args[0], k) for k in range(len(self.rows))]
            return [f.load(f.at(a, node.value * own.entry_bytes(f)), own.shared) for a, own in places]
        values, constraint = self.arithmetic(node), self.vectors.constraint
        tied = len(values) > 1 and constraint and node.kind == "float" and node.op in (Op.ADD, Op.SUB, Op.DIV)
        return self.f.abreast(values, constraint) if tied else values

    def row_at(self, node: Node, k: int) -> tuple[str, Operand]:
        """Return the address of a value in the k-th row at hand."""
        address, layout = self.location(node)
        return self.f.at(self.f.at(address, self.place, layout.stride), k * layout.stride), layout

    # Passes

    def over_rows(self, step: Pass) -> None:
        f, tiled = self.f, tiling(step)
        self.lay_out(step, tiled)
        sums = {total: self.start_total(total) for total in step.totals if is_looped(total)}
        with f.counting(0, "%rows", tiled.length) as self.start:
            left = f.new(f"sub i64 %rows, {self.start}")
            count, last = f.least(left, tiled.length), f.new(f"icmp sle i64 {left}, {tiled.length}")
            for stage in tiled.stages:
                self.fill_tile(stage, step, count)
            self.add_numbers(tiled, f"i64 {count}, i1 {f.new(f'icmp eq i64 {self.start}, 0')}, i1 {last}")
            for total, wide in sums.items():
                fetches, ahead = self.next_tile(tiled) if total.value[0][0].symmetric else (0, [])
                result = self.address(self.slot_of(total))
                self.run_nests(total, result, IN_FRAME, f"i64 {count}, i1 {last}", *ahead, wide=wide, fetches=fetches)

    def lay_out(self, step: Pass, tiled: Tiling) -> None:
        """Make room for the values of a pass. One that is kept for all the fits is a number, and not a vector."""
        f, self.tile, used = self.f, {}, 0
        # In a tile, the rows of each entry are adjacent. The spacing spreads the entries over the sets of the cache.
        spacing = (tiled.length + OVERRUN) | 2
        for node in tiled.kept:
            if node.size > 1 and node.depth == SHARED:
                layout = Operand(f.bits // 8 * (node.size | 1), shared=True)
                slots = -(-layout.stride * spacing // f.size)
            else:
                layout, slots = Operand(f.size, False, spacing * f.size * (node.size > 1)), node.size * spacing
            self.tile[node], used = (used * f.size, layout), used + slots
        self.tile_slots = max(self.tile_slots, used)
        for together in ([node for node in step.stores if node.size == 1], *([n] for n in step.stores if n.size > 1)):
            shared = all(node.depth == SHARED for node in together)
            size = f.bits // 8 if shared else f.size
            layout = Operand(size * sum(node.size | 1 for node in together), shared)
            self.stored.update({node: Stored(self.row_bytes, k * size, layout) for k, node in enumerate(together)})
            self.row_bytes += -(-layout.stride // f.size) * f.size

    def start_total(self, total: Node) -> int:
        """Set an array to the total of no rows. Return the slot of its sums in float64, if it needs those."""
        slot, wide = self.reserve(total.size), self.reserve(2 * total.size if self.f.bits == 32 else 0)
        self.values[total] = slot
        self.copy("fill", slot, total.size, value=self.f.constant(EMPTY[total.value[0][0].combine]))
        if self.f.bits == 32:
            self.copy("fill", wide, 2 * total.size)
        return wide

    def fill_tile(self, stage: Stage, step: Pass, count: str) -> None:
        """Compute the values of a stage, for each row of the tile."""
        f, self.in_memory = self.f, {*stage.takes, *step.reads}
        with f.counting(0, count, self.abreast) if stage.steps else nullcontext("") as self.place:
            if stage.steps:
                first, last = f.new(f"add i64 {self.start}, {self.place}"), f.new("sub i64 %rows, 1")
                self.rows = [first, *(f.least(f.new(f"add i64 {first}, {k}"), last) for k in range(1, self.abreast))]
            for part in stage.steps:
                self.run([part])
                for node in part.results if isinstance(part, Branch) else [part]:
                    for k in range(self.abreast if node in self.tile or node in step.stores else 0):
                        address, layout = self.row_at(node, k)
                        f.store(address, f.packed(self.get(node, k), node.kind), layout.shared)
        self.rows, self.in_memory = [""], set()
        for node in stage.arrays:
            if node.op is Op.INPUT:
                self.gather(node, *self.location(node), count)
            else:
                self.run_nests(node, *self.location(node), f"i64 {count}, i1 false")

    def add_numbers(self, tiled: Tiling, extent: str) -> None:
        """Add a tile to the totals that are single numbers."""
        for totals in in_blocks(list(tiled.parts), self.vectors.registers):
            operands = list(dict.fromkeys(x for total in totals for part in tiled.parts[total] for x in part))
            addresses, layouts = zip(*map(self.location, operands), strict=True)
            terms = tuple((t.op, tuple(tuple(map(operands.index, part)) for part in tiled.parts[t])) for t in totals)
            slot, wide = self.reserve(len(totals)), self.reserve(2 * len(totals) if self.f.bits == 32 else 0)
            self.values.update({total: slot + k for k, total in enumerate(totals)})
            block, pointers = Block(layouts, terms), (f"ptr {address}" for address in addresses)
            self.call(
                block,
                partial(block_function, block),
                f"ptr {self.address(slot)}, ptr {self.address(wide)}",
                extent,
                *pointers,
            )
