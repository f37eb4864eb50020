"""The first pass over the rows: check the data, learn their sizes and their rank, and make a first estimate.

Without a start, the means begin near the responses themselves. The first estimate is then the weighted regression
of the working response η + u/W on X, as in textbook IRLS. From a start, it is one step of Fisher scoring.
"""

from functools import partial, reduce
from typing import NamedTuple

from xglm._irls.least_squares import (
    Equations,
    Solved,
    Sums,
    cholesky,
    collect,
    factorise,
    good_for_steps,
    penalised,
    shows_rank,
    solve,
    step_of,
    sums_of,
)
from xglm._irls.null_space import no_null_space, null_space
from xglm._irls.validity import is_invalid, response_faults, unusable_columns
from xglm._irls.working import GoodnessOfFit, goodness_of_fit, valid
from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.passes import Largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import Response, RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm._problem.subsets import for_some
from xglm_backends import Array

_LEAST_RISE = -0.7  # In a candidate's information. At −1 it would diverge, which is not for a start to decide.


class DataSummary(NamedTuple):
    """What the iteration knows of each fit's data. Only a thorough first pass is sure to find the last three."""

    count: Array  #: The rows in use.
    invalid: Array
    norms: Array  #: Of the unweighted columns.
    peaks: Array  #: A bound on their entries, and so on the effect of a step on η.
    eta: Array  #: The link of the mean response.
    unit: Array  #: A change in η that counts as large.
    eta_floor: Array  #: The mean square of what η is rounded against, apart from Xβ.
    null_deviance: Array | None  #: The deviance about the mean response, without the offset.
    null_coef: Array | None  #: Coefficients that give about that mean.
    null_space: NullSpace | None  #: Of the rows in use.

    def usual_slack(self, spec: Spec) -> Array:
        """Return the distance in η from the mean response to the nearer boundary, by which others are judged."""
        return reduce(spec.xp.minimum, spec.model.slacks(self.eta))

    def typical_deviance(self, spec: Spec) -> Array:
        """Return the deviance of one row about the mean response."""
        return spec.xp.abs(self.null_deviance) / self.count


class Start(NamedTuple):
    summary: DataSummary
    coef: Array  #: The first estimate.
    solved: Solved


class Restart(NamedTuple):
    """A start from which the `wanted` fits may reach another optimum."""

    coef: Array
    alpha: Array | None
    wanted: Array


class _Totals(NamedTuple):
    count: Array
    weight: Array
    mean: Array  #: A weighted sum, like the next two.
    offset: Array | None
    offset_squares: Array | None
    squares: Array  #: Of each column.
    peaks: Largest
    faults: Array
    null_deviance: Array | None
    skew: Array | None = None  #: Xᵀ(g² dW/dη) for the candidate g of a scan that starts without it.
    nonzero: Array | None = None  #: Positive for each column that is not all zeros.
    null_sums: Sums | None = None  #: For regressing the η of the mean response, where no intercept gives it.
    start: GoodnessOfFit | None = None


