"""Special functions on JAX arrays: JAX's own, or SciPy's through a callback."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special as native
from jax.scipy import stats

from xglm_backends.jax.meshes import varying, varying_axes
from xglm_backends.protocol import Array, scipy_special

NATIVE: dict[str, Callable[..., Array]] = {"gammaln": native.gammaln, "ndtri": native.ndtri}


def _log_chi_square_density(df: Array, statistic: Array) -> Array:
    return stats.chi2.logpdf(statistic, df)


def _log_f_density(df: Array, df_scale: Array, statistic: Array) -> Array:
    a, b, ratio = df / 2, df_scale / 2, df / df_scale
    kernel = native.xlogy(a - 1, statistic * ratio) - (a + b) * jnp.log1p(statistic * ratio)
    return kernel + jnp.log(ratio) - native.betaln(a, b)


#: The derivative of each in its last argument, from its value and its arguments. The others count as constants.
_SLOPES: dict[str, Any] = {
    "chdtrc": lambda _, *at: -jnp.exp(_log_chi_square_density(*at)),
    "fdtrc": lambda _, *at: -jnp.exp(_log_f_density(*at)),
    "log_chdtrc": lambda value, *at: -jnp.exp(_log_chi_square_density(*at) - value),
    "log_fdtrc": lambda value, *at: -jnp.exp(_log_f_density(*at) - value),
    "betainc": lambda _, a, b, x: stats.beta.pdf(x, a, b),
    "stdtrit": lambda value, df, _: 1 / stats.t.pdf(value, df),
}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_callback(name: str, *arguments: Array) -> Array:
    """For arguments of one shape."""
    result = jax.ShapeDtypeStruct(arguments[-1].shape, arguments[-1].dtype)
    value = jax.pure_callback(partial(scipy_special, name), result, *arguments, vmap_method="broadcast_all")
    return varying(varying_axes(arguments), value)


@by_callback.defjvp
def _tangent(name: str, arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value = by_callback(name, *arguments)
    slope = _SLOPES[name](value, *arguments)
    # A slope that is infinite at the end of its range, or NaN for a failed fit, must not spread to other entries.
    return value, jnp.where(jnp.isfinite(slope), slope, 0) * tangents[-1]
