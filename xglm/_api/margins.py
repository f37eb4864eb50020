"""Margins and marginal effects: averages of a fit's predictions, with errors by the delta method."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xglm._api.averaging import Population
from xglm._api.figures import confidence_level
from xglm._api.predictions import Predictions
from xglm._api.variables import Variables
from xglm._errors import InputError, listed, note, warns_once
from xglm._execution.source import Task
from xglm._inference.margins import Change, Sums, delta_method
from xglm._inputs.options import one_of
from xglm._presentation.margin_plots import Curves
from xglm._presentation.tables import keyed_table
from xglm._status import Status
from xglm_backends import backend_of, is_array

_CURVE_POINTS = 50  # Along a column's range, in a plot.
_NOT_ESTIMABLE = (
    "{:,} of the estimates are NaN, since they are not estimable: the fitted rows do not determine {}. "
    "Average over other rows or settings, or fit a smaller model."
)
_NO_ROWS = "{:,} of the estimates are NaN, since no row of their group is in use."
_FAILED = "The estimates of {:,} fits are NaN, since they are invalid or did not converge."
_AT_LIMIT = "Some estimates have no standard error, since all their rows are predicted perfectly."
_NO_ERROR = "Some estimates have no standard error, since the fit's covariance gives them none."
_INVALID_MEANS = (
    "{:,} of the estimates average predictions that are no valid means, such as a negative cost or a probability above "
    "1, and so may mean nothing. Choose settings nearer the data, or a link that keeps the means valid."
)


class _Averages(NamedTuple):
    """On the host, with the axes (*batch, groups, m)."""

    value: Any
    gradient: Any  #: It has one more axis, for the coefficients.

    def taken(self, places: Any) -> "_Averages":
        return _Averages(self.value[..., places], self.gradient[..., places, :])

    def less(self, other: "_Averages") -> "_Averages":
        return _Averages(self.value - other.value, self.gradient - other.gradient)


class _Groups(NamedTuple):
    names: tuple[str, ...]
    codes: Any  #: None if all the rows are one group.
    labels: list[tuple[Any, ...]]


class Margins(Predictions):
    """The methods of a `Fit` that average over rows."""

    __slots__ = ()

    @warns_once
    def margins(
        self, at: Any = None, *, by: Any = None, data: Any = None, compare: str | None = None, level: float = 0.95
    ) -> Any:
        """The mean prediction, with some columns set to given values in every row.

        Rows count by their frequencies, weights and trials, and keep their own offsets. For binomial errors the
        prediction is a probability. The errors are by the delta method, on the fit's own covariance.

        Parameters
        ----------
        at
            A dict that gives each column to be set a value, or a list of them. Every combination is a setting.
        by
            The name of a column, or a list of them. Each of their values gets its own averages.
        data
            The rows to average over, laid out as for `predict`. The default is the fit's own.
        compare
            "difference" or "ratio", for each later setting against the first. With a single setting, it is for each
            later group against the first. A ratio's interval and test are made on the log scale.
        level
            The confidence level of the intervals.

        Returns
        -------
        A frame with the columns of `by` and `at`, then `estimate`, `se`, `lower` and `upper`, and for a comparison
        `p_value`. What is not estimable is NaN, with a warning.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit({"treated": [0, 0, 1, 1]}, [4, 6, 13, 17], "binomial", trials=50)
        >>> fit.margins({"treated": [0, 1]}, compare="difference")[["estimate", "se"]].round(4).values.tolist()
        [[0.2, 0.0548]]
        """
        compare = compare if compare is None else one_of("compare", compare, ("difference", "ratio"))
        level, settings = confidence_level(level), _settings(at)
        population = Population(self, "margins", data, settings[0])
        for name in settings[0]:
            population.variables.check("at", name)
        groups = _groups(population.variables, by)
        if compare is not None and len(settings) * len(groups.labels) < 2:
            raise InputError('compare needs two or more settings, such as at={"treated": [0, 1]}, or groups in by=.')
        found = self._averages(population, settings, _for_settings, groups)
        if compare is None:
            return self._table(groups, settings, self._with_errors(found, level, with_test=False))
        if len(settings) > 1:
            later, first, settings = found.taken(slice(1, None)), found.taken(slice(1)), settings[1:]
        else:
            later, first = (
                _Averages(found.value[..., k, :], found.gradient[..., k, :, :]) for k in (slice(1, None), slice(1))
            )
            groups = groups._replace(labels=groups.labels[1:])
        columns = (
            self._ratios(later, first, level) if compare == "ratio" else self._with_errors(later.less(first), level)
        )
        return self._table(groups, settings, columns)

    @warns_once
    def marginal_effects(self, variables: Any = None, *, by: Any = None, data: Any = None, level: float = 0.95) -> Any:
        """The mean slope of the prediction in each numeric column, and for a factor each level's difference.

        A slope goes through every term that uses the column. A level is compared with the reference level. `by`,
        `data`, `level` and the weights of the rows are as in `margins`.

        Parameters
        ----------
        variables
            The name of a column, or a list of them. The default is all that the model's terms use.

        Returns
        -------
        A frame with the columns of `by`, then `term`, `contrast`, `estimate`, `se`, `lower`, `upper` and `p_value`.

        Examples
        --------
        >>> import xglm
        >>> fit = xglm.fit_formula("y ~ x + I(x**2)", {"x": [0, 1, 2, 3], "y": [0, 1, 4, 9.0]})
        >>> fit.marginal_effects()[["term", "estimate"]].round(6).values.tolist()
        [['x', 3.0]]
        """
        level, population = confidence_level(level), Population(self, "marginal_effects", data, {})
        known, keys, parts = population.variables, [], []
        names, groups = known.names if variables is None else _names("variables", variables), _groups(known, by)
        for name in names:
            known.check("variables", name)
        levels = {name: known.levels(name) for name in names}
        reasons = {name: known.why_no_slope(name) for name in names if levels[name] is None}
        for reason in filter(None, reasons.values()):
            if variables is not None:
                raise InputError(reason)
            note(reason)
        numeric = [name for name, reason in reasons.items() if not reason]
        settings = [{name: value} for name in names for value in levels[name] or ()]
        if not numeric and not settings:
            raise InputError("The model has no column in which to take a slope or a difference.")
        slopes = self._averages(population, numeric, _for_slopes, groups)
        means = self._averages(population, settings, _for_settings, groups)
        for name in names:
            if own := levels[name]:
                first = settings.index({name: own[0]})
                parts.append(means.taken(slice(first + 1, first + len(own))).less(means.taken([first])))
                keys += [{"term": name, "contrast": f"{value} - {own[0]}"} for value in own[1:]]
            else:
                nothing = _Averages(*(np.full_like(a, np.nan) for a in (slopes if numeric else means).taken([0])))
                parts.append(slopes.taken([numeric.index(name)]) if name in numeric else nothing)
                keys.append({"term": name, "contrast": "slope"})
        found = _Averages(np.concatenate([a.value for a in parts], -1), np.concatenate([a.gradient for a in parts], -2))
        return self._table(groups, keys, self._with_errors(found, level))

    def _curves(self, name: str, by: Any) -> Curves:
        """Return the margins over a column's range or levels, for a plot."""
        population = Population(self, "The plot of a column", None, {})
        known = population.variables
        known.check("column", name)
        groups, levels = _groups(known, by), known.levels(name)
        points = _along(known.column(name)[..., population.rows_in_use()]) if levels is None else list(levels)
        found = self._averages(population, [{name: value} for value in points], _for_settings, groups)
        columns = self._with_errors(found, 0.95, with_test=False)
        fits = self._about.labels(self._batch).texts() if self._batch else [""]
        texts = [", ".join(filter(None, [fit, *map(str, group)])) for fit in fits for group in groups.labels]
        return Curves(
            column=name,
            points=points,
            of_levels=levels is not None,
            legend=", ".join([*(self._about.by or ["fit"]) * bool(self._batch), *groups.names]),
            labels=texts,
            of_probabilities=self._spec.counts_successes,
            estimate=columns["estimate"].reshape(len(texts), -1),
            **{
                key: np.clip(columns[key], *self._spec.model.family.mean_range).reshape(len(texts), -1)
                for key in ("lower", "upper")
            },
        )

    def _averages(self, population: Population, asked: list[Any], changes: Any, groups: _Groups) -> _Averages:
        if not asked:
            shape = (*self._batch, len(groups.labels), 0)
            return _Averages(np.zeros(shape), np.zeros((*shape, len(self.names))))
        sums = population.sums(asked, changes, groups.codes, len(groups.labels))
        with np.errstate(all="ignore"):
            weight = np.where(self._unanswered(sums), np.nan, sums.weight[..., None])
            return _Averages(sums.value / weight, sums.gradient / weight[..., None])

    def _unanswered(self, sums: Sums) -> Any:
        """Mark the averages that cannot be given, and say why."""
        failed = self._host(self.has(Status.INVALID_DATA | Status.NOT_CONVERGED))[..., None, None]
        empty, undetermined = (sums.weight[..., None] == 0) & ~failed, (sums.undetermined > 0) & ~failed
        if failed.any():
            note(_FAILED.format(np.count_nonzero(failed)))
        if empty.any():
            note(_NO_ROWS.format(np.count_nonzero(empty) * sums.value.shape[-1]))
        if undetermined.any():
            known = self._host(self.estimable)[undetermined.any(axis=(-2, -1))].all(axis=0)
            loose = [name for name, own in zip(self.names, known, strict=True) if not own]
            note(_NOT_ESTIMABLE.format(np.count_nonzero(undetermined), listed(loose, most=5)))
        if count := np.count_nonzero((sums.invalid > 0) & ~failed & ~undetermined):
            note(_INVALID_MEANS.format(count))
        return failed | empty | undetermined

    def _with_errors(self, found: _Averages, level: float, with_test: bool = True) -> dict[str, Any]:
        value, batch = found.value, self._batch
        known = np.isfinite(value) & np.isfinite(found.gradient).all(axis=-1)
        flat = np.where(known, value, 0).reshape(*batch, -1)
        gradient = np.where(known[..., None], found.gradient, 0).reshape(*flat.shape, len(self.names))
        errors = self._run(Task(delta_method, (level,)), self._estimates, self._placed(flat), self._placed(gradient))
        se, width, p_value = (np.where(known, own.reshape(value.shape), np.nan) for own in self._host(errors))
        if np.any(known & ~found.gradient.any(axis=-1) & self._host(self.has(Status.SEPARATED))[..., None, None]):
            note(_AT_LIMIT)
        elif np.any(known & np.isnan(se)):
            note(_NO_ERROR)
        columns = {"estimate": value, "se": se, "lower": value - width, "upper": value + width}
        return columns | {"p_value": p_value} if with_test else columns

    def _ratios(self, later: _Averages, first: _Averages, level: float) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            ratio = later.value / first.value
            gradient = later.gradient / later.value[..., None] - first.gradient / first.value[..., None]
            logs = self._with_errors(_Averages(np.log(np.abs(ratio)), gradient), level)
            if np.any(ratio <= 0):
                note('A ratio that is not positive has no interval or test. Use compare="difference".')
            ends = {name: np.where(ratio > 0, np.exp(logs[name]), np.nan) for name in ("lower", "upper")}
            p_value = np.where(ratio > 0, logs["p_value"], np.nan)
            return {"estimate": ratio, "se": np.abs(ratio) * logs["se"], **ends, "p_value": p_value}

    def _table(self, groups: _Groups, rows: list[dict[str, Any]], columns: dict[str, Any]) -> Any:
        keys = {
            f"{name}_group" if name in rows[0] else name: [label[k] for label in groups.labels for _ in rows]
            for k, name in enumerate(groups.names)
        }
        keys |= {name: [row[name] for row in rows] * len(groups.labels) for name in rows[0]}
        return keyed_table(self._about.labels(self._batch), keys, columns)


