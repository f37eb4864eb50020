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
    """The optimum lies on the edge of the valid means."""
    INVALID_DATA = 8
    """The data of this fit broke a rule. Its results are NaN."""
    RANK_CHANGED = 16
    """The weighted columns are so nearly dependent that the rank is in doubt."""
    SATURATED = 32
    """There are no residual degrees of freedom."""


FAILED = int(Status.NOT_CONVERGED | Status.SEPARATED | Status.BOUNDARY | Status.INVALID_DATA)

ADVICE = {
    Status.NOT_CONVERGED: "raise max_iter, or watch the fit with monitor=",
    Status.SEPARATED: "the coefficients marked in `diverging` have no finite estimate; try firth=True or ridge=",
    Status.BOUNDARY: "a mean is on the edge of its range, so standard errors mean little; try the default link",
    Status.INVALID_DATA: 'the results are NaN; invalid="raise" names the value at fault',
    Status.RANK_CHANGED: "the design is nearly collinear; check the columns and rank_tol",
    Status.SATURATED: "no residual degrees of freedom are left; use fewer columns",
}
