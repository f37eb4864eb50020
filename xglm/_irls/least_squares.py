"""One weighted least-squares solve: matrix products first, Householder QR for the fits that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xglm._design.dense import weighted_triangle
from xglm._linalg.centring import uncenter
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.dependence import diagonal_matrix, restricted
from xglm._linalg.factor import Factor, Rank, gram_factor, svd_factor, triangle, triangle_factor
from xglm._linalg.products import apply, apply_transpose, choose, join, stretch, stretch_all
from xglm._problem.passes import Remaining, Triangle
from xglm._problem.problem import Problem, diagonal_of, immobile
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import can_shrink, take_fits
from xglm_backends import Array

#: The most by which the true curvature may fall short of the one that was factorised, and still be used.
_FLATTEST = 1e8


class Equations(NamedTuple):
    """What the rows of a piece contribute to XᵀWX·step = Xᵀ·score."""

    score: Array | None
    weights: Array | None  #: W, which is never negative.
    excess: Array | None = None  #: (batch, p, p): by how much XᵀWX overstates the true curvature.
    extra: Any = None  #: Other answers, to be had from the same pass.


RowFunction = Callable[[RowBlock], Equations]


class Sums(NamedTuple):
    score: Array | None
    gram: Array
    triangle: Triangle | None
    excess: Array | None
    extra: Any


class Solved(NamedTuple):
    factor: Factor
    householder: Array  #: Which fits went to Householder QR; they stay there. None if it is not on offer.
    rank: Rank | None = None  #: What the SVD found, under a `rank_tol` that truncates.


class Step(NamedTuple):
    change: Array
    decrement: Array  #: The fall in deviance that the step predicts: its squared length in standard errors.
    r_inverse: Array  #: Of the inverse curvature.
    convex: Array | None  #: Whether the true curvature is positive definite. None if it always is.


def collect(problem: Problem, row_function: RowFunction, householder: Array | None = None) -> Sums:
    """One pass. It includes the Householder triangles if some fit is known to need them."""
    spec = problem.spec
    if problem.steering is not None:
        return problem.rows.map_reduce(partial(_sums, spec, partial(_without_weights, row_function)))
    # Compiled code cannot know; it makes the second pass, which in memory costs no more.
    known = householder is not None and not spec.backend.traced(householder) and not _picks_fits(problem, householder)
    known = known and bool(spec.xp.any(householder))
    return problem.rows.map_reduce(
        partial(sums_and_triangle if spec.householder or known else _sums, spec, row_function)
    )


def _picks_fits(problem: Problem, flags: Array) -> bool:
    """Whether QR is for the flagged fits alone. A block on a GPU is too large to factorise whole for their sake."""
    whole = problem._replace(rows=problem.rows.rows) if isinstance(problem.rows, Remaining) else problem
    return can_shrink(whole, flags) and not problem.spec.backend.on_host(flags)


def _without_weights(row_function: RowFunction, block: RowBlock) -> Equations:
    return row_function(block)._replace(weights=None)


def _sums(spec: Spec, row_function: RowFunction, block: RowBlock) -> Sums:
    return sums_of(spec, block, row_function(block))


def sums_and_triangle(spec: Spec, row_function: RowFunction, block: RowBlock) -> Sums:
    return sums_of(spec, block, row_function(block), with_triangle=True)


def sums_of(spec: Spec, block: RowBlock, rows: Equations, with_triangle: bool = False) -> Sums:
    xp = spec.xp
    return Sums(
        score=None if rows.score is None else block.design.transpose_times(rows.score, xp),
        gram=None if rows.weights is None else block.design.gram(rows.weights, xp),
        triangle=_triangle(spec, block, rows.weights) if with_triangle else None,
        excess=rows.excess,
        extra=rows.extra,
    )


def _triangle(spec: Spec, block: RowBlock, weights: Array) -> Triangle:
    return Triangle(weighted_triangle(block.design, weights, spec.backend))


def triangle_of(spec: Spec, row_function: RowFunction, block: RowBlock) -> Triangle:
    return _triangle(spec, block, row_function(block).weights)


def _some_triangles(spec: Spec, row_function: RowFunction, chosen: Array, block: RowBlock) -> Triangle:
    """The identity for the fits that are not chosen."""
    backend, count = spec.backend, chosen.shape[0]
    assert isinstance(row_function, partial)

    def of_some(index: Array) -> Array:
        rows, arguments = take_fits(backend, (block, row_function.args), index, count)
        some = triangle_of(spec, partial(row_function.func, *arguments, **row_function.keywords), rows)
        return stretch(some.value, index.shape[0], spec.xp)

    columns = block.design.dense(spec.xp)
    others = stretch(backend.eye(columns.shape[1], columns)[None, ...], count, spec.xp)
    return Triangle(backend.redo(of_some, chosen, others, count))


def cholesky(problem: Problem, sums: Sums) -> Solved:
    if sums.gram is None and problem.steering is not None:
        return Solved(factor=problem.steering, householder=None)
    spec, gram, diagonal = problem.spec, sums.gram, diagonal_of(problem)
    if diagonal is not None:
        gram = gram + diagonal_matrix(diagonal, spec.backend)
    if (held := immobile(problem)) is not None:
        gram = restricted(gram, spec.floats(~held), spec.backend)
    return Solved(factor=_without_held(problem, gram_factor(gram, spec.backend)), householder=None)


def _without_held(problem: Problem, factor: Factor) -> Factor:
    held = immobile(problem)
    return (
        factor if held is None else factor._replace(r_inverse=factor.r_inverse * problem.spec.floats(~held)[:, None, :])
    )


def factorise(
    problem: Problem,
    row_function: RowFunction,
    sums: Sums,
    householder: Array | None,
    wanted: Array,
    fit_for: Callable[[Problem, Factor], Array],
) -> Solved:
    """Factorise the sums. A `wanted` fit whose Cholesky factor is not `fit_for` its use gets Householder's.

    `householder` marks the fits that are known to need it. None rules it out.
    """
    spec, solved = problem.spec, cholesky(problem, sums)
    if householder is None:
        return solved
    needed = wanted if spec.householder else wanted & ~fit_for(problem, solved.factor)
    rank = _full_rank(problem, solved.factor) if spec.truncates else None
    solved = Solved(factor=solved.factor, householder=householder | needed, rank=rank)
    solved = stretch_all(solved, wanted.shape[0], spec.xp)
    return _by_householder(problem, row_function, solved, solved.householder & wanted, sums.triangle)


def _by_householder(
    problem: Problem, row_function: RowFunction, solved: Solved, chosen: Array, known: Triangle | None
) -> Solved:
    """Replace the factors of the chosen fits by those from Householder QR."""
    spec = problem.spec
    xp, backend, held = spec.xp, spec.backend, immobile(problem)

    def householder() -> Solved:
        rows = partial(triangle_of, spec, row_function)
        rows = partial(_some_triangles, spec, row_function, chosen) if _picks_fits(problem, chosen) else rows
        r, below = (known or problem.rows.map_reduce(rows)).value, problem.ridge
        if held is not None:
            r = r * spec.floats(~held)[:, None, :]
            below = spec.floats(held) if below is None else xp.where(held, 1.0, below)
        if below is not None:
            r = triangle(join([r, diagonal_matrix(xp.sqrt(below), backend)], 1, xp), backend)
        r = stretch(r, chosen.shape[0], xp)
        factor, rank = _without_held(problem, triangle_factor(r, backend)), None
        if spec.truncates:
            whole = chosen if held is None else ~xp.any(held, axis=1)
            truncated = svd_factor(r, problem.center, spec.rank_cut, backend)
            factor, rank = choose(whole, truncated, (factor, _full_rank(problem, factor)), xp)
        return choose(chosen, Solved(factor=factor, householder=chosen, rank=rank), solved, xp)

    return backend.when(chosen, householder, solved)


def _full_rank(problem: Problem, factor: Factor) -> Rank:
    xp, root = problem.spec.xp, factor.r_inverse
    log_det = triangular_log_det(xp, root)
    return Rank(
        rank=problem.spec.backend.full(root.shape[:1], root.shape[-1], root, xp.int32),
        null=xp.zeros_like(root),
        lengths=factor.lengths,
        noise=xp.zeros_like(log_det),
        log_det=log_det,
    )


def triangular_log_det(xp: Any, root: Array) -> Array:
    pivots = xp.abs(xp.linalg.diagonal(root))
    return -2 * xp.sum(xp.log(xp.where(pivots == 0, 1.0, pivots)), axis=1)


def log_det(spec: Spec, solved: Solved) -> Array:
    """log det XᵀWX over the coefficients that are free."""
    return triangular_log_det(spec.xp, solved.factor.r_inverse) if solved.rank is None else solved.rank.log_det


def _within(limit: float, sum_of_vifs: Array, factor: Factor) -> Array:
    return sum_of_vifs < limit + 4 * factor.r_inverse.shape[-1]  # Even orthogonal columns add 1 each.


def good_for_steps(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for a step, whose errors the next step mends."""
    return _within(problem.spec.tolerances.cholesky_steps, factor.sum_of_vifs(problem.spec.xp), factor)


