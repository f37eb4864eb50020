"""The meat of a sandwich whose rows are correlated within clusters, in one way or in several."""

from functools import partial, reduce
from itertools import combinations
from typing import Any

import numpy as np

from xglm._design.sparse import Sparse
from xglm._execution.batch import Flat
from xglm._execution.source import Source, Task, rows_in_a_slice
from xglm._inference.per_row import InModel
from xglm._inference.robust import Meat, with_checks
from xglm._problem.passes import merge_all
from xglm._problem.solution import Estimates, blank, cov_root
from xglm._problem.spec import Data, Spec
from xglm_backends import Array
from xglm_backends.protocol import blocks

_SLICES_AT_A_TIME = 8  # Enough to keep the threads busy, and their scores are few beside the data.


def meat_of_clusters(spec: Spec, source: Source, estimates: Estimates, ways: list[Array]) -> Meat:
    """Add the meats of the ways, less those of their intersections in pairs, and so on (Cameron and others, 2011).

    Each way has a label for each row. The result's `clusters` are the fewest that any way has.
    """
    backend, task = spec.backend, _Clustered(_clustered_meat)
    alone = [source.per_fit(spec, task, estimates, labels) for labels in ways]
    with backend.running(estimates.coef):
        meat = reduce(spec.xp.add, (one.meat for one in alone))
        for count in range(2, len(ways) + 1):
            for some in combinations(ways, count):
                cells = backend.asarray(reduce(intersection, map(backend.to_numpy, some)), estimates.coef)
                meat = meat - (-1) ** count * source.per_fit(spec, task, estimates, cells).meat
        return alone[0]._replace(meat=meat, clusters=reduce(spec.xp.minimum, (one.clusters for one in alone)))


def intersection(first: Any, second: Any) -> Any:
    """Number the distinct pairs of labels, on the host."""
    a, b = (np.unique(labels, return_inverse=True)[1].astype(np.int64) for labels in (first, second))
    return np.unique(a * (b.max() + 1) + b, return_inverse=True)[1].astype(np.int32)


def nested_parameters(factors: list[Any], ways: list[Any]) -> int:
    """Count the parameters, beyond a constant, of the factors whose every level lies within one cluster of some way.

    All have a code for each row in use, on the host. Two factors share a parameter for each connected set of their
    levels. With more than two the count may be too high by what only three of them share.
    """
    from scipy.sparse import coo_array, csgraph

    def shared(a: Any, b: Any) -> int:
        size = a.max() + b.max() + 2
        return csgraph.connected_components(coo_array((np.ones(a.size), (a, a.max() + 1 + b)), (size, size)))[0]

    codes = [np.unique(factor, return_inverse=True)[1] for factor in factors if factor.size]
    nested = [own for own in codes if any(intersection(own, way).max() == own.max() for way in ways)]
    nested.sort(key=np.max, reverse=True)
    return sum(
        own.max() + 1 - max((shared(own, earlier) for earlier in nested[:k]), default=1) for k, own in enumerate(nested)
    )


class _Clustered(Task):
    """The task of `_clustered_meat`. For long fits on the host, it adds up the clusters a slice of rows at a time."""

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


def _clustered_meat(spec: Spec, data: Data, estimates: Estimates) -> Meat:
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
    return with_checks(spec, rows, _corrected(spec, meat, clusters, unclustered))._replace(
        clusters=spec.floats(clusters)
    )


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
    """Compute `_clustered_meat` for one fit. The threads score a few slices, which are then added in order."""
    backend, root = spec.backend, cov_root(spec, estimates)
    codes = backend.to_numpy(data.groups)[0]
    if codes.dtype.kind != "i" or codes.min() < -1 or codes.max() >= codes.size:
        codes = np.unique(codes, return_inverse=True)[1]
    totals = np.zeros((1 + root.shape[2], codes.max() + 2))  # The last is for the code −1.

    def of_slice(some: slice) -> tuple[list[Any], tuple[Meat, Array]]:
        rows = InModel.of_one_copy(spec, data.rows(some), estimates)
        scores, used, unclustered = _scores(spec, rows)
        return [*backend.to_numpy(used), *backend.to_numpy(scores)[0]], (with_checks(spec, rows, None), unclustered)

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
    return checks._replace(meat=_corrected(spec, meat, clusters, unclustered), clusters=clusters)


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
