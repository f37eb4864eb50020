"""A ridge fit with more columns than rows, as a fit with no more columns than rows.

Scale the columns to Z = XΛ^−½, so that every penalty is 1. The score equations then say that the coefficients lie in
the span of the rows of Z. With Q an orthonormal basis of that span, the fit of ZQ gives
γ and a root T of its covariance, and so

    β = Λ^−½ Qγ        root = Λ^−½ (I + Q(T − I)Qᵀ)

Outside the span there is only the penalty's information. Columns without a penalty keep their own places in Q.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xglm._execution.batch import Flat, as_block
from xglm._irls.convergence import with_abandoned
from xglm._linalg.centring import find_center, uncenter
from xglm._linalg.products import apply, join, norms, stretch, stretch_all
from xglm._problem.precision import compiled_for, rounded, widened
from xglm._problem.row_block import columns_of, fill, response_of
from xglm._problem.solution import Estimates, Solution, flagged, present
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

Fitter = Callable[[Spec, Data], Solution]


def fit_in_row_space(spec: Spec, data: Data, fit: Fitter) -> Solution:
    """Fit the smaller problem by `fit`. The fits for which it proves nothing are left as not converged."""
    backend = spec.backend
    free: tuple[int, ...] = ()
    if not backend.traced(data.strength):
        strengths = backend.to_numpy(backend.unsharded(data.strength))[..., spec.intercept :]
        free = tuple(np.flatnonzero((strengths == 0).reshape(-1, strengths.shape[-1]).any(axis=0)).tolist())
    wide = widened(spec, data.y)  # In float32, one large column would swamp the others' part in Q.
    return compiled_for(wide, _reduced)((wide, free, fit), data)


def _reduced(static: tuple[Spec, tuple[int, ...], Fitter], given: Data) -> Solution:
    spec, free, fit = static
    xp, backend, data, first = spec.xp, spec.backend, as_block(spec, given), int(spec.intercept)
    columns, absent = columns_of(spec, data.x, data.candidate)
    center = find_center(columns, response_of(spec, data, absent).live, backend) if spec.intercept else None
    columns = (columns if center is None else columns - center[:, :, None])[:, first:, :]

    strength, size = spec.floats(data.strength)[:, first:], columns.shape[1]
    places = spec.floats(backend.arange(size, strength)[:, None] == backend.asarray(np.array(free, np.int32), strength))
    penalised = xp.sum(places, axis=1) == 0
    scales = xp.where(penalised, 1 / xp.sqrt(strength), 1.0)
    scaled = columns * scales[:, :, None]
    usable = xp.isfinite(xp.sum(scaled, axis=(1, 2))) & xp.all(scales > 0, axis=1)
    scaled, scales = fill(scaled, ~usable[:, None, None], 0.0, xp), fill(scales, ~usable[:, None], 1.0, xp)
    basis = xp.linalg.qr(join([places[None, ...], scaled], 2, xp))[0]

    x, start = xp.matmul(scaled.mT, basis), None
    if data.start is not None:
        given_start = uncenter(spec.floats(data.start), None if center is None else -center, xp)
        start = join([given_start[:, :first], apply(basis.mT, given_start[:, first:] / scales, xp)], 1, xp)
    ones = backend.full((1, basis.shape[2] - len(free)), 1.0, basis)
    own = join([spec.floats(data.strength)[:, :first], xp.matmul(strength, places), ones], 1, xp)
    x = x if absent is None else fill(x, absent[:, :, None], xp.nan, xp)
    smaller = data._replace(x=x, candidate=None, strength=own, start=start)
    found = fit(replace(spec, reduced=True), smaller).estimates

    estimates, accurate = _turned_back(spec, found, basis, scales, center)
    doubtful = ~(usable & accurate) | xp.any(found.unknown, axis=1) | flagged(found, Status.INVALID_DATA)
    solution = with_abandoned(spec, present(spec, stretch_all(estimates, doubtful.shape[0], xp)), doubtful)
    return Flat(backend, None, given.batch).restore(rounded(spec, solution))


def _turned_back(
    spec: Spec, found: Estimates, basis: Array, scales: Array, center: Array | None
) -> tuple[Estimates, Array]:
    """Return the estimates for the columns as given, and whether the root has kept its digits."""
    xp, backend = spec.xp, spec.backend
    if spec.intercept:
        unit = backend.eye(basis.shape[1] + 1, basis)[None, :, :1]
        basis = join([unit, join([xp.zeros_like(basis[:1, :1, :]), basis], 1, xp)], 2, xp)
        scales = join([xp.ones_like(scales[:1, :1]), scales], 1, xp)
    (_, size, smaller), count = basis.shape, found.coef.shape[0]
    change = uncenter(found.root_and_null, found.center, xp) - backend.eye(smaller, basis)
    root = backend.eye(size, basis) + xp.matmul(xp.matmul(basis, change), basis.mT)
    coef = scales * apply(basis, uncenter(found.coef, found.center, xp), xp)
    none = xp.zeros_like(coef, dtype=xp.bool)
    estimates = found._replace(
        coef=coef,
        root_and_null=scales[:, :, None] * root,
        unknown=none,
        aliased=none,
        diverging=none,
        center=None if center is None else stretch(center, count, xp),
        lengths=xp.ones_like(coef),
        rank=found.rank + (size - smaller),
        direction=None if found.direction is None else xp.zeros_like(coef),
    )
    # A row of the root is what is left of a unit vector, and rounding leaves about ε of that.
    return estimates, xp.min(norms(root, xp), axis=1) * spec.tolerances.accuracy > smaller * spec.tolerances.eps
