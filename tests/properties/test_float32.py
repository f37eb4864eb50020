"""float32 data get the answers of the same numbers in float64."""

import numpy as np
import pytest

import xglm
from outcomes import quietly


def census(dtype, people=1_200_000):
    rng = np.random.default_rng(0)
    age, sex, city = (a.ravel() for a in np.meshgrid(np.arange(18, 90), [0, 1], [0, 1]))
    counts = rng.integers(people // 3, people, age.size)
    yes = rng.binomial(counts, 1 / (1 + np.exp(1 - 0.02 * age - 0.1 * sex - 0.0009 * city)))
    x = np.tile(np.c_[age, sex, city], (2, 1)).astype(dtype)
    return {
        "x": x,
        "y": np.repeat([1, 0], age.size).astype(dtype),
        "frequencies": np.r_[yes, counts - yes].astype(dtype),
    }


@pytest.mark.parametrize("options", [{}, {"firth": True}, {"family": "negative_binomial"}], ids=str)
def test_ratio_tests_and_counts_keep_their_digits(options):
    got, wanted = (xglm.fit(**census(dtype), **{"family": "binomial"} | options) for dtype in (np.float32, np.float64))
    assert got.df_resid == wanted.df_resid > 2**24
    assert got.test(-1).statistic.dtype == np.float32
    assert got.test(-1).statistic == pytest.approx(wanted.test(-1).statistic, abs=0.01)


def test_jax_ratio_tests_keep_their_digits_without_float64():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(False):
        got = jax.jit(lambda data: xglm.fit(**data, family="binomial").test(-1).statistic)(census(np.float32))
    assert got == pytest.approx(xglm.fit(**census(np.float64), family="binomial").test(-1).statistic, abs=0.01)


def test_tables_of_deviances_and_profiles_keep_their_digits():
    def figures(dtype):
        small, large = (xglm.fit(**census(dtype), family="binomial", columns=own) for own in ([0, 1], None))
        ends = (large.conf_int(method="profile")[-1] - large.coef[-1]) / large.se[-1]
        return xglm.anova(small, large).statistic, large.anova()["fall"].iloc[-1], *ends

    np.testing.assert_allclose(figures(np.float32), figures(np.float64), atol=0.01)


def test_a_comparison_that_cannot_keep_its_digits_warns():
    fits = [xglm.fit(**census(np.float32), family="binomial", columns=own).without_data() for own in ([0, 1], None)]
    with pytest.warns(xglm.FitWarning, match="rounding blurs"):
        xglm.anova(*fits)


def test_a_hard_fit_is_finished_in_float64(eager):
    x = np.float32(np.c_[np.arange(12) + 2000, np.arange(12) + np.cos(np.arange(12)) / 100])
    y = np.float32(np.arange(12) % 5)
    got, wanted = xglm.fit(eager(x, np.float32), eager(y, np.float32), "poisson"), xglm.fit(np.float64(x), y, "poisson")
    assert eager.host(got.coef).dtype == np.float32
    eager.close(got.se, wanted.se, 1e-6)
    eager.close(got.coef, wanted.coef, 1e-6)
    eager.close(got.fitted, wanted.fitted, 1e-4)


def test_rounding_takes_no_mean_beyond_a_boundary():
    rng = np.random.default_rng(0)
    x = np.float32(rng.uniform(1, 3, (50, 20, 1)))
    fit = quietly(xglm.fit, x, rng.poisson(4 * np.maximum(x[..., 0] - 1.8, 0)), "poisson", "identity")
    assert fit.has(xglm.Status.BOUNDARY).sum() > 40
    assert (fit.fitted > 0).all() and np.isfinite(fit.residuals()).all()
    np.testing.assert_allclose(np.sum(fit.residuals() ** 2, axis=1), fit.deviance, 1e-3)


@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("binomial", "cloglog"), ("poisson", "log")])
def test_a_working_residual_survives_the_underflow_of_its_weight(family, link):
    x, y = np.float32(np.r_[-400, np.linspace(-2, 2, 30)]), np.r_[0, np.arange(30) % 3 + np.arange(30) // 10 > 1]
    fit = xglm.fit(x, y, family, link)
    assert fit.working_weights[0] == 0
    assert fit.residuals("working")[0] == pytest.approx(-1)


@pytest.mark.parametrize(("mean", "rows"), [(1e5, 30), (1e7, 30), (1e6, 1000), (1e9, 1000)])
@pytest.mark.parametrize("as_offset", [False, True])
def test_huge_counts_keep_their_deviances_and_ratio_tests(mean, rows, as_offset):
    rng = np.random.default_rng(1)
    x = np.float32(rng.normal(size=(rows, 2)))
    y = np.float32(rng.poisson(mean * np.exp(0.2 * x[:, 0]), (100, rows)))
    offset = np.float32([np.log(mean) * as_offset] * rows)
    got, wanted = (xglm.fit(dtype(x), dtype(y), "poisson", offset=dtype(offset)) for dtype in (np.float32, np.float64))
    assert got.converged.all()
    np.testing.assert_allclose(got.deviance, wanted.deviance, atol=0.02)
    np.testing.assert_allclose(got.test(2).statistic, wanted.test(2).statistic, atol=1e-3)
    assert (np.abs(got.coef - wanted.coef) <= 0.01 * wanted.se + np.spacing(np.abs(got.coef))).all()
