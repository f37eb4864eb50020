"""Multi-way clusters, the allowances for few of them, rows of leverage 1, and the observed information."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.discrete.tests.results import results_count_robust_cluster as counts
from statsmodels.regression.tests.results import results_grunfeld_ols_robust_cluster as stata

import xglm
from cases import sample, with_ones
from outcomes import said
from real_data import R, firms, ships

FIRMS = firms()
PANEL = xglm.fit_formula("invest ~ log(value) + log(capital)", FIRMS, "gamma", "log", weights=1 + FIRMS.era)


@pytest.mark.parametrize("kind", ["HC0", "HC1"])
def test_several_ways_against_sandwich(xp, kind):
    x, y = np.log(FIRMS[["value", "capital"]]), [FIRMS.invest] * 2
    fit = xglm.fit(xp(x), xp(y), "gamma", "log", weights=xp(1 + FIRMS.era))
    xp.close(fit.robust_cov(kind, FIRMS[["firm", "year"]]), [R[f"two_way_{kind}"]] * 2, 1e-5)
    xp.close(fit.robust_cov(kind, FIRMS[["firm", "year", "era"]]), [R[f"three_way_{kind}"]] * 2, 1e-5)


def test_every_way_of_naming_them():
    both = FIRMS[["firm", "year"]]
    for groups in (["firm", "year"], both[::-1], pl.from_pandas(both), dict(both)):
        assert_allclose(PANEL.robust("HC1", groups).cov, R["two_way_HC1"], 1e-5)
    assert "clustered by firm and year" in PANEL.robust("HC1", both).summary()
    assert_allclose(PANEL.robust_cov("HC1", ["firm"]), PANEL.robust_cov("HC1", FIRMS.firm.tolist()))


def test_a_negative_variance_is_no_small_error():
    y = np.array([1, -1, -1, 1.1])
    fit, warning = said(xglm.fit(np.empty((4, 0)), y).robust, "HC0", {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    assert fit.cov[0, 0] < 0 and "negative variance" in warning
    assert np.isnan([fit.se[0], fit.wald_test([1]).p_value, fit.prediction(np.empty((1, 0))).lower[0]]).all()


def test_few_clusters_against_stata(xp):
    data = sm.datasets.grunfeld.load_pandas().data[:200]
    fit = xglm.fit(xp(data[["value", "capital"]]), xp(data.invest)).robust("HC1", data.firm, small_sample=True)
    wanted = stata.results_cluster.params_table[[2, 0, 1]]
    xp.close(fit.p_values, wanted[:, 3], 1e-4)
    xp.close(fit.conf_int(), wanted[:, 4:6], 1e-4)
    xp.close(fit.wald_test("x0, x1").p_value, stats.f.sf(stata.results_cluster.F, 2, 9), 1e-4)


def test_a_known_scale_gets_t_on_the_fewest_clusters_but_the_ratio_test_does_not():
    plain = xglm.fit_formula("accident ~ op_75_79", ships(), "poisson", exposure="service")
    fit = plain.robust("HC0", ["ship", "yr_con"], small_sample=True)
    assert_allclose(fit.p_values, 2 * stats.t.sf(abs(fit.z_values), 3))
    table = fit.margins()
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 3) * table.se)
    assert " t " in fit.summary() and "1 (known)" in fit.summary()
    for call in (lambda f: f.test(1), lambda f: f.test(1, "score"), lambda f: f.conf_int(method="profile")):
        assert_allclose(said(call, fit)[0], call(plain))
    assert_allclose(fit.robust().p_values, plain.robust().p_values)


@pytest.mark.parametrize("terms", ["firm", "C(firm, Sum)", "0 + firm", "firm + C(firm < 'G')"])
def test_hc1_does_not_count_a_nested_factor(terms):
    """So the errors are those of the regression within the firms, with a constant."""
    columns = ["invest", "value", "capital"]
    within = FIRMS[columns] - FIRMS.groupby("firm")[columns].transform("mean")
    wanted = said(xglm.fit(within[columns[1:]], within.invest).robust, "HC1", FIRMS.firm)[0].se[1:]
    fit = xglm.fit_formula(f"invest ~ {terms} + value + capital", FIRMS)
    assert_allclose(said(fit.robust, "HC1", "firm", small_sample=True)[0].se[-2:], wanted, 1e-6)
    assert_allclose(fit.robust_cov("HC1", "year", small_sample=True), fit.robust_cov("HC1", "year"))


def test_each_fit_counts_its_own_nested_levels():
    frame, formula = FIRMS.assign(late=FIRMS.year > 1944), "invest ~ value + firm"
    frame = frame.query("not (late and firm == 'IBM')")
    wanted = said(xglm.fit_formula(formula, frame.query("late")).robust, "HC1", "firm", True)[0].estimate("value").se
    for fits in (
        xglm.fit_formula(formula, frame, by="late"),
        xglm.fit_formula(formula, frame, weights=[~frame.late, frame.late]),
    ):
        assert_allclose(said(fits.robust, "HC1", "firm", True)[0].estimate("value").se[1], wanted, 1e-6)


def check_leverage_one(convert, host, kind):
    data = sample("poisson")
    x, y = np.c_[data["x"], np.arange(40) == 0], data["y"]
    fit, warning = said(xglm.fit(convert(x), convert(y) if host else y, "poisson").robust, kind)
    rest, host = xglm.fit(data["x"][1:], y[1:], "poisson").robust(kind), host or np.asarray
    assert "leverage 1" in warning
    assert_allclose(host(fit.se), [*rest.se, np.nan], 1e-5)
    assert_allclose(host(fit.cov), np.pad(rest.cov, (0, 1), constant_values=np.nan), 1e-5)
    assert_allclose(
        host(fit.prediction(convert(x[:2])).eta_se), [np.nan, *rest.prediction(data["x"][1:2]).eta_se], 1e-5
    )
    assert_allclose(host(fit.wald_test("x0, x1").statistic), rest.wald_test("x0, x1").statistic, 1e-5)
    assert np.isnan(host(fit.wald_test("x0, x2").statistic))


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_a_row_of_leverage_1_takes_only_its_own_coefficient(xp, kind):
    check_leverage_one(xp, xp.host, kind)


def test_likewise_in_a_sparse_design():
    check_leverage_one(sparse.csr_array, None, "HC3")


def test_observed_errors_allow_for_theta_as_statas_do(xp):
    data, wanted = ships(), counts.results_negbin_exposure_nonrobust
    fit = xglm.fit(
        xp(data[["yr_con", "op_75_79"]]), xp([data.accident] * 2), "negative_binomial", exposure=xp(data.service)
    )
    xp.close(fit.robust("observed").se, [wanted.bse[[2, 0, 1]]] * 2, 2e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_observed_errors_against_statsmodels(form):
    data = sample("gamma")
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(data["y"], with_ones(data["x"]), family, var_weights=data["weights"]).fit(tol=1e-13)
    fit = xglm.fit(form(data["x"]), data["y"], "gamma", "log", weights=data["weights"]).robust("observed")
    assert_allclose(fit.cov, np.linalg.inv(-peer.model.hessian(peer.params, peer.scale, observed=True)), 1e-5)
    assert "observed information" in fit.summary() and not said(fit.test, 1)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("observed", "firm"), "with groups"),
        (("observed", None, True), "for sandwiches"),
        (("HC1", ["firm", "planet"]), "no column 'planet'"),
        (("HC1", pd.DataFrame({"a": FIRMS.firm, "b": FIRMS.year.mask(FIRMS.year == 1950)})), "is missing"),
        (("HC1", []), "from 1 to"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(xglm.InputError, match=message):
        PANEL.robust(*arguments)
