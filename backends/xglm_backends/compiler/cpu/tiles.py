"""How a CPU's pass takes a tile of rows: which values it keeps of each row, and in what stages it computes them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xglm_backends.compiler.ir.graph import Node, Op
from xglm_backends.compiler.ir.schedule import Branch, Pass, Step, factors

TILE = 64  # Rows, at most. Their values should stay in the first-level cache.
_NARROW, _WIDE = 8, 32  # Values of a row. Beyond each, a tile is half as long.
ARRAY_TILE = 48  # With large arrays. In fewer rows, starting and ending the sums costs more than missing that cache.


class Stage(NamedTuple):
    """One loop over the rows of a tile, and then the loops of some large arrays over the whole tile."""

    steps: list[Node | Branch]
    takes: set[Node]  #: What earlier stages have left for it in the tile.
    arrays: list[Node]


class Tiling(NamedTuple):
    length: int
    kept: list[Node]  #: The values that the tile holds.
    stages: list[Stage]
    #: The factors of each total that is one number. A factor is one value, or a product of two.
    parts: dict[Node, list[tuple[Node, ...]]]


def is_looped(step: Step) -> bool:
    return isinstance(step, Node) and (step.op is Op.NESTS or step.size > 1)


def tiling(step: Pass) -> Tiling:
    late = _late_products(step)
    parts = {t: [x.args if x in late else (x,) for x in factors(t)] for t in step.totals if not is_looped(t)}
    stages = _stages([part for part in step.steps if isinstance(part, Branch) or part not in late])
    arrays = [node for stage in stages for node in stage.arrays]
    wanted = {x for own in parts.values() for part in own for x in part}.union(arrays, *(s.takes for s in stages))
    wanted.update(arg for node in (*arrays, *filter(is_looped, step.totals)) for arg in node.args if arg.sources)
    kept = sorted(wanted - {*step.reads, *step.stores}, key=lambda node: node.number)
    length = (
        ARRAY_TILE if len(parts) < len(step.totals) or arrays else TILE >> (len(kept) > _NARROW) + (len(kept) > _WIDE)
    )
    return Tiling(length=length, kept=kept, stages=stages, parts=parts)


def _nodes(steps: Sequence[Step]) -> Iterator[Node]:
    for step in steps:
        if isinstance(step, Node):
            yield step
        elif isinstance(step, Branch):
            yield from (*_nodes(step.steps), *step.results)


def _arguments(steps: Sequence[Step]) -> set[Node]:
    return {arg for node in _nodes(steps) for arg in node.args}


def _late_products(step: Pass) -> set[Node]:
    """Find factors such as w·x, of which one side is in memory anyway. They are cheaper to form than to store."""
    plain = {x for total in step.totals if not is_looped(total) for x in factors(total)}
    return {
        node
        for node in plain - _arguments([*step.steps, *filter(is_looped, step.totals)]) - set(step.reads)
        if node.op is Op.MUL
        and all(arg.sources for arg in node.args)
        and any(arg.op is Op.INPUT or arg in step.reads for arg in node.args)
    }


def _stages(steps: list[Node | Branch]) -> list[Stage]:
    """Put each step in the first stage that can have its arguments."""
    stages: list[Stage] = []
    ready: dict[Node, int] = {}  # Twice the stage that makes a value, and 1 more if its arrays do.
    for step in steps:
        turn = max((ready.get(arg, 0) for arg in _arguments([step])), default=0)
        turn += turn % 2 != is_looped(step)
        stages += [Stage([], set(), []) for _ in range(len(stages), turn // 2 + 1)]
        stage = stages[turn // 2]
        if isinstance(step, Node) and turn % 2:
            stage.arrays.append(step)
        else:
            stage.steps.append(step)
            stage.takes.update(arg for arg in _arguments([step]) if ready.get(arg, turn) < turn)
        ready.update(dict.fromkeys(step.results if isinstance(step, Branch) else [step], turn))
    return stages
