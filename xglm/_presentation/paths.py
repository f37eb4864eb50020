"""The summary and the plot of a lasso's path."""

from typing import Any, NamedTuple

import numpy as np

from xglm._errors import InputError, optional
from xglm._presentation.batch_plots import shortened
from xglm._presentation.records import FEW_FITS, Labels
from xglm._presentation.rendering import Parts, Summary, render
from xglm._presentation.summary import NO_ERRORS, as_text
from xglm._status import Status

_ROWS = 12  # Penalties in a summary, beside those that cross-validation chooses.
_NAMED = 8  # Columns that get a colour and a name in the plot. They are the first to enter.
_MOST_PLOTTED = 6  # Paths in one figure.
_RULES = {"min": "--", "1se": ":"}  # With the style of each one's line.
_CHOSEN = '"min" has the least held-out deviance, and "1se" is the strongest within one error of it.'


class PathFigures(NamedTuple):
    """The arrays are those of the path, in NumPy."""

    penalties: Any
    coef: Any
    deviance: Any
    status: Any
    cv_deviance: Any
    cv_se: Any
    names: tuple[str, ...]
    intercept: bool
    model: str
    formula: str | None
    l1_ratio: float
    standardized: bool
    folds: int
    labels: Labels
    advice: dict[Status, str]

    def chosen(self, rule: str) -> Any:
        """Return the place of each path's best penalty. It is 0 if none has a finite held-out deviance."""
        deviance = np.where(np.isfinite(self.cv_deviance), self.cv_deviance, np.inf)
        least = deviance.argmin(axis=-1)[..., None]
        if rule == "min":
            return least[..., 0]
        return (deviance <= np.take_along_axis(deviance + np.nan_to_num(self.cv_se), least, axis=-1)).argmax(axis=-1)

    @property
    def can_choose(self) -> bool:
        return bool(self.folds and np.isfinite(self.cv_deviance).any())

    @property
    def kept(self) -> Any:
        """Count the columns whose coefficients are not 0."""
        return np.count_nonzero(np.nan_to_num(self.coef[..., self.intercept :]), axis=-1)

    @property
    def method(self) -> str:
        return {1.0: "Lasso", 0.0: "Ridge"}.get(self.l1_ratio, "Elastic net")

    def member(self, at: tuple[int, ...]) -> "PathFigures":
        return self._replace(**{name: own[at] for name, own in self._asdict().items() if isinstance(own, np.ndarray)})


def summarise_path(path: PathFigures) -> Summary:
    batch, length = path.labels.batch, path.penalties.shape[-1]
    facts = {
        "Formula": path.formula,
        "Batch shape": batch and str(batch),
        "Columns": f"{len(path.names) - path.intercept:,}{', standardised' * path.standardized}",
        "L1 ratio": 0 < path.l1_ratio < 1 and f"{path.l1_ratio:g}",
        "Penalties": f"{length:,}, from {as_text(path.penalties.max(), 4)} to {as_text(path.penalties.min(), 4)}",
        "Folds": path.folds and str(path.folds),
    }
    counts = {flag: np.count_nonzero(path.status & int(flag)) for flag in Status}
    facts |= {str(flag.name): f"{count:,} of {path.status.size:,} fits" for flag, count in counts.items() if count}
    notes = [f"{flag.name}: {path.advice[flag]}." for flag, count in counts.items() if count]
    header = ["", "penalty", "columns kept", "deviance", *["held-out deviance", "se"] * bool(path.folds)]
    if batch:
        places = list(np.ndindex(batch))[:FEW_FITS]
        members = [(name, path.member(at)) for name, at in zip(path.labels.texts(), places, strict=False)]
        rows = [_row(name, one, int(one.chosen("min")) if path.folds else length - 1) for name, one in members]
        at = "its best" if path.folds else "the last"
        notes.append(f"Each row is one of the first {len(rows)} paths, at {at} penalty.")
    else:
        chosen = {rule: int(path.chosen(rule)) for rule in _RULES} if path.can_choose else {}
        steps = sorted({*np.linspace(0, length - 1, _ROWS).round().astype(int).tolist(), *chosen.values()})
        rows = [_row(" ".join([str(k), *(rule for rule in chosen if chosen[rule] == k)]), path, k) for k in steps]
        notes += [_CHOSEN] * path.can_choose
    shown = [(name, text) for name, text in facts.items() if isinstance(text, str)]
    title = f"{path.method} path{'s' * bool(batch)} with {path.model}"
    return render(Parts(title=title, facts=shown, table=[header, *rows], notes=[*notes, NO_ERRORS]))


def _row(name: str, path: PathFigures, k: int) -> list[str]:
    held_out = [as_text(path.cv_deviance[k]), as_text(path.cv_se[k], 2)] if path.folds else []
    return [name, as_text(path.penalties[k], 4), f"{path.kept[k]:,}", as_text(path.deviance[k], 6), *held_out]


def plot_path(path: PathFigures) -> Any:
    places, across = list(np.ndindex(path.labels.batch)), 1 + bool(path.folds)
    if len(places) > _MOST_PLOTTED:
        raise InputError(f"There are {len(places):,} paths, and a plot takes {_MOST_PLOTTED}. Fit those that you want.")
    pyplot = optional("matplotlib.pyplot", "plot")
    size = (1.5 + 5 * across, 0.5 + 3.7 * len(places))
    figure, grid = pyplot.subplots(len(places), across, figsize=size, layout="constrained", squeeze=False)
    for row, at, name in zip(grid, places, path.labels.texts() if path.labels.batch else [""], strict=True):
        one = path.member(at)
        _draw_coefficients(row[0], one)
        row[0].set_title(", ".join(filter(None, ["Coefficients", name])), parse_math=False)
        if path.folds:
            _draw_held_out(row[1], one)
        for axes in row:
            axes.set(xscale="log", xlabel="penalty")
            axes.invert_xaxis()
            for rule, style in _RULES.items() if one.can_choose else ():
                k = one.chosen(rule)
                label = f"{rule}: {one.kept[k]:,} kept" if axes is row[-1] else None
                axes.axvline(one.penalties[k], color="black", linewidth=1, linestyle=style, label=label)
        if one.can_choose:
            row[1].legend()
    figure.suptitle(f"{path.method} path with {path.model}")
    return figure


def _draw_coefficients(axes: Any, path: PathFigures) -> None:
    coef, names = path.coef[:, path.intercept :], path.names[path.intercept :]
    used = np.flatnonzero(np.nan_to_num(coef).any(axis=0))
    used = used[np.lexsort((-np.abs(coef[:, used]).max(axis=0), (coef[:, used] != 0).argmax(axis=0)))]
    axes.plot(path.penalties, coef[:, used[_NAMED:]], color="0.75", linewidth=0.7)
    lines = axes.plot(path.penalties, coef[:, used[:_NAMED]])
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set_ylabel("coefficient")
    if lines:
        labels = [shortened(names[j]) for j in used[:_NAMED]]
        legend = axes.legend(
            lines, labels, title="first to enter", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw_held_out(axes: Any, path: PathFigures) -> None:
    mean = np.where(np.isfinite(path.cv_deviance), path.cv_deviance, np.nan)
    axes.fill_between(path.penalties, mean - path.cv_se, mean + path.cv_se, alpha=0.25, linewidth=0)
    axes.plot(path.penalties, mean)
    axes.set(ylabel="mean deviance of a held-out row", title="Cross-validation, with one standard error")
