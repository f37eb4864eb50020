import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import xglm


def make_frame(n=120):
    rng = np.random.default_rng(0)
    x, site = rng.uniform(1, 5, n), rng.choice(["north", "south", "west"], n)
    exposure = rng.uniform(0, 1, n)
    y = rng.poisson(np.exp(0.3 * x + exposure + 0.4 * (site == "west")))
    shop = rng.choice(["a", "b", "c"], n, p=[0.6, 0.25, 0.15])
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "site": site,
            "exposure": exposure,
            "w": rng.uniform(1, 2, n),
            "shop": shop,
            "k": np.arange(n) % 3,
        }
    )


FRAME = make_frame()


@pytest.fixture(params=["pandas", "polars"])
def as_frame(request):
    return (lambda frame: frame) if request.param == "pandas" else pl.from_pandas


def test_frames_keep_their_names_and_predict_by_name(as_frame):
    frame = as_frame(FRAME)
    fit = xglm.fit(frame, frame["y"], "poisson", columns=["x", "w"])
    assert fit.names == ("Intercept", "x", "w")
    assert_allclose(fit.predict(frame[["w", "site", "x"]]), fit.fitted)
    assert type(fit.to_frame()) is type(frame)
    with pytest.raises(xglm.InputError, match="no column 'w'"):
        fit.predict(frame[["x", "y"]])


@pytest.mark.parametrize(
    "right", ["x * site", "np.log(x) + C(k) + I(w**2)", "bs(x, df=4) + center(w)", "0 + site", "1"]
)
def test_formulas_agree_with_statsmodels(as_frame, right):
    fit = xglm.fit_formula(f"y ~ {right}", as_frame(FRAME), "poisson", offset="exposure", weights="w")
    wanted = smf.glm(
        f"y ~ {right}", FRAME, family=sm.families.Poisson(), offset=FRAME.exposure, var_weights=FRAME.w
    ).fit()
    assert_allclose(sorted(fit.se), sorted(wanted.bse), 1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(as_frame(FRAME[3:5])), wanted.fittedvalues[3:5], 1e-6)


def test_helpers_come_from_the_caller():
    def halved(values):
        return values / 2

    assert_allclose(xglm.fit_formula("y ~ halved(x)", FRAME).coef, xglm.fit(FRAME.x / 2, FRAME.y).coef)
    assert xglm.fit_formula("y ~ .", FRAME[["y", "x", "w"]], weights="w").names == ("Intercept", "x")


def test_labelled_responses_odd_names_and_nullable_types(as_frame):
    frame = pd.DataFrame(
        {
            "état civil": np.where(FRAME.y > 4, "yes", "no"),
            "âge moyen": FRAME.k.astype("Int64"),
            "big": FRAME.y > 4,
        }
    )
    wanted = xglm.fit(FRAME.k, FRAME.y > 4, "binomial")
    for response, success in (("`état civil`", "is 'yes'"), ("big", "big is True")):
        fit = xglm.fit_formula(f"{response} ~ `âge moyen`", as_frame(frame), "binomial")
        assert_allclose(fit.coef, wanted.coef)
        assert_allclose(fit.diagnostics(as_frame(frame)).residuals, wanted.residuals())
        assert success in fit.summary()


