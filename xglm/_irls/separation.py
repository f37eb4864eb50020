"""Tells a fit that diverges from one that is merely far out in a tail.

As a fit with a finite optimum settles, its steps in η vanish. If there is none, they stay of order 1
while the deviance settles, and come to point along a ray on which no row's fit gets worse.
"""

from functools import partial
from typing import NamedTuple

from xglm._irls.start import Facts
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.rows import Largest
from xglm._problem.spec import Spec
from xglm_backends import Array


class Drift(NamedTuple):
    moving: Array  #: Whether the step changes some η noticeably.
    resistance: Array  #: Its largest move against a row, over its largest move with one.


def drift_of(problem: Problem, facts: Facts, coef: Array, step: Array, suspect: Array) -> Drift:
    """Follow a step row by row, for the suspect fits."""
    spec = problem.spec
    xp = spec.xp

    def follow() -> Drift:
        answers = problem.rows.ask(partial(_moves, spec, coef, step, facts.unit))
        change, outward, inward = (answer.value for answer in answers)
        moving = suspect & (change > 1e-3)
        if problem.ridge is not None:  # A penalised coefficient cannot diverge.
            sizes = xp.abs(step) * facts.extents
            held = xp.max(xp.where(problem.ridge > 0, sizes, 0.0), axis=1)
            moving = moving & (held < 1e-3 * xp.max(sizes, axis=1))
        return Drift(moving, xp.where(outward > 0, inward / outward, 1.0))

    return spec.backend.when(suspect, follow, Drift(xp.zeros_like(suspect), xp.ones_like(facts.unit)))


def _moves(spec: Spec, coef: Array, step: Array, unit: Array, piece: Piece) -> tuple[Largest, ...]:
    xp, y = spec.xp, piece.response.y
    move = piece.move(step, xp)
    welcome = xp.zeros_like(y)  # The direction of η in which a row's fit improves without end, if any.
    for end in spec.model.horizons:
        welcome = xp.where(y <= end.mean if end.below else y >= end.mean, end.outward, welcome)
    outward = move * welcome
    inward = xp.where(welcome == 0, xp.abs(move), -outward)
    change = xp.abs(move) / (unit[:, None] + xp.abs(piece.eta(coef, xp)))
    return tuple(Largest(xp.max(values, axis=1)) for values in (change, outward, inward))
