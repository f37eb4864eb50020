"""`exposure=` is an offset of its logarithm."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import xglm
from cases import with_ones
from libraries import jax_x64
from xglm.sklearn import GLMRegressor

RNG = np.random.default_rng(0)
X, YEARS = RNG.normal(size=(60, 2)), RNG.uniform(0.2, 5, (2, 60))
Y = RNG.poisson(YEARS * np.exp(0.3 * X[:, 0]))
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "years": YEARS[0], "y": Y[0], "half": np.arange(60) % 2})
PEER = [
    sm.GLM(y, with_ones(X), sm.families.Poisson(), offset=np.full(60, 0.1), exposure=years).fit(tol=1e-13)
    for y, years in zip(Y, YEARS, strict=True)
]


def test_against_statsmodels(xp):
    fit = xglm.fit(xp(X), xp(Y), "poisson", exposure=xp(YEARS), offset=0.1)
    for name, theirs in {"coef": "params", "se": "bse", "fitted": "mu", "null_deviance": "null_deviance"}.items():
        xp.close(getattr(fit, name), [getattr(peer, theirs) for peer in PEER], 1e-5)
    xp.close(fit.predict(xp(X), 0.1, exposure=xp(YEARS)), fit.fitted)
    xp.close(fit.prediction(xp(X), exposure=3).upper, 3 * xp.host(fit.prediction(xp(X)).upper))
    xp.close(fit.diagnostics(xp(X), xp(Y), offset=0.1, exposure=xp(YEARS)).residuals, fit.residuals())


@pytest.mark.parametrize(
    "make",
    [
        lambda: xglm.scan(X[:, 0], X[None, :, 1], Y, "poisson", exposure=YEARS, offset=0.1),
        lambda: xglm.fit(X, Y, "poisson", exposure=da.from_array(YEARS, (1, 25)), offset=0.1),
        lambda: xglm.fit(X, Y, "poisson", exposure=YEARS, offset=da.full(60, 0.1, chunks=25)),
        lambda: xglm.fit(da.from_array(X, 25), Y, "poisson", exposure=YEARS, offset=0.1),
        lambda: xglm.fit_chunks(
            [xglm.Chunk(X[r], Y[:, r], exposure=YEARS[:, r])._replace(offset=0.1) for r in np.split(np.arange(60), 2)],
            "poisson",
        ),
    ],
)
def test_every_path(make):
    fit = make()
    np.testing.assert_allclose(fit.coef, [peer.params for peer in PEER], 1e-5)
    assert "Exposure" in fit[0].summary()


def test_a_formula_keeps_the_column():
    fit = xglm.fit_formula("y ~ .", FRAME.drop(columns="half"), "poisson", exposure="years", offset=0.1)
    np.testing.assert_allclose(fit.coef, PEER[0].params, 1e-6)
    np.testing.assert_allclose(fit.predict(FRAME, 0.1), PEER[0].mu, 1e-6)
    np.testing.assert_allclose(fit.predict(FRAME[["a", "b"]], 0.1, exposure=1), PEER[0].mu / YEARS[0], 1e-6)
    with pytest.raises(xglm.InputError, match="no column 'years'"):
        fit.predict(FRAME[["a", "b"]], 0.1)
    halves = xglm.fit_formula("y ~ a", FRAME, "poisson", exposure="years", by="half")
    np.testing.assert_allclose(halves.predict(FRAME), halves.fitted)


def test_rows_that_lack_an_exposure_get_a_warning():
    for fit in (
        xglm.fit_formula("y ~ a", FRAME, "poisson", exposure=YEARS[0]),
        xglm.fit(FRAME[["a"]], FRAME.y, "poisson", exposure=FRAME.years),
    ):
        with pytest.warns(xglm.FitWarning, match="had an exposure"):
            np.testing.assert_allclose(fit.predict(FRAME) * YEARS[0], fit.fitted)


def test_an_exposure_on_top_of_an_offset_gets_a_warning():
    fit = xglm.fit_formula("y ~ a + offset(log(years))", FRAME, "poisson")
    with pytest.warns(xglm.FitWarning, match="on top of its offset"):
        fit.predict(FRAME, exposure=1)
    np.testing.assert_allclose(fit.predict(FRAME, 0, exposure="years"), fit.fitted)


def test_cloglog_gives_the_chance_of_any_event():
    fit = xglm.fit(X, Y > 0, "binomial", "cloglog", exposure=YEARS)
    np.testing.assert_allclose(1 - fit.predict(X, exposure=3), (1 - fit.predict(X)) ** 3)


@pytest.mark.parametrize("value", [0, -2, np.inf])
def test_a_bad_exposure_is_never_taken_as_missing(value):
    years = YEARS.copy()
    years[1, 7] = value
    with pytest.raises(xglm.InputError, match=r"exposure\[1, 7\] is .* positive"):
        xglm.fit(X, Y, "poisson", exposure=years, missing="drop")
    with pytest.raises(xglm.InputError, match=r"\[1, 7\], with the log of the exposure"):
        xglm.fit(X, Y, "poisson", exposure=da.from_array(years, 30), missing="drop")
    with pytest.warns(xglm.FitWarning):
        fit = xglm.fit(X, Y, "poisson", exposure=years, missing="drop", invalid="flag")
    assert fit.status.tolist() == [0, xglm.Status.INVALID_DATA]


def test_missing_exposures_and_other_links():
    years = np.where(np.arange(60) == 0, np.nan, YEARS[0])
    with pytest.raises(xglm.InputError, match=r"exposure\[0\] is nan"):
        xglm.fit(X, Y[0], "poisson", exposure=years)
    wanted = xglm.fit(X[1:], Y[0, 1:], "poisson", exposure=years[1:]).coef
    np.testing.assert_allclose(xglm.fit(X, Y[0], "poisson", exposure=years, missing="drop").coef, wanted, 1e-6)
    with pytest.raises(xglm.InputError, match="log and cloglog links, not logit"):
        xglm.fit(X, Y > 0, "binomial", exposure=YEARS)


def test_the_derivative_in_the_exposure():
    jax = jax_x64()
    slope = jax.grad(lambda c: xglm.fit(X, Y[0], "poisson", exposure=c * YEARS[0]).coef[0])(2.0)
    assert slope == pytest.approx(-0.5)


def test_the_regressor():
    model = make_pipeline(StandardScaler(), GLMRegressor("poisson")).fit(X, Y[0], glmregressor__exposure=YEARS[0])
    np.testing.assert_allclose(model.predict(X, exposure=YEARS[0]), PEER[0].mu, 1e-6)
    with pytest.warns(xglm.FitWarning, match="fitted with an exposure"):
        np.testing.assert_allclose(model.predict(X), PEER[0].mu / YEARS[0], 1e-6)
    wanted = 1 - np.sum((Y[0] - PEER[0].mu) ** 2) / np.var(Y[0]) / 60
    assert model[-1].score(model[0].transform(X), Y[0], exposure=YEARS[0]) == pytest.approx(wanted)
