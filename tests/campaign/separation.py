"""Which rows some direction predicts perfectly: by a linear program, and by exact arithmetic where that is doubted."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy import optimize, sparse

MOST_EXACT = 5  # Coefficients. The edges of the cone grow in number as the rows to this power.


def by_linear_program(design, sides):
    """For a batch at once: maximise Σt, with 0 ≤ t ≤ 1 and t ≤ side · xd. Rows with side 0 must not move."""
    found, open_ = np.zeros(sides.shape, bool), np.flatnonzero(sides.any(axis=1))
    if open_.size == 0:
        return found
    design, sides = design[open_], sides[open_]
    design = design / np.maximum(np.abs(design).max(axis=2, keepdims=True), 1)
    signed = design * np.where(sides == 0, 1, sides)[..., None]
    moves = sparse.block_diag(list(map(sparse.coo_array, signed)), format="csr")
    extreme = sides.ravel() != 0
    count, size, still = extreme.sum(), moves.shape[1], moves[~extreme]
    result = optimize.linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=sparse.hstack([-moves[extreme], sparse.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=sparse.hstack([still, sparse.csr_matrix((still.shape[0], count))]),
        b_eq=np.zeros(still.shape[0]),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    marks = np.zeros(extreme.shape, bool)
    marks[extreme] = result.success and result.x[size:] > 0.5  # Without an answer, exact arithmetic is asked.
    found[open_] = marks.reshape(sides.shape)
    return found


def _determinant(rows):
    if not rows:
        return 1
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return sum((-1) ** j * a * _determinant(minor) for j, (a, minor) in enumerate(zip(rows[0], minors, strict=True)))


def exactly(design, sides, decimals):
    """For one design of full rank, whose entries have so many decimals. It tries each edge of the cone."""
    rows = [tuple(round(Fraction(float(value)) * 10**decimals) for value in row) for row in design]
    size = design.shape[1]
    choices = list(combinations({row for row in rows if any(row)}, size - 1)) if size else []
    if not choices:
        return np.zeros(len(rows), bool)
    # Python's integers, in arrays that have an entry for each choice of rows.
    chosen = [tuple(row) for row in np.array(choices, object).reshape(len(choices), size - 1, size).transpose(1, 2, 0)]
    edges = [(-1) ** j * _determinant([row[:j] + row[j + 1 :] for row in chosen]) for j in range(size)]
    moves = np.array(edges, object).reshape(size, -1).T @ np.array(rows, object).T
    signs = (moves > 0).astype(int) - (moves < 0)
    signs = np.vstack([signs, -signs])
    return (signs[((signs == sides) | (signs == 0)).all(axis=1)] != 0).any(axis=0)
