"""With `frequencies=`, every figure is that of the fit with the rows repeated."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.stats import linregress

import xglm
from cases import sample, with_ones

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
COPIES = np.random.default_rng(1).integers(4, size=(2, 40))
PER_FIT = ["coef", "se", "cov", "deviance", "null_deviance", "df_resid", "scale"]
PER_FIT += ["status", "aic", "bic", "p_values", "theta", "theta_se"]


def figures(fit, rows, clusters, host=np.asarray):
    found = {name: getattr(fit, name) for name in PER_FIT if getattr(fit, name) is not None}
    found |= {kind: fit.robust_cov(kind) for kind in ("HC0", "HC1", "HC2", "HC3")}
    found |= {"clusters": fit.robust_cov("HC1", clusters)}
    found |= {} if fit._about.penalised else {m: fit.test(1, m).p_value for m in ("lr", "score")}
    by_row = {name: getattr(fit, name) for name in ("fitted", "leverage", "cooks_distance", "working_weights")}
    by_row |= {kind: fit.residuals(kind) for kind in ("deviance", "pearson", "working", "response")}
    by_row["standardized"] = fit.residuals(standardized=True)
    found = {name: host(values) for name, values in found.items()}
    found["coef"] = np.where(host(fit.diverging), 0, found["coef"])
    return found | {name: host(values)[rows] for name, values in by_row.items()}


def assert_like_repeated(fit, data, copies, host=np.asarray, **options):
    rows, clusters = np.repeat(np.arange(len(copies)), copies), np.arange(len(copies)) % 7
    repeated = xglm.fit(**{name: np.asarray(values)[rows] for name, values in data.items()}, **options)
    got = figures(fit, rows, clusters, host)
    for name, wanted in figures(repeated, slice(None), clusters[rows]).items():
        np.testing.assert_allclose(got[name], wanted, 1e-4, 1e-7, err_msg=name)
    return repeated


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"scale": 2.0}),
        ("binomial", {}),
        ("binomial", {"link": "probit", "firth": True}),
        ("poisson", {"ridge": 3.0}),
        ("poisson", {"link": "identity", "scale": "pearson"}),
        ("gamma", {}),
        ("inverse_gaussian", {"link": "log", "tol": 1e-13}),
        ("negative_binomial", {}),
    ],
)
def test_every_family(family, options):
    data = sample(family)
    fit = xglm.fit(**data, family=family, frequencies=COPIES, **options)
    for member, copies in zip(fit, COPIES, strict=True):
        repeated = assert_like_repeated(member, data, copies, family=family, **options)
    np.testing.assert_allclose(fit[1].conf_int(method="profile"), repeated.conf_int(method="profile"), 1e-4)


def test_every_backend(eager):
    data = sample("gamma")
    fit = xglm.fit(**eager.all(**data), family="gamma", frequencies=eager(COPIES))
    assert_like_repeated(fit[1], data, COPIES[1], eager.host, family="gamma")


def test_against_statsmodels(xp):
    data, copies = sample("gamma"), COPIES + 1
    fit = xglm.fit(xp(data["x"]), xp(data["y"]), "gamma", "log", frequencies=xp(copies))
    family = sm.families.Gamma(sm.families.links.Log())
    peers = [sm.GLM(data["y"], with_ones(data["x"]), family, freq_weights=own).fit(tol=1e-13) for own in copies]
    for name, theirs in {"coef": "params", "se": "bse", "df_resid": "df_resid", "scale": "scale"}.items():
        xp.close(getattr(fit, name), [getattr(peer, theirs) for peer in peers], 1e-5)


def test_kernels(kernels):
    data, copies = sample("gamma"), np.random.default_rng(0).integers(4, size=(32, 40)) * 1.0
    copies[3, 5] = 0.5
    got, wanted = (
        xglm.fit(**data, family="gamma", link="log", frequencies=copies, invalid="flag", engine=engine)
        for engine in ("compiled", "arrays")
    )
    assert kernels and np.flatnonzero(got.status).tolist() == [3]
    np.testing.assert_allclose([got.se[:, 1], got.df_resid], [wanted.se[:, 1], wanted.df_resid], 1e-5)


@pytest.mark.parametrize(
    ("x", "y", "copies"),
    [
        ([[0, 0], [1, 0], [0, 1], [1, 1], [0, 0], [0, 1]], [1, 0, 3, 0, 2, 6], [3, 4, 2, 5, 1, 2]),  # Separated.
        ([[2001, 0, 5], [2002, 1, 3], [2002, 1, 3]], [1, 4, 6], [3, 4, 2]),  # Fewer rows than columns.
        ([[0], [1], [2]], [0, 0, 0], [2, 2, 1]),
        ([[3]], [4], [5]),
    ],
)
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_hard_cases(x, y, copies, form):
    fit = xglm.fit(form(np.array(x, float)), y, "quasipoisson", frequencies=copies)
    rows = np.repeat(np.arange(len(y)), copies)
    wanted = xglm.fit(np.array(x)[rows], np.array(y)[rows], "quasipoisson")
    for name in ("status", "rank", "df_resid", "deviance", "scale", "diverging", "estimable"):
        np.testing.assert_allclose(getattr(fit, name) * 1.0, getattr(wanted, name) * 1.0, 1e-6, 1e-12, err_msg=name)
    np.testing.assert_allclose(fit.leverage[rows], wanted.leverage, 1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_frequencies_of_millions_only_shrink_the_errors(dtype):
    data = {name: values.astype(dtype) for name, values in sample("gamma").items()}
    few, many = (xglm.fit(**data, family="gamma", link="log", frequencies=COPIES * k) for k in (1, 10**6))
    assert not many.status.any()
    np.testing.assert_allclose(many.coef, few.coef, 2e-3)
    np.testing.assert_allclose(many.se * 1e3, few.se * np.sqrt(few.df_resid / COPIES.sum(axis=1))[:, None], 2e-3)


def test_scans_chunks_and_dask():
    data = sample("poisson")
    x, y, rng = np.c_[data["x"][:, 0], np.arange(40) < 6], data["y"] * (np.arange(40) >= 6), np.random.default_rng(0)
    rows, doses = np.repeat(np.arange(40), COPIES[0]), rng.integers(3, size=(40, 40))
    wanted = xglm.scan(x[rows], doses[:, rows], y[rows], "quasipoisson")
    got = xglm.scan(x, doses, y, "quasipoisson", frequencies=COPIES[0])
    np.testing.assert_allclose([got.p_values[:, -1], got.df_resid], [wanted.p_values[:, -1], wanted.df_resid], 1e-4)
    x = np.c_[x, doses[0]]
    chunks = [xglm.Chunk(x[part], y[part], frequencies=COPIES[0, part]) for part in np.split(np.arange(40), 4)]
    lazy = xglm.fit(x, y, "quasipoisson", frequencies=da.from_array(COPIES[0], 15))
    for fit in (xglm.fit_chunks(chunks, "quasipoisson"), lazy):
        np.testing.assert_allclose([*fit.se, fit.null_deviance], [*wanted[0].se, wanted[0].null_deviance], 1e-4)


def test_a_formula_learns_from_the_repeated_rows():
    data = sample("poisson")
    frame = pd.DataFrame({"u": data["x"][:, 0], "v": data["x"][:, 1], "y": data["y"], "n": COPIES[0] + 1})
    frame["half"], formula = frame.index % 2, "y ~ bs(u, df=5) + scale(v)"
    for by in (None, "half"):
        got = xglm.fit_formula(formula, frame, "quasipoisson", frequencies="n", by=by)
        wanted = xglm.fit_formula(formula, frame.loc[frame.index.repeat(frame.n)], "quasipoisson", by=by)
        np.testing.assert_allclose([got.coef, got.se], [wanted.coef, wanted.se], 1e-4)
        np.testing.assert_allclose(got.anova().p_value, wanted.anova().p_value, 1e-4)
    with pytest.warns(xglm.FitWarning, match="whatever its frequency"):
        xglm.fit_formula("y ~ I(u - u.mean())", frame, "poisson", frequencies="n")


@pytest.mark.parametrize("formula", ["y ~ u + site", "y ~ bs(u, df=5)", "cbind(y, 30 - y) ~ center(u) + offset(u / 9)"])
@pytest.mark.parametrize("by", [None, "part"])
def test_rows_that_never_occur_teach_a_formula_nothing(formula, by):
    data, family = sample("poisson"), "binomial" if "cbind" in formula else "poisson"
    frame = pd.DataFrame({"u": data["x"][:, 0], "y": data["y"], "n": COPIES[0], "site": list("bbcc") * 10})
    frame["part"] = frame.index % 2
    frame.loc[40] = {"u": 5.0, "y": 2, "n": 0, "site": "a", "part": -1}
    got = xglm.fit_formula(formula, frame, family, frequencies="n", by=by)
    wanted = xglm.fit_formula(formula, frame.loc[frame.index.repeat(frame.n)], family, by=by)
    assert (got.names, got.groups) == (wanted.names, wanted.groups)
    np.testing.assert_allclose([got.coef, got.se], [wanted.coef, wanted.se], 1e-4)
    np.testing.assert_allclose(np.repeat(got.fitted, frame.n), wanted.fitted, 1e-5)
    if family == "binomial":
        np.testing.assert_allclose(got.fitted[:40], wanted.predict(frame[:40]), 1e-5)


@pytest.mark.parametrize(
    ("value", "message"),
    [(1.5, "whole number"), (-1, "not be negative"), (np.nan, "missing"), (np.inf, "finite"), (3e9, "add up to")],
)
def test_bad_frequencies(value, message):
    data, copies = sample("poisson"), COPIES * 1.0
    copies[1, 3] = value
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(**data, family="poisson", frequencies=copies)
    assert xglm.fit(**data, family="poisson", frequencies=copies, invalid="flag").converged.tolist() == [True, False]


def test_a_bootstrap_by_frequencies_is_that_of_the_resampled_rows():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 150))
    draws = rng.multinomial(150, np.full(150, 1 / 150), size=3)
    for got, counts in zip(xglm.fit(x, y, frequencies=draws).se[:, 1], draws, strict=True):
        assert got == pytest.approx(linregress(np.repeat(x, counts), np.repeat(y, counts)).stderr)
