"""A plan as LLVM IR, for a CPU. Each lane of a vector is a fit.

A pass takes the rows in tiles: it first computes each row's factors, and then adds up their products.
"""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xglm_backends.compiler.cpu.tiles import Stage, tiling
from xglm_backends.compiler.ir.graph import SHARED, Node
from xglm_backends.compiler.ir.schedule import Branch, Pass, Plan, Repeat, Step
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.control import Emitter
from xglm_backends.compiler.llvm.totals import Block, Operand, block_function, in_blocks
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import Form, Program

_GAP = 2  # Vectors between the factors in a tile, so that those of one row do not compete for a set of the cache.
_LINE = 64  # Bytes, of the cache.
_AHEAD = 2048  # Bytes. So far ahead is a matrix fetched, if each of its rows lies in one piece.
_ABREAST = 4  # Rows whose operations alternate, so that the processor need not wait for each result.
_MOST_ROW_STEPS = 3000  # In all passes, counting each row abreast. More would take too long to compile.
_INPUT_STEPS = 32  # Reading an input takes several instructions for each lane, and they do not wait for each other.
_PARAMETERS = [
    *("ptr noalias %frame", "ptr noalias %stored", "ptr noalias %inputs", "ptr noalias %places", "ptr noalias %out"),
    *("i64 %fits", "i64 %rows", "i64 %from", "i64 %to"),
]


class Vectors(NamedTuple):
    """A processor's vector registers."""

    bits: int
    registers: int
    constraint: str  #: What inline assembly calls them. Empty if vectors do not fit in one.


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


class _Stored(NamedTuple):
    start: int  #: Of the buffer, in bytes for each row.
    offset: int  #: Within a row of the buffer.
    operand: Operand


def emit(program: Program, steps: Plan, vectors: Vectors) -> Source:
    return _Emitter(program, vectors).kernel(steps)


def _row_steps(steps: Sequence[Step]) -> int:
    """How long the code of the passes is."""
    return sum(
        bool(step.sources) * (_INPUT_STEPS if step.op == "input" else 1)
        if isinstance(step, Node)
        else _row_steps(step.body if isinstance(step, Repeat) else step.steps)
        for step in steps
    )


def _side_in_pair(form: Form, index: tuple[int, ...]) -> int | None:
    """Whether an entry is the first or the second of two neighbours that can be loaded together, if either."""
    if not form.contiguous or form.shared or form.dtype.kind != "f" or form.axes[-1] == ROWS:
        return None
    return index[-1] % 2 if index[-1] | 1 < form.axes[-1] else None


