"""The result of `fit_path`, and how it is made from checked arrays."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xglm import _progress
from xglm._api.about import About
from xglm._api.advice import advice_for, status_notes
from xglm._api.fit import Fit, make_fit
from xglm._api.report import report
from xglm._errors import InputError, note, warns_once
from xglm._execution.continuation import Strengths
from xglm._execution.memory import fit_by_plan
from xglm._execution.path import PENALTIES, Followed, PathOptions, at_penalty, follow_paths
from xglm._execution.plan import host_spec
from xglm._execution.source import InMemory
from xglm._inputs.diagnosis import explain
from xglm._inputs.options import Options, one_of, switch
from xglm._presentation.paths import PathFigures, plot_path, summarise_path
from xglm._presentation.rendering import Summary
from xglm._problem.precision import in_dtype, widened
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.trees import leaves, tree_map

_FAILED_FOLDS = (
    "A fold's fit has failed at {:,} of the {:,} penalties, so the held-out deviance is NaN there, and the status has "
    "the fold's flags too. That happens if its training rows lack a class, or if an unpenalised column separates them. "
    "Choose other folds."
)
_INVALID_MEANS = (
    "The held-out deviance is infinite at {:,} of the {:,} penalties, so best() passes over those. Some held-out row "
    "gets no valid mean there, or one that makes its response impossible. The log or logit link keeps means valid."
)
_AT_THE_END = (
    "The held-out deviance is least at the last penalty, so a weaker one may be better still. Pass penalties=."
)


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The fits along a path of L penalties. Every array has the batch axes first.

    Examples
    --------
    >>> import numpy, xglm
    >>> rng = numpy.random.default_rng(0)
    >>> x = rng.normal(size=(100, 8))
    >>> path = xglm.fit_path(x, 2 * x[:, 0] + rng.normal(size=100), folds=5, seed=0)
    >>> path.coef.shape, len(path.names), int(path.status.max())
    ((100, 9), 9, 0)
    >>> {own.shape for own in (path.penalties, path.deviance, path.cv_deviance, path.cv_se)}
    {(100,)}
    >>> int(numpy.abs(path.best("1se").coef).argmax())
    1
    >>> print(path.summary().splitlines()[0])
    Lasso path with gaussian errors, identity link
    >>> len(path.plot().axes)
    2
    """

    penalties: Array
    """The values of λ, which fall, shape (..., L)."""
    coef: Array
    """For the columns as they were given, with the shape (..., L, p) and the intercept first."""
    deviance: Array
    """Without the penalty, shape (..., L)."""
    status: Array
    """The `Status` flags of each fit, and of any of its folds that has failed."""
    cv_deviance: Array | None
    """The mean deviance of a held-out row, shape (..., L). None without folds."""
    cv_se: Array | None
    """The standard error of `cv_deviance` over the folds."""
    names: tuple[str, ...]
    """The name of each coefficient."""
    _spec: Spec = field(kw_only=True)
    _about: About = field(kw_only=True)
    _source: InMemory = field(kw_only=True)
    _units: Strengths = field(kw_only=True)
    _options: PathOptions = field(kw_only=True)

    def __repr__(self) -> str:
        *batch, length = self.penalties.shape
        shown = f", batch={tuple(batch)}" * bool(batch)
        return f"Path(family={self._spec.model.family.name}, penalties={length}, coefficients={len(self.names)}{shown})"

    @warns_once
    def best(self, rule: str = "min") -> Fit:
        """The `Fit` at the penalty that cross-validation chooses, for each member of a batch.

        With "min" that is the one of least held-out deviance. With "1se" it is the strongest within one standard error
        of that, which keeps fewer columns.
        """
        rule, spec, figures = one_of("rule", rule, ("min", "1se")), self._spec, self._figures()
        if figures.cv_deviance is None:
            raise InputError("best() chooses by cross-validation, so the path needs folds, such as folds=10.")
        chosen, known = figures.chosen(rule), np.isfinite(figures.cv_deviance).any(axis=-1)
        if not known.any():
            raise InputError("No penalty has a finite held-out deviance, so none is best. See the path's status.")
        if np.any(known & (chosen == figures.penalties.shape[-1] - 1) & (chosen > 0)):
            note(_AT_THE_END)
        penalty = np.where(known, np.take_along_axis(figures.penalties, chosen[..., None], axis=-1)[..., 0], np.nan)
        start = np.take_along_axis(figures.coef, chosen[..., None, None], axis=-2)[..., 0, :]
        data, like = self._source.checked(spec), self.coef
        with spec.backend.running(like):
            lasso, ridge = at_penalty(spec, self._units, spec.backend.asarray(penalty, like))
            data = data._replace(lasso=lasso, strength=ridge)
            started = data._replace(start=spec.backend.asarray(start, like))
            solution = _where_it_is_fastest(spec, started, fit_by_plan)
        return report(make_fit(spec, self._about, solution, self._source._replace(data=data)), None)

    def summary(self) -> Summary:
        """A report as text, which a notebook shows as HTML."""
        return summarise_path(self._figures())

    def plot(self) -> Any:
        """A matplotlib figure of the coefficients along the path, and of the held-out deviance."""
        return plot_path(self._figures())

    def _figures(self) -> PathFigures:
        spec, folds = self._spec, self._options.folds
        arrays = (self.penalties, self.coef, self.deviance, self.status, self.cv_deviance, self.cv_se)
        return PathFigures(
            *tree_map(spec.backend.to_numpy, arrays),
            names=self.names,
            intercept=spec.intercept,
            model=f"{spec.model.family.name} errors, {spec.model.link.name} link",
            formula=None if self._about.formula is None else self._about.formula.text,
            l1_ratio=self._options.l1_ratio,
            standardized=self._options.standardize,
            folds=0 if folds is None else folds.shape[0],
            labels=self._about.labels(tuple(self.penalties.shape[:-1])),
            advice=advice_for(spec, penalised=True),
        )


