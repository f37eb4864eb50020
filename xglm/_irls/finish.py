"""From the last state to the solution: the final factorisation, the last checks, and the user's coordinates."""

from functools import partial

from xglm._irls import barriers
from xglm._irls.least_squares import Solved, collect, factorise, trusted, upgrade
from xglm._irls.loop import Watcher, iterate
from xglm._irls.measures import Measure, measure, valid
from xglm._irls.newton import information
from xglm._irls.start import Facts
from xglm._irls.state import State
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.factor import Rank, null_basis
from xglm._linalg.products import apply, apply_transpose, stretch_all
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.solution import Core, Solution, present
from xglm._problem.spec import Spec
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.trees import tree_map


def run(problem: Problem, count: int, watch: Watcher | None = None) -> Solution:
    return close(problem, *iterate(problem, count, watch))


def close(problem: Problem, facts: Facts, state: State) -> Solution:
    spec = problem.spec
    xp, point, status = spec.xp, state.point, state.status
    coef = point.coef
    if spec.tol is None:  # The last step is known, and squares the error for nothing.
        coef = xp.where((status & FAILED == 0)[:, None], coef + point.step, coef)
    finish = _finish_guarded if problem.guarded else _finish_plain
    solved, measured, status = finish(problem, facts, state, coef)

    root, rank = solved.factor.root, solved.rank
    diverging = xp.zeros_like(coef, dtype=xp.bool)
    if problem.basis is not None:
        basis = problem.basis
        coef, root, rank = apply(basis.forward, coef, xp), xp.matmul(basis.forward, root), basis.rank
    if state.guard is not None:
        assert rank is not None
        coef = _least_norm(problem, coef, rank, status)
        diverging = _diverging(problem, facts, state.guard.direction)
    return present(spec, _core(problem, facts, state._replace(status=status), coef, root, rank, measured, diverging))


def _same_information(spec: Spec) -> bool:
    """Whether the last step's factor is that of the expected information."""
    return spec.model.canonical and not spec.firth


def _finish_plain(problem: Problem, facts: Facts, state: State, coef: Array) -> tuple[Solved, Measure, Array]:
    """Keep the status 0 only for the fits that pass every check. The guarded round takes the rest."""
    spec = problem.spec
    xp, model, point = spec.xp, spec.model, state.point
    if _same_information(spec):
        solved, measured = point.solved, problem.rows.ask(partial(_measure_at, spec, coef, point.alpha))
    else:
        question = partial(information, spec, coef, point.alpha, measured=True)
        sums = collect(problem, question, None)
        solved, measured = factorise(problem, question, sums, None, state.active, trusted), sums.extra
    good = valid(spec, measured) & trusted(problem, solved.factor)
    if problem.basis is not None:
        good = good & problem.basis.sound
    else:
        good = good & (xp.min(facts.extents, axis=1) > spec.limits.tiny**0.5)
    if not model.convex and not spec.firth:  # A stationary point may be a poor local optimum.
        good = good & (measured.deviance <= facts.reference + 1e-3 * xp.abs(facts.reference))
    if measured.intrusion is not None:
        good = good & (-measured.intrusion.value > spec.limits.eps**0.3 * barriers.room_of(spec, facts))
    return solved, measured, xp.where(good, state.status, int(Status.NOT_CONVERGED))


def _measure_at(spec: Spec, coef: Array, alpha: Array | None, piece: Piece) -> Measure:
    return measure(spec, alpha, piece.response, piece.eta(coef, spec.xp))


def _finish_guarded(problem: Problem, facts: Facts, state: State, coef: Array) -> tuple[Solved, Measure, Array]:
    spec = problem.spec
    xp, point, last = spec.xp, state.point, state.point.solved
    assert point.measure is not None and last.rank is not None
    question, wanted = partial(information, spec, coef, point.alpha), ~facts.invalid
    if _same_information(spec):
        solved = upgrade(problem, question, last, wanted & ~last.careful & ~trusted(problem, last.factor))
    else:
        solved = factorise(problem, question, collect(problem, question, last.careful), last.careful, wanted, trusted)
    assert solved.rank is not None
    changed = xp.astype(solved.rank.rank != last.rank.rank, xp.int32) * int(Status.RANK_CHANGED)
    status = state.status | changed
    # Vanishing or exploding weights change the rank as a matter of course.
    explained = status & int(Status.SEPARATED | Status.BOUNDARY) != 0
    return solved, point.measure, xp.where(explained, status & ~int(Status.RANK_CHANGED), status)


def _least_norm(problem: Problem, coef: Array, rank: Rank, status: Array) -> Array:
    """Remove what the anchor or a start put into the null space. Steps add nothing there."""
    spec = problem.spec
    xp = spec.xp
    # A direction that was lost on the way still changes η, so it must stay.
    lost = status & int(Status.RANK_CHANGED | Status.SEPARATED | Status.BOUNDARY) != 0
    chosen = (rank.rank < coef.shape[1]) & ~lost

    def project() -> Array:
        basis = null_basis(rank.null, rank.lengths, spec.backend)[0]
        part = apply(basis, apply_transpose(basis, uncenter(coef, problem.center, xp), xp), xp)
        return xp.where(chosen[:, None], coef - recenter(part, problem.center, xp), coef)

    return spec.backend.when(chosen, project, coef)


def _diverging(problem: Problem, facts: Facts, direction: Array) -> Array:
    xp = problem.spec.xp
    threshold = 1e-3 * xp.max(xp.abs(direction) * facts.extents, axis=1, keepdims=True)
    return xp.abs(uncenter(direction, problem.center, xp)) * facts.extents > threshold


def _core(
    problem: Problem,
    facts: Facts,
    state: State,
    coef: Array,
    root: Array,
    rank: Rank | None,
    measured: Measure,
    diverging: Array,
) -> Core:
    spec = problem.spec
    xp, backend = spec.xp, spec.backend
    count = xp.astype(facts.count, xp.int32)
    if rank is None:
        size = xp.full_like(count, coef.shape[1])
        packed, lengths, noise = root, xp.ones_like(coef), xp.zeros_like(facts.count)
    else:
        size, packed, lengths, noise = rank.rank, root + rank.null, rank.lengths, rank.noise
    df_resid = count - size
    if problem.ridge is not None:
        df_resid = spec.floats(df_resid) + xp.vecdot(xp.vecdot(root, root), problem.ridge)
    saturated = df_resid <= (0 if problem.ridge is None else spec.limits.step)
    status = state.status | xp.astype(saturated, xp.int32) * int(Status.SATURATED)
    infinite = None if facts.infinite is None else facts.infinite > 0
    deviance = xp.maximum(measured.deviance, 0.0)  # Rounding can take an exact fit below 0.
    if infinite is not None:
        deviance = xp.where(infinite, measured.deviance, deviance)
    core = Core(
        *(
            coef,
            packed,
            problem.center,
            lengths,
            noise,
            deviance,
            infinite,
            measured.pearson,
            state.point.alpha,
        ),
        *(size, count, df_resid, state.n_iter, status, diverging),
    )
    core = stretch_all(core, coef.shape[0], xp)

    def void() -> Core:
        empty = tree_map(lambda a: xp.where(facts.invalid[(..., *[None] * (a.ndim - 1))], xp.zeros_like(a), a), core)
        lengths = xp.where(facts.invalid[:, None], 1.0, core.lengths)
        return empty._replace(status=xp.where(facts.invalid, int(Status.INVALID_DATA), status), lengths=lengths)

    return backend.unless_skipped(facts.invalid, void, core)
