"""Fits on a GPU, where a launch or a wait costs more than arithmetic: one kernel, and the host for a few hard fits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from xglm import _progress
from xglm._execution.batch import Flat, block_length, dense_elements
from xglm._execution.kernels import by_kernel, full_newton_block, with_rows
from xglm._irls.convergence import with_abandoned
from xglm._problem.solution import Solution, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array, named
from xglm_backends.buffers import Buffer
from xglm_backends.operations import structure_of
from xglm_backends.protocol import blocks
from xglm_backends.trees import leaves, tree_map, with_leaves

T = TypeVar("T")
_CHECKED_FITS = 4
_CHECK_MARGIN = 10  # Times the promised accuracy. Each engine may be off by that, and a wrong kernel is far off.


def by_device_kernel(spec: Spec, data: Data) -> Solution | None:
    """Run full Newton, unless the kernel fails. A shared design gets no basis, which would take many launches."""
    flat, parts = Flat(spec.backend, data, data.batch), []
    copies = any(array.shape[0] not in (1, flat.count) for array in leaves(flat.tree))
    for index in blocks(flat.count, block_length(spec, data.y, dense_elements(spec, data)) if copies else flat.count):
        arrays, count = flat.block(index)
        call = partial(full_newton_block, spec, with_rows(arrays), 1, None, False)
        found = by_kernel(spec, call, count, check=_FirstUse(_host_spec(spec), structure_of(arrays)))
        if found is None:
            return None
        parts.append(with_abandoned(spec, *found))
    _progress.advance("fit", flat.count)
    return flat.restore(parts[0] if len(parts) == 1 else tree_map(lambda *a: spec.xp.concat(a, axis=0), *parts))


@dataclass(frozen=True)
class _FirstUse:
    """The `Check` of a kernel. It uses only NumPy, since it may be called from within a running program of JAX."""

    host: Spec
    structure: Data

    def __call__(self, inputs: Sequence[Buffer], found: Any) -> bool | None:
        """Check a few fits that the kernel calls converged. If it has none, array code must have none either."""
        every = np.arange(found[1].shape[0])
        converged = np.flatnonzero((found[0].estimates.status.read(every) == 0) & ~found[1].read(every))
        among = converged if converged.size else every
        chosen = np.unique(among[np.linspace(0, among.size - 1, _CHECKED_FITS).astype(int)])
        data = with_leaves(self.structure, [own.read(chosen if own.shape[0] > 1 else every[:1]) for own in inputs])
        got = with_abandoned(self.host, *tree_map(lambda own: own.read(chosen), found))
        with self.host.backend.running(data.y):
            wanted = full_newton_block(self.host, data, chosen.size, shared=None, from_base=False)
        return _agrees(self.host, got, wanted, converged=bool(converged.size))


def _agrees(spec: Spec, got: Solution, wanted: Solution, converged: bool) -> bool | None:
    if not converged:
        invalid = flagged(got.estimates, Status.INVALID_DATA) != flagged(wanted.estimates, Status.INVALID_DATA)
        return False if np.any((wanted.estimates.status == 0) | invalid) else None
    share, ulps = _CHECK_MARGIN * spec.tolerances.accuracy, spec.tolerances.clear
    with np.errstate(all="ignore"):
        # An exact fit has a standard error and a deviance that are all rounding.
        rounding = ulps * np.max(np.abs(wanted.coef), axis=1, keepdims=True)
        far = np.abs(np.stack([got.coef - wanted.coef, got.se - wanted.se])) > share * wanted.se + rounding
        other = np.abs(got.deviance - wanted.deviance) > share * (1 + np.abs(wanted.deviance))
        holes = any(np.any(np.isnan(a) != np.isnan(b)) for a, b in zip(got[1:], wanted[1:], strict=True))
    return not (holes or far.any() or other.any())


def _host_spec(spec: Spec) -> Spec:
    return replace(spec, backend=named("numpy"), engine="arrays")


def _on_host(spec: Spec, tree: T, batch: tuple[int, ...], chosen: Array) -> T:
    index = spec.backend.asarray(chosen, next(leaves(tree)))
    return tree_map(spec.backend.to_numpy, Flat(spec.backend, tree, batch).block(index)[0])


def unfinished_fits(spec: Spec, solution: Solution) -> Array:
    """Return their flat positions, on the host. That takes one wait, and no launch."""
    return np.flatnonzero(spec.backend.to_numpy(solution.estimates.status) & int(Status.NOT_CONVERGED))


def finish_on_host(spec: Spec, data: Data, earlier: Solution, chosen: Array, fit: Callable[..., Solution]) -> Solution:
    """Replace the unfinished fits, which are at the `chosen` positions, by the host's `fit` of them."""
    backend, host, few = spec.backend, _host_spec(spec), _on_host(spec, data, data.batch, chosen)
    with host.backend.running(few.y), _progress.silence():
        found = fit(host, few)
    fresh = tree_map(lambda a: backend.asarray(np.broadcast_to(a, (chosen.size, *a.shape[1:])), data.y), found)
    flat = Flat(backend, earlier, data.batch)
    flags = flagged(flat.tree.estimates, Status.NOT_CONVERGED)
    return flat.restore(backend.redo(lambda _: fresh, flags, flat.tree, math.prod(data.batch)))
