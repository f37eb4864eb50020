"""Starts that may lead to other maxima of Firth's objective.

The penalty rewards a fit for keeping weight on a row with an outlying x. So there can be one maximum that holds
such a row near the middle of the means, and another that lets it go. Steps of the unpenalised fit let rows go,
and a move along one row's own direction takes hold of it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from xglm._families.likelihood import Likelihood
from xglm._families.model import Model
from xglm._irls.least_squares import Equations, cholesky, collect, log_det, solve
from xglm._irls.point import Point
from xglm._irls.start import Restart
from xglm._irls.working import goodness_of_fit, row_terms, valid
from xglm._linalg.products import apply, choose
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm._problem.subsets import while_active
from xglm_backends import Array

_LOOSE = 2  # The variance of an η. In simulations, no fit had a better maximum unless some row's exceeded 5.
_HELD = 0.08  # How far the expected count of a row that is held lies from the end of its range.
_WITHIN_REACH = -2  # The least estimated gain in the objective, for a row to matter at all.
_WORTH_HOLDING = -0.5  # Likewise, for a search from where the row is held.
_FAR = 1  # In units of η. A row that is nearer than this to being held has been weighed by the search already.
_MOST_UNPENALISED_STEPS = 30  # Each lets a row go by about 1 in η, and an outlier of a million needs 25.
_EARLY_STEPS = 2  # After so many, only the first of several outliers has been let go.
_SAME_MAXIMUM = 0.3  # A change in the log-determinant so small that no row has been let go.


class _Gains(NamedTuple):
    """What holding each row would do, with η in the units of the logit."""

    variance: Array
    move: Array  #: What takes η to where the row is held.
    gain: Array  #: In the objective, if the rest of it were quadratic.


def _gains(spec: Spec, coef: Array, r_inverse: Array, block: RowBlock) -> _Gains:
    """Estimate what the objective would gain from holding each row."""
    xp, model, response = spec.xp, spec.model, block.response
    eta, variance = block.eta(coef, xp), block.design.quadratic(r_inverse, xp) * live_rows(spec, block)
    outward, move = response.likelihood(spec, None).outward(eta), xp.zeros_like(eta)
    share = xp.minimum(_HELD / response.weigh(xp.ones_like(eta[:1, :1])), 0.5)
    for end in model.asymptotes:
        held = model.link.link(end.mean + share if end.below else end.mean - share, xp)
        move = xp.where((outward == end.outward) & ((eta - held) * outward > 0), held - eta, move)
    variance, move = variance * _units(model) ** 2, move * _units(model)
    return _Gains(variance=variance, move=move, gain=xp.log1p(variance * _HELD) - move * move / variance)


def _units(model: Model) -> float:
    """Return how many units of the logit or the log make one of this link's, by the weight of a row that is held."""
    means = np.array([end.mean + (_HELD if end.below else -_HELD) for end in model.asymptotes])
    weights = Likelihood(model, np, means, None, None).terms(model.link.link(means, np)).expected
    return max(1.0, float(weights.max() / _HELD) ** 0.5)


def may_have_other_maxima(problem: Problem, point: Point) -> Array:
    """Whether some row's η is free enough, and near enough, for the objective to have several maxima."""
    if not problem.spec.model.asymptotes or problem.spec.model.eta_has_units:
        return problem.spec.xp.zeros_like(point.dispersion, dtype=problem.spec.xp.bool)
    gain = partial(_best_loose_gain, problem.spec, point.coef, point.solved.factor.r_inverse, problem.even_carriers)
    return problem.rows.map_reduce(gain).value > _WITHIN_REACH


def _best_loose_gain(spec: Spec, coef: Array, r_inverse: Array, harmless: Array | None, block: RowBlock) -> Largest:
    """The variance that comes from a `harmless` candidate does not count: one that would diverge, with even doses.

    The objective is concave in its coefficient wherever it is flat in it, and so has one maximum that way.
    """
    xp, rows = spec.xp, _gains(spec, coef, r_inverse, block)
    variance = rows.variance
    if harmless is not None:
        covariances = apply(r_inverse, r_inverse[:, -1, :], xp)
        own = xp.where(harmless, 1 / covariances[:, -1], 0.0)
        variance = variance - block.move(covariances, xp) ** 2 * own[:, None]
    return largest(xp.where(variance > _LOOSE, rows.gain, -xp.inf), xp)


