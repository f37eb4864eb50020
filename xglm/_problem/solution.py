"""The result of a block of fits, with nothing in it that grows with the rows.

The covariance is kept as a root: cov = scale · root · rootᵀ, or root · meat · rootᵀ for a robust one.
"""

from typing import NamedTuple

import numpy as np

from xglm._linalg.centring import uncenter
from xglm._linalg.products import root as square_root
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.operations import Like
from xglm_backends.protocol import blocks

_SANDWICH_ROUNDINGS = 16  # In units of ε. Less is no variance: the rows that bear on the function all fit themselves.
_COLUMNS_AT_A_TIME = 32  # Of a sandwich, so that the errors of a large factor form no other p × p matrix.


class Estimates(NamedTuple):
    """What a fit has found, from which every figure follows.

    For a separated fit it describes the limit: the fit of the remaining rows, and the direction in which the others
    go. An invalid fit has zeros, since NaN would spread to the derivatives of inputs that the batch shares.
    """

    coef: Array  #: For the centred columns, in which predictions keep all their digits.
    #: Its `unknown` columns are an orthonormal basis of what the rows do not determine, for columns as given
    #: and scaled by `lengths`. The others are a root of the unscaled covariance of `coef`. Under a lasso
    #: it may have fewer columns than rows, and the next two then have an entry for each of those columns.
    root_and_null: Array
    unknown: Array
    aliased: Array  #: The `unknown` columns that span the null space of the whole design. Separation adds the rest.
    center: Array | None
    lengths: Array
    noise: Array  #: The rounding error to expect in the `unknown` columns.
    deviance: Array  #: Without the infinite constant of a gamma fit with zeros.
    infinite: Array | None
    pearson: Array | None
    alpha: Array | None
    alpha_information: Array | None  #: For an estimated α, with the means held fixed.
    rank: Array
    count: Array
    df_resid: Array
    df_scale: Array  #: The degrees of freedom of `pearson`: `df_resid`, but for rows that are predicted perfectly.
    n_iter: Array
    status: Array
    diverging: Array
    direction: Array | None  #: Moves each separated row outwards by 1 or more, and no other. Else 0.
    distance: Array  #: How far along it the reported coefficients lie. Both are None if the model cannot separate.
    #: Of a robust covariance, which is root · meat · rootᵀ. None for the model's own, where it is the scale.
    meat: Array | None = None
    #: In the meat's coordinates, the projector onto what rows of leverage 1 determine. HC2 and HC3 have no error there.
    unmeasured: Array | None = None
    robust_df: Array | None = None  #: Of the t and F laws that allow for few clusters.
    known_scale: Array | None = None  #: If it is differentiated. It then takes the place of the one in the options.
    #: The scale by empirical Bayes over a batch, and its degrees of freedom. It takes the place of any other.
    moderated_scale: Array | None = None
    moderated_df: Array | None = None


class Solution(NamedTuple):
    """The estimates, and the figures that nearly every caller reads."""

    estimates: Estimates
    coef: Array
    se: Array
    deviance: Array
    scale: Array


def solution_like(spec: Spec, data: Data) -> Solution:
    """Return the shape and the dtype of each array in the solution for these data."""
    batch, size, real = data.batch, spec.coefficients(data), np.dtype(f"float{spec.bits}")
    number, vector = Like(batch, real), Like((*batch, size), real)
    count, marks = Like(batch, np.dtype(np.int32)), Like((*batch, size), np.dtype(bool))
    df = number if spec.penalty.has_strength else count
    estimates = Estimates(
        coef=vector,
        root_and_null=Like((*batch, size, size), real),
        unknown=marks,
        aliased=marks,
        center=vector if spec.intercept else None,
        lengths=vector,
        noise=number,
        deviance=number,
        infinite=Like(batch, np.dtype(bool)) if spec.model.infinite_at_zero else None,
        pearson=number if spec.scale is None else None,
        alpha=None if data.alpha is None else number,
        alpha_information=number if spec.estimate_alpha else None,
        rank=count,
        count=count,
        df_resid=df,
        df_scale=df,
        n_iter=count,
        status=count,
        diverging=marks,
        direction=vector if spec.can_separate else None,
        distance=number if spec.can_separate else None,
    )
    return Solution(estimates=estimates, coef=vector, se=vector, deviance=number, scale=number)


