"""What is done for a fit that shorter steps alone will not finish.

Each remedy changes the problem that the search sees, and returns the new state and the fits whose
point must therefore be evaluated anew.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from xglm._irls.central_path import follow_path
from xglm._irls.damping import adapt, is_too_long
from xglm._irls.memory import LineSearchState, evidence_of, objective_size
from xglm._irls.movement import proves_finite
from xglm._irls.newton import Checks
from xglm._irls.point import aim
from xglm._irls.pole import Beyond, beyond_infinity
from xglm._irls.separation import PASSES_FOR_ANOTHER_TRY, can_look, remaining, separate, without_null_part
from xglm._irls.start import DataSummary
from xglm._irls.state import State
from xglm._linalg.products import choose
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem
from xglm._problem.subsets import for_some
from xglm_backends import Array

_SLOW = 0.1  # A separated fit's decrement falls by 1/e at each step, and a converging one's far faster.
_FEW_STEPS = 3  # With a `max_iter` this small, the last step is still the best guide.
_STEPS_BY_STEP = 10  # Nearly every separation shows in a step by then. After that the coefficients take turns.


class Trip(NamedTuple):
    """How the last trial went."""

    before: State
    checks: Checks
    accepted: Array
    stranded: Array  #: Acceptable, but so many weights have underflowed that there is no step.
    astray: Array  #: Acceptable, but too far out on a heavy tail. More damping does better than a shorter step.
    rough: Array  #: Whether the point that was kept has too few digits in its factor for its step to be followed.
    going: Array  #: Neither at its end nor out of steps.
    spent: Array  #: Out of steps, or making no progress.


def mind_edges(problem: Problem, summary: DataSummary, trip: Trip, state: State) -> tuple[State, Array]:
    """Raise, weaken or drop the barrier."""
    spec, memory, before = problem.spec, state.memory, trip.before
    path, crossed, fraction = follow_path(spec, summary, memory.path, evidence_of(state), trip.checks, trip.accepted)
    fraction = spec.xp.where(crossed & (before.n_iter > 0), before.memory.fraction * fraction, memory.fraction)
    path = choose(trip.going & ~trip.spent, path, memory.path, spec.xp)
    changed = path.barrier.strength != memory.path.barrier.strength
    return state._replace(memory=memory._replace(path=path, fraction=fraction)), changed


def mind_underflow(problem: Problem, summary: DataSummary, trip: Trip, state: State) -> tuple[State, Array]:
    """Raise or weaken the damping."""
    spec, old, memory, point = problem.spec, trip.before.memory, state.memory, state.point
    xp, lost = spec.xp, trip.rough | trip.astray
    if memory.path is None:  # An edge shortens steps too, and has its own remedy.
        lost = lost | is_too_long(memory.halvings, xp.where(trip.accepted, memory.fraction, 1.0))
    lost = (lost & (state.n_iter > 0)) | (trip.stranded & (old.fraction == 0))
    size = objective_size(spec, memory, point)
    typical = xp.where(size > 0, size, xp.abs(summary.null_deviance)) / summary.count
    stepped = trip.accepted & (old.fraction > 0)
    settled = stepped & ((point.step.decrement <= aim(spec, point)) | (memory.idle_steps > 0))
    damping = adapt(spec, old.damping, typical, lost, trip.accepted & (old.fraction >= 1), settled)
    if memory.path is not None:
        barred = memory.path.barrier.strength > 0
        damping, lost = damping._replace(strength=xp.where(barred, 0.0, damping.strength)), lost & ~barred
    changed = trip.going & (lost | (stepped & (memory.idle_steps > 0) & (old.damping.strength > 0)))
    memory = memory._replace(damping=damping, halvings=xp.where(lost, 0.0, memory.halvings))
    return state._replace(memory=memory), changed


def mind_separation(problem: Problem, summary: DataSummary, trip: Trip, state: State) -> tuple[State, Array]:
    """Leave out the rows that are proved to separate. Looking costs passes, so a fast fit is left alone."""
    spec, before, memory, point = problem.spec, trip.before, state.memory, state.point
    xp = spec.xp
    # A step by a rough factor can seem to end the search, when the rows that would resist it have lost their weight.
    weightless = trip.stranded | (trip.accepted & ~trip.going & trip.rough)
    far_out = weightless | ((state.n_iter > _STEPS_BY_STEP) & (state.n_iter & 1 == 0))
    lost = (
        memory.idle_steps > 0
        if memory.damping is None
        else (memory.idle_steps > 0) | (before.memory.damping.strength > 0)
    )
    far_out = far_out | (lost & (state.evaluations & 1 == 0))
    slow = point.step.decrement > _SLOW * before.point.step.decrement
    if isinstance(problem.rows, Whole):  # In memory a look is cheap, and saves the steps before they would slow.
        slow = slow | (before.n_iter == 0)
    if not can_look(problem, after=PASSES_FOR_ANOTHER_TRY):  # The only look is put off until the last chance.
        slow = xp.full_like(slow, not can_look(problem, after=2))
    due = (trip.accepted & (slow | far_out)) | (before.active & trip.spent & (state.n_iter > 0))
    wanted = (weightless | (due & ~proves_finite(memory.movement))) & can_look(problem)
    arguments = (
        summary,
        point.coef,
        point.step.change,
        memory.limit,
        wanted,
        far_out,
        trip.spent & (state.n_iter > _FEW_STEPS),
    )
    limit, proved = for_some(wanted, separate, problem, arguments, (memory.limit, xp.zeros_like(wanted)))
    jumped = xp.zeros_like(proved)
    if spec.model.has_pole:
        look = partial(beyond_infinity, remaining(problem, memory.limit), point.coef, limit.direction)
        beyond = spec.backend.when(proved, look, Beyond(is_optimum=jumped, is_better=jumped, coef=point.coef))
        proved, jumped = proved & beyond.is_optimum, proved & beyond.is_better & (state.n_iter < spec.max_iter)
        limit = choose(proved, limit, memory.limit, xp)
        point = point._replace(coef=xp.where(jumped[:, None], beyond.coef, point.coef))
    if not spec.model.boundaries:  # Beside an edge, even rounding could make a mean invalid.
        point = point._replace(
            coef=xp.where(proved[:, None], without_null_part(spec, point.coef, limit.null), point.coef)
        )
    return state._replace(point=point, memory=memory._replace(limit=limit)), proved | jumped


def remedies_for(memory: LineSearchState) -> list[Callable[[Problem, DataSummary, Trip, State], tuple[State, Array]]]:
    needed = {mind_edges: memory.path, mind_underflow: memory.damping, mind_separation: memory.limit.direction}
    return [remedy for remedy, record in needed.items() if record is not None]
