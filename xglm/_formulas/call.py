"""Reads the arguments of `fit_formula`: from a frame and a formula to the arrays of a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xglm._api.about import About
from xglm._errors import InputError, note
from xglm._formulas import grouped
from xglm._formulas.frames import KeptFrame, Table, row_vector
from xglm._formulas.frequencies import never_occur
from xglm._formulas.training import Groups, train, with_every_row
from xglm._inputs.arrays import check_indexes, library_of
from xglm._inputs.call import read_call
from xglm._inputs.labels import as_frame, by_name, row_labels
from xglm._inputs.options import Options
from xglm._inputs.shapes import as_rows
from xglm._inputs.untidy import about_labels
from xglm._problem.spec import Data, Spec
from xglm._turns import one_at_a_time
from xglm_backends import named


@one_at_a_time
def read_formula_call(
    formula: str,
    data: Any,
    by: Any,
    given: dict[str, Any],
    checked: Options,
    scope: dict[str, Any],
    reserved: Sequence[str] = (),
) -> tuple[Spec, Data, About, Groups | None]:
    """`given` holds the row vectors, `scope` the caller's variables, and `reserved` more columns that a dot omits."""
    spec = checked.spec(named("numpy"), 64)
    data = as_frame("data", data)
    check_indexes({"data": data} | given)
    table = Table(data)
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
    complain = checked.raises and not spec.drop_missing
    training = train(
        formula, table, scope, given, groups_of_rows, absent, spec.counts_successes, complain, checked, reserved
    )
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
    about = About(layout=layout, penalised=arrays.strength is not None, formula=learnt, frame=KeptFrame.of(data))
    return spec, arrays, about, groups_of_rows
