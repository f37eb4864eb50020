"""Cox and Reid's adjusted likelihood of each gene's α = 1/θ: its log-likelihood less ½ log det XᵀWX.

Which rows separate does not depend on α, so they are found once and given weight 0. A ridge on the columns that
then depend on the others holds those at 0, and multiplies the determinant by a constant. What is left is an
ordinary fit of full rank, to be repeated for each α.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm._execution.batch import Flat
from xglm._execution.handover import fit_easy_ones, fit_in_memory
from xglm._execution.kernels import sums_of_each
from xglm._execution.plan import for_follow_ups
from xglm._execution.row_space import Fitter
from xglm._execution.source import Task
from xglm._families.negative_binomial import saturated_loss
from xglm._families.power_families import stirling_gap
from xglm._genomics.shrinkage import Curves, grid_maximum
from xglm._inference.per_row import InModel
from xglm._irls.least_squares import triangular_log_det
from xglm._irls.null_space import null_space
from xglm._irls.penalties.ridge import RIDGE
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem
from xglm._problem.row_block import live_rows, response_of
from xglm._problem.solution import Estimates, blank, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED, Status
from xglm_backends import Array

NODES = 14  # On each gene's grid. With counts of 100,000 they lie a factor of 3 apart in the variance.
_LARGEST_ALPHA = 30  # Over the share of the counts that are not 0. It takes a range of e^30 among those to exceed it.


class _Remaining(NamedTuple):
    """What is left of a gene's fit without its separated rows."""

    kept: Array
    ridge: Array
    largest: Array
    share: Array  #: Of the counts that are not 0, over the mean weight.


def _remaining(spec: Spec, data: Data, estimates: Estimates) -> _Remaining:
    xp, block = spec.xp, InModel.of(spec, data, estimates).block
    response, separable = block.response, xp.any(estimates.unknown, axis=1)
    problem = Problem(spec=spec, rows=Whole(block), with_offset=True, center=estimates.center)
    dependent = null_space(problem, partial(live_rows, spec), separable).dependent
    counts = response.y * response.live
    size = (1 + response.total(counts, xp))[:, None] * (1 + block.design.squares(xp) / counts.shape[1])
    return _Remaining(
        kept=response.live != 0,
        ridge=xp.where(dependent, size, 0.0),  # As heavy as the information beside it, so that it costs no digits.
        largest=xp.max(counts, axis=1),
        share=xp.sum(spec.floats(counts > 0), axis=1) / response.total(xp.ones_like(counts[:1, :1]), xp),
    )


def without_separation(spec: Spec, data: Data, estimates: Estimates) -> tuple[Data, _Remaining]:
    """For data with one batch axis."""
    left: _Remaining = Task(_remaining).run(spec, 1, data, estimates)
    weights = left.kept if data.weights is None else spec.xp.where(left.kept, spec.floats(data.weights), 0.0)
    return data._replace(weights=weights, strength=left.ridge), left


def adjusted_likelihood(spec: Spec, data: Data, fit: Fitter = fit_in_memory) -> tuple[Array, Array]:
    """At `data.alpha`, for data `without_separation`; and the coefficients, as a start for the next α."""
    solution = fit(replace(spec, penalty=RIDGE), data)
    return spec.backend.compiled(_each_adjusted)(spec, data._replace(start=None), solution.estimates), solution.coef


def _each_adjusted(spec: Spec, data: Data, estimates: Estimates) -> Array:
    return sums_of_each(spec, _adjusted, data, estimates, size=8 * data.y.shape[-1])


def _adjusted(spec: Spec, data: Data, estimates: Estimates) -> Array:
    assert data.strength is not None
    xp = spec.xp
    log_det = triangular_log_det(xp, estimates.root_and_null) - xp.sum(
        xp.log(xp.where(data.strength > 0, data.strength, 1.0)), axis=1
    )
    return blank(spec, flagged(estimates, FAILED), _saturated(spec, data) - (estimates.deviance + log_det) / 2)


def _saturated(spec: Spec, data: Data) -> Array:
    """With the prior weight w, it is w·y that is negative binomial, with the shape w·θ."""
    xp, response = spec.xp, response_of(spec, data, None)
    assert data.alpha is not None and response.live is not None
    counts, alpha = response.weigh(response.y), data.alpha[:, None] / (response.weights + (1 - response.live))
    return xp.sum(stirling_gap(counts, xp) - saturated_loss(counts, alpha, xp), axis=1)


