"""One weighted least-squares solve: XᵀWX · step = Xᵀu.

With XᵀWX = RᵀR, the step is R⁻¹R⁻ᵀXᵀu. R comes from the Cholesky factor of the Gram matrix XᵀWX, which takes only
matrix products but squares the condition number. So each fit's factor is checked by its sum of variance inflation
factors, and a fit that fails gets R from the Householder QR of √W·X.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xglm._irls.penalties.lasso import DAMPING, proximal_step, violations
from xglm._linalg.centring import uncenter
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.dependence import diagonal_matrix, restricted
from xglm._linalg.factor import Factor, Rank, gram_factor, svd_factor, triangle, triangle_factor
from xglm._linalg.products import apply, apply_transpose, choose, join, stretch, stretch_all
from xglm._problem.passes import Remaining, Triangle
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import can_shrink, take_fits
from xglm_backends import Array

#: The most by which the true curvature may fall short of the one that was factorised, and still be used.
_FLATTEST = 1e8


class Equations(NamedTuple):
    """What a block of rows contributes to the equations."""

    score: Array | None  #: u, if a step is wanted.
    weights: Array | None  #: W, which is never negative, if a factor is wanted.
    hessian_correction: Array | None = None  #: (batch, p, p): by how much XᵀWX overstates the true curvature.
    extra: Any = None  #: Other sums, to be had from the same pass.


RowFunction = Callable[[RowBlock], Equations]


class Sums(NamedTuple):
    """The equations, summed over the rows."""

    score: Array | None  #: Xᵀu
    gram: Array  #: XᵀWX
    triangle: Triangle | None
    hessian_correction: Array | None
    extra: Any
    diagonal: Array | None = None  #: What a penalty adds to the diagonal of XᵀWX.
    inactive: Array | None = None  #: The coefficients that a lasso holds at 0, after the step if there is one.
    proximal: tuple[Array, Array] | None = None  #: Under a lasso, that step and its decrement.


class Solved(NamedTuple):
    """A factor, and how it was made."""

    factor: Factor
    householder: Array | None  #: The fits that went to Householder QR, if it was on offer. They stay there.
    rank: Rank | None = None  #: What the SVD found, under a `rank_tol` that truncates.


class Step(NamedTuple):
    change: Array  #: In the coefficients.
    decrement: Array  #: Newton's decrement squared: the fall in deviance that the step predicts.
    r_inverse: Array  #: Of the curvature that the step used.
    convex: Array | None  #: Whether the true curvature is positive definite, for a model in which it may not be.


def collect(problem: Problem, row_function: RowFunction, householder: Array | None = None) -> Sums:
    """Make one pass. It takes the Householder triangles too, if some fit is marked as needing them."""
    spec = problem.spec
    # Compiled code cannot know. It makes a second pass, which in memory costs no more.
    known = householder is not None and not spec.backend.traced(householder) and not _picks_fits(problem, householder)
    with_triangle = spec.householder or (known and bool(spec.xp.any(householder)))
    return problem.rows.map_reduce(partial(sums_and_triangle if with_triangle else _sums, spec, row_function))


def _picks_fits(problem: Problem, flags: Array) -> bool:
    """Whether QR is for the flagged fits alone. A block on a GPU is too large to factorise whole for their sake."""
    whole = problem._replace(rows=problem.rows.rows) if isinstance(problem.rows, Remaining) else problem
    return can_shrink(whole, flags) and not problem.spec.backend.on_host(flags)


def _sums(spec: Spec, row_function: RowFunction, block: RowBlock) -> Sums:
    return sums_of(spec, block, row_function(block))


def sums_and_triangle(spec: Spec, row_function: RowFunction, block: RowBlock) -> Sums:
    rows = row_function(block)
    return sums_of(spec, block, rows)._replace(triangle=_triangle(spec, block, rows.weights))


def sums_of(spec: Spec, block: RowBlock, rows: Equations) -> Sums:
    """Multiply the working scores and weights by the design."""
    return Sums(
        score=None if rows.score is None else block.design.transpose_times(rows.score, spec.xp),
        gram=None if rows.weights is None else block.design.gram(rows.weights, spec.xp),
        triangle=None,
        hessian_correction=rows.hessian_correction,
        extra=rows.extra,
    )


def _triangle(spec: Spec, block: RowBlock, weights: Array) -> Triangle:
    return Triangle(block.design.explicit(spec.xp).triangle(weights, spec.backend))


def triangle_of(spec: Spec, row_function: RowFunction, block: RowBlock) -> Triangle:
    return _triangle(spec, block, row_function(block).weights)


def _some_triangles(spec: Spec, row_function: RowFunction, chosen: Array, size: int, block: RowBlock) -> Triangle:
    """Return the triangles of the chosen fits, and the identity for the others."""
    backend, count = spec.backend, chosen.shape[0]

    def of_some(index: Array) -> Array:
        some = triangle_of(spec, *take_fits(backend, (row_function, block), index, count))
        return stretch(some.value, index.shape[0], spec.xp)

    others = stretch(backend.eye(size, block.response.y)[None, ...], count, spec.xp)
    return Triangle(backend.redo(of_some, chosen, others, count))


def penalised(problem: Problem, sums: Sums, coef: Array) -> Sums:
    """Add the gradient and the curvature of the penalty at `coef` to the sums."""
    penalty, arguments = problem.spec.penalty, (coef, problem.strength, problem.spec.xp)
    if not penalty.has_strength:
        return sums
    score = None if sums.score is None else sums.score - penalty.gradient(*arguments)
    sums = sums._replace(score=score, diagonal=penalty.curvature(*arguments))
    return _with_corners(problem, sums, coef) if penalty.has_corners else sums


def _with_corners(problem: Problem, sums: Sums, coef: Array) -> Sums:
    """Find which coefficients a lasso holds at 0, and with a score, the proximal step that leads there."""
    spec, xp, lasso = problem.spec, problem.spec.xp, problem.lasso
    assert lasso is not None
    squares = xp.linalg.diagonal(sums.gram)
    # A column that has lost all its rows gets just enough curvature for a step that takes its coefficient to 0.
    squares = xp.where((squares == 0) & (coef != 0), lasso / xp.where(coef == 0, 1.0, xp.abs(coef)), squares)
    sums = sums._replace(diagonal=sums.diagonal + damping(problem, squares))
    if sums.score is None:
        return sums._replace(inactive=(coef == 0) & (lasso > 0))
    gram = spec.backend.expose(sums.gram + diagonal_matrix(sums.diagonal, spec.backend))
    step = proximal_step(spec, gram, sums.score, coef, lasso, problem.immobile())
    # A step that was cut short must not pass for a short one, so what it leaves undone counts too.
    left = violations(spec, coef + step.change, step.pull, lasso) ** 2 / xp.linalg.diagonal(gram)
    undone = xp.where(step.unfinished, xp.max(xp.where(left > 0, left, 0.0), axis=1), 0.0)
    decrement = xp.abs(xp.vecdot(sums.score - step.pull, step.change)) + undone
    return sums._replace(inactive=(step.signs == 0) & (lasso > 0), proximal=(step.change, decrement))


def damping(problem: Problem, squares: Array) -> Array:
    """Return what keeps the lasso's columns apart, from the diagonal of XᵀWX. Free ones have a null space."""
    spec = problem.spec
    return DAMPING[spec.bits] * squares * spec.floats(problem.lasso != 0)


