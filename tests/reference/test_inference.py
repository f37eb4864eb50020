import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import xglm
from cases import CONSTRAINED_COEF, CONSTRAINED_SE, RECIPROCAL, SUM_TO_ZERO, TABLE, sample, with_ones
from libraries import jax_x64
from xglm_backends import reference


def test_constraints(xp):
    fit = xglm.fit(**xp.all(**TABLE), family="poisson")
    xp.close(fit.p_values, np.nan)
    unique = fit.constrain(SUM_TO_ZERO)
    xp.close(unique.coef, CONSTRAINED_COEF, atol=5e-5)
    xp.close(unique.se, CONSTRAINED_SE, atol=5e-5)
    xp.close(unique.fitted, fit.fitted)
    assert np.isfinite(xp.host(unique.p_values)).all()
    xp.close(unique.estimate(SUM_TO_ZERO).p_value, np.nan)


def test_a_coefficient_constrained_to_zero_is_a_dropped_column():
    unique = xglm.fit(**TABLE, family="poisson").constrain(np.eye(9)[[1, 4]])
    dropped, kept = xglm.fit(**TABLE, family="poisson", columns=[1, 2, 4, 5, 6, 7]), [0, 2, 3, 5, 6, 7, 8]
    np.testing.assert_allclose(unique.p_values[kept], dropped.p_values, 1e-5)
    assert not unique.coef[[1, 4]].any()
    assert np.isnan(unique.p_values[[1, 4]]).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [(SUM_TO_ZERO[:1], "which is 2"), (np.eye(9)[[1, 2]], "do not identify"), (np.eye(8), "9 coef")],
)
def test_unsuitable_constraints(rows, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(**TABLE, family="poisson").constrain(rows)


def test_constraints_in_a_batch_whose_ranks_differ(eager):
    data = sample("poisson", batch=(2,))
    data["x"][1, :, 1] = data["x"][1, :, 0]
    coef = eager.host(xglm.fit(**eager.all(**data), family="poisson").constrain([0, 0, 1]).coef)
    assert np.isnan(coef).tolist() == [[True] * 3, [False] * 3]


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_estimability_depends_on_neither_size_nor_units(eager, size, unit):
    x = np.column_stack([TABLE["x"] * [unit, 1, 1, 1, 1, 1, 1, 1], unit * np.sin(np.arange(15)), np.zeros(15)])
    f = np.zeros((5, 11))
    f[0, 1:3], f[1, 2], f[2, 9], f[3, [2, 9]], f[4, [9, 10]] = [unit, -1], 1, 1, [1e-6, 1e6], [1, 1e-12]
    result = xglm.fit(eager(x), eager(TABLE["y"]), "poisson").estimate(eager(size * f))
    assert eager.host(result.estimable).tolist() == [True, False, True, False, False]
    assert np.isfinite(eager.host(result.p_value)).tolist() == [True, False, True, False, False]


def test_prediction(eager):
    fit = xglm.fit(**eager.all(**RECIPROCAL), link="inverse")
    future = fit.prediction(eager([32, 18]), future=True)
    eager.close(future.eta_se, [0.08168, 0.04476], atol=2e-5)
    eager.close(future.mean_se, [0.35981, 0.36098], atol=2e-5)


def test_prediction_intervals_stay_in_range_and_mark_what_is_not_estimable():
    x, y = np.arange(6.0), [0, 0, 1, 0, 1, 1]
    got = xglm.fit(x, y, "binomial").prediction([-5, 9])
    wanted = (
        sm.GLM(y, with_ones(x[:, None]), sm.families.Binomial())
        .fit(tol=1e-14)
        .get_prediction([[1, -5], [1, 9]])
        .conf_int()
    )
    np.testing.assert_allclose(np.column_stack([got.lower, got.upper]), wanted, 1e-4)
    assert xglm.fit(x, [1, 3, 2, 6, 4, 9], "gamma").prediction([5.5]).upper[0] == np.inf
    table = xglm.fit(**TABLE, family="poisson").prediction([TABLE["x"][0], np.eye(8)[0]])
    assert (table.estimable.tolist(), np.isnan(table.lower).tolist()) == ([True, False], [False, True])


def test_linear_model_inference_agrees_with_statsmodels(xp):
    data, groups = sample("gaussian"), np.arange(40) % 7
    fit = xglm.fit(xp(data["x"]), xp(data["y"]))
    model = sm.OLS(data["y"], with_ones(data["x"]))
    wanted = model.fit()
    xp.close(fit.p_values, wanted.pvalues)
    xp.close(fit.conf_int(0.9), wanted.conf_int(0.1))
    xp.close(fit.conf_int(0.9, "profile"), wanted.conf_int(0.1), 1e-6)
    xp.close(fit.cooks_distance, wanted.get_influence().cooks_distance[0])
    xp.close(fit.residuals(standardized=True), wanted.get_influence().resid_studentized_internal)
    for kind in ("HC0", "HC1", "HC2", "HC3"):
        xp.close(fit.robust_cov(kind), getattr(wanted, f"cov_{kind}"))
    xp.close(
        fit.robust_cov("HC1", [f"site {g}" for g in groups]),
        model.fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params(),
    )
    for test in (
        fit.wald_test([[0, 1, 0], [0, 0, 1], [0, 2, 2]]),
        xglm.anova(xglm.fit(xp(data["x"]), xp(data["y"]), columns=[]), fit),
    ):
        xp.close(test.statistic, wanted.fvalue)
        xp.close(test.df, 2)
        xp.close(test.p_value, wanted.f_pvalue)


def test_clusters_without_weight_do_not_count():
    data, groups = sample("poisson"), np.arange(40) // 5
    dropped = xglm.fit(**{name: values[5:] for name, values in data.items()}, family="poisson").robust_cov(
        groups=groups[5:]
    )
    data["weights"][:5] = 0
    np.testing.assert_allclose(xglm.fit(**data, family="poisson").robust_cov(groups=groups), dropped)


@pytest.mark.parametrize(("family", "link"), [("binomial", "cloglog"), ("poisson", "identity")])
def test_profile_ends_raise_the_deviance_by_the_quantile(eager, family, link):
    data = sample(family, batch=(2,))
    data["x"][..., 1] += 30
    fit = xglm.fit(**eager.all(**data), family=family, link=link)
    one = {name: values[1] for name, values in data.items()}
    design = with_ones(one.pop("x"))
    for j, ends in enumerate(eager.host(fit.conf_int(method="profile"))[1]):
        assert ends[0] < eager.host(fit.coef)[1, j] < ends[1]
        for end in ends:
            held = one | {"offset": one["offset"] + end * design[:, j]}
            deviance = reference.fit(
                np.delete(design, j, 1), family=family, link=link, intercept=False, **held
            ).deviance
            assert deviance - eager.host(fit.deviance)[1] == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-5)


