"""A search in two precisions: the early steps in float32, and the last one or two in float64."""

from typing import NamedTuple

from xglm._irls.finish import finish
from xglm._irls.full_steps import FULL_STEPS
from xglm._irls.loop import iterate
from xglm._irls.start import given_start
from xglm._problem.problem import Problem
from xglm._problem.solution import Solution
from xglm_backends import Array


class Rough(NamedTuple):
    """Where the early steps ended. The last is kept apart, since adding it in float32 would lose its digits."""

    coef: Array
    change: Array  #: NaN if the search did not end, which spares the later one.
    n_iter: Array


def rough_search(problem: Problem, count: int) -> Rough:
    summary, state = FULL_STEPS.begin(problem, count)
    state = iterate(problem, summary, FULL_STEPS, state)
    xp, point = problem.spec.xp, state.point
    ended = FULL_STEPS.finished(problem.spec, summary, point)
    return Rough(coef=point.coef, change=xp.where(ended[:, None], point.step.change, xp.nan), n_iter=state.n_iter)


def refined(problem: Problem, rough: Rough) -> Solution:
    """The rough search only proposes. The data are checked, and the verdict is given, as after any other start."""
    spec = problem.spec
    start = given_start(problem, spec.floats(rough.coef) + spec.floats(rough.change))
    state = iterate(problem, start.summary, FULL_STEPS, FULL_STEPS.state_at(problem, start))
    return finish(problem, start.summary, FULL_STEPS, state._replace(n_iter=state.n_iter + rough.n_iter))
