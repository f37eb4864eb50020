"""The report of a fit, as text and as HTML from the same parts."""

import html
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xglm._presentation.records import Estimates, Goodness, Heading, Outcome, WaldTests
from xglm._status import ADVICE, FAILED, Status

_MOST_ROWS = 100  # In a table of coefficients: about two screens.
_ROWS_OF_A_TERM = 5  # Of a factor with many levels, in a table that would else be longer.
_MOST_NAMED = 12  # Coefficients in a note.


class _Parts(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]]  #: The first row is the header, and the first column holds names.
    notes: list[str]


class Summary(str):
    """A string that shows itself without quotes in a terminal, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _summary(parts: _Parts) -> Summary:
    summary = Summary(_text(parts))
    summary._html = _html(parts)
    return summary


def _number(value: Any, digits: int = 5) -> str:
    return "-" if np.isnan(value) else f"{float(value):.{digits}g}"


def _title(heading: Heading) -> str:
    return ", ".join([f"{heading.family} errors", f"{heading.link} link", *heading.remarks])


def _origin(estimated: bool) -> str:
    return "(estimated)" if estimated else "(known)"


def _formula_facts(heading: Heading) -> list[tuple[str, str]]:
    facts = {"Formula": heading.formula, "Success": heading.success, "By": heading.by}
    return [(name, text) for name, text in facts.items() if text]


def summarise_one(
    heading: Heading, outcome: Outcome, estimates: Estimates, tests: WaldTests, goodness: Goodness
) -> Summary:
    names, status, rank, steps = estimates.names, Status(int(outcome.status)), int(outcome.rank), int(outcome.n_iter)
    flags = ", ".join(str(flag.name) for flag in status)
    ending = flags if status & FAILED else f"converged{', ' if flags else ''}{flags}"
    facts = [*_formula_facts(heading), ("Status", f"{ending} after {steps} iteration{'s' * (steps != 1)}")]
    notes = [f"{flag.name}: {ADVICE[flag]}." for flag in status]
    if Status.INVALID_DATA not in status:
        facts += [
            ("Rows in use", f"{int(outcome.rows_in_use):,}"),
            ("Rank", f"{rank} of {len(names)}{' (deficient)' * (rank < len(names))}"),
            ("Deviance", f"{_number(outcome.deviance, 6)} on {float(outcome.df_resid):,.10g} degrees of freedom"),
            ("Null deviance", _number(goodness.null_deviance, 6)),
            ("Scale", f"{_number(outcome.scale)} {_origin(heading.scale_estimated)}"),
            *_likelihood_facts(heading, outcome, goodness),
        ]
        notes += _naming(names, estimates.diverging, "These coefficients diverge")
        notes += _naming(
            names, ~estimates.estimable & ~estimates.diverging, "Not estimable, and shown with the least norm"
        )
    smallest = 1e-300 if tests.p_values.dtype == np.float64 else 1e-37  # Near where a p-value underflows.

    def cells(j: int) -> list[str]:
        p = f"<{smallest:g}" if tests.p_values[j] < smallest else _number(tests.p_values[j], 3)
        estimate = map(_number, (estimates.coef[j], estimates.se[j]))
        return [*estimate, _number(tests.z_values[j], 4), p, *map(_number, tests.interval[j])]

    header = ["coef", "se", "t" if heading.scale_estimated else "z", "p", "2.5%", "97.5%"]
    table, cut = _table(header, heading, names, cells)
    return _summary(_Parts(title=f"GLM with {_title(heading)}", facts=facts, table=table, notes=notes + cut))


def _likelihood_facts(heading: Heading, outcome: Outcome, goodness: Goodness) -> list[tuple[str, str]]:
    facts = []
    if outcome.theta is not None:
        facts.append(("Theta", f"{_number(outcome.theta)} {_origin(heading.theta_estimated)}"))
    if goodness.adjusted_deviance is not None:
        facts.append(("Adjusted deviance", _number(goodness.adjusted_deviance, 6)))
    if goodness.log_likelihood is not None and not np.isnan(goodness.log_likelihood):
        facts += [("Log-likelihood", _number(goodness.log_likelihood, 6)), ("AIC", _number(goodness.aic, 6))]
    return facts


def _naming(all_names: tuple[str, ...], chosen: Any, lead: str) -> list[str]:
    names = [name for name, yes in zip(all_names, chosen, strict=True) if yes]
    more = f", and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return [f"{lead}: {', '.join(names[:_MOST_NAMED])}{more}."] if names else []


def _rows_to_show(heading: Heading, size: int) -> list[int | str]:
    """The coefficients, and in a long table a line in the place of most of each long term."""
    if size <= _MOST_ROWS:
        return list(range(size))
    long = {name: places for name, places in heading.terms.items() if len(places) > 2 * _ROWS_OF_A_TERM}
    gaps = {
        places[_ROWS_OF_A_TERM]: f"… {len(places) - _ROWS_OF_A_TERM:,} more of {name}" for name, places in long.items()
    }
    hidden = {j for places in long.values() for j in places[_ROWS_OF_A_TERM:]}
    shown: list[int | str] = [gaps.get(j, j) for j in range(size) if j in gaps or j not in hidden]
    if len(shown) <= _MOST_ROWS:
        return shown
    first, last = shown[: _MOST_ROWS // 2], shown[-_ROWS_OF_A_TERM:]
    return [*first, f"… {len(shown) - len(first) - len(last):,} more rows", *last]


def _table(header: list[str], heading: Heading, names: tuple[str, ...], cells: Callable[[int], list[str]]) -> Any:
    """The rows, and a note if some are left out."""
    shown = _rows_to_show(heading, len(names))
    rows = [[j, *[""] * len(header)] if isinstance(j, str) else [names[j], *cells(j)] for j in shown]
    return [["", *header], *rows], [f"to_frame() has all {len(names):,} coefficients."] * (len(shown) < len(names))


def summarise_batch(heading: Heading, outcome: Outcome, estimates: Estimates) -> Summary:
    size, status, rank = len(estimates.names), outcome.status.ravel(), outcome.rank.ravel()
    good, valid = status & FAILED == 0, status & int(Status.INVALID_DATA) == 0
    counts = {flag: int(np.count_nonzero(status & int(flag))) for flag in Status}

    def span(values: Any) -> str:
        values = values.ravel()[good]
        values = values[~np.isnan(values)]
        if values.size == 0 or values.min() == values.max():
            return _number(values[0] if values.size else np.nan, 7)
        return f"{_number(values.min(), 6)} to {_number(values.max(), 6)}"

    facts = _formula_facts(heading)
    facts += [("Batch shape", str(outcome.status.shape)), ("Converged", f"{good.sum():,} of {status.size:,}")]
    facts += [(str(flag.name), f"{count:,}") for flag, count in counts.items() if count]
    facts += [
        ("Deficient rank", f"{np.count_nonzero(valid & (rank < size)):,}"),
        ("Rows in use", span(outcome.rows_in_use)),
        ("Iterations", span(outcome.n_iter)),
        ("Deviance", span(outcome.deviance)),
        ("Scale", f"{span(outcome.scale)} {_origin(heading.scale_estimated)}"),
        *([("Theta", span(outcome.theta))] if outcome.theta is not None else []),
    ]
    coef, se, known = (a.reshape(-1, size).T for a in (estimates.coef, estimates.se, estimates.estimable))

    def cells(j: int) -> list[str]:
        values, errors = coef[j, known[j] & good], se[j, known[j] & good & ~np.isnan(se[j])]
        spread = [np.nan] * 5
        if values.size:
            deviation = values.std(ddof=1) if values.size > 1 else np.nan
            spread = [values.mean(), deviation, *np.percentile(values, [2.5, 50, 97.5])]
        return [*map(_number, spread), _number(np.median(errors) if errors.size else np.nan)]

    table, cut = _table(["mean", "sd", "2.5%", "median", "97.5%", "median se"], heading, estimates.names, cells)
    notes = ["Each coefficient's spread is over the converged fits in which it is estimable.", *cut]
    notes += [f"{flag.name}: {ADVICE[flag]}." for flag, count in counts.items() if count]
    notes += _naming(estimates.names, estimates.diverging.reshape(-1, size).any(axis=0), "These diverge in some fit")
    return _summary(_Parts(title=f"{status.size:,} GLMs with {_title(heading)}", facts=facts, table=table, notes=notes))


def _text(parts: _Parts) -> str:
    label = max(len(name) for name, _ in parts.facts)
    widths = [max(map(len, column)) for column in zip(*parts.table, strict=True)]
    rows = [
        "  ".join([name.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))])
        for name, *cells in parts.table
    ]
    facts = [f"{name.ljust(label)}  {value}" for name, value in parts.facts]
    return "\n\n".join("\n".join(lines) for lines in ([parts.title], facts, rows, parts.notes) if lines)


def _html(parts: _Parts) -> str:
    def row(name: str, cells: list[str], tag: str = "td", align: str = "right") -> str:
        rest = "".join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{html.escape(name)}</th>{rest}</tr>'

    (corner, *header), *body = parts.table
    return (
        f"<div><p><strong>{html.escape(parts.title)}</strong></p>"
        f"<table>{''.join(row(name, [value], align='left') for name, value in parts.facts)}</table>"
        f"<table><thead>{row(corner, header, 'th')}</thead>"
        f"<tbody>{''.join(row(name, cells) for name, *cells in body)}</tbody></table>"
        f"{''.join(f'<p>{html.escape(note)}</p>' for note in parts.notes)}</div>"
    )
