"""JAX: compiled loops and branches, and implicit derivatives of any order."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from xglm_backends import threads
from xglm_backends.generic import Array, Backend, Index, Namespace, T, scipy_special
from xglm_backends.trees import leaves, tree_map

_NATIVE = {"gammaln": jax.scipy.special.gammaln, "ndtri": jax.scipy.special.ndtri}


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _matrix_by_matrix(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, keep a LAPACK routine from ever seeing a stack, also under vmap. Not for differentiating.

    jaxlib 0.10 splits a stack over XLA's thread pool and waits inside that pool. As many such calls at
    once as there are cores hang for ever.
    """

    def call(matrices: Array, **options: Any) -> Any:
        one = partial(factorise, **options)
        if not _on_cpu():
            return one(matrices)
        return jax.vmap(jax.custom_batching.sequential_vmap(one))(matrices)

    return jax.jit(call, static_argnames=("mode", "full_matrices"))


@jax.jit
def _eliminate_in_a_loop(matrices: Array) -> Array:
    """R⁻¹ by reducing [G | I] to [R | R⁻ᵀ]. It is quick to compile, and needs no LAPACK."""
    size = matrices.shape[-1]
    rows = jnp.arange(size)[:, None]

    def step(j: Array, both: Array) -> Array:
        row = both[:, j, :] * lax.rsqrt(both[:, j, j])[:, None]
        below = jnp.where(rows > j, row[:, :size, None], 0)
        return jnp.where(rows == j, row[:, None, :], both - below * row[:, None, :])

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    return lax.fori_loop(0, size, step, jnp.concatenate([matrices, identity], axis=2))[:, :, size:].mT


