"""The ridge penalty P(β) = Σⱼ λⱼ βⱼ², whose strengths λ are the user's `ridge`."""

from typing import Any

from xglm._problem.penalty import Penalty
from xglm_backends import Array


class Ridge(Penalty):
    has_strength = True

    def value(self, coef: Array, strength: Array, xp: Any) -> Array:
        return xp.vecdot(strength * coef, coef)

    def gradient(self, coef: Array, strength: Array, xp: Any) -> Array:
        return strength * coef

    def curvature(self, coef: Array, strength: Array, xp: Any) -> Array:
        return strength


RIDGE = Ridge()
