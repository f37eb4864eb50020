"""Work on float32 data that needs float64: hard fits, and differences between large deviances.

Full Newton vouches for an ordinary fit in float32. What it leaves has outliers, extreme weights or nearly dependent
columns, which seven digits cannot resolve. So safeguarded Newton always works in float64, if the device has it, and
only its results are rounded.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from xglm._problem.solution import Solution, with_center
from xglm._problem.spec import Spec
from xglm_backends import Array
from xglm_backends.trees import tree_map

T = TypeVar("T")


def widened(spec: Spec, like: Array) -> Spec:
    """Return the options for working in float64, unless the device has none."""
    return replace(spec, bits=64, data_bits=32) if spec.bits == 32 and spec.backend.has_float64(like) else spec


def narrowed(spec: Spec) -> Spec:
    """Undo `widened`."""
    return spec if spec.data_bits is None else replace(spec, bits=spec.data_bits, data_bits=None)


def in_dtype(spec: Spec, tree: T) -> T:
    """Convert the floating-point arrays of a tree to the dtype of these options."""
    return tree_map(lambda a: spec.floats(a) if spec.xp.isdtype(a.dtype, "real floating") else a, tree)


def rounded(wide: Spec, solution: Solution) -> Solution:
    """Round the solution of a block to the dtype of its data.

    Rounding the centre would shift every η, so the intercept first makes up for that.
    """
    if wide.data_bits is None:
        return solution
    spec, estimates = narrowed(wide), solution.estimates
    if estimates.center is not None and not spec.backend.known_zero(estimates.center):
        estimates = with_center(wide, estimates, wide.floats(spec.floats(estimates.center)))
    return in_dtype(spec, solution._replace(estimates=estimates))


def compiled_for(spec: Spec, function: Callable[..., T]) -> Callable[..., T]:
    """Like `Backend.compiled`, for a function that works with these options, which may be `widened`."""
    return spec.backend.compiled(function) if spec.data_bits is None else spec.backend.compiled_in_float64(function)