def _library_inverse(matrices: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return lax.linalg.triangular_solve(lax.linalg.cholesky(matrices), identity, left_side=True, lower=True).mT


_qr = _matrix_by_matrix(jnp.linalg.qr)
_XP = Namespace(
    jnp,
    # Recent GPUs round the inputs of a product to ten bits unless asked not to.
    matmul=partial(jnp.matmul, precision="highest"),
    vecdot=lambda a, b, axis=-1: jnp.sum(a * b, axis=axis),
    linalg=Namespace(jnp.linalg, qr=_qr, svd=_matrix_by_matrix(jnp.linalg.svd), inv=_matrix_by_matrix(jnp.linalg.inv)),
)
_MOST_LANES = 8
_rare = ContextVar("rare", default=False)  # Whether what is being traced is seldom run, so should compile quickly.
_registered: set[type] = set()


@cache
def _jit(function: Callable[..., T]) -> Any:
    return jax.jit(function, static_argnums=0)


def _like(model: T, tree: Any) -> T:
    """`tree` in the shapes and dtypes of `model`, as the carry of a loop must be."""
    return tree_map(lambda old, new: jnp.broadcast_to(new, old.shape).astype(old.dtype), model, tree)


def _as_rare(trace: Callable[[], T]) -> T:
    token = _rare.set(True)
    try:
        return trace()
    finally:
        _rare.reset(token)


class JaxBackend(Backend):
    mutable = False

    def device(self, like: Array) -> None:
        return None  # Naming a device breaks sharded arrays; uncommitted arrays follow the others.

    def place(self, values: Any, device: str | None) -> Array:
        if values.dtype == np.float64:
            jax.config.update("jax_enable_x64", True)
        platform, _, number = (device or "").partition(":")
        return jax.device_put(values, jax.devices(platform or None)[int(number or 0)])

    def default_float(self, like: Array) -> Any:
        return jnp.result_type(float)

    def to_numpy(self, array: Array) -> Any:
        return np.asarray(array)

    def take(self, array: Array, index: Index) -> Array:
        return array[index] if isinstance(index, slice) else array.at[index].get(mode="promise_in_bounds")

    def special(self, name: str, *arguments: Array) -> Array:
        if name in _NATIVE:
            return _NATIVE[name](*arguments)
        if not self.traced(arguments):
            return super().special(name, *arguments)
        result = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*(a.shape for a in arguments)), arguments[-1].dtype)
        arguments = tuple(jnp.broadcast_arrays(*arguments))
        return jax.pure_callback(partial(scipy_special, name), result, *arguments, vmap_method="broadcast_all")

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        count, size, _ = matrices.shape
        if count > 24 and size < 11 and not _rare.get():  # Unrolled elimination is fastest, but slow to compile.
            return None
        if size <= (64 if count == 1 else 14):  # A single fit may be one lane of a vmap, and so a stack for LAPACK.
            return _eliminate_in_a_loop(matrices)
        return lax.map(_library_inverse, matrices) if _on_cpu() else _library_inverse(matrices)

    def upper_triangle(self, matrices: Array) -> Array:
        return _qr(matrices, mode="r")

    def running(self, like: Array) -> AbstractContextManager[Any]:
        return nullcontext()

    def compiled(self, function: Callable[..., T]) -> Callable[..., T]:
        return _jit(function)

    def traced(self, tree: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves(tree))

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        if not self.traced(state):
            return super().loop(unfinished, step, state)
        return lax.while_loop(unfinished, lambda old: _like(old, step(old)), state)

    def when(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not self.traced(flags):
            return super().when(flags, compute, otherwise)
        # Under vmap a cond would always run `compute`. A loop of one turn runs only if some lane needs it.
        # A barrier ties its inputs to the loop's flag, or XLA would hoist the work out of the loop.
        program = _as_rare(jax.make_jaxpr(lambda: _like(otherwise, compute())))

        def turn(state: tuple[Array, T]) -> tuple[Array, T]:
            inputs = lax.optimization_barrier((state[0], program.consts))[1]
            outputs = jax.core.eval_jaxpr(program.jaxpr, inputs)
            return False, jax.tree.unflatten(jax.tree.structure(otherwise), outputs)

        return lax.while_loop(lambda state: state[0], turn, (jnp.any(flags), otherwise))[1]

    def unless_skipped(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not self.traced(flags):
            return compute()
        return lax.cond(jnp.any(flags), lambda: _like(otherwise, compute()), lambda: otherwise)

    def block_elements(self, like: Array) -> int:
        if jax.device_count() > 1:  # Blocks would gather a sharded batch on one device.
            return 2**62
        if _on_cpu():
            return 2**18
        memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        return memory // 128

    def slice_elements(self, like: Array) -> None:
        return None

    def shrinks(self, like: Array) -> bool:
        return False

    def lanes(self, tree: Any, number_of_blocks: int) -> int:
        # A compiled loop over small blocks keeps little more than one core busy.
        if number_of_blocks < 8 or not _on_cpu() or self.traced((tree, jnp.add(0, 0))):
            return 1
        return min(_MOST_LANES, number_of_blocks // 4)

    def side_by_side(self, function: Callable[..., T], static: Any, tree: Any, items: Sequence[int]) -> list[T]:
        compiled = _jit(function)
        compiled.lower(static, tree, items[0]).compile()  # Once, not in every thread. JAX caches it.
        wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device

        def run(item: int) -> T:
            with jax.enable_x64(wide), jax.default_device(device):  # A new thread has the global settings.
                return jax.block_until_ready(compiled(static, tree, item))

        return threads.each(run, items)

    def map(self, function: Callable[[Index], T], count: int, block: int) -> T:
        if count <= block:
            return function(slice(0, count))
        number = -(-count // block)
        size = -(-count // number)
        indices = jnp.minimum(jnp.arange(number * size), count - 1).reshape(number, size)
        return tree_map(lambda a: a.reshape(-1, *a.shape[2:])[:count], lax.map(function, indices))

    def redo(self, function: Callable[[Index], T], flags: Array, results: T, block: int) -> T:
        count = flags.shape[0]
        if count == 1 or jax.device_count() > 1:

            def keep(old: Array, new: Array) -> Array:
                return jnp.where(flags.reshape(-1, *[1] * (old.ndim - 1)), new, old)

            return self.when(flags, lambda: tree_map(keep, results, function(slice(0, count))), results)
        size = min(count, max(1, block // 8))  # Flagged fits are few, and each block waits for its slowest.
        wanted = jnp.sum(flags)
        order = jnp.argsort(~flags, stable=True)

        def step(state: tuple[Array, T]) -> tuple[Array, T]:
            done, whole = state
            index = order[jnp.minimum(done + jnp.arange(size), wanted - 1)]
            return done + size, tree_map(lambda a, new: a.at[index].set(new), whole, _as_rare(partial(function, index)))

        return lax.while_loop(lambda state: state[0] < wanted, step, (0 * wanted, results))[1]

    def register(self, container: Any) -> None:
        if container not in _registered:
            _registered.add(container)
            jax.tree_util.register_pytree_node(container, container._flatten, container._unflatten)

    def tracks(self, tree: Any) -> bool:
        return self.traced(tree)

    def stop_gradient(self, tree: T) -> T:
        return tree_map(lax.stop_gradient, tree)

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        value, linear = jax.linearize(function, point)
        column = jax.vmap(lambda unit: linear(jnp.broadcast_to(unit, point.shape)), out_axes=-1)
        return value, column(self.eye(point.shape[-1], point))

    def implicit(self, polish: Callable[[Any, T], T], inputs: Any, solution: T) -> T:
        @jax.custom_jvp
        def attach(inputs: Any, solution: T) -> T:
            return solution

        @attach.defjvp
        def tangent(primals: Any, tangents: Any) -> tuple[T, T]:
            # A Newton step is flat in its starting point, so its partial derivative is the whole one.
            # Starting from `attach` itself makes that true at every order.
            optimum = attach(*primals)
            return optimum, jax.jvp(lambda data: polish(data, optimum), primals[:1], tangents[:1])[1]

        return attach(inputs, solution)


BACKEND = JaxBackend("jax", _XP)
