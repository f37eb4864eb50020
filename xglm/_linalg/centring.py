"""Centred columns. With an intercept, x − c spans the same model and is far better conditioned.

`center` has shape (batch, p), with 0 for the intercept, which is column 0. None means no centring.
"""

from typing import Any

from xglm._linalg.products import apply, apply_transpose, join
from xglm_backends import Array, Backend
from xglm_backends.numpy.arrowhead import Arrow

_FAR = 0.9  # The share of a column's sum of squares that its mean must explain. Less costs under one digit.


def find_center(columns: Array, used: Array | None, backend: Backend) -> Array | None:
    """The mean over the used rows of each column that lies far from 0, and 0 for the others.

    Leaving the others alone keeps the exact zeros of dummy columns. None if there is nothing to centre.
    """
    xp = backend.xp
    if used is None:
        moments = apply(columns, columns[:1, 0, :], xp), xp.vecdot(columns, columns)
    else:
        moments = apply(columns, used, xp), apply(columns * columns, used, xp)
    total, squares = moments
    mean = total / total[:, :1]
    far = (mean * total > _FAR * squares) & (backend.arange(columns.shape[1], columns) > 0)
    center = xp.where(far, mean, 0.0)
    return None if backend.known_zero(center) else center


def uncenter(coef: Array, center: Array | None, xp: Any) -> Array:
    """Coefficients of the centred columns, shape (batch, p) or (batch, p, k), for the columns as given."""
    if center is None:
        return coef
    shift = (xp.vecdot(center, coef) if coef.ndim == 2 else apply_transpose(coef, center, xp))[:, None, ...]
    if isinstance(coef, Arrow):
        return coef.less_from_row(0, shift)
    return join([coef[:, :1, ...] - shift, coef[:, 1:, ...]], 1, xp)


def recenter(coef: Array, center: Array | None, xp: Any) -> Array:
    """The inverse of `uncenter`."""
    return coef if center is None else uncenter(coef, -center, xp)
