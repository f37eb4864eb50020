"""A guide to a separation that does not depend on how the search is going.

Whether rows separate depends only on the design and on which rows are extreme. Under extreme weights or a link with
heavy tails, the search can crawl for hundreds of steps before it shows the direction. A logistic fit of the extreme
rows' signs, with equal weights and on rows of equal length, separates the same rows within a few.
"""

from functools import partial
from typing import NamedTuple

from xglm._irls.least_squares import Equations, cholesky, collect, good_for_steps, solve
from xglm._irls.start import DataSummary
from xglm._linalg.dependence import diagonal_matrix
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

_STEPS = 15  # By then the other rows have settled, while the weights of the separated ones still count.


class _Newton(NamedTuple):
    coef: Array
    step: Array
    steps: Array


def logistic_guide(problem: Problem, summary: DataSummary, coef: Array) -> Array:
    """Return the last step of that logistic fit. The search's own `coef` only tells which way is outwards."""
    spec, xp, zeros = problem.spec, problem.spec.xp, problem.spec.xp.zeros_like(coef)
    scales = xp.where(summary.norms > 0, xp.sqrt(summary.count)[:, None] / summary.norms, 0.0)

    def advance(last: _Newton) -> _Newton:
        sums = collect(problem, partial(_equations, spec, coef, diagonal_matrix(scales, spec.backend), last.coef))
        factor = cholesky(problem, sums).factor
        step, good = solve(spec, factor.r_inverse, sums.score).change, good_for_steps(problem, factor)[:, None]
        return _Newton(xp.where(good, last.coef + step, last.coef), xp.where(good, step, last.step), last.steps + 1)

    end = spec.backend.loop(lambda last: xp.any(last.steps < _STEPS), advance, _Newton(zeros, zeros, zeros[:, 0]))
    return end.step * summary.unit[:, None]


def _equations(spec: Spec, outwards_from: Array, scales: Array, coef: Array, block: RowBlock) -> Equations:
    """The response is 1 or 0 in an extreme row, and one half in the others."""
    xp, squares = spec.xp, block.design.quadratic(scales, spec.xp)
    shrink = xp.where(squares > 0, live_rows(spec, block) / xp.sqrt(squares), 0.0)
    outward = block.response.likelihood(spec, None).outward(block.eta(outwards_from, xp))
    twice_centred_mean = xp.tanh(shrink * block.move(coef, xp) / 2)
    return Equations(
        score=shrink * (outward - twice_centred_mean) / 2, weights=shrink**2 * (1 - twice_centred_mean**2) / 4
    )
