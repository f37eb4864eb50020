"""The negative binomial's θ, which is estimated as α = 1/θ so that the Poisson limit is the point 0.

The likelihood takes one Newton step in α for each step of the coefficients. It can have several maxima, so afterwards
a walk along a grid of α on each side looks for another. Twice the negative log-likelihood is the deviance plus the loss
of the saturated model. The first falls with α and the second rises, so either alone bounds the objective on the rest
of a side, and soon ends the walk. An objective that falls again on the way marks a start for a new search.
"""

import math
from functools import partial
from typing import NamedTuple

from xglm._families.negative_binomial import alpha_terms, saturated_loss, within_range
from xglm._irls.least_squares import Equations, cholesky, collect, penalised, solve
from xglm._irls.start import Restart
from xglm._irls.working import GoodnessOfFit, goodness_of_fit, row_terms, valid
from xglm._linalg.products import apply_transpose
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm._problem.subsets import while_active
from xglm_backends import Array

_WIDEST, _WIDENING = math.log(4), 1.25  # Of the radius. A wider step overshoots where the likelihood is flat.
_LEAST_CURVATURE = 0.02  # The share that the allowance must leave. Far from the optimum it cannot be trusted further.
_RATIO = 2.5  # Between neighbours on the grid, in the variance of the largest count. Maxima lie further apart.
_MOST_EVALUATIONS = 60  # Enough to cross twelve orders of magnitude, with a second step at each point.
_MOST_FALL = 2  # In units of the decrement. So much remains to be had where a mean falls to 0.


class _Sums(NamedTuple):
    slope: Array  #: The log-likelihood's derivatives in α.
    curve: Array
    cross: Array  #: And in α and the coefficients.
    mass: Array  #: These two give a typical 1/μ.
    squares: Array
    largest_mean: Largest
    deviance: Array | None


class ThetaStep(NamedTuple):
    alpha: Array
    change: Array  #: In the log of α + 1/μ.
    radius: Array  #: The longest change allowed. It shrinks when α turns back, which breaks any cycle.
    decrement: Array  #: The squared length of the step, in standard errors.
    information: Array  #: The observed information in α, with the means held fixed.
    deviance: Array | None  #: Before the step, if it was asked for.


def no_theta_step(spec: Spec, unknown: Array) -> ThetaStep:
    """Return the record of a step that has not been taken yet."""
    zero = spec.xp.zeros_like(unknown)
    return ThetaStep(
        alpha=zero, change=zero, radius=zero + _WIDEST, decrement=unknown, information=unknown, deviance=None
    )


def theta_step(
    problem: Problem, coef: Array, alpha: Array, r_inverse: Array, last: ThetaStep, with_deviance: bool
) -> ThetaStep:
    """Take one Newton step in α. `r_inverse` is the factor of the curvature in the coefficients."""
    spec = problem.spec
    xp = spec.xp
    least = spec.tolerances.eps  # The derivatives stay accurate this close to the Poisson limit.
    at = xp.maximum(alpha, least**0.75 if spec.bits == 64 else least)
    sums: _Sums = problem.rows.map_reduce(partial(_sums, spec, with_deviance, coef, alpha, at))
    slope, squares = sums.slope, sums.squares
    # In u = log(α + 1/μ) the likelihood is nearly that of a normal variance, for small α and for large.
    span = at + xp.where(squares > 0, sums.mass / squares, 1.0)
    first = slope * span
    second = -(sums.curve * span * span + first)
    # The coefficients follow α, which flattens the likelihood. Allowing for that makes convergence quadratic.
    coupling = apply_transpose(r_inverse, sums.cross, xp) * span[:, None]
    second = xp.maximum(second - xp.vecdot(coupling, coupling), xp.minimum(second, second * _LEAST_CURVATURE))
    newton = xp.where(second > 0, first / second, xp.sign(first))
    change = -xp.log1p(-xp.minimum(xp.maximum(newton, -3.0), 0.75))  # Exact for a normal variance.
    radius = xp.where(change * last.change < 0, last.radius / 2, xp.minimum(last.radius * _WIDENING, _WIDEST))
    poisson = ((alpha == 0) & (slope <= 0)) | (squares == 0)

    def after(change: Array) -> Array:
        return xp.where(poisson, 0.0, xp.maximum(at + span * xp.expm1(change), 0.0))

    moved, change = (after(change) - alpha) / span, xp.minimum(xp.maximum(change, -radius), radius)
    decrement = moved * moved * xp.maximum(second, 1.0) / (1 if spec.bits == 64 else 16)
    # The radius holds for the row with the largest mean too, whose variance a fall in α would change the most.
    lowest = alpha + (alpha + 1 / sums.largest_mean.value) * xp.expm1(-radius)
    return ThetaStep(
        alpha=xp.maximum(after(change), xp.where(poisson, 0.0, lowest)),
        change=change,
        radius=radius,
        decrement=decrement,
        information=-sums.curve,
        deviance=sums.deviance,
    )


