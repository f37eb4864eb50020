"""Steps of the chord method, which reuse the factor of the last Newton step and so need only the score.

With many columns, most of a pass goes into XᵀWX. A few chord steps after each Newton step (Shamanskii's method) then
take the place of Newton steps that would each cost several times as much. They only choose the next trial, which a
full pass still has to confirm. They are not counted in `n_iter`.
"""

from typing import NamedTuple

from xglm._irls.least_squares import solve
from xglm._irls.movement import change_bound
from xglm._irls.newton import Trial, evaluate
from xglm._irls.point import Point, aim
from xglm._irls.start import DataSummary
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

_FROM_COLUMNS = 13  # With fewer, a Gram matrix is too small a part of a pass.
_FROM_ITERATIONS = 21  # A smaller `max_iter` is taken as a wish for few passes.
_MOST_STEPS = 6  # Each gains about two digits, where the method pays at all.
_SHRINKING = 0.25  # The most that a step may be of the one before it. On the way to a separation it is 1/e.
_SLOWING = 3  # A chord step leaves about twice the share of its length that Newton's step before it did.
_MARGIN = 1.5  # Later ones shrink by about the same share each. A pass too few would cost a Gram matrix.


class _Chords(NamedTuple):
    coef: Array
    decrement: Array  #: Of the step that led there.
    active: Array
    steps: Array


def repays_chords(spec: Spec, size: int) -> bool:
    """Whether a fit with so many coefficients takes chord steps."""
    return spec.converges_quadratically and size >= _FROM_COLUMNS and spec.max_iter >= _FROM_ITERATIONS


def after_chord_steps(problem: Problem, summary: DataSummary, point: Point, weight: Array, active: Array) -> Array:
    """Take the Newton step from the point, and chord steps until the next is foreseen to be negligible.

    Most of the change in XᵀWX is a common factor, so the steps allow for how far ΣW has moved from its `weight` there.

    A fit stops early if its steps shrink slowly, since a new factor then does better. Only the `active` fits move.
    """
    spec, xp = problem.spec, problem.spec.xp

    def chord_step(last: _Chords) -> _Chords:
        found = evaluate(problem, Trial(last.coef, point.alpha, last.active, with_gram=False), point)
        step = solve(spec, point.step.r_inverse, found.sums.score * (weight / found.weight)[:, None])
        rate = xp.sqrt(step.decrement / last.decrement)
        taken, rate = last.active & (rate < _SHRINKING), xp.where(last.steps == 0, _SLOWING * rate, _MARGIN * rate)
        change = rate * change_bound(spec, summary, point, xp.abs(step.change))
        arrived = (rate**2 * step.decrement <= point.eta_noise + aim(spec, point)) & (
            change <= spec.tolerances.negligible_change
        )
        return _Chords(
            coef=xp.where(taken[:, None], last.coef + step.change, last.coef),
            decrement=step.decrement,
            active=taken & ~arrived & (last.steps + 1 < _MOST_STEPS),
            steps=last.steps + 1,
        )

    coef = xp.where(active[:, None], point.coef + point.step.change, point.coef)
    first = _Chords(coef, point.step.decrement, active, steps=xp.zeros_like(active, dtype=xp.int32))
    return spec.backend.loop(lambda chords: xp.any(chords.active), chord_step, first).coef
