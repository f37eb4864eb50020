"""The first pass: check the data, learn its sizes and its rank, and regress the first working response."""

from functools import partial, reduce
from typing import NamedTuple

from xglm._design.dense import Scan, absolute
from xglm._design.sparse import Sparse
from xglm._irls.least_squares import (
    Equations,
    Solved,
    Sums,
    cholesky,
    collect,
    factorise,
    good_for_steps,
    shows_rank,
    solve,
    sums_of,
)
from xglm._irls.measures import GoodnessOfFit, goodness_of_fit, valid
from xglm._irls.null_space import live_rows, no_null_space, null_space
from xglm._irls.scan_start import after_chord_step, candidate_step, skew_of
from xglm._irls.validity import is_invalid, response_faults, unusable_columns
from xglm._linalg.dependence import NullSpace
from xglm._linalg.factor import Factor
from xglm._linalg.products import join, stretch, stretch_all
from xglm._problem.passes import Largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import for_some
from xglm_backends import Array


class DataSummary(NamedTuple):
    """What the iteration knows of each fit's data."""

    count: Array  #: The rows in use.
    invalid: Array
    extents: Array  #: The norms of the unweighted columns.
    peaks: Array  #: A bound on their entries, and so on the effect of a step on η.
    eta: Array  #: The link of the mean response.
    unit: Array  #: A change in η that counts as large.
    eta_floor: Array  #: The mean square of what η is rounded against, apart from Xβ.
    null_deviance: Array | None  #: The deviance about the mean response, without the offset.
    anchor: Array | None  #: Coefficients that give about that mean.
    null: NullSpace | None  #: Of the rows in use.


class Start(NamedTuple):
    summary: DataSummary
    coef: Array
    solved: Solved


class _Settings(NamedTuple):
    """What the first pass needs of a problem. It may be sent to another process, which the rows must not be."""

    spec: Spec
    start: Array | None
    start_eta: Array | None
    alpha: Array | None

    @classmethod
    def of(cls, problem: Problem) -> "_Settings":
        return cls(spec=problem.spec, start=problem.start, start_eta=problem.start_eta, alpha=problem.alpha)


class _Totals(NamedTuple):
    count: Array
    weight: Array
    mean: Array  #: Weighted sums, like the next two.
    offset: Array | None
    offset_squares: Array | None
    squares: Array  #: Of each column.
    peaks: Largest
    faults: Array
    null_deviance: Array | None
    skew: Array | None = None  #: Xᵀ(g² dW/dη) for the candidate g of a scan that starts without it.
    nonzero: Array | None = None  #: Positive for each column that is not all zeros.
    anchor: Sums | None = None  #: For regressing the η of the mean response, where no intercept gives it.
    start: GoodnessOfFit | None = None


def first_estimate(problem: Problem, count: int, thorough: bool, householder: bool = True) -> Start:
    """Unless `thorough`, the caller's start is taken on trust, and so is the rank."""
    spec = problem.spec
    xp, origin = spec.xp, problem.start
    row_function = partial(first_pass, _Settings.of(problem), thorough, None)
    sums = collect(problem, row_function)
    totals: _Totals = sums.extra
    invalid = stretch(_invalid(problem, totals), count, xp)
    if totals.start is not None and totals.null_deviance is not None:
        # A start much worse than the mean response tells nothing, and its weights may have underflowed.
        # With some coefficients fixed, the mean response may be far out of reach, and is no measure.
        ceiling = totals.null_deviance + xp.abs(totals.null_deviance) if problem.fixed is None else xp.inf
        allowed = (valid(spec, totals.start) & (totals.start.deviance <= ceiling)) | invalid
        if spec.backend.traced(allowed) or not xp.all(allowed):
            row_function = partial(first_pass, _Settings.of(problem), thorough, allowed)
            sums, origin = collect(problem, row_function), xp.where(allowed[:, None], origin, 0.0)

    solved, null = cholesky(problem, sums), None
    if thorough:
        doubtful = ~invalid & ~shows_rank(problem, solved.factor) if householder else xp.zeros_like(invalid)
        none = no_null_space(spec, stretch(sums.score, count, xp))
        null = for_some(doubtful, null_space, problem, (partial(live_rows, spec), doubtful), none)
        problem = problem._replace(held=first_held(spec, null))
        fit_for = shows_rank if spec.truncates else good_for_steps
        solved = factorise(problem, row_function, sums, xp.zeros_like(invalid), ~invalid & householder, fit_for)

    summary = _facts(problem, totals, invalid, null)
    score = sums.score if origin is None or problem.ridge is None else sums.score - problem.ridge * origin
    if totals.skew is not None:
        root, information = solved.factor.r_inverse, sums.gram[:, 0, 0]
        coef = origin + candidate_step(spec, root, score, totals.skew, information)
        coef = after_chord_step(problem, coef, root, totals.skew, information)
    else:
        step = solve(spec, solved.factor.r_inverse, score)
        coef = step.change if origin is None else origin + step.change
    return stretch_all(Start(summary=summary, coef=coef, solved=solved), count, xp)


