"""Some rows of a block of fits, made ready for arithmetic.

The user's arrays are converted to the fit's dtype, the column of ones is added, counts of successes become
proportions, and rows that are missing or have no weight are given harmless values.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xglm._design.dense import InPlace, Stacked
from xglm._design.design import Design, ExplicitDesign
from xglm._design.sparse import Sparse
from xglm._design.sparse_rows import SparseRows
from xglm._families.likelihood import Likelihood
from xglm._linalg.products import row_sum, stretch
from xglm._problem.spec import Data, Spec
from xglm_backends import Array


class Response(NamedTuple):
    """The response and the other vectors, each of shape (batch, n). None stands for all ones, or for no offset.

    A row that is out of the model has a harmless y and η, so that its zero weight cancels it exactly.
    """

    y: Array  #: For binomial errors, a proportion.
    failures: Array | None  #: With trials, 1 − y, which subtraction would not give to full precision.
    weights: Array | None  #: The prior weights times the trials and the frequencies.
    prior: Array | None  #: Of one copy of a row.
    trials: Array | None
    offset: Array | None
    live: Array | None  #: 1 where η follows the coefficients, 0 where it is held at the harmless value.
    frequencies: Array | None = None

    def likelihood(self, spec: Spec, alpha: Array | None) -> Likelihood:
        return Likelihood(spec.model, spec.xp, self.y, self.failures, alpha)

    def move(self, products: Array) -> Array:
        """Return the change in η that these products of the design and some coefficients make."""
        return products if self.live is None else products * self.live

    def eta(self, products: Array) -> Array:
        """Return η from Xβ."""
        move = self.move(products)
        return move if self.offset is None else move + self.offset

    def without(self, rows: Array, spec: Spec) -> "Response":
        """Take some more rows out of the model."""
        xp, model = spec.xp, spec.model
        kept = xp.astype(~rows, spec.dtype)
        return self._replace(
            y=fill(self.y, rows, model.safe_mean, xp),
            failures=None if self.failures is None else fill(self.failures, rows, 1 - model.safe_mean, xp),
            weights=self.weigh(kept),
            prior=kept if self.prior is None else kept * self.prior,
            offset=(1 - kept) * model.safe_eta if self.offset is None else fill(self.offset, rows, model.safe_eta, xp),
            live=kept if self.live is None else kept * self.live,
        )

    def count(self, xp: Any) -> Array:
        """Count the rows in use, each as often as it occurs."""
        return self.distinct_count(xp) if self.frequencies is None else row_sum(self.every_copy(self.live), xp)

    def distinct_count(self, xp: Any) -> Array:
        """Count the rows in use, each once."""
        return xp.full_like(self.y[:1, 0], self.y.shape[1]) if self.live is None else xp.sum(self.live, axis=1)

    def every_copy(self, values: Array) -> Array:
        """Turn the value for one copy of each row into the total over its copies."""
        return values if self.frequencies is None else values * self.frequencies

    def one_copy(self, totals: Array, xp: Any) -> Array:
        """Turn the total over the copies of each row into the value for one."""
        return totals if self.frequencies is None else totals / xp.maximum(self.frequencies, 1.0)

    def weigh(self, values: Array) -> Array:
        """Multiply by the prior weights, the trials and the frequencies."""
        return values if self.weights is None else values * self.weights

    def total(self, values: Array, xp: Any) -> Array:
        """Take the weighted sum over the rows. Values of shape (batch, 1) are the same for every row."""
        if self.weights is None:
            return values[:, 0] * self.y.shape[1] if values.shape[1] == 1 else row_sum(values, xp)
        if values.shape[1] == 1:
            return values[:, 0] * row_sum(self.weights, xp)
        return xp.vecdot(values, self.weights) if values.dtype == xp.float64 else row_sum(values * self.weights, xp)


class RowBlock(NamedTuple):
    """The design and the response of some rows."""

    design: Design
    response: Response

    def move(self, step: Array, xp: Any) -> Array:
        """Return the change in η that a change in the coefficients makes."""
        return self.response.move(self.design.times(step, xp))

    def eta(self, coef: Array, xp: Any) -> Array:
        return self.response.eta(self.design.times(coef, xp))


def live_rows(spec: Spec, block: RowBlock) -> Array:
    """Return 1 for the rows in use and 0 for the others. The shape is (1, 1) if all are in use."""
    live = block.response.live
    return spec.backend.full((1, 1), 1.0, block.response.y) if live is None else live


def fill(values: Array, absent: Array, value: float, xp: Any) -> Array:
    return xp.where(absent, value, values)


def columns_of(spec: Spec, x: Array, candidate: Array | None, scrub: bool = False) -> tuple[Array, Array | None]:
    """Return Xᵀ with its row of ones, and the rows that had holes, which are now zeros.

    A hole is a NaN when missing values are dropped, and with `scrub` it is whatever is not finite.
    """
    xp, backend = spec.xp, spec.backend
    parts = [spec.floats(x).mT]
    if candidate is not None:
        parts.append(spec.doses(candidate)[:, None, :])
    if spec.intercept:
        parts.insert(0, backend.full((1, 1, x.shape[1]), 1.0, parts[0]))
    count = max(part.shape[0] for part in parts)
    columns = backend.pack([stretch(part, count, xp) for part in parts])
    if not (scrub or spec.drop_missing):
        return columns, None
    holes = ~xp.isfinite(columns) if scrub else xp.isnan(columns)
    rows = xp.any(holes, axis=1)
    return columns if backend.known_zero(rows) else fill(columns, holes, 0.0, xp), rows


def response_of(
    spec: Spec, data: Data, absent: Array | None, scrub: bool = False, keep: Array | None = None
) -> Response:
    """Prepare the row vectors, giving weight 0 to the `absent` rows and to the missing ones.

    Unless `scrub` is set, bad values survive in some form, for the first pass to notice. Rows in `keep` retain their
    own y and η even at weight 0, for the sake of derivatives.
    """
    xp, model = spec.xp, spec.model
    y, trials, prior, offset = map(spec.floats, (data.y, data.trials, data.weights, data.offset))
    copies = spec.floats(data.frequencies)
    if spec.drop_missing:
        for vector in (y, trials, prior, offset, copies):
            if vector is not None:
                absent = xp.isnan(vector) if absent is None else absent | xp.isnan(vector)
    if absent is not None:
        y = fill(y, absent, 0.0, xp)
        prior = xp.astype(~absent, spec.dtype) if prior is None else fill(prior, absent, 0.0, xp)
        trials, offset, copies = (v if v is None else fill(v, absent, 0.0, xp) for v in (trials, offset, copies))
    if copies is not None:
        prior = spec.floats(copies != 0) if prior is None else prior * spec.floats(copies != 0)
    if keep is not None and prior is not None:  # The harmless values of any other row must give it no derivative.
        prior = fill(prior, (prior == 0) & ~keep, 0.0, xp)

    weights, failures = prior, None
    if trials is not None:
        # A success out of no trials must come out as a proportion above 1.
        totals = fill(trials, trials == 0, 1.0 if scrub else 1e-30, xp)
        y, failures = y / totals, (totals - y) / totals
        weights = trials if prior is None else prior * trials
    if weights is None:
        return Response(y=y, failures=None, weights=None, prior=None, trials=None, offset=offset, live=None)
    live = xp.astype(weights != 0 if keep is None else (weights != 0) | keep, spec.dtype)
    if prior is not None:
        own = live if scrub or trials is None else xp.astype(prior != 0, spec.dtype)
        y = y * own + (1 - own) * model.safe_mean
        failures = None if failures is None else failures * own + (1 - own) * (1 - model.safe_mean)
    held = (1 - live) * model.safe_eta if model.safe_eta else xp.zeros_like(live)
    offset = held if offset is None else offset * live + held
    return Response(
        y=y,
        failures=failures,
        weights=weights if copies is None else weights * copies,
        prior=prior,
        trials=trials,
        offset=offset,
        live=live,
        frequencies=copies,
    )


def centred(spec: Spec, columns: Array, center: Array | None) -> Stacked:
    """Subtract the centre from each column."""
    if center is None:
        return Stacked(columns)
    unchanged = stretch(columns, max(columns.shape[0], center.shape[0]), spec.xp)
    return Stacked(spec.backend.unless_skipped(center != 0, lambda: columns - center[:, :, None], unchanged))


def design_of(spec: Spec, data: Data, center: Array | None) -> tuple[ExplicitDesign, Array]:
    """Return the centred design with zeros for whatever is not finite, and the rows where that was."""
    if isinstance(data.x, SparseRows):
        holes = rows_with_holes(spec, data.x)
        if center is None or np.all(center == center[:1]):
            return Sparse.of(data.x, spec.intercept, center), holes
        return Stacked(Sparse.of(data.x, spec.intercept, None).dense(np) - center[:, :, None]), holes  # Dense fits.
    columns, holes = columns_of(spec, data.x, data.candidate, scrub=True)
    return Stacked(columns if center is None else columns - center[:, :, None]), holes


def explicit_design(spec: Spec, data: Data) -> Array:
    """Return the design as users would write it, with no batch axes if all the fits share it."""
    xp, x = spec.xp, data.x
    if isinstance(x, SparseRows):
        x = np.where(rows_with_holes(spec, x).T, np.nan, x.matrix().toarray())
    parts = [spec.floats(x), *([] if data.candidate is None else [spec.doses(data.candidate)[..., None]])]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    parts = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    if spec.intercept:
        lacking = xp.all(xp.isnan(parts[0]), axis=-1, keepdims=True) & (parts[0].shape[-1] > 0)
        parts.insert(0, fill(spec.backend.full((*shape, 1), 1.0, parts[0]), lacking, xp.nan, xp))
    whole = xp.concat(parts, axis=-1)
    return xp.reshape(whole, whole.shape[-2:]) if math.prod(shape[:-1]) == 1 else whole


def rows_with_holes(spec: Spec, x: Array) -> Array:
    """Find the rows in which something is not finite. It makes no copy of an x that has the fit's dtype."""
    if isinstance(x, SparseRows):
        return np.zeros((1, x.shape[-2]), bool) if x.faults is None else (x.faults.values != 0)[None]
    return ~spec.xp.isfinite(spec.xp.sum(spec.floats(x), axis=-1))


def _sparse_block(spec: Spec, data: Data, center: Array | None) -> RowBlock:
    design = Sparse.of(data.x, spec.intercept, center)
    if data.x.faults is None:
        return RowBlock(design, response_of(spec, data, None))
    faults = data.x.faults.values[None]
    absent = np.isnan(faults) & spec.drop_missing
    response = response_of(spec, data, absent)
    spoilt = response.y + 0 * np.where(absent, 0.0, faults)  # For the first pass to see.
    return RowBlock(design, response._replace(y=spoilt))


def row_block(spec: Spec, data: Data, center: Array | None) -> RowBlock:
    """Prepare a slice of rows for one use. It is copied only if it needs mending, since that doubles the cost."""
    if isinstance(data.x, SparseRows):
        return _sparse_block(spec, data, center)
    if spec.drop_missing or data.candidate is not None or data.x.shape[2] == 0:
        columns, absent = columns_of(spec, data.x, data.candidate)
        return RowBlock(centred(spec, columns, center), response_of(spec, data, absent))
    x = spec.floats(data.x)
    x = spec.backend.compact(x) if center is None else x - center[:, None, 1:]
    return RowBlock(InPlace(x, spec.intercept), response_of(spec, data, None))
