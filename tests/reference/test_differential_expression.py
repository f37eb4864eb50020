"""design, size_factors, moderated and shrunk, against edgeR 3.40.2, DESeq2 1.38.3 and their own definitions.

geuvadis.npz has real counts from the GEUVADIS project (Lappalainen and others, 2013), as the R package DEGreport
tabulates them: 3,000 genes in each of two groups of six people, drawn at random. In a tenth of the genes, which are
marked as `thinned`, the counts of three of the six have been thinned at random. The others differ only by chance.
"""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, stats

import xglm
from libraries import jax_x64

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
with np.load(Path(__file__).parents[1] / "data" / "geuvadis.npz") as file:
    COUNTS, THINNED = file["counts"], file["thinned"]
GROUP = np.repeat([0.0, 1.0], 3)
SAMPLES = pd.DataFrame(
    {"cell": list("abcabc"), "dex": ["no"] * 3 + ["yes"] * 3, "age": [3, 1, 4, 1, 5, 9.0]}, list("uvwxyz")
)


def test_a_design_has_the_formulas_columns_and_the_frames_index():
    x = xglm.design("~ cell + dex + log(age)", SAMPLES)
    assert x.index.equals(SAMPLES.index) and list(x) == ["cell[T.b]", "cell[T.c]", "dex[T.yes]", "log(age)"]
    np.testing.assert_array_equal(x, np.c_[np.tile(np.eye(3)[:, 1:], (2, 1)), GROUP, np.log(SAMPLES.age)])
    assert xglm.design("cell + dex + log(age)", SAMPLES).equals(x)
    assert list(xglm.design("age ~ .", SAMPLES)) == list(x)[:3]
    assert xglm.design("~ 0 + cell", SAMPLES).shape == (6, 3) and xglm.design("~ 1", SAMPLES).shape == (6, 0)
    assert xglm.design("~ dex", pl.DataFrame(SAMPLES.to_dict("list"))).to_dict(as_series=False) == {
        "dex[T.yes]": list(GROUP)
    }


def test_a_design_sees_the_callers_names_and_keeps_a_row_that_has_a_hole():
    shift = 2  # noqa: F841
    x = xglm.design("~ I(age + shift) + cell", SAMPLES.assign(cell=["a", None, "b", "a", "b", "b"]))
    assert x.loc["v"].isna().all() and x.loc["w"].tolist() == [6, 1]


@pytest.mark.parametrize(
    ("formula", "cause"), [("~ dex + offset(age)", "offset="), ("~ sex", "no column 'sex'"), (1, "string")]
)
def test_a_bad_design(formula, cause):
    with pytest.raises(xglm.InputError, match=cause):
        xglm.design(formula, SAMPLES)


SIZES = {
    ("tmm", 1): [1.06791, 0.909467, 0.959018, 1.16863, 1.01667, 0.903634],
    ("tmm", 500): [0.991055, 0.984363, 0.984363, 1.07468, 0.984363, 0.984363],
    ("tmm", 8000): [1.01459, 1.01459, 1.01459, 1.01459, 0.930126, 1.01459],
    ("median_ratio", 1): [1.07051, 0.896785, 0.953516, 1.18223, 1.00456, 0.919844],
    ("median_ratio", 500): [0.996205, 0.946083, 0.972391, 1.12127, 0.996205, 0.976839],
}


