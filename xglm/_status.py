"""How a fit ended."""

from enum import IntFlag


class Status(IntFlag):
    """The flags in `Fit.status`, which is 0 when all is well.

    Examples
    --------
    >>> Status.SATURATED in Status(48)
    True
    """

    NOT_CONVERGED = 1
    """No optimum was proved: `max_iter` ran out, or no step helped. The last iterate is returned."""
    SEPARATED = 2
    """No finite optimum exists. The results are those of the limit."""
    BOUNDARY = 4
    """The optimum lies on the boundary of the valid means."""
    INVALID_DATA = 8
    """The data of this fit broke a rule. Its results are NaN."""
    RANK_CHANGED = 16
    """The weighted columns are so nearly dependent that the rank is in doubt."""
    SATURATED = 32
    """There are no residual degrees of freedom."""


FAILED = int(Status.NOT_CONVERGED | Status.SEPARATED | Status.BOUNDARY | Status.INVALID_DATA)
WITHOUT_DERIVATIVES = FAILED & ~int(Status.SEPARATED)
