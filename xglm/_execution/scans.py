"""Scans whose shared covariates separate some rows, such as a site with no cases.

A direction that separates without the candidate does so with it. So those rows are found once, and the
candidates are fitted on the others, at the speed of any scan.
"""

import math
from typing import NamedTuple

import numpy as np

from xglm._design.dense import Stacked
from xglm._execution.batch import Flat, as_block, block_length, dense_elements, over_fits
from xglm._execution.blocks import block_with_limits
from xglm._execution.engine import Way, way_of_plain_fits
from xglm._irls.carriers import carriers_of
from xglm._irls.known_limit import has_plain_limits
from xglm._irls.null_space import live_rows
from xglm._irls.separation import Separation
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.dependence import NullSpace, diagonal_matrix
from xglm._linalg.factor import Factor, gram_factor
from xglm._linalg.products import turn
from xglm._problem.passes import separated_rows
from xglm._problem.row_block import RowBlock, centred, columns_of, response_of
from xglm._problem.solution import Estimates, Solution, flagged, null_basis, present
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import Index

_FEWEST_CANDIDATES = 32  # With fewer, the extra fit costs more than it is likely to save.


class SharedLimit(NamedTuple):
    remaining: Data  #: The scan, with weight 0 on the separated rows.
    separated: Data  #: Those rows alone.
    base: Estimates  #: The fit without a candidate.


def may_share_a_limit(spec: Spec, data: Data) -> bool:
    if data.candidate is None or data.ridge is not None or not spec.can_separate or not shrinks_cheaply(spec, data.y):
        return False
    base = data._replace(candidate=None)
    simple = data.start is None and spec.coefficients(base) > 0 and not spec.truncates
    return simple and math.prod(base.batch) == 1 and math.prod(data.batch) >= _FEWEST_CANDIDATES


def shared_limit(spec: Spec, data: Data, base: Estimates) -> SharedLimit | None:
    """None unless the `base` fit has full rank and predicts some rows perfectly."""
    xp, backend = spec.xp, spec.backend
    if not xp.all((base.status == int(Status.SEPARATED)) & (base.rank == base.coef.shape[-1])):
        return None
    one, flat = as_block(spec, data._replace(candidate=None)), Flat(backend, base, tuple(base.status.shape)).tree
    block = _piece(spec, one, flat)
    move = block.move(flat.direction, xp)
    gone = separated_rows(move, xp)
    if xp.any(gone & (block.response.y != spec.model.limit_mean(move, xp))):
        return None
    index = backend.asarray(np.flatnonzero(backend.to_numpy(gone)), move)
    vectors = {name: getattr(data, name) for name in ROW_VECTORS}
    rows = {
        name: xp.take(vector, index, axis=vector.ndim - 1) for name, vector in vectors.items() if vector is not None
    }
    kept = xp.reshape(spec.floats(~gone), data.y.shape)
    return SharedLimit(
        remaining=data._replace(weights=kept if data.weights is None else kept * spec.floats(data.weights)),
        separated=data._replace(x=xp.take(data.x, index, axis=data.x.ndim - 2), **rows),
        base=base,
    )


def with_limit(spec: Spec, shared: SharedLimit, estimates: Estimates) -> Solution:
    """The fits of the remaining rows, as the limits of the fits of all the rows."""
    size = 2 * dense_elements(spec, shared.separated)
    return over_fits(spec, _with_limit, (shared.separated, shared.base, estimates), tuple(estimates.status.shape), size)


def _piece(spec: Spec, data: Data, estimates: Estimates) -> RowBlock:
    columns, absent = columns_of(spec, data.x, data.candidate)
    return RowBlock(centred(spec, columns, estimates.center), response_of(spec, data, absent))


