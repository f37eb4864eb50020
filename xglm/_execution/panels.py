"""A batch cut along one axis into panels, each of which is made dense, used and let go in turn."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from xglm._execution.source import InMemory, Source, Task, take_members, with_groups
from xglm._inputs.stored import Stored
from xglm._problem.solution import Estimates
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, Backend
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

T = TypeVar("T")

_PANEL_BYTES = 2**26  # Enough work to keep the threads busy, and to hide what each panel repeats.


def cut(tree: T, axis: int, part: slice) -> T:
    """Some positions along a batch axis. What is stored becomes dense."""
    before = [slice(None)] * axis
    return tree_map(lambda a: a[(*before, part if a.shape[axis] > 1 else slice(None), ...)], tree)


def by_panels(
    spec: Spec,
    data: Data,
    function: Callable[[Spec, Data, Callable[[Any], Any]], T],
    entry_bytes: int,
    fit_bytes: int,
    results: Backend | None = None,
) -> T:
    """`function` of each panel, and of a function that cuts other arrays alike.

    It takes so many bytes for each entry of the array that is cut, and for each fit. `results` is their backend, if
    that is not the data's.
    """
    batch, lead = data.batch, _leading(data)
    if not batch:
        return function(spec, data, lambda tree: tree)
    axis = max(range(len(batch)), key=lambda axis: (lead.shape[axis], batch[axis]))
    entries = math.prod(lead.shape) // lead.shape[axis]
    room, like = _PANEL_BYTES, like_of(data)
    if not (has_stored(data) or spec.backend.on_host(like)):  # On a GPU, each panel repeats all the launches.
        room = max(room, 8 * spec.backend.block_elements(like))
    most = max(1, room // (entries * entry_bytes + math.prod(batch) // batch[axis] * fit_bytes))
    parts = lead.cuts(axis, most) if isinstance(lead, Stored) else blocks(batch[axis], most)

    def run(part: slice) -> T:
        return function(spec.in_blocks(len(parts)), cut(data, axis, part), lambda tree: cut(tree, axis, part))

    return run(parts[0]) if len(parts) == 1 else (results or spec.backend).joined(map(run, parts), batch[axis], axis)


def _leading(data: Data) -> Array:
    """The array that decides where to cut."""
    stored = [array for array in data if isinstance(array, Stored)]
    if stored:
        return max(stored, key=lambda array: math.prod(array.shape))
    return data.y if data.candidate is None else data.candidate


def solution_bytes(spec: Spec, data: Data) -> int:
    """What one fit's `Solution` takes, with room for a copy."""
    size = spec.coefficients(data)
    return 16 * (size + 5) ** 2


def has_stored(data: Data) -> bool:
    return any(isinstance(array, Stored) for array in data)


def like_of(data: Data) -> Array:
    """An array of the call's library and device."""
    return data.y.like if isinstance(data.y, Stored) else data.y


class InPanels(NamedTuple):
    """The arrays of a call, some of them `Stored`."""

    dense: InMemory  #: With one row in the place of each that is stored.
    stored: dict[str, Stored]

    @classmethod
    def guarding(cls, spec: Spec, data: Data, copy: bool = True) -> Source:
        stored = {name: array for name, array in data._asdict().items() if isinstance(array, Stored)}
        rows = {name: array[(*[slice(0, 1)] * (array.ndim - 1), ...)] for name, array in stored.items()}
        dense = InMemory.guarding(spec.backend, data._replace(**rows))
        return cls(dense, {name: a.private() if copy else a for name, a in stored.items()}) if stored else dense

    @property
    def is_lazy(self) -> bool:
        return False

    def with_strength(self, strength: Array) -> Source:
        return self._replace(dense=self.dense.with_strength(strength))

    def per_row(self, spec: Spec, task: Task, estimates: Estimates) -> Array:
        return self.per_fit(spec, task, estimates)

    def per_fit(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        with spec.backend.running(estimates.coef):
            data = self.dense.checked(spec)._replace(**self.stored)
            data = data if groups is None else with_groups(spec, data, groups)
            return by_panels(
                spec, data, lambda own, panel, part: task.run(own, estimates.status.ndim, panel, part(estimates)), 16, 0
            )

    def summed(self, spec: Spec, task: Task, estimates: Estimates) -> Any:
        return self.per_fit(spec, task, estimates)

    def rows_of(self, index: Any) -> Any:
        return slice(None)

    def members(self, spec: Spec, batch: tuple[int, ...], index: Any) -> Source:
        with spec.backend.running(self.dense.data.y):
            data = take_members(spec, self.dense.checked_at(spec, batch, index), batch, index)
            chosen = {name: array.members(batch, index) for name, array in self.stored.items()}
            return InPanels.guarding(spec, data._replace(**chosen), copy=False)
