"""Learns a formula from the training frame: the rows in use, and what each factor makes of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xglm._api.about import LACKING
from xglm._errors import InputError
from xglm._formulas import doubts
from xglm._formulas.columns import Column, present_levels
from xglm._formulas.encoding import FEW_COLUMNS, encode, expands_otherwise, least_widths, prepared, too_many_columns
from xglm._formulas.formula import Learnt
from xglm._formulas.frames import Table, row_vector
from xglm._formulas.frequencies import from_repeats, repeats
from xglm._formulas.operators import about_brackets
from xglm._formulas.parsing import parse, parse_predictors
from xglm._formulas.response import outcomes_of, response_arrays, total_offset
from xglm._formulas.text_as_numbers import refuse_text_as_numbers
from xglm._formulas.transforms import Reading, Transform, candidate_rows, classified, read_frame
from xglm._formulas.values import bare, holes, is_boolean, is_categorical, spread
from xglm._formulas.vocabulary import DOUBT, Vocabulary
from xglm._inputs.diagnosis import FLAG
from xglm._inputs.options import Options
from xglm._inputs.shapes import MOST_COLUMNS
from xglm._inputs.sparse import is_sparse
from xglm._inputs.untidy import about_labels

_ALWAYS_BUILT = 100  # Columns, which cost little even if the design is then refused.
_IGNORES_FREQUENCIES = "{} depends on the other rows, and sees each once, whatever its frequency. Make it a column."


class Training(NamedTuple):
    """The arrays have NaN in the rows that are not in use."""

    formula: Learnt
    x: Any
    y: Any
    trials: Any
    offset: Any
    rows: Any  #: Those in use.
    notes: list[str]


class Groups(NamedTuple):
    """What `by=` makes of the rows."""

    columns: tuple[str, ...]
    codes: Any
    labels: tuple[Any, ...]


def train(
    text: str,
    table: Table,
    scope: dict[str, Any],
    vectors: dict[str, Any],
    by: Groups | None,
    absent: Any,
    binomial: bool,
    complain: bool,
    options: Options,
    reserved: Sequence[str],
) -> Training:
    """The `absent` rows, and those that some factor leaves without a value, teach the transforms nothing.

    `vectors` holds the trials, the weights and their kin as they were given.
    """
    _refuse_other_than_text(text)
    named, vocabulary = {k: v for k, v in vectors.items() if isinstance(v, str)}, Vocabulary(text, scope, table.names)
    parsed = parse(text, table, vocabulary, [*(by.columns if by else ()), *named.values(), *reserved])
    if parsed.counts and (not binomial or vectors["trials"] is not None):
        raise InputError('cbind(successes, failures) is for family="binomial", and takes the place of trials=.')
    transforms = (parsed.response, *parsed.offsets, *parsed.predictors)
    names = tuple(dict.fromkeys(name for transform in transforms for name in transform.columns))
    reading = read_frame({name: Column.of(name, table.column(name)) for name in names}, table, vocabulary)
    needs_rows = not options.penalised and options.raises  # As many as there are coefficients.
    if needs_rows and vectors["frequencies"] is None:
        reading = replace(reading, most_columns=min(MOST_COLUMNS, max(table.length, _ALWAYS_BUILT)))
    reading, rows, learnt, values = _learn_with_checks(text, transforms, reading, ~absent, complain)

    first = 1 + len(parsed.offsets)
    notes = about_brackets(text) + doubts.about_total(table, names, rows)
    if (copies := repeats(row_vector(table, "frequencies", vectors["frequencies"]), table.length, rows)) is not None:
        learnt, values = map(list, zip(*map(partial(from_repeats, reading, rows, copies), learnt, values), strict=True))
        notes += [_IGNORES_FREQUENCIES.format(t.title) for t in learnt if t.relearns or (t.as_given and t.learns)]
    notes += [state.pop(DOUBT) for transform in learnt for state in transform.state.values() if DOUBT in state]
    for transform, own in zip(learnt[first:], values[first:], strict=True):
        notes += _check_predictor(transform, own, reading, rows)
    ready = {
        t.expression: prepared(t, own, learnt=False) for t, own in zip(learnt[first:], values[first:], strict=True)
    }
    # Groups are padded into dense batches, and QR needs the dense rows anyway.
    may_be_sparse = not by and options.method == Options.method and options.rank_tol is None
    if needs_rows:
        _refuse_too_few_rows(least_widths(parsed.terms, ready), rows, copies, by)
    encoded = encode(parsed.terms, ready, rows.size, may_be_sparse)
    for transform, own in zip(learnt[first:], values[first:], strict=True):
        if is_boolean(own) and expands_otherwise(parsed.terms, ready, transform.expression):
            notes.append(
                f"{transform.title} is boolean, and is fitted as one column of 0 and 1, where R would give each of its "
                f"values a column. For that, write C({transform.code})."
            )
    outcomes, success = outcomes_of(learnt[0], values[0], binomial and not parsed.counts)
    if outcomes is not None and pd.Series(bare(values[0])).dtype != "category":
        notes += doubts.about_order(learnt[0].code, *outcomes) + about_labels(learnt[0].title, outcomes)

    intercept = bool(parsed.terms) and parsed.terms[0].degree == 0
    factors = {term: set(term.factors) for term in encoded.columns if term.degree}
    outermost = [term for term, own in factors.items() if not any(own < other for other in factors.values())]
    parsed = parsed._replace(
        response=learnt[0],
        offsets=tuple(learnt[1:first]),
        predictors=tuple(replace(t, levels=encoded.levels.get(t.expression)) for t in learnt[first:]),
    )
    formula = Learnt(
        text=text,
        parsed=parsed,
        records=reading.records,
        vocabulary=vocabulary,
        named=named,
        outcomes=outcomes,
        success=success,
        intercept=intercept,
        labels=encoded.names[intercept:],
        terms={str(term): tuple(encoded.columns[term]) for term in factors},
        outermost=tuple(map(str, outermost)),
        references=encoded.references,
        arrays=tuple(key for key in LACKING if vectors[key] is not None and key not in named),
        sparse=not by,
    )
    y, trials = response_arrays(parsed, outcomes, rows, values[0], table.length)
    offset = total_offset(parsed.offsets, rows, values[1:first], table.length, None)
    x = spread(encoded.x, rows, table.length)
    return Training(formula=formula, x=x, y=y, trials=trials, offset=offset, rows=rows, notes=notes)


def columns_of_formula(text: str, table: Table, scope: dict[str, Any]) -> tuple[Any, tuple[str, ...], list[str]]:
    """Return the dense columns of the right side without the intercept, their names, and what to warn of.

    A row that lacks a value has NaN throughout.
    """
    _refuse_other_than_text(text)
    vocabulary = Vocabulary(text, scope, table.names)
    terms, transforms = parse_predictors(text, table, vocabulary)
    if not transforms:
        return np.empty((table.length, 0)), (), []
    names = dict.fromkeys(name for transform in transforms for name in transform.columns)
    reading = read_frame({name: Column.of(name, table.column(name)) for name in names}, table, vocabulary)
    reading, rows, learnt, values = _learn_with_checks(text, transforms, reading, np.ones(table.length, bool), False)
    notes = about_brackets(text) + [state.pop(DOUBT) for t in learnt for state in t.state.values() if DOUBT in state]
    for transform, own in zip(learnt, values, strict=True):
        notes += _check_predictor(transform, own, reading, rows)
    ready = {t.expression: prepared(t, own, learnt=False) for t, own in zip(learnt, values, strict=True)}
    encoded = encode(terms, ready, rows.size, False)
    notes += [f"{term} has only one level, so it gets no column." for term, own in encoded.columns.items() if not own]
    return spread(encoded.x, rows, table.length), encoded.names[terms[0].degree == 0 :], notes


def _refuse_other_than_text(text: Any) -> None:
    if not isinstance(text, str):
        raise InputError(f'formula is a {type(text).__name__}, but must be a string such as "y ~ x".')


def _learn_with_checks(
    text: str, transforms: Any, reading: Reading, allowed: Any, complain: bool
) -> tuple[Reading, Any, list[Transform], list[Any]]:
    """Like `_learn`, but refuse arithmetic on text, and a comparison of values that can never be equal."""
    for transform in transforms:
        refuse_text_as_numbers(transform, reading)
    try:
        reading, rows, learnt, values = _learn(transforms, reading, allowed, complain)
    except InputError as error:
        error.args = (" ".join([str(error), *about_brackets(text)]),)
        raise
    for transform in learnt:
        if not transform.is_column and ("==" in transform.expression or "!=" in transform.expression):
            transform.apply(replace(reading, strict=True), rows)
    return reading, rows, learnt, values


def _refuse_too_few_rows(widths: dict[Any, int], rows: Any, copies: Any, by: Groups | None) -> None:
    """Refuse a wide design before it is built. A narrow one is left to the checks that count its columns exactly."""
    counts = np.bincount(by.codes[rows] if by else 0 * rows, copies, len(by.labels) if by else 1)
    fewest, total = int(counts.min()), sum(widths.values())
    if total <= fewest or (total <= _ALWAYS_BUILT and (by or max(widths.values()) <= max(fewest / 2, FEW_COLUMNS))):
        return
    if by is None:
        error = too_many_columns(widths, f"there are only {fewest:,} rows")
        raise InputError(f"{error}{' Or pass ridge=.' * (total <= MOST_COLUMNS)}")
    error = too_many_columns(widths, f"the group {by.labels[counts.argmin()]!r} has only {fewest:,} rows")
    raise InputError(f"{error} {FLAG}")


def _using(reading: Reading, rows: Any) -> Reading:
    if rows.size == 0:
        empty = [name for name, values in reading.values.items() if values.isna().all()]
        raise InputError(
            f"data has no complete rows{f': the column {empty[0]!r} is empty' if empty and reading.length else ''}."
        )
    records = {name: record.used_in(reading.some(name, rows)) for name, record in reading.records.items()}
    return replace(reading, records=records)


def _learn(
    transforms: Any, reading: Reading, allowed: Any, complain: bool
) -> tuple[Reading, Any, list[Transform], list[Any]]:
    """The rows in use, and each transform with its values for them. A row that one drops must not teach another."""
    rows = candidate_rows(transforms, reading, allowed)
    rows = rows if rows.size else candidate_rows([t for t in transforms if t.is_column], reading, allowed)
    tried = _using(reading, rows)
    transforms = [classified(transform, tried, rows) for transform in transforms]
    for name in (name for t in transforms if complain and not t.as_given for name in t.columns):
        _refuse_holes(f"The column {name!r} is missing", ~reading.complete((name,)), np.arange(reading.length))
    rows = candidate_rows(transforms, reading, allowed)
    while True:  # Each turn but the last loses rows.
        reading = _using(reading, rows)
        learnt, values = zip(*(transform.learn(reading, rows) for transform in transforms), strict=True)
        lost = list(map(holes, values))
        if not np.any(lost):
            return reading, rows, list(learnt), list(values)
        for transform, marks in zip(learnt, lost, strict=True) if complain else ():
            _refuse_holes(f"{transform.title} has no value", marks, rows)
        rows = rows[~np.any(lost, axis=0)]


def _refuse_holes(what: str, marks: Any, rows: Any) -> None:
    if marks.any():
        raise InputError(f'{what} in row {rows[marks.argmax()]}. To leave such rows out, pass missing="drop".')


def _check_predictor(transform: Transform, values: Any, reading: Reading, rows: Any) -> list[str]:
    declared = values is not bare(values) or (
        transform.is_column and reading.records[transform.columns[0]].kind != "text"
    )
    if np.ndim(bare(values)) != 1 or isinstance(bare(values), dict):
        return []
    series = pd.Series(bare(values))
    if values is bare(values):
        doubts.refuse_dates(transform.title, series)
    if not is_categorical(values):
        return []
    if transform.is_column and not declared:
        doubts.refuse_numbers_as_text(transform.columns[0], series, rows)
    levels = present_levels(series) if series.dtype == "category" else series.unique().tolist()
    doubts.refuse_many_levels(transform.title, len(levels))
    return doubts.about_levels(transform.title, levels, declared or not transform.is_column)


def with_every_row(training: Training, frame: Any) -> Training | None:
    """With the arrays of the rows that taught it nothing too. None if one of those has a new level, or the like."""
    formula = replace(training.formula, named={}, sparse=is_sparse(training.x))
    try:
        found = formula.rows(frame, {"x": frame, "y": None, "trials": None, "offset": None, "exposure": None})[0]
    except InputError:
        return None
    return training._replace(x=found["x"], y=found["y"], trials=found["trials"], offset=found["offset"])
