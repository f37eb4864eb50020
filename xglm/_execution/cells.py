"""Finds the limits of a batch on one design from its cells: the groups of rows that agree in every dummy column.

A cluster with no counts is the usual cause of separation. The cells make a fit of a few rows, which finds that
at a small share of the cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xglm._irls.finish import run
from xglm._irls.known_limit import has_plain_limits
from xglm._irls.separation import Separation
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.centring import uncenter
from xglm._linalg.dependence import NullSpace
from xglm._problem.problem import own_problem
from xglm._problem.row_block import response_of
from xglm._problem.solution import null_basis
from xglm._problem.spec import MAX_ITER, Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm._status import Status
from xglm_backends import Array

_MOST_CELLS = 128  # With more, sorting the rows into them is no longer a small share of a fit.
_FEWEST_ROWS = 16  # For each cell, on average. Likewise.
_MOST_VALUES = 3  # In a dummy column, which contrasts that sum to zero have.


class Cells(NamedTuple):
    x: Array  #: (1, cells, dummy columns)
    members: Array  #: (n, cells): 1 where a row is in a cell.
    places: Array  #: (p, coefficients of the cells' fit): 1 where they are the same coefficient.


def cells_of(spec: Spec, data: Data) -> Cells | None:
    """For data with one batch axis and one design. None where cells would not help."""
    backend, simple = spec.backend, data.candidate is None and data.ridge is None and data.start is None
    if not (simple and has_plain_limits(spec) and shrinks_cheaply(spec, data.y)):
        return None
    x = backend.to_numpy(spec.floats(data.x))[0]
    ordered = np.sort(x, axis=0)
    dummies = np.flatnonzero(np.count_nonzero(ordered[1:] != ordered[:-1], axis=0) < _MOST_VALUES)
    if dummies.size == 0 or not np.isfinite(x).all():
        return None
    rows, cell = np.unique(x[:, dummies], axis=0, return_inverse=True)
    if not dummies.size + spec.intercept <= len(rows) <= min(_MOST_CELLS, len(x) // _FEWEST_ROWS):
        return None
    places = np.eye(spec.coefficients(data))[:, [*[0] * spec.intercept, *(dummies + spec.intercept)]]
    arrays = rows[None], np.eye(len(rows))[cell.ravel()], places
    return Cells(*(backend.asarray(array.astype(x.dtype), data.y) for array in arrays))


def limit_in_cells(spec: Spec, cells: Cells, data: Data, count: int) -> Separation | None:
    """For the columns as given. None if no fit of the block has one."""
    xp, model, response = spec.xp, spec.model, response_of(spec, data, None)
    likelihood = response.likelihood(spec, None)
    y: Array = model.safe_mean
    live = xp.ones_like(response.y[:1, :]) if response.live is None else response.live
    used = xp.matmul(live, cells.members) > 0
    for end in model.asymptotes:
        y = xp.where(
            xp.matmul(xp.where(likelihood.reaches(end), 0.0, live), cells.members) > 0,
            y,
            xp.full_like(live[:1, :1], end.mean),
        )
    extreme = used & (y != model.safe_mean)
    if not xp.any(xp.any(extreme, axis=1) & ~xp.all(extreme | ~used, axis=1)):
        return None
    small = replace(spec, scale=1.0, max_iter=MAX_ITER, estimate_alpha=False, drop_missing=False)
    alpha = None if data.alpha is None else xp.zeros_like(y[:1, 0])
    estimates = run(own_problem(small, Data(x=cells.x, y=y, weights=used, alpha=alpha)), count, STEP_HALVING).estimates
    proved = (estimates.status & ~int(Status.SATURATED) == int(Status.SEPARATED)) & (
        estimates.rank == estimates.coef.shape[1]
    )
    if not xp.any(proved):
        return None
    direction = xp.where(proved[:, None], uncenter(estimates.direction, estimates.center, xp), 0.0)
    ways = xp.where(
        proved[:, None, None] & estimates.diverging[:, :, None],
        null_basis(spec, estimates) / estimates.lengths[:, :, None],
        0.0,
    )
    return Separation(
        direction=xp.matmul(direction, cells.places.mT),
        null=NullSpace(
            vectors=xp.matmul(cells.places, xp.matmul(ways, cells.places.mT)),
            dependent=xp.matmul(spec.floats(estimates.unknown & proved[:, None]), cells.places.mT) > 0,
        ),
    )
