"""Columns of any frame library as plain pandas columns, which is what the formula library knows best."""

import re
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from xglm._errors import InputError
from xglm._inputs.shapes import MOST_COLUMNS

_LOOKS_NUMERIC = re.compile(r"\s*[-+−(]?\s*[$€£]?\s*[-+]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_FEW_LEVELS = 10


class Table:
    """A frame, with rows numbered by position."""

    def __init__(self, frame: Any, argument: str = "data") -> None:
        if isinstance(frame, dict):
            frame = pd.DataFrame(frame)
        try:
            self._frame = nw.from_native(frame, eager_only=True)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{argument} is a {type(frame).__name__}, but must be a pandas or Polars frame in memory, "
                f"with distinct column names. ({str(error).splitlines()[0]})"
            ) from None
        self.argument, self.names, self.length = argument, list(self._frame.columns), len(self._frame)

    def column(self, name: str) -> Any:
        if name not in self.names:
            raise InputError(f"{self.argument} has no column {name!r}. Its columns are {self.names}.")
        series = self._frame.get_column(name)
        if isinstance(series.to_native(), pd.Series):
            return series.to_native().reset_index(drop=True)
        if isinstance(series.dtype, nw.Enum):
            return pd.Series(pd.Categorical(series.to_list(), categories=list(series.dtype.categories)))
        if series.dtype == nw.Categorical:
            return pd.Series(pd.Categorical(series.to_list()))
        if series.dtype.is_integer() and series.null_count():
            return pd.Series(series.to_list(), dtype="Int64")
        return pd.Series(series.to_numpy())


def plain(column: Any) -> Any:
    """A column without missing values, as NumPy numbers or Python objects, or categories that all occur."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "boolean"):  # Small integer types would overflow in a transform such as x**2.
        return column.astype("int64" if kind == "integer" else "bool")
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype("float64")
    return column if column.dtype.kind in "mM" else column.astype(object)


def check_predictor(name: str, column: Any, declared: bool, rows: Any) -> None:
    """Refuse text that is really numbers, and more levels than a model can take."""
    if column.dtype.kind in "mM" and not declared:
        raise InputError(f"The column {name!r} holds dates or durations. Convert it to numbers in a unit you choose.")
    if column.dtype.kind in "fiub" and not declared:
        return
    levels = pd.unique(column)
    if column.dtype == object and not declared:
        numeric = [str(level) for level in levels if _LOOKS_NUMERIC.fullmatch(str(level))]
        fractions = any(re.search(r"\d[.,]\d", level) for level in numeric)
        if 2 * len(numeric) >= len(levels) and (len(numeric) > _FEW_LEVELS or fractions):
            at = int(np.argmax(pd.to_numeric(column, errors="coerce").isna()))
            raise InputError(
                f"The column {name!r} is text, but looks like numbers: row {rows[at]} is {column[at]!r}. As it is, it "
                f"would become {len(levels) - 1} dummy columns. Convert it to numbers (check the decimal mark and "
                f"the marks for missing values), or write C({name}) if it is a category."
            )
    if len(levels) > MOST_COLUMNS:
        raise InputError(f"The column {name!r} has {len(levels):,} levels, but the limit is {MOST_COLUMNS:,} columns.")


def two_levels(name: str, column: Any) -> tuple[Any, Any]:
    """The failure and the success of a labelled response: the levels in their own order, or else sorted."""
    levels = list(column.cat.categories) if hasattr(column, "cat") else sorted(pd.unique(column), key=str)
    if len(levels) != 2:
        raise InputError(
            f"The response {name!r} has {len(levels)} levels, such as {levels[:4]}, but a binomial response needs 2. "
            "Convert it to numbers, or to True and False."
        )
    return levels[0], levels[1]
