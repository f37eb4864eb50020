"""PyTorch: eager, with autograd through Newton steps at the optimum."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.autograd import forward_ad

from xglm_backends import stacked
from xglm_backends.checksums import table_sums
from xglm_backends.protocol import Array, Backend, Namespace, T, device_elements
from xglm_backends.trees import leaves, tree_map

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
    matmul=_matmul,
    vecdot=lambda a, b, axis=-1: torch.sum(a * b, dim=axis),
    linalg=Namespace(_STANDARD.linalg, qr=_qr, svd=partial(_unless_on_mps, torch.linalg.svd)),
)


class TorchBackend(Backend):
    def on_host(self, like: Array) -> bool:
        return _kind(like) == "cpu"

    def refusal(self, array: Array) -> str | None:
        functorch = torch._C._functorch
        while functorch.is_functorch_wrapped_tensor(array):
            if functorch.is_batchedtensor(array):
                return (
                    "is inside torch.func.vmap, under which a fit cannot tell when to stop. "
                    "Pass the whole batch to xglm instead: leading axes are fits, and that is faster too."
                )
            array = functorch.get_unwrapped(array)
        return None

    def asarray(self, values: Any, like: Array) -> Array:
        # A copy, since tensors take neither read-only memory nor negative strides.
        return torch.from_numpy(np.array(values, order="C")).to(like.device)

    def default_float(self, like: Array) -> Any:
        return torch.get_default_dtype()

    def to_numpy(self, array: Array) -> Any:
        array = array.float() if array.dtype == torch.bfloat16 else array  # NumPy has no such type.
        try:
            return array.detach().cpu().numpy()
        except RuntimeError:  # Inside torch.func.grad, a tensor has values but no storage.
            return np.array(array.tolist(), dtype=str(array.dtype).removeprefix("torch."))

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

    def block_elements(self, like: Array) -> int:
        if _kind(like) != "cuda":
            return super().block_elements(like)
        cached = torch.cuda.memory_reserved(like.device) - torch.cuda.memory_allocated(like.device)
        return device_elements(torch.cuda.mem_get_info(like.device)[0] + cached)

    def tracks(self, tree: Any) -> bool:
        return any(
            (leaf.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(leaf).tangent is not None
            for leaf in leaves(tree)
        )

    def may_track(self, tree: Any) -> bool:
        return any(leaf.requires_grad for leaf in leaves(tree))

    def stop_gradient(self, tree: T) -> T:
        return tree_map(torch.detach, tree)

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        units = [unit.expand_as(point) for unit in self.eye(point.shape[-1], point)]
        try:
            value, pull_back = torch.func.vjp(function, point)
            return value, torch.stack([pull_back(unit)[0] for unit in units], dim=-2)
        except RuntimeError as error:
            if "saved tensor hooks" not in str(error):
                raise
        # torch.func refuses the hooks of checkpointing, and taking a gradient under them would start the fit again.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(torch.detach, lambda kept: kept):
            value = function(point := point.detach().requires_grad_())
            rows = [torch.autograd.grad(value, point, unit, create_graph=True)[0] for unit in units]
        return value, torch.stack(rows, dim=-2)

    def implicit(self, polish: Callable[[Any, T], T], inputs: Any, solution: T) -> T:
        def attach(value: Array, smooth: Array) -> Array:
            return value + (smooth - smooth.detach()) if self.tracks(smooth) else value

        # Each Newton step doubles the order to which the result is right, so two serve up to the third.
        return tree_map(attach, solution, polish(inputs, polish(inputs, solution)))


BACKEND = TorchBackend("torch", _XP)
