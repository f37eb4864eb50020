"""The reciprocal link for normal errors, under which a mean passes through 0 as η passes through infinity.

Rows that a direction takes to infinity have the means t/move, for a t that falls to 0. Their deviance has the slope
−2 Σ w y/move in t. Unless that vanishes, the limit is no optimum: a finite fit on one side of it is better.
"""

from functools import partial
from typing import NamedTuple

from xglm._problem.passes import Largest, largest, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array


class Beyond(NamedTuple):
    is_optimum: Array  #: Whether the limit itself is.
    is_better: Array  #: Whether the far side of it is better.
    coef: Array  #: A point there.


class _Sums(NamedTuple):
    slope: Array
    terms: Array
    distance: Largest


def beyond_infinity(problem: Problem, coef: Array, direction: Array) -> Beyond:
    sums: _Sums = problem.rows.map_reduce(partial(_sums, problem.spec, coef, direction))
    rounding = problem.spec.tolerances.clear * sums.terms
    return Beyond(
        is_optimum=problem.spec.xp.abs(sums.slope) <= rounding,
        is_better=sums.slope < -rounding,
        coef=coef - sums.distance.value[:, None] * direction,
    )


def _sums(spec: Spec, coef: Array, direction: Array, block: RowBlock) -> _Sums:
    xp, response = spec.xp, block.response
    move, size = block.move(direction, xp), xp.abs(block.eta(coef, xp))
    gone = separated_rows(move, xp)
    slope = xp.where(gone, response.y / move, 0.0)
    return _Sums(
        slope=response.total(slope, xp),
        terms=response.total(xp.abs(slope), xp),
        # Far enough for every mean to change its sign without growing.
        distance=largest(xp.where(gone, 2 * size / xp.abs(move), 0.0), xp),
    )
