"""Every argument and output of the NAG-style routines, against statsmodels and the documents' formulas."""

import inspect
import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

from cases import sample, with_ones
from outcomes import own
from xglm import nag

LINKS = sm.families.links
POWER_LINKS = {
    "I": LINKS.Identity(),
    "L": LINKS.Log(),
    "S": LINKS.Sqrt(),
    "R": LINKS.InversePower(),
    "E": LINKS.Power(0.3),
}
BINOMIAL_LINKS = {"G": LINKS.Logit(), "P": LINKS.Probit(), "C": LINKS.CLogLog()}
ROUTINES = {
    "gaussian": (nag.glm_normal, sm.families.Gaussian, "N", POWER_LINKS),
    "poisson": (nag.glm_poisson, sm.families.Poisson, "P", POWER_LINKS),
    "gamma": (nag.glm_gamma, sm.families.Gamma, "G", POWER_LINKS),
    "binomial": (nag.glm_binomial, sm.families.Binomial, "B", BINOMIAL_LINKS),
}
MODELS = [(family, link) for family, (*_, links) in ROUTINES.items() for link in links]
LINE = {"x": [[1], [2], [3], [4]], "isx": [1], "y": [9, 5, 4, 2]}
ARMS = {"x": np.repeat(np.eye(3), 2, axis=0), "isx": [1, 1, 1], "y": [2, 4, 5, 7, 9, 11]}


def packed(cov):
    return [cov[i, j] for j in range(len(cov)) for i in range(j + 1)]


def peer(family, link, design, data, **options):
    _, errors, _, links = ROUTINES[family]
    trials = data.get("trials", 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = errors(links[link], check_link=False)
        model = sm.GLM(data["y"] / trials, design, errors, data["offset"], var_weights=data["weights"] * trials)
        return model.fit(tol=1e-13, tol_criterion="params", **options)


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize(("mean", "s"), [("M", 0), ("z", 0.7)])
def test_a_fit_and_its_predictions(family, link, mean, s):
    (routine, _, errfn, _), data, scaled = ROUTINES[family], sample(family, p=3), family in ("gaussian", "gamma")
    x, y, weights, trials = data["x"] + np.array([3, 0, 0]), data["y"], data["weights"], data.get("trials", 1)
    design = with_ones(x[:, ::2]) if mean == "M" else x[:, ::2]
    wanted = peer(family, link, design, data, **({"scale": s} if s and scaled else {}))
    x[:, 1], v = np.nan, np.full((45, 12), np.nan)
    v[:40, 6] = data["offset"]
    common = {"x": x, "isx": [2, 0, 1], "link": link, "mean": mean, "wt": weights}
    common |= {"t": trials} if family == "binomial" else {"a": 0.3}
    got = routine(**common, y=y, v=v, maxit=50, **({"s": s} if scaled else {}))

    mu, size, variance = wanted.mu, design.shape[1], wanted.family.variance(wanted.mu)
    eta, slope = wanted.family.link(mu), 1 / wanted.family.link.deriv(mu)
    deviance = 2 * np.sum(weights * (np.log(mu) + y / mu)) if family == "gamma" else wanted.deviance
    assert (got.idf, got.irank, got.v.shape) == (40 - size, size, (40, size + 7))
    assert_allclose(
        [got.dev, *got.b, *got.se, *got.cov],
        [deviance, *wanted.params, *wanted.bse, *packed(wanted.cov_params())],
        1e-5,
    )
    assert not scaled or got.s == pytest.approx(wanted.scale, 1e-6)
    root = np.sqrt(weights * trials * slope**2 / variance)
    q, r = np.linalg.qr(design * root[:, None])
    residuals = {"gaussian": y - mu, "gamma": 3 * (np.cbrt(y / mu) - 1) * weights**0.5}.get(
        family, wanted.resid_deviance
    )
    columns = [eta, mu * trials, (variance * trials) ** -0.5, root, residuals, np.sum(q * q, axis=1), data["offset"]]
    assert_allclose(got.v[:, :7].T, columns, 1e-5, 1e-6)
    assert_allclose(got.v[:size, 7:], r * np.sign(np.diag(r))[:, None], 1e-5, 1e-6)

    se = np.sqrt(np.sum(design @ wanted.cov_params() * design, axis=1))
    for future in (False, True):
        found = nag.glm_predict(errfn, b=got.b, cov=got.cov, vfobs=future, off=data["offset"], s=2.5, **common)
        own = future * (2.5 if scaled else 1) * trials * variance / weights
        assert_allclose(found, [eta, se, mu * trials, np.sqrt((trials * slope * se) ** 2 + own)], 1e-5, 1e-6)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "I"), ("poisson", "L"), ("gamma", "R"), ("binomial", "G")])
