"""What `Fit.moderated` and `Fit.shrunk` do: the members of a batch borrow strength from one another."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from xglm._api.inference import Inference
from xglm._errors import InputError, note
from xglm._execution.handover import fit_in_memory
from xglm._execution.source import Refittable, Source, Task
from xglm._genomics.moderation import moderate, prior_width
from xglm._inference.comparison import UNUSABLE
from xglm._irls.penalties.ridge import RIDGE
from xglm._problem.solution import Estimates, Solution, present
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED, Status

#: It is no chance if so large a share of the fits have a deviance under so much of Pearson's χ², on so many df.
_UNDERSTATED, _ENOUGH_DF, _NOTABLE_SHARE = 0.7, 10, 0.1
_DEVIANCE_IS_LOW = (
    "In many of these fits the deviance is far below Pearson's χ², as it is for small counts. The moderated scale is "
    "then too low, and the p-values too small. Test without moderated()."
)


def _check_can_pool(fit: Inference, what: str) -> None:
    backend = fit._spec.backend
    if math.prod(fit._batch) < 2:
        raise InputError(f"{what} pools the members of a batch, but there is only a single fit.")
    if backend.traced(fit._solution) or backend.tracks(fit._solution):
        raise InputError(f"{what} pools the fits on the host, so it cannot run under jit, vmap or grad.")
    if fit._about.penalised:
        raise InputError(f"{what} needs a fit without ridge or lasso. Call it on the fit that was not shrunk.")


def with_moderated_scale(fit: Inference) -> Solution:
    _check_can_pool(fit, "moderated()")
    if fit._spec.model.estimates_power:
        raise InputError("Scales at different powers cannot be pooled. Give the batch one xglm.Tweedie(power).")
    if fit._estimates.meat is not None:
        raise InputError("A robust covariance has no scale to moderate. Call moderated() on the original fit.")
    spec = fit._spec
    deviance, df, moments = (
        fit._host(a).astype(float) for a in (fit.deviance, fit._estimates.df_scale, fit._sums.moments)
    )
    deviance, moments = deviance.ravel(), moments.reshape(-1, 3)
    known = (fit._host(fit.status).ravel() & int(UNUSABLE) == 0) & np.isfinite(deviance)
    deviance, df = deviance[known], np.maximum(df.ravel()[known], 0.0)
    if np.count_nonzero((df > 0) & (deviance > 0)) < 2:
        raise InputError(
            "moderated() needs two or more fits that have converged with residual degrees of freedom and a deviance "
            "above 0. That takes replicates, or a design with fewer columns."
        )
    scale, total = np.full((2, known.size), np.nan)
    with np.errstate(all="ignore"):
        means = moments[known, 1] / moments[known, 0]
        scale[known], total[known] = moderate(deviance, df, _level(spec, means))
        scale[known] = np.maximum(scale[known], _least_scale(fit, moments)[known])
    if spec.scale is None:
        pearson = fit._host(fit._estimates.pearson).ravel()[known]
        if np.mean((df >= _ENOUGH_DF) & (deviance < _UNDERSTATED * pearson)) > _NOTABLE_SHARE:
            note(_DEVIANCE_IS_LOW)
    scale, total = (fit._placed(values.reshape(fit._batch)) for values in (scale, total))
    return _with_scale(spec, fit._solution, scale, total)


def _least_scale(fit: Inference, moments: Any) -> Any:
    """Return a floor for counts at a known scale, since the deviance of small counts understates their variance.

    Where zeros abound, it is that known scale. Otherwise a negative binomial keeps at least Poisson's variance.
    """
    spec, alpha = fit._spec, fit._estimates.alpha
    if spec.scale is None or spec.model.family.scale is None:
        return np.zeros(len(moments))
    weight, total = moments[:, 0], moments[:, 1]
    events = np.minimum(total, weight - total) if spec.counts_successes else total
    excess = (
        0 * total if alpha is None else fit._host(alpha).ravel() * total / weight
    )  # Of the variance over Poisson's.
    each = events / fit._host(fit._estimates.count).ravel()
    minus_log_chance_of_zero = each * np.where(excess > 0, np.log1p(excess) / excess, 1)
    return spec.scale * np.where(minus_log_chance_of_zero < 1, 1.0, 0.0 if alpha is None else 1 / (1 + excess))


def _level(spec: Spec, means: Any) -> Any:
    """Return the axis of the trend: the log of a mean response that cannot be negative, or else the mean itself."""
    if spec.model.family.mean_range != (0, math.inf) or not np.any(means > 0):
        return means
    return np.log(np.maximum(means, means[means > 0].min()))


def _with_scale(spec: Spec, solution: Solution, scale: Any, df: Any) -> Solution:
    estimates = solution.estimates._replace(moderated_scale=scale, moderated_df=df)
    shown = Task(present).run(spec, estimates.status.ndim, estimates)
    return solution._replace(estimates=estimates, se=shown.se, scale=shown.scale)


def refit_under_prior(fit: Inference, places: tuple[int, ...]) -> tuple[Spec, Solution, Source]:
    """Refit with a ridge of scale/τ² on each of these coefficients, where τ is the width of its prior."""
    _check_can_pool(fit, "shrunk()")
    spec, source = fit._spec, fit._needing_data("shrunk()")
    if spec.firth or fit._about.constrained:
        raise InputError("shrunk() needs a fit without Firth's penalty or constraints. Call it on such a fit.")
    if spec.intercept and 0 in places:
        raise InputError("which has the intercept, which is never shrunk. Leave it out.")
    if not isinstance(source, Refittable):
        raise InputError("shrunk() refits in memory, so it cannot take a fit of Dask arrays. Compute them first.")
    size, usable = len(fit.names), fit._host(fit.status).ravel() & int(FAILED & ~Status.SEPARATED) == 0
    coef, se, estimable = (fit._host(a).reshape(-1, size) for a in (fit.coef, fit.se, fit.estimable))
    precision = np.zeros(size)
    for j in places:
        telling = usable & estimable[:, j] & np.isfinite(se[:, j]) & (se[:, j] > 0)
        if np.count_nonzero(telling) < 2:
            raise InputError(
                f"Fewer than two fits have a finite estimate and standard error for {fit.names[j]!r}, so its prior has "
                "no width. Choose one yourself, with ridge=."
            )
        precision[j] = prior_width(coef[telling, j].astype(float), se[telling, j].astype(float)) ** -2
    scale = fit._host(fit.scale).astype(float)
    scale = np.where(scale > 0, scale, np.median(scale[scale > 0]))  # An exact fit has none of its own.
    spec, source = replace(spec, penalty=RIDGE), source.with_strength(fit._placed(scale[..., None] * precision))
    solution = source.per_fit(spec, Task(_refit, dense=False), estimates := fit._estimates)
    if estimates.moderated_scale is not None:
        solution = _with_scale(spec, solution, estimates.moderated_scale, estimates.moderated_df)
    return spec, solution, source


def _refit(spec: Spec, data: Data, _: Estimates) -> Solution:
    return fit_in_memory(spec, data)
