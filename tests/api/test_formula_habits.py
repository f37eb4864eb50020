"""Transforms and missing rows, labels, R's habits, and what gets a warning."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import xglm
from outcomes import own

rng = np.random.default_rng(0)
D = pd.DataFrame({"age": rng.integers(18, 80, 120), "zone": rng.choice([1, 2, 3], 120), "t": rng.uniform(0.5, 4, 120)})
D = D.assign(y=rng.poisson(D.t * np.exp(D.age / 60)), site=np.where(D.zone == 1, "east", "west"), flag=D.zone == 2)
D = D.assign(n=D.y + 5, firm=np.arange(120) // 10)
HOLES = D.assign(y=D.y.where(D.index % 9 != 4), t=D.t.where(D.index != 30))


def poisson(formula, frame=D, **options):
    return xglm.fit_formula(formula, frame, "poisson", **options)


def test_names_are_those_of_the_values_as_given():
    fit = poisson("y ~ C(zone) + C(age // 40) + C(t > 2)")
    assert fit.names[1:5] == ("C(zone)[T.2]", "C(zone)[T.3]", "C(age // 40)[T.1]", "C(t > 2)[T.True]")


@pytest.mark.parametrize("term", ["a:b", "I(a * b)", "poly(a, 4, raw=True)", "C(a * b > 1e19)", "I(a * b > 1e19)"])
def test_integers_never_wrap(term):
    frame = D.assign(a=D.age * 10**6, b=D.n * 10**10 * 3)
    assert_allclose(
        poisson(f"y ~ {term}", frame).fitted, poisson(f"y ~ {term}", frame.astype({"a": float, "b": float})).fitted
    )


def test_identifiers_too_long_for_a_float_stay_apart():
    assert_allclose(poisson("y ~ C(code)", D.assign(code=2**60 + D.zone)).fitted, poisson("y ~ C(zone)").fitted)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("t.shift(1)", lambda d: d.t.shift(1)),
        ("lag(t, 2)", lambda d: d.t.shift(2)),
        ("age.diff()", lambda d: d.age.diff()),
        ("y.shift(1)", lambda d: d.y.shift(1)),
        ("age.cumsum()", lambda d: d.age.cumsum()),
        ("I(t.rolling(3).mean())", lambda d: d.t.rolling(3).mean()),
        ("I(t.groupby(firm).shift(1))", lambda d: d.t.groupby(d.firm).shift(1)),
        ("site.shift(1)", lambda d: d.site.shift(1)),
        ("I(t.shift(1) > 2)", lambda d: (1.0 * (d.t.shift(1) > 2)).where(d.t.shift(1).notna())),
        ("I(t > 2)", lambda d: (1.0 * (d.t > 2)).where(d.t.notna())),
        ("I(log(age - 30.5) > 3)", lambda d: (1.0 * (d.age > 50)).where(d.age > 30)),
        ("C(log(age - 30.5) > 3)", lambda d: (1.0 * (d.age > 50)).where(d.age > 30)),
        ("I((age > 30) & (log(age - 30.5) > 3))", lambda d: 1.0 * (d.age > 50)),
        ("I(zone.map({1: 1, 2: 5}) > 1)", lambda d: d.zone.map({1: 0, 2: 1})),
        ("I(flag + (age > 40))", lambda d: 1.0 * d.flag + (d.age > 40)),
        ("I(-flag - (age > 40))", lambda d: -1.0 * d.flag - (d.age > 40)),
        ("flag.diff()", lambda d: (1.0 * d.flag).diff()),
        ("log(age, 2)", lambda d: np.log2(d.age)),
        ("I(`age` * `flag` + flag)", lambda d: (d.age + 1) * d.flag),
        ("t.fillna(0)", lambda d: d.t.fillna(0)),
        ("pd.cut(age, [18, 40, 60])", lambda d: pd.cut(d.age, [18, 40, 60])),
        ("factor(zone, levels=c(2, 1))", lambda d: pd.Categorical(d.zone.where(d.zone < 3), [2, 1])),
        ("np.sqrt(age - 30)", lambda d: (d.age - 30).where(d.age >= 30) ** 0.5),
    ],
)
@pytest.mark.parametrize("around", ["{} + center(n)", "bs({}, df=4)"])
def test_a_transform_is_the_column_made_first(term, column, around):
    made = HOLES.assign(made=column(HOLES))
    if around.startswith("bs") and made.made.nunique() < 9:
        around = "C({}):n"
    fit, wanted = (poisson(f"y ~ {around.format(t)}", made, missing="drop") for t in (term, "made"))
    assert fit.df_resid == wanted.df_resid
    assert_allclose(fit.coef, wanted.coef, 1e-6)
    used = ~np.isnan(fit.fitted)
    if not around.startswith("bs"):
        with pytest.warns(xglm.FitWarning, match="learnt again") if "cumsum" in term else nullcontext():
            assert_allclose(fit.predict(made)[used], fit.fitted[used])


def test_a_row_that_a_transform_loses_is_an_error_by_default():
    with pytest.raises(xglm.InputError, match=r"'t.shift\(1\)' has no value in row 0.*drop"):
        poisson("y ~ t.shift(1)")
    with pytest.raises(xglm.InputError, match=r"chain of methods in I\(\)"):
        poisson("y ~ t.rolling(3).mean()", missing="drop")
    with pytest.raises(xglm.InputError, match="makes a choice on values that are missing"):
        poisson("y ~ np.where(t.shift(1) > 2, 1, 0)", missing="drop")


def test_hand_made_centring_learns_from_the_rows_in_use():
    assert_allclose(*(poisson(f"y ~ {t}", HOLES, missing="drop").coef for t in ("I(age - age.mean())", "center(age)")))


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age > age.median())",
        "age.rank()",
        "I(t / t.max())",
        "t.cumsum()",
        "C(pd.factorize(zone)[0])",
    ],
)
def test_a_term_that_learns_again_warns(term):
    fit = poisson(f"y ~ {term}")
    with pytest.warns(xglm.FitWarning, match="learnt again"):
        fit.predict(D.head(3))


def test_new_rows_of_another_kind_are_refused_and_change_nothing():
    fit = poisson("y ~ age + site + flag")
    for change, message in [
        ({"age": ["40", "unknown"]}, "'age' held whole numbers.*'unknown'"),
        ({"site": "south"}, "'site' has the level 'south'"),
        ({"site": 1}, "'site' has the level 1"),
        ({"flag": 2}, "'flag' held booleans"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            fit.predict(D.head(2).assign(**change))
    assert_allclose(fit.predict(D), fit.fitted)
    assert np.isnan(fit.predict(D.head(2).assign(site=None))).all()
    assert fit.predict(D.head(0)).shape == (0,)


def test_the_callers_dict_is_copied():
    worth = {"east": 1.0, "west": 3.0}
    fit = xglm.fit_formula("y ~ site.map(worth)", D, "poisson")
    worth["west"] = 9
    assert_allclose(fit.predict(D), fit.fitted)


def test_offsets_add_up_and_reach_predictions():
    frame = D.assign(offset=np.log(D.n))
    fit = poisson("y ~ age + offset(log(t)) + offset(offset)", frame, offset="firm")
    wanted = sm.GLM(D.y, sm.add_constant(D.age), sm.families.Poisson(), offset=np.log(D.t * D.n) + D.firm).fit(
        tol=1e-12
    )
    assert fit.names == ("Intercept", "age")
    assert_allclose(fit.predict(frame), wanted.fittedvalues, 1e-6)
    assert_allclose(fit.predict({"age": 40}, offset=0), np.exp([wanted.params @ [1, 40]]), 1e-6)


@pytest.mark.parametrize("formula", [True, False])
def test_an_offset_array_is_asked_for(formula):
    offset = np.log(D.t)
    fit = poisson("y ~ age", offset=offset) if formula else xglm.fit(D[["age"]], D.y, "poisson", offset=offset)
    with pytest.warns(xglm.FitWarning, match="had an offset"):
        assert_allclose(fit.predict(D), fit.fitted / D.t)
    assert_allclose(fit.predict(D, offset=offset), fit.fitted)


@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
def test_cbind(family):
    fit = xglm.fit_formula("cbind(y, n - y) ~ age", D, family)
    wanted = sm.GLM(np.c_[D.y, D.n - D.y], sm.add_constant(D.age), sm.families.Binomial()).fit(tol=1e-12)
    pearson = np.sum((D.y - D.n * wanted.mu) ** 2 / (D.n * wanted.mu * (1 - wanted.mu))) / 118
    assert_allclose(fit.se, wanted.bse * (1 if family == "binomial" else pearson**0.5), 1e-6)
    assert_allclose(fit.predict(D), fit.fitted)
    assert_allclose(fit.predict(D[["age"]]), wanted.mu, 1e-6)
    assert_allclose(fit.diagnostics(D).residuals, wanted.resid_deviance, 1e-5)


def test_quasipoisson():
    assert_allclose(xglm.fit(D.age, D.y, "quasipoisson").se, xglm.fit(D.age, D.y, "poisson", scale="pearson").se)


def test_relevel():
    fit = poisson("y ~ relevel(factor(zone), ref='2')")
    means = np.log(D.groupby("zone").y.mean())
    assert_allclose(fit.coef, [means[2], means[1] - means[2], means[3] - means[2]])


def test_a_natural_spline_spans_the_natural_splines_and_is_linear_outside():
    fit, knots = xglm.fit_formula("t ~ ns(age, df=4)", D), np.quantile(D.age, np.linspace(0, 1, 5))
    spline = CubicSpline(
        knots, np.linalg.lstsq(CubicSpline(knots, np.eye(5), bc_type="natural")(D.age), D.t)[0], bc_type="natural"
    )
    assert_allclose(fit.fitted, spline(D.age))
    assert_allclose(fit.predict({"age": [200]}), spline(knots[-1]) + spline(knots[-1], 1) * (200 - knots[-1]))


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ I(age^2)", r"\*\*"),
        ("y ~ I(t^2)", r"\*\*"),
        ("y ~ I(age * (10^3))", r"\*\*"),
        ("y ~ age - offset(t)", r"offset\(-z\)"),
        ("y ~ I(t > 2 & age < 50)", "in brackets"),
        ("y ~ site %in% c('east')", "isin"),
        ("y ~ np.where(log(age - 30.5) > 1, 1, 0)", "choice on values that are missing"),
        ("y / t ~ age", r"I\(y / years\)"),
        ("y ~ ifelse(age > 50, 1, 0)", "np.where"),
        ("y ~ as.numeric(zone)", "astype"),
        ("y ~ I(zone %in% c(1, 2))", "isin"),
        ("y ~ age + (1 | firm)", "random effects"),
        ("y ~ age:offset(t)", "interaction"),
        ("cbind(y, n) ~ age", "binomial"),
        ("y ~ relevel(site, ref='north')", "levels are"),
    ],
)
def test_what_cannot_work_gives_the_spelling(formula, hint):
    with pytest.raises(xglm.InputError, match=hint):
        poisson(formula)


@pytest.mark.parametrize(
    ("formula", "values", "message"),
    [
        ("y ~ v", ["east", "west", " west"], "'v' has the levels 'west' and ' west'"),
        ("y ~ C(v)", ["east", "West", "west"], "only by case"),
        ("y ~ v", ["east", "west", " "], "'v' has a blank level"),
        ("y ~ v", ["1", "2", "NA"], "'v' holds numbers and 'NA'"),
        ("y ~ v", ["2025-03-01", "2025-03-02", "2025-03-03"], "looks like dates"),
        ("y ~ v", ["1", "2", "#DIV/0!"], "'v' holds numbers and '#DIV/0!'"),
        ("y ~ v", ["TRUE", "FALSE", "NA"], "'v' holds booleans and 'NA'"),
        ("y ~ I(zone == 1 | v)", [True, False, False], "in brackets"),
        ("y ~ v/age", [True, False, False], r"C\(v\)"),
        ("y ~ 0 + v", [True, False, False], r"C\(v\)"),
        ("v ~ age", ["Yes", "no", "no"], "counts 'no' as the success"),
    ],
)
def test_a_guess_gets_one_warning(formula, values, message):
    with pytest.warns(xglm.FitWarning, match=message) as caught:
        xglm.fit_formula(formula, D.assign(v=values * 40), "binomial" if formula[0] == "v" else "poisson")
    assert [warning.filename for warning in own(caught)] == [__file__]


@pytest.mark.parametrize(
    ("formula", "values"),
    [("y ~ v", ["EU", "NA", "SA"]), ("y ~ v * age", [True, False, False]), ("y ~ 0 + site + v", [True, False, False])],
)
def test_tidy_data_gets_none(formula, values):
    assert poisson(formula, D.assign(v=values * 40)).converged


def test_date_objects_are_refused_unless_declared():
    days = pd.Timestamp("2025-03-01") + pd.to_timedelta(D.zone, "D")
    with pytest.raises(xglm.InputError, match="'day' holds dates"):
        poisson("y ~ day", D.assign(day=days.dt.date))
    for first, later in [(days, days.dt.date), (days.dt.date, days)]:
        assert_allclose(
            poisson("y ~ C(day)", D.assign(day=first)).predict(D.assign(day=later)), poisson("y ~ C(zone)").fitted
        )


@pytest.mark.parametrize("by", [None, "site"])
def test_clusters_are_matched_by_their_index(by):
    ordered = HOLES.sort_values("age")
    fit = poisson("y ~ age", ordered, missing="drop", by=by)
    wanted = fit.robust_cov("HC1", groups=ordered.firm.to_numpy())
    for groups in (D.firm, D.firm[HOLES.y.notna()], ordered.firm.where(ordered.y.notna()).to_numpy()):
        assert_allclose(fit.robust_cov("HC1", groups=groups), wanted)
    if by:
        assert_allclose(fit[1].robust_cov("HC1", groups=D.firm), wanted[1])
    for groups, message in [(D.firm[1:], "every row in use"), (D.firm.set_axis(D.firm), "cannot be matched")]:
        with pytest.raises(xglm.InputError, match=message):
            fit.robust_cov(groups=groups)


def test_contrasts_penalties_and_thetas_are_matched_by_their_labels():
    fit = poisson("y ~ t + age")
    assert_allclose(fit.estimate(pd.Series({"age": 1.0, "Intercept": 0.0})).value, fit.coef[2])
    assert_allclose(fit.wald_test(pd.DataFrame({"age": [1.0], "t": [0.0]})).p_value, fit.p_values[2])
    with pytest.raises(xglm.InputError, match="has the label 'years'"):
        fit.estimate(pd.Series({"years": 1.0}))
    ridge, wanted = pd.Series({"age": 1e4, "t": 0.0}), poisson("y ~ t + age", ridge=[0, 1e4])
    assert_allclose(poisson("y ~ t + age", ridge=ridge).coef, wanted.coef)
    assert_allclose(xglm.fit(D[["t", "age"]], D.y, "poisson", ridge=ridge).coef, wanted.coef)
    assert poisson("y ~ t + age", start=pd.Series(fit.coef, fit.names)[::-1]).n_iter == 1
    family = xglm.NegativeBinomial(pd.Series({"west": 2.0, "east": 5.0}))
    assert_allclose(xglm.fit_formula("y ~ age", D, family, by="site").theta, [5, 2])


def test_a_dict_is_a_frame():
    columns = D.to_dict("list")
    fit = xglm.fit({"t": columns["t"], "age": columns["age"]}, D.y, "poisson")
    assert fit.names == ("Intercept", "t", "age")
    assert_allclose(fit.predict(columns), fit.fitted)
    groups = poisson("y ~ age", columns, by="zone")
    assert_allclose(groups.predict(columns), groups.fitted)
    with pytest.raises(xglm.InputError, match="one length"):
        fit.predict({"t": [1, 2], "age": [3]})


def test_a_running_sum_over_filled_holes_is_said_to_be_learnt_again():
    frame = pd.DataFrame({"t": [1, np.nan, 2, 4, 1, np.nan, 3, 2, 5, 1], "y": np.arange(10.0) ** 1.5})
    with pytest.warns(xglm.FitWarning, match="learnt again"):
        xglm.fit_formula("y ~ I(t.fillna(0).cumsum())", frame).predict(frame[5:])
    filled = xglm.fit_formula("y ~ I(t.ffill())", frame)
    assert np.allclose(filled.predict(frame), filled.fitted)


def test_times_keep_their_zone_and_dates_are_constants(tmp_path):
    start, knots = pd.Timestamp("2024-01-01", tz="America/New_York"), np.array([30.0])  # noqa: F841
    frame = pd.DataFrame({"t": start + pd.to_timedelta(np.arange(96), "h")})
    frame["y"] = np.where(frame.t.dt.hour >= 18, 5, 1)
    fit = xglm.fit_formula("y ~ I(t.dt.hour >= 18) + I((t - start).dt.days)", pl.from_pandas(frame), "poisson")
    assert_allclose(fit.coef, [0, np.log(5), 0], atol=1e-8)
    fit.save(tmp_path / "fit")
    assert_allclose(xglm.load(tmp_path / "fit", trust_formula=True).predict(frame), frame.y)
    with pytest.raises(xglm.InputError, match="for knots a list"):
        xglm.fit_formula("y ~ bs(y, knots=knots)", frame)
