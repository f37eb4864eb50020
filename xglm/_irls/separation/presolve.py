"""Four ways to foresee a separation without a search. Each only proposes a direction, which `verify.py` checks.

A direction that separates in some of the columns does so in all of them. So it can be found from a smaller model:

- the covariates of a scan, such as a site with no cases;
- the candidate of a scan, if its carriers are all cases or all controls;
- the cells of a shared design, which are the groups of rows that agree in every dummy column;
- the intercept, if the response is constant at one end of the means, as a gene with no counts is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xglm._irls.least_squares import Equations, cholesky, solve, sums_of
from xglm._irls.safeguards.search import safeguarded_newton
from xglm._irls.separation.detect import Separation
from xglm._linalg.centring import uncenter
from xglm._linalg.dependence import NullSpace
from xglm._problem.carriers import carriers_of
from xglm._problem.problem import Problem, own_problem
from xglm._problem.row_block import Response, RowBlock, live_rows, response_of
from xglm._problem.solution import Estimates, null_basis
from xglm._problem.spec import MAX_ITER, Data, Spec
from xglm._status import Status
from xglm_backends import Array

_MOST_CELLS = 128  # With more, sorting the rows into them is no longer a small share of a fit.
_FEWEST_ROWS = 16  # For each cell, on average. With fewer, the fit of the cells is no cheaper than that of the rows.
_MOST_VALUES = 3  # In a dummy column, which contrasts that sum to zero have.
_MEAN_ROUNDINGS = 4  # In units of ε. This only picks the responses to look at.
_LEAST_MOVE = 0.01  # Of the 1 that is aimed for. With an intercept every row gets it all.


def has_plain_limits(spec: Spec) -> bool:
    """Whether the rows that can separate are just those with a response at an end of the means."""
    model = spec.model
    plain = all(end.mean in model.family.mean_range for end in model.asymptotes) and not model.infinite_at_zero
    return spec.can_separate and bool(model.asymptotes) and plain and not (spec.truncates or spec.penalty.has_strength)


def from_smaller_model(spec: Spec, smaller: Estimates, places: Array) -> Separation | None:
    """Propose the separation of a model of full rank, if any fit has one. `places` maps its coefficients to ours."""
    xp = spec.xp
    found = (smaller.status & ~int(Status.SATURATED) == int(Status.SEPARATED)) & (smaller.rank == places.shape[1])
    if not xp.any(found):
        return None
    direction = xp.where(found[:, None], uncenter(smaller.direction, smaller.center, xp), 0.0)
    ways = null_basis(spec, smaller) / smaller.lengths[:, :, None]
    ways = xp.where(found[:, None, None] & smaller.diverging[:, :, None], ways, 0.0)
    dependent = xp.matmul(spec.floats(smaller.unknown & found[:, None]), places.mT) > 0
    vectors = xp.matmul(places, xp.matmul(ways, places.mT))
    return Separation(xp.matmul(direction, places.mT), NullSpace(vectors=vectors, dependent=dependent))


def from_carriers(spec: Spec, data: Data) -> Separation:
    """Propose the separation by each candidate alone, for a block of a scan that has an intercept."""
    xp, doses, size = spec.xp, spec.doses(data.candidate), spec.coefficients(data)
    response = response_of(spec, data, xp.isnan(doses) | xp.any(xp.isnan(spec.floats(data.x)), axis=2))
    reference, slope, _ = carriers_of(spec, doses, response)
    first, last = (spec.backend.eye(size, doses)[j, :] for j in (0, -1))
    way = xp.where(slope[:, None] != 0, last - reference[:, None] * first, 0.0)
    return Separation(way * slope[:, None], NullSpace(vectors=way[:, :, None] * last, dependent=way * last != 0))


class Cells(NamedTuple):
    x: Array  #: (1, cells, dummy columns)
    members: Array  #: (n, cells): 1 where a row is in a cell.
    places: Array  #: (p, coefficients of the cells' fit): 1 where they are the same coefficient.


def cells_of(spec: Spec, data: Data) -> Cells | None:
    """Sort the rows of a shared design into cells, unless it has no dummy columns or too many cells."""
    x = spec.backend.to_numpy(spec.floats(data.x))[0]
    dummies = np.flatnonzero(_has_few_values(x[:_MOST_CELLS]))  # The first rows rule out most columns.
    dummies = dummies[_has_few_values(x[:, dummies])]
    if dummies.size == 0 or not np.isfinite(x).all():
        return None
    rows, cell = np.unique(x[:, dummies], axis=0, return_inverse=True)
    if not dummies.size + spec.intercept <= len(rows) <= min(_MOST_CELLS, len(x) // _FEWEST_ROWS):
        return None
    places = np.eye(spec.coefficients(data))[:, [*[0] * spec.intercept, *(dummies + spec.intercept)]]
    arrays = rows[None], np.eye(len(rows))[cell.ravel()], places
    return Cells(*(spec.backend.asarray(array.astype(x.dtype), data.y) for array in arrays))


def _has_few_values(columns: Array) -> Array:
    ordered = np.sort(columns, axis=0)
    return np.count_nonzero(ordered[1:] != ordered[:-1], axis=0) < _MOST_VALUES


def from_cells(spec: Spec, cells: Cells, data: Data, count: int) -> Separation | None:
    """Propose the separation of a model with one row for each cell, which is extreme if all the cell's rows are."""
    xp, model, response = spec.xp, spec.model, response_of(spec, data, None)
    live = xp.ones_like(response.y[:1, :]) if response.live is None else response.live
    used = xp.matmul(live, cells.members) > 0
    y: Array = model.safe_mean
    for end in model.asymptotes:
        mixed = xp.matmul(xp.where(response.likelihood(spec, None).reaches(end), 0.0, live), cells.members) > 0
        y = xp.where(mixed, y, xp.full_like(live[:1, :1], end.mean))
    extreme = used & (y != model.safe_mean)
    if not xp.any(xp.any(extreme, axis=1) & ~xp.all(extreme | ~used, axis=1)):
        return None
    small = replace(spec, scale=1.0, max_iter=MAX_ITER, estimate_alpha=False, drop_missing=False)
    alpha = None if data.alpha is None else xp.zeros_like(y[:1, 0])
    solution = safeguarded_newton(own_problem(small, Data(x=cells.x, y=y, weights=used, alpha=alpha)), count)
    return from_smaller_model(spec, solution.estimates, cells.places)


def outward_if_constant(spec: Spec, response: Response) -> Array:
    """Return the way that η must go if the mean response is at an end of the means, and 0 otherwise."""
    xp = spec.xp
    mean = response.total(response.y, xp) / response.total(xp.ones_like(response.y[:1, :1]), xp)
    return sum(
        spec.floats(xp.abs(mean - end.mean) <= _MEAN_ROUNDINGS * spec.tolerances.eps * abs(end.mean)) * end.outward
        for end in spec.model.asymptotes
    )


def moving_every_row(spec: Spec, problem: Problem, block: RowBlock) -> Array:
    """Propose coefficients that raise the η of every row by 1 or more. They are NaN if the columns allow none."""
    xp, live = spec.xp, live_rows(spec, block)
    ones = xp.broadcast_to(live, (live.shape[0], block.response.y.shape[1]))
    sums = sums_of(spec, block, Equations(score=ones, weights=live))
    level = solve(spec, cholesky(problem, sums).factor.r_inverse, sums.score).change  # Its η is nearest to all ones.
    slowest = xp.min(xp.where(ones > 0, block.move(level, xp), xp.inf), axis=1, keepdims=True)
    return xp.where(slowest > _LEAST_MOVE, level / slowest, xp.nan)
