"""What a fit gives for rows that it is handed."""

from typing import Any, NamedTuple

import numpy as np

from xglm._api.about import LACKING
from xglm._api.figures import Figures, confidence_level
from xglm._api.simulation import simulated
from xglm._errors import InputError, listed, note, warns_once
from xglm._execution.source import InMemory, Source, Task
from xglm._inference import per_row, wald
from xglm._inference.wald import Prediction
from xglm._inputs.diagnosis import check_new_rows
from xglm._inputs.labels import as_frame
from xglm._inputs.new_rows import read_rows
from xglm._inputs.options import one_of, switch
from xglm._problem.row_block import explicit_design
from xglm._problem.solution import Estimates
from xglm._problem.spec import Data, Spec
from xglm_backends import Array
from xglm_backends.dynamo import joins_the_graph


class Diagnostics(NamedTuple):
    """Per-row results for m given rows, each of shape (..., m). `residuals` are of the kind that was asked for.

    It unpacks as `(linear_predictor, fitted, residuals, leverage)`.
    """

    linear_predictor: Array
    fitted: Array
    residuals: Array
    leverage: Array


class Predictions(Figures):
    """The methods of a `Fit` that give or take other rows than its own."""

    __slots__ = ()

    @joins_the_graph
    @warns_once
    def diagnostics(
        self,
        x: Any,
        y: Any = None,
        *,
        trials: Any = None,
        weights: Any = None,
        offset: Any = None,
        kind: str = "deviance",
        exposure: Any = None,
        unseen: str = "raise",
    ) -> Diagnostics:
        """η, fitted values, residuals and leverages of the given rows. It needs none of the fit's own data.

        `x`, `offset`, `trials`, `exposure` and `unseen` are as in `predict`. `y` and `weights` have the shape (..., m),
        and `kind` is as in `residuals`. For a fit from a formula, `x` is a frame that also holds the response. A row
        that the fit does not determine gets a warning.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.diagnostics([1, 2], [4, 20]).residuals.round(2)
        array([-0.79,  2.15])
        """
        if y is None and self._about.formula is None:
            raise InputError("y is None, but residuals need the response of each row.")
        given = {"x": x, "y": y, "trials": trials, "weights": weights, "offset": offset, "exposure": exposure}
        return self._on_rows(
            Task(_diagnostics, (one_of("kind", kind, per_row.RESIDUALS),)), given, unseen, warn_arbitrary=True
        )

    @joins_the_graph
    @warns_once
    def predict(
        self, x: Any, offset: Any = None, trials: Any = None, *, exposure: Any = None, unseen: str = "raise"
    ) -> Array:
        """The means for new rows `x`, shape (..., m, columns), laid out as in the fit.

        A frame is matched by column name. The offset is 0, and the trials and the exposure are 1, unless they are given
        or the formula names them. A row that the fit does not determine gets a warning.

        `unseen` says what becomes of a row with a level that the formula's fit never saw: "raise" for an error, "nan"
        for no prediction, or "reference" for that of the factor's reference level.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> fit.predict([0, 3]).round(1), fit.predict([0, 3], exposure=10).round(1)
        (array([ 2.8, 24.2]), array([ 28.5, 241.7]))
        """
        given = {"x": x, "trials": trials, "offset": offset, "exposure": exposure}
        return self._on_rows(Task(per_row.fitted), given, unseen, warn_arbitrary=True)

    @joins_the_graph
    @warns_once
    def prediction(
        self,
        x: Any,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
        future: bool = False,
        level: float = 0.95,
        *,
        exposure: Any = None,
        unseen: str = "raise",
    ) -> Prediction:
        """Predictions for new rows, with standard errors and intervals.

        `x`, `offset`, `trials`, `exposure` and `unseen` are as in `predict`. The interval for the mean is made on the
        link scale, at the confidence `level`. With `future=True`, `mean_se` and the interval are for a new observation
        with these `weights`. That is a normal approximation, cut to the valid range.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"dose": [0, 0, 1, 1, 2, 2]}, [2, 3, 6, 7, 8, 15], "poisson")
        >>> found = fit.prediction([1.5], level=0.9)
        >>> found.lower.round(1), found.mean.round(1), found.upper.round(1)
        (array([6.4]), array([8.3]), array([10.7]))
        """
        task = Task(wald.prediction, (switch("future", future), confidence_level(level)))
        return self._on_rows(
            task, {"x": x, "trials": trials, "weights": weights, "offset": offset, "exposure": exposure}, unseen
        )

    @warns_once
    def design(self, data: Any = None) -> Array:
        """The matrix of some rows, shape (..., m, p), whose columns are `names`, the intercept's included.

        `design @ coef + offset` is their linear predictor. `data` is as for `predict`, and the default is the fit's own
        rows. A formula gives NaN throughout a row that lacks a value. The matrix is dense, whatever the fit's form.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit_formula("y ~ site", {"site": ["a", "b", "b"], "y": [1, 2, 4]})
        >>> fit.design({"site": ["b", "a"]}).tolist()
        [[1.0, 1.0], [1.0, 0.0]]
        """
        spec, about, like = self._spec, self._about, self._estimates.coef
        if data is None:
            rows = getattr(source := self._needing_data("design()"), "data", None)
            if rows is None or source.is_lazy:
                raise InputError("design() needs the fit's rows in memory. Pass them as data.")
            rows = source.checked(spec) if isinstance(source, InMemory) else rows
        else:
            x = as_frame("data", data)
            x = x if about.formula is None else about.formula.matrix(x, "data", "raise")
            rows = read_rows(spec, about.layout, like, (), {"x": x})
        with spec.backend.running(like):
            return explicit_design(spec, rows)

    @warns_once
    def simulate(self, count: int, seed: Any = None) -> Array:
        """New responses from the fitted model, shape (count, ..., n), ready to be fitted as a batch.

        Each has its row's fitted mean, and the variance scale · V(μ) / weight. A row dropped as missing is NaN.

        Parameters
        ----------
        seed
            A whole number, or a NumPy `Generator`. The draws are made on the host, so a seed gives the same ones in
            every library.

        Examples
        --------
        >>> import xglm
        >>> x = [0, 1, 2, 3]
        >>> y = xglm.fit(x, [12, 15, 22, 31], "poisson").simulate(500, seed=1)
        >>> xglm.fit(x, y, "poisson").coef.shape
        (500, 2)
        """
        return simulated(self, count, seed)

    def _on_rows(self, task: Task, given: dict[str, Any], unseen: str, warn_arbitrary: bool = False) -> Any:
        spec, (source, estimates) = self._spec, self._read_rows(given, unseen)
        traced = spec.backend.traced((estimates, source))
        if warn_arbitrary and not traced and self._host(estimates.aliased).any():
            arbitrary = source.per_row(spec, Task(wald.arbitrary), estimates)
            if not spec.backend.traced(arbitrary):
                note(*_arbitrary_rows(self._host(arbitrary), self.names, self._host(self.estimable)))
        return source.per_row(spec, task, estimates)

    def _read_rows(self, given: dict[str, Any], unseen: str) -> tuple[Source, Estimates]:
        """Return new rows, and the estimates with as many batch axes as those."""
        spec, about, estimates, frame = self._spec, self._about, self._estimates, as_frame("x", given["x"])
        given, unseen = given | {"x": frame}, one_of("unseen", unseen, ("raise", "nan", "reference"))
        notes: list[str] = []
        if about.formula is not None:
            given, notes = about.formula.rows(frame, given, unseen)
        elif about.layout.labels is not None:
            notes += [text for name, text in LACKING.items() if about.layout.has(name) and given[name] is None]
        if about.formula and about.groups is not None and not set(about.by).isdisjoint(map(str, frame.columns)):
            data = read_rows(spec, about.layout, estimates.coef, (), given)
            source = about.formula.by_group(frame, data, about.by, about.groups, unseen)
        else:
            data = read_rows(spec, about.layout, estimates.coef, self._batch, given)
            if "y" in given:
                check_new_rows(spec, data, about.layout)
            source, estimates = InMemory(data), self._with_axes(data.y.ndim - 1)
        note(*notes)
        return source, estimates


def _diagnostics(spec: Spec, data: Data, estimates: Estimates, kind: str) -> Diagnostics:
    return Diagnostics(
        per_row.linear_predictor(spec, data, estimates),
        per_row.fitted(spec, data, estimates),
        per_row.residuals(spec, data, estimates, kind, False),
        per_row.leverage(spec, data, estimates),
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
        f"is arbitrary: the fitted rows do not determine {listed(loose, most=5)}. "
        "prediction() marks such rows; leave them out, or fit a smaller model."
    ]
