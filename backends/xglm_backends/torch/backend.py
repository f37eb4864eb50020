"""PyTorch: eager array code, kernels on a CPU or an NVIDIA GPU, and derivatives in every mode."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.autograd import forward_ad

from xglm_backends import stacked
from xglm_backends.buffers import Buffer
from xglm_backends.checksums import table_sums
from xglm_backends.operations import Operation, Sensitivity
from xglm_backends.protocol import Array, Backend, Check, KernelOptions, Namespace, T, blocks, device_elements
from xglm_backends.torch import containers, operators, transforms
from xglm_backends.trees import leaves, tree_map, with_leaves

_under_autocast = ContextVar("under_autocast", default=False)


def _with_scalars(pairwise: Callable[..., Array], clamp: Callable[..., Array]) -> Callable[..., Array]:
    return lambda a, b: pairwise(a, b) if isinstance(b, torch.Tensor) else clamp(a, b)


def _kind(like: Array) -> str:
    return like.device.type


def _rounds_products(like: Array) -> bool:
    """Whether the user's settings would round the inputs of a float32 product. MPS has none that do."""
    settings = {"cpu": torch.backends.mkldnn, "xpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}.get(
        _kind(like)
    )
    if settings is None:
        return False
    if not hasattr(torch.backends, "fp32_precision"):  # Before PyTorch 2.9. Since then, this call can raise.
        return torch.get_float32_matmul_precision() != "highest"
    return settings.matmul.fp32_precision not in ("none", "ieee")


def _may_be_cast_back(*arrays: Array) -> bool:
    """Whether a backward pass may run under the caller's autocast, which leaves only float64 alone."""
    return _under_autocast.get() and _kind(arrays[0]) != "mps" and any(array.requires_grad for array in arrays)


def _matmul(a: Array, b: Array) -> Array:
    product = torch.matmul if _kind(a) == "cpu" else partial(stacked.product_in_two_stages, _STANDARD)
    if a.dtype == torch.float32 and (_rounds_products(a) or _may_be_cast_back(a, b)):
        return product(a.double(), b.double()).float()
    return product(a, b)


def _qr(matrices: Array) -> Any:
    library = partial(_unless_on_mps, torch.linalg.qr)
    return library(matrices) if _kind(matrices) == "cpu" else stacked.stacked_qr(library, _XP, matrices)


def _unless_on_mps(function: Callable[..., Any], array: Array, **options: Any) -> Any:
    """For a function that has no kernel for MPS in some supported PyTorch, and runs on the CPU instead."""
    return _elsewhere(function, array, **options) if _kind(array) == "mps" else function(array, **options)


def _elsewhere(function: Callable[..., Any], array: Array, **options: Any) -> Any:
    found = function(array.cpu(), **options)
    return tuple(part.to(array.device) for part in found) if isinstance(found, tuple) else found.to(array.device)


_STANDARD = array_api_compat.torch
_NATIVE = {"gammaln": torch.lgamma, "ndtri": partial(_unless_on_mps, torch.special.ndtri)}
_XP: Any = Namespace(
    _STANDARD,
    maximum=_with_scalars(torch.maximum, torch.clamp_min),
    minimum=_with_scalars(torch.minimum, torch.clamp_max),
    sign=lambda a: torch.where(torch.isnan(a), a, torch.sign(a)),  # The standard's cannot be mapped over.
    matmul=_matmul,
    vecdot=lambda a, b, axis=-1: torch.sum(a * b, dim=axis),
    linalg=Namespace(_STANDARD.linalg, qr=_qr, svd=partial(_unless_on_mps, torch.linalg.svd)),
)


