"""The result of a fit."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from xglm._api import covariances, describe, pooling, saving
from xglm._api.about import About
from xglm._api.advice import advice_for, status_notes
from xglm._api.inference import Inference
from xglm._errors import InputError, note, warns_once
from xglm._execution.source import InMemory, Source, Task, take_members
from xglm._inference import estimable, null_tests, restrictions
from xglm._inference.likelihood import Kept
from xglm._inputs.contrasts import read_functions, read_which
from xglm._inputs.members import Directory, positions
from xglm._presentation.batch_plots import plot_few, plot_many
from xglm._presentation.margin_plots import plot_margins
from xglm._presentation.records import FEW_FITS
from xglm._presentation.rendering import Summary
from xglm._presentation.row_plots import plot_rows
from xglm._presentation.summary import summarise_few, summarise_many, summarise_one
from xglm._presentation.tables import coefficient_table, deviance_table, sequence_table
from xglm._problem.solution import Estimates, Solution
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import is_array
from xglm_backends.dynamo import ends_the_graph

_FIELDS = ("_spec", "_about", "_solution", "_source", "_kept", "_cache")


class Fit(Inference):
    """One fitted model, or a batch of them. It is the result of `fit`, `scan`, `fit_formula` and `fit_chunks`.

    An array that is given no shape below has one number for each fit. `fit[index]` chooses members of a batch, as from
    a NumPy array or by their labels. A `Fit` is immutable, and a JAX pytree. It can be pickled to pass it between
    processes. To store it, use `save`.

    Examples
    --------
    >>> import xglm
    >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [[2, 3, 6, 7, 8, 15], [9, 7, 4, 6, 1, 3]], "poisson")
    >>> fit.names, fit.groups, fit.converged, fit.status.tolist(), fit.n_iter.shape
    (('Intercept', 'dose'), None, array([ True,  True]), [0, 0], (2,))
    >>> fit.coef.round(2)
    array([[ 1.05,  0.71],
           [ 2.12, -0.64]])
    >>> {own.shape for own in (fit.se, fit.z_values, fit.p_values, fit.log_p_values, fit.estimable, fit.diverging)}
    {(2, 2)}
    >>> fit.cov.shape, fit.dfbeta.shape
    ((2, 2, 2), (2, 6, 2))
    >>> first = fit[0]
    >>> [int(own) for own in (first.nobs, first.rank, first.df_resid, first.scale)]
    [6, 2, 4, 1]
    >>> [round(float(own), 2) for own in (first.deviance, first.null_deviance, first.log_likelihood, first.aic)]
    [2.71, 15.03, -12.14, 28.28]
    >>> first.fitted.round(2)
    array([ 2.85,  2.85,  5.81,  5.81, 11.85, 11.85])
    >>> {own.shape for own in (fit.linear_predictor, fit.working_weights, fit.leverage, fit.cooks_distance)}
    {(2, 6)}
    >>> spread = xglm.fit([0, 0, 0, 1, 1, 1], [1, 9, 2, 30, 4, 11], "negative_binomial")
    >>> [round(float(own), 2) for own in (spread.theta, spread.theta_se, spread.bic)]
    [1.92, 1.36, 41.99]
    >>> amounts = xglm.fit([0, 0, 1, 1], [1.5, 0.5, 4, 2], "gamma")
    >>> round(float(amounts.adjusted_deviance), 2), amounts.power
    (12.39, None)
    """

    __slots__ = ()

    def __init__(self, *_: Any) -> None:
        raise TypeError("A Fit is made by xglm.fit, scan, fit_chunks or fit_formula.")

    def __reduce__(self) -> tuple[Any, ...]:
        return make_fit, (self._spec, self._about, self._solution, self._source, self._kept)

    def _flatten(self, to_map: bool = True) -> tuple[Any, Any]:
        """The arrays, and all else. Each array has the whole batch, in case a transformation is `to_map` over it."""
        source = self._source
        if to_map and isinstance(source, InMemory) and is_array(self._estimates.status) and self._batch:
            source = self._cache.get("to map") or source.with_own_arrays(self._spec.backend, self._batch)
            if not self._spec.backend.traced(source.data) and not self._spec.backend.may_track(source.data):
                self._cache["to map"] = source
        return (self._solution, source, self._kept), (self._spec, self._about)

    @classmethod
    def _unflatten(cls, static: Any, arrays: Any) -> "Fit":
        fit = object.__new__(cls)
        values: tuple[Any, ...] = (*static, *arrays, {})
        for name, value in zip(_FIELDS, values, strict=True):
            object.__setattr__(fit, name, value)
        return fit

    def __repr__(self) -> str:
        model = self._spec.model
        shape = getattr(self._estimates.status, "shape", None)
        batch = f", batch={tuple(shape)}" if shape else ""
        return f"Fit(family={model.family.name}, link={model.link.name}, coefficients={len(self.names)}{batch})"

    @ends_the_graph
    def constrain(self, c: Any) -> "Fit":
        """The same fit with the coefficients that satisfy c·β = 0 for each row of `c`, shape (m, p).

        It takes p − rank rows, which must make the coefficients unique. In a batch, a fit that they
        do not suit gets NaN and the status `INVALID_DATA`. The rows may go by name, as in `estimate`.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit([[1, 0], [1, 0], [0, 1], [0, 1]], [1, 3, 7, 9])  # both dummies, beside the intercept
        >>> fit.constrain([[0, 1, 1]]).coef.round(6)  # The two effects sum to 0.
        array([ 5., -3.,  3.])
        """
        spec, backend = self._spec, self._spec.backend
        self._refuse_lasso("constrain")
        if self._about.constrained:
            raise InputError(f"This fit is already {self._about.held}. Apply the new constraints to the original fit.")
        rows, constants, _ = read_functions(spec, "c", c, self._naming, self._estimates.coef, self._batch)
        if constants is not None:
            raise InputError(f"c is {c!r:.80}, but a constraint can only set a sum of coefficients to 0.")
        solution = Task(estimable.constrain).run(spec, rows.ndim - 2, self._with_axes(rows.ndim - 2), rows)
        if tuple(solution.scale.shape) != self._batch:
            raise InputError(
                f"c has shape {tuple(rows.shape)}, which has more batch members than the fit, {self._batch}."
            )
        if not backend.traced(solution) and np.all(backend.to_numpy(solution.estimates.status) & Status.INVALID_DATA):
            needed = sorted({len(self.names) - int(rank) for rank in backend.to_numpy(self._estimates.rank).ravel()})
            raise InputError(estimable.complaint(rows.shape[-2], needed))
        return make_fit(spec, replace(self._about, constrained=True), solution, self._source, self._kept)

    @warns_once
    def restrict(self, hypothesis: Any) -> "Fit":
        """The refit under a linear `hypothesis`, which is written as for `wald_test`.

        The result has all the coefficients. One that the restrictions fix has `se` 0 and no test. The scale and an
        estimated theta are estimated again, and the covariance is the model's own.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"a": [0, 1, 0, 0], "b": [0, 0, 1, 1]}, [1, 6, 2, 4])
        >>> fit.restrict("a = b").coef.round(6)
        array([1., 3., 3.])
        """
        spec, about, restriction = self._spec, self._about, self._restriction("hypothesis", hypothesis)
        if about.constrained:
            raise InputError(f"This fit is already {about.held}. Give all the restrictions to the original fit.")
        if about.penalised:
            raise InputError("restrict cannot refit under a penalty on the coefficients. Call it on a fit without.")
        source, task = self._needing_data("restrict"), Task(restrictions.restricted_fit, (restriction,))
        about = replace(about, constrained=True, restrictions=len(restriction.solved), sandwich=None)
        solution = source.per_fit(spec, task, self._estimates)
        if not spec.backend.traced(solution):
            note(*status_notes(self._host(solution.estimates.status), advice_for(spec, penalised=False)))
        return make_fit(spec, about, solution, source)

    @warns_once
    def robust(self, kind: str = "HC0", groups: Any = None, small_sample: bool = False) -> "Fit":
        """The same fit with another covariance, which reaches `se`, Wald tests and intervals, predictions and margins.

        Parameters
        ----------
        kind
            A sandwich, by the conventions of R's sandwich package: "HC0", "HC1", or without groups "HC2" or "HC3".
            Or "observed", for the inverse of the observed information, which allows for an estimated theta.
        groups
            A cluster label for each row in use; a pandas Series is matched by its index. For a formula, it may be the
            name of a column. A frame, a dict of columns or a list of names gives multi-way clusters.
        small_sample
            Whether tests use t and F, on one less than the fewest clusters or else on the residual degrees of
            freedom. "HC1" then does not count the levels of a formula's factor that is nested in the clusters.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit([0, 1, 2, 0, 1, 2, 0, 1, 2], [2, 3, 6, 7, 8, 15, 1, 5, 4], "poisson")
        >>> fit.robust("HC1", groups=list("aaabbbccc"), small_sample=True).se.round(3)
        array([0.464, 0.048])
        """
        solution, name = covariances.with_covariance(self, "robust", kind, groups, small_sample)
        covariances.note_lost_errors(self, solution, name)
        return make_fit(self._spec, replace(self._about, sandwich=name), solution, self._source, self._kept)

    @warns_once
    def moderated(self) -> "Fit":
        """The same batch, with each member's scale estimated with the help of the others.

        The scale is the deviance over its degrees of freedom, shrunk by empirical Bayes towards a trend in the mean
        response. Rows that are fitted at 0 give no degrees of freedom, and an outlying member is shrunk less. Tests
        are t and F, on the member's degrees of freedom plus the prior's.

        Examples
        --------
        >>> import numpy, xglm
        >>> y = numpy.random.default_rng(0).normal(0, 2, (1000, 4))
        >>> round(float(numpy.median(xglm.fit([0, 0, 1, 1], y).moderated().scale)))
        4
        """
        return make_fit(self._spec, self._about, pooling.with_moderated_scale(self), self._source, self._kept)

    @warns_once
    def shrunk(self, which: Any) -> "Fit":
        """The batch refitted under a normal prior about 0 on the coefficients that `which` chooses, as in `test`.

        Each prior's width is estimated from the batch. Those coefficients are then finite even where the fit was
        separated, and noisy ones move furthest towards 0. The result is a ridge fit, for ranking and plots, not tests.

        Examples
        --------
        >>> import xglm
        >>> counts = [[5, 7, 20, 24], [30, 33, 14, 12], [8, 9, 9, 7]]
        >>> xglm.fit([0, 0, 1, 1], counts, "poisson").shrunk(-1).coef[:, -1].round(1)
        array([ 1.1, -0.8, -0.1])
        """
        spec, solution, source = pooling.refit_under_prior(self, read_which(which, self._naming))
        return make_fit(spec, replace(self._about, penalised=True, sandwich=None), solution, source)

    @warns_once
    def drop1(self) -> Any:
        """A frame that tests each term by refitting without it. Terms inside an interaction are not dropped.

        An estimated theta is held at its estimate, where `test` estimates it again. A Firth fit gets the
        penalised ratio.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.drop1()[["term", "p_value"]].round(3).values.tolist()
        [['a', 0.0], ['b', 0.158]]
        """
        source, terms, formula = self._for_refits("drop1"), self._terms(), self._about.formula
        tasks = {
            name: null_tests.ratio_task(self._spec, terms[name], True)
            for name in (formula.outermost if formula else terms)
        }
        dropped = {name: self._host(source.per_fit(self._spec, task, self._estimates)) for name, task in tasks.items()}
        return deviance_table(describe.labels(self), {name: (d.deviance, d.outcome) for name, d in dropped.items()})

    @warns_once
    def anova(self) -> Any:
        """The sequential deviance table: a frame that adds each term in turn, and tests it against those before.

        `df_resid` and `deviance` are those of the model up to that term, and `fall` is what the term takes off the
        deviance. The scale and theta are the full model's.

        Examples
        --------
        >>> import xglm
        >>> table = xglm.fit([0, 0, 1, 1, 2, 2], [2, 3, 6, 7, 8, 15], "poisson").anova()
        >>> table[["term", "df", "fall"]].round(2).values.tolist()
        [['x0', 1, 12.32]]
        """
        if self._spec.firth:
            raise InputError("anova cannot compare Firth fits, whose penalties differ. Use drop1() or test().")
        source, terms = self._for_refits("anova"), self._terms()
        task = Task(null_tests.sequence, (tuple(terms.values()),), dense=False)
        steps = self._host(source.per_fit(self._spec, task, self._estimates)) if terms else ()
        return sequence_table(describe.labels(self), dict(zip(terms, steps, strict=True)))

    def _for_refits(self, what: str) -> Source:
        if self._about.restrictions:
            raise InputError(f"{what} would ignore the restrictions. Call it on the original fit.")
        self._refuse_ridge(what)
        self._warn_if_robust(what)
        return self._needing_data(what)

    def _terms(self) -> dict[str, tuple[int, ...]]:
        if self._about.formula is not None:
            return self._about.formula.terms
        return {name: (j,) for j, name in enumerate(self.names) if j >= self._spec.intercept}

    @warns_once
    def summary(self, exponentiate: bool = False) -> Summary:
        """A report as text, which a notebook shows as HTML. `exponentiate` is as in `to_frame`.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> print(fit.summary().splitlines()[0])
        GLM with poisson errors, log link
        """
        ratios = describe.wants_ratios(self, exponentiate)
        heading, outcome = describe.heading(self, ratios), describe.outcome(self)
        if math.prod(self._batch) > FEW_FITS:
            return summarise_many(heading, outcome, describe.estimates(self, ratios))
        estimates, tests = describe.estimates(self, ratios), describe.tests(self, 0.95, ratios)
        if self._batch:
            return summarise_few(heading, outcome, estimates, tests, describe.labels(self))
        return summarise_one(heading, outcome, estimates, tests, describe.goodness(self))

    @warns_once
    def to_frame(self, level: float = 0.95, exponentiate: bool = False) -> Any:
        """A frame with one row for each coefficient of each fit: in Polars if the data were, else in pandas.

        `level` is that of the intervals. With `exponentiate`, the columns `coef`, `lower` and `upper` hold odds or rate
        ratios. `se` stays on the scale of the link.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.to_frame(exponentiate=True)[["term", "coef", "lower", "upper"]].round(2).values.tolist()
        [['Intercept', 2.85, 1.44, 5.63], ['dose', 2.04, 1.34, 3.11]]
        """
        ratios = describe.wants_ratios(self, exponentiate)
        estimates, tests = describe.estimates(self, ratios), describe.tests(self, level, ratios)
        return coefficient_table(describe.labels(self), estimates, tests, self._host(self.status))

    @warns_once
    def plot(self, column: str | None = None, *, by: Any = None) -> Any:
        """A matplotlib figure: diagnostic panels for one fit, intervals for a few, and histograms for many.

        The histograms show each coefficient's estimates, and under them its Wald p-values.

        Parameters
        ----------
        column
            Draw instead the `margins` over this column's range or levels, with their 95% intervals.
        by
            As in `margins`. Each group gets a curve, as each fit of a small batch does.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> figure = fit.plot("dose")  # Then figure.savefig("dose.png").
        >>> figure.axes[0].get_xlabel()
        'dose'
        """
        if column is not None:
            return plot_margins(self._curves(column, by))
        if by is not None:
            raise InputError('by is for the plot of a column, as in plot("age", by="sex").')
        if not self._batch:
            self._needing_data("The plot of one fit")
            return plot_rows(describe.rows(self))
        if math.prod(self._batch) > FEW_FITS:
            return plot_many(describe.estimates(self), *self._host((self.converged, self.p_values)))
        return plot_few(
            describe.estimates(self), describe.tests(self, 0.95), self._host(self.status), describe.labels(self)
        )

    @ends_the_graph
    def without_data(self) -> "Fit":
        """The same fit without its rows. What needs them then raises, and `diagnostics` takes its place.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.without_data().predict([3]).round(1)
        array([24.2])
        """
        return make_fit(self._spec, self._about.without_rows(), self._solution, None, self._to_keep())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its rows, to one file at `path`. `xglm.load` reads it, in any later version too.

        An interrupted call leaves any earlier file as it was, and a read-only file is never replaced.
        A family, link or function of your own cannot be stored.

        Examples
        --------
        >>> import tempfile, xglm
        >>> fit = xglm.fit([0, 0, 1, 1], [1, 3, 7, 9], "poisson")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/counts.xglm")
        ...     loaded = xglm.load(f"{folder}/counts.xglm")
        >>> loaded.predict([0, 1]).round(6)
        array([2., 8.])
        """
        saving.save(self, path)

    @ends_the_graph
    def __getitem__(self, key: Any) -> "Fit":
        """Members of a batch, chosen as from a NumPy array of the batch's shape, or by their labels in `groups`."""
        spec, batch, about, source = self._spec, self._batch, self._about, self._source
        if batch and spec.backend.traced(key):
            return self._at_traced(key)
        if about.groups is not None and "directory" not in self._cache:
            self._cache["directory"] = Directory(about.groups, len(about.by))
        index = positions(key, batch, self._cache.get("directory"))
        solution, kept = take_members(spec, (self._solution, self._kept), batch, index, expand=True)
        about = about.of_members(index, slice(None) if source is None else source.rows_of(index))
        return make_fit(spec, about, solution, source and source.members(spec, batch, index), kept)

    def _at_traced(self, key: Any) -> "Fit":
        """The members at an index whose values are not known yet. They have no labels."""
        spec, batch, source = self._spec, self._batch, self._source
        if not isinstance(source, InMemory | None):
            raise InputError("A traced index needs a fit of dense arrays. Take it from without_data().")
        index = spec.xp.reshape(spec.backend.arange(math.prod(batch), self._estimates.coef), batch)[key]
        solution, kept = take_members(spec, (self._solution, self._kept), batch, index, expand=True)
        source = source and InMemory(take_members(spec, source.data, batch, index))
        return make_fit(spec, replace(self._about, by=(), groups=None), solution, source, kept)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("A single fit has no length.")
        return self._batch[0]

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True


def make_fit(spec: Spec, about: About, solution: Solution, source: Source | None, kept: Kept | None = None) -> Fit:
    spec.backend.register(Fit)
    return Fit._unflatten((spec, about), (solution, source, kept))


def solution_of(fit: Fit) -> tuple[Spec, Estimates]:
    """The options and the estimates of a single fit, as a block of one, for callers that need more than its figures."""
    return fit._spec, fit._with_axes(1)
