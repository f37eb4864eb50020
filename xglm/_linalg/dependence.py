"""Null spaces by masks: which columns depend on those before them, and how.

Only Cholesky factors are needed, so a stack of small matrices costs no library call for each.
"""

from typing import NamedTuple

from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import apply_transpose
from xglm_backends import Array, Backend
from xglm_backends.numpy.arrowhead import Arrow, nonzero_columns

_MOST_SWEEPS = 4  # Each sweep of `orthonormal` gains half the digits, and the last one confirms.


class NullSpace(NamedTuple):
    """Holding the `dependent` coefficients fixed leaves a problem of full rank."""

    vectors: Array  #: (batch, p, p): column j is a null vector if j is dependent, and otherwise zero.
    dependent: Array  #: (batch, p)


def restricted(gram: Array, free: Array, backend: Backend) -> Array:
    """The Gram matrix of the columns where `free` is 1, with the identity in the place of the others."""
    return gram * free[:, :, None] * free[:, None, :] + diagonal_matrix(1 - free, backend)


def diagonal_matrix(entries: Array, backend: Backend) -> Array:
    return entries[:, None, :] * backend.eye(entries.shape[1], entries)


def eliminate(gram: Array, slack: Array, backend: Backend) -> tuple[NullSpace, Array]:
    """The null space of a Gram matrix whose diagonal is uncertain by `slack`, and the root for the other columns.

    Column j of the inverse Cholesky factor of G + slack is what remains of column j after those before
    it, scaled to unit length. It is dependent if the slack makes up most of that length.
    """
    xp = backend.xp
    inverse = inverse_cholesky(gram + diagonal_matrix(slack, backend), backend)
    dependent = apply_transpose(inverse * inverse, slack, xp) > 0.5
    marks = xp.astype(dependent, gram.dtype)
    root = inverse_cholesky(restricted(gram, 1 - marks, backend), backend) * (1 - marks)[:, None, :]
    vectors = diagonal_matrix(marks, backend) - xp.matmul(root, xp.matmul(root.mT, gram * marks[:, None, :]))
    return NullSpace(vectors=vectors, dependent=dependent), root


def orthonormal(vectors: Array, backend: Backend, passengers: Array | None = None) -> tuple[Array, Array | None]:
    """An orthonormal basis in the places of the non-zero columns, and the same combinations of `passengers`.

    This is Cholesky-QR with a shift, repeated (Fukaya and others, 2020). Unrelated columns keep their exact zeros.
    """
    if isinstance(vectors, Arrow) and vectors.rank and passengers is None:  # Its Gram matrix would be dense.
        columns, put_back = nonzero_columns(vectors)
        return put_back(orthonormal(columns, backend)[0] if columns.size else columns), None
    xp, size = backend.xp, vectors.shape[-1]
    shift = 4 * size * float(xp.finfo(vectors.dtype).eps)

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        vectors, passengers, _, sweeps = state
        gram = xp.matmul(vectors.mT, vectors)
        squares = xp.linalg.diagonal(gram)
        squares = xp.where(squares == 0, 1.0, squares)
        root = inverse_cholesky(
            gram + diagonal_matrix(xp.where(xp.linalg.diagonal(gram) == 0, 1.0, shift * squares), backend), backend
        )
        unfinished = xp.vecdot(xp.vecdot(root, root), squares) > 2 * size
        return (
            xp.matmul(vectors, root),
            passengers if passengers is None else xp.matmul(passengers, root),
            unfinished,
            sweeps + 1,
        )

    none = xp.zeros_like(vectors[:, 0, 0])
    state = (vectors, passengers, none == 0, none)
    return backend.loop(lambda state: xp.any(state[2] & (state[3] < _MOST_SWEEPS)), sweep, state)[:2]
