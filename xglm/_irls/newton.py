"""The Newton step at trial coefficients: one pass over the rows, and then a small solve.

The step is (XᵀWX + P″/2 − C)⁻¹ (Xᵀu − P′/2), where P is the penalty. The weights W are kept positive so that they can
be factorised, and the Hessian correction C takes off again what that added.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from xglm._irls.least_squares import Equations, RowFunction, Solved, Step, Sums, collect, penalised, step_of
from xglm._irls.penalties.theta import ThetaStep, theta_step
from xglm._irls.point import ROUNDINGS, Point, aim, noise_of, score_noise, unit_of_decrement
from xglm._irls.start import DataSummary
from xglm._irls.working import Barrier, GoodnessOfFit, RowTerms, eta_range, goodness_at, goodness_of_fit, row_terms
from xglm._linalg.products import apply, choose
from xglm._problem.passes import Largest, largest, merge
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

_NEGLIGIBLE_NOISE = 0.01  # In units of ε. A bound on the score's rounding that is larger is worth a pass to sharpen.
_FAR_OFF = 10  # In η. From here on a heavy tail is so flat that Newton's step back from it is far too long.
_SQUARINGS = 6  # Of a matrix, after which its leading eigenvector is all that is left.
_SADDLE_STEP = 0.01  # In standard errors. From there on, Newton's steps lead away from a saddle by themselves.


class Trial(NamedTuple):
    """Where to evaluate, and what to find there."""

    coef: Array
    alpha: Array | None
    active: Array
    with_gram: bool = True  #: False for a step that reuses an earlier factor.
    safeguarded: bool = False  #: Whether a line search wants its `Checks`. Only then are there the fields below.
    n_iter: Array = None
    householder: Array = None  #: The fits that are known to need Householder QR.
    origin: Array = None  #: The coefficients from which the trial was reached.
    origin_is_new: Array | None = None  #: The fits for which the deviance there is wanted too, if any may be.
    barrier: Barrier | None = None
    damping: Array | None = None  #: Its strength, if any fit has some.


class Checks(NamedTuple):
    """What a line search needs to know of a trial."""

    goodness: GoodnessOfFit
    origin_deviance: Array | None
    chi_square: Array  #: Σu²/W
    barrier: Array | None  #: Its value at unit strength.
    overshoot: Largest | None


class _Totals(NamedTuple):
    score_squares: Array
    copy_squares: Array  #: That sum as the repeated rows would give it, under frequencies.
    weight: Array
    barrier_weight: Array | None
    eta_range: Largest | None
    checks: Checks | None
    outer: Array | None  #: Sums S from the penalty, such that SSᵀ/2 is to be taken from the Hessian correction.


class Evaluation(NamedTuple):
    """What the passes found at a trial."""

    trial: Trial
    row_function: RowFunction
    sums: Sums
    theta: ThetaStep | None
    penalty: Array  #: On the scale of the deviance. It is found only for a line search.

    @property
    def checks(self) -> Checks:
        return self.sums.extra.checks

    @property
    def weight(self) -> Array:
        """The sum of the working weights."""
        return self.sums.extra.weight


def evaluate(problem: Problem, trial: Trial, last: Point) -> Evaluation:
    """Sum the score and the information at the trial. An estimated θ first takes a step of its own."""
    spec, xp, theta = problem.spec, problem.spec.xp, None
    if last.theta is not None:
        theta = theta_step(problem, trial.coef, trial.alpha, last.step.r_inverse, last.theta, trial.safeguarded)
        trial = trial._replace(alpha=xp.where(trial.active, theta.alpha, trial.alpha))
    penalty, penalty_terms = spec.penalty.of_rows(problem, trial)
    if trial.safeguarded:
        penalty = penalty + problem.penalty_at(trial.coef)
    row_function = partial(step_equations, spec, trial, penalty_terms)
    sums = penalised(problem, collect(problem, row_function, trial.householder), trial.coef)
    if (outer := sums.extra.outer) is not None:
        sums = sums._replace(hessian_correction=sums.hessian_correction - xp.matmul(outer, outer.mT) / 2)
    return Evaluation(trial=trial, row_function=row_function, sums=sums, theta=theta, penalty=penalty)


def step_equations(
    spec: Spec, trial: Trial, penalty_terms: Callable[..., Equations] | None, block: RowBlock
) -> Equations:
    """The row function of a step. It adds the penalty, the barrier and the damping to the likelihood's terms."""
    xp, response = spec.xp, block.response
    eta = block.eta(trial.coef, xp)
    terms = row_terms(spec, response, eta, trial.alpha)
    score, weights = terms.score, terms.weights
    correction = outer = barrier_weights = barrier_value = None
    if terms.observed is not None and not spec.model.convex:
        correction = block.design.gram(weights - terms.observed, xp)
    if penalty_terms is not None:
        more = penalty_terms(block, eta, terms.expected)
        score, weights, outer = score + more.score, weights + more.weights, more.extra
        correction = merge(correction, more.hessian_correction)
    if trial.barrier is not None:
        barrier_score, barrier_weights, barrier_value = trial.barrier.terms(spec, response, eta)
        score, weights = score + barrier_score, weights + barrier_weights
    if trial.damping is not None:
        weights = weights + trial.damping[:, None] / (1 + xp.abs(eta)) ** 2 * live_rows(spec, block)
    checks = _checks(spec, trial, block, eta, terms, barrier_value) if trial.safeguarded else None
    squares = xp.vecdot(terms.score, terms.score)
    totals = _Totals(
        score_squares=squares,
        copy_squares=squares
        if response.frequencies is None
        else xp.vecdot(terms.score, response.one_copy(terms.score, xp)),
        weight=xp.sum(terms.expected, axis=1),
        barrier_weight=None if barrier_weights is None else xp.sum(barrier_weights, axis=1),
        eta_range=eta_range(spec, response, eta) if checks is None else checks.goodness.eta_range,
        checks=checks,
        outer=outer,
    )
    return Equations(score, weights if trial.with_gram else None, hessian_correction=correction, extra=totals)


