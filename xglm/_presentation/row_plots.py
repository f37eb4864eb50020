"""The diagnostic panels of one fit."""

from typing import Any

import numpy as np

from xglm._errors import InputError, optional
from xglm._presentation.records import RowFigures

_MOST_POINTS = 5_000  # More would hide each other, so their density is shown.
_CELLS = (160, 110)  # Of a density, across and up: about two pixels each.
_FEW_CELLS = 500  # In use, as with factors alone. So few would be too faint to see.
_LONELY = 2  # Rows in a cell, up to which they are drawn as points too, so that no outlier fades.
_MOST_BINS = 1_000  # Runs of neighbouring rows whose means stand for them in a trend.
_SPAN = 2 / 3  # The share of the rows that one point of a trend rests on.
_TREND_POINTS = 50
_FEWEST_FOR_A_TREND = 8


def plot_rows(figures: RowFigures) -> Any:
    from scipy.special import ndtri

    pyplot = optional("matplotlib.pyplot", "plot")
    eta, leverage, cook = figures.linear_predictor, figures.leverage, figures.cooks_distance
    raw, standard, pearson = figures.residuals, figures.standardized, figures.standardized_pearson
    rows = np.flatnonzero(figures.frequencies)
    if not np.isfinite(eta[rows]).any():
        raise InputError("This fit has invalid data, so there is nothing to plot.")
    remaining = rows[(leverage[rows] > 0) | (raw[rows] != 0)]  # A separated row has an arbitrary η, far out.
    perfect, rows = (rows.size - remaining.size, remaining) if remaining.size else (0, rows)
    copies = figures.frequencies.astype(float)
    ranked = rows[np.isfinite(standard[rows])]
    ranked = ranked[np.argsort(standard[ranked])]
    expected = np.full(eta.shape, np.nan)
    expected[ranked] = ndtri((np.cumsum(copies[ranked]) - copies[ranked] / 2) / copies[ranked].sum())

    name = f"{figures.kind} residual"
    panels = [
        ("Residuals against fitted", eta, raw, "linear predictor", name),
        ("Normal Q-Q", expected, standard, "normal quantile", f"standardized {name}"),
        ("Scale and location", eta, np.sqrt(np.abs(standard)), "linear predictor", f"√|standardized {name}|"),
        ("Residuals against leverage", leverage, pearson, "leverage", "standardized Pearson residual"),
    ]
    influential = rows[np.argpartition(-np.nan_to_num(cook[rows]), min(3, rows.size) - 1)[:3]]
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
    for axes, (title, x, y, x_label, y_label) in zip(grid.flat, panels, strict=True):
        drawn = rows[np.isfinite(x[rows] + y[rows])]
        _scatter(axes, x[drawn], y[drawn], is_curve=x is expected)
        if x is not expected:
            axes.plot(*trend(x[drawn], y[drawn], copies[drawn]), color="crimson", linewidth=1.5, label="trend")
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        axes.locator_params(nbins=6)
        _name_rows(axes, x, y, influential[np.isfinite(x[influential] + y[influential])])
    for axes in (grid[0, 0], grid[1, 1]):
        axes.axhline(0, color="grey", linewidth=0.8)
    grid[0, 1].axline((0, 0), slope=1, color="grey", linewidth=0.8)
    caption = "Red lines are smooth trends. Numbers mark the rows with the largest Cook's distance."
    caption += " Darker is denser." * (rows.size > _MOST_POINTS)
    figure.supxlabel(
        caption + f"\n{perfect:,} rows that are predicted perfectly are not shown." * bool(perfect), fontsize=9
    )
    return figure


def _name_rows(axes: Any, x: Any, y: Any, rows: Any) -> None:
    """Each label goes on the side that has room, and below any that it would cover."""
    axes.margins(0.07)
    (left, right), (bottom, top), placed = axes.get_xlim(), axes.get_ylim(), np.empty((0, 2))
    for row in rows[np.argsort(-y[rows])]:
        at = np.array([(x[row] - left) / (right - left), (y[row] - bottom) / (top - bottom)])
        covered, side = np.all(np.abs(placed - at) < (0.12, 0.045), axis=1).sum(), 1 if at[0] < 0.8 else -1
        style = {"textcoords": "offset points", "fontsize": 8, "ha": "left" if side > 0 else "right"}
        axes.annotate(str(row), (x[row], y[row]), xytext=(4 * side, 2 - 9 * covered), **style)
        placed = np.vstack([placed, at])


def _scatter(axes: Any, x: Any, y: Any, is_curve: bool) -> None:
    if x.size <= _MOST_POINTS:
        axes.plot(x, y, "o", markersize=3.5, alpha=0.6)
        return
    ranges = [(v.min(), v.max() if np.ptp(v) > 1e-9 * abs(v.max()) else v.min() + max(1, abs(v.min()))) for v in (x, y)]
    across, up = (
        np.minimum((v - low) * (count / (high - low)), count - 1).astype(int)
        for v, (low, high), count in zip((x, y), ranges, _CELLS, strict=True)
    )
    cell = up * _CELLS[0] + across
    counts = np.bincount(cell, minlength=_CELLS[0] * _CELLS[1])
    if is_curve or np.count_nonzero(counts) <= _FEW_CELLS:  # One point for each cell in use.
        example = np.zeros(counts.size, int)
        example[cell] = np.arange(cell.size)
        axes.plot(x[example[counts > 0]], y[example[counts > 0]], "o", markersize=2.5)
        return
    shade = np.ma.log(counts.reshape(_CELLS[::-1]))
    scale = {"cmap": "Blues", "vmin": -0.6 * max(shade.max(), 1), "vmax": max(shade.max(), 1)}
    image = axes.imshow(shade, extent=np.ravel(ranges), origin="lower", aspect="auto", interpolation="nearest", **scale)
    image.sticky_edges.x[:] = image.sticky_edges.y[:] = []
    lonely = counts[cell] <= _LONELY
    axes.plot(x[lonely], y[lonely], "o", markersize=1.5, alpha=0.7, rasterized=True)
    axes.autoscale()


def trend(x: Any, y: Any, weights: Any) -> tuple[Any, Any]:
    """Local linear regression with tricube weights. It follows the mean, as residuals of 0 and 1 need."""
    if x.size < _FEWEST_FOR_A_TREND or np.ptp(x) <= 1e-9 * np.abs(x).max():
        return x[:0], y[:0]
    order = np.argsort(x)
    starts = np.unique(np.linspace(0, x.size, _MOST_BINS, endpoint=False).astype(int))
    mass, x, y = (np.add.reduceat((weights * values)[order], starts, dtype=float) for values in (1, x, y))
    x, y = x / mass, y / mass
    at = np.unique(np.quantile(x, np.linspace(0, 1, _TREND_POINTS), method="nearest"))
    gap = x - at[:, None]
    reach = np.quantile(np.abs(gap), _SPAN, axis=1, keepdims=True) + 1e-6 * np.ptp(x)
    near = mass * np.maximum(1 - (np.abs(gap) / reach) ** 3, 0) ** 3
    near /= near.sum(axis=1, keepdims=True)
    meat, level = np.vecdot(near, gap), near @ y
    gap -= meat[:, None]
    # Where the near rows all have one x, as in a factor's level, their mean is all that can be had.
    slope = np.vecdot(near * gap, y - level[:, None]) / (np.vecdot(near * gap, gap) + 1e-6 * reach[:, 0] ** 2)
    return at, level - slope * meat
