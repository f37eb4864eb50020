"""associate, against one ordinary fit for each candidate, and against plink2."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

import xglm
from libraries import jax_x64
from outcomes import own

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
FIELDS = ("coef", "se", "statistic", "p_value", "log_p_value", "count", "status", "firth")
CODED = {"missing_code": -127, "missing": "drop"}


def study(seed=0, family="binomial", variants=40, people=120, holes=0.03):
    """Variant 0 is constant, 1 is a covariate, 2 has no cases, and 3 has no holes. A site has no cases either."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(50, 8, people), rng.integers(2, size=people), np.arange(people) < 6])
    g = rng.binomial(2, rng.uniform(0.05, 0.5, (variants, 1)), (variants, people))
    eta = (x[:, 0] - 50) / 20 + 0.4 * g[4] - 0.7
    y = {
        "binomial": rng.random(people) < 1 / (1 + np.exp(-eta)),
        "gaussian": 100 + eta + rng.normal(size=people),
        "gamma": rng.gamma(4, np.exp(eta)),
    }.get(family, rng.negative_binomial(2, 2 / (2 + np.exp(eta)))) * (
        1.0 if family in ("gaussian", "gamma") else 1 - x[:, 2]
    )
    g[0], g[1], g[2] = 1, x[:, 1], (y <= np.quantile(y, 0.2)) & (np.arange(people) % 4 == 3)
    missing = rng.random(g.shape) < holes
    missing[3] = False
    return x, np.where(missing, -127, g).astype(np.int8), y


def alone(x, dose, y, family, link, test, **options):
    """(coef, se, statistic, p-value, count) from an ordinary fit of the called rows."""
    called = dose != -127
    options = {k: v[called] if isinstance(v, np.ndarray) else v for k, v in options.items()}
    fit = xglm.fit(np.column_stack([x, dose])[called], y[called], family, link, **options)
    if not fit.estimable[-1] and not fit.diverging[-1]:
        return [np.nan] * 4 + [called.sum()]
    outcome = fit.test(-1, test)
    return fit.coef[-1], fit.se[-1], outcome.statistic, outcome.p_value, called.sum()


def same(found, wanted, rtol=1e-6):
    for name in FIELDS:
        finite = np.ravel(wanted.status) & 2 == 0 if name == "coef" else slice(None)
        got, values = (np.ravel(getattr(one, name))[finite] for one in (found, wanted))
        np.testing.assert_allclose(got, values, rtol, rtol, err_msg=name)


@pytest.mark.parametrize("test", ["wald", "lr", "score"])
@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", None), ("binomial", "probit"), ("gaussian", None), ("poisson", None), ("negative_binomial", None)],
)
def test_it_gives_what_single_fits_give(family, link, test):
    x, g, y = study(family=family)
    rows = {"weights": np.random.default_rng(1).uniform(0.5, 2, len(y)), "offset": np.linspace(0, 0.3, len(y))}
    found = xglm.associate(x, g, y, family, link, test=test, **rows, **CODED)
    coef, se, statistic, p, count = np.transpose([alone(x, dose, y, family, link, test, **rows) for dose in g[:12]])
    np.testing.assert_allclose(found.statistic[:12], statistic, 1e-4, 1e-8)
    np.testing.assert_allclose(found.p_value[:12], p, 1e-4)
    np.testing.assert_allclose(found.log_p_value[:12], np.log(p), 1e-4, 1e-6)
    assert found.count[:12].tolist() == count.tolist() and np.isnan(found.coef[:2]).all()
    diverges = test != "score" and family != "gaussian"
    assert found.status[:12].tolist() == [0, 0, 2 * diverges] + [0] * 9 and not found.firth.any()
    if test != "score" or family == "gaussian":
        np.testing.assert_allclose([found.coef[3:12], found.se[3:12]], [coef[3:], se[3:]], 1e-4, 1e-6)


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_the_score_test_is_one_scoring_step(family):
    x, g, y = study(1, family, holes=0)
    model = sm.families.Binomial() if family == "binomial" else sm.families.Gamma(sm.families.links.Log())
    design = sm.add_constant(x[:, :2])
    null = sm.GLM(y, design, model).fit(tol=1e-13)
    found = xglm.associate(x[:, :2], g[3:9], y, family, "logit" if family == "binomial" else "log", test="score")
    for i, dose in enumerate(g[3:9]):
        step = sm.WLS(null.resid_working, np.column_stack([design, dose]), model.weights(null.mu)).fit()
        se = step.bse[-1] / (step.scale**0.5 if family == "binomial" else 1)
        np.testing.assert_allclose([found.coef[i], found.se[i]], [step.params[-1], se], 1e-5)


