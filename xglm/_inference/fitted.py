"""The rows of a block at its solution, for per-row results and for derivatives."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeVar

from xglm._design.dense import Stacked
from xglm._design.design import Design
from xglm._linalg.cholesky import inverse_cholesky
from xglm._problem.passes import separated_rows
from xglm._problem.row_block import Response, RowBlock, design_of, fill, response_of, rows_with_holes
from xglm._problem.solution import Estimates, blank, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import WITHOUT_DERIVATIVES, Status
from xglm_backends import Array
from xglm_backends.numpy.arrowhead import Arrow
from xglm_backends.trees import tree_map

T = TypeVar("T")
_SERIES_ERROR = 5e-5  # Up to so much of E, (I + E)^−½ = I − E/2 + 3E²/8 holds to 1e-13.


def fitted_block(spec: Spec, data: Data, estimates: Estimates, dead: Array) -> RowBlock:
    """Return rows in which nothing is NaN or out of range. The `dead` fits have none at all."""
    design, absent = design_of(spec, data, estimates.center)
    absent = absent | dead[:, None]
    keep = None
    if spec.backend.tracks(data.weights):
        keep = _could_join(spec, *spec.backend.stop_gradient((data, estimates, design)), absent)
    return RowBlock(design, response_of(spec, data, absent, scrub=True, keep=keep))


def held(spec: Spec, flags: Array, tree: T) -> T:
    """Return the same values, which have no derivatives where a flag is set. No NaN passes back through those."""
    xp, backend = spec.xp, spec.backend
    if not backend.tracks(tree) or backend.known_zero(flags):
        return tree

    def hold(array: Array) -> Array:
        own = flags[(..., *[None] * (array.ndim - flags.ndim))]
        return xp.where(own, backend.stop_gradient(array), array) if backend.tracks(array) else array

    return tree_map(hold, tree)


def row_by_row(spec: Spec, function: Callable[[Array], Array], eta: Array) -> Array:
    """Apply a function to each η. Where it overflows or is NaN, it has no derivative, and so harms no other row's."""
    if not spec.backend.tracks(eta):
        return function(eta)
    return function(held(spec, ~spec.xp.isfinite(function(spec.backend.stop_gradient(eta))), eta))


def with_design(spec: Spec, design: Design, product: Callable[..., Array], *factors: Array) -> Array:
    """Return a `product` of the design with these factors, which is NaN for a fit whose factors are not finite.

    Multiplying by those would spoil the cotangent of a design that other fits share.
    """
    xp = spec.xp
    if not spec.backend.tracks(design):
        return product(*factors, xp)
    finite = (xp.all(xp.isfinite(xp.reshape(factor, (factor.shape[0], -1))), axis=1) for factor in factors)
    spoilt = ~reduce(operator.and_, finite)
    cleared = (fill(factor, spoilt[(..., *[None] * (factor.ndim - 1))], 0.0, xp) for factor in factors)
    return blank(spec, spoilt, product(*cleared, xp))


def fitted_response(spec: Spec, data: Data, estimates: Estimates) -> RowBlock:
    """Like `fitted_block` for the valid fits, but with the intercept's column alone, so that no design is formed."""
    invalid = flagged(estimates, Status.INVALID_DATA)
    if spec.backend.tracks(data.weights):
        response = fitted_block(spec, data, estimates, invalid).response
    else:
        absent = invalid[:, None] | spec.xp.zeros_like(data.y[:1, :], dtype=spec.xp.bool)
        if spec.drop_missing:
            absent = absent | rows_with_holes(spec, data.x)
            absent = absent if data.candidate is None else absent | spec.xp.isnan(spec.doses(data.candidate))
        response = response_of(spec, data, absent, scrub=True)
    return ones_only(spec, held(spec, flagged(estimates, WITHOUT_DERIVATIVES), response))


def ones_only(spec: Spec, response: Response) -> RowBlock:
    return RowBlock(Stacked(spec.backend.full((1, 1, response.y.shape[1]), 1.0, response.y)), response)


def _could_join(spec: Spec, data: Data, estimates: Estimates, design: Design, absent: Array) -> Array:
    """The rows that could be given weight. The derivative in a zero weight is the effect of that."""
    xp, model = spec.xp, spec.model
    block = RowBlock(design, response_of(spec, data._replace(weights=None), absent, scrub=True))
    eta, y = block.eta(estimates.coef, xp), block.response.y
    likelihood, (low, high) = block.response.likelihood(spec, estimates.alpha), model.family.mean_range
    sizes = xp.abs(likelihood.deviance(eta)) + likelihood.terms(eta).expected
    if spec.estimate_alpha:  # Its derivatives use the mean, which can overflow while the weight stays below θ.
        sizes = sizes + model.link.inverse(eta, xp)
    good = (y > low if model.positive else y >= low) & (y <= high) & (sizes < spec.tolerances.tiny**-0.25)
    for slack in model.slacks(eta):
        good = good & (slack > 0)
    if estimates.direction is not None:  # Such a row would either have no effect, or end the separation.
        good = good & ~separated_rows(design.times(estimates.direction, xp), xp)
    return good & (block.response.live != 0)


def refreshed_root(spec: Spec, turned: Array, root: Array, diagonal: Array | None) -> Array:
    """Return a root of the inverse information, from a nearby one and the information `turned` by that.

    A penalty adds the `diagonal`. The result is smooth in the data, as an SVD is not, since the matrix that is
    factorised is close to the identity.
    """
    xp, backend = spec.xp, spec.backend
    if diagonal is not None:
        turned = turned + xp.matmul(root.mT, root * diagonal[:, :, None])
    unused = xp.astype(xp.all(root == 0, axis=1), spec.dtype) + floor_of(spec)
    identity = backend.eye(root.shape[-1], root)
    turned = turned + unused[:, None, :] * identity
    if isinstance(turned, Arrow) and turned.rank:  # Its Cholesky factor would be dense, but a short series is not.
        error = turned - identity
        if xp.max(xp.vecdot(error, error)) < _SERIES_ERROR**2:
            return root - xp.matmul(root, error / 2 - xp.matmul(error, error) * (3 / 8))
    return xp.matmul(root, inverse_cholesky(turned, backend))


def floor_of(spec: Spec) -> float:
    """Return what keeps an information near the identity positive, where a lasso's active columns are dependent."""
    return spec.tolerances.clear * spec.penalty.has_corners


def penalty_diagonal(spec: Spec, coef: Array, strength: Array | None) -> Array | None:
    """Return what the penalty adds to the diagonal of the information, if anything."""
    return spec.penalty.curvature(coef, strength, spec.xp) if spec.penalty.has_strength else None