def _where_it_is_fastest(spec: Spec, arrays: Any, function: Any) -> Any:
    """Call `function(spec, arrays)`. Another library's arrays on a CPU go to NumPy, which needs no fixed shapes."""
    backend, like = spec.backend, next(leaves(arrays))
    arrays = backend.stop_gradient(arrays)
    if spec.engine == "arrays" or not backend.lies_on_host(arrays):
        with backend.running(like):
            return function(spec, arrays)
    host, arrays = replace(host_spec(spec), engine="auto"), tree_map(backend.to_numpy, arrays)
    with host.backend.running(next(leaves(arrays))):
        return backend.from_host(tree_map(np.array, function(host, arrays)), like)


def _follow(spec: Spec, arrays: tuple[Data, PathOptions]) -> Followed:
    """Work in float64 if the device has it, and round the results."""
    data, options = arrays
    wide = replace(spec, bits=64) if spec.backend.has_float64(data.y) else spec
    wide = widened(spec, data.y) if spec.model.boundaries else wide  # Then rounding could take a mean across one.
    with spec.backend.float64(wide.bits > spec.bits):
        return in_dtype(spec, follow_paths(wide, data, in_dtype(wide, options)))


def make_path(spec: Spec, data: Data, about: About, checked: Options, options: PathOptions) -> Path:
    backend = spec.backend
    members = math.prod(data.batch) * (1 if options.folds is None else 1 + options.folds.shape[0])
    if backend.traced(data):
        raise InputError("fit_path cannot run under jit, vmap or grad. Use fit with lasso= there.")
    total = members * (PENALTIES if options.penalties is None else options.penalties.shape[-1])
    with _progress.progress_bar("fit", total) if switch("progress", checked.progress) else nullcontext():
        found: Followed = _where_it_is_fastest(spec, (data, options), _follow)
    status = backend.to_numpy(found.points.status)
    invalid = status[..., 0] & int(Status.INVALID_DATA) != 0
    if checked.raises and invalid.any():
        raise InputError(explain(spec, data, about.layout, tuple(map(int, np.argwhere(invalid)[0]))))
    note(*status_notes(status, advice_for(spec, penalised=True)))
    mean = error = None
    if options.folds is not None:
        flags, deviance, weight = map(backend.to_numpy, (found.fold_status, found.fold_deviance, found.fold_weight))
        flags = np.bitwise_or.reduce(flags & int(FAILED), axis=-2)
        failed = flags & ~int(Status.BOUNDARY) != 0
        if lost := np.count_nonzero(failed & ~invalid[..., None]):
            note(_FAILED_FOLDS.format(lost, failed.size))
        if lost := np.count_nonzero(np.isinf(deviance).any(axis=-2) & ~failed):
            note(_INVALID_MEANS.format(lost, failed.size))
        place = partial(backend.asarray, like=found.points.coef)
        mean, error = (
            place(np.where(failed, np.nan, own).astype(f"float{spec.bits}")) for own in _over_folds(deviance, weight)
        )
        found = found._replace(points=found.points._replace(status=place(status | flags)))
    with backend.running(data.y):
        source = InMemory.guarding(backend, backend.stop_gradient(data))
    figures = tree_map(backend.expose, (found.penalties, *found.points[:3], mean, error))
    names = about.layout.names(spec.intercept)
    return Path(*figures, names, _spec=spec, _about=about, _source=source, _units=found.units, _options=options)


def _over_folds(deviance: Any, weight: Any) -> tuple[Any, Any]:
    """Return the mean held-out deviance, and its standard error from the spread of the folds' own means."""
    weight, used = weight.astype(float)[..., None], weight[..., None] > 0
    with np.errstate(all="ignore"):
        total = weight.sum(axis=-2)
        mean = np.where(used, deviance, 0.0).sum(axis=-2) / total
        squares = np.where(used, weight * (deviance / weight - mean[..., None, :]) ** 2, 0.0).sum(axis=-2)
        return mean, np.sqrt(squares / total / (used.sum(axis=-2) - 1))
