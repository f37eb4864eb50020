"""No safeguards: full Newton steps by Cholesky factors, with no test of the deviance.

This spends nothing on trouble. The verdict rejects what it gets wrong, and those fits start again with step halving.
"""

from functools import partial

from xglm._irls.firth_rivals import has_loose_rows
from xglm._irls.least_squares import cholesky, collect
from xglm._irls.measures import goodness_at, no_worse
from xglm._irls.movement import bounded_movement, drift_bound
from xglm._irls.newton import Evaluation, Trial, information, steps_by_information
from xglm._irls.point import Point, aim, reaches_aim, score_noise, unevaluated_point
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._irls.state import Ending, State
from xglm._irls.theta_rivals import theta_rival
from xglm._irls.verdict import Diagnostics
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm_backends import Array

_QUADRATIC_STEPS = 10  # An ordinary fit takes four to six.
_LINEAR_STEPS = 20  # Under Firth's penalty, with theta, or where the deviance is not convex.
_SETTLING_STEPS = 3  # After so many, the steps of an ordinary fit shrink. Those of a separated fit never do.
_SETTLING_IN_A_SCAN = 2  # Its start is as good as a step.
_SHRINKING = 0.9
_EVEN_INFLATION = 25  # For each coefficient. Up to this, the terms of η in a basis cancel by about a digit.


class FullSteps:
    def begin(self, problem: Problem, count: int) -> tuple[DataSummary, State]:
        start = first_estimate(problem, count, thorough=False)
        return start.summary, self.state_at(problem, start)

    def state_at(self, problem: Problem, start: Start) -> State:
        spec, coef = problem.spec, start.coef
        n_iter = spec.xp.zeros_like(start.summary.invalid, dtype=spec.xp.int32)
        point = unevaluated_point(problem, start, coef, checked=False)
        return State(
            point=point, trial=coef, n_iter=n_iter, evaluations=n_iter, active=~start.summary.invalid, memory=None
        )

    def most_trips(self, spec: Spec) -> int:
        quadratic = spec.model.convex and not (spec.firth or spec.estimate_alpha)
        return min(spec.max_iter, _QUADRATIC_STEPS if quadratic else _LINEAR_STEPS)

    def trial(self, problem: Problem, state: State) -> tuple[Problem, Trial]:
        return problem, Trial(coef=state.trial, alpha=state.point.alpha, active=state.active)

    def accepts(self, problem: Problem, summary: DataSummary, state: State, found: Evaluation) -> Array:
        return state.active

    def advance(
        self, problem: Problem, summary: DataSummary, before: State, found: Evaluation, point: Point, accepted: Array
    ) -> State:
        # A fit that has ended is evaluated at the same point again, which is cheaper than masking its results.
        xp, change = problem.spec.xp, point.step.change
        n_iter = before.n_iter + xp.astype(accepted, xp.int32)
        active = accepted & ~self.finished(problem.spec, summary, point) & xp.isfinite(point.step.decrement)
        if problem.spec.can_separate and not problem.spec.estimate_alpha:
            last = before.point.step.change
            shrinks = xp.vecdot(change, change) < _SHRINKING**2 * xp.vecdot(last, last)
            settling = _SETTLING_STEPS if problem.start_eta is None else _SETTLING_IN_A_SCAN
            active = active & (shrinks | (n_iter < settling))
        trial = xp.where(active[:, None], point.coef + change, point.coef)
        return before._replace(point=point, trial=trial, n_iter=n_iter, active=active)

    def finished(self, spec: Spec, summary: DataSummary, point: Point) -> Array:
        information_change = drift_bound(spec, summary, point, spec.xp.abs(point.step.change))
        return reaches_aim(spec, point) & (
            information_change
            <= (spec.tolerances.negligible_change if steps_by_information(spec) else spec.tolerances.information_change)
        )

    def ending(self, problem: Problem, summary: DataSummary, state: State) -> Ending:
        spec, point = problem.spec, state.point
        xp, coef = spec.xp, point.coef + point.step.change
        point = point._replace(score_noise=score_noise(spec, summary, point))
        movement = bounded_movement(spec, summary, point)
        good = reaches_aim(spec, point)
        if steps_by_information(spec):
            solved, measured = point.solved, problem.rows.map_reduce(partial(goodness_at, spec, coef, point.alpha))
            good = good & self.finished(spec, summary, point)
        else:
            sums = collect(problem, partial(information, spec, coef, point.alpha, measured=True))
            solved, measured = cholesky(problem, sums), sums.extra
        if problem.basis is not None:
            good = good & problem.basis.sound & _basis_keeps_digits(spec, point)
        if not spec.model.convex and not spec.firth:  # An optimum that is worse than the mean is a poor local one.
            good = good & no_worse(spec, measured.deviance, summary.null_deviance)
        if spec.firth:
            good = good & ~has_loose_rows(problem, point)
        if spec.estimate_alpha:
            good = good & ~theta_rival(problem, point, good, xp.zeros_like(good)).wanted
        # What this search is not content with, it hands over as unproved.
        movement = movement._replace(information_change=xp.where(good, movement.information_change, xp.inf))
        return Ending(
            coef=coef,
            diagnostics=Diagnostics(point=point, goodness_of_fit=measured, movement=movement),
            information=solved,
        )


def _basis_keeps_digits(spec: Spec, point: Point) -> Array | bool:
    """A basis spreads the rounding of a large η over all the rows. In an exact fit, no standard error hides that."""
    if spec.scale is not None:
        return True
    even = point.solved.factor.sum_of_vifs(spec.xp) < _EVEN_INFLATION * point.coef.shape[1]
    return even | (point.eta_noise <= aim(spec, point))


FULL_STEPS = FullSteps()
