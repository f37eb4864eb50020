"""The result of a test."""

from typing import Any, NamedTuple

from xglm._inference.distributions import log_upper_tail, upper_tail
from xglm._problem.solution import Estimates, denominator_df
from xglm._problem.spec import Spec
from xglm_backends import Array, Backend, backend_of


class Outcome(NamedTuple):
    statistic: Array
    df: Array
    p_value: Array
    log_p_value: Array


def outcome_of(spec: Spec, estimates: Estimates, chi_square: Array, df: Array) -> Outcome:
    """`chi_square` is at the scale of the fit. If that is estimated, the test is an F test."""
    xp = spec.xp
    some = xp.where(df > 0, df, 1.0)
    statistic = xp.where(df > 0, chi_square if denominator_df(spec, estimates) is None else chi_square / some, xp.nan)
    return Outcome(
        statistic=statistic,
        df=xp.astype(df, xp.int32),
        p_value=upper_tail(spec, estimates, statistic, some),
        log_p_value=log_upper_tail(spec, estimates, statistic, some),
    )


class _Fields(NamedTuple):
    statistic: Array
    df: Array
    p_value: Array


class Test(_Fields):
    """A χ² test when the scale is known, else an F test with `df` in the numerator.

    It unpacks as `(statistic, df, p_value)`, each with one number for each fit.
    """

    __test__ = False  # For pytest, which collects classes by this name.

    @property
    def log_p_value(self) -> Array:
        """The natural logarithm of the p-value, which stays accurate where that underflows."""
        known = vars(self).get("log_p_value")
        return backend_of(self.p_value).xp.log(self.p_value) if known is None else known

    def _flatten(self, to_map: bool = True) -> tuple[Any, None]:
        return (*self, vars(self).get("log_p_value")), None

    @classmethod
    def _unflatten(cls, _: None, arrays: Any) -> "Test":
        test = cls(*arrays[:3])
        vars(test)["log_p_value"] = arrays[3]
        return test


def as_test(backend: Backend, outcome: Outcome) -> Test:
    backend.register(Test)
    return Test._unflatten(None, [backend.expose(array) for array in outcome])
