"""Code that uses float64 inside a program that otherwise may not.

Without `jax_enable_x64`, whatever transforms such code would narrow its arrays again. So it is hidden in a primitive,
which switches float64 on for as long as it looks inside.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.interpreters import batching, mlir

from xglm_backends.jax.primitives import primitive, without_derivative
from xglm_backends.protocol import Array, T

_IN_FLOAT64 = primitive("in_float64")


def in_float64(function: Callable[..., T], *trees: Any) -> T:
    """Return `function(*trees)`. Its arguments and its results have no more than 32 bits."""
    with jax.enable_x64(True):
        program, results = jax.make_jaxpr(function, return_shape=True)(*trees)
    found = _IN_FLOAT64.bind(*program.consts, *jax.tree.leaves(trees), program=_Program(program))
    return jax.tree.unflatten(jax.tree.structure(results), found)


class _Program:
    """A traced function of its constants and then its arguments, which JAX cannot see into."""

    def __init__(self, closed: Any) -> None:
        self.jaxpr, self.constants, self.results = closed.jaxpr, len(closed.consts), closed.out_avals

    def __call__(self, *arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, arrays[: self.constants], *arrays[self.constants :])


def _evaluate(*arrays: Array, program: _Program) -> list[Array]:
    with jax.enable_x64(True):
        return program(*arrays)


def _lower(context: Any, *arrays: Any, program: _Program) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(program, multiple_results=True)(context, *arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], program: _Program) -> tuple[Any, Any]:
    results = in_float64(jax.vmap(partial(program), in_axes=tuple(axes)), *arrays)
    return results, [0] * len(results)


_IN_FLOAT64.def_impl(_evaluate)
_IN_FLOAT64.def_abstract_eval(lambda *_, program: program.results)
mlir.register_lowering(_IN_FLOAT64, _lower)
batching.primitive_batchers[_IN_FLOAT64] = _batched
without_derivative(_IN_FLOAT64)
