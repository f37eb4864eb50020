"""The IRLS loop: a pure step on an immutable state.

It runs in two rounds. The first takes plain Newton steps and spends nothing on trouble; it keeps only
results that pass every check. The guarded round starts the few other fits again.
"""

from collections.abc import Callable
from functools import partial

from xglm._irls import barriers, safeguards
from xglm._irls.least_squares import collect
from xglm._irls.measures import Measure
from xglm._irls.newton import Point, Probe, Trial, examine, far_reaching, settle
from xglm._irls.start import Facts, Opening, open_with, opening_question
from xglm._irls.state import Guard, State
from xglm._linalg.products import stretch
from xglm._problem.problem import Problem
from xglm._problem.rows import Largest, Whole
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import tree_map

_PLAIN_STEPS = 10  # Twice as many where convergence is not quadratic.
_CHEAP_FIRTH_STEPS = 3
_WORTH_SHRINKING = 16

Watcher = Callable[[State, Array], None]


def iterate(
    problem: Problem, count: int, watch: Watcher | None = None, opening: Opening | None = None
) -> tuple[Facts, State]:
    if opening is None:
        opening = open_with(problem, collect(problem, opening_question(problem), None), count)
    facts, state = begin(problem, opening)
    return facts, _run(problem, facts, state, watch)


def step(problem: Problem, facts: Facts, state: State) -> State:
    point = state.point
    exact = state.n_iter >= _CHEAP_FIRTH_STEPS if problem.spec.firth else None
    probe = examine(problem, trial_of(problem, facts, state), state.active, point.solved.careful, exact)
    return conclude_step(problem, facts, state, probe)


def trial_of(problem: Problem, facts: Facts, state: State) -> Trial:
    spec, guard, point = problem.spec, state.guard, state.point
    if guard is None:
        return Trial(state.trial, point.alpha)
    barrier = barriers.Barrier(guard.barrier, barriers.room_of(spec, facts), point.coef) if spec.model.edges else None
    return Trial(state.trial, point.alpha, barrier, facts.anchor, state.active & (state.n_iter == 0))


def conclude_step(problem: Problem, facts: Facts, state: State, probe: Probe) -> State:
    spec = problem.spec
    xp = spec.xp
    if problem.guarded:
        verdict = safeguards.judge(problem, facts, state, probe)
        point = settle(problem, facts, probe, state.point.solved.careful, verdict.accepted)
        return safeguards.advance(problem, facts, state, probe, verdict, point)

    # A fit that has ended is evaluated at the same point again, which is cheaper than masking its results.
    point = settle(problem, facts, probe, None, state.active)
    done = point.near & ~far_reaching(spec, facts, point.step) if spec.model.horizons else point.near
    done = done & state.active
    n_iter = state.n_iter + xp.astype(state.active, xp.int32)
    quadratic = spec.model.convex and not (spec.firth or spec.estimate_alpha)
    most = min(spec.max_iter, _PLAIN_STEPS * (1 if quadratic else 2))
    active = state.active & ~done & (n_iter < most) & xp.isfinite(point.decrement)
    trial = xp.where(active[:, None], point.coef + point.step, point.coef)
    return State(point, trial, n_iter, active, xp.where(done, 0, state.status), None)


def begin(problem: Problem, opening: Opening) -> tuple[Facts, State]:
    """The state whose trial is the opening's estimate. Should that prove bad, the anchor takes its place."""
    spec = problem.spec
    xp, model = spec.xp, spec.model
    facts, coef, solved = opening
    zero = xp.zeros_like(facts.unit)
    n_iter, active = xp.astype(zero, xp.int32), ~facts.invalid
    alpha = None if problem.alpha is None else stretch(problem.alpha, zero.shape[0], xp)
    if not problem.guarded:
        point = Point(coef, alpha, coef, zero, zero, facts.invalid, solved, None)
        return facts, State(point, coef, n_iter, active, n_iter + int(Status.NOT_CONVERGED), None)

    if model.edges and not (spec.intercept and problem.without_offset):
        facts = facts._replace(anchor=barriers.move_inside(problem, facts))
    unknown = zero + xp.nan
    measure = Measure(
        unknown,
        unknown if spec.scale is None else None,
        Largest(unknown) if model.edges else None,
        xp.stack([unknown, unknown], axis=1) if model.has_pole else None,
    )
    point = Point(facts.anchor, alpha, coef - facts.anchor, zero, zero, facts.invalid, solved, measure)
    guard = Guard._make(zero for _ in Guard._fields)._replace(fraction=zero + 1, direction=xp.zeros_like(coef))
    return facts, State(point, coef, n_iter, active, n_iter, guard)


def _run(problem: Problem, facts: Facts, state: State, watch: Watcher | None) -> State:
    xp, backend = problem.spec.xp, problem.spec.backend
    count = state.active.shape[0]
    advance = partial(step, problem, facts)
    if watch is not None:
        while xp.any(state.active):
            before, state = state.n_iter, advance(state)
            watch(state, before)
        return state
    if count < _WORTH_SHRINKING or not backend.shrinks(state.trial) or not isinstance(problem.rows, Whole):
        return backend.loop(lambda s: xp.any(s.active), advance, state)

    # Once most fits have ended, the rest go on as a smaller block.
    state = backend.loop(lambda s: 3 * int(xp.count_nonzero(s.active)) > count, advance, state)

    def finish(index: Array) -> State:
        smaller = tree_map(lambda a: backend.take(a, index) if a.shape[0] == count else a, (problem, facts, state))
        return _run(*smaller, None)

    return backend.redo(finish, state.active, state, count)