def _sums(spec: Spec, with_deviance: bool, coef: Array, alpha: Array, at: Array, block: RowBlock) -> _Sums:
    xp, response = spec.xp, block.response
    eta = block.eta(coef, xp)
    inner = within_range(eta, spec.model.link, xp)
    mu, beyond = spec.model.link.inverse(inner, xp), (eta - inner) / at[:, None] ** 2
    slope, curve = alpha_terms(response.y, mu, at[:, None], xp)
    slope, curve = slope + beyond, curve - 2 * beyond / at[:, None]
    damped = mu / (1 + at[:, None] * mu)
    share = damped / (1 + at[:, None] * mu)
    rise = spec.model.link.derivative(inner, xp) / (1 + at[:, None] * mu) / (1 + at[:, None] * mu)
    return _Sums(
        slope=response.total(slope, xp),
        curve=response.total(curve, xp),
        cross=block.design.transpose_times(response.weigh((mu - response.y) * rise), xp),
        mass=response.total(share, xp),
        squares=response.total(share * mu, xp),
        largest_mean=largest(mu if response.live is None else mu * response.live, xp),
        deviance=goodness_of_fit(spec, alpha, response, eta).deviance if with_deviance else None,
    )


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


def theta_restart(problem: Problem, coef: Array, alpha: Array, wanted: Array, upwards: Array) -> Restart:
    """Look for a start near another maximum. The walk goes down and then up, or only up for the fits so marked."""
    spec, xp = problem.spec, problem.spec.xp
    goodness, loss, largest_mean = problem.rows.map_reduce(partial(_totals, spec, coef, alpha))
    objective = problem.penalty_at(coef) + goodness.deviance + loss
    origin = _Origin(coef=coef, alpha=alpha, objective=objective, floor=1 / largest_mean.value)
    upwards = upwards | (alpha == 0)
    walk = _Walk(
        coef=coef,
        alpha=_neighbour(spec, origin, alpha, upwards),
        upwards=upwards,
        previous=objective,
        found=xp.zeros_like(wanted),
        active=wanted & xp.isfinite(objective + origin.floor),
        evaluations=xp.zeros_like(objective),
    )
    end: _Walk = while_active(_walk_on, problem, origin, walk)
    return Restart(coef=end.coef, alpha=end.alpha, wanted=end.found)


def _walk_on(problem: Problem, origin: _Origin, walk: _Walk) -> _Walk:
    """Take one Newton step in the coefficients, and move along the grid once the objective has clearly risen."""
    spec, xp = problem.spec, problem.spec.xp
    sums = penalised(problem, collect(problem, partial(_equations, spec, walk.coef, walk.alpha)), walk.coef)
    goodness, loss, _ = sums.extra
    step = solve(spec, cholesky(problem, sums).factor.r_inverse, sums.score)
    deviance = goodness.deviance + problem.penalty_at(walk.coef)
    least = xp.maximum(deviance - _MOST_FALL * step.decrement, 0.0)

    usable = valid(spec, goodness) & xp.isfinite(step.decrement) & (walk.evaluations < _MOST_EVALUATIONS)
    rounding = spec.tolerances.step * (1 + xp.abs(origin.objective) * spec.tolerances.step)
    found = walk.active & (~usable | (deviance + loss < walk.previous - rounding))
    # If it is not yet clear that the objective has risen, the walk stays for another step.
    risen = least + loss >= walk.previous - 2 * rounding
    beyond_hope = xp.where(walk.upwards, loss, least) > origin.objective
    ends = beyond_hope | (risen & (walk.alpha == 0))
    turns, upwards = ends & ~walk.upwards, walk.upwards | ends
    active = walk.active & ~found & ~(ends & walk.upwards)

    following = _neighbour(spec, origin, xp.where(turns, origin.alpha, walk.alpha), upwards)
    previous = xp.where(risen, deviance - step.decrement + loss, walk.previous)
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
    """Return the next α on the grid."""
    xp, shifted = spec.xp, alpha + origin.floor
    return xp.maximum(xp.where(upwards, shifted * _RATIO, shifted / _RATIO) - origin.floor, 0.0)


def saturated_total(spec: Spec, alpha: Array, block: RowBlock) -> Array:
    """Return what must be added to the deviance, for fits with different thetas to be compared."""
    return 2 * block.response.total(saturated_loss(block.response.y, alpha[:, None], spec.xp), spec.xp)


def _totals(spec: Spec, coef: Array, alpha: Array, block: RowBlock) -> tuple[GoodnessOfFit, Array, Largest]:
    """Return the deviance, the loss of the saturated model and the largest mean."""
    xp, link, eta = spec.xp, spec.model.link, block.eta(coef, spec.xp)
    mu = link.inverse(within_range(eta, link, xp), xp) * live_rows(spec, block)
    return goodness_of_fit(spec, alpha, block.response, eta), saturated_total(spec, alpha, block), largest(mu, xp)


def _equations(spec: Spec, coef: Array, alpha: Array, block: RowBlock) -> Equations:
    terms = row_terms(spec, block.response, block.eta(coef, spec.xp), alpha)
    return Equations(score=terms.score, weights=terms.weights, extra=_totals(spec, coef, alpha, block))
