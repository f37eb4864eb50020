"""What the results of a hard float32 fit lose, when they are rounded from the float64 in which they were found.

Fitted values and residuals are computed from the rounded coefficients. Where η is a small difference of large terms,
those may no longer say on which side of a boundary a row lies, whether it is separated, or what its weight is.
"""

from functools import partial, reduce
from typing import NamedTuple

from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import apply
from xglm._problem.passes import Largest, largest, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

_BLURRED_SLACK = 0.01  # The share of a slack that rounding may change, which leaves it two digits.
_BLURRED_ETA = 0.5  # The same for an η or a separating move, of 1 or more. More could hide or feign a move of 1.
_MOST_GROWTH = 2  # Of a coefficient, which costs the rounding of any η at most one bit.
_LARGEST = 1e38  # Of a standard error. A float32 ends at 3e38.
_LONGEST_MOVE = 1e30  # The coefficients lie some way along the direction, and must stay below float32's 3e38.


class Losses(NamedTuple):
    """For each fit, what the rounded results can no longer tell."""

    boundary: Array  #: Whether the optimum is inside a boundary, or on it.
    means: Array  #: The mean of some row, even roughly.
    errors: Array  #: Some standard error, which overflows if only rows far out on a tail inform its coefficient.
    inwards: Array  #: A change in every η after which rounding would take none beyond a boundary.


class _Cancellation(NamedTuple):
    slack: Largest  #: The rounding of a row's η, over its slack.
    eta: Largest  #: The same over its η or its move. It is infinite if the move would overflow.
    shortfalls: tuple[Largest, ...]  #: For each boundary, that rounding less the slack.


def with_less_cancellation(spec: Spec, coef: Array, rest: NullSpace, separated: Array) -> Array:
    """Set to 0 the coefficients that the `rest` of a separated fit's rows leave open. The others make up for that.

    The search may have taken them so far that they cancel in the η of those rows. They stay if the others would grow.
    """
    xp = spec.xp
    own = xp.linalg.diagonal(rest.vectors)
    open_ones = rest.dependent & separated[:, None] & (own != 0)
    shorter = coef - apply(rest.vectors, xp.where(open_ones, coef / own, 0.0), xp)
    return xp.where(xp.all(xp.abs(shorter) <= _MOST_GROWTH * xp.abs(coef), axis=1)[:, None], shorter, coef)


def losses_in_rounding(problem: Problem, coef: Array, root: Array, direction: Array | None) -> Losses:
    """Find them for these coefficients of the centred columns, root of their covariance and separating direction."""
    spec = problem.spec
    found: _Cancellation = problem.rows.map_reduce(partial(_cancellation, spec, problem.center, coef, direction))
    inwards = spec.xp.zeros_like(found.eta.value)
    for boundary, shortfall in zip(spec.model.boundaries, found.shortfalls, strict=True):
        inwards = inwards - boundary.outward * shortfall.value
    return Losses(
        boundary=found.slack.value > _BLURRED_SLACK,
        means=found.eta.value > _BLURRED_ETA,
        errors=spec.xp.any(spec.xp.vecdot(root, root) > _LARGEST**2, axis=1),
        inwards=inwards,
    )


def _cancellation(
    spec: Spec, center: Array | None, coef: Array, direction: Array | None, block: RowBlock
) -> _Cancellation:
    xp, offset, live, eps = spec.xp, block.response.offset, live_rows(spec, block), spec.tolerances.resolution
    sizes, eta = block.design.explicit(xp).absolute(xp), block.eta(coef, xp)
    terms = sizes.times(xp.abs(coef), xp)
    terms = terms if center is None else terms + 2 * xp.vecdot(xp.abs(center), xp.abs(coef))[:, None]
    rounding = eps * (terms if offset is None else terms + xp.abs(offset))
    of_slack = of_eta = xp.zeros_like(eta)
    if direction is not None:
        move, reach = block.move(direction, xp), live * sizes.times(xp.abs(direction), xp)
        of_eta = xp.where(reach < _LONGEST_MOVE, eps * reach / xp.maximum(xp.abs(move), 1.0), xp.inf)
        live = xp.where(separated_rows(move, xp), 0.0, live)
    if not spec.model.eta_has_units:
        of_eta = xp.maximum(of_eta, live * rounding / xp.maximum(xp.abs(eta), 1.0))
    slacks = spec.model.slacks(eta)
    if slacks:
        of_slack = xp.where(live > 0, rounding / reduce(xp.minimum, slacks), 0.0)
    shortfalls = tuple(largest(live * xp.maximum(rounding - slack, 0.0), xp) for slack in slacks)
    return _Cancellation(slack=largest(of_slack, xp), eta=largest(of_eta, xp), shortfalls=shortfalls)
