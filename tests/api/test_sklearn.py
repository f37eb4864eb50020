import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import xglm
from cases import sample
from xglm.sklearn import GLMClassifier, GLMRegressor


# The checks' data are separated or wide on purpose.
@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
@parametrize_with_checks(
    [GLMRegressor(), GLMRegressor("poisson", ridge=0.1), GLMClassifier(), GLMClassifier(ridge=1.0)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    data = sample("poisson", n=200)
    x, labels = data["x"], np.where(data["y"] > 5, "high", "low")
    search = GridSearchCV(
        make_pipeline(StandardScaler(), GLMClassifier()),
        {"glmclassifier__ridge": [2.0, 1e6]},
        scoring="neg_log_loss",
    )
    design, low = np.c_[np.ones(200), StandardScaler().fit_transform(x)], labels == "low"

    def objective(coef):
        return np.sum(np.logaddexp(0, design @ coef) - low * (design @ coef)) + 2.0 * coef[1:] @ coef[1:] / 2

    wanted = expit(design @ minimize(objective, np.zeros(3), jac="3-point", tol=1e-10).x)
    np.testing.assert_allclose(search.fit(x, labels).predict_proba(x), np.c_[1 - wanted, wanted], 1e-5)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix])
def test_sparse_rows_give_the_dense_fit(form):
    rng = np.random.default_rng(0)
    x, classes = rng.normal(size=(300, 4)) * (rng.random((300, 4)) < 0.3), rng.integers(3, size=300)
    for model, y, method in (
        (GLMRegressor("poisson"), classes, "predict"),
        (GLMRegressor("gamma", "log", ridge=2.0), classes + 1, "predict"),
        (GLMClassifier(firth=True), classes > 0, "predict_proba"),
        (GLMClassifier(), classes, "predict_proba"),
        (GLMClassifier(), classes, "decision_function"),
    ):
        wanted = getattr(model.fit(x, y), method)(x)
        np.testing.assert_allclose(getattr(model, method)(form(x)), wanted, 1e-6, 1e-8)
        for rows in (x, form(x)):
            np.testing.assert_allclose(getattr(model.fit(form(x), y), method)(rows), wanted, 1e-5, 1e-7)


def test_the_default_encoder_gives_the_group_means():
    x = [["a"], ["a"], ["b"], ["b"]]
    model = make_pipeline(OneHotEncoder(drop="first"), GLMRegressor("poisson")).fit(x, [1, 3, 7, 9])
    np.testing.assert_allclose(model.predict(x), [2, 2, 8, 8])


def policies():
    """The riskier ones are held for less time, so that without the exposure the worst penalty seems the best."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 1))
    years = np.exp(-x[:, 0] / 2)
    return x, rng.poisson(years * np.exp(x[:, 0])), years


def test_routing_brings_the_exposure_to_the_score():
    x, claims, years = policies()
    by_hand = [
        r2_score(
            claims[test],
            xglm.fit(x[rest], claims[rest], "poisson", exposure=years[rest]).predict(x[test], exposure=years[test]),
        )
        for rest, test in KFold(5).split(x)
    ]
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), GLMRegressor("poisson"))
        search = GridSearchCV(pipeline, {"glmregressor__ridge": [None, 1e5]}).fit(x, claims, exposure=years)
    assert search.best_params_ == {"glmregressor__ridge": None}
    assert search.best_score_ == pytest.approx(np.mean(by_hand))


@pytest.mark.parametrize("routing", [False, True])
def test_a_scorer_that_drops_the_exposure_is_warned_of_and_rates_are_a_cure(routing):
    x, claims, years = policies()
    search = GridSearchCV(GLMRegressor("poisson"), {"ridge": [0.1, 1e5]}, scoring="neg_mean_poisson_deviance")
    with config_context(enable_metadata_routing=routing), pytest.warns(xglm.FitWarning, match="y / exposure"):
        search.fit(x, claims, exposure=years)
    assert search.fit(x, claims / years, sample_weight=years).best_params_ == {"ridge": 0.1}
    wanted = xglm.fit(x, claims, "poisson", exposure=years, ridge=0.1).coef[1:]
    np.testing.assert_allclose(search.best_estimator_.coef_, wanted, 1e-6)
