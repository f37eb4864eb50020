"""Firth's penalty: half the log-determinant of the expected information."""

from xglm._irls.least_squares import Equations
from xglm._linalg.designs import Stacked
from xglm._model.links import slope_of
from xglm._problem.pieces import Piece
from xglm._problem.spec import Spec
from xglm_backends import Array


def firth_equations(
    spec: Spec, piece: Piece, eta: Array, weights: Array, root: Array, exact: Array | None
) -> Equations:
    """What the penalty adds to the score and the curvature.

    The curvature is first an upper bound that costs nothing. The exact one costs p more Gram
    matrices, so it is taken only for the fits that are slow without it.
    """
    xp, backend = spec.xp, spec.backend
    leverage = weights * piece.design.quadratic(root, xp)
    slope = spec.model.weight_slope(eta, xp)
    size = xp.abs(eta) if spec.model.edges else 1 + xp.abs(eta)
    if spec.model.canonical and spec.counts_successes:
        bound = (1 - slope * slope) / 4
    else:
        bound = -slope_of(spec.model.weight_slope, eta, size, xp) / 2
    added = leverage * xp.maximum(bound, 0.0)
    if exact is None:
        return Equations(score=leverage * slope / 2, weights=added)

    def overstatement() -> Array:
        columns = piece.design.dense(xp)
        q = xp.matmul(root.mT, columns) * xp.sqrt(weights)[:, None, :]
        total = Stacked(columns).gram(added + leverage * (slope * slope / 2 - bound), xp)
        for k in range(root.shape[-1]):
            t = xp.matmul(columns * (slope * q[:, k, :])[:, None, :], q.mT)
            total = total - xp.matmul(t, t.mT) / 2
        return xp.where(exact[:, None, None], total, 0.0)

    return Equations(
        score=leverage * slope / 2, weights=added, excess=backend.when(exact, overstatement, xp.zeros_like(root))
    )
