"""Gives results the derivatives of a `Sensitivity`.

This takes two primitives. A `custom_jvp` would not do, since `lax.scan` drops its rule before a second derivative.
The first passes the results on unchanged, and its derivative is the second, which is linear in the changes. That one
stays whole until it is transposed, when it can see which results have no cotangent and need no work.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from xglm_backends.jax.meshes import is_on_one_device
from xglm_backends.jax.primitives import primitive, with_batch_axis, zero_for
from xglm_backends.operations import Sensitivity
from xglm_backends.protocol import Array, T

_ATTACH, _CHANGE = primitive("attach"), primitive("change")


class _Rule(NamedTuple):
    """A sensitivity, for flattened arrays: the inputs, the results, and then the changes in the `varied` inputs."""

    sensitivity: Sensitivity
    inputs: Any  #: The structure of their tree, like the next.
    results: Any
    varied: tuple[bool, ...] = ()

    def trees(self, arrays: Sequence[Any]) -> tuple[Any, Any, Any]:
        first, second = self.inputs.num_leaves, self.inputs.num_leaves + self.results.num_leaves
        changes = self.inputs.unflatten(_spread_out(arrays[second:], self.varied or [False] * first))
        return self.inputs.unflatten(arrays[:first]), self.results.unflatten(arrays[first:second]), changes

    def smooth(self, arrays: Sequence[Any]) -> list[bool]:
        """Which results have derivatives."""
        smooth = self.sensitivity.smooth(self.results.unflatten(self.result_arrays(arrays)))
        return [array is not None for array in self.results.flatten_up_to(smooth)]

    def result_arrays(self, arrays: Sequence[Any]) -> Sequence[Any]:
        return arrays[self.inputs.num_leaves :][: self.results.num_leaves]


def _spread_out(values: Sequence[Any], present: Sequence[bool]) -> list[Any]:
    remaining = iter(values)
    return [next(remaining) if here else None for here in present]


def _chosen(values: Sequence[Any], present: Sequence[bool]) -> list[Any]:
    return [value for value, here in zip(values, present, strict=True) if here]


def attach(sensitivity: Sensitivity, inputs: Any, results: T) -> T:
    rule = _Rule(sensitivity, jax.tree.structure(inputs), jax.tree.structure(results))
    return rule.results.unflatten(_ATTACH.bind(*jax.tree.leaves((inputs, results)), rule=rule))


def _attach_tangent(arrays: Sequence[Array], tangents: Sequence[Any], rule: _Rule) -> tuple[Any, Any]:
    # The results come from this primitive again, so that they have their derivatives at the next order too.
    results, count = _ATTACH.bind(*arrays, rule=rule), rule.inputs.num_leaves
    varied = [type(t) is not ad.Zero and t.dtype != jax.dtypes.float0 for t in tangents[:count]]
    if not any(varied):
        return results, list(map(zero_for, results))
    operands, rule = (
        [*arrays[:count], *results, *_chosen(tangents[:count], varied)],
        rule._replace(varied=tuple(varied)),
    )
    # Across devices, JAX's own transposition knows best where each cotangent belongs.
    changes = _CHANGE.bind(*operands, rule=rule) if is_on_one_device(tuple(operands)) else _change(*operands, rule=rule)
    found = zip(_spread_out(changes, rule.smooth(arrays)), results, strict=True)
    return results, [zero_for(result) if change is None else change for change, result in found]


def _attach_batched(arrays: Sequence[Array], axes: Sequence[int | None], rule: _Rule) -> tuple[Any, Any]:
    arrays, count = with_batch_axis(arrays, axes), rule.inputs.num_leaves
    length = max(array.shape[0] for array in arrays)
    results = [jnp.broadcast_to(array, (length, *array.shape[1:])) for array in arrays[count:]]
    return _ATTACH.bind(*arrays[:count], *results, rule=rule), [0] * len(results)


def _change(*arrays: Array, rule: _Rule) -> list[Array]:
    return _chosen(rule.results.flatten_up_to(rule.sensitivity.push(*rule.trees(arrays))), rule.smooth(arrays))


def _change_tangent(arrays: Sequence[Array], tangents: Sequence[Any], rule: _Rule) -> tuple[Any, Any]:
    moving = [type(t) is not ad.Zero and t.dtype != jax.dtypes.float0 for t in tangents]

    def of_moving(*values: Array) -> list[Array]:
        given = zip(_spread_out(values, moving), arrays, strict=True)
        return _change(*(old if new is None else new for new, old in given), rule=rule)

    return jax.jvp(of_moving, _chosen(arrays, moving), _chosen(tangents, moving))


def _change_batched(arrays: Sequence[Array], axes: Sequence[int | None], rule: _Rule) -> tuple[Any, Any]:
    changes = jax.vmap(partial(_change, rule=rule), in_axes=tuple(axes))(*arrays)
    return changes, [0] * len(changes)


def _change_transposed(cotangents: Sequence[Any], *arrays: Any, rule: _Rule) -> list[Any]:
    known = rule.inputs.num_leaves + rule.results.num_leaves
    linear = [ad.is_undefined_primal(change) for change in arrays[known:]]
    given = [None if type(cotangent) is ad.Zero else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in given):
        return [None] * len(arrays)
    own = [
        array if here else None
        for array, here in zip(_chosen(arrays[: len(rule.varied)], rule.varied), linear, strict=True)
    ]
    inputs, results, wanted = rule.trees([*arrays[:known], *own])
    found = rule.sensitivity.pull(
        inputs, results, rule.results.unflatten(_spread_out(given, rule.smooth(arrays))), wanted
    )
    return [None] * known + _chosen(rule.inputs.flatten_up_to(found), rule.varied)


_ATTACH.def_impl(lambda *arrays, rule: rule.result_arrays(arrays))
_ATTACH.def_abstract_eval(lambda *arrays, rule: rule.result_arrays(arrays))
mlir.register_lowering(_ATTACH, lambda _, *arrays, rule: rule.result_arrays(arrays))
ad.primitive_jvps[_ATTACH], batching.primitive_batchers[_ATTACH] = _attach_tangent, _attach_batched

_CHANGE.def_impl(_change)
_CHANGE.def_abstract_eval(lambda *arrays, rule: _chosen(rule.result_arrays(arrays), rule.smooth(arrays)))
mlir.register_lowering(_CHANGE, mlir.lower_fun(_change, multiple_results=True))
ad.primitive_jvps[_CHANGE], batching.primitive_batchers[_CHANGE] = _change_tangent, _change_batched
ad.primitive_transposes[_CHANGE] = _change_transposed
