"""Proves that a fit is separated, by finding a direction along which some rows improve for ever and no other moves.

The extreme rows that a Newton step moves outwards are the suspects. The step is projected on the null
space of the other rows. If it still moves every suspect outwards, that is the proof; else the suspects
that it does not are cleared, and the projection is tried again. An outlier is never mistaken for
separation, since the other rows have full rank. The search then goes on with the remaining rows.
"""

from functools import partial
from typing import NamedTuple

from xglm._design.dense import absolute
from xglm._irls.null_space import live_rows, null_space
from xglm._irls.start import DataSummary
from xglm._linalg.dependence import NullSpace
from xglm._linalg.products import apply, choose
from xglm._problem.passes import Largest, Remaining, largest, separated_rows
from xglm._problem.problem import Problem, can_spare
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import can_shrink, for_some
from xglm_backends import Array

_MOST_PROJECTIONS = 6  # Each failure costs the null space a dimension. The next Newton step tries afresh.
_SUSPECT_MOVE = 1e-3  # In units of η. A separated row moves by 1/700 or more at each step, and the others settle.
_PLAIN_MOVE = 0.1  # Likewise, if passes are rationed so that only one projection can be tried.
PASSES_FOR_ANOTHER_TRY = 8
_FAR_OUT = 3  # Likewise. Under the cloglog link, a weight is lost beside the others from about here on.
_WORST = 0.99  # Of the largest inward move: those beyond it are the same but for rounding.
_STILL = 0.25  # Of the least move of a separated row: the most that rounding may move another.


class Separation(NamedTuple):
    """What has been proved so far."""

    direction: Array | None  #: As in `Estimates`. None for a model that cannot separate.
    null: NullSpace  #: Of the remaining rows.


class _Suspects(NamedTuple):
    """The extreme rows that `direction` moves outwards by more than `least`, which may be negative."""

    direction: Array
    terms: Array  #: The sizes of the terms of each entry of the direction.
    least: Array


class _Moves(NamedTuple):
    slowest: Largest  #: Minus the least outward move of a suspect that moves.
    inwards: Array  #: How many suspects move that way, like the next two.
    still: Array
    outwards: Array
    others: Largest  #: The largest move of another remaining row.
    setback: Largest  #: The largest inward move of a row that was separated earlier, over its earlier move.


class _Attempt(NamedTuple):
    guide: Array
    suspects: _Suspects
    limit: Separation
    trying: Array
    proved: Array
    turns: Array


def can_look(problem: Problem, after: int = 0) -> bool:
    """Whether a ration of passes allows a look, now or `after` so many more."""
    # Three for the proof, one for the limit, and one for the information of the remaining rows.
    return can_spare(problem, after + 4 + problem.spec.model.canonical)


def is_separated(spec: Spec, limit: Separation) -> Array | None:
    return None if limit.direction is None else spec.xp.any(limit.direction != 0, axis=1)


def remaining(problem: Problem, limit: Separation) -> Problem:
    """The problem without the separated rows, and with what the others do not determine held fixed."""
    spec, direction = problem.spec, limit.direction
    problem = problem._replace(held=limit.null.dependent)
    if direction is None or spec.backend.known_zero(direction):
        return problem
    return problem._replace(rows=Remaining(spec=spec, rows=problem.rows, direction=direction))


def without_null_part(spec: Spec, coef: Array, null: NullSpace) -> Array:
    """Coefficients that give the remaining rows the same η, without the large terms that cancel in it."""
    return coef - apply(null.vectors, coef, spec.xp)


def separate(
    problem: Problem,
    summary: DataSummary,
    coef: Array,
    step: Array,
    limit: Separation,
    wanted: Array,
    far_out: Array,
    last: Array,
) -> tuple[Separation, Array]:
    """Look for more separated rows in the `wanted` fits. Returns the limit, and which fits have a new one.

    Rows whose weights have underflowed no longer steer the step. So for a fit that is `far_out`, the
    coefficients themselves take its place. At a fit's `last` look, every extreme row is a suspect.
    """
    xp = problem.spec.xp
    guide = xp.where(far_out[:, None], coef, step)
    suspect_move = _SUSPECT_MOVE if can_look(problem, after=PASSES_FOR_ANOTHER_TRY) else _PLAIN_MOVE
    least = xp.where(far_out, _FAR_OUT * summary.unit, suspect_move * summary.unit)
    least = xp.where(last, -xp.inf, least)
    first = _Attempt(
        guide=guide,
        suspects=_Suspects(direction=guide, terms=xp.abs(guide), least=least),
        limit=limit,
        trying=wanted,
        proved=xp.zeros_like(wanted),
        turns=xp.zeros_like(summary.unit),
    )

    def project(attempt: _Attempt) -> _Attempt:
        arguments = (coef, limit, attempt)
        if can_shrink(problem, wanted):
            return for_some(attempt.trying, _project, problem, arguments, attempt)
        return _project(problem, *arguments)

    end = problem.spec.backend.loop(lambda a: xp.any(a.trying), project, first)
    return end.limit, end.proved


