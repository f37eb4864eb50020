"""JAX: compiled loops and branches, and implicit derivatives of any order."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xglm_backends.jax import derivatives, handover
from xglm_backends.jax import linalg as jax_linalg
from xglm_backends.jax import special as jax_special
from xglm_backends.jax.float64 import in_float64
from xglm_backends.jax.meshes import gathered, is_spread, replicated, varying, varying_axes, with_automatic_axes
from xglm_backends.jax.platforms import is_tracing, lies_on_one_nvidia_gpu, lowering_for_cuda, platform_of
from xglm_backends.operations import Operation, Sensitivity
from xglm_backends.protocol import Array, Backend, Check, Index, KernelOptions, Namespace, T, device_elements, in_numpy
from xglm_backends.trees import leaves, tree_map

_XP = Namespace(jnp, matmul=jax_linalg.matmul, vecdot=jax_linalg.vecdot, linalg=jax_linalg.LINALG)
_MOST_REDONE = 256  # Fits in a block of hard ones.
_rare = ContextVar("rare", default=False)  # Whether what is being traced is seldom run, so should compile quickly.
#: Inside `shard_map`, the axes along which the inputs differ. A loop's carry, and both sides of a branch, must too.
_varying: ContextVar[frozenset[Any]] = ContextVar("varying", default=frozenset())
_spread = ContextVar("spread", default=False)  # Whether any input of what is being traced is sharded.
_registered: set[type] = set()


@contextmanager
def _standard_promotion() -> Iterator[None]:
    """The Array API's broadcasting, whatever checks the user has asked for in code of their own."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _jit(function: Callable[..., T]) -> Any:
    return _jit_for(function, lowering_for_cuda.get())


@cache
def _jit_for(function: Callable[..., T], _cuda: bool) -> Any:
    """A trace that may launch a CUDA kernel must not serve another platform."""

    @wraps(function)
    def program(static: Any, *trees: Any) -> T:
        axes, spread = _varying.set(varying_axes(trees)), _spread.set(is_spread(trees))
        try:
            with _standard_promotion():
                return with_automatic_axes(partial(function, static), *trees)
        finally:
            _varying.reset(axes)
            _spread.reset(spread)

    return jax.jit(program, static_argnums=0)


