"""The result of a fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from xglm._api import describe
from xglm._api.about import About
from xglm._api.inference import Inference
from xglm._errors import InputError
from xglm._inference import estimable, null_tests
from xglm._inference.likelihood import Kept
from xglm._inputs.new_rows import read_functions
from xglm._presentation.plots import plot_batch, plot_rows
from xglm._presentation.summary import Summary, summarise_batch, summarise_one
from xglm._presentation.tables import coefficient_table, deviance_table
from xglm._problem.solution import Core, Solution
from xglm._problem.spec import Spec
from xglm._scheduling.source import Source, Task, take_members
from xglm._status import Status
from xglm_backends import is_array


class Fit(Inference):
    """One fitted model, or a batch of them. `xglm.fit` and its kin make it.

    Every entry has the batch axes first; below, `p` counts the coefficients and `n` the rows. A `Fit` is
    immutable, and a JAX pytree. It can be pickled to pass it between processes, but not to store it.
    """

    __slots__ = ()

    def __init__(self, *_: Any) -> None:
        raise TypeError("A Fit is made by xglm.fit, scan, fit_chunks or fit_formula.")

    def __reduce__(self) -> tuple[Any, ...]:
        return make_fit, (self._spec, self._about, self._solution, self._source, self._kept)

    def _flatten(self) -> tuple[Any, Any]:
        return (self._solution, self._source, self._kept), (self._spec, self._about)

    @classmethod
    def _unflatten(cls, static: Any, arrays: Any) -> "Fit":
        return make_fit(*static, *arrays)

    def __repr__(self) -> str:
        model = self._spec.model
        shape = getattr(self._core.status, "shape", None)
        batch = f", batch={tuple(shape)}" if shape else ""
        return f"Fit(family={model.family.name}, link={model.link.name}, coefficients={len(self.names)}{batch})"

    def constrain(self, c: Any) -> "Fit":
        """The same fit with the coefficients that satisfy c·β = 0 for each row of `c`, shape (m, p).

        It takes p − rank rows, which must make the coefficients unique. In a batch, a fit that they
        do not suit gets NaN and the status `INVALID_DATA`.
        """
        spec, backend = self._spec, self._spec.backend
        if self._about.constrained:
            raise InputError("This fit is already constrained. Apply the new constraints to the original fit.")
        rows = read_functions(spec, "c", c, self.names, self._core.coef, self._batch)
        solution = Task(estimable.constrain).run(spec, rows.ndim - 2, self._with_axes(rows.ndim - 2), rows)
        if tuple(solution.scale.shape) != self._batch:
            raise InputError(
                f"c has shape {tuple(rows.shape)}, which has more batch members than the fit, {self._batch}."
            )
        if not backend.traced(solution) and np.all(backend.to_numpy(solution.core.status) & Status.INVALID_DATA):
            needed = sorted({len(self.names) - int(rank) for rank in backend.to_numpy(self._core.rank).ravel()})
            raise InputError(estimable.complaint(rows.shape[-2], needed))
        return make_fit(spec, replace(self._about, constrained=True), solution, self._source, self._kept)

    def drop1(self) -> Any:
        """A frame that tests each term by refitting without it. Terms inside an interaction are not dropped.

        An estimated theta is held at its estimate, where `test` estimates it again. A Firth fit gets the
        penalised ratio.
        """
        self._refuse_ridge("drop1")
        source, formula = self._needing_data("drop1"), self._about.formula
        terms: dict[str, tuple[int, ...]] = {
            name: (j,) for j, name in enumerate(self.names) if j >= self._spec.intercept
        }
        terms = {name: formula.terms[name] for name in formula.outermost} if formula else terms
        tasks = {name: null_tests.ratio_task(self._spec, which, True) for name, which in terms.items()}
        dropped = {name: source.per_fit(self._spec, task, self._core) for name, task in tasks.items()}
        return deviance_table(describe.labels(self), {name: self._host(result) for name, result in dropped.items()})

    def summary(self) -> Summary:
        """A report as text, which a notebook shows as HTML."""
        heading, outcome, estimates = describe.heading(self), describe.outcome(self), describe.estimates(self)
        if self._batch:
            return summarise_batch(heading, outcome, estimates)
        return summarise_one(heading, outcome, estimates, describe.tests(self, 0.95), describe.goodness(self))

    def to_frame(self, level: float = 0.95) -> Any:
        """A frame with one row for each coefficient of each fit: in Polars if the data were, else in pandas."""
        return coefficient_table(
            describe.labels(self), describe.estimates(self), describe.tests(self, level), self._host(self.status)
        )

    def plot(self) -> Any:
        """A matplotlib figure: four diagnostic panels for one fit, or the coefficients of a batch."""
        if self._batch:
            return plot_batch(describe.estimates(self), self._host(self.converged))
        return plot_rows(describe.rows(self))

    def without_data(self) -> "Fit":
        """The same fit without its rows. What needs them then raises, and `diagnostics` takes its place."""
        about = replace(self._about, layout=replace(self._about.layout, rows=None))
        return make_fit(self._spec, about, self._solution, None, Kept(self._sums, self.null_deviance))

    def __getitem__(self, key: Any) -> "Fit":
        """Members of a batch, chosen as from a NumPy array of the batch's shape."""
        spec, batch, about = self._spec, self._batch, self._about
        if not batch:
            raise IndexError("This is a single fit, not a batch, so it has no members.")
        parts = key if isinstance(key, tuple) else (key,)
        parts = tuple(
            spec.backend.to_numpy(k) if is_array(k) and not isinstance(k, np.ndarray | np.generic) else k for k in parts
        )
        index = np.asarray(np.arange(math.prod(batch)).reshape(batch)[parts])
        if index.size == 0:
            raise IndexError("The index chooses no member of the batch.")
        if about.groups is not None:
            labels = tuple(about.groups[i] for i in index) if index.ndim == 1 else None
            about = replace(about, groups=labels, by=about.by if labels else None)
        if about.layout.rows is not None and self._source is not None:
            about = replace(about, layout=replace(about.layout, rows=about.layout.rows[self._source.rows_of(index)]))
        solution, kept = take_members(spec, (self._solution, self._kept), batch, index, expand=True)
        return make_fit(spec, about, solution, self._source and self._source.members(spec, batch, index), kept)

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
    fit = object.__new__(Fit)
    fields = {"_spec": spec, "_about": about, "_solution": solution, "_source": source, "_kept": kept, "_cache": {}}
    for name, value in fields.items():
        object.__setattr__(fit, name, value)
    return fit


def solution_of(fit: Fit) -> tuple[Spec, Core]:
    """The options and the core of a single fit, as a block of one. For the edges that need more than its figures."""
    return fit._spec, fit._with_axes(1)
