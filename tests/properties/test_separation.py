"""A separated fit is proved so, and gives its limit."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

import xglm
from cases import with_ones
from libraries import jax_x64
from outcomes import flagged, quietly
from xglm import Status
from xglm_backends import reference

SEPARATED = {
    "complete": ([1, 2, 3, 4], [0, 0, 1, 1], "binomial", "Intercept, x0"),
    "quasi-complete": ([0, 0, 1, 1], [0, 1, 1, 1], "binomial", "x0"),
    "constant": ([1, 2, 3, 4], [1, 1, 1, 1], "binomial", "Intercept, x0"),
    "zero counts": ([0, 0, 1, 1], [3, 5, 0, 0], "poisson", "x0"),
}


@pytest.mark.parametrize("kind", SEPARATED)
def test_separation(xp, kind):
    x, y, family, names = SEPARATED[kind]
    fit = flagged(xp, Status.SEPARATED, x, y, family)
    assert not xp.host(fit.converged)
    assert f"diverge: {names}." in fit.summary()


def separable(design, sides):
    """Whether some direction improves a row and harms none, by linear programming."""
    signed, fixed = design * sides[:, None], design * (sides == 0)[:, None]
    zeros = np.zeros(len(design))
    return optimize.linprog(-signed.sum(axis=0), -signed, zeros, fixed, zeros, bounds=(-1, 1)).fun < -1e-7


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log")],
)
def test_separation_agrees_with_linear_programming(family, link):
    rng = np.random.default_rng(3)
    x = np.concatenate([rng.normal(size=(500, 14, 3)), rng.integers(3, size=(500, 14, 3)) - 1])
    eta = np.einsum("bnp,bp->bn", x, rng.normal(size=(1000, 3)))
    y = 1.0 * (rng.random(eta.shape) < expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta / 2 - 1))
    sides = 2 * y - 1 if family == "binomial" else -1.0 * (y == 0)
    truth = np.array(list(map(separable, with_ones(x), sides)))
    with pytest.warns(xglm.FitWarning):
        status = xglm.fit(x, y, family, link).status
    assert 100 < truth.sum() < 900
    np.testing.assert_array_equal(status, np.where(truth, Status.SEPARATED, 0))


def site_without_events(family, seed=0, n=60):
    """The last column marks a site whose responses are all 0."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=(n, 2)), np.arange(n) % 6 == 0
    mean = np.exp(0.4 * x[:, 0])
    y = rng.random(n) < mean / 3 if family == "binomial" else rng.poisson(3 * mean * rng.gamma(3, 1 / 3, n))
    return np.column_stack([x, site]), np.where(site, 0.0, y), site


LIMITS = [
    ("binomial", "logit", {}),
    ("binomial", "cauchit", {}),
    ("binomial", "probit", {"method": "qr"}),
    ("poisson", "log", {"scale": "pearson"}),
    ("poisson", "log", {"tol": 1e-14}),
    ("poisson", "log", {"rank_tol": 1e-8}),
    ("poisson", "inverse", {}),
    ("negative_binomial", "log", {}),
    (xglm.Tweedie(1.5), "log", {}),
    ("gaussian", "log", {}),
    ("gaussian", "inverse", {}),
]


