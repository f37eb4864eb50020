"""A plan as LLVM IR, for an NVIDIA GPU. A team of threads is a fit.

In a pass, each thread of the team takes every `team`-th row. They then exchange their totals, in such an order that
all end with the same bits. So all take the same branches, and each does the small algebra for itself.
The totals of a pass need most of the registers, so the team keeps its other values in shared memory meanwhile.
A float32 kernel has no float64 in it, which most cards do very slowly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from xglm_backends.compiler.cuda.teams import TEAMS, WARP
from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.ir.schedule import Pass, Repeat, Step, factors
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.control import Emitter
from xglm_backends.compiler.llvm.totals import EMPTY, combine
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import Program
from xglm_backends.trees import leaves

_TEAMS, _WARPS = WARP // min(TEAMS), max(TEAMS) // WARP  # The most in a block.
_RUN = 32  # Rows that a thread adds up plainly in float32. The sums of such runs are added by Kahan's method.
_BARRIER = "call void @llvm.nvvm.barrier0()"
_INTRINSICS = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.shfl.sync.bfly.i32(i32, i32, i32, i32)
declare void @llvm.nvvm.barrier0()
declare void @llvm.nvvm.bar.warp.sync(i32)
declare i64 @llvm.cttz.i64(i64, i1)
attributes #0 = { nounwind convergent }
"""


class _Total(NamedTuple):
    op: Op
    address: str


class _Origin(NamedTuple):
    stage: int
    line: int  #: It is left empty, for a store in case the value must be kept.


def emit_cuda(program: Program, steps: Sequence[Step], hasty: bool) -> str:
    """The function `kernel(fits, rows, team, *inputs, *outputs)`. An input is its address and then its strides.

    A team is a power of 2. A block is one warp, or one team if that is larger. A `hasty` program has more values
    than shared memory could keep, so it leaves them all to the driver's assembler.
    """
    return _Emitter(program, keeps=not hasty).kernel(steps)