@pytest.mark.parametrize("test", ["wald", "lr"])
def test_firth_as_a_fallback(test):
    x, g, y = study(2)
    plain, penalised, mixed = (
        xglm.associate(x, g, y, "binomial", test=test, firth=firth, **CODED) for firth in (False, True, "fallback")
    )
    assert np.flatnonzero(mixed.firth).tolist() == [2] and not mixed.status.any() and penalised.firth[2:].all()
    np.testing.assert_allclose(mixed.p_value, np.where(mixed.firth, penalised.p_value, plain.p_value), 1e-5)
    wanted = np.transpose([alone(x, dose, y, "binomial", None, test, firth=True)[:4] for dose in g[:6]])
    np.testing.assert_allclose([getattr(penalised, name)[:6] for name in FIELDS[:4]], wanted, 1e-4, 1e-8)


def test_it_agrees_with_plink2():
    """PLINK v2.00a3.5, --glm firth-fallback, which stops sooner, and takes its errors from before its last step."""
    x, g, y = study(3, variants=8, people=400)
    found = xglm.associate(x[:, :2], g[2:], y, "binomial", firth="fallback", **CODED)
    np.testing.assert_allclose(found.coef, [-4.6542, -0.0281811, 0.253113, 0.139459, -0.505889, -0.34383], 1e-3)
    np.testing.assert_allclose(found.se[1:], [0.236585, 0.169316, 0.239465, 0.393543, 0.176125], 5e-3)
    assert found.firth.tolist() == [True] + [False] * 5


@pytest.mark.parametrize(("family", "test"), [("gaussian", "wald"), ("binomial", "score"), ("poisson", "wald")])
@pytest.mark.parametrize("holes", [0, 0.03])
def test_traits_by_variants_in_any_layout(family, test, holes, monkeypatch):
    x, g, _ = study(holes=holes, variants=8)
    y = np.stack([study(seed, family)[2] for seed in range(3)])
    y[1, 20] = np.nan if holes else y[1, 20]

    def run(g, y):
        return xglm.associate(x, g, y, family, test=test, **CODED)

    wanted, paired, turned = run(g, y[:, None, :]), run(g[4:7], y), run(g[:, None, :], y)
    for trait in range(3):
        np.testing.assert_allclose(wanted.p_value[trait], run(g, y[trait]).p_value, 1e-5)
    np.testing.assert_allclose(paired.p_value, np.diagonal(wanted.p_value, 4), 1e-5)
    np.testing.assert_allclose(turned.p_value.T, wanted.p_value, 1e-5)
    np.testing.assert_allclose(run(g, y[[0, 2], None, :]).p_value, wanted.p_value[[0, 2]], 1e-5)
    monkeypatch.setattr("xglm._execution.panels._PANEL_BYTES", 1500)
    monkeypatch.setattr("xglm_backends.numpy.backend.NumpyBackend.block_elements", lambda *_: 300)
    same(run(g, y[:, None, :]), wanted, 1e-5)


