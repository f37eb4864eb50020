"""The first pass: check the data, learn its sizes, and regress the first working response."""

import math
from functools import partial
from typing import NamedTuple

from xglm._irls.least_squares import Local, Solved, Sums, collect, factorise, opens, solve
from xglm._irls.measures import Measure, measure, valid
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.pieces import Piece, Response
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array


class Totals(NamedTuple):
    count: Array
    weight: Array
    mean: Array
    offset: Array | None
    offset_squares: Array | None
    squares: Array
    nonzero: Array | None
    faults: Array
    infinite: Array | None
    reference: Array | None
    constant: Array | None
    start: Measure | None
    flat_weight: Array | None  #: The sum of the working weights, if every row starts from the mean.


class Facts(NamedTuple):
    """What the iteration knows of each fit's data."""

    count: Array  #: The rows in use.
    invalid: Array
    infinite: Array | None  #: The weight of the rows whose deviance is infinite.
    extents: Array  #: The norms of the unweighted columns, which bound the effect of a step on η.
    eta: Array  #: The link of the mean response.
    unit: Array  #: A change in η that counts as large.
    blur: Array  #: The mean square of what η is rounded against, apart from Xβ.
    reference: Array | None  #: The deviance about the mean response.
    anchor: Array | None  #: Coefficients that give about that mean.


class Opening(NamedTuple):
    facts: Facts
    coef: Array
    solved: Solved


def opening_question(problem: Problem, allowed: Array | None = None) -> partial[Local]:
    """The question of the first pass. Fits that are not `allowed` their start use the default one."""
    return partial(_local, problem.spec, problem.guarded, problem.alpha, problem.start, problem.start_eta, allowed)


def _local(
    spec: Spec,
    guarded: bool,
    alpha: Array | None,
    start: Array | None,
    known: Array | None,
    allowed: Array | None,
    piece: Piece,
) -> Local:
    xp, model, response = spec.xp, spec.model, piece.response
    family, y = model.family._with(alpha), response.y
    one = spec.backend.full((1, 1), 1.0, y)
    weight = response.total(one, xp)
    mean = _inner_mean(spec, response, weight)
    eta = start_quality = None
    if start is None or allowed is not None:
        eta = model.link.link(_first_mean(spec, response, mean), xp)
    if start is not None:
        given = piece.eta(start, xp) if known is None else known
        eta = given if allowed is None else xp.where(allowed[:, None], given, eta)
        start_quality = measure(spec, alpha, response, given) if guarded else None
    assert eta is not None
    score, expected, _ = family._terms(y, eta, model.link, xp, False)
    weights = response.weigh(expected)
    pull = response.weigh(score)
    if start is None or allowed is not None:  # This η is no Xβ, so the solve is for β itself, not for a step.
        own = weights * (eta if response.offset is None else eta - response.offset)
        pull = pull + (own if allowed is None else xp.where(allowed[:, None], 0.0, own))

    squares, offset = piece.design.squares(xp), response.offset
    from_mean = start is None and spec.counts_successes and model.convex and response.trials is None
    reference = nonzero = constant = None
    if guarded or not model.convex:
        reference = response.total(family._deviance(y, model.link.link(mean, xp), model.link, xp), xp)
    if guarded:
        nonzero = spec.backend.when(squares == 0, lambda: xp.max(xp.abs(piece.design.dense(xp)), axis=2), squares)
    if not spec.intercept and reference is not None:
        target = model.link.link(mean, xp) + xp.zeros_like(y)
        constant = piece.design.transpose_times(weights * (target if offset is None else target - offset), xp)
    totals = Totals(
        weight if response.live is None else xp.sum(response.live, axis=1),
        weight,
        mean[:, 0] * weight,
        None if offset is None else response.total(offset, xp),
        None if offset is None else response.total(offset * offset, xp),
        squares,
        nonzero,
        _faults(spec, response),
        response.total(xp.astype(y == 0, y.dtype), xp) if family._infinite_at_zero else None,
        reference,
        constant,
        start_quality,
        expected[:, 0] * weight if from_mean and spec.intercept and offset is None else None,
    )
    return Local(pull, weights, None, totals)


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


def _first_mean(spec: Spec, response: Response, mean: Array) -> Array:
    xp, model = spec.xp, spec.model
    mu = model.family._first_mean(response.y, mean, response.trials, xp)
    if model.has_pole:
        return xp.where(mu == 0, mean / 10, mu)
    for end in model.edges + model.horizons:
        if end.mean not in model.family.mean_range:  # The link allows less than the family does.
            mu = xp.where(mu <= end.mean if end.below else mu >= end.mean, 0.9 * end.mean + 0.1 * mean, mu)
    return mu


