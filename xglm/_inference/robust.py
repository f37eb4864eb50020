"""Sandwich covariances, with the expected information as the bread."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xglm._design.sparse import Sparse
from xglm._execution.batch import Flat
from xglm._execution.source import Task, rows_in_a_slice
from xglm._inference.fitted import with_design
from xglm._inference.per_row import InModel
from xglm._linalg.products import apply_transpose
from xglm._problem.passes import merge_all
from xglm._problem.solution import Estimates, Solution, blank, cov_root, flagged, parameters, present
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import blocks

KINDS = ("HC0", "HC1", "HC2", "HC3")
_ROUNDINGS = 32  # In units of ε: what an exact fit leaves of its η in the residuals.
_SLICES_AT_A_TIME = 8  # Enough to keep the threads busy, and their scores are few beside the data.
_MOSTLY = 0.9  # A share of Pearson's χ².


class Meat(NamedTuple):
    """Sums over the rows, with u their scores and W their working weights. Vectors are in the bread's coordinates."""

    meat: Array  #: The sum of squares of the rows' or the clusters' scores.
    score: Array  #: Xᵀu, whose square is what one more step would take off `pearson`.
    pearson: Array  #: Σ u²/W.
    size: Array  #: Σ Wη², beside which the residuals are rounded.


def meat(spec: Spec, data: Data, estimates: Estimates, kind: str) -> Meat:
    """Sum the rows' own squares, in coordinates where the bread is the identity."""
    xp, rows = spec.xp, InModel.of_one_copy(spec, data, estimates)
    score, design = rows.score_and_weights()[0], rows.block.design.explicit(xp)
    if kind in ("HC2", "HC3"):
        rest, alone = rows.remainder()
        score = blank(spec, alone, score / (rest if kind == "HC3" else xp.sqrt(rest)))
    squares = rows.block.response.every_copy(score * score)
    return _with_checks(spec, rows, with_design(spec, design, design.turned_gram, cov_root(spec, estimates), squares))


def _with_checks(spec: Spec, rows: InModel, meat: Array) -> Meat:
    xp, (score, weights), every_copy = spec.xp, rows.score_and_weights(), rows.block.response.every_copy
    sizes = xp.abs(rows.eta) + (0.0 if spec.model.eta_has_units else 1.0)
    total = rows.block.design.transpose_times(every_copy(score), xp)
    return Meat(
        meat=meat,
        score=apply_transpose(cov_root(spec, rows.estimates), total, xp),
        pearson=xp.vecdot(every_copy(score), score / xp.where(weights > 0, weights, 1.0)),
        size=xp.vecdot(every_copy(weights) * sizes, sizes),
    )


def _is_exact(spec: Spec, sums: Meat) -> Array:
    """Whether the residuals are only rounding, or only the distance that the fit stopped short of its optimum."""
    unfinished = spec.xp.vecdot(sums.score, sums.score) > _MOSTLY * sums.pearson
    tiny = sums.pearson <= spec.tolerances.accuracy**2 * sums.size
    return (unfinished & tiny) | (sums.pearson <= (_ROUNDINGS * spec.tolerances.eps) ** 2 * sums.size)


class Clustered(Task):
    """The task of `clustered_meat`. For long fits on the host, it adds up the clusters a slice of rows at a time."""

    def run(self, spec: Spec, axes: int, *arrays: Any) -> Any:
        data, estimates = arrays
        length = rows_in_a_slice(spec, data, estimates)
        if length >= data.y.shape[-1] or not spec.backend.on_host(data.y):
            return super().run(spec, axes, data, estimates)
        with spec.backend.running(data.y):
            flat = Flat(spec.backend, (data, estimates), tuple(estimates.status.shape))
            return flat.restore(
                spec.backend.map(lambda one: _in_slices(spec, length, *flat.block(one)[0]), flat.count, 1)
            )


def clustered_meat(spec: Spec, data: Data, estimates: Estimates) -> Meat:
    """Sum the squares of the clusters' total scores."""
    assert data.groups is not None
    xp, rows = spec.xp, InModel.of_one_copy(spec, data, estimates)
    design, root = rows.block.design.explicit(xp), cov_root(spec, estimates)
    if isinstance(design, Sparse):
        response, score = rows.block.response, rows.score_and_weights()[0]
        meat = design.cluster_meat(response.every_copy(score)[0], data.groups[0], root)
        clusters: Array = np.full(1, np.unique(data.groups[response.weights != 0]).size)
        unclustered = xp.vecdot(response.every_copy(score * score), design.quadratic(root, xp))
    else:
        scores, used, unclustered = _scores(spec, rows)
        totals = _cluster_totals(spec, xp.concat([used[:, None, :], scores], axis=1), data.groups)
        meat = xp.matmul(totals[:, 1:, :], totals[:, 1:, :].mT)
        clusters = xp.sum(spec.floats(totals[:, 0, :] > 0), axis=1)
    return _with_checks(spec, rows, _corrected(spec, meat, clusters, unclustered))


