"""What a summary, a table or a plot is made from. Arrays are NumPy's, with the batch axes first."""

from typing import Any, NamedTuple

import numpy as np

from xglm._status import Status

FEW_FITS = 20  # Up to so many are shown one by one. More would not fit a page, and begin to make a histogram.


class Labels(NamedTuple):
    """How a table names its fits."""

    batch: tuple[int, ...]
    by: tuple[str, ...]
    groups: tuple[Any, ...] | None
    library: str  #: The frame library to answer in.

    def texts(self) -> list[str]:
        """A name for each fit."""
        keys = self.groups or [at if len(at) > 1 else at[0] for at in np.ndindex(*self.batch)]
        return [", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]


class Heading(NamedTuple):
    """What was asked for."""

    family: str
    link: str
    remarks: tuple[str, ...]  #: Such as a penalty.
    formula: str | None
    terms: dict[str, tuple[int, ...]]  #: The coefficients of each of its terms.
    success: str | None
    by: tuple[str, ...]
    member: str | None
    vectors: dict[str, str]  #: Such as the offset, each with the name of its column if it has one.
    references: dict[str, str]  #: The reference level of each factor.
    sandwich: str | None
    ratio: str | None  #: What the exponential of a coefficient is, if that is what is shown.
    drops_missing: bool
    scale_estimated: bool
    uses_t: bool  #: Whether tests use Student's law.
    theta_estimated: bool
    restrictions: int
    lasso: bool
    advice: dict[Status, str]  #: What to do about each status.


class Outcome(NamedTuple):
    """One number for each fit."""

    status: Any
    n_iter: Any
    rows_in_use: Any
    rows_dropped: Any  #: None where it cannot be told. For the groups of a frame, their total.
    rank: Any
    df_resid: Any
    deviance: Any
    scale: Any
    theta: Any  #: None for other families than the negative binomial.
    power: Any  #: None unless it is estimated.
    perfect_rows: Any  #: Those that a separated fit predicts perfectly.
    df_scale: Any  #: The degrees of freedom of the other rows.
    pearson: Any  #: Pearson's χ². None if the scale is estimated, or if it would take a pass over chunks.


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
    frequencies: Any  #: 0 for a row that is not in use.
