"""What a fit adds to its deviance.

A fit minimises deviance(β) + P(β). The core knows P only through the methods of `Penalty`, so a new penalty is a new
subclass. `_irls/penalties` has the ridge, the elastic net and Firth's.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from xglm_backends import Array


class Penalty:
    """No penalty at all, and the base of the others.

    A penalty on the coefficients sets `has_strength`, and defines `value`, `gradient` and `curvature`. They take
    arrays of shape (batch, p). The `strength` is part of the data, so it may differ between the fits. It is 0 for the
    intercept and for any other coefficient that is free. Where it is positive, the curvature must be positive too,
    since the core then takes the coefficient to be determined and finite.

    Any other parameter is an attribute. It must be hashable, since compiled code is found by the attributes.
    """

    #: Whether P is a sum of one term for each coefficient, with a strength of its own.
    has_strength: ClassVar[bool] = False
    #: Whether P also has the lasso's term, with a corner where a coefficient is 0. Its strengths are `Data.lasso`.
    has_corners: ClassVar[bool] = False
    #: Whether P depends on the information XᵀWX, as Firth's does. It then keeps every estimate finite.
    uses_information: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    def value(self, coef: Array, strength: Array, xp: Any) -> Array:
        """Return the part of P that depends on the coefficients alone, with shape (batch,)."""
        return 0.0

    def corners(self, coef: Array, lasso: Array, xp: Any) -> Array:
        """Return the lasso's term, which `value`, `gradient` and `curvature` leave out."""
        return 0.0

    def gradient(self, coef: Array, strength: Array, xp: Any) -> Array:
        """Return the derivatives of P/2, which are taken from the score."""
        return 0.0

    def curvature(self, coef: Array, strength: Array, xp: Any) -> Array:
        """Return the second derivatives of P/2, which are added to the diagonal of the information."""
        return 0.0

    def of_rows(self, problem: Any, trial: Any) -> tuple[Array, Callable[..., Any] | None]:
        """Return the part of P that depends on the rows, and a function for its share of their scores and weights."""
        return 0.0, None


NO_PENALTY = Penalty()
