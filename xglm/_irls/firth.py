"""Firth's penalty: half the log-determinant of the expected information."""

from collections.abc import Iterator
from functools import reduce

from xglm._design.dense import explicit
from xglm._design.sparse import Sparse
from xglm._families.links import slope_of
from xglm._irls.least_squares import Equations
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array, backend_of

_MOST_IN_PIECES = 100  # Coefficients. Each piece gives their cube in sums, so more must do with the upper bound.


def firth_equations(
    spec: Spec, block: RowBlock, eta: Array, weights: Array, root: Array, exact: Array | None, in_pieces: bool
) -> Equations:
    """What the penalty adds to the score and the curvature.

    The curvature is first an upper bound that costs nothing. The exact one costs p more Gram
    matrices, so it is taken only for the fits that are slow without it. One of its terms is a square of
    sums over all the rows. If those are `in_pieces`, the sums are the `extra`, for `less_squares` once they are merged.
    """
    xp, backend = spec.xp, spec.backend
    leverage = weights * block.design.quadratic(root, xp)
    slope = spec.model.weight_slope(eta, xp)
    size = xp.abs(eta) if spec.model.boundaries else 1 + xp.abs(eta)
    if spec.model.canonical and spec.counts_successes:
        bound = (1 - slope * slope) / 4
    else:
        bound = -slope_of(spec.model.weight_slope, eta, size, xp) / 2
    added = leverage * xp.maximum(bound, 0.0)
    if exact is None:
        return Equations(score=leverage * slope / 2, weights=added)

    def own_terms() -> Array:
        return explicit(block.design, xp).gram(added + leverage * (slope * slope / 2 - bound), xp)

    def sums() -> Iterator[Array]:
        columns = block.design.dense(xp)
        q = xp.matmul(root.mT, columns) * xp.sqrt(weights)[:, None, :]
        return (xp.matmul(columns * (slope * q[:, k, :])[:, None, :], q.mT) for k in range(root.shape[-1]))

    bounded = Equations(score=leverage * slope / 2, weights=added, excess=xp.zeros_like(root))
    if root.shape[-1] > _MOST_IN_PIECES and (in_pieces or isinstance(block.design, Sparse)):
        return bounded
    if not in_pieces:
        excess = backend.when(
            exact, lambda: _only(spec, exact, reduce(less_squares, sums(), own_terms())), bounded.excess
        )
        return bounded._replace(excess=excess)
    if exact is False:
        return bounded
    return bounded._replace(
        excess=_only(spec, exact, own_terms()), extra=_only(spec, exact, xp.concat(list(sums()), axis=2))
    )


def _only(spec: Spec, exact: Array, matrices: Array) -> Array:
    return spec.xp.where(exact[:, None, None], matrices, 0.0)


def less_squares(excess: Array, sums: Array) -> Array:
    return excess - backend_of(sums).xp.matmul(sums, sums.mT) / 2
