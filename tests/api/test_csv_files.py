"""CSV files as people save them give the clean result, or a message that names the cause."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import xglm

rng = np.random.default_rng(0)
CLEAN = pd.DataFrame({"claims": 1 + rng.poisson(4, 24), "dose": rng.integers(10, 99, 24) / 10})
CLEAN = CLEAN.assign(site=["Zürich", "Bern", "Genève"] * 8, children=rng.integers(4, size=24))
CLEAN["day"] = pd.Timestamp("2025-03-01") + pd.to_timedelta(np.arange(24) % 4, "D")
FORMULA, TEXT = "claims ~ dose + site + children", CLEAN.to_csv(index=False)
LINES = TEXT.splitlines()
TOTAL = f"{CLEAN.claims.sum()},{CLEAN.dose.sum():.1f},Total,{CLEAN.children.sum()},"


def lines(*rows):
    return "\n".join(rows).encode()


#: The bytes, and what a message must mention if the result is not the clean one.
FILES = {
    "byte-order mark": (TEXT.encode("utf-8-sig"), "byte-order mark"),
    "Windows line ends": (TEXT.replace("\n", "\r\n").encode(), "spaces"),
    "semicolons": (CLEAN.to_csv(index=False, sep=";").encode(), "separator"),
    "tabs": (CLEAN.to_csv(index=False, sep="\t").encode(), "separator"),
    "quoted decimal commas": (CLEAN.to_csv(index=False, decimal=",").encode(), "'dose'.*decimal mark"),
    "a code page": (TEXT.encode("cp1252"), "encoding"),
    "UTF-16": (TEXT.encode("utf-16"), "encoding"),
    "spaces after commas": (TEXT.replace(",", ", ").encode(), "spaces"),
    "spaces in the values": (lines(LINES[0], *(row.replace(",", ", ") for row in LINES[1:])), "'dose'.*text"),
    "one stray space": (TEXT.replace("Bern", "Bern ", 1).encode(), "'site'.*outer spaces"),
    "one in capitals": (TEXT.replace("Bern", "BERN", 1).encode(), "'site'.*case"),
    "a blank line": (lines(*LINES[:5], "", *LINES[5:]), "missing in row 4"),
    "an empty row": (lines(*LINES, ",,,,"), "missing in row 24"),
    "a title": (lines("Claims in March,,,,", *LINES), "header"),
    "a total row": (lines(*LINES, TOTAL), "Row 24 looks like a total"),
    "NA for a count": (lines(*LINES, "3,1.5,Bern,NA,2025-03-01"), "'children'.*(missing|'NA')"),
}
READERS = {
    "pandas": lambda data: pd.read_csv(io.BytesIO(data), encoding="utf-8" if data.isascii() else "latin-1"),
    "polars": lambda data: pl.read_csv(data, encoding="utf8-lossy", truncate_ragged_lines=True),
}


def outcome(formula, frame):
    """The fit, or the message."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", xglm.FitWarning)
        try:
            return xglm.fit_formula(formula, frame, "poisson")
        except (xglm.InputError, xglm.FitWarning) as complaint:
            return str(complaint)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("name", FILES)
def test_the_clean_result_or_the_cause(name, reader):
    data, cause = FILES[name]
    found = outcome(FORMULA, READERS[reader](data))
    if isinstance(found, str):
        assert re.search(cause, found), found
    else:
        np.testing.assert_allclose(found.fitted, outcome(FORMULA, CLEAN).fitted)


@pytest.mark.parametrize("reader", READERS)
def test_blank_rows_can_be_dropped(reader):
    frame = READERS[reader](lines(*LINES[:5], ",,,,", *LINES[5:], ",,,,"))
    fit = xglm.fit_formula(FORMULA, frame, "poisson", missing="drop")
    assert fit.deviance == pytest.approx(outcome(FORMULA, CLEAN).deviance)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%d %H:%M"])
def test_dates_in_any_spelling_are_named(reader, spelling):
    frame = READERS[reader](CLEAN.to_csv(index=False, date_format=spelling).encode())
    assert re.search("'day'.*dates", outcome("claims ~ day", frame))
