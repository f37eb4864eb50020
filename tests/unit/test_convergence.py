"""Every fit ends, and its status is that of the point that it returns."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.special import expit

import xglm
from outcomes import quietly
from xglm import Status
from xglm._irls.safeguards.search import SafeguardedNewton

WAYS = [{}, {"method": "qr"}, {"tol": 1e-12}]


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit", "log", "identity"])
def test_every_two_by_two_table_ends_at_its_proportions(link, options):
    y = np.array(list(itertools.product(range(1, 10), repeat=2)))
    fit = quietly(xglm.fit, [0, 1], y, "binomial", link, trials=10, **options)
    assert (fit.status == Status.SATURATED).all()
    np.testing.assert_allclose(fit.fitted, y, 1e-6)


def test_evaluations_that_take_no_step_count_against_the_bound(monkeypatch):
    evaluations = []

    def for_ever(problem, summary, outcome, state):
        evaluations.append(state)
        return state, outcome.before.active

    monkeypatch.setattr(SafeguardedNewton, "remedies", lambda *_: [for_ever])
    fit = quietly(xglm.fit, range(6), [1, 0, 3, 9, 4, 40], "poisson", method="qr", max_iter=5)
    assert (fit.status, len(evaluations)) == (Status.NOT_CONVERGED, 80)


@pytest.mark.parametrize(
    ("x", "y", "weights", "coef", "deviance"),
    [
        (
            [1.34, -2.63, -2.07, 1.02, -1.2, -1.54, 0.04, 0.77, -0.81, 1.03],
            [0, 0, 0, 1, 1, 0, 0, 1, 0, 1],
            [0.1, 0.1, 0.001, 0.001, 1, 1, 10000, 100, 0.01, 0.1],
            [-8.854306, 16.637699],
            69.67038323,
        ),
        (
            [-0.08, -0.64, -0.91, -0.38, -0.22, -1.04, -0.92, -0.19, -0.52, 0.94],
            [0, 0, 0, 0, 1, 1, 0, 1, 0, 1],
            [1, 1, 1, 1, 0.1, 0.01, 0.001, 0.01, 0.001, 1000],
            [-0.86945, 12.306968],
            1.40346913,
        ),
    ],
)
def test_no_step_raises_the_deviance_under_wild_weights(eager, x, y, weights, coef, deviance):
    seen = []
    fit = xglm.fit(eager(x), eager(y), "binomial", weights=eager(weights), monitor=lambda *args: seen.append(args[1]))
    eager.close(fit.coef, coef, 1e-5)
    eager.close(fit.deviance, deviance, 1e-8)
    assert (np.diff([eager.host(value) for value in seen]) < 1e-10).all()


def test_a_missing_value_code_is_neither_separation_nor_a_cause_of_wrong_errors(eager):
    x = [999999, -0.11, 0.24, -0.45, 0.18, 0.21, -0.35, -0.29, -1.87, -1.09, 0.46, 0.11, -0.15, 0.01, -1.01, -0.15]
    fit = xglm.fit(eager(x), eager([1, 1, 0, 1, 1, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1]), "binomial")
    eager.close(fit.coef, [0.4054695882076521, 1.5673226439007993e-05], 1e-6)
    x = [999999, -0.65, 1.18, -0.64, 0.16, -0.91, 0, 0.83, 0.15, 0.3, 1.08, -0.74, -0.94, -1.06, -1.21, -0.04]
    fit = xglm.fit(eager(x), eager([0, 1, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 1, 1, 1]), "binomial")
    eager.close(fit.se, [0.5477226301434047, 0.0025817022124605044], 1e-5)


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("exponent", [1, 0.5, 1 / 3, 0.1])
@pytest.mark.parametrize(
    ("family", "rest"), [("poisson", [0, 0, 0]), ("gaussian", [-1, 0.5, -0.4]), ("gaussian", [0, 0, 0])]
)
def test_a_group_whose_best_mean_is_0_is_on_the_boundary(family, rest, exponent, options):
    fit = quietly(xglm.fit, [0, 0, 0, 1, 1, 1], [3, 4, 5, *rest], family, xglm.Power(exponent), **options)
    assert fit.status == (0 if (family, exponent) == ("gaussian", 1) else Status.BOUNDARY)
    np.testing.assert_allclose(fit.fitted[:3], 4, 1e-5)


@pytest.mark.parametrize("link", ["log", "inverse"])
@pytest.mark.parametrize("rest", [[0, 0, 0], [-1, -2, 0], [-1, 0.5, -0.4]])
def test_a_normal_mean_that_needs_an_infinite_eta_is_separated(link, rest):
    fit = quietly(xglm.fit, [0, 0, 0, 1, 1, 1], [3, 4, 5, *rest], "gaussian", link)
    best = np.mean(rest) if link == "inverse" and fit.converged else 0  # Beyond the pole lie the negative means.
    assert fit.status == (0 if best else Status.SEPARATED)
    np.testing.assert_allclose(fit.fitted, [4, 4, 4, best, best, best], 1e-6)
    assert fit.deviance == pytest.approx(2 + np.sum((np.array(rest) - best) ** 2))


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
def test_a_narrow_range_of_valid_intercepts_is_found(eager, width):
    y, offset = np.array([6, 2, 8, 8]), np.array([0, 0.4, 0.5, 1 - width])
    best = optimize.brentq(
        lambda b: np.sum(y / (b + offset) - (10 - y) / (1 - offset - b)), width / 99, width * 0.99, xtol=1e-30
    )
    fit = xglm.fit(eager(np.empty((4, 0))), eager(y), "binomial", "identity", trials=10, offset=eager(offset))
    eager.close(fit.coef[0], best, 1e-5)


def test_no_valid_means_is_not_convergence():
    fit = quietly(xglm.fit, [-1, 1, 2], [1, 2, 3], "poisson", "identity", intercept=False)
    assert fit.status == Status.NOT_CONVERGED


@pytest.fixture(scope="module")
def tall():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 12))
    return x, rng.poisson(np.exp(0.3 * x[:, 5]))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("row", [0, 1, 59_999])
def test_a_tall_fit_checks_every_row(tall, row, value):
    x, y = tall[0].copy(), tall[1]
    x[row, 3] = value
    with pytest.raises(xglm.InputError, match="too large" if value == 1e200 else rf"x\[{row}, 3\]"):
        xglm.fit(x, y, "poisson")


@pytest.mark.parametrize("period", [5, 7, 23])
def test_a_tall_fit_does_not_depend_on_the_order_of_its_rows(tall, period):
    x, y = tall[0].copy(), tall[1]
    x[:, :4] = np.eye(period)[np.arange(60_000) % period, 1:5]
    order = np.random.default_rng(0).permutation(60_000)
    fit, shuffled = xglm.fit(x, y, "poisson"), xglm.fit(x[order], y[order], "poisson")
    np.testing.assert_array_less(np.abs(fit.coef - shuffled.coef), 1e-6 * fit.se)
    np.testing.assert_allclose(fit.se, shuffled.se, 1e-5)


def test_columns_too_nearly_dependent_for_their_errors_are_not_called_converged():
    rng = np.random.default_rng(0)
    a, b, y = rng.normal(size=(3, 50))
    ranks = {}
    for share in (1e-9, 1e-12, 0):
        fit = quietly(xglm.fit, np.column_stack([a, a + share * b]), y)
        ranks[share] = (int(fit.rank), int(fit.status))
    assert ranks == {1e-9: (3, 0), 1e-12: (3, Status.NOT_CONVERGED | Status.RANK_CHANGED), 0: (2, 0)}


# float32


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kind", ["years squared", "Unix time", "a small difference"])
def test_float32_keeps_a_column_that_it_resolves(eager, kind, batch):
    rng = np.random.default_rng(0)
    year, steps, noise = rng.integers(2000, 2021, 2000), rng.integers(675, size=2000), rng.normal(size=2000)
    x, eta = {
        "years squared": (np.column_stack([year, year**2]), 1 - ((year - 2010) / 8) ** 2),
        "Unix time": (1.7e9 + 128.0 * steps[:, None], steps / 300),
        "a small difference": (np.column_stack([noise, noise + 1e-5 * (year - 2010)]), (year - 2010) / 10),
    }[kind]
    x, y = x.astype("float32"), rng.poisson(np.exp(eta), (*batch, 2000))
    narrow, wide = xglm.fit(eager(x, "float32"), eager(y, "int32"), "poisson"), xglm.fit(x.astype(float), y, "poisson")
    eager.close(narrow.rank, wide.rank)
    eager.close(narrow.deviance, wide.deviance, 0, 1)
    eager.close(narrow.se, wide.se, 0.02)


@pytest.mark.parametrize("length", [30, 100_000])
def test_float32_finds_the_dependencies_that_are_there(length):
    rng = np.random.default_rng(0)
    a, b = rng.normal(2000, 5, (2, length)).astype("float32")
    x = np.column_stack([a, b, a + b, np.eye(3, dtype="float32")[np.arange(length) % 3]])
    assert xglm.fit(x, rng.poisson(3, (2, length)), "poisson").rank.tolist() == [5, 5]


@pytest.mark.parametrize("layout", ["plain", "weights", "offset", "strided", "chunks"])
def test_float32_sums_a_million_rows(layout):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=10**6).astype("float32"), (rng.random((10**6, 2)) < 0.3).astype("float32")
    rows = {"x": x, "y": y.T if layout == "strided" else y[:, 0].copy()}
    rows |= {layout: np.full(10**6, 0.7, "float32")} if layout in ("weights", "offset") else {}
    wide = xglm.fit(**{name: values.astype(float) for name, values in rows.items()}, family="binomial")
    if layout == "chunks":
        narrow = xglm.fit_chunks(list(zip(x.reshape(500, -1), rows["y"].reshape(500, -1), strict=True)), "binomial")
    else:
        narrow = xglm.fit(**rows, family="binomial")
    for name in ("deviance", "null_deviance", "log_likelihood"):
        np.testing.assert_allclose(getattr(narrow, name), getattr(wide, name), 5e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("level", [-12, 0, 12])
def test_float32_at_ten_million_trials(eager, link, level):
    rng = np.random.default_rng(0)
    x, trials = rng.normal(size=200).astype("float32"), 10**7
    y = rng.binomial(trials, expit(level + 0.003 * x.astype(float)))
    narrow = xglm.fit(eager(x, "float32"), eager(y, "int32"), "binomial", link, trials=trials)
    wide = xglm.fit(x.astype(float), y, "binomial", link, trials=trials)
    assert wide.log_likelihood == pytest.approx(stats.binom.logpmf(y, trials, wide.fitted / trials).sum())
    for name in ("deviance", "null_deviance", "log_likelihood"):
        eager.close(getattr(narrow, name), getattr(wide, name), 1e-5, 0.1)
    np.testing.assert_array_less(np.abs(eager.host(narrow.coef) - wide.coef), 0.02 * wide.se)


def test_the_null_deviance_under_a_wild_offset():
    y, offset = np.array([3, 5, 2, 8, 4]), np.array([0, 0, 0, 0, 300.0])
    log_mean = offset - 300 + np.log(y.sum())
    fit = xglm.fit([0, 0, 0, 0, 1], y, "poisson", offset=offset)
    assert fit.null_deviance == pytest.approx(2 * y @ (np.log(y) - log_mean))


def test_a_start_that_a_heavy_zero_puts_on_the_edge_still_reaches_the_optimum():
    x = np.array([[0.87, -1.62], [0.77, -0.36], [-0.65, 0.02], [0.11, 0.24], [-0.78, -0.91], [1.66, -1.03]])
    y, weights = np.array([0, 1, 1, 1, 1, 0]), np.array([1e-5, 3.6e-4, 0.4, 5.7e-6, 1.5e-3, 7.8e5])
    fit = quietly(xglm.fit, x, y, "poisson", "identity", weights=weights)
    # With the heavy zero's mean held at 0, the others have an inner optimum, which the simplex method finds.
    others = x[:5] - x[5]

    def deviance(slopes):
        means = others @ slopes
        return 2 * weights[:5] @ special.kl_div(y[:5], means)

    best = optimize.minimize(deviance, [-0.4, 0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-15})
    assert fit.status == Status.BOUNDARY
    assert fit.deviance == pytest.approx(best.fun, rel=1e-3)
    np.testing.assert_allclose(fit.coef[1:], best.x, atol=1e-3 * fit.se.min())


def test_an_exact_fit_on_a_shared_design_keeps_its_digits_beside_an_outlier():
    x = np.array([[1.07, 999_999], [-0.24, -0.9], [-0.03, -0.57]])
    y = np.random.default_rng(0).uniform(0.1, 2, (50, 3)) * [1e-6, 1, 1]
    fit = quietly(xglm.fit, x, y, "inverse_gaussian", "inverse")
    np.testing.assert_allclose(fit.fitted, y, 1e-12)


@pytest.mark.parametrize("tol", [0, 1e-8])
def test_a_tol_beyond_float32_does_not_stop_a_fit_with_a_small_deviance_early(tol):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 30, 2))
    y = 1e-4 * np.exp(x @ [1.0, -0.5]) * rng.gamma(2, 0.5, (200, 30))
    wanted = xglm.fit(x, y, "gaussian", "log")
    fit = xglm.fit(x.astype(np.float32), y.astype(np.float32), "gaussian", "log", tol=tol)
    assert np.max(np.abs(fit.coef - wanted.coef) / wanted.se) < 0.01
