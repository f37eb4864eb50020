"""The negative binomial's α = 1/θ: one Newton step on its likelihood for each step of the coefficients."""

import math
from functools import partial
from typing import NamedTuple

from xglm._families.negative_binomial import alpha_terms, within_range
from xglm._irls.measures import goodness_of_fit
from xglm._linalg.products import apply_transpose
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

_WIDEST, _WIDENING = math.log(4), 1.25  # Of the radius. A wider step overshoots where the likelihood is flat.
_LEAST_CURVATURE = 0.02  # The share that the allowance must leave. Far from the optimum it cannot be trusted further.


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
    zero = spec.xp.zeros_like(unknown)
    return ThetaStep(
        alpha=zero, change=zero, radius=zero + _WIDEST, decrement=unknown, information=unknown, deviance=None
    )


def theta_step(problem: Problem, coef: Array, alpha: Array, root: Array, last: ThetaStep, measured: bool) -> ThetaStep:
    """`root` is that of the inverse curvature in the coefficients."""
    spec = problem.spec
    xp = spec.xp
    least = spec.tolerances.eps  # The derivatives stay accurate this close to the Poisson limit.
    at = xp.maximum(alpha, least**0.75 if spec.bits == 64 else least)
    sums: _Sums = problem.rows.map_reduce(partial(_sums, spec, measured, coef, alpha, at))
    slope, squares = sums.slope, sums.squares
    # In u = log(α + 1/μ) the likelihood is nearly that of a normal variance, for small α and for large.
    span = at + xp.where(squares > 0, sums.mass / squares, 1.0)
    first = slope * span
    second = -(sums.curve * span * span + first)
    # The coefficients follow α, which flattens the likelihood. Allowing for that makes convergence quadratic.
    coupling = apply_transpose(root, sums.cross, xp) * span[:, None]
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


def _sums(spec: Spec, measured: bool, coef: Array, alpha: Array, at: Array, block: RowBlock) -> _Sums:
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
        deviance=goodness_of_fit(spec, alpha, response, eta).deviance if measured else None,
    )
