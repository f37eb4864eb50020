"""Wald tests, intervals and predictions. Each function takes one block of fits."""

from typing import NamedTuple

from xglm._design.design import Design
from xglm._inference.distributions import log_two_sided, quantile, two_sided
from xglm._inference.estimable import estimable_coefficients, estimable_rows, is_estimable
from xglm._inference.fitted import row_by_row, with_design
from xglm._inference.outcome import Outcome, outcome_of
from xglm._inference.per_row import Predictor
from xglm._linalg.centring import uncenter
from xglm._linalg.cholesky import solve_positive
from xglm._linalg.products import apply, apply_transpose, norms, root
from xglm._problem.solution import (
    Estimates,
    Solution,
    blank,
    cov_root,
    covariance_scale,
    finite_meat,
    finite_scale,
    is_unmeasured,
    standard_errors,
    unmeasured_share,
)
from xglm._problem.spec import Data, Spec
from xglm_backends import Array


class Estimate(NamedTuple):
    value: Array
    se: Array
    z_value: Array
    p_value: Array
    estimable: Array


class Prediction(NamedTuple):
    """Predictions for m new rows, each field of shape (..., m).

    `eta` is the linear predictor, and `lower` and `upper` are the ends of the interval for `mean`. They are NaN for a
    row that is not `estimable`. It unpacks as `(eta, eta_se, mean, mean_se, lower, upper, estimable)`.
    """

    eta: Array
    eta_se: Array
    mean: Array
    mean_se: Array
    lower: Array
    upper: Array
    estimable: Array


def covariance(spec: Spec, solution: Solution) -> Array:
    xp, estimates = spec.xp, solution.estimates
    scale, undefined = covariance_scale(spec, estimates)
    half = xp.where(solution.se[:, :, None] == 0, 0.0, uncenter(cov_root(spec, estimates), estimates.center, xp))
    left = half if estimates.meat is None else xp.matmul(half, finite_meat(spec, estimates))
    cov = xp.matmul(left, half.mT) * scale[:, None, None]
    if estimates.unmeasured is not None:
        unmeasured = is_unmeasured(spec, estimates, half)
        cov = xp.where(unmeasured[:, :, None] | unmeasured[:, None, :], xp.nan, cov)
    return blank(spec, undefined, _with_diverging(spec, estimates, cov))


def _with_diverging(spec: Spec, estimates: Estimates, cov: Array) -> Array:
    """A diverging coefficient has an infinite variance, and no covariance."""
    if estimates.direction is None or spec.backend.known_zero(estimates.diverging):
        return cov
    xp, either = spec.xp, estimates.diverging[:, :, None] | estimates.diverging[:, None, :]
    return xp.where(either, xp.where(spec.backend.eye(cov.shape[-1], cov) > 0, xp.inf, xp.full_like(cov, xp.nan)), cov)


def estimable(spec: Spec, estimates: Estimates) -> Array:
    return estimable_coefficients(spec, estimates) & ~estimates.diverging


def z_ratio(spec: Spec, estimates: Estimates, value: Array, se: Array, spread: Array, testable: Array) -> Array:
    """`value` over `se`, where `spread` is `se` at unit scale."""
    xp = spec.xp
    testable = testable & ~xp.isnan(se) & ~((se == 0) & (value == 0)) & (spread != 0)
    if estimates.pearson is not None:
        # In an exact fit, such as that of a constant response, an effect of 0 is rounding over rounding.
        own = norms(cov_root(spec, estimates), xp)
        level = 0.0 if spec.model.eta_has_units or not spec.intercept else spec.backend.eye(own.shape[1], own)[:1, :]
        sizes = (xp.abs(estimates.coef) + level) / xp.where(own > 0, own, xp.inf)
        noise = 32 * spec.tolerances.eps * xp.max(sizes, axis=1, keepdims=True)
        testable = testable & ~((estimates.pearson[:, None] <= noise * noise) & (xp.abs(value) <= noise * spread))
    return xp.where(testable, xp.where(testable, value, 0.0) / xp.where(testable, se, 1.0), xp.nan)


def z_values(spec: Spec, solution: Solution) -> Array:
    estimates = solution.estimates
    spread = norms(uncenter(cov_root(spec, estimates), estimates.center, spec.xp), spec.xp)
    return z_ratio(spec, estimates, solution.coef, solution.se, spread, estimable(spec, estimates))


def p_values(spec: Spec, solution: Solution) -> Array:
    return two_sided(spec, solution.estimates, z_values(spec, solution))


def log_p_values(spec: Spec, solution: Solution) -> Array:
    return log_two_sided(spec, solution.estimates, z_values(spec, solution))


