"""Names the value that made a fit invalid. It runs only then, so it may be slow and work on the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xglm._design.sparse_rows import SparseRows, no_faults
from xglm._errors import InputError
from xglm._inputs.arrays import position
from xglm._inputs.call import Layout
from xglm._inputs.shapes import ARGUMENTS
from xglm._inputs.stored import Stored
from xglm._problem.spec import MOST_ROWS, Data, Spec

FLAG = 'To mark such fits and go on with the others, pass invalid="flag".'

Place = Callable[[str, tuple[int, ...]], str]


def member(spec: Spec, data: Data, at: tuple[int, ...], origin: tuple[int, ...] = ()) -> tuple[Data, Place]:
    """One fit's arrays on the host, and a way to write a position in them as the user would.

    If `data` is a block of larger arrays, `origin` is its first position along the batch axes and the rows.
    """
    *corner, first_row = origin or (0,) * (len(at) + 1)
    own: dict[str, tuple[int, ...]] = {}
    arrays: list[Any] = []
    for field, array in zip(Data._fields, data, strict=True):
        if array is not None:
            sizes = array.shape[: len(at)]
            index = tuple(int(i) if size > 1 else 0 for i, size in zip(at, sizes, strict=True))
            first = next((k for k, size in enumerate(sizes) if size > 1), len(at))
            own[field] = tuple(i + c for i, c in zip(index, corner, strict=True))[first:]
            if isinstance(array, SparseRows):
                arrays.append(array[(*index, ...)])
                continue
            array = array if isinstance(array, Stored) else spec.backend.unsharded(array)
            array = spec.backend.to_numpy(array[(*index, ...)]).astype(f"float{spec.bits}")
            if field == "candidate" and spec.missing_code is not None:
                array[array == spec.missing_code] = np.nan
        arrays.append(array)

    def place(field: str, index: tuple[int, ...]) -> str:
        return ARGUMENTS.get(field, field) + position((*own[field], *(i + first_row for i in index[:1]), *index[1:]))

    return Data(*arrays), place


def explain(spec: Spec, data: Data, layout: Layout, at: tuple[int, ...]) -> str:
    one, place = member(spec, data, at)
    message = bad_value(spec, one, layout, place)
    return conclude(spec, message, count_in_use(one), spec.coefficients(data), at)


def conclude(spec: Spec, bad: str | None, used: int, size: int, at: tuple[int, ...]) -> str:
    """The error's text, given the bad value if there is one, and the number of rows in use."""
    if bad is None and used < size:
        bad = (
            f"The fit{' ' * bool(at)}{position(at)} has {size} coefficients but only {used} rows in use; rows with "
            "zero weight, zero trials or missing values do not count. Use fewer columns, or pass ridge=."
        )
    if bad is None and used >= MOST_ROWS:
        bad = f"The frequencies add up to {used:,}, but must stay below {MOST_ROWS:,}. Use trials= or weights=."
    bad = bad or f"A column of x, y or a weight is too large or small to be squared in float{spec.bits}. Rescale it."
    return f"{bad} {FLAG}" if at else bad


def _entries(x: Any) -> Any:
    """Of a sparse x, one column with what is not finite in each row."""
    return (x.faults or no_faults(x.shape[0])).values[:, None] if isinstance(x, SparseRows) else x


def rows_in_use(one: Data) -> Any:
    used = ~np.isnan(_entries(one.x)).any(axis=1)
    for vector in (one.y, one.trials, one.weights, one.offset, one.candidate, one.frequencies):
        used &= True if vector is None else ~np.isnan(vector)
    for vector in (one.weights, one.trials, one.frequencies):
        used &= True if vector is None else vector != 0
    return used


def count_in_use(one: Data) -> int:
    used = rows_in_use(one)
    return int(used.sum() if one.frequencies is None else np.nan_to_num(one.frequencies[used].sum(dtype=float)))


