"""A design that a batch shares, prepared once and replaced by an orthonormal basis.

With X = QR and the SVD of R, the basis Z spans the columns of X. Then ZᵀWZ is as well conditioned as the weights
allow, and a lack of rank is dealt with once for all the fits.
"""

from typing import NamedTuple

from xglm._design.dense import Paired, Scan, Stacked, has_pairs
from xglm._design.design import Design
from xglm._linalg.centring import find_center, recenter
from xglm._linalg.factor import Rank, gram_factor, kept_columns, svd_factor, triangle
from xglm._linalg.products import apply, join, norms
from xglm._problem.passes import Whole
from xglm._problem.problem import Basis, Problem, own_problem, problem_of
from xglm._problem.row_block import RowBlock, columns_of, fill, response_of
from xglm._problem.spec import Data, Spec
from xglm_backends import Array


class SharedDesign(NamedTuple):
    """A shared design, prepared once for all the blocks."""

    design: Design
    absent: Array | None  #: The rows in which it has missing values.
    center: Array | None
    basis: Basis | None


def shares_design(data: Data) -> bool:
    """Whether several fits have one x, which can then be prepared once."""
    return all(size == 1 for size in data.x.shape[:-2]) and any(size > 1 for size in data.batch)


def shared_design(spec: Spec, data: Data, with_basis: bool, with_pairs: bool) -> SharedDesign:
    """Prepare the x of data that have one batch axis. Rows that no fit uses take no part in its rank."""
    xp, backend = spec.xp, spec.backend
    columns, absent = columns_of(spec, data.x, None)
    used = spec.floats(data.weights) > 0 if data.weights is not None and data.weights.shape[0] == 1 else None
    if absent is not None:
        used = ~absent if used is None else used & ~absent
    given = columns = columns if used is None else columns * xp.astype(used, spec.dtype)[:, None, :]
    center = find_center(columns, None, backend) if spec.intercept else None
    if center is not None:
        columns = columns - center[:, :, None] * columns[:, :1, :]
    basis = None
    if with_basis:
        factor, rank = svd_factor(_triangle(spec, columns), center, spec.rank_cut, backend)
        orthonormal = xp.matmul(factor.r_inverse.mT, columns)
        basis = Basis(
            forward=factor.r_inverse,
            backward=xp.matmul(orthonormal, columns.mT),
            lacking=kept_columns(rank.rank, factor.r_inverse, backend) == 0,
            rank=rank,
            sound=backend.unless_skipped(
                rank.rank < columns.shape[1], lambda: _null_holds(spec, given, rank), rank.rank >= 0
            ),
        )
        columns = orthonormal
    design = Paired.of(columns) if with_pairs and has_pairs(*columns.shape[1:]) else Stacked(columns)
    return SharedDesign(design=design, absent=absent, center=center, basis=basis)


def _triangle(spec: Spec, columns: Array) -> Array:
    """Return R by Cholesky, or by Householder QR if the columns are too nearly dependent for that."""
    if not spec.backend.on_host(columns):  # Finding that out would take a wait.
        return triangle(columns.mT, spec.backend)
    xp, gram = spec.xp, spec.xp.matmul(columns, columns.mT)
    factor = gram_factor(gram, spec.backend)
    good = (factor.sum_of_vifs(xp) < spec.tolerances.cholesky_results) & factor.keeps_digits(spec.tolerances.tiny, xp)
    return spec.backend.when(~good, lambda: triangle(columns.mT, spec.backend), xp.matmul(factor.r_inverse.mT, gram))


def _null_holds(spec: Spec, columns: Array, rank: Rank) -> Array:
    """Whether every row annihilates every null vector, to rounding."""
    xp = spec.xp
    scaled = columns / rank.lengths[:, :, None]
    involved = xp.astype(norms(rank.null, xp) > 0, spec.dtype)
    error = xp.max(xp.abs(xp.matmul(rank.null.mT, scaled)), axis=1)
    # float32 leaves the close calls to safeguarded Newton, which refines a null vector before it tests it.
    share = 16 * rank.noise[:, None] if spec.bits == 64 else 4 * spec.tolerances.stored
    return xp.all(error <= xp.matmul(involved[:, None, :], xp.abs(scaled))[:, 0, :] * share, axis=1)


