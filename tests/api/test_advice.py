"""Advice works when it is followed, no message floods, and a wrong argument never raises a bare error."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import xglm
from outcomes import quietly, said
from xglm import associate, fit, fit_chunks, fit_formula

RNG = np.random.default_rng(0)
X, Y, YEARS = RNG.normal(size=(40, 2)), RNG.poisson(4, 40), RNG.uniform(1, 3, 40)
G, ARM = RNG.binomial(2, 0.4, (5, 40)), np.arange(40) % 2
D = pd.DataFrame({"y": Y, "x": X[:, 0], "z": X[:, 1], "t": YEARS, "g": list("abcd") * 10, "k": ARM, "year": 2000 + ARM})
D = D.assign(**{"is ill": np.where(Y > 3, "Yes", "no"), "a flag": Y > 3, "the dose": ["1,5", "2,5"] * 20})
NAMES = {
    **{name: getattr(xglm, name) for name in xglm.__all__},
    **{"np": np, "pd": pd, "pl": pl, "da": da, "sparse": sparse, "xglm": xglm, "quietly": quietly},
    **{
        "x": X,
        "y": Y,
        "years": YEARS,
        "g": G,
        "arm": ARM,
        "d": D,
        "people": 1000 * YEARS,
        "holes": np.r_[np.nan, Y[1:]],
    },
    "silent": Y * ARM,  # One arm has no events.
    "nb": xglm.NegativeBinomial(10.0),
    "plain": fit(X, Y, "poisson"),
    "small": fit(X[:, 0], Y, "poisson"),
    "f": fit_formula("y ~ x + g", D, "poisson", exposure="t"),
}

#: A call with a gap; what fills it at first; the advice that this gets; and what fills it once that is taken.
REMEDIES = [
    # Statuses
    ("fit(arm, silent, 'poisson'{})", "", "firth=True", ", firth=True"),
    ("fit(arm, silent, 'quasipoisson'{})", "", "ridge=", ", ridge=1"),
    ("fit(arm, 0 * y, 'poisson'{})", "", "firth=True", ", firth=True"),
    ("fit(sparse.csr_array(arm[:, None]), silent, 'poisson'{})", "", "firth=True", ", firth=True"),
    ("fit_chunks([(arm, silent)], 'poisson'{})", "", "firth=True", ", firth=True"),
    ("fit(arm, silent, nb{})", "", "constant, ridge=", ", ridge=1"),
    ("fit(arm, silent, Tweedie(1.5){})", "", "constant, ridge=", ", ridge=1"),
    ("fit(arm, silent, 'poisson', ridge={})", "0", "does not penalise", "1"),
    ("associate(x, arm, silent, 'poisson'{})", "", 'firth="fallback"', ", firth='fallback'"),
    ("fit(arm, silent, 'poisson', link={}, ridge=0.1)", "'identity'", 'link="log"', "'log'"),
    ("fit(arm, silent == 0, 'binomial', link={}, ridge=0.1)", "'log'", 'link="logit"', "'logit'"),
    ("fit(x, y, 'poisson', max_iter={})", "1", "raise max_iter", "50"),
    ("fit(x, y, 'poisson', offset={})", "30 * people", "pass its log", "np.log(30 * people)"),
    ("fit_formula('y ~ x + offset({})', d, 'poisson')", "1e5 * t", "pass its log", "log(1e5 * t)"),
    ("associate(x, g, y, 'poisson', offset={})", "30 * people", "pass its log", "np.log(30 * people)"),
    ("estimate_dispersion(arm, g, offset={})", "1e4 * people", "pass its log", "np.log(1e4 * people)"),
    ("fit(x[:3, :{}], y[:3])", "2", "fewer columns", "1"),
    ("fit(np.c_[np.ones(40), x], y{})", "", "intercept=False", ", intercept=False"),
    # Families and options
    ("fit(x, y, nb, {})", "firth=True", "ridge=", "ridge=1"),
    ("xglm.fit_chunks([(x, y)], {})", "'tweedie'", "xglm.Tweedie(", "xglm.Tweedie(1.5)"),
    ("fit(x, y + 1, {})", "'quasigamma'", 'scale="pearson"', "'gamma', scale='pearson'"),
    ("fit(x, y, {})", "NegativeBinomial(0)", 'family="negative_binomial"', "'negative_binomial'"),
    ("fit(x, y, {})", "Tweedie(0)", 'family="gaussian"', "'gaussian'"),
    ("fit(x, y, 'poisson', {})", "Power(0)", 'link="log"', "'log'"),
    ("fit(x, y > 3, {}, 'logit')", "'poisson'", 'family="binomial"', "'binomial'"),
    ("fit(x, y, exposure=years{})", "", 'link="log"', ", link='log'"),
    ("fit(x, y, 'poisson', {}=years)", "trials", "Use weights", "weights"),
    ("fit(x, y, {}=years)", "frequencies", "use weights=", "weights"),
    ("fit(x, y, ridge=np.arange(5){})", "", "ridge[:, None]", "[:, None]"),
    ("fit(x, y, columns={})", "np.array([True, False])", "np.flatnonzero", "np.flatnonzero([True, False])"),
    ("fit(arm, g, NegativeBinomial(np.ones((5, 1)){}))", "", "theta[:, 0]", "[:, 0]"),
    ("fit(arm, g, NegativeBinomial(estimate_dispersion(arm, g){}))", "", ".theta", ".theta"),
    ("associate(x, g, y, 'poisson', firth=True, test={})", "'score'", 'test="lr"', "'lr'"),
    # Shapes and values
    ("fit(x, g.T{})", "", "y.T", ".T"),
    ("fit(x, np.stack([g.T, g.T]){})", "", "y.mT", ".mT"),
    ("fit(x, pd.DataFrame(g.T){})", "", "y.T", ".T"),
    ("fit(x, pl.DataFrame(g.T){})", "", "y.to_numpy().T", ".to_numpy().T"),
    ("associate(x, g.T{}, y)", "", "candidates.T", ".T"),
    ("associate(None, g.T{}, y)", "", "candidates.T", ".T"),
    ("associate(None, g[0], g[1:].T{})", "", "y.T", ".T"),
    (
        "{}",
        "associate(x, np.stack([g, g * arm], -1), y)",
        "designs for fit",
        "fit(np.stack([g, g * arm], -1), y).test([1, 2])",
    ),
    ("fit(x, {}, family='binomial')", "np.c_[y, y]", "trials=y.sum(axis=1)", "y, trials=2 * y"),
    ("fit(x, {}, 'binomial', trials=20)", "y / 20", "y * trials", "y / 20 * 20"),
    ("fit(x, y, 'binomial'{})", "", "pass trials=", ", trials=20"),
    ("fit(x, {}, 'binomial')", "2 * arm - 1", "y > 0", "2 * arm - 1 > 0"),
    ("fit(x, d['is ill'].to_numpy(){}, 'binomial')", "", "y == ", " == 'Yes'"),
    ("fit(x, holes{})", "", 'missing="drop"', ", missing='drop'"),
    ("fit(x, y, 'poisson', exposure=holes + 1{})", "", 'missing="drop"', ", missing='drop'"),
    ("fit(x, silent, 'poisson', exposure=arm{})", "", "weight 0", ", weights=arm"),
    ("estimate_dispersion(arm, g * holes, missing={})", "'raise'", 'missing="drop"', "'drop'"),
    ("fit(x[:2], y[:2]{})", "", "ridge=", ", ridge=1"),
    ("quietly(fit, x, np.stack([y, -y]), 'poisson'{})", "", 'invalid="flag"', ", invalid='flag'"),
    ("fit(d[['x']], d.y[::-1]{})", "", "y.to_numpy()", ".to_numpy()"),
    ("fit(d[['x']], y, ridge=pd.Series({{'a': 1}}){})", "", "ridge.to_numpy()", ".to_numpy()"),
    ("fit(pl.DataFrame(x).lazy(){}, y)", "", "x.collect()", ".collect()"),
    ("plain.predict(da.from_array(x){})", "", "x.compute()", ".compute()"),
    ("fit_chunks({})", "[(x, y)], weights=years", "xglm.Chunk(x, y, weights=", "[xglm.Chunk(x, y, weights=years)]"),
    ("fit_chunks({}((x, y) for _ in range(2)))", "", "function", "lambda: "),
    ("fit(x, da.from_array(g, (2, 40)), {})", "monitor=print", "progress=True", "progress=True"),
    ("fit(x, da.from_array(g, {})).test(1)", "(5, 20)", "Rechunk", "(2, 40)"),
    # Results
    ("plain.robust().test(1{})", "", 'method="wald"', ", method='wald'"),
    ("plain.robust().conf_int(method={})", "'profile'", 'method="wald"', "'wald'"),
    ("plain.robust('HC1', g[:2].T{})", "", "a frame or a dict", "[:, 0]"),
    ("plain.robust('HC1', {})", "'g'", "Pass the labels", "d.g"),
    ("plain.{}([0, 1, -1])", "test", "wald_test", "wald_test"),
    ("plain.conf_int({})", "0.05", "level=0.95", "level=0.95"),
    ("anova({})", "plain, small", "smaller model first", "small, plain"),
    ("fit(x, y, ridge=1).{}", "test(1)", "wald_test", "wald_test('x0')"),
    ("fit(x, y, ridge=1).{}", "drop1()", 'conf_int(method="profile")', "conf_int(method='profile')"),
    ("fit(x, y, 'poisson', firth=True).{}", "anova()", "drop1()", "drop1()"),
    ("plain.without_data().{}", "leverage", "diagnostics(x, y)", "diagnostics(x, y)"),
    ("f.estimate('g[T.b]{}')", " - g[T.a]", "leave it out", ""),
    ("f.predict(d[['x', 'g']]{})", "", "exposure=1", ", exposure=1"),
    ("f.predict(d, offset=np.log(years){})", "", "exposure=1", ", exposure=1"),
    ("fit(d[['x']], y, offset=years).predict(d{})", "", "0 to go without", ", offset=0"),
    # Formulas
    ("fit_formula('y ~ x {}', d)", "| g", "C(firm)", "+ C(g)"),
    ("fit_formula('y ~ x{}, data=d)", " | g'", "by=", "', by='g'"),
    ("fit_formula('y ~ x + {}', d)", "(1 | g)", "C(group)", "C(g)"),
    ("fit_formula('y ~ {}, data=d)", "x', intercept=False", "y ~ 0 + x", "0 + x'"),
    ("fit_formula('{} ~ x', d)", "y / t", "I(y / years)", "I(y / t)"),
    ("fit_formula('y ~ x {}', d)", "- offset(z)", "offset(-z)", "+ offset(-z)"),
    ("fit_formula('y ~ {}', d)", "x:offset(z)", "inside offset()", "offset(x * z)"),
    ("fit_formula('y ~ I(x{}2)', d)", "^", "I(x**2)", "**"),
    ("fit_formula('y ~ {}(x.rolling(3).mean())', d, missing='drop')", "", "in I()", "I"),
    ("fit_formula('y ~ {}(k == 1, x, z)', d)", "ifelse", "np.where", "np.where"),
    ("fit_formula('y ~ {}', d)", "pmax(x, z)", "np.maximum", "np.maximum(x, z)"),
    ("fit_formula('y ~ {}', d)", "as.numeric(k)", "x.astype(float)", "k.astype(float)"),
    ("fit_formula('y ~ {}', d)", "I(k %in% c(1))", "x.isin(", "k.isin([1])"),
    ("fit_formula('y ~ {}', d)", "log1p(t)", "np.log1p", "np.log1p(t)"),
    ("fit_formula('y ~ {}', d)", "ordered(g)", "C(x, Poly)", "C(g, Poly)"),
    ("fit_formula('y ~ {}', d)", "s(x)", "ns(x, df=", "ns(x, df=3)"),
    ("fit_formula('y ~ {}', d)", "`the dose`", "C(`the dose`)", "C(`the dose`)"),
    ("fit_formula('y ~ 0 + {}', d)", "`a flag`", "C(`a flag`)", "C(`a flag`)"),
    ("fit_formula('{} ~ x', d, 'binomial')", "`is ill`", 'I(`is ill` == "Yes")', 'I(`is ill` == "Yes")'),
    ("fit_formula('y ~ {}', d).predict(d[:5])", "I(x - x.mean())", "center()", "center(x)"),
    (
        "fit_formula('y ~ bs(t, df=4{})', d).predict({{'t': [9]}})",
        "",
        'extrapolation="extend"',
        ', extrapolation="extend"',
    ),
    ("fit_formula('y ~ x', d.assign(k=2 * arm), by='k'){}", "[2]", "groups.index(2)", "[(0, 2).index(2)]"),
]


def message_of(code):
    """Of the call's InputError or FitWarning. Empty if it has neither."""
    try:
        return said(eval, code, dict(NAMES))[1]
    except (xglm.InputError, IndexError) as error:
        return str(error)


