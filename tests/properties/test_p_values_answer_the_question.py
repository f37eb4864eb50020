"""A p-value answers the question that was asked, or is withheld."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import xglm
from outcomes import said
from xglm import Status

GROUPS = pd.DataFrame({"g": np.repeat(list("abcd"), 3), "y": [40, 44, 39, 52, 47, 50, 52, 47, 50, 31, 36, 33]})
FIT = xglm.fit_formula("y ~ g", GROUPS, "poisson")


@pytest.mark.parametrize("contrast", [[0, 1, -1, 0], np.array([0, 0, 1, 0]), (0, 1, 1, -2), [0, 0.5, 0.5, -1]])
def test_a_contrast_is_not_read_as_indices(contrast):
    with pytest.raises(xglm.InputError, match="wald_test"):
        FIT.test(contrast)
    assert FIT.wald_test(contrast).df == 1


@pytest.mark.parametrize("which", [[1, -1, 0], {"g[T.b]": 1, "g[T.c]": 2}])
def test_what_could_be_either_gets_a_warning(which):
    assert "wald_test" in said(FIT.test, which)[1]


@pytest.mark.parametrize(("which", "df"), [([0, 1, 2, 3], 4), ([1, -1], 2), ([0, -1], 2), ([-3, -2, -1], 3), (0, 1)])
def test_plain_indices_get_none(which, df):
    assert FIT.test(which).df == df


def test_a_term_and_a_reference_level_in_a_contrast():
    assert FIT.wald_test("g") == FIT.wald_test(np.eye(4)[1:])
    for wrong in ("g[T.b] - g[T.a]", "g[a]", {"g[T.a]": 1}):
        with pytest.raises(xglm.InputError, match="reference level"):
            FIT.estimate(wrong)
    assert FIT.estimate("g[T.b]").value == pytest.approx(np.log(149 / 123))
    with pytest.raises(xglm.InputError, match=r"term 'g'.*g\[T.b\]"):
        FIT.wald_test("g - Intercept")


def test_every_test_that_ignores_a_sandwich_says_so():
    small, robust = xglm.fit_formula("y ~ 1", GROUPS, "poisson"), FIT.robust("HC1")
    for call in (
        lambda: xglm.anova(small, robust),
        lambda: xglm.anova(small.robust(), FIT),
        robust.drop1,
        robust.anova,
    ):
        assert 'method="wald" in test()' in said(call)[1]
    peer = sm.GLM(GROUPS.y, np.c_[np.ones(12), pd.get_dummies(GROUPS.g).iloc[:, 1:]], sm.families.Poisson())
    wanted = peer.fit(cov_type="HC0").wald_test(np.eye(4)[1:], scalar=True).statistic
    assert FIT.robust().test("g", method="wald").statistic == pytest.approx(wanted, 1e-5)


EXACT = {
    "everyone has the event": ("poisson", np.ones(29), {}),
    "a curve": ("poisson", np.exp(3 * np.arange(29) / 29), {}),
    "small rates": ("quasipoisson", np.full(29, 1e-9), {}),
    "equal shares": ("binomial", np.full(29, 3.0), {"trials": 10}),
    "a line": ("gaussian", 5 + np.arange(29) / 7, {}),
    "float32": ("gamma", np.full(29, 0.3, np.float32), {}),
}


@pytest.mark.parametrize("groups", [None, np.arange(29) // 3])
@pytest.mark.parametrize("name", EXACT)
def test_an_exact_fit_has_no_robust_errors(name, groups):
    family, y, options = EXACT[name]
    noisy = y * np.random.default_rng(0).uniform(0.99, 1.01, 29).astype(y.dtype)
    robust, text = said(xglm.fit(np.arange(29), np.stack([y, noisy]), family, **options).robust, "HC0", groups)
    assert np.isnan(robust.p_values[0]).all() and np.isfinite(robust.p_values[1]).all() and "exact fit" in text


def test_an_exact_sparse_fit_has_none_either():
    x = sparse.csr_array(np.eye(6)[np.arange(60) % 6, 1:])
    assert np.isnan(said(xglm.fit(x, np.full(60, 2.0), "poisson").robust)[0].se).all()


def test_small_but_real_residuals_keep_their_robust_errors():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=50), 1e-3 * rng.normal(size=50)
    wanted = sm.OLS(noise, sm.add_constant(x)).fit(cov_type="HC0").bse
    np.testing.assert_allclose(xglm.fit(x, 1e7 + x + noise).robust().se, wanted, 1e-4)


def test_diagnostics_warn_of_a_row_that_is_not_estimable():
    fit = xglm.fit_formula("y ~ g", GROUPS, "poisson", weights=GROUPS.g != "a")
    assert "row 0 and 2 more is not estimable" in said(fit.diagnostics, GROUPS)[1]
    assert not said(fit.diagnostics, GROUPS[3:])[1]


@pytest.mark.parametrize(
    "interval",
    [
        FIT.conf_int,
        lambda level: FIT.robust().conf_int(level),
        lambda level: FIT.conf_int(level, "profile"),
        lambda level: FIT.to_frame(level),
        lambda level: FIT.prediction(GROUPS, level=level),
    ],
)
def test_alpha_in_the_place_of_a_level(interval):
    assert "pass level=0.95" in said(interval, 0.05)[1]
    assert not said(interval, 0.95)[1] and not said(interval, 0.5)[1]


@pytest.mark.parametrize(("family", "test"), [("gaussian", "wald"), ("poisson", "score"), ("poisson", "lr")])
def test_calls_are_filled_from_the_rows_in_use(family, test, eager):
    """Each trait lacks other people, who also differ in their doses."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 2)), rng.poisson(3, (2, 1, 300)).astype(float)
    y[0, 0, 200:] = y[1, 0, :50] = x[60:70, 0] = np.nan
    weights = 1.0 * (np.arange(300) % 17 > 0)
    doses = rng.binomial(2, np.linspace(0.02, 0.9, 300), (3, 300)).astype(float)
    doses[0, :200], doses[:, 100:130] = 0, np.nan
    found = xglm.associate(eager(x), eager(doses), eager(y), family, test=test, weights=eager(weights), missing="mean")
    for trait, got in zip(y[:, 0], eager.host(found.p_value), strict=True):
        used = ~np.isnan(trait + x[:, 0]) & (weights > 0)
        filled = pd.DataFrame(doses[:, used].T).pipe(lambda frame: frame.fillna(frame.mean())).to_numpy().T
        np.testing.assert_allclose(got, xglm.associate(x[used], filled, trait[used], family, test=test).p_value, 1e-5)
    assert np.isnan(eager.host(found.p_value)[0, 0])


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_a_candidate_that_is_constant_but_for_rounding_is_not_tested(family):
    rng = np.random.default_rng(10)
    x, y = rng.normal(size=(600, 2)), rng.random(600) < 0.2
    constants = np.repeat(np.round(rng.uniform(0.001, 2, (40, 1)), 3), 600, axis=1)
    with_holes = np.where(rng.random(constants.shape) < 0.05, np.nan, constants)
    assert np.isnan(xglm.associate(x, with_holes, y, family, missing="mean").coef).all()
    for carriers in (np.arange(600) < 30, ~y & (np.arange(600) < 30)):
        nearly = np.where(carriers, np.nextafter(constants, 9), constants)
        assert (xglm.scan(x, nearly, y, family).rank == 3).all() and xglm.scan(x, nearly[0], y, family).rank == 3