def test_missing_rows_keep_everything_aligned(as_frame):
    holes = FRAME.astype({"k": "Int64"}).set_axis(np.arange(120)[::-1] // 2)
    for row, column in enumerate(["y", "x", "site", "w", "exposure", "k"]):
        holes.iloc[row, holes.columns.get_loc(column)] = None
    call = {
        "formula": "y ~ center(x) + site + C(k)",
        "family": "poisson",
        "weights": "w",
        "offset": "exposure",
    }
    fit, wanted = (
        xglm.fit_formula(data=as_frame(holes), missing="drop", **call),
        xglm.fit_formula(data=FRAME[6:], **call),
    )
    assert fit.names == wanted.names
    assert_allclose(fit.coef, wanted.coef)
    assert_allclose(fit.fitted[6:], wanted.fitted)
    with pytest.raises(xglm.InputError, match="'y' is missing in row 0"):
        xglm.fit_formula(data=as_frame(holes), **call)


def test_errors(as_frame):
    fit = xglm.fit_formula("y ~ site + C(k)", as_frame(FRAME), "poisson")
    for change, message in [
        ({"site": "east"}, "'site' has the level 'east'"),
        ({"k": 7}, "'k' has the level 7"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            fit.prediction(as_frame(FRAME.assign(**change)))
    commas = FRAME.x.round(2).astype(str).str.replace(".", ",")
    for frame, formula, message in [
        (FRAME.assign(x=commas), "y ~ x", "looks like numbers"),
        (FRAME.assign(x=FRAME.x.astype(str).where(FRAME.index != 9, "n/a")), "y ~ x", "row 9 is 'n/a'"),
        (FRAME, "y ~ age", "names 'age'"),
        (FRAME, "y ~ x +* (", "cannot be read"),
        (FRAME, "x + w", "one response"),
        (FRAME, "site ~ x", "not a number"),
        (FRAME, "y ~ np.log(k)", r"column 'np.log\(k\)'.*-inf"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            xglm.fit_formula(formula, as_frame(frame))


def test_a_fit_for_each_group(as_frame):
    frame = FRAME.query("not (shop == 'b' and site == 'south')")
    call = {"formula": "y ~ x + site", "family": "poisson", "offset": "exposure"}
    fit = xglm.fit_formula(data=as_frame(frame), by="shop", **call)
    assert fit.groups == ("a", "b", "c")
    assert fit.rank.tolist() == [4, 3, 4]
    for i, (_, rows) in enumerate(frame.groupby("shop")):
        alone = xglm.fit_formula(data=rows, **call)
        assert_allclose(fit.coef[i][fit.estimable[i]], alone.coef)
        assert_allclose([fit.aic[i], fit.null_deviance[i]], [alone.aic, alone.null_deviance])
        assert_allclose(fit.leverage[frame.shop == fit.groups[i]], alone.leverage, 1e-5)
        assert_allclose(fit[i].fitted, alone.fitted)
    assert_allclose(fit.predict(as_frame(frame)), fit.fitted)
    assert_allclose(fit[1:].fitted, fit.fitted[frame.shop != "a"])
    with pytest.warns(xglm.FitWarning, match=r"not estimable.*site\[T.south\]"):  # Shop b has no such site.
        assert fit.predict(as_frame(frame.drop(columns="shop"))).shape == (3, len(frame))
    assert list(fit.to_frame()["shop"]) == [*"aaaabbbbcccc"]
    assert len(fit.drop1()) == 6


def test_a_bad_group_is_named_or_flagged():
    frame = FRAME.assign(shop=FRAME.shop.where(FRAME.index != 7, "z"))
    with pytest.raises(xglm.InputError, match=r"group 'z'.*only 1 rows"):
        xglm.fit_formula("y ~ x", frame, by="shop")
    with pytest.warns(xglm.FitWarning, match="INVALID_DATA in 1 of 4"):
        xglm.fit_formula("y ~ x", frame, by="shop", invalid="flag")


def test_one_huge_group_does_not_pad_the_others():
    frame = make_frame(60_000).assign(shop=np.maximum(np.arange(60_000) // 20, 2000))
    tracemalloc.start()
    fit = xglm.fit_formula("y ~ x", frame, by="shop")
    assert fit.fitted.shape == (60_000,)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 40_000 * 8 / 4


def test_drop1_agrees_with_refits():
    table = xglm.fit_formula("y ~ x * w + site", FRAME).drop1().set_index("term")
    wanted = sm.stats.anova_lm(smf.ols("y ~ x * w + site", FRAME).fit(), typ=2).loc[["site", "x:w"]]
    assert_allclose(table[["df", "statistic", "p_value"]], wanted[["df", "F", "PR(>F)"]])
