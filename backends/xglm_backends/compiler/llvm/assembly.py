"""Writing a function in LLVM's IR, on vectors of one floating-point type."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from xglm_backends.compiler.ir.graph import Node, Op

_FLOATS = {4: "float", 8: "double"}  # By their bytes.
_COMPARISONS = {Op.LT: "olt", Op.LE: "ole", Op.EQ: "oeq", Op.NE: "une"}


class Function:
    """Values are the names of registers, or constants."""

    def __init__(self, bits: int, lanes: int) -> None:
        self.bits, self.lanes, self.size = bits, lanes, lanes * bits // 8
        self.alignment = min(self.size, 16)
        self.scalar = "double" if bits == 64 else "float"
        self.vector, self.mask = f"<{lanes} x {self.scalar}>", f"<{lanes} x i1>"
        self.types = {"float": self.vector, "bool": self.mask, "bits": f"<{lanes} x i{bits}>"}
        self.lines, self.block = ["start:"], "start"
        self._done: dict[tuple[str, str], str] = {}

    def text(self, name: str, parameters: list[str], convention: str = "", attributes: str = "#0") -> str:
        return "\n".join(
            [f"define {convention} void @{name}({', '.join(parameters)}) {attributes} {{", *self.lines, "ret void\n}"]
        )

    def intrinsics(self) -> str:
        names = (f"llvm.{name}.v{self.lanes}f{self.bits}" for name in (Op.SQRT, "fabs"))
        declared = [f"declare {self.vector} @{name}({self.vector})" for name in names]
        return "\n".join([*declared, "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"])

    def new(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def once(self, instruction: str) -> str:
        """Like `new`, for an instruction that need not be repeated within a block."""
        key = self.block, instruction
        if key not in self._done:
            self._done[key] = self.new(instruction)
        return self._done[key]

    def constant(self, value: float, kind: str = "float") -> str:
        if kind == "float":
            return f"splat ({self.scalar} 0x{struct.pack('>d', value).hex()})"
        return f"splat (i{self.bits if kind == 'bits' else 1} {int(value)})"

    def operation(self, node: Node, args: list[str]) -> str:
        op, kind = node.op, node.args[-1].kind
        typed = f"{self.types[kind]} {', '.join(args)}"
        if op in (Op.SELECT, Op.WHEN):
            return self.select(*args)
        if op in _COMPARISONS:
            return self.new(f"fcmp {_COMPARISONS[op]} {typed}")
        if op in (Op.SQRT, Op.ABS):
            return self.new(
                f"call {self.vector} @llvm.{'fabs' if op is Op.ABS else op}.v{self.lanes}f{self.bits}({typed})"
            )
        if op == Op.REINTERPRET:
            return self.new(f"bitcast {typed} to {self.types[node.kind]}")
        if op == Op.NOT:
            return self.new(f"xor {typed}, {self.constant(True, 'bool')}")
        return self.new(f"f{op} contract {typed}" if kind == "float" else f"{op} {typed}")

    def select(self, flags: str, chosen: str, other: str) -> str:
        return self.new(f"select {self.mask} {flags}, {self.vector} {chosen}, {self.vector} {other}")

    def packed(self, value: str, kind: str) -> str:
        """A value of any kind as a vector of floats, to be stored."""
        if kind == "bool":
            value = self.new(f"sext {self.mask} {value} to {self.types['bits']}")
        return value if kind == "float" else self.new(f"bitcast {self.types['bits']} {value} to {self.vector}")

    def unpacked(self, value: str, kind: str) -> str:
        value = value if kind == "float" else self.new(f"bitcast {self.vector} {value} to {self.types['bits']}")
        return self.new(f"icmp slt {self.types['bits']} {value}, zeroinitializer") if kind == "bool" else value

    def abreast(self, values: list[str], constraint: str) -> list[str]:
        """The same values, through an empty instruction that needs them all. LLVM would else finish one row first."""
        group = f"{{{', '.join([self.vector] * len(values))}}}"
        constraints = [f"={constraint}"] * len(values) + [str(k) for k in range(len(values))]
        arguments = ", ".join(f"{self.vector} {value}" for value in values)
        tied = self.new(f'call {group} asm "", "{",".join(constraints)}"({arguments}) nounwind memory(none)')
        return [self.new(f"extractvalue {group} {tied}, {k}") for k in range(len(values))]

    def any_lane(self, flags: str) -> str:
        return self.new(f"icmp ne i{self.lanes} {self.new(f'bitcast {self.mask} {flags} to i{self.lanes}')}, 0")

    def least(self, a: str | int, b: str | int) -> str:
        return self.new(f"select i1 {self.new(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    # Memory

    def at(self, base: str, offset: str | int, times: str | int = 1) -> str:
        """`base` plus `offset` · `times` bytes."""
        offset = offset if times == 1 else self.once(f"mul i64 {offset}, {times}")
        return base if offset == 0 else self.once(f"getelementptr i8, ptr {base}, i64 {offset}")

    def load(self, address: str, shared: bool = False) -> str:
        """A vector, or if it is `shared`, one number for every lane."""
        if shared:
            return self.splat(self.new(f"load {self.scalar}, ptr {address}"), self.scalar)
        return self.new(f"load {self.vector}, ptr {address}, align {self.alignment}")

    def store(self, address: str, value: str, shared: bool = False) -> None:
        if shared:
            self.lines.append(f"store {self.scalar} {self.lane(value, 0)}, ptr {address}")
        else:
            self.lines.append(f"store {self.vector} {value}, ptr {address}, align {self.alignment}")

    def prefetch(self, address: str, level: int = 1) -> None:
        """A hint to that level of the cache, which reads nothing, and is harmless at any address."""
        self.lines.append(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 {4 - level}, i32 1)")

    def lane(self, value: str, lane: int) -> str:
        return self.new(f"extractelement {self.vector} {value}, i32 {lane}")

    def splat(self, value: str, element: str) -> str:
        vector = f"<{self.lanes} x {element}>"
        first = self.new(f"insertelement {vector} poison, {element} {value}, i32 0")
        return self.new(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def gather(self, addresses: list[str], kind: str, size: int, aligned: bool = False) -> str:
        """A number for each lane, or one for all, from NumPy's `kind` of so many bytes."""
        element = _FLOATS[size] if kind == "f" else f"i{8 * size}"
        vector, value = f"<{self.lanes} x {element}>", "poison"
        for lane, address in enumerate(addresses):
            loaded = self.new(f"load {element}, ptr {address}, align {size if aligned else 1}")
            if len(addresses) < self.lanes:
                value = self.splat(loaded, element)
            else:
                value = self.new(f"insertelement {vector} {value}, {element} {loaded}, i32 {lane}")
        return value if element == self.scalar else self.new(self._conversion(value, element, kind == "i"))

    def gather_of_pair(self, addresses: list[str], size: int, side: int) -> str:
        """The first or second of two neighbouring floats for each lane. Loading both at once halves the work."""
        element, halves = _FLOATS[size], []
        for lanes in (addresses[::2], addresses[1::2]):
            parts, width = [self.once(f"load <2 x {element}>, ptr {address}, align 1") for address in lanes], 2
            while len(parts) > 1:
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts, width = [self._shuffle(*pair, element, width, range(2 * width)) for pair in pairs], 2 * width
            half = parts[0]
            halves.append(half if element == self.scalar else self.once(self._conversion(half, element)))
        order = [k // 2 * 2 + k % 2 * self.lanes + side for k in range(self.lanes)]
        return self._shuffle(halves[0], halves[1], self.scalar, self.lanes, order)

    def _shuffle(self, a: str, b: str, element: str, width: int, order: Sequence[int]) -> str:
        vector, places = f"<{width} x {element}>", ", ".join(f"i32 {k}" for k in order)
        return self.once(f"shufflevector {vector} {a}, {vector} {b}, <{len(order)} x i32> <{places}>")

    def _conversion(self, value: str, element: str, signed: bool = False) -> str:
        name = {"float": "fpext", "double": "fptrunc"}.get(element, "sitofp" if signed else "uitofp")
        return f"{name} <{self.lanes} x {element}> {value} to {self.vector}"

    # Control flow

    def label(self) -> str:
        self.lines.append("")  # It reserves the name.
        return f"b{len(self.lines)}"

    def enter(self, block: str) -> None:
        self.lines += [f"br label %{block}", f"{block}:"]
        self.block = block

    @contextmanager
    def only_if(self, condition: str, then_back_to: str | None = None) -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.lines += [f"br i1 {condition}, label %{inside}, label %{after}", f"{inside}:"]
        self.block = inside
        yield
        self.lines += [f"br label %{then_back_to or after}", f"{after}:"]
        self.block = after

    @contextmanager
    def counting(self, start: str | int, stop: str | int, step: str | int) -> Iterator[str]:
        """A loop that runs at least once."""
        before, top, after = self.block, self.label(), self.label()
        self.enter(top)
        place, index = len(self.lines), self.new("")
        yield index
        following = self.new(f"add nsw i64 {index}, {step}")
        self.lines[place] = f"{index} = phi i64 [{start}, %{before}], [{following}, %{self.block}]"
        more = self.new(f"icmp slt i64 {following}, {stop}")
        self.lines += [f"br i1 {more}, label %{top}, label %{after}", f"{after}:"]
        self.block = after

    def accumulate(
        self, start: str | int, stop: str | int, first: Sequence[str], turn: Callable[[str, list[str]], list[str]]
    ) -> list[str]:
        """Write a loop that keeps vectors in registers. `turn` gives their next values, from the index and these."""
        before = self.block
        with self.counting(start, stop, 1) as index:
            place, carried = len(self.lines), [self.new("") for _ in first]
            following = turn(index, carried)
            for k, (own, old, new) in enumerate(zip(carried, first, following, strict=True)):
                self.lines[place + k] = f"{own} = phi {self.vector} [{old}, %{before}], [{new}, %{self.block}]"
        return following
