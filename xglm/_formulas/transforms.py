"""One factor of a formula, such as `x`, `C(site)` or `bs(age, df=4)`, and how it is evaluated on some rows.

Most factors treat each row alone, and are shown only rows with values. Trying a factor on parts of the
frame reveals the others: lags and differences, which must see the rows as given, and statistics of the
column, which would be learnt again from new rows.
"""

import copy
import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from xglm._errors import InputError
from xglm._formulas.columns import Column
from xglm._formulas.doubts import about_text
from xglm._formulas.frames import Table
from xglm._formulas.names import as_python_reads, in_formula, restored, stand_in
from xglm._formulas.operators import LEARNER, OPERATORS, STRICT_OPERATORS, with_operators
from xglm._formulas.values import bare, differing, each_part, holes, is_categorical, parts, take
from xglm._formulas.vocabulary import Vocabulary, advice, unquoted
from xglm._inputs.shapes import MOST_COLUMNS

#: Functions by which a formula says what a missing value means.
_HANDLES_HOLES = r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|interpolate|ffill|bfill|combine_first)\("
#: Code that writes numbers as text, and would write the whole number 1 as "1.0" if it saw floats.
_WRITES_TEXT = r"""(astype|map|apply)\(['"]?str(ing)?['"]?\)"""
_MISSING_CHOICE = "makes a choice on values that are missing"
_TRIED_ROWS = 50
_TRIED_COLUMNS = (
    8  # Whose extremes are tried alone. Each trial reads every column, so all of them would cost the square.
)
_LONGEST_QUOTE = 500  # Characters of a user's code, or of its error, in a message.
TOO_DEEP = "A term of the formula is too long for Python to parse. Compute it as a column of the frame, and name that."


@dataclass(frozen=True)
class Reading:
    """The columns of one frame, read by their records."""

    records: dict[str, Column]
    values: dict[str, Any]
    length: int
    vocabulary: Vocabulary
    most_columns: int = MOST_COLUMNS  #: That one spline or polynomial may be asked for.
    strict: bool = False  #: Whether a comparison of text with numbers is an error.

    def some(self, name: str, rows: Any) -> Any:
        whole = len(rows) == self.length and bool(np.all(rows[1:] > rows[:-1]))
        return self.values[name] if whole else self.values[name].iloc[rows]

    def complete(self, names: tuple[str, ...]) -> Any:
        return ~np.logical_or.reduce([np.zeros(self.length, bool), *(self.values[n].isna().to_numpy() for n in names)])


@dataclass(frozen=True)
class Transform:
    expression: str
    columns: tuple[str, ...]
    is_column: bool  #: Whether the expression is just a column's name.
    whole: bool = False  #: Whether it sees whole numbers as integers: to label levels by them, or to index.
    as_given: bool = False  #: Whether it sees every row of the frame, holes and all.
    relearns: bool = False  #: Whether a row's value depends on a statistic of the others.
    #: Knots and means, by the place and name of the call that learnt them. formulaic keeps a user's own by their text.
    state: dict[Any, Any] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None

    @property
    def title(self) -> str:
        return f"The {'column' if self.is_column else 'term'} {self.expression!r}"

    @property
    def code(self) -> str:
        """As it is written inside a function."""
        return in_formula(self.columns[0]) if self.is_column else self.expression

    @property
    def learns(self) -> bool:
        return any(self.state.values())

    def may_use_codes(self, name: str) -> bool:
        """Whether it could depend on which categories a column has, and not only on each row's value."""
        uses = re.findall(rf"(?<![\w.])`?{re.escape(name)}`?(?!\w)(\.str\b|\.isin\(|\s*[=!]=)?", self.expression)
        return not uses or not all(uses)

    def candidates(self, reading: Reading) -> Any:
        """Which rows could have a value."""
        return reading.complete(() if self.as_given else self.columns)

    def learn(self, reading: Reading, rows: Any) -> tuple["Transform", Any]:
        """The transform as these rows teach it, and its values for them."""
        state: dict[Any, Any] = {}
        values = self._values(reading, rows, state)
        return replace(self, state=state), values

    def apply(self, reading: Reading, rows: Any) -> Any:
        return self._values(reading, rows, copy.deepcopy(self.state))

    def _values(self, reading: Reading, rows: Any, state: dict[Any, Any]) -> Any:
        seen = np.arange(reading.length) if self.as_given else rows
        columns = {n: reading.records[n].typed(reading.some(n, seen), self.whole) for n in self.columns}
        if self.is_column:
            return columns[self.columns[0]]
        if not self.as_given:
            return self._evaluate(reading, columns, len(rows), None, state)
        in_use = np.isin(seen, rows)
        values = self._evaluate(reading, columns, len(seen), in_use, state)
        if not re.search(_HANDLES_HOLES, self.expression):
            values = self._with_lost_holes(reading, columns, in_use, state, values)
        return take(values, rows)

    def _evaluate(
        self, reading: Reading, columns: dict[str, Any], length: int, in_use: Any, state: dict[Any, Any]
    ) -> Any:
        # A column may share its name with a function, as offset and scale often do.
        names = reading.vocabulary.names(in_use, reading.most_columns) | (
            STRICT_OPERATORS if reading.strict else OPERATORS
        )

        def learner(place: int, name: str) -> Any:
            function: Any = names[name]
            return (
                function
                if reading.vocabulary.is_own(name)
                else partial(function, _state=state.setdefault((place, name), {}))
            )

        names[LEARNER] = learner
        aliases = {alias(name): values for alias in (stand_in, as_python_reads) for name, values in columns.items()}
        scope = LayeredMapping(LayeredMapping(aliases | columns, name="data"), LayeredMapping(names, name="context"))
        try:
            expression = with_operators(self.expression, not re.search(_HANDLES_HOLES, self.expression))
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        for name in columns.keys() & names.keys():
            alias = f"{name}_as_a_function"
            expression, names[alias] = (
                re.sub(rf"(?<![\w.`'\"]){re.escape(name)}\(", f"{alias}(", expression),
                names[name],
            )
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(expression, scope, None, state, None)
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        except Exception as error:  # The expression is the user's code, and may raise anything.
            if re.search(r"value of NA|convert (NA|non-finite)|'NAType'", str(error)):
                raise InputError(
                    f"{self.title} {_MISSING_CHOICE}, such as the first of a lag or the "
                    "logarithm of a negative number. Make it a column of the frame, with those rows missing."
                ) from None
            reason = restored(f"{type(error).__name__}: {error}")[:_LONGEST_QUOTE].rstrip(".")
            texts = (about_text(name, reading.values[name]) for name in columns if reading.records[name].kind == "text")
            raise InputError(
                f"The formula cannot be evaluated at {self.expression[:_LONGEST_QUOTE]}. {reason}."
                f"{next(filter(None, texts), '')}"
                f"{advice(self.expression)}{reading.vocabulary.advice(error)}"
            ) from error
        for part in parts(values):
            if np.shape(part)[:1] != (length,):
                found = f"{len(part)} values" if np.ndim(part) else "a single value"
                raise InputError(f"{self.title} gives {found} for {length} rows.{advice(self.expression)}")
        return values

    def _with_lost_holes(
        self, reading: Reading, columns: dict[str, Any], in_use: Any, state: dict[Any, Any], values: Any
    ) -> Any:
        """NaN > 5 is False, so a comparison hides the holes that a lag makes. pandas' nullable types keep them."""
        nullable = {
            name: v.astype("Float64") if v.dtype.kind in "fi" else v.convert_dtypes() for name, v in columns.items()
        }
        try:
            lost = holes(self._evaluate(reading, nullable, len(in_use), in_use, copy.deepcopy(state))) & ~holes(values)
        except InputError as error:
            if _MISSING_CHOICE in str(error):
                raise
            return values
        if not lost.any() or np.ndim(bare(values)) != 1:
            return values
        return each_part(lambda part: pd.Series(part).astype(object).where(~lost, None), values)


def classified(transform: Transform, reading: Reading, rows: Any) -> Transform:
    """Find out how a factor treats its rows, by trying it on `rows`, which are complete."""
    if transform.is_column:
        return transform
    if re.search(_HANDLES_HOLES, transform.expression):
        transform, rows = replace(transform, as_given=True), np.arange(reading.length)
    transform, values = _with_number_type(transform, reading, rows)
    if transform.as_given:
        alone = replace(transform, as_given=False)
        if _is_row_by_row(alone, reading, rows, values):
            return transform
        ordered = _heeds_order(alone, reading, rows, values)
        # Filling a hole from its neighbours is a lag. A running sum changes the rows that have no holes too.
        return replace(transform, relearns=not ordered or _accumulates(alone, reading, rows, values))
    if _is_row_by_row(transform, reading, rows, values):
        return transform
    if not _heeds_order(transform, reading, rows, values):
        return replace(transform, relearns=True)
    # A lag gives the first half of the rows nearly the same values without the second half. A statistic does not.
    first = np.arange(len(rows) // 2 + 1)
    relearns = _share_changed(transform, reading, rows, values, first) > 0.5
    return replace(transform, as_given=True, relearns=relearns or _starts_afresh(transform, reading, rows, values))


def _with_number_type(transform: Transform, reading: Reading, rows: Any) -> tuple[Transform, Any]:
    """Arithmetic is in floats, which never wrap round. Integers serve where floats fail, or label the same groups."""
    code = unquoted(transform.expression)
    power = InputError(f"{transform.title} has ^, which in Python is not a power. Write ** instead, as in I(x**2).")
    if re.search(r"\d\s*\)*\s*\^\s*\(*\s*[-\d]", re.sub(r"[^\W\d]\w*", "_", code)):
        raise power
    has_whole = any(reading.records[name].kind == "whole numbers" for name in transform.columns)
    try:
        in_floats = transform.learn(reading, rows)
    except InputError as error:
        if "^" in code and isinstance(error.__cause__, TypeError):
            raise power from None
        if not has_whole:
            raise
        return replace(transform, whole=True).learn(reading, rows)
    as_text = re.search(_WRITES_TEXT, transform.expression)
    if not has_whole or not (as_text or is_categorical(in_floats[1])):
        return in_floats
    try:
        in_integers = replace(transform, whole=True).learn(reading, rows)
    except InputError:
        return in_floats
    if not is_categorical(in_floats[1]):
        return in_integers
    floats, integers = (pd.factorize(pd.Series(parts(found[1])[0]))[0] for found in (in_floats, in_integers))
    # Integers tell apart identifiers too long for a float, but must not put together what floats keep apart.
    return in_integers if len(pd.unique(floats * len(rows) + integers)) == len(pd.unique(integers)) else in_floats


def _share_changed(transform: Transform, reading: Reading, rows: Any, values: Any, chosen: Any) -> float:
    """Of the values of some `chosen` rows, when they are evaluated alone and in that order."""
    try:
        return float(np.mean(differing(transform.apply(reading, rows[chosen]), take(values, chosen))))
    except (InputError, TypeError, ValueError):
        return 1.0


def _accumulates(transform: Transform, reading: Reading, rows: Any, values: Any) -> bool:
    """Whether most of the later rows get other values without the earlier ones."""
    return _share_changed(transform, reading, rows, values, np.arange(len(rows) // 2, len(rows))) > 0.5


def _starts_afresh(transform: Transform, reading: Reading, rows: Any, values: Any) -> bool:
    """Whether the last rows get other values without the first, as from a running sum. A lag gives them holes."""
    for first in {1, 2, 3, len(rows) // 2, len(rows) - 1} & set(range(len(rows))):
        try:
            alone = transform.apply(reading, rows[first:])
            if np.any(differing(alone, take(values, slice(first, None))) & ~holes(alone)):
                return True
        except (InputError, TypeError, ValueError):
            continue
    return False


def _is_row_by_row(transform: Transform, reading: Reading, rows: Any, values: Any) -> bool:
    codes = [
        pd.factorize(reading.some(name, rows), sort=reading.records[name].kind != "text")[0]
        for name in transform.columns[:_TRIED_COLUMNS]
    ]
    extremes = {int(pick(own)) for own in codes for pick in (np.argmin, np.argmax)}
    scattered = np.random.default_rng(0).permutation(len(rows))[: min(_TRIED_ROWS, len(rows) // 2 + 1)]
    trials = [scattered, *(np.array([row]) for row in extremes | {len(rows) - 1})]
    return all(_share_changed(transform, reading, rows, values, chosen) == 0 for chosen in trials)


def treats_rows_alone(transform: Transform, reading: Reading) -> bool:
    """Whether a factor that sees all the rows does so only to fill its holes, and is no lag."""
    rows = np.arange(reading.length)
    return _is_row_by_row(replace(transform, as_given=False), reading, rows, transform.apply(reading, rows))


def _heeds_order(transform: Transform, reading: Reading, rows: Any, values: Any) -> bool:
    orders = (np.arange(len(rows))[::-1], np.random.default_rng(0).permutation(len(rows)))
    return any(_share_changed(transform, reading, rows, values, order) > 0 for order in orders)


def read_frame(records: dict[str, Column], table: Table, vocabulary: Vocabulary) -> Reading:
    values = {name: record.read(table.column(name)) for name, record in records.items()}
    return Reading(records=records, values=values, length=table.length, vocabulary=vocabulary)


def candidate_rows(transforms: Any, reading: Reading, allowed: Any) -> Any:
    return np.flatnonzero(np.logical_and.reduce([allowed, *(t.candidates(reading) for t in transforms)]))
