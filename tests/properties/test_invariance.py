"""What must hold for any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xglm
from campaign.cases import Case
from campaign.judge import judge
from campaign.models import Model
from campaign.run import reported
from cases import MODELS, model, sample
from xglm_backends import reference

seeds, models = st.integers(0, 10**6), st.sampled_from(MODELS)


def same_fit(xp, a, b, names=("coef", "se", "deviance", "df_resid", "scale", "null_deviance")):
    for name in names:
        xp.close(getattr(a, name), getattr(b, name), 2e-6, 1e-10)


@given(seeds, models, st.booleans())
def test_batch_equals_loop(eager, seed, pair, shared):
    data = sample(pair[0], seed, batch=(3,))
    data["x"] = data["x"][[0, 0, 0]] if shared else data["x"]
    batch = xglm.fit(**eager.all(**data | {"x": data["x"][0]} if shared else data), **model(*pair))
    same_fit(eager, batch[2], xglm.fit(**eager.all(**{k: v[2] for k, v in data.items()}), **model(*pair)))


@given(seeds, models)
def test_zero_weight_equals_dropped_row(eager, seed, pair):
    data = sample(pair[0], seed)
    dropped = xglm.fit(**eager.all(**{k: v[3:] for k, v in data.items()}), **model(*pair))
    data["weights"][:3], data["x"][0], data["y"][1] = 0, 1e30, -5
    weighted = xglm.fit(**eager.all(**data), **model(*pair))
    same_fit(eager, weighted, dropped)
    if pair[0] != 1.5:
        same_fit(eager, weighted, dropped, ["log_likelihood", "bic"])
    eager.close(weighted.leverage[:3], 0)
    eager.close(weighted.residuals()[:3], 0)


@given(seeds, models, st.integers(-12, 12))
def test_row_order_and_units_change_nothing(eager, seed, pair, exponent):
    data, order, units = (
        sample(pair[0], seed),
        np.random.default_rng(seed).permutation(40),
        np.array([10.0**exponent, 3]),
    )
    plain = xglm.fit(**eager.all(**data), **model(*pair))
    other = xglm.fit(**eager.all(**{k: v[order] for k, v in (data | {"x": data["x"] * units}).items()}), **model(*pair))
    eager.close(plain.coef, eager.host(other.coef) * [1, *units], 1e-7)
    eager.close(plain.deviance, other.deviance, 1e-10)


@given(seeds, models, st.booleans())
def test_leverages_sum_to_rank(eager, seed, pair, deficient):
    data = sample(pair[0], seed, p=3)
    if deficient:
        data["x"][:, 2] = data["x"][:, 0] - 3 * data["x"][:, 1]
    fit = xglm.fit(**eager.all(**data), **model(*pair))
    eager.close(fit.rank, 4 - deficient)
    assert eager.host(fit.leverage).sum() == pytest.approx(4 - deficient, abs=1e-10)


@given(seeds, models, st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([1e-6, 1.0, 1e6]))
def test_every_fit_satisfies_the_score_equations_or_has_a_proved_reason_not_to(seed, pair, unit, weight):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(40, 12, 2)).round(2), weight * rng.uniform(0.1, 3, (40, 12))
    mean = np.exp(x @ [0.8, -0.5])
    y = 1.0 * (rng.random(mean.shape) < mean / 3) if pair[0] == "binomial" else unit * rng.gamma(2, mean)
    case = Case(Model(*pair), "designs", traits=(), x=x, y=y, trials=None, weights=weights, offset=None, theta=None)
    assert set(judge(case, reported(case))) <= {"converged", "separated", "boundary"}


def test_likelihoods_are_the_densities():
    data = sample("gamma")
    x, y, w = data["x"], data["y"], data["weights"]
    normal = xglm.fit(x, y, weights=w)
    assert normal.log_likelihood == pytest.approx(
        stats.norm.logpdf(y, normal.fitted, np.sqrt(normal.deviance / 40 / w)).sum()
    )
    assert normal.aic == pytest.approx(8 - 2 * normal.log_likelihood)
    gamma = xglm.fit(x, y, "gamma", weights=w)
    spread = gamma.deviance / w.sum()
    assert gamma.log_likelihood == pytest.approx(w @ stats.gamma.logpdf(y, 1 / spread, scale=gamma.fitted * spread))
    wald = xglm.fit(x, y, "inverse_gaussian", scale=0.01)
    assert wald.log_likelihood == pytest.approx(stats.invgauss.logpdf(y, wald.fitted * 0.01, scale=100).sum())
    data = sample("binomial")
    binomial = xglm.fit(**data, family="binomial")
    assert binomial.log_likelihood == pytest.approx(
        data["weights"] @ stats.binom.logpmf(data["y"], 12, binomial.fitted / 12)
    )
    assert np.isnan(xglm.fit(**data, family="binomial", scale="pearson").log_likelihood)


def test_null_deviance_keeps_the_offset(eager):
    data = sample("poisson")
    data["offset"] *= 300
    wanted = reference.fit(family="poisson", link="log", **data | {"x": np.empty((40, 0))}).deviance
    eager.close(xglm.fit(**eager.all(**data), family="poisson").null_deviance, wanted)
