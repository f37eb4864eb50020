"""`restrict`, tests of any linear hypothesis, tables of several fits, and intervals for `estimate`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.discrete.tests.results import results_poisson_constrained as stata

import xglm
from cases import TABLE, sample
from libraries import jax_x64
from outcomes import said
from real_data import R, births, ships

BIRTHS = births()
HYPOTHESIS = "x0 = x1, x2 = -0.01"
# Doll and Hill's British doctors.
DOCTORS = pd.DataFrame(
    {
        "age": [1, 2, 3, 4, 5] * 2,
        "smokes": [1] * 5 + [0] * 5,
        "deaths": [32, 104, 206, 186, 102, 2, 12, 28, 28, 31],
        "years": [52407, 43248, 28612, 12663, 5317, 18790, 10673, 5710, 2585, 1462],
    }
)


def test_a_batch_with_weights_and_dropped_rows_against_r(xp):
    x, y = BIRTHS[["ptl", "ht", "lwt", "age"]], [BIRTHS.low] * 2
    fit = xglm.fit(xp(x), xp(y), "binomial", "probit", weights=xp(BIRTHS.w), missing="drop")
    small, (coef, se) = fit.restrict(HYPOTHESIS), np.transpose(R["restricted"])
    xp.close(small.coef, [[coef[0], coef[1], coef[1], -0.01, coef[2]]] * 2, 1e-5)
    xp.close(small.se, [[se[0], se[1], se[1], 0, se[2]]] * 2, 1e-5)
    assert np.isnan(xp.host(small.p_values)[0]).tolist() == [False, False, False, True, False]
    xp.close(small.df_resid, [183, 183])
    for method, wanted in R["hypothesis"].items():
        test = fit.test(HYPOTHESIS, method)
        xp.close(test.statistic, [wanted] * 2, 1e-5)
        xp.close(test.df, [2, 2])
    xp.close(xglm.anova(small, fit).statistic, [R["hypothesis"]["lr"]] * 2, 1e-6)


@pytest.mark.parametrize(("gap", "wanted"), [(0, "exposure_constraint"), (0.5, "exposure_constraint2")])
def test_against_stata(gap, wanted):
    fit = xglm.fit_formula("deaths ~ smokes + C(age)", DOCTORS, "poisson", exposure="years")
    small, wanted = fit.restrict(f"C(age)[T.5] - C(age)[T.4] = {gap}"), getattr(stata, f"results_{wanted}")
    order = [6, 0, 2, 3, 4, 5]
    assert_allclose([small.coef, small.se], [wanted.params[order], wanted.bse[order]], 1e-5)
    assert_allclose([small.log_likelihood, small.aic], [wanted.ll, 10 - 2 * wanted.ll], 1e-6)
    assert_allclose(small.leverage.sum(), 5)
    assert "restricted" in small.summary() and "5 of 5" in small.summary()
    held = small.estimate("C(age)[T.5] - C(age)[T.4]")
    assert (held.value, held.se) == (pytest.approx(gap), 0) and np.isnan(held.p_value)
    assert np.isnan(small.wald_test("C(age)[T.4] = 3, C(age)[T.5] = 4").statistic)
    assert small.wald_test(f"C(age)[T.4] = 3, C(age)[T.5] = {3 + gap}").df == 1
    if gap:
        robust = stata.results_exposure_constraint2_robust.bse[order]
        assert_allclose(small.robust(groups=range(10)).se, robust, 1e-5)


@pytest.mark.parametrize(
    "which",
    ["x0 - x1", {"x0": 2, "x1": -2}, [[0, 1, -1]], pd.Series({"x1": 1, "x0": -1}), ["x0 = x1", "2 * x1 = 2 * x0"]],
)
@pytest.mark.parametrize("method", ["lr", "score", "wald"])
def test_every_way_of_writing_it(which, method):
    data = sample("negative_binomial")
    turned = xglm.fit(**data | {"x": data["x"] @ [[1, 1], [1, 0]]}, family="negative_binomial").test(2, method)
    assert_allclose(xglm.fit(**data, family="negative_binomial").test(which, method), turned, 1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_firths_ratio_keeps_the_full_penalty(form):
    data = sample("poisson")
    turned = data | {"x": data["x"] @ [[1, 1], [1, 0]], "offset": data["offset"] + 0.2 * data["x"][:, 0]}
    fit = xglm.fit(**data | {"x": form(data["x"])}, family="poisson", firth=True)
    assert_allclose(fit.test("x0 = x1 + 0.2"), xglm.fit(**turned, family="poisson", firth=True).test(2), 1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(12))
def test_least_squares_of_any_rank_has_the_solution_of_least_norm(seed, form):
    rng = np.random.default_rng(seed)
    x = rng.normal([0, 50, 0], size=(30, 3))
    x = np.column_stack([x, x @ [0.1, 0.7, 0], np.eye(2)[np.arange(30) % 2]])[:, : 3 + seed % 4]
    whole, y = np.c_[np.ones(30), x], rng.normal(size=30)
    rows = (
        rng.integers(-2, 3, (1 + seed % 3, whole.shape[1])) * (rng.random(whole.shape[1]) < 0.7)
        + np.eye(whole.shape[1])[1] / 2
    )
    free = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :].T
    inverse, fit = free @ np.linalg.pinv(whole @ free, 1e-11), xglm.fit(form(x), y)
    small = fit.restrict(rows)
    assert small.rank == np.linalg.matrix_rank(whole @ free, 1e-9)
    assert_allclose(small.coef, inverse @ y, 1e-6, 1e-8)
    assert_allclose(small.cov, small.scale * inverse @ inverse.T, 1e-5, 1e-8)
    assert_allclose(small.leverage, np.diag(whole @ inverse), 1e-6)
    assert small.estimable.tolist() == np.isclose(inverse @ whole @ free, free, atol=1e-7).all(axis=1).tolist()
    assert fit.test(rows).df == fit.rank - small.rank


def test_a_restriction_that_only_identifies_changes_no_fit(eager):
    fit = xglm.fit(eager(TABLE["x"]), eager(TABLE["y"]), "poisson")
    sums = "x0 + x1 + x2, x3 + x4 + x5 + x6 + x7"
    for name in ("coef", "se", "deviance", "rank", "estimable"):
        eager.close(getattr(fit.restrict(sums), name), getattr(fit.constrain(sums), name), 1e-6)
    assert np.isnan(eager.host(fit.test(sums).p_value))


def test_columns_that_cancel_but_for_rounding_make_no_predictor():
    x = np.random.default_rng(0).normal(size=(25, 2))
    small = xglm.fit(np.c_[x, x @ [0.1, 0.3]], x[:, 0] ** 2).restrict("x0 = -0.1 * x2, x1 = -0.3 * x2")
    assert small.rank == 1 and small.fitted == pytest.approx(np.mean(x[:, 0] ** 2))


def test_every_coefficient_fixed(eager):
    small = xglm.fit(eager([0, 1, 2]), eager([1, 4, 6]), "poisson").restrict("Intercept = 0.5, x0 = 0.25")
    eager.close(small.log_likelihood, stats.poisson.logpmf([1, 4, 6], np.exp([0.5, 0.75, 1])).sum())
    eager.close(small.coef, [0.5, 0.25])
    eager.close(small.df_resid, 3)


def test_separation_stays_or_goes():
    frame = pd.DataFrame({"g": np.repeat(list("abcd"), 3), "y": [3, 4, 6, 0, 0, 0, 0, 0, 0, 9, 7, 8]})
    fit = said(xglm.fit_formula, "y ~ g", frame, "poisson")[0]
    still, warning = said(fit.restrict, "g[T.b] = g[T.c]")
    assert "SEPARATED" in warning and still.diverging.tolist() == [False, True, True, False]
    assert_allclose(still.fitted, fit.fitted)
    assert_allclose(still.se, fit.se, 1e-6)
    assert_allclose(fit.restrict("g[T.b] = g[T.c] = g[T.d]").fitted[3:], 24 / 9, 1e-6)


def test_groups_and_scans():
    fits = xglm.fit_formula("low ~ smoke + ui + age", BIRTHS, "binomial", by="race")
    assert_allclose(fits.restrict("smoke = ui")["white"].se, fits["white"].restrict("smoke = ui").se, 1e-5)
    scan = xglm.scan(BIRTHS[["age", "ui"]], [BIRTHS.smoke, BIRTHS.ht], BIRTHS.low, "binomial")
    alone = xglm.fit(BIRTHS[["age", "ui", "ht"]], BIRTHS.low, "binomial")
    assert_allclose(scan.restrict("ui = candidate").coef[1], alone.restrict("ui = ht").coef, 1e-5)


def test_it_is_differentiable_under_jit():
    jax, data = jax_x64(), sample("poisson")

    def slope(y, restricted):
        if restricted:
            return xglm.fit(data["x"], y, "poisson").restrict("x0 = -x1").coef[1]
        return xglm.fit(data["x"] @ [1, -1], y, "poisson").coef[1]

    assert_allclose(*(jax.jit(jax.grad(slope), static_argnums=1)(data["y"], own) for own in (True, False)), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.restrict("x0 = 1, x0 = 2"), "no coefficients could"),
        (lambda fit: fit.restrict("x0 - x0"), "restricts nothing"),
        (lambda fit: fit.restrict(np.ones((2, 1, 3))), "one hypothesis for the whole batch"),
        (lambda fit: fit.restrict("x0").restrict("x1"), "already restricted"),
        (lambda fit: fit.restrict("x0").test("x1"), "only Wald tests"),
        (lambda fit: fit.restrict("x0").drop1(), "ignore the restrictions"),
        (lambda fit: fit.without_data().restrict("x0"), "needs the data"),
        (lambda fit: fit.test("x0 = x9"), "no coefficient"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(xglm.InputError, match=message):
        call(xglm.fit(**sample("poisson"), family="poisson"))


def test_a_table_of_three_fits_against_r():
    terms = ["op_75_79", "factor(ship)", "poly(yr_con, 2)"]
    fits = [
        xglm.fit_formula(f"accident ~ {' + '.join(terms[:k])}", ships(), "quasipoisson", exposure="service")
        for k in (1, 2, 3)
    ]
    table = xglm.anova(*fits)
    assert_allclose(table[["df", "fall", "statistic", "p_value"]][1:], R["anova"], 1e-5)
    assert table.model[0] == "accident ~ op_75_79" and table.df_resid.tolist() == [32, 28, 26]


def test_a_table_of_batches(eager):
    data = eager.all(**sample("poisson", batch=(2,)))
    fits = [xglm.fit(**data, family="poisson", columns=list(range(k))) for k in range(3)]
    assert_allclose(xglm.anova(*fits).dropna().p_value, fits[2].anova().p_value, 1e-6)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_estimates_have_intervals_and_a_frame(xp, family):
    fit = xglm.fit(**xp.all(**sample(family, batch=(2,))), family=family, link="log")
    xp.close(fit.estimate(np.eye(3)).conf_int(0.9), fit.conf_int(0.9))
    xp.close(fit.estimate("x1").conf_int(), fit.conf_int()[:, 2, :])
    table = fit.estimate(["x1", "2 * x0 - x1 + 0.5"]).to_frame(exponentiate=True)
    assert table.term.tolist() == ["x1", "2 * x0 - x1 + 0.5"] * 2 and table.fit.tolist() == [0, 0, 1, 1]
    wanted = fit.to_frame(exponentiate=True).query("term == 'x1'")
    assert_allclose(table[["value", "se", "lower", "p_value"]][::2], wanted[["coef", "se", "lower", "p_value"]])


def test_an_estimate_passes_through_jit_and_a_pickle():
    jax, data = jax_x64(), sample("gamma")
    wanted = pickle.loads(pickle.dumps(xglm.fit(data["x"], data["y"]).estimate("x0"))).conf_int()
    assert_allclose(jax.jit(lambda y: xglm.fit(data["x"], y).estimate("x0"))(data["y"]).conf_int(), wanted)
