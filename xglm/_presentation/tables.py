"""Results as tidy frames."""

import math
from typing import Any

import numpy as np

from xglm._errors import optional
from xglm._presentation.records import Estimates, Labels, WaldTests


def coefficient_table(labels: Labels, estimates: Estimates, tests: WaldTests, status: Any) -> Any:
    columns = {
        "coef": estimates.coef,
        "se": estimates.se,
        "z_value": tests.z_values,
        "p_value": tests.p_values,
        "lower": tests.interval[..., 0],
        "upper": tests.interval[..., 1],
        "estimable": estimates.estimable,
        "status": np.repeat(status, len(estimates.names)),
    }
    return _frame(labels, list(estimates.names), columns)


def deviance_table(labels: Labels, dropped: dict[str, Any]) -> Any:
    """`dropped` holds the deviance without each term, and the test of that term."""
    rows = [(test.df, deviance, test.statistic, test.p_value) for deviance, test in dropped.values()]
    names = ("df", "deviance", "statistic", "p_value")
    columns = {name: np.moveaxis(np.array([row[k] for row in rows]), 0, -1) for k, name in enumerate(names)}
    return _frame(labels, list(dropped), columns)


def batch_table(labels: Labels, columns: dict[str, Any]) -> Any:
    """Columns of the batch's shape, after those that say which fit each row is."""
    return _frame(labels, None, columns)


def _frame(labels: Labels, terms: list[str] | None, columns: dict[str, Any]) -> Any:
    """Columns of shape (..., terms), after those that say which fit and term each row is."""
    batch = labels.batch
    index = np.indices((*batch, 1 if terms is None else len(terms))).reshape(len(batch) + 1, -1)[:-1]
    keys: dict[str, Any] = {"fit" if len(batch) == 1 else f"fit_{axis}": at for axis, at in enumerate(index)}
    if labels.by is not None and labels.groups is not None:
        taken, places = labels.by == "term" or labels.by in columns, keys.popitem()[1]
        keys[f"{labels.by}_group" if taken else labels.by] = [labels.groups[i] for i in places]
    if terms is not None:
        keys["term"] = terms * math.prod(batch)
    table = keys | {name: np.array(values).ravel() for name, values in columns.items()}
    return optional(labels.library, "frames").DataFrame(table)
