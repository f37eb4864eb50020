"""A ridge fit in the span of its rows. The answers are those of Newton's method on all the columns, written here."""

import numpy as np
import pytest

import xglm
from outcomes import quietly
from xglm._design.dense import Stacked


def by_newton(x, y, ridge, weights, intercept):
    x, ridge = (np.c_[np.ones(len(x)), x], np.r_[0, ridge]) if intercept else (x, ridge)
    coef = np.zeros(x.shape[1])
    for _ in range(40):
        mean = 1 / (1 + np.exp(-x @ coef))
        information = x.T * (weights * mean * (1 - mean)) @ x
        cov = np.linalg.inv(information + np.diag(ridge))
        coef += cov @ (x.T @ (weights * (y - mean)) - ridge * coef)
    return coef, cov, np.count_nonzero(weights) - np.trace(cov @ information)


def problem(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, 14, 40)) * rng.uniform(0.3, 3, 40) + 20 * (np.arange(40) == 5)
    return x, 1.0 * (np.arange(14) % 2 + np.zeros((3, 1))), rng.uniform(0.5, 5, (3, 40)), rng.uniform(0.5, 2, 14)


@pytest.mark.parametrize(("intercept", "free", "shared"), [(True, 0, False), (False, 2, True), (True, 1, False)])
def test_it_is_the_fit_on_all_the_columns(eager, intercept, free, shared):
    x, y, ridge, weights = problem()
    x, ridge[1:, :free], weights[3] = x[:1] if shared else x, 0, 0
    fit = xglm.fit(eager(x), eager(y), "binomial", ridge=eager(ridge), weights=eager(weights), intercept=intercept)
    coef, cov, df = map(
        np.array, zip(*(by_newton(x[i % len(x)], y[i], ridge[i], weights, intercept) for i in range(3)), strict=True)
    )
    se = np.sqrt(cov.diagonal(0, 1, 2))
    np.testing.assert_array_less(np.abs(eager.host(fit.coef) - coef), 1e-5 * se)
    np.testing.assert_array_less(np.abs(eager.host(fit.cov) - cov), 2e-5 * se[:, :, None] * se[:, None, :])
    eager.close(fit.df_resid, df, 1e-5)
    eager.close(fit.rank, np.full(3, 40 + intercept))


def test_no_gram_matrix_is_larger_than_the_rows(monkeypatch):
    sizes, gram, (x, y, ridge, _) = set(), Stacked.gram, problem()
    monkeypatch.setattr(Stacked, "gram", lambda own, *more: sizes.add(own.columns.shape[1]) or gram(own, *more))
    assert xglm.fit(x, y, "binomial", ridge=ridge * [[1], [1e-3], [1e-8]], engine="arrays").converged.all()
    assert sizes == {15}


def test_awkward_members_get_what_they_would_get_on_all_the_columns():
    x, y, ridge, _ = problem()
    x, y, ridge = (np.concatenate([array, array]) for array in (x, y, ridge))
    y[0], x[1, 2, 3], x[2, 0, 0], ridge[3, 0], x[4, :, 7] = 0, np.nan, np.inf, -1, 1e12 * x[4, :, 7]
    options = {"ridge": ridge, "missing": "drop", "invalid": "flag"}
    got, wanted = (quietly(xglm.fit, x, y, "binomial", monitor=watch, **options) for watch in (None, lambda *_: None))
    assert got.status.tolist() == wanted.status.tolist() and got.converged.tolist() == [0, 1, 0, 0, 1, 1]
    np.testing.assert_allclose(got.se, wanted.se, 1e-5)
    np.testing.assert_allclose(got.fitted, wanted.fitted, 1e-5)


def test_jax_array_code_and_its_gradient_under_jit():
    jax, (x, y, ridge, weights) = pytest.importorskip("jax"), problem()
    with jax.enable_x64(False):
        slope = jax.grad(
            lambda ridge: xglm.fit(x[0], y[0], "binomial", ridge=ridge, weights=weights, engine="arrays").coef[1]
        )
        got = jax.jit(slope)(ridge[0])
    coef, cov, _ = by_newton(x[0], y[0], ridge[0], weights, True)
    np.testing.assert_allclose(got, -cov[1, 1:] * coef[1:], atol=1e-5)
