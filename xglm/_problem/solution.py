"""The result of a block of fits, with nothing in it that grows with the rows."""

from typing import NamedTuple

from xglm._linalg.centring import uncenter
from xglm._linalg.factor import kept_columns
from xglm._linalg.products import root as square_root
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array


class Core(NamedTuple):
    """Free of NaN for invalid fits, which would otherwise spread to the derivatives of shared inputs."""

    coef: Array  #: For the centred columns, in which predictions keep all their digits.
    #: The first `rank` columns are a root of the unscaled covariance of `coef`. The others are `Rank.null`.
    packed: Array
    center: Array | None
    lengths: Array
    noise: Array
    deviance: Array  #: Without the infinite constant of a gamma fit with zeros.
    infinite: Array | None
    pearson: Array | None
    alpha: Array | None
    rank: Array
    count: Array
    df_resid: Array
    n_iter: Array
    status: Array
    diverging: Array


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
    return core.packed * kept_columns(core.rank, core.packed, spec.backend)[:, None, :]


def null_of(spec: Spec, core: Core) -> Array:
    return core.packed * (1 - kept_columns(core.rank, core.packed, spec.backend))[:, None, :]


def finite_scale(spec: Spec, core: Core) -> tuple[Array, Array]:
    """The scale with 1 where there is none, and where that is."""
    xp = spec.xp
    if spec.scale is not None:
        return xp.full_like(core.deviance, spec.scale), flagged(core, Status.INVALID_DATA)
    undefined = flagged(core, Status.INVALID_DATA | Status.SATURATED)
    return xp.where(undefined, 1.0, core.pearson / xp.where(undefined, 1.0, spec.floats(core.df_resid))), undefined


def blank(spec: Spec, undefined: Array, values: Array) -> Array:
    """NaN for the undefined fits."""
    return spec.xp.where(undefined[(..., *[None] * (values.ndim - undefined.ndim))], spec.xp.nan, values)


def present(spec: Spec, core: Core) -> Solution:
    xp = spec.xp
    invalid, (scale, undefined) = flagged(core, Status.INVALID_DATA), finite_scale(spec, core)
    root = uncenter(root_of(spec, core), core.center, xp)
    se = square_root(xp.vecdot(root, root) * scale[:, None], xp)
    deviance = core.deviance
    if core.infinite is not None:
        deviance = xp.where(core.infinite, xp.inf, deviance)
    return Solution(
        core,
        blank(spec, invalid, uncenter(core.coef, core.center, xp)),
        blank(spec, undefined, se),
        blank(spec, invalid, deviance),
        blank(spec, undefined, scale),
    )
