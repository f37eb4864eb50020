"""Proves that a fit is separated, by finding a direction d along which some rows improve for ever and no other moves.

That is separation as Albert and Anderson (1984) define it: xᵢ·d = 0 in every row but some extreme ones, which it moves
outwards. The extreme rows that a guide, such as the Newton step, moves outwards are the suspects. The guide is
projected on the null space of the other rows. If it still moves every suspect outwards, that is the proof. Otherwise
the suspects that it does not are cleared, and the projection is tried again. An outlier is never mistaken for
separation, since the other rows then have full rank.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xglm._irls.null_space import null_space
from xglm._irls.start import DataSummary
from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import apply, choose
from xglm._problem.passes import Largest, Remaining, largest, separated_rows
from xglm._problem.problem import Problem
from xglm._problem.row_block import Response, RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm._problem.subsets import can_shrink, for_some
from xglm_backends import Array

_MOST_PROJECTIONS = 6  # Each failure costs the null space a dimension. The next Newton step tries afresh.
_WORST = 0.99  # Of the largest inward move: those beyond it are the same but for rounding.
_STILL = 0.25  # Of the least move of a separated row: the most that rounding may move another.


class Separation(NamedTuple):
    """Which rows go to their limits, and what the others leave undetermined."""

    direction: Array | None  #: As in `Estimates`. A model that cannot separate has none.
    null_space: NullSpace  #: Of the remaining rows.

    def is_found(self, spec: Spec) -> Array | None:
        return None if self.direction is None else spec.xp.any(self.direction != 0, axis=1)


class _Suspects(NamedTuple):
    """The extreme rows that `direction` moves outwards by more than `least`, which may be negative."""

    direction: Array
    terms: Array  #: The sizes of the terms of each entry of the direction.
    least: Array


class _Moves(NamedTuple):
    """What a projected guide does to the rows."""

    slowest: Largest  #: Minus the least outward move of a suspect that moves.
    inwards: Array  #: How many suspects move that way, like the next two.
    still: Array
    outwards: Array
    others: Largest  #: The largest move of another remaining row.
    setback: Largest  #: The largest inward move of a row that was separated earlier, over its earlier move.


class _Attempt(NamedTuple):
    guide: Array
    suspects: _Suspects
    separation: Separation
    trying: Array
    proved: Array
    turns: Array


def remaining(problem: Problem, separation: Separation) -> Problem:
    """Leave out the separated rows, and hold the coefficients that the others do not determine."""
    problem, direction = problem.holding(separation.null_space.dependent), separation.direction
    if direction is None or problem.spec.backend.known_zero(direction):
        return problem
    return problem._replace(rows=Remaining(spec=problem.spec, rows=problem.rows, direction=direction))


def separate(
    problem: Problem, coef: Array, known: Separation, wanted: Array, guide: Array, least_move: Array
) -> tuple[Separation, Array]:
    """Look for more separated rows in the `wanted` fits. Return the separation, and which fits have a new one."""
    xp = problem.spec.xp
    suspects = _Suspects(direction=guide, terms=xp.abs(guide), least=least_move)
    first = _Attempt(
        guide, suspects, known, trying=wanted, proved=xp.zeros_like(wanted), turns=xp.zeros_like(least_move)
    )

    def project(attempt: _Attempt) -> _Attempt:
        if can_shrink(problem, wanted):
            return for_some(attempt.trying, _project, problem, (coef, known, attempt), attempt)
        return _project(problem, coef, known, attempt)

    end = problem.spec.backend.loop(lambda attempt: xp.any(attempt.trying), project, first)
    return end.separation, end.proved


def _project(problem: Problem, coef: Array, known: Separation, attempt: _Attempt) -> _Attempt:
    """Project the guide on the null space of the rows that are not suspected, and see how it moves the suspects."""
    # float32 data count as exact here. Beside an outlier, their rounding could not be told from real differences.
    spec, xp, guide = replace(problem.spec, data_bits=None), problem.spec.xp, attempt.guide
    rows = remaining(problem, known)._replace(spec=spec)
    null = null_space(rows, partial(_unsuspected, spec, coef, attempt.suspects), attempt.trying)
    direction, terms = apply(null.vectors, guide, xp), apply(xp.abs(null.vectors), xp.abs(guide), xp)
    gained = xp.sum(spec.floats(null.dependent) - spec.floats(known.null_space.dependent), axis=1)
    # While there is a choice of directions, a move must show in float32 too. The last look takes any that it can get.
    if problem.spec.data_bits is not None:
        no_choice = (gained == 1) | (attempt.suspects.least < 0)
        terms = xp.where(no_choice[:, None], terms, terms * (problem.spec.tolerances.clear / spec.tolerances.clear))
    projected = _Suspects(direction=direction, terms=terms, least=xp.zeros_like(attempt.turns))
    trying = attempt.trying & xp.any(direction != 0, axis=1)

    def check() -> _Attempt:
        moves: _Moves = problem.rows.map_reduce(
            partial(_moves, spec, coef, known.direction, attempt.suspects, projected)
        )
        slowest = -moves.slowest.value
        # A suspect that stays still must be cleared to find the null space anew, unless that has only this direction.
        cleared = (moves.inwards > 0) | ((moves.still > 0) & (gained != 1))
        proved = trying & ~cleared & xp.isfinite(slowest) & (moves.others.value < _STILL * slowest)
        # The earlier direction is lengthened to make up for what the new one undoes.
        both = known.direction * (1 + moves.setback.value / slowest)[:, None] + direction / slowest[:, None]
        # If the suspects only move inwards, the opposite direction is tried on them.
        backwards = (moves.outwards == 0) & (moves.inwards > 0)
        # Clearing a row holds it still. A look that began with all the extreme rows clears only the worst at a time.
        gradual = (attempt.suspects.least < 0) & (slowest < 0)
        kept = projected._replace(least=xp.where(gradual, _WORST * slowest, 0.0))
        return _Attempt(
            guide=xp.where(backwards[:, None], -guide, guide),
            suspects=choose(backwards, attempt.suspects, kept, xp),
            separation=choose(proved, Separation(direction=both, null_space=null), attempt.separation, xp),
            trying=trying & cleared & (attempt.turns + 1 < _MOST_PROJECTIONS),
            proved=attempt.proved | proved,
            turns=attempt.turns + 1,
        )

    return spec.backend.when(trying, check, attempt._replace(trying=trying))


def _outward(spec: Spec, coef: Array, block: RowBlock) -> Array:
    """Return the sign of the way out for each extreme row, and 0 for the others."""
    return block.response.likelihood(spec, None).outward(block.eta(coef, spec.xp))


def _outward_move(spec: Spec, suspects: _Suspects, outward: Array, block: RowBlock) -> Array:
    """Return how far each row moves outwards, with an exact 0 where that is only rounding."""
    xp = spec.xp
    rounding = spec.tolerances.clear * block.design.explicit(xp).absolute(xp).times(suspects.terms, xp)
    move = outward * block.move(suspects.direction, xp)
    return xp.where(xp.abs(move) > rounding, move, 0.0)


def _among(spec: Spec, suspects: _Suspects, outward: Array, block: RowBlock) -> Array:
    move = _outward_move(spec, suspects, outward, block)
    return (move != 0) & (move > suspects.least[:, None])


def _unsuspected(spec: Spec, coef: Array, suspects: _Suspects, block: RowBlock) -> Array:
    return live_rows(spec, block) * spec.floats(~_among(spec, suspects, _outward(spec, coef, block), block))


def _moves(spec: Spec, coef: Array, earlier: Array, before: _Suspects, after: _Suspects, block: RowBlock) -> _Moves:
    xp, outward = spec.xp, _outward(spec, coef, block)
    earlier_move, move = block.move(earlier, xp), block.move(after.direction, xp)
    gone = separated_rows(earlier_move, xp)
    suspect = _among(spec, before, outward, block) & ~gone
    outwards = xp.where(suspect, _outward_move(spec, after, outward, block), 0.0)
    return _Moves(
        slowest=largest(xp.where(outwards != 0, -outwards, -xp.inf), xp),
        inwards=xp.sum(spec.floats(outwards < 0), axis=1),
        still=xp.sum(spec.floats(suspect & (outwards == 0)), axis=1),
        outwards=xp.sum(spec.floats(outwards > 0), axis=1),
        others=largest(xp.where((outwards != 0) | gone, 0.0, xp.abs(move)), xp),
        setback=largest(xp.where(gone, xp.maximum(-move / earlier_move, 0.0), 0.0), xp),
    )


class SeparatedTotals(NamedTuple):
    """What the separated rows add to the fit of the others."""

    perfect: Array  #: How many are predicted perfectly. Under normal errors, a row may only come as near as it can.
    deviance: Array
    pearson: Array
    distance: Largest  #: How far to go along the direction, for every such mean to be at its limit to rounding.


def separated_totals(
    problem: Problem, summary: DataSummary, coef: Array, alpha: Array | None, direction: Array
) -> SeparatedTotals:
    """Sum what the separated rows add, at their limits, to the fit of the others."""
    spec = problem.spec
    xp, zero = spec.xp, spec.xp.zeros_like(summary.unit)
    far = spec.model.far_eta(spec.tolerances.resolution) * summary.unit + xp.abs(summary.eta)
    return spec.backend.when(
        direction != 0,
        lambda: problem.rows.map_reduce(partial(_separated_totals, spec, coef, alpha, direction, far)),
        SeparatedTotals(perfect=zero, deviance=zero, pearson=zero, distance=Largest(zero)),
    )


def _separated_totals(
    spec: Spec, coef: Array, alpha: Array | None, direction: Array, far: Array, block: RowBlock
) -> SeparatedTotals:
    xp, response, move = spec.xp, block.response, block.move(direction, spec.xp)
    gone, (deviance, pearson) = separated_rows(move, xp), at_limits(spec, alpha, move, response)
    missed = response.y != spec.model.limit_mean(move, xp)
    needed = (far[:, None] - xp.sign(move) * block.eta(coef, xp)) / xp.abs(move)
    return SeparatedTotals(
        perfect=xp.sum(response.every_copy(spec.floats(gone & ~missed)), axis=1),
        deviance=deviance,
        pearson=pearson,
        distance=largest(xp.where(gone, xp.maximum(needed, 0.0), 0.0), xp),
    )


def at_limits(spec: Spec, alpha: Array | None, move: Array, response: Response) -> tuple[Array, Array]:
    """Return the deviance and Pearson's χ² of the separated rows. Most models predict those perfectly."""
    xp, model, likelihood = spec.xp, spec.model, response.likelihood(spec, alpha)
    if not (model.has_pole or any(end.mean not in model.family.mean_range for end in model.asymptotes)):
        return xp.zeros_like(move[:, 0]), xp.zeros_like(move[:, 0])
    mean = model.limit_mean(move, xp)
    missed = separated_rows(move, xp) & (response.y != mean)
    squares = (response.y - mean) ** 2 / likelihood.variance_at_mean(mean)
    return (
        response.total(xp.where(missed, likelihood.deviance_at_mean(mean), 0.0), xp),
        response.total(xp.where(missed, squares, 0.0), xp),
    )


