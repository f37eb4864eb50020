"""What `Fit.simulate` does: it draws new responses from the fitted model, on the host."""

from numbers import Integral
from typing import Any

import numpy as np

from xglm._api.figures import Figures
from xglm._errors import InputError, note
from xglm._execution.source import Task
from xglm._inference.fitted import fitted_response
from xglm._inputs.options import generator
from xglm._problem.solution import Estimates, blank, finite_scale
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_WHOLE = 1e-6  # How near a whole number the trials times the weight must be. It allows for float32.
_ONE_COPY = (
    "Each row gets one draw, whatever its frequency, so a refit with the frequencies would vary too much. "
    "For that, fit the repeated rows and simulate from that fit."
)


def simulated(fit: Figures, count: Any, seed: Any) -> Array:
    spec, family = fit._spec, fit._spec.model.family
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count is {count!r:.80}, but must be a whole number, 1 or more.")
    if spec.backend.traced(fit._solution):
        raise InputError("simulate draws on the host, so it cannot run under jit, vmap or grad.")
    if family.scale is not None and (spec.scale != family.scale or fit._estimates.moderated_scale is not None):
        raise InputError(
            f"A quasi-likelihood has no distribution to draw from. Fit {family.name} errors at the scale 1, or for "
            'overdispersed counts "negative_binomial".'
        )
    random = generator(seed)

    def on_host(name: str) -> Any:
        return np.asarray(fit._host(fit._per_row("simulate", Task(_of_rows, (name,)))), float)

    fit._needing_data("simulate")
    trials, dispersion = on_host("trials"), on_host("dispersion")
    mean = np.asarray(fit._host(fit.fitted), float) / np.where(trials > 0, trials, 1)
    known = np.isfinite(mean) & np.isfinite(dispersion)
    if spec.counts_successes and np.any(odd := known & (np.abs(np.round(1 / dispersion) * dispersion - 1) > _WHOLE)):
        raise InputError(
            f"A row has {1 / dispersion[odd][0]:g} as its trials times its weight, but binomial draws need whole "
            "numbers. Draw around `fitted` yourself."
        )
    if fit._about.layout.has("frequencies"):
        note(_ONE_COPY)
    mean, alpha = np.clip(mean, *family.mean_range), None if fit._estimates.alpha is None else on_host("alpha")[known]
    # A row that is predicted perfectly, or any row of an exact fit, has no variance.
    random_rows = (dispersion[known] > 0) & ((mean[known] > 0) | (family.mean_range[0] < 0))
    means = np.broadcast_to(np.where(random_rows, mean[known], spec.model.safe_mean), (int(count), random_rows.size))
    drawn = spec.model.draw(means, np.where(random_rows, dispersion[known], 1.0), alpha, random)
    whole = np.full((count, *mean.shape), np.nan)
    whole[:, known] = np.where(random_rows, drawn, mean[known]) * trials[known]
    if spec.counts_successes:  # A proportion times its trials is a whole number, but for rounding.
        whole = np.where(np.abs(whole - whole.round()) <= 4 * np.spacing(whole), whole.round(), whole)
    return fit._placed(whole)


def _of_rows(spec: Spec, data: Data, estimates: Estimates, name: str) -> Array:
    """Give each row its trials, its α, or its variance over V(μ). The last is NaN for a row that was missing."""
    xp, response = spec.xp, fitted_response(spec, data, estimates).response
    ones = xp.ones_like(response.y) * xp.ones_like(estimates.deviance)[:, None]
    if name == "alpha" and estimates.alpha is not None:
        return ones * estimates.alpha[:, None]
    if name == "trials":
        return ones if data.trials is None else ones * response.trials
    weights, (scale, undefined) = response.one_copy(response.weights, xp), finite_scale(spec, estimates)
    alone = (
        1.0 if data.trials is None else xp.maximum(response.trials, 1.0)
    )  # A row with no weight is drawn at weight 1.
    dispersion = ones * scale[:, None] / xp.where(weights > 0, weights, alone)
    return blank(spec, undefined[:, None] | ((weights == 0) & spec.drop_missing), dispersion)
