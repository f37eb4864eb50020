"""Reach the optimum, or say why not."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import xglm
from cases import sample, with_ones
from libraries import jax_x64
from outcomes import flagged
from xglm import Status
from xglm_backends import reference


def test_full_steps_overshoot(xp):
    x, y, weights = [0, 0, 0.001, 100, -1, -1], [0, 1, 0, 0, 0, 1], [50, 1, 50, 1, 5, 10]
    fit = xglm.fit(xp(x), xp(y), "binomial", weights=xp(weights))
    xp.close(fit.coef, [-4.60305022118087, -5.29634545390309])


@pytest.mark.parametrize("start", [-1.81, 40, -1e4])
def test_poor_start(eager, start):
    eager.close(
        xglm.fit(eager([1] * 4), eager([1, 1, 1, 0]), "binomial", intercept=False, start=[start]).coef, [np.log(3)]
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("far", [1e3, -1e4, 1e7])
def test_a_row_far_in_a_tail_is_not_separation(eager, link, far):
    x, y = np.array([3, 4, 5, 6, 7, 8, far]), np.array([1, 1, 0, 1, 0, 0, far < 0])
    fit, wanted = (
        xglm.fit(eager(x), eager(y), "binomial", link),
        reference.fit(x[:6, None], y[:6], "binomial", link),
    )
    eager.close(fit.coef, wanted.coef, 1e-6)
    eager.close(fit.se, wanted.se, 1e-6)
    eager.close(fit.residuals("pearson")[6], 0, atol=1e-30)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_misfit_row_far_in_a_tail_pulls_with_its_full_force(link):
    fit = xglm.fit(np.empty((3, 0)), [0, 1, 1], "binomial", link, weights=[1e6, 1e6, 1], offset=[0, 0, -2000])
    from scipy.stats import gumbel_l, logistic, norm

    law = {"logit": logistic, "probit": norm, "cloglog": gumbel_l}[link]

    def deviance(b):
        return -2 * (1e6 * (law.logsf(b) + law.logcdf(b)) + (b - 2000 if link == "cloglog" else law.logcdf(b - 2000)))

    best = optimize.minimize_scalar(deviance, (-1, 1), tol=1e-12)
    assert (fit.coef[0], fit.deviance) == (pytest.approx(best.x, abs=1e-7), pytest.approx(best.fun))


def test_normal_errors_with_a_log_link_and_y_at_and_below_zero(eager):
    fit = xglm.fit(eager(range(1, 9)), eager([-0.2, 0, 0.6, 0.9, 2.2, 3.9, 8.3, 15.8]), link="log")
    eager.close(fit.coef, [-2.66336393273488, 0.678529948761574])


def test_reciprocal_link_keeps_to_its_side_of_the_pole_but_finds_a_real_one(eager):
    x, y = np.arange(1.0, 9), np.array([6, 9, 1.2, 0.8, 0.9, 0.4, 0.5, 0.3])
    best = optimize.least_squares(lambda b: y - 1 / (b[0] + b[1] * x), [0.05, 0.1], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    eager.close(xglm.fit(eager(x), eager(y), link="inverse").coef, best.x, 1e-5)
    eager.close(xglm.fit(eager(x), eager(1 / (x - 4.5)), link="inverse").coef, [-4.5, 1])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_the_response(eager, family, unit):
    data = sample("gamma")
    wanted = reference.fit(data["x"], data["y"], family, "log").coef + np.array([np.log(unit), 0, 0])
    eager.close(xglm.fit(eager(data["x"]), eager(data["y"] * unit), family, "log").coef, wanted)


@pytest.mark.parametrize("origin", [1.7e9, 1e14])
def test_timestamps(eager, origin):
    seconds, y = 7.0 * np.arange(40), sample("poisson")["y"]
    fit, wanted = (
        xglm.fit(eager(origin + seconds), eager(y), "poisson"),
        reference.fit(seconds[:, None], y, "poisson", "log"),
    )
    eager.close(fit.coef[1], wanted.coef[1])
    eager.close(fit.fitted, wanted.fitted)
    eager.close(fit.leverage, wanted.leverage)


@pytest.mark.parametrize(
    ("family", "link"),
    [("gaussian", "identity"), ("gamma", "log"), ("poisson", "sqrt"), ("gaussian", "inverse")],
)
@pytest.mark.parametrize("slope", [0, 0.3])
def test_exact_fits(eager, family, link, slope):
    x = np.arange(8.0)
    eager.close(
        xglm.fit(eager(x), eager(reference._link(link)[1](2 + slope * x)), family, link).coef,
        [2, slope],
        atol=1e-12,
    )


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "log"), ("poisson", "identity"), ("gamma", "identity"), ("gamma", "inverse")],
)
def test_links_with_an_edge_reach_the_constrained_optimum(eager, family, link):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 25, 2))
    mean = np.exp(x @ [0.7, -0.4])
    y = {
        "binomial": rng.random(mean.shape) < mean / 3,
        "poisson": rng.poisson(2 * mean),
        "gamma": rng.gamma(2, mean),
    }[family] * 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        fit = xglm.fit(eager(x), eager(y), family, link)
    status, eta, sign = eager.host(fit.status), eager.host(fit.linear_predictor), -1 if link == "log" else 1
    assert set(status) <= {0, Status.BOUNDARY}
    assert 0 in status
    _, inverse, slope = reference._link(link)
    pull = (y - inverse(eta)) * slope(eta) / reference._variance(family, inverse(eta), 1)
    for i, design in enumerate(with_ones(x)):  # Karush, Kuhn and Tucker: only rows on the edge may hold the score.
        held = sign * eta[i] < 1e-6
        assert held.any() == bool(status[i])
        forces = np.vstack([-sign * design[held], np.zeros(3)]).T
        assert optimize.nnls(forces, design.T @ pull[i])[1] < 1e-3


def test_an_edge_link_finds_valid_means_without_an_intercept():
    x, y = (
        np.array([[1, -0.9], [-0.9, 1], [1, 1], [2, 1], [5, 0.1], [4, -3]]),
        np.array([1, 1, 9, 15, 30, 2.0]),
    )
    fit = xglm.fit(x, y, "poisson", "identity", intercept=False)
    np.testing.assert_allclose(x.T @ (y / fit.fitted - 1), 0, atol=1e-7)


def test_gamma_zeros():
    fit = xglm.fit([0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 4, 8], "gamma", "log")
    np.testing.assert_allclose(fit.fitted[[0, 3]], [1, 4])
    assert (fit.deviance, fit.adjusted_deviance) == (np.inf, pytest.approx(12 + 6 * np.log(4)))
    with pytest.warns(xglm.FitWarning, match="SEPARATED"):
        xglm.fit([0, 0, 0, 1, 1, 1], [3, 1, 2, 0, 0, 0], "gamma", "log")


def test_boundary(xp):
    fit = flagged(xp, Status.BOUNDARY, range(6), [0, 0, 1, 4, 7, 11], "poisson", "identity")
    xp.close(fit.coef, [0, 23 / 15], atol=1e-8)


def test_saturated(eager):
    fit = flagged(eager, Status.SATURATED, [0, 1], [11, 1])
    assert eager.host(fit.converged)
    eager.close(fit.scale, np.nan)


def test_not_converged(eager):
    fit = flagged(eager, Status.NOT_CONVERGED, range(6), [1, 0, 3, 9, 4, 40], "poisson", max_iter=1)
    eager.close(fit.n_iter, 1)


def test_rank_changed(xp):
    # The last two rows alone tell the columns apart, and their weights shrink as the fit proceeds.
    first = np.arange(12.0)
    y = [1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 0]
    x = np.column_stack([first, first + np.r_[np.zeros(10), 0.2, -0.2]])
    fit = flagged(xp, Status.RANK_CHANGED, x, y, "binomial", rank_tol=2e-3)
    xp.close(fit.rank, 2)


def dirty_batch():
    data = sample("poisson", batch=(7,))
    clean = xglm.fit(**data, family="poisson")
    data["x"][1, 0, 0], data["y"][2, 3], data["y"][3, 0] = np.nan, np.inf, -1
    data["weights"][4, 2], data["weights"][5, 2:] = -1, 0
    return data, clean, np.array([0, 8, 8, 8, 8, 8, 0])


def test_invalid_fits_are_flagged_and_leave_the_others_unchanged(xp):
    data, clean, status = dirty_batch()
    with pytest.warns(xglm.FitWarning, match="INVALID_DATA in 5 of 7"):
        fit = xglm.fit(**xp.all(**data), family="poisson", invalid="flag")
    xp.close(fit.status, status)
    for name in ("coef", "se", "deviance", "fitted", "leverage", "aic", "p_values"):
        wanted = np.array(getattr(clean, name))
        wanted[status != 0] = np.nan
        xp.close(getattr(fit, name), wanted, 1e-10)


def test_under_jit_bad_data_is_flagged_and_hard_fits_are_mended():
    jax = jax_x64()
    data, clean, status = dirty_batch()
    data["y"][6], status[6] = 0, Status.SEPARATED
    fit = jax.jit(lambda arrays: xglm.fit(**arrays, family="poisson"))(data)
    np.testing.assert_array_equal(fit.status, status)
    np.testing.assert_allclose(fit.coef[0], clean.coef[0])


def test_missing_rows_are_dropped_and_keep_their_places(xp):
    data = sample("binomial")
    wanted = reference.fit(family="binomial", link="logit", **{name: values[5:] for name, values in data.items()})
    for row, values in enumerate(data.values()):
        values[row] = np.nan
    fit = xglm.fit(**xp.all(**data), family="binomial", missing="drop")
    xp.close(fit.coef, wanted.coef)
    xp.close(fit.leverage, np.r_[np.zeros(5), wanted.leverage])
    assert np.isnan(xp.host(fit.fitted)[:6]).tolist() == [True, False, True, False, True, False]