def _for_settings(variables: Variables, settings: list[dict[str, Any]], rows: Any) -> list[Change]:
    return variables.settings(settings, rows)


def _for_slopes(variables: Variables, names: list[str], rows: Any) -> list[Change]:
    return variables.slopes(names, rows)


def _settings(at: Any) -> list[dict[str, Any]]:
    """Return each combination of the values, with the last column's changing fastest."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f'at is {at!r:.80}, but must be a dict of columns and values, such as {{"age": [30, 60]}}.')
    choices = {}
    for name, given in (at or {}).items():
        given = backend_of(given).to_numpy(given)[()] if is_array(given) else given
        values = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        choices[name] = [v.item() if isinstance(v, np.generic) and v.dtype.kind not in "mM" else v for v in values]
        if not values or any(v is None or (isinstance(v, Iterable) and not isinstance(v, str)) for v in values):
            raise InputError(f"at gives {name!r:.80} {given!r:.80}, but needs a value or a flat list of values.")
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def _names(argument: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} is {given!r:.80}, but must be the name of a column, or a list of different ones.")
    return names


def _groups(variables: Variables, by: Any) -> _Groups:
    if by is None:
        return _Groups((), None, [()])
    names = _names("by", by)
    groups = _Groups(names, *variables.groups(names))
    if not groups.labels:
        raise InputError(f"by is {by!r}, but no row has a value there.")
    return groups


def _along(values: Any) -> list[Any]:
    """Choose points along a column: an even grid, of whole numbers if it has only those, or else some of its dates."""
    values = np.unique(values[values == values])
    if values.dtype.kind not in "fiub":
        return list(values[np.unique(np.linspace(0, values.size - 1, _CURVE_POINTS).astype(int))])
    grid = np.linspace(float(values[0]), float(values[-1]), _CURVE_POINTS)
    return np.unique(grid if np.any(values % 1) else grid.round()).tolist()
