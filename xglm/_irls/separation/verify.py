"""Checks a separation that a presolve has proposed, and fits the rows that remain.

A direction d is verified if, in every row, either xᵢ·d = 0 or d takes the mean to the response itself. Whether those
are all the separated rows is then for the convergence check to say, from the fit of the others. A fit that fails either
test is left to `SafeguardedNewton`, so a wrong proposal only costs time.
"""

from functools import partial

from xglm._irls.convergence import status_without_rows
from xglm._irls.full_newton import FULL_NEWTON
from xglm._irls.least_squares import Equations, cholesky, collect, shows_rank
from xglm._irls.loop import iterate
from xglm._irls.null_space import no_null_space
from xglm._irls.results import estimates_of, given_lengths, of_full_rank, solution_of, undetermined
from xglm._irls.separation.detect import Separation
from xglm._irls.separation.presolve import moving_every_row, outward_if_constant
from xglm._irls.validity import block_faults, is_counted_exactly, is_invalid
from xglm._linalg.centring import recenter
from xglm._linalg.dependence import NullSpace
from xglm._linalg.factor import Factor
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.passes import Whole, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.solution import Solution, present
from xglm._problem.spec import Spec
from xglm_backends import Array


def verify(problem: Problem, direction: Array) -> tuple[Array, Array, Factor]:
    """Return whether the direction separates valid data of known rank, the rows in use, and the design's factor."""
    spec = problem.spec
    sums = collect(problem, partial(_inspect, spec, direction))
    (faults, count), factor = sums.extra, cholesky(problem, sums).factor
    verified = ~is_invalid(problem, faults, count, direction.shape[1]) & is_counted_exactly(spec, count)
    verified = verified & shows_rank(problem, factor) & factor.keeps_digits(spec.tolerances.tiny, spec.xp)
    return verified if problem.basis is None else verified & problem.basis.sound, count, factor


def _inspect(spec: Spec, direction: Array, block: RowBlock) -> Equations:
    """Count as faults the bad values, and the rows that move without going to their responses."""
    xp, response, move = spec.xp, block.response, block.move(direction, spec.xp)
    arrives = spec.model.has_limit(move) & (response.y == spec.model.limit_mean(move, xp))
    wrong = xp.where(separated_rows(move, xp), ~arrives, ~(xp.abs(move) <= spec.tolerances.clear))
    faults = block_faults(spec, block) + xp.sum(spec.floats(wrong), axis=1)
    return Equations(score=None, weights=live_rows(spec, block), extra=(faults, response.count(xp)))


def fit_remaining_rows(problem: Problem, count: int, proposed: Separation) -> Solution:
    """Fit by full Newton steps the rows that a proposal leaves. It is for the columns as they were given."""
    assert isinstance(problem.rows, Whole) and problem.basis is None
    spec, xp, block, held = problem.spec, problem.spec.xp, problem.rows.block, proposed.null_space.dependent
    direction, vectors = (
        recenter(part, problem.center, xp) for part in (proposed.direction, proposed.null_space.vectors)
    )
    separation = Separation(direction, NullSpace(vectors=vectors, dependent=held))
    response = block.response.without(separated_rows(block.move(direction, xp), xp), spec)
    rest = problem._replace(rows=Whole(block._replace(response=response)), held=held)

    summary, state = FULL_NEWTON.begin(rest, count)
    state = iterate(rest, summary, FULL_NEWTON, state)
    ending, (verified, rows, design) = FULL_NEWTON.ending(rest, summary, state), verify(problem, direction)
    # Remaining rows that are too few make no invalid fit, but they do leave it unproved.
    gave_up = ending.diagnostics.gave_up | ~verified | summary.invalid
    diagnostics = ending.diagnostics._replace(gave_up=gave_up, separated=separation.is_found(spec))
    summary = summary._replace(
        count=rows + xp.zeros_like(summary.count),
        norms=design.lengths,
        invalid=xp.zeros_like(summary.invalid),
        null_space=no_null_space(spec, ending.coef),
    )
    return solution_of(problem, summary, state, ending._replace(diagnostics=diagnostics, separation=separation))


def fit_constant_responses(problem: Problem, count: int) -> Solution:
    """Fit the members whose response is constant at one end of the means. They need no iteration.

    Every row is separated, so every coefficient that the design determines diverges. The other members are left
    as not converged.
    """
    assert isinstance(problem.rows, Whole)
    spec, xp, basis, block = problem.spec, problem.spec.xp, problem.basis, problem.rows.block
    outward, upwards = (
        stretch(outward_if_constant(spec, block.response), count, xp),
        moving_every_row(spec, problem, block),
    )
    verified, rows, factor = verify(problem, upwards * outward[:, None])

    # What follows is done once if the design is shared.
    plain = stretch_all(of_full_rank(problem, upwards, factor.r_inverse), upwards.shape[0], xp)
    nothing = xp.zeros_like(plain.root_and_null)
    null, everything, lengths = nothing, nothing + spec.backend.eye(upwards.shape[1], upwards), plain.lengths
    if basis is None:
        lengths = given_lengths(problem, factor.lengths**2)
    else:
        null = nothing + recenter(basis.rank.null / lengths[:, :, None], problem.center, xp)
        everything = xp.where(xp.any(plain.aliased), basis.forward, everything)
    empty = plain._replace(coef=xp.zeros_like(upwards), root_and_null=nothing, direction=plain.coef, lengths=lengths)
    found = undetermined(
        problem.spec,
        problem.center,
        empty,
        NullSpace(null, plain.aliased),
        NullSpace(everything, xp.ones_like(plain.aliased)),
    )

    zero, rows, offset = xp.zeros_like(outward), xp.astype(rows, xp.int32), block.response.offset
    estimates = estimates_of(
        problem,
        found._replace(direction=found.direction * outward[:, None]),
        count=rows,
        perfect=rows,
        status=status_without_rows(spec, verified & (outward != 0)),
        deviance=zero,
        infinite=zero != 0 if spec.model.infinite_at_zero else None,
        pearson=zero if spec.scale is None else None,
        alpha=zero if spec.estimate_alpha else problem.alpha,
        alpha_information=zero if spec.estimate_alpha else None,
        n_iter=xp.zeros_like(zero, dtype=xp.int32),
        distance=zero
        + spec.model.far_eta(spec.tolerances.eps)
        + (0.0 if offset is None else xp.max(xp.abs(offset), axis=1)),
    )
    return stretch_all(present(spec, estimates), count, xp)
