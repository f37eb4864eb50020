"""The saddlepoint test against exact tails, and interactions against the full fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import xglm
from libraries import many_kernels
from xglm._irls.safeguards import multistart

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")


def study(people=400, variants=8):
    """The first two variants raise the risk, and the third lowers it."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(50, 8, people), rng.integers(2, size=people)])
    g = rng.binomial(2, np.resize([0.02, 0.3, 0.3, 0.1], (variants, 1)), (variants, people)).astype(np.int8)
    eta = (x[:, 0] - 50) / 20 + 2.5 * g[0] + 0.8 * g[1] * x[:, 1] + 0.5 * g[1] - g[2] - 1.8
    return x, g, rng.random(people) < special.expit(eta)


def saddlepoint_by_hand(x, g, y, link, trials=1):
    x = np.c_[np.ones(len(y)), x]
    family = sm.families.Binomial(link)
    mean = sm.GLM(np.c_[y, trials - y], x, family).fit(tol=1e-13).fittedvalues
    slope = link.inverse_deriv(link(mean))
    weights = trials * slope**2 / (mean * (1 - mean))
    c = (g - x @ np.linalg.solve(x.T * weights @ x, x.T * weights @ g)) * slope / (mean * (1 - mean))

    def tail(s):
        def tilted(t):
            return special.expit(special.logit(mean) + c * t)

        t = optimize.brentq(lambda t: np.sum(trials * c * (tilted(t) - mean)) - s, -300, 300, xtol=1e-14)
        k = np.sum(trials * (np.logaddexp(np.log1p(-mean), np.log(mean) + c * t) - mean * c * t))
        w, v = np.sqrt(2 * (t * s - k)), abs(t) * np.sqrt(np.sum(trials * c**2 * tilted(t) * (1 - tilted(t))))
        return stats.norm.sf(w + np.log(v / w) / w)

    s = c @ (y - trials * mean)
    return tail(s) + tail(-s)


@pytest.mark.parametrize("engine", ["arrays", pytest.param("compiled", marks=many_kernels)])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_far_tails_are_the_saddlepoints_and_the_rest_is_the_score_test(link, engine):
    x, g, y = study()
    got, score = (
        xglm.associate(x, g, y, "binomial", link, test=test, engine=engine) for test in ("saddlepoint", "score")
    )
    far, own = score.statistic > 4, getattr(sm.families.links, link.title())()
    assert 3 <= far.sum() < 8
    np.testing.assert_allclose(got.p_value[far], [saddlepoint_by_hand(x, dose, 1 * y, own) for dose in g[far]], 1e-3)
    np.testing.assert_array_equal(got.p_value[~far], score.p_value[~far])
    np.testing.assert_array_equal([got.coef, got.se, got.statistic], [score.coef, score.se, score.statistic])


