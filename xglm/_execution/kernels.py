"""Hands a function of one fit to the backend, to be run as a kernel. It is the function that array code runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from xglm._design.dense import Stacked
from xglm._problem.shared import SharedDesign
from xglm._problem.solution import Solution
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._status import Status
from xglm_backends import Array, Backend
from xglm_backends.protocol import ByRow, Check, KernelOptions

T = TypeVar("T")


def by_kernel(
    spec: Spec, call: partial[T], count: int, hasty: bool = False, check: Check = lambda _: None, long: bool = False
) -> tuple[T, Array] | None:
    # A user's own family may have been changed since the last call. Each call gives it a model of its own.
    package = "xglm" if spec.model.built_in else None
    options = KernelOptions(
        bits=spec.bits, rebind=_rebound, package=package, era=id(spec.model), hasty=hasty, long=long
    )
    return spec.backend.kernel(call, count, options, check)


def _rebound(value: Any, tracer: Backend) -> Any:
    return replace(value, backend=tracer) if isinstance(value, Spec) else value


def solution_by_kernel(
    spec: Spec, function: Callable[..., Solution], data: Data, count: int, *more: Any, hasty: bool = False
) -> Solution | None:
    """`function(spec, data, *more)`, written for one fit, for each of a block. What it abandons is `NOT_CONVERGED`."""
    found = by_kernel(spec, partial(function, spec, with_rows(data), *more), count, hasty)
    return None if found is None else unless_abandoned(spec, *found)


def unless_abandoned(spec: Spec, solution: Solution, abandoned: Array) -> Solution:
    status = spec.xp.where(abandoned, int(Status.NOT_CONVERGED), solution.estimates.status)
    return solution._replace(estimates=solution.estimates._replace(status=status))


def with_rows(data: Data) -> Data:
    marked = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return data._replace(**{name: ByRow(array, 1) for name, array in marked.items() if array is not None})


def common_with_rows(spec: Spec, common: SharedDesign | None) -> SharedDesign | None:
    """A kernel forms the products of the columns faster than it could read them."""
    if common is None:
        return None
    absent = None if common.absent is None else ByRow(common.absent, 1)
    return common._replace(design=Stacked(ByRow(common.design.dense(spec.xp), 2)), absent=absent)


def fits_in(call: Any) -> int:
    """The length of the batch axis among the arguments of a partial function."""
    if isinstance(call, partial):
        return fits_in((*call.args, *call.keywords.values()))
    return max(map(fits_in, call), default=1) if isinstance(call, tuple) else getattr(call, "shape", (1,))[0]
