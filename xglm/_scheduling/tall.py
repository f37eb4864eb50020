"""Fits with many rows. Passes are what they cost, so cheap ones do most of the way.

A sample of the rows gives a start. From there, steps take the exact score but a Gram matrix from a
fraction of the rows, which is enough to steer by. The guarded loop then usually needs one full pass.
"""

from dataclasses import replace

from xglm._irls.finish import close, run
from xglm._irls.least_squares import Solved, collect, full_rank, opens
from xglm._irls.loop import iterate
from xglm._irls.start import Opening, open_with, opening_question
from xglm._problem.problem import Problem, own_problem, problem_of, rough_center
from xglm._problem.shared import shares_design
from xglm._problem.solution import Solution, flagged
from xglm._problem.spec import Data, Spec
from xglm._scheduling.slices import Sliced
from xglm._status import FAILED
from xglm_backends import Array

_SAMPLE_STRIDE = 23  # Both strides are primes, so as not to fall in step with periodic data.
_GRAM_STRIDE = 5
_SAMPLE_ROWS_PER_COLUMN = 40
_THIN_ROWS_PER_COLUMN = 1000
_THIN_FROM_COLUMNS = 12  # With fewer, a Gram matrix is a small part of a pass.
_MOST_SHARED = 2**22


def is_tall(spec: Spec, data: Data) -> bool:
    """Whether one fit's rows are too many to prepare at once."""
    limit = spec.backend.slice_elements(data.y)
    if limit is None:
        return False
    limit = max(limit, _MOST_SHARED) if shares_design(data) else limit
    return data.y.shape[-1] * spec.coefficients(data) > limit


def guarded_problem(spec: Spec, data: Data) -> Problem:
    if not is_tall(spec, data):
        return own_problem(spec, data, True)
    center = rough_center(spec, data)
    return problem_of(spec, data, Sliced(spec, data, center), center, True)


def _is_linear(spec: Spec) -> bool:
    """Whether one step solves the model from anywhere."""
    return spec.model.canonical and spec.model.mean_range[0] < 0


def start_from(spec: Spec, sample: Data, count: int) -> Array | None:
    """The coefficients for a sample of the rows, if it determines them."""
    size = spec.coefficients(sample)
    if _is_linear(spec) or sample.y.shape[1] < _SAMPLE_ROWS_PER_COLUMN * size:
        return None
    rough = replace(spec, tol=1e-3, max_iter=8, householder=False, firth=False)
    solution = run(guarded_problem(rough, sample), count)
    usable = ~flagged(solution.core, FAILED) & (solution.core.rank == size)
    return solution.coef if spec.xp.all(usable) else None


def fit_tall(spec: Spec, data: Data, count: int) -> Solution:
    length, size = data.y.shape[1], spec.coefficients(data)
    given = data.start is not None
    if not given:
        data = data._replace(start=start_from(spec, data.rows(slice(0, length, _SAMPLE_STRIDE)), count))
    problem = guarded_problem(spec, data)
    plain = spec.tol is None and spec.max_iter > 20 and not (spec.householder or spec.firth or spec.estimate_alpha)
    roomy = size >= _THIN_FROM_COLUMNS and length >= _THIN_ROWS_PER_COLUMN * size
    if given or data.start is None or not (plain and roomy and spec.model.convex):
        return run(problem, count)
    return close(problem, *iterate(problem, count, opening=_thin_opening(problem, data, count)))


def _thin_opening(problem: Problem, data: Data, count: int) -> Opening | None:
    """An opening whose estimate is all but the optimum, or None if the thin Gram matrices do not serve."""
    spec = problem.spec
    thin = problem._replace(
        spec=replace(spec, rough=True, max_iter=5), rows=Sliced(spec, data, problem.center, _GRAM_STRIDE)
    )
    sums = collect(thin, opening_question(thin), None)
    opening = open_with(thin, sums, count, by_cholesky=True)
    factor = opening.solved.factor
    if not spec.xp.all(opens(problem, factor) | opening.facts.invalid):
        return None
    point = iterate(thin._replace(guarded=False), count, opening=opening)[1].point
    solved = Solved(factor, full_rank(spec, factor), spec.xp.zeros_like(opening.facts.invalid))
    return Opening(opening.facts, point.coef + point.step, solved)