def beyond_infinity(problem: Problem, coef: Array, direction: Array) -> tuple[Array, Array, Array]:
    """Examine a limit under the reciprocal link for normal errors, where a mean changes its sign at infinity.

    The separated rows have the means t/move, for a t that falls to 0, and their deviance has the slope −2 Σ w y/move
    in t. Unless that vanishes, a finite fit on one side of the limit is better. Return whether the limit is an optimum,
    whether its far side is better, and a point there.
    """
    slope, terms, distance = problem.rows.map_reduce(partial(_slope_at_infinity, problem.spec, coef, direction))
    rounding = problem.spec.tolerances.clear * terms
    return problem.spec.xp.abs(slope) <= rounding, slope < -rounding, coef - distance.value[:, None] * direction


def _slope_at_infinity(spec: Spec, coef: Array, direction: Array, block: RowBlock) -> tuple[Array, Array, Largest]:
    xp, response = spec.xp, block.response
    move, size = block.move(direction, xp), xp.abs(block.eta(coef, xp))
    gone = separated_rows(move, xp)
    slope = xp.where(gone, response.y / move, 0.0)
    distance = xp.where(gone, 2 * size / xp.abs(move), 0.0)  # So that every mean changes its sign without growing.
    return response.total(slope, xp), response.total(xp.abs(slope), xp), largest(distance, xp)