def given_start(problem: Problem, coef: Array) -> Start:
    """For coefficients that are all but the optimum. The first pass then only checks the data and learns its sizes."""
    spec, count = problem.spec, coef.shape[0]
    totals = problem.rows.map_reduce(partial(first_pass, _Settings.of(problem), False, None)).extra
    summary = _facts(problem, totals, _invalid(problem, totals), None)
    unknown = spec.backend.full((1, coef.shape[1], coef.shape[1]), spec.xp.nan, coef)
    solved = Solved(factor=Factor(r_inverse=unknown, lengths=unknown[:, 0, :]), householder=None)
    return stretch_all(Start(summary=summary, coef=coef, solved=solved), count, spec.xp)


def first_held(spec: Spec, null: NullSpace) -> Array:
    """The coefficients to hold. Under a `rank_tol` that truncates, the SVD of each step sees to them."""
    return spec.xp.zeros_like(null.dependent) if spec.truncates else null.dependent


def first_pass(problem: _Settings, thorough: bool, allowed: Array | None, block: RowBlock) -> Equations:
    """Fits that are not `allowed` the caller's start use the default one."""
    spec, start, response = problem.spec, problem.start, block.response
    xp, model, likelihood, offset = spec.xp, spec.model, response.likelihood(spec, problem.alpha), response.offset
    weight = response.total(spec.backend.full((1, 1), 1.0, response.y), xp)
    mean = _inner_mean(spec, response, weight)
    by_default = start is None or allowed is not None
    eta = given = model.link.link(likelihood.first_mean(mean, response.trials), xp) if by_default else None
    if start is not None:
        given = block.eta(start, xp) if problem.start_eta is None else problem.start_eta
        eta = given if allowed is None else xp.where(allowed[:, None], given, eta)
    terms = likelihood.terms(eta)
    score, weights = response.weigh(terms.score), response.weigh(terms.expected)
    if by_default:  # This η is no Xβ, so the solve is for β itself, not for a step.
        own = weights * (eta if offset is None else eta - offset)
        score = score + (own if allowed is None else xp.where(allowed[:, None], 0.0, own))

    with_null, squares = thorough or not model.convex, block.design.squares(xp)
    totals = _Totals(
        count=response.count(xp),
        weight=weight,
        mean=mean[:, 0] * weight,
        offset=None if offset is None else response.total(offset, xp),
        offset_squares=None if offset is None else response.total(offset * offset, xp),
        squares=squares,
        peaks=Largest(_peaks(spec, block, squares)),
        faults=response_faults(spec, response),
        null_deviance=response.total(likelihood.deviance(model.link.link(mean, xp)), xp) if with_null else None,
    )
    if problem.start_eta is not None and model.canonical and model.steepness and isinstance(block.design, Scan):
        totals = totals._replace(skew=skew_of(spec, block.design, eta, weights))
    if thorough:
        level = model.link.link(mean, xp) + xp.zeros_like(response.y)
        level, live = level if offset is None else level - offset, live_rows(spec, block)
        totals = totals._replace(
            nonzero=spec.backend.when(squares == 0, lambda: _sizes(spec, block), squares),
            # Without weights, since rows with small ones would be extrapolated to.
            anchor=None if spec.intercept else sums_of(spec, block, Equations(score=live * level, weights=live)),
            start=None if start is None else goodness_of_fit(spec, problem.alpha, response, given),
        )
    return Equations(score=score, weights=weights, extra=totals)


