"""The negative binomial's α = 1/θ: one Newton step on its likelihood for each step of the coefficients."""

from functools import partial
from typing import NamedTuple

from xglm._irls.measures import measure
from xglm._model.negative_binomial import alpha_terms
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array


class ThetaStep(NamedTuple):
    alpha: Array
    decrement: Array  #: The squared length of the step, in standard errors.
    deviance: Array | None  #: Before the step, if it was asked for.


def theta_step(problem: Problem, coef: Array, alpha: Array, measured: bool) -> ThetaStep:
    spec = problem.spec
    xp = spec.xp
    least = spec.limits.eps  # The derivatives stay accurate this close to the Poisson limit.
    at = xp.maximum(alpha, least**0.75 if spec.bits == 64 else least)
    slope, curve, mass, squares, deviance = problem.rows.ask(partial(_sums, spec, measured, coef, alpha, at))
    # In u = log(α + 1/μ) the likelihood is nearly that of a normal variance, for small α and for large.
    span = at + xp.where(squares > 0, mass / squares, 1.0)
    first = slope * span
    second = -(curve * span * span + first)
    newton = xp.where(second > 0, first / second, xp.sign(first))
    change = -xp.log1p(-xp.minimum(xp.maximum(newton, -3.0), 0.75))  # Exact for a normal variance.
    updated = xp.maximum(at + span * xp.expm1(change), 0.0)
    updated = xp.where(((alpha == 0) & (slope <= 0)) | (squares == 0), 0.0, updated)
    moved = (updated - alpha) / span
    decrement = moved * moved * xp.maximum(second, 1.0) / (1 if spec.bits == 64 else 16)
    return ThetaStep(alpha=updated, decrement=decrement, deviance=deviance)


def _sums(spec: Spec, measured: bool, coef: Array, alpha: Array, at: Array, piece: Piece) -> tuple[Array, ...]:
    xp, response = spec.xp, piece.response
    eta = piece.eta(coef, xp)
    mu = spec.model.link.inverse(eta, xp)
    slope, curve = alpha_terms(response.y, mu, at[:, None], xp)
    damped = mu / (1 + at[:, None] * mu)
    share = damped / (1 + at[:, None] * mu)
    sums = (response.total(v, xp) for v in (slope, curve, share, share * mu))
    return *sums, measure(spec, alpha, response, eta).deviance if measured else None
