"""PyTorch: eager, with autograd through Newton steps at the optimum."""

from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.autograd import forward_ad

from xglm_backends.checksums import table_sums
from xglm_backends.generic import Array, Backend, Namespace, T
from xglm_backends.trees import leaves, tree_map

_NATIVE = {"gammaln": torch.lgamma, "ndtri": torch.special.ndtri}


def _with_scalars(pairwise: Callable[..., Array], clamp: Callable[..., Array]) -> Callable[..., Array]:
    return lambda a, b: pairwise(a, b) if isinstance(b, torch.Tensor) else clamp(a, b)


def _matmul(a: Array, b: Array) -> Array:
    if a.dtype == torch.float32 and torch.get_float32_matmul_precision() != "highest":
        return torch.matmul(a.double(), b.double()).float()  # The user's setting would round the inputs.
    return torch.matmul(a, b)


_XP = Namespace(
    array_api_compat.torch,
    maximum=_with_scalars(torch.maximum, torch.clamp_min),
    minimum=_with_scalars(torch.minimum, torch.clamp_max),
    matmul=_matmul,
    vecdot=lambda a, b, axis=-1: torch.sum(a * b, dim=axis),
)


class TorchBackend(Backend):
    def asarray(self, values: Any, like: Array) -> Array:
        # A copy, since tensors take neither read-only memory nor negative strides.
        return torch.from_numpy(np.array(values, order="C")).to(like.device)

    def default_float(self, like: Array) -> Any:
        return torch.get_default_dtype()

    def to_numpy(self, array: Array) -> Any:
        try:
            return array.detach().cpu().numpy()
        except RuntimeError:  # Inside torch.func.grad, a tensor has values but no storage.
            return np.array(array.tolist(), dtype=str(array.dtype).removeprefix("torch."))

    def copy(self, array: Array) -> Array:
        return array.clone()

    def checksum(self, array: Array) -> Array:
        words = array.detach().view(getattr(torch, f"int{8 * array.element_size()}"))
        return super().checksum(words) if array.device.type == "cpu" else table_sums(words.reshape(-1), self.xp)

    def special(self, name: str, *arguments: Array) -> Array:
        return _NATIVE[name](*arguments) if name in _NATIVE else super().special(name, *arguments)

    def inverse_cholesky(self, matrices: Array) -> Array:
        upper, failure = torch.linalg.cholesky_ex(matrices, upper=True)
        inverse = torch.linalg.solve_triangular(upper, self.eye(matrices.shape[-1], matrices), upper=True)
        return torch.where(failure[..., None, None] == 0, inverse, torch.nan)

    def block_elements(self, like: Array) -> int:
        return torch.cuda.mem_get_info(like.device)[0] // 128 if like.is_cuda else 2**22

    def shrinks(self, like: Array) -> bool:
        return like.device.type == "cpu"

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
        value, pull_back = torch.func.vjp(function, point)
        rows = [pull_back(unit.expand_as(value))[0] for unit in self.eye(point.shape[-1], point)]
        return value, torch.stack(rows, dim=-2)

    def implicit(self, polish: Callable[[Any, T], T], inputs: Any, solution: T) -> T:
        def attach(value: Array, smooth: Array) -> Array:
            return value + (smooth - smooth.detach()) if self.tracks(smooth) else value

        # Each Newton step doubles the order to which the result is right, so two serve up to the third.
        return tree_map(attach, solution, polish(inputs, polish(inputs, solution)))


BACKEND = TorchBackend("torch", _XP)
