"""From the end of the search to the solution: the verdict, the least norm, and the user's coordinates."""

from typing import Any, NamedTuple

from xglm._irls.loop import Watcher, iterate
from xglm._irls.separation import limit_totals
from xglm._irls.start import Facts
from xglm._irls.state import Ending, Safeguards, State
from xglm._irls.step_halving import STEP_HALVING
from xglm._irls.verdict import judge
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.dependence import NullSpace, orthonormal
from xglm._linalg.factor import kept_columns
from xglm._linalg.products import apply, choose, stretch_all
from xglm._problem.problem import Problem
from xglm._problem.solution import Core, Solution, present
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import tree_map


class _Estimates(NamedTuple):
    """The part of `Core` that depends on the null spaces."""

    coef: Array
    packed: Array
    unknown: Array
    aliased: Array
    lengths: Array
    noise: Array
    diverging: Array
    direction: Array | None


def run(problem: Problem, count: int, safeguards: Safeguards, watch: Watcher | None = None) -> Solution:
    facts, state = safeguards.begin(problem, count)
    return finish(problem, facts, safeguards, iterate(problem, facts, safeguards, state, watch))


class LeastObjective(NamedTuple):
    value: Array  #: The penalised deviance.
    coef: Array
    zeros: Array | None  #: As in `Measure`.
    status: Array


def least_objective(problem: Problem, count: int) -> LeastObjective:
    """A fit of which only the objective is wanted, and no covariance."""
    facts, state = STEP_HALVING.begin(problem, count)
    state = iterate(problem, facts, STEP_HALVING, state)
    memory, point, value = state.memory, state.point, state.memory.objective
    if memory.limit.direction is not None:
        value = value + limit_totals(problem, facts, point.coef, point.alpha, memory.limit.direction).deviance
    status = judge(problem, facts, memory.evidence._replace(point=point))
    return LeastObjective(value=value, coef=point.coef, zeros=memory.evidence.measure.zeros, status=status)


def finish(problem: Problem, facts: Facts, safeguards: Safeguards, state: State) -> Solution:
    spec = problem.spec
    xp, ending = spec.xp, safeguards.evidence(problem, facts, state)
    limit, measured, root = ending.limit, ending.evidence.measure, ending.information.factor.root
    status = judge(
        problem if limit is None else problem._replace(held=limit.null.dependent),
        facts,
        ending.evidence,
        ending.information,
    )
    if ending.rank_changed is not None:
        # Vanishing or exploding weights change the rank as a matter of course.
        changed = ending.rank_changed & (status & int(Status.SEPARATED | Status.BOUNDARY) == 0)
        status = status | xp.astype(changed, xp.int32) * int(Status.RANK_CHANGED)

    estimates = _of_full_rank(problem, ending.coef, root)
    count = xp.astype(facts.count, xp.int32)
    deviance, pearson, distance, perfect = measured.deviance, measured.pearson, None, 0
    if spec.can_separate:
        distance = xp.zeros_like(deviance)
    if limit is not None:
        estimates = _with_null_spaces(problem, facts, ending, estimates)
        if limit.direction is not None:
            totals = limit_totals(problem, facts, estimates.coef, state.point.alpha, estimates.direction)
            distance, perfect = totals.distance.value, xp.astype(totals.perfect, xp.int32)
            deviance, pearson = deviance + totals.deviance, None if pearson is None else pearson + totals.pearson
    infinite = None if measured.zeros is None else measured.zeros > 0
    # Rounding can take an exact fit below 0.
    deviance = (
        xp.maximum(deviance, 0.0) if infinite is None else xp.where(infinite, deviance, xp.maximum(deviance, 0.0))
    )
    core = core_of(
        problem,
        estimates,
        count=count,
        perfect=perfect,
        status=status,
        deviance=deviance,
        infinite=infinite,
        pearson=pearson,
        alpha=state.point.alpha,
        n_iter=state.n_iter,
        distance=distance,
    )

    def void() -> Core:
        empty = choose(facts.invalid, tree_map(xp.zeros_like, core), core, xp)
        lengths = xp.where(facts.invalid[:, None], 1.0, core.lengths)
        return empty._replace(status=xp.where(facts.invalid, int(Status.INVALID_DATA), core.status), lengths=lengths)

    return present(spec, spec.backend.unless_skipped(facts.invalid, void, core))


def core_of(
    problem: Problem, estimates: _Estimates, count: Array, perfect: Array, status: Array, **figures: Any
) -> Core:
    """`perfect` counts the rows that are predicted perfectly, among the `count` in use."""
    spec = problem.spec
    xp, size = spec.xp, estimates.coef.shape[1]
    rank = size - xp.sum(xp.astype(estimates.aliased, xp.int32), axis=1, dtype=xp.int32)
    df_resid = df_scale = count - rank
    if estimates.unknown is not estimates.aliased:
        df_scale = count - perfect - size + xp.sum(xp.astype(estimates.unknown, xp.int32), axis=1, dtype=xp.int32)
    if problem.ridge is not None:
        root = estimates.packed * spec.floats(~estimates.unknown)[:, None, :]
        shrunk = xp.vecdot(xp.vecdot(root, root), problem.ridge)
        df_resid, df_scale = spec.floats(df_resid) + shrunk, spec.floats(df_scale) + shrunk
    saturated = df_resid <= (0 if problem.ridge is None else spec.limits.step)
    core = Core(
        center=problem.center,
        rank=rank,
        count=count,
        df_resid=df_resid,
        df_scale=df_scale,
        status=status | xp.astype(saturated, xp.int32) * int(Status.SATURATED),
        **estimates._asdict(),
        **figures,
    )
    return stretch_all(core, status.shape[0], xp)


