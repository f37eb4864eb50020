"""The Tweedie likelihood and the estimate of its power, against mgcv and what a density must satisfy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import xglm
from libraries import jax_x64, need
from outcomes import said
from real_data import R, survey

SURVEY = survey()
X, Y, WEIGHTS = SURVEY[["rate_marriage", "age", "religious"]].to_numpy(), SURVEY.affairs.to_numpy(), SURVEY.educ / 10


def log_density(y, mu, power, scale):
    """A batch of fits of one row each, taken twice, whose offsets give the means and whose weights give the scales."""
    y, mu, scale = (np.c_[own, own] for own in np.broadcast_arrays(y, mu, scale))
    options = {"offset": np.log(mu), "weights": 1 / scale, "scale": 1.0, "intercept": False}
    return said(xglm.fit, 0 * y[..., None], y, xglm.Tweedie(power), **options)[0].log_likelihood / 2


@pytest.mark.parametrize("power", [1.02, 1.2, 1.5, 1.8, 1.98])
def test_densities_against_mgcv(power):
    y, scale, _, mu, wanted = np.transpose([row for row in R["densities"] if row[2] == power])
    # At this point mgcv is off by 7e-8. The value is that of the series in mpmath, with 50 digits.
    wanted[(y == 2500) & (scale == 0.02) & (power == 1.02)] = -575.8076991291173
    assert_allclose(log_density(y, mu, power, scale), wanted, 1e-10, 1e-8)


@pytest.mark.parametrize("power", [1.1, 1.6, 1.9])
@pytest.mark.parametrize("scale", [1e-14, 1e-9, 1e-4, 0.01, 0.06, 0.5])
def test_it_is_a_density_with_that_mean_and_variance(power, scale):
    reach = np.sqrt(scale)
    logs = np.linspace(-14 * reach - 60 * scale, 10 * reach / (1 + reach), 8_001)
    y = np.exp(logs)
    mass, zero = np.exp(log_density(y, 1.0, power, scale)) * y, np.exp(-1 / (scale * (2 - power)))
    moments = [integrate.trapezoid(mass * own, logs) + zero for own in (1, np.expm1(logs) ** 2)]
    assert_allclose(moments, [1, scale], 1e-7)


def test_it_tends_to_the_gamma_density():
    y = np.array([0.01, 1, 30])
    assert_allclose(log_density(y, 2.0, 2 - 1e-9, 0.7), stats.gamma.logpdf(y, 1 / 0.7, scale=1.4), 1e-7)


def test_an_estimated_scale_is_that_of_maximum_likelihood(xp):
    fit = xglm.fit(xp(X), xp([Y, Y]), xglm.Tweedie(1.3), weights=xp(WEIGHTS))
    wanted = R["weighted_power"]["at_1.3"]
    xp.close(fit.log_likelihood, [wanted] * 2, 1e-9)
    xp.close(fit.without_data().aic, [10 - 2 * wanted] * 2, 1e-9)
    xp.close(fit.power, [1.3] * 2)


def test_the_power_against_mgcv(xp):
    fit = xglm.fit(xp(X), xp(Y), "tweedie", weights=xp([np.ones(len(Y)), WEIGHTS]))
    plain, weighted = R["power"], R["weighted_power"]
    xp.close(fit.power, [plain["power"], weighted["maximum"]], 1e-6)
    xp.close(fit.coef[0, :], plain["coef"], 1e-5)
    xp.close(fit.aic, 12 - 2 * np.array([plain["log_likelihood"], weighted["objective"]]), 1e-9)
    assert fit.theta is None


@pytest.mark.parametrize("engine", ["arrays", "compiled"])
@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_it_is_then_the_fit_at_that_power(link, engine):
    need("llvmlite")
    fits = xglm.fit(X[:, :1], [Y, np.sqrt(Y)], "tweedie", link, engine=engine)
    fit, held = fits[1], xglm.fit(X[:, :1], np.sqrt(Y), xglm.Tweedie(float(fits.power[1])), link)
    for name in ("coef", "se", "deviance", "null_deviance", "log_likelihood", "leverage"):
        assert_allclose(getattr(fit, name), getattr(held, name), 1e-5)
    for call in (
        lambda f: f.test(1),
        lambda f: f.residuals("anscombe"),
        lambda f: f.prediction([3], future=True).upper,
    ):
        assert_allclose(call(fit), call(held), 1e-5)
    assert f"{fit.power:.5g} (estimated)" in fit.summary()


def test_frequencies_groups_float32_and_a_known_scale():
    copies = SURVEY.children.to_numpy().astype(int)
    repeated = xglm.fit(X.repeat(copies, axis=0), Y.repeat(copies), "tweedie")
    fit = xglm.fit(X, Y, "tweedie", frequencies=copies)
    assert_allclose([fit.power, fit.log_likelihood], [repeated.power, repeated.log_likelihood], 1e-6)
    fits = xglm.fit_formula("affairs ~ age", SURVEY, "tweedie", by="religious")
    alone = xglm.fit_formula("affairs ~ age", SURVEY.query("religious == 2"), "tweedie")
    assert_allclose(
        [fits[2.0].power, fits.aic[1], fits.test(1).p_value[1]], [alone.power, alone.aic, alone.test(1).p_value], 1e-5
    )
    assert_allclose(xglm.fit(X.astype("f4"), Y.astype("f4"), "tweedie").power, R["power"]["power"], 2e-4)
    best = optimize.minimize_scalar(
        lambda power: -xglm.fit(X, Y, xglm.Tweedie(power), scale=2.0).log_likelihood, bounds=(1.1, 1.9)
    )
    assert_allclose(xglm.fit(X, Y, "tweedie", scale=2.0).power, best.x, 1e-5)


def test_the_ends_of_the_range_and_bad_members():
    rng = np.random.default_rng(0)
    y = np.array([Y, rng.random(len(Y)) < 0.3, rng.lognormal(0, 1, len(Y)), 0 * Y, -Y])
    fit, warning = said(xglm.fit, X, y, "tweedie", invalid="flag")
    assert_allclose(fit.power, [R["power"]["power"], 1.01, 1.99, 1.5, np.nan], 1e-6)
    assert "end of its range" in warning and "2 of 5" in warning
    assert np.isnan(fit.log_likelihood).tolist() == [False] * 4 + [True]


def test_the_likelihood_has_two_derivatives_in_jax():
    jax = jax_x64()

    def value(t):
        weights, y = WEIGHTS.to_numpy()[:200] ** (1 + t), Y[:200] * (1 + t * X[:200, 0])
        return xglm.fit(X[:200], y, xglm.Tweedie(1.6), weights=weights).log_likelihood

    low, middle, high = (value(t) for t in (-1e-3, 0.0, 1e-3))
    found = jax.jit(lambda t: jax.jvp(jax.grad(value), (t,), (1.0,)))(0.0)
    assert_allclose(found, [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], 1e-3)
    with pytest.raises(xglm.InputError, match="under jit"):
        jax.jit(lambda y: xglm.fit(X, y, "tweedie").coef)(Y)


def test_chunks_have_no_series():
    fit = xglm.fit_chunks([(X, Y)], xglm.Tweedie(1.5))
    with pytest.raises(NotImplementedError, match="chunks"):
        fit.aic  # noqa: B018
    assert "AIC" not in fit.summary()
