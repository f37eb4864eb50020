"""A response that lies wholly at one end of the means, such as a gene with no counts.

Every row is separated, by any direction that moves them all the same way, so there is nothing to iterate.
What remains is the rank of the design, and for a shared design that is found once.
"""

from xglm._irls.estimates import estimates_of, given_lengths, of_full_rank, undetermined
from xglm._irls.least_squares import Equations, cholesky, solve, sums_of
from xglm._irls.null_space import live_rows
from xglm._irls.validity import is_invalid, weight_faults
from xglm._irls.verdict import judge_constant
from xglm._linalg.centring import recenter
from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import stretch_all
from xglm._problem.problem import Problem
from xglm._problem.row_block import Response, RowBlock
from xglm._problem.solution import Solution, present
from xglm._problem.spec import Spec
from xglm_backends import Array

_MEAN_ROUNDINGS = 4  # In units of ε. This only picks the fits to look at.
_LEAST_MOVE = 0.01  # Of the 1 that is aimed for. With an intercept every row gets it all.


def can_be_constant(spec: Spec, ridge: Array | None) -> bool:
    """Whether a constant response would be separated. A penalty leaves that to the general search."""
    return bool(spec.model.asymptotes) and not spec.firth and ridge is None


def outward_if_constant(spec: Spec, response: Response) -> Array:
    """For each fit, the way that η must go if the mean response is at an end of the means. Else 0."""
    xp = spec.xp
    mean = response.total(response.y, xp) / response.total(xp.ones_like(response.y[:1, :1]), xp)
    return sum(
        spec.floats(xp.abs(mean - end.mean) <= _MEAN_ROUNDINGS * spec.tolerances.eps * abs(end.mean)) * end.outward
        for end in spec.model.asymptotes
    )


def constant_solution(problem: Problem, block: RowBlock, outward: Array) -> Solution:
    """The limit, for the fits with an `outward` way. One that is not plainly so is left `NOT_CONVERGED`."""
    spec, basis, response = problem.spec, problem.basis, block.response
    xp, model, live = spec.xp, spec.model, live_rows(spec, block)
    ones = xp.broadcast_to(live, (live.shape[0], response.y.shape[1]))
    sums = sums_of(spec, block, Equations(score=ones, weights=live))
    solved = cholesky(problem, sums)
    level = solve(spec, solved.factor.r_inverse, sums.score).change  # The coefficients whose η is nearest to all ones.
    move = xp.where(ones > 0, block.move(level, xp), xp.inf)
    slowest, count, size = xp.min(move, axis=1), response.count(xp), level.shape[1]

    at_end = response.total(xp.abs(response.y - model.limit_mean(outward[:, None], xp)), xp) == 0
    faults = [0 * xp.sum(v, axis=1) for v in (response.weights, response.offset) if v is not None]
    invalid = is_invalid(problem, sum(faults, weight_faults(spec, response)), count, size)
    status = judge_constant(problem, solved, at_end & (outward != 0) & (slowest > _LEAST_MOVE) & ~invalid)

    # All that follows has a batch axis of length 1 if the design is shared.
    plain = stretch_all(of_full_rank(problem, level / slowest[:, None], solved.factor.r_inverse), level.shape[0], xp)
    design = NullSpace(vectors=xp.zeros_like(plain.root_and_null), dependent=plain.aliased)
    spanning, lengths = design.vectors + spec.backend.eye(size, level), plain.lengths
    if basis is None:
        lengths = given_lengths(problem, solved.factor.lengths**2)
    else:
        design = design._replace(
            vectors=design.vectors + recenter(basis.rank.null / lengths[:, :, None], problem.center, xp)
        )
        spanning = xp.where(xp.any(plain.aliased), basis.forward, spanning)
    empty = plain._replace(
        coef=xp.zeros_like(level),
        root_and_null=xp.zeros_like(plain.root_and_null),
        direction=plain.coef,
        lengths=lengths,
    )
    found = undetermined(problem, empty, design, NullSpace(vectors=spanning, dependent=xp.ones_like(plain.aliased)))

    zero = xp.zeros_like(outward)
    offset = 0.0 if response.offset is None else xp.max(xp.abs(response.offset), axis=1)
    estimates = estimates_of(
        problem,
        found._replace(direction=found.direction * outward[:, None]),
        count=xp.astype(count, xp.int32),
        perfect=xp.astype(count, xp.int32),
        status=status,
        deviance=zero,
        infinite=zero != 0 if model.infinite_at_zero else None,
        pearson=zero if spec.scale is None else None,
        alpha=zero if spec.estimate_alpha else problem.alpha,
        alpha_information=zero if spec.estimate_alpha else None,
        n_iter=xp.zeros_like(status),
        distance=zero + model.far_eta(spec.tolerances.eps) + offset,
    )
    return stretch_all(present(spec, estimates), outward.shape[0], xp)
