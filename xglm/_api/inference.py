"""The tests and intervals that a fit gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xglm._api.covariances import with_covariance
from xglm._api.estimate import Estimate, Origin, as_estimate
from xglm._api.figures import confidence_level, once
from xglm._api.margins import Margins
from xglm._errors import InputError, note, warns_once
from xglm._execution.source import Task
from xglm._inference import null_tests, profile, wald
from xglm._inference.outcome import Test, as_test
from xglm._inference.restrictions import Restriction
from xglm._inputs.contrasts import Functions, Naming, is_hypothesis, read_functions, read_hypothesis, read_which
from xglm._inputs.options import one_of
from xglm._problem.solution import denominator_df, without_sandwich
from xglm_backends import Array
from xglm_backends.dynamo import ends_the_graph
from xglm_backends.trees import tree_map

_UNPROVED_ENDS = (
    "{:,} of the profile intervals' ends are NaN, because the refits near them did not converge. "
    "Try float64, rescaled columns or the family's default link."
)


class Inference(Margins):
    """The tests and intervals of a `Fit`."""

    __slots__ = ()

    @once
    def z_values(self) -> Array:
        """`coef` over `se`, shape (..., p), and NaN for what is not estimable."""
        return self._run(Task(wald.z_values), self._solution)

    @once
    def p_values(self) -> Array:
        """Two-sided Wald p-values, shape (..., p): by the normal law at a known scale, else by Student's t."""
        return self._run(Task(wald.p_values), self._solution)

    @once
    def log_p_values(self) -> Array:
        """The natural logarithms of `p_values`, shape (..., p), which stay accurate where those underflow."""
        return self._run(Task(wald.log_p_values), self._solution)

    @warns_once
    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals at this `level`, shape (..., p, 2), by the method "wald" or "profile".

        Profile intervals use the penalised likelihood of a penalised fit, and hold theta at its estimate. An end
        that the profile never reaches is infinite, as one is for a coefficient that diverges. They are NaN for a
        fit that has failed otherwise, and with a warning for an end that the refits could not establish.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.conf_int()[1].round(2), fit.conf_int(0.95, method="profile")[1].round(2)
        (array([0.29, 1.14]), array([0.31, 1.16]))
        """
        if one_of("method", method, ("wald", "profile")) == "wald" or self._spec.penalty.has_corners:
            return self._wald_interval(level)
        self._warn_if_robust("A profile interval")
        if self._about.constrained:
            raise InputError(
                f"A {self._about.held} fit has only Wald intervals. To profile it, refit with its free columns alone."
            )
        task = Task(profile.profile_interval, (confidence_level(level),))
        ends = self._needing_data("A profile interval").per_fit(self._spec, task, without_sandwich(self._estimates))
        if not self._spec.backend.traced(ends):
            expected = self._host(self._run(Task(profile.has_profile), self._estimates))
            if count := np.count_nonzero(np.isnan(self._host(ends)) & np.asarray(expected)[..., None]):
                note(_UNPROVED_ENDS.format(count))
        return ends

    def _wald_interval(self, level: float) -> Array:
        return self._run(Task(wald.wald_interval, (confidence_level(level),)), self._solution)

    @ends_the_graph
    def estimate(self, f: Any) -> Estimate:
        """Estimate f·β for each row of `f`, shape (..., m, p). For `f` of shape (p,), the axis m is left out.

        `f` may also go by name: a dict or Series keyed by `names`, text such as "a - b", or a list of those.
        A formula's term stands for each of its coefficients. The result has `conf_int` and `to_frame`.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"a": [0, 1, 0, 0], "b": [0, 0, 1, 1]}, [1, 5, 2, 4])
        >>> round(float(fit.estimate("a - b").value), 6)
        2.0
        """
        spec, (result, functions) = self._spec, self._on_functions(wald.estimate, "f", f)
        df = denominator_df(spec, self._with_axes(result.value.ndim - 1))
        with spec.backend.running(result.value):
            df = None if df is None else spec.xp.broadcast_to(spec.floats(df)[..., None], result.value.shape)
            if functions.single:
                result, df = tree_map(lambda a: spec.backend.expose(a[..., 0]), (result, df))
        origin = Origin(spec, self._about.labels(self._batch), self.names, functions.single)
        return as_estimate(origin, result, df, functions[:2])

    @ends_the_graph
    def wald_test(self, f: Any) -> Test:
        """Test that f·β = 0 for all the rows of `f` at once. NaN if one of them is not estimable.

        `f` is as in `estimate`. Text may hold equations, such as "a = b, c = 1".

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> test = fit.wald_test("a = b")
        >>> int(test.df), round(float(test.p_value), 3)
        (1, 0.49)
        """
        return as_test(self._spec.backend, self._on_functions(wald.wald_test, "f", f)[0])

    @warns_once
    def test(self, which: Any, method: str = "lr") -> Test:
        """Test that some coefficients are all 0, or any other linear hypothesis, in each fit, on its own rows.

        Parameters
        ----------
        which
            An index into `coef`, a coefficient's name, a formula's term, or a list of them. Or a hypothesis as for
            `wald_test`: text such as "a = b", a dict of weights, or a matrix of rows. A flat list holds indices.
        method
            "lr" for the likelihood ratio, or under Firth's penalty the penalised ratio; "score" for Rao's test; or
            "wald". The first two fit the model under the hypothesis, estimating an estimated theta again,
            and are valid for a separated fit.

        Examples
        --------
        >>> import xglm
        >>> test = xglm.fit([0, 0, 1, 1, 2, 2], [2, 3, 6, 7, 8, 15], "poisson").test(-1)
        >>> int(test.df), round(float(test.statistic), 3)
        (1, 12.321)
        """
        method, general = one_of("method", method, ("lr", "score", "wald")), is_hypothesis(which, self._naming)
        if method == "wald" or self._spec.penalty.has_corners:  # Under a lasso, every test is NaN.
            rows = which if general else 1.0 * np.equal.outer(read_which(which, self._naming), range(len(self.names)))
            return as_test(self._spec.backend, self._on_functions(wald.wald_test, "which", rows)[0])
        places = self._restriction("which", which) if general else read_which(which, self._naming)
        if self._about.constrained:
            raise InputError(
                f'A {self._about.held} fit has only Wald tests. Use method="wald", or test the original fit.'
            )
        self._refuse_ridge(f'method="{method}"')
        source = self._needing_data(f'method="{method}"')
        self._warn_if_robust(f'method="{method}"')
        if method == "score":
            outcome = source.per_fit(self._spec, Task(null_tests.score_test, (places,)), self._estimates)
        else:
            outcome = source.per_fit(
                self._spec, null_tests.ratio_task(self._spec, places, False), self._estimates
            ).outcome
        return as_test(self._spec.backend, outcome)

    @warns_once
    def robust_cov(self, kind: str = "HC0", groups: Any = None, small_sample: bool = False) -> Array:
        """The covariance that `robust` gives for this `kind`, `groups` and `small_sample`, shape (..., p, p).

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.robust_cov("HC1").round(3)
        array([[ 0.029, -0.024],
               [-0.024,  0.031]])
        """
        return self._run(Task(wald.covariance), with_covariance(self, "robust_cov", kind, groups, small_sample)[0])

    def _warn_if_robust(self, what: str) -> None:
        if self._about.sandwich not in (None, "observed"):
            where = " in test()" * (what in ("anova", "drop1"))
            note(f'{what} rests on the likelihood, not the sandwich. For a robust result, use method="wald"{where}.')

    def _refuse_ridge(self, what: str) -> None:
        self._refuse_lasso(what)
        if self._about.penalised:
            raise InputError(
                f"{what} compares fits, whose deviances follow no known law under ridge. "
                'Use wald_test, or conf_int(method="profile").'
            )

    @property
    def _naming(self) -> Naming:
        formula = self._about.formula
        return Naming(self.names, formula.terms if formula else {}, formula.references if formula else {})

    def _on_functions(self, function: Callable[..., Any], name: str, given: Any) -> tuple[Any, Functions]:
        spec = self._spec
        functions = read_functions(spec, name, given, self._naming, self._estimates.coef, self._batch)
        task, axes = Task(function, (self._about.constrained,)), functions.rows.ndim - 2
        return tree_map(spec.backend.expose, task.run(spec, axes, self._with_axes(axes), *functions[:2])), functions

    def _restriction(self, name: str, given: Any) -> Restriction:
        rows, constants = read_hypothesis(name, given, self._naming, self._spec.intercept)
        if not rows.any():
            raise InputError(f"{name} gives every coefficient the weight 0, so it restricts nothing.")
        return Restriction.of(rows, constants, self._spec.intercept)
