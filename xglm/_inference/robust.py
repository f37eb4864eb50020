"""Sandwich covariances, with the expected information as the bread."""

from typing import NamedTuple

import numpy as np

from xglm._design.sparse import Sparse
from xglm._inference.per_row import InModel
from xglm._linalg.products import apply_transpose
from xglm._problem.solution import Estimates, Solution, blank, cov_root, flagged, parameters, present
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

KINDS = ("HC0", "HC1", "HC2", "HC3")
_ROUNDINGS = 32  # In units of ε: what an exact fit leaves of its η in the residuals.
_MOSTLY = 0.9  # A share of Pearson's χ².


class Meat(NamedTuple):
    """Sums over the rows, with u their scores and W their working weights. Vectors are in the bread's coordinates."""

    meat: Array  #: The sum of squares of the rows' or the clusters' scores.
    score: Array  #: Xᵀu, whose square is what one more step would take off `pearson`.
    pearson: Array  #: Σ u²/W.
    size: Array  #: Σ Wη², beside which the residuals are rounded.


def meat(spec: Spec, data: Data, estimates: Estimates, kind: str) -> Meat:
    """In coordinates where the bread is the identity."""
    xp, rows = spec.xp, InModel.of_one_copy(spec, data, estimates)
    (score, weights), every_copy = rows.score_and_weights(), rows.block.response.every_copy
    sizes = xp.abs(rows.eta) + (0.0 if spec.model.eta_has_units else 1.0)
    return Meat(
        meat=_meat(spec, data, rows, score, kind),
        score=apply_transpose(cov_root(spec, estimates), rows.block.design.transpose_times(every_copy(score), xp), xp),
        pearson=xp.vecdot(every_copy(score), score / xp.where(weights > 0, weights, 1.0)),
        size=xp.vecdot(every_copy(weights) * sizes, sizes),
    )


def _is_exact(spec: Spec, sums: Meat) -> Array:
    """Whether the residuals are only rounding, or only the distance that the fit stopped short of its optimum."""
    unfinished = spec.xp.vecdot(sums.score, sums.score) > _MOSTLY * sums.pearson
    tiny = sums.pearson <= spec.tolerances.accuracy**2 * sums.size
    return (unfinished & tiny) | (sums.pearson <= (_ROUNDINGS * spec.tolerances.eps) ** 2 * sums.size)


def _meat(spec: Spec, data: Data, rows: InModel, score: Array, kind: str) -> Array:
    xp, estimates = spec.xp, rows.estimates
    if kind in ("HC2", "HC3"):
        score = score / (rows.remainder() if kind == "HC3" else xp.sqrt(rows.remainder()))
    design, root = rows.block.design.explicit(xp), cov_root(spec, estimates)
    if data.groups is None:
        return design.turned_gram(root, rows.block.response.every_copy(score * score), xp)
    score, used = rows.block.response.every_copy(score), spec.floats(rows.block.response.weights != 0)
    if isinstance(design, Sparse):
        totals = design.cluster_totals(score[0], data.groups[0])
        meat = totals.turned_gram(root, np.ones((1, 1)), xp)
        clusters: Array = np.full(1, np.unique(data.groups[used > 0]).size)
    else:
        scores = xp.matmul(root.mT, design.dense(xp)) * score[:, None, :]
        totals = _cluster_totals(spec, xp.concat([used[:, None, :], scores], axis=1), data.groups)
        meat = xp.matmul(totals[:, 1:, :], totals[:, 1:, :].mT)
        clusters = xp.sum(spec.floats(totals[:, 0, :] > 0), axis=1)
    # The scores of a cluster that has coefficients of its own add up to 0, but for the error of the optimum.
    unclustered = xp.vecdot(rows.block.response.one_copy(score * score, xp), design.quadratic(root, xp))
    cancelled = xp.sum(xp.linalg.diagonal(meat), axis=1) < spec.tolerances.accuracy**2 * unclustered
    return meat * blank(spec, (clusters < 2) | cancelled, clusters / xp.maximum(clusters - 1, 1.0))[:, None, None]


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
    if kind == "HC1":
        df = xp.where(undefined, 1.0, spec.floats(estimates.df_scale))
        meat = meat * ((df + parameters(spec, estimates) - int(clustered)) / df)[:, None, None]
    estimates = estimates._replace(meat=blank(spec, undefined, spec.backend.expose(meat) if spec.sparse else meat))
    held = (solution.se == 0) & (solution.coef == 0)  # By constraints.
    return solution._replace(estimates=estimates, se=xp.where(held, 0.0, present(spec, estimates).se))