@pytest.mark.parametrize(("family", "link", "options"), LIMITS)
def test_the_limit_is_the_fit_without_the_separated_rows(eager, family, link, options):
    x, y, site = site_without_events(family)
    fit = flagged(eager, Status.SEPARATED, x, y, family, link, **options)
    wanted = xglm.fit(x[~site, :2], y[~site], family, link, **options)
    eager.close(fit.status, Status.SEPARATED)
    eager.close(fit.diverging, [False, False, False, True])
    eager.close(fit.estimable, [True, True, True, False])
    for name in ("coef", "se", "z_values", "p_values"):
        eager.close(getattr(fit, name)[:3], getattr(wanted, name), 1e-5)
    for name in ("deviance", "scale"):
        eager.close(getattr(fit, name), getattr(wanted, name), 1e-6)
    eager.close(fit.cov[:3, :3], wanted.cov, 1e-5)
    eager.close(fit.robust_cov("HC1")[:3, :3], wanted.robust_cov("HC1"), 1e-5)
    eager.close(fit.conf_int(), np.vstack([wanted.conf_int(), [np.nan, np.nan]]), 1e-5)
    eager.close(fit.se[3], np.inf)
    eager.close(fit.p_values[3], np.nan)
    eager.close(fit.rank, 4)
    eager.close(fit.df_resid, 56)
    for name in ("fitted", "leverage", "cooks_distance"):
        whole = np.zeros(60)
        whole[~site] = getattr(wanted, name)
        eager.close(getattr(fit, name), whole, 1e-4)
    eager.close(fit.predict(eager(x)), fit.fitted)
    eager.close(fit.linear_predictor, with_ones(x) @ eager.host(fit.coef))


@pytest.mark.parametrize("path", ["chunks", "tall", "jit"])
def test_the_limit_on_other_paths(path, monkeypatch):
    x, y, site = site_without_events("poisson", n=600)
    if path == "chunks":
        fit = quietly(xglm.fit_chunks, [(x[:7], y[:7]), (x[7:], y[7:])], "poisson")
    elif path == "tall":
        monkeypatch.setattr("xglm_backends.numpy.backend.NumpyBackend.slice_elements", lambda *_: 200)
        fit = quietly(xglm.fit, x, y, "poisson")
    else:
        fit = jax_x64().jit(lambda x, y: xglm.fit(x, y, "poisson"))(x, y)
    wanted = reference.fit(x[~site, :2], y[~site], "poisson", "log")
    assert (fit.status, np.flatnonzero(fit.diverging).tolist()) == (Status.SEPARATED, [3])
    np.testing.assert_allclose([fit.coef[:3], fit.se[:3]], [wanted.coef, wanted.se], 1e-6)
    np.testing.assert_allclose(fit.deviance, wanted.deviance)


def test_a_function_that_stays_finite_is_estimated_although_its_terms_diverge(eager):
    fit = flagged(eager, Status.SEPARATED, [0, 0, 1, 1], [0, 0, 3, 5], "poisson")
    found = fit.estimate([[1, 1], [0, 1]])
    eager.close(fit.diverging, [True, True])
    eager.close(found.value, [np.log(4), np.nan])
    eager.close(found.se, [8**-0.5, np.nan])
    eager.close(fit.wald_test([0, 1]).p_value, np.nan)
    rows = fit.prediction(eager([1, 0]))
    eager.close(rows.mean, [4, 0])
    eager.close(rows.mean_se, [4 * 8**-0.5, np.nan])


def test_the_ratio_test_keeps_its_degrees_of_freedom():
    x, y = [0, 0, 1, 1], [0, 0, 3, 5]
    test = xglm.anova(xglm.fit(x, y, "poisson", columns=[]), quietly(xglm.fit, x, y, "poisson"))
    assert (test.df, test.statistic) == (1, pytest.approx(16 * np.log(2)))


def test_aliased_columns_do_not_diverge_and_can_be_constrained():
    x, y, site = site_without_events("poisson")
    fit = quietly(xglm.fit, np.column_stack([x, 2 * x[:, 0]]), y, "poisson")
    wanted = reference.fit(np.column_stack([x[:, :2], 2 * x[:, 0]])[~site], y[~site], "poisson", "log")
    assert (fit.rank, np.flatnonzero(fit.diverging).tolist()) == (4, [3])
    np.testing.assert_allclose([np.delete(fit.coef, 3), np.delete(fit.se, 3)], [wanted.coef, wanted.se], 1e-6)
    held, plain = fit.constrain([[0, 0, 0, 0, 1]]), quietly(xglm.fit, x, y, "poisson")
    np.testing.assert_allclose(held.p_values, [*plain.p_values, np.nan], 1e-5)
    np.testing.assert_allclose(held.fitted, plain.fitted, 1e-6)


