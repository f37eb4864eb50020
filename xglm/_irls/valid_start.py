"""Finds coefficients whose means are all valid, where an offset or the lack of an intercept makes that a task.

It minimises the sum of squares of what each η lacks of a margin inside the edges, by Newton's method
with step halving (Han's method for linear inequalities). The minimum is 0 once the margin is small
enough, so the margin is cut whenever the sum stops falling.
"""

from functools import partial
from typing import NamedTuple

from xglm._irls.least_squares import Equations, collect, factorise, good_for_steps, solve
from xglm._irls.null_space import live_rows
from xglm._irls.start import DataSummary, edge_distance
from xglm._problem.passes import largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

_MOST_PASSES = 200  # Sixteen cuts take the margin to rounding, and each needs a handful of steps.
_MARGIN_CUT = 0.1
_STATIONARY = 1e-3  # The share of the sum that a step must promise, or else the margin cannot be met.
_IDLE_WEIGHT = 1e-6  # Of a row that just has its margin, and less further in. It only keeps the equations regular.


class _Search(NamedTuple):
    coef: Array
    step: Array
    shortfall: Array  #: The sum of squares at `coef`; infinite when the margin is new.
    margin: Array
    outside: Array
    passes: Array


def valid_coefficients(problem: Problem, summary: DataSummary, coef: Array) -> Array:
    """`coef`, moved to where every mean is valid if there is such a place."""
    spec = problem.spec
    xp = spec.xp
    if problem.ridge is not None:  # It has no say in what is valid, but a trace keeps dependent columns apart.
        problem = problem._replace(ridge=spec.floats(problem.ridge > 0) * spec.tolerances.eps)

    def advance(search: _Search) -> _Search:
        trial = search.coef + search.step
        row_function = partial(_shortfall, spec, trial, search.margin)
        sums = collect(problem, row_function)
        shortfall, lacking = sums.extra
        found = search.outside & (lacking.value < (1 - _MARGIN_CUT) * search.margin)
        better = search.outside & (found | (shortfall < search.shortfall))
        solved = factorise(problem, row_function, sums, xp.zeros_like(better), better & ~found, good_for_steps)
        step = solve(spec, solved.factor.r_inverse, sums.score)
        halved = xp.where(better[:, None], step.change, search.step / 2)
        jammed = xp.vecdot(xp.abs(halved), summary.extents) < spec.tolerances.step * search.margin
        cut = jammed | (better & ~(step.decrement > _STATIONARY * shortfall))
        return _Search(
            coef=xp.where(better[:, None], trial, search.coef),
            step=xp.where(cut[:, None], 0.0, halved),
            shortfall=xp.where(cut, xp.inf, xp.where(better, shortfall, search.shortfall)),
            margin=xp.where(cut, search.margin * _MARGIN_CUT, search.margin),
            outside=search.outside & ~found & (search.margin > spec.tolerances.eps * first_margin),
            passes=search.passes + 1,
        )

    # A margin far below the size of the offsets would leave the sum all corners.
    first_margin = xp.maximum(edge_distance(spec, summary), xp.sqrt(summary.eta_floor)) * _MARGIN_CUT
    search = _Search(
        coef=coef,
        step=xp.zeros_like(coef),
        shortfall=xp.full_like(first_margin, xp.inf),
        margin=first_margin,
        outside=~summary.invalid,
        passes=xp.zeros_like(first_margin),
    )
    return spec.backend.loop(lambda s: xp.any(s.outside & (s.passes < _MOST_PASSES)), advance, search).coef


def _shortfall(spec: Spec, coef: Array, margin: Array, block: RowBlock) -> Equations:
    xp, used = spec.xp, live_rows(spec, block)
    eta = block.eta(coef, xp)
    needed = idle = xp.zeros_like(eta)
    for boundary, slack in zip(spec.model.boundaries, spec.model.slacks(eta), strict=True):
        needed = needed + boundary.outward * xp.minimum(slack - margin[:, None], 0.0) * used
        idle = idle + _IDLE_WEIGHT / (1 + (slack / margin[:, None]) ** 2)
    # Rows count as if of unit length. Else an outlier would stop each step short, unseen until it was violated.
    squares = block.design.quadratic(spec.backend.eye(coef.shape[1], coef)[None, ...], xp)
    share = used / xp.where(squares > 0, squares, 1.0)
    extra = xp.vecdot(needed, needed * share), largest(xp.abs(needed), xp)
    return Equations(score=needed * share, weights=(spec.floats(needed != 0) + idle) * share, extra=extra)