def test_the_default_links(family, link):
    routine, _, errfn, _ = ROUTINES[family]
    data = LINE | ({"t": [10] * 4} if family == "binomial" else {})
    fit = routine(**data)
    assert_allclose(fit.b, routine(**data, link=link).b)
    assert_allclose(nag.glm_predict(errfn, data["x"], [1], fit.b, fit.cov, False, t=data.get("t")).pred, fit.v[:, 1])


@pytest.mark.parametrize("family", ROUTINES)
def test_tol_maxit_eps_and_iprint(family, capsys):
    data = sample(family)
    call = {"x": data["x"], "isx": [1, 1], "y": data["y"]} | (
        {"t": data["trials"]} if family == "binomial" else {"link": "L"}
    )

    def steps(**control):
        ROUTINES[family][0](**call, iprint=1, **control)
        return capsys.readouterr().out.count("iteration")

    assert 1 < steps(tol=0.1) < steps(tol=1e-13)
    with pytest.warns(nag.NagWarning, match="NOT_CONV") as caught:
        assert steps(maxit=2) == 2
    assert own(caught)[0].message.ifail == 6
    call["x"] = np.c_[data["x"][:, 0], data["x"][:, 0] + 1e-5 * data["x"][:, 1]]
    assert [ROUTINES[family][0](**call, eps=eps, tol=1e-6).irank for eps in (1e-8, 1e-3)] == [3, 2]


def test_rows_that_are_not_in_use():
    fit = nag.glm_binomial([[1], [2], [3], [4], [5]], [1], [1, 2, 0, 4, 3], [5, 5, 0, 5, 6], wt=[1, 1, 1, 1, 0])
    assert fit.idf == 1
    assert not fit.v[[2, 4], 3:6].any()


@pytest.mark.parametrize(
    ("routine", "link"),
    [(nag.glm_normal, link) for link in "LRE"] + [(nag.glm_poisson, link) for link in "LREIS"] + [(nag.glm_gamma, "L")],
)
@pytest.mark.parametrize("tol", [5e-5, 1e-3, 0])
def test_a_boundary_is_reported_at_the_usual_tolerances(routine, link, tol):
    with pytest.warns(nag.NagWarning) as caught:
        routine([[0]] * 3 + [[1]] * 3, [1], [3, 4, 5, 0, 0, 0], link, a=0.25, tol=tol)
    assert [(one.message.code, one.message.ifail) for one in own(caught)] == [("NE_VALUE_AT_BOUNDARY", 4)]


def test_constraints_on_any_solution():
    fit, first, total = nag.glm_normal(**ARMS), [[0], [1], [0], [0]], [[0], [1], [1], [1]]
    for b in (fit.b, fit.b.round(7), nag.glm_constrain(fit.v, total, fit.b, fit.s).b, [100, -97, -94, -90]):
        got = nag.glm_constrain(fit.v.round(7), first, b, 8)
        # The arms' means are independent, each with the variance 8/2.
        cov = 4 * np.array([[1, 0, -1, -1], [0, 0, 0, 0], [-1, 0, 2, 1], [-1, 0, 1, 2]])
        assert_allclose([*got.b, *got.se, *got.cov], [3, 0, 3, 7, *np.sqrt(np.diag(cov)), *packed(cov)], atol=1e-4)


def test_constraints_on_a_separated_fit():
    with pytest.warns(nag.NagWarning, match="BOUNDARY"):
        fit = nag.glm_poisson(**ARMS | {"y": [3, 5, 6, 8, 0, 0]}, maxit=50)
    got = nag.glm_constrain(fit.v, [[0], [1], [0], [0]], fit.b, 1)
    assert_allclose([got.b[:3], got.se[:3] ** 2], [np.log([4, 1, 7 / 4]), [1 / 8, 0, 1 / 8 + 1 / 14]], atol=1e-6)


def test_a_singular_value_of_one_is_no_null_vector():
    fit = nag.glm_normal(np.eye(3)[[0, 1, 2, 2, 2]], [1, 1, 1], [5, 5, 7, 8, 9])
    for v in (fit.v, fit.v[:4]):
        assert_allclose(nag.glm_constrain(v, [[0], [1], [1], [1]], fit.b, fit.s).b, [6, -1, -1, 2])
    with pytest.raises(nag.NagError, match="NE_MAT_NOT_FULL_RANK"):
        nag.glm_constrain(fit.v, [[0, 0], [1, 1], [1, -1], [1, 0]], fit.b, fit.s)