def cholesky(problem: Problem, sums: Sums) -> Solved:
    """Factorise the Gram matrix. The coefficients that must not move get columns of zeros in R⁻¹."""
    spec, gram = problem.spec, sums.gram
    diagonal = sums.diagonal if problem.basis is None else spec.floats(problem.basis.lacking)
    if diagonal is not None:
        gram = gram + diagonal_matrix(diagonal, spec.backend)
    if (held := problem.immobile(sums.inactive)) is not None:
        gram = restricted(gram, spec.floats(~held), spec.backend)
    return Solved(factor=_without_held(spec, held, gram_factor(gram, spec.backend)), householder=None)


def _without_held(spec: Spec, held: Array | None, factor: Factor) -> Factor:
    if held is None:
        return factor
    return factor._replace(r_inverse=factor.r_inverse * spec.floats(~held)[:, None, :])


def factorise(
    problem: Problem,
    row_function: RowFunction,
    sums: Sums,
    householder: Array,
    wanted: Array,
    is_good: Callable[[Problem, Factor], Array],
) -> Solved:
    """Factorise by Cholesky, and by Householder QR for the `wanted` fits whose factor is not good enough.

    `householder` marks the fits that are already known to need it.
    """
    spec, factor = problem.spec, cholesky(problem, sums).factor
    xp, backend, held = spec.xp, spec.backend, problem.immobile(sums.inactive)
    needed = wanted if spec.householder else wanted & ~is_good(problem, factor)
    solved = Solved(factor, householder | needed, _full_rank(spec, factor) if spec.truncates else None)
    solved = stretch_all(solved, wanted.shape[0], xp)
    chosen = solved.householder & wanted

    def by_householder() -> Solved:
        rows = partial(triangle_of, spec, row_function)
        if _picks_fits(problem, chosen):
            rows = partial(_some_triangles, spec, row_function, chosen, factor.lengths.shape[1])
        r, below = (sums.triangle or problem.rows.map_reduce(rows)).value, sums.diagonal
        if held is not None:
            r = r * spec.floats(~held)[:, None, :]
            below = spec.floats(held) if below is None else xp.where(held, 1.0, below)
        if below is not None:
            r = triangle(join([r, diagonal_matrix(xp.sqrt(below), backend)], 1, xp), backend)
        r = stretch(r, chosen.shape[0], xp)
        accurate, rank = _without_held(spec, held, triangle_factor(r, backend)), None
        if spec.truncates:
            whole = chosen if held is None else ~xp.any(held, axis=1)
            truncated = svd_factor(r, problem.center, spec.rank_cut, backend)
            accurate, rank = choose(whole, truncated, (accurate, _full_rank(spec, accurate)), xp)
        return choose(chosen, Solved(factor=accurate, householder=chosen, rank=rank), solved, xp)

    return backend.when(chosen, by_householder, solved)


