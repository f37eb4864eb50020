"""An iterate with its Newton step, and how short that step is beside the aim and beside rounding.

A step Δ is measured by Newton's decrement squared, Δᵀ(XᵀWX)Δ. Divided by the scale, that is its squared length in
standard errors.
"""

from typing import NamedTuple

from xglm._irls.least_squares import Solved, Step
from xglm._irls.penalties.theta import ThetaStep, no_theta_step
from xglm._irls.start import DataSummary, Start
from xglm._irls.working import needs_eta_range
from xglm._linalg.products import stretch
from xglm._problem.passes import Largest, merge
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

ROUNDINGS = 4  # In units of ε: the error of an η or of a score, beside the sizes of its terms.


class Point(NamedTuple):
    """An iterate, with the step that leads on from it."""

    coef: Array
    alpha: Array | None
    step: Step
    solved: Solved
    dispersion: Array  #: Σu²/ΣW. It stands in for the scale, and frees the search from the units of y.
    score_squares: Array  #: Σu²
    eta_noise: Array  #: The decrement that the rounding of η alone would produce.
    score_noise: Array  #: The same for the sums in the score. Full Newton finds it only at the end.
    theta: ThetaStep | None
    eta_range: Largest | None


def unevaluated_point(problem: Problem, start: Start, coef: Array, safeguarded: bool) -> Point:
    """Make a point of the right shapes for the loop to begin with. Its step leads to the first estimate."""
    spec = problem.spec
    xp, unknown = spec.xp, spec.xp.full_like(start.summary.unit, spec.xp.nan)
    convex = xp.zeros_like(start.summary.invalid) if corrects_hessian(spec, safeguarded) else None
    return Point(
        coef=coef,
        alpha=None if problem.alpha is None else stretch(problem.alpha, coef.shape[0], xp),
        step=Step(change=start.coef - coef, decrement=unknown, r_inverse=start.solved.factor.r_inverse, convex=convex),
        solved=start.solved,
        dispersion=unknown,
        score_squares=unknown,
        eta_noise=unknown,
        score_noise=unknown if safeguarded else None,
        theta=no_theta_step(spec, unknown) if spec.estimate_alpha else None,
        eta_range=Largest(xp.stack([unknown, unknown], axis=1)) if needs_eta_range(spec) else None,
    )


def corrects_hessian(spec: Spec, safeguarded: bool) -> bool:
    """Whether XᵀWX can overstate the curvature, and the steps allow for that."""
    return not spec.model.convex or (spec.firth and safeguarded)


def score_noise(spec: Spec, summary: DataSummary, point: Point, chi_square: Array | None = None) -> Array:
    """Bound the decrement that rounding the score's sums would produce, by Cauchy's inequality on their terms."""
    squares = point.score_squares[:, None] * summary.norms**2
    if chi_square is not None:  # The same inequality with the weights, which is sharper where they vary.
        weighted = chi_square[:, None] * point.solved.factor.lengths**2
        squares = spec.xp.where(weighted < squares, weighted, squares)
    return noise_of(spec, point.step.r_inverse, squares)


def noise_of(spec: Spec, r_inverse: Array, squares: Array) -> Array:
    """Return the decrement from rounding a score whose entries have terms with these sums of squares."""
    return (ROUNDINGS * spec.tolerances.eps) ** 2 * spec.xp.vecdot(spec.xp.vecdot(r_inverse, r_inverse), squares)


def reaches_aim(spec: Spec, point: Point) -> Array:
    """Whether the step is short enough for the search to stop. The convergence check has the last word."""
    short = point.step.decrement <= merge(point.eta_noise, point.score_noise) + aim(spec, point)
    return short if point.theta is None else short & (point.theta.decrement <= spec.tolerances.step**2)


def aim(spec: Spec, point: Point) -> Array:
    """Return the decrement that the search aims for."""
    return unit_of_decrement(spec, point) * spec.tolerances.step**2


def unit_of_decrement(spec: Spec, point: Point) -> Array:
    """Return the decrement of a step of one standard error, or less if the data are underdispersed."""
    return point.dispersion if spec.scale is None else spec.xp.minimum(point.dispersion, spec.scale)
