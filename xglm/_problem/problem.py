"""A block of fits, in the coordinates in which it is best iterated."""

from collections.abc import Callable
from typing import NamedTuple

from xglm._design.dense import Design, Paired, has_pairs
from xglm._design.sparse_rows import SparseRows
from xglm._linalg.centring import find_center, recenter
from xglm._linalg.factor import Factor, Rank, kept_columns
from xglm._linalg.products import apply
from xglm._problem.passes import Remaining, Rows, Whole
from xglm._problem.row_block import RowBlock, centred, columns_of, response_of, rows_with_holes
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_CENTER_ROWS = 1024  # Enough for a centre.


class Basis(NamedTuple):
    """Orthonormal columns Z that span a shared design X. Columns beyond the rank are zero."""

    forward: Array  #: Z = X·forward, with X centred.
    backward: Array  #: X = Z·backward.
    rank: Rank
    sound: Array  #: Whether the null space holds row by row, and so under any weights.


class Problem(NamedTuple):
    spec: Spec
    rows: Rows
    with_offset: bool
    center: Array | None = None
    basis: Basis | None = None
    ridge: Array | None = None
    start: Array | None = None
    alpha: Array | None = None
    start_eta: Array | None = None  #: η at the start, where that is cheaper to know than to compute.
    held: Array | None = None  #: (batch, p): the coefficients that the rows do not determine, which stay put.
    fixed: Array | None = None  #: (batch, p): those that a refit keeps at 0. They stay in Firth's penalty.
    steering: Factor | None = None  #: One to step by, which spares the passes from forming the Gram matrix.
    passes_left: Callable[[], int] | None = None  #: If passes over the rows are rationed.


def problem_of(spec: Spec, data: Data, rows: Rows, center: Array | None, basis: Basis | None = None) -> Problem:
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
        ridge=spec.floats(data.ridge),
        start=start,
        alpha=spec.floats(data.alpha),
    )


def own_problem(spec: Spec, data: Data) -> Problem:
    """Each fit on its own centred columns."""
    columns, absent = columns_of(spec, data.x, data.candidate)
    response = response_of(spec, data, absent)
    center = find_center(columns, response.live, spec.backend) if spec.intercept else None
    design: Design = centred(spec, columns, center)
    columns = design.dense(spec.xp)
    # The pairwise products of the columns repay their making once there are more fits than columns.
    # Leverages by them would square the condition number, and Firth's penalty needs those.
    if columns.shape[0] == 1 and data.batch[0] > columns.shape[1] and not spec.firth and has_pairs(*columns.shape[1:]):
        design = Paired.of(columns)
    return problem_of(spec, data, Whole(RowBlock(design, response)), center)


def rough_center(spec: Spec, data: Data) -> Array | None:
    """A centre from a thin sample of the rows. Any point amid the data serves."""
    sample = data.rows(slice(0, data.y.shape[1], max(1, data.y.shape[1] // _CENTER_ROWS)))
    return _sparse_center(spec, sample.x) if isinstance(sample.x, SparseRows) else own_problem(spec, sample).center


def _sparse_center(spec: Spec, x: SparseRows) -> Array | None:
    x, used = x.with_ones(), spec.floats(~rows_with_holes(spec, x))
    found = find_center(x.dense[None], used, spec.backend) if spec.intercept else None
    return None if found is None else found @ (x.dense_columns[:, None] == spec.backend.arange(x.width, used))


def can_spare(problem: Problem, passes: int) -> bool:
    """Whether so many passes may be made.

    At the end, one is needed for the covariance if the link is not canonical, and one for any separated rows.
    """
    if problem.passes_left is None:
        return True
    return problem.passes_left() >= passes + (not problem.spec.model.canonical) + isinstance(problem.rows, Remaining)


def immobile(problem: Problem) -> Array | None:
    """The coefficients that no step moves."""
    if problem.held is None or problem.fixed is None:
        return problem.fixed if problem.held is None else problem.held
    return problem.held | problem.fixed


def unpenalised(problem: Problem) -> Problem:
    """The problem whose Gram matrix is the information in all the coefficients."""
    return problem._replace(ridge=None, fixed=None)


def diagonal_of(problem: Problem) -> Array | None:
    """What to add to the diagonal of each Gram matrix: the penalty, or 1 for each zero column of a basis."""
    if problem.basis is None:
        return problem.ridge
    return 1 - kept_columns(problem.basis.rank.rank, problem.basis.forward, problem.spec.backend)
