"""Reading the inputs of a kernel where they lie, in any layout and dtype, into vectors whose lanes are fits."""

import math
from typing import Any

import numpy as np

from xglm_backends.compiler.cpu.tiles import Tiling
from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.control import Emitter
from xglm_backends.compiler.llvm.machine import Vectors
from xglm_backends.compiler.llvm.totals import Operand
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import Form, Program

LINE = 64  # Bytes, of the cache.
_AHEAD = 2048  # Bytes. So far ahead is a matrix fetched, if each of its rows lies in one piece.
IN_FRAME = Operand(stride=0, shared=False)  # How a value without rows lies.


def _side_in_pair(form: Form, index: tuple[int, ...]) -> int | None:
    """Whether an entry is the first or the second of two neighbours that can be loaded together, if either."""
    if not form.contiguous or form.shared or form.dtype.kind != "f" or form.axes[-1] == ROWS:
        return None
    return index[-1] % 2 if index[-1] | 1 < form.axes[-1] else None


class Reader(Emitter):
    """The part of the emitter that reads inputs."""

    def __init__(self, program: Program, vectors: Vectors) -> None:
        super().__init__(Function(program.bits, vectors.bits // program.bits))
        self.program, self.vectors = program, vectors
        self.given: dict[int, int] = {}  #: The first slot of each input that is given.
        self.bases: dict[int, list[str]] = {}  #: For each other input, its address for each lane.
        self.strides: dict[int, list[str]] = {}
        self.start = ""  #: The first row of the tile at hand.

    def open_inputs(self) -> None:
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

    def read(self, node: Node) -> list[str] | int:
        f = self.f
        number, index = node.value
        form = self.program.forms[number]
        if form.is_given:
            return self.given[number] + int(np.ravel_multi_index(index, form.axes) if index else 0)
        if node.size > 1:
            slot = self.reserve(node.size)
            self.gather(node, self.address(slot), IN_FRAME)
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
            elif form.contiguous and form.axes[0] == ROWS and index[-1] * form.dtype.itemsize % LINE == 0:
                rows = -(-_AHEAD // (form.axes[-1] * form.dtype.itemsize))
                f.prefetch(f.at(address, self.strides[number][1], rows))

    def gather(self, node: Node, address: str, layout: Operand, count: str | int = 1) -> None:
        """Copy a large input to that address: all of it, or so many rows from the start of the tile."""
        f, form, strides = self.f, self.program.forms[node.value[0]], self.strides[node.value[0]][1:]
        size, lengths = layout.entry_bytes(f), [1 if n == ROWS else n for n in form.axes]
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

    def next_tile(self, tiled: Tiling) -> tuple[int, list[str]]:
        """Return how many bytes of a matrix the next tile reads for each lane, and the arguments that find them."""
        for number in (node.value[0] for node in tiled.kept if node.op is Op.INPUT and node.size > 1):
            f, form, (apart, stride, *_) = self.f, self.program.forms[number], self.strides[number]
            if form.contiguous and form.axes[0] == ROWS and not form.shared:
                ahead = f.at(f.at(self.bases[number][0], self.start, stride), stride, tiled.length)
                return tiled.length * form.axes[-1] * form.dtype.itemsize, [f"ptr {ahead}, i64 {apart}"]
        return 0, []
