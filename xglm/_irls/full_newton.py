"""Newton's method with whole steps and Cholesky factors, and no test of the deviance.

This spends nothing on trouble, and finishes every ordinary fit. A fit that it gives up on, or that fails the
convergence check, starts again under `SafeguardedNewton`.
"""

from dataclasses import replace
from functools import partial

from xglm._irls.chords import after_chord_steps, repays_chords
from xglm._irls.convergence import Diagnostics
from xglm._irls.least_squares import Solved, cholesky, collect, good_for_steps, penalised
from xglm._irls.loop import Ending, State, iterate
from xglm._irls.movement import bounded_movement, change_bound
from xglm._irls.newton import Evaluation, Trial, steps_by_information
from xglm._irls.penalties.firth_starts import may_have_other_maxima
from xglm._irls.penalties.theta import theta_restart
from xglm._irls.point import ROUNDINGS, Point, aim, reaches_aim, score_noise, unevaluated_point
from xglm._irls.results import solution_of
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._irls.validity import is_counted_exactly
from xglm._irls.working import goodness_at, information, no_worse
from xglm._problem.problem import Problem
from xglm._problem.solution import Solution
from xglm._problem.spec import MAX_ITER, Spec
from xglm_backends import Array

_QUADRATIC_STEPS = 10  # An ordinary fit takes four to six.
_LINEAR_STEPS = 20  # Under Firth's penalty, with theta, or where the deviance is not convex.
_SETTLING_STEPS = 3  # After so many, the steps of an ordinary fit shrink. Those of a separated fit never do.
_SETTLING_IN_A_SCAN = 2  # Its start is as good as a step.
_SHRINKING = 0.9  # The most that a step may be of the one before it, once they have settled.
_EVEN_VIFS = 25  # For each coefficient. Up to this, the terms of η in a basis cancel by about a digit.


class FullNewton:
    """The `Method` for ordinary fits."""

    takes_chords = True

    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        start = first_estimate(problem, count, thorough=False)
        return start.summary, self.state_at(problem, start)

    def state_at(self, problem: Problem, start: Start) -> State:
        """Return the state whose trial is the first estimate."""
        none = problem.spec.xp.zeros_like(start.summary.invalid, dtype=problem.spec.xp.int32)
        point = unevaluated_point(problem, start, start.coef, safeguarded=False)
        return State(point, trial=start.coef, n_iter=none, evaluations=none, active=~start.summary.invalid, search=())

    def most_evaluations(self, spec: Spec) -> int:
        return min(spec.max_iter, _QUADRATIC_STEPS if spec.converges_quadratically else _LINEAR_STEPS)

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        return problem, Trial(coef=state.trial, alpha=state.point.alpha, active=state.active)

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array:
        return state.active

    def factorise(self, problem: Problem, state: State, found: Evaluation, accepted: Array) -> Solved:
        return cholesky(problem, found.sums)

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        # A fit that has ended is evaluated at the same point again, which is cheaper than masking its results.
        spec, xp, change = problem.spec, problem.spec.xp, point.step.change
        n_iter = before.n_iter + xp.astype(accepted, xp.int32)
        # Steps by a worse factor are mostly rounding, and would keep the rest of the block waiting.
        sound = xp.isfinite(point.step.decrement) & good_for_steps(problem, point.solved.factor)
        active = accepted & sound & ~self.finished(spec, summary, point)
        if spec.can_separate and not spec.estimate_alpha:
            last = before.point.step.change
            shrinks = xp.vecdot(change, change) < _SHRINKING**2 * xp.vecdot(last, last)
            active = active & (
                shrinks | (n_iter < (_SETTLING_STEPS if problem.start_eta is None else _SETTLING_IN_A_SCAN))
            )
        if self.takes_chords and repays_chords(spec, change.shape[1]):
            trial = after_chord_steps(problem, summary, point, found.weight, active)
        else:
            trial = xp.where(active[:, None], point.coef + change, point.coef)
        return before._replace(point=point, trial=trial, n_iter=n_iter, active=active)

    def finished(self, spec: Spec, summary: DataSummary, point: Point) -> Array:
        """Whether the step is short, and changes the weights so little that no further factor is needed."""
        change, tolerances = change_bound(spec, summary, point, spec.xp.abs(point.step.change)), spec.tolerances
        most = tolerances.negligible_change if steps_by_information(spec) else tolerances.information_change
        return reaches_aim(spec, point) & (change <= most)

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> Ending:
        spec, point = problem.spec, state.point
        xp, coef = spec.xp, point.coef + point.step.change
        point = point._replace(score_noise=score_noise(spec, summary, point))
        if steps_by_information(spec):
            solved, goodness = point.solved, problem.rows.map_reduce(partial(goodness_at, spec, coef, point.alpha))
            content = self.finished(spec, summary, point)
        else:
            sums = collect(problem, partial(information, spec, coef, point.alpha, True))
            solved, goodness = cholesky(problem, penalised(problem, sums, coef)), sums.extra
            content = reaches_aim(spec, point)
        content = (
            content & solved.factor.keeps_digits(spec.tolerances.tiny, xp) & is_counted_exactly(spec, summary.count)
        )
        if spec.bits == 32:
            content = content & _resolves_the_errors(spec, point)
        if problem.basis is not None:
            content = content & problem.basis.sound & _basis_keeps_digits(spec, point)
        if spec.firth:
            content = content & ~may_have_other_maxima(problem, point)
        elif not spec.model.convex:  # An optimum that is worse than the mean response is a poor local one.
            content = content & no_worse(spec, goodness.deviance, summary.null_deviance)
        if spec.estimate_alpha:
            content = content & ~theta_restart(problem, point.coef, point.alpha, content, xp.zeros_like(content)).wanted
        diagnostics = Diagnostics(point, goodness, bounded_movement(spec, summary, point), gave_up=~content)
        return Ending(coef=coef, diagnostics=diagnostics, information=solved)


