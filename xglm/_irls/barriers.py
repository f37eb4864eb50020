"""The logarithmic barrier, for links whose η has an edge: the identity for Poisson errors, the log for binomial ones.

Step halving alone jams against an edge, even when the optimum lies inside. A fit that keeps crossing one
gets a barrier, which is then weakened step by step as in an interior-point method.
"""

from functools import reduce
from typing import NamedTuple

from xglm._problem.passes import Largest, largest
from xglm._problem.row_block import Response
from xglm._problem.spec import Spec
from xglm_backends import Array

_FAR_OFF = 10  # In η. From here on a heavy tail is so flat that Newton's step back from it is far too long.


class Barrier(NamedTuple):
    """strength · Σ log(1 + width/gap). Being bounded far from the edge, it drives nothing to infinity."""

    strength: Array  #: 0 while the fit does without.
    width: Array


class BarrierTerms(NamedTuple):
    """Row by row."""

    score: Array
    weights: Array
    value: Array  #: At unit strength.


def barrier_terms(spec: Spec, response: Response, eta: Array, barrier: Barrier) -> BarrierTerms:
    xp, strength, width = spec.xp, barrier.strength[:, None], barrier.width[:, None]
    score = weights = value = xp.zeros_like(eta)
    for boundary, slack in zip(spec.model.boundaries, spec.model.slacks(eta), strict=True):
        near, far = 1 / slack, 1 / (slack + width)
        force = strength * near * (width * far)
        score, weights = score - boundary.outward * force, weights + force * (near + far)
        value = value + xp.log1p(width * near)
    if response.live is not None:
        score, weights, value = score * response.live, weights * response.live, value * response.live
    return BarrierTerms(score=score, weights=weights, value=value)


def overshoot(spec: Spec, before: Array, after: Array) -> Largest:
    """The largest move of an η towards an edge, as a share of the gap that it had.

    Without edges it is the move towards 0, which a step must not carry far-off rows across.
    """
    xp, model = spec.xp, spec.model
    if not model.boundaries:
        return largest(xp.where(xp.abs(before) > (0 if model.has_pole else _FAR_OFF), 1 - after / before, 0.0), xp)
    slacks = zip(model.slacks(before), model.slacks(after), strict=True)
    return largest(reduce(xp.maximum, [1 - new / old for old, new in slacks]), xp)
