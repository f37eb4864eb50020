"""Fits on a GPU, where a launch or a wait costs more than arithmetic: kernels, and the host for a few hard fits."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from xglm import _progress
from xglm._execution.batch import Flat, block_length, dense_elements, with_replaced
from xglm._execution.kernels import by_kernel, fit_block, full_newton_block, safeguarded_block, with_rows
from xglm._irls.convergence import with_abandoned
from xglm._problem.precision import rounded, widened
from xglm._problem.shared import shared_design, started_from_base
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array, named
from xglm_backends.protocol import blocks
from xglm_backends.trees import leaves, tree_map

T = TypeVar("T")


def by_device_kernel(spec: Spec, data: Data, from_base: bool = False) -> Solution | None:
    """Run full Newton, unless the kernel fails. A shared design gets no basis, which would take many launches.

    `from_base` asks a scan to start from the fit without a candidate.
    """
    if from_base:
        if (base := by_device_kernel(spec, data._replace(candidate=None))) is None:
            return None
        data = started_from_base(spec, data, base.coef)
    flat, parts = Flat(spec.backend, data, data.batch), []
    copies = any(array.shape[0] not in (1, flat.count) for array in leaves(flat.tree))
    for index in blocks(flat.count, block_length(spec, data.y, dense_elements(spec, data)) if copies else flat.count):
        arrays, count = flat.block(index)
        found = by_kernel(spec, partial(_full_newton_of_one, spec, with_rows(arrays), from_base), count)
        if found is None:
            return None
        parts.append(with_abandoned(spec, *found))
    _progress.advance("fit", flat.count)
    return flat.restore(parts[0] if len(parts) == 1 else tree_map(lambda *a: spec.xp.concat(a, axis=0), *parts))


def _full_newton_of_one(spec: Spec, data: Data, from_base: bool) -> Solution:
    """A candidate is kept apart from the covariates, as the start from their fit requires."""
    covariates = shared_design(spec, data, with_basis=False, with_pairs=False) if from_base else None
    return full_newton_block(spec, data, 1, covariates, from_base)


def safeguarded_on_device(spec: Spec, data: Data, earlier: Solution, hard: Array) -> Solution:
    """Refit the fits at the `hard` positions by a kernel, in blocks as long as a copy of their data allows."""
    wide, flat, fresh = widened(spec, data.y), Flat(spec.backend, data, data.batch), []
    own = sum(math.prod(array.shape[1:]) for array in leaves(flat.tree) if array.shape[0] > 1)
    for part in blocks(hard.size, block_length(spec, data.y, own)):
        some, count = flat.block(spec.backend.asarray(hard[part], data.y))
        fresh.append(rounded(wide, fit_block(wide, True, safeguarded_block, some, count, hasty=True)))
    return flat.restore(with_replaced(spec.backend, Flat(spec.backend, earlier, data.batch).tree, hard, *fresh))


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
    return flat.restore(with_replaced(backend, flat.tree, chosen, fresh))