@pytest.mark.parametrize(("call", "wrong", "advice", "right"), REMEDIES, ids=[c.format(w) for c, w, *_ in REMEDIES])
def test_the_remedy_works(call, wrong, advice, right):
    assert advice in message_of(call.format(wrong))
    assert message_of(call.format(right)) == ""


@pytest.mark.parametrize(
    ("code", "refused"),
    [
        ("fit(arm, silent, nb)", "firth"),
        ("fit(arm, silent, 'gamma', 'log')", "firth"),
        ("fit(arm, 0 * y, 'poisson', ridge=1)", "firth"),
        ("associate(x, arm, silent, nb)", "firth"),
        ("associate(x, g, y, nb, firth=True)", "ridge"),
        ("associate(x[:3], g[:, :3], y[:3])", "ridge"),
        ("associate(x, g, y, 'poisson', max_iter=1)", "monitor"),
        ("fit(x, y, 'poisson', offset=30 * people)", "max_iter"),
        ("f.wald_test('g[T.a]')", "Did you mean"),
    ],
)
def test_what_cannot_help_is_not_advised(code, refused):
    assert (message := message_of(code)) and refused not in message


def test_the_ratio_test_of_a_silent_gene_is_advised_and_valid():
    silent = quietly(fit, ARM, Y * ARM, NAMES["nb"])
    assert "test() is still valid" in str(silent.summary()).replace("\n", " ") and "firth" not in str(silent.summary())
    assert silent.test(1).statistic == pytest.approx(silent.null_deviance - silent.deviance)


