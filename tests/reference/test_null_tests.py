"""`Fit.test`, `drop1` and the logs of p-values. Figures marked R are from R 4.2.2, MASS 7.3 and brglm2 0.9."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import xglm
from cases import MODELS, model, sample, with_ones
from libraries import jax_x64
from xglm_backends import reference

X = np.array(
    [
        [-1.2, -0.8, -0.5, -0.3, 0, 0.1, 0.4, 0.6, 0.9, 1.3, 1.5, 2],
        [0, 1, 0, 1, 1, 0, 0, 1, 0, 1, 1, 0],
        [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8],
    ]
).T
Y = np.array([1.0, 4, 0, 9, 2, 3, 12, 5, 7, 31, 9, 16])
TRIALS = np.array([10, 12, 8, 15, 20, 9, 14, 11, 13, 35, 12, 20])
WEIGHTS = np.array([1, 2, 1, 1, 0.5, 1, 2, 1, 1, 1, 3, 1])


@pytest.mark.parametrize(
    ("family", "link", "more", "ratio", "score", "p_value"),
    [  # R: anova with "LRT" and "Rao" over the dispersion, and the p-value of "LRT" or "F".
        ("poisson", "log", {}, 28.93268194, 24.74180372, 5.216124442e-07),
        ("poisson", "sqrt", {}, 21.27604508, 21.59808379, 2.398642438e-05),
        ("binomial", "probit", {"trials": TRIALS}, 21.97373318, 20.71285669, 1.692249783e-05),
        ("gamma", "log", {"y": Y + 1}, 8.841408383 / 2, 8.927916419 / 2, 0.05091506701),
        ("quasipoisson", "log", {}, 11.21142405 / 2, 9.587457322 / 2, 0.03006918902),
    ],
)
def test_against_r(family, link, more, ratio, score, p_value):
    fit = xglm.fit(**{"x": X, "y": Y, "weights": WEIGHTS} | more, family=family, link=link)
    test = fit.test([2, -1])
    assert_allclose([*test, test.log_p_value], [ratio, 2, p_value, np.log(p_value)], 1e-6)
    assert_allclose(fit.test([3, 2, 2], "score")[:2], [score, 2], 1e-5)
    assert fit.test([2, 3], "wald") == fit.wald_test(np.eye(4)[2:])


def test_a_batch_on_each_backend(xp):
    fit = xglm.fit(xp(X), xp([Y, Y[::-1], Y]), "poisson", weights=xp(WEIGHTS))
    other = xglm.fit(X, Y[::-1], "poisson", weights=WEIGHTS)
    for method, wanted in (("lr", 28.93268194), ("score", 24.74180372)):
        test, wanted = fit.test([2, 3], method), np.array([wanted, other.test([2, 3], method).statistic, wanted])
        xp.close(test.statistic, wanted, 1e-6)
        xp.close(test.log_p_value, -wanted / 2, 1e-6)


def test_theta_is_estimated_again_by_test_and_held_by_drop1(eager):
    fit = xglm.fit(eager(X), eager(Y), "negative_binomial")  # R: glm.nb.
    eager.close(fit.theta_se, 107.8796199, 1e-4)
    eager.close(fit.test([2, 3]).statistic, 11.74460856, 1e-6)
    weighted = xglm.fit(eager(X), eager(Y), "negative_binomial", weights=eager(WEIGHTS))
    eager.close(weighted.theta_se, 33.51263523, 1e-4)
    assert_allclose(weighted.drop1().statistic, [47.9235479410, 0.7704757876, 20.1352690292], 1e-5)


def test_anova_compares_the_likelihoods_of_estimated_thetas():
    assert_allclose(
        xglm.anova(*(xglm.fit(x, Y, "negative_binomial") for x in (X[:, 0], X))).statistic, 11.74460856, 1e-6
    )


def test_theta_se_without_data_and_at_the_ends():
    chunks = [(X[:5], Y[:5]), (X[5:], Y[5:])]
    assert_allclose(xglm.fit_chunks(chunks, "negative_binomial").theta_se, 107.8796199, 1e-4)
    assert xglm.fit(X[:, 0], np.full(12, 3), "negative_binomial").theta_se == np.inf
    assert xglm.fit(X, Y, xglm.NegativeBinomial(2)).theta_se is None


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_every_model_against_the_reference(family, link):
    data = sample(family, batch=(10,), n=25, p=3)
    fit = xglm.fit(**data, **model(family, link))
    ratio, score = fit.test([1, 3]), fit.test([1, 3], "score")
    per_df = 1 if family in ("binomial", "poisson") else 2
    for i in range(10):
        one = {name: values[i] for name, values in data.items()}
        full, null = (reference.fit(**one | {"x": x}, family=family, link=link) for x in (one["x"], one["x"][:, 1:2]))
        assert_allclose(ratio.statistic[i], (null.deviance - full.deviance) / full.scale / per_df, 1e-5, 1e-8)
    # Rao's statistic is what a weighted regression of the null fit's working residuals explains.
    null = xglm.fit(**data | {"x": data["x"][..., 1:2]}, **model(family, link))
    root = np.sqrt(null.working_weights)
    basis = np.linalg.qr(with_ones(data["x"]) * root[..., None])[0]
    explained = np.sum(np.einsum("bnp,bn->bp", basis, root * null.residuals("working")) ** 2, axis=1)
    assert_allclose(score.statistic, explained / fit.scale / per_df, 1e-5, 1e-8)


def test_separated_fits_have_ratio_and_score_tests():
    group, site = np.repeat([0.0, 1], 6), np.tile([0.0, 0, 1], 4)
    y = np.array([3, 5, 0, 4, 4, 0, 0, 0, 0, 0, 0, 0])
    with pytest.warns(xglm.FitWarning, match="SEPARATED"):
        fit = xglm.fit(np.c_[site, group], y, "poisson")
    # Without the site's rows, 16 counts fall in one of two equal groups.
    assert_allclose([fit.test(2)[:2], fit.test(2, "score")[:2]], [[32 * np.log(2), 1], [16, 1]])
    assert np.isnan(fit.test(2, "wald").p_value)


def test_each_fit_keeps_its_own_rows_and_a_bad_one_harms_no_other():
    candidates = np.stack([X[:, 2], X[:, 2], X[:, 0], X[:, 2]])
    candidates[1, 3], candidates[3, 0] = np.nan, np.inf
    with pytest.warns(xglm.FitWarning):
        scan = xglm.scan(X[:, :2], candidates, Y, "poisson", missing="drop", invalid="flag")
    kept = np.arange(12) != 3
    for method in ("lr", "score"):
        wanted = [xglm.fit(X[rows], Y[rows], "poisson").test(-1, method).statistic for rows in (slice(None), kept)]
        test = scan.test(-1, method)
        assert_allclose(test.statistic, [*wanted, np.nan, np.nan])
        assert test.df.tolist() == [1, 1, 0, 0]


def test_the_intercept_and_every_coefficient():
    fit = xglm.fit(X + 100, Y, "poisson")
    assert_allclose(fit.test(0).statistic, xglm.fit(X + 100, Y, "poisson", intercept=False).deviance - fit.deviance)
    assert_allclose(fit.test(range(4))[:2], [2 * np.sum(special.xlogy(Y, Y) - Y + 1) - fit.deviance, 4])


def test_names_and_terms():
    frame = pd.DataFrame({"y": Y, "a": X[:, 0], "g": list("uvw") * 4})
    fit = xglm.fit_formula("y ~ a * g", frame, "poisson")
    assert fit.test("g") == fit.test([2, 3]) == fit.test(["g[T.v]", 3])
    assert fit.test("g : a") == fit.test(np.array([4, 5])) == tuple(fit.drop1().loc[0, ["statistic", "df", "p_value"]])


@pytest.mark.parametrize(
    ("which", "message"),
    [
        (4, "4 coefficients"),
        (-5, "4 coefficients"),
        ([], "empty"),
        ("intercept", "Did you mean 'Intercept'"),
        (1.0, "indices"),
        (True, "indices"),
    ],
)
def test_a_wrong_choice_is_refused(which, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(X, Y, "poisson").test(which)


def test_what_cannot_be_refitted_is_refused():
    deficient = xglm.fit(np.c_[X[:, 1], 1 - X[:, 1]], Y, "poisson")
    for fit, message in [
        (xglm.fit(X, Y, "poisson", ridge=1), "ridge"),
        (xglm.fit(X, Y, "poisson").without_data(), "needs the data"),
        (deficient.constrain([0, 1, 1]), "only Wald"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            fit.test(1)
        assert np.isfinite(fit.test(1, "wald").p_value)


def penalised_deviance(design, y, coef):
    eta = design @ coef
    information = design.T * special.expit(eta) * special.expit(-eta) @ design
    return 2 * np.sum(np.logaddexp(0, eta) - y * eta) - np.linalg.slogdet(information)[1]


@pytest.mark.parametrize("which", [[1], [2, 3], [0]])
def test_the_penalised_ratio(eager, which):
    x, y = X + np.array([0, 0, 30]), Y > 4
    fit, design = xglm.fit(eager(x), eager(y), "binomial", firth=True), with_ones(x)
    eager.close(fit.coef[1:], [2.65456531424, 0.08072057704, -0.44296413314], 1e-4)  # R: brglm2.
    free = np.delete(np.eye(4), which, axis=1)
    null = optimize.minimize(
        lambda b: penalised_deviance(design, y, free @ b), np.zeros(4 - len(which)), method="Powell", tol=1e-12
    )
    eager.close(fit.test(which).statistic, null.fun - penalised_deviance(design, y, eager.host(fit.coef)), 1e-5, 1e-7)


def test_drop1_on_firth_fits_ignores_columns_that_add_nothing():
    plain = xglm.fit(X, Y > 4, "binomial", firth=True)
    padded = xglm.fit(np.c_[X, 0 * Y, X[:, 2]], Y > 4, "binomial", firth=True)
    table = padded.drop1()
    assert table.df.tolist() == [1, 1, 0, 0, 0]
    assert_allclose(table.statistic[:2], [plain.test(j).statistic for j in (1, 2)], 1e-5, 1e-7)
    assert_allclose(padded.test([3, 4, 5]), plain.test(3), 1e-5)


@pytest.mark.parametrize(
    ("name", "arguments", "wanted"),
    [  # R: pchisq and pf with log.p=TRUE.
        ("log_chdtrc", (1, 5000), -2504.484588),
        ("log_chdtrc", (2000, 3e4), -11298.96183),
        ("log_chdtrc", (4, 3), -0.5837092681),
        ("log_chdtrc", (4, np.inf), -np.inf),
        ("log_fdtrc", (3, 40, 1e30), -1328.108621),
        ("log_fdtrc", (1, 2000, 4000), -1102.436173),
        ("log_fdtrc", (7, 1e4, 900), -2425.182935),
    ],
)
def test_log_tails(eager, name, arguments, wanted):
    from xglm_backends import backend_of

    arrays = [eager([value]) for value in arguments]
    with backend_of(arrays[0]).running(arrays[0]):
        eager.close(backend_of(arrays[0]).special(name, *arrays), [wanted], 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_log_p_values_outlast_underflow(eager, dtype):
    fit = xglm.fit(eager(X, dtype), eager(1000 * Y, dtype), "poisson")
    z, test = eager.host(fit.z_values).astype(float), fit.test(1)
    assert eager.host(fit.p_values)[1] == eager.host(test.p_value) == 0
    eager.close(fit.log_p_values, np.log(2) + stats.norm.logsf(np.abs(z)), 1e-5)
    eager.close(test.log_p_value, np.log(2) + stats.norm.logsf(float(eager.host(test.statistic)) ** 0.5), 1e-5)
    normal = xglm.fit(eager(X, dtype), eager(Y, dtype))
    eager.close(normal.log_p_values, np.log(eager.host(normal.p_values)), 1e-5)


def test_a_test_is_still_a_triple_and_keeps_its_log():
    test = xglm.fit(X, 1000 * Y, "poisson").test(1)
    assert test._fields == ("statistic", "df", "p_value")
    assert len(test) == 3
    assert -np.inf < test.log_p_value == pickle.loads(pickle.dumps(test)).log_p_value


def test_a_test_passes_through_jit():
    test = jax_x64().jit(lambda y: xglm.fit(X, y, "poisson").wald_test([0, 1, 0, 0]))(1000 * Y)
    assert_allclose(test.log_p_value, xglm.fit(X, 1000 * Y, "poisson").log_p_values[1], 1e-6)


def test_anova_warns_of_different_offsets():
    offset = X[:, 2] / 10
    large = xglm.fit(X[:, :2], Y, "poisson", offset=offset)
    for other in (None, offset[::-1], offset + 1e-3):
        for small in (fit := xglm.fit(X[:, 0], Y, "poisson", offset=other), fit.without_data()):
            with pytest.warns(xglm.FitWarning, match="different offsets"):
                xglm.anova(small, large)
    assert xglm.anova(xglm.fit(X[:, 0], Y, "poisson", offset=offset), large) == pytest.approx(large.test(2))


@pytest.mark.parametrize(("dtype", "shift"), [("float32", 2015), ("float32", 2_460_000), ("float64", 1.7e9)])
def test_the_score_test_does_not_depend_on_where_a_column_starts(dtype, shift):
    x, y = np.arange(6.0).repeat(2), np.array([1, 0, 2, 1, 2, 3, 4, 3, 6, 5, 8, 9.0])
    fit = xglm.fit((x + shift).astype(dtype), y.astype(dtype), "poisson")
    slope = np.sum((x - 2.5) * y) ** 2 / np.sum((x - 2.5) ** 2)
    assert_allclose([fit.test(j, "score").statistic for j in (1, [0, 1])], [slope / y.mean(), slope + 32**2 / 12], 1e-4)
