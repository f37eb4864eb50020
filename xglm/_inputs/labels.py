"""pandas labels are never ignored: a Series is matched by them, or refused."""

from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from xglm._errors import InputError, optional, shown
from xglm._inputs.arrays import EXACT_IN_FLOAT64, Columns, check_indexes, is_scipy_sparse, library_of, refuse_lazy
from xglm._inputs.options import Options
from xglm._turns import one_at_a_time


@one_at_a_time
def as_frame(name: str, value: Any) -> Any:
    """A dict of columns as a frame. Anything else stays as it is."""
    refuse_lazy(name, value)
    if not isinstance(value, dict) or is_scipy_sparse(value):
        return value
    check_indexes({f"{name}[{key!r}]": column for key, column in value.items()})
    try:
        if find_spec("pandas") is None:
            return Columns(value)
        pandas = optional("pandas", "frames")
        value = {key: _keeping_labels(column, pandas) for key, column in value.items()}
        return pandas.DataFrame(value if any(map(np.ndim, value.values())) else [value])
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is a dict, but its values are not columns of one length: {error}") from None


def _keeping_labels(column: Any, pandas: Any) -> Any:
    """pandas would drop the order of another library's categories, and round long integers beside a hole together."""
    library = library_of(column)
    if library == "polars" and type(getattr(column, "dtype", None)).__name__ == "Enum":
        return pandas.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if library == "pyarrow" and getattr(getattr(column, "type", None), "ordered", False):
        return column.to_pandas().array
    if library == "polars" and hasattr(column, "dtype"):
        items = column.to_list() if column.null_count() else []
    elif library == "pyarrow" and hasattr(column, "type"):
        items = column.to_pylist() if column.null_count else []
    else:
        items = column.tolist() if np.ma.is_masked(column) else column if isinstance(column, list | tuple) else []
    if any(isinstance(item, int | np.integer) and abs(int(item)) > EXACT_IN_FLOAT64 for item in items):
        return np.array(items, dtype=object)
    return column


def is_pandas(value: Any) -> bool:
    return library_of(value) == "pandas" and hasattr(value, "iloc")


def counts_from_zero(labels: Any) -> bool:
    return bool(labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels))))


def is_shuffled(labels: Any) -> bool:
    """Whether the labels count from 0 but in another order, as those of a frame do once it is sorted."""
    return bool(labels.dtype.kind in "iu" and not counts_from_zero(labels) and counts_from_zero(labels.sort_values()))


def is_labelled(value: Any) -> bool:
    """Whether it is a pandas Series or frame whose last axis has other labels than the positions."""
    return is_pandas(value) and not counts_from_zero(value.axes[-1])


def row_labels(given: dict[str, Any], length: int) -> Any:
    """The index that the pandas arguments share, if there are any."""
    return next((value.index for value in given.values() if is_pandas(value) and len(value) == length), None)


@one_at_a_time
def in_order(name: str, value: Any, labels: tuple[Any, ...], what: str, others: float | None = None) -> Any:
    """The entries of a Series, or the columns of a frame, in the order of `labels`. Those it lacks get `others`."""
    own = value.axes[-1]
    if not own.is_unique:
        raise InputError(f"{name} has the label {own[own.duplicated()][0]!r} twice. Give each once.")
    known = set(labels)
    unknown, lacking = [label for label in own if label not in known], [label for label in labels if label not in own]
    if unknown or (lacking and others is None):
        fault = f"has the label {unknown[0]!r}" if unknown else f"lacks the label {lacking[0]!r}"
        raise InputError(
            f"{name} {fault}, but the {what} are {shown(labels)}. Label it by those, "
            f"or pass {name}.to_numpy() to go by position."
        )
    return value.reindex(list(labels), axis=value.ndim - 1, fill_value=others).to_numpy()


def by_name(options: Options, columns: tuple[Any, ...], used: tuple[Any, ...], scan: bool) -> Options:
    """The options, with a labelled `start` in the order of the `used` columns, and a penalty in that of all."""
    if is_labelled(options.start):
        names = (*["Intercept"] * bool(options.intercept), *map(str, used), *["candidate"] * scan)
        options = replace(options, start=in_order("start", options.start, names, "coefficients"))
    for name in ("ridge", "lasso"):
        if is_labelled(strength := getattr(options, name)):
            options = replace(options, **{name: in_order(name, strength, (*columns, *["candidate"] * scan), "columns")})
    return options


def for_rows(name: str, value: Any, rows: Any) -> Any:
    """A Series in the order of the fit's `rows`, with a hole for each that it lacks."""
    if rows is None or not is_pandas(value) or value.index.equals(rows):
        return value
    if not (value.index.is_unique and rows.is_unique) or not rows.isin(value.index).any():
        raise InputError(
            f"The index of {name} cannot be matched with that of the fit's rows. Align them, or pass "
            f"{name}.to_numpy() to pair the rows by position."
        )
    return value.astype(object).reindex(rows)  # A hole would turn long integers into floats.
