"""A design that a batch shares, prepared once and replaced by an orthonormal basis."""

from typing import NamedTuple

from xglm._design.dense import Design, Paired, Scan, Stacked, has_pairs
from xglm._linalg.centring import find_center, recenter
from xglm._linalg.factor import Rank, svd_factor, triangle
from xglm._linalg.products import apply, join, norms
from xglm._problem.passes import Whole
from xglm._problem.problem import Basis, Problem, problem_of
from xglm._problem.row_block import RowBlock, columns_of, fill, response_of
from xglm._problem.spec import Data, Spec
from xglm_backends import Array


class SharedDesign(NamedTuple):
    """A shared design, prepared once for all blocks."""

    design: Design
    absent: Array | None
    center: Array | None
    basis: Basis | None


def shares_design(data: Data) -> bool:
    """Whether several fits have one x, which can then be prepared once."""
    single = all(size == 1 for size in data.x.shape[:-2])
    return single and any(size > 1 for size in data.batch) and (data.candidate is None or data.ridge is None)


def shared_design(spec: Spec, x: Array, weights: Array | None, without_basis: bool) -> SharedDesign:
    """Prepare a shared design, given the weights if they are shared too."""
    xp, backend = spec.xp, spec.backend
    columns, absent = columns_of(spec, x, None)
    used = None if weights is None else spec.floats(weights) > 0
    if absent is not None:
        used = ~absent if used is None else used & ~absent
    given = columns = columns if used is None else columns * xp.astype(used, spec.dtype)[:, None, :]
    center = find_center(columns, None, backend) if spec.intercept else None
    if center is not None:
        columns = columns - center[:, :, None] * columns[:, :1, :]
    basis = None
    if not without_basis:  # A ridge penalty is diagonal only in the user's own columns.
        factor, rank = svd_factor(triangle(columns.mT, backend), center, spec.rank_cut, backend)
        orthonormal = xp.matmul(factor.r_inverse.mT, columns)
        backward, sound = xp.matmul(orthonormal, columns.mT), _null_holds(spec, given, rank)
        basis = Basis(forward=factor.r_inverse, backward=backward, rank=rank, sound=sound)
        columns = orthonormal
    design = Paired.of(columns) if has_pairs(*columns.shape[1:]) else Stacked(columns)
    return SharedDesign(design=design, absent=absent, center=center, basis=basis)


def _null_holds(spec: Spec, columns: Array, rank: Rank) -> Array:
    xp = spec.xp
    scaled = columns / rank.lengths[:, :, None]
    involved = xp.astype(norms(rank.null, xp) > 0, spec.dtype)
    error = xp.max(xp.abs(xp.matmul(rank.null.mT, scaled)), axis=1)
    # float32 leaves the close calls to the guarded round, which refines a null vector before it tests it.
    share = 16 * rank.noise[:, None] if spec.bits == 64 else 4 * spec.tolerances.stored
    return xp.all(error <= xp.matmul(involved[:, None, :], xp.abs(scaled))[:, 0, :] * share, axis=1)


def shared_problem(spec: Spec, data: Data, common: SharedDesign, from_base: bool) -> Problem:
    """A block of fits on a shared design, each with its own candidate column in a scan.

    `from_base` says that the start gives the candidate no weight.
    """
    xp = spec.xp
    design, absent, center, basis = common
    if data.candidate is None:
        return problem_of(spec, data, Whole(RowBlock(design, response_of(spec, data, absent))), center, basis)

    assert basis is not None
    candidate = spec.doses(data.candidate)
    if spec.drop_missing:
        holes = xp.isnan(candidate)
        candidate, absent = fill(candidate, holes, 0.0, xp), holes if absent is None else absent | holes
    response = response_of(spec, data, absent)
    if spec.intercept:
        center = spec.backend.full((1, basis.forward.shape[1]), 0.0, candidate) if center is None else center
        used = response._replace(weights=response.live)
        mean = (used.total(candidate, xp) / used.total(xp.ones_like(candidate[:1, :1]), xp))[:, None]
        candidate, center = candidate - mean, join([center, mean], 1, xp)
    block = RowBlock(Scan(candidate, design), response)
    problem = problem_of(spec, data, Whole(block), center, _bordered(spec, basis, center))
    if not from_base or data.start is None:
        return problem
    # All candidates then share their first weights, and with them most of their first Gram matrix.
    base = apply(basis.backward, recenter(spec.floats(data.start)[:, :-1], common.center, xp), xp)
    without_holes = response_of(spec, data, common.absent) if spec.drop_missing else response
    return problem._replace(start_eta=RowBlock(design, without_holes).eta(base, xp))


def _bordered(spec: Spec, basis: Basis, center: Array | None) -> Basis:
    """Add the candidate: last among the user's columns, and first in the basis, ahead of any zero columns."""
    xp, backend, like = spec.xp, spec.backend, basis.forward
    size = like.shape[-1]
    zeros, last = backend.full((1, 1, size), 0.0, like), backend.eye(size + 1, like)[None, :, size:]

    def extend(matrix: Array, column: Array) -> Array:
        return join([column, xp.concat([matrix, zeros], axis=1)], 2, xp)

    rank, own = basis.rank, last
    if center is not None:
        # Centring the candidate takes from the intercept. For the least norm, that must be taken from
        # all the columns that add up to the intercept's, so its part in the null space is put back.
        in_null = backend.eye(size, like)[None, :, :1] - xp.matmul(like, basis.backward[:, :, :1])
        in_null = xp.where(xp.any(rank.null[:, :1, :] != 0, axis=2)[:, :, None], in_null, 0.0)
        own = last + xp.concat([in_null, zeros[:, :, :1]], axis=1) * center[:, -1:, None]
    lengths = xp.concat([rank.lengths, xp.ones_like(rank.lengths[:, :1])], axis=1)
    rank = rank._replace(rank=rank.rank + 1, null=extend(rank.null, 0 * last), lengths=lengths)
    return basis._replace(forward=extend(like, own), backward=extend(basis.backward.mT, last).mT, rank=rank)