def _checks(spec: Spec, trial: Trial, block: RowBlock, eta: Array, terms: RowTerms, barrier: Array | None) -> Checks:
    xp, model = spec.xp, spec.model
    goodness, origin_deviance = goodness_of_fit(spec, trial.alpha, block.response, eta), None
    if trial.origin_is_new is not None:
        origin_deviance = spec.backend.when(
            trial.origin_is_new, lambda: goodness_at(spec, trial.origin, trial.alpha, block).deviance, goodness.deviance
        )
    can_overshoot = model.boundaries or model.has_pole or model.has_heavy_tails
    return Checks(
        goodness=goodness,
        origin_deviance=origin_deviance,
        chi_square=xp.vecdot(terms.score, terms.score / xp.maximum(terms.weights, spec.tolerances.tiny)),
        barrier=None if barrier is None else xp.sum(barrier, axis=1),
        overshoot=_overshoot(spec, block.eta(trial.origin, xp), eta) if can_overshoot else None,
    )


def _overshoot(spec: Spec, before: Array, after: Array) -> Largest:
    """Return the largest move of an η towards a boundary, as a share of the slack that it had.

    Without boundaries it is the move towards 0, across which a step must not carry far-off rows.
    """
    xp, model = spec.xp, spec.model
    if not model.boundaries:
        return largest(xp.where(xp.abs(before) > (0 if model.has_pole else _FAR_OFF), 1 - after / before, 0.0), xp)
    slacks = zip(model.slacks(before), model.slacks(after), strict=True)
    return largest(reduce(xp.maximum, [1 - new / old for old, new in slacks]), xp)


