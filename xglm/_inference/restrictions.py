"""Fits under linear restrictions Cβ = d.

Each restriction is solved for one coefficient. That gives β = β₀ + Nγ, where γ are the coefficients that stay free. So
the restricted model is an ordinary one, with the columns XN and the further offset Xβ₀.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from xglm._design.sparse_rows import SparseRows
from xglm._inference.derivatives import fit_with_derivatives
from xglm._irls.results import Coefficients, undetermined, without_traces
from xglm._linalg.centring import recenter
from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import apply, join
from xglm._problem.solution import Estimates, Solution, cov_root, null_basis, present
from xglm._problem.spec import FIRST_ALPHA, Data, Spec
from xglm_backends import Array

_CANCELLED = 1e-10  # The share of its terms below which a weight is 0. Users type weights such as 1/3 to few digits.
_INTERCEPT_DISCOUNT = 1e-6  # The intercept is solved for only as a last resort, since centring needs it free.


@dataclass(frozen=True)
class Restriction:
    """β[solved] = constants − weights · β[free]. It is hashable, for a compiler."""

    solved: tuple[int, ...]
    free: tuple[int, ...]
    weights: tuple[tuple[float, ...], ...] = field(repr=False)
    constants: tuple[float, ...]

    @classmethod
    def of(cls, rows: Any, constants: Any, intercept: bool) -> "Restriction":
        """Solve rows · β + constants = 0 by Gauss-Jordan elimination. A row that repeats others is passed over."""
        table = np.column_stack([rows, -constants]).astype(float)
        sizes, pivots = np.abs(table), {}
        preference = np.append(_INTERCEPT_DISCOUNT if intercept else 1.0, np.ones(rows.shape[1] - 1))
        for i in range(len(table)):
            table[i] = np.where(np.abs(table[i]) > _CANCELLED * sizes[i], table[i], 0.0)
            if table[i, :-1].any():
                j = pivots[i] = int(np.argmax(np.abs(table[i, :-1]) * preference))
                table[i] /= table[i, j]
                multiples = np.outer(table[:, j] * (np.arange(len(table)) != i), table[i])
                sizes[i] = np.abs(table[i])
                table, sizes = table - multiples, sizes + np.abs(multiples)
        table = np.where(np.abs(table) > _CANCELLED * sizes, table, 0.0)[list(pivots)]
        free = sorted(set(range(rows.shape[1])) - set(pivots.values()))
        weights = tuple(map(tuple, table[:, free].tolist()))
        return cls(tuple(pivots.values()), tuple(free), weights, tuple(table[:, -1].tolist()))

    @property
    def size(self) -> int:
        return len(self.solved) + len(self.free)

    def origin(self) -> Any:
        """Return β₀."""
        origin = np.zeros(self.size)
        origin[list(self.solved)] = self.constants
        return origin

    def basis(self) -> Any:
        """Return N, as a sparse array."""
        weights = np.reshape(self.weights, (len(self.solved), len(self.free)))
        stacked = scipy.sparse.vstack([scipy.sparse.eye_array(len(self.free)), scipy.sparse.csr_array(-weights)])
        return scipy.sparse.csr_array(stacked)[np.argsort(self.free + self.solved)]

    def unit_columns(self, places: tuple[int, ...]) -> Any:
        return scipy.sparse.eye_array(self.size, format="csc")[:, list(places)]

    def keeps_intercept(self, spec: Spec) -> bool:
        """Whether the first column of XN is still all ones."""
        return spec.intercept and 0 not in self.solved and not any(row[0] for row in self.weights)


def restricted_model(spec: Spec, data: Data, restriction: Restriction, with_solved: bool = False) -> tuple[Spec, Data]:
    """Return a block's model in terms of γ. `with_solved` appends the columns of the solved coefficients."""
    intercept, basis = restriction.keeps_intercept(spec), restriction.basis()
    if with_solved:
        basis = scipy.sparse.hstack([basis, restriction.unit_columns(restriction.solved)], format="csr")
    if basis.shape[1] == 0:  # A column of zeros stands in, since a model needs one.
        basis = scipy.sparse.csr_array((restriction.size, 1))
    combine = _sparse_combinations if spec.sparse else _dense_combinations
    x, offset = combine(spec, data, basis[:, int(intercept) :], restriction.origin())
    offset = offset if data.offset is None else offset + spec.floats(data.offset)
    return replace(spec, intercept=intercept), data._replace(x=x, candidate=None, offset=offset, start=None)