@pytest.mark.parametrize("trace", ["filled", "imputed", "major allele"])
def test_the_fallback_sees_through_traces_of_a_dose(trace):
    rng = np.random.default_rng(0)
    x, y, doses = rng.normal(size=(3000, 2)), rng.random(3000) < 0.05, np.zeros(3000)
    doses[np.flatnonzero(y)[:12]] = 1
    others = (rng.random(3000) < 0.02) & (doses == 0)
    doses[others] = rng.uniform(0, 0.03, others.sum()) if trace == "imputed" else np.nan
    doses = 2 - doses if trace == "major allele" else doses
    got, wanted = (xglm.associate(x, doses, y, "binomial", firth=firth, missing="mean") for firth in ("fallback", True))
    assert got.firth and got.p_value == pytest.approx(wanted.p_value) and got.p_value < 1e-3


@pytest.mark.parametrize("test", ["wald", "lr"])
@pytest.mark.parametrize("where", ["no cases", "a stratum without cases", "the cases are uncalled"])
def test_firths_penalty_makes_no_hit_out_of_nothing(where, test):
    rng = np.random.default_rng(0)
    male, doses = np.arange(6000) % 2, np.zeros((2, 6000))
    cases = (rng.random(6000) < 0.1) & (male == 1) & (where != "no cases")
    doses[0, [0, 2, 4]] = 1  # Women.
    doses[1, np.flatnonzero(cases)[:4]] = doses[1, 6] = 1
    if where == "the cases are uncalled":
        doses[0, cases], male = np.nan, None
    for firth in ("fallback", True):
        found, text = said(xglm.associate, male, doses, cases, "binomial", test=test, firth=firth, missing="drop")
        assert found.status[0] == Status.SEPARATED and "say nothing of the candidate" in text
        assert np.isnan(found.p_value[0]) == (firth == "fallback")
        if where == "a stratum without cases":
            assert found.status[1] == 0 and found.firth[1] and found.p_value[1] < 0.01


def test_traces_of_a_dose_do_not_found_a_hit_in_a_stratum_without_cases():
    rng = np.random.default_rng(0)
    site, doses = np.arange(2000) < 1000, 1.0 * (np.arange(2000) < 3)
    cases = (rng.random(2000) < 0.1) & ~site
    candidates = [np.where(np.arange(2000) < 1960, doses, np.nan), doses + rng.uniform(0, 0.01, 2000)]
    found = said(xglm.associate, site, candidates, cases, "binomial", firth="fallback", missing="mean")[0]
    assert np.isnan(found.p_value).all() and (found.status == Status.SEPARATED).all()


def test_the_fallback_leaves_continuous_candidates_alone():
    rng = np.random.default_rng(0)
    x, y, methylation = rng.normal(size=300), rng.random(300) < 0.3, rng.beta(2, 12, (100, 300))
    assert not xglm.associate(x, methylation, y, "binomial", firth="fallback").firth.any()
