"""The columns of a frame as the variables of a formula. A change in one rebuilds only the terms that use it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError, note, shown
from xglm._formulas.columns import NUMERIC, Column
from xglm._formulas.encoding import TermCoder, only_declares, prepared
from xglm._formulas.frames import KeptFrame, Table, row_vector
from xglm._formulas.grouped import group_codes
from xglm._formulas.parsing import Parsed
from xglm._formulas.slopes import slopes_of
from xglm._formulas.transforms import Reading, Transform, candidate_rows, read_frame, treats_rows_alone
from xglm._formulas.unseen import reference_of
from xglm._formulas.values import as_floats, bare, holes, is_boolean, parts, take, with_parts
from xglm._formulas.vocabulary import Vocabulary
from xglm._inference.margins import Change
from xglm._turns import one_at_a_time

_ONE_ROW = np.zeros(1, int)
_TRIED_ROWS = 20  # From which to tell whether a factor is a comparison.
_JUMPS = (
    "The slope in {!r} is NaN, since a term jumps or is infinitely steep at some row. Compare settings by margins()."
)


@dataclass(frozen=True, eq=False)
class FormulaVariables:
    """See `Variables`. The other fields are the formula's."""

    parsed: Parsed
    records: dict[str, Column]
    vocabulary: Vocabulary
    named: dict[str, str]
    references: dict[str, str]
    frame: KeptFrame

    varies = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for transform in self.parsed.predictors for name in transform.columns))

    @property
    def can_be_sliced(self) -> bool:
        return not any(transform.relearns or transform.as_given for transform in self._transforms)

    @property
    def _transforms(self) -> tuple[Transform, ...]:
        return (*self.parsed.predictors, *self.parsed.offsets)

    @property
    def _offsets(self) -> list[str]:
        return [transform.expression for transform in self.parsed.offsets]

    @cached_property
    def _table(self) -> Table:
        return self.frame.table()

    @cached_property
    def _reading(self) -> Reading:
        names = dict.fromkeys(name for transform in self._transforms for name in transform.columns)
        return read_frame({name: self.records[name] for name in names}, self._table, self.vocabulary)

    def _using(self, *names: str) -> list[Transform]:
        return [transform for transform in self._transforms if not set(names).isdisjoint(transform.columns)]

    def _vectors(self, name: str) -> list[str]:
        """Say whether the column is the offset, the exposure, or both."""
        return [key for key in ("offset", "exposure") if self.named.get(key) == name]

    @one_at_a_time
    def check(self, argument: str, name: Any) -> None:
        if not (isinstance(name, str) and (self._using(name) or self._vectors(name))):
            raise InputError(
                f"{argument} has {name!r:.80}, which is no column that the formula uses. It uses {shown(self.names)}."
            )
        for transform in self._using(name):
            if transform.relearns or (transform.as_given and not self._treats_rows_alone(transform)):
                raise InputError(
                    f"{transform.title} depends on other rows, so {name!r} cannot be set in one row alone. "
                    "Use center(), scale() or fixed numbers, or make it a column."
                )

    def _treats_rows_alone(self, transform: Transform) -> bool:
        reading = read_frame({name: self.records[name] for name in transform.columns}, self._table, self.vocabulary)
        return treats_rows_alone(transform, reading)

    def levels(self, name: str) -> tuple[Any, ...] | None:
        for transform in self._using(name):
            if transform.levels is not None and only_declares(transform):
                reference = reference_of(transform, self.references)
                return tuple(sorted(transform.levels, key=lambda level: level != reference))
        record = self.records.get(name)
        if record is None or record.kind not in ("booleans", "text", "categories"):
            return None
        if record.kind == "text":  # Its record also has the values of rows that were dropped.
            return tuple(sorted(filter(None, record.declared), key=str)) or None
        return (False, True) if record.kind == "booleans" else record.in_use or None

    @one_at_a_time
    def why_no_slope(self, name: str) -> str:
        if name in self.records and self.records[name].kind not in NUMERIC:
            return f"The column {name!r} holds {self.records[name].kind}, and so has no slope. Use margins()."
        if self._vectors(name) or any(map(self._is_smooth, self._using(name))):
            return ""
        return (
            f"The column {name!r} has no slope, since only a factor uses it: {self._using(name)[0].expression}. "
            f"Compare some of its values, by margins({{{name!r}: [...]}})."
        )

    def _is_smooth(self, transform: Transform) -> bool:
        if transform.levels is not None or transform.is_column:
            return transform.levels is None
        rows = candidate_rows([transform], self._reading, np.ones(self._reading.length, bool))[:_TRIED_ROWS]
        return not is_boolean(transform.apply(self._reading, rows))

    @one_at_a_time
    def column(self, name: str) -> Any:
        values = self._table.column(name)
        return (
            as_floats(values) if name not in self.records or self.records[name].kind in NUMERIC else values.to_numpy()
        )

    @one_at_a_time
    def groups(self, names: tuple[str, ...]) -> tuple[Any, list[tuple[Any, ...]]]:
        codes, groups = group_codes(self._table, names, drop=True)
        if lacking := np.count_nonzero(codes < 0):
            note(f"{lacking:,} rows have no value in the columns of by, and are left out.")
        return codes, groups

    # The changes

    def _coder(self, rows: Any) -> TermCoder:
        if "coder" not in vars(self):
            sample = {
                t.expression: take(self._as_they_are(t, rows if t.relearns else rows[:1]), _ONE_ROW)
                for t in self.parsed.predictors
            }
            vars(self)["coder"] = TermCoder(self.parsed.terms, sample)
        return vars(self)["coder"]

    def _as_they_are(self, transform: Transform, rows: Any) -> Any:
        rising = np.sort(rows) if transform.relearns or transform.as_given else rows
        values = prepared(transform, transform.apply(self._reading, rising), learnt=True)
        return values if rising is rows else take(values, np.searchsorted(rising, rows))

    def _at(self, transform: Transform, rows: Any, values: dict[str, Any]) -> Any:
        """Evaluate a factor with other values in some of its columns. Those are a Series, or for all the rows one."""
        if values.keys() >= set(transform.columns) and all(len(values[name]) == 1 for name in transform.columns):
            rows = _ONE_ROW
        columns = {
            name: _for_each_row(values[name], len(rows)) if name in values else self._reading.some(name, rows)
            for name in transform.columns
        }
        reading = replace(self._reading, values=columns, length=len(rows))
        return replace(transform, as_given=False).apply(reading, np.arange(len(rows)))

    def _change(self, rows: Any, changed: dict[str, Any], unchanged: dict[str, Any]) -> Change:
        """Build the terms that have a changed factor. The values of the others are kept in `unchanged`."""
        coder, transforms = self._coder(rows), {t.expression: t for t in self.parsed.predictors}
        factors = {term: [f.expr for f in term.factors if f.expr in transforms] for term in self.parsed.terms}
        terms = [term for term, own in factors.items() if not changed.keys().isdisjoint(own) and coder.places([term])]
        fixed = [
            term for term in terms if all(name in changed and _length(changed[name]) == 1 for name in factors[term])
        ]
        change, others = Change(places=tuple(coder.places(terms))), [term for term in terms if term not in fixed]
        if fixed:
            row = _finite(coder.columns(fixed, changed, 1)).matrix().tocoo()
            change = change._replace(constant=tuple(zip(np.take(coder.places(fixed), row.col), row.data, strict=True)))
        if others:
            values = {}
            for name in (name for term in others for name in factors[term] if name not in values):
                if name not in changed and name not in unchanged:
                    unchanged[name] = self._as_they_are(transforms[name], rows)
                values[name] = _for_each_row(changed[name], len(rows)) if name in changed else unchanged[name]
            columns = _finite(coder.columns(others, values, len(rows)))
            change = change._replace(varying=((np.array(coder.places(others)), columns),))
        return change

    @one_at_a_time
    def settings(self, settings: list[dict[str, Any]], rows: Any) -> list[Change]:
        return list(map(partial(self._setting, rows, {}), settings))

    def _setting(self, rows: Any, unchanged: dict[str, Any], setting: dict[str, Any]) -> Change:
        changed, shifts, values = {}, [], {}
        for name, value in setting.items():
            if pd.isna(value):
                raise InputError(f"at gives {name!r} a missing value.")
            values[name] = self.records.get(name, Column(name, "numbers")).read(pd.Series([value]))
            for key in self._vectors(name):
                new, old = as_floats(values[name]), row_vector(self._table, key, name)[rows]
                if not np.all(np.isfinite(new) & ((new > 0) | (key == "offset"))):
                    raise InputError(f"at gives the {key} {name!r} the value {value!r}, which it cannot have.")
                shifts.append(new - old if key == "offset" else np.log(new / np.where(old > 0, old, 1.0)))
        for transform in self._using(*setting):
            own = self._at(transform, rows, values)
            if holes(own).any() or (transform.levels is None and not np.isfinite(_as_matrix(own)).all()):
                raise InputError(f"{transform.title} has no finite value at the setting {setting}.")
            if transform.expression in self._offsets:
                shifts.append(as_floats(bare(own)) - as_floats(bare(self._as_they_are(transform, rows))))
            else:
                changed[transform.expression] = prepared(transform, own, learnt=True)
        return self._change(rows, changed, unchanged)._replace(offset=sum(shifts) if shifts else None)

    @one_at_a_time
    def slopes(self, names: list[str], rows: Any) -> list[Change]:
        return list(map(partial(self._slope, rows, {}), names))

    def _slope(self, rows: Any, unchanged: dict[str, Any], name: str) -> Change:
        """A term is a product of its factors, so its derivative is a sum with one of them differentiated in turn."""
        shifts = [np.ones(len(rows)) for _ in self._vectors(name)]
        if "exposure" in self._vectors(name):
            exposure = row_vector(self._table, "exposure", name)[rows]
            shifts[-1] /= np.where(exposure > 0, exposure, 1.0)
        changes = []
        for transform in self._using(name):
            slope = None if transform.levels is not None else self._derivative(transform, name, rows)
            if slope is not None and np.isnan(_as_matrix(slope)).any():
                note(_JUMPS.format(name))
                return Change(offset=np.full(len(rows), np.nan), is_slope=True)
            if slope is not None and transform.expression in self._offsets:
                shifts.append(as_floats(bare(slope)) + np.zeros(len(rows)))
            elif slope is not None:
                changes.append(self._change(rows, {transform.expression: slope}, unchanged))
        return Change(
            constant=tuple(item for change in changes for item in change.constant),
            varying=tuple(item for change in changes for item in change.varying),
            offset=sum(shifts) if shifts else None,
            is_slope=True,
        )

    def _derivative(self, transform: Transform, name: str, rows: Any) -> Any:
        """Return the factor's derivative in the wrapping of its values, or None if it is a comparison."""
        if transform.is_column:
            return np.ones(1)
        x = as_floats(self._reading.some(name, rows))
        like = self._at(transform, rows[:1], {name: pd.Series(x[:1])})
        if is_boolean(like):
            return None

        def function(some: Any, values: Any) -> Any:
            return _as_matrix(self._at(transform, rows[present[some]], {name: pd.Series(values)}))

        like, present = prepared(transform, like, learnt=True), np.flatnonzero(~np.isnan(x))
        slopes = np.zeros((len(rows), _as_matrix(like).shape[1]))  # A missing value that is filled in does not move.
        if present.size:
            slopes[present] = slopes_of(function, x[present])
        widths = np.cumsum([np.size(part) for part in parts(like)])[:-1]
        columns = zip(np.split(slopes, widths, axis=1), parts(like), strict=True)
        return with_parts(like, [_shaped_like(own, part) for own, part in columns])


def _length(values: Any) -> int:
    return len(parts(values)[0])


def _for_each_row(values: Any, length: int) -> Any:
    return values if _length(values) == length else take(values, np.zeros(length, int))


def _as_matrix(values: Any) -> Any:
    return np.column_stack([as_floats(part) for part in parts(values)])


def _shaped_like(matrix: Any, part: Any) -> Any:
    return (
        pd.DataFrame(matrix, columns=part.columns) if hasattr(part, "columns") else matrix.reshape(-1, *part.shape[1:])
    )


def _finite(columns: Any) -> Any:
    if columns.faults is not None:
        raise InputError("The formula's columns are not finite at that setting.")
    return columns
