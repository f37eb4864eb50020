"""estimate_dispersion: the adjusted likelihood, the trend, the shrinkage, and the tests that they give."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import optimize, special

import xglm
from xglm._execution.handover import fit_in_memory
from xglm._genomics.adjusted_likelihood import adjusted_likelihood, without_separation
from xglm._inputs.call import read_call
from xglm._inputs.options import Options

GROUPS = np.repeat([0.0, 1.0], 3)


def simulate(seed, genes, scatter=0.5, changed=0.0, x=GROUPS):
    rng = np.random.default_rng(seed)
    level, offset = np.exp(rng.normal(4, 1.8, (genes, 1))), rng.normal(0, 0.2, len(x))
    theta = 1 / ((0.05 + 1.5 / level) * rng.lognormal(0, scatter, (genes, 1)))
    effect = (np.arange(genes) < changed * genes)[:, None] * rng.normal(0, 1, (genes, 1))
    mean = level * np.exp(offset + effect * x)
    return rng.negative_binomial(theta, theta / (theta + mean)), offset, theta[:, 0]


def ratio_p(y, theta, offset):
    with warnings.catch_warnings(action="ignore", category=xglm.FitWarning):
        return xglm.fit(GROUPS, y, xglm.NegativeBinomial(theta), offset=offset).test(-1).p_value


def by_scipy(design, y, offset, weights, theta):
    """The adjusted likelihood, for rows that do not separate and columns of full rank."""
    coef = np.linalg.lstsq(design, np.log(y + 0.5) - offset)[0]
    for _ in range(100):
        mu = np.exp(design @ coef + offset)
        curvature = weights * mu * (1 + y / theta) / (1 + mu / theta) ** 2
        step = np.linalg.solve(design.T * curvature @ design, design.T @ (weights * (y - mu) / (1 + mu / theta)))
        coef += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-12:
            break
    count, shape = weights * y, weights * theta  # Under a prior weight.
    log_likelihood = np.sum(-special.betaln(count + 1, shape) - np.log(count + shape))
    log_likelihood -= count @ np.log1p(theta / mu) + shape @ np.log1p(mu / theta)
    information = design.T * (weights * mu / (1 + mu / theta)) @ design
    return log_likelihood - np.linalg.slogdet(information)[1] / 2


def test_the_adjusted_likelihood_is_that_of_edger():
    spec, data, _ = read_call(
        Options(xglm.NegativeBinomial(5.0), None), {"x": GROUPS, "y": [[10, 25, 14, 80, 60, 130]]}
    )
    with spec.backend.running(data.y):
        value = adjusted_likelihood(spec, without_separation(spec, data, fit_in_memory(spec, data).estimates)[0])[0]
    assert value[0] == pytest.approx(-26.94761, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_own_is_the_maximum_without_the_separated_rows(seed):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(3), 4 + 6 * seed)
    design = np.column_stack([np.eye(3)[group], rng.normal(size=group.size)])
    offset, weights = rng.normal(0, 0.3, group.size), rng.uniform(0.5, 2, group.size)
    mean = np.exp(rng.uniform(1.5, 9, (25, 1)) + offset)
    y = rng.poisson(mean * rng.gamma(3, 1 / 3, mean.shape))
    y[::3, group == seed] = 0
    own = xglm.estimate_dispersion(design[:, 1:], y, offset=offset, weights=weights).own
    for counts, theta in zip(y, own, strict=True):
        seen = np.bincount(group, counts) > 0
        rows = seen[group]
        arguments = design[rows][:, [*seen, True]], counts[rows], offset[rows], weights[rows]
        best = optimize.minimize_scalar(lambda t, a=arguments: -by_scipy(*a, np.exp(t)), bounds=(-3, 12))
        assert by_scipy(*arguments, min(theta, 1e7)) > -best.fun - 1e-5
        assert best.x > 6 or theta == pytest.approx(np.exp(best.x), rel=2e-3)


@pytest.mark.parametrize(("seed", "scatter"), [(0, 0.25), (1, 0.5)])
def test_the_ratio_test_keeps_its_level_and_its_power(seed, scatter):
    y, offset, true = simulate(seed, 20_000, scatter, changed=0.25)
    p, best = (ratio_p(y, theta, offset) for theta in (xglm.estimate_dispersion(GROUPS, y, offset=offset).theta, true))
    assert 0.035 < np.mean(p[5000:] < 0.05) < 0.065 and np.mean(p[5000:] < 0.001) < 0.004
    assert np.mean(p[:5000] < 0.05) > 0.95 * np.mean(best[:5000] < 0.05)


def test_the_strength_comes_from_the_data_and_outliers_are_spared():
    x, kept = np.repeat([0.0, 1.0], 6), []
    for scatter in (0.0, 0.4, 1.2):
        y, offset, true = simulate(2, 3000, scatter, x=x)
        y[:10] = np.random.default_rng(0).negative_binomial(0.5, 0.001, (10, 12))
        found = xglm.estimate_dispersion(x, y, offset=offset)
        own, trend, theta = np.log(found)
        assert np.all((theta >= np.minimum(own, trend) - 1e-12) & (theta <= np.maximum(own, trend) + 1e-12))
        assert np.median(np.abs(theta - own)[:10]) < 0.2 < 1.5 < np.median(np.abs(trend - own)[:10])
        high = (y.mean(axis=1) > 50) & np.isfinite(own)
        kept.append(np.median((theta - trend)[high] / (own - trend)[high]))
        assert np.mean(found.trend[high] / true[high]) == pytest.approx(1, abs=0.2)
        order = np.argsort(y.mean(axis=1))[50:-50]
        assert np.all(np.abs(np.diff(trend[order])) <= 1.5 * np.diff(np.log(y.mean(axis=1)[order])) + 1e-9)
    assert kept[0] < 0.15 < kept[1] < 0.6 < kept[2]


@pytest.mark.parametrize("weight", [0.25, 4])
def test_weights_divide_the_variance(weight):
    y = np.random.default_rng(0).negative_binomial(10 * weight, 10 / 1010, (2000, 6)) / weight
    weights = np.full(y.shape, weight)
    weights[0] = 0
    assert np.median(xglm.estimate_dispersion(GROUPS, y, weights=weights).theta) == pytest.approx(10, rel=0.05)


def test_huge_poisson_counts():
    y = np.random.default_rng(0).poisson(1e7, (1000, 6))
    assert np.median(xglm.estimate_dispersion(GROUPS, y).theta) > 1e8


def test_genes_that_tell_nothing_get_the_trend():
    y = simulate(3, 300)[0]
    y[0], y[1] = 0, 7
    found = xglm.estimate_dispersion(GROUPS, y)
    assert found.own[0] == found.trend[0] == found.theta[0] < np.inf
    assert found.own[1] == np.inf and np.isfinite(found.theta).all()
    assert xglm.estimate_dispersion(GROUPS, y[5]).own == pytest.approx(found.own[5])


def test_on_every_backend(xp):
    y, offset, _ = simulate(4, 60)
    y[0], y[1, :3] = 0, 0
    wanted = xglm.estimate_dispersion(GROUPS, y, offset=offset)
    for got, values in zip(xglm.estimate_dispersion(xp(GROUPS), xp(y), offset=xp(offset)), wanted, strict=True):
        np.testing.assert_allclose(1 / xp.host(got), 1 / values, 1e-3, 1e-6)


def test_every_form_of_the_counts(monkeypatch):
    y = simulate(5, 200)[0]
    wanted = xglm.estimate_dispersion(GROUPS, y).theta
    single = xglm.estimate_dispersion(GROUPS.astype(np.float32), y).theta
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, wanted, rtol=0.03)
    monkeypatch.setattr("xglm._execution.panels._PANEL_BYTES", 60_000)
    for form in (scipy.sparse.coo_array(y), pd.DataFrame(y), y.reshape(4, 50, 6)):
        np.testing.assert_allclose(xglm.estimate_dispersion(GROUPS, form).theta.ravel(), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (GROUPS, np.zeros((5, 6)), "No gene has"),
        ([0, 1], [[3, 4], [5, 9]], "replicates"),
        (GROUPS, [[1, 2, 3, 4, 5, 6], [1, 2, -3, 4, 5, 6]], r"y\[1, 2\] is -3"),
    ],
)
def test_refusals(x, y, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.estimate_dispersion(x, y)
