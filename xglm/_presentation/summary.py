"""What the report of a fit says."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xglm._presentation.records import Estimates, Goodness, Heading, Labels, Outcome, WaldTests
from xglm._presentation.rendering import Parts, Summary, render
from xglm._status import FAILED, Status

_MOST_ROWS = 100  # In a table of coefficients: about two screens.
_ROWS_OF_A_TERM = 5  # Of a factor with many levels, in a table that would else be longer.
_MOST_NAMED = 12  # Coefficients in a note.
_NOT_ESTIMABLE = "Not estimable, and shown with the least norm"
NO_ERRORS = (
    "A lasso fit has no standard errors, tests or intervals: the same data chose its columns and shrank their "
    "coefficients, so the usual formulas would overstate the evidence."
)
_COVARIANCES = {None: "model-based", "observed": "from the observed information"}


def as_text(value: Any, digits: int = 5) -> str:
    return "-" if np.isnan(value) else f"{float(value):.{digits}g}"


def _title(heading: Heading) -> str:
    return ", ".join([f"{heading.family} errors", f"{heading.link} link", *heading.remarks])


def _origin(estimated: bool) -> str:
    return "(estimated)" if estimated else "(known)"


def _model_facts(heading: Heading) -> list[tuple[str, str]]:
    facts = {
        "Formula": heading.formula,
        "Success": heading.success,
        "By": ", ".join(heading.by),
        "Group": heading.member,
    }
    facts |= {name.title(): source or "given" for name, source in heading.vectors.items()}
    facts["Reference levels"] = ", ".join(f"{name} = {level}" for name, level in heading.references.items())
    facts["Restrictions"] = str(heading.restrictions or "")
    facts["Covariance"] = "" if heading.lasso else _COVARIANCES.get(heading.sandwich, f"robust, {heading.sandwich}")
    return [(name, text) for name, text in facts.items() if text]


def _row_facts(heading: Heading, outcome: Outcome, shown: Callable[[Any], str]) -> list[tuple[str, str]]:
    counted = "Rows in use, with repeats" if "frequencies" in heading.vectors else "Rows in use"
    facts, dropped = [(counted, shown(outcome.rows_in_use))], outcome.rows_dropped
    if dropped is None or not np.any(dropped > 0):
        return facts
    causes = ["missing values"] * heading.drops_missing
    causes += [f"zero {name}" for name in ("weights", "trials", "frequencies") if name in heading.vectors]
    return [
        *facts,
        ("Rows dropped", f"{shown(dropped) if np.ndim(dropped) else _count(dropped)} ({' or '.join(causes)})"),
    ]


def _count(value: Any) -> str:
    return f"{int(value):,}"


def _header(heading: Heading) -> list[str]:
    return [heading.ratio or "coef", "se", "t" if heading.uses_t else "z", "p", "2.5%", "97.5%"]


def _cells(estimates: Estimates, tests: WaldTests, at: Any) -> list[str]:
    smallest = 1e-300 if tests.p_values.dtype == np.float64 else 1e-37  # Near where a p-value underflows.
    p = f"<{smallest:g}" if tests.p_values[at] < smallest else as_text(tests.p_values[at], 3)
    estimate = map(as_text, (estimates.coef[at], estimates.se[at]))
    return [*estimate, as_text(tests.z_values[at], 4), p, *map(as_text, tests.interval[at])]


def _general_notes(heading: Heading) -> list[str]:
    ratios = ["Estimates are exponentiated. Standard errors are on the scale of the link."] * bool(heading.ratio)
    return ratios + [NO_ERRORS] * heading.lasso


def summarise_one(
    heading: Heading, outcome: Outcome, estimates: Estimates, tests: WaldTests, goodness: Goodness
) -> Summary:
    names, status, rank, steps = estimates.names, Status(int(outcome.status)), int(outcome.rank), int(outcome.n_iter)
    flags = ", ".join(str(flag.name) for flag in status)
    ending = flags if status & FAILED else f"converged{', ' if flags else ''}{flags}"
    facts = [*_model_facts(heading), ("Status", f"{ending} after {steps} iteration{'s' * (steps != 1)}")]
    at_zero = estimates.coef == float(bool(heading.ratio))
    notes = _general_notes(heading) + [f"{flag.name}: {heading.advice[flag]}." for flag in status]
    if Status.INVALID_DATA not in status:
        free = len(names) - heading.restrictions
        facts += [
            *_row_facts(heading, outcome, _count),
            *[("Predicted perfectly", f"{_count(outcome.perfect_rows)} of those")] * bool(outcome.perfect_rows),
            ("Coefficients not 0", f"{np.count_nonzero(~at_zero):,} of {free:,}")
            if heading.lasso
            else ("Rank", f"{rank} of {free}{' (deficient)' * (rank < free)}"),
            ("Deviance", f"{as_text(outcome.deviance, 6)} on {float(outcome.df_resid):,.10g} degrees of freedom"),
            ("Null deviance", as_text(goodness.null_deviance, 6)),
            ("Scale", f"{as_text(outcome.scale)} {_origin(heading.scale_estimated)}"),
            *_dispersion_facts(outcome, as_text),
            *_likelihood_facts(heading, outcome, goodness),
        ]
        notes += _naming(names, estimates.diverging, "These coefficients diverge")
        notes += _naming(names, ~estimates.estimable & ~estimates.diverging, _NOT_ESTIMABLE)
    if heading.lasso:
        table, cut = _table_of_kept(heading, estimates, at_zero)
    else:
        table, cut = _table(_header(heading), heading, names, partial(_cells, estimates, tests))
    return render(Parts(title=f"GLM with {_title(heading)}", facts=facts, table=table, notes=notes + cut))


def _dispersion_facts(outcome: Outcome, shown: Callable[[Any], str]) -> list[tuple[str, str]]:
    facts = [] if outcome.power is None else [("Power", f"{shown(outcome.power)} {_origin(True)}")]
    if outcome.pearson is None:
        return facts
    return [
        *facts,
        ("Pearson χ²/df", shown(outcome.pearson / np.where(outcome.df_scale > 0, outcome.df_scale, np.nan))),
    ]


def _likelihood_facts(heading: Heading, outcome: Outcome, goodness: Goodness) -> list[tuple[str, str]]:
    facts = []
    if outcome.theta is not None:
        facts.append(("Theta", f"{as_text(outcome.theta)} {_origin(heading.theta_estimated)}"))
    if goodness.adjusted_deviance is not None:
        facts.append(("Adjusted deviance", as_text(goodness.adjusted_deviance, 6)))
    if goodness.log_likelihood is not None and not np.isnan(goodness.log_likelihood):
        facts += [("Log-likelihood", as_text(goodness.log_likelihood, 6)), ("AIC", as_text(goodness.aic, 6))]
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


def _table_of_kept(heading: Heading, estimates: Estimates, at_zero: Any) -> Any:
    """Like `_table`, for the coefficients that a lasso has not made 0."""
    kept = np.zeros(1, int) if at_zero.all() else np.flatnonzero(~at_zero)
    names, coef = tuple(estimates.names[j] for j in kept), estimates.coef[kept]
    table, cut = _table(_header(heading)[:1], heading._replace(terms={}), names, lambda k: [as_text(coef[k])])
    notes = ["The coefficients that are 0 are left out."] * (kept.size < at_zero.size)
    return table, notes + ["to_frame() has them all."] * bool(cut)


def _batch_facts(heading: Heading, outcome: Outcome, size: int, shown: Any) -> list[tuple[str, str]]:
    """The ranges are over the fits that are `shown`."""
    status, rank = outcome.status.ravel(), outcome.rank.ravel()
    good, valid = status & FAILED == 0, status & int(Status.INVALID_DATA) == 0

    def span(values: Any, text: Callable[[Any], str] = lambda value: as_text(value, 6)) -> str:
        values = values.ravel()[shown]
        values = values[~np.isnan(values)]
        return " to ".join(dict.fromkeys(map(text, (values.min(), values.max())))) if values.size else "-"

    return [
        *_model_facts(heading),
        ("Batch shape", str(outcome.status.shape)),
        ("Converged", f"{good.sum():,} of {status.size:,}"),
        *((str(flag.name), _count(count)) for flag in Status if (count := np.count_nonzero(status & int(flag)))),
        ("Rank", span(outcome.rank))
        if heading.lasso
        else ("Deficient rank", _count(np.count_nonzero(valid & (rank < size - heading.restrictions)))),
        *_row_facts(heading, outcome, partial(span, text=_count)),
        *[("Predicted perfectly", f"{span(outcome.perfect_rows, _count)} of those")]
        * bool(outcome.perfect_rows.ravel()[shown].any()),
        ("Iterations", span(outcome.n_iter)),
        ("Deviance", span(outcome.deviance)),
        ("Scale", f"{span(outcome.scale)} {_origin(heading.scale_estimated)}"),
        *_dispersion_facts(outcome, span),
        *([("Theta", span(outcome.theta))] if outcome.theta is not None else []),
    ]


def summarise_few(
    heading: Heading, outcome: Outcome, estimates: Estimates, tests: WaldTests, labels: Labels
) -> Summary:
    """Each coefficient in each fit, under the fits' names."""
    names, fits, status = estimates.names, labels.texts(), outcome.status.ravel()
    places, header = list(np.ndindex(*labels.batch)), _header(heading)
    shown, table = _rows_to_show(heading, len(names)), [["", *header]]
    room = _MOST_ROWS // (1 + len(fits)) * 2
    if len(shown) > room:
        shown = [*shown[: room - 2], f"… {len(shown) - room + 1:,} more", shown[-1]]
    for j in shown:
        table.append([j if isinstance(j, str) else names[j], *[""] * len(header)])
        for fit, at in zip(fits, places, strict=True) if isinstance(j, int) else ():
            table.append([f"  {fit}", *_cells(estimates, tests, (*at, j))])
    notes = _general_notes(heading)
    for flag in Status:
        if marked := [fit for fit, own in zip(fits, status, strict=True) if own & int(flag)]:
            notes.append(f"{flag.name} in {'; '.join(marked)}: {heading.advice[flag]}.")
    valid = status & int(Status.INVALID_DATA) == 0
    diverging, known = (marks.reshape(-1, len(names))[valid] for marks in (estimates.diverging, estimates.estimable))
    notes += _naming(names, diverging.any(axis=0), "These diverge in some fit")
    notes += _naming(names, (~known & ~diverging).any(axis=0), f"{_NOT_ESTIMABLE}, in some fit")
    notes += [f"to_frame() has all {len(names):,} coefficients."] * (len(shown) < len(names))
    facts = _batch_facts(heading, outcome, len(names), valid)
    return render(Parts(title=f"{status.size:,} GLMs with {_title(heading)}", facts=facts, table=table, notes=notes))


