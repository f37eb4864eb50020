"""Adding up a tile of rows, with as many totals at a time as the registers hold."""

import math
from functools import cache
from typing import Any, NamedTuple

from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.ir.schedule import factors
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.protocol import blocks

EMPTY = {Op.SUM: 0.0, Op.MAX: -math.inf}  #: The total of no rows.
_LEFT_FACTORS = 3  # In a block of products. They stay in registers, while the right ones pass through another.
_TAKING_TURNS = 2  # Sets of left factors whose blocks alternate, so that the right ones are fetched once for both.


class Operand(NamedTuple):
    """How a value lies in memory."""

    stride: int  #: The bytes from one row to the next.
    shared: bool  #: Whether each entry is one number for all the lanes, and not a vector.
    spacing: int = 0  #: The bytes from one entry of a row to the next, unless they are adjacent.

    def entry_bytes(self, f: Function) -> int:
        return self.spacing or (f.bits // 8 if self.shared else f.size)


class Block(NamedTuple):
    """Totals that are added up together. Equal blocks share their code."""

    operands: tuple[Operand, ...]
    #: Each one's operation and its factors. A factor is one operand, or the product of two.
    totals: tuple[tuple[Op, tuple[tuple[int, ...], ...]], ...]


def in_blocks(totals: list[Node], registers: int) -> list[list[Node]]:
    """Products that have factors in common go together, so that each load serves several."""
    lefts: dict[Node, int] = {}
    for total in totals:
        lefts.setdefault(factors(total)[0], len(lefts) // _LEFT_FACTORS)

    def left(total: Node) -> int:
        return lefts[factors(total)[0]]

    ordered, size = sorted(totals, key=lambda t: (left(t), factors(t)[-1].number)), registers - _LEFT_FACTORS - 1
    found = [ordered[part] for part in blocks(len(ordered), size)] if totals else []
    return sorted(found, key=lambda own: (left(own[0]) // _TAKING_TURNS, factors(own[0])[-1].number))


def block_function(block: Block, name: str, f: Function) -> str:
    """It adds `rows` rows to the totals, or starts them if `first`. Until the `last`, float32 adds up in float64."""
    bits, wide = f.bits, f"<{f.lanes} x double>"

    def turn(row: str, sums: list[str]) -> list[str]:
        @cache
        def value(part: Any) -> str:
            if isinstance(part, int):
                return f.load(f.at(f"%p{part}", row, block.operands[part].stride), block.operands[part].shared)
            return (
                value(part[0]) if len(part) == 1 else f.new(f"fmul contract {f.vector} {', '.join(map(value, part))}")
            )

        return [combine(f, op, total, value(parts)) for total, (op, parts) in zip(sums, block.totals, strict=True)]

    sums = f.accumulate(0, "%rows", [f.constant(EMPTY[op]) for op, _ in block.totals], turn)
    with f.only_if("%first"):
        for k, total in enumerate(sums):
            f.store(f.at("%totals", k * f.size), total)
            if bits == 32:
                widened = f.new(f"fpext {f.vector} {total} to {wide}")
                f.lines.append(f"store {wide} {widened}, ptr {f.at('%wide', 2 * k * f.size)}, align 16")
        f.lines += ["ret void", f"{f.label()}:"]
    unrounded = {}
    for k, ((op, _), total) in enumerate(zip(block.totals, sums, strict=True)):
        address = f.at("%totals", k * f.size)
        if bits == 64 or op == Op.MAX:
            f.store(address, combine(f, op, f.load(address), total))
            continue
        unrounded[k] = added_in_float64(f, f.at("%wide", 2 * k * f.size), total)
    with f.only_if("%last"):
        for k, total in unrounded.items():
            f.store(f.at("%totals", k * f.size), f.new(f"fptrunc {wide} {total} to {f.vector}"))
    pointers = [f"ptr %p{j}" for j in range(len(block.operands))]
    return f.text(name, ["ptr %totals", "ptr %wide", "i64 %rows", "i1 %first", "i1 %last", *pointers])


def added_in_float64(f: Function, address: str, term: str) -> str:
    """Add a float32 vector to the float64 total at that address, and return the new total."""
    wide = f"<{f.lanes} x double>"
    earlier, widened = f.new(f"load {wide}, ptr {address}, align 16"), f.new(f"fpext {f.vector} {term} to {wide}")
    total = f.new(f"fadd {wide} {earlier}, {widened}")
    f.lines.append(f"store {wide} {total}, ptr {address}, align 16")
    return total


def combine(f: Function, op: Op, total: str, term: str) -> str:
    if op == Op.SUM:
        return f.new(f"fadd contract {f.vector} {total}, {term}")
    larger = f.select(f.new(f"fcmp ogt {f.vector} {term}, {total}"), term, total)
    return f.select(f.new(f"fcmp uno {f.vector} {term}, {term}"), term, larger)