def test_where_projection_would_cancel():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 2)), rng.normal(size=(3, 200))
    g = np.stack([x[:, 0] + 1e-6 * noise[0], 1e9 + noise[1], noise[2]])
    y = np.stack([noise[0] + noise[1], noise[2] + 1e-7 * noise[0], np.full(200, 3.3)])[:, None, :]
    found, wanted = xglm.associate(x, g, y), xglm.scan(x, g, y)
    np.testing.assert_allclose(found.se[:2], wanted.se[:2, :, -1], 1e-6)
    np.testing.assert_allclose(found.log_p_value[:2], wanted.log_p_values[:2, :, -1], 1e-5)
    assert np.isnan(found.p_value[2]).all() and found.log_p_value[1, 2] < -3000
    cases = y[0, 0] > 0
    score = xglm.associate(x, g, cases, "binomial", test="score").statistic
    np.testing.assert_allclose(score, xglm.associate(x, noise, cases, "binomial", test="score").statistic, 1e-5)


def test_every_form_of_the_candidates(tmp_path, monkeypatch):
    x, g, y = study()
    wanted = xglm.associate(x, g, y, "binomial", firth="fallback", **CODED)
    monkeypatch.setattr("xglm._execution.panels._PANEL_BYTES", 25_000)
    np.save(tmp_path / "g.npy", g)
    masked, loads = np.ma.masked_less(g, 0), []
    lazy = da.from_array(g, (7, 50)).map_blocks(lambda block: loads.append(1) or block, meta=g[:0, :0])
    coded = [np.load(tmp_path / "g.npy", mmap_mode="r"), scipy.sparse.csc_matrix(g), lazy, g.tolist()]
    for form in coded:
        same(xglm.associate(x, form, y, "binomial", firth="fallback", **CODED), wanted, 1e-5)
    assert len(loads) == lazy.npartitions
    for form in (masked, masked.astype(float).filled(np.nan), da.from_array(masked, 9)):
        same(xglm.associate(x, form, y, "binomial", firth="fallback", missing="drop"), wanted, 1e-5)


def test_holes_filled_with_the_mean():
    x, g, y = study(family="gaussian")
    masked = np.ma.masked_less(g, 0)
    filled = np.where(masked.mask, masked.mean(axis=1)[:, None], g)
    same(xglm.associate(x, masked, y, missing="mean"), xglm.associate(x, filled, y))


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "test": "score"}, {"family": "binomial", "test": "lr"}])
def test_a_bad_candidate_harms_no_other(options):
    x, g, y = study()
    wanted, doses = xglm.associate(x, g, y, **options, **CODED), g.astype(float)
    doses[5, 2:] = -127
    with pytest.warns(xglm.FitWarning, match="INVALID_DATA in 1 of 40"):
        assert np.isnan(xglm.associate(x, doses, y, **options, **CODED).p_value[5])
    doses[6, 30] = np.inf
    with pytest.raises(xglm.InputError, match=r"candidates\[6, 30\] is inf"):
        xglm.associate(x, doses, y, **options, **CODED)
    found = xglm.associate(x, doses, y, invalid="flag", **options, **CODED)
    np.testing.assert_allclose(found.p_value, np.where(np.isin(range(40), [5, 6]), np.nan, wanted.p_value), 1e-5)
    with pytest.raises(xglm.InputError, match=r"candidates\[0, \d+\] is -127 \(missing\)"):
        xglm.associate(x, g, y, missing_code=-127, **options)


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "test": "score"}, {"family": "binomial", "test": "lr"}])
def test_on_every_backend(xp, options):
    x, g, y = study(variants=6)
    if xp.name == "jax" and options.get("test") == "lr":  # Which compiles the guarded round.
        g = g[3:]
    found = xglm.associate(xp(x[:, :2]), xp(g, np.int8), xp(y), **options, **CODED)
    wanted = xglm.associate(x[:, :2], g, y, **options, **CODED)
    for name in FIELDS[1:]:
        xp.close(getattr(found, name), getattr(wanted, name), 1e-5, 1e-8)


def test_host_candidates_join_another_library(eager):
    x, g, y = study(variants=6)
    found = xglm.associate(eager(x), np.ma.masked_less(g, 0), eager(y), "binomial", firth="fallback", missing="drop")
    eager.close(found.p_value, xglm.associate(x, g, y, "binomial", firth="fallback", **CODED).p_value, 1e-5)


