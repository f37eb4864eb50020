"""Coefficients and their covariance for the centred columns, where the rows may not determine them all."""

from typing import Any, NamedTuple

from xglm._linalg.centring import uncenter
from xglm._linalg.dependence import NullSpace, orthonormal
from xglm._linalg.factor import kept_columns
from xglm._linalg.products import apply
from xglm._problem.problem import Problem
from xglm._problem.solution import Estimates
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.numpy.arrowhead import Arrow, nonzero_columns


class Coefficients(NamedTuple):
    """The part of `Estimates` that depends on the null spaces."""

    coef: Array
    root_and_null: Array
    unknown: Array
    aliased: Array
    lengths: Array
    noise: Array
    diverging: Array
    direction: Array | None


def estimates_of(
    problem: Problem, estimates: Coefficients, count: Array, perfect: Array, status: Array, **figures: Any
) -> Estimates:
    """`perfect` counts the rows that are predicted perfectly, among the `count` in use."""
    spec = problem.spec
    xp, size = spec.xp, estimates.coef.shape[1]
    rank = size - xp.sum(xp.astype(estimates.aliased, xp.int32), axis=1, dtype=xp.int32)
    df_resid = df_scale = count - rank
    if estimates.unknown is not estimates.aliased:
        df_scale = count - perfect - size + xp.sum(xp.astype(estimates.unknown, xp.int32), axis=1, dtype=xp.int32)
    if problem.ridge is not None:
        root = estimates.root_and_null * spec.floats(~estimates.unknown)[:, None, :]
        shrunk = xp.vecdot(xp.vecdot(root, root), problem.ridge)
        df_resid, df_scale = spec.floats(df_resid) + shrunk, spec.floats(df_scale) + shrunk
    saturated = df_resid <= (0 if problem.ridge is None else spec.tolerances.step)
    return Estimates(
        center=problem.center,
        rank=rank,
        count=count,
        df_resid=df_resid,
        df_scale=df_scale,
        status=status | xp.astype(saturated, xp.int32) * int(Status.SATURATED),
        **estimates._asdict(),
        **figures,
    )


def of_full_rank(problem: Problem, coef: Array, root: Array) -> Coefficients:
    """In the centred columns, if nothing is lacking but what a shared basis has left out."""
    spec, basis = problem.spec, problem.basis
    xp = spec.xp
    none = xp.zeros_like(coef, dtype=xp.bool)
    estimates = Coefficients(
        coef=coef,
        root_and_null=root,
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
        root_and_null=xp.matmul(basis.forward, root) + basis.rank.null,
        unknown=aliased,
        aliased=aliased,
        lengths=basis.rank.lengths,
        noise=basis.rank.noise,
    )


def given_lengths(problem: Problem, squares: Array) -> Array:
    """About the norms of the columns as given, from the centred ones' sums of squares. 1 for a column of zeros."""
    squares = squares if problem.center is None else squares + problem.center**2 * squares[:, :1]
    return problem.spec.xp.where(squares > 0, problem.spec.xp.sqrt(squares), 1.0)


def undetermined(problem: Problem, estimates: Coefficients, design: NullSpace, rest: NullSpace) -> Coefficients:
    """Take the least norm along the `design`'s null space. What more the `rest` of the rows leave open diverges."""
    spec, center = problem.spec, problem.center
    xp, backend, lengths = spec.xp, spec.backend, estimates.lengths[:, :, None]
    unknown = design.dependent | rest.dependent
    open_ways = xp.where((unknown & ~design.dependent)[:, None, :], rest.vectors, 0.0)

    def least_norm() -> tuple[Coefficients, Array, Array]:
        given = _as_given(spec, design.vectors, center)
        basis, centred = orthonormal(given, backend, design.vectors)

        def shortened(columns: Array) -> Array:
            return columns - xp.matmul(centred, xp.matmul(basis.mT, uncenter(columns, center, xp)))

        null, direction = orthonormal(given * lengths, backend)[0], estimates.direction
        shorter = estimates._replace(
            coef=shortened(estimates.coef[:, :, None])[:, :, 0],
            root_and_null=shortened(estimates.root_and_null) + null,
            direction=None if direction is None else shortened(direction[:, :, None])[:, :, 0],
        )
        opened = nonzero_columns(open_ways)[0] if isinstance(open_ways, Arrow) else open_ways
        terms = xp.matmul(xp.abs(centred), xp.matmul(xp.abs(basis).mT, xp.abs(uncenter(opened, center, xp))))
        diverging = _as_given(spec, without_traces(spec, shortened(opened), xp.abs(opened) + terms), center)
        return shorter, diverging, ways * lengths - xp.matmul(null, xp.matmul(null.mT, ways * lengths))

    ways = _as_given(spec, open_ways, center)
    estimates, diverging, scaled = backend.when(design.dependent, least_norm, (estimates, ways, ways * lengths))
    return estimates._replace(
        root_and_null=estimates.root_and_null + orthonormal(scaled, backend)[0],
        unknown=unknown,
        aliased=design.dependent,
        diverging=xp.any(diverging != 0, axis=2),
    )


def without_traces(spec: Spec, sums: Array, terms: Array) -> Array:
    """Zero the `sums` that have cancelled to the rounding of their `terms`."""
    return spec.xp.where(spec.xp.abs(sums) > spec.tolerances.clear * terms, sums, 0.0)


def _as_given(spec: Spec, vectors: Array, center: Array | None) -> Array:
    """Null vectors for the columns as given, with an exact 0 for an intercept that takes no part."""
    if center is None:
        return vectors
    xp = spec.xp
    terms = uncenter(xp.abs(vectors), -xp.abs(center), xp)
    return without_traces(spec, uncenter(vectors, center, xp), terms)
