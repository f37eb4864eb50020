"""Looks for another maximum of theta's likelihood, by a walk along a grid of α = 1/θ on each side of the one found.

Twice the negative log-likelihood is the deviance plus the loss of the saturated model. The first falls with α
and the second rises, so either alone bounds the objective on the rest of a side, and soon ends the walk.
The coefficients follow by Newton steps. An objective that falls again on the way marks a rival.
"""

from functools import partial
from typing import NamedTuple

from xglm._families.negative_binomial import saturated_loss, within_range
from xglm._irls.least_squares import Equations, cholesky, collect, solve
from xglm._irls.measures import Measure, measure, valid
from xglm._irls.newton import row_terms
from xglm._irls.point import Point
from xglm._irls.state import Rival
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.rows import Largest, largest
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
    trips: Array


class _Origin(NamedTuple):
    """The optimum that the walk starts from."""

    coef: Array
    alpha: Array
    objective: Array
    floor: Array  #: 1 over the largest mean. The grid is geometric in α plus this.


class _Totals(NamedTuple):
    measure: Measure
    loss: Array
    largest_mean: Largest


def theta_rival(problem: Problem, point: Point, wanted: Array, upwards: Array) -> Rival:
    """A start near another maximum. The walk goes down and then up, or for the fits marked `upwards` only up."""
    spec, xp = problem.spec, problem.spec.xp
    totals: _Totals = problem.rows.ask(partial(_totals, spec, point.coef, point.alpha))
    objective = _penalty(problem, point.coef) + totals.measure.deviance + totals.loss
    origin = _Origin(coef=point.coef, alpha=point.alpha, objective=objective, floor=1 / totals.largest_mean.value)
    upwards = upwards | (point.alpha == 0)
    walk = _Walk(
        coef=point.coef,
        alpha=_neighbour(spec, origin, point.alpha, upwards),
        upwards=upwards,
        previous=objective,
        found=xp.zeros_like(wanted),
        active=wanted & xp.isfinite(objective + origin.floor),
        trips=xp.zeros_like(objective),
    )
    end: _Walk = while_active(_walk_on, problem, origin, walk)
    return Rival(coef=end.coef, alpha=end.alpha, wanted=end.found)


def saturated_loss_at(problem: Problem, point: Point) -> Array:
    """What must be added to the deviance, for fits with different thetas to be compared."""
    return problem.rows.ask(partial(_loss, problem.spec, point.alpha))


def _walk_on(problem: Problem, origin: _Origin, walk: _Walk) -> _Walk:
    spec, xp = problem.spec, problem.spec.xp
    sums = collect(problem, partial(_equations, spec, walk.coef, walk.alpha))
    totals: _Totals = sums.extra
    score = sums.score if problem.ridge is None else sums.score - problem.ridge * walk.coef
    step = solve(spec, cholesky(problem, sums).factor.root, score)
    deviance = totals.measure.deviance + _penalty(problem, walk.coef)
    least = xp.maximum(deviance - _MOST_FALL * step.decrement, 0.0)

    usable = valid(spec, totals.measure) & xp.isfinite(step.decrement) & (walk.trips < _MOST_TRIPS)
    rounding = spec.limits.step * (1 + xp.abs(origin.objective) * spec.limits.step)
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
        trips=walk.trips + 1,
    )


def _neighbour(spec: Spec, origin: _Origin, alpha: Array, upwards: Array) -> Array:
    xp, shifted = spec.xp, alpha + origin.floor
    return xp.maximum(xp.where(upwards, shifted * _RATIO, shifted / _RATIO) - origin.floor, 0.0)


def _penalty(problem: Problem, coef: Array) -> Array:
    return 0.0 if problem.ridge is None else problem.spec.xp.vecdot(problem.ridge * coef, coef)


def _loss(spec: Spec, alpha: Array, piece: Piece) -> Array:
    return 2 * piece.response.total(saturated_loss(piece.response.y, alpha[:, None], spec.xp), spec.xp)


def _totals(spec: Spec, coef: Array, alpha: Array, piece: Piece) -> _Totals:
    xp, response, link = spec.xp, piece.response, spec.model.link
    eta = piece.eta(coef, xp)
    mu = link.inverse(within_range(eta, link, xp), xp)
    return _Totals(
        measure=measure(spec, alpha, response, eta),
        loss=_loss(spec, alpha, piece),
        largest_mean=largest(mu if response.live is None else mu * response.live, xp),
    )


def _equations(spec: Spec, coef: Array, alpha: Array, piece: Piece) -> Equations:
    terms = row_terms(spec, piece.response, piece.eta(coef, spec.xp), alpha)
    return Equations(score=terms.score, weights=terms.weights, extra=_totals(spec, coef, alpha, piece))