def test_many_small_terms_are_not_blamed_on_one():
    frame = pd.DataFrame(RNG.normal(size=(30, 21))).add_prefix("x")
    with pytest.raises(xglm.InputError, match="211 terms and 211 columns, but there are only 30 rows"):
        fit_formula(f"x0 ~ ({' + '.join(frame.columns[1:])})**2", frame)


MANY = [f"name{i:04d}" for i in range(1500)]


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit_formula("y ~ g", {"g": MANY * 2, "y": np.arange(3000) % 7}).predict({"g": ["other"]}),
        lambda: fit_formula("y ~ relevel(g, ref='other')", {"g": MANY * 2, "y": range(3000)}),
        lambda: fit_formula("y ~ x", dict.fromkeys(MANY, (1, 2, 3))),
        lambda: fit_formula(f"y ~ {' + '.join(MANY)} + + *", D),
        lambda: fit_formula(" + ".join(MANY), dict.fromkeys(MANY, (1, 2, 3))),
        lambda: fit_formula(
            "y ~ 1", {"g": MANY * 2, "y": range(3000)}, xglm.NegativeBinomial(pd.Series({"a": 1})), by="g"
        ),
        lambda: fit_chunks([(dict.fromkeys(own, (1, 2)), [1, 2]) for own in (MANY[:300], MANY[299::-1])], ridge=1),
        lambda: fit(dict.fromkeys(MANY, (1, 2, 3)), [1, 2, 4], ridge=pd.Series({"a": 1})),
        lambda: fit(dict.fromkeys(MANY[:400], (1, 2, 3)), [1, 2, 4], ridge=1, intercept=False).predict(D),
    ],
)
def test_no_message_lists_thousands_of_names(call):
    with pytest.raises(xglm.InputError) as error:
        call()
    assert len(str(error.value)) < 1000


