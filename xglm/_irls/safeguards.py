"""The guarded round's two decisions: whether to accept a trial, and where to go from there.

A rejected trial is just another step of the loop, which then tries a shorter one.
"""

from typing import NamedTuple

from xglm._irls import barriers
from xglm._irls.measures import valid
from xglm._irls.newton import Extra, Point, Probe, far_reaching
from xglm._irls.separation import drift_of
from xglm._irls.start import Facts
from xglm._irls.state import Guard, State
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_MOST_CUTS = 24
_PATIENCE = 8


class Verdict(NamedTuple):
    accepted: Array
    inside: Array  #: Whether the trial's means were valid.
    height: Array
    wall: Array


def judge(problem: Problem, facts: Facts, state: State, probe: Probe) -> Verdict:
    """Accept a trial that has valid means and lowers the penalised deviance enough."""
    spec = problem.spec
    xp, guard, point = spec.xp, state.guard, state.point
    extra: Extra = probe.sums.extra
    assert guard is not None and extra.measure is not None
    deviance, coef = extra.measure.deviance, probe.trial.coef
    penalty = xp.zeros_like(deviance) if problem.ridge is None else xp.vecdot(problem.ridge * coef, coef)
    beats_anchor = ~(deviance + penalty > extra.rival + 1e-3 * xp.abs(extra.rival))
    if probe.log_det is not None:
        penalty = penalty - probe.log_det
    wall = xp.zeros_like(deviance) if extra.walls is None else extra.walls.height
    comparable = deviance if probe.former_deviance is None else probe.former_deviance
    fall = guard.height - (comparable + penalty) + 2 * guard.barrier * (guard.wall - wall)

    size = xp.abs(guard.height) + xp.abs(facts.reference) + facts.count * xp.minimum(extra.weight / facts.count, 1.0)
    rounding = 32 * spec.limits.eps * size + 2 * xp.sqrt(xp.abs(guard.height) * point.floor) + point.floor
    enough = fall >= 0.1 * guard.fraction * point.decrement - rounding
    inside = valid(spec, extra.measure)
    finite = xp.isfinite(penalty + xp.sum(probe.sums.score, axis=1) + xp.sum(probe.sums.gram, axis=(1, 2)))
    better = (guard.fraction == 0) | xp.where(state.n_iter == 0, beats_anchor, enough)
    return Verdict(state.active & inside & finite & better, inside, deviance + penalty, wall)


def advance(problem: Problem, facts: Facts, state: State, probe: Probe, verdict: Verdict, new: Point) -> State:
    spec = problem.spec
    xp, guard, old, accepted = spec.xp, state.guard, state.point, verdict.accepted
    assert guard is not None and new.solved.rank is not None and old.solved.rank is not None
    rejected = state.active & ~accepted
    point = choose(accepted, new, old, xp)
    stepped = accepted & ((guard.fraction > 0) | (state.n_iter == 0))
    n_iter = state.n_iter + xp.astype(stepped, xp.int32)
    stuck = rejected & ((guard.fraction == 0) | (guard.cuts >= _MOST_CUTS))
    exhausted = stuck | (accepted & ((n_iter >= spec.max_iter) | ~xp.isfinite(point.decrement)))
    near = accepted & _near(spec, state, point)

    # The deviance is not negative, so a step that promises many times all of it is far too long.
    size = _size(spec, facts, point)
    longest = xp.where(point.decrement > 4 * size + point.floor, 4 * size / point.decrement, 1.0)
    shorter = xp.where(state.n_iter == 0, 0.0, guard.fraction * xp.where(guard.cuts < 2, 0.5, 0.2 + 0 * size))
    moved = guard._replace(
        fraction=xp.where(accepted, longest, shorter),
        cuts=xp.where(accepted, 0.0, guard.cuts + 1),
        height=xp.where(accepted, verdict.height, guard.height),
        wall=xp.where(accepted, verdict.wall, guard.wall),
    )
    on_edge = xp.zeros_like(near)
    if spec.model.edges:
        moved, near, on_edge = _mind_edges(spec, facts, state, probe, verdict, point, moved, near, exhausted)

    comparable = accepted & ((state.n_iter > 0) | (problem.start is None))
    lost_rank = comparable & (new.solved.rank.rank < old.solved.rank.rank)
    changed = comparable & (new.solved.rank.rank != old.solved.rank.rank)
    separated = xp.zeros_like(near)
    if spec.model.horizons and not spec.firth:
        moved, near, separated = _mind_horizons(
            problem, facts, state, point, moved, near, exhausted | on_edge, lost_rank, accepted
        )

    ended = near | on_edge | separated
    flags = {
        Status.NOT_CONVERGED: exhausted & ~ended,
        Status.SEPARATED: separated,
        Status.BOUNDARY: on_edge,
        Status.RANK_CHANGED: changed,
    }
    status = state.status
    for flag, raised in flags.items():
        status = status | xp.astype(raised, xp.int32) * int(flag)
    active = state.active & ~(ended | exhausted)
    moved = choose(state.active, moved, guard, xp)
    goes = active & (moved.fraction > 0)
    trial = xp.where(goes[:, None], point.coef + moved.fraction[:, None] * point.step, point.coef)
    return State(point, trial, n_iter, active, status, moved)


def _size(spec: Spec, facts: Facts, point: Point) -> Array:
    """How far the objective could fall at most, roughly."""
    assert point.measure is not None
    size = spec.xp.abs(point.measure.deviance)
    if spec.firth:
        size = size + point.coef.shape[1]
    return size if facts.infinite is None else size + 2 * facts.infinite


