"""The Newton step at trial coefficients: one pass over the rows, then a small solve."""

from functools import partial
from typing import NamedTuple

from xglm._design.dense import turned_gram
from xglm._irls.barriers import Barrier, BarrierTerms, barrier_terms, overshoot
from xglm._irls.firth import firth_equations, less_squares
from xglm._irls.least_squares import (
    Equations,
    RowFunction,
    Solved,
    Sums,
    collect,
    factorise,
    good_for_results,
    good_for_steps,
    log_det,
    solve,
)
from xglm._irls.measures import GoodnessOfFit, Span, goodness_at, goodness_of_fit, span_of
from xglm._irls.point import ROUNDINGS, Point, aim, noise_of, off_saddle, score_noise, unit_of_decrement
from xglm._irls.start import DataSummary
from xglm._irls.theta import ThetaStep, theta_step
from xglm._linalg.products import choose
from xglm._problem.passes import Largest, is_whole, merge
from xglm._problem.problem import Problem, can_spare, unpenalised
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

# A factorisation needs positive weights, so the observed information is kept above this share of the expected.
_LEAST_WEIGHT_IF_LINEAR = 1e-8  # Where some responses can have a deviance that is linear in η.
_LEAST_WEIGHT_IF_CURVED = 1e-14  # Just above rounding. An outlier's x squared magnifies it, and slows the steps.
_LEAST_WEIGHT = 1e-2  # It damps the step where the deviance is concave, and is taken off again where it is not.
_NEGLIGIBLE_NOISE = 0.01  # In units of ε. A bound on the score's rounding that is larger is worth a pass to sharpen.


class Trial(NamedTuple):
    """Where to evaluate, and what to find there besides the step."""

    coef: Array
    alpha: Array | None
    active: Array
    householder: Array | None = None  #: The fits known to need it. None rules it out, and leaves out the deviance.
    exact_firth: Array | None = None  #: False if the rows are in pieces and no fit needs it, which a kernel can see.
    in_pieces: bool = False  #: Whether the rows are, as far as that matters.
    barrier: Barrier | None = None
    damping: Array | None = None  #: Its strength, if any fit has some.
    origin: Array | None = None  #: The coefficients from which the trial was reached.
    first: Array | None = None  #: Whether the origin has not been evaluated, so that its deviance is wanted too.


class RowTerms(NamedTuple):
    score: Array
    expected: Array
    weights: Array  #: Those of the step.
    observed: Array | None


class Checks(NamedTuple):
    """What the safeguards ask of a trial."""

    goodness_of_fit: GoodnessOfFit
    origin_deviance: Array | None
    chi_square: Array  #: Σ score²/W.
    barrier: Array | None  #: Its value at unit strength.
    overshoot: Largest | None


class _Totals(NamedTuple):
    score_squares: Array
    copy_squares: Array | None  #: Under frequencies, that sum as the repeated rows would give it.
    weight: Array
    barrier_weight: Array | None
    span: Span | None
    checks: Checks | None
    firth_sums: Array | None


class Evaluation(NamedTuple):
    """What the passes found at a trial."""

    trial: Trial
    row_function: RowFunction
    sums: Sums
    theta: ThetaStep | None
    penalty: Array | None  #: Ridge's or Firth's, on the scale of the deviance.

    @property
    def checks(self) -> Checks:
        return self.sums.extra.checks


def evaluate(problem: Problem, trial: Trial, last: Point) -> Evaluation:
    spec = problem.spec
    xp, theta, root, penalty = spec.xp, None, None, None
    checked = trial.householder is not None
    if last.theta is not None:
        theta = theta_step(problem, trial.coef, trial.alpha, last.step.r_inverse, last.theta, checked)
        trial = trial._replace(alpha=xp.where(trial.active, theta.alpha, trial.alpha))
    if checked and problem.ridge is not None:
        penalty = xp.vecdot(problem.ridge * trial.coef, trial.coef)
    if spec.firth:
        plain, row_function = unpenalised(problem), partial(information, spec, trial.coef, None)
        sums = collect(plain, row_function, trial.householder)
        solved = factorise(plain, row_function, sums, trial.householder, trial.active, good_for_results)
        root, trial = solved.factor.r_inverse, trial._replace(in_pieces=not is_whole(problem.rows))
        if trial.in_pieces and trial.exact_firth is not None and not xp.any(trial.exact_firth):
            trial = trial._replace(exact_firth=False)
        if checked:
            penalty = -log_det(spec, solved) if penalty is None else penalty - log_det(spec, solved)
    row_function = partial(step_equations, spec, trial, root)
    sums = collect(problem, row_function, trial.householder)
    if sums.extra.firth_sums is not None:
        sums = sums._replace(excess=less_squares(sums.excess, sums.extra.firth_sums))
    return Evaluation(trial=trial, row_function=row_function, sums=sums, theta=theta, penalty=penalty)


