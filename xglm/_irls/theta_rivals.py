"""Looks for another maximum of theta's likelihood, by a walk along a grid of α = 1/θ on each side of the one found.

Twice the negative log-likelihood is the deviance plus the loss of the saturated model. The first falls with α
and the second rises, so either alone bounds the objective on the rest of a side, and soon ends the walk.
The coefficients follow by Newton steps. An objective that falls again on the way marks a rival.
"""

from functools import partial
from typing import NamedTuple

from xglm._families.negative_binomial import saturated_loss, within_range
from xglm._irls.least_squares import Equations, cholesky, collect, solve
from xglm._irls.measures import GoodnessOfFit, goodness_of_fit, valid
from xglm._irls.newton import row_terms
from xglm._irls.point import Point
from xglm._irls.state import Restart
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import while_active
from xglm_backends import Array

_RATIO = (
    2.5  # Between neighbours on the grid, in the variance of the row with the largest mean. Maxima lie further apart.
)
_MOST_TRIPS = 60  # Enough to cross twelve orders of magnitude, with a second step at each point.
_MOST_FALL = 2  # In units of the decrement. So much remains to be had where a mean falls to 0.


class _Walk(NamedTuple):
    coef: Array
    alpha: Array
    upwards: Array
    previous: Array  #: The objective at the last point of the grid.
    found: Array
    active: Array
    evaluations: Array


class _Origin(NamedTuple):
    """The optimum that the walk starts from."""

    coef: Array
    alpha: Array
    objective: Array
    floor: Array  #: 1 over the largest mean. The grid is geometric in α plus this.


class _Totals(NamedTuple):
    goodness_of_fit: GoodnessOfFit
    loss: Array
    largest_mean: Largest


def theta_rival(problem: Problem, point: Point, wanted: Array, upwards: Array) -> Restart:
    """A start near another maximum. The walk goes down and then up, or for the fits marked `upwards` only up."""
    spec, xp = problem.spec, problem.spec.xp
    totals: _Totals = problem.rows.map_reduce(partial(_totals, spec, point.coef, point.alpha))
    objective = _penalty(problem, point.coef) + totals.goodness_of_fit.deviance + totals.loss
    origin = _Origin(coef=point.coef, alpha=point.alpha, objective=objective, floor=1 / totals.largest_mean.value)
    upwards = upwards | (point.alpha == 0)
    walk = _Walk(
        coef=point.coef,
        alpha=_neighbour(spec, origin, point.alpha, upwards),
        upwards=upwards,
        previous=objective,
        found=xp.zeros_like(wanted),
        active=wanted & xp.isfinite(objective + origin.floor),
        evaluations=xp.zeros_like(objective),
    )
    end: _Walk = while_active(_walk_on, problem, origin, walk)
    return Restart(coef=end.coef, alpha=end.alpha, wanted=end.found)


def saturated_loss_at(problem: Problem, point: Point) -> Array:
    """What must be added to the deviance, for fits with different thetas to be compared."""
    return problem.rows.map_reduce(partial(_loss, problem.spec, point.alpha))


def _walk_on(problem: Problem, origin: _Origin, walk: _Walk) -> _Walk:
    spec, xp = problem.spec, problem.spec.xp
    sums = collect(problem, partial(_equations, spec, walk.coef, walk.alpha))
    totals: _Totals = sums.extra
    score = sums.score if problem.ridge is None else sums.score - problem.ridge * walk.coef
    step = solve(spec, cholesky(problem, sums).factor.r_inverse, score)
    deviance = totals.goodness_of_fit.deviance + _penalty(problem, walk.coef)
    least = xp.maximum(deviance - _MOST_FALL * step.decrement, 0.0)

    usable = valid(spec, totals.goodness_of_fit) & xp.isfinite(step.decrement) & (walk.evaluations < _MOST_TRIPS)
    rounding = spec.tolerances.step * (1 + xp.abs(origin.objective) * spec.tolerances.step)
    found = walk.active & (~usable | (deviance + totals.loss < walk.previous - rounding))
    # If it is not yet clear that the objective has risen, the walk stays for another step.
    risen = least + totals.loss >= walk.previous - 2 * rounding
    beyond_hope = xp.where(walk.upwards, totals.loss, least) > origin.objective
    ends = beyond_hope | (risen & (walk.alpha == 0))
    turns, upwards = ends & ~walk.upwards, walk.upwards | ends
    active = walk.active & ~found & ~(ends & walk.upwards)

    following = _neighbour(spec, origin, xp.where(turns, origin.alpha, walk.alpha), upwards)
    previous = xp.where(risen, deviance - step.decrement + totals.loss, walk.previous)
    coef = xp.where(active[:, None], walk.coef + step.change, walk.coef)
    return _Walk(
        coef=xp.where(((active & turns) | (walk.active & ~usable))[:, None], origin.coef, coef),
        alpha=xp.where(active & (risen | turns), following, walk.alpha),
        upwards=upwards,
        previous=xp.where(turns, origin.objective, previous),
        found=walk.found | found,
        active=active,
        evaluations=walk.evaluations + 1,
    )


def _neighbour(spec: Spec, origin: _Origin, alpha: Array, upwards: Array) -> Array:
    xp, shifted = spec.xp, alpha + origin.floor
    return xp.maximum(xp.where(upwards, shifted * _RATIO, shifted / _RATIO) - origin.floor, 0.0)


def _penalty(problem: Problem, coef: Array) -> Array:
    return 0.0 if problem.ridge is None else problem.spec.xp.vecdot(problem.ridge * coef, coef)


def _loss(spec: Spec, alpha: Array, block: RowBlock) -> Array:
    return 2 * block.response.total(saturated_loss(block.response.y, alpha[:, None], spec.xp), spec.xp)


def _totals(spec: Spec, coef: Array, alpha: Array, block: RowBlock) -> _Totals:
    xp, response, link = spec.xp, block.response, spec.model.link
    eta = block.eta(coef, xp)
    mu = link.inverse(within_range(eta, link, xp), xp)
    return _Totals(
        goodness_of_fit=goodness_of_fit(spec, alpha, response, eta),
        loss=_loss(spec, alpha, block),
        largest_mean=largest(mu if response.live is None else mu * response.live, xp),
    )


def _equations(spec: Spec, coef: Array, alpha: Array, block: RowBlock) -> Equations:
    terms = row_terms(spec, block.response, block.eta(coef, spec.xp), alpha)
    return Equations(score=terms.score, weights=terms.weights, extra=_totals(spec, coef, alpha, block))
