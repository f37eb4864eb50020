"""Tests each candidate of a panel against each null model, by projection where that is exact, else by fitting."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm import _progress
from xglm._execution.batch import Flat, block_length, dense_elements, with_some_redone
from xglm._execution.handover import fit_in_memory
from xglm._execution.plan import for_follow_ups
from xglm._execution.source import Task
from xglm._genomics.candidates import Effect, by_fitting, in_full, no_effect, with_whole_doses
from xglm._genomics.projection import is_linear, metric_of, on_own_rows, project, scores_of, without_candidate
from xglm._linalg.products import row_sum
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.solution import flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

_MANY_CANDIDATES = 32  # From so many on, each null model has a scan of its own, which shares its start.
_WORKING_COPIES = 4  # Of a block of candidates, or of their effects, while they are projected.
_NOTABLE_P = 0.05  # A larger p-value is no false hit, whatever it rests on.


class Method(NamedTuple):
    test: str
    fallback: bool
    fill_with_mean: bool

    def projects(self, spec: Spec) -> bool:
        return self.test == "score" or is_linear(spec)


def effects(spec: Spec, data: Data, method: Method) -> Effect:
    """With the batch's shape."""
    xp, batch = spec.xp, data.batch
    if method.fill_with_mean and spec.missing_code is None and not _has_holes(spec, data.candidate):
        method = method._replace(fill_with_mean=False)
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


def _filled(spec: Spec, candidates: Array, used: Array) -> Array:
    """Each hole gets the mean of the calls in the rows that are `used`."""
    xp, doses = spec.xp, spec.doses(candidates)
    holes = xp.isnan(doses)
    called = used & ~holes
    # Taken about one of the calls, the mean of equal calls is exactly their value.
    first = xp.max(xp.where(called, doses, -xp.inf), axis=1, keepdims=True)
    mean = row_sum(xp.where(called, doses - first, 0.0), xp) / row_sum(spec.floats(called), xp)
    return xp.where(holes, first + mean[:, None], doses)


def _rows_in_use(spec: Spec, data: Data) -> Array:
    """Of each null model, or once for all if they agree."""
    xp = spec.xp
    used = ~xp.any(xp.isnan(spec.floats(data.x)), axis=-1)
    for vector in (data.y, data.offset):
        used = used if vector is None else used & ~xp.isnan(spec.floats(vector))
    for vector in (data.weights, data.trials):
        used = used if vector is None else used & (spec.floats(vector) > 0)
    return used[:1, ...] if xp.all(used == used[:1, ...]) else used


def _model_blocks(spec: Spec, models: Flat[Data], method: Method) -> list[slice]:
    data = models.tree
    assert data.candidate is not None
    number, length = data.candidate.shape[1:]
    if not method.projects(spec):
        return blocks(models.count, 1 if number >= _MANY_CANDIDATES else block_length(spec, data.y, number * length))
    size = length if _share_weights(spec, data) else dense_elements(spec, data)
    own_candidates = data.candidate.shape[0] > 1 or (method.fill_with_mean and _rows_in_use(spec, data).shape[0] > 1)
    return blocks(models.count, block_length(spec, data.y, size + number * length * own_candidates))


def _share_weights(spec: Spec, data: Data) -> bool:
    """Whether the null models have the same weighted design, as normal ones do unless their rows differ."""
    if not is_linear(spec) or any(array is not None and array.shape[0] > 1 for array in (data.x, data.weights)):
        return False
    return not any(array is not None and _has_holes(spec, array) for array in (data.y, data.offset))


def _has_holes(spec: Spec, array: Array) -> bool:
    return spec.xp.isdtype(array.dtype, "real floating") and bool(spec.xp.any(spec.xp.isnan(array)))


def _of_models(spec: Spec, data: Data, method: Method) -> Effect:
    """For data with two batch axes: the null models, and their candidates."""
    spec = for_follow_ups(spec, data)
    if method.fill_with_mean:
        data = data._replace(candidate=Task(_filled).run(spec, 2, data.candidate, _rows_in_use(spec, data)))
    with _progress.silence():
        if method.projects(spec):
            effect = _by_projection(spec, data)
        else:
            effect = by_fitting(spec, data, method.test, method.fallback)
            effect = _marking_the_unfounded(spec, data, effect) if spec.firth or method.fallback else effect
    _progress.advance("fit", math.prod(data.batch))
    return Flat(spec.backend, None, data.batch).restore(effect)


def _marking_the_unfounded(spec: Spec, data: Data, effect: Effect) -> Effect:
    """Firth's penalty gives even a candidate that the rows say nothing of an estimate, and often a small p-value.

    That happens if it varies only in rows that the null model predicts perfectly, such as those of a stratum with no
    cases. Such a fit gets `SEPARATED`, and if the penalty was only a fallback, NaN.
    """
    xp, plain = spec.xp, replace(spec, penalty=NO_PENALTY)
    if spec.backend.known_zero(effect.firth):
        return effect
    null: Any = tree_map(lambda a: a[:, 0, ...], without_candidate(spec, data))
    separated = flagged(fit_in_memory(plain, null).estimates, Status.SEPARATED)
    suspect = xp.reshape(xp.broadcast_to(separated[:, None], data.batch), (-1,))
    if spec.drop_missing:  # A candidate's holes may take the only cases. A null fit for each would double the work.
        suspect = suspect | (effect.log_p_value < math.log(_NOTABLE_P))

    def lacks_information(some: Data) -> Array:
        score = on_own_rows(plain, with_whole_doses(spec, some))
        return ~(score.se < xp.inf) & (score.status & int(Status.NOT_CONVERGED | Status.BOUNDARY) == 0)

    unfounded = with_some_redone(plain, lacks_information, data, suspect & effect.firth, xp.zeros_like(suspect))
    effect = effect._replace(status=effect.status | xp.astype(unfounded, xp.int32) * int(Status.SEPARATED))
    return effect if spec.firth else no_effect(spec, unfounded, effect)


def _by_projection(spec: Spec, data: Data) -> Effect:
    assert data.candidate is not None
    xp, backend, candidates = spec.xp, spec.backend, data.candidate
    null: Any = tree_map(lambda a: a[:, 0, ...], without_candidate(spec, data))
    estimates = fit_in_memory(spec, null).estimates
    scores = Task(scores_of).run(spec, 1, null, estimates)
    shared = _share_weights(spec, null) and bool(xp.all(estimates.status == 0))
    metric = Task(metric_of).run(
        spec, 1, *(tree_map(lambda a: a[:1, ...], (null, estimates)) if shared else (null, estimates))
    )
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
