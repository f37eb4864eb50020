"""Broadcasting, blocks, scans, tall fits, and the result object."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.special import expit

import xglm
from cases import sample
from xglm_backends import reference


def test_axes_broadcast(xp):
    data = sample("poisson", batch=(2,))
    y = np.random.default_rng(0).poisson(5, (3, 40))
    fit = xglm.fit(xp(data["x"][:, None]), xp(y, int), "poisson", offset=0.5)
    wanted = reference.fit(data["x"][1], y[2], "poisson", "log", offset=0.5)
    xp.close(fit.coef[1, 2, :], wanted.coef)
    xp.close(fit.leverage[1, 2, :], wanted.leverage)
    xp.close(fit[1, 2].fitted, wanted.fitted)
    assert fit.cov.shape == (2, 3, 3, 3)
    assert fit.predict(xp(np.zeros((5, 2)))).shape == (2, 3, 5)


def test_many_blocks_with_unlike_members(xp):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 100, 5))
    y = rng.random((1500, 100)) < expit(x[..., 0])
    x[7, :, 1], y[1400] = x[7, :, 2], x[1400, :, 0] > 0
    with pytest.warns(xglm.FitWarning, match="SEPARATED in 1 of 1,500"):
        fit = xglm.fit(xp(x), xp(y, bool), "binomial")
    assert np.flatnonzero(xp.host(fit.status)).tolist() == [1400]
    assert np.flatnonzero(xp.host(fit.rank) != 6).tolist() == [7]
    for i in (0, 7, 1499):
        xp.close(fit.coef[i, :], reference.fit(x[i], 1.0 * y[i], "binomial", "logit").coef, atol=1e-8)


def test_shared_deficient_design_with_weights_that_lower_the_rank_further(eager):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.eye(3)[np.arange(30) % 3], 2000 + rng.integers(20, size=30)])
    y, weights = rng.poisson(5, 30), np.ones((2, 30))
    weights[1, ::3] = 0
    fit = xglm.fit(eager(x), eager(y), "poisson", weights=eager(weights))
    eager.close(fit.rank, [4, 3])
    for i in range(2):
        wanted = reference.fit(x, y, "poisson", "log", weights=weights[i])
        eager.close(fit.coef[i, :], wanted.coef, 1e-6, 1e-9)
        eager.close(fit.se[i, :], wanted.se, 1e-6, 1e-9)


def test_a_wild_row_used_by_one_fit_does_not_harm_another():
    data = sample("gaussian")
    x, weights = data["x"], np.ones((2, 40))
    x[0], weights[0, 0] = 1e30, 0
    for intercept in (True, False):
        fit = xglm.fit(x, data["y"], weights=weights, intercept=intercept)
        np.testing.assert_allclose(fit.coef[0], xglm.fit(x[1:], data["y"][1:], intercept=intercept).coef)


def test_scan_equals_separate_fits(xp):
    data = sample("binomial")
    genotypes = np.random.default_rng(0).integers(3, size=(4, 40))
    genotypes[1], data["x"][:, 0] = 2, genotypes[2]
    arrays = xp.all(**data)
    fit = xglm.scan(arrays.pop("x"), xp(genotypes, np.int8), family="binomial", **arrays)
    xp.close(fit.rank, [4, 3, 3, 4])
    assert np.isnan(xp.host(fit.p_values)[:, -1]).tolist() == [False, True, True, False]
    for i, column in enumerate(genotypes):
        wanted = reference.fit(family="binomial", link="logit", **data | {"x": np.column_stack([data["x"], column])})
        xp.close(fit.coef[i, :], wanted.coef, atol=1e-8)
        xp.close(fit.se[i, :], wanted.se, 1e-6)
        xp.close(fit.fitted[i, :], wanted.fitted)


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"ridge": 2.0}, {"firth": True}])
@pytest.mark.parametrize("width", [0, 3])
def test_scan_with_options_and_missing_genotypes(options, width):
    rng = np.random.default_rng(1)
    x, y = np.eye(3)[rng.integers(3, size=60), :width], rng.poisson(3, 60)
    genotypes = np.where(rng.random((3, 60)) < 0.1, np.nan, rng.integers(3, size=(3, 60)))
    fit = xglm.scan(x, genotypes, y, "poisson", missing="drop", **options)
    kept = ~np.isnan(genotypes[1])
    wanted = reference.fit(np.column_stack([x, genotypes[1]])[kept], y[kept], "poisson", "log", **options)
    np.testing.assert_allclose(fit.coef[1], wanted.coef, atol=1e-6)
    np.testing.assert_allclose(fit.leverage[1, kept], wanted.leverage, 1e-5)
    assert not fit.leverage[1, ~kept].any()


@pytest.mark.parametrize(
    "kind", ["plain", "rare column", "deficient", "years", "seconds", "huge", "tiny", "outlier", "no intercept"]
)
def test_tall_fit_equals_a_fit_in_one_piece(kind, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 12))
    y, options = rng.random(60_000) < expit(x[:, 0] - 1), {"intercept": kind != "no intercept"}
    if kind == "rare column":
        x[:, 1], y[1:4] = np.isin(np.arange(60_000), [1, 2, 3]), [0, 1, 1]
    x[:, 2] = {"deficient": x[:, 3] + x[:, 4], "years": 2000 + x[:, 2]}.get(kind, x[:, 2])
    x[:, 0] = {"seconds": 1.7e9 + 300 * x[:, 0], "huge": 1e50 * x[:, 0], "tiny": 1e-50 * x[:, 0]}.get(kind, x[:, 0])
    if kind == "outlier":  # Beyond float32, and outside the sample.
        x[1, 0], y[1] = 1e25, True
    sliced = xglm.fit(x, y, "binomial", **options)
    monkeypatch.setattr("xglm_backends.numpy.backend.NumpyBackend.slice_elements", lambda *_: None)
    whole = xglm.fit(x, y, "binomial", method="qr", **options)
    np.testing.assert_array_less(np.abs(sliced.coef - whole.coef), 1e-6 * whole.se)
    np.testing.assert_allclose(sliced.se, whole.se, 1e-5)
    assert (sliced.rank, sliced.deviance) == (whole.rank, pytest.approx(whole.deviance, 1e-10))


def test_a_shared_design_is_not_copied_for_each_fit():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2000, 10)), rng.poisson(3, (4000, 2000)).astype(np.int8)
    tracemalloc.start()
    xglm.fit(x, y, "poisson")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(y) * x.nbytes / 2


def test_columns_scale_start_and_tol(eager):
    data = sample("poisson", p=3)
    x, y = eager(data["x"]), eager(data["y"])
    plain = xglm.fit(eager(data["x"][:, [2, 0]]), y, "poisson")
    chosen = xglm.fit(x, y, "poisson", columns=[2, 0], scale=4)
    eager.close(chosen.se, 2 * eager.host(plain.se))
    eager.close(chosen.predict(x), plain.fitted)
    eager.close(xglm.fit(x, y, "poisson", columns=[2, 0], start=plain.coef).n_iter, 1)
    eager.close(xglm.fit(x, y, "poisson", columns=[2, 0], tol=0.1).coef, plain.coef)  # An accuracy that suffices.
    by_nags_rule = xglm.fit(x, y, "poisson", columns=[2, 0], tol=0.1, method="qr")
    assert eager.host(by_nags_rule.n_iter) < eager.host(plain.n_iter)


def test_monitor_sees_each_iteration(eager):
    seen = []
    fit = xglm.fit(**eager.all(**sample("gamma", batch=(2,))), family="gamma", monitor=lambda *args: seen.append(args))
    assert [args[0] for args in seen] == list(range(1, eager.host(fit.n_iter).max() + 1))
    for got, wanted in zip(seen[-1][1:], (fit.deviance, fit.coef, fit.rank), strict=True):
        eager.close(got, wanted, 1e-5)


def test_float32_stays_float32_with_a_column_of_years(xp):
    rng = np.random.default_rng(0)
    x = np.stack([2000 + rng.integers(25, size=(50, 500)), rng.normal(size=(50, 500))], axis=-1).astype("float32")
    y = rng.poisson(np.exp(0.05 * (x[..., 0] - 2000) + 0.3 * x[..., 1]))
    narrow, wide = (
        xglm.fit(xp(x, "float32"), xp(y, "int32"), "poisson", offset=0.1),
        xglm.fit(x.astype(float), y, "poisson", offset=0.1),
    )
    assert {xp.host(a).dtype for a in (narrow.coef, narrow.cov, narrow.fitted, narrow.aic)} == {np.dtype("float32")}
    np.testing.assert_array_less(np.abs(xp.host(narrow.coef) - wide.coef), 0.01 * wide.se)


def test_result_is_immutable_and_picklable():
    fit = xglm.fit(**sample("negative_binomial"), family="negative_binomial")
    with pytest.raises(AttributeError, match="immutable"):
        fit.coef = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.fitted[0] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).residuals(), fit.residuals())


def test_reusing_an_input_never_gives_a_wrong_number():
    data = sample("gaussian")
    wanted, fit = xglm.fit(**data).residuals(), xglm.fit(**data)
    data["y"][:] = 0
    np.testing.assert_array_equal(fit.residuals(), wanted)
    y = np.random.default_rng(0).normal(size=(30_000, 40))
    large = xglm.fit(data["x"], y)
    y += 1
    with pytest.raises(xglm.InputError, match="y has been changed"):
        large.residuals()


def test_members_by_mask_and_iteration():
    fit = xglm.fit(**sample("poisson", batch=(4,)), family="poisson")
    np.testing.assert_array_equal(fit[np.array([True, False, False, True])].fitted, fit.fitted[[0, 3]])
    np.testing.assert_allclose([member.aic for member in fit.without_data()], fit.aic)
    with pytest.raises(IndexError):
        fit[4]


def test_progress_bar(capsys):
    xglm.fit(**sample("poisson", batch=(4,)), family="poisson", progress=True)
    assert "4/4" in capsys.readouterr().err


def test_a_hard_member_of_a_bootstrap():
    weights = np.array([[1, 1, 1, 1, 1], [1, 1, 0, 1, 1]])
    with pytest.warns(xglm.FitWarning, match="SEPARATED in 1 of 2"):
        fit = xglm.fit([1, 2, 1.5, 3, 4], [0, 0, 1, 1, 1], "binomial", weights=weights)
    assert fit.converged.tolist() == [True, False]


@pytest.mark.parametrize("dependency", ["dummies", "dummies of years", "no part for the intercept"])
def test_scan_on_a_deficient_design_has_the_least_norm(dependency):
    rng = np.random.default_rng(2)
    x = np.column_stack([np.eye(3)[rng.integers(3, size=60)], rng.normal(50, 3, 60)])
    x[:, :3] = {"dummies": x[:, :3], "dummies of years": x[:, :3] + 40}.get(dependency, x[:, [3, 3, 0]])
    candidates, y = rng.normal(5, 1, (2, 60)), rng.poisson(4, 60)
    fit, wanted = (
        xglm.scan(x, candidates, y, "poisson"),
        reference.fit(np.column_stack([x, candidates[1]]), y, "poisson", "log"),
    )
    np.testing.assert_allclose([fit.coef[1], fit.se[1]], [wanted.coef, wanted.se], 1e-5)
    np.testing.assert_allclose(fit.fitted[1], wanted.fitted)


def test_a_column_that_only_part_of_the_sample_lacks_costs_no_pass_over_all_the_rows(monkeypatch):
    rng, passes = np.random.default_rng(0), []
    x = rng.normal(size=(200_000, 3))
    y = rng.poisson(np.exp(1 + x[:, 0] / 3))
    monkeypatch.setattr("xglm._progress.advance", lambda unit, *_: passes.append(unit))
    counts = []
    for residue in (0, 1):  # Of the rows in the sample, and in its part.
        x[:, 2] = np.arange(200_000) % 7 == residue
        xglm.fit(x, y, "poisson")
        counts.append(passes.count("pass"))
        passes.clear()
    assert counts[1] == counts[0] + 1  # The first pass of the sample is made again.


@pytest.mark.parametrize(("mixing", "steps"), [(0, 2), (0.999, 4)])
def test_weak_candidates_take_two_steps_or_start_again_if_they_follow_a_covariate(mixing, steps):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(5000, 3))
    y = rng.random(5000) < 1 / (1 + np.exp(-x @ [0.8, -0.6, 0.3]))
    candidates = (1 - mixing) * rng.binomial(2, 0.2, (100, 5000)) + mixing * x[:, 0]
    fit = xglm.scan(x, candidates, y, "binomial")
    assert np.mean(fit.n_iter <= steps) >= 0.99
    wanted = xglm.fit(np.dstack([np.broadcast_to(x, (100, 5000, 3)), candidates]), y, "binomial")
    assert np.max(np.abs(fit.coef - wanted.coef) / wanted.se) < 1e-5
