"""Summaries, tables and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import xglm
from cases import TABLE, TONSILS, sample


def test_summary_of_one_fit(eager):
    text = xglm.fit(**eager.all(**TONSILS), family="binomial").summary()
    assert repr(text) == text
    assert all(part in text for part in ("binomial errors, logit link", "converged", "-2.8682", "0.1217", "1 (known)"))
    deficient = xglm.fit(**eager.all(**TABLE), family="poisson").summary()
    assert "7 of 9 (deficient)" in deficient
    assert "Not estimable" in deficient


def test_summary_and_frame_of_a_batch():
    data = sample("poisson", batch=(2, 3))
    data["y"][0, 0], data["y"][1, 2, 0] = 0, np.nan
    with pytest.warns(xglm.FitWarning):
        fit = xglm.fit(**data, family="poisson", invalid="flag")
    lines = [" ".join(line.split()) for line in fit.summary().splitlines()]
    assert {"Converged 4 of 6", "SEPARATED 1", "INVALID_DATA 1"} <= set(lines)
    assert "INVALID_DATA" in fit[1, 2].summary()
    assert fit.to_frame().set_index(["fit_0", "fit_1", "term"]).se[1, 0, "x1"] == fit.se[1, 0, 2]


def test_users_text_stays_text():
    name = "<script>$\\x$</script>"
    frame = pd.DataFrame({name: np.arange(6), "y": [name, "a"] * 3, "<b>": 1})
    for fit in (xglm.fit_formula(f"y ~ `{name}`", frame, "binomial", by=by) for by in (None, "<b>")):
        page = fit.summary()._repr_html_()
        assert "&lt;script&gt;" in page
        assert "<script" not in page
        assert "<b>" not in page
        fit.plot().canvas.draw()
    plt.close("all")


def test_plots_show_the_results(eager):
    data = sample("gamma", batch=(30,))
    data["weights"][:, 0] = 0
    batch = xglm.fit(**eager.all(**data), family="gamma")
    panels = batch[0].plot().axes
    assert len(panels) == 4
    eager.close(batch.residuals()[0, 1:], panels[0].lines[0].get_ydata())
    panels = batch.plot().axes
    assert [sum(bar.get_height() for bar in axes.patches) for axes in panels] == [30] * 6
    assert [axes.patches[0].get_height() for axes in panels[3:]] == list(
        np.sum(eager.host(batch.p_values) < 0.05, axis=0)
    )
    plt.close("all")
