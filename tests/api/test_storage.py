"""`save` and `load`. The files in tests/stored were written by released versions, and must never be written again."""

import datetime
import io
import json
import os
import pickle
import tracemalloc
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy import log1p  # noqa: F401
from scipy import sparse, stats
from statsmodels.api import families

import xglm
from cases import SUM_TO_ZERO, TABLE, TONSILS, sample
from libraries import jax_x64

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
STORED = Path(__file__).parents[1] / "stored"
STEP = np.arange(90)
POLICIES = pd.DataFrame(
    {"age": 18 + STEP * 37 % 61, "u": np.sin(STEP), "years": 1 + STEP % 4 / 2, "claims": STEP**2 % 7}
)
POLICIES = POLICIES.assign(region=np.resize(["north", "south", "west"], 90), band=STEP // 9 % 2)
FIGURES = ["coef", "se", "cov", "deviance", "df_resid", "rank", "scale", "theta", "power", "nobs"]
FIGURES += ["theta_se", "n_iter", "status", "converged", "diverging", "estimable", "null_deviance", "log_likelihood"]
FIGURES += ["aic", "bic", "adjusted_deviance", "z_values", "p_values", "log_p_values"]
LIMIT = 40


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xglm"


def assert_survives(fit, path, rows, y=None, host=np.asarray, tolerance=1e-10):
    fit.save(path)
    loaded = xglm.load(path, trust_formula=True)
    assert (loaded.names, loaded.groups) == (fit.names, fit.groups)
    assert loaded.summary() == fit.summary() or host is not np.asarray  # Another library rounds otherwise.
    for name in FIGURES:
        try:
            wanted = getattr(fit, name)
        except (NotImplementedError, xglm.InputError) as error:
            with pytest.raises(type(error)):
                getattr(loaded, name)
            continue
        got = getattr(loaded, name)
        if wanted is not None or got is not None:
            assert type(got) is np.ndarray or isinstance(got, np.generic), name
            np.testing.assert_allclose(got * 1.0, host(wanted) * 1.0, tolerance, 1e-15, err_msg=name)
    for call in (
        lambda f: f.prediction(rows, future=True),
        lambda f: f.diagnostics(rows, y),
        lambda f: f.test(-1, "wald"),
    ):
        for got, wanted in zip(call(loaded), call(fit), strict=True):
            np.testing.assert_allclose(got * 1.0, host(wanted) * 1.0, tolerance, 1e-12)
    first = path.read_bytes()
    pickle.loads(pickle.dumps(loaded.without_data())).save(path)
    assert path.read_bytes() == first
    return loaded


@pytest.mark.parametrize(
    ("data", "family", "options"),
    [
        ("gaussian", "gaussian", {"columns": [1]}),
        ("gaussian", "gaussian", {"link": xglm.Power(1 / 3), "scale": 2.0, "intercept": False, "start": [0, 0]}),
        ("binomial", "quasibinomial", {"link": "cloglog"}),
        ("binomial", "binomial", {"firth": True}),
        ("poisson", "poisson", {"ridge": 2.0, "missing": "drop"}),
        ("gamma", "gamma", {}),
        ("gamma", "inverse_gaussian", {}),
        ("gamma", xglm.Tweedie(1.5), {}),
        ("gamma", xglm.Tweedie(2), {}),
        ("poisson", "tweedie", {}),
        ("negative_binomial", "negative_binomial", {}),
        ("negative_binomial", xglm.NegativeBinomial([2.0, np.inf]), {}),
    ],
)
def test_every_model(data, family, options, path):
    data = sample(data, batch=(2,))
    fit = xglm.fit(**data, family=family, **options)
    for one in (fit, fit[1], fit.robust("HC1")):
        assert_survives(one, path, data["x"][0], np.full(40, 0.5))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_backend_loads_as_numpy(xp, dtype, path):
    data = sample("poisson", batch=(2,))
    fit = xglm.fit(xp(data["x"], dtype), xp(data["y"], dtype), "poisson")
    loaded = assert_survives(fit, path, data["x"][0].astype(dtype), np.ones(40, dtype), xp.host, 2e-4)
    assert loaded.coef.dtype == dtype


def test_hard_fits(path):
    x, y = TABLE["x"], np.array(TABLE["y"])
    batch = xglm.fit(x, [y, y * (x[:, 3] == 0), 0 * y, -y], "poisson", invalid="flag")
    doses = np.random.default_rng(0).integers(-1, 3, (2, 15))
    scan = xglm.scan(x[:, :2] + 2000, doses, y, "poisson", missing_code=-1, missing="drop")
    assert_survives(scan, path, np.c_[x[:, :2] + 2000, doses[0]], y)
    for fit in (
        batch[0].constrain(SUM_TO_ZERO),
        xglm.fit(sparse.csr_array(x), y, "poisson"),
        xglm.fit_chunks([(x, y)]),
        batch,
    ):
        loaded = assert_survives(fit, path, x, y)
    np.testing.assert_allclose(loaded[:2].constrain(SUM_TO_ZERO).se, batch[:2].constrain(SUM_TO_ZERO).se)
    smaller = xglm.fit(x[:, :3], y, "poisson")
    np.testing.assert_allclose(xglm.anova(smaller, loaded[0]), xglm.anova(smaller, batch[0]))
    with pytest.raises(xglm.InputError, match="needs the data"):
        loaded.residuals()


@pytest.mark.parametrize(
    "formula",
    [
        "claims ~ bs(age, df=5) * region + offset(log(years))",
        "claims ~ cr(age, df=3, constraints='center') + cc(u, df=3) + C(region, Sum)",
        "claims ~ poly(age, 3) + scale(`u two`) + I(center(u) * standardize(age + 1)) + center(ns(years, df=2))",
        "claims ~ 0 + relevel(region, ref='west') + log1p(age) + I(age > LIMIT) + np.cos(u) + 2:u",
        "claims ~ pd.cut(age, [0, 30, 50, 99]) + C(day) + C(month) + C(date) + C(price) + grade + C(span)",
        "cbind(claims, 7 - claims) ~ u + I(region == 'west') + flag + I(day.dt.day)",
        "answer ~ u",
    ],
)
@pytest.mark.parametrize("by", [None, ["band", "flag"]])
def test_formulas(formula, by, path):
    days = pd.Timestamp("2025-01-31", tz="Europe/Zurich") + pd.to_timedelta(STEP // 4 % 2, "D")
    frame = POLICIES.assign(
        day=days, month=pd.period_range("2025-01", periods=2, freq="M")[STEP // 5 % 2], flag=STEP % 2 == 0
    )
    frame["date"] = [datetime.date(2025, 1, 1 + k // 7 % 2) for k in STEP.tolist()]
    frame["price"] = [Decimal("1.5") + k // 11 % 2 for k in STEP.tolist()]
    frame["grade"] = pd.Categorical(STEP // 13 % 2, [1, 5, 0], ordered=True)
    frame = frame.assign(
        **{"u two": frame.u**2},
        span=pd.to_timedelta(STEP // 17 % 2, "h"),
        answer=np.where(frame.claims > 1, "yes", "no"),
    )
    family = "poisson" if formula.startswith("claims") else "binomial"
    fit = xglm.fit_formula(formula, frame, family, by=by, weights="years", invalid="flag")
    assert_survives(fit, path, frame[20:50:3])


def test_polars_and_labels(path):
    fit = xglm.fit_formula("claims ~ u", pl.from_pandas(POLICIES), "poisson", by="region", exposure="years")
    loaded = assert_survives(fit.robust(groups="band"), path, POLICIES)
    assert isinstance(loaded.to_frame(), pl.DataFrame) and loaded["west"].coef[1] == fit.coef[2, 1]


def test_no_rows_are_stored(path):
    frame = POLICIES.assign(email=[f"person{k}@{'ab'[k % 2]}" for k in STEP])
    sizes = []
    for rows in (frame, pd.concat([frame] * 50)):
        xglm.fit_formula("claims ~ u + C(email.str[-1])", rows, "poisson").save(path)
        sizes.append(path.stat().st_size)
    assert b"person" not in path.read_bytes() and sizes[0] == sizes[1]
    assert np.isfinite(xglm.load(path, trust_formula=True).predict(frame)).all()
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["coef"].shape == (3,)


def test_a_formula_must_be_trusted(path):
    xglm.fit_formula("claims ~ u", POLICIES, "poisson").save(path)
    with pytest.raises(xglm.InputError, match="trust_formula=True"):
        xglm.load(path)


def test_what_cannot_be_stored_is_refused_and_leaves_the_old_file(path, monkeypatch):
    class Mine(xglm.Tweedie):
        pass

    def double(values):
        return 2 * values

    fit = xglm.fit(**TONSILS, family="binomial")
    fit.save(path)
    path.chmod(0o600)
    before = path.read_bytes()
    for other, message in [
        (xglm.fit(POLICIES.u, POLICIES.claims, Mine(1.5)), "family or link of your own"),
        (xglm.fit_formula("claims ~ double(u)", POLICIES), "uses double"),
        (xglm.fit_formula("claims ~ u", POLICIES.assign(g=[frozenset()] * 90), by="g"), "frozenset cannot be saved"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            other.save(path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
        xglm.fit(**TABLE).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    xglm.fit_formula("claims ~ C(region == 'double')", POLICIES).save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_traced_fit_is_refused(path):
    with pytest.raises(xglm.InputError, match="inside jit"):
        jax_x64().jit(lambda y: xglm.fit([0, 1, 2], y).save(path))(np.ones(3))


def rewritten(path, header=None, compression=zipfile.ZIP_STORED, **members):
    with zipfile.ZipFile(STORED / "1-plain.xglm") as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            content = members.get(name.removesuffix(".npy"), old.read(name))
            new.writestr(name, json.dumps(json.loads(content) | header) if header and name == "fit.json" else content)
    return path


def npy(array=None, **header):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, header) if header else np.save(file, array, allow_pickle=True)
    return file.getvalue()


def test_foreign_and_newer_files(path):
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(1)):
        path.write_bytes(content)
        with pytest.raises(xglm.InputError, match="no saved xglm fit"):
            xglm.load(path)
    with path.open("wb") as file:
        np.savez(file, coef=np.ones(2))
    with pytest.raises(xglm.InputError, match="no saved xglm fit"):
        xglm.load(path)
    with pytest.raises(xglm.InputError, match="version 4, which is newer"):
        xglm.load(rewritten(path, {"version": 4}))


def test_sizes_are_checked_before_anything_is_allocated(path):
    huge = npy(descr="<f8", fortran_order=False, shape=(10**9, 2))
    changes = [
        {"header": {"batch": [10**9]}, "coef": huge},
        {"coef": huge},
        {"header": {"x_width": 10**9}},
        {"header": {"batch": [-1]}},
        {"coef": npy(np.array([print, print]))},
        {"coef": bytes(10**7), "compression": zipfile.ZIP_DEFLATED},
    ]
    for change in changes:
        rewritten(path, **change)
        tracemalloc.start()
        try:
            with pytest.raises(xglm.InputError, match="damaged"):
                xglm.load(path)
            assert tracemalloc.get_traced_memory()[1] < 1e6
        finally:
            tracemalloc.stop()


def test_a_cut_or_changed_file_is_refused_or_unharmed(path):
    whole, rng = (STORED / "1-plain.xglm").read_bytes(), np.random.default_rng(0)
    wanted = xglm.load(STORED / "1-plain.xglm").summary()
    for length in rng.integers(2, len(whole), 100):
        path.write_bytes(whole[:length])
        with pytest.raises(xglm.InputError, match="cut short"):
            xglm.load(path)
    refused = 0
    for at in rng.integers(len(whole), size=800):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :])
        try:
            assert xglm.load(path).summary() == wanted
        except xglm.InputError:
            refused += 1
    assert refused > 400


def test_version_1_of_a_plain_fit():
    fit = xglm.load(STORED / "1-plain.xglm")  # The tonsils, against the figures that NAG prints.
    np.testing.assert_allclose(
        [*fit.coef, *fit.se, fit.deviance], [-2.8682, -0.4264, 0.1217, 0.1598, 0.0735], atol=1e-4
    )
    np.testing.assert_allclose(fit.predict(TONSILS["x"], trials=TONSILS["trials"]), [18.45, 30.10, 23.45], atol=0.01)


def test_version_2_of_a_moderated_batch():
    """Three normal fits of two rows against two. Their scales are shrunk, and their tests have gained freedom."""
    fit, own = xglm.load(STORED / "2-moderated.xglm"), np.array([2.5, 4.25, 4.25])
    np.testing.assert_allclose([fit.coef[:, 1], fit.deviance, fit.se[:, 1] ** 2], [[4, 0.5, 1.5], 2 * own, fit.scale])
    assert own[0] < fit.scale[0] < fit.scale[1] < own[1] and "moderated scale" in fit.summary()
    assert 2 * stats.norm.sf(fit.z_values[0, 1]) < fit.p_values[0, 1] < 2 * stats.t.sf(fit.z_values[0, 1], 4)


def test_only_a_moderated_fit_needs_version_2(path):
    data = sample("poisson", batch=(30,))
    fit = xglm.fit(**data, family="poisson")
    for own, version in ((fit.shrunk(-1), 1), (fit.moderated(), 2), (fit.moderated().shrunk(-1), 2)):
        assert_survives(own, path, data["x"], data["y"])
        with zipfile.ZipFile(path) as archive:
            assert json.loads(archive.read("fit.json"))["version"] == version


def of_version_3():
    """A restricted fit for few clusters, and one that has an estimated power and a row of leverage 1."""
    fit = xglm.fit(POLICIES[["age", "u"]], POLICIES.claims, "poisson")
    alone = xglm.fit(np.c_[POLICIES.u, STEP == 1], POLICIES.claims * (1 + POLICIES.u) ** 2, "tweedie")
    return {"restricted": fit.restrict("u = 0.1").robust("HC1", STEP // 9, True), "tweedie": alone.robust("HC3")}


@pytest.mark.parametrize("name", ["restricted", "tweedie"])
def test_version_3(name, path):
    fit, stored = of_version_3()[name], xglm.load(STORED / f"3-{name}.xglm")
    assert_survives(fit, path, np.eye(2), [1, 2])
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("fit.json"))["version"] == 3
    for figure in ("coef", "se", "p_values", "aic"):
        np.testing.assert_allclose(getattr(stored, figure), getattr(fit, figure), 1e-5)
    assert np.isnan(stored.p_values).tolist() == [False, False, True]


def with_a_lasso():
    """It has so many columns that the basis is stored for a working set alone."""
    x = np.sin(np.outer(STEP, np.arange(1, 61)) ** 1.5)
    return xglm.fit(x, POLICIES.claims, "poisson", lasso=12.0), x


def test_version_3_of_a_lasso():
    (fit, x), stored = with_a_lasso(), xglm.load(STORED / "3-lasso.xglm")
    for figure in ("coef", "se", "aic", "df_resid"):
        np.testing.assert_allclose(getattr(stored, figure), getattr(fit, figure), 1e-5)
    np.testing.assert_allclose(stored.predict(x), fit.fitted, 1e-6)
    assert 1 < stored.rank < 20


def test_a_stored_formula_gives_margins_over_given_rows():
    fit = xglm.load(STORED / "1-formula.xglm", trust_formula=True)
    table = fit.margins({"region": "west"}, data=POLICIES)
    np.testing.assert_allclose(table.estimate, fit.predict(POLICIES.assign(region="west")).mean())
    assert fit.marginal_effects(data=POLICIES).term.tolist() == ["age", "u", "region", "region", "band"]


def test_version_1_of_a_batch():
    fit = xglm.load(STORED / "1-batch.xglm")
    assert fit.groups == ("whole", "no first column") and fit.status.tolist() == [0, xglm.Status.SEPARATED]
    np.testing.assert_allclose(fit["whole"].estimate("Intercept + x0 + x3")[:2], [4.8903, 0.0674], atol=1e-4)
    rest = np.reshape(TABLE["y"], (3, 5)) * [0, 1, 1, 1, 1]
    np.testing.assert_allclose(
        fit[1].predict(TABLE["x"]), np.outer(rest.sum(1), rest.sum(0)).ravel() / rest.sum(), 1e-6
    )


def test_version_1_of_a_formula():
    fit = xglm.load(STORED / "1-formula.xglm", trust_formula=True)
    assert "claims ~ bs(age, df=5) + poly(u, 2) + region + C(band):scale(u)" in fit.summary()
    same = "claims ~ bs(age, df=5) + I(u**2) + region + C(band):u"
    frame = POLICIES.assign(u=POLICIES.u - POLICIES.u.mean())
    peer = smf.glm(same, frame, family=families.Poisson(), exposure=frame.years).fit(tol=1e-13, cov_type="HC0")
    got, wanted = fit.prediction(POLICIES[10:20]), peer.get_prediction(frame[10:20], exposure=frame.years[10:20])
    np.testing.assert_allclose([got.mean, got.mean_se], [wanted.predicted_mean, wanted.se_mean], 1e-5)
    assert fit.aic == pytest.approx(peer.aic)
