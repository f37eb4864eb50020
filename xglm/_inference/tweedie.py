"""The likelihood of Tweedie errors with a power between 1 and 2, and the estimate of that power.

A prior weight divides the scale. Unless the scale is known, the likelihood is maximised in it. The series is summed on
the host, in float64, since each row needs its own number of terms.
"""

from functools import partial
from typing import Any

import numpy as np

from xglm._errors import InputError, note
from xglm._execution.handover import fit_in_memory
from xglm._execution.source import Task
from xglm._families.likelihood import Likelihood
from xglm._families.model import Model
from xglm._families.tweedie_series import Positives, log_rate
from xglm._inference.fitted import fitted_response
from xglm._inference.per_row import InModel
from xglm._linalg.products import row_sum
from xglm._problem.row_block import Response
from xglm._problem.solution import Estimates, blank, finite_scale, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

#: The range of an estimated power. Towards 1 the likelihood of rounded responses grows without bound.
LEAST_POWER, MOST_POWER = 1.01, 1.99
_FIRST_STEP = 0.1  # From the start at 1.5, before there are two slopes for a secant.
_POWER_STEP = 1e-5  # Of the central difference that gives the slope in the power, to about ten digits.
_POWER_ACCURACY = {64: 1e-7, 32: 1e-5}  # For each dtype, a step so short ends the search. Shorter ones are rounding.
_MOST_REFITS = 40  # Bisection alone would end in 25.
_ON_BOUND = (
    "The estimated power is at an end of its range, {least} to {most}, in {count:,} of {size:,} fits. Near 1 the "
    'responses look like counts, so try "quasipoisson"; near 2 they look like "gamma".'
)


def _rows(spec: Spec, estimates: Estimates, response: Response) -> tuple[Array, Array, Array]:
    """Return y, the prior weights and the frequencies, each for every row of every fit."""
    ones = spec.xp.ones_like(estimates.deviance)[:, None] * spec.xp.ones_like(response.y)
    prior = response.prior * ones
    return response.y * ones, prior, response.every_copy(spec.floats(prior != 0))