def test_an_estimable_function_and_its_tolerance():
    fit = nag.glm_normal(**ARMS, s=8)
    arguments = (fit.irank, fit.b, fit.cov, fit.v)
    assert_allclose(nag.glm_estfunc(*arguments, [0, -1, 0, 1]), [True, 7, 8**0.5, 7 / 8**0.5])
    assert [nag.glm_estfunc(*arguments, [0, -1, 0, 1.001], tol).est for tol in (0, 1e-4, 1e-2)] == [False, False, True]
    assert np.isnan(nag.glm_estfunc(*arguments, [0, 1, 0, 0])[1:]).all()
    assert nag.glm_estfunc(4, *arguments[1:], [0, 1, 0, 0]).est


FIT = nag.glm_normal(**ARMS)
RIGHT = {
    nag.glm_normal: LINE,
    nag.glm_poisson: LINE,
    nag.glm_constrain: {"v": FIT.v, "c": [[0], [1], [1], [1]], "b": FIT.b, "s": 1},
    nag.glm_estfunc: {"irank": 3, "b": FIT.b, "cov": FIT.cov, "v": FIT.v, "f": [1, 1, 0, 0]},
    nag.glm_predict: {
        "errfn": "N",
        "x": ARMS["x"],
        "isx": [1, 1, 1],
        "b": FIT.b,
        "cov": FIT.cov,
        "vfobs": True,
        "s": 1,
    },
    nag.binomial_reg: {"data": [[0, 1], [1, 2], [0, 3], [1, 4], [1, 5]], "yvar": 0},
}


@pytest.mark.parametrize(
    ("routine", "change", "code", "ifail"),
    [
        (nag.glm_normal, {"s": -1}, "NE_REAL_ARG_LT", 1),
        (nag.glm_normal, {"eps": 1}, "NE_REAL_ARG_LT", 1),
        (nag.glm_normal, {"link": "E"}, "NE_BAD_PARAM", 1),
        (nag.glm_normal, {"wt": [1, 1, -1, 1]}, "NE_REAL_ARG_LT", 2),
        (nag.glm_normal, {"isx": [-1]}, "NE_INT_ARG_LT", 3),
        (nag.glm_normal, {"wt": [1, 0, 0, 0]}, "NE_IP_GT_OBSERV", 3),
        (nag.glm_normal, {"x": [[1], [2], [np.nan], [4]]}, "NE_BAD_PARAM", 1),
        (nag.glm_normal, {"v": np.zeros((3, 9))}, "NE_2_INT_ARG_LT", 1),
        (nag.glm_poisson, {"y": [1, 2, -3, 4]}, "NE_REAL_ARG_LT", 1),
        (nag.glm_constrain, {"s": 0}, "NE_REAL_ARG_LE", 1),
        (nag.glm_constrain, {"c": np.eye(4)}, "NE_2_INT_ARG_GE", 1),
        (nag.glm_constrain, {"c": np.zeros((4, 0))}, "NE_INT_ARG_LE", 1),
        (nag.glm_constrain, {"c": [[1], [1], [0], [0]]}, "NE_MAT_NOT_FULL_RANK", 2),
        (nag.glm_estfunc, {"irank": 5}, "NE_2_INT_ARG_LT", 1),
        (nag.glm_predict, {"s": 0}, "NE_REAL_ARG_LE", 1),
        (nag.glm_predict, {"mean": "Z"}, "NE_IP_INCOMP_SX", 3),
    ],
)
def test_codes_and_their_numbers(routine, change, code, ifail):
    with pytest.raises(nag.NagError, match=f"IFAIL = {ifail}") as caught:
        routine(**RIGHT[routine] | change)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.code, copy.ifail, copy.info) == (code, ifail, None)


@pytest.mark.parametrize("routine", RIGHT, ids=lambda routine: routine.__name__)
@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
def test_every_refusal_has_a_code(routine):
    refused = 0
    for name in inspect.signature(routine).parameters:
        for junk in (None, "junk", np.nan, np.inf, -2.5, 1e300, [], [[1, 2], [3]], object(), np.ones((2, 2, 2))):
            try:
                routine(**RIGHT[routine] | {name: junk})
            except nag.NagError:
                refused += 1
    assert refused > 5 * len(RIGHT[routine])


DATA = sample("binomial", n=60, p=3)
RECORDS = np.column_stack([DATA["offset"] * 300, DATA["x"], DATA["y"], DATA["weights"], DATA["trials"]])
PLACES = {"yvar": 4, "bdvar": 6, "iwts": 5, "ioff": 0}


