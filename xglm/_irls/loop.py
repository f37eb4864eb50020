"""The loop of iteratively reweighted least squares (IRLS), run as Newton's method.

From the coefficients β, with working scores u and working weights W at η = Xβ + offset, the next trial is

    β + step_size · (XᵀWX)⁻¹ Xᵀu

as in Nelder and Wedderburn (1972), but solved for the step and not for β itself, so that later steps mend earlier
rounding errors. A `Method` says how long a step is and when to stop: `FullNewton` always takes the whole step, and
`SafeguardedNewton` makes a line search. The loop only searches. `convergence.py` decides the status of what it finds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from xglm._irls.convergence import Diagnostics
from xglm._irls.least_squares import Solved
from xglm._irls.newton import Evaluation, Trial, evaluate, newton_step
from xglm._irls.point import Point
from xglm._irls.separation.detect import Separation
from xglm._irls.start import DataSummary
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm._problem.subsets import while_active
from xglm_backends import Array

_BRIEF = 20  # Evaluations. A loop that makes no more gains little from dropping its finished fits.


class State(NamedTuple):
    """The immutable state of the iteration. Every array has one entry for each fit."""

    point: Point  #: The last accepted iterate.
    trial: Array  #: The coefficients to evaluate next.
    n_iter: Array  #: The steps taken.
    evaluations: Array  #: The trials evaluated, whatever became of them.
    active: Array
    search: Any  #: What the method remembers, such as a `LineSearchState`.


class Ending(NamedTuple):
    """Where a search ended, and what was found there."""

    coef: Array  #: The estimate to report: the last point, with its step taken if that is short.
    diagnostics: Diagnostics
    information: Solved  #: The factor of the expected information at `coef`.
    separation: Separation | None = None


class Method(Protocol):
    """How the loop gets from one iterate to the next."""

    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        """Make the first pass for `count` fits, and return the state whose trial is the first estimate."""

    def most_evaluations(self, spec: Spec) -> int:
        """Return the bound that makes every search end."""

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        """Return the rows and the coefficients to evaluate."""

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array:
        """Decide which fits move to their trials."""

    def factorise(self, problem: Problem, state: State, found: Evaluation, accepted: Array) -> Solved:
        """Return the factor of XᵀWX by which to step."""

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        """Choose the next trial, and which fits go on."""

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> Ending:
        """Gather what the convergence check needs."""


Watcher = Callable[[State, State], None]


def step(problem: Problem, summary: DataSummary, method: Method, state: State) -> State:
    """Evaluate one trial. A rejected trial is just another turn of the loop, which the next one shortens."""
    rows, trial = method.trial(problem, state)
    found = evaluate(rows, trial, state.point)  # η, u and W, and from them Xᵀu and XᵀWX.
    accepted = method.accepts(rows, summary, state, found)
    solved = method.factorise(rows, state, found, accepted)  # XᵀWX = RᵀR
    point = newton_step(rows, summary, found, solved, accepted)  # R⁻¹R⁻ᵀXᵀu
    state = method.advance(problem, summary, state, found, point, accepted)
    evaluations = state.evaluations + 1
    return state._replace(
        evaluations=evaluations, active=state.active & (evaluations < method.most_evaluations(problem.spec))
    )


def iterate(
    problem: Problem, summary: DataSummary, method: Method, state: State, watch: Watcher | None = None
) -> State:
    """Step until no fit is active. The watcher is shown the states before and after each step."""
    while watch is not None and problem.spec.xp.any(state.active):
        before, state = state, step(problem, summary, method, state)
        watch(before, state)
    return while_active(step, problem, summary, method, state, brief=method.most_evaluations(problem.spec) <= _BRIEF)
