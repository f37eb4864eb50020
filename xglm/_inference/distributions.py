"""Tails and quantiles of test statistics: the normal and χ² laws at a known scale, else Student's and F."""

import math

from xglm._problem.solution import Estimates, denominator_df
from xglm._problem.spec import Spec
from xglm_backends import Array
from xglm_backends.series import erfcx


def _df(spec: Spec, estimates: Estimates, like: Array) -> Array | None:
    if (df := denominator_df(spec, estimates)) is None:
        return None
    df = spec.backend.stop_gradient(spec.floats(df))
    return df[(..., *[None] * (like.ndim - df.ndim))]


def two_sided(spec: Spec, estimates: Estimates, z: Array) -> Array:
    """The p-value of an estimate over its standard error. The tail is computed itself, never as 1 − p."""
    xp = spec.xp
    if denominator_df(spec, estimates) is not None:
        return upper_tail(spec, estimates, z * z, xp.ones_like(z))
    return xp.minimum(erfcx(xp.abs(z) * math.sqrt(0.5), spec.bits) * xp.exp(-z * z / 2), 1.0)


def log_two_sided(spec: Spec, estimates: Estimates, z: Array) -> Array:
    xp = spec.xp
    if denominator_df(spec, estimates) is not None:
        return log_upper_tail(spec, estimates, z * z, xp.ones_like(z))
    return xp.minimum(xp.log(erfcx(xp.abs(z) * math.sqrt(0.5), spec.bits)) - z * z / 2, 0.0)


def log_upper_tail(spec: Spec, estimates: Estimates, statistic: Array, df: Array) -> Array:
    return log_tail(spec, statistic, df, _df(spec, estimates, statistic))


def log_tail(spec: Spec, statistic: Array, df: Array, df_scale: Array | None) -> Array:
    """The log of the upper tail of F, or of χ² if the scale has no degrees of freedom because it is known."""
    if df_scale is not None:
        return spec.backend.special("log_fdtrc", df, df_scale, statistic)
    return spec.backend.special("log_chdtrc", df, statistic)


def upper_tail(spec: Spec, estimates: Estimates, statistic: Array, df: Array) -> Array:
    """The p-value of a χ² statistic, or of an F statistic if the fit's tests have a denominator."""
    if (below := _df(spec, estimates, statistic)) is not None:
        return spec.backend.special("fdtrc", df, below, statistic)
    return spec.backend.special("chdtrc", df, statistic)


def quantile(spec: Spec, estimates: Estimates, level: float) -> Array:
    """The half-width of an interval, in standard errors. Shape (batch,)."""
    return half_width(spec, _df(spec, estimates, estimates.deviance), estimates.deviance, level)


def half_width(spec: Spec, df: Array | None, like: Array, level: float) -> Array:
    """Likewise for Student's law on `df`, or for None the normal law, in the shape of `like`."""
    tail = spec.backend.full(like.shape, (1 - level) / 2, like)
    if df is None:
        return -spec.backend.special("ndtri", tail)
    return -spec.backend.special("stdtrit", spec.xp.where(df > 0, df, 1.0), tail)  # Without df, errors are NaN already.
