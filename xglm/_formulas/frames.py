"""Columns of any frame library as plain pandas columns, which is what the formula library knows best."""

import re
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from xglm._errors import InputError, shown
from xglm._inputs.arrays import host_array
from xglm._turns import one_at_a_time


class Table:
    """A frame, with rows numbered by position."""

    def __init__(self, frame: Any, argument: str = "data") -> None:
        try:
            self._frame = nw.from_native(frame, eager_only=True)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{argument} is a {type(frame).__name__}, but must be a pandas or Polars frame in memory, "
                f"with distinct column names. ({str(error).splitlines()[0]})"
            ) from None
        self.argument, self.length, labels = argument, len(self._frame), self._frame.columns
        # A formula is text, so a column that pandas labels 0 goes by the name "0", unless that is taken.
        taken = {label for label in labels if isinstance(label, str)}
        self._labels = {
            label if isinstance(label, str) else str(label) + "_" * (str(label) in taken): label for label in labels
        }
        self.names = self._labels.keys()
        self.replaced: dict[str, Any] = {}  #: Columns that stand in the place of the frame's.

    def lacks(self, name: str) -> str:
        """The end of a sentence that says that there is no such column, and the likely reason."""
        said = f"{self.argument} has no column {name!r}. Its columns are {shown(self.names)}."
        for own in self.names:
            if own.strip(" \t\ufeff\xa0\"'").removeprefix("ï»¿").casefold() == name.casefold():
                return f"{said} {own!r} differs from it only by case, spaces or a byte-order mark."
            if "\0" in own or own.startswith("ÿþ"):
                return f"{said} The file seems to have been read in the wrong encoding."
            if name in re.split(r"\s*[;,\t|]\s*", own):
                return f"{said} The file seems to have been read with the wrong separator."
        if any(re.fullmatch(r"Unnamed: [1-9]\d*|_duplicated_\d+", own) for own in self.names):
            return f"{said} The file's header may not be on its first line."
        return f"{said} Put a name with spaces in backticks."

    def column(self, name: str) -> Any:
        if name in self.replaced:
            return self.replaced[name]
        if name not in self.names:
            raise InputError(f"The column {name!r} is needed, but {self.lacks(name)}")
        series = self._frame.get_column(self._labels[name])
        if isinstance(own := series.to_native(), pd.Series):
            return _in_a_usual_dtype(own.reset_index(drop=True))
        if isinstance(series.dtype, nw.Enum):
            return pd.Series(pd.Categorical(series.to_list(), categories=list(series.dtype.categories), ordered=True))
        if series.dtype == nw.Categorical:  # Its categories have no order of their own.
            return pd.Series(series.to_list(), dtype=object)
        if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:  # NumPy has no zones.
            utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(series.dtype.time_zone)
        if series.dtype.is_integer() and series.null_count():
            return pd.Series(series.to_list(), dtype="UInt64" if series.dtype == nw.UInt64 else "Int64")
        return _in_a_usual_dtype(pd.Series(series.to_numpy()))

    def codes(self, name: str, sort: bool = False) -> tuple[Any, Any]:
        """A column of labels, as each row's place among the distinct values, or −1 where it has none; and those."""
        try:
            return pd.factorize(self.column(name), sort=sort)
        except (TypeError, OverflowError) as error:
            raise InputError(
                f"The column {name!r} must hold labels of one kind, such as text or numbers: {error}."
            ) from None


def _in_a_usual_dtype(series: Any) -> Any:
    """pandas cannot tell the distinct values of big-endian numbers, or index by float16 or extended precision."""
    dtype = series.dtype
    if not isinstance(dtype, np.dtype) or (dtype.isnative and dtype.char not in "eg"):
        return series
    return pd.Series(series.to_numpy().astype(float if dtype.char in "eg" else dtype.newbyteorder("=")))


def row_vector(table: Table, key: str, value: Any) -> Any:
    """Trials, weights or their kin, which may be given as the name of a column."""
    if value is None:
        return None
    return np.asarray(host_array(*((value, table.column(value)) if isinstance(value, str) else (key, value))))


@dataclass(frozen=True, eq=False)
class KeptFrame:
    """A fit's own frame, for the columns that may be named later as clusters. Changes to the user's do not reach it."""

    frame: Any
    rows: Any = None  #: Positions, or None for all.

    @classmethod
    def of(cls, frame: Any) -> "KeptFrame":
        if isinstance(frame, pd.DataFrame):  # From pandas 3 on, a shallow copy is copied when either is written to.
            return cls(frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3))
        return cls(nw.from_native(frame, eager_only=True).clone().to_native())

    @property
    def length(self) -> int:
        return len(self.frame if self.rows is None else self.rows)

    def _own_rows(self) -> Any:
        return self.frame if self.rows is None else nw.from_native(self.frame, eager_only=True)[self.rows].to_native()

    @one_at_a_time
    def table(self) -> Table:
        return Table(self._own_rows())

    @one_at_a_time
    def with_values(self, values: dict[str, Any]) -> "KeptFrame":
        columns = {name: nw.lit(value) for name, value in values.items()}
        return KeptFrame(nw.from_native(self._own_rows(), eager_only=True).with_columns(**columns).to_native())

    @one_at_a_time
    def labels(self, name: str) -> tuple[Any, list[Any]]:
        codes, values = self.table().codes(name)
        return codes, values.tolist()

    def some(self, rows: Any) -> "KeptFrame":
        if isinstance(rows, slice):
            return self
        return KeptFrame(self.frame, rows if self.rows is None else self.rows[rows])