def summarise_many(heading: Heading, outcome: Outcome, estimates: Estimates) -> Summary:
    """The spread of each coefficient over the fits."""
    size, status = len(estimates.names), outcome.status.ravel()
    good = status & FAILED == 0
    facts = _batch_facts(heading, outcome, size, good)
    coef, se, known = (a.reshape(-1, size).T for a in (estimates.coef, estimates.se, estimates.estimable))

    def cells(j: int) -> list[str]:
        values, errors = coef[j, known[j] & good], se[j, known[j] & good & ~np.isnan(se[j])]
        spread = [np.nan] * 5
        if values.size:
            deviation = values.std(ddof=1) if values.size > 1 else np.nan
            spread = [values.mean(), deviation, *np.percentile(values, [2.5, 50, 97.5])]
        return [*map(as_text, spread), as_text(np.median(errors) if errors.size else np.nan)]

    table, cut = _table(["mean", "sd", "2.5%", "median", "97.5%", "median se"], heading, estimates.names, cells)
    notes = ["Each coefficient's spread is over the converged fits in which it is estimable.", *cut]
    notes += _general_notes(heading) + [
        f"{flag.name}: {heading.advice[flag]}." for flag in Status if np.any(status & int(flag))
    ]
    notes += _naming(estimates.names, estimates.diverging.reshape(-1, size).any(axis=0), "These diverge in some fit")
    return render(Parts(title=f"{status.size:,} GLMs with {_title(heading)}", facts=facts, table=table, notes=notes))
