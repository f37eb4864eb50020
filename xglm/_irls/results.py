"""From the end of a search to the solution: the status, the degrees of freedom, and the user's coordinates.

Where the design lacks rank, with N an orthonormal basis of its null space, the estimate is (I − NNᵀ)β: the one of
least norm, as in NAG's routines. Where a fit is separated, whatever more its remaining rows leave open diverges.
"""

from typing import Any, NamedTuple

from xglm._irls.convergence import status_of, with_losses, with_saturation
from xglm._irls.least_squares import damping
from xglm._irls.loop import Ending, State
from xglm._irls.rounding import losses_in_rounding, with_less_cancellation
from xglm._irls.separation.detect import separated_totals
from xglm._irls.start import DataSummary
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.dependence import NullSpace, orthonormal
from xglm._linalg.factor import Factor, kept_columns
from xglm._linalg.products import apply, choose, stretch_all
from xglm._problem.problem import Problem
from xglm._problem.solution import Estimates, Solution, present
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.numpy.arrowhead import Arrow, nonzero_columns
from xglm_backends.trees import tree_map


class Coefficients(NamedTuple):
    """The fields of `Estimates` that depend on the null spaces."""

    coef: Array
    root_and_null: Array
    unknown: Array
    aliased: Array
    lengths: Array
    noise: Array
    diverging: Array
    direction: Array | None


def solution_of(problem: Problem, summary: DataSummary, state: State, ending: Ending) -> Solution:
    """Have the end of a search checked, and report it."""
    spec, xp, point = problem.spec, problem.spec.xp, state.point
    status = status_of(problem, summary, ending.diagnostics, ending.information)
    deviance, pearson, zeros, _ = ending.diagnostics.goodness
    coefficients = of_full_rank(problem, ending.coef, ending.information.factor.r_inverse)
    distance, perfect = xp.zeros_like(deviance) if spec.can_separate else None, 0
    if ending.separation is not None:
        coefficients = _with_null_spaces(problem, summary, ending, coefficients)
        if spec.can_separate:
            totals = separated_totals(problem, summary, coefficients.coef, point.alpha, coefficients.direction)
            distance, perfect = totals.distance.value, xp.astype(totals.perfect, xp.int32)
            deviance, pearson = deviance + totals.deviance, None if pearson is None else pearson + totals.pearson
    if spec.data_bits is not None and (spec.model.boundaries or spec.can_separate):
        status, coefficients = _before_rounding(problem, status, coefficients)
    infinite = None if zeros is None else zeros > 0
    positive = xp.maximum(deviance, 0.0)  # Rounding can take an exact fit below 0.
    estimates = estimates_of(
        problem,
        coefficients,
        count=xp.astype(summary.count, xp.int32),
        perfect=perfect,
        status=status,
        idle=_idle_coefficients(problem, coefficients, ending.information.factor) if spec.penalty.has_corners else 0,
        deviance=positive if infinite is None else xp.where(infinite, deviance, positive),
        infinite=infinite,
        pearson=pearson,
        alpha=point.alpha,
        alpha_information=None if point.theta is None else point.theta.information,
        n_iter=state.n_iter,
        distance=distance,
    )
    estimates = stretch_all(estimates, status.shape[0], xp)

    def without_invalid() -> Estimates:
        empty = tree_map(xp.zeros_like, estimates)._replace(
            status=estimates.status, lengths=xp.ones_like(estimates.lengths)
        )
        return choose(summary.invalid, empty, estimates, xp)

    return present(spec, spec.backend.unless_skipped(summary.invalid, without_invalid, estimates))


def _before_rounding(problem: Problem, status: Array, coefficients: Coefficients) -> tuple[Array, Coefficients]:
    """Flag what float32 cannot hold. The last iterate of a failed fit is moved, so that its means stay valid there."""
    spec, xp, coef = problem.spec, problem.spec.xp, coefficients.coef
    losses = losses_in_rounding(problem, coef, coefficients.root_and_null, coefficients.direction)
    if spec.intercept and spec.model.boundaries:
        failed = (status & int(Status.NOT_CONVERGED) != 0) & xp.isfinite(losses.inwards)
        coef = coef + xp.where(failed, losses.inwards, 0.0)[:, None] * spec.backend.eye(coef.shape[1], coef)[:1, :]
    return with_losses(spec, status, losses), coefficients._replace(coef=coef)