def _faults(spec: Spec, response: Response) -> Array:
    """1 for a fit whose row vectors break a rule, else 0. NaN fails every comparison."""
    xp, family = spec.xp, spec.model.family
    low, high = family.mean_range
    least, most = xp.min(response.y, axis=1), xp.max(response.y, axis=1)
    good = least > low if family._positive or low == -math.inf else least >= low
    good = good & (most < high if high == math.inf else most <= high)
    size, smallest = xp.maximum(most, -least), spec.limits.tiny**0.5  # The deviance squares y.
    good = good & (size < 1 / smallest) & ((size > smallest) | (size == 0))
    for vector in (response.prior, response.trials):
        if vector is not None:
            good = good & (xp.min(vector, axis=1) >= 0)
    return xp.astype(~good, least.dtype)


def piece_faults(spec: Spec, piece: Piece) -> Array:
    """Non-zero for each fit that has a bad value in this piece."""
    xp, response = spec.xp, piece.response
    vectors = (piece.design.squares(xp), response.weights, response.offset)
    return _faults(spec, response) + sum(0 * xp.sum(v, axis=1) for v in vectors if v is not None)


def open_with(problem: Problem, sums: Sums, count: int, by_cholesky: bool = False) -> Opening:
    """Finish the first pass, given the answer to `opening_question`. `by_cholesky` rules out Householder QR."""
    spec = problem.spec
    xp, question = spec.xp, opening_question(problem)
    totals: Totals = sums.extra
    invalid = stretch(_invalid(problem, totals), count, xp)
    origin = problem.start
    if totals.start is not None:
        # A start much worse than the mean response tells nothing, and its weights may have underflowed.
        assert totals.reference is not None
        deviance = totals.start.deviance
        allowed = valid(spec, totals.start) & (deviance <= totals.reference + xp.abs(totals.reference)) | invalid
        if spec.backend.traced(allowed) or not xp.all(allowed):
            question, origin = opening_question(problem, allowed), xp.where(allowed[:, None], origin, 0.0)
            sums = collect(problem, question, None)
    solved = factorise(
        problem._replace(guarded=False) if by_cholesky else problem, question, sums, None, ~invalid, opens
    )
    facts = _facts(problem, totals, invalid, solved.factor.root)
    score = sums.score if origin is None or problem.ridge is None else sums.score - problem.ridge * origin
    coef, explained = solve(spec, solved.factor.root, score)
    coef = coef if origin is None else origin + coef
    if totals.flat_weight is not None and problem.ridge is None:
        coef = _bolder(problem, facts, coef, explained - facts.eta**2 * totals.flat_weight, totals.weight)
    return stretch_all(Opening(facts, coef, solved), count, xp)


def _bolder(problem: Problem, facts: Facts, coef: Array, explained: Array, total: Array) -> Array:
    """Lengthen the step from the mean of a 0/1 response by 1/(1 − R²), which saves about one iteration.

    Newton's step from there falls short. This is the discriminant estimate, exact for normal predictors.
    """
    xp, basis = problem.spec.xp, problem.basis
    ones = problem.spec.backend.eye(coef.shape[1], coef)[:1, :] if basis is None else basis.backward[:, :, 0]
    level = facts.eta[:, None] * ones
    return level + (coef - level) / xp.maximum(1 - explained / total, 0.5)[:, None]


def _invalid(problem: Problem, totals: Totals) -> Array:
    spec = problem.spec
    xp, squares = spec.xp, totals.squares
    needed: Array = squares.shape[1]
    faults = totals.faults + 0 * totals.weight  # Times 0, whatever is not finite becomes NaN.
    if totals.offset is not None:
        faults = faults + 0 * totals.offset
    if problem.ridge is not None:
        needed = xp.maximum(xp.sum(xp.astype(problem.ridge == 0, spec.dtype), axis=1), 1.0)
        faults = faults + 0 * xp.sum(xp.sqrt(problem.ridge), axis=1)
    if problem.alpha is not None:
        faults = faults + 0 * xp.sqrt(problem.alpha)
    invalid = (faults != 0) | (totals.count < needed)
    if totals.nonzero is None:  # The guarded round has the last word on columns.
        return invalid
    unusable = ~xp.isfinite(squares) | ((squares < spec.limits.tiny) & (totals.nonzero > 0))
    return invalid | xp.any(unusable, axis=1)


def _facts(problem: Problem, totals: Totals, invalid: Array, root: Array) -> Facts:
    spec = problem.spec
    xp, model = spec.xp, spec.model
    eta = model.link.link(totals.mean / totals.weight, xp)
    unit = xp.abs(eta) if model.eta_has_units else xp.ones_like(eta)
    blur = xp.zeros_like(eta) if model.eta_has_units else unit
    if totals.offset_squares is not None:
        blur = blur + totals.offset_squares / totals.weight
    anchor = None
    if problem.guarded and spec.intercept:
        level = eta if totals.offset is None else eta - totals.offset / totals.weight
        anchor = level[:, None] * spec.backend.eye(root.shape[-1], root)[:1, :]
    elif problem.guarded:
        anchor = solve(spec, root, totals.constant)[0]
    extents = xp.sqrt(totals.squares)
    return Facts(totals.count, invalid, totals.infinite, extents, eta, unit, blur, totals.reference, anchor)
