"""The numbers that a fit gives."""

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from xglm._api.about import LACKS_OFFSET, About
from xglm._errors import FitWarning, InputError, warn
from xglm._inference import likelihood, null_tests, per_row, profile, robust, wald
from xglm._inference.likelihood import Kept, ResponseSums
from xglm._inference.outcome import Test, as_test
from xglm._inference.per_row import unchanged
from xglm._inference.wald import Estimate, Prediction
from xglm._inputs.arrays import position
from xglm._inputs.diagnosis import check_new_rows
from xglm._inputs.labels import as_frame
from xglm._inputs.new_rows import read_functions, read_groups, read_rows, read_which
from xglm._inputs.options import number, one_of, switch
from xglm._inputs.shapes import with_axes
from xglm._problem.solution import Core, Solution, blank, flagged
from xglm._problem.spec import Data, Spec
from xglm._scheduling.source import InMemory, Source, Task
from xglm._status import FAILED, Status
from xglm_backends import Array, is_array
from xglm_backends.trees import tree_map

_UNPROVED_ENDS = (
    "{:,} of the profile intervals' ends are NaN, because the refits near them did not converge. "
    "Try float64, rescaled columns or the family's default link."
)


class Diagnostics(NamedTuple):
    """Per-row results for given rows. `residuals` are of the kind that was asked for."""

    linear_predictor: Array
    fitted: Array
    residuals: Array
    leverage: Array


def _once(compute: Callable[[Any], Any]) -> Any:
    """A property that is computed when first read."""

    @wraps(compute)
    def read(fit: "Figures") -> Any:
        if compute.__name__ in fit._cache:
            return fit._cache[compute.__name__]
        backend = fit._spec.backend
        with backend.running(fit._core.coef):
            value = tree_map(backend.expose, compute(fit))
        # A value inside a transformation must not outlive it, nor be served in place of a tracked one.
        if not backend.traced(value) and not backend.may_track(fit._solution):
            fit._cache[compute.__name__] = value
        return value

    return property(read)