def wald_interval(spec: Spec, solution: Solution, level: float) -> Array:
    xp, estimates = spec.xp, solution.estimates
    width = xp.where(estimable(spec, estimates), solution.se, xp.nan) * quantile(spec, estimates, level)[:, None]
    return xp.stack([solution.coef - width, solution.coef + width], axis=-1)


def _functions(spec: Spec, estimates: Estimates, functions: Array, constrained: bool) -> tuple[Array, Array]:
    """The values, and a root of their unscaled covariance."""
    xp, half = spec.xp, cov_root(spec, estimates)
    if estimates.center is not None:
        functions = functions - functions[:, :, :1] * estimates.center[:, None, :]
    value, spread = apply(functions, estimates.coef, xp), xp.matmul(functions, half)
    if constrained:  # A function that is held fixed is left a variance by rounding, and a value if it is held at 0.
        terms = (
            norms(functions / estimates.lengths[:, None, :], xp)
            * xp.max(norms(half, xp) * estimates.lengths, axis=1)[:, None]
        )
        fixed = norms(spread, xp) < terms * spec.tolerances.clear
        sizes = (
            norms(functions / estimates.lengths[:, None, :], xp)
            * norms(estimates.coef * estimates.lengths, xp)[:, None]
        )
        zero = fixed & (xp.abs(value) < sizes * spec.tolerances.clear)
        value, spread = xp.where(zero, 0.0, value), xp.where(fixed[:, :, None], 0.0, spread)
    return value, spread


def estimate(
    spec: Spec, estimates: Estimates, functions: Array, constants: Array | None, constrained: bool
) -> Estimate:
    xp, good = spec.xp, is_estimable(spec, estimates, functions)
    value, spread = _functions(spec, estimates, functions, constrained)
    value, se = value if constants is None else value + constants, standard_errors(spec, estimates, spread)
    z = z_ratio(spec, estimates, value, se, norms(spread, xp), good)
    return Estimate(xp.where(good, value, xp.nan), xp.where(good, se, xp.nan), z, two_sided(spec, estimates, z), good)


def wald_test(
    spec: Spec, estimates: Estimates, functions: Array, constants: Array | None, constrained: bool
) -> Outcome:
    """Rows that repeat what others say add no degrees of freedom."""
    xp, (scale, undefined) = spec.xp, covariance_scale(spec, estimates)
    value, spread = _functions(spec, estimates, functions, constrained)
    value = value if constants is None else value + constants
    good = xp.all(is_estimable(spec, estimates, functions) & xp.all(xp.isfinite(spread), axis=2), axis=1) & ~undefined
    if estimates.unmeasured is not None:
        good = good & ~xp.any(is_unmeasured(spec, estimates, spread), axis=1)
    spread = xp.where(good[:, None, None], spread, 0.0)
    lengths = norms(spread, xp)
    lengths = xp.where(lengths > 0, lengths, 1.0)
    unit = spread / lengths[:, :, None]
    left, values, _ = xp.linalg.svd(spec.backend.stop_gradient(unit), full_matrices=False)
    kept = values > spec.tolerances.clear * values[:, :1]
    whiten = left / xp.where(kept, values, xp.inf)[:, None, :]
    if constrained:  # A hypothesis that contradicts the restrictions has a part that no variance bears on.
        along = apply(left, apply_transpose(left, value / lengths, xp) * spec.floats(kept), xp)
        good = good & (norms(value / lengths - along, xp) <= spec.tolerances.eps**0.5 * (1 + norms(along, xp)))
    # Whitened, the covariance is the identity. Solving with it all the same carries its derivatives.
    white, turned = xp.matmul(whiten.mT, unit), apply_transpose(whiten, value / lengths, xp)
    gram = xp.matmul(white if estimates.meat is None else xp.matmul(white, finite_meat(spec, estimates)), white.mT)
    identity = spec.backend.eye(kept.shape[1], unit)
    gram = gram + xp.astype(~kept, spec.dtype)[:, None, :] * identity
    if estimates.meat is not None:
        good = good & _is_regular(spec, estimates, gram, kept)
        gram = xp.where(good[:, None, None], gram, identity)
    df = xp.sum(xp.astype(kept, spec.dtype), axis=1)
    chi_square = xp.vecdot(turned, solve_positive(gram, turned, spec.backend)) / scale
    return outcome_of(spec, estimates, blank(spec, ~good, chi_square), df)


