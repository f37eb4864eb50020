"""The IRLS loop: a pure step on an immutable state. It only searches; `verdict.py` judges what it finds."""

from collections.abc import Callable

from xglm._irls.newton import evaluate, newton_point
from xglm._irls.start import DataSummary
from xglm._irls.state import Safeguards, State
from xglm._problem.problem import Problem
from xglm._problem.subsets import while_active

Watcher = Callable[[State, State], None]
_BRIEF = 20  # Trips: the most that a search by full steps makes.


def step(problem: Problem, summary: DataSummary, safeguards: Safeguards, state: State) -> State:
    """One trip round the loop. A rejected trial is just another trip, which the next one shortens."""
    rows, trial = safeguards.trial(problem, state)
    found = evaluate(rows, trial, state.point)  # η, the working weights W, the score Xᵀu and the information XᵀWX.
    accepted = safeguards.accepts(rows, summary, state, found)
    point = newton_point(rows, summary, found, accepted)  # The step (XᵀWX)⁻¹Xᵀu.
    state = safeguards.advance(problem, summary, state, found, point, accepted)
    evaluations = state.evaluations + 1
    return state._replace(
        evaluations=evaluations, active=state.active & (evaluations < safeguards.most_trips(problem.spec))
    )


def iterate(
    problem: Problem, summary: DataSummary, safeguards: Safeguards, state: State, watch: Watcher | None = None
) -> State:
    """Step until no fit is active."""
    while watch is not None and problem.spec.xp.any(state.active):
        before, state = state, step(problem, summary, safeguards, state)
        watch(before, state)
    return while_active(step, problem, summary, safeguards, state, brief=safeguards.most_trips(problem.spec) <= _BRIEF)
