"""The first steps of a scan, from the fit without the candidate. Their factor is nearly all shared."""

from functools import partial

from xglm._design.dense import Scan
from xglm._irls.least_squares import solve
from xglm._linalg.products import join
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

_LEAST_RISE = -0.7  # At −1 the candidate would diverge, which is not for a start to decide.
_MOST_RISE_FOR_CHORD = 0.5  # In the candidate's information. With more, the first factor is too far off to correct.


def skew_of(spec: Spec, design: Scan, eta: Array, weights: Array) -> Array:
    """Xᵀ(g² dW/dη) for the candidate g: how its row of the information grows with its coefficient."""
    slopes = weights * spec.model.weight_slope(eta, spec.xp)
    return design.transpose_times(design.candidate * design.candidate * slopes, spec.xp)


def candidate_step(spec: Spec, root: Array, score: Array, skew: Array, information: Array) -> Array:
    """The first step, allowing for how the `information` in the candidate grows with its coefficient.

    Newton's step takes it to be constant, and so for a rare candidate falls short or overshoots many times over.
    It also misses how the curve in the means shifts the other coefficients, which often costs another step.
    """
    xp, own = spec.xp, spec.backend.eye(score.shape[1], score)[:1, :]
    growth = skew[:, 0] / information
    if spec.firth:
        score = score + growth[:, None] / 2 * own
    step = solve(spec, root, score)
    rise = xp.maximum(growth * step.change[:, 0], _LEAST_RISE)
    change = step.change * xp.where(rise == 0, 1.0, xp.log1p(rise) / rise)[:, None]
    # Only the part of the candidate that the other columns do not explain moves η.
    unexplained = 1 / (information * xp.vecdot(root[:, 0, :], root[:, 0, :]))
    shift = solve(spec, root, skew * (1 - own)).change * ((change[:, 0] * unexplained) ** 2 / 2)[:, None]
    return change - shift


def after_chord_step(problem: Problem, coef: Array, root: Array, skew: Array, information: Array) -> Array:
    """A second step by the same factor, corrected in the candidate's row. It needs no Gram matrix.

    Most fits then end at their first Newton step. That pays only where they need not wait for the others.
    """
    spec, xp = problem.spec, problem.spec.xp
    if spec.firth or spec.bits == 32 or not spec.backend.ends_fits_apart:
        return coef
    score, now = problem.rows.map_reduce(partial(_score_and_information, spec, coef))
    chord, rise = solve(spec, root, score).change, now - information
    growth = join([rise[:, None], skew[:, 1:] * coef[:, :1]], 1, xp)
    change = chord - solve(spec, root, growth * chord[:, :1]).change
    return xp.where((xp.abs(rise) < _MOST_RISE_FOR_CHORD * information)[:, None], coef + change, coef)


def _score_and_information(spec: Spec, coef: Array, block: RowBlock) -> tuple[Array, Array]:
    xp, (design, response) = spec.xp, block
    assert isinstance(design, Scan)
    terms = response.likelihood(spec, None).terms(block.eta(coef, xp))
    score = design.transpose_times(response.weigh(terms.score), xp)
    return score, xp.vecdot(design.candidate * response.weigh(terms.expected), design.candidate)