class _Emitter(Emitter):
    def __init__(self, program: Program, vectors: Vectors) -> None:
        super().__init__(Function(program.bits, vectors.bits // program.bits))
        self.program, self.vectors, self.abreast = program, vectors, 1
        self.stored: dict[Node, _Stored] = {}
        self.blocks: dict[Block, str] = {}
        self.row_bytes = self.tile_slots = 0
        self.given: dict[int, int] = {}  #: The first slot of each input that is given.
        self.bases: dict[int, list[str]] = {}  #: For each other input, its address for each lane.
        self.strides: dict[int, list[str]] = {}
        self.reads: set[Node] = set()  #: The stored values of the pass at hand.
        self.passed: dict[Node, Callable[[int], str]] = {}  #: Where an earlier stage left each row's value.

    def kernel(self, steps: Plan) -> Source:
        f, program = self.f, self.program
        length = _row_steps(steps.for_each_fit)
        self.abreast = next((k for k in (_ABREAST, 2) if k * length <= _MOST_ROW_STEPS), 1)
        self._open_inputs()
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
            place = self.values.get(node)
            slots[node] = place if isinstance(place, int) else self.put(self.reserve(), self.get(node))
        padded = f.new(f"and i64 {f.new(f'add i64 %fits, {f.lanes - 1}')}, {-f.lanes}")
        with f.counting(0, len(outputs), 1) as k:
            entry, size = f.at("%places", k, 32), f.bits // 8
            slot, earlier, before, width = (f.new(f"load i64, ptr {f.at(entry, 8 * j)}") for j in range(4))
            value, stride = f.load(f.at("%frame", slot, f.size)), f.new(f"mul i64 {width}, {size}")
            address = f.at(f.at(f.at("%out", f.new(f"mul i64 {earlier}, {padded}"), size), before, size), first, stride)
            for lane in range(f.lanes):
                f.lines.append(f"store {f.scalar} {f.lane(value, lane)}, ptr {f.at(address, stride, lane)}")
        return [slots[node] for node in outputs]

    # Values

    def get(self, node: Node, k: int = 0) -> str:
        if node in self.passed:
            return self.f.unpacked(self.f.load(self.passed[node](k)), node.kind)
        if node in self.reads:
            return self.f.load(self.stored_at(node, self.rows[k]), node.depth == SHARED)
        return super().get(node, k)

    def compute(self, node: Node) -> list[str]:
        values, constraint = super().compute(node), self.vectors.constraint
        tied = len(values) > 1 and constraint and node.kind == "float" and node.op in ("add", "sub", "div")
        return self.f.abreast(values, constraint) if tied else values

    def read(self, node: Node) -> list[str] | int:
        f = self.f
        number, index = node.value
        form = self.program.forms[number]
        if form.is_given:
            return self.given[number] + int(np.ravel_multi_index(index, form.axes) if index else 0)
        values, side = [], _side_in_pair(form, index)
        first = index if side is None else (*index[:-1], index[-1] - side)
        for row in self.rows:
            addresses = self.bases[number]
            for length, place, stride in zip(form.axes, first, self.strides[number][1:], strict=True):
                if length == ROWS or place:
                    offset = f.once(f"mul i64 {row if length == ROWS else place}, {stride}")
                    addresses = [f.at(address, offset) for address in addresses]
            if node.sources and not form.shared:
                self.prefetch(node, addresses)
            if side is None:
                values.append(f.gather(addresses, form.dtype.kind, form.dtype.itemsize))
            else:
                values.append(f.gather_of_pair(addresses, form.dtype.itemsize, side))
        return values

    def prefetch(self, node: Node, addresses: list[str]) -> None:
        """Of a vector, the same row of the next fits. Of a matrix whose rows each lie in one piece, a later row."""
        f, (number, index) = self.f, node.value
        form = self.program.forms[number]
        for address in addresses:
            if form.axes == (ROWS,):
                f.prefetch(f.at(address, self.strides[number][0], f.lanes))
            elif form.contiguous and form.axes[0] == ROWS and index[-1] * form.dtype.itemsize % _LINE == 0:
                rows = -(-_AHEAD // (form.axes[-1] * form.dtype.itemsize))
                f.prefetch(f.at(address, self.strides[number][1], rows))

    # Passes

    def over_rows(self, step: Pass) -> None:
        self.store_rows(step) if step.stores else self.add_rows(step)

    def stored_at(self, node: Node, row: str) -> str:
        f, place = self.f, self.stored[node]
        return f.at(f.at(f.at("%stored", "%rows", place.start), row, place.operand.stride), place.offset)

    def take_rows(
        self,
        steps: Sequence[Node | Branch],
        reads: list[Node],
        rows: list[str],
        wanted: Container[Node],
        place: Callable[[Node, int], str],
        shared: bool = False,
    ) -> None:
        self.rows, self.reads = rows, set(reads)
        for part in steps:
            self.run([part])
            for node in part.results if isinstance(part, Branch) else [part]:
                for k in range(len(rows) if node in wanted else 0):
                    self.f.store(place(node, k), self.f.packed(self.get(node, k), node.kind), shared)
        self.rows, self.reads = [""], set()

    def store_rows(self, step: Pass) -> None:
        """A value that all fits share is one number, not a vector."""
        f, shared = self.f, step.stores[0].depth == SHARED
        size = f.bits // 8 if shared else f.size
        operand = Operand(stride=size * len(step.stores), shared=shared)
        with f.counting(0, "%rows", 1) as row:
            for k, node in enumerate(step.stores):
                self.stored[node] = _Stored(start=self.row_bytes, offset=k * size, operand=operand)
            self.take_rows(
                step.steps, step.reads, [row], set(step.stores), lambda node, _: self.stored_at(node, row), shared
            )
        self.row_bytes += -(-operand.stride // f.size) * f.size

    def add_rows(self, step: Pass) -> None:
        f, (length, kept, stages, parts, matrix) = self.f, tiling(step, self.program.forms)
        tile = {node: k * (length + _GAP) * f.size for k, node in enumerate(kept)}
        self.tile_slots = max(self.tile_slots, len(tile) * (length + _GAP))
        with f.counting(0, "%rows", length) as start:
            left = f.new(f"sub i64 %rows, {start}")
            count = f.least(left, length)
            for stage in stages:
                self.fill_tile(stage, step.reads, tile, start, count)
            first, last = f.new(f"icmp eq i64 {start}, 0"), f.new(f"icmp sle i64 {left}, {length}")
            in_turn = in_blocks(step.totals, self.vectors.registers)
            for totals, ahead in zip(in_turn, self.next_tile(matrix, start, length, len(in_turn)), strict=True):
                operands = list(dict.fromkeys(x for total in totals for part in parts[total] for x in part))
                block = Block(
                    operands=tuple(Operand(f.size, False) if x in tile else self.stored[x].operand for x in operands),
                    fetches=bool(ahead),
                    totals=tuple(
                        (total.op, tuple(tuple(map(operands.index, part)) for part in parts[total])) for total in totals
                    ),
                )
                slot, wide = self.reserve(len(totals)), self.reserve(2 * len(totals) if f.bits == 32 else 0)
                self.values.update({total: slot + k for k, total in enumerate(totals)})
                pointers = [f.at("%tile", tile[x]) if x in tile else self.stored_at(x, start) for x in operands]
                arguments = [f"ptr {self.address(slot)}, ptr {self.address(wide)}, i64 {count}, i1 {first}, i1 {last}"]
                arguments += [f"ptr {pointer}" for pointer in pointers] + ahead
                name = self.blocks.setdefault(block, f"block{len(self.blocks)}")
                f.lines.append(f"call void @{name}({', '.join(arguments)})")

    def next_tile(self, matrix: int | None, start: str, length: int, blocks: int) -> list[list[str]]:
        """For each block, the arguments by which it fetches one line of the cache from every row of a lane.

        There are more blocks than lines. The others fetch what is at hand already, so that all can share their code.
        """
        if matrix is None:
            return [[]] * blocks
        f, form, stride = self.f, self.program.forms[matrix], self.strides[matrix][1]
        firsts = [f.at(f.at(base, start, stride), stride, length) for base in self.bases[matrix]]
        lines = [f.at(first, k) for first in firsts for k in range(0, form.axes[1] * form.dtype.itemsize, _LINE)]
        spaced = {k * blocks // len(lines): f"ptr {line}, i64 {stride}" for k, line in enumerate(lines)}
        return [[spaced.get(k, "ptr %tile, i64 0")] for k in range(blocks)]

    def fill_tile(self, stage: Stage, reads: list[Node], tile: dict[Node, int], start: str, count: str) -> None:
        f, last = self.f, self.f.new("sub i64 %rows, 1")
        with f.counting(0, count, self.abreast) as place:
            rows = [f.new(f"add i64 {start}, {place}")]
            rows += [f.least(f.new(f"add i64 {rows[0]}, {k}"), last) for k in range(1, self.abreast)]
            base = f.at("%tile", place, f.size)

            def in_tile(node: Node, k: int) -> str:
                return f.at(base, tile[node] + k * f.size)

            self.passed = {node: partial(in_tile, node) for node in stage.takes}
            self.take_rows(stage.steps, reads, rows, tile, in_tile)
            self.passed = {}
