"""Hands a function of one fit to the backend, to be run as a kernel. It is the function that array code runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from xglm._design.dense import Stacked
from xglm._execution.batch import block_length, dense_elements, over_fits
from xglm._execution.first_use import FirstUse
from xglm._execution.plan import sums_by_kernel
from xglm._irls.convergence import with_abandoned
from xglm._irls.full_newton import full_newton
from xglm._irls.safeguards.search import safeguarded_newton
from xglm._problem.precision import narrowed
from xglm._problem.problem import own_problem
from xglm._problem.shared import SharedDesign, block_problem
from xglm._problem.solution import Solution
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._problem.subsets import take_fits
from xglm_backends import Array, Backend
from xglm_backends.protocol import LANES, ByRow, Index, KernelOptions

T = TypeVar("T")
_EVEN_BLOCKS = 8  # With fewer, some threads would wait long for the last.


def by_kernel(
    spec: Spec, call: partial[T], count: int, hasty: bool = False, long: bool = False
) -> tuple[T, Array] | None:
    """Return the result of the call for `count` fits and which of them were abandoned, unless it cannot be traced."""
    options = kernel_options(spec)._replace(hasty=hasty, long=long)
    return spec.backend.kernel(call, count, options, FirstUse(narrowed(spec).tolerances))


def kernel_options(spec: Spec) -> KernelOptions:
    # Code from outside xglm may have been changed since the last call. Each call gives it a model of its own.
    return KernelOptions(
        spec.bits, _rebound, package="xglm" if spec.built_in else None, era=id(spec.model), hasty=False
    )


def _rebound(value: Any, backend: Backend) -> Any:
    return replace(value, backend=backend) if isinstance(value, Spec) else value


def fit_block(
    spec: Spec, kernel: bool, function: Callable[..., Solution], data: Data, count: int, *more: Any, hasty: bool = False
) -> Solution:
    """Compute `function(spec, data, count, *more)`, by a `kernel` of one fit if that is wanted and can be traced."""
    if not kernel:
        return function(spec, data, count, *more)
    marked = (_design_with_rows(spec, part) if isinstance(part, SharedDesign) else part for part in more)
    length = block_length(spec, data.y, dense_elements(spec, data))
    call = partial(function, spec, with_rows(data), 1, *marked)
    if found := by_kernel(spec, call, count, hasty, long=_EVEN_BLOCKS * count > length):
        return with_abandoned(spec, *found)

    def by_arrays(part: Index) -> Solution:
        some, rest = take_fits(spec.backend, (data, more), part, count)
        return function(spec, some, part.stop - part.start, *rest)

    return spec.backend.map(by_arrays, count, length)


def kernel_block(length: int, count: int) -> int:
    """Return the fits in a kernel's block, which is `length` unless that would share the work unevenly.

    A few fits are all one block, from which the threads take a vector at a time.
    """
    return count if count < _EVEN_BLOCKS * LANES else max(LANES, min(length, count // _EVEN_BLOCKS))


def full_newton_block(spec: Spec, data: Data, count: int, shared: SharedDesign | None, from_base: bool) -> Solution:
    """The function of nearly every kernel."""
    return full_newton(block_problem(spec, data, shared, from_base), count)


def safeguarded_block(spec: Spec, data: Data, count: int) -> Solution:
    """The function of the kernels for hard fits."""
    return safeguarded_newton(own_problem(spec, data), count)


def sums_of_each(spec: Spec, function: Callable[..., T], data: Data, *more: Any, size: int) -> T:
    """Compute `function(spec, data, *more)`, which gives nothing for each row, for data with one batch axis.

    It goes by a kernel if their fits would. As array code, each fit works on about `size` numbers.
    """

    def by_arrays(spec: Spec, data: Data, *more: Any) -> T:
        return over_fits(spec, function, (data, *more), data.batch, size)

    def by_kernels(spec: Spec, data: Data, *more: Any) -> T:
        found = by_kernel(spec, partial(function, spec, with_rows(data), *more), fits_in((data, *more)))
        if found is None or (found[1] is not None and spec.xp.any(found[1])):
            return by_arrays(spec, data, *more)
        return found[0]

    if not sums_by_kernel(spec, data, size):
        return by_arrays(spec, data, *more)
    # On a GPU there are no threads to share blocks among.
    each = 8 * data.y.shape[-1] if spec.backend.on_host(data.y) else 1
    return over_fits(spec, by_kernels, (data, *more), data.batch, each)


def with_rows(data: Data) -> Data:
    """Mark the axis that runs over the rows."""
    marked = {name: getattr(data, name) for name in ("x", *ROW_VECTORS)}
    return data._replace(**{name: ByRow(array, 1) for name, array in marked.items() if array is not None})


def _design_with_rows(spec: Spec, shared: SharedDesign) -> SharedDesign:
    """Mark the axis that runs over the rows of a shared design."""
    columns = shared.design.explicit(spec.xp).dense(spec.xp)
    absent = None if shared.absent is None else ByRow(shared.absent, 1)
    return shared._replace(design=Stacked(ByRow(columns, 2)), absent=absent)


def fits_in(call: Any) -> int:
    """Return the length of the batch axis among the arguments of a partial function."""
    if isinstance(call, partial):
        return fits_in((*call.args, *call.keywords.values()))
    return max(map(fits_in, call), default=1) if isinstance(call, tuple) else getattr(call, "shape", (1,))[0]
