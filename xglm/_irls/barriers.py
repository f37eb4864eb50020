"""Links whose η has an edge, like the identity for Poisson errors or the log for binomial ones.

Halving alone jams against an edge, even when the optimum lies inside. A fit that keeps meeting one
gets a logarithmic barrier, which is then weakened until it no longer matters. If some η follows the
barrier towards the edge, the optimum is on it.
"""

from functools import partial, reduce
from typing import NamedTuple

from xglm._irls.least_squares import Local, collect, factorise, solve, steers
from xglm._irls.measures import gaps
from xglm._irls.start import Facts
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.rows import Largest
from xglm._problem.spec import Spec
from xglm_backends import Array

WEAKENING = 0.01


class Barrier(NamedTuple):
    strength: Array  #: 0 while the fit does without.
    room: Array  #: The distance from the mean response's η to the edge.
    origin: Array  #: The coefficients from which the trial was reached.


class Walls(NamedTuple):
    height: Array  #: The barrier's value at unit strength.
    overshoot: Largest  #: The trial's move towards the edge, as a multiple of the room there was.


def room_of(spec: Spec, facts: Facts) -> Array:
    return reduce(spec.xp.minimum, gaps(spec, facts.eta))


def local(spec: Spec, piece: Piece, eta: Array, barrier: Barrier) -> Local:
    """What the barrier log(1 + room/gap) adds. Being bounded far from the edge, it drives nothing to infinity."""
    xp, live = spec.xp, piece.response.live
    strength, room = barrier.strength[:, None], barrier.room[:, None]
    pull = weights = height = overshoot = xp.zeros_like(eta)
    before = gaps(spec, piece.eta(barrier.origin, xp))
    for edge, gap, former in zip(spec.model.edges, gaps(spec, eta), before, strict=True):
        near, far = 1 / gap, 1 / (gap + room)
        pull = pull - edge.outward * room * near * far
        weights = weights + room * near * far * (near + far)
        height = height + xp.log1p(room * near)
        overshoot = xp.maximum(overshoot, 1 - gap / former)
    if live is not None:
        pull, weights, height = pull * live, weights * live, height * live
    walls = Walls(xp.sum(height, axis=1), Largest(xp.max(overshoot, axis=1)))
    return Local(pull * strength, weights * strength, None, walls)


def move_inside(problem: Problem, facts: Facts) -> Array:
    """The anchor, moved to where every mean is valid, by least squares on the rows that are outside."""
    spec = problem.spec
    xp, room = spec.xp, room_of(spec, facts)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, outside, turn = state
        question = partial(_shortfall, spec, coef, room)
        sums = collect(problem, question, None)
        outside = outside & (sums.extra > 0)
        root = factorise(problem._replace(ridge=None), question, sums, None, outside, steers).factor.root
        return xp.where(outside[:, None], coef + solve(spec, root, sums.score)[0], coef), outside, turn + 1

    start = (facts.anchor, ~facts.invalid, xp.zeros_like(room))
    return spec.backend.loop(lambda state: xp.any(state[1] & (state[2] < 60)), step, start)[0]


def _shortfall(spec: Spec, coef: Array, room: Array, piece: Piece) -> Local:
    xp, live = spec.xp, piece.response.live
    eta = piece.eta(coef, xp)
    pull = xp.zeros_like(eta)
    for edge, gap in zip(spec.model.edges, gaps(spec, eta), strict=True):
        pull = pull + xp.where(gap <= 0, edge.outward * (gap - room[:, None] / 10), 0.0)
    outside = xp.astype(pull != 0, spec.dtype)
    weights = outside + 0.01
    if live is not None:
        pull, weights, outside = pull * live, weights * live, outside * live
    return Local(pull, weights, None, xp.sum(outside, axis=1))