def log_likelihood(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Sum the log densities of a block of fits."""
    xp, backend = spec.xp, spec.backend
    y, prior, copies = _rows(spec, estimates, fitted_response(spec, data, estimates).response)
    deviance, power = estimates.deviance, spec.model.power(estimates.alpha, estimates.deviance, xp)
    known = None if spec.scale is None else xp.log(finite_scale(spec, estimates._replace(moderated_scale=None))[0])
    given = backend.stop_gradient((y, prior, copies, power, deviance, *[known] * (known is not None)))
    found, value, slope, curvature = backend.by_numpy(_at_best_scale, given, (deviance, y, y, y))

    # The series is a constant to the library. Its expansion in log λ carries the first two derivatives.
    positive = (y > 0) & (copies > 0)
    y, prior, log_scale = xp.where(positive, y, 1.0), xp.where(positive, prior, 1.0), found if known is None else known
    at = log_rate(y, prior, power[:, None], log_scale[:, None], xp)
    move, half = at - backend.stop_gradient(at), deviance / 2 * xp.exp(-log_scale)
    total = row_sum(copies * (value - xp.log(y) + move * (slope + move * curvature / 2)), xp) - half
    if known is None:  # One more Newton step in the scale carries its share of the second derivatives.
        score = half - row_sum(copies * (slope + move * curvature), xp)
        information = backend.stop_gradient(half - row_sum(copies * curvature, xp))
        total = total + score * score / xp.where(information > 0, 2 * information, xp.inf)
        total = xp.where(xp.any(positive, axis=1), xp.where(deviance > 0, total, xp.inf), 0.0)
    return blank(spec, flagged(estimates, Status.INVALID_DATA), total)


def _at_best_scale(y: Any, prior: Any, copies: Any, power: Any, deviance: Any, known: Any = None) -> tuple[Any, ...]:
    """Return the log of the scale, and the `Series` with zeros for the rows that have none."""
    positives, whole = Positives.of(y, prior, copies), np.zeros((3, *y.shape))
    log_scale = positives.best_log_scale(power, deviance) if known is None else known
    whole[:, (y > 0) & (copies > 0)] = positives.series(power, log_scale)
    return log_scale, *whole


def with_estimated_power(spec: Spec, data: Data) -> Data:
    """Give each fit the power at which its profile likelihood is highest. Any other family's data stay as they are.

    Each round refits at the present powers and finds the profile's slope there. The next power is the secant's root,
    if that lies in the bracket which the slopes have shown so far, and otherwise the bracket's middle.
    """
    if not spec.model.estimates_power:
        return data
    backend, batch = spec.backend, data.batch
    if backend.traced(data) or backend.tracks(data):
        raise InputError(
            'family="tweedie" searches for the power on the host, so it cannot run under jit, vmap or grad. '
            "Estimate it first, and pass xglm.Tweedie(float(fit.power))."
        )

    def at(power: Any) -> Data:
        return data._replace(alpha=backend.asarray(np.asarray(power - 1, f"float{spec.bits}"), data.y))

    power, going, accuracy = np.full(batch, 1.5), np.ones(batch, bool), _POWER_ACCURACY[spec.bits]
    low, high, last, last_slope = (np.full(batch, value) for value in (-np.inf, np.inf, np.nan, np.nan))
    for _ in range(_MOST_REFITS):
        estimates = fit_in_memory(spec, at(power)).estimates
        slope = backend.to_numpy(Task(_profile_slope).run(spec, len(batch), at(power), estimates)).astype(float)
        low, high = np.where(slope > 0, power, low), np.where(slope < 0, power, high)
        secant = power - slope * (power - last) / (slope - last_slope)
        outwards = power + np.sign(slope) * np.fmax(_FIRST_STEP, 2 * np.abs(power - last))
        other = np.where(np.isfinite(high - low), (low + high) / 2, outwards)
        new = np.clip(np.where((secant > low) & (secant < high), secant, other), LEAST_POWER, MOST_POWER)
        going &= np.isfinite(slope) & (slope != 0)
        last, last_slope, power = power, slope, np.where(going, new, power)
        going &= np.abs(power - last) > accuracy
        if not going.any():
            break
    return at(power)


def note_powers_on_bound(powers: Any) -> None:
    margin = np.finfo(np.float32).eps
    if count := np.count_nonzero((powers < LEAST_POWER + 2 * margin) | (powers > MOST_POWER - 2 * margin)):
        note(_ON_BOUND.format(least=LEAST_POWER, most=MOST_POWER, count=count, size=powers.size))


def _profile_slope(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Return the slope of the profile likelihood. At the best means and scale, it is the slope with those held."""
    rows = InModel.of(spec, data, estimates)
    y, prior, copies = _rows(spec, estimates, rows.block.response)
    given = (y, prior, copies, rows.eta * spec.xp.ones_like(y), estimates.alpha)
    return spec.backend.by_numpy(partial(_slope_on_host, spec.model, spec.scale), given, (estimates.deviance,))[0]


def _slope_on_host(model: Model, scale: float | None, y: Any, prior: Any, copies: Any, eta: Any, alpha: Any) -> Any:
    def deviance(change: float) -> Any:
        return np.vecdot(Likelihood(model, np, y, None, alpha + change).deviance(eta), prior * copies)

    def log_likelihood(change: float) -> Any:
        return positives.total(positives.series(power + change, log_scale).value) - deviance(change) / 2 * precision

    positives, power, here = Positives.of(y, prior, copies), model.power(alpha, alpha, np), deviance(0.0)
    log_scale = positives.best_log_scale(power, here) if scale is None else np.full(power.shape, np.log(scale))
    precision, informative = np.exp(-log_scale), (positives.total(1.0) > 0) & (here > 0)
    slope = (log_likelihood(_POWER_STEP) - log_likelihood(-_POWER_STEP)) / (2 * _POWER_STEP)
    return (np.where(informative, slope, 0.0),)
