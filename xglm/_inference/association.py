"""Tests each candidate of a panel against each null model, by projection where that is exact, else by fitting."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm import _progress
from xglm._inference.candidates import Effect, by_fitting, in_full
from xglm._inference.projection import is_linear, metric_of, on_own_rows, project, scores_of, without_candidate
from xglm._linalg.products import row_sum
from xglm._problem.spec import Data, Spec
from xglm._scheduling.batch import Flat, block_length, dense_elements, with_some_redone
from xglm._scheduling.rounds import fit_in_memory
from xglm._scheduling.source import Task
from xglm_backends import Array
from xglm_backends.generic import blocks
from xglm_backends.trees import tree_map

_MANY_CANDIDATES = 32  # From so many on, each null model has a scan of its own, which shares its start.
_WORKING_COPIES = 4  # Of a block of candidates, or of their effects, while they are projected.


class Method(NamedTuple):
    test: str
    fallback: bool
    fill_with_mean: bool

    def projects(self, spec: Spec) -> bool:
        return self.test == "score" or is_linear(spec)


def effects(spec: Spec, data: Data, method: Method) -> Effect:
    """With the batch's shape."""
    xp, batch = spec.xp, data.batch
    if method.fill_with_mean:
        data = data._replace(candidate=Task(_filled).run(spec, len(batch), data.candidate))
    # The axes along which only the candidate changes go last, and become one.
    null = data._replace(candidate=None)
    outer = [axis for axis, size in enumerate(null.batch) if size > 1]
    order = [*outer, *(axis for axis in range(len(batch)) if axis not in outer)]

    def regrouped(array: Array) -> Array:
        turned = xp.permute_dims(array, (*order, *range(len(batch), array.ndim)))
        inner = math.prod(turned.shape[len(outer) : len(batch)])
        return xp.reshape(turned, (*turned.shape[: len(outer)], inner, *turned.shape[len(batch) :]))

    models = Flat(spec.backend, tree_map(regrouped, data), tuple(batch[axis] for axis in outer))
    parts = (_of_models(spec, models.block(part)[0], method) for part in _model_blocks(spec, models, method))
    shape, back = tuple(batch[axis] for axis in order), tuple(map(int, np.argsort(order)))
    return tree_map(lambda a: xp.permute_dims(xp.reshape(a, shape), back), spec.backend.joined(parts, models.count, 0))


def _filled(spec: Spec, candidates: Array) -> Array:
    xp, doses = spec.xp, spec.doses(candidates)
    holes = xp.isnan(doses)
    mean = row_sum(xp.where(holes, 0.0, doses), xp) / row_sum(spec.floats(~holes), xp)
    return xp.where(holes, mean[:, None], doses)


def _model_blocks(spec: Spec, models: Flat[Data], method: Method) -> list[slice]:
    data = models.tree
    assert data.candidate is not None
    number, length = data.candidate.shape[1:]
    if not method.projects(spec):
        return blocks(models.count, 1 if number >= _MANY_CANDIDATES else block_length(spec, data.y, number * length))
    size = length if _share_weights(spec, data) else dense_elements(spec, data)
    return blocks(models.count, block_length(spec, data.y, size + number * length * (data.candidate.shape[0] > 1)))


def _share_weights(spec: Spec, data: Data) -> bool:
    """Whether the null models have the same weighted design, as normal ones do unless their rows differ."""
    if not is_linear(spec) or any(array is not None and array.shape[0] > 1 for array in (data.x, data.weights)):
        return False
    return not any(array is not None and _has_holes(spec, array) for array in (data.y, data.offset))


def _has_holes(spec: Spec, array: Array) -> bool:
    return spec.xp.isdtype(array.dtype, "real floating") and bool(spec.xp.any(spec.xp.isnan(array)))


def _of_models(spec: Spec, data: Data, method: Method) -> Effect:
    """For data with two batch axes: the null models, and their candidates."""
    with _progress.silence():
        if method.projects(spec):
            effect = _by_projection(spec, data)
        else:
            effect = by_fitting(spec, data, method.test, method.fallback)
    _progress.advance("fit", math.prod(data.batch))
    return Flat(spec.backend, None, data.batch).restore(effect)


def _by_projection(spec: Spec, data: Data) -> Effect:
    assert data.candidate is not None
    xp, backend, candidates = spec.xp, spec.backend, data.candidate
    null: Any = tree_map(lambda a: a[:, 0, ...], without_candidate(spec, data))
    core = fit_in_memory(spec, null).core
    scores = Task(scores_of).run(spec, 1, null, core)
    shared = _share_weights(spec, null) and bool(xp.all(core.status == 0))
    metric = Task(metric_of).run(spec, 1, *(tree_map(lambda a: a[:1, ...], (null, core)) if shared else (null, core)))
    may_have_holes = spec.missing_code is not None or _has_holes(spec, candidates)
    (count, size, length), fits = metric.basis.shape, scores.rows.shape[0]
    each = _WORKING_COPIES * (candidates.shape[0] * length + fits) + count * size

    def of_some(part: slice) -> tuple[Effect, Array]:
        some = candidates[:, part, :]
        if not (may_have_holes and spec.drop_missing and is_linear(spec) and xp.any(xp.isnan(spec.doses(some)))):
            return backend.compiled(project)((spec, False), scores, metric, some)
        most = block_length(spec, some, size * (max(count, some.shape[0]) * length + 2 * fits))
        parts = (some[:, few, :] for few in blocks(some.shape[1], most))
        return backend.joined(
            (backend.compiled(project)((spec, True), scores, metric, p) for p in parts), some.shape[1], 1
        )

    parts = backend.each(of_some, blocks(candidates.shape[1], block_length(spec, candidates, each)))
    effect, doubtful = Flat(backend, backend.joined(parts, candidates.shape[1], 1), data.batch).tree
    again = partial(in_full, spec, "wald") if is_linear(spec) else partial(on_own_rows, spec)
    return with_some_redone(spec, again, data, doubtful, effect)
