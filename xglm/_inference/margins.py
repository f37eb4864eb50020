"""The sums over the rows from which margins and marginal effects follow, with their gradients in the coefficients.

A margin is the weighted mean of μ(η*), where η* is a row's linear predictor once some columns have been given other
values x*. Its gradient is the mean of μ′ x*. A marginal effect is the mean of μ′ · d, where d = D β and D is the
derivative of the row's columns in some variable. Its gradient is the mean of μ″ d x + μ′ D.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xglm._design.design import ExplicitDesign
from xglm._design.sparse import Sparse
from xglm._inference.distributions import quantile, two_sided
from xglm._inference.estimable import null_tolerance
from xglm._inference.per_row import InModel
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.products import apply, row_sum, stretch
from xglm._problem.row_block import design_of, fill, response_of
from xglm._problem.solution import Estimates, cov_root, flagged, null_basis, standard_errors
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

_PROBES = (1.0, 2**0.5)  # The frequencies of two sines, which mix the null vectors so that they hardly ever cancel.


class Change(NamedTuple):
    """The values x* of some columns, or for a slope the derivatives D of all that have one.

    Only a formula gives values that differ between the rows, and its fits are in NumPy. Without those, it is hashable.
    """

    places: tuple[int, ...] = ()  #: Of the columns that x* replaces.
    constant: tuple[tuple[int, float], ...] = ()  #: The places and values that all rows share, unless they are 0.
    varying: tuple[tuple[Any, Any], ...] = ()  #: The places of some other columns, and their values as `SparseRows`.
    offset: Any = None  #: What is added to each row's offset, or for a slope the offset's derivative.
    is_slope: bool = False

    def rows(self, which: slice) -> "Change":
        varying = tuple((places, values[which, :]) for places, values in self.varying)
        return self._replace(varying=varying, offset=None if self.offset is None else self.offset[which])


class Sums(NamedTuple):
    """For m changes. They add over any split of the rows."""

    weight: Array  #: (batch,)
    incomplete: Array  #: (batch,): the rows that are left out because they lack a value.
    value: Array  #: (batch, m)
    gradient: Array  #: (batch, m, p), for the centred coefficients.
    undetermined: Array  #: (batch, m): the rows for which the fit does not determine the prediction or its slope.
    invalid: Array  #: (batch, m): the rows whose η is beyond the valid means.


class _Changed:
    """The matrix x* or D of a block of fits, centred as the fits are."""

    def __init__(self, spec: Spec, design: ExplicitDesign, estimates: Estimates, change: Change) -> None:
        kept, constant = np.ones((1, estimates.coef.shape[1])), np.zeros((1, estimates.coef.shape[1]))
        kept[0, list(change.places)] = 0
        for place, value in change.constant:
            constant[0, place] += value
        kept, constant = (spec.backend.asarray(a.astype(f"float{spec.bits}"), estimates.coef) for a in (kept, constant))
        self.xp, self.kept, self.design = spec.xp, kept, None if change.is_slope else design
        self.constant = constant if estimates.center is None else constant - estimates.center * (1 - kept)
        self.varying = [(places, Sparse(values)) for places, values in change.varying]

    def times(self, vector: Array) -> Array:
        xp, total = self.xp, self.xp.vecdot(self.constant, vector)[:, None]
        if self.design is not None:
            total = total + self.design.times(vector * self.kept, xp)
        return sum((own.times(vector[:, places], xp) for places, own in self.varying), total)

    def bound(self, sizes: Array) -> Array:
        """Return |x*| times the `sizes`."""
        xp, total = self.xp, self.xp.vecdot(self.xp.abs(self.constant), sizes)[:, None]
        if self.design is not None:
            total = total + self.design.absolute(xp).times(sizes * self.kept, xp)
        return sum((own.absolute(xp).times(sizes[:, places], xp) for places, own in self.varying), total)

    def transpose_times(self, values: Array) -> Array:
        total = row_sum(values, self.xp)[:, None] * self.constant
        if self.design is not None:
            total = total + self.design.transpose_times(values, self.xp) * self.kept
        for places, own in self.varying:
            total[:, places] += own.transpose_times(values, self.xp)
        return total


class _Rows:
    """Some rows, as they stand before any change."""

    def __init__(self, spec: Spec, data: Data, estimates: Estimates, deficient: bool, own_separated: bool) -> None:
        xp = spec.xp
        self.spec, self.estimates = spec, estimates
        self.design, holes = design_of(spec, data, estimates.center)
        for vector in (data.y, data.trials, data.weights, data.offset, data.frequencies):
            holes = holes if vector is None else holes | xp.isnan(spec.floats(vector))
        absent = holes | flagged(estimates, Status.INVALID_DATA)[:, None]
        self.response = response_of(replace(spec, drop_missing=False), data, absent, scrub=True)
        self.holes, self.weights = holes, self.response.weights
        self.unused: Array = self.weights == 0
        self.probes = _probes(spec, estimates) if deficient else []
        self.perfect = None
        if own_separated:
            self.perfect = (InModel.of(spec, data, estimates).block.response.weights == 0) & ~self.unused

    def changed(self, change: Change) -> _Changed:
        return _Changed(self.spec, self.design, self.estimates, change)

    def eta(self, matrix: _Changed, more: Array | None = None) -> Array:
        eta = matrix.times(self.estimates.coef) + self.response.offset
        return fill(eta if more is None else eta + more, self.unused, self.spec.model.safe_eta, self.spec.xp)

    def strays(self, matrix: _Changed, less: _Changed | None = None) -> Array:
        """Find the rows of a matrix, or of a difference of two, that have a part in the null space."""
        if not self.probes:
            return self.spec.xp.zeros_like(self.unused[:1, :1])
        found = self.spec.xp.zeros_like(self.unused)
        for probe, sizes in self.probes:
            image, bound = matrix.times(probe), matrix.bound(sizes)
            if less is not None:
                image, bound = image - less.times(probe), bound + less.bound(sizes)
            found = found | (self.spec.xp.abs(image) > null_tolerance(self.spec) * bound)
        return found & ~self.unused

    def count(self, marks: Array) -> Array:
        return self.spec.xp.sum(self.spec.floats(marks), axis=1)

    def count_invalid(self, eta: Array) -> Array:
        """Count the rows that lie beyond a boundary, by more than a fit on that boundary does."""
        xp, slacks = self.spec.xp, self.spec.model.slacks(eta)
        beyond = (
            slack < -(self.spec.tolerances.eps**0.5) * xp.max(xp.abs(eta), axis=1, keepdims=True) for slack in slacks
        )
        return sum(map(self.count, beyond), xp.zeros_like(self.estimates.deviance))

    def margin(self, change: Change) -> tuple[Array, ...]:
        """Return the last four of the `Sums`, for one change."""
        xp, link, matrix = self.spec.xp, self.spec.model.link, self.changed(change)
        eta, undetermined, weights = self.eta(matrix, change.offset), self.strays(matrix), self.weights
        if self.perfect is None:
            means = link.inverse(eta, xp)
        else:  # A row that is predicted perfectly stays so, unless the change involves a diverging coefficient.
            at_limit = self.perfect & ~self.strays(matrix, self.changed(Change()))
            eta, undetermined = fill(eta, at_limit, self.spec.model.safe_eta, xp), undetermined & ~at_limit
            means, weights = (
                xp.where(at_limit, self.response.y, link.inverse(eta, xp)),
                fill(weights, at_limit, 0.0, xp),
            )
        gradient = matrix.transpose_times(weights * link.derivative(eta, xp))
        return row_sum(self.weights * means, xp), gradient, self.count(undetermined), self.count_invalid(eta)

    def slopes(self, changes: tuple[Change, ...]) -> list[tuple[Array, ...]]:
        xp, model, plain = self.spec.xp, self.spec.model, self.changed(Change())
        eta, undetermined, weights = self.eta(plain), self.strays(plain), self.weights
        if self.perfect is not None:
            eta, weights = fill(eta, self.perfect, model.safe_eta, xp), fill(weights, self.perfect, 0.0, xp)
            undetermined = undetermined & ~self.perfect
        first, second = weights * model.link.derivative(eta, xp), weights * model.mean_curvature(eta, xp)
        invalid = self.count_invalid(eta)
        total, moments, found = row_sum(first, xp), self.design.transpose_times(second, xp), []
        for change in changes:
            matrix = self.changed(change)
            slope = matrix.times(self.estimates.coef)
            slope = slope if change.offset is None else fill(slope + change.offset, self.unused, 0.0, xp)
            if not change.varying and change.offset is None:  # All the rows have one slope, so the sums above serve.
                value, gradient = slope[:, 0] * total, slope * moments + total[:, None] * matrix.constant
            else:
                value = row_sum(first * slope, xp)
                gradient = self.design.transpose_times(second * slope, xp) + matrix.transpose_times(first)
            found.append((value, gradient, self.count(undetermined | self.strays(matrix)), invalid))
        return found


def _probes(spec: Spec, estimates: Estimates) -> list[tuple[Array, Array]]:
    """Mix the null vectors into two, for the centred columns, each with the sizes of its terms.

    A row is estimable if it is orthogonal to both. That takes two products, however large the null space is.
    """
    xp, null, center = spec.xp, null_basis(spec, estimates), estimates.center
    null = xp.where(xp.abs(null) > estimates.noise[:, None, None], null, 0.0)
    steps, found = spec.floats(spec.backend.arange(null.shape[2], estimates.coef))[None, :], []
    for frequency in _PROBES:
        mixture = stretch(2 + xp.sin(frequency * steps), null.shape[0], xp)
        probe, sizes = (apply(own, mixture, xp) / estimates.lengths for own in (null, xp.abs(null)))
        found.append((recenter(probe, center, xp), sizes if center is None else uncenter(sizes, -xp.abs(center), xp)))
    return found


def margin_sums(
    spec: Spec, data: Data, estimates: Estimates, changes: tuple[Change, ...], deficient: bool, own_separated: bool
) -> Sums:
    """Sum over a block's rows, by their weights, trials and frequencies. The changes are all slopes, or none is.

    `deficient` says that some fit has a null space, and `own_separated` that these are the rows of a separated fit.
    """
    xp, count = spec.xp, max(estimates.coef.shape[0], *(array.shape[0] for array in data if array is not None))
    rows = _Rows(spec, data, estimates, deficient, own_separated)
    found = rows.slopes(changes) if changes[0].is_slope else map(rows.margin, changes)
    stacked = (xp.stack([stretch(a, count, xp) for a in own], axis=1) for own in zip(*found, strict=True))
    return Sums(row_sum(rows.weights, xp), rows.count(rows.holes), *stacked)


def delta_method(spec: Spec, estimates: Estimates, value: Array, gradient: Array, level: float) -> tuple[Array, ...]:
    """Return the standard errors, the half-widths of the intervals, and the p-values of the `value`s against 0.

    A value that no coefficient moves has no test. In a separated fit it has no standard error either.
    """
    xp = spec.xp
    se = standard_errors(spec, estimates, xp.matmul(gradient, cov_root(spec, estimates)))
    se = xp.where((se == 0) & flagged(estimates, Status.SEPARATED)[:, None], xp.nan, se)
    z = xp.where(se > 0, value / xp.where(se > 0, se, 1.0), xp.nan)
    return se, se * quantile(spec, estimates, level)[:, None], two_sided(spec, estimates, z)
