"""`design`, `nobs`, `dfbeta`, `simulate`, levels that the fit never saw, and what the summary says of the rows."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import xglm
from cases import sample, with_ones
from outcomes import said
from real_data import R, births, ships

BIRTHS = births()
FORMULA = "low ~ C(smoke) * race + ns(age, df=3) + log(lwt) + C(smoke):lwt"
FIT = xglm.fit_formula(FORMULA, BIRTHS, "binomial", weights="w", missing="drop")


def test_the_design_gives_the_linear_predictor():
    for design in (FIT.design(), FIT.design(BIRTHS), FIT.design(pl.from_pandas(BIRTHS).drop("low", "w"))):
        assert design.shape == (189, len(FIT.names)) and np.isnan(design[4]).all()
        assert_allclose(design @ FIT.coef, FIT.linear_predictor)
    fit = xglm.fit_formula("accident ~ 0 + C(ship)", ships(), "poisson", exposure="service")
    assert fit.design({"ship": [2]}).tolist() == [[0, 1, 0, 0, 0]]


def test_the_design_and_the_count_of_arrays(xp):
    x, copies = sample("poisson", batch=(2,), p=3)["x"], np.arange(40) % 3
    fit = xglm.fit(xp(x), xp(x[..., 1] ** 2), columns=[2, 0], frequencies=xp(copies))
    xp.close(fit.design(), with_ones(x[..., [2, 0]]))
    xp.close(fit.design(xp(x[0])), with_ones(x[0][:, [2, 0]]))
    xp.close(fit.nobs, [copies.sum()] * 2)


def test_dfbeta_against_r():
    ours = ["Intercept", "C(smoke)[T.1]", "race[T.other]", "race[T.white]", "log(lwt)", "C(smoke)[T.1]:race[T.white]"]
    theirs = ["(Intercept)", "smoke1", "raceother", "racewhite", "log(lwt)", "smoke1:racewhite"]
    wanted = pd.DataFrame(R["dfbeta"]["values"], columns=R["dfbeta"]["names"])[theirs]
    got = pd.DataFrame(FIT.dfbeta, columns=FIT.names)[ours]
    assert_allclose(got.drop(index=4)[:8], wanted, 1e-4)
    assert not got.loc[4].any() and FIT.nobs == 186


def test_dfbeta_of_least_squares_is_exact(xp):
    data = sample("gamma", batch=(2,), n=12)
    x, y = data["x"] + 100, data["y"]
    left_out = xglm.fit(x[:, None], y[:, None], weights=1 - np.eye(12)).coef
    xp.close(xglm.fit(xp(x), xp(y)).dfbeta, xglm.fit(x, y).coef[:, None] - left_out, 1e-6, 1e-8)


def test_dfbeta_of_every_source():
    x, y = BIRTHS[["age", "smoke"]].to_numpy(float), BIRTHS.low.to_numpy()
    wanted = xglm.fit(x, y, "binomial").dfbeta
    for own in (sparse.csr_array(x), da.from_array(x, (50, 2))):
        assert_allclose(xglm.fit(own, y, "binomial").dfbeta, wanted, 1e-4, 1e-8)
    fits = xglm.fit_formula("low ~ age + smoke", BIRTHS, "binomial", by="race")
    assert_allclose(fits.dfbeta[BIRTHS.race == "other"], fits["other"].dfbeta, 1e-6)
    alone = xglm.fit(np.c_[x, np.arange(189) == 0], BIRTHS.bwt).dfbeta
    assert_allclose(alone[0], [0, 0, 0, np.nan])


@pytest.mark.parametrize(
    "family",
    ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "tweedie", xglm.Tweedie(1.2)],
)
def test_draws_have_the_models_means_and_variances(family):
    data = sample(family, batch=(2,), n=30) | {"weights": 1.0 + np.arange(30) % 3}
    data["y"][:, ::4] *= family != "tweedie"
    fit = said(xglm.fit, **data, family=family, link=None if family == "binomial" else "log")[0]
    draws, wanted = fit.simulate(20_000, 0), fit.prediction(**{k: v for k, v in data.items() if k != "y"}, future=True)
    variance = wanted.mean_se**2 - fit.prediction(data["x"], data["offset"], data.get("trials")).mean_se ** 2
    assert draws.shape == (20_000, 2, 30)
    assert np.abs((draws.mean(axis=0) - fit.fitted) / np.sqrt(variance / 20_000)).max() < 4.5
    assert_allclose(draws.var(axis=0), variance, 0.12)


def test_draws_are_seeded_and_can_be_fitted(xp):
    data = sample("binomial")
    del data["weights"]
    fit = xglm.fit(**xp.all(**data), family="binomial")
    draws = fit.simulate(400, seed=5)
    xp.close(draws, xglm.fit(**data, family="binomial").simulate(400, np.random.default_rng(5)))
    assert not np.any(xp.host(draws) % 1)
    refits = xglm.fit(**xp.all(**data) | {"y": draws}, family="binomial")
    assert_allclose(xp.host(refits.coef).std(axis=0), xp.host(fit.se), 0.15)


def test_draws_of_missing_perfect_and_grouped_rows():
    assert np.isnan(FIT.simulate(3)).any(axis=0).nonzero()[0].tolist() == [4, 59, 149]
    frame = pd.DataFrame({"g": list("aabb") * 2, "h": [0] * 4 + [1] * 4, "y": [0, 0, 3, 5, 100, 120, 7, 9]})
    draws = said(xglm.fit_formula, "y ~ g", frame, "poisson", by="h")[0].simulate(5_000, 0)
    assert_allclose(draws.mean(axis=0), np.repeat([0, 4, 110, 8], 2), 0.03)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"family": "quasibinomial"}, (5,), "no distribution"),
        ({"family": "binomial", "weights": 0.7}, (5,), "whole numbers"),
        ({}, (0,), "count is 0"),
        ({}, (5, "a"), "seed is"),
    ],
)
def test_what_cannot_be_drawn(options, arguments, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(BIRTHS.age, BIRTHS.low, **options).simulate(*arguments)


NEW = pd.DataFrame({"race": ["white", "green", "black", None], "ftv": [1, 0, 17, 1], "age": 25, "low": 1})


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("terms", ["race * age + C(ftv)", "C(race.str.upper()) + relevel(ftv, 0)"])
def test_unseen_levels(terms, ordered):
    frame = BIRTHS.query("ftv < 3")
    frame = frame.assign(race=pd.Categorical(frame.race, ordered=True)) if ordered and "upper" not in terms else frame
    fit = xglm.fit_formula(f"low ~ {terms}", frame, "binomial")
    wanted = fit.predict(NEW.assign(race=["white", "black", "black", None], ftv=[1, 0, 0, 1]))
    with pytest.raises(xglm.InputError, match="unseen="):
        fit.predict(NEW)
    for rows in (NEW, pl.from_pandas(NEW)):
        for unseen, own in (("reference", wanted), ("nan", wanted * [1, np.nan, np.nan, 1])):
            assert_allclose(fit.predict(rows, unseen=unseen), own)
            assert_allclose(fit.prediction(rows, unseen=unseen).mean, own)
            assert_allclose(fit.diagnostics(rows, unseen=unseen).fitted, own)
    assert np.isnan(fit.predict(NEW[1:2], unseen="nan")).all()


def test_unseen_groups_and_codings_without_a_reference():
    fits = xglm.fit_formula("low ~ age", BIRTHS, "binomial", by="race")
    assert np.isnan(fits.predict(NEW[:3], unseen="nan")).tolist() == [False, True, False]
    assert np.isnan(fits.predict(NEW[1:2], unseen="nan")).all()
    with pytest.raises(xglm.InputError, match="no reference level"):
        xglm.fit_formula("low ~ C(race, Sum)", BIRTHS, "binomial").predict(NEW, unseen="reference")
    with pytest.raises(xglm.InputError, match="unseen is"):
        FIT.predict(BIRTHS, unseen="zero")


def test_the_summary_shows_overdispersion_and_perfect_rows(eager):
    x, y = np.repeat(np.eye(3), 4, axis=0)[:, 1:], [2, 9, 1, 14, 0, 0, 0, 0, 3, 20, 8, 1]
    fit = said(xglm.fit, eager(x), eager(y), "poisson")[0]
    ratio = said(xglm.fit, x, y, "quasipoisson")[0].scale
    for text in (fit.summary(), fit.without_data().summary()):
        assert f"Pearson χ²/df        {ratio:.5g}" in text and "Predicted perfectly  4 of those" in text
    assert "Pearson" not in xglm.fit(x, y).summary() and "perfectly" not in FIT.summary()


def test_the_summary_lines_up_on_the_point():
    rows = FIT.summary().split("\n\n")[2].splitlines()[1:]
    start = max(map(len, FIT.names))
    assert len({tuple(k for k, letter in enumerate(row) if letter == "." and k > start) for row in rows}) == 1