def curves_of(spec: Spec, data: Data) -> tuple[Curves, Any]:
    """On the host, with the batch's shape; and each gene's status. A gene that tells nothing of α has NaN."""
    backend, batch = spec.backend, data.batch
    whole, count = Flat(backend, (data, fit_in_memory(spec, data).estimates), batch), int(np.prod(batch))
    status, df = (backend.to_numpy(a) for a in (whole.tree[1].status, whole.tree[1].df_scale))
    telling = np.flatnonzero((status & FAILED & ~int(Status.SEPARATED) == 0) & (df > 0))
    mean = backend.to_numpy(Task(_mean_count).run(spec, len(batch), data))
    found = Curves.unknown(count, NODES)._replace(mean=np.ravel(mean).astype(float))
    if telling.size:
        some = _curves(spec, *without_separation(spec, *whole.block(backend.asarray(telling, data.y))[0]))
        for name in ("values", "spacing", "largest", "own", "own_se"):
            getattr(found, name)[telling] = getattr(some, name)
    failed = np.isin(np.arange(count), telling) & ~np.isfinite(found.own + found.values.sum(axis=1))
    status = np.where(failed, int(Status.NOT_CONVERGED), status & int(Status.NOT_CONVERGED | Status.INVALID_DATA))
    found.own[failed] = np.nan
    return Curves(*(a.reshape((*batch, *a.shape[1:])) for a in found)), status.reshape(batch)


def _mean_count(spec: Spec, data: Data) -> Array:
    response = response_of(spec, data, None)
    return response.total(response.y, spec.xp) / response.total(spec.xp.ones_like(response.y[:1, :1]), spec.xp)


def _curves(spec: Spec, data: Data, left: _Remaining) -> Curves:
    backend, spec = spec.backend, for_follow_ups(spec.in_blocks(NODES), data)
    largest, share = backend.to_numpy(spec.xp.stack([left.largest, left.share])).astype(float)
    spacing = np.log1p(_LARGEST_ALPHA / share * largest) / (NODES - 1)

    def along(positions: list[Any]) -> Any:
        """At each of these values of log(1 + α·largest). Only a gene that needs them gets the safeguards."""
        alphas = (np.expm1(positions) / largest).astype(f"float{spec.bits}")
        values = _in_turn(spec, data, alphas, fit_easy_ones)
        if (hard := np.flatnonzero(np.isnan(values).any(axis=1))).size:
            some = Flat(backend, data, data.batch).block(backend.asarray(hard, data.y))[0]
            values[hard] = _in_turn(spec, some, alphas[:, hard], fit_in_memory)
        return values

    values = along([k * spacing for k in range(NODES)])
    # One Newton step from the maximum between the nodes, by differences that stand clear of rounding.
    width = 4 * spec.tolerances.eps**0.25 if spec.bits == 32 else 0.01
    guess = grid_maximum(values, spacing)
    middle = np.maximum(guess, width)
    below, at, above = along([middle - width, middle, middle + width]).T
    slope, curvature = (above - below) / (2 * width), (2 * at - above - below) / width**2
    step = -np.log1p(-np.clip(slope / curvature, -1, 0.5))  # Exact for a normal variance.
    own = np.clip(
        np.where(curvature > 0, middle + step, guess), np.maximum(guess - spacing / 2, 0), guess + spacing / 2
    )
    own = np.minimum(own, (NODES - 1) * spacing) + 0 * at
    return Curves(
        mean=None,
        values=values,
        spacing=spacing,
        largest=largest,
        own=np.expm1(own) / largest,
        own_se=np.fmin(1 / (np.sqrt(curvature) * -np.expm1(-own)), 1.0),
    )


def _in_turn(spec: Spec, data: Data, alphas: Any, fit: Fitter) -> Any:
    """Return the adjusted likelihoods at each row of `alphas`, as columns on the host. Each fit starts the next."""
    values, start = [], None
    for alpha in alphas:
        value, start = adjusted_likelihood(
            spec, data._replace(alpha=spec.backend.asarray(alpha, data.y), start=start), fit
        )
        values.append(value)
    return spec.backend.to_numpy(spec.xp.stack(values, axis=1)).astype(float)
