"""`Fit.robust`: the sandwich reaches every Wald figure, and no other."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import xglm
from cases import SUM_TO_ZERO, TABLE, sample, with_ones
from libraries import jax_x64

DATA = sample("negative_binomial", batch=(2,), n=60)
X, Y, CLUSTERS = DATA["x"], DATA["y"], np.arange(60) // 5
FRAME = pd.DataFrame({"u": X[0, :, 0], "v": X[0, :, 1], "y": Y[0], "firm": [f"f{k}" for k in CLUSTERS]})
FRAME = FRAME.assign(half=FRAME.index % 2).set_axis(FRAME.index[::-1])


@pytest.mark.parametrize("clustered", [False, True])
def test_against_statsmodels(xp, clustered):
    plain = xglm.fit(xp(X), xp(Y), "poisson")
    fit = plain.robust("HC1", CLUSTERS) if clustered else plain.robust()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}} if clustered else {"cov_type": "HC0"}
    peers = [
        sm.GLM(y, with_ones(x), sm.families.Poisson()).fit(tol=1e-13, **options) for x, y in zip(X, Y, strict=True)
    ]
    new = [peer.get_prediction(with_ones(X[0, :4])) for peer in peers]
    xp.close(fit.cov, [peer.cov_params() for peer in peers], 1e-4)
    xp.close(fit.se, [peer.bse for peer in peers], 1e-5)
    xp.close(fit.p_values[:, 1:], [peer.pvalues[1:] for peer in peers], 1e-4)
    xp.close(fit.conf_int(), [peer.conf_int() for peer in peers], 1e-4)
    xp.close(fit.estimate("x0 - x1").se, [peer.t_test("x1 - x2").sd.item() for peer in peers], 1e-5)
    xp.close(fit.test([1, 2], "wald").statistic, [p.wald_test("x1, x2", scalar=True).statistic for p in peers], 1e-4)
    xp.close(fit.prediction(xp(X[0, :4])).lower, [one.conf_int()[:, 0] for one in new], 1e-5)
    xp.close(fit[1].without_data().se, peers[1].bse, 1e-5)
    np.testing.assert_allclose(fit.to_frame().se, np.ravel([peer.bse for peer in peers]), 1e-5)
    for name in ("coef", "scale", "aic", "cooks_distance"):
        xp.close(getattr(fit, name), getattr(plain, name), 1e-12)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_least_squares_keeps_students_law(kind):
    fit = xglm.fit(X[0] + 2000, Y[0]).robust(kind)
    peer = sm.OLS(Y[0], with_ones(X[0] + 2000)).fit(cov_type=kind, use_t=True)
    np.testing.assert_allclose([fit.se, fit.p_values], [peer.bse, peer.pvalues], 1e-6)
    assert f"robust, {kind}" in fit.summary() and f"{peer.bse[1]:.5g}" in fit.summary()


@pytest.mark.parametrize("library", [lambda frame: frame.copy(), pl.from_pandas])
def test_a_formula_names_its_clusters(library):
    frame = library(FRAME)
    fit, halves = (xglm.fit_formula("y ~ u + v", frame, "poisson", by=by) for by in (None, "half"))
    np.testing.assert_allclose(fit.robust(groups="firm").cov, fit.robust_cov(groups=CLUSTERS))
    wanted = xglm.fit(X[0, 1::2], Y[0, 1::2], "poisson").robust(groups=CLUSTERS[1::2]).se
    for member in (
        halves.robust(groups="firm")[1],
        halves[1].robust(groups="firm"),
        halves[::-1][0].robust(groups="firm"),
    ):
        np.testing.assert_allclose(member.se, wanted, 1e-5)
    assert "clustered by firm" in member.summary()
    with pytest.raises(xglm.InputError, match="no column 'frim'"):
        fit.robust(groups="frim")


def test_later_changes_to_the_frame_do_not_reach_the_clusters():
    frame = FRAME.copy()
    fit = xglm.fit_formula("y ~ u", frame, "poisson")
    frame.loc[:30, "firm"] = "one"
    np.testing.assert_allclose(fit.robust(groups="firm").se, fit.robust(groups=CLUSTERS).se)


def test_too_few_clusters_give_no_test():
    fit = xglm.fit(X, Y, "poisson")
    two = fit.robust(groups=CLUSTERS % 2)
    with pytest.warns(xglm.FitWarning, match="one cluster"):
        one = fit.robust(groups=0 * CLUSTERS)
    assert np.isfinite(two.test(1, "wald").p_value).all() and np.isnan(two.test([1, 2], "wald").p_value).all()
    assert np.isnan(one.se).all() and np.isnan(one.prediction(X[0]).lower).all() and one.estimable.all()


def test_what_fits_itself_has_no_robust_error():
    with pytest.warns(xglm.FitWarning, match="for each cluster"):
        assert np.isnan(xglm.fit_formula("y ~ firm", FRAME, "poisson").robust("HC1", "firm").p_values).all()
    with pytest.warns(xglm.FitWarning, match="leverage 1"):
        fit = xglm.fit(np.eye(2)[[0, 0, 0, 1]], [1, 2, 6, 4], intercept=False).robust()
    np.testing.assert_allclose(fit.se, [14**0.5 / 3, np.nan])


def test_constraints_and_the_sandwich_commute():
    fit = xglm.fit(**TABLE, family="poisson")
    first, second = fit.robust().constrain(SUM_TO_ZERO), fit.constrain(SUM_TO_ZERO).robust()
    coding = np.c_[TABLE["x"][:, :2] - TABLE["x"][:, 2:3], TABLE["x"][:, 3:7] - TABLE["x"][:, 7:]]
    wanted = sm.GLM(TABLE["y"], with_ones(coding), sm.families.Poisson()).fit(tol=1e-13, cov_type="HC0").bse
    np.testing.assert_allclose([one.se[[0, 1, 2, 4, 5, 6, 7]] for one in (first, second)], [wanted] * 2, 1e-5)


def test_a_separated_fit_keeps_its_limit():
    gone = np.arange(60) < 8
    with pytest.warns(xglm.FitWarning):
        fit = xglm.fit(np.c_[X[0], gone], Y[0] * ~gone, "poisson").robust("HC1")
    np.testing.assert_allclose(fit.se, [*xglm.fit(X[0, 8:], Y[0, 8:], "poisson").robust("HC1").se, np.inf], 1e-5)


def test_what_rests_on_the_likelihood_says_so():
    fit = xglm.fit(X, Y, "poisson").robust()
    for call in (lambda: fit.test(1), fit.drop1, fit.anova, lambda: fit.conf_int(method="profile")):
        with pytest.warns(xglm.FitWarning, match="not the sandwich"):
            call()


def test_under_jit_and_grad():
    jax = jax_x64()

    def error(y):
        return xglm.fit(X[0], y, "poisson").robust("HC1", CLUSTERS).se[1]

    step = 1e-4 * (np.arange(60) == np.argmax(Y[0]))
    slope = jax.jit(jax.grad(error))(Y[0])
    assert slope @ step == pytest.approx((error(Y[0] + step) - error(Y[0] - step)) / 2, rel=1e-3)