def first_estimate(problem: Problem, count: int, thorough: bool, sampled: Solved | None = None) -> Start:
    """Make the first pass. Unless it is `thorough`, the caller's start is taken on trust, and so is the rank.

    The factor of a sample that has full rank can stand in for that of all the rows, which spares the Gram matrix.
    """
    spec, origin = problem.spec, problem.start
    xp = spec.xp
    with_start = partial(first_pass, spec, problem.start, problem.start_eta, problem.alpha, thorough, not sampled)
    sums = collect(problem, row_function := partial(with_start, None))
    totals: _Totals = sums.extra
    faults = totals.faults + 0 * (totals.weight if totals.offset is None else totals.weight + totals.offset)
    invalid = stretch(is_invalid(problem, faults, totals.count, totals.squares.shape[1]), count, xp)
    if thorough:  # A search that is not cannot converge on such columns, and so leaves them to one that is.
        invalid = invalid | unusable_columns(spec, totals.squares, totals.nonzero)
    if totals.start is not None and totals.null_deviance is not None:
        # A start much worse than the mean response tells nothing, and its weights may have underflowed.
        # With some coefficients fixed, the mean response may be far out of reach, and is no measure.
        ceiling = totals.null_deviance + xp.abs(totals.null_deviance) if problem.fixed is None else xp.inf
        poor = ~(valid(spec, totals.start) & (totals.start.deviance <= ceiling)) & ~invalid
        if spec.backend.traced(poor) or xp.any(poor):
            sums = collect(problem, row_function := partial(with_start, poor))
            origin = xp.where(poor[:, None], 0.0, origin)

    if spec.penalty.has_strength:
        plain, point = sums, xp.zeros_like(problem.strength) if origin is None else origin
        sums = penalised(problem, plain, point)
    solved, null = sampled or cholesky(problem, sums), None
    if sampled:
        null = no_null_space(spec, sums.score)
    elif thorough:
        doubtful = ~invalid & ~shows_rank(problem, solved.factor)
        none = no_null_space(spec, stretch(sums.score, count, xp))
        null = for_some(doubtful, null_space, problem, (partial(live_rows, spec), doubtful), none)
        problem = problem.holding(first_held(spec, null))
        if spec.penalty.has_corners and not spec.backend.known_zero(null.dependent):  # The step must hold those too.
            sums = penalised(problem, plain, point)
        is_good = shows_rank if spec.truncates else good_for_steps
        solved = factorise(problem, row_function, sums, xp.zeros_like(invalid), ~invalid, is_good)

    if totals.skew is None:
        change = step_of(spec, solved.factor.r_inverse, sums).change
    else:
        change = _candidate_step(spec, solved.factor.r_inverse, sums, totals.skew)
    summary = _summary(problem, totals, invalid, null, sums.diagonal)
    return stretch_all(Start(summary, change if origin is None else origin + change, solved), count, xp)


def first_held(spec: Spec, null: NullSpace) -> Array:
    """Return the coefficients to hold. Under a `rank_tol` that truncates, the SVD of each step sees to them."""
    return spec.xp.zeros_like(null.dependent) if spec.truncates else null.dependent


def first_pass(
    spec: Spec,
    start: Array | None,
    start_eta: Array | None,
    alpha: Array | None,
    thorough: bool,
    with_gram: bool,
    poor: Array | None,
    block: RowBlock,
) -> Equations:
    """The row function of the first pass. The fits whose start is marked as `poor` do without it."""
    xp, model, (design, response) = spec.xp, spec.model, block
    likelihood, offset = response.likelihood(spec, alpha), response.offset
    weight = response.total(spec.backend.full((1, 1), 1.0, response.y), xp)
    mean = _inner_mean(spec, response, weight)
    from_response = start is None or poor is not None
    eta = given = model.link.link(likelihood.first_mean(mean, response.trials), xp) if from_response else None
    if start is not None:
        given = block.eta(start, xp) if start_eta is None else start_eta
        eta = given if poor is None else xp.where(poor[:, None], eta, given)
    terms = likelihood.terms(eta)
    score, weights = response.weigh(terms.score), response.weigh(terms.expected)
    if from_response:  # This η is no Xβ, so the solve is for β itself and not for a step.
        own = weights * (eta if offset is None else eta - offset)
        score = score + (own if poor is None else xp.where(poor[:, None], own, 0.0))

    with_null, squares = thorough or not model.convex, design.squares(xp)
    totals = _Totals(
        count=response.count(xp),
        weight=weight,
        mean=mean[:, 0] * weight,
        offset=None if offset is None else response.total(offset, xp),
        offset_squares=None if offset is None else response.total(offset * offset, xp),
        squares=squares,
        peaks=Largest(design.peaks(squares, xp)),
        faults=response_faults(spec, response),
        null_deviance=response.total(likelihood.deviance(model.link.link(mean, xp)), xp) if with_null else None,
    )
    if start_eta is not None and design.candidate is not None and model.canonical and model.steepness:
        slopes = weights * model.weight_slope(eta, xp)
        totals = totals._replace(skew=design.transpose_times(design.candidate * design.candidate * slopes, xp))
    if thorough:
        level = model.link.link(mean, xp) + xp.zeros_like(response.y)
        level, live = level if offset is None else level - offset, live_rows(spec, block)

        def sizes() -> Array:
            return design.explicit(xp).absolute(xp).transpose_times(xp.ones_like(response.y[:1, :]), xp)

        totals = totals._replace(
            nonzero=spec.backend.when(squares == 0, sizes, squares),
            # It goes without the weights, since rows with small ones would be extrapolated to.
            null_sums=None if spec.intercept else sums_of(spec, block, Equations(score=live * level, weights=live)),
            start=None if start is None else goodness_of_fit(spec, alpha, response, given),
        )
    return Equations(score=score, weights=weights if with_gram else None, extra=totals)