def test_a_constraint_decides_which_dummies_diverge():
    x, y = np.repeat(np.eye(3), 2, axis=0), [2, 4, 5, 7, 0, 0]
    fit = quietly(xglm.fit, x, y, "poisson")
    assert fit.diverging.all()
    held = fit.constrain([[0, 1, 0, 0]])
    assert held.diverging.tolist() == [False, False, False, True]
    np.testing.assert_allclose(held.coef[:3], [np.log(3), 0, np.log(2)])


@pytest.mark.parametrize("theta", [None, 0.1, 50])
def test_a_group_of_zeros_is_separated_at_any_theta(theta):
    rng = np.random.default_rng(0)
    treated = np.arange(8) > 3
    y = treated * (1 + rng.negative_binomial(0.3, 0.001, (1000, 8)))
    fit = quietly(xglm.fit, treated, y, xglm.NegativeBinomial(theta) if theta else "negative_binomial")
    assert (fit.status == Status.SEPARATED).all()
    np.testing.assert_allclose(fit.fitted, treated * y[:, 4:].mean(axis=1, keepdims=True), 1e-6)


@pytest.mark.parametrize("design", ["shared", "own", "deficient", "no intercept", "years"])
def test_a_constant_response_takes_no_step(xp, design):
    rng = np.random.default_rng(0)
    dummies = np.eye(3)[np.arange(12) % 3]
    x = {"own": rng.normal(size=(3, 12, 2)), "years": 2000.0 + np.arange(12)[:, None]}.get(design, dummies)
    x = x[:, 1:] if design == "shared" else x
    y, offset = np.array([np.zeros(12), np.full(12, 4), 1 + np.arange(12) % 2]), rng.normal(0, 3, 12)
    options = {"trials": 4, "offset": xp(offset), "intercept": design != "no intercept"}
    fit = quietly(xglm.fit, xp(x), xp(y), "binomial", **options, engine="arrays")  # A kernel is quicker for so few.
    xp.close(fit.status, [Status.SEPARATED, Status.SEPARATED, 0])
    xp.close(fit.rank, 2 if design == "years" else 3)
    xp.close(fit.fitted[:2, :], y[:2], 0)
    xp.close(fit.deviance[:2], 0)
    xp.close(fit.diverging[:2, :], True)
    assert (np.abs(xp.host(fit.linear_predictor)[:2]) > 30).all()
    if design != "deficient" or xp.name in ("numpy", "strict", "torch"):  # Only a shared basis knows the rank.
        xp.close(fit.n_iter[:2], 0)


@pytest.mark.parametrize("fault", ["x", "offset", "weights", "cancelling y"])
def test_a_constant_response_does_not_hide_bad_data(fault):
    data = {"x": np.ones((2, 4, 1)) * [[1], [2], [3], [5]], "y": np.zeros((2, 4))}
    data |= {"offset": np.zeros((2, 4)), "weights": np.ones((2, 4))}
    if fault == "cancelling y":
        data["y"][1, :2] = 1, -1
    else:
        data[fault][1, 2] = -1 if fault == "weights" else np.nan
    fit = quietly(xglm.fit, **data, family="poisson", invalid="flag")
    assert fit.status.tolist() == [Status.SEPARATED, Status.INVALID_DATA]


@pytest.mark.parametrize("missing", [False, True])
def test_a_scan_whose_covariates_separate_equals_separate_fits(eager, missing):
    x, y, site = site_without_events("binomial", n=120)
    x[:, 1] += 2000
    candidates = np.random.default_rng(1).integers(3, size=(40, 120)).astype(float)
    candidates[1], candidates[2], candidates[3] = site * candidates[1], y, 1
    candidates[4, :3] = np.nan if missing else 0
    fit = quietly(xglm.scan, eager(x), eager(candidates), eager(y), "binomial", missing="drop")
    designs = np.concatenate([np.broadcast_to(x, (40, 120, 3)), candidates[..., None]], axis=2)
    wanted = quietly(xglm.fit, designs, y, "binomial", missing="drop")
    for name in ("status", "rank", "df_resid", "diverging", "p_values", "deviance", "fitted", "aic"):
        eager.close(getattr(fit, name), getattr(wanted, name), 1e-4, 1e-12)
    assert np.flatnonzero(wanted.diverging[0]).tolist() == [3]
    assert (eager.host(fit.linear_predictor)[0, site] < -30).all()


