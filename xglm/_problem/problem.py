"""A block of fits, in the coordinates in which it is best iterated.

The core fits η = Zγ + offset. Z is the design X with its columns centred, or for a design that a batch shares, an
orthonormal basis of them. The coefficients γ are turned back into the user's β at the end.
"""

import operator
from functools import reduce
from typing import NamedTuple

from xglm._design.dense import Paired, Stacked, has_pairs
from xglm._design.design import Design
from xglm._design.sparse_rows import SparseRows
from xglm._linalg.centring import find_center, recenter
from xglm._linalg.factor import Rank
from xglm._linalg.products import apply
from xglm._problem.carriers import even_carriers_separate
from xglm._problem.passes import Rows, Whole
from xglm._problem.row_block import RowBlock, centred, columns_of, response_of, rows_with_holes
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_CENTER_ROWS = 1024  # Enough for a centre.


class Basis(NamedTuple):
    """Orthonormal columns Z that span a shared design X. Where X lacks rank, Z has columns of zeros."""

    forward: Array  #: Z = X·forward, with X centred.
    backward: Array  #: X = Z·backward.
    lacking: Array  #: Which columns of Z are zero.
    rank: Rank
    sound: Array  #: Whether the null space holds row by row, and so under any weights.


class Problem(NamedTuple):
    """All that a search needs of a block of fits. What the model does not have is None."""

    spec: Spec
    rows: Rows
    with_offset: bool
    center: Array | None = None
    basis: Basis | None = None
    strength: Array | None = None  #: Of the penalty.
    lasso: Array | None = None
    start: Array | None = None
    alpha: Array | None = None
    start_eta: Array | None = None  #: η at the start of a scan, which all its fits share.
    #: Under Firth's penalty, whether a scan's candidate would diverge without it, and has no outlying dose.
    even_carriers: Array | None = None
    held: Array | None = None  #: (batch, p): the coefficients that the rows do not determine, which stay put.
    rank_is_known: bool = False  #: Whether the columns that are not held have been shown to be independent.
    fixed: Array | None = None  #: (batch, p): those that a refit keeps at 0. They stay in Firth's penalty.

    def holding(self, dependent: Array) -> "Problem":
        """Return the problem in which all the dependent columns are known, and their coefficients are held."""
        return self._replace(held=dependent, rank_is_known=True)

    def immobile(self, inactive: Array | None = None) -> Array | None:
        """Return the coefficients that no step moves, with those that a lasso holds at 0."""
        marks = [own for own in (self.held, self.fixed, inactive) if own is not None]
        return reduce(operator.or_, marks) if marks else None

    def unpenalised(self) -> Array | None:
        """Mark the coefficients that have no penalty, unless none has one."""
        if self.strength is None:
            return None
        return self.strength == 0 if self.lasso is None else (self.strength == 0) & (self.lasso == 0)

    def penalty_at(self, coef: Array) -> Array:
        """Return the penalty on these coefficients, on the scale of the deviance."""
        penalty, xp = self.spec.penalty, self.spec.xp
        return penalty.value(coef, self.strength, xp) + penalty.corners(coef, self.lasso, xp)


def problem_of(spec: Spec, data: Data, rows: Rows, center: Array | None, basis: Basis | None = None) -> Problem:
    """Make the problem for these rows, with the user's start in its coordinates."""
    assert spec.penalty.has_strength == (data.strength is not None)
    start = spec.floats(data.start)
    if start is not None:
        start = recenter(start, center, spec.xp)
        start = start if basis is None else apply(basis.backward, start, spec.xp)
    return Problem(
        spec=spec,
        rows=rows,
        with_offset=data.offset is not None,
        center=center,
        basis=basis,
        strength=spec.floats(data.strength),
        lasso=spec.floats(data.lasso),
        start=start,
        alpha=spec.floats(data.alpha),
        even_carriers=even_carriers_separate(spec, data) if spec.firth and data.candidate is not None else None,
    )


def own_problem(spec: Spec, data: Data) -> Problem:
    """Make the problem in which each fit has its own centred columns, with all the rows in memory."""
    columns, absent = columns_of(spec, data.x, data.candidate)
    response = response_of(spec, data, absent)
    center = find_center(columns, response.live, spec.backend) if spec.intercept else None
    columns = centred(spec, columns, center).columns
    design: Design = Stacked(columns)
    # The pairwise products of the columns repay their making once there are more fits than columns.
    # Leverages by them would square the condition number, and Firth's penalty needs those.
    if columns.shape[0] == 1 and data.batch[0] > columns.shape[1] and not spec.firth and has_pairs(*columns.shape[1:]):
        design = Paired.of(columns)
    return problem_of(spec, data, Whole(RowBlock(design, response)), center)


def rough_center(spec: Spec, data: Data) -> Array | None:
    """Find a centre from a thin sample of the rows. Any point amid the data serves."""
    sample = data.rows(slice(0, data.y.shape[1], max(1, data.y.shape[1] // _CENTER_ROWS)))
    return _sparse_center(spec, sample.x) if isinstance(sample.x, SparseRows) else own_problem(spec, sample).center


def _sparse_center(spec: Spec, x: SparseRows) -> Array | None:
    x, used = x.with_ones(), spec.floats(~rows_with_holes(spec, x))
    found = find_center(x.dense[None], used, spec.backend) if spec.intercept else None
    return None if found is None else found @ (x.dense_columns[:, None] == spec.backend.arange(x.width, used))