def _of_full_rank(problem: Problem, coef: Array, root: Array) -> _Estimates:
    """In the centred columns, if nothing is lacking but what a shared basis has left out."""
    spec, basis = problem.spec, problem.basis
    xp = spec.xp
    none = xp.zeros_like(coef, dtype=xp.bool)
    estimates = _Estimates(
        coef=coef,
        packed=root,
        unknown=none,
        aliased=none,
        lengths=spec.backend.full((1, coef.shape[1]), 1.0, coef),
        noise=xp.zeros_like(coef[:, 0]),
        diverging=none,
        direction=xp.zeros_like(coef) if spec.can_separate else None,
    )
    if basis is None:
        return estimates
    aliased = kept_columns(basis.rank.rank, root, spec.backend) == 0
    return estimates._replace(
        coef=apply(basis.forward, coef, xp),
        packed=xp.matmul(basis.forward, root) + basis.rank.null,
        unknown=aliased,
        aliased=aliased,
        lengths=basis.rank.lengths,
        noise=basis.rank.noise,
    )


def _with_null_spaces(problem: Problem, facts: Facts, ending: Ending, plain: _Estimates) -> _Estimates:
    spec, design, limit, rank = problem.spec, facts.null, ending.limit, ending.information.rank
    assert design is not None and limit is not None
    xp, rest = spec.xp, limit.null
    plain = stretch_all(plain, plain.coef.shape[0], xp)
    squares = facts.extents**2 + (0.0 if problem.center is None else problem.center**2 * facts.count[:, None])
    lengths, noise = xp.where(squares > 0, xp.sqrt(squares), 1.0), xp.full_like(plain.noise, spec.limits.clear)
    movable = xp.ones_like(facts.invalid)
    if rank is not None:
        whole = ~xp.any(rest.dependent, axis=1)
        truncated = NullSpace(
            vectors=recenter(rank.null / rank.lengths[:, :, None], problem.center, xp),
            dependent=kept_columns(rank.rank, plain.coef, spec.backend) == 0,
        )
        design, rest, noise = choose(whole, (truncated, truncated, rank.noise), (design, rest, noise), xp)
        movable = ~(whole & ending.rank_changed)  # A direction that was lost on the way still changes η.

    def deficient() -> _Estimates:
        start = plain._replace(lengths=lengths, noise=noise, direction=limit.direction)
        found = undetermined(problem, start, design, rest)
        return found._replace(coef=xp.where(movable[:, None], found.coef, plain.coef))

    return spec.backend.when(rest.dependent, deficient, plain._replace(unknown=xp.zeros_like(plain.unknown)))


def undetermined(problem: Problem, estimates: _Estimates, design: NullSpace, rest: NullSpace) -> _Estimates:
    """Take the least norm along the `design`'s null space. What more the `rest` of the rows leave open diverges."""
    spec, center = problem.spec, problem.center
    xp, backend, lengths = spec.xp, spec.backend, estimates.lengths[:, :, None]
    unknown = design.dependent | rest.dependent
    open_ways = xp.where((unknown & ~design.dependent)[:, None, :], rest.vectors, 0.0)
    moving = (estimates.coef[:, :, None], estimates.packed, open_ways)
    moving = moving if estimates.direction is None else (*moving, estimates.direction[:, :, None])

    def least_norm() -> tuple[tuple[Array, ...], Array]:
        given = as_given(spec, design.vectors, center)
        basis, centred = orthonormal(given, backend, design.vectors)
        shorter = tuple(
            without_traces(
                spec, a - xp.matmul(centred, xp.matmul(basis.mT, uncenter(a, center, xp))), a, a is open_ways
            )
            for a in moving
        )
        return shorter, orthonormal(given * lengths, backend)[0]

    (coef, root, open_ways, *direction), null = backend.when(
        design.dependent, least_norm, (moving, xp.zeros_like(open_ways))
    )
    open_ways = as_given(spec, open_ways, center)
    scaled = open_ways * lengths
    scaled = backend.when(design.dependent, lambda: scaled - xp.matmul(null, xp.matmul(null.mT, scaled)), scaled)
    return estimates._replace(
        coef=coef[:, :, 0],
        packed=root + null + orthonormal(scaled, backend)[0],
        unknown=unknown,
        aliased=design.dependent,
        diverging=xp.any(open_ways != 0, axis=2),
        direction=direction[0][:, :, 0] if direction else None,
    )


def without_traces(spec: Spec, values: Array, before: Array, wanted: bool) -> Array:
    """Zero the entries that have cancelled to rounding."""
    xp = spec.xp
    return xp.where(xp.abs(values) > spec.limits.clear * xp.abs(before), values, 0.0) if wanted else values


def as_given(spec: Spec, vectors: Array, center: Array | None) -> Array:
    """Null vectors for the columns as given, with an exact 0 for an intercept that takes no part."""
    if center is None:
        return vectors
    xp = spec.xp
    terms = uncenter(xp.abs(vectors), -xp.abs(center), xp)
    return without_traces(spec, uncenter(vectors, center, xp), terms, True)
