"""The IRLS loop: a pure step on an immutable state. It only searches; `verdict.py` judges what it finds."""

from collections.abc import Callable
from functools import partial

from xglm._irls.newton import evaluate, newton_point
from xglm._irls.start import Facts
from xglm._irls.state import Safeguards, State
from xglm._problem.problem import Problem
from xglm._problem.subsets import can_shrink, for_some

_SHRINK_AT = 3  # A block goes on without its finished fits once only one in so many is left.

Watcher = Callable[[State, State], None]


def step(problem: Problem, facts: Facts, safeguards: Safeguards, state: State) -> State:
    """One trip round the loop. A rejected trial is just another trip, which the next one shortens."""
    rows, trial = safeguards.trial(problem, state)
    found = evaluate(rows, trial, state.point)  # η, the working weights W, the score Xᵀu and the information XᵀWX.
    accepted = safeguards.accepts(rows, facts, state, found)
    point = newton_point(rows, facts, found, accepted)  # The step (XᵀWX)⁻¹Xᵀu.
    state = safeguards.advance(problem, facts, state, found, point, accepted)
    trips = state.trips + 1
    return state._replace(trips=trips, active=state.active & (trips < safeguards.most_trips(problem.spec)))


def iterate(
    problem: Problem, facts: Facts, safeguards: Safeguards, state: State, watch: Watcher | None = None
) -> State:
    """Step until no fit is active."""
    xp, backend, count = problem.spec.xp, problem.spec.backend, state.active.shape[0]
    advance = partial(step, problem, facts, safeguards)
    while watch is not None and xp.any(state.active):
        before, state = state, advance(state)
        watch(before, state)
    if not can_shrink(problem, state.active):
        return backend.loop(lambda s: xp.any(s.active), advance, state)
    state = backend.loop(lambda s: _SHRINK_AT * int(xp.count_nonzero(s.active)) > count, advance, state)
    return for_some(state.active, iterate, problem, (facts, safeguards, state), state)