class _Emitter(Emitter):
    def __init__(self, program: Program, keeps: bool) -> None:
        super().__init__(Function(program.bits, lanes=1))
        self.program, self.keeps, self.most_totals = program, keeps, 1
        self.fit = self.rank = self.members = ""  #: This thread's fit, its place in the team, and the team's mask.
        self.outputs: dict[Node, list[tuple[int, int]]] = {}  #: The arrays, and the places in them, of each.
        self.stage = 0  #: It counts the passes and the loops that have begun.
        self.origins: dict[Node, _Origin] = {}
        self.kept: dict[Node, int] = {}  #: The offsets of the values that outlast their stage.
        self.going: set[Node | None] = set()
        self.arrays = list(leaves(program.result))
        places = [(k, j) for k, array in enumerate(self.arrays) for j in range(math.prod(array.shape))]
        for node, place in zip(program.outputs, places, strict=True):
            self.outputs.setdefault(node, []).append(place)

    def kernel(self, steps: Sequence[Step]) -> str:
        f = self.f
        thread, threads, block = (
            f.new(f"zext i32 {f.new(f'call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()')} to i64")
            for name in ("tid", "ntid", "ctaid")
        )
        number = f.new(f"add i64 {f.new(f'mul i64 {block}, {threads}')}, {thread}")
        self.fit, self.rank = f.new(f"udiv i64 {number}, %team"), f.new(f"urem i64 {number}, %team")
        whole = f.least("%team", WARP)
        ones = f.new(f"sub i64 {f.new(f'shl i64 1, {whole}')}, 1")
        first = f.new(f"and i64 {f.new(f'sub i64 {thread}, {self.rank}')}, {WARP - 1}")
        self.members = f.new(f"trunc i64 {f.new(f'shl i64 {ones}, {first}')} to i32")
        own = f.new(f"udiv i64 {thread}, %team")
        f.lines.append(f"%kept = getelementptr {f.scalar}, ptr addrspace(3) @kept, i64 {own}")
        with f.only_if(f.new(f"icmp slt i64 {self.fit}, %fits")):
            for step in steps:
                self.run([step])
                if isinstance(step, Node) and step.op != Op.INPUT:
                    self.write(step)
            for node in list(self.outputs):
                self.write(node)
        f.lines.insert(1, f"%frame = alloca [{self.frame_slots} x double], align 8")
        parameters = ["i64 %fits", "i64 %rows", "i64 %team"]
        for k, form in enumerate(self.program.forms):
            parameters += [
                f"ptr noalias readonly %input{k}",
                *(f"i64 %stride{k}.{a}" for a in range(1 + len(form.axes))),
            ]
        parameters += [f"ptr noalias %output{k}" for k in range(len(self.arrays))]
        shared = [
            f"@exchange = internal addrspace(3) global [{self.most_totals * _WARPS} x {f.scalar}] poison, align 8",
            f"@kept = internal addrspace(3) global [{max(len(self.kept), 1) * _TEAMS} x {f.scalar}] poison, align 8",
        ]
        return "\n".join([*shared, f.text("kernel", parameters, "ptx_kernel"), f.intrinsics(), _INTRINSICS])

    def write(self, node: Node) -> None:
        """As soon as it is known, which frees its register. Every thread of the team writes the same value."""
        f = self.f
        for k, place in self.outputs.pop(node, ()):
            dtype, value, element = self.arrays[k].dtype, f.lane(self.get(node), 0), f.scalar
            if dtype.kind != "f":
                element = f"i{8 * dtype.itemsize}"
                value = f.new(f"fptosi {f.scalar} {value} to {element}")
            start = f.at(f"%output{k}", self.fit, math.prod(self.arrays[k].shape) * dtype.itemsize)
            f.lines.append(f"store {element} {value}, ptr {f.at(start, place * dtype.itemsize)}")

    # Values

    def define(self, node: Node, place: list[str] | int) -> None:
        self.values[node] = place = [self.f.load(self.address(place))] if isinstance(place, int) else place
        if self.keeps and place and node.kind == "float" and not node.sources:
            self.origins[node] = _Origin(stage=self.stage, line=len(self.f.lines))
            self.f.lines.append("")

    def get(self, node: Node, k: int = 0) -> str:
        if node.op == Op.INPUT and not node.sources:
            return self.load(node)
        f, origin = self.f, self.origins.get(node)
        if origin is None or origin.stage == self.stage:
            return super().get(node, k)
        offset = self.kept.setdefault(node, len(self.kept) * _TEAMS * f.size)
        address = f"getelementptr i8, ptr addrspace(3) %kept, i64 {offset}"
        store = f"store volatile {f.vector} {super().get(node, k)}, ptr addrspace(3) %line{origin.line}"
        f.lines[origin.line] = f"%line{origin.line} = {address}\n{store}"
        return f.once(f"load volatile {f.vector}, ptr addrspace(3) %line{origin.line}")

    def arithmetic(self, node: Node) -> list[str]:
        """No fit waits for another, so within a loop it is known to be going."""
        return (
            [self.get(node.args[1])]
            if node.op == Op.SELECT and node.args[0] in self.going
            else super().arithmetic(node)
        )

    def repeat(self, repeat: Repeat) -> None:
        self.going.add(repeat.loop.going)
        super().repeat(repeat)
        self.going.remove(repeat.loop.going)

    def begin_trip(self) -> None:
        """No thread may replace a kept value that another has yet to read."""
        f, self.stage = self.f, self.stage + 1
        f.lines.append(f"call void @llvm.nvvm.bar.warp.sync(i32 {self.members})")
        with f.only_if(f.new(f"icmp sgt i64 %team, {WARP}")):
            f.lines.append(_BARRIER)

    def read(self, node: Node) -> list[str]:
        """An input without rows is loaded where it is used, not held from the start."""
        return [self.load(node)] if node.sources else []

    def load(self, node: Node) -> str:
        f, (k, index) = self.f, node.value
        form = self.program.forms[k]
        address = f"%input{k}" if form.shared else f.at(f"%input{k}", self.fit, f"%stride{k}.0")
        for axis, (length, place) in enumerate(zip(form.axes, index, strict=True), 1):
            stride = form.dtype.itemsize if form.contiguous and axis == len(index) else f"%stride{k}.{axis}"
            address = f.at(address, self.rows[0] if length == ROWS else place, stride)
        return f.gather([address], form.dtype.kind, form.dtype.itemsize, aligned=True)

    def address(self, slot: int) -> str:
        """LLVM turns the frame into registers."""
        return self.f.at("%frame", 8 * slot)

    # Passes

    def over_rows(self, step: Pass) -> None:
        f, totals, self.stage = self.f, self.empty(step), self.stage + 1
        with f.only_if(f.new(f"icmp slt i64 {self.rank}, %rows")):
            if f.bits == 64:
                self.add_rows(step, totals, self.rank, "%rows")
            else:
                self.add_runs(step, totals)
        self.within_warp(totals)
        with f.only_if(f.new(f"icmp sgt i64 %team, {WARP}")):
            self.between_warps(totals)
        for node, total in zip(step.totals, totals, strict=True):
            self.define(node, [f.load(total.address)])

    def empty(self, step: Pass) -> list[_Total]:
        totals = [_Total(op=node.op, address=self.address(self.reserve())) for node in step.totals]
        for total in totals:
            self.f.store(total.address, self.f.constant(EMPTY[total.op]))
        return totals

    def add(self, total: _Total, term: str) -> None:
        self.f.store(total.address, combine(self.f, total.op, self.f.load(total.address), term))

    def add_rows(self, step: Pass, totals: list[_Total], start: str, stop: str) -> None:
        f = self.f
        with f.counting(start, stop, "%team") as row:
            self.rows = [row]
            self.run(step.steps)
            for node, total in zip(step.totals, totals, strict=True):
                term = ", ".join(self.get(factor) for factor in factors(node))
                self.add(total, term if len(factors(node)) == 1 else f.new(f"fmul contract {f.vector} {term}"))
            self.rows = [""]

    def add_runs(self, step: Pass, totals: list[_Total]) -> None:
        """Each run starts from what the total could not hold of the run before it, so that no digits are lost."""
        f, runs = self.f, self.empty(step)
        length = f.new(f"mul i64 %team, {_RUN}")
        with f.counting(self.rank, "%rows", length) as start:
            self.add_rows(step, runs, start, f.least(f.new(f"add i64 {start}, {length}"), "%rows"))
            for total, run in zip(totals, runs, strict=True):
                before, part = f.load(total.address), f.load(run.address)
                self.add(total, part)
                if total.op == Op.SUM:
                    taken = f.new(f"fsub {f.vector} {f.load(total.address)}, {before}")
                    left = f.new(f"fsub {f.vector} {part}, {taken}")  # It is NaN if the total is infinite.
                    f.store(run.address, f.select(f.new(f"fcmp ord {f.vector} {left}, {left}"), left, f.constant(0)))

    def within_warp(self, totals: list[_Total]) -> None:
        """Each thread adds the totals of the one whose rank differs in the first bit, then the second, and so on."""
        f, count = self.f, self.f.bits // 32
        bits = f.new(f"call i64 @llvm.cttz.i64(i64 {f.least('%team', WARP)}, i1 false)")
        with f.counting(0, bits, 1) as bit:
            distance = f.new(f"trunc i64 {f.new(f'shl i64 1, {bit}')} to i32")
            for total in totals:
                words = f.new(f"bitcast {f.vector} {f.load(total.address)} to <{count} x i32>")
                for k in range(count):
                    own = f.new(f"extractelement <{count} x i32> {words}, i32 {k}")
                    arguments = f"i32 {self.members}, i32 {own}, i32 {distance}, i32 {WARP - 1}"
                    other = f.new(f"call i32 @llvm.nvvm.shfl.sync.bfly.i32({arguments})")
                    words = f.new(f"insertelement <{count} x i32> {words}, i32 {other}, i32 {k}")
                self.add(total, f.new(f"bitcast <{count} x i32> {words} to {f.vector}"))

    def between_warps(self, totals: list[_Total]) -> None:
        """The first thread of each warp posts its totals in the block's shared memory, and every thread adds them."""
        f = self.f
        self.most_totals = max(self.most_totals, len(totals))

        def posted(warp: str, k: int) -> str:
            place = f.new(f"add i64 {warp}, {k * _WARPS}")
            return f"ptr addrspace(3) {f.new(f'getelementptr {f.scalar}, ptr addrspace(3) @exchange, i64 {place}')}"

        with f.only_if(f.new(f"icmp eq i64 {f.new(f'urem i64 {self.rank}, {WARP}')}, 0")):
            own = f.new(f"udiv i64 {self.rank}, {WARP}")
            for k, total in enumerate(totals):
                f.lines.append(f"store {f.vector} {f.load(total.address)}, {posted(own, k)}, align {f.size}")
        f.lines.append(_BARRIER)
        for total in totals:
            f.store(total.address, f.constant(EMPTY[total.op]))
        with f.counting(0, f.new(f"udiv i64 %team, {WARP}"), 1) as warp:
            for k, total in enumerate(totals):
                self.add(total, f.new(f"load {f.vector}, {posted(warp, k)}, align {f.size}"))
        f.lines.append(_BARRIER)  # The next pass must not post before all have read.