def _resolves_the_errors(spec: Spec, point: Point) -> Array:
    """Whether the rounding of η is within the promised accuracy. In float32 it is not, with counts in the millions."""
    scale = point.dispersion if spec.scale is None else spec.scale
    return point.eta_noise <= (ROUNDINGS * spec.tolerances.accuracy) ** 2 * scale


def _basis_keeps_digits(spec: Spec, point: Point) -> Array | bool:
    """Whether a basis has done no harm by spreading the rounding of a large η over all the rows.

    That matters only in an exact fit, where no standard error hides it.
    """
    if spec.scale is not None:
        return True
    even = point.solved.factor.sum_of_vifs(spec.xp) < _EVEN_VIFS * point.coef.shape[1]
    return even | (point.eta_noise <= aim(spec, point))


FULL_NEWTON = FullNewton()


def full_newton(problem: Problem, count: int) -> Solution:
    """Fit a block of `count` fits by full Newton steps."""
    summary, state = FULL_NEWTON.begin(problem, count)
    state = iterate(problem, summary, FULL_NEWTON, state)
    return solution_of(problem, summary, state, FULL_NEWTON.ending(problem, summary, state))


def for_full_newton(spec: Spec) -> Spec:
    """Drop the options that make no difference to full Newton, so that one compiled program serves them all.

    A `tol` is an accuracy that suffices, and full Newton ends far nearer the optimum than that. But one that
    asks for more than the default also gets the last digits of the standard errors.
    """
    max_iter = spec.max_iter if FULL_NEWTON.most_evaluations(spec) == spec.max_iter else MAX_ITER
    if spec.tol is None:
        return spec if spec.max_iter == max_iter else replace(spec, max_iter=max_iter)
    return replace(spec, tol=None, max_iter=max_iter, fresh_covariance=spec.tol < spec.tolerances.step**2)
