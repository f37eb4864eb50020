"""Fits with many rows. Passes are what they cost, so cheap ones do most of the way.

A sample of the rows gives a start, and a factor to steer the first step by. The second step is Newton's, and its
factor steers the rest. Such chord steps need only the score. The guarded loop then usually needs one full pass.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

from xglm._execution.slices import Sliced
from xglm._irls.finish import finish, run
from xglm._irls.full_steps import FullSteps
from xglm._irls.least_squares import shows_rank
from xglm._irls.loop import iterate, step
from xglm._irls.newton import Evaluation
from xglm._irls.point import Point
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._irls.state import State
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.centring import uncenter
from xglm._linalg.factor import Factor
from xglm._problem.problem import Problem, own_problem, problem_of, rough_center
from xglm._problem.shared import shares_design
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm_backends import Array
from xglm_backends.trees import tree_map

T = TypeVar("T")
_SAMPLE_STRIDE = 23  # A prime, so as not to fall in step with periodic data.
_SAMPLE_ROWS_PER_COLUMN = 40  # With fewer, a sample is a worse start than the default.
_CHORD_ROWS_PER_COLUMN = 1000  # With fewer, the sample's factor is too rough to steer by.
_CHORD_FROM_COLUMNS = 12  # With fewer, a Gram matrix is a small part of a pass.
_MOST_CHORD_STEPS = 6
_SLOWING = 3  # A chord step leaves about twice the share of its length that Newton's step before it did.
_MOST_SHARED = 2**22  # Numbers in a design that a batch shares, up to which it is prepared once and whole.


def is_tall(spec: Spec, data: Data) -> bool:
    """Whether one fit's rows are too many to prepare at once."""
    limit = spec.backend.slice_elements(data.y)
    if limit is None or spec.sparse:
        return spec.sparse
    limit = max(limit, _MOST_SHARED) if shares_design(data) else limit
    return data.y.shape[-1] * spec.coefficients(data) > limit


def whole_problem(spec: Spec, data: Data) -> Problem:
    return _sliced_problem(spec, data, rough_center(spec, data)) if is_tall(spec, data) else own_problem(spec, data)


def _sliced_problem(spec: Spec, data: Data, center: Array | None) -> Problem:
    return problem_of(spec, data, Sliced(spec, data, center), center)


def _is_linear(spec: Spec) -> bool:
    """Whether one step solves the model from anywhere."""
    return spec.model.canonical and spec.model.mean_range[0] < 0


class SampleFit(NamedTuple):
    spec: Spec
    center: Array | None
    coef: Array  #: For the columns as given.
    factor: Factor  #: For the centred ones.


def fit_sample(spec: Spec, sample: Data, center: Array | None, count: int, chunks: int = 1) -> SampleFit | None:
    """The rough fit of a sample of the rows, if that determines the coefficients. `chunks` is as in `Sliced`."""
    size = spec.coefficients(sample)
    # A sample of a sparse design would lack its rare levels.
    if _is_linear(spec) or spec.sparse or sample.y.shape[1] < _SAMPLE_ROWS_PER_COLUMN * size:
        return None
    spec = replace(spec, householder=False, firth=False)
    xp, steps = spec.xp, _SampleSteps()
    problem = problem_of(spec, sample, Sliced(spec, sample, center, chunks), center)
    # The steps can use a kernel that the whole fit needs anyway, but the first pass would need one of its own.
    summary, state = steps.begin(_sliced_problem(replace(spec, engine="arrays"), sample, center), count)
    if not xp.all(shows_rank(problem, state.point.solved.factor) & ~summary.invalid):
        return None
    point = iterate(problem, summary, steps, state).point
    if not xp.all(steps.finished(spec, summary, point) & shows_rank(problem, point.solved.factor)):
        return None
    coef = uncenter(point.coef + point.step.change, center, xp)
    return SampleFit(spec=spec, center=center, coef=coef, factor=point.solved.factor)


class _SampleSteps(FullSteps):
    """A sample's optimum is a standard error away from the true one, so there is no point in getting nearer."""

    def finished(self, spec: Spec, summary: DataSummary, point: Point) -> Array:
        return point.step.decrement <= point.scatter * point.coef.shape[1]


def fit_tall(spec: Spec, data: Data, count: int) -> Solution:
    length, size, center, sample = data.y.shape[1], spec.coefficients(data), rough_center(spec, data), None
    plain = spec.tol is None and spec.max_iter > 20 and not (spec.householder or spec.firth or spec.estimate_alpha)
    by_chords = plain and spec.model.convex and size >= _CHORD_FROM_COLUMNS and length >= _CHORD_ROWS_PER_COLUMN * size
    if spec.sparse:
        return run(_sliced_problem(spec, data, center), count, STEP_HALVING)
    some = data.rows(slice(0, length, _SAMPLE_STRIDE))
    if data.start is None and by_chords:  # float32 will do for the factors that only steer, if it does for the sample.
        narrow = replace(spec, bits=32)
        sample = fit_sample(narrow, some, narrow.floats(center), count, _SAMPLE_STRIDE)
    if data.start is None and sample is None:
        sample = fit_sample(spec, some, center, count)
    if sample is None:
        return run(_sliced_problem(spec, data, center), count, STEP_HALVING)
    problem = _sliced_problem(spec, data._replace(start=sample.coef), spec.floats(sample.center))
    if not by_chords:
        return run(problem, count, STEP_HALVING)
    start = _chord_start(problem, _sliced_problem(sample.spec, data, sample.center), sample.factor, count)
    state = iterate(problem, start.summary, STEP_HALVING, STEP_HALVING.state_at(problem, start))
    return finish(problem, start.summary, STEP_HALVING, state)


class _ChordSteps(FullSteps):
    """They end once the step after the last is foreseen to be short enough, since the guarded loop will see that."""

    def most_trips(self, spec: Spec) -> int:
        return _MOST_CHORD_STEPS

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        state, last = super().advance(problem, summary, before, found, point, accepted), point.step
        rate = _SLOWING * problem.spec.xp.sqrt(last.decrement / before.point.step.decrement)
        foreseen = last._replace(change=last.change * rate[:, None], decrement=last.decrement * rate**2)
        return state._replace(
            active=state.active & ~self.finished(problem.spec, summary, point._replace(step=foreseen))
        )


def _chord_start(problem: Problem, rough: Problem, sampled: Factor, count: int) -> Start:
    """A start that is all but the optimum. Its facts are those of all the rows, whose rank is that of the sample."""
    spec, steps, growth = problem.spec, _ChordSteps(), _SAMPLE_STRIDE**0.5
    sampled = _in_dtype(spec, Factor(r_inverse=sampled.r_inverse / growth, lengths=sampled.lengths * growth))
    start = first_estimate(problem._replace(steering=sampled), count, thorough=True, householder=False)
    first = _in_dtype(rough.spec, start)
    state = _in_dtype(spec, step(rough, first.summary, steps, steps.state_at(rough, first)))
    state = state._replace(trial=state.point.coef + state.point.step.change, active=~start.summary.invalid)
    point = iterate(problem._replace(steering=state.point.solved.factor), start.summary, steps, state).point
    return start._replace(coef=point.coef + point.step.change)


def _in_dtype(spec: Spec, tree: T) -> T:
    return tree_map(lambda a: spec.floats(a) if spec.xp.isdtype(a.dtype, "real floating") else a, tree)
