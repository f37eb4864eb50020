"""The loops over large arrays, each as a function in LLVM's IR. Every entry is a vector, whose lanes are fits."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

from xglm_backends.compiler.cpu.inputs import LINE
from xglm_backends.compiler.cpu.tiles import ARRAY_TILE
from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.ir.nests import Nest
from xglm_backends.compiler.llvm.assembly import Function
from xglm_backends.compiler.llvm.totals import EMPTY, Operand, added_in_float64, combine

#: The rows or entries that are taken at a time. An array must have room for so many beyond its end, which are computed
#: from whatever lies there and are never used.
OVERRUN = 8
_UNROLLED = 4  # Entries at a time, where nothing is combined.


class Routine(NamedTuple):
    """A nest, with how its arrays lie in memory. Equal routines share their code."""

    nest: Nest
    result: Operand
    operands: tuple[Operand, ...]
    over_rows: bool  #: Whether it adds a tile of rows to its result.
    fetches: int = 0  #: So many bytes of each lane's next tile are asked for meanwhile.


class _Axis(NamedTuple):
    length: int | str
    strides: tuple[int, ...]  #: In bytes, for each array.


def nest_function(routine: Routine, registers: int, name: str, f: Function) -> str:
    """Write a nest. It takes the result, its float64 copy, the operands, the rows, and what to fetch.

    A block of the result is kept in registers while it is combined, so that each load serves several entries.
    """
    nest, (result, *operands) = routine.nest, (routine.result, *routine.operands)
    # The arrays are the result, its float64 copy, and then the operands.
    views = [nest.result, nest.result, *(view for _, view in nest.operands)]
    layouts = [result, result, *operands]
    sizes = [layout.entry_bytes(f) for layout in layouts]
    sizes[1] = 8 * f.lanes
    names = ["%result", "%wide" if routine.over_rows else "%result", *(f"%p{k}" for k in range(len(operands)))]

    def axis(k: int, length: int) -> _Axis:
        strides = (
            view.strides[k] * size if k < len(view.strides) else 0 for view, size in zip(views, sizes, strict=True)
        )
        return _Axis(length, tuple(strides))

    rows = [_Axis("%rows", tuple(layout.stride for layout in layouts))]
    kept = rows * bool(result.stride) + [axis(k, length) for k, length in enumerate(nest.kept)]
    combined = rows * routine.over_rows + [axis(len(nest.kept) + k, n) for k, n in enumerate(nest.combined)]
    side = math.isqrt(registers // 2 + 1)  # A block of the result, and a row and a column of operands, fill them.
    blocks = [_UNROLLED] if not combined else [OVERRUN] if len(kept) == 1 else [side, side]
    blocks = ([1] * len(kept) + blocks)[len(blocks) :]
    # In XᵀWX, the entries of WX that a row of blocks needs are formed once, in a strip that stays in the cache.
    is_gram = nest.symmetric and routine.over_rows and len(combined) == 1
    weighted = next((arg for arg in nest.expression.args if arg.op is Op.MUL), None) if is_gram else None

    def moved(pointers: Sequence[str], along: _Axis, by: int | str) -> list[str]:
        return [f.at(p, by, stride) if stride else p for p, stride in zip(pointers, along.strides, strict=True)]

    def over_result(pointers: list[str], counts: list[int], stop: str | None) -> None:
        """Loop over the next axis of the result. In a symmetric one, a row of blocks may `stop` at the diagonal."""
        if len(counts) == len(kept):
            block(pointers, counts)
            return
        along, size = kept[len(counts)], blocks[len(counts)]
        if weighted and counts:
            fill_strip(weighted, pointers, counts[0])
        if combined and counts and counts[-1] < blocks[len(counts) - 1] == side:  # A low block needs more width.
            size = side * side // counts[-1]
        left = 0 if stop or isinstance(along.length, str) else along.length % size
        whole = stop or (along.length if isinstance(along.length, str) else along.length - left)
        if whole:
            with f.counting(0, whole, size) as i:
                diagonal = f.new(f"add i64 {i}, 1") if nest.symmetric and not counts else None
                over_result(moved(pointers, along, i), [*counts, size], diagonal)
        if left:
            over_result(moved(pointers, along, whole), [*counts, left], None)

    def entry(pointers: list[str], k: int, index: Sequence[int]) -> str:
        """Return the address in the k-th array for that place in a block."""
        return f.at(pointers[k], sum(i * along.strides[k] for i, along in zip(index, kept, strict=True)))

    def elements(pointers: list[str], index: Sequence[int], load: Callable[[str, bool], str]) -> list[str]:
        return [load(entry(pointers, k, index), layouts[k].shared) for k in range(2, len(views))]

    def in_strip(row: str, i: int) -> str:
        return f.at(f.at("%strip", row, side * f.size), i * f.size)

    def fill_strip(weighted: Node, pointers: list[str], count: int) -> None:
        with f.counting(0, "%rows", 1) as row:
            own, load = moved(pointers, combined[0], row), cache(f.load)
            for i in range(count):
                f.store(in_strip(row, i), _value(f, weighted, elements(own, (i, 0), load), {}))

    def block(pointers: list[str], counts: list[int]) -> None:
        places = list(product(*map(range, counts)))
        if routine.fetches:
            fetch()
        values = combining(pointers, places, combined, "", [f.constant(EMPTY[nest.combine])] * len(places))
        for place, value in zip(places, values, strict=True):
            address = entry(pointers, 0, place)
            if routine.over_rows:
                value = _added(f, nest.combine, address, entry(pointers, 1, place), value)
            f.store(address, value, result.shared)

    def fetch() -> None:
        """Ask for this block's share of the next tile, so that reading memory overlaps with the arithmetic."""
        count = math.prod(nest.kept) // (2 * side * side) + 1
        lines, done = -(-routine.fetches // (LINE * count)), f.new("load i64, ptr %fetched")
        f.lines.append(f"store i64 {f.new(f'add i64 {done}, {lines * LINE}')}, ptr %fetched")
        for lane, line in product(range(f.lanes), range(lines)):
            f.prefetch(f.at(f.at(f.at("%ahead", "%apart", lane), done), line * LINE), level=2)

    def combining(
        pointers: list[str], places: list[tuple[int, ...]], axes: list[_Axis], row: str, totals: list[str]
    ) -> list[str]:
        """Loop over the `axes`, and combine a term with each total."""
        if axes:
            return f.accumulate(
                0,
                axes[0].length,
                totals,
                lambda i, own: combining(moved(pointers, axes[0], i), places, axes[1:], i, own),
            )
        load, terms = cache(f.load), []
        for place in places:
            known = {weighted: load(in_strip(row, place[0]))} if weighted else {}
            terms.append(_value(f, nest.expression, elements(pointers, place, load), known))
        return [combine(f, nest.combine, a, b) if combined else b for a, b in zip(totals, terms, strict=True)]

    f.lines += [f"%strip = alloca {f.vector}, i64 {side * ARRAY_TILE}, align {f.size}"] * bool(weighted)
    f.lines += ["%fetched = alloca i64", "store i64 0, ptr %fetched"] * bool(routine.fetches)
    over_result(
        [f.at(name, view.offset * size) for name, view, size in zip(names, views, sizes, strict=True)], [], None
    )
    if nest.symmetric:
        with f.only_if("%last"):
            _mirror(f, nest.kept[0])
    more = ["i64 %rows", "i1 %last"] * bool(result.stride or routine.over_rows) + ["ptr %ahead", "i64 %apart"] * bool(
        routine.fetches
    )
    return f.text(
        name, [f"ptr {pointer}" for pointer in ["%result", *["%wide"] * routine.over_rows, *names[2:]]] + more
    )


def _mirror(f: Function, size: int) -> None:
    """Copy the lower triangle of the result to the upper."""
    with f.counting(1, size, 1) as i, f.counting(0, i, 1) as j:
        value = f.load(f.at(f.at("%result", i, size * f.size), j, f.size))
        f.store(f.at(f.at("%result", j, size * f.size), i, f.size), value)


def _value(f: Function, node: Node, elements: list[str], known: dict[Node, str]) -> str:
    """Write the expression of a nest for one entry."""
    if node.op is Op.ELEMENT:
        return elements[node.value]
    if node.op is Op.CONSTANT:
        return f.constant(node.value, node.kind)
    if node not in known:
        known[node] = f.operation(node, [_value(f, arg, elements, known) for arg in node.args])
    return known[node]


def _added(f: Function, op: Op, address: str, wide_address: str, tile: str) -> str:
    """Combine a tile's total with that of the earlier tiles. Sums in float32 are added up in float64."""
    if f.bits == 64 or op is Op.MAX:
        return combine(f, op, f.load(address), tile)
    return f.new(f"fptrunc <{f.lanes} x double> {added_in_float64(f, wide_address, tile)} to {f.vector}")


def copy_function(name: str, f: Function, how: str) -> str:
    """Write a loop that fills an array with a value, copies another, or copies the lanes that the value marks."""
    with f.counting(0, "%size", 1) as i:
        target, value = f.at("%result", i, f.size), "%value"
        if how != "fill":
            value = f.load(f.at("%source", i, f.size))
        if how == "blend":
            value = f.select(f.unpacked("%value", "bool"), value, f.load(target))
        f.store(target, value)
    return f.text(name, ["ptr %result", "ptr %source", f"{f.vector} %value", "i64 %size"])


def inverse_cholesky_function(name: str, f: Function, size: int) -> str:
    """Write the loops for U = R⁻¹, where RᵀR = G. The result must be zeros, and `%lower` is room for Rᵀ.

    For each j in turn, and with the sums over k < j:

        R[j, j] = √(G[j, j] − Σ R[k, j]²)
        R[j, c] = (G[j, c] − Σ R[k, j] R[k, c]) / R[j, j]    for c > j
        U[c, j] = −Σ R[k, j] U[c, k] / R[j, j]                for c < j

    A pivot that is not positive leaves NaN or infinity in its own lane.
    """
    row = size * f.size

    def less_products(values: list[str], own: str, others: list[str], start: int | str, stop: str) -> list[str]:
        """Subtract from each value the product of `own` with another row, over a range that may be empty."""
        entry, top, after = f.block, f.label(), f.label()
        f.lines += [f"br i1 {f.new(f'icmp slt i64 {start}, {stop}')}, label %{top}, label %{after}", f"{top}:"]
        f.block = top

        def turn(k: str, totals: list[str]) -> list[str]:
            shared, loaded = f.load(f.at(own, k, f.size)), [f.load(f.at(other, k, f.size)) for other in others]
            terms = [f.new(f"fmul contract {f.vector} {shared}, {value}") for value in loaded]
            return [f.new(f"fsub contract {f.vector} {a}, {b}") for a, b in zip(totals, terms, strict=True)]

        following = f.accumulate(start, stop, values, turn)
        end = f.block
        f.enter(after)
        return [f.new(f"phi {f.vector} [{a}, %{entry}], [{b}, %{end}]") for a, b in zip(values, following, strict=True)]

    with f.counting(0, size, 1) as j:
        own, given = f.at("%lower", j, row), f.at("%matrix", j, row)
        (square,) = less_products([f.load(f.at(given, j, f.size))], own, [own], 0, j)
        pivot = f.new(f"call {f.vector} @llvm.sqrt.v{f.lanes}f{f.bits}({f.vector} {square})")
        inverse = f.new(f"fdiv {f.vector} {f.constant(1.0)}, {pivot}")
        for matrix, start, stop in (("%lower", f.new(f"add i64 {j}, 1"), size), ("%result", 0, j)):
            with f.counting(start, stop, _UNROLLED) as c:
                others = [f.at(f.at(matrix, c, row), k * row) for k in range(_UNROLLED)]
                values = [f.constant(0.0)] * _UNROLLED
                if matrix == "%lower":
                    values = [f.load(f.at(f.at(given, c, f.size), k * f.size)) for k in range(_UNROLLED)]
                values = less_products(values, own, others, 0 if matrix == "%lower" else c, j)
                for other, value in zip(others, values, strict=True):
                    f.store(f.at(other, j, f.size), f.new(f"fmul {f.vector} {value}, {inverse}"))
        f.store(f.at(f.at("%result", j, row), j, f.size), inverse)
    return f.text(name, ["ptr %result", "ptr %lower", "ptr %matrix"])
