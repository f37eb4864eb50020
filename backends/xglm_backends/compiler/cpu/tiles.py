"""How a CPU's pass takes a tile of rows: which factors it keeps of each, and in what stages it computes them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xglm_backends.compiler.ir.graph import Node
from xglm_backends.compiler.ir.schedule import Branch, Pass, Step, factors
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import Form

TILE = 64  # Rows, at most. Their factors should stay in the first-level cache.
_NARROW, _WIDE = 8, 32  # Factors of a row. Beyond each, a tile is half as long.
_BUSY = 8  # Totals for each factor. With so many, starting and ending them costs more than missing that cache.
_MANY_COLUMNS = 16  # More than fit in the registers.


class Stage(NamedTuple):
    """One loop over the rows of a tile."""

    steps: list[Node | Branch]
    takes: set[Node]  #: What an earlier stage has left for it in the tile.


class Tiling(NamedTuple):
    length: int
    kept: list[Node]  #: The values that the tile holds.
    stages: list[Stage]
    parts: dict[Node, list[tuple[Node, ...]]]  #: The factors of each total. A factor is one value, or a product of two.
    matrix: int | None  #: An input whose next tile is worth fetching while this one is added up.


def tiling(step: Pass, forms: Sequence[Form]) -> Tiling:
    late = _late_products(step)
    parts = {total: [x.args if x in late else (x,) for x in factors(total)] for total in step.totals}
    stages = _stages([part for part in step.steps if isinstance(part, Branch) or part not in late], forms)
    wanted = {x for own in parts.values() for part in own for x in part}.union(*(stage.takes for stage in stages))
    kept = sorted(wanted - set(step.reads), key=lambda node: node.number)
    halvings = (len(kept) > _NARROW) + (len(kept) > _WIDE)
    busy = len(kept) > _WIDE and len(step.totals) > _BUSY * len(kept)
    inputs = (node.value[0] for node in _nodes(step.steps) if busy and node.op == "input")
    matrix = next((number for number in inputs if forms[number].contiguous and forms[number].axes[0] == ROWS), None)
    return Tiling(length=TILE if busy else TILE >> halvings, kept=kept, stages=stages, parts=parts, matrix=matrix)


def _nodes(steps: Sequence[Step]) -> Iterator[Node]:
    for step in steps:
        if isinstance(step, Node):
            yield step
        elif isinstance(step, Branch):
            yield from (*_nodes(step.steps), *step.results)


def _arguments(steps: Sequence[Step]) -> set[Node]:
    return {arg for node in _nodes(steps) for arg in node.args}


def _late_products(step: Pass) -> set[Node]:
    """Factors such as w·x, of which one side is in memory anyway. Storing them costs more than forming them again."""
    return {
        node
        for node in {x for total in step.totals for x in factors(total)} - _arguments(step.steps) - set(step.reads)
        if node.op == "mul"
        and all(arg.sources for arg in node.args)
        and any(arg.op == "input" or arg in step.reads for arg in node.args)
    }


def _stages(steps: list[Node | Branch], forms: Sequence[Form]) -> list[Stage]:
    """A wide row is read, and its columns are combined, in a stage of their own.

    What follows is a chain of operations that wait for each other. In a short loop, those of several rows overlap.
    """
    plain = {step for step in steps if isinstance(step, Node)}
    columns = {node: {node} for node in plain if node.op == "input" and len(forms[node.value[0]].axes) > 1}
    if len(columns) <= _MANY_COLUMNS:
        return [Stage(steps=steps, takes=set())]
    combining = []
    for node in _nodes(steps):
        if node in plain and node.args and all(arg in columns or not arg.sources for arg in node.args):
            own = [columns.get(arg, set()) for arg in node.args]
            columns[node] = set().union(*own)
            combining += [node] * (len(columns[node]) > max(map(len, own)))

    first: dict[Node, None] = {}

    def take(node: Node) -> None:
        """Each value comes just before its use, so that none need be spilled."""
        if node in columns and node not in first:
            for arg in node.args:
                take(arg)
            first[node] = None

    for node in (*reversed(combining), *(node for node in _nodes(steps) if node.op == "input")):
        take(node)
    rest = [step for step in steps if isinstance(step, Branch) or step not in first]
    return [Stage(steps=list(first), takes=set()), Stage(steps=rest, takes=_arguments(rest) & set(first))]
