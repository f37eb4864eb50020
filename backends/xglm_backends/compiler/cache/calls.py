"""Finds the kernel for a call by the forms of its arrays, and makes it when it is first needed."""

import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from xglm_backends.compiler.cache.memo import remembered
from xglm_backends.compiler.ir.graph import UntraceableError
from xglm_backends.compiler.trace.arrays import ROWS
from xglm_backends.compiler.trace.tracer import TRACER, Form, Program, trace
from xglm_backends.protocol import Backend, ByRow, KernelOptions
from xglm_backends.trees import tree_map

MOST_KEPT = 128  # Kernels in memory.
making = threading.Lock()  #: Held while a kernel, or the trial of one, is under way.
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that is half done.
    os.register_at_fork(before=making.acquire, after_in_parent=making.release, after_in_child=making.release)


class _Call(NamedTuple):
    function: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]


class Template(NamedTuple):
    """A call without its arrays. It is hashable."""

    structure: Any
    rebind: Callable[[Any, Backend], Any]

    def run(self, backend: Backend, arrays: Sequence[Any]) -> Any:
        """Make the call with these arrays of that backend."""
        return _with_arrays(self.structure, iter(arrays), lambda value: self.rebind(value, backend))()


def kernel_of(
    call: partial[Any], options: KernelOptions, kind: Any, readable: Callable[[Any], Any]
) -> tuple[Any, list[ByRow], Template]:
    """Return the call's kernel, or None if it cannot be traced; its arrays, made `readable` by a kernel; and the rest.

    The `kind` has `processor()`, `suited(options, arrays)` and `write(program, options)`, and is made from a `Recipe`.
    """
    arrays: list[ByRow] = []
    structure = _without_arrays(call, arrays, readable)
    with making:
        kernel = _kernel(structure, kind.suited(options._replace(long=False), arrays), kind)
    return kernel, arrays, Template(structure, options.rebind)


def rows_of(arrays: list[ByRow], count: int) -> int:
    """Their number, once it is sure that a kernel would stay within the arrays."""
    (rows,) = {array.shape[axis] for array, axis in arrays if axis} or {1}
    if min(rows, count) < 1 or any(array.shape[0] not in (1, count) for array, _ in arrays):
        raise ValueError("a kernel needs some fits and rows, and arrays of one length")
    return rows


def _without_arrays(tree: Any, arrays: list[ByRow], readable: Callable[[Any], Any]) -> Any:
    """The tree with the form of each array in its place. Tuples keep their types, which would not be compared."""
    if isinstance(tree, ByRow) or getattr(tree, "ndim", 0) > 0:
        array, axis = tree if isinstance(tree, ByRow) else (tree, 0)
        array = readable(array)
        arrays.append(ByRow(array, axis))
        axes = tuple(ROWS if a == axis else array.shape[a] for a in range(1, array.ndim))
        contiguous = len(axes) > 1 and array.strides[-1] == array.dtype.itemsize
        return Form(axes=axes, dtype=array.dtype, shared=array.shape[0] == 1, contiguous=contiguous)
    if isinstance(tree, partial):
        tree = _Call(tree.func, tree.args, tuple(tree.keywords.items()))
    if not isinstance(tree, tuple):
        return tree
    return (type(tree), *[_without_arrays(part, arrays, readable) for part in tree])


def _forms(structure: Any) -> list[Form]:
    if isinstance(structure, Form):
        return [structure]
    return [form for part in structure[1:] for form in _forms(part)] if isinstance(structure, tuple) else []


def _with_arrays(structure: Any, arrays: Iterator[Any], rebind: Callable[[Any], Any]) -> Any:
    if not isinstance(structure, tuple):
        return rebind(structure)
    if isinstance(structure, Form):
        return next(arrays)
    tree = tuple.__new__(structure[0], [_with_arrays(part, arrays, rebind) for part in structure[1:]])
    return partial(tree.function, *tree.arguments, **dict(tree.keywords)) if isinstance(tree, _Call) else tree


class Recipe(NamedTuple):
    """All that is needed of a trace to load its kernel and to call it."""

    source: Any
    forms: Sequence[Form]
    bits: int
    pattern: Any  #: The result, as arrays of no fits.


@lru_cache(MOST_KEPT)
def _kernel(structure: Any, options: KernelOptions, kind: Any) -> Any:
    make = partial(_recipe, structure, options, kind.write)
    description = structure, options.bits, options.hasty, options.widest, options.stores, kind.processor()
    recipe = make() if options.package is None else remembered(options.package, description, make)
    return None if recipe is None else kind(recipe)


def _recipe(structure: Any, options: KernelOptions, write: Callable[[Program, KernelOptions], Any]) -> Recipe | None:
    call = partial(Template(structure, options.rebind).run, TRACER)
    program, collecting = None, gc.isenabled()
    gc.disable()  # It would search the growing graph again and again, for a third of the time.
    try:
        program = trace(call, _forms(structure), options.bits, options.widest)
        pattern = tree_map(lambda a: np.empty((0, *a.shape[1:]), a.dtype), program.result)
        return Recipe(source=write(program, options), forms=program.forms, bits=program.bits, pattern=pattern)
    except Exception as error:
        # A user's family can fail on traced arrays in any way. If it is at fault, array code says so.
        if program is not None and not isinstance(error, UntraceableError):
            raise
        logging.getLogger("xglm").debug("No kernel could be traced, so array code runs instead.", exc_info=True)
        return None
    finally:
        if collecting:
            gc.enable()
