"""Tests each candidate of a panel against each null model, by projection where that is exact, else by fitting."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xglm import _progress
from xglm._execution.batch import Flat, block_length, dense_elements, with_some_redone
from xglm._execution.handover import fit_in_memory
from xglm._execution.plan import for_follow_ups
from xglm._execution.source import Task
from xglm._genomics.candidates import (
    Effect,
    Method,
    by_fitting,
    has_holes,
    in_full,
    no_effect,
    with_whole_doses,
    without_candidate,
)
from xglm._genomics.projection import (
    each_projected_tails,
    is_linear,
    metric_of,
    on_own_rows,
    project,
    row_terms,
    scores_of,
)
from xglm._genomics.saddlepoint import with_far_tails
from xglm._linalg.products import join, row_sum, stretch
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.solution import flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

_MANY_CANDIDATES = 32  # From so many on, each null model has a scan of its own, which shares its start.
_WORKING_COPIES = 4  # Of a block of candidates, or of their effects, while they are projected.
_OWN_DESIGNS = 2**22  # Numbers in the designs that are made at a time for an interaction: 32 MB.
_NOTABLE_P = 0.05  # A larger p-value is no false hit, whatever it rests on.


def projects(spec: Spec, method: Method) -> bool:
    """Whether the test needs no fit of each candidate."""
    return not method.joint and (method.test in ("score", "saddlepoint") or is_linear(spec))


def effects(spec: Spec, data: Data, method: Method, interaction: Array | None = None) -> Effect:
    """With the batch's shape. An `interaction` has one value for each row, by which each candidate is multiplied."""
    xp, batch = spec.xp, data.batch
    if method.fill_with_mean and spec.missing_code is None and not has_holes(spec, data.candidate):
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
    parts = (
        _of_models(spec, models.block(part)[0], method, interaction) for part in _model_blocks(spec, models, method)
    )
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
    if not projects(spec, method):
        return blocks(models.count, 1 if number >= _MANY_CANDIDATES else block_length(spec, data.y, number * length))
    size = length if _share_weights(spec, data) else dense_elements(spec, data)
    own_candidates = data.candidate.shape[0] > 1 or (method.fill_with_mean and _rows_in_use(spec, data).shape[0] > 1)
    return blocks(models.count, block_length(spec, data.y, size + number * length * own_candidates))


def _share_weights(spec: Spec, data: Data) -> bool:
    """Whether the null models have the same weighted design, as normal ones do unless their rows differ."""
    if not is_linear(spec) or any(array is not None and array.shape[0] > 1 for array in (data.x, data.weights)):
        return False
    return not any(array is not None and has_holes(spec, array) for array in (data.y, data.offset))


def _of_models(spec: Spec, data: Data, method: Method, interaction: Array | None) -> Effect:
    """For data with two batch axes: the null models, and their candidates."""
    spec = for_follow_ups(spec, data)
    if method.fill_with_mean:
        used = _rows_in_use(spec, data)
        used = used if interaction is None else used & ~spec.xp.isnan(interaction)
        data = data._replace(candidate=Task(_filled).run(spec, 2, data.candidate, used))
    with _progress.silence():
        if interaction is not None:
            effect = _of_products(spec, data, method._replace(fill_with_mean=False), interaction)
        elif projects(spec, method):
            effect = _by_projection(spec, data, method.test == "saddlepoint")
        else:
            effect = by_fitting(spec, data, method)
        # The question is whether the rows tell of what is tested. In a joint test, that includes the doses.
        if (spec.firth or method.fallback) and method.joint == (interaction is not None):
            effect = _marking_the_unfounded(spec, data, effect)
    _progress.advance("fit", math.prod(data.batch))
    return Flat(spec.backend, None, data.batch).restore(effect)


def _of_products(spec: Spec, data: Data, method: Method, interaction: Array) -> Effect:
    """Test each candidate times the `interaction`, in a model that has the candidate as its last covariate."""
    xp, flat = spec.xp, Flat(spec.backend, data, data.batch)
    most = max(block_length(spec, data.y, dense_elements(spec, data)), _OWN_DESIGNS // dense_elements(spec, data))
    parts = blocks(flat.count, most)
    wide = replace(spec, missing_code=None).in_blocks(len(parts))

    def of_some(part: slice) -> Effect:
        some, count = flat.block(part)
        doses = stretch(spec.doses(some.candidate), count, xp)
        x = join([spec.floats(some.x), doses[:, :, None]], 2, xp)
        return effects(wide, some._replace(x=x, candidate=doses * interaction), method)

    return spec.backend.joined(map(of_some, parts), flat.count, 0)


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


def _by_projection(spec: Spec, data: Data, saddlepoint: bool) -> Effect:
    assert data.candidate is not None
    xp, backend, candidates = spec.xp, spec.backend, data.candidate
    null: Any = tree_map(lambda a: a[:, 0, ...], without_candidate(spec, data))
    estimates = fit_in_memory(spec, null).estimates
    shared = _share_weights(spec, null) and bool(xp.all(estimates.status == 0))
    metric = metric_of(spec, *(tree_map(lambda a: a[:1, ...], (null, estimates)) if shared else (null, estimates)))
    rows = Task(row_terms).per_row(spec, 1, null, estimates)
    scores = backend.compiled(scores_of)(spec, rows, estimates, metric)
    may_have_holes = spec.missing_code is not None or has_holes(spec, candidates)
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
    if saddlepoint:
        of_models = tree_map(lambda a: a[:, None, ...], (metric, rows.eta))
        effect = with_far_tails(spec, each_projected_tails, data, effect, ~doubtful, *of_models)
    if is_linear(spec):
        return with_some_redone(spec, partial(in_full, spec, Method("wald")), data, doubtful, effect)
    again = partial(on_own_rows, spec, saddlepoint=saddlepoint)
    return with_some_redone(spec, again, data, doubtful, effect)
