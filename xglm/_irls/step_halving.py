"""The safeguards for hard fits: step halving, Householder QR, a barrier at the edges, and the search for separation."""

from functools import partial
from typing import Any, NamedTuple

from xglm._irls.central_path import CentralPath, follow_path, goes_too_near, is_centred, no_barrier, path_ends
from xglm._irls.damping import Damping, adapt, is_rough, is_too_long
from xglm._irls.least_squares import Solved, collect, factorise, good_for_results, upgrade
from xglm._irls.measures import Measure, no_worse, valid
from xglm._irls.newton import (
    Checks,
    Evaluation,
    Point,
    Trial,
    aim,
    information,
    reaches_aim,
    steps_by_information,
    unevaluated_point,
)
from xglm._irls.separation import Limit, is_separated, remaining, separate, without_null_part
from xglm._irls.start import Facts, Start, first_estimate, first_held
from xglm._irls.state import Ending, State
from xglm._irls.valid_start import valid_coefficients
from xglm._irls.verdict import (
    Evidence,
    Movement,
    bounded_movement,
    falls_for_ever,
    is_short,
    judge,
    movement_of,
    proves_finite,
    touches,
)
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.rows import Whole
from xglm._problem.spec import Spec
from xglm._problem.subsets import for_some
from xglm._status import Status
from xglm_backends import Array

_TRIPS_FOR_EACH_STEP, _SPARE_TRIPS = 4, 60  # For rejected trials, and those that take no step.
_SUFFICIENT_FALL = 0.1  # Armijo's rule: the share of its promised fall that a step must deliver.
_MOST_HALVINGS = 24  # The first two halve the step and the rest take a fifth, which comes to ε.
_MOST_PROMISED = 4  # The deviance is not negative, so a step that promises many times all of it is far too long.
_MOST_IDLE_STEPS = 6  # Steps in a row that lower neither the objective nor the decrement are rounding errors.
_SUM_ROUNDINGS = 32  # In units of ε: the error of a sum over the rows.
_POLE_HALVINGS = 6  # After so many, a step may cross a pole after all.
_STEPS_BY_STEP = 10  # Nearly every separation shows in a step by then. After that the coefficients take turns.
_SLOW = 0.1  # A separated fit's decrement falls by 1/e at each step, and a converging one's far faster.
_CHEAP_FIRTH_STEPS = 3  # Most fits end before the exact curvature of Firth's penalty would pay.


class Memory(NamedTuple):
    evidence: Evidence  #: For the state's point, which it leaves out.
    objective: Array  #: The penalised deviance there.
    barrier_value: Array | None
    beyond_pole: Array | None  #: Whether the means on some side of a pole disagree in sign with their responses.
    fraction: Array  #: How much of the point's step the trial takes. 0 evaluates the point anew.
    halvings: Array
    idle_steps: Array
    limit: Limit
    path: CentralPath | None
    damping: Damping | None  #: None for a power link, whose weights do not underflow.
    rank_changed: Array


