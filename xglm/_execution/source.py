"""How a result reaches its data, for the figures that are computed when first asked for."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from xglm._design.sparse_rows import SparseRows
from xglm._errors import InputError
from xglm._execution.batch import Flat, dense_elements, over_fits
from xglm._execution.slices import merged_slices
from xglm._inputs.shapes import ARGUMENTS, align
from xglm._linalg.products import stretch
from xglm._problem.solution import Estimates, with_common_center
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, Backend, backend_of, is_array
from xglm_backends.trees import leaves, tree_map

_MOST_COPIED = 2**20  # Numbers in an input, up to which a copy costs little.
_MOST_REPEATED = 2**24  # Numbers. Passing a fit into `jit` must not multiply a large design by the batch.
_VECTORS = 4  # The temporaries of a row that are no copy of its x count as so many columns.
_SECTION = 2**16  # Numbers, whose checksum takes less time than making a member does.


class Task(NamedTuple):
    """`function(spec, *arrays, *options)`, written for one block of fits. It is hashable, for a compiler."""

    function: Callable[..., Any]
    options: tuple[Hashable, ...] = ()
    dense: bool = True  #: Whether it forms the design of each fit. If not, its blocks can be longer.
    by_coefficient: bool = False  #: Whether a result for each row has the shape (batch, p, n).

    def __call__(self, spec: Spec, *arrays: Any) -> Any:
        return self.function(spec, *arrays, *self.options)

    def run(self, spec: Spec, axes: int, *arrays: Any) -> Any:
        """On arrays that each have `axes` batch axes."""
        spec.model.check_unchanged(spec.backend, spec.bits)
        with spec.backend.running(next(leaves(arrays))):
            return spec.backend.compiled(_run)((spec, self, axes), arrays)

    def per_row(self, spec: Spec, axes: int, data: Data, estimates: Estimates) -> Any:
        """Like `run`, for a task that treats each row alone. Long fits go a slice at a time, on the threads."""
        if (length := rows_in_a_slice(spec, data, estimates)) >= data.y.shape[-1]:
            return self.run(spec, axes, data, estimates)
        return spec.backend.map_rows(
            lambda rows: self.run(spec, axes, data.rows(rows), estimates), data.y.shape[-1], length
        )

    def summed(self, spec: Spec, axes: int, data: Data, estimates: Estimates) -> Any:
        """The same for a task whose results add over the rows."""
        if (length := rows_in_a_slice(spec, data, estimates)) >= data.y.shape[-1]:
            return self.run(spec, axes, data, estimates)
        with spec.backend.running(data.y):
            return merged_slices(spec, lambda some: self.run(spec, axes, some, estimates), data, length)


def rows_in_a_slice(spec: Spec, data: Data, estimates: Estimates) -> int:
    """Return how many rows of a fit to take at a time, so that the temporaries stay in the cache.

    A sparse design has no large temporaries, and differentiation would keep those of every slice.
    """
    backend, size = spec.backend, spec.coefficients(data)
    elements = backend.slice_elements(data.y)
    if elements is None or spec.sparse or backend.tracks((data, estimates)):
        return data.y.shape[-1]
    return max(8 * size, elements // (2 * size + _VECTORS))


def _run(static: tuple[Spec, Task, int], arrays: tuple[Any, ...]) -> Any:
    spec, task, axes = static
    shape = tuple(map(max, zip(*(leaf.shape[:axes] for leaf in leaves(arrays)), strict=True)))
    if isinstance(arrays[0], Data) and not task.dense:
        size = arrays[0].y.shape[-1] // 2 + 2 * spec.coefficients(arrays[0]) ** 2
    elif isinstance(arrays[0], Data):
        size = 2 * dense_elements(spec, arrays[0])
    else:
        size = 4 * sum(math.prod(leaf.shape[axes:]) for leaf in leaves(arrays))
    shares = isinstance(arrays[0], Data) and len(arrays) == 2 and spec.backend.tracks(arrays) and not spec.sparse
    return over_fits(spec, partial(_on_shared_design, task) if shares else task.__call__, arrays, shape, size)


def _on_shared_design(task: Task, spec: Spec, data: Data, estimates: Estimates) -> Any:
    """What is differentiated is one block, in which a design for each fit could take all the memory."""
    return task(spec, data, with_common_center(spec, data, estimates))


class Source(Protocol):
    @property
    def is_lazy(self) -> bool:
        """Whether the data are read anew each time, so that no copy or checksum can guard them."""

    def per_row(self, spec: Spec, task: Task, estimates: Estimates) -> Array:
        """A task that treats each row alone and returns shape (batch, n)."""

    def per_fit(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        """A task that needs all the rows of a fit at once."""

    def summed(self, spec: Spec, task: Task, estimates: Estimates) -> Any:
        """A task whose results add over any split of the rows."""

    def rows_of(self, index: Any) -> Any:
        """Which rows belong to some members, as a NumPy index."""

    def members(self, spec: Spec, batch: tuple[int, ...], index: Any) -> "Source | None":
        """The data of the fits at a NumPy array of flat positions."""


@runtime_checkable
class Padded(Protocol):
    """A source whose fits differ in length."""

    @property
    def lengths(self) -> Array:
        """The rows of each fit, without its padding."""

    @property
    def codes(self) -> Any:
        """The fit that each row belongs to, or −1 for none."""


@runtime_checkable
class Refittable(Protocol):
    """A source whose fits can be made again in memory."""

    def with_strength(self, strength: Array) -> Source:
        """The same rows, with this strength of a penalty, of shape (*batch, p)."""


class InMemory(NamedTuple):
    """The arrays of the call. Small ones are copies; of large ones a checksum shows later changes."""

    data: Data
    checksums: tuple[Array | None, ...] | None = None
    #: For each large array, the checksums of its sections along the batch. The first member that is taken fills it.
    sections: dict[str, list[Array]] | None = None

    @property
    def is_lazy(self) -> bool:
        return False

    @classmethod
    def guarding(cls, backend: Backend, data: Data) -> "InMemory":
        if not backend.mutable:
            return cls(data)
        if backend.traced(data):  # No checksum can be read. A compiler leaves out a copy that is not used.
            return cls(tree_map(backend.copy, data))
        large = [a is not None and not isinstance(a, SparseRows) and math.prod(a.shape) > _MOST_COPIED for a in data]
        kept = Data(*(a if a is None or big else backend.copy(a) for a, big in zip(data, large, strict=True)))
        return cls(kept, tuple(backend.checksum(a) if big else None for a, big in zip(data, large, strict=True)), {})

    def with_own_arrays(self, backend: Backend, batch: tuple[int, ...]) -> "InMemory":
        """Repeat what the fits share, since `vmap` and `scan` slice every array alike, unless that would be large."""

        def repeated(array: Array) -> Array:
            if not is_array(array) or array.ndim < len(batch):  # A transformation may put anything in its place.
                return array
            shape = (*batch, *array.shape[len(batch) :])
            shared = all(own in (1, length) for own, length in zip(array.shape, shape, strict=True))
            wanted = shared and tuple(array.shape) != shape and math.prod(shape) <= _MOST_REPEATED
            return backend.xp.broadcast_to(array, shape) if wanted else array

        return self._replace(data=tree_map(repeated, self.data))

    def with_strength(self, strength: Array) -> "InMemory":
        return self._replace(data=self.data._replace(strength=strength))

    def _changed(self, backend: Backend) -> str | None:
        for name, array, then in zip(Data._fields, self.data, self.checksums or (), strict=False):
            if then is not None and not backend.xp.all(backend.checksum(array) == then):
                return ARGUMENTS.get(name, name)
        return None

    def checked(self, spec: Spec) -> Data:
        with spec.backend.running(self.data.y):
            name = self._changed(spec.backend)
        if name is not None:
            raise InputError(
                f"{name} has been changed since the fit, which keeps a reference to an array this large. "
                "Read what you need before you reuse the array, or fit a copy."
            )
        return self.data

    def checked_at(self, spec: Spec, batch: tuple[int, ...], index: Any) -> Data:
        """Like `checked`, for some members. Reading the whole batch for each would grow with the square of the fits."""
        backend, large = spec.backend, zip(Data._fields, self.data, self.checksums or (), strict=False)
        arrays: dict[str, Array] = {name: array for name, array, checksum in large if checksum is not None}
        if self.sections is None or not arrays or not backend.on_host(self.data.y):
            return self.checked(spec)
        if not self.sections:
            self.checked(spec)
            self.sections.update({name: _section_sums(backend, array, batch) for name, array in arrays.items()})
            return self.data
        for name, array in arrays.items():
            axis, step = _sectioning(array, batch)
            for k in np.unique(np.unravel_index(index, batch)[axis] % array.shape[axis] // step).tolist():
                if not backend.xp.all(backend.checksum(_section(array, axis, step, k)) == self.sections[name][k]):
                    return self.checked(spec)
        return self.data

    def __reduce__(self) -> tuple[Any, ...]:
        # A checksum follows the layout in memory, which a pickle need not keep. The copy is private anyway.
        backend = backend_of(self.data.y)
        with backend.running(self.data.y):
            return (InMemory, (self.data,)) if self._changed(backend) is None else (InMemory, self[:2])

    def per_row(self, spec: Spec, task: Task, estimates: Estimates) -> Array:
        return task.per_row(spec, estimates.status.ndim, self.checked(spec), estimates)

    def per_fit(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        data = self.checked(spec) if groups is None else with_groups(spec, self.checked(spec), groups)
        return task.run(spec, estimates.status.ndim, data, estimates)

    def summed(self, spec: Spec, task: Task, estimates: Estimates) -> Any:
        return task.summed(spec, estimates.status.ndim, self.checked(spec), estimates)

    def rows_of(self, index: Any) -> Any:
        return slice(None)

    def members(self, spec: Spec, batch: tuple[int, ...], index: Any) -> "InMemory":
        with spec.backend.running(self.data.y):
            return InMemory.guarding(
                spec.backend, take_members(spec, self.checked_at(spec, batch, index), batch, index)
            )


def _sectioning(array: Array, batch: tuple[int, ...]) -> tuple[int, int]:
    """The longest batch axis of an array, and how many positions along it make a section."""
    axis = max(range(len(batch)), key=array.shape.__getitem__)
    return axis, max(1, _SECTION * array.shape[axis] // math.prod(array.shape))


def _section(array: Array, axis: int, step: int, k: int) -> Array:
    return array[(*[slice(None)] * axis, slice(k * step, min((k + 1) * step, array.shape[axis])), ...)]


def _section_sums(backend: Backend, array: Array, batch: tuple[int, ...]) -> list[Array]:
    axis, step = _sectioning(array, batch)
    return [backend.checksum(_section(array, axis, step, k)) for k in range(-(-array.shape[axis] // step))]


def with_groups(spec: Spec, data: Data, groups: Array) -> Data:
    shape, length = tuple(groups.shape), data.y.shape[-1]
    groups = groups[..., 0] if shape[-2:] == (length, 1) else groups
    if groups.shape[-1:] != (length,) or groups.ndim > data.y.ndim:
        several = " For multi-way clusters, pass a frame or a dict of columns." * (len(shape) == 2 and length in shape)
        raise InputError(f"groups has shape {shape}, but needs one label for each of a fit's {length} rows.{several}")
    return align(data._replace(groups=groups))


def take_members(spec: Spec, tree: Any, batch: tuple[int, ...], index: Any, expand: bool = False) -> Any:
    """The fits at flat positions `index`, in its shape. What all fits share stays shared, unless expanded."""
    backend, like = spec.backend, next(leaves(tree))
    with backend.running(like):
        flat = (
            backend.asarray(index.ravel().astype("int32"), like) if isinstance(index, np.ndarray) else index.reshape(-1)
        )
        taken, count = Flat(backend, tree, batch).block(flat)

        def shaped(array: Array) -> Array:
            array = stretch(array, count, backend.xp) if expand else array
            axes = tuple(index.shape) if array.shape[0] == count else (1,) * index.ndim
            return backend.xp.reshape(array, (*axes, *array.shape[1:]))

        return tree_map(shaped, taken)