def information(spec: Spec, coef: Array, alpha: Array | None, block: RowBlock, measured: bool = False) -> Equations:
    """The question whose Gram matrix is the expected information."""
    response, eta = block.response, block.eta(coef, spec.xp)
    weights = response.weigh(response.likelihood(spec, alpha).terms(eta).expected)
    return Equations(
        score=None, weights=weights, extra=goodness_of_fit(spec, alpha, response, eta) if measured else None
    )


def row_terms(spec: Spec, response: Response, eta: Array, alpha: Array | None) -> RowTerms:
    """Fisher scoring is slow, or cycles, so steps use the observed information."""
    terms = response.likelihood(spec, alpha).terms(eta, observed=not spec.model.canonical)
    score, expected = response.weigh(terms.score), response.weigh(terms.expected)
    if terms.observed is None:
        return RowTerms(score=score, expected=expected, weights=expected, observed=None)
    observed, least = response.weigh(terms.observed), _least_weight(spec)
    return RowTerms(
        score=score, expected=expected, weights=spec.xp.maximum(observed, expected * least), observed=observed
    )


def _least_weight(spec: Spec) -> float:
    model = spec.model
    if not model.convex:
        return _LEAST_WEIGHT
    return (
        _LEAST_WEIGHT_IF_LINEAR
        if model.boundaries or model.infinite_at_zero or spec.bits == 32
        else _LEAST_WEIGHT_IF_CURVED
    )


def step_equations(spec: Spec, trial: Trial, firth_root: Array | None, block: RowBlock) -> Equations:
    xp, response = spec.xp, block.response
    eta = block.eta(trial.coef, xp)
    terms = row_terms(spec, response, eta, trial.alpha)
    score, weights, excess, barrier, more = terms.score, terms.weights, None, None, None
    if terms.observed is not None and not spec.model.convex:
        excess = block.design.gram(weights - terms.observed, xp)
    if firth_root is not None:
        more = firth_equations(spec, block, eta, terms.expected, firth_root, trial.exact_firth, trial.in_pieces)
        score, weights, excess = score + more.score, weights + more.weights, merge(excess, more.excess)
    if trial.barrier is not None:
        barrier = barrier_terms(spec, response, eta, trial.barrier)
        score, weights = score + barrier.score, weights + barrier.weights
    if trial.damping is not None:
        weights = weights + _damping_weights(spec, response, eta, trial.damping)
    checks = None if trial.householder is None else _checks(spec, trial, block, eta, terms, barrier)
    totals = _Totals(
        score_squares=xp.vecdot(terms.score, terms.score),
        copy_squares=None
        if block.response.frequencies is None
        else xp.vecdot(terms.score, block.response.one_copy(terms.score, xp)),
        weight=xp.sum(terms.expected, axis=1),
        barrier_weight=None if barrier is None else xp.sum(barrier.weights, axis=1),
        span=span_of(spec, response, eta) if checks is None else checks.goodness_of_fit.span,
        checks=checks,
        firth_sums=None if more is None else more.extra,
    )
    return Equations(score=score, weights=weights, excess=excess, extra=totals)


def _damping_weights(spec: Spec, response: Response, eta: Array, strength: Array) -> Array:
    weights = strength[:, None] / (1 + spec.xp.abs(eta)) ** 2
    return weights if response.live is None else weights * response.live