def holding_a_row(problem: Problem, point: Point, wanted: Array, ceiling: Array) -> tuple[Restart, Array]:
    """Return the start that holds the most promising row whose gain is below the `ceiling`, and that gain."""
    spec, coef, r_inverse = problem.spec, point.coef, point.solved.factor.r_inverse
    gain = problem.rows.map_reduce(partial(_best_far_gain, spec, coef, r_inverse, ceiling)).value
    score, count = problem.rows.map_reduce(partial(_towards_held, spec, coef, r_inverse, gain))
    change = solve(spec, r_inverse, score).change / spec.xp.maximum(count, 1.0)[:, None]
    return Restart(coef=coef + change, alpha=None, wanted=wanted & (gain > _WORTH_HOLDING)), gain


def _best_far_gain(spec: Spec, coef: Array, r_inverse: Array, ceiling: Array, block: RowBlock) -> Largest:
    xp, rows = spec.xp, _gains(spec, coef, r_inverse, block)
    below = rows.gain < ceiling[:, None] - spec.tolerances.step
    return largest(xp.where((xp.abs(rows.move) > _FAR) & below, rows.gain, -xp.inf), xp)


def _towards_held(spec: Spec, coef: Array, r_inverse: Array, gain: Array, block: RowBlock) -> tuple[Array, Array]:
    """Return the score whose step takes the rows with this gain to where they are held, and their number."""
    xp, rows = spec.xp, _gains(spec, coef, r_inverse, block)
    chosen = xp.abs(rows.gain - gain[:, None]) <= spec.tolerances.step
    score = block.design.transpose_times(xp.where(chosen, rows.move / rows.variance, 0.0), xp) * _units(spec.model)
    return score, xp.sum(spec.floats(chosen), axis=1)


class _Iterate(NamedTuple):
    coef: Array
    log_det: Array


class _Path(NamedTuple):
    first: _Iterate
    early: _Iterate
    last: _Iterate
    deviance: Array  #: At the last.
    change: Array
    steps: Array
    active: Array


def letting_rows_go(problem: Problem, point: Point, objective: Array, wanted: Array) -> tuple[Restart, Restart]:
    """Return two starts on the way to the unpenalised estimate: its end, and an early iterate."""
    xp, zero = problem.spec.xp, problem.spec.xp.zeros_like(objective)
    unknown = _Iterate(coef=point.coef, log_det=zero + xp.nan)
    path = _Path(
        first=unknown,
        early=unknown,
        last=unknown,
        deviance=zero + xp.inf,
        change=0 * point.coef,
        steps=zero,
        active=wanted,
    )
    path = while_active(_unpenalised_step, problem, objective, path)

    def differ(one: _Iterate, other: _Iterate) -> Array:
        return xp.abs(one.log_det - other.log_det) > _SAME_MAXIMUM

    early = differ(path.early, path.first) & differ(path.early, path.last)
    return (
        Restart(coef=path.last.coef, alpha=None, wanted=wanted & differ(path.last, path.first)),
        Restart(coef=path.early.coef, alpha=None, wanted=wanted & early),
    )


def _unpenalised_step(problem: Problem, objective: Array, path: _Path) -> _Path:
    """Take a step of Fisher scoring without the penalty, or halve the last one if it raised the deviance."""
    spec, xp, coef = problem.spec, problem.spec.xp, path.last.coef + path.change
    sums = collect(problem, partial(_unpenalised_equations, spec, coef))
    here = _Iterate(coef=coef, log_det=log_det(spec, cholesky(problem._replace(fixed=None), sums)))
    step = solve(spec, cholesky(problem, sums).factor.r_inverse, sums.score)
    lower = path.active & valid(spec, sums.extra) & (sums.extra.deviance <= path.deviance)
    # Further on the penalty only grows. Once it exceeds the whole objective, no fall in deviance can pay for it.
    hopeful = -here.log_det < objective + _SAME_MAXIMUM
    moves = lower & (hopeful | (path.steps <= _EARLY_STEPS)) & xp.isfinite(step.decrement)
    arrived = xp.abs(here.log_det - path.last.log_det) < _SAME_MAXIMUM / 10
    return _Path(
        first=choose(path.steps == 0, here, path.first, xp),
        early=choose(moves & (path.steps <= _EARLY_STEPS), here, path.early, xp),
        last=choose(moves, here, path.last, xp),
        deviance=xp.where(moves, sums.extra.deviance, path.deviance),
        change=xp.where(moves[:, None], step.change, path.change / 2),
        steps=path.steps + 1,
        active=path.active & (~lower | (moves & ~arrived)) & (path.steps < _MOST_UNPENALISED_STEPS),
    )


def _unpenalised_equations(spec: Spec, coef: Array, block: RowBlock) -> Equations:
    response, eta = block.response, block.eta(coef, spec.xp)
    terms = row_terms(spec, response, eta, None)
    return Equations(score=terms.score, weights=terms.expected, extra=goodness_of_fit(spec, None, response, eta))
