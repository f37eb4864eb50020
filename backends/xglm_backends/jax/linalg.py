"""Factorisations of stacks in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xglm_backends import stacked
from xglm_backends.jax.platforms import by_platform
from xglm_backends.protocol import Array, Namespace

#: Recent GPUs round the inputs of a product to ten bits unless asked not to.
matmul = partial(jnp.matmul, precision="highest")


def vecdot(a: Array, b: Array, axis: int = -1) -> Array:
    return jnp.sum(a * b, axis=axis)


def _matrix_by_matrix(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, keep a LAPACK routine from ever seeing a stack, also under vmap. Not for differentiating.

    jaxlib 0.10 splits a stack over XLA's thread pool and waits inside that pool. As many such calls at
    once as there are cores hang for ever.
    """

    def call(matrices: Array, **options: Any) -> Any:
        one = partial(factorise, **options)
        return by_platform(matrices, jax.vmap(jax.custom_batching.sequential_vmap(one)), one)

    return jax.jit(call, static_argnames=("mode", "full_matrices"))


@jax.jit
def eliminate_in_a_loop(matrices: Array) -> Array:
    """R⁻¹ by reducing [G | I] to [R | R⁻ᵀ]. It is quick to compile, and needs no LAPACK."""
    size = matrices.shape[-1]
    rows = jnp.arange(size)[:, None]

    def step(j: Array, both: Array) -> Array:
        row = both[:, j, :] * lax.rsqrt(both[:, j, j])[:, None]
        below = jnp.where(rows > j, row[:, :size, None], 0)
        return jnp.where(rows == j, row[:, None, :], both - below * row[:, None, :])

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    return lax.fori_loop(0, size, step, jnp.concatenate([matrices, identity], axis=2))[:, :, size:].mT


def _by_library(matrices: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return lax.linalg.triangular_solve(lax.linalg.cholesky(matrices), identity, left_side=True, lower=True).mT


_one_by_one = _matrix_by_matrix(_by_library)


@jax.custom_jvp
def library_inverse(matrices: Array) -> Array:
    """R⁻¹ by the library's Cholesky factorisation."""
    return _one_by_one(matrices)


@library_inverse.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By products alone, since the library's own rule would hand LAPACK a stack."""
    root = library_inverse(*primals)
    turned = matmul(root.mT, matmul((tangents[0] + tangents[0].mT) / 2, root))
    return root, -matmul(root, (jnp.triu(turned) + jnp.triu(turned, 1)) / 2)


_library_qr = _matrix_by_matrix(jnp.linalg.qr)
_PRODUCTS = Namespace(jnp, matmul=matmul, vecdot=vecdot)


def upper_triangle(matrices: Array) -> Array:
    if not stacked.is_worth_stacking(matrices):
        return _library_qr(matrices, mode="r")
    return by_platform(matrices, partial(_library_qr, mode="r"), lambda a: stacked.gram_schmidt(a, _PRODUCTS)[1])


def _qr(matrices: Array) -> tuple[Array, Array]:
    return by_platform(
        matrices, lambda a: tuple(_library_qr(a)), lambda a: tuple(stacked.stacked_qr(_library_qr, _PRODUCTS, a))
    )


LINALG = Namespace(
    jnp.linalg,
    qr=_qr,
    svd=_matrix_by_matrix(jnp.linalg.svd),
    inv=_matrix_by_matrix(jnp.linalg.inv),
)