def _sizes(spec: Spec, block: RowBlock) -> Array:
    """The sum of each column's absolute values."""
    return absolute(block.design, spec.xp).transpose_times(spec.xp.ones_like(block.response.y[:1, :]), spec.xp)


def _peaks(spec: Spec, block: RowBlock, squares: Array) -> Array:
    """A bound on the entries of each column. For scans and factors the true maxima are cheap, and save steps."""
    xp, design = spec.xp, block.design
    if isinstance(design, Sparse):
        return design.peaks()
    if not isinstance(design, Scan):
        return xp.sqrt(squares)
    own, shared = xp.max(xp.abs(design.candidate), axis=1), xp.max(xp.abs(design.rest.dense(xp)), axis=2)
    return join([own[:, None], shared], 1, xp)


def _inner_mean(spec: Spec, response: Response, weight: Array) -> Array:
    """The mean response, moved inside the valid means if need be. Shape (batch, 1)."""
    xp, model = spec.xp, spec.model
    low, high = model.mean_range
    y = response.y
    if model.mean_range != model.family.mean_range:
        y = xp.minimum(xp.maximum(y, low), high)
    mean = response.total(y, xp) / weight
    inside = (mean > low) & (mean < high)
    return xp.where(inside & (mean != 0) if model.has_pole else inside, mean, model.safe_mean)[:, None]


def _invalid(problem: Problem, totals: _Totals) -> Array:
    faults = totals.faults + 0 * (totals.weight if totals.offset is None else totals.weight + totals.offset)
    invalid = is_invalid(problem, faults, totals.count, totals.squares.shape[1])
    # A first pass that is not thorough cannot converge on bad columns, and so leaves them to one that is.
    return (
        invalid if totals.nonzero is None else invalid | unusable_columns(problem.spec, totals.squares, totals.nonzero)
    )


def _facts(problem: Problem, totals: _Totals, invalid: Array, null: NullSpace | None) -> DataSummary:
    spec = problem.spec
    xp, model = spec.xp, spec.model
    eta = model.link.link(totals.mean / totals.weight, xp)
    unit = xp.abs(eta) if model.eta_has_units else xp.ones_like(eta)
    eta_floor = xp.zeros_like(eta) if model.eta_has_units else unit
    if totals.offset_squares is not None:
        eta_floor = eta_floor + totals.offset_squares / totals.weight
    anchor = None
    if totals.anchor is not None:
        anchor = solve(spec, cholesky(problem, totals.anchor).factor.r_inverse, totals.anchor.score).change
        anchor = xp.where(xp.isfinite(anchor), anchor, 0.0)
    elif null is not None:
        level = eta if totals.offset is None else eta - totals.offset / totals.weight
        anchor = level[:, None] * spec.backend.eye(totals.squares.shape[1], level)[:1, :]
    return DataSummary(
        count=totals.count,
        invalid=invalid,
        extents=xp.sqrt(totals.squares),
        peaks=totals.peaks.value,
        eta=eta,
        unit=unit,
        eta_floor=eta_floor,
        null_deviance=totals.null_deviance,
        anchor=anchor,
        null=null,
    )


def edge_distance(spec: Spec, summary: DataSummary) -> Array:
    """The distance in η from the mean response to the nearer edge: the scale on which gaps are small or large."""
    return reduce(spec.xp.minimum, spec.model.slacks(summary.eta))


def typical_deviance(spec: Spec, summary: DataSummary) -> Array:
    """Of one row about the mean response."""
    return spec.xp.abs(summary.null_deviance) / summary.count
