"""What a fit tells of its candidate alone. The data here have a candidate, and results have one batch axis."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xglm._execution.batch import Flat, with_some_redone
from xglm._execution.handover import fit_easy_ones, fit_in_memory
from xglm._execution.kernels import sums_of_each
from xglm._execution.source import Task
from xglm._inference import wald
from xglm._inference.comparison import UNUSABLE
from xglm._inference.distributions import log_two_sided
from xglm._inference.estimable import is_estimable
from xglm._inference.null_tests import ratio_task, score_test
from xglm._inference.outcome import Outcome
from xglm._irls.penalties.firth import FIRTH
from xglm._irls.separation.presolve import from_carriers, has_plain_limits
from xglm._problem.row_block import response_of
from xglm._problem.solution import Solution, blank, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

_NO_ESTIMATE = int(Status.SEPARATED | Status.NOT_CONVERGED | Status.BOUNDARY)
_VAGUE_SE = 1.0  # For one dose, on the scale of η. Carriers that separate leave less information than that.
_TRACE_SHARE = 0.5  # Of the whole doses' variance. If rounding changes more, the candidate is no count of alleles.


class Method(NamedTuple):
    """How `associate` tests."""

    test: str
    fallback: bool = False  #: Whether Firth's penalty is used where the plain fit has no estimate.
    fill_with_mean: bool = False
    joint: bool = False  #: Whether the last column of x is tested together with the candidate.

    @property
    def tested(self) -> int:
        """The number of coefficients that are tested. They are the last."""
        return 1 + self.joint


class Effect(NamedTuple):
    coef: Array
    se: Array
    statistic: Array  #: χ², or F if the scale is estimated.
    log_p_value: Array
    count: Array
    status: Array
    firth: Array


def has_holes(spec: Spec, array: Array) -> bool:
    return spec.xp.isdtype(array.dtype, "real floating") and bool(spec.xp.any(spec.xp.isnan(array)))


def without_candidate(spec: Spec, data: Data) -> Data:
    null = data._replace(candidate=None)
    return null if spec.coefficients(null) else null._replace(x=spec.xp.zeros_like(spec.floats(data.y[..., None])))


def no_effect(spec: Spec, lacking: Array, effect: Effect) -> Effect:
    """NaN throughout, for the candidates that add nothing to the covariates."""
    numbers = {name: blank(spec, lacking, getattr(effect, name)) for name in ("coef", "se", "statistic", "log_p_value")}
    return effect._replace(**numbers, firth=effect.firth & ~lacking)


def by_fitting(spec: Spec, data: Data, method: Method) -> Effect:
    """Candidates that are constant, or that plainly diverge and so will get Firth's penalty, need no hard fit."""
    assert data.candidate is not None
    xp, effect = spec.xp, _effect(spec, data, method, fit_easy_ones(spec, data))
    left = effect.status & int(Status.NOT_CONVERGED) != 0
    look = partial(_each_look, spec, method.fallback)
    constant, diverges = with_some_redone(spec, look, data, left, (xp.zeros_like(left),) * 2)
    effect = no_effect(spec, constant, effect._replace(status=xp.where(constant, 0, effect.status)))
    effect = with_some_redone(spec, partial(in_full, spec, method), data, left & ~(constant | diverges), effect)
    if not method.fallback:
        return effect
    failed = effect.status & _NO_ESTIMATE != 0
    if xp.isdtype(data.candidate.dtype, "real floating"):
        vague = ~failed & (effect.se > _VAGUE_SE)
        failed = with_some_redone(spec, partial(_diverge_when_rounded, spec), data, vague, failed)
    return with_some_redone(spec, partial(in_full, replace(spec, penalty=FIRTH), method), data, failed, effect)


def _diverge_when_rounded(spec: Spec, data: Data) -> Array:
    """Whether the carriers separate, once doses are whole.

    A trace of a dose in other rows, as filling or imputing leaves, keeps the optimum finite. But it is then so far out
    that Wald's test has no power.
    """
    return _each_look(spec, True, with_whole_doses(spec, data))[1]


def with_whole_doses(spec: Spec, data: Data) -> Data:
    """With the candidates rounded that are whole numbers but for traces. A continuous one stays as it is."""
    xp, doses = spec.xp, spec.doses(data.candidate)
    called, whole = ~xp.isnan(doses), xp.round(doses)

    def sum_of_squares(values: Array) -> Array:
        values = xp.where(called, values, 0.0)
        mean = xp.sum(values, axis=1, keepdims=True) / xp.sum(spec.floats(called), axis=1, keepdims=True)
        return xp.sum(xp.where(called, values - mean, 0.0) ** 2, axis=1, keepdims=True)

    are_traces = sum_of_squares(doses - whole) < _TRACE_SHARE * sum_of_squares(whole)
    return data._replace(candidate=xp.where(are_traces, whole, doses))


