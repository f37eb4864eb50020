"""Diagnostic pictures."""

from typing import Any

import numpy as np

from xglm._errors import InputError, optional
from xglm._presentation.records import Estimates, RowFigures

_MOST_POINTS = 20_000
_MOST_PANELS = 24


def plot_rows(figures: RowFigures) -> Any:
    """Four diagnostic panels for one fit."""
    from scipy.special import ndtri

    pyplot = optional("matplotlib.pyplot", "plot")
    eta, leverage, cook = figures.linear_predictor, figures.leverage, figures.cooks_distance
    raw, standard, pearson = figures.residuals, figures.standardized, figures.standardized_pearson
    rows = np.flatnonzero(figures.in_use)
    if not np.isfinite(eta[rows]).any():
        raise InputError("This fit has invalid data, so there is nothing to plot.")
    ranked = rows[np.isfinite(standard[rows])]
    ranked = ranked[np.argsort(standard[ranked])]
    expected = np.full(eta.shape, np.nan)
    expected[ranked] = ndtri((np.arange(ranked.size) + 0.5) / max(ranked.size, 1))

    name = f"{figures.kind} residual"
    panels = [
        ("Residuals against fitted", eta, raw, "linear predictor", name),
        ("Normal Q-Q", expected, standard, "normal quantile", f"standardized {name}"),
        ("Scale and location", eta, np.sqrt(np.abs(standard)), "linear predictor", f"√|standardized {name}|"),
        ("Residuals against leverage", leverage, pearson, "leverage", "standardized Pearson residual"),
    ]
    influential = rows[np.argsort(-np.nan_to_num(cook[rows]))[:3]]
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
    for axes, (title, x, y, x_label, y_label) in zip(grid.flat, panels, strict=True):
        many = rows.size > _MOST_POINTS
        axes.plot(x[rows], y[rows], "," if many else "o", markersize=3.5, alpha=0.6, rasterized=many)
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        for row in influential[np.isfinite(x[influential] + y[influential])]:
            axes.annotate(str(row), (x[row], y[row]), xytext=(3, 3), textcoords="offset points", fontsize=8)
    for axes in (grid[0, 0], grid[1, 1]):
        axes.axhline(0, color="grey", linewidth=0.8)
    grid[0, 1].axline((0, 0), slope=1, color="grey", linewidth=0.8)
    figure.supxlabel("Numbers mark the rows with the largest Cook's distance.", fontsize=9)
    return figure


def plot_batch(estimates: Estimates, converged: Any) -> Any:
    """A histogram of each coefficient."""
    pyplot, size = optional("matplotlib.pyplot", "plot"), len(estimates.names)
    coef, converged = estimates.coef.reshape(-1, size), converged.ravel()
    counted = estimates.estimable.reshape(-1, size) & converged[:, None]
    shown = list(range(size)) if size <= _MOST_PANELS else [*range(_MOST_PANELS - 1), size - 1]
    across = min(len(shown), 3 if len(shown) < 10 else 4)
    down = -(-len(shown) // across)
    figure, grid = pyplot.subplots(
        down, across, figsize=(3.2 * across + 1, 2.3 * down + 0.6), layout="constrained", squeeze=False
    )
    for axes, j in zip(grid.flat, shown, strict=False):
        values = coef[counted[:, j], j]
        if values.size:
            flat = np.ptp(values) <= 1e-9 * np.abs(values).max()
            span = (values[0] - 0.5, values[0] + 0.5) if flat else None
            axes.hist(values, bins=int(np.clip(np.sqrt(values.size), 5, 50)), range=span)
            axes.axvline(np.median(values), color="black", linewidth=1)
        axes.set_title(estimates.names[j], parse_math=False)
        axes.locator_params(nbins=5)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    part = f"; {len(shown)} of {size} shown" * (len(shown) < size)
    figure.supylabel("fits")
    figure.suptitle(f"Coefficients of {converged.sum():,} converged fits out of {converged.size:,}, with medians{part}")
    return figure