def estimates_of(
    problem: Problem,
    coefficients: Coefficients,
    count: Array,
    perfect: Array,
    status: Array,
    idle: Array = 0,
    **figures: Any,
) -> Estimates:
    """Add the rank and the degrees of freedom. Of the `count` rows in use, `perfect` are predicted perfectly.

    The `idle` coefficients of a lasso count for no rank.
    """
    spec = problem.spec
    xp, size = spec.xp, coefficients.coef.shape[1]
    rank = size - xp.sum(xp.astype(coefficients.aliased, xp.int32), axis=1, dtype=xp.int32)
    rank, size = rank - idle, size - idle
    df_resid = df_scale = count - rank
    if coefficients.unknown is not coefficients.aliased:
        df_scale = count - perfect - size + xp.sum(xp.astype(coefficients.unknown, xp.int32), axis=1, dtype=xp.int32)
    if spec.penalty.has_strength:  # The leverages add up to the rank less this trace.
        root = coefficients.root_and_null * spec.floats(~coefficients.unknown)[:, None, :]
        shrunk = xp.vecdot(xp.vecdot(root, root), spec.penalty.curvature(coefficients.coef, problem.strength, xp))
        df_resid, df_scale = spec.floats(df_resid) + shrunk, spec.floats(df_scale) + shrunk
    return Estimates(
        center=problem.center,
        rank=rank,
        count=count,
        df_resid=df_resid,
        df_scale=df_scale,
        status=with_saturation(spec, status, df_resid),
        **coefficients._asdict(),
        **figures,
    )


def _idle_coefficients(problem: Problem, coefficients: Coefficients, factor: Factor) -> Array:
    """Count those that a lasso holds at 0, and the active ones that only its damping tells apart from the others."""
    spec, xp = problem.spec, problem.spec.xp
    root = coefficients.root_and_null * spec.floats(~coefficients.unknown)[:, None, :]
    inactive = xp.sum(spec.floats((coefficients.coef == 0) & (problem.lasso != 0)), axis=1)
    dependent = xp.vecdot(xp.vecdot(root, root), damping(problem, factor.lengths**2))
    return xp.astype(inactive + xp.where(xp.isfinite(dependent), xp.round(dependent), 0.0), xp.int32)


def of_full_rank(problem: Problem, coef: Array, r_inverse: Array) -> Coefficients:
    """Return the coefficients of the centred columns, if no rank is lacking but what a shared basis has left out."""
    spec, xp, basis = problem.spec, problem.spec.xp, problem.basis
    none = xp.zeros_like(coef, dtype=xp.bool)
    coefficients = Coefficients(
        coef=coef,
        root_and_null=r_inverse,
        unknown=none,
        aliased=none,
        lengths=spec.backend.full((1, coef.shape[1]), 1.0, coef),
        noise=xp.zeros_like(coef[:, 0]),
        diverging=none,
        direction=xp.zeros_like(coef) if spec.can_separate else None,
    )
    if basis is None:
        return coefficients
    return coefficients._replace(
        coef=apply(basis.forward, coef, xp),
        root_and_null=xp.matmul(basis.forward, r_inverse) + basis.rank.null,
        unknown=basis.lacking,
        aliased=basis.lacking,
        lengths=basis.rank.lengths,
        noise=basis.rank.noise,
    )


