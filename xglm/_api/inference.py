"""The tests and intervals that a fit gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xglm._api.figures import confidence_level, once
from xglm._api.predictions import Predictions
from xglm._errors import InputError, note, warns_once
from xglm._execution.source import Task
from xglm._inference import null_tests, per_row, profile, robust, wald
from xglm._inference.outcome import Test, as_test
from xglm._inference.wald import Estimate
from xglm._inputs.arrays import position
from xglm._inputs.clusters import as_clusters, read_groups
from xglm._inputs.contrasts import Naming, read_functions, read_which
from xglm._inputs.options import one_of
from xglm._problem.solution import Solution
from xglm_backends import Array
from xglm_backends.dynamo import ends_the_graph
from xglm_backends.trees import tree_map

_UNPROVED_ENDS = (
    "{:,} of the profile intervals' ends are NaN, because the refits near them did not converge. "
    "Try float64, rescaled columns or the family's default link."
)


class Inference(Predictions):
    """The tests and intervals of a `Fit`."""

    __slots__ = ()

    @once
    def z_values(self) -> Array:
        """`coef` over `se`, and NaN for what is not estimable."""
        return self._run(Task(wald.z_values), self._solution)

    @once
    def p_values(self) -> Array:
        """Two-sided Wald p-values: by the normal law at a known scale, else by Student's t."""
        return self._run(Task(wald.p_values), self._solution)

    @once
    def log_p_values(self) -> Array:
        """The natural logarithms of `p_values`, which stay accurate where those underflow."""
        return self._run(Task(wald.log_p_values), self._solution)

    @warns_once
    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals, shape (..., p, 2), by the method "wald" or "profile".

        Profile intervals use the penalised likelihood of a penalised fit, and hold theta at its estimate. An end
        that the profile never reaches is infinite, as one is for a coefficient that diverges. They are NaN for a
        fit that has failed otherwise, and with a warning for an end that the refits could not establish.
        """
        if one_of("method", method, ("wald", "profile")) == "wald":
            return self._wald_interval(level)
        self._warn_if_robust("A profile interval")
        if self._about.constrained:
            raise InputError(
                "A constrained fit has only Wald intervals. To profile it, drop the redundant columns and refit."
            )
        task = Task(profile.profile_interval, (confidence_level(level),))
        ends = self._needing_data("A profile interval").per_fit(self._spec, task, self._estimates)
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
        A formula's term stands for each of its coefficients.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"a": [0, 1, 0, 0], "b": [0, 0, 1, 1]}, [1, 5, 2, 4])
        >>> round(float(fit.estimate("a - b").value), 6)
        2.0
        """
        result, single = self._on_functions(wald.estimate, f)
        return tree_map(lambda a: self._spec.backend.expose(a[..., 0]), result) if single else result

    @ends_the_graph
    def wald_test(self, f: Any) -> Test:
        """Test that f·β = 0 for all the rows of `f` at once. NaN if one of them is not estimable.

        `f` is as in `estimate`. Text may hold equations, such as "a = b, c = 1".
        """
        return as_test(self._spec.backend, self._on_functions(wald.wald_test, f)[0])

    @warns_once
    def test(self, which: Any, method: str = "lr") -> Test:
        """Test that some coefficients are all 0, in each fit, on its own rows.

        Parameters
        ----------
        which
            An index into `coef`, a coefficient's name, a formula's term, or a list of them. It holds no weights:
            a contrast is for `wald_test`.
        method
            "lr" for the likelihood ratio, or under Firth's penalty the penalised ratio; "score" for Rao's test; or
            "wald". The first two fit the model without those coefficients, estimating an estimated theta again,
            and are valid for a separated fit.

        Examples
        --------
        >>> import xglm
        >>> test = xglm.fit([0, 0, 1, 1, 2, 2], [2, 3, 6, 7, 8, 15], "poisson").test(-1)
        >>> int(test.df), round(float(test.statistic), 3)
        (1, 12.321)
        """
        method, places = one_of("method", method, ("lr", "score", "wald")), read_which(which, self._naming)
        if method == "wald":
            return self.wald_test(np.eye(len(self.names))[list(places)])
        if self._about.constrained:
            raise InputError('A constrained fit has only Wald tests. Use method="wald", or test the original fit.')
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
    def robust_cov(self, kind: str = "HC0", groups: Any = None) -> Array:
        """A sandwich covariance, shape (..., p, p), by the conventions of R's sandwich package.

        Parameters
        ----------
        kind
            "HC0", "HC1", "HC2" or "HC3". With groups, only the first two.
        groups
            A cluster label for each row in use; a pandas Series is matched by its index. For a formula, it may
            be the name of a column. The result then has the factor G/(G − 1) for G clusters.
        """
        return self._run(Task(wald.covariance), self._with_sandwich("robust_cov", kind, groups))

    def _with_sandwich(self, what: str, kind: str, groups: Any) -> Solution:
        kind, source = one_of("kind", kind, robust.KINDS), self._needing_data(what)
        if self._estimates.moderated_scale is not None:
            raise InputError(f"A sandwich has no use for a moderated scale. Call {what} on the original fit.")
        task, solution = Task(robust.meat, (kind,)), self._solution
        if kind in ("HC2", "HC3"):
            if groups is not None:
                raise InputError(f'kind is "{kind}", but with groups it must be "HC0" or "HC1".')
            solution = solution._replace(estimates=self._for_leverages(source))
        if groups is None:
            meat = source.summed(self._spec, task, solution.estimates)
        else:
            meat = source.per_fit(
                self._spec, robust.Clustered(robust.clustered_meat), self._estimates, self._clusters(groups)
            )
        return Task(robust.with_sandwich, (kind, groups is not None)).run(self._spec, len(self._batch), solution, meat)

    def _warn_if_robust(self, what: str) -> None:
        if self._estimates.meat is not None:
            where = " in test()" * (what in ("anova", "drop1"))
            note(f'{what} rests on the likelihood, not the sandwich. For a robust result, use method="wald"{where}.')

    def _refuse_ridge(self, what: str) -> None:
        if self._about.penalised:
            raise InputError(
                f"{what} compares fits, whose deviances follow no known law under ridge. "
                'Use wald_test, or conf_int(method="profile").'
            )

    @property
    def _naming(self) -> Naming:
        formula = self._about.formula
        return Naming(self.names, formula.terms if formula else {}, formula.references if formula else {})

    def _on_functions(self, function: Callable[..., Any], f: Any) -> tuple[Any, bool]:
        rows, constants, single = read_functions(self._spec, "f", f, self._naming, self._estimates.coef, self._batch)
        task, axes = Task(function, (self._about.constrained,)), rows.ndim - 2
        return tree_map(
            self._spec.backend.expose, task.run(self._spec, axes, self._with_axes(axes), rows, constants)
        ), single

    def _clusters(self, groups: Any) -> Array:
        if isinstance(groups, str):
            if self._about.frame is None:
                raise InputError(f"groups is {groups!r}, but only a fit from a formula has columns. Pass the labels.")
            title = f"The column {groups!r}"
            codes, missing = as_clusters(self._spec, title, *self._about.frame.labels(groups), self._estimates.coef)
        else:
            codes, missing = read_groups(self._spec, groups, self._about.layout.rows, self._estimates.coef)
        if np.any(missing):
            used = np.asarray(self._host(self._per_row("robust_cov", Task(per_row.frequencies)))) > 0
            missing = missing.reshape(-1) if missing.shape[-1:] == (1,) else missing
            for at in np.argwhere(missing & used)[:1] if missing.shape[-1:] == used.shape[-1:] else ():
                place = position(tuple(at[-missing.ndim :]))
                raise InputError(f"groups{place} is missing, but every row in use needs a label.")
        return codes
