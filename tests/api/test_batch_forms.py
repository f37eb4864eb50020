"""Batches that come as frames, sparse matrices or masked arrays; and limits that are found from a smaller model."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import xglm

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
RNG = np.random.default_rng(0)
X, COUNTS = RNG.normal(size=(30, 2)), RNG.poisson(0.8, (50, 30))
DOSES = np.ma.array(RNG.integers(3, size=(50, 30), dtype=np.int8), mask=RNG.random((50, 30)) < 0.05)
FIGURES = {
    "coef": lambda fit: fit.coef,
    "fitted": lambda fit: fit.fitted,
    "leverage": lambda fit: fit.leverage,
    "aic": lambda fit: fit.aic,
    "test": lambda fit: fit.test(-1).statistic,
    "clusters": lambda fit: fit.robust_cov(groups=np.arange(30) // 3),
    "one": lambda fit: fit[..., 7].residuals(),
    "some": lambda fit: fit[..., 3:20:2].null_deviance,
    "pickle": lambda fit: pickle.loads(pickle.dumps(fit)).residuals(),
}


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr("xglm._inputs.stored._MOST_DENSE", 100)
    monkeypatch.setattr("xglm._execution.panels._PANEL_BYTES", 8000)


def assert_alike(got, wanted):
    for name, figure in FIGURES.items():
        np.testing.assert_allclose(figure(got), figure(wanted), 1e-5, 1e-7, err_msg=name)


@pytest.mark.parametrize("weights", [None, RNG.uniform(1, 2, (2, 1, 30))])
def test_sparse_counts(small_panels, weights):
    sparse = scipy.sparse.csr_array(COUNTS)
    fit = xglm.fit(X, sparse, "poisson", weights=weights)
    sparse.data[:] = 9
    assert_alike(fit, xglm.fit(X, COUNTS, "poisson", weights=weights))
    sparse.data[-1] = -1
    with pytest.raises(xglm.InputError, match=r"y\[49, 2\d\] is -1"):
        xglm.fit(X, sparse, "poisson", weights=weights)


def test_sparse_counts_join_another_library(small_panels, eager):
    fit = xglm.fit(eager(X), scipy.sparse.coo_matrix(COUNTS), "poisson")
    eager.close(fit.fitted, xglm.fit(X, COUNTS, "poisson").fitted, 1e-6)


def test_masked_and_coded_candidates(small_panels):
    wanted = xglm.scan(X, DOSES.astype(float).filled(np.nan), COUNTS[0], "poisson", missing="drop")
    assert_alike(xglm.scan(X, DOSES, COUNTS[0], "poisson", missing="drop"), wanted)
    coded = xglm.scan(X, DOSES.filled(-9), COUNTS[0], "poisson", missing="drop", missing_code=-9)
    assert_alike(coded, wanted)
    assert np.isnan(coded[0].predict([[0, 0, -9], [0, 0, 1]])).tolist() == [True, False]


def test_masked_candidates_are_kept_compact():
    rng = np.random.default_rng(0)
    masked = np.ma.masked_equal(rng.integers(4, size=(600, 2000), dtype=np.int8), 3)
    tracemalloc.start()
    fit = xglm.scan(rng.normal(size=2000), masked, rng.normal(size=2000), missing="drop", engine="arrays")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * masked.size and fit.converged.all()


def test_a_frame_of_responses_keeps_its_labels():
    samples = [f"s{i}" for i in range(30)]
    frame = pd.DataFrame(COUNTS, pd.Index([f"g{i}" for i in range(50)], name="gene"), samples)
    fit = xglm.fit(pd.DataFrame(X, samples), frame, "poisson")
    np.testing.assert_allclose(fit.coef, xglm.fit(X, COUNTS, "poisson").coef)
    assert fit.to_frame().gene[3] == "g1" and fit[10:].groups[0] == "g10" and fit[5:].drop1().gene[0] == "g5"
    assert xglm.fit(pd.DataFrame(X, samples), frame[:30], "poisson").coef.shape == (30, 3)
    assert xglm.fit(X, pl.DataFrame(COUNTS), "poisson").coef.shape == (50, 3)
    refused = {
        "Position 0 is labelled 's29'": (pd.DataFrame(X, samples[::-1]), frame),
        r"pass y\.T": (X, frame.T),
        "square": (X, frame[:30]),
        "in the index of theta": (X, frame, xglm.NegativeBinomial(pd.Series(2.0, frame.index[::-1]))),
    }
    for message, arguments in refused.items():
        with pytest.raises(xglm.InputError, match=message):
            xglm.fit(*arguments)


def test_a_column_of_thetas_gets_a_warning():
    with pytest.warns(xglm.FitWarning, match=r"theta\[:, 0\]"):
        assert xglm.fit(X, COUNTS, xglm.NegativeBinomial(np.full((50, 1), 5.0))).status.shape == (50, 50)


def assert_same_limits(batch, singles, new):
    for i, one in enumerate(singles):
        fit, finite = batch[i], ~one.diverging
        assert (fit.status, fit.rank, fit.df_resid) == (one.status, one.rank, one.df_resid)
        assert (fit.diverging == one.diverging).all() and (fit.estimable == one.estimable).all()
        np.testing.assert_allclose([fit.coef[finite], fit.se[finite]], [one.coef[finite], one.se[finite]], 1e-4, 1e-5)
        for figure in ("fitted", "leverage", "deviance", "scale"):
            np.testing.assert_allclose(getattr(fit, figure), getattr(one, figure), 1e-4, 1e-6, err_msg=figure)
        assert (fit.prediction(new).estimable == one.prediction(new).estimable).all()


@pytest.mark.parametrize("engine", ["arrays", "compiled"])
@pytest.mark.parametrize("family", ["negative_binomial", "quasibinomial"])
def test_limits_from_cells(family, engine, monkeypatch):
    rng = np.random.default_rng(1)
    group = np.repeat([0, 1, 2], [5, 8, 130])
    x = np.column_stack([group == 1, group == 2, rng.normal(2000, 1, group.size)])
    y = rng.negative_binomial(2, 0.85, (40, group.size))
    y[:8, group == 0], y[4:12, group == 1], y[12] = 0, 0, 0
    y = np.minimum(y, 1) if family == "quasibinomial" else y
    y[13, group == 1], weights = 1, rng.random(y.shape) > 0.05
    singles = [xglm.fit(x, row, family, weights=w) for row, w in zip(y[:16], weights, strict=False)]
    monkeypatch.setattr("xglm._execution.memory._safeguard_unfinished", lambda spec, plan, data, earlier: earlier)
    assert_same_limits(xglm.fit(x, y, family, weights=weights, engine=engine), singles, x[::6])


@pytest.mark.parametrize("engine", ["arrays", "compiled"])
def test_limits_of_carriers_and_of_a_site_with_missing_calls(engine, monkeypatch):
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.normal(size=150), np.arange(150) < 5])
    y = (rng.random(150) < 0.4) & (x[:, 1] == 0)
    g = np.where(rng.random((40, 150)) < 0.1, np.nan, rng.integers(3, size=(40, 150)))
    rare = np.stack([g[0] * y, 2 - g[1] * ~y, g[2] * ~y * (rng.random(150) < 0.1)])
    monkeypatch.setattr("xglm._execution.memory._safeguard_unfinished", guard := HardFits())
    for covariates, doses in ((x, g), (x[:, :1], rare)):
        singles = [xglm.fit(np.c_[covariates, dose], y, "binomial", missing="drop") for dose in doses[:8]]
        guard.count = 0
        batch = xglm.scan(covariates, doses, y, "binomial", missing="drop", engine=engine)
        assert_same_limits(batch, singles, np.c_[covariates, np.ones(150)][:9])
        assert guard.count <= 1  # The fit without a candidate.


class HardFits:
    """Counts the fits that go to safeguarded Newton."""

    def __init__(self):
        self.count, self.run = 0, xglm._execution.memory._safeguard_unfinished

    def __call__(self, spec, plan, data, earlier):
        self.count += np.count_nonzero(earlier.estimates.status & 1)
        return self.run(spec, plan, data, earlier)


@pytest.mark.parametrize("seed", range(6))
def test_firth_in_a_scan_is_as_good_as_with_every_rival_start(seed):
    rng = np.random.default_rng(seed)
    size, family = (15, 40, 200)[seed % 3], ("binomial", "poisson")[seed % 2]
    x = rng.normal(size=(size, 2))
    y = rng.random(size) < 1 / (1 + np.exp(0.5 - x @ rng.normal(size=2)))
    g = rng.choice([0, 1, 2, 30], (60, size), p=[1 - 4.2 / size, 2.5 / size, 1.5 / size, 0.2 / size]) * ~y
    g = g[g.any(axis=1)]
    design = np.concatenate([np.broadcast_to(np.c_[np.ones(size), x], (len(g), size, 3)), g[..., None]], axis=2)

    def objective(fit):
        return fit.deviance - np.linalg.slogdet(design.mT * fit.working_weights[:, None, :] @ design)[1]

    wanted = objective(xglm.fit(design[..., 1:], y, family, firth=True))
    assert np.all(objective(xglm.scan(x, g, y, family, firth=True)) < wanted + 1e-5)
