"""The coefficients of a batch, with a panel for each."""

from typing import Any

import numpy as np

from xglm._errors import optional
from xglm._presentation.records import Estimates, Labels, WaldTests
from xglm._status import FAILED, Status

_MOST_PANELS = 24
_P_VALUE_BINS = 20  # So that the first has those under 0.05.
_LONGEST_NAME = 32  # Letters. A longer one would leave its panel no room.


def _panels(
    names: tuple[str, ...], height: float, with_room: bool = False, **options: Any
) -> tuple[Any, dict[int, Any], str]:
    """The figure, the axes of each coefficient that is shown, and what the title must say of the others.

    `with_room` leaves an empty place in the grid under each.
    """
    pyplot, size = optional("matplotlib.pyplot", "plot"), len(names)
    shown = list(range(size)) if size <= _MOST_PANELS else [*range(_MOST_PANELS - 1), size - 1]
    across = 2 if len(shown) == 4 else min(len(shown), 3 if len(shown) < 10 else 4)
    down = -(-len(shown) // across)
    heights, size_in_inches = ([3, 2] if with_room else [1]), (3.2 * across + 2, height * down + 0.6)
    options |= {"figsize": size_in_inches, "height_ratios": heights * down, "layout": "constrained", "squeeze": False}
    figure, whole = pyplot.subplots(len(heights) * down, across, **options)
    grid = whole[:: len(heights)]
    for axes in set(whole.flat) - set(grid.flat[: len(shown)]):
        axes.remove()
    panels = dict(zip(shown, grid.flat, strict=False))
    for j, axes in panels.items():
        axes.set_title(shortened(names[j]), parse_math=False)
        axes.locator_params(axis="x", nbins=5)
    return figure, panels, f"; {len(shown)} of {size} shown" * (len(shown) < size)


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME // 2 - 1]}…{name[-_LONGEST_NAME // 2 :]}"


def plot_few(estimates: Estimates, tests: WaldTests, status: Any, labels: Labels) -> Any:
    """Each fit's estimate and interval, under its name."""
    size, fits, status = len(estimates.names), labels.texts(), status.ravel()
    coef, known, diverging = (a.reshape(-1, size) for a in (estimates.coef, estimates.estimable, estimates.diverging))
    ends, failed = tests.interval.reshape(-1, size, 2), status & int(FAILED & ~Status.SEPARATED)
    figure, panels, part = _panels(estimates.names, 1 + 0.22 * len(fits), sharey=True)
    for j, axes in panels.items():
        drawn = np.flatnonzero(known[:, j] & (failed == 0))
        axes.hlines(drawn, ends[drawn, j, 0], ends[drawn, j, 1])
        axes.plot(coef[drawn, j], drawn, "o", markersize=5)
        if estimates.names[j] != "Intercept":
            axes.axvline(0, color="grey", linewidth=0.8)
        for i in np.setdiff1d(np.arange(len(fits)), drawn):
            why = "diverges" if diverging[i, j] else "not estimable"
            why = ", ".join(str(flag.name) for flag in Status(int(failed[i]))) or why
            axes.text(0.03, i, why, transform=axes.get_yaxis_transform(), va="center", color="grey", style="italic")
        axes.set_yticks(range(len(fits)), list(map(shortened, fits)), parse_math=False)
        axes.set_ylim(len(fits) - 0.5, -0.5)
    figure.supylabel(", ".join(labels.by) or "fit", parse_math=False)
    figure.suptitle(f"Coefficients with 95% intervals{part}")
    return figure


def plot_many(estimates: Estimates, converged: Any, p_values: Any) -> Any:
    """A histogram of each coefficient, and under it one of its p-values, which is flat where there is no effect."""
    size = len(estimates.names)
    coef, converged = estimates.coef.reshape(-1, size), converged.ravel()
    counted = estimates.estimable.reshape(-1, size) & converged[:, None]
    figure, panels, part = _panels(estimates.names, 3.8, with_room=True)
    for j, axes in panels.items():
        _add_p_values(axes, p_values.reshape(-1, size)[counted[:, j], j])
        values = coef[counted[:, j], j]
        if values.size:
            flat = np.ptp(values) <= 1e-9 * np.abs(values).max()
            span = (values[0] - 0.5, values[0] + 0.5) if flat else None
            axes.hist(values, bins=int(np.clip(np.sqrt(values.size), 5, 50)), range=span)
            axes.axvline(np.median(values), color="black", linewidth=1)
    figure.supylabel("fits")
    figure.suptitle(f"Coefficients of {converged.sum():,} converged fits out of {converged.size:,}, with medians{part}")
    return figure


def _add_p_values(axes: Any, p_values: Any) -> None:
    place, known = axes.get_subplotspec(), p_values[~np.isnan(p_values)]
    below = axes.figure.add_subplot(place.get_gridspec()[place.rowspan.stop, place.colspan.start])
    below.hist(known, bins=_P_VALUE_BINS, range=(0, 1), color="0.6")
    below.axhline(known.size / _P_VALUE_BINS, color="black", linewidth=1, linestyle=":")
    below.set(xlim=(0, 1), xlabel="Wald p-value")
