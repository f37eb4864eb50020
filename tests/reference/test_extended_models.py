"""Negative binomial, Tweedie, Firth, ridge, and users' own families."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

import xglm
from cases import sample, with_ones
from xglm_backends import reference


def test_estimated_theta(eager):
    data = sample("negative_binomial", batch=(2,))
    data["y"][1] = 5 + np.arange(40) % 2
    fit = xglm.fit(**eager.all(**data), family="negative_binomial")
    for i, family in enumerate(["negative_binomial", "poisson"]):
        wanted = reference.fit(family=family, link="log", **{name: values[i] for name, values in data.items()})
        eager.close(fit.theta[i], wanted.theta or np.inf, 1e-6)
        eager.close(fit.coef[i, :], wanted.coef, atol=1e-7)
        eager.close(fit.deviance[i], wanted.deviance, 1e-6)
    assert eager.host(fit.n_iter).max() < 10


@pytest.mark.parametrize("theta", [0.05, 3, 400])
@pytest.mark.parametrize("level", [0.5, 50, 1e5])
def test_theta_maximises_the_density(theta, level):
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    y = rng.poisson(level * np.exp(0.3 * x) * rng.gamma(theta, 1 / theta, 400))
    fit = xglm.fit(x, y, "negative_binomial")

    def likelihood(value):
        return stats.nbinom.logpmf(y, value, value / (value + fit.fitted)).sum()

    found = min(fit.theta, 1e7)
    assert fit.log_likelihood == pytest.approx(likelihood(found), 1e-7)
    assert all(
        likelihood(other) < fit.log_likelihood for other in (min(found, 1e5) * 0.99, fit.theta * 1.01) if other < np.inf
    )
    assert fit.aic == pytest.approx(6 - 2 * fit.log_likelihood)


def test_a_theta_for_each_fit(eager):
    data = sample("negative_binomial")
    fit = xglm.fit(eager(data["x"]), eager(data["y"]), xglm.NegativeBinomial(eager([0.5, np.inf])))
    for i, family in enumerate([sm.families.NegativeBinomial(alpha=2), sm.families.Poisson()]):
        wanted = sm.GLM(data["y"], with_ones(data["x"]), family).fit(tol=1e-14)
        eager.close(fit.se[i, :], wanted.bse, 1e-6)
        eager.close(fit.log_likelihood[i], wanted.llf)
        eager.close(fit.null_deviance[i], wanted.null_deviance)
        eager.close(fit.residuals("anscombe")[i, :], wanted.resid_anscombe_unscaled, 1e-5)


@pytest.mark.parametrize(
    ("power", "family"),
    [(1, "poisson"), (1 + 1e-12, "poisson"), (2, "gamma"), (2 - 1e-12, "gamma"), (3, "inverse_gaussian")],
)
def test_tweedie_limits(power, family):
    data = sample("gamma")
    fit, wanted = (
        xglm.fit(**data, family=xglm.Tweedie(power)),
        xglm.fit(**data, family=family, link="log", scale="pearson"),
    )
    np.testing.assert_allclose([*fit.coef, *fit.se, fit.deviance], [*wanted.coef, *wanted.se, wanted.deviance], 1e-6)


def test_tweedie_takes_zeros_and_beyond_the_power_2_has_no_likelihood(eager):
    data = sample("gamma")
    data["y"][::3] = 0
    fit = xglm.fit(**eager.all(**data), family=xglm.Tweedie(1.4))
    eager.close(fit.deviance, reference.fit(family=1.4, link="log", **data).deviance)
    fit = xglm.fit(**eager.all(**sample("gamma")), family=xglm.Tweedie(2.4))
    with pytest.raises(NotImplementedError, match="likelihood"):
        fit.aic  # noqa: B018
    assert "AIC" not in fit.summary()


def test_firth_adds_a_half_to_each_cell(eager):
    fit = xglm.fit(eager([0, 0, 1, 1]), eager([1, 2, 0, 0]), "binomial", trials=eager([5, 5, 4, 3]), firth=True)
    eager.close(fit.coef, [np.log(3.5 / 7.5), np.log(0.5 / 7.5) - np.log(3.5 / 7.5)], 1e-5)


def test_firth_profile_uses_the_penalised_likelihood(eager):
    x, y = np.arange(8.0), np.arange(8) > 3
    design = with_ones(x[:, None])

    def loss(b):
        chance = expit(design @ b)
        return (
            -2 * stats.bernoulli.logpmf(y, chance).sum()
            - np.linalg.slogdet(design.T * chance * (1 - chance) @ design)[1]
        )

    fit, best = (
        xglm.fit(eager(x), eager(y), "binomial", firth=True),
        optimize.minimize(loss, [-3, 1], tol=1e-9),
    )
    eager.close(fit.coef, best.x, 1e-4)
    for end in eager.host(fit.conf_int(method="profile"))[1]:
        held = optimize.minimize_scalar(lambda b, end=end: loss([b, end]), (-3.6 * end, -3.4 * end))
        assert held.fun - best.fun == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-4)


def test_ridge_path_with_more_columns_than_rows(xp):
    rng = np.random.default_rng(0)
    x, y, path = rng.normal(size=(8, 12)), rng.normal(size=8), np.array([1e-3, 1, 1e3])
    fit, design = xglm.fit(xp(x), xp(y), ridge=xp(path[:, None]), scale=1), with_ones(x)
    for i, penalty in enumerate(path):
        inverse = np.linalg.inv(design.T @ design + np.diag([0] + [penalty] * 12))
        xp.close(fit.coef[i, :], inverse @ design.T @ y, 1e-6)
        xp.close(fit.cov[i, ...], inverse, 1e-6)
        xp.close(fit.leverage[i, :], np.diag(design @ inverse @ design.T))
        xp.close(fit.df_resid[i], 8 - np.trace(design @ inverse @ design.T), 1e-6)


def test_ridge_for_each_column_cures_only_the_separation_that_it_covers():
    x, y = np.column_stack([np.arange(8), np.arange(8) % 3]), np.arange(8) > 3
    with pytest.warns(xglm.FitWarning, match="SEPARATED in 1 of 2"):
        fit = xglm.fit(x, y, "binomial", ridge=[[1e-6, 0], [0, 1]])
    np.testing.assert_allclose(x.T @ (y - fit.fitted[0]), [1e-6, 0] * fit.coef[0, 1:], atol=1e-10)


class Softplus(xglm.Link):
    mean_range = (0, np.inf)

    def link(self, mu, xp):
        return xp.log(xp.expm1(mu))

    def inverse(self, eta, xp):
        return xp.log1p(xp.exp(eta))

    def derivative(self, eta, xp):
        return 1 / (1 + xp.exp(-eta))


class Geometric(xglm.Family):
    scale = 1.0

    def variance(self, mu, xp):
        return mu * (1 + mu)

    def unit_deviance(self, y, mu, xp):
        return 2 * (y * xp.log(xp.where(y > 0, y, 1.0) / mu) - (y + 1) * xp.log((y + 1) / (mu + 1)))


def test_own_family_and_link(xp):
    data = sample("negative_binomial")
    x, y = data["x"], data["y"]
    fit = xglm.fit(xp(x), xp(y), Geometric(), Softplus())
    best = optimize.minimize(
        lambda b: -stats.geom.logpmf(y + 1, 1 / (1 + np.logaddexp(0, with_ones(x) @ b))).sum(),
        [5, 0, 0],
        tol=1e-10,
    )
    xp.close(fit.coef, best.x, atol=1e-4)
    xp.close(fit.null_deviance, xglm.fit(x, y, xglm.NegativeBinomial(1)).null_deviance)


def test_theta_in_a_batch_with_two_axes():
    data = sample("negative_binomial", batch=(2, 3))
    fit = xglm.fit(**data, family="negative_binomial")
    assert fit.theta[1, 2] == pytest.approx(
        xglm.fit(**{k: v[1, 2] for k, v in data.items()}, family="negative_binomial").theta
    )
