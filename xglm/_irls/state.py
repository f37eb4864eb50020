"""The immutable state of the iteration. Every array has one entry for each fit."""

from typing import Any, NamedTuple, Protocol

from xglm._irls.least_squares import Solved
from xglm._irls.newton import Evaluation, Trial
from xglm._irls.point import Point
from xglm._irls.separation import Separation
from xglm._irls.start import DataSummary
from xglm._irls.verdict import Diagnostics
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array


class State(NamedTuple):
    point: Point  #: The last accepted iterate.
    trial: Array  #: The coefficients to evaluate next.
    n_iter: Array  #: The steps taken.
    evaluations: Array  #: The trials evaluated, whatever became of them.
    active: Array
    memory: Any  #: What the safeguards remember.


class Restart(NamedTuple):
    """A start from which the search may reach another optimum."""

    coef: Array
    alpha: Array | None
    wanted: Array


class Safeguards(Protocol):
    """How the loop gets from one iterate to the next."""

    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        """The first pass, and the state whose trial is its estimate."""

    def most_trips(self, spec: Spec) -> int: ...

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        """The rows and the coefficients to evaluate."""

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array: ...

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        """The next iterate and trial, and which fits go on."""

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> "Ending":
        """What the search hands to the verdict."""


class Ending(NamedTuple):
    """Where the search ended, and what was found there."""

    coef: Array  #: To be reported: the last point, with its step taken if that is short.
    diagnostics: Diagnostics
    information: Solved  #: The factor of the expected information at `coef`.
    limit: Separation | None = None
    rank_changed: Array | None = None