@pytest.mark.parametrize("link", BINOMIAL_LINKS)
def test_records_and_their_companions(link):
    rows = {name: values[3:53] for name, values in (DATA | {"offset": RECORDS[:, 0]}).items()}
    design = with_ones(rows["x"][:, [2, 0]])
    wanted = peer("binomial", link, design, rows, scale=3.0)
    got = nag.binomial_reg(RECORDS, rec1=3, nrec=50, xvar=[3, 1], link=link, scale=3, tol=1e-12, **PLACES)
    figures = [wanted.deviance, 47, *wanted.params, *wanted.bse, *packed(wanted.cov_params()), 0]
    assert_allclose([got.dev, got.df, *got.b, *got.se, *got.cov, got.info], figures, 1e-5)
    slope, spread = 1 / wanted.family.link.deriv(wanted.mu), np.sum(design @ wanted.cov_params() * design, axis=1)
    leverage = rows["weights"] * 12 * slope**2 / (wanted.mu * (1 - wanted.mu)) * spread / 3
    assert_allclose(
        nag.extr_reg(got.model, RECORDS[3:53]), [12 * wanted.mu, wanted.resid_deviance, leverage], 1e-4, 1e-6
    )
    assert_allclose(nag.predict_reg(got.model, RECORDS[3:53]), [12 * wanted.mu, 12 * slope * spread**0.5], 1e-5)


def test_the_controls_of_records():
    assert_allclose(
        nag.binomial_reg(RECORDS, xvar=0, **PLACES).b, nag.binomial_reg(RECORDS, xvar=[1, 2, 3], **PLACES).b
    )
    close = np.c_[RECORDS, RECORDS[:, 1] + 1e-5 * RECORDS[:, 2] ** 2]
    assert [nag.binomial_reg(close, eps=eps, maxit=30, **PLACES).df for eps in (0, 1e-3)] == [55, 56]
    assert len(passes(tol=0.5)) < len(passes(tol=1e-13))
    cut = nag.logit_reg([[1, 0], [2, 0], [3, 0], [2, 1], [0, 1], [1, 1]], yvar=0, ycut=2, ioff=-7)
    assert_allclose(special.expit(np.cumsum(cut.b)), [2 / 3, 1 / 3], 1e-4)


def passes(records=RECORDS, **options):
    starts = []

    def dfun(first, count, comm):
        assert count <= 25
        starts.extend([first] * (first == 0))
        return comm[first : first + count]

    nag.binomial_reg(dfun=dfun, comm=records, nvar=7, nrec=60, chunksize=25, **PLACES, **options)
    return starts


@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
@pytest.mark.parametrize("link", BINOMIAL_LINKS)
def test_maxit_bounds_the_passes(link):
    separated = RECORDS.copy()
    separated[:, 3] = RECORDS[:, 3] > 0.5
    separated[:, 4] *= 1 - separated[:, 3]
    for maxit in range(1, 16):
        assert max(len(passes(records, link=link, maxit=maxit)) for records in (RECORDS, separated)) <= maxit + 1
    rng = np.random.default_rng(0)
    for _ in range(10):
        x, dummy = rng.normal(size=100), rng.random(100) < 0.2
        y = (rng.random(100) < special.expit(x)) & ~dummy
        assert nag.binomial_reg(np.c_[y, x, dummy], yvar=0, link=link).info == 4


@pytest.mark.parametrize(
    ("records", "info"),
    [
        ([[1, 0, 4, 1], [3, 1, 4, 1]], 57),
        ([[1, 0, 4, 1], [2, 1, 4, 1], [3, 2, 4, 1e6]], 58),
        ([[0, 0, 4, 1], [3, 1, 4, 1], [2, 1, 4, 1]], 4),
    ],
)
def test_outcomes_of_records(records, info):
    with pytest.warns(nag.NagWarning) as caught:
        assert nag.binomial_reg(records, yvar=0, bdvar=2, iwts=3).info == info
    assert (own(caught)[0].message.info, own(caught)[0].message.ifail) == (info, None)


def test_small_weights_do_not_make_a_fit_exact():
    assert nag.binomial_reg(np.c_[[0, 1, 0, 1, 1, 0], np.arange(6), [1e-13] * 6], yvar=0, iwts=2).info == 0


def test_an_exponent_keeps_its_sign():
    with warnings.catch_warnings(action="ignore"):
        errors = sm.families.Gamma(LINKS.Power(-0.5), check_link=False)
        wanted = sm.GLM(LINE["y"], with_ones(np.array(LINE["x"])), errors)
    assert_allclose(nag.glm_gamma(**LINE, link="E", a=-0.5).b, wanted.fit(tol=1e-13).params, 1e-6)
