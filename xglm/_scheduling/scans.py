"""Scans whose shared covariates separate some rows, such as a site with no cases.

A direction that separates without the candidate does so with it. So those rows are found once, and the
candidates are fitted on the others, at the speed of any scan.
"""

import math
from typing import NamedTuple

import numpy as np

from xglm._linalg.centring import recenter, uncenter
from xglm._problem.pieces import Piece, centred, columns_of, response_of
from xglm._problem.rows import separated_rows
from xglm._problem.solution import Core, Solution, present
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm._scheduling.batch import Flat, as_block, dense_elements, over_fits
from xglm._status import Status

_FEWEST_CANDIDATES = 32  # With fewer, the extra fit costs more than it is likely to save.


class SharedLimit(NamedTuple):
    remaining: Data  #: The scan, with weight 0 on the separated rows.
    separated: Data  #: Those rows alone.
    base: Core  #: The fit without a candidate.


def may_share_a_limit(spec: Spec, data: Data) -> bool:
    if data.candidate is None or data.ridge is not None or not spec.can_separate or not shrinks_cheaply(spec, data.y):
        return False
    base = data._replace(candidate=None)
    simple = data.start is None and spec.coefficients(base) > 0 and not spec.truncates
    return simple and math.prod(base.batch) == 1 and math.prod(data.batch) >= _FEWEST_CANDIDATES


def shared_limit(spec: Spec, data: Data, base: Core) -> SharedLimit | None:
    """None unless the `base` fit has full rank and predicts some rows perfectly."""
    xp, backend = spec.xp, spec.backend
    if not xp.all((base.status == int(Status.SEPARATED)) & (base.rank == base.coef.shape[-1])):
        return None
    one, flat = as_block(spec, data._replace(candidate=None)), Flat(backend, base, tuple(base.status.shape)).tree
    piece = _piece(spec, one, flat)
    move = piece.move(flat.direction, xp)
    gone = separated_rows(move, xp)
    if xp.any(gone & (piece.response.y != spec.model.limit_mean(move, xp))):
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


def with_limit(spec: Spec, shared: SharedLimit, core: Core) -> Solution:
    """The fits of the remaining rows, as the limits of the fits of all the rows."""
    size = 2 * dense_elements(spec, shared.separated)
    return over_fits(spec, _with_limit, (shared.separated, shared.base, core), tuple(core.status.shape), size)


def _piece(spec: Spec, data: Data, core: Core) -> Piece:
    columns, absent = columns_of(spec, data.x, data.candidate)
    return Piece(centred(spec, columns, core.center), response_of(spec, data, absent))


def _with_limit(spec: Spec, separated: Data, base: Core, core: Core) -> Solution:
    xp, piece, rows = spec.xp, _piece(spec, separated, core), separated.y.shape[1]
    given = uncenter(base.direction, base.center, xp)
    direction = recenter(xp.concat([given, xp.zeros_like(given[:, :1])], axis=1), core.center, xp)
    move, eta = piece.move(direction, xp), piece.eta(core.coef, xp)
    far = spec.model.far_eta(spec.limits.eps)
    distance = xp.maximum(xp.max((far - xp.sign(move) * eta) / xp.abs(move), axis=1), 0.0)
    # A candidate that is missing in some of those rows, or leaves more undetermined, needs a proof of its own.
    same = (piece.response.count(xp) == rows) & xp.isfinite(distance) & (core.status == 0)
    same = same & (xp.sum(spec.floats(core.unknown), axis=1) == xp.sum(spec.floats(base.unknown), axis=1))
    regained = core.coef.shape[1] - core.rank
    limit = core._replace(
        aliased=xp.zeros_like(core.aliased),
        rank=core.rank + regained,
        count=core.count + rows,
        df_resid=core.df_resid + rows - regained,
        status=xp.where(same, base.status, int(Status.NOT_CONVERGED)),
        diverging=xp.concat([base.diverging, xp.zeros_like(base.diverging[:, :1])], axis=1),
        direction=direction,
        distance=distance,
    )
    return present(spec, limit)