def _scores(spec: Spec, rows: InModel) -> tuple[Array, Array, Array]:
    """Return the scores in the bread's coordinates, the rows in use, and the meat's trace without clusters."""
    xp, response, score = spec.xp, rows.block.response, rows.score_and_weights()[0]
    turned = xp.matmul(cov_root(spec, rows.estimates).mT, rows.block.design.explicit(xp).dense(xp))
    unclustered = xp.vecdot(response.every_copy(score * score), xp.sum(turned * turned, axis=1))
    return turned * response.every_copy(score)[:, None, :], spec.floats(response.weights != 0), unclustered


def _corrected(spec: Spec, meat: Array, clusters: Array, unclustered: Array) -> Array:
    """Apply the usual factor for few clusters. Where the clusters say nothing of the variance, give NaN."""
    xp = spec.xp
    # The scores of a cluster that has coefficients of its own add up to 0, but for the error of the optimum.
    cancelled = xp.sum(xp.linalg.diagonal(meat), axis=1) < spec.tolerances.accuracy**2 * unclustered
    return meat * blank(spec, (clusters < 2) | cancelled, clusters / xp.maximum(clusters - 1, 1.0))[:, None, None]


def _in_slices(spec: Spec, length: int, data: Data, estimates: Estimates) -> Meat:
    """Compute `clustered_meat` for one fit. The threads score a few slices, which are then added in order."""
    backend, root = spec.backend, cov_root(spec, estimates)
    codes = backend.to_numpy(data.groups)[0]
    if codes.dtype.kind != "i" or codes.min() < -1 or codes.max() >= codes.size:
        codes = np.unique(codes, return_inverse=True)[1]
    totals = np.zeros((1 + root.shape[2], codes.max() + 2))  # The last is for the code −1.

    def of_slice(some: slice) -> tuple[list[Any], tuple[Meat, Array]]:
        rows = InModel.of_one_copy(spec, data.rows(some), estimates)
        scores, used, unclustered = _scores(spec, rows)
        return [*backend.to_numpy(used), *backend.to_numpy(scores)[0]], (_with_checks(spec, rows, None), unclustered)

    def add_column(places: Any, parts: list[list[Any]], j: int) -> None:
        np.add.at(totals[j], places, np.concatenate([columns[j] for columns in parts], dtype=float))

    slices, sums = blocks(codes.size, length), list[Any]()
    for few in (slices[part] for part in blocks(len(slices), _SLICES_AT_A_TIME)):
        parts, own = zip(*backend.each(of_slice, few), strict=True)
        backend.each(
            partial(add_column, codes[few[0].start : few[-1].stop].astype(np.intp), list(parts)), range(len(totals))
        )
        sums += own
    checks, unclustered = merge_all(sums)
    found = (totals[1:] @ totals[1:].T)[None], np.count_nonzero(totals[:1], axis=1)
    meat, clusters = (backend.asarray(part.astype(f"float{spec.bits}"), root) for part in found)
    return checks._replace(meat=_corrected(spec, meat, clusters, unclustered))


def _cluster_totals(spec: Spec, values: Array, groups: Array) -> Array:
    """Each cluster's sum in one of its rows, and 0 in the others. Shapes do not depend on the labels."""
    xp, length = spec.xp, values.shape[2]
    order = xp.argsort(groups, axis=1)
    labels = xp.take_along_axis(groups, order, axis=1)[:, None, :]
    values = xp.take_along_axis(values, xp.broadcast_to(order[:, None, :], values.shape), axis=2)
    reach = 1
    while reach < length:  # A running sum within clusters, by doubling.
        earlier = xp.where(labels[:, :, reach:] == labels[:, :, :-reach], values[:, :, :-reach], 0.0)
        values = xp.concat([values[:, :, :reach], values[:, :, reach:] + earlier], axis=2)
        reach *= 2
    inner = xp.where(labels[:, :, 1:] != labels[:, :, :-1], values[:, :, :-1], 0.0)
    return xp.concat([inner, values[:, :, -1:]], axis=2)


def with_sandwich(spec: Spec, solution: Solution, sums: Meat, kind: str, clustered: bool) -> Solution:
    xp, estimates, meat = spec.xp, solution.estimates, sums.meat
    undefined = (
        flagged(estimates, Status.INVALID_DATA | Status.SATURATED) | (estimates.df_scale <= 0) | _is_exact(spec, sums)
    )
    meat = spec.backend.expose(meat) if spec.sparse else meat
    if kind == "HC1":
        df = xp.where(undefined, 1.0, spec.floats(estimates.df_scale))
        meat = meat * ((df + parameters(spec, estimates) - int(clustered)) / df)[:, None, None]
    estimates = estimates._replace(meat=meat if spec.backend.known_zero(undefined) else blank(spec, undefined, meat))
    held = (solution.se == 0) & (solution.coef == 0)  # By constraints.
    return solution._replace(estimates=estimates, se=xp.where(held, 0.0, present(spec, estimates).se))