def test_trials_missing_calls_several_traits_and_a_site_with_no_cases(eager):
    x, g, y = study()
    site, trials = np.arange(400) < 20, 1 + np.arange(400) % 2
    y, doses = y * trials * ~site, np.where(np.arange(400) % 9 == np.c_[[0, -1, 2]], np.nan, g[:3])
    traits = eager([y, np.where(site, trials, trials - y)])[:, None, :]
    options = {"test": "saddlepoint", "missing": "drop", "trials": eager(trials)}
    got = xglm.associate(eager(np.c_[x, site]), eager(doses), traits, "binomial", **options)
    used = ~np.isnan(doses) & ~site
    logit = sm.families.links.Logit()
    wanted = [saddlepoint_by_hand(x[u], dose[u], y[u], logit, trials[u]) for dose, u in zip(doses, used, strict=True)]
    eager.close(got.p_value, [wanted, wanted], 1e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_score_at_the_end_of_its_range_gets_the_exact_chance(dtype):
    y = (np.arange(40) < 8).astype(dtype)
    got = xglm.associate(None, y[None], y, "binomial", test="saddlepoint")
    np.testing.assert_allclose(got.log_p_value, 8 * np.log(0.2) + 32 * np.log(0.8), 1e-4)


def test_null_rare_variants_with_few_cases_are_rejected_at_the_right_rate():
    rng, people = np.random.default_rng(0), 10_000
    x = rng.normal(size=(people, 2))
    y = rng.random(people) < special.expit(0.4 * x[:, 0] - 4.7)
    carriers = rng.integers(people, size=(12_000, people), dtype=np.int16) < rng.integers(20, 201, (12_000, 1))
    rates = [
        np.mean(xglm.associate(x, carriers, y, "binomial", test=t).p_value < 0.001) for t in ("saddlepoint", "score")
    ]
    assert 0.0002 <= rates[0] <= 0.0018 < rates[1]


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("test", ["wald", "lr", "score"])
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_interactions_equal_the_full_fits(family, test, joint):
    x, g, y = study(variants=4)
    g[0], g[3, ::11] = x[:, 1] * g[0], -9  # The first equals its own product.
    got = xglm.associate(x, g, y, family, test=test, interaction=x[:, 1], joint=joint, missing_code=-9, missing="drop")
    assert np.isnan([got.coef[0], got.p_value[0]]).all()
    for k in range(1, 4):
        used = g[k] != -9
        design, errors = np.c_[np.ones(400), x, g[k], g[k] * x[:, 1]][used], getattr(sm.families, family.title())()
        full, null = (sm.GLM(1.0 * y[used], own, errors).fit(tol=1e-13) for own in (design, design[:, : 4 - joint]))
        chi_square, df = (null.deviance - full.deviance) / full.scale, 1 + joint
        if test == "wald":
            chi_square = full.wald_test(np.eye(5)[-df:], scalar=True).statistic
        elif test == "score" and family == "binomial":
            chi_square = null.score_test(design[:, -df:])[0][0]
        p = stats.chi2.sf(chi_square, df) if family == "binomial" else stats.f.sf(chi_square / df, df, full.df_resid)
        np.testing.assert_allclose([got.p_value[k], got.count[k]], [p, used.sum()], 1e-5)
        if joint or test != "score" or family == "gaussian":
            np.testing.assert_allclose([got.coef[k], got.se[k]], [full.params[-1], full.bse[-1]], 1e-5)


def test_interactions_of_several_traits_with_filled_calls(eager):
    x, g, y = study(variants=3)
    doses, traits = np.where(np.arange(400) % 10 == 0, np.nan, g), np.stack([y, ~y])[:, None, :]
    options = {"interaction": x[:, 0], "joint": True, "missing": "mean", "test": "lr"}
    got = xglm.associate(eager(x), eager(doses), eager(traits), "binomial", **options)
    filled = np.where(np.isnan(doses), np.nanmean(doses, axis=1, keepdims=True), doses)
    full = xglm.fit([np.c_[x, dose, dose * x[:, 0]] for dose in filled], traits, "binomial")
    eager.close(got.log_p_value, full.test([-2, -1]).log_p_value, 1e-5)


@pytest.mark.parametrize("joint", [False, True])
def test_an_interaction_that_diverges_falls_back_on_firth(joint):
    x, g, y = study(variants=4)
    g[3] *= ~(y & (x[:, 1] == 1))
    got = xglm.associate(x, g[2:], y, "binomial", interaction=x[:, 1], joint=joint, firth="fallback")
    full = xglm.fit(np.c_[x, g[3], g[3] * x[:, 1]], y, "binomial", firth=True)
    assert got.firth.tolist() == [False, True]
    wanted = full.coef[-1], full.test([-2, -1] if joint else -1, "wald").p_value
    np.testing.assert_allclose([got.coef[1], got.p_value[1]], wanted, 1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"joint": True}, "needs interaction="),
        ({"interaction": np.ones(3)}, "each of 400 rows"),
        ({"interaction": np.full(400, np.nan)}, r'interaction\[0\] is nan.*missing="drop"'),
        ({"test": "saddlepoint", "family": "poisson"}, "binomial errors"),
        ({"test": "saddlepoint", "family": "quasibinomial"}, "scale of 1"),
        ({"test": "saddlepoint", "firth": True}, "no firth="),
        ({"test": "saddlepoint", "joint": True, "interaction": np.ones(400)}, "cannot be joint"),
    ],
)
def test_what_is_refused(options, cause):
    with pytest.raises(xglm.InputError, match=cause):
        xglm.associate(*study(), **{"family": "binomial"} | options)


def test_an_interaction_that_is_no_covariate_gets_a_warning():
    x, g, y = study(variants=3)
    with pytest.warns(xglm.FitWarning, match="Add it to x"):
        xglm.associate(x[:, :1], g, y, "binomial", interaction=x[:, 1])


@pytest.mark.parametrize("sliced", [False, True])
def test_one_variant_with_no_cases_gets_no_search_for_other_maxima(sliced, monkeypatch):
    x, _, y = study(people=2000)
    g = np.isin(np.arange(2000), np.flatnonzero(~y)[:3])
    wanted = xglm.fit(np.c_[x, g], y, "binomial", firth=True).coef[-1]
    monkeypatch.setattr(multistart, "letting_rows_go", None)
    if sliced:
        monkeypatch.setattr("xglm_backends.numpy.backend.NumpyBackend.slice_elements", lambda *_: 2000)
    np.testing.assert_allclose(xglm.associate(x, g[None], y, "binomial", firth="fallback").coef, [wanted], 1e-4)


def test_a_long_null_fit_gives_the_same_basis_in_slices(monkeypatch):
    wanted = xglm.associate(*study(), "binomial", test="saddlepoint")
    monkeypatch.setattr("xglm_backends.numpy.backend.NumpyBackend.slice_elements", lambda *_: 500)
    np.testing.assert_allclose(xglm.associate(*study(), "binomial", test="saddlepoint").p_value, wanted.p_value, 1e-4)


@many_kernels
def test_a_scan_too_large_to_prepare_is_read_where_it_lies(monkeypatch):
    x, g, y = study(variants=40)
    x, y = np.c_[x, np.arange(400) < 20], y & (np.arange(400) >= 20)  # A site has no cases.
    wanted = xglm.associate(x, g, y, "binomial", engine="arrays")
    monkeypatch.setattr("xglm._execution.plan._MOST_COPIED", 100)
    monkeypatch.setattr("xglm._execution.memory.shared_design", None)
    np.testing.assert_allclose(xglm.associate(x, g, y, "binomial", engine="compiled").statistic, wanted.statistic, 1e-4)
