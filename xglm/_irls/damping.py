"""Levenberg's damping, for a fit that has strayed to where weights underflow.

There the deviance is all but linear in η and Newton's step points nowhere useful, however it is shortened.
Adding strength / (1 + |η|)² to each weight charges for moving an η by more than its own size.
"""

from typing import NamedTuple

from xglm._irls.point import Point
from xglm._problem.spec import Spec
from xglm_backends import Array

_HALVINGS = 4  # Of one step, after which its direction is given up.
_FIRST = 0.01  # Of a typical row's deviance.
_RISE, _DECAY = 100, 30  # After trouble, and after a whole step.
_SETTLED_DECAY = 1e4  # After a step so short that the damping is all that holds it back.


class Damping(NamedTuple):
    strength: Array  #: 0 while the fit does without. The verdict never passes a damped step.
    last: Array  #: The last strength that it had.


def is_rough(spec: Spec, point: Point) -> Array:
    """Whether a point's factor has too few digits for its step to be followed."""
    return ~(point.solved.factor.sum_of_vifs(spec.xp) < spec.tolerances.householder_results)


def is_too_long(halvings: Array, fraction: Array) -> Array:
    """Whether a step has had to be shortened so much that its direction is in doubt."""
    return (halvings >= _HALVINGS) | (fraction < 2.0**-_HALVINGS / _RISE)


def adapt(spec: Spec, damping: Damping, typical: Array, lost: Array, whole: Array, settled: Array) -> Damping:
    """`typical` is the size of a row's deviance. The masks say how the last trial went."""
    xp, strength = spec.xp, damping.strength
    weaker = xp.where(settled, strength / _SETTLED_DECAY, xp.where(whole, strength / _DECAY, strength))
    weaker = xp.where(weaker > spec.tolerances.eps**1.5 * typical, weaker, 0.0)
    strength = xp.where(lost, xp.where(damping.last > 0, damping.last * _RISE, _FIRST * typical), weaker)
    return Damping(strength=strength, last=xp.where(strength > 0, strength, damping.last))
