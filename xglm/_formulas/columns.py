"""The record of a column's kind and levels, through which every frame is read: the fit's own, and later ones."""

import datetime
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError, shown

_KINDS = {
    "integer": "whole numbers",
    "floating": "numbers",
    "mixed-integer-float": "numbers",
    "decimal": "numbers",
    "boolean": "booleans",
    "categorical": "categories",
    "datetime64": "dates",
    "datetime": "date objects",
    "date": "date objects",
    "time": "date objects",
    "timedelta": "date objects",
    "period": "dates",
    "timedelta64": "dates",
    "empty": "nothing",
}
NUMERIC = ("whole numbers", "numbers", "booleans")
_PLAIN_DIGITS = re.compile(r"0|-?[1-9][0-9]*")
_FIRST_ROWS = 10_000
DATED = ("dates", "date objects")


def kind_of(values: Any) -> str:
    """Of a pandas Series, whatever its dtype."""
    if values.dtype == object and values.iloc[:1].isna().all() and values.isna().all():
        return "nothing"
    kind = _KINDS.get(pd.api.types.infer_dtype(values), "text")
    return "dates" if kind == "date objects" and values.dtype != object else kind


def _meaning(value: Any) -> Any:
    """What a level is, apart from its type: 1, 1.0 and "1" are one level, and so are a date and its midnight."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, str):
        for convert in (int, float):
            try:
                return convert(value)
            except ValueError:
                pass
    return value


def match_levels(values: Iterable[Any], levels: Iterable[Any]) -> dict[Any, Any]:
    """The level that each value stands for, where there is exactly one. Text is never taken for other text."""
    known, found = {level: level for level in levels}, {}
    meanings: dict[Any, list[Any]] = {}
    for level in known:
        meanings.setdefault(_meaning(level), []).append(level)
    for value in values:
        alike = meanings.get(_meaning(value), [])
        if value in known:
            found[value] = known[value]
        elif len(alike) == 1 and not (isinstance(value, str) and isinstance(alike[0], str)):
            found[value] = alike[0]
    return found


def _seen(values: Any) -> Any:
    """Which categories occur. The first rows often have them all."""
    codes, seen = values.cat.codes.to_numpy(), np.zeros(len(values.cat.categories) + 1, bool)
    seen[codes[:_FIRST_ROWS]] = True
    if not seen[:-1].all():
        seen[codes] = True
    return seen[:-1]


def present_levels(values: Any) -> list[Any]:
    """Of a categorical Series, in the order of its categories."""
    return values.cat.categories[_seen(values)].tolist()


def as_category(values: Any, levels: Iterable[Any]) -> Any:
    """A categorical Series, with each value that stands for a level replaced by it. Its order means nothing."""
    if values.dtype == "category":
        codes, distinct, seen = values.cat.codes.to_numpy(), values.cat.categories.tolist(), _seen(values)
    else:
        codes, distinct = pd.factorize(values)
        distinct, seen = distinct.tolist(), np.ones(len(distinct), bool)
    found = match_levels(distinct, levels)
    numbers: dict[Any, int] = {}
    own = [numbers.setdefault(found.get(v, v), len(numbers)) if s else -1 for v, s in zip(distinct, seen, strict=True)]
    merged = np.array([*own, -1], np.min_scalar_type(-1 - len(own)))
    return pd.Series(
        pd.Categorical.from_codes(merged[codes], pd.Index(list(numbers), dtype=object, tupleize_cols=False))
    )


def as_levels(values: Any, levels: Iterable[Any]) -> Any:
    """Likewise, as a Series of objects."""
    return _as_objects(as_category(values, levels))


def _as_objects(values: Any) -> Any:
    choices = np.append(values.cat.categories.to_numpy(), np.array([None]))  # The last is for missing values.
    return pd.Series(choices[values.cat.codes.to_numpy()], dtype=object)


def unseen_level(what: str, level: Any, known: Iterable[Any]) -> InputError:
    level = level.item() if isinstance(level, np.generic) else level
    return InputError(
        f"{what} has the level {level!r}, which the fit has not seen. It knows {shown(known)}. "
        'Leave such rows out, or refit with them. Predictions also take unseen="nan" or "reference".'
    )


@contextmanager
def _of_single_values(name: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        raise InputError(f"The column {name!r} must hold one number or label in each row: {error}.") from None


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    dtype: Any = None  #: For dates.
    declared: tuple[Any, ...] = ()  #: The values of text, or the categories in their order.
    in_use: tuple[Any, ...] = ()  #: The categories of the rows in use.
    ordered: bool = False
    with_time: bool = False  #: Whether date objects are more than dates.
    digits: bool = False  #: Whether text that has been forgotten was all whole numbers, written plainly.

    @classmethod
    def of(cls, name: str, values: Any) -> "Column":
        kind = kind_of(values)
        if kind == "categories":
            return cls(name, kind, declared=tuple(values.cat.categories.tolist()), ordered=bool(values.cat.ordered))
        if kind in DATED:
            return cls(name, kind, dtype=values.dtype, with_time=pd.api.types.infer_dtype(values) != "date")
        with _of_single_values(name):
            return cls(name, kind, declared=tuple(values.dropna().unique().tolist()) if kind == "text" else ())

    def used_in(self, values: Any) -> "Column":
        """The record once the rows in use are known. Categories that they lack get no coefficient."""
        if self.kind != "categories":
            return self
        present = set(present_levels(values))
        return replace(self, in_use=tuple(level for level in self.declared if level in present))

    def without_data(self, levels: set[Any], by_value: bool) -> "Column":
        """The record with no text but the model's `levels`, since any other text is the rows' own.

        Categories that a transform may use by their order or their codes, and not only `by_value`, are kept.
        """
        if self.kind not in ("text", "categories") or self.ordered:
            return self
        needed = levels if by_value else levels | set(self.in_use)
        declared, in_use = (
            tuple(value for value in values if value in needed or isinstance(value, Real))
            for values in (self.declared, self.in_use)
        )
        # The first value tells whether the column holds labels or numbers.
        if self.declared and not isinstance(self.declared[0], Real) and (not declared or isinstance(declared[0], Real)):
            declared = ("", *declared)
        plain = all(isinstance(value, str) and _PLAIN_DIGITS.fullmatch(value) for value in self.declared)
        return replace(self, declared=declared, in_use=in_use, digits=self.digits or plain)

    def read(self, values: Any) -> Any:
        """A column of any frame, by value, as this kind. Holes stay, and whole numbers stay exact."""
        kind = kind_of(values)
        if kind == "categories" and self.kind not in ("categories", "text"):
            values = values.astype(object)
            kind = kind_of(values)
        if self.kind in ("categories", "text"):
            return self._levels(values)
        if kind != "nothing" and not values.isna().all() and (kind in NUMERIC) != (self.kind in NUMERIC):
            raise self._wrong_kind(values)
        if self.kind in DATED:
            return self._dates(values, kind)
        if self.kind == "whole numbers" and kind == "whole numbers":
            return (
                values.astype("UInt64" if values.dtype.kind == "u" else "Int64") if values.dtype != object else values
            )
        numbers = self._floats(values)
        if self.kind == "booleans" and not (numbers.isin([0, 1]) | numbers.isna()).all():
            raise self._wrong_kind(numbers[~numbers.isin([0, 1])])
        return numbers

    def _wrong_kind(self, values: Any) -> InputError:
        values = values.dropna()
        odd = values[pd.to_numeric(values.astype(str), errors="coerce").isna()] if self.kind in NUMERIC else values
        first = (odd if len(odd) else values).iloc[:1]
        return InputError(
            f"The column {self.name!r} held {self.kind} in the fit, but here row {first.index[0]} is "
            f"{first.tolist()[0]!r}. Convert it."
        )

    def _levels(self, values: Any) -> Any:
        with _of_single_values(self.name):
            numbers = values.dropna().unique() if self.digits and kind_of(values) != "text" else ()
            written = [str(math.floor(number)) for number in numbers if isinstance(number, Real) and number % 1 == 0]
            values = as_category(values, (*self.declared, *written))
        unseen = set(values.cat.categories) - {*self.declared, *written}
        # A transform may have a use for new text, but a number among labels, or a level with no rank, has no meaning.
        like = type(self.declared[0]) if self.declared else object
        for value in unseen:
            if self.ordered or isinstance(value, Real) != issubclass(like, Real):
                if self.declared == ("",):
                    raise InputError(
                        f"The column {self.name!r} held text in the fit, but here has {value!r}. Convert it."
                    )
                raise unseen_level(f"The column {self.name!r}", value, self.declared)
        return values

    def _dates(self, values: Any, kind: str) -> Any:
        if kind not in (*DATED, "nothing") and not values.isna().all():
            raise self._wrong_kind(values)
        try:
            if self.kind == "dates":
                return values.astype(self.dtype)
            return values.astype(object) if self.with_time or kind != "dates" else values.dt.date
        except (TypeError, ValueError):
            raise self._wrong_kind(values) from None

    def typed(self, values: Any, whole: bool) -> Any:
        """Some rows that were `read`, as a transform sees them. Numbers are floats, unless it needs them `whole`."""
        values = values.reset_index(drop=True)
        if self.kind == "categories":
            present = set(present_levels(values))
            unused = present - set(self.in_use)
            others = [level for level in self.declared if level in unused]
            levels = [*self.in_use, *others, *(present - set(self.declared))]
            if self.ordered and others:
                wanted = set(levels)
                levels = [level for level in self.declared if level in wanted]
            return pd.Series(pd.Categorical(values, categories=levels, ordered=self.ordered))
        if self.kind not in NUMERIC:
            return _as_objects(values) if self.kind == "text" else values
        complete = not values.isna().any()
        if self.kind == "booleans" and complete:
            return values.astype(bool)
        if (
            self.kind == "whole numbers"
            and whole
            and complete
            and (values.dtype.kind in "iu" or (values % 1 == 0).all())
            and (abs(values) < 2**63).all()
        ):
            return values.astype("int64")
        return self._floats(values)

    def _floats(self, values: Any) -> Any:
        try:
            return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
        except OverflowError:
            raise InputError(f"The column {self.name!r} has a number that is too large for a float.") from None
