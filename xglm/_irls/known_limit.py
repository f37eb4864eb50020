"""Full steps for fits whose separated rows are known beforehand, from a smaller model that has them too.

A direction that separates in some of the columns does so in all. Whether it is the whole limit is then for the
verdict to say, from the fit of the remaining rows.
"""

from functools import partial
from typing import NamedTuple

from xglm._irls.finish import solution_at
from xglm._irls.full_steps import FULL_STEPS
from xglm._irls.least_squares import independent
from xglm._irls.loop import iterate
from xglm._irls.null_space import no_null_space
from xglm._irls.separation import Separation, is_separated
from xglm._irls.validity import block_faults
from xglm._linalg.centring import recenter
from xglm._linalg.dependence import NullSpace
from xglm._problem.passes import Whole, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Solution
from xglm._problem.spec import Spec
from xglm_backends import Array


class _Seen(NamedTuple):
    count: Array
    squares: Array
    faults: Array  #: Bad values, and rows that the direction moves but does not take to their responses.


def has_plain_limits(spec: Spec) -> bool:
    """Whether the rows that can separate are just those with a response at an end of the means."""
    model = spec.model
    plain = all(end.mean in model.family.mean_range for end in model.asymptotes) and not model.infinite_at_zero
    return spec.can_separate and bool(model.asymptotes) and plain and not spec.truncates


def run_to_limit(problem: Problem, count: int, given: Separation) -> Solution:
    """The limit is `given` for the columns as they came. The separated rows must determine its null space."""
    assert isinstance(problem.rows, Whole) and problem.basis is None
    spec, block = problem.spec, problem.rows.block
    xp, held = spec.xp, given.null.dependent
    null = NullSpace(vectors=recenter(given.null.vectors, problem.center, xp), dependent=held)
    limit = Separation(direction=recenter(given.direction, problem.center, xp), null=null)
    response = block.response.without(separated_rows(block.move(limit.direction, xp), xp), spec)
    rest = problem._replace(rows=Whole(block._replace(response=response)), held=held)

    summary, state = FULL_STEPS.begin(rest, count)
    state = iterate(rest, summary, FULL_STEPS, state)
    ending, seen = (
        FULL_STEPS.ending(rest, summary, state),
        problem.rows.map_reduce(partial(_inspect, spec, limit.direction)),
    )
    # Invalid data are left as unproved too, for the guarded round to name.
    # So are columns that are dependent to rounding, since no search for a null space has been made here.
    sound = (seen.faults == 0) & ~summary.invalid & independent(rest, ending.information.factor)
    movement = ending.diagnostics.movement
    movement = movement._replace(information_change=xp.where(sound, movement.information_change, xp.inf))
    diagnostics = ending.diagnostics._replace(movement=movement, separated=is_separated(spec, limit))
    summary = summary._replace(
        count=seen.count + xp.zeros_like(summary.count),
        extents=xp.sqrt(seen.squares),
        invalid=xp.zeros_like(summary.invalid),
        null=no_null_space(spec, ending.coef),
    )
    return solution_at(problem, summary, state, ending._replace(diagnostics=diagnostics, limit=limit))


def _inspect(spec: Spec, direction: Array, block: RowBlock) -> _Seen:
    xp, response, move = spec.xp, block.response, block.move(direction, spec.xp)
    arrives = spec.model.has_limit(move) & (response.y == spec.model.limit_mean(move, xp))
    wrong = xp.where(separated_rows(move, xp), ~arrives, ~(xp.abs(move) <= spec.tolerances.clear))
    squares = block.design.squares(xp)
    underflows = xp.sum(spec.floats(squares < spec.tolerances.tiny), axis=1)
    faults = block_faults(spec, block) + xp.sum(spec.floats(wrong), axis=1) + underflows
    return _Seen(count=response.count(xp), squares=squares, faults=faults)