def bad_value(spec: Spec, one: Data, layout: Layout, place: Place) -> str | None:
    """The first value of one fit that breaks a rule, if any."""
    faults, one = getattr(one.x, "faults", None), one._replace(x=_entries(one.x))

    def first(field: str, wrong: Any, complaint: str) -> str | None:
        if not np.any(wrong):
            return None
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        value = getattr(one, field)[index]
        label = ""
        if field == "x":
            column = layout.used[index[1] if faults is None else faults.columns[index[0]]]
            index, label = (index[0], column), f" (column {layout.labels[column]!r})" if layout.labels else ""
        if field == "offset" and layout.has("exposure"):
            label = ", with the log of the exposure, which must be positive,"
        coded = field == "candidate" and spec.missing_code is not None and np.isnan(value)
        return f"{place(field, index)}{label} is {spec.missing_code if coded else value:.10g}{complaint}"

    messages = []
    for field in ("x", "y", "trials", "weights", "offset", "candidate", "frequencies"):
        values = getattr(one, field)
        if values is not None:
            if not spec.drop_missing:
                messages.append(
                    first(field, np.isnan(values), ' (missing). To leave such rows out, pass missing="drop".')
                )
            messages.append(first(field, np.isinf(values), ", but must be finite. Correct it, or leave its row out."))
    for field in ("weights", "trials", "frequencies"):
        if (values := getattr(one, field)) is not None:
            messages.append(first(field, values < 0, ", but must not be negative. Use 0 to leave a row out."))
    if one.frequencies is not None:
        rule = ", but must be a whole number. For other weightings, use weights=."
        messages.append(first("frequencies", np.modf(one.frequencies)[0] > 0, rule))
    messages.append(_bad_response(spec, one, first))
    for name, strength in (("ridge", one.strength), ("lasso", one.lasso)):
        if strength is not None and not np.all(good := (strength >= 0) & np.isfinite(strength)):
            messages.append(f"{name} has the value {strength[~good][0]:g}, but must be finite and not negative.")
    if one.alpha is not None and not 0 <= one.alpha < np.inf:
        with np.errstate(all="ignore"):
            messages.append(f"{place('alpha', ())} is {1 / one.alpha:g}, but must be positive.")
    return next(filter(None, messages), None)


def _bad_response(spec: Spec, one: Data, first: Callable[[str, Any, str], str | None]) -> str | None:
    family, y = spec.model.family, one.y
    low, high = family.mean_range
    counted = rows_in_use(one._replace(trials=None))
    if not spec.counts_successes:
        needs = f"be above {low:g}" if spec.model.positive else f"not be below {low:g}"
        return first(
            "y",
            counted & (y <= low if spec.model.positive else y < low),
            f", but for {family.name} errors it must {needs}. Correct it, or choose another family.",
        ) or first("y", counted & (y > high), f", but for {family.name} errors it must not be above {high:g}.")
    signs = " For labels −1 and 1, pass y > 0." if set(np.unique(y[counted])) <= {-1, 1} else ""
    if one.trials is None:
        beyond = (
            ", but without trials a binomial response must be from 0 to 1. For counts, pass trials=; "
            "for percentages, pass y / 100 with the totals as weights; for labels, pass y == the success."
        )
    else:
        beyond = ", which is more than its trials. y counts the successes out of trials."
    return first("y", counted & (y < 0), f", but a count of successes must not be negative.{signs}") or first(
        "y", counted & (y > (1 if one.trials is None else one.trials)), beyond
    )


def check_new_rows(spec: Spec, data: Data, layout: Layout) -> None:
    """Raise for a response out of range among rows that were given to a result."""
    if spec.backend.traced(data):
        return
    xp, (low, high) = spec.xp, spec.model.family.mean_range
    with spec.backend.running(data.y):
        y = spec.floats(data.y)
        top = high if data.trials is None else spec.floats(data.trials)
        wrong = (y <= low if spec.model.positive else y < low) | (y > top) | xp.isinf(y)
        wrong = wrong if data.weights is None else wrong & (spec.floats(data.weights) != 0)
        if spec.backend.traced(wrong):  # Inside `jit`, even work on constants is traced.
            return
        suspects = np.argwhere(spec.backend.to_numpy(xp.any(wrong, axis=-1)))
    for at in suspects[:1]:
        one, place = member(spec, data, tuple(at))
        raise InputError(bad_value(replace(spec, drop_missing=True), one, replace(layout, labels=None), place))
