"""A plan as LLVM IR, for a CPU. Each lane of a vector is a fit.

A pass takes the rows in tiles: it first computes each row's factors, and then adds up their products.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm_backends.compiler.cpu.loops import OVERRUN, Routine, copy_function, inverse_cholesky_function, nest_function
from xglm_backends.compiler.cpu.tiles import Stage, Tiling, is_looped, tiling
from xglm_backends.compiler.ir.graph import SHARED, Node, Op
from xglm_backends.compiler.ir.schedule import Branch, Pass, Plan, Repeat, Step
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.control import Emitter
from xglm_backends.compiler.llvm.totals import EMPTY, Block, Operand, block_function, in_blocks
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import Form, Program

_LINE = 64  # Bytes, of the cache.
_AHEAD = 2048  # Bytes. So far ahead is a matrix fetched, if each of its rows lies in one piece.
_ABREAST = 4  # Rows whose operations alternate, so that the processor need not wait for each result.
_MOST_ROW_STEPS = 3000  # In all passes, counting each row abreast. More would take too long to compile.
_INPUT_STEPS = 32  # Reading an input takes several instructions for each lane, and they do not wait for each other.
_IN_FRAME = Operand(stride=0, shared=False)  # How a value without rows lies.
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
        self.functions: dict[Hashable, tuple[str, str]] = {}  #: The name and the text of each that is called.
        self.row_bytes = self.tile_slots = 0
        self.given: dict[int, int] = {}  #: The first slot of each input that is given.
        self.bases: dict[int, list[str]] = {}  #: For each other input, its address for each lane.
        self.strides: dict[int, list[str]] = {}
        self.tile: dict[Node, tuple[int, Operand]] = {}  #: Where the pass at hand keeps its values.
        self.in_memory: set[Node] = set()  #: The values that the stage at hand loads, and does not compute.
        self.start = self.place = ""  #: The first row of the tile, and the place in it of the first row at hand.

    def kernel(self, steps: Plan, hasty: bool) -> Source:
        f, program = self.f, self.program
        length = _row_steps(steps.for_each_fit)
        self.abreast = next((k for k in (_ABREAST, 2) if k * length <= _MOST_ROW_STEPS), 1)
        self._open_inputs()
        self.room = f.new(f"add i64 %rows, {OVERRUN}")  # For so many rows, in each stored buffer.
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
            self.run_nests(node, self.address(slot), _IN_FRAME)
            return slot
        if node.op is Op.INVERSE_CHOLESKY:
            return self.inverse_cholesky(node)
        if node.op is Op.ENTRY and not node.sources:
            return self.slot_of(node.args[0]) + node.value
        if node.op is Op.ENTRY:
            places = [self.row_at(node.args[0], k) for k in range(len(self.rows))]
            return [
                f.load(f.at(a, node.value * (f.bits // 8 if own.shared else f.size)), own.shared) for a, own in places
            ]
        values, constraint = self.arithmetic(node), self.vectors.constraint
        tied = len(values) > 1 and constraint and node.kind == "float" and node.op in (Op.ADD, Op.SUB, Op.DIV)
        return self.f.abreast(values, constraint) if tied else values

    def read(self, node: Node) -> list[str] | int:
        f = self.f
        number, index = node.value
        form = self.program.forms[number]
        if form.is_given:
            return self.given[number] + int(np.ravel_multi_index(index, form.axes) if index else 0)
        if node.size > 1:
            slot = self.reserve(node.size)
            self.gather(node, self.address(slot), _IN_FRAME)
            return slot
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

    def gather(self, node: Node, address: str, layout: Operand, count: str | int = 1) -> None:
        """Copy a large input to that address: all of it, or so many rows from the start of the tile."""
        f, form, strides = self.f, self.program.forms[node.value[0]], self.strides[node.value[0]][1:]
        size, lengths = f.bits // 8 if layout.shared else f.size, [1 if n == ROWS else n for n in form.axes]
        axes = [(n, strides[k], size * math.prod(lengths[k + 1 :])) for k, n in enumerate(form.axes) if n != ROWS]
        paired, sources = _side_in_pair(form, (0,) * len(lengths)) is not None, self.bases[node.value[0]]
        if node.sources:
            stride = strides[form.axes.index(ROWS)]
            axes, sources = [(count, stride, layout.stride), *axes], [f.at(a, self.start, stride) for a in sources]

        def along(axes: list[tuple[Any, str, int]], sources: list[str], target: str) -> None:
            if not axes:
                f.store(target, f.gather(sources, form.dtype.kind, form.dtype.itemsize), layout.shared)
                return
            (length, stride, own), step = axes[0], 1 + (paired and len(axes) == 1)
            with f.counting(0, length if step == 1 else length - length % 2, step) as i:
                moved, place = [f.at(source, i, stride) for source in sources], f.at(target, i, own)
                for side in range(2) if step == 2 else ():
                    f.store(f.at(place, side * own), f.gather_of_pair(moved, form.dtype.itemsize, side))
                if step == 1:
                    along(axes[1:], moved, place)
            if step == 2 and length % 2:
                along([], [f.at(a, length - 1, stride) for a in sources], f.at(target, (length - 1) * own))

        along(axes, sources, address)

    # Large arrays

    def call(self, key: Hashable, write: Callable[[str, Function], str], *arguments: str) -> None:
        """Call a function, which is written the first time that it is needed."""
        if key not in self.functions:
            name = f"function{len(self.functions)}"
            self.functions[key] = name, write(name, Function(self.f.bits, self.f.lanes))
        self.f.lines.append(f"call void @{self.functions[key][0]}({', '.join(arguments)})")

    def slot_of(self, node: Node) -> int:
        place = self.values.get(node)
        return place if isinstance(place, int) else self.put(self.reserve(), self.get(node))

    def copy(self, how: str, slot: int, size: int, source: int = 0, value: str = "zeroinitializer") -> None:
        arguments = (
            f"ptr {self.address(slot)}",
            f"ptr {self.address(source)}",
            f"{self.f.vector} {value}",
            f"i64 {size}",
        )
        self.call(how, partial(copy_function, how=how), *arguments)

    def keep(self, slot: int, node: Node, k: int = 0) -> int:
        if node.size == 1:
            return super().keep(slot, node, k)
        if self.slot_of(node) != slot:
            self.copy("copy", slot, node.size, self.slot_of(node))
        return slot

    def keep_where(self, flags: str, slot: int, node: Node, k: int) -> None:
        if node.size == 1:
            return super().keep_where(flags, slot, node, k)
        return self.copy("blend", slot, node.size, self.slot_of(node), self.f.packed(flags, "bool"))

    def inverse_cholesky(self, node: Node) -> int:
        size = math.isqrt(node.size)
        slot, lower = (self.reserve(node.size + OVERRUN * size) for _ in range(2))
        self.copy("fill", slot, node.size)
        pointers = (f"ptr {self.address(place)}" for place in (slot, lower, self.slot_of(node.args[0])))
        self.call((node.op, size), partial(inverse_cholesky_function, size=size), *pointers)
        return slot

    def run_nests(self, node: Node, result: str, layout: Operand, *more: str, wide: int = 0, fetches: int = 0) -> None:
        """Fill an array, or a tile of its rows, or add a tile to it. `more` is as `nest_function` takes it."""
        nests, over_rows = node.value
        for nest in nests:
            places = [self.location(node.args[k]) for k, _ in nest.operands]
            nest = nest._replace(operands=tuple((0, view) for _, view in nest.operands))
            routine = Routine(nest, layout, tuple(own for _, own in places), over_rows, fetches)
            pointers = [result, *[self.address(wide)] * over_rows, *(address for address, _ in places)]
            write = partial(nest_function, routine, self.vectors.registers)
            self.call(routine, write, *(f"ptr {pointer}" for pointer in pointers), *more)

    def location(self, node: Node) -> tuple[str, Operand]:
        """Return the address of a value, or of its first row in the tile, and how its rows lie."""
        f = self.f
        if not node.sources:
            return self.address(self.slot_of(node)), _IN_FRAME
        if node in self.tile:
            return f.at("%tile", self.tile[node][0]), self.tile[node][1]
        start, offset, layout = self.stored[node]
        return f.at(f.at(f.at("%stored", self.room, start), self.start, layout.stride), offset), layout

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
                self.run_nests(total, result, _IN_FRAME, f"i64 {count}, i1 {last}", *ahead, wide=wide, fetches=fetches)

    def lay_out(self, step: Pass, tiled: Tiling) -> None:
        """Make room for the values of a pass. One that is stored for all the fits is a number, and not a vector."""
        f, self.tile, used = self.f, {}, 0
        for node in tiled.kept:  # Odd strides keep the rows, and the arrays, from competing for a set of the cache.
            self.tile[node] = used * f.size, Operand((node.size | 1) * f.size, False)
            used += (node.size | 1) * (tiled.length + OVERRUN) + 1
        self.tile_slots = max(self.tile_slots, used)
        for together in ([node for node in step.stores if node.size == 1], *([n] for n in step.stores if n.size > 1)):
            shared = all(node.depth == SHARED for node in together)
            size = f.bits // 8 if shared else f.size
            layout = Operand(size * sum(node.size | 1 for node in together), shared)
            self.stored.update({node: _Stored(self.row_bytes, k * size, layout) for k, node in enumerate(together)})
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

    def next_tile(self, tiled: Tiling) -> tuple[int, list[str]]:
        """Return how many bytes of a matrix the next tile reads for each lane, and the arguments that find them."""
        for number in (node.value[0] for node in tiled.kept if node.op is Op.INPUT and node.size > 1):
            f, form, (apart, stride, *_) = self.f, self.program.forms[number], self.strides[number]
            if form.contiguous and form.axes[0] == ROWS and not form.shared:
                ahead = f.at(f.at(self.bases[number][0], self.start, stride), stride, tiled.length)
                return tiled.length * form.axes[-1] * form.dtype.itemsize, [f"ptr {ahead}, i64 {apart}"]
        return 0, []