@pytest.mark.parametrize(("test", "firth"), [("lr", False), ("lr", True), ("score", False)])
def test_a_null_fit_that_runs_out_of_steps_is_flagged(test, firth):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(1000, 3)), rng.binomial(2, 0.3, (4, 1000)).astype(float)
    y, seen = rng.random(1000) < 1 / (1 + np.exp(2 - 2 * x[:, 0])), set()
    g[:2, :400] = np.nan
    for steps in range(1, 9):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = xglm.associate(x, g, y, "binomial", test=test, firth=firth, max_iter=steps, missing="drop")
        assert (found.status == xglm.Status.NOT_CONVERGED).tolist() == np.isnan(found.p_value).tolist()
        assert bool(own(caught)) == found.status.any()
        assert found.count.tolist() == [600, 600, 1000, 1000]
        seen.add(bool(own(caught)))
    assert seen == {True, False}


def test_by_kernels(kernels):
    x, g, y = study()
    for options in ({"firth": "fallback"}, {"test": "score"}):
        wanted = xglm.associate(x, g, y, "binomial", engine="arrays", **options, **CODED)
        same(xglm.associate(x, g, y, "binomial", **options, **CODED), wanted, 1e-4)
    assert kernels


def test_a_frame_keeps_its_labels_and_covariates_are_optional():
    _, g, y = study(holes=0)
    frame = pd.DataFrame(g, pd.Index([f"rs{i}" for i in range(40)], name="variant"))
    table = xglm.associate(None, frame, np.stack([y, 1 - y])[:, None, :]).to_frame()
    assert list(table) == ["fit_0", "variant", *FIELDS] and table.variant[45] == "rs5"
    assert table.coef[5] == pytest.approx(np.polyfit(g[5], y, 1)[0]) == -table.coef[45]
    through_zero = xglm.associate(None, g[5], y, intercept=False)
    assert through_zero.coef == pytest.approx(g[5] @ y / np.sum(g[5] ** 2.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": "score", "firth": True}, "takes no firth"),
        ({"firth": "always"}, "fallback"),
        ({"firth": "fallback", "family": "gaussian"}, "binomial and Poisson"),
        ({"missing": "zero"}, "'mean'"),
        ({"missing_code": "NA"}, "missing_code"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.associate(*study(), **{"family": "binomial"} | options)


def test_a_trace_is_refused():
    x, g, y = study()
    with pytest.raises(xglm.InputError, match="cannot run under jit"):
        jax_x64().jit(lambda y: xglm.associate(x, g, y).coef)(y)


@pytest.mark.parametrize("function", [xglm.scan, xglm.associate])
@pytest.mark.parametrize(("code", "top", "warns"), [(-127, 2, True), (-1, 2, True), (-9, 1, True), (-1, 1, False)])
def test_a_code_that_is_not_named_gets_a_warning(function, code, top, warns):
    x, g, y = study(family="gaussian")
    for form in (np.asarray, lambda g: da.from_array(g, 20)):
        with warnings.catch_warnings(record=True, action="always") as seen:
            function(x, form(np.where(g < 0, code, np.minimum(g, top))), y)
        assert any(f"missing_code={code}" in str(warning.message) for warning in seen) == warns


def test_missing_calls_are_never_fitted_as_doses():
    x, g, y = study(family="gaussian")
    wanted = xglm.associate(x, g, y, **CODED)
    same(xglm.associate(x, list(np.ma.masked_less(g, 0)), y, missing="drop"), wanted)
    same(xglm.associate(x, np.where(g < 0, -9.9, g).astype("f4"), y, missing="drop", missing_code=-9.9), wanted)
    with pytest.warns(xglm.FitWarning, match="missing_code=-127"):
        xglm.associate(x, g, y, missing="drop", missing_code=-9)
    with pytest.raises(xglm.InputError, match="uint8 cannot hold"):
        xglm.associate(x, g.astype(np.uint8), y, **CODED)
    g[5] = -127
    assert xglm.associate(x, g, y, missing_code=-127, missing="mean").status[5] == xglm.Status.INVALID_DATA