class StepHalving:
    def begin(self, problem: Problem, count: int) -> tuple[Facts, State]:
        return self.state_at(problem, first_estimate(problem, count, thorough=True))

    def state_at(self, problem: Problem, start: Start) -> tuple[Facts, State]:
        """The point is the anchor, which takes the place of a first estimate that proves worse."""
        spec, facts = problem.spec, start.facts
        xp, model, anchor, no = spec.xp, spec.model, facts.anchor, spec.xp.zeros_like(facts.invalid)
        assert facts.null is not None
        if model.edges and not _anchor_is_mean(problem):
            anchor = valid_coefficients(problem._replace(held=facts.null.dependent), facts, anchor)
        point = unevaluated_point(problem, start, anchor, checked=True)
        zero, unknown = xp.zeros_like(facts.unit), point.scatter
        path = no_barrier(spec, facts) if model.edges else None
        measured = Measure(
            deviance=unknown,
            pearson=unknown if spec.scale is None else None,
            zeros=zero if model.infinite_at_zero else None,
            span=point.span,
        )
        evidence = Evidence(
            point=None,
            measure=measured,
            movement=Movement(drift=unknown, score_share=unknown, pressure=zero, barrier_share=zero),
            barrier=None if path is None else path.barrier,
            separated=no if spec.can_separate else None,
        )
        memory = Memory(
            evidence=evidence,
            objective=unknown,
            barrier_value=zero if model.edges else None,
            beyond_pole=no if model.has_pole else None,
            fraction=zero + 1,
            halvings=zero,
            idle_steps=zero,
            limit=Limit(
                direction=xp.zeros_like(anchor) if spec.can_separate else None,
                null=facts.null._replace(dependent=first_held(spec, facts.null)),
            ),
            path=path,
            damping=None if model.eta_has_units else Damping(strength=zero, last=zero),
            rank_changed=no,
        )
        n_iter = xp.astype(zero, xp.int32)
        state = State(point=point, trial=start.coef, n_iter=n_iter, trips=n_iter, active=~facts.invalid, memory=memory)
        return facts, state

    def most_trips(self, spec: Spec) -> int:
        return min(_TRIPS_FOR_EACH_STEP * spec.max_iter + _SPARE_TRIPS, 2**31 - 1)

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        memory: Memory = state.memory
        return remaining(problem, memory.limit), Trial(
            coef=state.trial,
            alpha=state.point.alpha,
            active=state.active,
            householder=state.point.solved.householder,
            exact_firth=state.n_iter >= _CHEAP_FIRTH_STEPS if problem.spec.firth else None,
            barrier=None if memory.path is None else memory.path.barrier,
            damping=None
            if memory.damping is None or problem.spec.backend.known_zero(memory.damping.strength)
            else memory.damping.strength,
            origin=state.point.coef,
            first=None if _anchor_is_known(problem) else state.active & (state.n_iter == 0),
        )

    def accepts(self, problem: Problem, facts: Facts, state: State, found: Evaluation) -> Array:
        """A trial must have valid means, and lower the objective by enough."""
        spec, memory, checks = problem.spec, state.memory, found.checks
        xp, deviance = spec.xp, checks.measure.deviance
        promised = memory.fraction * state.point.step.decrement
        enough = _fall(memory, found) >= _SUFFICIENT_FALL * promised - _rounding(spec, facts, state)
        ridged = deviance if spec.firth else _objective(found, deviance)
        anchor = facts.null_deviance if checks.origin_deviance is None else checks.origin_deviance
        better = xp.where(state.n_iter == 0, no_worse(spec, ridged, anchor), enough)
        if memory.path is not None:
            near = goes_too_near(spec, checks, memory.path.barrier)
            better = better & ~xp.where(state.n_iter == 0, touches(spec, facts, checks.measure), near)
        if checks.agreement is not None:
            # Such a step has jumped the pole, whose infinite deviance would bar the way back.
            better = better & (memory.beyond_pole | (memory.halvings >= _POLE_HALVINGS) | ~_beyond_pole(spec, checks))
        sums = _objective(found, deviance) + xp.sum(found.sums.score, axis=1) + xp.sum(found.sums.gram, axis=(1, 2))
        return state.active & valid(spec, checks.measure) & xp.isfinite(sums) & (better | (memory.fraction == 0))

    def advance(
        self, problem: Problem, facts: Facts, state: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        spec, before = problem.spec, state
        xp, old = spec.xp, state.memory
        stranded = accepted & ~xp.isfinite(point.step.decrement)  # So many weights have underflowed.
        accepted = accepted & ~stranded
        state = _take(problem, facts, state, found, point, accepted)
        memory, point = state.memory, state.point

        evidence = memory.evidence._replace(point=point)
        ends = accepted & (judge(problem, facts, evidence) & int(Status.NOT_CONVERGED) == 0)
        content = _content(spec, before, state) | (memory.idle_steps > 0)
        if evidence.barrier is not None:
            content = xp.where(evidence.barrier.strength > 0, path_ends(spec, facts, evidence), content)
        ends = ends & content
        stuck = (memory.halvings > _MOST_HALVINGS) | (~accepted & (old.fraction == 0))
        spent = stuck | (memory.idle_steps >= _MOST_IDLE_STEPS) | (state.n_iter >= spec.max_iter)
        again = xp.zeros_like(ends)  # Whether the problem has changed, so that the point must be evaluated anew.
        if memory.path is not None:
            path, fraction = follow_path(
                spec, facts, memory.path, evidence, found.checks, accepted, old.fraction, memory.fraction
            )
            fraction = xp.where(before.n_iter == 0, memory.fraction, fraction)
            moves = state.active & ~ends & ~spent
            again = moves & (path.barrier.strength != memory.path.barrier.strength)
            memory = memory._replace(path=choose(moves, path, memory.path, xp), fraction=fraction)
        if memory.damping is not None:
            going = state.active & ~ends & (state.n_iter < spec.max_iter)
            damping, lost, anew = _damp(spec, facts, before, state, accepted, stranded)
            if memory.path is not None:
                damping = damping._replace(strength=xp.where(memory.path.barrier.strength > 0, 0.0, damping.strength))
            again = again | (going & anew)
            spent = spent & ~(going & accepted & (memory.damping.strength > 0))
            memory = memory._replace(damping=damping, halvings=xp.where(lost, 0.0, memory.halvings))
        coef = point.coef
        if spec.can_separate:
            far_out = (state.n_iter > _STEPS_BY_STEP) & (state.n_iter % 2 == 0) | stranded
            if old.damping is not None:
                far_out = far_out | ((old.damping.strength > 0) & (state.trips % 2 == 0))
            wanted = (accepted & ~ends & _suspect(problem, before, state, evidence, spent | far_out)) | stranded
            limit, proved = for_some(
                wanted,
                separate,
                problem,
                (facts, point.coef, point.step.change, memory.limit, wanted, far_out),
                (memory.limit, xp.zeros_like(wanted)),
            )
            memory, again = memory._replace(limit=limit), again | proved
            if not spec.model.edges:  # Beside an edge, even rounding could make a mean invalid.
                coef = xp.where(proved[:, None], without_null_part(spec, coef, limit.null), coef)

        active = state.active & (again | ~(ends | spent))
        fraction = xp.where(again, 0.0, memory.fraction)
        trial = xp.where((active & (fraction > 0))[:, None], coef + fraction[:, None] * point.step.change, coef)
        return state._replace(
            point=point._replace(coef=coef), trial=trial, active=active, memory=memory._replace(fraction=fraction)
        )

    def evidence(self, problem: Problem, facts: Facts, state: State) -> Ending:
        spec, memory, point = problem.spec, state.memory, state.point
        xp, rows, evidence = spec.xp, remaining(problem, memory.limit), memory.evidence._replace(point=point)
        coef, solved, wanted = point.coef, point.solved, ~facts.invalid
        stale = xp.zeros_like(wanted)
        if spec.tol is None:  # The last step is known, and squares the error for nothing.
            optimal = judge(problem, facts, evidence) & ~int(Status.SEPARATED) == 0
            if evidence.barrier is not None:  # So short a step stays inside the barrier.
                optimal = optimal | (is_centred(point, evidence.barrier) & (evidence.movement.drift < 0.5))
            coef = xp.where(optimal[:, None], coef + point.step.change, coef)
            stale = optimal & ~(bounded_movement(spec, facts, point).drift <= spec.limits.negligible_drift)
        if evidence.barrier is not None:
            stale = stale | (evidence.barrier.strength > 0)
        question = partial(information, spec, coef, point.alpha, measured=True)

        def taken_anew() -> tuple[Solved, Measure]:
            sums = collect(rows, question, point.solved.householder)
            return factorise(rows, question, sums, point.solved.householder, wanted, good_for_results), sums.extra

        if steps_by_information(spec):
            rough = wanted & ~stale & ~solved.householder & ~good_for_results(rows, solved.factor)
            found = upgrade(rows, question, solved, rough), evidence.measure
            solved, measured = spec.backend.when(stale, lambda: choose(stale, taken_anew(), found, xp), found)
        else:
            solved, measured = taken_anew()
        changed = memory.rank_changed
        if solved.rank is not None and point.solved.rank is not None:
            changed = changed | (solved.rank.rank != point.solved.rank.rank)
        evidence = evidence._replace(measure=measured, separated=is_separated(spec, memory.limit))
        return Ending(coef=coef, evidence=evidence, information=solved, limit=memory.limit, rank_changed=changed)


STEP_HALVING = StepHalving()


def _anchor_is_mean(problem: Problem) -> bool:
    return problem.spec.intercept and not problem.with_offset


def _anchor_is_known(problem: Problem) -> bool:
    """Whether the null deviance stands for the anchor's. Over many pieces it is lower, but a start must beat it too."""
    return _anchor_is_mean(problem) and (isinstance(problem.rows, Whole) or problem.start is not None)


def _objective(found: Evaluation, deviance: Array) -> Array:
    return deviance if found.penalty is None else deviance + found.penalty


def _fall(memory: Memory, found: Evaluation) -> Array:
    """In the objective from the point to the trial, at the point's theta."""
    fall = memory.objective - _objective(
        found, found.checks.measure.deviance if found.theta is None else found.theta.deviance
    )
    if memory.path is None:
        return fall
    return fall + 2 * memory.path.barrier.strength * (memory.barrier_value - found.checks.barrier)


def _size(spec: Spec, memory: Memory, point: Point) -> Array:
    """How far the objective could fall at most, roughly."""
    measured = memory.evidence.measure
    size = spec.xp.abs(measured.deviance) + (point.coef.shape[1] if spec.firth else 0)
    size = size + spec.xp.abs(memory.objective - measured.deviance)
    if memory.path is not None:
        size = size + 2 * memory.path.barrier.strength * memory.barrier_value
    return size if measured.zeros is None else size + 2 * measured.zeros


def _rounding(spec: Spec, facts: Facts, state: State) -> Array:
    """A bound on the error of the objective: that of its sum, and the effect of rounding η.

    No term grows when weights underflow, so a step that raises the objective is never let through.
    """
    xp, point, eps = spec.xp, state.point, spec.limits.eps
    size, terms = _size(spec, state.memory, point), facts.extents * point.coef
    eta_squares = xp.vecdot(terms, terms) * terms.shape[1] + facts.count * facts.eta_floor
    by_eta = xp.minimum(size * point.eta_noise, point.score_squares * eta_squares * (_SUM_ROUNDINGS * eps) ** 2)
    bound = _SUM_ROUNDINGS * eps * size + 2 * xp.sqrt(by_eta) + point.eta_noise
    # Coefficients so large that they blur the objective get no allowance for it.
    return xp.minimum(bound, eps**0.5 * (size + xp.abs(facts.null_deviance)) + eps * facts.count * point.scatter)


def _beyond_pole(spec: Spec, checks: Checks) -> Array:
    return spec.xp.min(checks.agreement, axis=1) < 0


def _take(problem: Problem, facts: Facts, state: State, found: Evaluation, point: Point, accepted: Array) -> State:
    """Move the accepted fits to the new point, and halve the steps of the others."""
    spec, old, checks = problem.spec, state.memory, found.checks
    xp, barrier = spec.xp, found.trial.barrier
    stepped = accepted & ((old.fraction > 0) | (state.n_iter == 0))
    short = is_short(spec, facts, point, checks.measure)
    if barrier is not None:
        short = short | is_centred(point, barrier) | falls_for_ever(spec, facts, checks.measure)
    damped = xp.zeros_like(short) if found.trial.damping is None else found.trial.damping > 0
    movement = movement_of(remaining(problem, old.limit), facts, point, barrier, accepted & short & ~damped)
    evidence = Evidence(
        point=None,
        measure=checks.measure,
        movement=movement._replace(
            drift=xp.where(damped, xp.inf, movement.drift), score_share=xp.where(damped, xp.inf, movement.score_share)
        ),
        barrier=barrier,
        separated=is_separated(spec, old.limit),
    )
    progress = (_fall(old, found) > _rounding(spec, facts, state)) | (
        point.step.decrement < state.point.step.decrement / 2
    )
    if point.theta is not None:
        progress = progress | (point.theta.decrement > spec.limits.step**2)
    new = old._replace(
        evidence=evidence,
        objective=_objective(found, checks.measure.deviance),
        barrier_value=checks.barrier,
        beyond_pole=None if checks.agreement is None else _beyond_pole(spec, checks),
        halvings=xp.zeros_like(old.halvings),
        idle_steps=xp.where(progress | (old.fraction == 0) | (state.n_iter == 0), 0.0, old.idle_steps + 1),
    )
    most = _MOST_PROMISED * _size(spec, new, point) + point.eta_noise
    new = new._replace(fraction=xp.where((point.step.decrement > most) & (most > 0), most / point.step.decrement, 1.0))
    if point.solved.rank is not None and state.point.solved.rank is not None:
        comparable = (state.n_iter > 0) | (problem.start is None)
        changed = comparable & (point.solved.rank.rank != state.point.solved.rank.rank)
        new = new._replace(rank_changed=old.rank_changed | changed)

    shorter = xp.where(old.halvings < 2, old.fraction / 2, old.fraction / 5)
    halved = old._replace(fraction=xp.where(state.n_iter == 0, 0.0, shorter), halvings=old.halvings + 1)
    point, memory = choose(accepted, (point, new), (state.point, halved), xp)
    return state._replace(point=point, n_iter=state.n_iter + xp.astype(stepped, xp.int32), memory=memory)


def _damp(
    spec: Spec, facts: Facts, before: State, after: State, accepted: Array, stranded: Array
) -> tuple[Damping, Array, Array]:
    """The next damping, the fits that have lost their way, and those whose point must be evaluated anew."""
    xp, old, memory, point = spec.xp, before.memory, after.memory, after.point
    lost = is_rough(spec, point)
    if memory.path is None:
        lost = lost | is_too_long(memory.halvings, xp.where(accepted, memory.fraction, 1.0))
    else:  # An edge shortens steps too, and has its own remedy.
        lost = lost & (memory.path.barrier.strength == 0)
    lost = (lost & (after.n_iter > 0)) | (stranded & (old.fraction == 0))
    size = _size(spec, memory, point)
    typical = xp.where(size > 0, size, xp.abs(facts.null_deviance)) / facts.count
    settled = accepted & (point.step.decrement <= aim(spec, point))
    damping = adapt(spec, old.damping, typical, lost, accepted & (old.fraction == 1), settled)
    return damping, lost, lost | (settled & (old.damping.strength > 0))


def _content(spec: Spec, before: State, after: State) -> Array:
    """Whether the search has reached its aim, or under `tol`, whether a whole step changed the deviance by less."""
    point = after.point
    if spec.tol is None:
        return reaches_aim(spec, point)
    deviance = after.memory.evidence.measure.deviance
    change = spec.xp.abs(deviance - before.memory.evidence.measure.deviance)
    small = change < max(spec.tol, 10 * spec.limits.eps) * (1 + spec.xp.abs(deviance))
    return (small & (before.memory.fraction == 1)) | (point.step.decrement <= point.eta_noise + point.score_noise)


def _suspect(problem: Problem, before: State, after: State, evidence: Evidence, spent: Array) -> Array:
    """Whether to look for separation. It costs passes, so a fit that is converging fast is left alone."""
    slow = after.point.step.decrement > _SLOW * before.point.step.decrement
    if isinstance(problem.rows, Whole):  # In memory a look is cheap, and saves the steps before they would slow.
        slow = slow | (before.n_iter == 0)
    return (slow | spent) & ~proves_finite(evidence.movement)


def rank_in_use(xp: Any, state: State) -> Array:
    """The number of coefficients that the last step could move."""
    held, truncated = state.memory.limit.null.dependent, state.point.solved.rank
    rank = held.shape[1] if truncated is None else truncated.rank
    return rank - xp.sum(xp.astype(held, xp.int32), axis=1, dtype=xp.int32)
