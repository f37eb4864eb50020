"""The rows of a block at its solution, for per-row results and for derivatives."""

from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.designs import Design, Stacked
from xglm._problem.pieces import Piece, columns_of, response_of
from xglm._problem.solution import Core
from xglm._problem.spec import Data, Spec
from xglm_backends import Array


def fitted_piece(spec: Spec, data: Data, core: Core, dead: Array) -> Piece:
    """A piece in which nothing is NaN or out of range: the `dead` fits have no rows at all."""
    columns, absent = columns_of(spec, data.x, data.candidate, scrub=True)
    absent = absent | dead[:, None]
    design = Stacked(columns if core.center is None else columns - core.center[:, :, None])
    keep = None
    if data.weights is not None and spec.backend.tracks(data):
        keep = _could_join(spec, *spec.backend.stop_gradient((data, core, design)), absent)
    return Piece(design, response_of(spec, data, absent, scrub=True, keep=keep))


def _could_join(spec: Spec, data: Data, core: Core, design: Stacked, absent: Array) -> Array:
    """The rows that could be given weight. The derivative in a zero weight is the effect of that."""
    xp, model = spec.xp, spec.model
    piece = Piece(design, response_of(spec, data._replace(weights=None), absent, scrub=True))
    eta, y = piece.eta(core.coef, xp), piece.response.y
    likelihood, (low, high) = piece.response.likelihood(spec, core.alpha), model.family.mean_range
    sizes = xp.abs(likelihood.deviance(eta)) + likelihood.terms(eta).expected
    good = (y > low if model.positive else y >= low) & (y <= high) & (sizes < spec.limits.tiny**-0.25)
    for gap in model.gaps(eta):
        good = good & (gap > 0)
    return good & (piece.response.live != 0)


def refreshed_root(spec: Spec, design: Design, weights: Array, root: Array, ridge: Array | None) -> Array:
    """A root of the inverse information under `weights`, from a nearby one.

    It is smooth in the data, as the SVD is not: the matrix that it factorises is close to the identity.
    """
    xp, backend = spec.xp, spec.backend
    gram = Stacked(xp.matmul(root.mT, design.dense(xp))).gram(weights, xp)
    if ridge is not None:
        gram = gram + xp.matmul(root.mT, root * ridge[:, :, None])
    unused = xp.astype(xp.all(root == 0, axis=1), spec.dtype)
    return xp.matmul(root, inverse_cholesky(gram + unused[:, None, :] * backend.eye(root.shape[-1], root), backend))