def _project(problem: Problem, coef: Array, limit: Separation, attempt: _Attempt) -> _Attempt:
    spec, xp, guide = problem.spec, problem.spec.xp, attempt.guide
    null = null_space(remaining(problem, limit), partial(_unsuspected, spec, coef, attempt.suspects), attempt.trying)
    direction, terms = apply(null.vectors, guide, xp), apply(xp.abs(null.vectors), xp.abs(guide), xp)
    projected = _Suspects(direction=direction, terms=terms, least=xp.zeros_like(attempt.turns))
    trying = attempt.trying & xp.any(direction != 0, axis=1)

    def check() -> _Attempt:
        moves: _Moves = problem.rows.map_reduce(
            partial(_moves, spec, coef, limit.direction, attempt.suspects, projected)
        )
        slowest = -moves.slowest.value
        # A suspect that stays still must be cleared to find the null space anew, unless that has only this direction.
        gained = xp.sum(spec.floats(null.dependent) - spec.floats(limit.null.dependent), axis=1)
        cleared = (moves.inwards > 0) | ((moves.still > 0) & (gained != 1))
        proved = trying & ~cleared & xp.isfinite(slowest) & (moves.others.value < _STILL * slowest)
        # The earlier direction is lengthened to make up for what the new one undoes.
        both = limit.direction * (1 + moves.setback.value / slowest)[:, None] + direction / slowest[:, None]
        # If the suspects only move inwards, the opposite direction is tried on them.
        backwards = (moves.outwards == 0) & (moves.inwards > 0)
        # Clearing a row holds it still. A look that began with all the extreme rows clears only the worst at a time.
        gradual = (attempt.suspects.least < 0) & (slowest < 0)
        kept = projected._replace(least=xp.where(gradual, _WORST * slowest, 0.0))
        return _Attempt(
            guide=xp.where(backwards[:, None], -guide, guide),
            suspects=choose(backwards, attempt.suspects, kept, xp),
            limit=choose(proved, Separation(direction=both, null=null), attempt.limit, xp),
            trying=trying & cleared & (attempt.turns + 1 < _MOST_PROJECTIONS) & can_look(problem),
            proved=attempt.proved | proved,
            turns=attempt.turns + 1,
        )

    return spec.backend.when(trying, check, attempt._replace(trying=trying))


def _outward(spec: Spec, coef: Array, block: RowBlock) -> Array:
    return block.response.likelihood(spec, None).outward(block.eta(coef, spec.xp))


def _outward_move(spec: Spec, suspects: _Suspects, outward: Array, block: RowBlock) -> Array:
    """With an exact 0 where it is only rounding."""
    xp = spec.xp
    rounding = spec.tolerances.clear * absolute(block.design, xp).times(suspects.terms, xp)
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


class LimitTotals(NamedTuple):
    """What the separated rows add to the fit of the others."""

    perfect: Array  #: How many are predicted perfectly. Under normal errors, a row may only come as near as it can.
    deviance: Array
    pearson: Array
    distance: Largest  #: How far to go along the direction, for every such mean to be at its limit to rounding.


def limit_totals(
    problem: Problem, summary: DataSummary, coef: Array, alpha: Array | None, direction: Array
) -> LimitTotals:
    spec = problem.spec
    xp, zero = spec.xp, spec.xp.zeros_like(summary.unit)
    far = spec.model.far_eta(spec.tolerances.eps) * summary.unit + xp.abs(summary.eta)
    return spec.backend.when(
        direction != 0,
        lambda: problem.rows.map_reduce(partial(_limit_totals, spec, coef, alpha, direction, far)),
        LimitTotals(perfect=zero, deviance=zero, pearson=zero, distance=Largest(zero)),
    )


def _limit_totals(
    spec: Spec, coef: Array, alpha: Array | None, direction: Array, far: Array, block: RowBlock
) -> LimitTotals:
    xp, model, response = spec.xp, spec.model, block.response
    move = block.move(direction, xp)
    gone, mean = separated_rows(move, xp), model.limit_mean(move, xp)
    missed, deviance = gone & (response.y != mean), xp.zeros_like(move[:, 0])
    pearson = deviance
    if model.has_pole or any(end.mean not in model.family.mean_range for end in model.asymptotes):
        deviance = response.total(xp.where(missed, response.likelihood(spec, alpha).deviance_at_mean(mean), 0.0), xp)
        pearson = response.total(
            xp.where(missed, (response.y - mean) ** 2 / response.likelihood(spec, alpha).variance_at_mean(mean), 0.0),
            xp,
        )
    needed = (far[:, None] - xp.sign(move) * block.eta(coef, xp)) / xp.abs(move)
    return LimitTotals(
        perfect=xp.sum(response.every_copy(spec.floats(gone & ~missed)), axis=1),
        deviance=deviance,
        pearson=pearson,
        distance=largest(xp.where(gone, xp.maximum(needed, 0.0), 0.0), xp),
    )
