"""The inverse of a Cholesky factor, for stacks in which some matrices may be singular."""

from xglm._linalg.products import apply, apply_transpose
from xglm_backends import Array, Backend


def inverse_cholesky(matrices: Array, backend: Backend) -> Array:
    """R⁻¹, where RᵀR is each matrix. Never raises: a failure leaves NaN or huge entries in that fit alone."""
    inverse = backend.inverse_cholesky(matrices)
    return _eliminate(matrices, backend) if inverse is None else inverse


def _eliminate(matrices: Array, backend: Backend) -> Array:
    """Reduce [G | I] to [R | R⁻ᵀ]. With the batch axis last, each step is one long vector operation."""
    xp = backend.xp
    count, size, _ = matrices.shape
    identity = xp.broadcast_to(backend.eye(size, matrices)[..., None], (size, size, count))
    rest = backend.pack([xp.permute_dims(matrices, (1, 2, 0)), identity])
    rows = []
    for left in range(size - 1, -1, -1):
        row = rest[0, 1:, :] / xp.sqrt(rest[0, 0, :])
        rows.append(row[left:, :])
        if left:
            rest = rest[1:, 1:, :]
            rest -= row[:left, None, :] * row
    return xp.permute_dims(xp.stack(rows), (2, 1, 0))


def solve_positive(matrices: Array, vectors: Array, backend: Backend) -> Array:
    """Solve with each positive definite matrix."""
    root = inverse_cholesky(matrices, backend)
    return apply(root, apply_transpose(root, vectors, backend.xp), backend.xp)