def shows_rank(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor shows that the columns are independent."""
    return good_for_steps(problem, factor) & independent(problem, factor)


def good_for_results(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for the covariance."""
    good = _within(problem.spec.tolerances.cholesky_results, factor.sum_of_vifs(problem.spec.xp), factor)
    return good if problem.held is not None and not problem.spec.truncates else good & independent(problem, factor)


def trusted(problem: Problem, solved: Solved) -> Array:
    """Whether a factor is good enough for the covariance, by the method that made it."""
    spec, good = problem.spec, good_for_results(problem, solved.factor)
    if solved.householder is None:
        return good
    return good | (solved.householder & (solved.factor.sum_of_vifs(spec.xp) < spec.tolerances.householder_results))


def independent(problem: Problem, factor: Factor) -> Array:
    """Bounds the singular values of the user's own columns, which neither centring nor a basis shows."""
    spec, center, basis = problem.spec, problem.center, problem.basis
    xp, (root, lengths), good = spec.xp, factor, True
    if basis is not None:
        root, lengths = xp.matmul(basis.forward, root), apply_transpose(xp.abs(basis.backward), lengths, xp)
        if spec.bits == 32:  # In float64 the bound below is the stricter.
            good = Factor(r_inverse=root, lengths=lengths).sum_of_vifs(xp) < spec.tolerances.householder_results
    if center is not None:
        root = uncenter(root, center, xp)
        lengths = lengths + xp.abs(center) * lengths[:, :1]
    cut = spec.rank_cut if spec.truncates else 2 * spec.tolerances.stored
    return (Factor(r_inverse=root, lengths=lengths).sum_of_vifs(xp) * (root.shape[-1] * cut**2) < 1) & good


def solve(spec: Spec, root: Array, score: Array, excess: Array | None = None) -> Step:
    """`excess` is in the coordinates of the root, where the curvature that was factorised is the identity."""
    xp, backend, convex = spec.xp, spec.backend, None
    if excess is not None:
        # Take the excess off wherever the true curvature is positive. Elsewhere the damped step is safe.
        identity = backend.eye(root.shape[-1], root)
        correction = inverse_cholesky(identity - excess, backend)
        flattest = min(_FLATTEST, spec.tolerances.cholesky_steps) + root.shape[-1]
        convex = xp.sum(xp.vecdot(correction, correction), axis=1) < flattest
        root = xp.matmul(root, xp.where(convex[:, None, None], correction, identity))
    turned = apply_transpose(root, score, xp)
    return Step(change=apply(root, turned, xp), decrement=xp.vecdot(turned, turned), r_inverse=root, convex=convex)
