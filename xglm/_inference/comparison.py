"""Tests between nested models."""

from dataclasses import replace
from typing import Any

from xglm._inference.derivatives import fit_with_derivatives
from xglm._inference.fitted import fitted_piece
from xglm._inference.wald import Test, test_of
from xglm._inputs.shapes import select
from xglm._problem.solution import Core, blank, finite_scale, flagged, parameters
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

_UNUSABLE = Status.INVALID_DATA | Status.NOT_CONVERGED


def signature(spec: Spec, data: Data, core: Core) -> Array:
    """A sum that depends on which rows are in use, where equal responses would hide a difference."""
    xp, response = spec.xp, fitted_piece(spec, data, core, flagged(core, Status.INVALID_DATA)).response
    marks = 2 + xp.sin(spec.floats(spec.backend.arange(response.y.shape[1], response.y)))
    return response.total(marks * (1 + xp.abs(response.y)), xp)


def compare(spec: Spec, smaller: tuple[Any, ...], larger: tuple[Any, ...]) -> tuple[Test, Array]:
    xp, (small, small_misfit, *small_marks), (large, large_misfit, *large_marks) = spec.xp, smaller, larger
    close = 1e-11 if spec.bits == 64 else 1e-4
    moments, other = small_marks[0], large_marks[0]
    size = xp.stack([moments[:, 0], xp.sqrt(moments[:, 0] * moments[:, 2]), moments[:, 2]], axis=1)
    same = (small.count == large.count) & xp.all(xp.abs(moments - other) <= close * size, axis=1)
    if small_marks[1] is not None:
        same = same & (xp.abs(small_marks[1] - large_marks[1]) <= close * small_marks[1])
    if small.alpha is not None and not spec.estimate_alpha:
        same = same & (xp.abs(small.alpha - large.alpha) <= 8 * spec.limits.eps * large.alpha)
    unusable = _incomparable(spec, small, large)
    fall = blank(spec, unusable | ~same, (small_misfit - large_misfit) * (-2 if spec.estimate_alpha else 1))
    invalid = flagged(small, Status.INVALID_DATA) | flagged(large, Status.INVALID_DATA)
    df = xp.where(invalid, 0.0, spec.floats(large.rank - small.rank))
    return _deviance_test(spec, large, fall, df), same | invalid


def _incomparable(spec: Spec, small: Core, large: Core) -> Array:
    unusable = flagged(small, _UNUSABLE) | flagged(large, _UNUSABLE)
    if not spec.model.infinite_at_zero:
        return unusable
    # The infinite deviances of gamma zeros cancel only if neither fit has separated more of them.
    small_rows, large_rows = (spec.floats(core.df_scale) + parameters(spec, core) for core in (small, large))
    return unusable | (small_rows != large_rows)


def _deviance_test(spec: Spec, larger: Core, fall: Array, df: Array) -> Test:
    xp, (scale, undefined) = spec.xp, finite_scale(spec, larger)
    # Beyond rounding, a larger model that fits worse does not contain the smaller.
    not_nested = fall < -spec.limits.step * (scale + xp.abs(larger.deviance))
    return test_of(spec, larger, blank(spec, undefined | not_nested, xp.maximum(fall, 0.0) / scale), df)


def drop_term(spec: Spec, data: Data, core: Core, dropped: tuple[int, ...]) -> tuple[Array, Test]:
    """The deviance without some columns of x, or the candidate, and its test. Rows and θ stay as they were."""
    xp, width = spec.xp, data.x.shape[-1]
    response = fitted_piece(spec, data, core, flagged(core, Status.INVALID_DATA)).response
    x = select(spec, data.x, tuple(j for j in range(width) if j not in dropped))
    candidate = None if width in dropped else data.candidate
    if not spec.intercept and x.shape[-1] == 0 and candidate is None:
        x = xp.zeros_like(data.x[:, :, :1]) if width else xp.zeros_like(data.y[:, :, None])
    reduced = data._replace(x=x, candidate=candidate, weights=response.prior, start=None, alpha=core.alpha)
    small = fit_with_derivatives(replace(spec, estimate_alpha=False), reduced)
    unusable = _incomparable(spec, small.core, core)
    fall = blank(spec, unusable, small.core.deviance - core.deviance)
    return small.deviance, _deviance_test(spec, core, fall, spec.floats(core.rank - small.core.rank))
