"""The margins of a fit along one column."""

from typing import Any, NamedTuple

import numpy as np

from xglm._errors import InputError, optional
from xglm._presentation.batch_plots import shortened
from xglm._presentation.records import FEW_FITS

_DODGE = 0.5  # The width over which the points of several curves are spread at one level.
_MOST_LABELLED = 40  # Levels. With more, only some get their names.
_LETTERS_ACROSS = 60  # The names of the levels are turned if they need more.


class Curves(NamedTuple):
    """The arrays have a row for each curve, and a column for each point."""

    column: str
    points: list[Any]
    of_levels: bool
    legend: str
    labels: list[str]
    of_probabilities: bool
    estimate: Any
    lower: Any
    upper: Any


def plot_margins(curves: Curves) -> Any:
    count = len(curves.labels)
    if count > FEW_FITS:
        raise InputError(f"That would be {count:,} curves, and a plot takes {FEW_FITS}. Use fewer, or margins().")
    pyplot = optional("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(figsize=(7.5 if count > 1 else 6.4, 4.2), layout="constrained")
    colours, drawn = pyplot.get_cmap("tab10" if count <= 10 else "tab20"), []
    for k, (estimate, lower, upper) in enumerate(zip(curves.estimate, curves.lower, curves.upper, strict=True)):
        if curves.of_levels:
            places = np.arange(len(curves.points)) + _DODGE * (k - (count - 1) / 2) / count
            axes.vlines(places, lower, upper, color=colours(k))
            drawn += axes.plot(places, estimate, "o", color=colours(k), markersize=5)
        else:
            axes.fill_between(curves.points, lower, upper, color=colours(k), alpha=0.2, linewidth=0)
            drawn += axes.plot(curves.points, estimate, color=colours(k))
    if curves.of_levels:
        _name_levels(axes, curves)
    if count > 1:
        legend = figure.legend(drawn, map(shortened, curves.labels), title=curves.legend, loc="outside right center")
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
    axes.set_xlabel(curves.column, parse_math=False)
    axes.set_ylabel(f"mean predicted {'probability' if curves.of_probabilities else 'response'}")
    axes.set_title("Margins with 95% intervals")
    return figure


def _name_levels(axes: Any, curves: Curves) -> None:
    size = len(curves.points)
    places = range(0, size, -(-size // _MOST_LABELLED))
    names = [shortened(str(curves.points[k])) for k in places]
    turned = {"rotation": 45, "ha": "right"} if len(names) * max(map(len, names)) > _LETTERS_ACROSS else {}
    axes.set_xticks(places, names, parse_math=False, **turned)
    axes.set_xlim(-0.5, size - 0.5)
    for k in np.flatnonzero(np.isnan(curves.estimate).all(axis=0)):
        style = {"rotation": 90, "ha": "center", "color": "grey", "style": "italic"}
        axes.text(k, 0.03, "not estimable", transform=axes.get_xaxis_transform(), **style)
