"""Theta and Firth's estimate are the best of their optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import xglm
from cases import with_ones

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
STEEP = {"x": [1.5, 2.4, -0.3, -0.5, -1.2, -1.4, 0.8, -0.2], "y": [64, 545, 5, 1, 0, 0, 6, 0]}
OUTLIER = {"x": [*range(1, 21), 200], "y": [0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1]}


@pytest.mark.parametrize(("kind", "rows"), [("switched on", 8), ("steep", 8), ("steep", 20), ("two thetas", 40)])
def test_theta_beats_a_grid(kind, rows):
    rng = np.random.default_rng(0)
    x = 1.3 * rng.normal(size=rows) if kind == "steep" else np.arange(rows) % 2
    mean = np.exp(rng.normal(0, 1, (200, 1)) + x * rng.normal(1.7 if kind == "steep" else 5, 0.5, (200, 1)))
    theta = 10 ** rng.uniform(-0.3, 2, (200, 1)) * np.where((kind == "two thetas") & (x > 0), 1e4, 1)
    y = rng.poisson(mean * rng.gamma(theta, 1 / theta))
    fit = xglm.fit(x, y, "negative_binomial")
    grid = xglm.fit(x, y, xglm.NegativeBinomial(np.r_[np.geomspace(0.02, 1e5, 30), np.inf][:, None]))
    assert not fit.has(xglm.Status.NOT_CONVERGED).any()
    assert np.all(fit.log_likelihood >= grid.log_likelihood.max(axis=0) - 1e-8)
    assert fit.n_iter.max() < 30


@pytest.mark.parametrize("path", ["batch", "tol", "chunks", "monitor"])
def test_every_path_finds_the_better_optimum(path):
    def fit(x, y, **options):
        if path == "chunks":
            return xglm.fit_chunks([(x[:3], y[:3]), (x[3:], y[3:])], **options)
        if path == "batch":
            return xglm.fit(x, [y, y], **options)[1]
        return xglm.fit(x, y, **options, **{"tol": {"tol": 1e-10}, "monitor": {"monitor": lambda *_: None}}[path])

    counts = fit(**STEEP, family="negative_binomial")
    assert counts.theta == np.inf
    assert_allclose(counts.log_likelihood, -19.5117042)  # R's Poisson fit.
    assert_allclose(fit(**OUTLIER, family="binomial", firth=True).coef, [-4.3843617, 0.4175583], 1e-4)  # brglm2.


def test_every_backend_finds_the_better_optimum(xp):
    assert xp.host(xglm.fit(**xp.all(**STEEP), family="negative_binomial").theta) == np.inf
    xp.close(xglm.fit(**xp.all(**OUTLIER), family="binomial", firth=True).coef, [-4.3843617, 0.4175583], 1e-4)


def firth_objective(coef, design, y, link):
    """Twice the negative penalised log-likelihood, for each row of `coef`."""
    eta = coef @ design.T
    if link == "log":
        deviance, weights = np.exp(eta) - y * eta, np.exp(eta)
    else:
        log_cdf = special.log_expit if link == "logit" else special.log_ndtr
        up, down = log_cdf(eta), log_cdf(-eta)
        deviance = -(y * up + (1 - y) * down)
        weights = np.exp(up + down if link == "logit" else -(eta**2) - np.log(2 * np.pi) - up - down)
    total, first, second = (weights @ design[:, 1] ** k for k in range(3))
    determinant = np.where(total * second > first**2 * (1 + 1e-9), total * second - first**2, np.nan)
    return np.nan_to_num(2 * deviance.sum(axis=-1) - np.log(determinant), nan=np.inf, posinf=np.inf)


@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")])
def test_firth_beats_a_grid_and_the_plain_estimate(family, link):
    rng = np.random.default_rng(1)
    x = np.exp(1.5 * rng.normal(size=(150, 20, 1)))
    eta = (x[..., 0] - 1) * rng.normal(0, 1.5, (150, 1))
    y = rng.random(eta.shape) < special.expit(eta) if family == "binomial" else rng.poisson(2 * np.exp(-abs(eta)))
    fit, plain = (xglm.fit(x, y, family, link, firth=firth) for firth in (True, False))
    assert fit.converged.all()
    slopes, middles = np.sinh(np.linspace(-8, 8, 40)) / 50, np.linspace(-6, 6, 25)
    grid = np.array([(middle - slope, slope) for slope in slopes for middle in middles])
    with np.errstate(all="ignore"):
        for design, response, ours, other in zip(with_ones(x), y, fit.coef, plain.coef, strict=True):
            values = firth_objective(np.vstack([ours, other, grid]), design, response, link)
            assert values[0] <= values.min() + 1e-8


def test_a_firth_profile_follows_the_best_maximum():
    x = np.array([-1.2, -1.0, -0.3, -0.1, 0.3, 0.4, 0.4, 0.5, 0.5, 0.6, 0.9, 1.0])
    design, y = with_ones(x[:, None]), x > 0
    fit = xglm.fit(x, y, "binomial", firth=True)

    def rise(slope):
        coef = np.c_[np.linspace(-10, 10, 4001), np.full(4001, slope)]
        return (
            firth_objective(coef, design, y, "logit").min() - firth_objective(fit.coef, design, y, "logit") - 3.841459
        )

    wanted = [optimize.brentq(rise, fit.coef[1], end) for end in (0, 60)]
    assert_allclose(fit.conf_int(method="profile")[1], wanted, 1e-4)
