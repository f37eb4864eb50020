"""A formula with what it has learnt from the training frame. Fitting and predicting read a frame by the same code."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from xglm._api.about import LACKING
from xglm._errors import InputError, shown
from xglm._formulas.columns import Column
from xglm._formulas.encoding import encode, prepared
from xglm._formulas.frames import KeptFrame, Table, row_vector
from xglm._formulas.grouped import in_known_groups
from xglm._formulas.parsing import Parsed
from xglm._formulas.records import formula_record
from xglm._formulas.response import response_arrays, total_offset
from xglm._formulas.transforms import Transform, candidate_rows, read_frame
from xglm._formulas.unseen import replace_in_columns, replace_in_terms
from xglm._formulas.values import bare, holes, spread, take
from xglm._formulas.variables import FormulaVariables
from xglm._formulas.vocabulary import Vocabulary
from xglm._inference.clusters import intersection
from xglm._inputs.arrays import check_indexes, is_table
from xglm._inputs.call import PER_ROW
from xglm._inputs.exposure import PRIOR_WEIGHTS, without_padding
from xglm._turns import one_at_a_time

_ON_TOP = "The fit had no {0}, so this one comes on top of its {1}. If it is to replace that, pass {2} too."


def _table_of(frame: Any, argument: str) -> Table:
    if not is_table(frame):
        raise InputError(f"{argument} is a {type(frame).__name__}, but a fit from a formula needs a frame of new rows.")
    return Table(frame, argument)


@dataclass(frozen=True, eq=False)
class Learnt:
    """It never changes after the fit."""

    text: str
    parsed: Parsed
    records: dict[str, Column]
    vocabulary: Vocabulary
    named: dict[str, str]  #: The columns that hold the trials, the weights and their kin.
    outcomes: tuple[Any, Any] | None  #: The failure and the success of a labelled response.
    success: str | None
    intercept: bool
    labels: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    outermost: tuple[str, ...]
    references: dict[str, str]
    arrays: tuple[str, ...]  #: Which of the offset and the exposure were given as arrays.
    sparse: bool  #: Whether new rows may be encoded sparse.

    by_group = staticmethod(in_known_groups)

    @property
    def counting_columns(self) -> set[str]:
        named = {self.named[key] for key in PRIOR_WEIGHTS if key in self.named}
        return named | set(self.parsed.response.columns if self.parsed.counts else ())

    def reads(self, vector: str) -> bool:
        return vector not in self.arrays

    def source_of(self, vector: str) -> str:
        """Where the formula's fit had its offset or such a vector from, for the summary."""
        parts = [self.named.get(vector, "given" * (vector in self.arrays))]
        if vector == "offset":
            parts += [transform.expression.removeprefix("offset(")[:-1] for transform in self.parsed.offsets]
        return (
            self.parsed.response.expression
            if vector == "trials" and self.parsed.counts
            else " + ".join(filter(None, parts))
        )

    def without_data(self) -> "Learnt":
        """The same formula, which remembers of a column's text only what is a level of the model."""
        transforms = (self.parsed.response, *self.parsed.offsets, *self.parsed.predictors)
        levels = {level for transform in transforms for level in transform.levels or ()} | set(self.outcomes or ())
        by_code = {name for transform in transforms for name in transform.columns if transform.may_use_codes(name)}
        records = {name: record.without_data(levels, name not in by_code) for name, record in self.records.items()}
        return replace(self, records=records)

    def record(self) -> dict[str, Any]:
        return formula_record(self)

    @one_at_a_time
    def rows(self, frame: Any, given: dict[str, Any], unseen: str = "raise") -> tuple[dict[str, Any], list[str]]:
        table, parsed = _table_of(frame, "x"), self.parsed
        check_indexes(given := dict(given))
        offsets = parsed.offsets if given["offset"] is None else ()
        notes = self._about_offsets(table, given)
        for key in given.keys() & PER_ROW:
            # Without its offset a prediction would be wrong; without trials it is for one trial.
            usual = self.named.get(key) if key in LACKING or self.named.get(key) in table.names else None
            given[key] = row_vector(table, key, usual if given[key] is None else given[key])

        if np.shape(given["exposure"]) == (table.length,) and np.any(given["exposure"] <= 0):
            weights = [
                row_vector(table, key, self.named[key]) for key in PRIOR_WEIGHTS if self.named.get(key) in table.names
            ]
            given["exposure"] = without_padding(given["exposure"], weights, np)

        given["x"] = self.matrix(frame, "x", unseen)
        if offsets:
            given["offset"] = total_offset(offsets, *self._apply(table, offsets), table.length, given["offset"])
        wants_y = given.get("y", 0) is None
        if wants_y or (parsed.counts and given["trials"] is None and set(parsed.response.columns) <= set(table.names)):
            rows, values = self._apply(table, (parsed.response,))
            y, trials = response_arrays(parsed, self.outcomes, rows, values[0] if values else None, table.length)
            given |= {"y": y} if wants_y else {}
            given["trials"] = trials if given["trials"] is None else given["trials"]
        return given, notes + [
            f"{transform.title} is learnt again from these rows, so a row's result depends on the others. "
            "Use center(), scale() or fixed numbers, or make it a column."
            for transform in (*parsed.predictors, *offsets)
            if transform.relearns
        ]

    @one_at_a_time
    def matrix(self, frame: Any, argument: str, unseen: str) -> Any:
        table, predictors = _table_of(frame, argument), self.parsed.predictors
        lost = None if unseen == "raise" else replace_in_columns(table, predictors, self.references, unseen)
        rows, values = self._apply(table, predictors)
        if lost is not None and rows.size:
            rows, values = replace_in_terms(rows, values, lost, predictors, self.references, unseen)
        if rows.size == 0:
            return np.broadcast_to(np.nan, (table.length, len(self.labels)))
        ready = {t.expression: prepared(t, own, learnt=True) for t, own in zip(predictors, values, strict=True)}
        x, names, *_ = encode(self.parsed.terms, ready, rows.size, self.sparse)
        if names[self.intercept :] != self.labels:
            raise InputError(f"These rows give the columns {shown(names)}, but the fit has {shown(self.labels)}.")
        return spread(x, rows, table.length)

    @one_at_a_time
    def kept(self, frame: Any) -> KeptFrame:
        if _table_of(frame, "data").length == 0:
            raise InputError("data has no rows.")
        return KeptFrame(frame)

    def variables(self, frame: Any) -> FormulaVariables:
        return FormulaVariables(self.parsed, self.records, self.vocabulary, self.named, self.references, frame)

    @one_at_a_time
    def factor_codes(self, frame: Any) -> list[Any]:
        factors = tuple(t for t in self.parsed.predictors if t.levels is not None)
        rows, values = self._apply(table := frame.table(), factors)
        codes = {}
        for transform, own in zip(factors, values, strict=True):
            codes[transform.expression] = np.full(table.length, -1)
            codes[transform.expression][rows] = pd.factorize(pd.Series(bare(own)))[0]
        terms = [[factor.expr for factor in term.factors] for term in self.parsed.terms]
        return [reduce(intersection, map(codes.get, term)) for term in terms if codes.keys() >= set(term)]

    def _about_offsets(self, table: Table, given: dict[str, Any]) -> list[str]:
        """What to warn of in the offset and the exposure of new rows."""
        column = self.named.get("exposure")
        if column is not None and given["exposure"] is None and column not in table.names:
            raise InputError(f"For rates, pass exposure=1. Else the exposure is needed, but {table.lacks(column)}")
        notes = [LACKING[key] for key in self.arrays if given[key] is None]
        for key, other, none in (("exposure", "offset", 0), ("offset", "exposure", 1)):
            from_frame = given[other] is None and self.source_of(other) not in ("", "given")
            if given[key] is not None and not self.source_of(key) and from_frame:
                notes.append(_ON_TOP.format(key, other, f"{other}={none}"))
        return notes

    def _apply(self, table: Table, transforms: tuple[Transform, ...]) -> tuple[Any, list[Any]]:
        """The rows in which every transform has a value, and those values."""
        names = dict.fromkeys(name for transform in transforms for name in transform.columns)
        reading = read_frame({name: self.records[name] for name in names}, table, self.vocabulary)
        rows = candidate_rows(transforms, reading, np.ones(table.length, bool))
        if rows.size == 0:
            return rows, []
        values = [transform.apply(reading, rows) for transform in transforms]
        kept = ~np.logical_or.reduce([np.zeros(rows.size, bool), *map(holes, values)])
        return rows[kept], values if kept.all() else [take(own, np.flatnonzero(kept)) for own in values]
