"""What in a frame is probably not what its owner thinks. Some of it is refused, and the rest gets a warning."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError
from xglm._formulas.columns import DATED, NUMERIC, kind_of
from xglm._formulas.frames import Table
from xglm._formulas.names import in_formula
from xglm._inputs.shapes import MOST_COLUMNS
from xglm._inputs.untidy import LOOKS_NUMERIC, about_labels

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATES = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?",
    rf"\d\d?[- ]{_MONTH}[-, ]+\d\d(\d\d)?",
    rf"{_MONTH} \d\d?,? \d{{4}}",
)
_LOOKS_DATED = re.compile(rf"\s*({'|'.join(_DATES)})([ T].*)?", re.IGNORECASE)
_MEANS_TOTAL = re.compile(r"\s*((grand|sub)\s*)?(totals?|sum|all)\s*:?\s*", re.IGNORECASE)
_AS_FACTOR = "and is fitted as a factor. Convert it to numbers, or wrap it in C()."
_FEW_LEVELS = 10  # Up to so many, whole numbers as text may well be codes.
_FEWEST_SUMMED = 4  # Rows above a total, below which the last row can be their sum by chance.


def refuse_dates(title: str, values: Any) -> None:
    if kind_of(values) in DATED:
        raise InputError(f"{title} holds dates or durations. Convert it to numbers in a unit you choose.")


def refuse_numbers_as_text(name: str, values: Any, rows: Any) -> None:
    """`values` are those of the `rows`."""
    levels = pd.unique(values)
    numeric = [str(level) for level in levels if LOOKS_NUMERIC.fullmatch(str(level))]
    fractions = any(re.search(r"\d[.,]\d", level) for level in numeric)
    if all(_LOOKS_DATED.fullmatch(str(level)) for level in levels) and fractions:
        raise InputError(
            f"The column {name!r} is text, but looks like dates. Convert it to numbers, or write C({in_formula(name)})."
        )
    if 2 * len(numeric) >= len(levels) and (len(numeric) > _FEW_LEVELS or fractions):
        at = int(np.argmax(pd.to_numeric(values, errors="coerce").isna()))
        raise InputError(
            f"The column {name!r} is text, but looks like numbers: row {rows[at]} is {values[at]!r}. As it is, it "
            f"would become {len(levels) - 1} dummy columns. Convert it to numbers (check the decimal mark and "
            f"the marks for missing values), or write C({in_formula(name)}) if it is a category."
        )


def about_text(name: str, values: Any) -> str:
    """A sentence on a column of text, if that is mostly numbers, with the cell that kept it from being read as such."""
    cells = values.dropna().astype(str)
    distinct = cells.unique()
    if 2 * sum(bool(LOOKS_NUMERIC.fullmatch(cell)) for cell in distinct) < len(distinct) or cells.empty:
        return ""
    row = pd.to_numeric(cells, errors="coerce").isna().idxmax()
    return f" The column {name!r} is text, but looks like numbers: row {row} is {cells[row]!r}. Convert it to numbers."


def refuse_many_levels(title: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{title} has {count:,} levels, but the limit is {MOST_COLUMNS:,} columns. "
            "If it is an identifier, leave it out."
        )


def about_levels(title: str, levels: Any, declared: bool) -> list[str]:
    """`declared` says that the user has called it a factor, so that it is not meant as numbers or dates."""
    texts = [level for level in levels if isinstance(level, str)]
    notes = about_labels(title, levels)
    if not declared and texts and all(map(LOOKS_NUMERIC.fullmatch, texts)) and not all(map(str.isdecimal, texts)):
        notes.append(f"{title} is text, such as {texts[0]!r}, {_AS_FACTOR}")
    if not declared and texts and all(_LOOKS_DATED.fullmatch(text) for text in texts):
        notes.append(f"{title} is text that looks like dates, {_AS_FACTOR}")
    return notes


def about_order(name: str, failure: Any, success: Any) -> list[str]:
    """Python sorts capitals first, and R by the letter."""
    if not (isinstance(failure, str) and isinstance(success, str)) or failure.casefold() <= success.casefold():
        return []
    return [
        f"The response {name!r} counts {success!r} as the success, where R would count {failure!r}. "
        f'To choose, write I({name} == "{failure}") or make it a category.'
    ]


def about_total(table: Table, names: tuple[str, ...], rows: Any) -> list[str]:
    """Whether the last row in use adds up the others, as at the foot of a spreadsheet."""
    if len(rows) <= _FEWEST_SUMMED:
        return []
    summed = []
    for name in names:
        values = table.column(name)
        if kind_of(values) in NUMERIC[:2]:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)[rows]
            adds_up = (
                np.isclose(np.nansum(numbers[:-1]), numbers[-1], 1e-4, 0) and np.count_nonzero(numbers) > _FEWEST_SUMMED
            )
            summed.append((name, bool(adds_up)))
    if not any(adds_up for _, adds_up in summed):
        return []
    labelled = any(_MEANS_TOTAL.fullmatch(str(table.column(name).iloc[rows[-1]])) for name in table.names)
    if not labelled and not (len(summed) > 1 and all(adds_up for _, adds_up in summed)):
        return []
    name = next(name for name, adds_up in summed if adds_up)
    return [f"Row {rows[-1]} looks like a total: its {name!r} is the sum of the others. If so, leave it out."]
