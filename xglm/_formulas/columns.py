"""The record of a column's kind and levels, through which every frame is read: the fit's own, and later ones."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError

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
DATED = ("dates", "date objects")


def kind_of(values: Any) -> str:
    """Of a pandas Series, whatever its dtype."""
    if values.isna().all() and values.dtype == object:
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


def as_levels(values: Any, levels: Iterable[Any]) -> Any:
    """A Series of objects, with each value that stands for a level replaced by it."""
    codes, distinct = pd.factorize(values)
    distinct = distinct.tolist()
    found = match_levels(distinct, levels)
    choices = np.empty(len(distinct) + 1, dtype=object)  # The last is for missing values.
    choices[:-1] = np.fromiter((found.get(value, value) for value in distinct), object, len(distinct))
    return pd.Series(choices[codes], dtype=object)


def unseen_level(what: str, level: Any, known: Iterable[Any]) -> InputError:
    level = level.item() if isinstance(level, np.generic) else level
    return InputError(
        f"{what} has the level {level!r}, which the fit has not seen. It knows {list(known)}. "
        "Leave such rows out, or refit with them."
    )


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    dtype: Any = None  #: For dates.
    declared: tuple[Any, ...] = ()  #: The values of text, or the categories in their order.
    in_use: tuple[Any, ...] = ()  #: The categories of the rows in use.
    ordered: bool = False
    with_time: bool = False  #: Whether date objects are more than dates.

    @classmethod
    def of(cls, name: str, values: Any) -> "Column":
        kind = kind_of(values)
        if kind == "categories":
            return cls(name, kind, declared=tuple(values.cat.categories.tolist()), ordered=bool(values.cat.ordered))
        if kind in DATED:
            return cls(name, kind, dtype=values.dtype, with_time=pd.api.types.infer_dtype(values) != "date")
        return cls(name, kind, declared=tuple(values.dropna().unique().tolist()) if kind == "text" else ())

    def used_in(self, values: Any) -> "Column":
        """The record once the rows in use are known. Categories that they lack get no coefficient."""
        if self.kind != "categories":
            return self
        present = set(values.dropna().unique())
        return replace(self, in_use=tuple(level for level in self.declared if level in present))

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
        numbers = pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
        if self.kind == "booleans" and not (numbers.isin([0, 1]) | numbers.isna()).all():
            raise self._wrong_kind(numbers[~numbers.isin([0, 1])])
        return numbers

    def _wrong_kind(self, values: Any) -> InputError:
        values = values.dropna()
        odd = values[pd.to_numeric(values.astype(str), errors="coerce").isna()] if self.kind in NUMERIC else values
        shown = (odd if len(odd) else values).iloc[:1]
        return InputError(
            f"The column {self.name!r} held {self.kind} in the fit, but here row {shown.index[0]} is "
            f"{shown.tolist()[0]!r}. Convert it."
        )

    def _levels(self, values: Any) -> Any:
        values = as_levels(values, self.declared)
        unseen = set(values.dropna().unique()) - set(self.declared)
        # A transform may have a use for new text, but a number among labels, or a level with no rank, has no meaning.
        like = type(self.declared[0]) if self.declared else object
        for value in unseen:
            if self.ordered or isinstance(value, Real) != issubclass(like, Real):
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
            present = set(values.dropna().unique())
            unused = present - set(self.in_use)
            others = [level for level in self.declared if level in unused]
            levels = [*self.in_use, *others, *(present - set(self.declared))]
            levels = sorted(levels, key=self.declared.index) if self.ordered and others else levels
            return pd.Series(pd.Categorical(values, categories=levels, ordered=self.ordered))
        if self.kind not in NUMERIC:
            return values
        complete = not values.isna().any()
        if self.kind == "booleans" and complete:
            return values.astype(bool)
        if (
            self.kind == "whole numbers"
            and whole
            and complete
            and (values % 1 == 0).all()
            and (abs(values) < 2**63).all()
        ):
            return values.astype("int64")
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
