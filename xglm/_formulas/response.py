"""The left of a formula, and its offsets, as arrays with one entry for each row of the frame."""

from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError
from xglm._formulas.columns import as_levels, unseen_level
from xglm._formulas.doubts import refuse_dates
from xglm._formulas.parsing import Parsed
from xglm._formulas.transforms import Transform
from xglm._formulas.values import as_floats, bare, is_boolean, is_categorical, parts, spread
from xglm._inputs.arrays import host_array


def outcomes_of(response: Transform, values: Any, binomial: bool) -> tuple[tuple[Any, Any] | None, str | None]:
    """The failure and the success of a labelled response: its levels in their own order, or else sorted."""
    name = response.expression
    if not binomial or not is_categorical(values):
        return None, f"{name} is True" if binomial and response.is_column and is_boolean(values) else None
    series = pd.Series(bare(values))
    levels = series.cat.categories.tolist() if series.dtype == "category" else sorted(series.unique().tolist(), key=str)
    if len(levels) != 2:
        raise InputError(
            f"The response {name!r} has {len(levels)} levels, such as {levels[:4]}, but a binomial response needs 2. "
            "Convert it to numbers, or to True and False."
        )
    return (levels[0], levels[1]), f"{name} is {levels[1]!r}, against {levels[0]!r}"


def response_arrays(
    parsed: Parsed, outcomes: tuple[Any, Any] | None, rows: Any, values: Any, length: int
) -> tuple[Any, Any]:
    """y and, for cbind(successes, failures), the trials."""
    name = parsed.response.expression
    if rows.size == 0:
        numbers = np.empty((0, 1 + parsed.counts))
    elif outcomes is not None:
        labels = as_levels(pd.Series(bare(values)), outcomes)
        for level in set(labels) - set(outcomes):
            raise unseen_level(f"The response {name!r}", level, outcomes)
        numbers = (labels == outcomes[1]).to_numpy(dtype=float)[:, None]
    elif is_categorical(values):  # In the frame's own rows, so that an error names the right one.
        column = pd.Series(bare(values)).astype(object).set_axis(rows).reindex(range(length))
        numbers = np.asarray(host_array(name, column.to_numpy()))[rows, None]
    else:
        if np.ndim(bare(values)) == 1:
            refuse_dates(parsed.response.title, pd.Series(bare(values)))
        numbers = np.column_stack([as_floats(part) for part in parts(values)])
    if numbers.shape[1] != 1 + parsed.counts:
        raise InputError(
            f"The left of the formula makes {numbers.shape[1]} columns, but must make one, or be "
            "cbind(successes, failures). Totals can also be passed as trials=."
        )
    if parsed.counts and (numbers < 0).any():
        raise InputError(f"{name} has a negative count in row {rows[(numbers < 0).any(axis=1).argmax()]}.")
    return spread(numbers[:, 0], rows, length), spread(numbers.sum(axis=1), rows, length) if parsed.counts else None


def total_offset(offsets: tuple[Transform, ...], rows: Any, values: list[Any], length: int, given: Any) -> Any:
    if not offsets:
        return given
    total = np.zeros(rows.size)
    for transform, own in zip(offsets, values, strict=False):
        if is_categorical(own) or np.ndim(bare(own)) != 1:
            raise InputError(f"{transform.title} must be one column of numbers.")
        total = total + as_floats(bare(own))
    return spread(total, rows, length) + (0.0 if given is None else given)
