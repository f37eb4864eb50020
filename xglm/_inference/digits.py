"""Differences between the deviances of float32 fits, which are often smaller than the rounding of either.

A deviance is flat at its optimum, so it can be had to many more digits from float32 coefficients, by a sum in float64.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from xglm._execution.batch import dense_elements, over_fits
from xglm._inference.likelihood import log_likelihood, response_sums
from xglm._inference.per_row import InModel
from xglm._linalg.products import apply_transpose
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.precision import compiled_for, in_dtype, narrowed, widened
from xglm._problem.solution import Estimates, cov_root, finite_scale, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import WITHOUT_DERIVATIVES
from xglm_backends import Array

T = TypeVar("T")
_HARMLESS = 2e-4  # An error in a χ² statistic. A deviance's own is a few times its ε.
_LARGE_ETA = 16  # An offset can make η about this large whatever the coefficients, as the log of a library's size does.


def is_blurred(spec: Spec, estimates: Estimates, misfit: Array, harmless: float = _HARMLESS) -> Array:
    """Whether the rounding of a deviance, or of twice a log-likelihood, matters to a test in float32.

    Besides its own rounding it has that of η, which is about ε times the size of η in standard errors.
    """
    xp, scale, root = spec.xp, finite_scale(spec, estimates)[0], cov_root(spec, estimates)
    sizes, variances = xp.abs(estimates.coef), xp.vecdot(root, root) * scale[:, None]
    if spec.intercept and not spec.model.eta_has_units:
        sizes = sizes + _LARGE_ETA * spec.floats(spec.backend.arange(sizes.shape[1], sizes) == 0)
    of_eta = xp.sqrt(xp.sum(sizes * sizes / xp.where(variances > 0, variances, xp.inf), axis=1))
    return (spec.tolerances.eps * (xp.abs(misfit) / scale + of_eta) > harmless) & (spec.bits == 32)


def misfit(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Return what a ratio test compares: the deviance, or with an estimated θ, minus twice the log-likelihood."""
    if not spec.estimate_alpha:
        return estimates.deviance
    sums = over_fits(
        spec, response_sums, (data, estimates), tuple(estimates.status.shape), 2 * dense_elements(spec, data)
    )
    return -2 * log_likelihood(replace(spec, scale=1.0), estimates._replace(known_scale=None), sums)


def lost_digits(spec: Spec, data: Data, estimates: Estimates, rounded: Array) -> Array:
    """Return what the `rounded` misfit of a block of fits lacks of the true one. It has no derivative."""
    zeros = spec.xp.zeros_like(rounded)
    if spec.bits == 64:
        return zeros
    data, estimates, rounded = spec.backend.stop_gradient((data, estimates, rounded))
    blurred = is_blurred(spec, estimates, rounded)
    lost = spec.backend.when(blurred, lambda: in_float64(spec, _lost, data, estimates, rounded), zeros)
    return spec.backend.stop_gradient(spec.xp.where(blurred & spec.xp.isfinite(lost), lost, 0.0))


def _lost(spec: Spec, data: Data, estimates: Estimates, rounded: Array) -> Array:
    return misfit(spec, data, estimates) - rounded


def in_float64(
    spec: Spec, function: Callable[..., T], data: Data, estimates: Estimates, *more: Any, **options: Any
) -> T:
    """Compute `function(spec, data, estimates, *more, **options)` for a block, in float64 and without derivatives."""
    wide, arrays = widened(spec, data.y), spec.backend.stop_gradient((data, estimates, *more))
    if wide is spec:
        return function(spec, *arrays, **options)
    return compiled_for(wide, _with_deviance_again)((wide, function, tuple(options.items())), *arrays)


def _with_deviance_again(static: tuple[Spec, Callable[..., T], Any], data: Data, *others: Any) -> T:
    (spec, function, options), (estimates, *more) = static, in_dtype(static[0], others)
    deviance = over_fits(
        spec, _least_deviance, (data, estimates), tuple(estimates.status.shape), 2 * dense_elements(spec, data)
    )
    return in_dtype(narrowed(spec), function(spec, data, estimates._replace(deviance=deviance), *more, **dict(options)))


def _least_deviance(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Sum the deviance at the optimum. A scoring step makes up for the rounding of the coefficients."""
    xp, rows = spec.xp, InModel.of(spec, data, estimates)
    deviance = rows.block.response.total(rows.likelihood.deviance(rows.eta), xp)
    if spec.penalty != NO_PENALTY:  # The score is then not 0 at the optimum, as it is not on a boundary.
        return deviance
    score = rows.block.design.transpose_times(rows.score_and_weights()[0], xp)
    step = apply_transpose(cov_root(spec, estimates), score, xp)
    return deviance - xp.where(flagged(estimates, WITHOUT_DERIVATIVES), 0.0, xp.vecdot(step, step))