def _on_device(spec: Spec, values: Any, like: Array) -> Array:
    dense = values.toarray() if scipy.sparse.issparse(values) else values
    return spec.backend.asarray(dense.astype(f"float{spec.bits}"), like)


def _dense_combinations(spec: Spec, data: Data, basis: Any, origin: Any) -> tuple[Array, Array]:
    """Return XN and Xβ₀. A missing value spreads to its row's offset, which keeps that row out."""
    xp, parts = spec.xp, [spec.floats(data.x)]
    if spec.intercept:
        parts.insert(0, spec.backend.full((1, data.x.shape[1], 1), 1.0, parts[0]))
    if data.candidate is not None:
        parts.append(spec.doses(data.candidate)[:, :, None])
    x = join(parts, 2, xp)
    basis, origin = _on_device(spec, basis, x), _on_device(spec, origin, x)
    sums = xp.matmul(x, basis)
    # What a dependency among the columns leaves of a sum is rounding, which must not pass for a predictor.
    cancelled = xp.abs(sums) < spec.tolerances.stored * xp.matmul(xp.abs(x), xp.abs(basis))
    return sums - spec.backend.stop_gradient(xp.where(cancelled, sums, 0.0)), xp.matmul(x, origin)


def _sparse_combinations(spec: Spec, data: Data, basis: Any, origin: Any) -> tuple[Array, Array]:
    x = (data.x.with_ones() if spec.intercept else data.x).matrix()
    sums = x @ basis
    sums = sums * (abs(sums) > spec.tolerances.stored * (abs(x) @ abs(basis)).multiply(sums.astype(bool)))
    holes = 0.0 if data.x.faults is None else 0 * data.x.faults.values
    return SparseRows.of(sums).with_disjoint()[None, ...], (x @ origin + holes)[None]


def restricted_fit(spec: Spec, data: Data, estimates: Estimates, restriction: Restriction) -> Solution:
    """Refit a block under the restriction, and express the result in the coefficients β. θ is estimated again."""
    small, reduced = restricted_model(spec, data, restriction)
    alpha = spec.xp.full_like(estimates.alpha, FIRST_ALPHA) if spec.estimate_alpha else estimates.alpha
    found = fit_with_derivatives(small, reduced._replace(alpha=alpha)).estimates
    return present(spec, _in_terms_of_beta(spec, found, restriction, estimates.lengths))


def _in_terms_of_beta(spec: Spec, found: Estimates, restriction: Restriction, lengths: Array) -> Estimates:
    """Each entry for γ goes to the place of its free coefficient. The `lengths` are those of the columns of X."""
    xp, none_free = spec.xp, np.zeros((restriction.size, 1))
    basis, placing = (
        _on_device(spec, matrix if restriction.free else none_free, found.coef)[None, ...]
        for matrix in (restriction.basis(), restriction.unit_columns(restriction.free))
    )

    def as_beta(columns: Array) -> Array:
        return xp.matmul(xp.matmul(basis, spec.backend.expose(columns)), placing.mT)

    def placed(marks: Array) -> Array:
        return apply(placing, spec.floats(marks), xp) > 0

    # A solved column has the centre 0, so that the centred intercept is the same in both models.
    fixed, lengths = spec.backend.stop_gradient((found, lengths))
    center = None if fixed.center is None else apply(placing, fixed.center, xp)
    null = spec.backend.expose(null_basis(spec, fixed))
    null = xp.where(xp.abs(null) > fixed.noise[:, None, None], null, 0.0) / fixed.lengths[:, :, None]
    terms = xp.matmul(xp.matmul(xp.abs(basis), xp.abs(null)), placing.mT)
    null = recenter(without_traces(spec, as_beta(null), terms), center, xp)
    aliased, unknown = placed(found.aliased), placed(found.unknown)
    coefficients = Coefficients(
        coef=apply(basis, found.coef, xp) + _on_device(spec, restriction.origin(), found.coef),
        root_and_null=as_beta(cov_root(spec, found)),
        unknown=unknown,
        aliased=aliased,
        lengths=lengths,
        noise=xp.maximum(found.noise, spec.tolerances.clear),
        diverging=xp.zeros_like(unknown),
        direction=None if found.direction is None else apply(basis, found.direction, xp),
    )
    if not spec.backend.known_zero(unknown):
        design = NullSpace(null * spec.floats(aliased)[:, None, :], aliased)
        coefficients = undetermined(spec, center, coefficients, design, NullSpace(null, unknown), differentiable=True)
    return found._replace(center=center, **coefficients._asdict())