def test_has(eager):
    fit = quietly(xglm.fit, eager([0, 1]), eager([[0, 3], [2, 3], [-1, 3]]), "poisson", invalid="flag")
    eager.close(fit.has(Status.SEPARATED), [True, False, False])
    eager.close(fit.has(Status.SEPARATED | Status.INVALID_DATA), [True, False, True])
    for wrong in ("SEPARATED", True, 64):
        with pytest.raises(xglm.InputError, match="flag is"):
            fit.has(wrong)


def test_nag_outputs_stay_finite_and_right_for_what_is_finite():
    result = quietly(xglm.nag.glm_poisson, [[0], [0], [1], [1]], [1], [0, 0, 3, 5])
    assert all(np.isfinite(values).all() for values in result)
    found = xglm.nag.glm_estfunc(result.irank, result.b, result.cov, result.v, [1, 1])
    assert (found.stat, found.sestat) == (pytest.approx(np.log(4)), pytest.approx(8**-0.5))


@pytest.mark.parametrize(
    ("dtype", "origin", "step", "degree"),
    [("float32", 2000, 1, 1), ("float32", 2000, 1, 2), ("float64", 2000, 1, 3), ("float64", 1.7e9, 180, 1)],
)
def test_an_empty_baseline_level_crossed_with_a_column_far_from_zero(dtype, origin, step, degree):
    rng = np.random.default_rng(0)
    level, steps, z = rng.integers(4, size=1000), rng.integers(21, size=1000), rng.normal(size=1000)
    dummies, y = np.eye(4)[level, 1:], rng.poisson(3, 1000) * (level > 0)

    def design(time):
        crossed = [dummies * time[:, None] ** k for k in range(1, 1 + (degree if dtype == "float64" else 1))]
        return np.column_stack([dummies, *(time**k for k in range(1, degree + 1)), *crossed, z])

    x = design(origin + step * steps.astype(float)).astype(dtype)
    fit, wanted = (
        quietly(xglm.fit, x, y, "poisson"),
        reference.fit(design(steps - 10.0)[level > 0], y[level > 0], "poisson", "log"),
    )
    assert fit.status == Status.SEPARATED
    assert fit.diverging[:4].all()
    assert not fit.diverging[-1]
    np.testing.assert_allclose(
        [fit.deviance, fit.se[-1]], [wanted.deviance, wanted.se[-1]], 1e-3 if dtype == "float32" else 1e-6
    )
    assert fit.prediction(x).estimable[level > 0].all()


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("unit", [0.1, 1, 1000])
def test_a_group_of_gamma_zeros_gets_no_test_that_depends_on_the_units(link, unit):
    x, y = np.arange(12) > 7, unit * np.r_[1.2, 0.8, 3.1, 2.2, 1.5, 4, 1.9, 2, np.zeros(4)]
    fit = quietly(xglm.fit, x, y, "gamma", link)
    assert fit.status == (Status.SEPARATED if link == "log" else Status.BOUNDARY | Status.NOT_CONVERGED)
    assert np.isnan(xglm.anova(xglm.fit(x, y, "gamma", link, columns=[]), fit).p_value)
    assert fit.drop1().p_value.isna().all()


def test_a_fit_with_no_rows_left_can_be_plotted():
    import matplotlib.pyplot as plt

    fit = quietly(xglm.fit, np.arange(10.0), np.arange(10) > 4, "binomial")
    np.testing.assert_array_equal(fit.plot().axes[0].lines[0].get_ydata(), np.zeros(10))
    np.testing.assert_array_equal(fit.cooks_distance, 0)
    plt.close("all")
