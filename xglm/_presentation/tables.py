"""Results as tidy frames."""

import math
from typing import Any

import numpy as np

from xglm._errors import optional
from xglm._presentation.records import Estimates, Labels, WaldTests
from xglm._turns import one_at_a_time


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
    return keyed_table(labels, {"term": list(estimates.names)}, columns)


def deviance_table(labels: Labels, dropped: dict[str, Any]) -> Any:
    """`dropped` holds the deviance without each term, and the test of that term."""
    rows = {term: (test.df, deviance, test.statistic, test.p_value) for term, (deviance, test) in dropped.items()}
    return _by_term(labels, ("df", "deviance", "statistic", "p_value"), rows)


def sequence_table(labels: Labels, steps: dict[str, Any]) -> Any:
    rows = {
        term: (step.outcome.df, step.fall, step.df_resid, step.deviance, step.outcome.statistic, step.outcome.p_value)
        for term, step in steps.items()
    }
    return _by_term(labels, ("df", "fall", "df_resid", "deviance", "statistic", "p_value"), rows)


def _by_term(labels: Labels, names: tuple[str, ...], rows: dict[str, tuple[Any, ...]]) -> Any:
    columns = {name: np.moveaxis(np.array([row[k] for row in rows.values()]), 0, -1) for k, name in enumerate(names)}
    return keyed_table(labels, {"term": list(rows)}, columns)


def batch_table(labels: Labels, columns: dict[str, Any]) -> Any:
    """Columns of the batch's shape, after those that say which fit each row is."""
    return keyed_table(labels, {}, columns)


@one_at_a_time
def keyed_table(labels: Labels, keys: dict[str, list[Any]], columns: dict[str, Any]) -> Any:
    """Columns of shape (..., m), after those that say which fit each row is, and the `keys` of a fit's m rows."""
    batch, count = labels.batch, len(next(iter(keys.values()), [None]))
    index = np.indices((*batch, count)).reshape(len(batch) + 1, -1)[:-1]
    fits: dict[str, Any] = {"fit" if len(batch) == 1 else f"fit_{axis}": at for axis, at in enumerate(index)}
    if labels.groups is not None:
        own = [labels.groups[i] for i in fits.popitem()[1]]
        fits |= {name: [label[k] for label in own] if len(labels.by) > 1 else own for k, name in enumerate(labels.by)}
    table = {f"{name}_group" if name in keys or name in columns else name: own for name, own in fits.items()}
    table |= {f"{name}_value" if name in columns else name: own * math.prod(batch) for name, own in keys.items()}
    table |= {name: np.array(values).ravel() for name, values in columns.items()}
    return optional(labels.library, "frames").DataFrame(table)
