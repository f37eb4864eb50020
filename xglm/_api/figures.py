"""The numbers that a fit gives."""

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any

import numpy as np

from xglm._api.about import About
from xglm._errors import InputError, note
from xglm._execution.panels import InPanels
from xglm._execution.source import InMemory, Padded, Source, Task
from xglm._families.power_families import Tweedie
from xglm._inference import likelihood, per_row, tweedie, wald
from xglm._inference.likelihood import Kept, ResponseSums
from xglm._inference.per_row import unchanged
from xglm._inputs.options import number, one_of, switch
from xglm._inputs.shapes import with_axes
from xglm._problem.solution import Estimates, Solution, blank, flagged
from xglm._problem.spec import Spec
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.dynamo import joins_the_graph
from xglm_backends.trees import tree_map

_LEAST_USUAL_LEVEL = 0.5  # Less is nearly always meant as alpha, which statsmodels takes in this place.
_NO_SERIES = (
    "This likelihood is a series in each row, so it is not implemented for a fit that was made in chunks of rows, or "
    "that lost its data under a transformation. Compare fits by deviance or anova."
)


def once(compute: Callable[[Any], Any]) -> Any:
    """A property that is computed when first read."""

    @wraps(compute)
    def read(fit: "Figures") -> Any:
        if compute.__name__ in fit._cache:
            return fit._cache[compute.__name__]
        backend = fit._spec.backend
        with backend.running(fit._estimates.coef):
            value = tree_map(backend.expose, compute(fit))
        # A value inside a transformation must not outlive it, nor be served in place of a tracked one.
        if not backend.traced(value) and not backend.may_track(fit._solution):
            fit._cache[compute.__name__] = value
        return value

    return property(joins_the_graph(read))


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
        """The standard errors, shape (..., p). They are infinite for coefficients that diverge."""
        return self._spec.backend.expose(self._solution.se)

    @once
    def cov(self) -> Array:
        """The covariance of the coefficients, shape (..., p, p)."""
        return self._run(Task(wald.covariance), self._solution)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient, as a tuple."""
        return self._about.layout.names(self._spec.intercept)

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """The label of each member, for a batch made with `by=` or from a frame with a row for each fit."""
        return self._about.groups

    @property
    def deviance(self) -> Array:
        """The deviance, without any penalty. It is infinite for gamma errors with a response of 0."""
        return self._spec.backend.expose(self._solution.deviance)

    @property
    def nobs(self) -> Array:
        """The number of rows in use, each counted as often as its frequency says."""
        return self._spec.backend.expose(self._estimates.count)

    @property
    def df_resid(self) -> Array:
        """The rows in use less the rank; under ridge, less the sum of the leverages."""
        return self._spec.backend.expose(self._estimates.df_resid)

    @property
    def rank(self) -> Array:
        """The rank of the design, over the rows in use. Under a lasso, that of the columns that it keeps."""
        return self._spec.backend.expose(self._estimates.rank)

    @property
    def scale(self) -> Array:
        """The known scale, or Pearson's χ² over `df_resid`. A separated fit gives that of its remaining rows."""
        return self._spec.backend.expose(self._solution.scale)

    @once
    def theta(self) -> Array | None:
        """The negative binomial's theta, infinite at the Poisson limit. None for other families."""
        xp, alpha = self._spec.xp, self._estimates.alpha
        if alpha is None or self._spec.model.estimates_power:
            return None
        return self._shown(xp.where(alpha > 0, 1 / xp.where(alpha > 0, alpha, 1.0), xp.inf))

    @once
    def theta_se(self) -> Array | None:
        """The standard error of an estimated theta, at the fitted means; infinite if theta is. Else None."""
        return self._run(Task(likelihood.theta_se), self._estimates) if self._spec.estimate_alpha else None

    @once
    def power(self) -> Array | None:
        """The power of Tweedie errors, given or estimated. None for other families."""
        model, estimates = self._spec.model, self._estimates
        if not model.family.name.startswith("tweedie") or not isinstance(model.family, Tweedie):
            return None
        return self._shown(model.power(estimates.alpha, estimates.deviance, self._spec.xp))

    @property
    def n_iter(self) -> Array:
        """The number of steps taken."""
        return self._spec.backend.expose(self._estimates.n_iter)

    @property
    def status(self) -> Array:
        """An integer of `Status` flags, 0 when all is well."""
        return self._spec.backend.expose(self._estimates.status)

    @once
    def converged(self) -> Array:
        """Whether a finite optimum was reached inside the valid means."""
        return ~flagged(self._estimates, FAILED)

    @joins_the_graph
    def has(self, flag: Status | int) -> Array:
        """Which fits have this `Status` flag, or any of several that are joined by `|`.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit([0, 1], [2, 6], "poisson", ridge=[[1.0], [2.0]])
        >>> fit.has(xglm.Status.SEPARATED | xglm.Status.BOUNDARY)
        array([False, False])
        """
        if isinstance(flag, bool) or not isinstance(flag, Integral) or int(flag) & ~sum(Status):
            raise InputError(f"flag is {flag!r:.80}, but must be an xglm.Status, or several joined by |.")
        with self._spec.backend.running(self._estimates.coef):
            return self._spec.backend.expose(flagged(self._estimates, int(flag)))

    @property
    def diverging(self) -> Array:
        """Which coefficients have no finite estimate because the fit is separated, shape (..., p)."""
        return self._spec.backend.expose(self._estimates.diverging)

    @once
    def estimable(self) -> Array:
        """Whether the data determine each coefficient, shape (..., p)."""
        return self._run(Task(wald.estimable), self._estimates)

    # Likelihood

    @once
    def null_deviance(self) -> Array:
        """The deviance with the intercept and the offset alone."""
        if self._kept is not None:
            return self._kept.null_deviance
        return self._needing_data("null_deviance").per_fit(self._spec, Task(likelihood.null_deviance), self._estimates)

    @once
    def log_likelihood(self) -> Array:
        """The log-likelihood by R's conventions, without any penalty. NaN for a quasi-likelihood.

        For Tweedie errors with a power between 1 and 2, a weight divides the scale, and an estimated scale is the one
        of maximum likelihood.
        """
        if self._kept is not None and self._kept.log_likelihood is not None:
            return self._kept.log_likelihood
        if self._spec.model.has_series:
            if self._source is None or (self._source.is_lazy and self._kept is not None):
                raise NotImplementedError(_NO_SERIES)
            source = self._needing_data("log_likelihood")
            return source.per_fit(self._spec, Task(tweedie.log_likelihood, dense=False), self._estimates)
        return self._run(Task(likelihood.log_likelihood), self._estimates, self._sums)

    @once
    def aic(self) -> Array:
        """Akaike's criterion. An estimated scale, theta or power counts as a parameter."""
        return 2 * self._parameters() - 2 * self.log_likelihood

    @once
    def bic(self) -> Array:
        """Schwarz's criterion, with the rows in use as the sample size."""
        return (
            self._spec.xp.log(self._spec.floats(self._estimates.count)) * self._parameters() - 2 * self.log_likelihood
        )

    @once
    def adjusted_deviance(self) -> Array:
        """For gamma errors, 2 Σ w (log μ + y/μ), which stays finite at y = 0."""
        if not self._spec.model.infinite_at_zero:
            raise InputError(
                f"adjusted_deviance is for gamma errors, not {self._spec.model.family.name}. Use deviance."
            )
        return self._shown(self._estimates.deviance + self._sums.adjustment)

    # Row by row

    @once
    def linear_predictor(self) -> Array:
        """η with the offset, shape (..., n)."""
        return self._per_row("linear_predictor", Task(per_row.linear_predictor))

    @once
    def fitted(self) -> Array:
        """The means, shape (..., n). For binomial errors with trials they are counts."""
        return self._per_row("fitted", Task(per_row.fitted))

    @once
    def working_weights(self) -> Array:
        """The prior weights times (dμ/dη)² / V(μ), shape (..., n)."""
        return self._per_row("working_weights", Task(per_row.working_weights))

    @once
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, shape (..., n)."""
        return self._per_row("leverage", Task(per_row.leverage), True)

    @once
    def cooks_distance(self) -> Array:
        """Cook's distance, shape (..., n). NaN for a row with leverage 1."""
        return self._per_row("cooks_distance", Task(per_row.cooks_distance), True)

    @once
    def dfbeta(self) -> Array:
        """About how much each coefficient falls if a row is left out, shape (..., n, p), as R's `dfbeta` gives it.

        It is NaN for a coefficient that is not estimable, or that rests on a row of leverage 1.
        """
        changes = self._per_row("dfbeta", Task(per_row.dfbeta, by_coefficient=True), True)
        return changes.mT if hasattr(changes, "mT") else changes.swapaxes(-1, -2)  # Dask's arrays lack the first.

    @joins_the_graph
    def residuals(self, kind: str = "deviance", standardized: bool = False) -> Array:
        """The residuals, shape (..., n).

        Parameters
        ----------
        kind
            "deviance", "pearson", "response", "working" or "anscombe".
        standardized
            Whether to divide them by their standard deviation, √(scale · (1 − leverage)).

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.residuals("pearson").round(2)
        array([-0.5 ,  0.09,  0.08,  0.5 , -1.12,  0.92])
        """
        options = one_of("kind", kind, per_row.RESIDUALS), switch("standardized", standardized)
        return self._per_row("residuals", Task(per_row.residuals, options), standardized)

    # Plumbing

    @property
    def _estimates(self) -> Estimates:
        return self._solution.estimates

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self._estimates.status.shape)

    @once
    def _sums(self) -> ResponseSums:
        if self._kept is not None:
            return self._kept.sums
        source = self._needing_data("log_likelihood")
        sums = source.summed(self._spec, Task(likelihood.response_sums), self._estimates)
        return sums._replace(rows_given=source.lengths) if isinstance(source, Padded) else sums

    @once
    def _pearson(self) -> Array | None:
        """Pearson's χ² where the scale is known. None if the fit has neither that nor the rows at hand."""
        if self._spec.scale is None or self._kept is not None:
            return self._kept and self._kept.pearson
        return self._needing_data("The summary").summed(self._spec, Task(per_row.pearson), self._estimates)

    def _to_keep(self) -> Kept:
        """Compute the figures that a fit without its rows still gives."""
        if self._kept is not None:
            return self._kept
        series = self._spec.model.has_series and not self._spec.backend.traced(self._solution)
        return Kept(self._sums, self.null_deviance, self.log_likelihood if series else None, self._pearson)

    def _parameters(self) -> Array:
        spec, estimates = self._spec, self._estimates
        return (
            spec.floats(estimates.count)
            - spec.floats(estimates.df_resid)
            + ((spec.scale is None) + spec.estimate_alpha + spec.model.estimates_power)
        )

    def _shown(self, values: Array) -> Array:
        return blank(self._spec, flagged(self._estimates, Status.INVALID_DATA), values)

    def _refuse_lasso(self, what: str) -> None:
        if self._spec.penalty.has_corners:
            raise InputError(
                f"{what} is not for a lasso fit, which has no valid errors or tests. Call it on a fit without."
            )

    def _needing_data(self, what: str) -> Source:
        if self._source is None:
            raise InputError(
                f"{what} needs the data, which this fit does not hold. For fitted values, residuals and "
                "leverages, pass rows to diagnostics(x, y)."
            )
        if (
            self._source.is_lazy
            and not self._host(unchanged(self._spec, self._estimates, self._deviance_again())).all()
        ):
            raise InputError(
                "The Dask arrays have changed since the fit: they no longer give its deviance. "
                "Persist them, or fit again."
            )
        return self._source

    def _deviance_again(self) -> Array:
        assert self._source is not None
        return self._source.summed(self._spec, Task(per_row.deviance_again), self._estimates)

    def _host(self, arrays: Any) -> Any:
        return tree_map(self._spec.backend.to_numpy, arrays)

    def _placed(self, values: Any) -> Array:
        """Host values in the fit's library, device and dtype."""
        return self._spec.backend.asarray(np.asarray(values, f"float{self._spec.bits}"), self._estimates.coef)

    def _with_axes(self, axes: int) -> Estimates:
        return tree_map(lambda a: with_axes(a, a.ndim + axes - len(self._batch)), self._estimates)

    def _run(self, task: Task, *arrays: Any) -> Any:
        return tree_map(self._spec.backend.expose, task.run(self._spec, len(self._batch), *arrays))

    def _per_row(self, what: str, task: Task, needs_leverage: bool = False) -> Array:
        source = self._needing_data(what)
        return source.per_row(self._spec, task, self._for_leverages(source) if needs_leverage else self._estimates)

    def _for_leverages(self, source: Source) -> Estimates:
        # A lasso's factor is that of its very last coefficients already.
        if self._spec.penalty.has_corners or not isinstance(source, InMemory | InPanels):
            return self._estimates
        turned = source.summed(self._spec, Task(per_row.turned_information), self._estimates)
        strength = (source.dense if isinstance(source, InPanels) else source).data.strength
        refreshed = Task(per_row.refreshed).run(self._spec, len(self._batch), self._estimates, turned, strength)
        return self._estimates._replace(root_and_null=refreshed)


def confidence_level(level: float) -> float:
    level = number("level", level, lambda value: 0 < value < 1, "between 0 and 1, such as 0.95")
    if level < _LEAST_USUAL_LEVEL:
        note(
            f"level is {level:g}, so the interval covers {100 * level:g}%. If that is alpha, pass level={1 - level:g}."
        )
    return level