class TorchBackend(Backend):
    has_kernels = True
    foresees_shapes = True

    def on_host(self, like: Array) -> bool:
        return _kind(like) == "cpu"

    def has_float64(self, like: Array) -> bool:
        return _kind(like) != "mps"

    def asarray(self, values: Any, like: Array) -> Array:
        # A copy, since tensors take neither read-only memory nor negative strides.
        return torch.from_numpy(np.array(values, order="C")).to(like.device)

    def default_float(self, like: Array) -> Any:
        return torch.get_default_dtype()

    def to_numpy(self, array: Array) -> Any:
        return operators.to_numpy(array)

    def from_host(self, tree: T, like: Array) -> T:
        return operators.from_host(tree)

    def copy(self, array: Array) -> Array:
        return array.clone()

    def checksum(self, array: Array) -> Array:
        words = array.detach().view(getattr(torch, f"int{8 * array.element_size()}"))
        return super().checksum(words) if self.on_host(array) else table_sums(words.reshape(-1), self.xp)

    def special(self, name: str, *arguments: Array) -> Array:
        return _NATIVE[name](*arguments) if name in _NATIVE else super().special(name, *arguments)

    def inverse_cholesky(self, matrices: Array) -> Array:
        if matrices.dtype == torch.float32 and _may_be_cast_back(matrices):
            return self.inverse_cholesky(matrices.double()).float()
        upper, failure = torch.linalg.cholesky_ex(matrices, upper=True)
        inverse = torch.linalg.solve_triangular(upper, self.eye(matrices.shape[-1], matrices), upper=True)
        return torch.where(failure[..., None, None] == 0, inverse, torch.nan)

    def upper_triangle(self, matrices: Array) -> Array:
        if not self.on_host(matrices) and stacked.is_worth_stacking(matrices):
            return stacked.gram_schmidt(matrices, _XP)[1]
        return _unless_on_mps(torch.linalg.qr, matrices, mode="reduced" if self.tracks(matrices) else "r")[1]

    @contextmanager
    def running(self, like: Array) -> Iterator[None]:
        kind = like.device.type
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        token = _under_autocast.set(casts or _under_autocast.get())
        try:
            with super().running(like), torch.autocast(kind, enabled=False) if casts else nullcontext():
                yield
        finally:
            _under_autocast.reset(token)

    def lies_on_host(self, tree: Any) -> bool:
        return all(map(self.on_host, leaves(tree)))

    def kernels_reach(self, tree: Any) -> bool:
        """On AMD's GPUs, PyTorch calls the device "cuda" too."""
        on_gpu = all(_kind(leaf) == "cuda" for leaf in leaves(tree))
        return on_gpu and torch.version.hip is None and not self.traced(tree)

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        from xglm_backends.compiler.cuda import driver, launch

        def empty(shape: tuple[int, ...], dtype: Any) -> Array:
            return torch.empty(shape, dtype=getattr(torch, dtype.name), device=device)

        device = next(leaf.device for leaf in leaves(call.args) if isinstance(leaf, torch.Tensor))
        current = torch.cuda.current_stream(device)
        stream = driver.Stream(current.device_index, current.cuda_stream)
        return launch.launch_cuda(call, count, options, check, stream, _buffer_of, empty)

    def operate(self, operation: Operation, inputs: Any) -> Any:
        transformed = transforms.are_active() or self.traced(inputs)
        return operators.operate(operation, inputs) if transformed else super().operate(operation, inputs)

    def traced(self, tree: Any) -> bool:
        return any(transforms.is_mapped(leaf) or transforms.has_no_values(leaf) for leaf in leaves(tree))

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while transforms.any_at_all(going := unfinished(state)):
            state = _where(going, step(state), state) if transforms.is_mapped(going) else step(state)
        return state

    def when(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        if not self.traced(flags):
            return super().when(flags, compute, otherwise)
        needed = transforms.has_no_values(flags) or transforms.any_at_all(flags)
        return _where(flags.any(), compute(), otherwise) if needed else otherwise

    def unless_skipped(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        return compute() if self.traced(flags) else super().unless_skipped(flags, compute, otherwise)

    def shrinks(self, like: Array) -> bool:
        return not transforms.are_active() and not self.traced(like)

    def add_up(self, function: Callable[[Array, Array], tuple[T, T]], count: int, block: int, totals: T) -> T:
        like = next(leaves(totals))
        in_place = not (transforms.are_active() or torch.is_grad_enabled() or self.traced(like))

        def added(total: Array, places: Array, values: Array) -> Array:
            if total.shape[0] == 1:
                return total + values
            return total.index_add_(0, places, values) if in_place else total.index_add(0, places, values)

        for part in blocks(count, block):
            positions = torch.arange(part.start, part.stop, device=like.device)
            totals = tree_map(added, totals, *function(positions, positions < count))
        return totals

    def block_elements(self, like: Array) -> int:
        if _kind(like) != "cuda":
            return super().block_elements(like)
        cached = torch.cuda.memory_reserved(like.device) - torch.cuda.memory_allocated(like.device)
        return device_elements(torch.cuda.mem_get_info(like.device)[0] + cached)

    def register(self, container: Any) -> None:
        containers.register(container)

    def tracks(self, tree: Any) -> bool:
        return any(
            (layer.requires_grad and torch.is_grad_enabled()) or _has_tangent(layer)
            for leaf in leaves(tree)
            for layer in transforms.layers(leaf)
        )

    def may_track(self, tree: Any) -> bool:
        return any(leaf.requires_grad for leaf in leaves(tree))

    def stop_gradient(self, tree: T) -> T:
        return tree_map(torch.detach, tree)

    def fingerprint(self, function: Callable[[Array], Any], bits: int) -> tuple[Hashable, bool]:
        try:
            values = function(torch.full((1, 2), 0.5, dtype=getattr(torch, f"float{bits}")))
        except RuntimeError:  # It holds tensors of another device.
            return None, False
        return None, self.tracks(values) or any(map(transforms.is_mapped, leaves(values)))

    def jvp(self, function: Callable[[Any], T], point: Any, change: Any) -> T:
        """By two reverse passes, since PyTorch's forward mode cannot be entered from within itself."""
        results, pull = _vjp(function, point, twice=True)
        return _vjp(pull, tree_map(torch.zeros_like, results))[1](change)

    def vjp(self, function: Callable[[T], Any], point: T) -> Callable[[Any], T]:
        return _vjp(function, point)[1]

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> Array:
        pull = self.vjp(function, point)
        return torch.stack([pull(unit.expand_as(point)) for unit in self.eye(point.shape[-1], point)], dim=-2)

    def attach(self, sensitivity: Sensitivity, inputs: Any, results: T) -> T:
        return operators.attach(sensitivity, inputs, results)


def _buffer_of(array: Array) -> Buffer:
    array = (array.float() if array.is_floating_point() and array.element_size() < 4 else array).resolve_neg()
    strides = tuple(array.element_size() * stride for stride in array.stride())
    dtype = np.dtype(str(array.dtype).removeprefix("torch."))

    def read(positions: Any) -> Any:
        return operators.to_numpy(array[torch.as_tensor(positions, device=array.device)])

    return Buffer(array, array.data_ptr(), tuple(array.shape), strides, dtype, read)


def _where(flag: Array, chosen: T, other: T) -> T:
    return tree_map(lambda a, b: torch.where(flag, a, b), chosen, other)


def _has_tangent(array: Array) -> bool:
    """Whether forward mode may be following it. That cannot be seen from within an inner transformation."""
    if transforms.are_active():
        return transforms.is_differentiated(array)
    return forward_ad.unpack_dual(array).tangent is not None


def _vjp(function: Callable[[T], Any], point: T, twice: bool = False) -> tuple[Any, Callable[[Any], T]]:
    """Return the results and the function that pulls their cotangents back, which may be differentiated `twice`."""
    if transforms.are_active():
        trees: list[Any] = []

        def flat(*arrays: Array) -> tuple[Array, ...]:
            trees.append(function(with_leaves(point, arrays)))
            return tuple(leaves(trees[0]))

        values, pull = torch.func.vjp(flat, *leaves(point))
        return with_leaves(trees[0], values), lambda given: with_leaves(point, pull(tuple(leaves(given))))

    # Plain autograd is quicker, and unlike `torch.func` works under the hooks of checkpointing.
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [a.view_as(a) if graph and a.requires_grad else a.detach().requires_grad_() for a in leaves(point)]
        results = function(with_leaves(point, own))

    def pull_back(given: Any) -> T:
        pairs = [pair for pair in zip(leaves(results), leaves(given), strict=True) if pair[0].requires_grad]
        if not pairs:
            return tree_map(torch.zeros_like, point)
        values, cotangents = zip(*pairs, strict=True)
        options = {"retain_graph": True, "create_graph": graph or twice, "materialize_grads": True}
        return with_leaves(point, torch.autograd.grad(values, own, cotangents, **options))

    return results, pull_back


BACKEND = TorchBackend("torch", _XP)
