"""What follows a long fit goes through the rows in slices, and with a large factor forms few p × p matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xglm
from libraries import slow
from outcomes import peak_bytes, quietly
from xglm_backends.numpy.backend import NumpyBackend
from xglm_backends.trees import leaves

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(2000, 1, 1003), np.arange(1003) < 9, *[RNG.normal(size=1003)] * 2])
Y = RNG.poisson(2, (2, 1, 1003)).astype(float)
Y[0, 0, :9], Y[1, 0, 20] = 0, np.nan
GROUPS = RNG.integers(40, size=1003)
FIGURES = {
    "HC1": lambda fit: fit.robust("HC1").cov,
    "HC3": lambda fit: fit.robust("HC3").cov,
    "clusters": lambda fit: fit.robust("HC1", GROUPS).cov,
    "clusters by label": lambda fit: fit.robust("HC0", 10**12 * GROUPS - 5).cov,
    "clusters for each fit": lambda fit: fit.robust("HC0", np.stack([GROUPS, GROUPS // 2])[:, None]).cov,
    "prediction": lambda fit: fit.prediction(X, future=True),
    "leverage": lambda fit: fit.leverage,
    "residuals": lambda fit: fit.residuals(standardized=True),
    "likelihood": lambda fit: fit.aic,
}


@pytest.mark.parametrize("name", FIGURES)
def test_slices_change_nothing(name, monkeypatch):
    options = {"frequencies": np.arange(1003) % 3, "missing": "drop"}
    whole, sliced = (quietly(xglm.fit, X, Y, "poisson", **options) for _ in range(2))
    wanted = FIGURES[name](whole)
    monkeypatch.setattr(NumpyBackend, "slice_elements", lambda *_: 700)
    for got, expected in zip(leaves(FIGURES[name](sliced)), leaves(wanted), strict=True):
        np.testing.assert_allclose(got, expected, 1e-8, 1e-12)


@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ x + C(size) + C(firm)"])
@slow
def test_a_large_factor_forms_few_squares(formula):
    """A firm's size depends on the firm, so that the second design lacks rank."""
    rng, firm = np.random.default_rng(1), np.arange(20_000) % 2500
    frame = pd.DataFrame({"firm": firm, "size": firm % 7, "x": rng.normal(size=20_000), "y": rng.poisson(5, 20_000)})
    fit, square = (
        quietly(xglm.fit_formula, formula, frame.assign(week=rng.integers(50, size=20_000)), "poisson"),
        8 * 2500**2,
    )
    xglm.fit([0, 1, 2, 3], [1, 3, 2, 5], "poisson").summary()  # It loads what a summary needs.
    assert peak_bytes(lambda: (fit.p_values, fit.summary())) < square / 2
    for kind in (("HC1",), ("HC3",), ("HC1", "firm"), ("HC1", "week")):
        assert peak_bytes(lambda kind=kind: fit.robust(*kind).se) < 3 * square


@pytest.mark.parametrize("kind", [("HC1",), ("HC3",), ("HC1", np.arange(900) % 11)], ids=["HC1", "HC3", "clusters"])
def test_robust_errors_with_nested_factors_are_those_of_the_dense_fit(kind):
    rng, firm = np.random.default_rng(2), np.arange(900) % 150
    x, y = np.c_[rng.normal(size=900), np.eye(3)[firm // 50], np.eye(150)[firm]], rng.poisson(5, 900)
    got, wanted = (quietly(xglm.fit, design, y, "poisson") for design in (sparse.csr_array(x), x))
    np.testing.assert_allclose(got.robust(*kind).cov, wanted.robust(*kind).cov, 1e-6, 1e-9)
    np.testing.assert_allclose(got.leverage, wanted.leverage, 1e-9)
