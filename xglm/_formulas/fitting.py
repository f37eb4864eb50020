"""The entry point for formulas and frames."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xglm._api.about import About
from xglm._api.fit import Fit, make_fit
from xglm._api.fitting import fit_data
from xglm._api.report import report
from xglm._errors import InputError, note, optional, warns_once
from xglm._inputs.arrays import check_indexes, library_of
from xglm._inputs.call import PER_ROW, read_call
from xglm._inputs.diagnosis import explain
from xglm._inputs.labels import as_frame, by_name, row_labels
from xglm._inputs.options import Options, switch
from xglm._inputs.shapes import as_rows
from xglm._inputs.untidy import about_labels
from xglm._model.family import Family
from xglm._model.links import Link
from xglm._progress import progress_bar
from xglm._scheduling.rounds import fit_in_memory
from xglm_backends import named
from xglm_backends.trees import tree_map


@warns_once
def fit_formula(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    by: str | list[str] | None = None,
    **options: Any,
) -> Fit:
    """Fit a model given as a formula, such as "y ~ age + C(site)", on a pandas or Polars frame.

    A formula is Python code, and is run. Never take one from a stranger.

    Parameters
    ----------
    formula
        In the language of the formulaic library, with R's `offset`, `cbind`, `factor`, `relevel`, `ns` and `sqrt`.
        It may use the caller's functions, constants, lists and dicts.
    data
        The frame, or a dict of columns.
    by
        The name of a column, or a list of them. Each of their values gets a fit, and the result is their batch.
    family, link, **options
        As in `fit`. `trials`, `weights`, `offset`, `exposure` and `frequencies` may be names of columns.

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
    from xglm._formulas.frames import KeptFrame, Table, row_vector
    from xglm._formulas.frequencies import never_occur
    from xglm._formulas.training import Groups, train, with_every_row

    for name in options.keys() & {"intercept", "columns"}:
        raise InputError(
            f'{name} cannot be used with a formula, which chooses the terms. For no intercept, write "y ~ 0 + x".'
        )
    given = {name: options.pop(name, None) for name in PER_ROW}
    checked = Options.of("fit_formula", family, link, options)
    spec = checked.spec(named("numpy"), 64)
    data = as_frame("data", data)
    check_indexes({"data": data} | given)
    table, caller = Table(data), sys._getframe(2)  # Beyond `warns_once`.
    vectors = {key: row_vector(table, key, value) for key, value in given.items()}

    unseen = never_occur(vectors["frequencies"], table.length)
    absent, groups_of_rows = unseen.copy(), None
    if names := grouped.group_columns(by):
        codes, groups = grouped.group_codes(table, names, spec.drop_missing, unseen)
        absent, labels = absent | (codes < 0), grouped.as_labels(groups)
        for name, values in zip(names, zip(*groups, strict=True), strict=False):
            note(*about_labels(f"The column {name!r}", dict.fromkeys(values), "group"))
        checked, groups_of_rows = grouped.with_own_theta(checked, labels), Groups(names, codes, labels)
        if checked.monitor is not None:
            raise InputError("monitor cannot follow a fit with by=. Fit the group in question alone.")
    for vector in vectors.values():
        if spec.drop_missing and vector is not None and vector.shape == absent.shape:
            absent |= np.isnan(vector)
    scope, complain = caller.f_globals | dict(caller.f_locals), checked.raises and not spec.drop_missing
    training = train(formula, table, scope, given, groups_of_rows, absent, spec.counts_successes, complain, checked)
    if unseen.any():
        whole = with_every_row(training, data)
        holes = any(np.isnan(vector).any() for vector in vectors.values() if vector is not None)
        if whole is None and not holes and training.rows.size + unseen.sum() == table.length:
            checked = replace(checked, missing="drop")  # Just those rows, which then have no fitted values.
        training = whole or training
    learnt = training.formula
    note(*training.notes)
    vectors["trials"] = vectors["trials"] if training.trials is None else training.trials
    if training.offset is not None:
        own = vectors["offset"]
        vectors["offset"] = training.offset + (0.0 if own is None else as_rows("offset", own, table.length, np))

    checked = by_name(replace(checked, intercept=learnt.intercept), learnt.labels, learnt.labels, scan=False)
    spec, arrays, layout = read_call(checked, {"x": training.x, "y": training.y} | vectors)
    if not isinstance(arrays.y, np.ndarray):
        raise InputError(f"fit_formula works on NumPy, but was given a {spec.backend.name} array. Convert it.")
    frames = "polars" if library_of(data) == "polars" else "pandas"
    layout = replace(layout, labels=learnt.labels, frames=frames, rows=row_labels({"data": data} | given, table.length))
    layout = replace(layout, vectors=tuple((name, learnt.source_of(name)) for name, _ in layout.vectors))
    about = About(layout=layout, penalised=arrays.ridge is not None, formula=learnt, frame=KeptFrame.of(data))
    if by is None:
        fit = fit_data(checked, spec, arrays, about)
        return report(fit, partial(explain, spec, arrays, layout) if checked.raises else None, arrays)

    source = grouped.grouped(tree_map(np.array, arrays), codes, len(labels))
    if checked.raises and arrays.ridge is None:
        for group in source.with_too_few_rows(spec.coefficients(arrays))[:1]:
            raise InputError(source.explain(spec, layout, labels, (int(group),)))
    with (
        spec.backend.running(training.y),
        progress_bar("fit", len(labels)) if switch("progress", checked.progress) else nullcontext(),
    ):
        solution = source.by_group(lambda bucket, _: fit_in_memory(spec, bucket))
    fit = make_fit(spec, replace(about, by=names, groups=labels, ungrouped=int((codes < 0).sum())), solution, source)
    return report(fit, partial(source.explain, spec, layout, labels) if checked.raises else None, arrays)
