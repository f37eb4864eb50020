"""Calling the loops over large arrays, whose entries lie in the frame, in the tile, or among the stored rows."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

from xglm_backends.compiler.cpu.inputs import IN_FRAME, Reader
from xglm_backends.compiler.cpu.loops import OVERRUN, Routine, copy_function, inverse_cholesky_function, nest_function
from xglm_backends.compiler.ir.graph import Node
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.machine import Vectors
from xglm_backends.compiler.llvm.totals import Operand
from xglm_backends.compiler.trace.tracer import Program


class Stored(NamedTuple):
    start: int  #: Of the buffer, in bytes for each row.
    offset: int  #: Within a row of the buffer.
    operand: Operand


class ArrayEmitter(Reader):
    """The part of the emitter that knows where each value lies."""

    def __init__(self, program: Program, vectors: Vectors) -> None:
        super().__init__(program, vectors)
        self.functions: dict[Hashable, tuple[str, str]] = {}  #: The name and the text of each that is called.
        self.tile: dict[Node, tuple[int, Operand]] = {}  #: Where the pass at hand keeps its values.
        self.stored: dict[Node, Stored] = {}
        self.room = ""  #: The rows that each stored buffer has room for.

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
            return self.address(self.slot_of(node)), IN_FRAME
        if node in self.tile:
            return f.at("%tile", self.tile[node][0]), self.tile[node][1]
        start, offset, layout = self.stored[node]
        return f.at(f.at(f.at("%stored", self.room, start), self.start, layout.stride), offset), layout
