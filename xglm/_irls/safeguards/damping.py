"""Levenberg's damping, for a fit that has strayed to where its weights underflow.

There the deviance is all but linear in η, and Newton's step points nowhere useful, however it is shortened. Adding
strength / (1 + |η|)² to each weight charges for moving an η by more than its own size.
"""

from xglm._irls.loop import State
from xglm._irls.point import Point, aim
from xglm._irls.safeguards.line_search import Damping, Outcome, objective_size
from xglm._irls.start import DataSummary
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

_HALVINGS = 4  # Of one step, after which its direction is given up.
_FIRST = 0.01  # The first strength, as a share of a typical row's deviance.
_RISE, _DECAY = 100, 30  # The factors on the strength after trouble, and after a whole step.
_SETTLED_DECAY = 1e4  # After a step so short that the damping is all that holds it back.


def is_ill_conditioned(spec: Spec, point: Point) -> Array:
    """Whether a point's factor has too few digits for its step to be followed."""
    return ~(point.solved.factor.sum_of_vifs(spec.xp) < spec.tolerances.householder_results)


def adjust_damping(problem: Problem, summary: DataSummary, outcome: Outcome, state: State) -> tuple[State, Array]:
    """Raise the damping of the fits whose steps lead nowhere, and weaken that of the others."""
    spec, xp, old, search, point = problem.spec, problem.spec.xp, outcome.before.search, state.search, state.point
    lost = outcome.ill_conditioned | outcome.weights_underflowed
    if not spec.model.boundaries:  # A boundary shortens steps too, and has its own remedy.
        lost = lost | (search.halvings >= _HALVINGS) | (outcome.accepted & (search.step_size < 2.0**-_HALVINGS / _RISE))
    lost = (lost & outcome.before.active & (state.n_iter > 0)) | (outcome.singular_step & old.stays())
    size = objective_size(spec, search, point)
    typical = xp.where(size > 0, size, xp.abs(summary.null_deviance)) / summary.count

    stepped, (strength, last) = outcome.accepted & ~old.stays(), old.damping
    settled = stepped & ((point.step.decrement <= aim(spec, point)) | (search.idle_steps > 0))
    weaker = xp.where(outcome.accepted & (old.step_size >= 1), strength / _DECAY, strength)
    weaker = xp.where(settled, strength / _SETTLED_DECAY, weaker)
    weaker = xp.where(weaker > spec.tolerances.eps**1.5 * typical, weaker, 0.0)
    strength = xp.where(lost, xp.where(last > 0, last * _RISE, _FIRST * typical), weaker)
    last = xp.where(strength > 0, strength, last)
    if spec.model.boundaries:  # A barrier takes its place.
        barred = search.path.barrier.strength > 0
        strength, lost = xp.where(barred, 0.0, strength), lost & ~barred
    changed = outcome.going & (lost | (stepped & (search.idle_steps > 0) & (old.damping.strength > 0)))
    search = search._replace(damping=Damping(strength, last), halvings=xp.where(lost, 0.0, search.halvings))
    return state._replace(search=search), changed