def _full_rank(spec: Spec, factor: Factor) -> Rank:
    """Return what the SVD would say of a factor that lacks no rank."""
    xp, r_inverse = spec.xp, factor.r_inverse
    log_det = triangular_log_det(xp, r_inverse)
    rank = spec.backend.full(r_inverse.shape[:1], r_inverse.shape[-1], r_inverse, xp.int32)
    return Rank(rank, xp.zeros_like(r_inverse), factor.lengths, noise=xp.zeros_like(log_det), log_det=log_det)


def triangular_log_det(xp: Any, r_inverse: Array) -> Array:
    """Return log det RᵀR, leaving out the columns of zeros."""
    pivots = xp.abs(xp.linalg.diagonal(r_inverse))
    return -2 * xp.sum(xp.log(xp.where(pivots == 0, 1.0, pivots)), axis=1)


def log_det(spec: Spec, solved: Solved) -> Array:
    """Return log det XᵀWX over the coefficients that are free."""
    return triangular_log_det(spec.xp, solved.factor.r_inverse) if solved.rank is None else solved.rank.log_det


def _vifs_within(spec: Spec, factor: Factor, most: float) -> Array:
    return factor.sum_of_vifs(spec.xp) < most + 4 * factor.lengths.shape[-1]  # Even orthogonal columns add 1 each.


def good_for_steps(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for a step, whose errors the next step mends."""
    return _vifs_within(problem.spec, factor, problem.spec.tolerances.cholesky_steps)


def shows_rank(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor shows that the columns are independent."""
    return good_for_steps(problem, factor) & _independent(problem, factor)


def good_for_results(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for the covariance."""
    good = _vifs_within(problem.spec, factor, problem.spec.tolerances.cholesky_results)
    return good if problem.rank_is_known and not problem.spec.truncates else good & _independent(problem, factor)


def trusted(problem: Problem, solved: Solved) -> Array:
    """Whether a factor is good enough for the covariance, by the method that made it."""
    spec, good = problem.spec, good_for_results(problem, solved.factor)
    if solved.householder is None:
        return good
    return good | (solved.householder & (solved.factor.sum_of_vifs(spec.xp) < spec.tolerances.householder_results))


def _independent(problem: Problem, factor: Factor) -> Array:
    """Whether the user's own columns are independent beyond rounding, which centring or a basis can hide."""
    spec, center, basis = problem.spec, problem.center, problem.basis
    xp, (r_inverse, lengths), good = spec.xp, factor, True
    if basis is not None:
        r_inverse, lengths = xp.matmul(basis.forward, r_inverse), apply_transpose(xp.abs(basis.backward), lengths, xp)
        if spec.bits == 32:  # In float64 the bound below is the stricter.
            good = Factor(r_inverse, lengths).sum_of_vifs(xp) < spec.tolerances.householder_results
    if center is not None:
        r_inverse, lengths = uncenter(r_inverse, center, xp), lengths + xp.abs(center) * lengths[:, :1]
    cut = spec.rank_cut if spec.truncates else 2 * spec.tolerances.stored
    return (Factor(r_inverse, lengths).sum_of_vifs(xp) * (lengths.shape[-1] * cut**2) < 1) & good


def step_of(spec: Spec, r_inverse: Array, sums: Sums, hessian_correction: Array | None = None) -> Step:
    """Return Newton's step, or under a lasso the proximal one."""
    if sums.proximal is None:
        return solve(spec, r_inverse, sums.score, hessian_correction)
    return Step(*sums.proximal, r_inverse=r_inverse, convex=None)


def solve(spec: Spec, r_inverse: Array, score: Array, hessian_correction: Array | None = None) -> Step:
    """Return the step. The correction is in the coordinates in which RᵀR is the identity.

    It is applied wherever it leaves the curvature positive. Elsewhere the step without it is safe.
    """
    xp, backend, size, convex = spec.xp, spec.backend, r_inverse.shape[-1], None
    if hessian_correction is not None:
        identity = backend.eye(size, r_inverse)
        corrected = inverse_cholesky(identity - hessian_correction, backend)
        convex = xp.sum(xp.vecdot(corrected, corrected), axis=1) < min(_FLATTEST, spec.tolerances.cholesky_steps) + size
        r_inverse = xp.matmul(r_inverse, xp.where(convex[:, None, None], corrected, identity))
    turned = apply_transpose(r_inverse, score, xp)
    return Step(apply(r_inverse, turned, xp), decrement=xp.vecdot(turned, turned), r_inverse=r_inverse, convex=convex)
