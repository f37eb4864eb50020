"""`margins`, `marginal_effects` and their plot, against R, Stata, and what `predict` gives by brute force."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.discrete.tests.results import results_count_margins as stata

import xglm
from cases import sample
from outcomes import said
from real_data import R, births, ships
from xglm._api import averaging

BIRTHS = births()
USED = BIRTHS.dropna()
RISK = "low ~ C(smoke) * race + ns(age, df=3) + log(lwt) + C(smoke):lwt"
WEIGHTED = xglm.fit_formula(RISK, BIRTHS, "binomial", weights="w", missing="drop")


def figures(frame):
    return np.column_stack([frame["estimate"], frame["se"]])


def by_brute_force(fit, value):
    """The `value` of the coefficients, and its error from a gradient by differences."""
    gradient = [(value(fit.coef + h) - value(fit.coef - h)) / (2 * h.sum()) for h in np.diag(1e-5 * fit.se)]
    return value(fit.coef), np.sqrt(gradient @ fit.cov @ gradient)


@pytest.fixture(params=["whole", "in slices"])
def slices(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(averaging, "_ENCODED_ROWS", 70)
        monkeypatch.setattr(averaging, "_CHANGES_AT_A_TIME", 3)


def test_a_risk_difference_against_emmeans():
    fit = xglm.fit_formula(RISK, BIRTHS, "binomial", missing="drop")
    table = fit.margins({"smoke": [0, 1]})
    assert list(table) == ["smoke", "estimate", "se", "lower", "upper"] and table.smoke.tolist() == [0, 1]
    assert_allclose(figures(table), R["emmeans"], 1e-6)
    difference = fit.margins({"smoke": [0, 1]}, compare="difference", level=0.9)
    assert_allclose(difference[["estimate", "se", "p_value"]], R["emmeans_difference"], 1e-5)
    assert_allclose(difference.upper - difference.estimate, stats.norm.ppf(0.95) * difference.se)


@pytest.mark.parametrize("data", [None, USED, pl.from_pandas(USED).drop("age")], ids=["own", "pandas", "polars"])
def test_with_weights_splines_and_dropped_rows_against_r(data, slices):
    table = WEIGHTED.margins({"age": [20, 30], "lwt": np.array([100, 150])}, data=data)
    assert table[["age", "lwt"]].values.tolist() == [[20, 100], [20, 150], [30, 100], [30, 150]]
    assert_allclose(figures(table), R["at_age_and_weight"], 1e-5)
    table = WEIGHTED.margins({"age": 25}, by="race", data=data)
    assert table.race.tolist() == ["black", "other", "white"]
    assert_allclose(figures(table), R["by_race"], 1e-5)


@pytest.mark.parametrize("data", [None, USED], ids=["own", "given"])
def test_effects_against_r(data, slices):
    table = WEIGHTED.marginal_effects(data=data)
    assert table.term.tolist() == ["smoke", "race", "race", "age", "lwt"]
    assert table.contrast.tolist() == ["1 - 0", "other - black", "white - black", "slope", "slope"]
    assert_allclose(figures(table), R["effects"], 1e-5)


def test_a_robust_ratio_against_r():
    table = WEIGHTED.robust("HC3").margins({"smoke": [0, 1]}, compare="ratio")
    assert_allclose(figures(table)[0], R["robust_ratio"], 1e-5)
    ratio, se = R["robust_ratio"]
    assert_allclose(
        [table.lower[0], table.p_value[0]],
        [ratio * np.exp(-1.959964 * se / ratio), 2 * stats.norm.sf(np.log(ratio) * ratio / se)],
        1e-4,
    )


@pytest.mark.parametrize("how", ["term", "exposure", "offset"])
def test_offsets_and_an_estimated_scale_against_r(how):
    frame = ships().assign(log_service=lambda d: np.log(d.service))
    formula = "accident ~ factor(ship) + poly(yr_con, 2) + op_75_79" + " + offset(log(service))" * (how == "term")
    options = {"exposure": {"exposure": "service"}, "offset": {"offset": "log_service"}}.get(how, {})
    fit = xglm.fit_formula(formula, frame, "quasipoisson", **options)
    table = fit.margins({"op_75_79": [0, 1]})
    assert_allclose(figures(table), R["ship_counts"], 1e-5)
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, fit.df_resid) * table.se)
    at = {"log_service": np.log(1000)} if how == "offset" else {"service": 1000}
    for data in (None, frame.drop(columns=list(at))):
        assert_allclose(figures(fit.margins(at, data=data))[0], R["ship_rate"], 1e-5)
    assert_allclose(figures(fit.marginal_effects("yr_con"))[0], R["ship_slope"], 1e-5)
    slope = np.mean(fit.fitted if how == "offset" else fit.fitted / frame.service)
    assert_allclose(fit.marginal_effects(list(at)).estimate, slope, 1e-6)


@pytest.mark.parametrize(("family", "wanted"), [("poisson", "poisson"), ("negative_binomial", "negbin")])
def test_effects_of_arrays_against_stata(xp, family, wanted):
    data = sm.datasets.cpunish.load_pandas()
    x, y = data.exog.to_numpy(copy=True), data.endog.to_numpy() - 1
    x[:, 3] = np.log(x[:, 3])
    x /= x.max(axis=0).round(3)
    fit = xglm.fit(xp(x), xp([y, y]), family).robust("observed")
    table = fit.marginal_effects()
    assert table.fit.tolist() == [0] * 6 + [1] * 6
    stated = getattr(stata, f"results_{wanted}_margins_cont")
    assert_allclose(figures(table)[6:], np.c_[stated.params, stated.bse], 2e-4)
    stated = getattr(stata, f"results_{wanted}_margins_dummy")
    assert_allclose(
        figures(fit.margins({"x4": [0, 1]}, compare="difference"))[1], [stated.params[5], stated.bse[5]], 2e-4
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_groups_and_new_rows_of_arrays(eager, dtype):
    data = sample("binomial", n=60)
    data["x"][:, 1] = np.arange(60) % 3 + 2000
    fit = xglm.fit(**{name: eager(own, dtype) for name, own in data.items()}, family="binomial", link="probit")
    plain, table = xglm.fit(**data, family="binomial", link="probit"), fit.margins({"x0": 0.5}, by="x1")

    def mean(k, coef):
        weights, offset = (data["weights"] * data["trials"])[k::3], data["offset"][k::3]
        return np.average(stats.norm.cdf(coef @ [1, 0.5, 2000 + k] + offset), weights=weights)

    for k in range(3):
        wanted = by_brute_force(plain, partial(mean, k))
        assert_allclose(figures(table)[k], wanted, 1e-3 if dtype == "float32" else 2e-5)
    assert_allclose(
        said(fit.without_data().margins, data=eager(data["x"], dtype))[0].estimate,
        plain.predict(data["x"]).mean(),
        1e-3,
    )


def test_a_bootstrap_of_a_risk_difference_is_a_batch():
    counts = np.random.default_rng(0).multinomial(len(USED), np.full(len(USED), 1 / len(USED)), 40)
    formula, at = "low ~ smoke * age + race", {"smoke": [0, 1]}
    table = xglm.fit_formula(formula, USED, "binomial", frequencies=counts).margins(at, compare="difference")
    repeated = xglm.fit_formula(formula, USED.loc[USED.index.repeat(counts[17])], "binomial")
    assert table.fit.tolist() == list(range(40))
    assert_allclose(figures(table)[17], figures(repeated.margins(at, compare="difference"))[0], 1e-5)


def test_trials_count_as_the_rows_they_stand_for():
    cells = USED.groupby(["smoke", "race"], as_index=False).agg(low=("low", "sum"), n=("low", "size"))
    grouped = xglm.fit_formula("cbind(low, n - low) ~ smoke + race", cells, "binomial")
    wanted = xglm.fit_formula("low ~ smoke + race", USED, "binomial").marginal_effects()
    for data in (None, cells):
        assert_allclose(figures(grouped.marginal_effects(data=data)), figures(wanted), 1e-5)


def test_each_fit_of_a_frames_groups_has_its_own_rows(slices):
    fits = xglm.fit_formula("low ~ smoke + log(lwt)", BIRTHS, "binomial", by="race", missing="drop")
    for data in (None, USED):
        table = fits.marginal_effects(by="ui", data=data)
        alone = xglm.fit_formula("low ~ smoke + log(lwt)", USED.query("race == 'other'"), "binomial")
        assert_allclose(figures(table.query("race == 'other'")), figures(alone.marginal_effects(by="ui")), 1e-5)
    assert_allclose(figures(fits["other"].margins()), figures(alone.margins()), 1e-5)
    standardised = fits.margins(data=USED.drop(columns="race"))
    assert_allclose(standardised.estimate[1], alone.predict(USED).mean(), 1e-6)


def test_groups_can_be_compared_and_set_at_once():
    table = WEIGHTED.margins(by="race", compare="difference")
    assert table.race.tolist() == ["other", "white"]
    means = USED.groupby("race").apply(lambda rows: np.average(rows.low, weights=rows.w))  # The score equations.
    assert_allclose(table.estimate, means[1:] - means.iloc[0], 1e-6)
    treated = WEIGHTED.margins({"smoke": [0, 1]}, by="smoke")
    assert list(treated)[:2] == ["smoke_group", "smoke"]
    assert_allclose(figures(treated)[2], figures(WEIGHTED.margins({"smoke": 0}, data=USED.query("smoke == 1")))[0])


SLOPES = [
    "bs(u, df=5) * g",
    "poly(u, 3) + u:v",
    "C(g, Sum):u + I(u * v) + center(u):I(u**2)",
    "C(g, Poly) * sqrt(u) + I(u > 1)",
    "cr(u, df=4, constraints='center') + v.fillna(0):u",
    "0 + g + scale(u) + I(v - v.mean()):u",
]


@pytest.mark.parametrize("terms", SLOPES)
def test_any_term_by_brute_force(terms, slices):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"u": rng.uniform(0.2, 2, 150), "v": rng.normal(size=150), "g": rng.choice(list("abc"), 150)})
    frame["y"] = rng.gamma(9, np.exp(frame.u / 2) / 9)
    fit, inner = (
        xglm.fit_formula(f"y ~ {terms}", frame, "gamma", "sqrt"),
        frame.u.clip(frame.u.min() + 1e-6, frame.u.max() - 1e-6),
    )
    below, above, fixed = (fit.design(frame.assign(u=u)) for u in (inner - 9e-7, inner + 9e-7, 0.7))
    slope = by_brute_force(fit, lambda b: np.mean((above @ b) ** 2 - (below @ b) ** 2) / 1.8e-6)
    assert_allclose(figures(fit.marginal_effects("u"))[0], slope, 1e-3)
    if "mean" not in terms:
        each = figures(fit.marginal_effects("u", by="v"))[frame.v.rank().astype(int)[0] - 1]
        slope = by_brute_force(fit, lambda b: ((above[0] @ b) ** 2 - (below[0] @ b) ** 2) / 1.8e-6)
        assert_allclose([each, figures(fit.marginal_effects("u", data=frame[:1]))[0]], [slope] * 2, 1e-3)
    assert_allclose(figures(fit.margins({"u": 0.7}))[0], by_brute_force(fit, lambda b: np.mean((fixed @ b) ** 2)), 1e-6)


def test_slopes_over_many_magnitudes_at_kinks_and_at_jumps():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(
        {"u": 10 ** rng.uniform(-9, 5, 200), "age": rng.integers(45, 56, 200), "y": rng.normal(size=200)}
    )
    fit = xglm.fit_formula("y ~ log(u) + np.maximum(age - 50, 0)", frame)
    wanted = fit.coef[1:] * [np.mean(1 / frame.u), np.mean((frame.age > 50) + (frame.age == 50) / 2)]
    assert_allclose(fit.marginal_effects().estimate, wanted, 1e-6)
    table, warning = said(xglm.fit_formula("y ~ np.floor(age / 5)", frame).marginal_effects)
    assert np.isnan(table.estimate[0]) and "jumps" in warning


def test_a_large_factor_and_a_sparse_design():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {"f": rng.integers(150, size=20_000), "u": rng.normal(40, 3, 20_000), "y": rng.poisson(2, 20_000)}
    )
    fit = xglm.fit_formula("y ~ C(f) + u", frame, "poisson")
    x = fit.design()[:, 1:]
    dense, thin = (xglm.fit(own, frame.y, "poisson") for own in (x, sparse.csr_array(x)))
    assert fit._spec.sparse
    wanted = figures(dense.margins({"x149": [35, 45]}))
    assert_allclose(figures(fit.margins({"u": [35, 45]})), wanted, 1e-5)
    assert_allclose(figures(thin.margins({"x149": [35, 45]})), wanted, 1e-5)
    assert_allclose(fit.margins({"f": 9}).estimate, fit.predict(frame.assign(f=9)).mean())


def test_what_is_not_estimable_is_nan_with_its_reason():
    frame = USED.query("not (race == 'other' and smoke == 1)")
    fit = xglm.fit_formula("low ~ smoke * race + age", frame, "binomial")
    table, warning = said(fit.margins, {"smoke": [0, 1]}, by="race")
    assert table.estimate.isna().tolist() == table.se.isna().tolist() == [False, False, False, True, False, False]
    assert "not estimable" in warning and "smoke:race[T.other]" in warning
    table, _ = said(
        xglm.fit_formula("low ~ age + lwt + twice", USED.assign(twice=2.1 * USED.lwt), "binomial").marginal_effects
    )
    wanted = xglm.fit_formula("low ~ age + lwt", USED, "binomial").marginal_effects("age")
    assert_allclose(figures(table), [figures(wanted)[0], [np.nan] * 2, [np.nan] * 2], 1e-5)


def test_rows_that_are_predicted_perfectly_stay_at_their_limit():
    frame = USED.assign(low=USED.low * (USED.race != "other"))
    fit = said(xglm.fit_formula, "low ~ smoke + race + age", frame, "binomial")[0]
    rest = xglm.fit_formula("low ~ smoke + race + age", frame.query("race != 'other'"), "binomial")
    share = rest.nobs / fit.nobs
    for call in (lambda f: f.margins({"smoke": [0, 1]}), lambda f: f.marginal_effects("age")):
        assert_allclose(figures(call(fit)), share * figures(call(rest)), 1e-5)
    table, warning = said(fit.margins, {"race": ["black", "other"]})
    assert table.estimate.isna().tolist() == [False, True] and "not estimable" in warning
    table, warning = said(fit.margins, by="race")
    assert table.estimate[1] == 0 and np.isnan(table.se[1]) and "predicted perfectly" in warning


def test_a_bad_fit_leaves_the_others(xp):
    data = sample("poisson", batch=(3,))
    data["y"][1, 0] = -1
    fit = said(xglm.fit, **xp.all(**data), family="poisson", invalid="flag")[0]
    table, warning = said(fit.marginal_effects, "x1")
    assert table.estimate.isna().tolist() == [False, True, False] and "invalid" in warning
    assert_allclose(
        table.estimate[2], xp.host(fit.coef)[2, 2] * np.average(data["y"][2], weights=data["weights"][2]), 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.margins({"bwt": 1}), "no column that the formula uses"),
        (lambda fit: fit.margins({"low": 1}), "no column that the formula uses"),
        (lambda fit: fit.margins({"race": "green"}), "has not seen"),
        (lambda fit: fit.margins({"lwt": 0}), "no finite value"),
        (lambda fit: fit.margins({"lwt": []}), "a value or a flat list"),
        (lambda fit: fit.margins({"lwt": np.nan}), "missing"),
        (lambda fit: fit.margins("race"), "must be a dict"),
        (lambda fit: fit.margins(by="planet"), "no column 'planet'"),
        (lambda fit: fit.margins({"lwt": 99}, compare="ratio"), "two or more"),
        (lambda fit: fit.margins({"ftv": 1}), "depends on other rows"),
        (lambda fit: fit.marginal_effects("age"), "only a factor uses"),
        (lambda fit: fit.marginal_effects("ptl"), "only a factor uses"),
        (lambda fit: fit.without_data().margins(), "data="),
        (lambda fit: fit.plot(by="race"), "plot of a column"),
    ],
)
def test_refusals(call, message):
    formula = "low ~ race + log(lwt) + pd.cut(age, [0, 25, 99]) + I(ptl > 0) + I(ftv - ftv.mean())"
    with pytest.raises(xglm.InputError, match=message):
        call(xglm.fit_formula(formula, USED, "binomial"))


def test_the_plot_draws_the_margins():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = WEIGHTED.plot("lwt", by="smoke")
    (_, line), axes = figure.axes[0].lines, figure.axes[0]
    assert (line.get_xdata()[0], line.get_xdata()[-1], axes.get_xlabel()) == (80, 250, "lwt")
    assert_allclose(line.get_ydata()[0], WEIGHTED.margins({"lwt": 80}, by="smoke").estimate[1])
    axes = WEIGHTED.plot("race").axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["black", "other", "white"]
    assert_allclose(axes.lines[0].get_ydata(), WEIGHTED.margins({"race": ["black", "other", "white"]}).estimate)
    pyplot.close("all")


def test_new_rows_that_go_without_the_fits_vectors_get_a_warning():
    fit = xglm.fit_formula("ftv ~ age", USED, "poisson", frequencies=USED.w, exposure=USED.lwt)
    warning = said(fit.margins, data=USED)[1]
    assert "exposure, frequencies" in warning and "Pass exposure=" not in warning
    assert "weights" in said(WEIGHTED.margins, data=USED.drop(columns="w"))[1]


def test_setting_a_column_leaves_what_each_row_counts_for():
    fit = xglm.fit_formula("cbind(ptl, ptl + w) ~ age + w", USED, "binomial")
    assert_allclose(figures(fit.margins({"w": [0, 5]}, data=USED)), figures(fit.margins({"w": [0, 5]})))


def test_means_beyond_their_range_get_a_warning():
    fit = xglm.fit([0, 1, 2, 3], [1, 2, 4, 8], "binomial", "log", trials=10)
    table, warning = said(fit.margins, {"x0": [1, 5]})
    assert_allclose(table.estimate, [0.2, 3.2])
    assert warning.startswith("1 of the estimates average predictions that are no valid means")


def test_a_filled_hole_has_no_slope():
    fit = xglm.fit_formula("bwt ~ lwt.fillna(0) + lwt.isna()", BIRTHS)
    assert_allclose(fit.marginal_effects().estimate, fit.coef[1] * 186 / 189)
