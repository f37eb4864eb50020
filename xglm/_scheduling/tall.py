"""Fits with many rows. Passes are what they cost, so cheap ones do most of the way.

A sample of the rows gives a start. From there, steps take the exact score but keep one Gram matrix from a
fraction of the rows, which is enough to steer by. The guarded loop then usually needs one full pass.
"""

from dataclasses import replace
from functools import partial

from xglm._irls.finish import finish, run
from xglm._irls.full_steps import FullSteps
from xglm._irls.least_squares import Equations, collect, shows_rank
from xglm._irls.loop import iterate
from xglm._irls.movement import drift_bound
from xglm._irls.newton import row_terms
from xglm._irls.point import Point, aim
from xglm._irls.start import Facts, Start, first_estimate
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.centring import uncenter
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem, own_problem, problem_of, rough_center
from xglm._problem.shared import shares_design
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm._scheduling.slices import Sliced
from xglm_backends import Array

_SAMPLE_STRIDE = 23  # Both strides are primes, so as not to fall in step with periodic data.
_GRAM_STRIDE = 5
_SAMPLE_ROWS_PER_COLUMN = 40  # With fewer, a sample is a worse start than the default.
_CHORD_ROWS_PER_COLUMN = 1000  # With fewer, the Gram matrix at the sample's optimum is too rough to steer by.
_CHORD_FROM_COLUMNS = 12  # With fewer, a Gram matrix is a small part of a pass.
_MOST_CHORD_STEPS = 6
_CHORD_GAIN = 25  # The least by which such a step usually shortens the next.
_MOST_SHARED = 2**22  # Numbers in a design that a batch shares, up to which it is prepared once and whole.


def is_tall(spec: Spec, data: Data) -> bool:
    """Whether one fit's rows are too many to prepare at once."""
    limit = spec.backend.slice_elements(data.y)
    if limit is None:
        return False
    limit = max(limit, _MOST_SHARED) if shares_design(data) else limit
    return data.y.shape[-1] * spec.coefficients(data) > limit


def whole_problem(spec: Spec, data: Data) -> Problem:
    if not is_tall(spec, data):
        return own_problem(spec, data)
    center = rough_center(spec, data)
    return problem_of(spec, data, Sliced(spec, data, center), center)


def _is_linear(spec: Spec) -> bool:
    """Whether one step solves the model from anywhere."""
    return spec.model.canonical and spec.model.mean_range[0] < 0


def start_from(spec: Spec, sample: Data, count: int) -> Array | None:
    """The coefficients for a sample of the rows, if it determines them."""
    size = spec.coefficients(sample)
    if _is_linear(spec) or sample.y.shape[1] < _SAMPLE_ROWS_PER_COLUMN * size:
        return None
    xp, steps = spec.xp, _SampleSteps()
    problem = whole_problem(replace(spec, householder=False, firth=False, engine="arrays"), sample)
    facts, state = steps.begin(problem, count)
    point = iterate(problem, facts, steps, state).point
    usable = steps.finished(spec, facts, point) & shows_rank(problem, point.solved.factor) & ~facts.invalid
    return uncenter(point.coef + point.step.change, problem.center, xp) if xp.all(usable) else None


class _SampleSteps(FullSteps):
    """A sample's optimum is a standard error away from the true one, so there is no point in getting nearer."""

    def finished(self, spec: Spec, facts: Facts, point: Point) -> Array:
        return point.step.decrement <= point.scatter * point.coef.shape[1]


def fit_tall(spec: Spec, data: Data, count: int) -> Solution:
    length, size = data.y.shape[1], spec.coefficients(data)
    given = data.start is not None
    if not given:
        data = data._replace(start=start_from(spec, data.rows(slice(0, length, _SAMPLE_STRIDE)), count))
    problem = whole_problem(spec, data)
    plain = spec.tol is None and spec.max_iter > 20 and not (spec.householder or spec.firth or spec.estimate_alpha)
    roomy = size >= _CHORD_FROM_COLUMNS and length >= _CHORD_ROWS_PER_COLUMN * size
    if given or data.start is None or not (plain and roomy and spec.model.convex):
        return run(problem, count, STEP_HALVING)
    start = _chord_start(problem, data, count)
    state = iterate(problem, start.facts, STEP_HALVING, STEP_HALVING.state_at(problem, start))
    return finish(problem, start.facts, STEP_HALVING, state)


class _ChordSteps(FullSteps):
    """They converge linearly, by two digits each, so the one after the last need not be seen."""

    def most_trips(self, spec: Spec) -> int:
        return _MOST_CHORD_STEPS

    def finished(self, spec: Spec, facts: Facts, point: Point) -> Array:
        drift = drift_bound(spec, facts, point, spec.xp.abs(point.step.change))
        short = point.step.decrement <= _CHORD_GAIN**2 * aim(spec, point)
        return (short & (drift <= _CHORD_GAIN * spec.limits.negligible_drift)) | (
            point.step.decrement <= point.eta_noise
        )


def _chord_start(problem: Problem, data: Data, count: int) -> Start:
    """A start that is all but the optimum. Only its Gram matrix is thin: the facts are those of all the rows."""
    spec, steps = problem.spec, _ChordSteps()
    some = Sliced(replace(spec, engine="arrays"), data.rows(slice(0, data.y.shape[1], _GRAM_STRIDE)), problem.center)
    gram = collect(problem._replace(rows=some), partial(_curvature, spec, problem.start, problem.alpha)).gram
    steered = problem._replace(steering=gram * _GRAM_STRIDE)
    start = first_estimate(steered, count, thorough=True, householder=False)
    # Columns that are independent in some rows are so in all.
    if not spec.xp.all(shows_rank(problem, start.solved.factor) | start.facts.invalid):
        return first_estimate(problem, count, thorough=True)
    point = iterate(steered, start.facts, steps, steps.state_at(steered, start)).point
    return start._replace(coef=point.coef + point.step.change)


def _curvature(spec: Spec, coef: Array, alpha: Array | None, piece: Piece) -> Equations:
    return Equations(score=None, weights=row_terms(spec, piece.response, piece.eta(coef, spec.xp), alpha).weights)