def _determine_the_rest(spec: Spec, block: RowBlock, estimates: Estimates) -> Array:
    """Whether the separated rows that a candidate is not missing in give the design its full rank."""
    xp, live = spec.xp, live_rows(spec, block)
    ways = recenter(null_basis(spec, estimates) / estimates.lengths[:, :, None], estimates.center, xp)
    moves = Stacked(turn(ways, block.design.dense(xp), xp))
    known = diagonal_matrix(spec.floats(~estimates.unknown), spec.backend)
    sizes = Stacked(turn(xp.abs(ways), xp.abs(block.design.dense(xp)), xp)).squares(xp) + spec.floats(
        ~estimates.unknown
    )
    root = gram_factor(moves.gram(live, xp) + known, spec.backend).r_inverse
    return Factor(r_inverse=root, lengths=xp.sqrt(sizes)).sum_of_vifs(xp) < spec.tolerances.cholesky_results


def _with_limit(spec: Spec, separated: Data, base: Estimates, estimates: Estimates) -> Solution:
    xp, block = spec.xp, _piece(spec, separated, estimates)
    rows = xp.astype(block.response.count(xp), xp.int32)
    given = uncenter(base.direction, base.center, xp)
    direction = recenter(xp.concat([given, xp.zeros_like(given[:, :1])], axis=1), estimates.center, xp)
    move, eta = block.move(direction, xp), block.eta(estimates.coef, xp)
    far = spec.model.far_eta(spec.tolerances.eps)
    distance = xp.max(xp.where(move == 0, 0.0, xp.maximum((far - xp.sign(move) * eta) / xp.abs(move), 0.0)), axis=1)
    # A candidate that leaves more undetermined, among those rows or the others, needs a proof of its own.
    same = (block.response.distinct_count(xp) == separated.y.shape[1]) | _determine_the_rest(spec, block, estimates)
    same = same & xp.isfinite(distance) & (estimates.status == 0)
    same = same & (xp.sum(spec.floats(estimates.unknown), axis=1) == xp.sum(spec.floats(base.unknown), axis=1))
    regained = estimates.coef.shape[1] - estimates.rank
    limit = estimates._replace(
        aliased=xp.zeros_like(estimates.aliased),
        rank=estimates.rank + regained,
        count=estimates.count + rows,
        df_resid=estimates.df_resid + rows - regained,
        status=xp.where(same, base.status, int(Status.NOT_CONVERGED)),
        diverging=xp.concat([base.diverging, xp.zeros_like(base.diverging[:, :1])], axis=1),
        direction=direction,
        distance=distance,
    )
    return present(spec, limit)


def carriers_can_separate(spec: Spec, data: Data) -> bool:
    return data.candidate is not None and data.ridge is None and spec.intercept and has_plain_limits(spec)


def with_carriers_separated(spec: Spec, data: Data, solution: Solution) -> Solution:
    """A scan with those of its unfinished fits done in which the candidate alone separates."""
    if not (carriers_can_separate(spec, data) and spec.backend.shrinks(data.y)):
        return solution
    flat, results = Flat(spec.backend, data, data.batch), Flat(spec.backend, solution, data.batch).tree
    left = flagged(results.estimates, Status.NOT_CONVERGED)
    way = way_of_plain_fits(spec, data, in_basis=False, count=int(spec.xp.count_nonzero(left)))

    def block(index: Index) -> Solution:
        arrays, count = flat.block(index)
        return block_with_limits(spec, arrays._replace(start=None), count, None, limit_of_carriers(spec, arrays), way)

    length = block_length(spec, data.y, dense_elements(spec, data) if way is Way.ARRAYS else 3 * data.y.shape[-1])
    return flat.restore(spec.backend.redo(block, left, results, length))


def limit_of_carriers(spec: Spec, data: Data) -> Separation:
    """For a block of a scan with an intercept, and for the columns as given."""
    xp, doses, size = spec.xp, spec.doses(data.candidate), spec.coefficients(data)
    response = response_of(spec, data, xp.isnan(doses) | xp.any(xp.isnan(spec.floats(data.x)), axis=2))
    reference, slope, _ = carriers_of(spec, doses, response)
    first, last = (spec.backend.eye(size, doses)[j, :] for j in (0, -1))
    way = xp.where(slope[:, None] != 0, last - reference[:, None] * first, 0.0)
    null = NullSpace(vectors=way[:, :, None] * last, dependent=way * last != 0)
    return Separation(direction=way * slope[:, None], null=null)