@pytest.mark.parametrize(("method", "divisor"), SIZES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array, da.from_array, pl.DataFrame])
def test_size_factors_are_those_of_edger_and_deseq2(method, divisor, form):
    """Dividing the counts makes many zeros and ties."""
    np.testing.assert_allclose(xglm.size_factors(form(COUNTS[0] // divisor), method), SIZES[method, divisor], 1e-5)


def test_size_factors_on_every_backend_and_for_a_batch(xp):
    xp.close(xglm.size_factors(xp(COUNTS)), [SIZES["tmm", 1], xglm.size_factors(COUNTS[1])], 1e-5)


def test_size_factors_keep_labels_and_leave_out_a_gene_with_a_hole():
    frame = pd.DataFrame(np.r_[COUNTS[0], [[1e7, np.nan, 0, 0, 0, 0]]], columns=SAMPLES.index)
    pd.testing.assert_series_equal(xglm.size_factors(frame), pd.Series(SIZES["tmm", 1], SAMPLES.index), rtol=1e-5)


@pytest.mark.parametrize(
    ("counts", "method", "cause"),
    [
        ([[1, 0], [2, 0]], "tmm", "Column 1"),
        ([[1, 2], [3, -1]], "tmm", r"counts\[1, 1\] is -1"),
        ([[1, 0], [0, 2]], "median_ratio", 'method="tmm"'),
        ([1, 2], "tmm", "a row for each gene"),
        ([[1, 2]], "rle", "one of"),
    ],
)
def test_bad_counts(counts, method, cause):
    with pytest.raises(xglm.InputError, match=cause):
        xglm.size_factors(counts, method)


def analysed(counts, x=GROUP):
    offset = np.log(xglm.size_factors(counts))
    trend = xglm.estimate_dispersion(x, counts, offset=offset).trend
    return xglm.fit(x, counts, xglm.NegativeBinomial(trend), offset=offset)


#: The false and then the true hits of glmQLFTest, at 0.05 and at 0.001.
EDGER_HITS = [(22, 1, 281, 188), (198, 3, 294, 212)]


@pytest.mark.parametrize("group", [0, 1])
def test_the_moderated_test_finds_what_edger_does_in_real_counts(group):
    counts = pd.DataFrame(COUNTS[group], columns=SAMPLES.index)
    p = analysed(counts, xglm.design("~ dex", SAMPLES)).moderated().test(-1).p_value
    hits = [np.sum(p[chosen] < level) for chosen in (~THINNED[group], THINNED[group]) for level in (0.05, 0.001)]
    false, false_in_tail, true, true_in_tail = EDGER_HITS[group]
    assert hits[0] <= 1.15 * false and hits[1] <= false_in_tail + 1
    assert hits[2] >= 0.9 * true and hits[3] >= 0.9 * true_in_tail


def normal_batch(count=20_000, prior_df=6):
    """The variances follow the prior, about a trend in the mean."""
    rng = np.random.default_rng(0)
    level = rng.uniform(-50, 50, (count, 1))
    trend = np.exp(level / 40)
    y = level + rng.normal(size=(count, 6)) * np.sqrt(trend * prior_df / rng.chisquare(prior_df, (count, 1)))
    return y, trend[:, 0]


def test_a_moderated_scale_is_the_posteriors_and_its_tests_are_exact():
    y, trend = normal_batch()
    plain = xglm.fit(GROUP, y)
    fit = plain.moderated()
    ratio = fit.scale / ((6 * trend + plain.deviance) / 10)
    np.testing.assert_allclose(np.quantile(ratio, [0.05, 0.95]), 1, 0.05)
    np.testing.assert_allclose(fit.se[:, 1], np.sqrt(fit.scale * 2 / 3))
    np.testing.assert_allclose(
        np.median(fit.p_values[:, 1] / (2 * stats.t.sf(np.abs(fit.z_values[:, 1]), 10))), 1, 0.01
    )
    assert stats.kstest(fit.p_values[:, 1], "uniform").pvalue > 0.01 and 10 <= np.sum(fit.p_values[:, 1] < 0.001) <= 32
    for test in (fit.test(-1), fit.test(-1, "score"), xglm.anova(xglm.fit(np.empty((6, 0)), y), fit)):
        np.testing.assert_allclose(test.p_value, fit.p_values[:, 1], 1e-5)
    np.testing.assert_array_equal(np.prod(fit.conf_int()[:, 1], axis=1) > 0, fit.p_values[:, 1] < 0.05)
    np.testing.assert_array_equal(fit.log_likelihood, plain.log_likelihood)
    assert "moderated scale" in fit[3].summary() and fit[3].p_values[1] == fit.p_values[3, 1]


def test_an_outlier_is_shrunk_little_and_a_bad_member_harms_none():
    y = np.random.default_rng(1).normal(size=(2000, 6))
    y[0] *= 30
    plain, with_bad = xglm.fit(GROUP, y), xglm.fit(GROUP, np.r_[y, [[np.nan] * 6]], invalid="flag").moderated()
    assert with_bad.scale[0] > plain.scale[0] / 2 and np.median(np.abs(with_bad.scale[1:-1] - 1)) < 0.1
    np.testing.assert_allclose(with_bad.scale, [*plain.moderated().scale, np.nan])


@pytest.mark.parametrize(
    ("family", "theta", "mean"), [("poisson", 1e6, 0.05), (None, 0.1, 0.5), ("binomial", 1e6, 0.05)]
)
def test_moderating_data_that_are_mostly_zeros_does_not_make_the_test_liberal(family, theta, mean):
    y = np.random.default_rng(0).negative_binomial(theta, theta / (theta + mean), (1000, 400))
    fit = xglm.fit(np.arange(400) % 2, y > 0 if family == "binomial" else y, family or xglm.NegativeBinomial(theta))
    assert 0.03 < np.mean(fit.moderated().test(-1).p_value < 0.05) < 0.075


def test_a_quasi_likelihood_of_such_data_gets_a_warning():
    fit = xglm.fit(np.arange(400) % 2, np.random.default_rng(0).poisson(0.05, (100, 400)), "quasipoisson")
    with pytest.warns(xglm.FitWarning, match="far below Pearson"):
        fit.moderated()


def test_constant_members_do_not_change_the_others():
    y = normal_batch(1000)[0]
    with_constants = xglm.fit(GROUP, np.r_[y, np.full((100, 6), -50.3), np.zeros((100, 6))]).moderated()
    np.testing.assert_allclose(with_constants.scale[:1000], xglm.fit(GROUP, y).moderated().scale, 1e-6)


def test_a_lone_clear_effect_survives_shrinking():
    counts = np.random.default_rng(0).negative_binomial(20, 20 / 220, (5000, 6))
    counts[0] = [200, 210, 190, 12, 13, 12]
    fit = xglm.fit(GROUP, counts, xglm.NegativeBinomial(20.0))
    assert 0.75 < fit.shrunk(-1).coef[0, 1] / fit.coef[0, 1] < 1


def test_warnings_of_a_lost_term_and_of_shuffled_polars_samples():
    with pytest.warns(xglm.FitWarning, match="dex has only one level"):
        xglm.design("~ cell + dex", SAMPLES[:3])
    with pytest.warns(xglm.FitWarning, match="another order"):
        xglm.fit(xglm.design("~ dex", SAMPLES), pl.DataFrame(COUNTS[0, :9], list("xyzuvw"), orient="row"), "poisson")


def test_rows_fitted_at_zero_give_no_degrees_of_freedom():
    """Two genes have the same deviance, but in one it comes from three rows alone."""
    counts = np.r_[[[0, 0, 0, 900, 1000, 1200], [1033, 1033, 1033, 900, 1000, 1200], [0] * 6], COUNTS[0, :500]]
    fit = xglm.fit(GROUP, counts, xglm.NegativeBinomial(20.0)).moderated()
    test = fit.test(-1)

    def df(gene):
        return optimize.brentq(lambda df: stats.f.logsf(test.statistic[gene], 1, df) - test.log_p_value[gene], 1, 100)

    assert df(1) - df(0) == pytest.approx(2, abs=0.05)
    assert test.p_value[2] == 1 and np.isfinite(fit.scale).all()


def test_a_shrunk_fit_has_the_ridge_of_the_most_likely_prior():
    rng = np.random.default_rng(2)
    effects = rng.normal(0, 0.7, (3000, 1))
    counts = rng.poisson(np.exp(rng.uniform(2, 5, (3000, 1)) + effects * GROUP))
    counts[0, :3] = 0
    plain = xglm.fit(GROUP, counts, "poisson")
    fit = plain.shrunk("x0")
    ridges = ((counts - fit.fitted) @ GROUP / fit.coef[:, 1])[np.abs(fit.coef[:, 1]) > 0.3]  # The score is ridge · β.
    np.testing.assert_allclose(ridges, np.median(ridges), 1e-3)
    assert np.median(ridges) ** -0.5 == pytest.approx(0.7, rel=0.04)
    peer = sm.GLM(counts[0], np.c_[np.ones(6), GROUP], sm.families.Poisson())
    peer = peer.fit_regularized(alpha=np.array([0, np.median(ridges) / 6]), L1_wt=0)
    assert plain.diverging[0].all() and fit.converged.all()
    np.testing.assert_allclose(fit.coef[0], peer.params, 1e-3)
    np.testing.assert_allclose(fit.leverage.sum(axis=1), 6 - fit.df_resid)


def test_the_prior_does_not_depend_on_the_units_of_a_normal_response():
    y = normal_batch(300)[0] + np.random.default_rng(3).normal(size=(300, 1)) * GROUP
    fit, scaled = (xglm.fit(GROUP, unit * y).moderated().shrunk(-1) for unit in (1, 1e-6))
    np.testing.assert_allclose(scaled.coef, 1e-6 * fit.coef, 1e-3, 1e-10)


def test_on_every_backend(xp):
    wanted = xglm.fit(GROUP, COUNTS[0, :60], xglm.NegativeBinomial(10.0))
    fit = xglm.fit(xp(GROUP), xp(COUNTS[0, :60]), xglm.NegativeBinomial(10.0))
    xp.close(fit.moderated().p_values, wanted.moderated().p_values, 1e-4)
    xp.close(fit.shrunk(-1).coef, wanted.shrunk(-1).coef, 1e-4, 1e-6)


def test_sparse_counts_groups_and_two_batch_axes(monkeypatch):
    monkeypatch.setattr("xglm._inputs.stored._MOST_DENSE", 10)
    counts = COUNTS[0, :60] // 100 + 1
    frame = pd.DataFrame({"y": counts.ravel(), "x": np.tile(GROUP, 60), "gene": np.arange(360) // 6})
    wanted = xglm.fit(GROUP, counts, "poisson").moderated().shrunk(-1)
    for fit in (
        xglm.fit(GROUP, sparse.csr_array(counts), "poisson"),
        xglm.fit(GROUP, counts.reshape(3, 20, 6), "poisson"),
        xglm.fit_formula("y ~ x", frame, "poisson", by="gene"),
    ):
        got = fit.moderated().shrunk(-1)
        np.testing.assert_allclose(
            np.c_[got.coef.reshape(60, 2), got.se.reshape(60, 2)], np.c_[wanted.coef, wanted.se], 1e-4, 1e-6
        )


REFUSED = {
    "a single fit": lambda fit: fit[0].moderated(),
    "without ridge": lambda fit: fit.shrunk(-1).moderated(),
    "never shrunk": lambda fit: fit.shrunk([0, 1]),
    "needs the data": lambda fit: fit.without_data().shrunk(-1),
    "no scale to moderate": lambda fit: fit.robust().moderated(),
    "no use for a moderated scale": lambda fit: fit.moderated().robust(),
    "no known law under ridge": lambda fit: fit.shrunk(-1).test(-1),
    "takes replicates": lambda _: xglm.fit([0, 1], COUNTS[0, :9, :2], "poisson").moderated(),
    "Dask": lambda _: xglm.fit(GROUP, da.from_array(COUNTS[0, :9]), "poisson").shrunk(-1),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_pooled_is_refused(cause):
    with pytest.raises(xglm.InputError, match=cause):
        REFUSED[cause](xglm.fit(GROUP, COUNTS[0, :9], "poisson"))


def test_pooling_is_refused_under_jax_transformations():
    jax = jax_x64()
    with pytest.raises(xglm.InputError, match="under jit"):
        jax.jit(lambda y: xglm.fit(GROUP, y).moderated().scale)(COUNTS[0, :9] * 1.0)


@pytest.mark.parametrize("form", [np.asarray, np.ma.masked_invalid, pd.DataFrame])
def test_a_missing_count_is_left_out_of_its_genes_dispersion(form):
    counts = COUNTS[0, :200] * 1.0
    counts[::7, 2], counts[3] = np.nan, np.nan
    got, dropped = (xglm.estimate_dispersion(GROUP, form(counts), missing=missing) for missing in (None, "drop"))
    np.testing.assert_allclose(got, dropped, 1e-6)
    alone = xglm.estimate_dispersion(np.delete(GROUP, 2), np.delete(counts[::7], 2, axis=1))
    np.testing.assert_allclose(1 / got.own[::7], 1 / alone.own, 1e-6)
    assert np.isfinite(got.theta).all()
    with pytest.raises(xglm.InputError, match=r"x\[1"):
        xglm.estimate_dispersion([0, np.nan, 0, 1, 1, 1], form(counts))
