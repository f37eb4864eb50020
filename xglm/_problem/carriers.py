"""A candidate whose carriers all have their responses at one end of the means, as a rare variant with no cases has.

With g₀ the dose of the other rows, the direction that changes η by a multiple of g − g₀ then separates.
"""

from xglm._problem.row_block import Response, response_of, rows_with_holes
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_EVEN_DOSES = 2.5  # Their ratio. From 3 on, the doses' variance could outweigh the curvature of the likelihood.


def even_carriers_separate(spec: Spec, data: Data) -> Array | None:
    """Whether each candidate separates, with no carrier's dose far beyond the others'. None if it cannot matter."""
    if not (spec.intercept and spec.model.canonical and spec.model.asymptotes):
        return None
    doses = spec.doses(data.candidate)
    absent = spec.xp.isnan(doses) | rows_with_holes(spec, data.x) if spec.drop_missing else None
    _, slope, spread = carriers_of(spec, doses, response_of(spec, data, absent))
    return (slope != 0) & (spread < _EVEN_DOSES)


def carriers_of(spec: Spec, doses: Array, response: Response) -> tuple[Array, Array, Array]:
    """Return g₀, the coefficient that moves the nearest carrier outwards by 1, and how far that moves the farthest.

    All three are 0 for a candidate whose carriers do not separate.
    """
    xp, likelihood = spec.xp, response.likelihood(spec, None)
    slope = reference = spread = xp.zeros_like(xp.max(doses, axis=1))
    for side in (1.0, -1.0):
        signed = side * doses if response.live is None else xp.where(response.live != 0, side * doses, xp.nan)
        least = xp.min(xp.where(xp.isnan(signed), xp.inf, signed), axis=1)
        above = signed - least[:, None]
        gap = xp.min(xp.where(above > 0, above, xp.inf), axis=1)
        farthest = xp.max(xp.where(above > 0, above, 0.0), axis=1)
        varies = xp.isfinite(gap) & (gap > spec.tolerances.clear * xp.abs(least))  # By more than rounding.
        for end in spec.model.asymptotes:
            alone = xp.all(~(above > 0) | likelihood.reaches(end), axis=1) & varies & (slope == 0)
            slope = xp.where(alone, side * end.outward / gap, slope)
            reference, spread = xp.where(alone, side * least, reference), xp.where(alone, farthest / gap, spread)
    return reference, slope, spread
