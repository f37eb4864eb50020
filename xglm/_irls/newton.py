"""The Newton step at trial coefficients: one pass over the rows, then a small solve."""

from functools import partial
from typing import NamedTuple

from xglm._irls import barriers, firth
from xglm._irls.least_squares import Local, Question, Solved, Sums, collect, factorise, solve, steers, trusted
from xglm._irls.measures import Measure, measure
from xglm._irls.start import Facts
from xglm._irls.theta import update_alpha
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array


class Trial(NamedTuple):
    """Where to evaluate."""

    coef: Array
    alpha: Array | None
    barrier: barriers.Barrier | None = None
    rival: Array | None = None  #: Other coefficients, whose deviance is wanted if any fit is `first`.
    first: Array | None = None


class Extra(NamedTuple):
    squares: Array  #: Σ pull².
    weight: Array  #: Σ W.
    measure: Measure | None
    walls: barriers.Walls | None
    rival: Array | None


class Probe(NamedTuple):
    """What the passes found at a trial."""

    trial: Trial
    question: Question
    sums: Sums
    alpha_step: Array | None  #: The squared length of the step that α just took, in standard errors.
    former_deviance: Array | None  #: The deviance before that step.
    log_det: Array | None  #: Firth's penalty.


class Point(NamedTuple):
    """An iterate, with the step that leads on from it."""

    coef: Array
    alpha: Array  #: None for other families than the negative binomial.
    step: Array
    decrement: Array  #: The fall in deviance that the step predicts: its squared length in standard errors.
    floor: Array  #: The decrement that rounding alone would produce.
    near: Array  #: Whether the step is small enough to be the last.
    solved: Solved
    measure: Measure | None


def examine(problem: Problem, trial: Trial, active: Array, careful: Array | None, exact: Array | None) -> Probe:
    spec = problem.spec
    alpha_step = former = root = log_det = None
    if spec.estimate_alpha:
        alpha, alpha_step, former = update_alpha(problem, trial.coef, trial.alpha)
        trial = trial._replace(alpha=spec.xp.where(active, alpha, trial.alpha))
    if spec.firth:
        plain = problem._replace(ridge=None)
        question = partial(information, spec, trial.coef, None)
        solved = factorise(plain, question, collect(plain, question, careful), careful, active, trusted)
        root, log_det = solved.factor.root, None if solved.rank is None else solved.rank.log_det
    question = partial(_local, spec, problem.guarded, trial, root, exact)
    return Probe(trial, question, collect(problem, question, careful), alpha_step, former, log_det)


def information(spec: Spec, coef: Array, alpha: Array | None, piece: Piece, measured: bool = False) -> Local:
    """The question whose Gram matrix is the expected information."""
    xp, model, response = spec.xp, spec.model, piece.response
    eta = piece.eta(coef, xp)
    expected = model.family._with(alpha)._terms(response.y, eta, model.link, xp, False).expected
    return Local(None, response.weigh(expected), None, measure(spec, alpha, response, eta) if measured else None)


def _local(spec: Spec, guarded: bool, trial: Trial, root: Array | None, exact: Array | None, piece: Piece) -> Local:
    xp, model, response = spec.xp, spec.model, piece.response
    eta = piece.eta(trial.coef, xp)
    terms = model.family._with(trial.alpha)._terms(response.y, eta, model.link, xp, not model.canonical)
    pull, weights = response.weigh(terms.score), response.weigh(terms.expected)
    squares, weight = xp.vecdot(pull, pull), xp.sum(weights, axis=1)
    expected, excess = weights, None
    if terms.observed is not None:
        # Fisher scoring is slow, or cycles, so steps use the observed information. A factorisation needs
        # positive weights; what it takes to make them so is taken off again afterwards.
        observed = response.weigh(terms.observed)
        weights = xp.maximum(observed, expected * (1e-4 if model.convex else 1e-2))
        excess = None if model.convex else piece.design.gram(weights - observed, xp)
    if root is not None:
        more = firth.local(spec, piece, eta, expected, root, exact if guarded else None)
        pull, weights = pull + more.pull, weights + more.weights
        if more.excess is not None:
            excess = more.excess if excess is None else excess + more.excess
    if not guarded:
        return Local(pull, weights, excess, Extra(squares, weight, None, None, None))

    walls = None
    if trial.barrier is not None:
        more = barriers.local(spec, piece, eta, trial.barrier)
        pull, weights, walls = pull + more.pull, weights + more.weights, more.extra
    measured = measure(spec, trial.alpha, response, eta)
    rival = spec.backend.when(
        trial.first,
        lambda: measure(spec, trial.alpha, response, piece.eta(trial.rival, xp)).deviance,
        measured.deviance,
    )
    return Local(pull, weights, excess, Extra(squares, weight, measured, walls, rival))


def settle(problem: Problem, facts: Facts, probe: Probe, careful: Array | None, wanted: Array) -> Point:
    """Solve for the step from a probed trial."""
    spec = problem.spec
    xp, limits = spec.xp, spec.limits
    coef, sums = probe.trial.coef, probe.sums
    extra: Extra = sums.extra
    solved = factorise(problem, probe.question, sums, careful, wanted, steers)
    factor = solved.factor
    score = sums.score if problem.ridge is None else sums.score - problem.ridge * coef
    step, decrement = solve(spec, factor.root, score, sums.excess)

    # The scatter of the scores stands in for the scale, which frees the test from the units of y.
    scatter = extra.squares / extra.weight
    scale = scatter if spec.scale is None else xp.minimum(scatter, spec.scale)
    sizes = factor.lengths * coef
    rounding = xp.vecdot(sizes, sizes) * coef.shape[1] + extra.weight * facts.blur
    if problem.guarded:  # The rounding of the score matters only under ill-conditioning.
        rounding = rounding + scatter * facts.count * factor.inflation(xp)
    floor = rounding * (4 * limits.eps) ** 2
    near = decrement <= floor + scale * limits.step**2
    if probe.alpha_step is not None:
        near = near & (probe.alpha_step <= limits.step**2)
    return Point(coef, probe.trial.alpha, step, decrement, floor, near, solved, extra.measure)


def far_reaching(spec: Spec, facts: Facts, step: Array) -> Array:
    """Whether a step may move some η much. A step that is short in standard errors can, if they are huge."""
    return spec.xp.vecdot(spec.xp.abs(step), facts.extents) > facts.unit * spec.limits.reach
