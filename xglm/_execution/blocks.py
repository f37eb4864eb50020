"""One block of fits through a round: by kernels if it is compiled, and what they leave by array code."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from xglm._execution.batch import over_fits
from xglm._execution.engine import Way, way_of_plain_fits
from xglm._execution.kernels import by_kernel, common_with_rows, fits_in, solution_by_kernel, with_rows
from xglm._irls.constant import can_be_constant, constant_solution, outward_if_constant
from xglm._irls.finish import run
from xglm._irls.full_steps import FULL_STEPS
from xglm._irls.known_limit import run_to_limit
from xglm._irls.rough import Rough, refined, rough_search
from xglm._irls.separation import Separation
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.products import stretch
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem, own_problem
from xglm._problem.row_block import RowBlock, response_of
from xglm._problem.shared import SharedDesign, shared_problem
from xglm._problem.solution import Solution, flagged
from xglm._problem.spec import Data, Spec
from xglm._problem.subsets import shrinks_cheaply, take_fits
from xglm._status import Status
from xglm_backends import Array

T = TypeVar("T")


def plain_block(spec: Spec, data: Data, count: int, common: SharedDesign | None, from_base: bool, way: Way) -> Solution:
    """By full steps. `common` and `from_base` are as in `shared_problem`."""
    solution = None if way is Way.ARRAYS else _plain_by_kernels(spec, data, count, common, from_base, way)
    if solution is None:
        return _plain_fits(_problem(spec, data, common, from_base), count)
    return _with_constants(spec, data, count, common, solution)


def block_with_limits(
    spec: Spec, data: Data, count: int, common: SharedDesign | None, limit: Separation, way: Way
) -> Solution:
    """Likewise, if the separated rows are known. `common` must have no basis."""
    solution = None
    if way is not Way.ARRAYS:
        solution = solution_by_kernel(spec, _fits_to_limit, data, count, common_with_rows(spec, common), limit)
    return _with_constants(spec, data, count, common, solution or _fits_to_limit(spec, data, common, limit, count))


def _fits_to_limit(spec: Spec, data: Data, common: SharedDesign | None, limit: Separation, count: int = 1) -> Solution:
    return run_to_limit(_problem(spec, data, common, False), count, limit)


def _with_constants(spec: Spec, data: Data, count: int, common: SharedDesign | None, solution: Solution) -> Solution:
    backend, left = spec.backend, flagged(solution.estimates, Status.NOT_CONVERGED)
    if not can_be_constant(spec, data.ridge) or backend.known_zero(left):
        return solution
    outward = stretch(outward_if_constant(spec, response_of(spec, data, None)), count, spec.xp)

    def constant(index: Array) -> Solution:
        problem = _problem(spec, take_fits(backend, data, index, count), common, False)
        return constant_solution(problem, _piece(problem), backend.take(outward, index))

    return backend.redo(constant, left & (outward != 0), solution, count)


def _plain_by_kernels(
    spec: Spec, data: Data, count: int, common: SharedDesign | None, from_base: bool, way: Way
) -> Solution | None:
    common = common_with_rows(spec, common)
    if way is Way.KERNEL:
        return solution_by_kernel(spec, plain_fit, data, count, common, from_base)
    narrow = replace(spec, bits=32)
    rough = by_kernel(narrow, partial(_rough_fit, narrow, with_rows(data), common, from_base), count)
    return None if rough is None else solution_by_kernel(spec, _refined_fit, data, count, common, rough[0])


def _rough_fit(spec: Spec, data: Data, common: SharedDesign | None, from_base: bool) -> Rough:
    return rough_search(_problem(spec, data, common, from_base), 1)


def _refined_fit(spec: Spec, data: Data, common: SharedDesign | None, rough: Rough) -> Solution:
    return refined(_problem(spec, data, common, False), rough)


def _problem(spec: Spec, data: Data, common: SharedDesign | None, from_base: bool) -> Problem:
    return own_problem(spec, data) if common is None else shared_problem(spec, data, common, from_base)


def _piece(problem: Problem) -> RowBlock:
    assert isinstance(problem.rows, Whole)
    return problem.rows.block


def plain_fit(spec: Spec, data: Data, common: SharedDesign | None, from_base: bool) -> Solution:
    return run(_problem(spec, data, common, from_base), 1, FULL_STEPS)


def _plain_fits(problem: Problem, count: int) -> Solution:
    """Where the block can shrink, its constant responses are taken out first."""
    spec, block = problem.spec, _piece(problem)
    if count == 1 or not can_be_constant(spec, problem.ridge) or not shrinks_cheaply(spec, block.response.y):
        return run(problem, count, FULL_STEPS)
    outward = stretch(outward_if_constant(spec, block.response), count, spec.xp)
    if spec.backend.known_zero(outward):
        return run(problem, count, FULL_STEPS)

    def iterated(index: Array) -> Solution:
        return run(take_fits(spec.backend, problem, index, count), index.shape[0], FULL_STEPS)

    return spec.backend.redo(iterated, outward == 0, constant_solution(problem, block, outward), count)


def sums_of_each(spec: Spec, function: Callable[..., T], data: Data, *more: Any, size: int) -> T:
    """`function(spec, data, *more)` for data with one batch axis, where it gives nothing for each row.

    It goes by a kernel if their fits do. As array code, each fit works on about `size` numbers.
    """
    count, compiled = data.batch[0], way_of_plain_fits(spec, data, in_basis=False) is not Way.ARRAYS

    def by_arrays(spec: Spec, data: Data, *more: Any) -> T:
        return over_fits(spec, function, (data, *more), data.batch, size)

    def by_kernels(spec: Spec, data: Data, *more: Any) -> T:
        found = by_kernel(spec, partial(function, spec, with_rows(data), *more), fits_in((data, *more)))
        return by_arrays(spec, data, *more) if found is None or spec.xp.any(found[1]) else found[0]

    return (
        over_fits(spec, by_kernels, (data, *more), (count,), 8 * data.y.shape[-1])
        if compiled
        else by_arrays(spec, data, *more)
    )


def constant_block(spec: Spec, data: Data) -> Solution:
    problem = own_problem(spec, data)
    block = _piece(problem)
    return constant_solution(problem, block, stretch(outward_if_constant(spec, block.response), data.batch[0], spec.xp))


def guarded_block(spec: Spec, data: Data, count: int, compiled: bool) -> Solution:
    """By step halving. Its program is long and serves few fits, so it is compiled in haste."""
    solution = solution_by_kernel(spec, _guarded_fits, data, count, hasty=True) if compiled else None
    if solution is None:
        return _guarded_fits(spec, data, count)

    def again(index: Array) -> Solution:
        return _guarded_fits(spec, take_fits(spec.backend, data, index, count), index.shape[0])

    return spec.backend.redo(again, flagged(solution.estimates, Status.NOT_CONVERGED), solution, count)


def _guarded_fits(spec: Spec, data: Data, count: int = 1) -> Solution:
    return run(own_problem(spec, data), count, STEP_HALVING)
