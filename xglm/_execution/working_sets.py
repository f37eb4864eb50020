"""A lasso with many columns, as a few fits of some of them.

Each fit has a working set, which begins with the free columns and those of its start. After the IRLS has fitted the
set, one pass finds the score of every other column. Those that exceed their λ violate the Karush-Kuhn-Tucker
conditions, and the worst of them join the set. A fit has converged only when there are none.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from xglm import _progress
from xglm._design.screened import Columns, DenseColumns, SparseColumns, take_each
from xglm._execution.batch import Flat, block_length
from xglm._execution.row_space import Fitter
from xglm._irls.convergence import kkt_excess, with_violations
from xglm._irls.working import row_terms
from xglm._linalg.products import join, stretch, stretch_all
from xglm._problem.precision import widened
from xglm._problem.row_block import Response, RowBlock, design_of, fill, response_of
from xglm._problem.solution import Estimates, Solution, flagged, present
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

_FEWEST_ADDED = 16  # Columns that may join in a round. A larger set may double.
_MOST_ROUNDS = 60  # Doubling reaches any size in twenty. The rest are for columns that take each other's places.
_MOST_ON_BOUNDARY = 2000  # Columns. On a boundary the scores prove nothing, so the set must be all of them.


class Screening(NamedTuple):
    """A block of fits, ready for passes over all its columns."""

    columns: Columns
    data: Data  #: Without x.
    response: Response
    total: Array  #: (batch,): the sum of the weights.
    variances: Array  #: (batch, p): of each column under those, and 0 for a constant one.
    squares: Array  #: (batch, p): its mean square, about its mean if there is an intercept.


def _all_columns(spec: Spec, data: Data) -> tuple[Columns, Array | None]:
    """Prepare the design of a block. Also return NaN or infinity for each row that has one, and 0 for the others."""
    xp = spec.xp
    if spec.sparse:
        return SparseColumns.of(data.x, spec.intercept), data.x.faults and data.x.faults.values[None]
    x = spec.floats(data.x)
    x = x if data.candidate is None else join([x, spec.doses(data.candidate)[:, :, None]], 2, xp)
    columns = DenseColumns.of(spec.backend, x, spec.intercept)
    if xp.all(xp.isfinite(columns.means)):
        return columns, None
    missing = fill(xp.zeros_like(x[:, :, 0]), xp.any(xp.isnan(x), axis=2), xp.nan, xp)
    faults = fill(missing, xp.any(xp.isinf(x), axis=2), xp.inf, xp)
    return DenseColumns.of(spec.backend, fill(x, ~xp.isfinite(x), 0.0, xp), spec.intercept), faults


class Screener:
    """Makes the `Screening` of any block of a batch. A design that all the fits share is prepared once."""

    def __init__(self, spec: Spec, whole: Data) -> None:
        self._spec = spec
        self.shared = _all_columns(spec, whole) if whole.x.shape[0] == 1 and whole.candidate is None else None

    def __call__(self, data: Data) -> Screening:
        spec, xp = self._spec, self._spec.xp
        columns, faults = self.shared or _all_columns(spec, data)
        data = _with_faults(spec, data, faults)
        response = response_of(spec, data, None)
        weights = response.weigh(xp.ones_like(response.y[:1, :]))
        total = xp.sum(weights, axis=1)
        columns, (means, variances) = columns.weighted(weights / total[:, None])
        unsquarable = xp.any(xp.isnan(variances), axis=1, keepdims=True)
        if xp.any(unsquarable):
            data = _with_faults(spec, data, xp.where(unsquarable, xp.inf, xp.zeros_like(response.y[:1, :])))
        first = xp.ones_like(variances[:, :1])[:, : int(spec.intercept)]
        squares = xp.concat([first, variances if spec.intercept else variances + means**2], axis=1)
        variances = xp.concat([0 * first, variances], axis=1)
        return Screening(columns, data._replace(x=None, candidate=None), response, total, variances, squares)

    def limit(self, most: int) -> int:
        """Return how many fits a block may have. A sparse design is centred for one at a time."""
        return 1 if self._spec.sparse else most


def _with_faults(spec: Spec, data: Data, faults: Array | None) -> Data:
    """Put NaN or infinity in the offset, where it has the effect that it would have had in x."""
    if faults is None:
        return data
    return data._replace(offset=faults if data.offset is None else faults + spec.floats(data.offset))


def fit_by_working_sets(spec: Spec, data: Data, fit: Fitter) -> Solution:
    """Fit a batch. The root of each covariance has only as many columns as the largest set."""
    wide, flat = widened(spec, data.y), Flat(spec.backend, data, data.batch)
    screener, size, length = Screener(wide, flat.tree), spec.coefficients(data), data.y.shape[-1]

    def block(index: slice) -> Estimates:
        some, count = flat.block(index)
        with _progress.silence():
            estimates = fit_screened(wide, screener(some), count, fit).estimates
        _progress.advance("fit", count)
        return estimates

    each = length * (min(size, length) if screener.shared else size)
    parts = spec.backend.each(block, blocks(flat.count, screener.limit(block_length(spec, data.y, each))))
    return flat.restore(present(spec, _joined(spec, parts)))


class Screened(NamedTuple):
    estimates: Estimates  #: With an entry for every column.
    coef: Array  #: For the columns as given.
    score: Array  #: Xᵀu there, for the centred columns.


def fit_screened(spec: Spec, screening: Screening, count: int, fit: Fitter) -> Screened:
    """Fit a block, adding columns until the conditions hold on all of them."""
    xp, data = spec.xp, screening.data
    lasso, start = stretch(spec.floats(data.lasso), count, xp), spec.floats(data.start)
    size = lasso.shape[1]
    members = ~(lasso > 0) | xp.isinf(lasso) | ~(spec.floats(data.strength) >= 0)  # A bad strength must be seen too.
    members = members if start is None else members | (xp.isfinite(start) & (start != 0))
    for _ in range(_MOST_ROUNDS):
        found, members, excess = _fit_members(spec, screening, members, start, fit)
        start, on_boundary = found.coef, flagged(found.estimates, Status.BOUNDARY)[:, None]
        excess = xp.where(
            members | flagged(found.estimates, Status.INVALID_DATA)[:, None], 0.0, xp.where(on_boundary, xp.inf, excess)
        )
        joining = excess > 0
        if size > _MOST_ON_BOUNDARY:
            joining = joining & ~on_boundary
        if not xp.any(joining):
            break
        room = max(_FEWEST_ADDED, most_marked(spec, found.coef != 0))
        members = members | (joining & (excess >= xp.sort(excess, axis=1)[:, max(0, size - room), None]))
    return found._replace(estimates=with_violations(spec, found.estimates, xp.any(excess > 0, axis=1)))


def most_marked(spec: Spec, marks: Array) -> int:
    """Return the largest number of columns that any one fit has marked."""
    return int(spec.xp.max(spec.xp.sum(spec.xp.astype(marks, spec.xp.int32), axis=1)))


def chosen_first(spec: Spec, members: Array, width: int) -> tuple[Array, Array]:
    """Return the places of each fit's `members` and then of others, up to that width; and each column's place there.

    A column that is not among them gets the place `width`.
    """
    xp = spec.xp
    order = xp.argsort(xp.astype(~members, xp.int8), axis=1, stable=True)
    ranks = xp.cumulative_sum(xp.astype(members, order.dtype), axis=1)
    others = ranks[:, -1:] + spec.backend.arange(members.shape[1], members) - ranks
    spots = xp.where(members, ranks - 1, others)
    return order[:, :width], xp.where(spots < width, spots, width)


def scattered(spec: Spec, values: Array, spots: Array, otherwise: Any = 0) -> Array:
    """Put values for each fit's chosen columns in those columns' places."""
    rest = spec.backend.full((values.shape[0], 1, *values.shape[2:]), otherwise, values)
    return take_each(spec.xp.concat([values, rest], axis=1), spots, spec.xp)


def _fit_members(
    spec: Spec, screening: Screening, members: Array, start: Array | None, fit: Fitter
) -> tuple[Screened, Array, Array]:
    """Fit the working sets. Also return those, filled up to one size, and by how much each other score is too large."""
    xp, data, count = spec.xp, screening.data, members.shape[0]
    width = max(1, most_marked(spec, members))
    places, spots = chosen_first(spec, members, width)
    ridge, lasso, start = tree_map(
        lambda own: take_each(spec.floats(own), places, xp), (data.strength, data.lasso, start)
    )
    reduced = data._replace(x=screening.columns.own(places), strength=ridge, lasso=lasso, start=start)
    solution = stretch_all(fit(replace(spec, reduced=True), reduced), count, xp)

    eta = RowBlock(design_of(spec, reduced, None)[0], screening.response).eta(spec.floats(solution.coef), xp)
    terms = row_terms(spec, screening.response, eta, spec.floats(data.alpha))
    score = screening.columns.transpose_times(terms.score[:, None, :])[:, 0, :]
    coef = scattered(spec, spec.floats(solution.coef), spots)
    excess = kkt_excess(spec, coef, score, spec.floats(data.lasso), terms, screening.squares)
    small = solution.estimates
    by_column = (small.coef, spec.backend.expose(small.root_and_null), small.center, small.diverging, small.direction)
    whole = tree_map(lambda values: scattered(spec, values, spots), by_column)
    estimates = small._replace(
        **dict(zip(("coef", "root_and_null", "center", "diverging", "direction"), whole, strict=True)),
        lengths=scattered(spec, small.lengths, spots, 1),
    )
    return Screened(estimates, coef, score), spots < width, excess


def with_width(spec: Spec, estimates: Estimates, width: int) -> Estimates:
    """Fill up the root with columns of zeros."""

    def filled(values: Array) -> Array:
        more = spec.backend.full((*values.shape[:-1], width - values.shape[-1]), 0, values)
        return values if values.shape[-1] == width else spec.xp.concat([values, spec.backend.expose(more)], axis=-1)

    return estimates._replace(
        **{name: filled(getattr(estimates, name)) for name in ("root_and_null", "unknown", "aliased")}
    )


def _joined(spec: Spec, parts: list[Estimates]) -> Estimates:
    width = max(part.unknown.shape[1] for part in parts)
    parts = [with_width(spec, part, width) for part in parts]
    return parts[0] if len(parts) == 1 else tree_map(lambda *arrays: spec.xp.concat(arrays, axis=0), *parts)