def _is_regular(spec: Spec, estimates: Estimates, gram: Array, kept: Array) -> Array:
    """Whether a sandwich gives every tested direction a variance. With fewer clusters than those, it cannot."""
    xp = spec.xp
    size = xp.max(xp.linalg.diagonal(finite_meat(spec, estimates)), axis=1)[:, None, None]
    relative = xp.where(kept[:, :, None] & (size > 0), gram / xp.where(size > 0, size, 1.0), gram)
    values = xp.linalg.svd(spec.backend.stop_gradient(relative), full_matrices=False)[1]
    return xp.min(values, axis=1) > spec.tolerances.eps**0.5


def _row_variances(spec: Spec, estimates: Estimates, design: Design) -> Array:
    xp, half = spec.xp, cov_root(spec, estimates)
    plain = with_design(spec, design, design.quadratic, half)
    if estimates.meat is None:
        return plain * finite_scale(spec, estimates)[0][:, None]
    # A sandwich may have no Cholesky factor, but a·b is (|a + b|² − |a − b|²)/4. Their sizes are made alike first.
    meat = finite_meat(spec, estimates)
    size = xp.mean(xp.abs(xp.linalg.diagonal(spec.backend.stop_gradient(meat))), axis=1)
    size = xp.maximum(size, spec.tolerances.tiny)
    other = xp.matmul(half, meat / size[:, None, None])
    products = (design.quadratic(half + other, xp) - design.quadratic(half - other, xp)) / 4
    unknown = products < -spec.tolerances.clear * plain  # Multi-way clusters can give a negative variance.
    if estimates.unmeasured is not None:
        unknown = unknown | (
            design.quadratic(xp.matmul(half, estimates.unmeasured), xp) > unmeasured_share(spec) * plain
        )
    return xp.where(unknown, xp.nan, xp.maximum(products, 0.0) * size[:, None])


def prediction(spec: Spec, data: Data, estimates: Estimates, future: bool, level: float) -> Prediction:
    xp, model, rows = spec.xp, spec.model, Predictor.of(spec, data, estimates)
    eta, scale, undefined = rows.eta, finite_scale(spec, estimates)[0], covariance_scale(spec, estimates)[1]
    variance = _row_variances(spec, estimates, rows.design)
    eta_se, mean, slope = root(variance, xp), rows.mean(spec), model.link.derivative(eta, xp) * rows.trials
    variance = variance * slope * slope
    if future:
        own = scale[:, None] * rows.trials * model.variance(eta, estimates.alpha, xp)
        variance = variance + (own if data.weights is None else own / spec.floats(data.weights))
    mean_se, width = root(variance, xp), quantile(spec, estimates, level)[:, None]
    if future:
        low, high = model.family.mean_range
        lower = xp.maximum(mean - width * mean_se, low)
        upper = xp.minimum(mean + width * mean_se, high * rows.trials if spec.counts_successes else high)
    else:
        lower, upper = (end * rows.trials for end in _mean_interval(spec, eta, width * eta_se))

    good = estimable_rows(spec, data, estimates) & ~rows.holes
    if rows.move is not None:  # A row that goes along with the diverging coefficients has no errors.
        eta_se, mean_se = xp.where(rows.move == 0, eta_se, xp.inf), xp.where(rows.move == 0, mean_se, xp.nan)
    eta_se, mean_se = (
        blank(spec, undefined, (rows.shown(spec, eta_se))),
        blank(spec, undefined, rows.shown_count(spec, mean_se)),
    )
    lower, upper = (
        blank(spec, undefined, rows.shown_count(spec, xp.where(good, end, xp.nan))) for end in (lower, upper)
    )
    return Prediction(rows.shown(spec, eta), eta_se, rows.shown_count(spec, mean), mean_se, lower, upper, good)


def arbitrary(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Which rows have a prediction that depends on the choice among equally good coefficients."""
    rows = Predictor.of(spec, data, estimates)
    return ~estimable_rows(spec, data, estimates._replace(unknown=estimates.aliased)) & ~rows.holes


def _mean_interval(spec: Spec, eta: Array, width: Array) -> tuple[Array, Array]:
    """The interval for η as means. An end beyond a boundary or a pole stops there."""
    xp, model = spec.xp, spec.model
    ends = []
    for end in (eta - width, eta + width):
        mean = row_by_row(spec, lambda eta: model.link.inverse(eta, xp), end)
        for boundary in model.boundaries:
            mean = xp.where((boundary.eta - end) * boundary.outward <= 0, boundary.mean, mean)
        ends.append(xp.where(end * eta <= 0, xp.sign(eta) * xp.inf, mean) if model.has_pole else mean)
    return xp.minimum(*ends), xp.maximum(*ends)
