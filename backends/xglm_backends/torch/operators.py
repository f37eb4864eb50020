"""An `Operation` and a `Sensitivity` as operators of PyTorch, for autograd, `torch.func` and `torch.compile`."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from xglm_backends.operations import Operation, Sensitivity, structure_of
from xglm_backends.protocol import Array, T
from xglm_backends.torch import transforms
from xglm_backends.trees import leaves, leaves_like, tree_map, with_leaves


def to_numpy(array: Array) -> Any:
    array = array.float() if array.dtype == torch.bfloat16 else array  # NumPy has no such type.
    try:
        return array.numpy(force=True)
    except RuntimeError:  # Inside torch.func.grad, a tensor has values but no storage.
        return np.array(array.tolist(), dtype=str(array.dtype).removeprefix("torch."))


def from_host(tree: T) -> T:
    """A tensor takes over an array's memory, unless that is read-only or has an unusual layout."""
    return tree_map(lambda array: torch.from_numpy(np.require(array, requirements=["W", "C"])), tree)


def _with_batch_axis(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    return [a[None] if axis is None else a.movedim(axis, 0) for a, axis in zip(arrays, axes, strict=True)]


class _Job:
    """An operation for flattened inputs. It is no tuple, since `torch.func` would look inside one."""

    def __init__(self, operation: Operation, inputs: Any) -> None:
        self.operation, self.inputs = operation, structure_of(inputs)

    def results_like(self, arrays: Sequence[Array]) -> Any:
        return self.operation.results_like(with_leaves(self.inputs, arrays))

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        operation, inputs, likes = self.operation, with_leaves(self.inputs, arrays), self.results_like(arrays)
        found = (
            from_host(operation.on_host(tree_map(to_numpy, inputs)))
            if operation.to_host
            else operation.in_library(inputs)
        )
        return [a.expand(like.shape) for like, a in zip(leaves(likes), leaves_like(likes, found), strict=True)]


def operate(operation: Operation, inputs: Any) -> Any:
    job, arrays = _Job(operation, inputs), list(leaves(inputs))
    return with_leaves(job.results_like(arrays), _Operate.apply(job, *arrays))


_jobs: dict[str, _Job] = {}  # Those that compiled code may call. An operator's arguments cannot be objects.


@cache
def _operator() -> Any:
    """Register the operator. That loads the compiler, so it waits until the compiler is at work."""

    def run(name: str, arrays: list[torch.Tensor]) -> list[torch.Tensor]:
        return [result.clone(memory_format=torch.contiguous_format) for result in _jobs[name](arrays)]

    def results_like(name: str, arrays: list[torch.Tensor]) -> list[torch.Tensor]:
        likes = leaves(_jobs[name].results_like(arrays))
        return [arrays[0].new_empty(like.shape, dtype=getattr(torch, like.dtype.name)) for like in likes]

    operator = torch.library.custom_op("xglm::fit", run, mutates_args=())
    operator.register_fake(results_like)
    return operator


class _Operate(torch.autograd.Function):
    @staticmethod
    def forward(job: _Job, *arrays: Array) -> tuple[Array, ...]:
        if not any(map(transforms.has_no_values, arrays)):
            return tuple(job(arrays))
        _jobs[name := f"job {len(_jobs)}"] = job
        return tuple(_operator()(name, list(arrays)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Array, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(_: Any, axes: Sequence[int | None], job: _Job, *arrays: Array) -> tuple[Any, Any]:
        results = _Operate.apply(job, *_with_batch_axis(arrays, axes[1:]))
        return results, (0,) * len(results)


class _Rule:
    """A sensitivity for flattened arrays: the inputs, and then the results."""

    def __init__(self, sensitivity: Sensitivity, inputs: Any, results: Any) -> None:
        self.sensitivity, self.inputs, self.results = sensitivity, structure_of(inputs), structure_of(results)
        self.count = len(list(leaves(inputs)))

    def trees(self, arrays: Sequence[Array]) -> tuple[Any, Any]:
        return with_leaves(self.inputs, arrays[: self.count]), with_leaves(self.results, arrays[self.count :])


def attach(sensitivity: Sensitivity, inputs: Any, results: T) -> T:
    return with_leaves(results, _Attach.apply(_Rule(sensitivity, inputs, results), *leaves((inputs, results))))


class _Attach(torch.autograd.Function):
    """It saves its outputs, not the results that it was given, so that they have derivatives at the next order too."""

    @staticmethod
    def forward(rule: _Rule, *arrays: Array) -> tuple[Array, ...]:
        return tuple(array.clone() for array in arrays[rule.count :])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Array, ...]) -> None:
        ctx.rule, *arrays = inputs
        ctx.set_materialize_grads(False)
        smooth = leaves_like(ctx.rule.results, ctx.rule.sensitivity.smooth(with_leaves(ctx.rule.results, output)))
        ctx.mark_non_differentiable(*(array for array, own in zip(output, smooth, strict=True) if own is None))
        ctx.save_for_backward(*arrays[: ctx.rule.count], *output)
        ctx.save_for_forward(*arrays[: ctx.rule.count], *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array | None) -> tuple[Array | None, ...]:
        rule, arrays = ctx.rule, ctx.saved_tensors
        arrays = arrays if torch.is_grad_enabled() or transforms.are_active() else [array.detach() for array in arrays]
        if all(cotangent is None for cotangent in cotangents):
            return (None,) * (1 + len(arrays))
        wanted = with_leaves(
            rule.inputs, (a if needed else None for a, needed in zip(arrays, ctx.needs_input_grad[1:], strict=True))
        )
        found = rule.sensitivity.pull(*rule.trees(arrays), with_leaves(rule.results, cotangents), wanted)
        return None, *leaves_like(rule.inputs, found), *[None] * len(cotangents)

    @staticmethod
    def jvp(ctx: Any, _: None, *changes: Array | None) -> tuple[Array | None, ...]:
        rule = ctx.rule
        # PyTorch switches forward mode off here, which would silently hide this rule from an outer derivative.
        with forward_ad._set_fwd_grad_enabled(True):
            arrays = [forward_ad.unpack_dual(array).primal for array in ctx.saved_tensors]
            found = rule.sensitivity.push(*rule.trees(arrays), with_leaves(rule.inputs, changes))
        return tuple(leaves_like(rule.results, found))

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], rule: _Rule, *arrays: Array) -> tuple[Any, Any]:
        given = _with_batch_axis(arrays, axes[1:])
        results = [array.expand(info.batch_size, *array.shape[1:]) for array in given[rule.count :]]
        return _Attach.apply(rule, *given[: rule.count], *results), (0,) * len(results)
