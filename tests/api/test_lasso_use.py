"""What a lasso fit and a path do with awkward data, other forms of input, and the rest of the library."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import xglm
from libraries import need
from outcomes import peak_bytes, quietly, said
from xglm import Status

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 60)) + RNG.normal(size=(90, 1)) / 2
Y = 1.0 * (RNG.logistic(size=(3, 90)) < X[:, :3] @ [1.5, -1, 1])
PENALTIES, FOLDS = np.geomspace(0.2, 0.01, 7), np.arange(90) % 3
FRAME = pd.DataFrame({"y": Y[0], "a": X[:, 0], "b": X[:, 1], "g": np.repeat(list("uvw"), 30), "part": FOLDS})
FIGURES = ("coef", "deviance", "cv_deviance", "cv_se")


def path(x=X, y=Y[0], **options):
    return xglm.fit_path(x, y, "binomial", **{"penalties": PENALTIES, "folds": FOLDS} | options)


def assert_same(one, other, at=()):
    for name in FIGURES:
        assert_allclose(getattr(one, name)[at], getattr(other, name), 1e-4, 1e-5, err_msg=name)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_orthogonal_columns_are_soft_thresholded(xp):
    x, y = np.linalg.qr(X[:, :8] - X[:, :8].mean(axis=0))[0], X[:, 20]
    plain = x.T @ y
    wanted = np.sign(plain) * np.maximum(np.abs(plain) - 0.9, 0) / 1.5
    assert 0 < np.count_nonzero(wanted) < 8
    xp.close(xglm.fit(xp(x), xp(y), lasso=0.9, ridge=0.5).coef, np.r_[y.mean(), wanted], 1e-9)


@pytest.mark.parametrize("width", [10, 60])
def test_the_figures_count_the_coefficients_that_are_not_0(width):
    fit = xglm.fit(X[:, :width], Y[0], "binomial", lasso=5.0)
    kept = np.c_[np.ones(90), X[:, :width]][:, fit.coef != 0]
    assert 1 < kept.shape[1] == fit.rank == 90 - fit.df_resid < width
    assert_allclose(fit.aic, fit.deviance + 2 * kept.shape[1])
    hat = np.linalg.qr(kept * np.sqrt(fit.fitted * (1 - fit.fitted))[:, None])[0]
    assert_allclose(fit.leverage, np.sum(hat**2, axis=1), 1e-6)
    assert_allclose(fit.predict(X[:5, :width]), special.expit(kept[:5] @ fit.coef[fit.coef != 0]))


@pytest.mark.parametrize("width", [10, 60])
def test_there_are_no_errors_tests_or_intervals(width):
    fit = xglm.fit(X[:, :width], Y[0], "binomial", lasso=5.0)
    prediction, first = fit.prediction(X[:2, :width]), np.eye(width + 1)[1]
    unknown = [fit.se, fit.cov, fit.p_values, fit.conf_int(), fit.conf_int(method="profile"), fit.estimate(first).se]
    unknown += [fit.test(1, method=method).p_value for method in ("lr", "score", "wald")]
    unknown += [prediction.mean_se, prediction.lower, fit.wald_test(first).p_value, quietly(fit.margins).se]
    assert all(np.isnan(values).all() for values in unknown)
    assert_allclose(fit.estimate(first).value, fit.coef[1])
    assert "no standard errors" in " ".join(fit.summary().split())
    for refused in (lambda: fit.robust("HC0"), lambda: fit.restrict(first), fit.drop1):
        with pytest.raises(xglm.InputError, match=r"lasso|under a penalty"):
            refused()


@pytest.mark.parametrize("width", [10, 60])
def test_repeated_and_constant_columns_change_no_fitted_value(width):
    x = X[:, :width]
    plain, more = (xglm.fit(own, Y[0], "binomial", lasso=3.0) for own in (x, np.c_[x, -x[:, :2], np.full(90, 0.1)]))
    assert (more.status, more.df_resid, more.coef[-1]) == (0, plain.df_resid, 0)
    assert_allclose(more.fitted, plain.fitted, 1e-8)
    assert_allclose(more.coef[1:3] - more.coef[-3:-1], plain.coef[1:3], 1e-7)


def test_unpenalised_columns_may_be_dependent():
    dummies, factors = np.eye(3)[np.arange(90) // 30], np.r_[0, 0, 0, np.ones(20)]
    found = path(np.c_[dummies, X[:, :20]], penalty_factors=factors, penalties=PENALTIES / 23)
    wanted = path(np.c_[dummies[:, 1:], X[:, :20]], penalty_factors=factors[1:], penalties=PENALTIES / 22)
    assert not found.status.any()
    assert_allclose(found.cv_deviance, wanted.cv_deviance, 1e-5)
    assert_allclose(found.coef[:, 4:], wanted.coef[:, 3:], 1e-4, 1e-5)


def test_only_unpenalised_columns_can_separate():
    y, free = 1.0 * (X[:, 0] > 0), np.r_[0, np.ones(59)]
    assert not path(y=y).status.any()
    found, warning = said(path, y=y, penalty_factors=free, folds=None)
    assert np.all(found.status & Status.SEPARATED)
    assert "SEPARATED" in warning
    assert not found.coef[:, 2:].any()


def test_a_fold_that_is_trained_on_one_class_has_no_held_out_deviance():
    y = np.array([Y[0], Y[0] * (FOLDS == 1)])
    found, warning = said(path, y=y)
    assert "lack a class" in warning
    assert np.isnan(found.cv_deviance[1]).all()
    assert np.all(found.status[1] & Status.SEPARATED)
    assert_same(found, path(), 0)
    assert_allclose(found.coef[1], path(y=y[1], folds=None).coef, 1e-4, 1e-5)
    best = quietly(found.best)
    assert np.isnan(best.coef[1]).all()
    assert_allclose(best.coef[0], path().best().coef, 1e-6)
    with pytest.raises(xglm.InputError, match="none is best"):
        quietly(path, y=y[1]).best()


def test_a_fold_that_holds_out_one_class_is_fine():
    folds = np.where((Y[0] == 1) & (FOLDS == 0), 3, FOLDS)
    total = 0
    for out in (folds == k for k in range(4)):
        eta = np.c_[np.ones(90), X][out] @ path(X[~out], Y[0, ~out], folds=None).coef.T
        total += 2 * np.sum(np.logaddexp(0, eta) - Y[0, out, None] * eta, axis=0)
    assert_allclose(path(folds=folds).cv_deviance, total / 90, 1e-5)


def test_a_penalty_of_0_is_the_plain_fit():
    found = path(X[:, :5], penalties=[0.1, 0], folds=None)
    assert_allclose(found.coef[1], xglm.fit(X[:, :5], Y[0], "binomial").coef, 1e-7)
    assert quietly(path, penalties=[0.1, 0], folds=None).status.tolist() == [0, Status.SEPARATED]


def test_nearly_dependent_columns_under_a_weak_penalty():
    year = np.linspace(1990, 2020, 90)[:, None] ** [1, 2]
    found = xglm.fit_path(year, X[:, 0] + np.linspace(-2, 2, 90) ** 2, penalties=np.geomspace(0.1, 1e-12, 30))
    assert not found.status.any()
    assert_allclose(found.coef[-1], xglm.fit(year, X[:, 0] + np.linspace(-2, 2, 90) ** 2).coef, 1e-5)


def test_a_batch_is_its_members_and_a_bad_one_harms_no_other():
    designs = np.array([X, X[::-1], X])
    designs[2, 4, 7] = np.inf
    responses, own = path(y=Y), quietly(path, designs, Y, invalid="flag")
    for k in range(2):
        assert_same(responses, path(y=Y[k]), k)
        assert_same(own, path(designs[k], Y[k]), k)
    assert np.all(own.status[2] == Status.INVALID_DATA)
    assert np.isnan(own.coef[2]).all()
    with pytest.raises(xglm.InputError, match="inf"):
        path(designs, Y)
    defaults = path(X[:, :4], Y, penalties=None, folds=None)
    assert_allclose(defaults.penalties[2], path(X[:, :4], Y[2], penalties=None, folds=None).penalties)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_missing_rows_are_as_if_absent(form):
    x, y, kept = X.copy(), Y[0].copy(), ~np.isin(np.arange(90), [3, 8])
    x[3, 50] = y[8] = np.nan
    found, wanted = path(form(x), y, missing="drop"), path(X[kept], y[kept], folds=FOLDS[kept])
    assert_same(found, wanted)
    assert_allclose(found.best().coef, wanted.best().coef, 1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("wild", [999_999_999, -1e30, 1e100])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_wild_value_in_a_row_that_is_not_in_use_changes_nothing(form, wild, intercept):
    x, kept = X + 5 * (np.arange(60) == 1), np.arange(90) % 7 > 0
    wanted = path(x[kept], Y[0, kept], folds=FOLDS[kept], intercept=intercept)
    x[~kept, :2] = wild
    assert_same(path(form(x), weights=kept, intercept=intercept), wanted)
    one = xglm.fit(form(x), Y[0], "binomial", weights=kept, lasso=3.0, intercept=intercept)
    assert_allclose(one.coef, xglm.fit(x[kept], Y[0, kept], "binomial", lasso=3.0, intercept=intercept).coef, 1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_members_with_other_rows_in_use_have_their_own_centres(form):
    x, kept = X.copy(), np.arange(90) % 7 > 0
    x[~kept, 0] = 1e12
    found = quietly(path, form(x), weights=np.array([kept, 0 * kept]), invalid="flag")
    assert_same(found, path(x[kept], Y[0, kept], folds=FOLDS[kept]), 0)
    assert np.all(found.status[1] & Status.INVALID_DATA)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_fold_is_trained_without_regard_to_a_wild_value_that_it_holds_out(form):
    x, y, total = X[:, :6].copy(), X[:, 0] + X[:, 9], 0
    x[0, 0] = 1e9
    for out in (k == FOLDS for k in range(3)):
        coef = xglm.fit_path(x[~out], y[~out], penalties=PENALTIES).coef
        total += np.sum((y[out, None] - np.c_[np.ones(90), x][out] @ coef.T) ** 2, axis=0)
    assert_allclose(xglm.fit_path(form(x), y, penalties=PENALTIES, folds=FOLDS).cv_deviance, total / 90, 1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_column_that_cannot_be_squared_is_refused(form, size):
    with pytest.raises(xglm.InputError, match="escale"):
        path(form(X * np.where(np.arange(60) == 0, size, 1)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_column_of_ones_stands_in_for_the_intercept(form):
    assert_same(path(form(np.c_[np.ones(90), X]), intercept=False), path())


def test_held_out_rows_without_valid_means_get_a_warning():
    y = np.random.default_rng(1).gamma(2, np.exp(X[:, 0]))
    found, warning = said(xglm.fit_path, X[:, :4], y, "gamma", folds=FOLDS)
    assert f"infinite at {np.isinf(found.cv_deviance).sum()} of the 100" in warning


def test_a_dot_leaves_out_the_column_of_folds():
    assert path("y ~ .", FRAME, folds="part").names == ("Intercept", "a", "b", "g[T.v]", "g[T.w]")


def test_trials_and_frequencies_are_repeated_rows():
    repeats = 1 + np.arange(90) % 4
    rows = np.repeat(np.arange(90), repeats)
    wanted = path(X[rows], Y[0, rows], folds=FOLDS[rows])
    assert_same(path(frequencies=repeats), wanted)
    assert_same(path(y=Y[0] * repeats, trials=repeats), wanted)


def test_a_seed_fixes_the_folds():
    first, again, other = (path(folds=4, seed=seed).cv_deviance for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert np.all(first != other)


def test_a_formula():
    def halved(values):
        return values / 2

    found = xglm.fit_path("y ~ a + halved(b) + g", FRAME, "binomial", penalties=PENALTIES, folds="part")
    assert_same(found, path(np.c_[FRAME.a, FRAME.b / 2, FRAME.g == "v", FRAME.g == "w"]))
    assert found.names[:2] == ("Intercept", "a")
    best = quietly(found.best)
    assert_allclose(best.predict(FRAME[:4]), best.fitted[:4])
    groups = xglm.fit_formula("y ~ a + b", FRAME, "binomial", by="g", lasso=2.0)
    assert_allclose(groups.coef[1], xglm.fit(X[30:60, :2], Y[0, 30:60], "binomial", lasso=2.0).coef, 1e-7)


@pytest.mark.parametrize("width", [10, 60])
def test_wherever_a_ridge_is_taken(width):
    x, options = X[:, :width], {"family": "binomial", "lasso": 3.0, "ridge": 0.5}
    wanted = xglm.fit(x, Y[0], **options)
    lazy = need("dask.array").from_array(x, (40, -1))
    for fit in (
        xglm.fit(sparse.csr_array(x), Y[0], **options),
        xglm.fit(lazy, Y[0], **options),
        xglm.fit_chunks([(x[:50], Y[0, :50]), (x[50:], Y[0, 50:])], **options),
        xglm.scan(x[:, :-1], x[:, -1:].T, Y[0], **options),
        xglm.fit(x, Y[0], start=np.ones(width + 1), **options),
    ):
        assert_allclose(np.ravel(fit.coef), wanted.coef, 1e-7)
        assert_allclose(fit.df_resid, wanted.df_resid, 1e-6)


def test_the_estimators_of_scikit_learn():
    linear_model = need("sklearn.linear_model")
    from xglm.sklearn import GLMClassifier, GLMRegressor

    wanted = linear_model.ElasticNet(alpha=0.1, l1_ratio=0.7, tol=1e-14, max_iter=10**5).fit(X[:40], X[40:80, 0])
    assert_allclose(GLMRegressor(lasso=2.8, ridge=1.2).fit(X[:40], X[40:80, 0]).coef_, wanted.coef_, 1e-7)
    found = GLMClassifier().set_params(lasso=3.0).fit(X, Y[0])
    assert_allclose(found.coef_[0], xglm.fit(X, Y[0], "binomial", lasso=3.0).coef[1:])


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_path_takes_any_width_and_its_best_fit_can_be_saved(form, tmp_path):
    x = np.random.default_rng(1).normal(size=(40, 12_000))
    y, x, found = 3 * x[:, 11_111] + X[:40, 0] / 3, form(x), []

    def run():
        found.append(xglm.fit_path(x, y, penalties=[3, 1, 0.5, 0.3, 0.2], folds=2, seed=0))
        quietly(found[0].best).save(tmp_path / "best.xglm")

    assert peak_bytes(run) < 12_000**2 * 8 / 20
    best, loaded = quietly(found[0].best), xglm.load(tmp_path / "best.xglm")
    assert np.argmax(np.abs(loaded.coef)) == 11_112
    assert_array_equal(loaded.coef, best.coef)
    assert_allclose(loaded.predict(x), best.fitted)
    assert (loaded.aic, loaded.summary()) == (best.aic, best.summary())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_long_fall_in_the_penalty_needs_no_matrix_of_all_the_columns(family):
    x = np.random.default_rng(1).normal(size=(40, 12_000))
    y, found = 1.0 * (x[:, 5] + X[:40, 0] > 0), []
    assert peak_bytes(lambda: found.append(xglm.fit_path(x, y, family, penalties=[0.002]))) < 12_000**2 * 8 / 20
    gradual = xglm.fit_path(x, y, family, penalties=np.geomspace(0.3, 0.002, 40))
    assert_allclose(found[0].coef[0], gradual.coef[-1], 1e-4, 1e-5)


def test_the_summary_and_the_plot():
    found = path(pd.DataFrame(X).rename(columns=lambda j: f"<b>${j}$"))
    least = int(np.argmin(found.cv_deviance))
    [row] = [line.split() for line in found.summary().splitlines() if line.strip().startswith(f"{least} min")]
    wanted = [
        PENALTIES[least],
        np.count_nonzero(found.coef[least, 1:]),
        found.deviance[least],
        found.cv_deviance[least],
    ]
    assert_allclose(np.array(row[-5:-1], float), wanted, 1e-3)
    assert "<b>" not in found.best().summary()._repr_html_()
    coefficients, held_out = found.plot().axes
    assert coefficients.get_legend().get_texts()[0].get_text() == "<b>$0$"
    assert_allclose(held_out.lines[0].get_ydata(), found.cv_deviance)
    batch = path(y=Y)
    assert len(batch.plot().axes) == 6
    assert "Lasso paths" in batch.summary()
    assert_array_equal(pickle.loads(pickle.dumps(found)).best().coef, found.best().coef)


def test_the_progress_bar_reaches_its_end(capsys):
    need("tqdm")
    path(y=Y, progress=True)
    assert "84/84" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalties": [0.1, 0.2]}, "must fall"),
        ({"penalties": [0.1, -1]}, "not negative"),
        ({"penalties": []}, "one or more"),
        ({"penalties": np.ones((2, 1))}, "more paths"),
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"folds": 1}, "from 2 to"),
        ({"folds": FOLDS[1:]}, "each of the 90 rows"),
        ({"folds": np.where(FOLDS == 1, np.nan, FOLDS)}, "missing label in row 1"),
        ({"x": np.c_[X, X], "penalties": [0.1, 0]}, "must be above 0"),
        ({"penalty_factors": {"x0": 0}}, "is a dict"),
        ({"folds": 0 * FOLDS}, "same fold"),
        ({"folds": 3, "seed": -1}, "seed"),
        ({"penalty_factors": np.zeros(60)}, "at least one"),
        ({"penalty_factors": np.ones(4)}, "penalty_factors has shape"),
        ({"link": "cauchit"}, "convex"),
        ({"x": X[:, :0]}, "no columns"),
    ],
)
def test_bad_arguments_of_a_path(options, message):
    with pytest.raises(xglm.InputError, match=message):
        path(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lasso": -1.0}, "lasso has the value -1"),
        ({"lasso": np.nan}, "lasso has the value nan"),
        ({"lasso": [1, 2]}, "lasso has shape"),
        ({"firth": True}, "two different penalties"),
        ({"family": "negative_binomial"}, "NegativeBinomial"),
    ],
)
def test_bad_arguments_of_a_fit(options, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(X, Y[0], **{"family": "poisson", "lasso": 1.0} | options)
