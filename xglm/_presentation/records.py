"""What a summary, a table or a plot is made from. Arrays are NumPy's, with the batch axes first."""

from typing import Any, NamedTuple


class Labels(NamedTuple):
    """How a table names its fits."""

    batch: tuple[int, ...]
    by: str | None
    groups: tuple[Any, ...] | None
    library: str  #: The frame library to answer in.


class Heading(NamedTuple):
    """What was asked for."""

    family: str
    link: str
    remarks: tuple[str, ...]  #: Such as a penalty.
    formula: str | None
    terms: dict[str, tuple[int, ...]]  #: The coefficients of each of its terms.
    success: str | None
    by: str | None
    scale_estimated: bool
    theta_estimated: bool


class Outcome(NamedTuple):
    """One number for each fit."""

    status: Any
    n_iter: Any
    rows_in_use: Any
    rank: Any
    df_resid: Any
    deviance: Any
    scale: Any
    theta: Any  #: None for other families than the negative binomial.


class Goodness(NamedTuple):
    """The figures of one fit that need its rows. None for what its family lacks."""

    null_deviance: Any
    adjusted_deviance: Any
    log_likelihood: Any
    aic: Any


class Estimates(NamedTuple):
    names: tuple[str, ...]
    coef: Any
    se: Any
    estimable: Any
    diverging: Any


class WaldTests(NamedTuple):
    z_values: Any
    p_values: Any
    interval: Any


class RowFigures(NamedTuple):
    """The diagnostics of one fit."""

    kind: str  #: Of `residuals` and `standardized`.
    linear_predictor: Any
    residuals: Any
    standardized: Any
    standardized_pearson: Any
    leverage: Any
    cooks_distance: Any
    in_use: Any
