"""From the Gram matrix of a weighted design, or from its triangle R, to a root of the inverse."""

from typing import Any, NamedTuple

from xglm._linalg.centring import recenter
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import join, norms
from xglm_backends import Array, Backend


class Factor(NamedTuple):
    """The inverse of the R in XᵀWX = RᵀR."""

    #: R⁻¹R⁻ᵀ is the inverse of XᵀWX, or its pseudo-inverse. It has a zero column for each dimension that is lacking.
    r_inverse: Array
    lengths: Array  #: The norms of the weighted columns.

    def sum_of_vifs(self, xp: Any) -> Array:
        """Return the sum of the variance inflation factors, which is NaN or huge where Cholesky failed."""
        return xp.vecdot(xp.vecdot(self.r_inverse, self.r_inverse), self.lengths * self.lengths)

    def keeps_digits(self, tiny: float, xp: Any) -> Array:
        """Whether no column is so small that its sum of squares is `tiny`, and has lost digits to underflow."""
        return xp.min(self.lengths, axis=1) > tiny**0.5


class Rank(NamedTuple):
    """What the SVD adds. It describes the columns as given, not the centred ones."""

    rank: Array
    null: Array  #: From column `rank` on, an orthonormal basis of the null space for columns of unit length.
    lengths: Array  #: The norms by which the columns were scaled.
    noise: Array  #: The rounding error to expect in `null`.
    log_det: Array  #: The log of the product of the non-zero eigenvalues of XᵀWX.


def gram_factor(gram: Array, backend: Backend) -> Factor:
    """Cholesky-QR. It squares the condition number, so check `sum_of_vifs` before trusting it.

    Its rounding errors do not depend on the columns' lengths, so only the check needs to scale them.
    """
    xp = backend.xp
    return Factor(r_inverse=inverse_cholesky(gram, backend), lengths=xp.sqrt(xp.linalg.diagonal(gram)))


def triangle(rows: Array, backend: Backend) -> Array:
    """R of a stack of (n, p) matrices by Householder QR, padded to p rows. NaN for a matrix that has any."""
    xp = backend.xp
    count, length, size = rows.shape
    if length < size:
        rows = join([rows, backend.full((1, size - length, size), 0.0, rows)], 1, xp)
    finite = xp.all(xp.reshape(xp.isfinite(rows), (count, -1)), axis=1)[:, None, None]
    return xp.where(finite, backend.upper_triangle(xp.where(finite, rows, 0.0)), xp.nan)


def triangle_factor(r: Array, backend: Backend) -> Factor:
    """R⁻¹ of a Householder triangle. NaN for one that is singular."""
    xp = backend.xp
    lengths = norms(r.mT, xp)
    unit = r / lengths[:, None, :]
    # A library routine may raise for the whole stack, so a dead fit gets a harmless matrix.
    alive = xp.all(xp.abs(xp.linalg.diagonal(unit)) > float(xp.finfo(r.dtype).eps) ** 2, axis=1)[:, None, None]
    inverse = xp.linalg.inv(xp.where(alive, unit, backend.eye(r.shape[-1], r)))
    return Factor(r_inverse=xp.where(alive, inverse / lengths[:, :, None], xp.nan), lengths=lengths)


def svd_factor(r: Array, center: Array | None, rank_tol: float, backend: Backend) -> tuple[Factor, Rank]:
    """Rank, null space and least-norm root, from the triangle of the centred columns."""
    xp = backend.xp
    size, eps = r.shape[-1], float(xp.finfo(r.dtype).eps)
    identity = backend.eye(size, r)
    given = r if center is None else r + r[:, :, :1] * center[:, None, :]
    lengths = norms(given.mT, xp)
    alive = xp.all(xp.isfinite(lengths), axis=1)[:, None, None]
    lengths = xp.where((lengths > 0) & alive[:, 0, :], lengths, 1.0)
    # A library factorisation may raise on NaN, so a dead fit gets a harmless matrix.
    r = xp.where(alive, r, identity)
    _, values, rotation = xp.linalg.svd(xp.where(alive, given / lengths[:, None, :], identity))
    kept = values > rank_tol * values[:, :1]
    ones = xp.astype(kept, r.dtype)
    values = xp.where(kept, values, 1.0)
    root = rotation.mT * (ones / values)[:, None, :] / lengths[:, :, None]

    noise = xp.minimum(64 * eps * values[:, 0] / xp.min(values, axis=1), eps**0.5)
    null = rotation.mT * (1 - ones)[:, None, :]
    # Rounding puts a trace of every column into the null space, and small units would magnify it.
    involved = xp.astype(norms(null, xp) > noise[:, None], r.dtype)[:, :, None]
    null = null * involved
    basis, log_volume = orthonormal_null(null, lengths, backend)
    root = recenter(root - xp.matmul(basis, xp.matmul(basis.mT, root)), center, xp)

    # R·root should be orthonormal. Making it so wins back the digits that the uncentred SVD lost.
    image = xp.matmul(r, root)
    mend = inverse_cholesky(xp.matmul(image.mT, image) + identity * (1 - ones)[:, None, :], backend)
    root = xp.where(alive, xp.matmul(root, mend), xp.nan)
    logs = xp.log(values) + xp.log(lengths) - xp.log(xp.linalg.diagonal(mend))
    rank = xp.astype(xp.sum(ones, axis=1), xp.int32)
    return Factor(r_inverse=root, lengths=norms(r.mT, xp)), Rank(
        rank=rank, null=null, lengths=lengths, noise=noise, log_det=2 * (xp.sum(logs, axis=1) + log_volume)
    )


def orthonormal_null(null: Array, lengths: Array, backend: Backend) -> tuple[Array, Array]:
    """The null space, orthonormal in the columns' own units, and the log of its volume before that."""
    xp = backend.xp
    spanning = xp.flip(null / lengths[:, :, None], axis=2)  # The zero columns must come last.
    q, r = xp.linalg.qr(spanning)
    rows, columns = xp.any(spanning != 0, axis=2), xp.any(spanning != 0, axis=1)
    basis = xp.where(rows[:, :, None] & columns[:, None, :], q, 0.0)
    return basis, xp.sum(xp.log(xp.where(columns, xp.abs(xp.linalg.diagonal(r)), 1.0)), axis=1)


def kept_columns(rank: Array, like: Array, backend: Backend) -> Array:
    """Shape (batch, p): 1 for the first `rank` columns of `like`, then 0."""
    xp: Any = backend.xp
    return xp.astype(backend.arange(like.shape[-1], like) < rank[:, None], like.dtype)