def with_center(spec: Spec, estimates: Estimates, center: Array) -> Estimates:
    """Express the same estimates for columns that have another centre."""
    xp, shift = spec.xp, estimates.center - center
    return estimates._replace(
        center=center,
        coef=uncenter(estimates.coef, shift, xp),
        root_and_null=uncenter(cov_root(spec, estimates), shift, xp) + null_basis(spec, estimates),
        direction=None if estimates.direction is None else uncenter(estimates.direction, shift, xp),
    )


def with_common_center(spec: Spec, data: Data, estimates: Estimates) -> Estimates:
    """Give the fits of a block that share a design one centre, so that their centred design is shared too."""
    xp, center = spec.xp, estimates.center
    if center is None or data.x.shape[0] > 1 or center.shape[0] == 1:
        return estimates
    # A fit has 0 for a column that it leaves alone, so the centre that is furthest from 0 serves best.
    most, least = xp.max(center, axis=0, keepdims=True), xp.min(center, axis=0, keepdims=True)
    return with_center(spec, estimates, spec.backend.stop_gradient(xp.where(most > -least, most, least)))


def flagged(estimates: Estimates, flags: int) -> Array:
    """Whether the status has any of these flags."""
    return estimates.status & int(flags) != 0


def cov_root(spec: Spec, estimates: Estimates) -> Array:
    """Return a root of the unscaled covariance of the centred coefficients."""
    return estimates.root_and_null * spec.floats(~estimates.unknown)[:, None, :]


def null_basis(spec: Spec, estimates: Estimates) -> Array:
    """Return an orthonormal basis of what the rows do not determine."""
    return estimates.root_and_null * spec.floats(estimates.unknown)[:, None, :]


def scale_is_estimated(spec: Spec, estimates: Estimates) -> bool:
    return spec.scale is None or estimates.moderated_scale is not None


def denominator_df(spec: Spec, estimates: Estimates) -> Array | None:
    """Return the degrees of freedom of the t and F laws, or None if tests use the normal and χ² laws."""
    for df in (estimates.robust_df, estimates.moderated_df):
        if df is not None:
            return df
    return estimates.df_scale if spec.scale is None else None


def without_sandwich(estimates: Estimates) -> Estimates:
    return estimates._replace(meat=None, unmeasured=None, robust_df=None)


def finite_scale(spec: Spec, estimates: Estimates) -> tuple[Array, Array]:
    """Return the scale, with 1 where there is none, and where that is."""
    xp = spec.xp
    known = estimates.known_scale if estimates.moderated_scale is None else estimates.moderated_scale
    if known is not None:
        undefined = flagged(estimates, Status.INVALID_DATA) | ~((known > 0) & xp.isfinite(known))
        return xp.where(undefined, 1.0, known), undefined
    if spec.scale is not None:
        return xp.full_like(estimates.deviance, spec.scale), flagged(estimates, Status.INVALID_DATA)
    undefined = flagged(estimates, Status.INVALID_DATA | Status.SATURATED) | ~(estimates.df_scale > 0)
    undefined = undefined | ~xp.isfinite(estimates.pearson)
    return xp.where(
        undefined, 1.0, estimates.pearson / xp.where(undefined, 1.0, spec.floats(estimates.df_scale))
    ), undefined


def blank(spec: Spec, undefined: Array, values: Array) -> Array:
    """Put NaN in the place of the undefined fits."""
    return spec.xp.where(undefined[(..., *[None] * (values.ndim - undefined.ndim))], spec.xp.nan, values)


def standard_errors(spec: Spec, estimates: Estimates, spread: Array) -> Array:
    """Return the errors of the linear functions whose products with the root are the rows of `spread`."""
    xp, meat, (scale, undefined) = spec.xp, estimates.meat, covariance_scale(spec, estimates)
    if meat is None:
        return blank(spec, undefined, square_root(xp.vecdot(spread, spread), xp) * square_root(scale, xp)[:, None])
    variances = _quadratic_form(spec, spread, meat)
    largest = xp.max(_finite(spec, xp.linalg.diagonal(meat)), axis=1, keepdims=True)
    unknown = variances < _SANDWICH_ROUNDINGS * spec.tolerances.eps * largest * xp.vecdot(spread, spread)
    if estimates.unmeasured is not None:
        unknown = unknown | is_unmeasured(spec, estimates, spread)
    return blank(spec, undefined, xp.where(unknown, xp.nan, square_root(xp.where(unknown, 1.0, variances), xp)))


