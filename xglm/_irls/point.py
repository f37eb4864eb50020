"""An iterate with its step, and how short that step is beside the aim and beside rounding."""

from typing import NamedTuple

from xglm._irls.least_squares import (
    Solved,
    Step,
)
from xglm._irls.measures import Span, has_span
from xglm._irls.start import DataSummary, Start
from xglm._irls.theta import ThetaStep, no_theta_step
from xglm._linalg.products import apply, stretch
from xglm._problem.passes import Largest
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

_SQUARINGS = 6  # Of a matrix, after which its leading eigenvector is all that is left.
_SADDLE_STEP = 0.01  # In standard errors. From there on, Newton's steps lead away by themselves.
ROUNDINGS = 4  # In units of ε: the error of an η or of a score, beside the sizes of its terms.


class Point(NamedTuple):
    """An iterate, with the step that leads on from it."""

    coef: Array
    alpha: Array | None
    step: Step
    solved: Solved
    scatter: Array  #: Σ score² / Σ W. It stands in for the scale, and frees the search from the units of y.
    score_squares: Array
    eta_noise: Array  #: The decrement that the rounding of η alone would produce.
    score_noise: Array  #: Likewise for the sums in the score. None until it is needed.
    theta: ThetaStep | None
    span: Span | None


def unevaluated_point(problem: Problem, start: Start, coef: Array, checked: bool) -> Point:
    """A point of the right shapes for the loop to begin with. Its step leads to the first estimate."""
    spec = problem.spec
    xp, model, unknown = spec.xp, spec.model, spec.xp.full_like(start.summary.unit, spec.xp.nan)
    with_excess = not model.convex or (spec.firth and checked)
    convex = xp.zeros_like(start.summary.invalid) if with_excess else None
    return Point(
        coef=coef,
        alpha=None if problem.alpha is None else stretch(problem.alpha, coef.shape[0], xp),
        step=Step(change=start.coef - coef, decrement=unknown, r_inverse=start.solved.factor.r_inverse, convex=convex),
        solved=start.solved,
        scatter=unknown,
        score_squares=unknown,
        eta_noise=unknown,
        score_noise=unknown if checked else None,
        theta=no_theta_step(spec, unknown) if spec.estimate_alpha else None,
        span=Span(below=Largest(unknown), above=Largest(unknown)) if has_span(spec) else None,
    )


def score_noise(spec: Spec, summary: DataSummary, point: Point, chi_square: Array | None = None) -> Array:
    """The decrement that rounding the score's sums would produce. Cauchy's inequality bounds their terms, two ways."""
    squares = point.score_squares[:, None] * summary.extents**2
    if chi_square is not None:
        weighted = chi_square[:, None] * point.solved.factor.lengths**2
        squares = spec.xp.where(weighted < squares, weighted, squares)
    return noise_of(spec, point.step.r_inverse, squares)


def noise_of(spec: Spec, root: Array, squares: Array) -> Array:
    return (ROUNDINGS * spec.tolerances.eps) ** 2 * spec.xp.vecdot(spec.xp.vecdot(root, root), squares)


def reaches_aim(spec: Spec, point: Point) -> Array:
    """Whether the step is short enough for the search to stop. The verdict has the last word."""
    noise = point.eta_noise if point.score_noise is None else point.eta_noise + point.score_noise
    short = point.step.decrement <= noise + aim(spec, point)
    return short if point.theta is None else short & (point.theta.decrement <= spec.tolerances.step**2)


def aim(spec: Spec, point: Point) -> Array:
    """The decrement that the search aims for."""
    return unit_of_decrement(spec, point) * spec.tolerances.step**2


def unit_of_decrement(spec: Spec, point: Point) -> Array:
    return point.scatter if spec.scale is None else spec.xp.minimum(point.scatter, spec.scale)


def off_saddle(spec: Spec, point: Point, score: Array, excess: Array, on_saddle: Array) -> Step:
    """Where the score all but vanishes but the curvature is negative, go downhill the way in which it is most so."""
    xp, step = spec.xp, point.step
    for _ in range(_SQUARINGS):
        excess = excess / xp.max(xp.abs(excess), axis=(1, 2), keepdims=True)
        excess = xp.matmul(excess, excess)
    way = apply(excess, xp.sqrt(spec.floats(spec.backend.arange(excess.shape[1], excess)) + 2)[None, :], xp)
    length = _SADDLE_STEP * xp.sqrt(unit_of_decrement(spec, point) / xp.vecdot(way, way))
    usable, change = on_saddle & xp.isfinite(length), apply(step.r_inverse, way, xp)
    length = xp.where(xp.vecdot(change, score) < 0, -length, length)
    return step._replace(change=xp.where(usable[:, None], change * length[:, None], step.change))
