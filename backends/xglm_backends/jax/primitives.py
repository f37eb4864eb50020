"""What JAX's primitives here have in common: they take and give the flattened arrays of trees."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad

from xglm_backends.protocol import Array


def primitive(name: str) -> Primitive:
    made = Primitive(f"xglm_{name}")
    made.multiple_results = True
    return made


def zero_for(array: Array) -> Any:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def without_derivative(made: Primitive) -> None:
    """Have its results count as constants. A `stop_gradient` before it need not survive every transformation."""

    def rule(primals: Sequence[Array], _: Any, **parameters: Any) -> tuple[Any, Any]:
        results = made.bind(*primals, **parameters)
        return results, list(map(zero_for, results))

    ad.primitive_jvps[made] = rule


def with_batch_axis(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Make the axis of a `vmap` the first batch axis. It has length 1 in an array that is not mapped over."""
    return [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arrays, axes, strict=True)]
