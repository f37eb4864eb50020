"""The result of a block of fits, with nothing in it that grows with the rows."""

from typing import NamedTuple

from xglm._linalg.centring import uncenter
from xglm._linalg.products import root as square_root
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_SANDWICH_ROUNDINGS = 16  # In units of ε. Less is no variance: the rows that bear on the function all fit themselves.


class Core(NamedTuple):
    """Free of NaN for invalid fits, which would otherwise spread to the derivatives of shared inputs.

    For a separated fit it describes the limit: the fit of the remaining rows, and the way out for the others.
    """

    coef: Array  #: For the centred columns, in which predictions keep all their digits.
    #: Its `unknown` columns are an orthonormal basis of what the rows do not determine, for columns as given
    #: and scaled by `lengths`. The others are a root of the unscaled covariance of `coef`.
    packed: Array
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
    #: Of a robust covariance, which is root · middle · rootᵀ. None for the model's own, where it is the scale.
    middle: Array | None = None


class Solution(NamedTuple):
    """The core, and what nearly every caller reads."""

    core: Core
    coef: Array
    se: Array
    deviance: Array
    scale: Array


def flagged(core: Core, flags: int) -> Array:
    return core.status & int(flags) != 0


def root_of(spec: Spec, core: Core) -> Array:
    return core.packed * spec.floats(~core.unknown)[:, None, :]


def null_of(spec: Spec, core: Core) -> Array:
    return core.packed * spec.floats(core.unknown)[:, None, :]


def finite_scale(spec: Spec, core: Core) -> tuple[Array, Array]:
    """The scale with 1 where there is none, and where that is."""
    xp = spec.xp
    if spec.scale is not None:
        return xp.full_like(core.deviance, spec.scale), flagged(core, Status.INVALID_DATA)
    undefined = flagged(core, Status.INVALID_DATA | Status.SATURATED) | (core.df_scale <= 0)
    return xp.where(undefined, 1.0, core.pearson / xp.where(undefined, 1.0, spec.floats(core.df_scale))), undefined


def blank(spec: Spec, undefined: Array, values: Array) -> Array:
    """NaN for the undefined fits."""
    return spec.xp.where(undefined[(..., *[None] * (values.ndim - undefined.ndim))], spec.xp.nan, values)


def standard_errors(spec: Spec, core: Core, spread: Array) -> Array:
    """Of the functions whose products with the root are the rows of `spread`."""
    xp, (scale, undefined) = spec.xp, covariance_scale(spec, core)
    turned = spread if core.middle is None else xp.matmul(spread, finite_middle(spec, core))
    variances = xp.vecdot(turned, spread) * scale[:, None]
    if core.middle is None:
        return blank(spec, undefined, square_root(variances, xp))
    largest = xp.max(xp.linalg.diagonal(finite_middle(spec, core)), axis=1, keepdims=True)
    rounding = variances < _SANDWICH_ROUNDINGS * spec.limits.eps * largest * xp.vecdot(spread, spread)
    return blank(spec, undefined, xp.where(rounding, xp.nan, square_root(xp.where(rounding, 1.0, variances), xp)))


def covariance_scale(spec: Spec, core: Core) -> tuple[Array, Array]:
    """Like `finite_scale`, for the factor on the covariance. A sandwich needs none."""
    if core.middle is None:
        return finite_scale(spec, core)
    undefined = flagged(core, Status.INVALID_DATA) | ~spec.xp.all(spec.xp.isfinite(core.middle), axis=(1, 2))
    return spec.xp.ones_like(core.deviance), undefined


def finite_middle(spec: Spec, core: Core) -> Array:
    return spec.xp.where(spec.xp.isfinite(core.middle), core.middle, 0.0)


def present(spec: Spec, core: Core) -> Solution:
    xp = spec.xp
    invalid, (scale, undefined) = flagged(core, Status.INVALID_DATA), finite_scale(spec, core)
    root = uncenter(root_of(spec, core), core.center, xp)
    coef, deviance = uncenter(core.coef, core.center, xp), core.deviance
    se = standard_errors(spec, core, root)
    if core.direction is not None:
        way = uncenter(core.direction, core.center, xp) * core.distance[:, None]
        coef, se = xp.where(core.diverging, coef + way, coef), xp.where(core.diverging & ~invalid[:, None], xp.inf, se)
    if core.infinite is not None:
        deviance = xp.where(core.infinite, xp.inf, deviance)
    if spec.intercept and core.center is None:  # Every block of a batch must give the same arrays.
        core = core._replace(center=xp.zeros_like(core.coef))
    return Solution(
        core=core,
        coef=blank(spec, invalid, coef),
        se=se,
        deviance=blank(spec, invalid, deviance),
        scale=blank(spec, undefined, scale),
    )


def parameters(spec: Spec, core: Core) -> Array:
    """The effective number of coefficients that have finite estimates."""
    lost = spec.xp.sum(spec.floats(core.unknown & ~core.aliased), axis=1)
    return spec.floats(core.count) - spec.floats(core.df_resid) - lost
