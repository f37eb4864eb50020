"""Whether work goes through a generated kernel. That follows from shapes and options, never from what ran before."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any

from xglm._irls.least_squares import sums_and_triangle, triangle_of
from xglm._irls.newton import Trial, information, step_equations
from xglm._irls.start import first_pass
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import MAX_ITER, Data, Spec
from xglm_backends import Array
from xglm_backends.protocol import LANES

_LEAST_WORK = 2**24  # A tenth of a second of array code or more, as `_work` counts it.
_GUARDED_COST = 8  # Of a fit with step halving in array code, beside one with full steps.
_PENALTY_COST = 4  # Likewise of one with Firth's penalty or an estimated theta.
_MOST_ROWS = 2**16  # A kernel keeps a copy of the rows of each lane's fit.
_FEWEST_FOR_TWO = 64  # Rows. With fewer, a second kernel costs what float32 saves.
_MOST_COEFFICIENTS = 16  # The small algebra is written out entry by entry, so its code grows with the cube.
_MOST_GUARDED = 6  # Likewise with step halving and the proof of separation, which have five times as much.
_WIDEST_PASS = 100  # Coefficients. Beyond that a pass is all Gram matrix, which BLAS does best.
_LEAST_WORK_ON_DEVICE = 2**20  # There, array code takes hundreds of launches however small the job.
_MOST_ON_DEVICE = 12  # Coefficients. The Gram matrix of more does not fit in a thread's registers.
_FILLS_A_CARD = 64  # Fits. Each has at most one multiprocessor, and a card has about a hundred.
_MOST_ROWS_FOR_FEW = 2**15  # One multiprocessor takes about as long over these as array code over its launches.
_ROUTINE = (first_pass, step_equations, information)  # The other questions are too rare to repay a kernel.
_BY_HOUSEHOLDER = (sums_and_triangle, triangle_of)  # A kernel has no QR.


def _has_cpu_kernels(spec: Spec, data: Data) -> bool:
    return spec.engine != "arrays" and spec.backend.on_host(data.y)


def compiles_for_device(spec: Spec, data: Data) -> bool:
    """Whether whole fits by full steps do, on a GPU. Array code spreads a few long fits over the card better."""
    count, fills = math.prod(data.batch), data.y.shape[-1] <= _MOST_ROWS_FOR_FEW
    if spec.engine == "arrays" or spec.coefficients(data) > _MOST_ON_DEVICE or not (fills or count >= _FILLS_A_CARD):
        return False
    return _compiles(spec, count >= LANES and _work(spec, data, count) >= _LEAST_WORK_ON_DEVICE)


def suits_the_host(spec: Spec, data: Data, count: int) -> bool:
    """Whether so many hard fits are done sooner on the host than by the thousands of launches that they need.

    A call of very few fits stays on its device, so that the conformance command checks the device's own code.
    """
    return math.prod(data.batch) >= LANES and _GUARDED_COST * _work(spec, data, count) < _LEAST_WORK


class Way(Enum):
    ARRAYS = auto()
    KERNEL = auto()
    TWO_PRECISIONS = auto()  #: One kernel for the early steps in float32, and another for the rest.


def way_of_plain_fits(spec: Spec, data: Data, in_basis: bool, count: int | None = None) -> Way:
    """For whole fits by full steps. `in_basis` says that their columns are orthonormal, as float32 needs.

    A `count` says that only so many hard fits are concerned.
    """
    if (
        not _has_cpu_kernels(spec, data)
        or spec.coefficients(data) > _MOST_COEFFICIENTS
        or data.y.shape[-1] > _MOST_ROWS
    ):
        return Way.ARRAYS
    cost, count = (1, math.prod(data.batch)) if count is None else (_GUARDED_COST, count)
    repays = count >= LANES and cost * _work(spec, data, count) >= _LEAST_WORK
    if not _compiles(spec, repays):
        return Way.ARRAYS
    quadratic = spec.model.convex and not (spec.firth or spec.estimate_alpha) and spec.max_iter >= MAX_ITER
    # A scan's start leaves it no early steps to speak of, unless holes keep its fits from sharing the first.
    far = data.start is None if data.candidate is None else spec.drop_missing
    early = quadratic and far and data.y.shape[-1] >= _FEWEST_FOR_TWO
    return Way.TWO_PRECISIONS if repays and in_basis and early and spec.bits == 64 else Way.KERNEL


def block_of(spec: Spec, way: Way, length: int) -> int:
    """The fits in a block, where array code would take `length`. Firth's are slow, and would keep threads waiting."""
    return length if way is Way.ARRAYS else max(length // _PENALTY_COST if spec.firth else length, LANES)


def compiles_guarded_fits(spec: Spec, data: Data, unfinished: Array | None) -> bool:
    """Likewise with step halving, for the fits that are `unfinished`, or all."""
    if not _has_cpu_kernels(spec, data) or spec.coefficients(data) > _MOST_GUARDED or data.y.shape[-1] > _MOST_ROWS:
        return False
    # A kernel has no QR or SVD, and with the search for rival optima its program would be too long.
    if spec.householder or spec.truncates or spec.firth or spec.estimate_alpha:
        return False
    count = math.prod(data.batch) if unfinished is None else int(spec.xp.count_nonzero(unfinished))
    return _compiles(spec, count >= LANES and _GUARDED_COST * _work(spec, data, count) >= _LEAST_WORK)


def compiles_pass(spec: Spec, data: Data, row_function: Callable[[RowBlock], Any], chunks: float) -> bool:
    """Whether a pass over the rows of a tall fit does. The whole pass has so many `chunks` like this data."""
    if not _has_cpu_kernels(spec, data) or spec.coefficients(data) > _WIDEST_PASS or not _is_routine(row_function):
        return False
    return _compiles(spec, chunks * _work(spec, data, data.batch[0]) >= 2 * _LEAST_WORK)  # It takes several kernels.


def _is_routine(row_function: Any) -> bool:
    if not isinstance(row_function, partial) or row_function.func in _BY_HOUSEHOLDER:
        return False
    if any(isinstance(part, Trial) and hasattr(part.exact_firth, "shape") for part in row_function.args):
        return False  # The exact curvature of Firth's penalty has p³ sums, which would take too long to compile.
    return row_function.func in _ROUTINE or any(map(_is_routine, row_function.args))


def _work(spec: Spec, data: Data, count: int) -> int:
    """A row costs array code about as much as six more columns, and a coefficient as much as four more rows."""
    size = spec.coefficients(data)
    cost = _PENALTY_COST if spec.firth or spec.estimate_alpha else 1
    return spec.blocks * cost * count * (data.y.shape[-1] + 4 * size) * (size + 6)


def _compiles(spec: Spec, repays: bool) -> bool:
    wanted = repays or spec.engine == "compiled"
    return wanted and spec.backend.missing_compiler() is None and spec.backend.kernel_obstacle() is None