def newton_step(problem: Problem, summary: DataSummary, found: Evaluation, solved: Solved, wanted: Array) -> Point:
    """Solve for the step from an evaluated trial. Only the `wanted` fits are worth any further pass."""
    spec, trial, score = problem.spec, found.trial, found.sums.score
    xp, tolerances = spec.xp, spec.tolerances
    totals: _Totals = found.sums.extra
    sizes = solved.factor.lengths * trial.coef
    sizes = sizes if problem.held is None else xp.where(problem.held, 0.0, sizes)
    weight = merge(totals.weight, totals.barrier_weight)
    eta_squares = xp.vecdot(sizes, sizes) * sizes.shape[1] + weight * summary.eta_floor
    correction = _hessian_correction(problem, found, solved, wanted)
    point = Point(
        coef=trial.coef,
        alpha=trial.alpha,
        step=step_of(spec, solved.factor.r_inverse, found.sums, correction),
        solved=solved,
        dispersion=totals.copy_squares / xp.maximum(totals.weight, tolerances.tiny),
        score_squares=totals.score_squares,
        eta_noise=(ROUNDINGS * tolerances.eps) ** 2 * eta_squares,
        score_noise=None,
        theta=None if found.theta is None else found.theta._replace(deviance=None),
        eta_range=totals.eta_range,
    )
    if not trial.safeguarded:
        return point
    if point.step.convex is not None:
        on_saddle = wanted & ~point.step.convex & (point.step.decrement <= aim(spec, point))
        downhill = partial(_off_saddle, spec, point, score, correction, on_saddle)
        point = point._replace(step=spec.backend.when(on_saddle, downhill, point.step))
    noise = score_noise(spec, summary, point, found.checks.chi_square)
    loose = wanted & (noise > _NEGLIGIBLE_NOISE * tolerances.eps * unit_of_decrement(spec, point))

    def from_terms() -> Array:
        exact = noise_of(spec, point.step.r_inverse, problem.rows.map_reduce(partial(_score_terms, spec, trial)))
        return xp.where(loose & (exact < noise), exact, noise)

    return point._replace(score_noise=spec.backend.when(loose, from_terms, noise))


def _score_terms(spec: Spec, trial: Trial, block: RowBlock) -> Array:
    """Return the sum of squares of the terms of each entry of the score."""
    score = row_terms(spec, block.response, block.eta(trial.coef, spec.xp), trial.alpha).score
    return spec.xp.linalg.diagonal(block.design.gram(score * score, spec.xp))


def _hessian_correction(problem: Problem, found: Evaluation, solved: Solved, wanted: Array) -> Array | None:
    """Return the correction in the coordinates in which XᵀWX is the identity."""
    spec, xp, r_inverse = problem.spec, problem.spec.xp, solved.factor.r_inverse
    if found.sums.hessian_correction is None:
        return None
    correction = xp.matmul(r_inverse.mT, xp.matmul(found.sums.hessian_correction, r_inverse))
    if solved.householder is None or spec.firth:
        return correction
    # A Gram matrix has too few digits for a fit that needs Householder QR, so the rows are turned first.
    turned, chosen = partial(_turned_correction, spec, found.trial, r_inverse), solved.householder & wanted
    return spec.backend.when(
        chosen, lambda: choose(chosen, problem.rows.map_reduce(turned), correction, xp), correction
    )


def _turned_correction(spec: Spec, trial: Trial, r_inverse: Array, block: RowBlock) -> Array:
    terms = row_terms(spec, block.response, block.eta(trial.coef, spec.xp), trial.alpha)
    return block.design.explicit(spec.xp).turned_gram(r_inverse, terms.weights - terms.observed, spec.xp)


def _off_saddle(spec: Spec, point: Point, score: Array, correction: Array, on_saddle: Array) -> Step:
    """Where the score all but vanishes but the curvature is negative, step the way in which it is most so."""
    xp, step = spec.xp, point.step
    for _ in range(_SQUARINGS):
        correction = correction / xp.max(xp.abs(correction), axis=(1, 2), keepdims=True)
        correction = xp.matmul(correction, correction)
    way = apply(correction, xp.sqrt(spec.floats(spec.backend.arange(score.shape[1], score)) + 2)[None, :], xp)
    length = _SADDLE_STEP * xp.sqrt(unit_of_decrement(spec, point) / xp.vecdot(way, way))
    usable, change = on_saddle & xp.isfinite(length), apply(step.r_inverse, way, xp)
    length = xp.where(xp.vecdot(change, score) < 0, -length, length)
    return step._replace(change=xp.where(usable[:, None], change * length[:, None], step.change))


def steps_by_information(spec: Spec) -> bool:
    """Whether a step's factor is that of the expected information, and is to give the covariance."""
    return spec.model.canonical and not (spec.firth or spec.fresh_covariance)