def _checks(
    spec: Spec, trial: Trial, block: RowBlock, eta: Array, terms: RowTerms, barrier: BarrierTerms | None
) -> Checks:
    xp, response = spec.xp, block.response
    measured = goodness_of_fit(spec, trial.alpha, response, eta)
    can_overshoot = spec.model.boundaries or spec.model.has_pole or spec.model.has_heavy_tails
    return Checks(
        goodness_of_fit=measured,
        origin_deviance=None
        if trial.first is None
        else spec.backend.when(
            trial.first, lambda: goodness_at(spec, trial.origin, trial.alpha, block).deviance, measured.deviance
        ),
        chi_square=xp.vecdot(terms.score, terms.score / xp.maximum(terms.weights, spec.tolerances.tiny)),
        barrier=None if barrier is None else xp.sum(barrier.value, axis=1),
        overshoot=overshoot(spec, block.eta(trial.origin, xp), eta) if can_overshoot else None,
    )


def newton_point(problem: Problem, summary: DataSummary, found: Evaluation, wanted: Array) -> Point:
    """Solve for the step from an evaluated trial."""
    spec, trial, sums = problem.spec, found.trial, found.sums
    xp, coef = spec.xp, trial.coef
    totals: _Totals = sums.extra
    solved = factorise(problem, found.row_function, sums, trial.householder, wanted, good_for_steps)
    score = sums.score if problem.ridge is None else sums.score - problem.ridge * coef
    lengths = solved.factor.lengths
    sizes = lengths * coef if problem.held is None else xp.where(problem.held, 0.0, lengths * coef)
    rounding = (ROUNDINGS * spec.tolerances.eps) ** 2
    excess = _excess(problem, found, solved, wanted)
    point = Point(
        coef=coef,
        alpha=trial.alpha,
        step=solve(spec, solved.factor.r_inverse, score, excess),
        solved=solved,
        scatter=(totals.score_squares if totals.copy_squares is None else totals.copy_squares)
        / xp.maximum(totals.weight, spec.tolerances.tiny),
        score_squares=totals.score_squares,
        eta_noise=rounding
        * (xp.vecdot(sizes, sizes) * coef.shape[1] + merge(totals.weight, totals.barrier_weight) * summary.eta_floor),
        score_noise=None,
        theta=None if found.theta is None else found.theta._replace(deviance=None),
        span=totals.span,
    )
    if totals.checks is None:
        return point
    if excess is not None and point.step.convex is not None:
        on_saddle = wanted & ~point.step.convex & (point.step.decrement <= aim(spec, point))
        point = point._replace(
            step=spec.backend.when(on_saddle, partial(off_saddle, spec, point, score, excess, on_saddle), point.step)
        )
    noise = score_noise(spec, summary, point, totals.checks.chi_square)
    loose = (
        wanted
        & can_spare(problem, 2)
        & (noise > _NEGLIGIBLE_NOISE * spec.tolerances.eps * unit_of_decrement(spec, point))
    )

    def from_terms() -> Array:
        exact = noise_of(spec, point.step.r_inverse, problem.rows.map_reduce(partial(_score_terms, spec, trial)))
        return xp.where(loose & (exact < noise), exact, noise)

    return point._replace(score_noise=spec.backend.when(loose, from_terms, noise))


def _score_terms(spec: Spec, trial: Trial, block: RowBlock) -> Array:
    """The sum of squares of the terms of each entry of the score."""
    score = row_terms(spec, block.response, block.eta(trial.coef, spec.xp), trial.alpha).score
    return spec.xp.linalg.diagonal(block.design.gram(score * score, spec.xp))


def _excess(problem: Problem, found: Evaluation, solved: Solved, wanted: Array) -> Array | None:
    spec, root = problem.spec, solved.factor.r_inverse
    if found.sums.excess is None:
        return None
    excess = spec.xp.matmul(root.mT, spec.xp.matmul(found.sums.excess, root))
    if solved.householder is None or spec.firth:
        return excess
    # A Gram matrix has too few digits for a fit that needs Householder QR, so the rows are turned first.
    row_function = partial(_turned_excess, spec, found.trial, root)
    chosen = solved.householder & wanted
    return spec.backend.when(
        chosen, lambda: choose(chosen, problem.rows.map_reduce(row_function), excess, spec.xp), excess
    )


def _turned_excess(spec: Spec, trial: Trial, root: Array, block: RowBlock) -> Array:
    xp = spec.xp
    terms = row_terms(spec, block.response, block.eta(trial.coef, xp), trial.alpha)
    return turned_gram(block.design, root, terms.weights - terms.observed, xp)


def steps_by_information(spec: Spec) -> bool:
    """Whether a step's factor is that of the expected information."""
    return spec.model.canonical and not spec.firth
