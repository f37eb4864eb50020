"""Fits with many rows. Passes are what they cost, so cheap ones go most of the way.

A sample of the rows gives a start. With many columns, most of a pass is the Gram matrix, so the steps are then those
of the chord method, which reuses a factor and needs only the score: one by the sample's factor, then a Newton step,
and the rest by its factor. Safeguarded Newton then usually needs one full pass.
"""

from dataclasses import replace

from xglm._execution.plan import SAMPLE_STRIDE, Form, Plan, StartFrom, logged, plan_of_passes
from xglm._execution.slices import Sliced
from xglm._irls.chords import after_chord_steps
from xglm._irls.full_newton import FULL_NEWTON, FullNewton
from xglm._irls.least_squares import Solved, cholesky, shows_rank
from xglm._irls.loop import iterate
from xglm._irls.newton import evaluate, newton_step
from xglm._irls.point import Point
from xglm._irls.safeguards.search import SAFEGUARDED_NEWTON, safeguarded_newton
from xglm._irls.start import DataSummary, Start, first_estimate
from xglm._linalg.centring import uncenter
from xglm._linalg.factor import Factor
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.problem import Problem, problem_of, rough_center
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_FEWEST_FOR_A_CENTER = 8  # Rows. The mean of fewer may be far from the rest, which is worse than no centre.


def sliced_problem(spec: Spec, data: Data, center: Array | None, kernel: bool) -> Problem:
    return problem_of(spec, data, Sliced(spec, data, center, kernel), center)


def fit_tall(spec: Spec, plan: Plan, data: Data) -> Solution:
    """Make one fit, whose rows are taken in slices."""
    center = rough_center(spec, data)
    some = data.rows(slice(0, data.y.shape[1], SAMPLE_STRIDE)) if plan.design is Form.SLICED else data
    sample = (
        fit_sample(spec, some, center, 1, plan.kernel) if plan.start in (StartFrom.SAMPLE, StartFrom.CHORDS) else None
    )
    problem = sliced_problem(spec, data, center, plan.kernel)
    if sample is not None:
        problem = problem._replace(start=sample.coef)
    if sample is None or plan.start is StartFrom.SAMPLE:
        return safeguarded_newton(problem, 1)
    start = _near_the_optimum(problem, sample)
    state = iterate(problem, start.summary, SAFEGUARDED_NEWTON, SAFEGUARDED_NEWTON.state_at(problem, start))
    return SAFEGUARDED_NEWTON.finish(problem, start.summary, state)


class _SampleSteps(FullNewton):
    """A sample's optimum is a standard error away from the true one, so there is no point in getting nearer."""

    takes_chords = False

    def finished(self, spec: Spec, summary: DataSummary, point: Point) -> Array:
        return point.step.decrement <= point.dispersion * point.coef.shape[1]


def fit_sample(spec: Spec, sample: Data, center: Array | None, count: int, kernel: bool) -> Start | None:
    """Fit a sample of the rows roughly, unless it fails to determine the coefficients of the centred columns."""
    spec = replace(spec, householder=False, penalty=NO_PENALTY if spec.firth else spec.penalty)
    xp, method = spec.xp, _SampleSteps()
    problem = sliced_problem(spec, sample, center, kernel)
    summary, state = method.begin(problem, count)
    if not xp.all(shows_rank(problem, state.point.solved.factor) & ~summary.invalid):
        return None
    point = iterate(problem, summary, method, state).point
    if not xp.all(method.finished(spec, summary, point) & shows_rank(problem, point.solved.factor)):
        return None
    return Start(summary=summary, coef=point.coef + point.step.change, solved=point.solved)


def first_look(spec: Spec, first: Data, count: int) -> tuple[Array | None, Array | None]:
    """Find a centre and a start for rows in chunks, from the first chunk alone."""
    plan = logged(plan_of_passes(spec, first, count, sample=first.y.shape[1]))
    center = rough_center(spec, first) if first.y.shape[1] >= _FEWEST_FOR_A_CENTER else None
    sample = fit_sample(spec, first, center, count, plan.kernel) if plan.start is StartFrom.SAMPLE else None
    return center, first.start if sample is None else uncenter(sample.coef, center, spec.xp)


def _near_the_optimum(problem: Problem, sample: Start) -> Start:
    """Return a start that is all but the optimum. Its summary is that of all the rows, whose rank is the sample's."""
    xp, (r_inverse, lengths), growth = problem.spec.xp, sample.solved.factor, SAMPLE_STRIDE**0.5
    sampled = Solved(Factor(r_inverse / growth, lengths * growth), householder=xp.zeros_like(sample.summary.invalid))
    start = first_estimate(problem, 1, thorough=True, sampled=sampled)
    state = FULL_NEWTON.state_at(problem, start)
    found = evaluate(problem, FULL_NEWTON.trial(problem, state)[1], state.point)
    point = newton_step(problem, start.summary, found, cholesky(problem, found.sums), state.active)
    coef = after_chord_steps(problem, start.summary, point, found.weight, state.active)
    return start._replace(coef=xp.where(xp.all(xp.isfinite(coef)), coef, start.coef))
