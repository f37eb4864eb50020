"""From a fit to a report: contrasts by name, the sequential table, ratios, groups, summaries and pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families, nonparametric

import xglm
from cases import CONSTRAINED_COEF, TABLE
from xglm._presentation.row_plots import trend

RNG = np.random.default_rng(0)
SHOPS = pd.DataFrame({"u": RNG.normal(size=240), "site": RNG.choice(["a-1", "a-10", "b, <c>"], 240)})
SHOPS = SHOPS.assign(
    side=RNG.choice(["north", "south"], 240), year=RNG.choice([2020, 2021], 240), t=RNG.uniform(1, 2, 240)
)
SHOPS["y"] = RNG.poisson(3 * SHOPS.t * np.exp(0.3 * SHOPS.u))
FIT = xglm.fit_formula("y ~ u * site", SHOPS, "poisson")
PEER = smf.glm("y ~ u * site", SHOPS, family=families.Poisson()).fit(tol=1e-13)
# From R 4.2.2's anova, of glm with test="F" and of MASS::glm.nb.
R_GAMMA = [
    [1.78033713740, 0.49981774707, 103.961978397, 2.206355465e-05],
    [0.40757833775, 0.09223940932, 47.600703771, 4.580611232e-04],
    [0.04179673655, 0.05044267277, 2.440701444, 1.676482713e-01],
]
R_NEGATIVE_BINOMIAL = [[24.08469478, 49.60414886, 5.889453257e-06], [33.71632119, 15.88782767, 6.376345603e-09]]
SMALL = pd.DataFrame({"a": np.repeat(list("pqr"), 4), "u": [1, 3, 2, 5, 2, 1, 6, 3, 4, 1, 6, 2]})
SMALL["y"] = [5.1, 7.3, 6.2, 9.9, 12.4, 8.8, 15.2, 11.9, 19.4, 14.1, 22.5, 18.3]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("given", "weights", "constant"),
    [
        ("u", {"u": 1}, 0),
        ("site[T.a-10] - site[T.b, <c>]", {"site[T.a-10]": 1, "site[T.b, <c>]": -1}, 0),
        ("u + u:site[T.a-10]", {"u": 1, "u:site[T.a-10]": 1}, 0),
        ("-(u - 2e-1 * `Intercept`) / 4 + u*3", {"u": 2.75, "Intercept": 0.05}, 0),
        ("2 * u = Intercept + .5", {"u": 2, "Intercept": -1}, 0.5),
        ({"u": 2, "Intercept": -1}, {"u": 2, "Intercept": -1}, 0),
    ],
)
def test_contrasts_by_name(given, weights, constant):
    wanted = PEER.t_test((pd.Series(weights).reindex(PEER.params.index, fill_value=0).to_numpy(), constant))
    got = FIT.estimate(given)
    np.testing.assert_allclose([got.value + constant, got.se], [wanted.effect[0], wanted.sd.item()], 1e-5)
    assert FIT.wald_test(given).statistic == pytest.approx(wanted.tvalue.item() ** 2, rel=1e-5)


def test_several_contrasts_on_a_batch(xp):
    fit = xglm.fit(xp(SHOPS[["u", "t"]]), xp([SHOPS.y, SHOPS.y[::-1]]), "poisson")
    rows = [[0, 1, -1], [1, 0, 0]]
    for given in ("x0 = x1, Intercept", ["x0 - x1", {"Intercept": 1}]):
        xp.close(fit.estimate(given).value, fit.estimate(rows).value)
        xp.close(fit.wald_test(given).statistic, fit.wald_test(rows).statistic)
    xp.close(fit.estimate("x0 = 1").value, xp.host(fit.coef)[:, 1] - 1)
    assert xp.host(fit.wald_test("x0 = x1 = 0").df).tolist() == [2, 2]


def test_constraints_by_name():
    fit = xglm.fit(**TABLE, family="poisson")
    tied = fit.constrain(["x0 + x1 + x2", dict.fromkeys(fit.names[4:], 1)])
    np.testing.assert_allclose(tied.coef, CONSTRAINED_COEF, atol=1e-4)
    with pytest.raises(xglm.InputError, match="only set a sum of coefficients to 0"):
        fit.constrain("x0 = 1, x3")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("u - site[T.a-100]", r"'site\[T.a-100\]', which is no coefficient.*Did you mean"),
        ({"v": 1}, "'v', which is no coefficient"),
        ({"u": "1"}, "must be a number"),
        ("u * u", "sum of multiples"),
        ("u +", "sum of multiples"),
        ("", "sum of multiples"),
        ("u / 0", "not finite"),
        ("u = 0, u = 1", "no coefficients could"),
        ("print(u)", "no coefficient"),
        (["u", [1, 0]], "mixes names"),
    ],
)
def test_bad_contrasts(given, message):
    with pytest.raises(xglm.InputError, match=message):
        FIT.wald_test(given)


def test_the_sequential_table_is_that_of_r():
    table = xglm.fit_formula("y ~ a * u", SMALL, "gamma", "log").anova()
    assert table[["term", "df", "df_resid"]].to_numpy().tolist() == [["a", 2, 9], ["u", 1, 8], ["a:u", 2, 6]]
    np.testing.assert_allclose(table[["fall", "deviance", "statistic", "p_value"]], R_GAMMA, 1e-5)
    counts = SMALL.assign(y=[0, 7, 1, 14, 3, 9, 30, 2, 41, 8, 66, 5])
    table = xglm.fit_formula("y ~ a + u", counts, "negative_binomial").anova()
    np.testing.assert_allclose(table[["fall", "deviance", "p_value"]], R_NEGATIVE_BINOMIAL, 1e-4)


def test_the_sequential_table_of_a_batch_keeps_each_fits_rows(xp):
    x, y = SHOPS[["u", "t"]].to_numpy(), np.array([SHOPS.y, SHOPS.y[::-1]])
    holed = np.where(np.arange(240)[:, None] < [0, 9], np.nan, x)
    table = xglm.fit(xp(holed), xp(y), "poisson", missing="drop").anova()
    frames = [SHOPS.assign(y=own)[9:] for own in y]
    steps = [
        [smf.glm(f"y ~ {f}", one, family=families.Poisson()).fit().deviance for f in ("1", "u", "u + t")]
        for one in frames
    ]
    np.testing.assert_allclose(table.statistic, -np.diff(steps).ravel(), 1e-5)
    assert table.fit.tolist() == [0, 0, 1, 1]


def test_sequential_tables_at_the_edges():
    table = xglm.fit_formula("y ~ 0 + u + I(2 * u)", SHOPS, "poisson").anova()
    assert table.df.tolist() == [1, 0] and np.isnan(table.p_value[1])
    assert len(xglm.fit_formula("y ~ 1", SHOPS, "poisson").anova()) == 0
    with pytest.raises(xglm.InputError, match="Firth"):
        xglm.fit_formula("y ~ u", SHOPS, "poisson", firth=True).anova()


def test_ratios():
    table, order = FIT.to_frame(0.9, exponentiate=True), list(FIT.names)
    wanted = np.c_[
        np.exp(np.c_[PEER.params[order], PEER.conf_int(0.1).loc[order]]), PEER.bse[order], PEER.pvalues[order]
    ]
    np.testing.assert_allclose(table[["coef", "lower", "upper", "se", "p_value"]], wanted, 1e-3)
    summary = FIT.summary(exponentiate=True)
    assert "rate ratio" in summary and f"{np.exp(PEER.params['u']):.5g}" in summary
    assert "odds ratio" in xglm.fit(SHOPS.u, [SHOPS.y > 3] * 2, "binomial").summary(exponentiate=True)
    with pytest.warns(xglm.FitWarning, match="probit link"):
        xglm.fit(SHOPS.u, SHOPS.y > 3, "binomial", "probit").to_frame(exponentiate=True)


def facts(summary):
    return dict(map(str.strip, line.split("  ", 1)) for line in summary.split("\n\n")[1].splitlines())


def test_the_summary_says_what_was_fitted():
    frame = SHOPS.assign(u=SHOPS.u.where(SHOPS.index >= 5), w=1.0 * (SHOPS.index < 238))
    formula = "y ~ u + site + relevel(side, ref='south') + C(year, Sum) + offset(log(t))"
    fit = xglm.fit_formula(formula, frame, "poisson", weights="w", exposure=2, missing="drop")
    wanted = {
        "Formula": formula,
        "Offset": "log(t)",
        "Exposure": "given",
        "Weights": "w",
        "Rows in use": "233",
        "Rows dropped": "7 (missing values or zero weights)",
        "Reference levels": "site = a-1, relevel(side, ref='south') = south",
        "Covariance": "model-based",
    }
    assert wanted.items() <= facts(fit.summary()).items() and fit.without_data().summary() == fit.summary()
    assert "Reference" not in xglm.fit_formula("y ~ 0 + site", SHOPS, "poisson").summary()
    frame.loc[10:12, "side"] = None
    sides = xglm.fit_formula("y ~ u", frame, "poisson", by="side", missing="drop")
    assert facts(sides.summary())["Rows dropped"] == "8 (missing values)"
    lost = (frame.side[:5] == "south").sum()
    assert (
        facts(sides["south"].summary())["Rows dropped"].startswith(f"{lost} ") and "side = south" in sides[1].summary()
    )


@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas])
def test_groups_of_several_columns(library):
    frame = library(SHOPS)
    fit = xglm.fit_formula("y ~ .", frame[["y", "u", "side", "year"]], "poisson", by=["side", "year"])
    wanted = {
        key: smf.glm("y ~ u", rows, family=families.Poisson()).fit().params
        for key, rows in SHOPS.groupby(["side", "year"])
    }
    assert fit.groups == tuple(wanted)
    np.testing.assert_allclose(fit["south", 2020].coef, wanted["south", 2020], 1e-6)
    assert fit["south"].groups == (("south", 2020), ("south", 2021)) == fit[[("south", 2020), ("south", 2021)]].groups
    assert list(fit.to_frame().columns[:3]) == ["side", "year", "term"] and fit.anova()["year"][1] == 2021
    np.testing.assert_allclose(fit.predict(library(SHOPS.astype({"year": float}))), fit.fitted)
    with pytest.raises(xglm.InputError, match=r"\('north', 1999\), which the fit has not seen"):
        fit.predict(SHOPS.assign(year=1999))
    with pytest.raises(xglm.InputError, match="no column 'year'"):
        fit.predict(SHOPS[["u", "side"]])


def test_members_by_label_leave_positions_as_they_were():
    def by(labels):
        return xglm.fit_formula("y ~ u", SHOPS.assign(g=np.resize(np.array(labels, object), 240)), "poisson", by="g")

    wanted = by(["a", "b", "c"]).coef
    days = pd.date_range("2025-01-01", periods=3)
    for labels, key in [
        (list("abc"), "b"),
        ([2019, 2020, 2021], 2020),
        ([1, 2, 3], 1),
        (list(days), days[1]),
        ([0.5, 1.5, 2.5], 1.5),
    ]:
        fit = by(labels)
        for member in (
            fit[key],
            fit[1],
            fit[[key]][0],
            fit[np.array([False, True, False])][0],
            fit[1:][0],
            fit[1, ...],
        ):
            np.testing.assert_allclose(member.coef, wanted[1])
    with pytest.raises(IndexError, match=r"groups.index\(3\)"):
        by([1, 2, 3])[3]
    with pytest.raises(KeyError, match=r"No member has the label 'd'.*The labels are 'a', 'b', 'c'"):
        by(list("abc"))["d"]
    genes = pd.DataFrame([SHOPS.y, SHOPS.y + 1], index=["g1", "g2"])
    assert xglm.fit(SHOPS.u, genes, "poisson")["g2"].deviance == pytest.approx(
        xglm.fit(SHOPS.u, SHOPS.y + 1, "poisson").deviance
    )


def test_a_small_batch_is_shown_by_name():
    frame = SHOPS.assign(y=SHOPS.y * (SHOPS.site != "a-10"))
    with pytest.warns(xglm.FitWarning):
        fit = xglm.fit_formula("y ~ u", frame, "poisson", by="site")
    summary, ends = fit.summary(), fit.conf_int()
    row = [line for line in summary.splitlines() if line.startswith("  b, <c>")][1]
    assert row.split()[-2:] == [f"{end:.5g}" for end in ends[2, 1]] and "SEPARATED in a-10" in summary
    assert "<c>" not in summary._repr_html_() and "&lt;c&gt;" in summary._repr_html_()
    first, slope = fit.plot().axes
    assert [label.get_text() for label in first.get_yticklabels()] == list(fit.groups)
    np.testing.assert_allclose(np.array(slope.collections[0].get_segments())[..., 0], ends[[0, 2], 1])
    assert [text.get_text() for text in slope.texts] == ["diverges"]


def test_the_trend_is_lowess():
    x = np.sort(RNG.uniform(-2, 2, 600))
    y = x**2 + RNG.normal(size=600)
    at, level = trend(x, y, np.ones(600))
    np.testing.assert_allclose(level, nonparametric.lowess(y, x, 2 / 3, it=0, xvals=at), atol=0.01)
    np.testing.assert_allclose(trend(np.repeat([0.0, 1], 9), np.arange(18.0), np.ones(18))[1], [4, 13], 1e-3)


def test_panels_of_many_rows_draw_few_points_and_keep_the_outlier():
    x = RNG.normal(size=60_000)
    y = x + 0.2 * x**2 + RNG.normal(size=60_000) + 30 * (np.arange(60_000) == 7)
    figure = xglm.fit(x, y).plot()
    assert max(sum(len(line.get_xdata()) for line in axes.lines) for axes in figure.axes) < 4000
    points, smooth = figure.axes[0].lines[:2]
    assert points.get_ydata().max() > 25 and smooth.get_ydata()[0] > 0.5 > 0 > np.median(smooth.get_ydata())