def started_from_base(spec: Spec, data: Data, coef: Array) -> Data:
    """Start a scan from the coefficients of the fit without a candidate, which gets 0."""
    return data._replace(start=spec.xp.concat([coef, spec.xp.zeros_like(coef[..., :1])], axis=-1))


def block_problem(spec: Spec, data: Data, shared: SharedDesign | None, from_base: bool = False) -> Problem:
    """Make the problem for a block of fits, on the design that they share if there is one.

    In a scan, each fit adds its own candidate column. `from_base` says that the start gives the candidate no weight.
    """
    if shared is None:
        return own_problem(spec, data)
    xp, (design, absent, center, basis) = spec.xp, shared
    if data.candidate is None:
        return problem_of(spec, data, Whole(RowBlock(design, response_of(spec, data, absent))), center, basis)

    candidate = spec.doses(data.candidate)
    if spec.drop_missing:
        holes = xp.isnan(candidate)
        candidate, absent = fill(candidate, holes, 0.0, xp), holes if absent is None else absent | holes
    response = response_of(spec, data, absent)
    if spec.intercept:
        center = spec.backend.full((1, spec.coefficients(data) - 1), 0.0, candidate) if center is None else center
        used = response._replace(weights=response.live)
        mean = (used.total(candidate, xp) / used.total(xp.ones_like(candidate[:1, :1]), xp))[:, None]
        candidate, center = candidate - mean, join([center, mean], 1, xp)
    rows = Whole(RowBlock(Scan(design, candidate), response))
    problem = problem_of(spec, data, rows, center, None if basis is None else _with_candidate(spec, basis, center))
    if not from_base:
        return problem
    # All the candidates then share their first weights, and with them most of their first Gram matrix.
    base = recenter(spec.floats(data.start)[:, :-1], shared.center, xp)
    base = base if basis is None else apply(basis.backward, base, xp)
    without_holes = response_of(spec, data, shared.absent) if spec.drop_missing else response
    return problem._replace(start_eta=RowBlock(design, without_holes).eta(base, xp))


def _with_candidate(spec: Spec, basis: Basis, center: Array | None) -> Basis:
    """Add the candidate as the last column of the basis."""
    xp, backend, like = spec.xp, spec.backend, basis.forward
    size = like.shape[-1]
    zeros, last = backend.full((1, 1, size), 0.0, like), backend.eye(size + 1, like)[None, :, size:]

    def extend(matrix: Array, column: Array) -> Array:
        return join([xp.concat([matrix, zeros], axis=1), column], 2, xp)

    rank, own = basis.rank, last
    if center is not None:
        # Centring the candidate takes from the intercept. For the least norm, that must be taken from
        # all the columns that add up to the intercept's, so its part in the null space is put back.
        in_null = backend.eye(size, like)[None, :, :1] - xp.matmul(like, basis.backward[:, :, :1])
        in_null = xp.where(xp.any(rank.null[:, :1, :] != 0, axis=2)[:, :, None], in_null, 0.0)
        own = last + xp.concat([in_null, zeros[:, :, :1]], axis=1) * center[:, -1:, None]
    lengths = xp.concat([rank.lengths, xp.ones_like(rank.lengths[:, :1])], axis=1)
    return basis._replace(
        forward=extend(like, own),
        backward=extend(basis.backward, last),
        lacking=xp.concat([basis.lacking, xp.zeros_like(basis.lacking[:, :1])], axis=1),
        rank=rank._replace(rank=rank.rank + 1, null=extend(rank.null, 0 * last), lengths=lengths),
    )