def is_unmeasured(spec: Spec, estimates: Estimates, spread: Array) -> Array:
    """Which of those linear functions rest in part on a row of leverage 1, whose residual is 0 whatever its error."""
    share = unmeasured_share(spec)
    return _quadratic_form(spec, spread, estimates.unmeasured) > share * spec.xp.vecdot(spread, spread)


def unmeasured_share(spec: Spec) -> float:
    """The share of a variance that such rows may have by rounding. Their leverages are 1 to somewhat more digits."""
    return spec.tolerances.eps**0.5


def _quadratic_form(spec: Spec, vectors: Array, matrix: Array) -> Array:
    xp = spec.xp
    return sum(
        xp.vecdot(xp.matmul(vectors, _finite(spec, matrix[:, :, some])), vectors[:, :, some])
        for some in blocks(matrix.shape[2], _COLUMNS_AT_A_TIME)
    )


def covariance_scale(spec: Spec, estimates: Estimates) -> tuple[Array, Array]:
    """Return the factor on the covariance, as `finite_scale` does. A sandwich needs none, and a lasso has none."""
    if spec.penalty.has_corners:
        return spec.xp.ones_like(estimates.deviance), spec.xp.ones_like(estimates.status, dtype=spec.xp.bool)
    if estimates.meat is None:
        return finite_scale(spec, estimates)
    undefined = flagged(estimates, Status.INVALID_DATA) | ~spec.xp.all(spec.xp.isfinite(estimates.meat), axis=(1, 2))
    return spec.xp.ones_like(estimates.deviance), undefined


def finite_meat(spec: Spec, estimates: Estimates) -> Array:
    return _finite(spec, estimates.meat)


def _finite(spec: Spec, values: Array) -> Array:
    return spec.xp.where(spec.xp.isfinite(values), values, 0.0)


def present(spec: Spec, estimates: Estimates) -> Solution:
    """Derive the figures that users see, for the columns as they were given."""
    xp = spec.xp
    invalid, (scale, undefined) = flagged(estimates, Status.INVALID_DATA), finite_scale(spec, estimates)
    root = uncenter(cov_root(spec, estimates), estimates.center, xp)
    coef, deviance = uncenter(estimates.coef, estimates.center, xp), estimates.deviance
    se = standard_errors(spec, estimates, root)
    if estimates.direction is not None:
        way = uncenter(estimates.direction, estimates.center, xp) * estimates.distance[:, None]
        coef, se = (
            xp.where(estimates.diverging, coef + way, coef),
            xp.where(estimates.diverging & ~invalid[:, None], xp.inf, se),
        )
    if estimates.infinite is not None:
        deviance = xp.where(estimates.infinite, xp.inf, deviance)
    if spec.intercept and estimates.center is None:  # Every block of a batch must give the same arrays.
        estimates = estimates._replace(center=xp.zeros_like(estimates.coef))
    return Solution(
        estimates=estimates,
        coef=blank(spec, invalid, coef),
        se=se,
        deviance=blank(spec, invalid, deviance),
        scale=blank(spec, undefined, scale),
    )


def parameters(spec: Spec, estimates: Estimates) -> Array:
    """Return the effective number of coefficients that have finite estimates."""
    lost = spec.xp.sum(spec.floats(estimates.unknown & ~estimates.aliased), axis=1)
    return spec.floats(estimates.count) - spec.floats(estimates.df_resid) - lost


def perfect_rows(spec: Spec, estimates: Estimates) -> Array:
    """Count the rows that a separated fit predicts perfectly."""
    rest = spec.floats(estimates.df_scale) + parameters(spec, estimates)
    return spec.xp.round(spec.floats(estimates.count) - rest)
