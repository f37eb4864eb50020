"""The entry point for formulas and frames."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xglm._api.about import About
from xglm._api.fit import Fit, make_fit
from xglm._api.fitting import PER_ROW, fit_data
from xglm._api.report import report
from xglm._errors import InputError, optional
from xglm._inputs.arrays import check_indexes, library_of
from xglm._inputs.call import read_call
from xglm._inputs.diagnosis import explain
from xglm._inputs.options import Options, switch
from xglm._model.family import Family
from xglm._model.links import Link
from xglm._progress import progress_bar
from xglm._scheduling.rounds import fit_in_memory
from xglm_backends import named
from xglm_backends.trees import tree_map


def fit_formula(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    by: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a model given as a formula, such as "y ~ age + C(site)", on a pandas or Polars frame.

    A formula is Python code, and is run. Never take one from a stranger.

    Parameters
    ----------
    formula
        In the language of the formulaic library. It may use the caller's functions and constants.
    data
        The frame.
    by
        The name of a column. Each of its values gets a fit, and the result is their batch.
    family, link, **options
        As in `fit`. `trials`, `weights` and `offset` may be names of columns.

    Examples
    --------
    >>> import pandas, xglm
    >>> frame = pandas.DataFrame({"count": [2, 4, 9, 15], "site": ["a", "a", "b", "b"]})
    >>> xglm.fit_formula("count ~ site", frame, "poisson").names
    ('Intercept', 'site[T.b]')
    """
    for library in ("formulaic", "narwhals"):
        optional(library, "formula")
    from xglm._formulas import grouped
    from xglm._formulas.columns import Table
    from xglm._formulas.formula import Transforms, row_vector

    for name in options.keys() & {"intercept", "columns"}:
        raise InputError(
            f'{name} cannot be used with a formula, which chooses the terms. For no intercept, write "y ~ 0 + x".'
        )
    vectors = {name: options.pop(name, None) for name in PER_ROW}
    checked = Options.of("fit_formula", family, link, options)
    spec = checked.spec(named("numpy"), 64)
    check_indexes({"data": data} | vectors)
    table, caller = Table(data), sys._getframe(1)
    column_names = {key: value for key, value in vectors.items() if isinstance(value, str)}
    transforms = Transforms(formula, table, caller.f_globals | dict(caller.f_locals), column_names, by)
    vectors = {key: row_vector(table, key, value) for key, value in vectors.items()}

    absent = np.zeros(table.length, dtype=bool)
    if by is not None:
        codes, labels = grouped.group_codes(table, by, spec.drop_missing)
        absent |= codes < 0
    for vector in vectors.values():
        if spec.drop_missing and vector is not None and vector.shape == absent.shape:
            absent |= np.isnan(vector)
    x, y = transforms.train(table, absent, spec.counts_successes, checked.raises and not spec.drop_missing)
    checked = replace(checked, intercept=transforms.intercept)
    spec, arrays, layout = read_call(checked, {"x": x, "y": y} | vectors)
    if not isinstance(arrays.x, np.ndarray):
        raise InputError(f"fit_formula works on NumPy, but was given a {spec.backend.name} array. Convert it.")
    layout = replace(layout, labels=transforms.labels, frames="polars" if library_of(data) == "polars" else "pandas")
    about = About(layout, arrays.ridge is not None, formula=transforms)
    if by is None:
        fit = fit_data(checked, spec, arrays, about)
        return report(fit, partial(explain, spec, arrays, layout) if checked.raises else None)

    if checked.monitor is not None:
        raise InputError("monitor cannot follow a fit with by=. Fit the group in question alone.")
    source = grouped.grouped(tree_map(np.array, arrays), codes, len(labels))
    with (
        spec.backend.running(y),
        progress_bar("fit", len(labels)) if switch("progress", checked.progress) else nullcontext(),
    ):
        solution = source.by_group(lambda bucket, _: fit_in_memory(spec, bucket))
    fit = make_fit(spec, replace(about, by=by, groups=labels), solution, source)
    return report(fit, partial(source.explain, spec, layout, labels) if checked.raises else None)