def in_full(spec: Spec, method: Method, data: Data) -> Effect:
    return _effect(spec, data, method, fit_in_memory(spec, data))


def _effect(spec: Spec, data: Data, method: Method, solution: Solution) -> Effect:
    xp, axes, size = spec.xp, len(data.batch), spec.coefficients(data)
    effect: Effect = Task(_wald_effect, (method.tested,)).run(spec, axes, solution)
    if method.test == "wald":
        return Flat(spec.backend, effect, data.batch).tree
    which = tuple(range(size - method.tested, size))
    if method.test == "lr":
        null = ratio_task(spec, which, False).run(spec, axes, data, solution.estimates)
        failed = null.unfinished & ~flagged(solution.estimates, Status.INVALID_DATA)
        effect = effect._replace(status=effect.status | xp.astype(failed, xp.int32) * int(Status.NOT_CONVERGED))
        outcome = null.outcome
    else:
        outcome = Task(score_test, (which,)).run(spec, axes, data, solution.estimates)
    return Flat(spec.backend, _with_outcome(spec, effect, outcome, method.tested), data.batch).tree


def _with_outcome(spec: Spec, effect: Effect, outcome: Outcome, df: int) -> Effect:
    """Take the statistic and the p-value of another test, unless that has lost a degree of freedom."""
    statistic, log_p_value = (blank(spec, outcome.df != df, a) for a in (outcome.statistic, outcome.log_p_value))
    return effect._replace(statistic=statistic, log_p_value=log_p_value)


def _wald_effect(spec: Spec, solution: Solution, tested: int) -> Effect:
    """The estimate is that of the last coefficient, and the test is of so many of the last."""
    xp, estimates = spec.xp, solution.estimates
    last = spec.backend.eye(estimates.coef.shape[1], estimates.coef)[None, -tested:, :]
    identified = xp.all(is_estimable(spec, estimates._replace(unknown=estimates.aliased), last), axis=1)
    z = blank(spec, flagged(estimates, UNUSABLE), wald.z_values(spec, solution)[:, -1])
    diverges = xp.any(estimates.diverging[:, -tested:], axis=1) & identified
    effect = Effect(
        coef=solution.coef[:, -1],
        se=solution.se[:, -1],
        statistic=z * z,
        log_p_value=log_two_sided(spec, estimates, z),
        count=estimates.count,
        status=xp.where(diverges, estimates.status, estimates.status & ~int(Status.SEPARATED)),
        firth=xp.full_like(identified, spec.firth),
    )
    if tested > 1:
        outcome = wald.wald_test(spec, estimates, last, None, False)
        effect = _with_outcome(spec, effect, outcome._replace(df=xp.where(xp.isnan(z), 0, outcome.df)), tested)
    return no_effect(spec, ~identified, effect)


def _each_look(spec: Spec, fallback: bool, data: Data) -> tuple[Array, Array]:
    return sums_of_each(spec, partial(_look, fallback=fallback), data, size=16 * data.y.shape[-1])


def _look(spec: Spec, data: Data, fallback: bool) -> tuple[Array, Array]:
    """Whether each candidate is constant; and if that matters, whether its carriers separate."""
    constant = _is_constant(spec, data)
    if not (fallback and spec.intercept and has_plain_limits(spec)):
        return constant, spec.xp.zeros_like(constant)
    return constant, from_carriers(spec, data).null_space.dependent[:, -1]


def _is_constant(spec: Spec, data: Data) -> Array:
    xp, doses = spec.xp, spec.doses(data.candidate)
    absent = xp.isnan(doses) | xp.any(xp.isnan(spec.floats(data.x)), axis=2)
    used = response_of(spec, data, absent).live != 0
    least, most = xp.min(xp.where(used, doses, xp.inf), axis=1), xp.max(xp.where(used, doses, -xp.inf), axis=1)
    valid = ~xp.any(xp.isinf(spec.floats(data.x)), axis=(1, 2)) & xp.isfinite(most)
    return valid & (spec.drop_missing | ~xp.any(absent, axis=1)) & (least == most) & (spec.intercept | (most == 0))
