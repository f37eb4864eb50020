"""Sparse designs and factors: every figure is that of the dense fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import xglm
from libraries import need
from outcomes import peak_bytes
from xglm._formulas import encoding
from xglm_backends.numpy.arrowhead import Arrow

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
MODELS = [
    ("poisson", None, {}),
    ("binomial", None, {}),
    ("gaussian", None, {}),
    ("negative_binomial", None, {}),
    ("binomial", "probit", {}),
    ("gamma", "log", {}),
    ("quasipoisson", "sqrt", {}),
    ("poisson", None, {"ridge": 0.5}),
    ("binomial", None, {"firth": True}),
    ("inverse_gaussian", "log", {"tol": 1e-12}),
]
FORMULAS = [
    "y ~ year + a + b + C(c)",
    "y ~ a + region + u",
    "y ~ b * C(c) + u",
    "y ~ a + b:u + bs(u, df=3)",
    "y ~ 0 + b:C(c) + a",
    "y ~ C(a, Sum) + C(b, Helmert):u",
    "y ~ C(b, Treatment('q')) * bs(u, df=3) + C(c, Poly)",
    "y ~ 0 + a",
]


def frame(seed, family, rows=400):
    """`region` is nested in `a`, one cell of b × c is empty, and for odd seeds some levels have no events."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(12, size=rows), rng.choice(list("pqrs"), rows), rng.integers(3, size=rows)
    c[(b == "r") & (c == 2)] = 1
    u = rng.normal(size=rows)
    mean = np.exp(0.4 * np.sin(a) + 0.3 * u + 0.2 * c)
    y = {"binomial": rng.random(rows) < mean / (1 + mean), "gaussian": mean + rng.normal(size=rows)}.get(family)
    y = rng.gamma(5, mean) if family in ("gamma", "inverse_gaussian") else y
    y = 1.0 * (rng.negative_binomial(3, 1 / (1 + mean)) if y is None else y)
    if seed % 2 and family in ("poisson", "binomial", "negative_binomial"):
        y[np.isin(a, [seed % 3, 7]) | ((b == "s") & (c == 0))] = 0
    columns = {"a": pd.Categorical(a), "region": pd.Categorical(a // 4), "b": b, "c": c, "u": u}
    return pd.DataFrame(columns | {"year": 2000 + rng.normal(size=rows), "w": rng.integers(4, size=rows) / 2, "y": y})


def figures(fit, rows, response=None):
    finite = ~fit.diverging
    found = {name: getattr(fit, name) for name in ("status", "rank", "df_resid", "diverging", "estimable", "deviance")}
    found |= {name: getattr(fit, name) for name in ("se", "p_values", "scale", "null_deviance", "aic", "cov")}
    found |= {"coef": np.where(finite, fit.coef, 0), "fitted": fit.fitted, "leverage": fit.leverage}
    found |= {"residuals": fit.residuals(), "cook": fit.cooks_distance, "HC3": fit.robust_cov("HC3")}
    found["clusters"] = fit.robust_cov(groups=np.arange(fit.fitted.shape[-1]) % 31)
    new = fit.prediction(rows)
    found |= {"new": new.estimable, "ends": (new.lower, new.upper), "again": fit.diagnostics(rows, response).leverage}
    if not fit._about.penalised:
        found |= {method: fit.test([1, -1], method)[:2] for method in ("lr", "score", "wald")}
    return found


def assert_same(got, wanted):
    for name, values in wanted.items():
        np.testing.assert_allclose(np.asarray(got[name], float), np.asarray(values, float), 2e-4, 2e-6, err_msg=name)


@pytest.fixture
def both(monkeypatch):
    """Gives a function's result with formulas encoded sparse, in several slices, and then dense."""
    monkeypatch.setattr("xglm._execution.slices._SPARSE_SLICE", 250)

    def run(function):
        for pays in (True, False):
            monkeypatch.setattr(encoding, "_sparse_pays", lambda *_, pays=pays: pays)
            yield function(pays)

    return run


@pytest.mark.parametrize("seed", range(40))
def test_formulas(seed, both):
    (family, link, options), formula = MODELS[(seed // 2) % len(MODELS)], FORMULAS[(seed + seed // 8) % len(FORMULAS)]
    data = frame(seed, family)
    data.loc[:5, "u"] = data.loc[9, "b"] = np.nan

    def found(is_sparse):
        fit = xglm.fit_formula(formula, data, family, link, weights="w", missing="drop", **options)
        assert fit._spec.sparse == is_sparse
        return fit.names, figures(fit, data[:60]) | {"new cell": fit.prediction(data[10:30].assign(c=2)).estimable}

    (names, got), (wanted_names, wanted) = both(found)
    assert names == wanted_names
    assert_same(got, wanted)


def matrix(seed, family="poisson"):
    data = frame(seed, family)
    rng = np.random.default_rng(seed)
    scattered = rng.normal(size=(len(data), 4)) * (rng.random((len(data), 4)) < 0.2)
    return np.c_[pd.get_dummies(data[["a", "b"]], drop_first=seed % 4 < 2), scattered, data.year, 0 * data.u], data


@pytest.mark.parametrize("seed", range(12))
def test_scipy_matrices(seed):
    family, link, options = MODELS[seed // 2]
    x, data = matrix(seed, family)
    options = options | [{}, {"intercept": False}, {"columns": [3, 1, 17, 15]}, {"method": "qr"}][seed // 3]
    kind = (sparse.csr_array, sparse.csc_matrix, sparse.coo_array)[seed % 3]
    got, wanted = (xglm.fit(form, data.y, family, link, offset=0.1, **options) for form in (kind(x), x))
    assert_same(figures(got, kind(x[:50]), data.y[:50]), figures(wanted, x[:50], data.y[:50]))
    np.testing.assert_allclose(got.predict(x, 0.1), wanted.predict(kind(x), 0.1), 1e-5, 1e-9)


def test_the_rest_of_a_fit(both):
    data = frame(1, "poisson")

    def found(_):
        fit = pickle.loads(pickle.dumps(xglm.fit_formula("y ~ a + region + u", data, "poisson")))
        tied = fit.constrain(np.eye(15)[12:14])
        small = xglm.fit_formula("y ~ region", data, "poisson")
        return {
            "drop1": fit.drop1().statistic,
            "anova": xglm.anova(xglm.fit(data.u, data.y, "poisson"), fit),
            "profile": small.conf_int(method="profile"),
            "constrained": tied.se,
            "estimate": fit.estimate(np.eye(15)[[2, 14]])[:2],
            "without data": fit.without_data().predict(data[:9]),
            "frame": fit.to_frame().upper,
        }

    assert_same(*both(found))


def test_a_batch_on_one_sparse_design():
    x, data = matrix(2)
    y, weights = np.stack([data.y, frame(3, "poisson").y * (data.a != 4), 0 * data.y]), np.stack([data.w, data.w + 1])
    got, wanted = (xglm.fit(form, y, "poisson", weights=weights[:, None, :]) for form in (sparse.csr_array(x), x))
    assert_same(figures(got[:, :2], sparse.csr_array(x), data.y), figures(wanted[:, :2], x, data.y))
    assert got.status.tolist() == wanted.status.tolist() and "6 GLMs" in got.summary()
    np.testing.assert_allclose(got[1, 0].leverage, wanted[1, 0].leverage, 1e-5)


@pytest.mark.parametrize("seed", [0, 3])
def test_chunks(seed):
    x, data = matrix(seed)
    order = np.argsort(data.b.to_numpy(), kind="stable") if seed else np.arange(len(x))
    y = np.stack([data.y, data.y[::-1]])
    got = xglm.fit_chunks([(sparse.csr_array(x[rows]), y[:, rows]) for rows in np.array_split(order, 3)], "poisson")
    wanted = xglm.fit(x, y, "poisson")
    for name in ("status", "rank", "se", "p_values", "aic", "null_deviance"):
        np.testing.assert_allclose(getattr(got, name), getattr(wanted, name), 1e-4, 1e-9, err_msg=name)


def test_bad_values_are_named():
    x, data = matrix(0)
    x[30, 2] = np.nan
    with pytest.raises(xglm.InputError, match=r"x\[30, 2\] is nan"):
        xglm.fit(sparse.csr_array(x), data.y, "poisson")
    got, wanted = (xglm.fit(form, data.y, "poisson", missing="drop") for form in (sparse.csr_array(x), x))
    np.testing.assert_allclose([got.fitted, got.leverage], [wanted.fitted, wanted.leverage], 1e-5)
    np.testing.assert_allclose(got.test(3).statistic, wanted.test(3).statistic, 1e-5)
    x[30, 1] = np.inf
    with pytest.raises(xglm.InputError, match=r"x\[30, 1\] is inf"):
        xglm.fit(sparse.csr_array(x), data.y, "poisson", missing="drop")


def test_other_libraries_are_refused():
    torch, x = need("torch"), np.eye(5)[:, :2]
    with pytest.raises(xglm.InputError, match="for NumPy alone"):
        xglm.fit(sparse.csr_array(x), torch.ones(5))
    with warnings.catch_warnings(action="ignore"):
        foreign = torch.asarray(x).to_sparse_csr()
    with pytest.raises(xglm.InputError, match="only SciPy's"):
        xglm.fit(foreign, np.ones(5))


def test_too_many_columns_are_refused_at_once():
    data = pd.DataFrame({"y": 1.0, "id": np.arange(12_000), "u": np.arange(12_000) ** 0.5})
    data = data.assign(p=data.id % 200, q=data.id // 60)

    def refusals():
        with pytest.raises(xglm.InputError, match=r"'C\(id\)' has 12,000 levels"):
            xglm.fit_formula("y ~ C(id)", data)
        with pytest.raises(xglm.InputError, match=r"'C\(p\):C\(q\)' gives 39,601 columns"):
            xglm.fit_formula("y ~ C(p) * C(q)", data)
        with pytest.raises(xglm.InputError, match=r"'C\(id\)' gives 2,999 columns.*only 3,000 rows"):
            xglm.fit_formula("y ~ C(id) + u", data[:3000])
        with pytest.raises(xglm.InputError, match="limit is 10,000"):
            xglm.fit(sparse.eye_array(20_000, format="csr"), np.ones(20_000))

    assert peak_bytes(refusals) < 3e7


@pytest.mark.parametrize("trouble", ["no events", "nested"])
def test_a_large_factor_is_never_made_dense(trouble, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"shop": rng.integers(1500, size=30_000), "u": rng.normal(size=30_000)})
    data["kind"] = data.shop % 7 if trouble == "nested" else rng.integers(7, size=30_000)
    data["y"] = rng.poisson(2, 30_000) * (data.shop % 50 != 3 if trouble == "no events" else 1)
    with monkeypatch.context() as patch:
        patch.setattr(Arrow, "__array__", None)
        patch.setattr("xglm._design.sparse.Sparse.dense", None)
        fit = xglm.fit_formula("y ~ u + C(shop) + C(kind)", data, "poisson")
    assert (fit.rank, fit.diverging.sum()) == ((1501, 0) if trouble == "nested" else (1507, 30))
    totals = (data.y - fit.fitted).groupby(data.shop).sum()
    assert np.abs(totals).max() < 1e-6 and fit.leverage.sum() == pytest.approx(fit.rank - fit.diverging.sum())
    summary = fit.summary()
    assert len(summary.splitlines()) < 45 and "1,494 more of C(shop)" in summary and "C(kind)[T.6]" in summary


def test_a_summary_copies_no_design():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20_000, 120)), rng.poisson(1, 20_000)
    fit = xglm.fit(x, y, "poisson", offset=0.1 * x[:, 0], missing="drop")
    with threadpool_limits(1):  # Each thread holds a slice of the rows.
        assert peak_bytes(fit.summary) < x.nbytes / 3 and "more rows" in fit.summary()


def test_a_centred_column_may_be_sparse_in_other_rows(both):
    data = frame(0, "poisson").assign(usual=lambda d: np.where(d.index % 40 == 0, "no", "yes"))
    x, rare = np.c_[data.usual == "yes", data.u], data[data.usual == "no"]
    weights = np.stack([data.w + 1, (data.index % 40 < 2) * 1.0])
    for fit in (xglm.fit(form, data.y, "poisson", weights=weights) for form in (x, sparse.csr_array(x))):
        wanted = np.exp(fit.coef[:, :1] + fit.coef[:, 1:] @ x[::40].T)
        np.testing.assert_allclose(fit.predict(sparse.csr_array(x[::40])), wanted, 1e-10)
    _, fit = both(lambda _: xglm.fit_formula("y ~ usual + a", data, "poisson"))
    for predicted in both(lambda _: fit.predict(rare)):
        np.testing.assert_allclose(predicted, fit.fitted[::40], 1e-10)


@pytest.mark.parametrize(("first", "degree"), [(2020, 2), (2000, 3)])
def test_powers_of_years_in_each_level(first, degree, both):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": rng.integers(20, size=2400), "t": rng.integers(first, 2025, 2400), "x": rng.normal(size=2400)}
    )
    data["y"] = rng.poisson(3, 2400)

    def found(is_sparse):
        t = "t" if is_sparse else "(t - 2020)"
        powers = " + ".join(f"I({t} ** {k + 1})" for k in range(degree))
        fit = xglm.fit_formula(f"y ~ x + C(g) * ({powers})", data, "poisson")
        last = {kind: fit.robust(kind).se[[1, -1]] for kind in ("HC0", "HC3")}
        return last | {"leverage": fit.leverage, "clusters": fit.robust(groups=data.index % 300).se[[1, -1]]}

    assert_same(*both(found))


def test_a_row_that_fits_itself_has_no_standardized_residual(both):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.r_[np.arange(20) // 2, rng.integers(10, 20, 400)], "y": 1 + rng.poisson(3, 420)})
    data["day"] = 19_000 + rng.permutation(420)
    for fit in both(lambda _: xglm.fit_formula("y ~ C(g) * day", data, "poisson")):
        assert np.isnan(fit.residuals(standardized=True)).tolist() == [True] * 20 + [False] * 400
        assert np.isnan(fit.robust_cov("HC3")).all()


def test_formats_mean_what_toarray_gives():
    twice = sparse.csr_array((np.ones(3, bool), [0, 0, 0], [0, 0, 0, 2, 3]), (4, 1))
    for x in (twice, sparse.dok_array(twice.toarray() * 1.0)):
        fit = xglm.fit(x, [1, 2, 4, 6])
        np.testing.assert_allclose([*fit.coef, *fit.predict(x)], [1.5, 3.5, 1.5, 1.5, 5, 5])


def test_the_form_of_chunks_is_not_that_of_the_first(monkeypatch):
    rng = np.random.default_rng(0)
    shop, kind, y = rng.integers(300, size=6000), np.arange(6000) // 2000, rng.poisson(2, 6000)
    x = sparse.csr_array(np.c_[np.eye(300)[shop][:, 1:], np.eye(3)[kind][:, 1:]])
    wanted = xglm.fit(x, y, "poisson")
    monkeypatch.setattr(Arrow, "__array__", None)
    got = xglm.fit_chunks([(x[a:b], y[a:b]) for a, b in ((0, 1), (1, 2000), (2000, 6000))], "poisson")
    np.testing.assert_allclose([got.coef, got.se], [wanted.coef, wanted.se], 1e-5, 1e-8)