def _with_null_spaces(problem: Problem, summary: DataSummary, ending: Ending, plain: Coefficients) -> Coefficients:
    """Allow for the null spaces of the design and of the remaining rows, or for the one that an SVD has cut off."""
    spec, design, separation, rank = problem.spec, summary.null_space, ending.separation, ending.information.rank
    assert design is not None and separation is not None
    xp, rest = spec.xp, separation.null_space
    plain = stretch_all(plain, plain.coef.shape[0], xp)
    lengths, noise = given_lengths(problem, summary.norms**2), xp.full_like(plain.noise, spec.tolerances.clear)
    movable = xp.ones_like(summary.invalid)
    if rank is not None:
        whole = ~xp.any(rest.dependent, axis=1)
        truncated = NullSpace(
            vectors=recenter(rank.null / rank.lengths[:, :, None], problem.center, xp),
            dependent=kept_columns(rank.rank, plain.coef, spec.backend) == 0,
        )
        design, rest, noise = choose(whole, (truncated, truncated, rank.noise), (design, rest, noise), xp)
        movable = ~(whole & ending.diagnostics.rank_changed)  # A direction that was lost on the way still changes η.

    def deficient() -> Coefficients:
        start = plain._replace(lengths=lengths, noise=noise, direction=separation.direction)
        if spec.data_bits is not None and spec.can_separate:
            start = start._replace(coef=with_less_cancellation(spec, start.coef, rest, separation.is_found(spec)))
        found = undetermined(problem.spec, problem.center, start, design, rest)
        return found._replace(coef=xp.where(movable[:, None], found.coef, plain.coef))

    return spec.backend.when(rest.dependent, deficient, plain._replace(unknown=xp.zeros_like(plain.unknown)))


def given_lengths(problem: Problem, squares: Array) -> Array:
    """Estimate the norms of the columns as given, from the centred ones' sums of squares. A column of zeros gets 1."""
    squares = squares if problem.center is None else squares + problem.center**2 * squares[:, :1]
    return problem.spec.xp.where(squares > 0, problem.spec.xp.sqrt(squares), 1.0)


def undetermined(
    spec: Spec,
    center: Array | None,
    coefficients: Coefficients,
    design: NullSpace,
    rest: NullSpace,
    differentiable: bool = False,
) -> Coefficients:
    """Take the least norm along the `design`'s null space. What more the `rest` of the rows leave open diverges."""
    xp, backend, lengths = spec.xp, spec.backend, coefficients.lengths[:, :, None]
    unknown = design.dependent | rest.dependent
    open_ways = xp.where((unknown & ~design.dependent)[:, None, :], rest.vectors, 0.0)

    def least_norm() -> tuple[Coefficients, Array, Array]:
        given = _as_given(spec, design.vectors, center)
        basis, centred = orthonormal(given, backend, design.vectors)

        def shortened(columns: Array) -> Array:
            return columns - xp.matmul(centred, xp.matmul(basis.mT, uncenter(columns, center, xp)))

        null, direction = orthonormal(given * lengths, backend)[0], coefficients.direction
        shorter = coefficients._replace(
            coef=shortened(coefficients.coef[:, :, None])[:, :, 0],
            root_and_null=shortened(coefficients.root_and_null) + null,
            direction=None if direction is None else shortened(direction[:, :, None])[:, :, 0],
        )
        opened = nonzero_columns(open_ways)[0] if isinstance(open_ways, Arrow) else open_ways
        terms = xp.matmul(xp.abs(centred), xp.matmul(xp.abs(basis).mT, xp.abs(uncenter(opened, center, xp))))
        diverging = _as_given(spec, without_traces(spec, shortened(opened), xp.abs(opened) + terms), center)
        return shorter, diverging, ways * lengths - xp.matmul(null, xp.matmul(null.mT, ways * lengths))

    ways = _as_given(spec, open_ways, center)
    when = backend.unless_skipped if differentiable else backend.when
    coefficients, diverging, scaled = when(design.dependent, least_norm, (coefficients, ways, ways * lengths))
    return coefficients._replace(
        root_and_null=coefficients.root_and_null + orthonormal(scaled, backend)[0],
        unknown=unknown,
        aliased=design.dependent,
        diverging=xp.any(diverging != 0, axis=2),
    )


def without_traces(spec: Spec, sums: Array, terms: Array) -> Array:
    """Zero the `sums` that have cancelled to the rounding of their `terms`."""
    return spec.xp.where(spec.xp.abs(sums) > spec.tolerances.clear * terms, sums, 0.0)


def _as_given(spec: Spec, vectors: Array, center: Array | None) -> Array:
    """Return null vectors for the columns as given, with an exact 0 for an intercept that takes no part."""
    if center is None:
        return vectors
    xp = spec.xp
    terms = uncenter(xp.abs(vectors), -xp.abs(center), xp)
    return without_traces(spec, uncenter(vectors, center, xp), terms)