def _near(spec: Spec, state: State, point: Point) -> Array:
    xp, old = spec.xp, state.point
    assert state.guard is not None and point.measure is not None and old.measure is not None
    # The floor is an estimate. Near it, steps that have stopped shrinking are rounding errors too.
    whole_step = (state.n_iter > 0) & (state.guard.fraction == 1)
    noise = whole_step & (point.decrement <= 1e3 * point.floor) & (point.decrement >= old.decrement / 2)
    if spec.estimate_alpha:
        noise = noise & (xp.abs(point.alpha - old.alpha) <= spec.limits.step * point.alpha)
    if spec.tol is None:
        return point.near | noise
    deviance = point.measure.deviance
    change = xp.abs(deviance - old.measure.deviance)
    small = change < max(spec.tol, 10 * spec.limits.eps) * (1 + xp.abs(deviance))
    return (whole_step & small) | noise | (point.near & (point.decrement <= point.floor))


def _mind_edges(
    spec: Spec,
    facts: Facts,
    state: State,
    probe: Probe,
    verdict: Verdict,
    point: Point,
    guard: Guard,
    near: Array,
    exhausted: Array,
) -> tuple[Guard, Array, Array]:
    """Raise and weaken the barrier. Returns the guard, the fits that may end inside, and those on the edge."""
    xp, limits, accepted, before = spec.xp, spec.limits, verdict.accepted, state.guard
    assert before is not None and point.measure is not None and point.measure.intrusion is not None
    gap, room, started = -point.measure.intrusion.value, barriers.room_of(spec, facts), state.n_iter > 0
    raised = guard.barrier > 0
    overshoot = probe.sums.extra.walls.overshoot.value
    crossed = state.active & started & ~verdict.inside & (overshoot >= 1)
    # After a weakening, this share of the way to the edge is where the new optimum lies.
    share = xp.where(raised, 1 - barriers.WEAKENING, 0.6 + 0 * gap)
    fraction = xp.where(crossed, before.fraction * share / overshoot, guard.fraction)
    knocks = guard.knocks + xp.astype(crossed, spec.dtype)

    begin = accepted & ~raised & ((knocks >= 3) | (gap < limits.eps**0.3 * room))
    first = xp.maximum(xp.abs(facts.reference), _size(spec, facts, point)) / facts.count * barriers.WEAKENING
    first = xp.where(first > 0, first, barriers.WEAKENING)
    centred = accepted & raised & (point.decrement <= guard.barrier / 4 + point.floor)
    last = guard.barrier <= guard.last_barrier
    weaken = centred & ~last
    pressed = raised & (gap < guard.former_gap / 2)
    on_edge = (centred & last & pressed) | (state.active & raised & (gap < limits.eps**0.7 * room))
    on_edge = on_edge | (exhausted & raised & (gap < limits.eps**0.3 * room))
    guard = guard._replace(
        fraction=xp.where(begin | weaken, 0.0, fraction),
        barrier=xp.where(begin, first, xp.where(weaken, guard.barrier * barriers.WEAKENING, guard.barrier)),
        last_barrier=xp.where(begin, first * limits.step**2 * 200, guard.last_barrier),
        knocks=knocks,
        former_gap=xp.where(weaken, gap, guard.former_gap),
    )
    return guard, near & ~begin & ~on_edge & (~raised | (centred & last)), on_edge


def _mind_horizons(
    problem: Problem,
    facts: Facts,
    state: State,
    point: Point,
    guard: Guard,
    near: Array,
    stopping: Array,
    lost_rank: Array,
    accepted: Array,
) -> tuple[Guard, Array, Array]:
    """Look for divergence. Returns the guard, the fits that may end, and the separated ones."""
    spec = problem.spec
    xp, limits = spec.xp, spec.limits
    # When the weights of the diverging rows vanish, so does their direction from the new step.
    lost_rank = lost_rank & (state.n_iter > 0)
    step, decrement = choose(lost_rank, state.point[2:4], point[2:4], xp)
    typical = xp.abs(facts.reference) / facts.count
    if spec.model.family.scale is not None:
        typical = xp.minimum(typical, 1.0)
    calm = decrement <= typical * limits.step + point.floor
    settled = decrement <= typical * limits.eps**0.6 + point.floor
    if facts.infinite is not None:  # Their deviance falls without limit, and so never settles.
        calm = calm | ((facts.infinite > 0) & (state.n_iter >= 8))
    unbarred = guard.barrier <= guard.last_barrier
    # Steps that still shrink fast are converging, and need no look at the rows.
    lingers = (calm | near) & (point.decrement > state.point.decrement / 100)
    doubtful = lingers | lost_rank if spec.tol is not None else lingers | lost_rank | near
    suspect = (stopping | (accepted & unbarred & doubtful)) & far_reaching(spec, facts, step)
    moving, resistance = drift_of(problem, facts, point.coef, step, suspect)

    patience = guard.patience + xp.astype(moving & (settled | near), spec.dtype)
    decisive = settled | near | stopping | lost_rank
    proved = resistance < xp.where(decisive, 1e-3, limits.eps**0.7 + 0 * typical)
    separated = moving & (proved | (patience >= _PATIENCE) | (lost_rank & calm))
    guard = guard._replace(patience=patience, direction=xp.where(separated[:, None], step, guard.direction))
    return guard, near & ~separated if spec.tol is not None else near & ~moving, separated