class Figures:
    """The numbers of a `Fit`, most of them computed when first read."""

    __slots__ = ("_about", "_cache", "_kept", "_solution", "_source", "_spec")
    _spec: Spec
    _about: About
    _solution: Solution
    _source: Source | None
    _kept: Kept | None
    _cache: dict[str, Any]

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"A Fit is immutable, so {name} cannot be changed.")

    __delattr__ = __setattr__

    # The fit itself

    @property
    def coef(self) -> Array:
        """The coefficients, shape (..., p), the intercept first. At deficient rank, those of least norm."""
        return self._spec.backend.expose(self._solution.coef)

    @property
    def se(self) -> Array:
        """Their standard errors, from the expected information. Infinite for a coefficient that diverges."""
        return self._spec.backend.expose(self._solution.se)

    @_once
    def cov(self) -> Array:
        """Their covariance, shape (..., p, p)."""
        return self._run(Task(wald.covariance), self._solution)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return self._about.layout.names(self._spec.intercept)

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """The label of each member, for a batch made with `by=`."""
        return self._about.groups

    @property
    def deviance(self) -> Array:
        """The deviance, without any penalty. It is infinite for gamma errors with a response of 0."""
        return self._spec.backend.expose(self._solution.deviance)

    @property
    def df_resid(self) -> Array:
        """The rows in use less the rank; under ridge, less the sum of the leverages."""
        return self._spec.backend.expose(self._core.df_resid)

    @property
    def rank(self) -> Array:
        """The rank of the design, over the rows in use."""
        return self._spec.backend.expose(self._core.rank)

    @property
    def scale(self) -> Array:
        """The known scale, or Pearson's χ² over `df_resid`. A separated fit gives that of its remaining rows."""
        return self._spec.backend.expose(self._solution.scale)

    @_once
    def theta(self) -> Array | None:
        """The negative binomial's theta, infinite at the Poisson limit. None for other families."""
        xp, alpha = self._spec.xp, self._core.alpha
        if alpha is None:
            return None
        return self._shown(xp.where(alpha > 0, 1 / xp.where(alpha > 0, alpha, 1.0), xp.inf))

    @_once
    def theta_se(self) -> Array | None:
        """The standard error of an estimated theta, at the fitted means; infinite if theta is. Else None."""
        return self._run(Task(likelihood.theta_se), self._core) if self._spec.estimate_alpha else None

    @property
    def n_iter(self) -> Array:
        """The number of steps taken."""
        return self._spec.backend.expose(self._core.n_iter)

    @property
    def status(self) -> Array:
        """An integer of `Status` flags, 0 when all is well."""
        return self._spec.backend.expose(self._core.status)

    @_once
    def converged(self) -> Array:
        """Whether a finite optimum was reached inside the valid means."""
        return ~flagged(self._core, FAILED)

    def has(self, flag: Status | int) -> Array:
        """Which fits have any of these `Status` flags, such as `Status.SEPARATED | Status.BOUNDARY`."""
        if isinstance(flag, bool) or not isinstance(flag, Integral) or int(flag) & ~sum(Status):
            raise InputError(f"flag is {flag!r}, but must be an xglm.Status, or several joined by |.")
        with self._spec.backend.running(self._core.coef):
            return self._spec.backend.expose(flagged(self._core, int(flag)))

    @property
    def diverging(self) -> Array:
        """Which coefficients have no finite estimate because the fit is separated, shape (..., p)."""
        return self._spec.backend.expose(self._core.diverging)

    # Likelihood

    @_once
    def null_deviance(self) -> Array:
        """The deviance with the intercept and the offset alone."""
        if self._kept is not None:
            return self._kept.null_deviance
        return self._needing_data("null_deviance").per_fit(self._spec, Task(likelihood.null_deviance), self._core)

    @_once
    def log_likelihood(self) -> Array:
        """The log-likelihood by R's conventions, without any penalty. NaN for a quasi-likelihood."""
        return self._run(Task(likelihood.log_likelihood), self._core, self._sums)

    @_once
    def aic(self) -> Array:
        """Akaike's criterion. An estimated scale or theta counts as a parameter."""
        return 2 * self._parameters() - 2 * self.log_likelihood

    @_once
    def bic(self) -> Array:
        """Schwarz's criterion, with the rows in use as the sample size."""
        return self._spec.xp.log(self._spec.floats(self._core.count)) * self._parameters() - 2 * self.log_likelihood

    @_once
    def adjusted_deviance(self) -> Array:
        """For gamma errors, 2 Σ w (log μ + y/μ), which stays finite at y = 0."""
        if not self._spec.model.infinite_at_zero:
            raise InputError(
                f"adjusted_deviance is for gamma errors, not {self._spec.model.family.name}. Use deviance."
            )
        return self._shown(self._core.deviance + self._sums.adjustment)

    # Row by row

    @_once
    def linear_predictor(self) -> Array:
        """η with the offset, shape (..., n)."""
        return self._per_row("linear_predictor", Task(per_row.linear_predictor))

    @_once
    def fitted(self) -> Array:
        """The means, shape (..., n). For binomial errors with trials they are counts."""
        return self._per_row("fitted", Task(per_row.fitted))

    @_once
    def working_weights(self) -> Array:
        """The prior weights times (dμ/dη)² / V(μ), shape (..., n)."""
        return self._per_row("working_weights", Task(per_row.working_weights))

    @_once
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, shape (..., n)."""
        return self._per_row("leverage", Task(per_row.leverage), True)

    @_once
    def cooks_distance(self) -> Array:
        """Cook's distance, shape (..., n). NaN for a row with leverage 1."""
        return self._per_row("cooks_distance", Task(per_row.cooks_distance), True)

    def residuals(self, kind: str = "deviance", standardized: bool = False) -> Array:
        """The residuals, shape (..., n).

        Parameters
        ----------
        kind
            "deviance", "pearson", "response", "working" or "anscombe".
        standardized
            Whether to divide them by their standard deviation, √(scale · (1 − leverage)).
        """
        options = one_of("kind", kind, per_row.RESIDUALS), switch("standardized", standardized)
        return self._per_row("residuals", Task(per_row.residuals, options), standardized)

    def diagnostics(
        self,
        x: Any,
        y: Any = None,
        *,
        trials: Any = None,
        weights: Any = None,
        offset: Any = None,
        kind: str = "deviance",
    ) -> Diagnostics:
        """η, fitted values, residuals and leverages of the given rows. It needs none of the fit's own data.

        For a fit from a formula, `x` is a frame that also holds the response.
        """
        if y is None and self._about.formula is None:
            raise InputError("y is None, but residuals need the response of each row.")
        given = {"x": x, "y": y, "trials": trials, "weights": weights, "offset": offset}
        return self._on_rows(Task(_diagnostics, (one_of("kind", kind, per_row.RESIDUALS),)), given)

    def predict(self, x: Any, offset: Any = None, trials: Any = None) -> Array:
        """The means for new rows `x`, shape (..., m, columns), laid out as in the fit.

        A frame is matched by column name. The offset is 0 and the trials are 1, unless they are given or the formula
        names them. A row that the fit does not determine gets a warning.
        """
        return self._on_rows(Task(per_row.fitted), {"x": x, "trials": trials, "offset": offset}, warn_arbitrary=True)

    def prediction(
        self,
        x: Any,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
        future: bool = False,
        level: float = 0.95,
    ) -> Prediction:
        """Predictions for new rows, with standard errors and intervals.

        The interval for the mean is made on the link scale. With `future=True`, `mean_se` and the interval
        are for a new observation of the given weight: a normal approximation, cut to the valid range.
        """
        task = Task(wald.prediction, (switch("future", future), _level(level)))
        return self._on_rows(task, {"x": x, "trials": trials, "weights": weights, "offset": offset})

    # Inference

    @_once
    def estimable(self) -> Array:
        """Whether the data determine each coefficient, shape (..., p)."""
        return self._run(Task(wald.estimable), self._core)

    @_once
    def z_values(self) -> Array:
        """`coef` over `se`, and NaN for what is not estimable."""
        return self._run(Task(wald.z_values), self._solution)

    @_once
    def p_values(self) -> Array:
        """Two-sided Wald p-values: by the normal law at a known scale, else by Student's t."""
        return self._run(Task(wald.p_values), self._solution)

    @_once
    def log_p_values(self) -> Array:
        """The natural logarithms of `p_values`, which stay accurate where those underflow."""
        return self._run(Task(wald.log_p_values), self._solution)

    def conf_int(self, level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals, shape (..., p, 2), by the method "wald" or "profile".

        Profile intervals use the penalised likelihood of a penalised fit, and hold theta at its estimate. An end
        that the profile never reaches is infinite, as one is for a coefficient that diverges. They are NaN for a
        fit that has failed otherwise, and with a warning for an end that the refits could not establish.
        """
        if one_of("method", method, ("wald", "profile")) == "wald":
            return self._run(Task(wald.wald_interval, (_level(level),)), self._solution)
        if self._about.constrained:
            raise InputError(
                "A constrained fit has only Wald intervals. To profile it, drop the redundant columns and refit."
            )
        task = Task(profile.profile_interval, (_level(level),))
        ends = self._needing_data("A profile interval").per_fit(self._spec, task, self._core)
        if not self._spec.backend.traced(ends):
            expected = self._host(self._run(Task(profile.has_profile), self._core))
            if count := np.count_nonzero(np.isnan(self._host(ends)) & np.asarray(expected)[..., None]):
                warn(FitWarning(_UNPROVED_ENDS.format(count)))
        return ends

    def estimate(self, f: Any) -> Estimate:
        """Estimate f·β for each row of `f`, shape (..., m, p). For `f` of shape (p,), the axis m is left out."""
        result = self._on_functions(Task(wald.estimate, (self._about.constrained,)), "f", f)
        single = (f.ndim if is_array(f) else np.ndim(f)) == 1
        return tree_map(lambda a: self._spec.backend.expose(a[..., 0]), result) if single else result

    def wald_test(self, f: Any) -> Test:
        """Test that f·β = 0 for all the rows of `f` at once. NaN if one of them is not estimable."""
        return as_test(self._spec.backend, self._on_functions(Task(wald.wald_test, (self._about.constrained,)), "f", f))

    def test(self, which: Any, method: str = "lr") -> Test:
        """Test that some coefficients are all 0, in each fit, on its own rows.

        Parameters
        ----------
        which
            An index into `coef`, a coefficient's name, a formula's term, or a list of them.
        method
            "lr" for the likelihood ratio, or under Firth's penalty the penalised ratio; "score" for Rao's test; or
            "wald". The first two fit the model without those coefficients, estimating an estimated theta again,
            and are valid for a separated fit.

        Examples
        --------
        >>> import xglm
        >>> test = xglm.fit([0, 0, 1, 1, 2, 2], [2, 3, 6, 7, 8, 15], "poisson").test(-1)
        >>> int(test.df), round(float(test.statistic), 3)
        (1, 12.283)
        """
        formula, method = self._about.formula, one_of("method", method, ("lr", "score", "wald"))
        places = read_which(which, self.names, formula.terms if formula else {})
        if method == "wald":
            return self.wald_test(np.eye(len(self.names))[list(places)])
        if self._about.constrained:
            raise InputError('A constrained fit has only Wald tests. Use method="wald", or test the original fit.')
        self._refuse_ridge(f'method="{method}"')
        source = self._needing_data(f'method="{method}"')
        if method == "score":
            outcome = source.per_fit(self._spec, Task(null_tests.score_test, (places,)), self._core)
        else:
            outcome = source.per_fit(self._spec, Task(null_tests.ratio_test, (places, False)), self._core).outcome
        return as_test(self._spec.backend, outcome)

    def robust_cov(self, kind: str = "HC0", groups: Any = None) -> Array:
        """A sandwich covariance, shape (..., p, p), by the conventions of R's sandwich package.

        Parameters
        ----------
        kind
            "HC0", "HC1", "HC2" or "HC3". With groups, only the first two.
        groups
            A cluster label for each row in use; a pandas Series is matched by its index.
            The result then has the factor G/(G − 1) for G clusters.
        """
        kind, source = one_of("kind", kind, robust.KINDS), self._needing_data("robust_cov")
        task = Task(robust.meat, (kind,))
        if groups is None:
            meat = source.summed(self._spec, task, self._core)
        elif kind in ("HC2", "HC3"):
            raise InputError(f'kind is "{kind}", but with groups it must be "HC0" or "HC1".')
        else:
            meat = source.per_fit(self._spec, task, self._core, self._clusters(groups))
        return self._run(Task(robust.sandwich, (kind, groups is not None)), self._core, meat)

    # Plumbing

    @property
    def _core(self) -> Core:
        return self._solution.core

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self._core.status.shape)

    @_once
    def _sums(self) -> ResponseSums:
        if self._kept is not None:
            return self._kept.sums
        return self._needing_data("log_likelihood").summed(self._spec, Task(likelihood.response_sums), self._core)

    def _parameters(self) -> Array:
        spec, core = self._spec, self._core
        return spec.floats(core.count) - spec.floats(core.df_resid) + ((spec.scale is None) + spec.estimate_alpha)

    def _shown(self, values: Array) -> Array:
        return blank(self._spec, flagged(self._core, Status.INVALID_DATA), values)

    def _needing_data(self, what: str) -> Source:
        if self._source is None:
            raise InputError(
                f"{what} needs the data, which this fit does not hold. For fitted values, residuals and "
                "leverages, pass rows to diagnostics(x, y)."
            )
        if self._source.is_lazy and not self._host(unchanged(self._spec, self._core, self._deviance_again())).all():
            raise InputError(
                "The Dask arrays have changed since the fit: they no longer give its deviance. "
                "Persist them, or fit again."
            )
        return self._source

    def _deviance_again(self) -> Array:
        assert self._source is not None
        return self._source.summed(self._spec, Task(per_row.deviance_again), self._core)

    def _refuse_ridge(self, what: str) -> None:
        if self._about.penalised:
            raise InputError(
                f"{what} compares fits, whose deviances follow no known law under ridge. "
                'Use wald_test, or conf_int(method="profile").'
            )

    def _host(self, arrays: Any) -> Any:
        return tree_map(self._spec.backend.to_numpy, arrays)

    def _with_axes(self, axes: int) -> Core:
        return tree_map(lambda a: with_axes(a, a.ndim + axes - len(self._batch)), self._core)

    def _run(self, task: Task, *arrays: Any) -> Any:
        return tree_map(self._spec.backend.expose, task.run(self._spec, len(self._batch), *arrays))

    def _per_row(self, what: str, task: Task, needs_leverage: bool = False) -> Array:
        source, core = self._needing_data(what), self._core
        if needs_leverage and isinstance(source, InMemory):
            core = core._replace(packed=source.per_fit(self._spec, Task(per_row.refreshed), core))
        return source.per_row(self._spec, task, core)

    def _on_functions(self, task: Task, name: str, functions: Any) -> Any:
        rows = read_functions(self._spec, name, functions, self.names, self._core.coef, self._batch)
        result = task.run(self._spec, rows.ndim - 2, self._with_axes(rows.ndim - 2), rows)
        return tree_map(self._spec.backend.expose, result)

    def _clusters(self, groups: Any) -> Array:
        codes, missing = read_groups(self._spec, groups, self._about.layout.rows, self._core.coef)
        if np.any(missing):
            used = np.asarray(self._host(self._per_row("robust_cov", Task(per_row.in_use))))
            missing = missing.reshape(-1) if missing.shape[-1:] == (1,) else missing
            for at in np.argwhere(missing & used)[:1] if missing.shape[-1:] == used.shape[-1:] else ():
                place = position(tuple(at[-missing.ndim :]))
                raise InputError(f"groups{place} is missing, but every row in use needs a label.")
        return codes

    def _on_rows(self, task: Task, given: dict[str, Any], warn_arbitrary: bool = False) -> Any:
        spec, about, core, frame = self._spec, self._about, self._core, as_frame("x", given["x"])
        given = given | {"x": frame}
        notes: list[str] = []
        if about.formula is not None:
            given, notes = about.formula.rows(frame, given)
        elif about.with_offset and given["offset"] is None and about.layout.labels is not None:
            notes.append(LACKS_OFFSET)
        if about.formula and about.by and about.groups is not None and about.by in frame.columns:
            data = read_rows(spec, about.layout, core.coef, (), given)
            source = about.formula.by_group(frame, data, about.by, about.groups)
        else:
            data = read_rows(spec, about.layout, core.coef, self._batch, given)
            if "y" in given:
                check_new_rows(spec, data, about.layout)
            source, core = InMemory(data), self._with_axes(data.y.ndim - 1)
        if warn_arbitrary and not spec.backend.traced((core, data)) and self._host(core.aliased).any():
            notes += _arbitrary_rows(
                self._host(source.per_row(spec, Task(wald.arbitrary), core)), self.names, self._host(self.estimable)
            )
        if notes:
            warn(FitWarning(" ".join(notes)))
        return source.per_row(spec, task, core)


def _level(level: float) -> float:
    return number("level", level, lambda value: 0 < value < 1, "between 0 and 1, such as 0.95")


def _diagnostics(spec: Spec, data: Data, core: Core, kind: str) -> Diagnostics:
    return Diagnostics(
        per_row.linear_predictor(spec, data, core),
        per_row.fitted(spec, data, core),
        per_row.residuals(spec, data, core, kind, False),
        per_row.leverage(spec, data, core),
    )


def _arbitrary_rows(arbitrary: Any, names: tuple[str, ...], estimable: Any) -> list[str]:
    rows = np.flatnonzero(arbitrary.reshape(-1, arbitrary.shape[-1]).any(axis=0) if arbitrary.size else [])
    if len(rows) == 0:
        return []
    loose = [
        name for name, known in zip(names, estimable.reshape(-1, len(names)).all(axis=0), strict=True) if not known
    ]
    return [
        f"The prediction for row {rows[0]}{f' and {len(rows) - 1:,} more' * (len(rows) > 1)} is not estimable, and so "
        f"is arbitrary: the fitted rows do not determine {', '.join(loose[:5])}{' and others' * (len(loose) > 5)}. "
        "prediction() marks such rows; leave them out, or fit a smaller model."
    ]
