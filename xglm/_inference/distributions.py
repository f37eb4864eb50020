"""Tails and quantiles of test statistics: the normal and χ² laws at a known scale, else Student's and F."""

import math

from xglm._problem.solution import Estimates, scale_is_estimated
from xglm._problem.spec import Spec
from xglm_backends import Array
from xglm_backends.series import erfcx


def _df(spec: Spec, estimates: Estimates, like: Array) -> Array:
    df = estimates.df_scale if estimates.moderated_df is None else estimates.moderated_df
    df = spec.backend.stop_gradient(spec.floats(df))
    return df[(..., *[None] * (like.ndim - df.ndim))]


def two_sided(spec: Spec, estimates: Estimates, z: Array) -> Array:
    """The p-value of an estimate over its standard error. The tail is computed itself, never as 1 − p."""
    xp = spec.xp
    if scale_is_estimated(spec, estimates):
        return upper_tail(spec, estimates, z * z, xp.ones_like(z))
    return xp.minimum(erfcx(xp.abs(z) * math.sqrt(0.5), spec.bits) * xp.exp(-z * z / 2), 1.0)


def log_two_sided(spec: Spec, estimates: Estimates, z: Array) -> Array:
    xp = spec.xp
    if scale_is_estimated(spec, estimates):
        return log_upper_tail(spec, estimates, z * z, xp.ones_like(z))
    return xp.minimum(xp.log(erfcx(xp.abs(z) * math.sqrt(0.5), spec.bits)) - z * z / 2, 0.0)


def log_upper_tail(spec: Spec, estimates: Estimates, statistic: Array, df: Array) -> Array:
    estimated = scale_is_estimated(spec, estimates)
    return log_tail(spec, statistic, df, _df(spec, estimates, statistic) if estimated else None)


def log_tail(spec: Spec, statistic: Array, df: Array, df_scale: Array | None) -> Array:
    """The log of the upper tail of F, or of χ² if the scale has no degrees of freedom because it is known."""
    if df_scale is not None:
        return spec.backend.special("log_fdtrc", df, df_scale, statistic)
    return spec.backend.special("log_chdtrc", df, statistic)


def upper_tail(spec: Spec, estimates: Estimates, statistic: Array, df: Array) -> Array:
    """The p-value of a χ² statistic, or of an F statistic if the scale is estimated."""
    if scale_is_estimated(spec, estimates):
        return spec.backend.special("fdtrc", df, _df(spec, estimates, statistic), statistic)
    return spec.backend.special("chdtrc", df, statistic)


def quantile(spec: Spec, estimates: Estimates, level: float) -> Array:
    """The half-width of an interval, in standard errors. Shape (batch,)."""
    tail = spec.backend.full(estimates.status.shape, (1 - level) / 2, estimates.coef)
    if scale_is_estimated(spec, estimates):
        df = _df(spec, estimates, tail)  # Without any, the errors are NaN already.
        return -spec.backend.special("stdtrit", spec.xp.where(df > 0, df, 1.0), tail)
    return -spec.backend.special("ndtri", tail)
