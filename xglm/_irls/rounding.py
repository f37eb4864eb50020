"""What the results of a hard float32 fit lose, when they are rounded from the float64 in which they were found.

Fitted values and residuals are computed from the rounded coefficients. Where η is a small difference of large terms,
those may no longer say on which side of a boundary a row lies, or whether it is separated.
"""

from functools import partial, reduce
from typing import NamedTuple

from xglm._problem.passes import Largest, largest, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

_BLURRED_SLACK = 0.01  # The share of a slack that rounding may change, which leaves it two digits.
_BLURRED_MOVE = 0.5  # The same for a row's move along the separating direction. More could hide or feign a move of 1.


class Losses(NamedTuple):
    """For each fit, what the rounded results can no longer tell."""

    boundary: Array  #: Whether the optimum is inside a boundary, or on it.
    separation: Array  #: Which rows are separated.


def losses_in_rounding(problem: Problem, coef: Array, direction: Array | None) -> Losses:
    """Find them for these coefficients of the centred columns, and this separating direction."""
    spec = problem.spec
    slack, move = problem.rows.map_reduce(partial(_cancellation, spec, problem.center, coef, direction))
    resolution = spec.tolerances.resolution
    return Losses(
        boundary=slack.value * resolution > _BLURRED_SLACK, separation=move.value * resolution > _BLURRED_MOVE
    )


def _cancellation(
    spec: Spec, center: Array | None, coef: Array, direction: Array | None, block: RowBlock
) -> tuple[Largest, Largest]:
    """Return the largest ratio of the sizes of its terms to a slack, and to a move."""
    xp, offset, live = spec.xp, block.response.offset, live_rows(spec, block)
    sizes, eta = block.design.explicit(xp).absolute(xp), block.eta(coef, xp)
    of_slack = of_move = xp.zeros_like(eta)
    if direction is not None:
        move = block.move(direction, xp)
        of_move = live * sizes.times(xp.abs(direction), xp) / xp.maximum(xp.abs(move), 1.0)
        live = xp.where(separated_rows(move, xp), 0.0, live)
    if spec.model.boundaries:
        terms = sizes.times(xp.abs(coef), xp)
        terms = terms if center is None else terms + 2 * xp.vecdot(xp.abs(center), xp.abs(coef))[:, None]
        terms = terms if offset is None else terms + xp.abs(offset)
        of_slack = xp.where(live > 0, terms / reduce(xp.minimum, spec.model.slacks(eta)), 0.0)
    return largest(of_slack, xp), largest(of_move, xp)
