"""When to use generated kernels, and what to hand them. They run the same functions as array code does."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from xglm._irls.least_squares import sums_for
from xglm._linalg.designs import Stacked
from xglm._problem.pieces import Piece
from xglm._problem.shared import Common
from xglm._problem.solution import Solution
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._status import Status
from xglm_backends import Array, Backend
from xglm_backends.generic import ByRow, KernelOptions

T = TypeVar("T")
_LEAST_WORK = 2**24  # About a tenth of a second of array code, as `_work` counts it.
_FEWEST_FITS = 16  # With fewer, too many lanes would be idle.
_GUARDED_COST = 8  # Of a fit with step halving in array code, beside one with full steps.
_WIDEST_PASS = 100  # Coefficients. Beyond that a pass is all Gram matrix, which BLAS does best.
_MOST_COEFFICIENTS = 16  # The small algebra is written out entry by entry, so its code grows with the cube.
_MOST_GUARDED = 6  # Likewise with step halving and the proof of separation, which have five times as much.


def compiles_fits(spec: Spec, data: Data) -> bool:
    """Whether whole fits go through a kernel."""
    count, size = math.prod(data.batch), spec.coefficients(data)
    repays = count >= _FEWEST_FITS and _work(count, data.y.shape[-1], size) >= _LEAST_WORK
    return size <= _MOST_COEFFICIENTS and _compiles(spec, repays)


def compiles_guarded_fits(spec: Spec, data: Data, unfinished: Array | None) -> bool:
    """Likewise with step halving, for the fits that are `unfinished`, or all."""
    size = spec.coefficients(data)
    if spec.engine == "arrays" or size > _MOST_GUARDED or spec.householder or spec.truncates:
        return False
    if spec.firth or spec.estimate_alpha:  # With the search for rivals, the program is too long.
        return False
    count = math.prod(data.batch) if unfinished is None else int(spec.xp.count_nonzero(unfinished))
    work = _GUARDED_COST * _work(count, data.y.shape[-1], size)
    return _compiles(spec, count >= _FEWEST_FITS and work >= _LEAST_WORK)


def compiles_pass(spec: Spec, data: Data, question: Callable[[Piece], Any]) -> bool:
    """Whether a pass over the rows of a tall fit goes through a kernel."""
    size = spec.coefficients(data)
    repays = _work(data.batch[0], data.y.shape[1], size) >= _LEAST_WORK
    return spec.engine != "arrays" and size <= _WIDEST_PASS and _is_routine(question) and _compiles(spec, repays)


def _is_routine(question: Any) -> bool:
    """Whether it is asked at every step. The others are too rare to repay a kernel."""
    return isinstance(question, partial) and (question.func is sums_for or any(map(_is_routine, question.args)))


def _work(count: int, length: int, size: int) -> int:
    """A row costs array code about as much as six more columns, and a coefficient as much as four more rows."""
    return count * (length + 4 * size) * (size + 6)


def _compiles(spec: Spec, repays: bool) -> bool:
    wanted = spec.engine == "compiled" or (spec.engine == "auto" and repays)
    return wanted and spec.backend.missing_compiler() is None


def by_kernel(spec: Spec, call: partial[T], count: int, hasty: bool = False) -> tuple[T, Array] | None:
    # A user's own family may have been changed since the last call. Each call gives it a model of its own.
    return spec.backend.kernel(call, count, KernelOptions(bits=spec.bits, rebind=_rebound, era=id(spec.model), hasty=hasty))


def _rebound(value: Any, tracer: Backend) -> Any:
    return replace(value, backend=tracer) if isinstance(value, Spec) else value


def solution_by_kernel(
    spec: Spec, function: Callable[..., Solution], data: Data, count: int, *more: Any, hasty: bool = False
) -> Solution | None:
    """`function(spec, data, *more)`, written for one fit, for each of a block. What it abandons is `NOT_CONVERGED`."""
    found = by_kernel(spec, partial(function, spec, with_rows(data), *more), count, hasty)
    if found is None:
        return None
    solution, abandoned = found
    status = spec.xp.where(abandoned, int(Status.NOT_CONVERGED), solution.core.status)
    return solution._replace(core=solution.core._replace(status=status))


def with_rows(data: Data) -> Data:
    marked = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return data._replace(**{name: ByRow(array, 1) for name, array in marked.items() if array is not None})


def common_with_rows(spec: Spec, common: Common | None) -> Common | None:
    """A kernel forms the products of the columns faster than it could read them."""
    if common is None:
        return None
    absent = None if common.absent is None else ByRow(common.absent, 1)
    return common._replace(design=Stacked(ByRow(common.design.dense(spec.xp), 2)), absent=absent)
