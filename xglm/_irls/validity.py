"""Whether a fit's data keep the rules.

Each check gives a number that is not 0 for a fault. NaN fails every comparison, and whatever is not finite gives NaN
when it is multiplied by 0.
"""

import math

from xglm._problem.problem import Problem
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.spec import MOST_ROWS, Spec
from xglm._problem.tolerances import smallest_square
from xglm_backends import Array


def response_faults(spec: Spec, response: Response) -> Array:
    """Check the range of the response, and the weights."""
    xp, model = spec.xp, spec.model
    low, high = model.family.mean_range
    least, most = xp.min(response.y, axis=1), xp.max(response.y, axis=1)
    good = least > low if model.positive or low == -math.inf else least >= low
    good = good & (most < high if high == math.inf else most <= high)
    size, smallest = xp.maximum(most, -least), smallest_square(spec.tolerances) ** 0.5  # The deviance squares y.
    good = good & (size < 1 / smallest) & ((size > smallest) | (size == 0))
    return spec.floats(~good) + weight_faults(spec, response)


def weight_faults(spec: Spec, response: Response) -> Array:
    """Check that weights and trials are not negative, and that frequencies are whole numbers."""
    xp, copies = spec.xp, response.frequencies
    whole = None if copies is None else xp.where(copies == xp.round(copies), copies, -1.0)
    vectors = (vector for vector in (response.prior, response.trials, whole) if vector is not None)
    return sum((spec.floats(~(xp.min(vector, axis=1) >= 0)) for vector in vectors), 0.0)


def block_faults(spec: Spec, block: RowBlock) -> Array:
    """Check every value in a block of rows."""
    xp, response = spec.xp, block.response
    vectors = (block.design.squares(xp), response.weights, response.offset)
    return response_faults(spec, response) + sum(0 * xp.sum(v, axis=1) for v in vectors if v is not None)


def is_invalid(problem: Problem, faults: Array, count: Array, size: int) -> Array:
    """Whether a fit has faults in its rows, too few or too many rows for `size` coefficients, or a bad parameter."""
    spec, needed = problem.spec, size
    xp = spec.xp
    if problem.strength is not None:
        needed = xp.maximum(xp.sum(spec.floats(problem.unpenalised()), axis=1), 1.0)
        faults = faults + 0 * xp.sum(xp.sqrt(problem.strength), axis=1)
    if problem.lasso is not None:
        faults = faults + 0 * xp.sum(xp.sqrt(problem.lasso), axis=1)
    if problem.alpha is not None:
        faults = faults + 0 * xp.sqrt(problem.alpha)
    return (faults != 0) | (count < needed) | (count >= float(MOST_ROWS))


def unusable_columns(spec: Spec, squares: Array, nonzero: Array) -> Array:
    """Whether some column is too large to be squared, or too small without being 0."""
    xp, largest = spec.xp, float(spec.xp.finfo(spec.xp.float32 if spec.data_bits else spec.dtype).max)
    return xp.any(~(squares <= largest) | ((squares < smallest_square(spec.tolerances)) & (nonzero > 0)), axis=1)


def is_counted_exactly(spec: Spec, count: Array) -> Array:
    """Whether the dtype holds every whole number up to this count of rows."""
    return count < 2 / spec.tolerances.eps