def _while(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    axes = _varying.get()
    return lax.while_loop(unfinished, lambda old: varying(axes, step(old)), varying(axes, state))


def _cond(flags: Array, compute: Callable[[], T], otherwise: T) -> T:
    axes = _varying.get()
    return lax.cond(
        jnp.any(flags), lambda: varying(axes, _like(otherwise, compute())), lambda: varying(axes, otherwise)
    )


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
    has_kernels = True
    always_compiles = True
    foresees_shapes = True

    def device(self, like: Array) -> None:
        return None  # Naming a device breaks sharded arrays; uncommitted arrays follow the others.

    def on_host(self, like: Array) -> bool:
        return platform_of(like) == "cpu"

    def place(self, values: Any, device: str | None) -> Array:
        if values.dtype == np.float64:
            jax.config.update("jax_enable_x64", True)
        platform, _, number = (device or "").partition(":")
        return jax.device_put(values, jax.devices(platform or None)[int(number or 0)])

    def default_float(self, like: Array) -> Any:
        return jnp.result_type(float)

    def to_numpy(self, array: Array) -> Any:
        return np.asarray(array)

    def from_host(self, tree: T, like: Array) -> T:
        return handover.from_host(tree, [like])

    def has_float64(self, like: Array) -> bool:
        return platform_of(like) in ("cpu", "gpu")

    @contextmanager
    def float64(self, wanted: bool) -> Iterator[Callable[..., Any]]:
        before = jax.config.jax_enable_x64

        def outside(function: Callable[..., T], *arguments: Any) -> T:
            with jax.enable_x64(before):
                return function(*arguments)

        with jax.enable_x64(before or wanted):
            yield outside

    def unsharded(self, array: Array) -> Array:
        return replicated(array)

    def take(self, array: Array, index: Index) -> Array:
        return array[index] if isinstance(index, slice) else gathered(array, index)

    def special(self, name: str, *arguments: Array) -> Array:
        if name in jax_special.NATIVE:
            return jax_special.NATIVE[name](*arguments)
        if not self.traced(arguments):
            return super().special(name, *arguments)
        return jax_special.by_callback(name, *(a.astype(arguments[-1].dtype) for a in jnp.broadcast_arrays(*arguments)))

    def by_numpy(
        self, function: Callable[..., Any], arrays: Sequence[Array], likes: Sequence[Array]
    ) -> Sequence[Array]:
        shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in likes]
        call = partial(in_numpy, function, 8 * likes[0].dtype.itemsize)
        return varying(
            varying_axes(tuple(arrays)), tuple(jax.pure_callback(call, shapes, *arrays, vmap_method="sequential"))
        )

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        count, size, _ = matrices.shape
        if count > 24 and size < 11 and not _rare.get():  # Unrolled elimination is fastest, but slow to compile.
            return None
        if size <= (64 if count == 1 else 14):  # A single fit may be one of many under vmap.
            return jax_linalg.eliminate_in_a_loop(matrices)
        return jax_linalg.library_inverse(matrices)

    def upper_triangle(self, matrices: Array) -> Array:
        return jax_linalg.upper_triangle(matrices)

    def running(self, like: Array) -> AbstractContextManager[Any]:
        return _standard_promotion()

    def compiled(self, function: Callable[..., T]) -> Callable[..., T]:
        return _jit(function)

    def compiled_in_float64(self, function: Callable[..., T]) -> Callable[..., T]:
        def call(static: Any, *trees: Any) -> T:
            if not jax.config.jax_enable_x64 and (self.traced(trees) or is_tracing()):
                return in_float64(partial(_jit(function), static), *trees)
            with jax.enable_x64(True):
                return _jit(function)(static, *trees)

        return call

    def lies_on_host(self, tree: Any) -> bool:
        return handover.lies_on_host(tuple(leaves(tree)), traced=self.traced(tree) or is_tracing())

    def kernels_reach(self, tree: Any) -> bool:
        return lies_on_one_nvidia_gpu(tree)

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        from xglm_backends.jax.cuda import launch

        return launch(call, count, options, check)

    def operate(self, operation: Operation, inputs: Any) -> Any:
        if not operation.to_host:
            return operation.in_library(inputs)
        return handover.operate(operation, inputs, traced=self.traced(inputs) or is_tracing())

    def traced(self, tree: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves(tree))

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        if not self.traced(state):
            return super().loop(unfinished, step, state)
        return _while(unfinished, lambda old: _like(old, step(old)), state)

    def when(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not self.traced(flags):
            return super().when(flags, compute, otherwise)
        if _varying.get():  # The barrier below would mark constants as differing between the devices.
            return _as_rare(partial(_cond, flags, compute, otherwise))
        # Under vmap a cond would always run `compute`. A loop of one turn runs only if some lane needs it.
        # A barrier ties its inputs to the loop's flag, or XLA would hoist the work out of the loop.
        program = _as_rare(jax.make_jaxpr(lambda: _like(otherwise, compute())))

        def turn(state: tuple[Array, T]) -> tuple[Array, T]:
            inputs = lax.optimization_barrier((state[0], program.consts))[1]
            outputs = jax.core.eval_jaxpr(program.jaxpr, inputs)
            return jnp.bool(False), jax.tree.unflatten(jax.tree.structure(otherwise), outputs)

        return _while(lambda state: state[0], turn, (jnp.any(flags), otherwise))[1]

    def unless_skipped(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not self.traced(flags):
            return compute()
        return _cond(flags, compute, otherwise)

    def block_elements(self, like: Array) -> int:
        if _spread.get() or is_spread(like):  # Blocks would gather a sharded batch on one device.
            return 2**62
        if self.on_host(like):
            return 2**18
        return device_elements((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32))

    def slice_elements(self, like: Array) -> None:
        return None

    def shrinks(self, like: Array) -> bool:
        return False

    def map(self, function: Callable[[Index], T], count: int, block: int) -> T:
        if count <= block:
            return function(slice(0, count))
        number = -(-count // block)
        size = -(-count // number)
        indices = jnp.minimum(jnp.arange(number * size), count - 1).reshape(number, size)
        return tree_map(lambda a: a.reshape(-1, *a.shape[2:])[:count], lax.map(function, indices))

    def add_up(self, function: Callable[[Array, Array], tuple[T, T]], count: int, block: int, totals: T) -> T:
        number = -(-count // block)
        positions = jnp.arange(number * -(-count // number)).reshape(number, -1)

        def added(total: Array, places: Array, values: Array) -> Array:
            return total + values if total.shape[0] == 1 else total.at[places].add(values, mode="promise_in_bounds")

        def turn(totals: T, own: Array) -> tuple[T, None]:
            return tree_map(added, totals, *function(jnp.minimum(own, count - 1), own < count)), None

        return lax.scan(turn, totals, positions)[0]

    def redo(self, function: Callable[[Index], T], flags: Array, results: T, block: int) -> T:
        count = flags.shape[0]
        if count == 1:

            def keep(old: Array, new: Array) -> Array:
                return jnp.where(flags.reshape(-1, *[1] * (old.ndim - 1)), new, old)

            return self.when(flags, lambda: tree_map(keep, results, function(slice(0, count))), results)
        # Flagged fits are mostly few, and each block is filled up and waits for its slowest.
        size = max(1, min(block // 8, math.isqrt(count), _MOST_REDONE))
        wanted = jnp.sum(flags)
        order = jnp.argsort(~flags, stable=True)

        def step(state: tuple[Array, T]) -> tuple[Array, T]:
            done, whole = state
            index = order[jnp.minimum(done + jnp.arange(size), wanted - 1)]
            return done + size, tree_map(lambda a, new: a.at[index].set(new), whole, _as_rare(partial(function, index)))

        return _while(lambda state: state[0] < wanted, step, (0 * wanted, results))[1]

    def register(self, container: Any) -> None:
        if container not in _registered:
            _registered.add(container)
            jax.tree_util.register_pytree_node(container, container._flatten, container._unflatten)

    def tracks(self, tree: Any) -> bool:
        return self.traced(tree)

    def stop_gradient(self, tree: T) -> T:
        return tree_map(lambda array: lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array, tree)

    def fingerprint(self, function: Callable[[Array], Any], bits: int) -> tuple[Hashable, bool]:
        with _standard_promotion():
            program = jax.make_jaxpr(lambda values: function(values))(jax.ShapeDtypeStruct((1, 2), f"float{bits}"))
        if self.traced(tuple(program.consts)):
            return None, True
        return (str(program), *(np.asarray(constant).tobytes() for constant in program.consts)), False

    def jvp(self, function: Callable[[Any], T], point: Any, change: Any) -> T:
        return jax.jvp(function, (varying(_varying.get(), point),), (varying(_varying.get(), change),))[1]

    def vjp(self, function: Callable[[T], Any], point: T) -> Callable[[Any], T]:
        pull = jax.vjp(function, point)[1]
        return lambda cotangents: pull(cotangents)[0]

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> Array:
        def column(unit: Array) -> Array:
            return self.jvp(function, point, jnp.broadcast_to(unit, point.shape))

        return jax.vmap(column, out_axes=-1)(self.eye(point.shape[-1], point))

    def attach(self, sensitivity: Sensitivity, inputs: Any, results: T) -> T:
        return derivatives.attach(sensitivity, inputs, results)


BACKEND = JaxBackend("jax", _XP)