def _inner_mean(spec: Spec, response: Response, weight: Array) -> Array:
    """Return the mean response, moved inside the valid means if need be. Its shape is (batch, 1)."""
    xp, model, y = spec.xp, spec.model, response.y
    low, high = model.mean_range
    if model.mean_range != model.family.mean_range:
        y = xp.minimum(xp.maximum(y, low), high)
    mean = response.total(y, xp) / weight
    inside = (mean > low) & (mean < high)
    return xp.where(inside & (mean != 0) if model.has_pole else inside, mean, model.safe_mean)[:, None]


def _candidate_step(spec: Spec, r_inverse: Array, sums: Sums, skew: Array) -> Array:
    """Take the first step of a scan, allowing for how the candidate's information grows with its coefficient.

    Newton's step takes it to be constant, and so for a rare candidate falls short or overshoots many times over.
    It also misses how the curve in the means shifts the other coefficients, which often costs another step.
    """
    xp, own, information = spec.xp, spec.backend.eye(skew.shape[1], skew)[-1:, :], sums.gram[:, -1, -1]
    growth = skew[:, -1] / information
    step = solve(spec, r_inverse, sums.score + growth[:, None] / 2 * own if spec.firth else sums.score)
    rise = xp.maximum(growth * step.change[:, -1], _LEAST_RISE)
    change = step.change * xp.where(rise == 0, 1.0, xp.log1p(rise) / rise)[:, None]
    # Only the part of the candidate that the other columns do not explain moves η.
    unexplained = 1 / (information * xp.vecdot(r_inverse[:, -1, :], r_inverse[:, -1, :]))
    return change - solve(spec, r_inverse, skew * (1 - own)).change * ((change[:, -1] * unexplained) ** 2 / 2)[:, None]


def _summary(
    problem: Problem, totals: _Totals, invalid: Array, null: NullSpace | None, diagonal: Array | None
) -> DataSummary:
    spec = problem.spec
    xp, model = spec.xp, spec.model
    eta = model.link.link(totals.mean / totals.weight, xp)
    unit = xp.abs(eta) if model.eta_has_units else xp.ones_like(eta)
    eta_floor = xp.zeros_like(eta) if model.eta_has_units else unit
    if totals.offset_squares is not None:
        eta_floor = eta_floor + totals.offset_squares / totals.weight
    null_coef = None
    if totals.null_sums is not None and problem.lasso is not None:  # A regression would give every column a share.
        null_coef = xp.zeros_like(problem.lasso * eta[:, None])
    elif totals.null_sums is not None:
        factor = cholesky(problem, totals.null_sums._replace(diagonal=diagonal)).factor
        null_coef = solve(spec, factor.r_inverse, totals.null_sums.score).change
        null_coef = xp.where(xp.isfinite(null_coef), null_coef, 0.0)
    elif null is not None:
        level = eta if totals.offset is None else eta - totals.offset / totals.weight
        null_coef = level[:, None] * spec.backend.eye(totals.squares.shape[1], level)[:1, :]
    return DataSummary(
        count=totals.count,
        invalid=invalid,
        norms=xp.sqrt(totals.squares),
        peaks=totals.peaks.value,
        eta=eta,
        unit=unit,
        eta_floor=eta_floor,
        null_deviance=totals.null_deviance,
        null_coef=null_coef,
        null_space=null,
    )