@pytest.mark.parametrize("scale", [1.0, None])
def test_tiny_p_values(eager, scale):
    x = np.linspace(-1, 1, 400)
    fit = xglm.fit(eager(x), eager((3.15 if scale else 6.5) * x + np.cos(np.arange(400))), scale=scale)
    wanted = 2 * (stats.norm if scale else stats.t(398)).sf(eager.host(fit.z_values)[1])
    assert 1e-305 < wanted < 1e-280
    eager.close(fit.p_values[1], wanted, 1e-9)


def test_anova_refuses_unlike_fits():
    data = sample("poisson")
    larger = xglm.fit(**data, family="poisson")
    small = data | {"columns": [0], "family": "poisson"}
    assert xglm.anova(xglm.fit(**small).without_data(), larger).df == 1
    for change, message in [
        ({"y": data["y"][::-1]}, "same rows"),
        ({"family": "gaussian"}, "one family"),
        ({"ridge": 1}, "ridge"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            xglm.anova(xglm.fit(**small | change), larger)
    with pytest.raises(xglm.InputError, match="smaller model first"):
        xglm.anova(larger, xglm.fit(**small))


def test_anova_of_a_scan_against_its_base():
    data, candidates = sample("poisson"), np.stack([np.arange(40) % 3, np.ones(40)])
    base, scan = (
        xglm.fit(data["x"], data["y"], "poisson"),
        xglm.scan(data["x"], candidates, data["y"], "poisson"),
    )
    np.testing.assert_allclose(
        xglm.anova(base, scan).p_value, [stats.chi2.sf(base.deviance - scan.deviance[0], 1), np.nan]
    )


def test_inference_under_jit():
    jax = jax_x64()
    data, groups = sample("gamma", p=3), np.arange(40) % 5
    data["x"][:, 2] = data["x"][:, 1]

    def results(data, groups):
        fit = xglm.fit(**data, family="gamma")
        unique = fit.constrain(np.eye(4)[3])
        return (
            unique.p_values,
            fit.conf_int(),
            fit.robust_cov(groups=groups),
            fit.wald_test(np.eye(4)[1]),
            fit.prediction(data["x"]),
        )

    for got, wanted in zip(*map(jax.tree.leaves, (jax.jit(results)(data, groups), results(data, groups))), strict=True):
        np.testing.assert_allclose(got, wanted, 1e-6)


@pytest.mark.parametrize(("family", "link"), [("gaussian", None), ("gamma", "log")])
def test_a_constant_response_is_no_discovery(family, link):
    fit = xglm.fit(sample(family)["x"], np.outer([1, 0.1, 3e7], np.ones(40)), family, link)
    assert np.isnan(fit.p_values[:, 1:]).all()


def test_a_future_observation_has_its_weight_its_trials_and_its_range():
    fit = xglm.fit([0, 0, 1, 1], [1, 1, 8, 6], "binomial", trials=10)  # Two groups of 20, at 0.1 and 0.7.
    found = fit.prediction([0, 1], trials=[4, 2], weights=[2, 1], future=True)
    chance, trials = np.array([0.1, 0.7]), np.array([4, 2])
    se = np.sqrt(chance * (1 - chance) * (trials**2 / 20 + trials / [2, 1]))
    width = 1.959964 * se
    np.testing.assert_allclose(
        [found.mean_se, found.lower, found.upper], [se, [0, 1.4 - width[1]], [0.4 + width[0], 2]], 1e-6
    )


def test_anova_notices_what_equal_sums_would_hide():
    x, y = np.array([[0, 1, 2, 3, 4, 5.0], [1, 0, 0, 1, 1, 0], [0, 1, 0, 1, 0, 0]]).T, np.array([2, 2, 5, 7, 12, 20])
    assert np.isnan(
        xglm.anova(xglm.fit(x[:, 0], y, "poisson"), xglm.fit(x[:, 1:], y, "poisson")).p_value
    )  # Not nested.
    other_rows = [xglm.fit(x[:, :k], y, "poisson", weights=np.arange(6) != k - 1) for k in (1, 2)]
    other_thetas = [xglm.fit(x[:, :k], y, xglm.NegativeBinomial(k)) for k in (1, 2)]
    for pair in (other_rows, other_thetas):
        with pytest.raises(xglm.InputError, match="same rows"):
            xglm.anova(*pair)


def test_response_residuals_count_successes(eager):
    data = sample("binomial")
    fit = xglm.fit(**eager.all(**data), family="binomial")
    shares, weights = data["y"] / data["trials"], data["weights"] * data["trials"]
    peer = sm.GLM(shares, with_ones(data["x"]), sm.families.Binomial(), data["offset"], var_weights=weights)
    eager.close(fit.residuals("response"), data["y"] - data["trials"] * peer.fit(tol=1e-14).mu, atol=1e-7)
