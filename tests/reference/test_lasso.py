"""The lasso and the elastic net against glmnet: tests/data/lasso.R, and the results that ship with statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.genmod.tests.results import glmnet_r_results as glm_results
from statsmodels.regression.tests.results import glmnet_r_results as normal_results

import xglm
from outcomes import quietly
from real_data import FOLDER, survey

GLMNET = json.loads((Path(__file__).parents[1] / "data" / "lasso.json").read_text(encoding="utf-8"))
BIRTHS = pd.read_csv(FOLDER / "genmod/tests/results/stata_lbw_glm.csv")
SCHOOLS = pd.read_csv(FOLDER / "datasets/star98/star98.csv").to_numpy()[:40]
MOTHERS, W = BIRTHS[["age", "lwt", "smoke", "ptl", "ht", "ui"]].to_numpy(), 1 + BIRTHS.ftv % 3
LOW = {"x": MOTHERS, "y": BIRTHS.low, "family": "binomial"}
CALLS = {
    "logistic": LOW,
    "weighted": LOW | {"weights": W, "l1_ratio": 0.4, "penalty_factors": np.array([0, 1, 2, 1, 0.5, 1])},
    "unstandardised": LOW | {"standardize": False},
    "no_intercept": LOW | {"intercept": False},
    "ridge": LOW | {"l1_ratio": 0},
    "probit": LOW | {"link": "probit"},
    "poisson": {"x": MOTHERS, "y": BIRTHS.ftv, "family": "poisson", "exposure": BIRTHS.age / 20},
    "gamma": {"x": MOTHERS, "y": BIRTHS.bwt, "family": "gamma", "link": "log"},
    "normal": {"x": MOTHERS, "y": BIRTHS.bwt, "weights": W},
    "normal_net": {"x": MOTHERS, "y": BIRTHS.bwt / 1000, "l1_ratio": 0.5},
    "tweedie": {"x": survey().to_numpy()[:, :6], "y": survey().affairs, "family": xglm.Tweedie(1.5)},
    "wide": {"x": np.hstack([SCHOOLS[:, [j]] * SCHOOLS[:, j:14] for j in range(2, 14)]), "y": SCHOOLS[:, 1]},
}


def path_of(name, convert=np.asarray, **changes):
    call = {key: convert(value) if np.ndim(value) else value for key, value in CALLS[name].items()}
    folds = np.arange(len(CALLS[name]["y"])) % 5
    return xglm.fit_path(**call | {"penalties": GLMNET[name]["penalties"], "folds": folds} | changes)


def check(name, path, host=np.asarray, rtol=2e-5):
    """A coefficient's error is measured by what it does to η."""
    wanted, sizes = GLMNET[name], np.r_[1, np.std(CALLS[name]["x"], axis=0)]
    first = int(not CALLS[name].get("intercept", True))
    coef, reference = host(path.coef) * sizes[first:], (np.array(wanted["coef"]) * sizes)[:, first:]
    assert not host(path.status).any()
    assert np.array_equal(coef == 0, reference == 0)
    assert_allclose(coef, reference, rtol, rtol * np.abs(reference[:, 1:]).max())
    for own, key in ((path.deviance, "deviance"), (path.cv_deviance, "cv"), (path.cv_se, "se")):
        assert_allclose(host(own), wanted[key], rtol * (10 if key == "se" else 1))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_paths_and_their_folds(name, form):
    path = path_of(name, x=form(CALLS[name]["x"]))
    check(name, path)
    for rule, penalty in zip(("min", "1se"), GLMNET[name]["best"], strict=True):
        best, at = quietly(path.best, rule), GLMNET[name]["penalties"].index(penalty)
        assert np.array_equal(best.coef == 0, path.coef[at] == 0)
        assert_allclose(best.deviance, GLMNET[name]["deviance"][at], 1e-7)


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_a_path_on_each_library(xp, engine):
    if (xp.name, engine) == ("jax", "arrays"):  # It compiles each operation for each shape, so one point must do.
        path = path_of("weighted", xp, engine=engine, folds=None, penalties=GLMNET["weighted"]["penalties"][2])
        xp.close(path.coef, GLMNET["weighted"]["coef"][2:3], 2e-5)
        return
    path = path_of("weighted", xp, engine=engine)
    check("weighted", path, xp.host)
    xp.close(path.best("1se").coef, GLMNET["weighted"]["coef"][0], 1e-6)


def test_a_wide_path_on_each_library(eager):
    check("wide", path_of("wide", eager, engine="arrays"), eager.host)


def test_a_path_in_float32():
    path = path_of("weighted", lambda values: np.asarray(values, np.float32))
    assert path.coef.dtype == path.cv_se.dtype == path.best().coef.dtype == np.float32
    check("weighted", path)


def test_the_default_penalties_start_where_every_coefficient_is_0():
    path = xglm.fit_path(**LOW, weights=W, l1_ratio=0.4)
    assert_allclose(path.penalties[:3], GLMNET["first"], 1e-7)
    assert path.penalties.shape == (100,)
    assert path.coef[:2, 1:].any(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("name", ["logistic", "wide"])
def test_lasso_is_a_penalty_on_half_the_deviance(xp, name):
    call, wanted = CALLS[name], GLMNET[name]
    lasso = len(call["y"]) * np.outer(wanted["penalties"], call["x"].std(axis=0))
    fit = xglm.fit(xp(call["x"]), xp(call["y"]), call.get("family", "gaussian"), lasso=xp(lasso))
    xp.close(fit.coef, wanted["coef"], 1e-5)
    xp.close(fit.deviance, wanted["deviance"], 1e-8)
    kept = np.count_nonzero(wanted["coef"], axis=1)
    xp.close(fit.df_resid, len(call["y"]) - kept)
    assert_allclose(xp.host(fit.leverage).sum(axis=1), kept)


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_glms_that_ship_with_statsmodels(family):
    """Their script took the first row for a header, and ran glmnet at its default threshold."""
    data = np.loadtxt(FOLDER / f"genmod/tests/results/enet_{family}.csv", delimiter=",")[1:]
    for k in range(9):
        l1_ratio, penalty, *wanted = getattr(glm_results, f"rslt_{family}_{k}")
        options = {"l1_ratio": l1_ratio, "penalties": penalty, "intercept": False, "standardize": False}
        assert_allclose(
            xglm.fit_path(standardised(data[:, 1:]), data[:, 0], family, **options).coef[0], wanted, 0, 5e-5
        )


def test_the_regressions_that_ship_with_statsmodels():
    """For normal errors glmnet divides the ridge by the standard deviation of y."""
    data = np.loadtxt(FOLDER / "regression/tests/results/lasso_data.csv", delimiter=",")
    for k in range(81):
        rows, columns, l1_ratio, penalty, *wanted = getattr(normal_results, f"rslt_{k}")
        y, *x = standardised(data[: int(rows), : int(columns) + 1]).T
        strengths = {"lasso": rows * penalty * l1_ratio, "ridge": rows * penalty * (1 - l1_ratio) / y.std()}
        assert_allclose(xglm.fit(np.transpose(x), y, intercept=False, **strengths).coef, wanted, 0, 5e-5)
