"""The null deviance and the likelihood."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from xglm._inference.fitted import fitted_response, held, ones_only
from xglm._irls.safeguards.search import least_objective
from xglm._irls.working import goodness_of_fit, valid
from xglm._linalg.products import row_sum
from xglm._problem.passes import Rows, Whole, both
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Estimates, blank, finite_scale, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

_MOST_NULL_STEPS = 1000  # From a start that a wild offset puts far too high, each step lowers η by only 1.
_SHARED_NULL_STEPS = 8  # Full Newton steps in one coefficient end by then, if they are going to.


class ResponseSums(NamedTuple):
    """Sums over the rows that involve no coefficient. With the deviance, they stand in for the data."""

    moments: Array  #: (batch, 3): Σw, Σwy and Σwy², which also tell fits on different rows apart.
    offsets: Array  #: (batch, 3): Σw|o|, Σwo and Σwoy, which tell fits with different offsets apart.
    failures: Array | None  #: Σw(1 − y), for binomial errors.
    likelihood: tuple[Array, ...]
    rows_given: Array
    rows_used: Array  #: Each is counted once, whatever its frequency.
    adjustment: Array | None  #: The adjusted deviance of a gamma fit, less its deviance.


class Kept(NamedTuple):
    """What a result without data keeps of it."""

    sums: ResponseSums
    null_deviance: Array
    log_likelihood: Array | None = None  #: If it does not follow from the sums, as in a file.
    pearson: Array | None = None  #: Pearson's χ², if the scale is known.


def sum_response(spec: Spec, alpha: Array | None, block: RowBlock) -> ResponseSums:
    xp, response = spec.xp, block.response
    y = response.y
    ones = xp.ones_like(y)
    moments = xp.stack([response.total(values, xp) for values in (ones, y, y * y)], axis=1)
    prior = ones if response.prior is None else response.prior * ones
    terms = response.likelihood(spec, alpha).constants(prior, response.trials)
    adjustment = None
    if spec.model.infinite_at_zero:
        adjustment = 2 * response.total(xp.where(y > 0, xp.log(xp.where(y > 0, y, 1.0)) + 1, 0.0), xp)
    failures = None
    if spec.counts_successes:
        failures = response.total(1 - y if response.failures is None else response.failures, xp)
    likelihood = tuple(row_sum(response.every_copy(term), xp) for term in terms)
    offset = 0 * y if response.offset is None else response.offset * ones
    offsets = xp.stack([response.total(values, xp) for values in (xp.abs(offset), offset, offset * y)], axis=1)
    return ResponseSums(
        moments=moments,
        offsets=offsets,
        failures=failures,
        likelihood=likelihood,
        rows_given=xp.full_like(y[:1, 0], y.shape[1], dtype=xp.int32),
        rows_used=xp.full_like(y[:1, 0], y.shape[1], dtype=xp.int32)
        if response.live is None
        else xp.sum(xp.astype(response.live, xp.int32), axis=1, dtype=xp.int32),
        adjustment=adjustment,
    )


def response_sums(spec: Spec, data: Data, estimates: Estimates) -> ResponseSums:
    return sum_response(spec, estimates.alpha, fitted_response(spec, data, estimates))


def log_likelihood(spec: Spec, estimates: Estimates, sums: ResponseSums) -> Array:
    xp, invalid = spec.xp, flagged(estimates, Status.INVALID_DATA)
    # Ones keep an invalid fit's arithmetic, and so the derivatives of the others, free of NaN.
    deviance, *terms = (xp.where(invalid, 1.0, value) for value in (estimates.deviance, *sums.likelihood))
    if spec.scale is None:  # The likelihood of an exact fit is infinite.
        deviance, *terms = held(spec, ~(deviance > 0), (deviance, *terms))
    scale, undefined = (
        (None, invalid) if spec.scale is None else finite_scale(spec, estimates._replace(moderated_scale=None))
    )
    return blank(spec, undefined, spec.model.log_likelihood(deviance, tuple(terms), scale, xp))


def theta_se(spec: Spec, estimates: Estimates) -> Array:
    """From the observed information in θ at the fitted means. At the maximum that is α⁴ times the one in α."""
    assert estimates.alpha is not None and estimates.alpha_information is not None
    xp, inner = spec.xp, (estimates.alpha > 0) & (estimates.alpha_information > 0)
    alpha, information = (xp.where(inner, values, 1.0) for values in (estimates.alpha, estimates.alpha_information))
    se = xp.where(inner, 1 / alpha / (alpha * xp.sqrt(information)), xp.inf)
    return blank(spec, flagged(estimates, Status.INVALID_DATA | Status.NOT_CONVERGED), se)


def null_deviance(spec: Spec, data: Data, estimates: Estimates) -> Array:
    invalid = flagged(estimates, Status.INVALID_DATA)
    rows = Whole(fitted_response(spec, data, estimates))
    sums = sum_response(spec, estimates.alpha, rows.block)
    return blank(spec, invalid, null_deviance_of(spec, rows, sums, estimates.alpha, data.offset is not None))


def null_deviance_of(spec: Spec, rows: Rows, sums: ResponseSums, alpha: Array | None, with_offset: bool) -> Array:
    """The deviance of the intercept alone, or of η = 0 without one. The offset and θ stay."""
    xp, backend, moments = spec.xp, spec.backend, sums.moments
    if not (spec.intercept and with_offset):
        return rows.map_reduce(_known_null_model(spec, sums, alpha))
    plain = replace(spec, scale=1.0, tol=None, max_iter=_MOST_NULL_STEPS, penalty=NO_PENALTY, estimate_alpha=False)
    ones = _InterceptOnly(spec, backend.stop_gradient(rows) if isinstance(rows, Whole) else rows)
    problem = Problem(spec=plain, rows=ones, with_offset=True, alpha=backend.stop_gradient(alpha))
    least = least_objective(problem, moments.shape[0])
    deviance = least.value
    if isinstance(rows, Whole) and backend.tracks((rows, alpha)):
        good = (least.status == 0)[:, None]
        level, response = xp.where(good, least.coef, 0.0), rows.block.response
        rows = Whole(
            rows.block._replace(response=response.without(~good & xp.ones_like(response.y, dtype=xp.bool), spec))
        )
        for _ in range(2):  # Newton steps at the optimum carry its derivatives.
            score, curvature = rows.map_reduce(partial(_slopes, spec, alpha, level))
            level = level + xp.where(good, (score / xp.where(curvature > 0, curvature, 1.0))[:, None], 0.0)
        deviance = xp.where(good[:, 0], rows.map_reduce(partial(_deviance_at_level, spec, alpha, level)), deviance)
    if least.zeros is not None:
        deviance = xp.where(least.zeros > 0, xp.inf, deviance)
    return blank(spec, least.status & int(Status.NOT_CONVERGED) != 0, deviance)


def _known_null_model(spec: Spec, sums: ResponseSums, alpha: Array | None) -> Callable[[RowBlock], Array]:
    """Return the row function for the deviance of a null model that needs no fitting."""
    xp, moments = spec.xp, sums.moments
    if not spec.intercept:
        return partial(_deviance_at_level, spec, alpha, xp.zeros_like(moments[:, :1]))
    weight = xp.where(moments[:, :1] > 0, moments[:, :1], 1.0)
    complement = None if sums.failures is None else sums.failures[:, None] / weight
    return partial(_deviance_at_mean, spec, alpha, moments[:, 1:2] / weight, complement)


def null_deviance_in_passes(
    spec: Spec, rows: Rows, sums: ResponseSums, alpha: Array | None, with_offset: bool
) -> Generator[Callable[[RowBlock], Any], Any, Array]:
    """Find the null deviance by yielding row functions, and being sent their sums. They can so share another's passes.

    With an offset it tries full Newton steps. If those fail, the null model makes passes of its own over the `rows`.
    """
    if not (spec.intercept and with_offset):
        return (yield _known_null_model(spec, sums, alpha))
    xp, model, weight = spec.xp, spec.model, sums.moments[:, :1]
    level = model.link.link(sums.moments[:, 1:2] / weight, xp) - sums.offsets[:, 1:2] / weight
    for _ in range(_SHARED_NULL_STEPS if model.convex else 0):
        at_level = partial(both, partial(_deviance_at_level, spec, alpha, level), partial(_slopes, spec, alpha, level))
        deviance, (score, curvature) = yield at_level
        if not xp.all(xp.isfinite(deviance) & (curvature > 0)):
            break
        if xp.all(score * score / curvature <= spec.tolerances.step**2 * deviance):
            return deviance - score * score / curvature
        level = level + (score / curvature)[:, None]
    return null_deviance_of(spec, rows, sums, alpha, with_offset)


class _InterceptOnly(NamedTuple):
    spec: Spec
    rows: Rows

    def map_reduce(self, row_function: Any) -> Any:
        return self.rows.map_reduce(partial(_without_columns, self.spec, row_function))


def _without_columns(spec: Spec, row_function: Any, block: RowBlock) -> Any:
    return row_function(ones_only(spec, block.response))


def _infinite_if_zeros(spec: Spec, block: RowBlock, deviance: Array) -> Array:
    xp, y = spec.xp, block.response.y
    if not spec.model.infinite_at_zero:
        return deviance
    return xp.where(block.response.total(xp.astype(y == 0, y.dtype), xp) > 0, xp.inf, deviance)


def _deviance_at_mean(spec: Spec, alpha: Array | None, mean: Array, complement: Array | None, block: RowBlock) -> Array:
    xp, response = spec.xp, block.response
    unit = response.likelihood(spec, alpha).deviance_at_mean(mean, complement)
    if response.weights is not None:
        unit = xp.where((response.weights == 0) & ~xp.isfinite(unit), 0.0, unit)
    return _infinite_if_zeros(spec, block, response.total(unit, xp))


def _deviance_at_level(spec: Spec, alpha: Array | None, level: Array, block: RowBlock) -> Array:
    measured = goodness_of_fit(spec, alpha, block.response, ones_only(spec, block.response).eta(level, spec.xp))
    return _infinite_if_zeros(spec, block, blank(spec, ~valid(spec, measured), measured.deviance))


def _slopes(spec: Spec, alpha: Array | None, level: Array, block: RowBlock) -> tuple[Array, Array]:
    """Return the score and the observed information of the intercept."""
    xp, response = spec.xp, block.response
    terms = response.likelihood(spec, alpha).terms(ones_only(spec, response).eta(level, xp), observed=True)
    return response.total(terms.score, xp), response.total(terms.observed, xp)