ODD = [object(), "text", b"bytes", {"a": 1}, {1, 2}, [], [None], ["a"] * 40, [[1], [1, 2]], [{}] * 40, 1j, -1, 10**400]
ODD += [
    np.nan,
    range(3),
    len,
    np.array("a"),
    np.zeros((0, 2)),
    np.ones((2, 2, 2)),
    np.datetime64("2020"),
    D,
    D.g,
    pl.Series(["a"]),
]
ODD += [None, True, ..., [1] * 5000, (i for i in ()), pd.Series([[1]] * 40), pl.DataFrame({"a": [1]}).lazy()]
FORMULA = NAMES["f"]
OPTIONS = [
    "family",
    "link",
    "trials",
    "weights",
    "offset",
    "intercept",
    "scale",
    "max_iter",
    "missing",
    "invalid",
    "firth",
    "progress",
    "engine",
]
MORE = ["columns", "start", "tol", "rank_tol", "method", "monitor", "ridge", "exposure", "frequencies"]
CALLS = {
    "fit": (fit, {"x": X, "y": Y, "family": "poisson"}, [*OPTIONS, *MORE]),
    "scan": (xglm.scan, {"x": X, "candidates": G, "y": Y}, ["missing_code", "ridge", "start"]),
    "associate": (associate, {"x": X, "candidates": G, "y": Y}, [*OPTIONS, "test", "missing_code"]),
    "associate without x": (lambda **given: associate(None, **given), {"candidates": G, "y": Y}, []),
    "estimate_dispersion": (xglm.estimate_dispersion, {"x": ARM, "y": G}, ["offset", "weights", "intercept"]),
    "fit_chunks": (fit_chunks, {"source": [(X, Y)]}, ["columns", "start"]),
    "a chunk": (lambda **given: fit_chunks([xglm.Chunk(**given)]), {"x": X, "y": Y}, ["weights"]),
    "fit_formula": (fit_formula, {"formula": "y ~ x", "data": D}, ["by", "weights", "offset", "frequencies", "ridge"]),
    "a column": (lambda **given: fit_formula("y ~ x", given, by="g"), {"y": Y, "x": YEARS, "g": ARM}, []),
    "theta": (lambda theta: fit(X, Y, xglm.NegativeBinomial(theta)), {}, ["theta"]),
    "powers": (lambda a, b: (xglm.Power(a), xglm.Tweedie(b)), {"a": 1, "b": 1}, []),
    "anova": (xglm.anova, {"smaller": NAMES["small"], "larger": NAMES["plain"]}, []),
    "prediction": (NAMES["plain"].prediction, {"x": X}, ["offset", "weights", "future", "level", "exposure"]),
    "a formula's prediction": (FORMULA.prediction, {"x": D}, ["offset", "exposure"]),
    "diagnostics": (NAMES["plain"].diagnostics, {"x": X, "y": Y}, ["kind", "weights"]),
    "robust": (FORMULA.robust, {}, ["kind", "groups"]),
    "test": (FORMULA.test, {"which": 1}, ["method"]),
    "estimate": (FORMULA.estimate, {}, ["f"]),
    "constrain": (FORMULA.constrain, {}, ["c"]),
    "to_frame": (FORMULA.to_frame, {}, ["level", "exponentiate"]),
    "residuals": (FORMULA.residuals, {}, ["kind", "standardized"]),
    "has": (FORMULA.has, {}, ["flag"]),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_odd_argument_is_taken_or_gets_a_short_input_error(name):
    (function, usual, others), faults = CALLS[name], []
    for argument in (*usual, *others):
        for value in ODD:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**usual | {argument: value})
            except Exception as error:
                if not isinstance(error, xglm.InputError) or len(str(error)) > 1000:
                    faults.append(f"{argument}={value!r:.30}: {error!r:.150}")
    assert not faults, "\n".join(faults)
