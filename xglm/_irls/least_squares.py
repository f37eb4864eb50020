"""One weighted least-squares solve: matrix products first, Householder QR for the fits that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from xglm._linalg.centring import uncenter
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.factor import Factor, Rank, gram_factor, svd_factor, triangle
from xglm._linalg.products import apply, apply_transpose, choose, join, stretch, stretch_all
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem, diagonal_of
from xglm._problem.rows import Triangle
from xglm._problem.spec import Spec
from xglm_backends import Array


class Local(NamedTuple):
    """What a piece contributes to the equations XᵀWX·s = Xᵀ·pull."""

    pull: Array | None
    weights: Array  #: W, which is never negative.
    excess: Array | None = None  #: (batch, p, p): by how much XᵀWX overstates the true curvature.
    extra: Any = None  #: Other answers, to be had from the same pass.


Question = Callable[[Piece], Local]


class Sums(NamedTuple):
    score: Array | None
    gram: Array
    triangle: Triangle | None
    excess: Array | None
    extra: Any


class Solved(NamedTuple):
    factor: Factor
    rank: Rank | None  #: None in the unguarded round, which takes the rank as full.
    careful: Array  #: None likewise. Which fits went to Householder QR. They stay there.


def collect(problem: Problem, question: Question, careful: Array | None) -> Sums:
    """One pass. It includes the Householder triangles if some fit is known to need them."""
    spec = problem.spec
    # Compiled code cannot know; it makes the second pass, which in memory costs no more.
    known = careful is not None and not spec.backend.traced(careful) and bool(spec.xp.any(careful))
    return problem.rows.ask(partial(_sums, spec, question, problem.guarded and (spec.householder or known)))


def _sums(spec: Spec, question: Question, with_triangle: bool, piece: Piece) -> Sums:
    xp, local = spec.xp, question(piece)
    score = None if local.pull is None else piece.design.transpose_times(local.pull, xp)
    r = _triangle(spec, piece, local.weights) if with_triangle else None
    return Sums(score, piece.design.gram(local.weights, xp), r, local.excess, local.extra)


def _triangle(spec: Spec, piece: Piece, weights: Array) -> Triangle:
    xp = spec.xp
    return Triangle(triangle((piece.design.dense(xp) * xp.sqrt(weights)[:, None, :]).mT, spec.backend))


def _triangle_only(spec: Spec, question: Question, piece: Piece) -> Triangle:
    return _triangle(spec, piece, question(piece).weights)


def factorise(
    problem: Problem,
    question: Question,
    sums: Sums,
    careful: Array | None,
    wanted: Array,
    fit_for: Callable[[Problem, Factor], Array],
) -> Solved:
    """Factorise the sums. A `wanted` fit whose Cholesky factor is not `fit_for` its use gets Householder's."""
    spec = problem.spec
    xp, backend = spec.xp, spec.backend
    gram, diagonal = sums.gram, diagonal_of(problem)
    if diagonal is not None:
        gram = gram + diagonal[:, None, :] * backend.eye(gram.shape[-1], gram)
    factor = gram_factor(gram, backend)
    if not problem.guarded:
        return Solved(factor, None, None)
    needed = wanted if spec.householder else wanted & ~fit_for(problem, factor)
    careful = needed if careful is None else careful | needed
    solved = Solved(*stretch_all((factor, full_rank(spec, factor)), wanted.shape[0], xp), careful)
    return upgrade(problem, question, solved, careful & wanted, sums.triangle)


def upgrade(
    problem: Problem, question: Question, solved: Solved, chosen: Array, known: Triangle | None = None
) -> Solved:
    """Replace the factors of the chosen fits by those from Householder QR and the SVD."""
    spec = problem.spec
    xp, backend = spec.xp, spec.backend

    def householder() -> Solved:
        r = (known or problem.rows.ask(partial(_triangle_only, spec, question))).value
        if problem.ridge is not None:
            penalty = xp.sqrt(problem.ridge)[:, None, :] * backend.eye(r.shape[-1], r)
            r = triangle(join([r, penalty], 1, xp), backend)
        better = svd_factor(stretch(r, chosen.shape[0], xp), problem.center, spec.rank_cut, backend)
        return Solved(*choose(chosen, better, solved[:2], xp), solved.careful)

    return backend.when(chosen, householder, solved)


def full_rank(spec: Spec, factor: Factor) -> Rank:
    xp, root = spec.xp, factor.root
    rank = spec.backend.full(root.shape[:1], root.shape[-1], root, xp.int32)
    log_det = -2 * xp.sum(xp.log(xp.linalg.diagonal(root)), axis=1)
    return Rank(rank, xp.zeros_like(root), factor.lengths, xp.zeros_like(log_det), log_det)


def steers(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for a step, whose errors the next step mends."""
    return factor.inflation(problem.spec.xp) < _allowance(problem.spec.limits.steer, factor)


def opens(problem: Problem, factor: Factor) -> Array:
    return steers(problem, factor) & _surely_full_rank(problem, factor)


def trusted(problem: Problem, factor: Factor) -> Array:
    """Whether a Cholesky factor is good enough for the results."""
    return (factor.inflation(problem.spec.xp) < _allowance(problem.spec.limits.trust, factor)) & _surely_full_rank(
        problem, factor
    )


def _allowance(limit: float, factor: Factor) -> float:
    return limit + 4 * factor.root.shape[-1]  # Even orthogonal columns add 1 each.


def _surely_full_rank(problem: Problem, factor: Factor) -> Array:
    """Bounds the singular values of the user's own columns, which neither centring nor a basis shows."""
    xp, center, basis = problem.spec.xp, problem.center, problem.basis
    root, lengths = factor.root, factor.lengths
    if basis is not None:
        root, lengths = xp.matmul(basis.forward, root), apply_transpose(xp.abs(basis.backward), lengths, xp)
    if center is not None:
        root = uncenter(root, center, xp)
        lengths = lengths + xp.abs(center) * lengths[:, :1]
    return Factor(root, lengths).inflation(xp) * (root.shape[-1] * problem.spec.rank_cut**2) < 1


def solve(spec: Spec, root: Array, score: Array, excess: Array | None = None) -> tuple[Array, Array]:
    """The step, and the fall in deviance that it predicts."""
    xp, backend = spec.xp, spec.backend
    turned = apply_transpose(root, score, xp)
    if excess is not None:
        # Take the excess off wherever the true curvature is positive. Elsewhere the damped step is safe.
        identity = backend.eye(root.shape[-1], root)
        mend = inverse_cholesky(identity - xp.matmul(root.mT, xp.matmul(excess, root)), backend)
        positive = xp.sum(xp.vecdot(mend, mend), axis=1) < 1e3 + root.shape[-1]
        mend = xp.where(positive[:, None, None], mend, identity)
        turned, root = apply_transpose(mend, turned, xp), xp.matmul(root, mend)
    return apply(root, turned, xp), xp.vecdot(turned, turned)
