"""Values reach the fit unchanged, and labels are never ignored, whatever holds them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import xglm
from outcomes import said

#: For each dtype, a value near which its columns lie. A narrower type would round the whole numbers together.
LEVELS = {
    "bool": 0,
    "int8": 90,
    "uint8": 200,
    "int16": 30_000,
    "uint16": 60_000,
    "int32": 1_700_000_000,
    "uint32": 4_000_000_000,
    "int64": 45_000,
    "uint64": 2**33,
    ">i4": 20_000_000,
    "float16": 3,
    "float32": 50,
    "float64": 1e6,
    ">f8": 7,
    "longdouble": 7,
}
NAMES = [
    "1",
    "0",
    "2",
    "1.5",
    "a b",
    "a_b",
    "a-b",
    "a.b",
    "dose (\u00b5g)",
    "m\u00b2",
    "\u00b5g",
    "größe",
    "class",
    "x",
    "年",
]
NAMES += ["log", "C", "I", "offset", "True", "a:b", "x + 1", "it's", "y ~", "e", "%", "\ufb01t"]


def nullable(columns):
    return pd.DataFrame({name: native(a) for name, a in columns.items()}).convert_dtypes()


def native(array):
    return array.astype(float if array.dtype.char == "g" else array.dtype.newbyteorder("="))


CONTAINERS = {
    "dict": dict,
    "dict of lists": lambda columns: {name: native(a).tolist() for name, a in columns.items()},
    "pandas": pd.DataFrame,
    "pandas, shuffled index": lambda columns: pd.DataFrame(columns).set_axis(np.arange(80)[::-1]),
    "nullable": nullable,
    "arrow": lambda columns: nullable(columns).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda columns: pd.DataFrame({name: native(a).tolist() for name, a in columns.items()}, dtype=object),
    "polars": lambda columns: pl.DataFrame(
        {name: native(a).astype("float32") if a.dtype == "float16" else native(a) for name, a in columns.items()}
    ),
}


def columns_of(rng, count=3):
    columns = {}
    for name, dtype in zip(rng.choice(NAMES, count, replace=False), rng.choice(list(LEVELS), count), strict=True):
        spread = rng.integers(2, size=80) if dtype == "bool" else rng.uniform(0, 30, 80)
        columns[str(name)] = (LEVELS[dtype] + spread).astype(dtype)
    return columns


def slopes_by_statsmodels(x, y):
    return sm.GLM(y, sm.add_constant(x - x.mean(axis=0)), family=sm.families.Poisson()).fit(tol=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_dtype_container_and_name_gives_the_fit_of_the_values(container, seed):
    rng = np.random.default_rng([seed, list(CONTAINERS).index(container)])
    columns, make = columns_of(rng), CONTAINERS[container]
    x = np.column_stack([a.astype(float) for a in columns.values()])
    y = rng.poisson(np.exp(1 + (x - x.mean(axis=0)) @ (0.2 / x.std(axis=0)))).astype(float)
    wanted, frame = slopes_by_statsmodels(x, y), make(columns | {"y": y})
    quoted = [f"`{name}`" for name in columns]
    fits = [
        (xglm.fit(make(columns), y, "poisson"), make(columns)),
        (xglm.fit_formula("y ~ .", frame, "poisson"), frame),
        (xglm.fit_formula(f"y ~ {' + '.join(quoted)}", frame, "poisson"), frame),
        (xglm.fit_formula(f"y ~ {' + '.join(f'np.add({name}, 0.0)' for name in quoted)}", frame, "poisson"), frame),
    ]
    for fit, rows in fits:
        np.testing.assert_allclose(fit.coef[1:], wanted.params[1:], 0, 1e-4 * wanted.bse[1:].min())
        np.testing.assert_allclose(fit.predict(rows), wanted.mu, 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_any_name_serves_as_a_response_and_survives_saving(name, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.uniform(1, 9, 30), "z": rng.uniform(1, 9, 30)})
    np.testing.assert_allclose(xglm.fit_formula(f"`{name}` ~ .", frame).coef, np.polyfit(frame.z, frame[name], 1)[::-1])
    wanted = np.polyfit(frame.z, np.sqrt(frame[name]), 1)[::-1]
    np.testing.assert_allclose(xglm.fit_formula(f"sqrt(`{name}`) ~ .", frame).coef, wanted)
    fit = xglm.fit_formula(f"z ~ `{name}` + sqrt(`{name}`)", frame)
    assert fit.names[2] == f"sqrt(`{name}`)"
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(xglm.load(tmp_path / "fit", trust_formula=True).predict(frame), fit.fitted)


def test_a_bare_name_that_python_would_respell():
    frame = {"\u00b5g": [1.0, 2, 4, 8], "y": [0.0, 1, 2, 3]}
    np.testing.assert_allclose(xglm.fit_formula("y ~ log(\u00b5g, 2)", frame).coef, [0, 1], atol=1e-12)


def test_columns_that_are_labelled_by_numbers():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(80, 3)), rng.poisson(3, 80)
    frame = pd.DataFrame(x).assign(y=y)
    fit = xglm.fit_formula("y ~ .", frame, "poisson")
    assert fit.names == ("Intercept", "0", "`1`", "2")
    np.testing.assert_allclose(fit.predict(frame), slopes_by_statsmodels(x, y).mu, 1e-6)


def test_float32_stays_unless_it_would_round_a_predictor():
    rng = np.random.default_rng(0)
    share, seconds = rng.random(200).astype(np.float32), rng.integers(60, size=200)
    y = rng.poisson(np.exp(seconds / 60)).astype(np.float32)
    assert xglm.fit(pd.DataFrame({"share": share, "time": seconds}), y, "poisson").coef.dtype == np.float32
    wanted = slopes_by_statsmodels(seconds[:, None], y).params[1]
    assert xglm.fit(1_700_000_000 + seconds, y, "poisson").coef[1] == pytest.approx(wanted)
    for time in (1_700_000_000 + seconds, [Decimal(int(s)) + Decimal("9000000.5") for s in seconds]):
        got = xglm.fit(pd.DataFrame({"share": share, "time": time}), y, "poisson").coef[2]
        assert got == pytest.approx(slopes_by_statsmodels(np.c_[share, seconds], y).params[2])


@pytest.mark.parametrize("dtype", [">i2", ">f8", "float16", "uint8"])
def test_groups_of_any_dtype(dtype):
    data = {"field": (np.arange(9) % 3).astype(dtype), "y": np.arange(9.0)}
    fit = xglm.fit_formula("y ~ 1", data, by="field")
    np.testing.assert_allclose(fit.coef[:, 0], [3, 4, 5])
    np.testing.assert_allclose(fit.predict(data), [3, 4, 5] * 3)


def coded_doses(code):
    rng = np.random.default_rng(0)
    doses = rng.binomial(2, 0.3, (3, 300))
    y, holes = doses[0] + rng.normal(size=300), rng.random(doses.shape) < 0.05
    slopes = [np.polyfit(own[~lost], y[~lost], 1)[0] for own, lost in zip(doses, holes, strict=True)]
    return np.where(holes, code, doses), y, slopes


@pytest.mark.parametrize(
    ("dtype", "code"), [("float16", -9999), ("float16", -0.1), ("float32", -999.9), ("uint8", 255)]
)
def test_a_missing_code_is_matched_as_it_was_stored(dtype, code, eager):
    coded, y, slopes = coded_doses(code)
    found = xglm.associate(None, coded.astype(dtype), eager(y), missing_code=code, missing="drop")
    eager.close(found.coef, slopes)
    scan = xglm.scan(np.empty((300, 0)), coded.astype(dtype), eager(y), missing_code=code, missing="drop")
    eager.close(scan.coef[:, -1], slopes)


def test_a_missing_code_that_overflows_is_refused():
    coded, y, _ = coded_doses(-9)
    with pytest.raises(xglm.InputError, match="float16 cannot hold"):
        xglm.associate(None, coded.astype("float16"), y, missing_code=-99_999, missing="drop")


@pytest.mark.parametrize(("dtype", "code"), [("float32", -9), ("float64", -1), ("uint8", 255), ("int16", 9999)])
def test_a_missing_code_that_is_not_named_is_warned_of(dtype, code):
    coded, y, slopes = coded_doses(code)
    assert f"missing_code={code} " in said(xglm.associate, None, coded.astype(dtype), y)[1]
    np.testing.assert_allclose(
        xglm.associate(None, coded.astype(dtype), y, missing_code=code, missing="drop").coef, slopes
    )


@pytest.mark.parametrize(
    "function", [xglm.fit, xglm.estimate_dispersion, lambda x, y: xglm.associate(x, y, np.arange(12.0) ** 2)]
)
def test_a_batch_frame_beside_a_sorted_frame(function):
    samples = pd.DataFrame({"treated": np.tile([0, 1], 6)}).sort_values("treated", kind="stable")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(50, (5, 12)))
    assert "paired by position" in said(function, samples, counts)[1]
    for remedied in ((samples.sort_index(), counts), (samples, counts.to_numpy()), (samples, counts[samples.index])):
        assert not said(function, *remedied)[1]


def as_level(labels, y):
    return xglm.fit_formula("y ~ g", {"g": labels, "y": y})


def as_group(labels, y):
    return xglm.fit_formula("y ~ 1", {"g": labels, "y": y}, by="g")


def as_cluster(labels, y):
    return xglm.fit(np.arange(len(y)), y).robust("HC1", labels)


def as_named_cluster(labels, y):
    return xglm.fit_formula("y ~ x", {"g": labels, "x": np.arange(len(y)), "y": y}).robust_cov("HC1", "g")


USES = [as_level, as_group, as_cluster, as_named_cluster]
NOISE = np.random.default_rng(0).normal(size=18)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "labels",
    [
        *(
            ["North", "South", odd]
            for odd in ("north", "North ", "North.", '"North"', "North\u200b", "", "nan", "<NA>")
        ),
        ["New York", "Ohio", "New  York"],
        ["Z\u00fcrich", "Bern", "Zu\u0308rich"],
        ["P1", "P2", "NA"],
    ],
)
def test_untidy_labels_get_one_warning_wherever_they_are_used(labels, use):
    text = said(use, labels * 6, NOISE)[1]
    assert repr(labels[2]) in text or (labels[2] == "" and "blank" in text)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "labels",
    [
        ["A", "A+", "A-"],
        ["NA", "EU", "SA"],
        ["None", "1-2", "3+"],
        ["-", "+", "++"],
        ["C", "C#", "C++"],
        ["a.1", "a1", "a.10"],
        ["AA", "Aa", "aa"],
    ],
)
def test_tidy_labels_get_none(labels, use):
    assert not said(use, labels * 6, NOISE)[1]


LONG = 2**60
HOLDERS = {
    "list": lambda codes: [f"s{c}" if c >= 0 else np.nan for c in codes],
    "tuple with None": lambda codes: tuple(f"s{c}" if c >= 0 else None for c in codes),
    "masked": lambda codes: np.ma.masked_less(codes, 0),
    "masked text": lambda codes: np.ma.array(codes.astype(str), mask=codes < 0),
    "categories": lambda codes: pd.Series(pd.Categorical.from_codes(codes, list("abcdef"))),
    "dates": lambda codes: pd.Series(pd.to_datetime(np.where(codes < 0, np.nan, codes), unit="D")),
    "long integers": lambda codes: [LONG + int(c) if c >= 0 else np.nan for c in codes],
    "nullable": lambda codes: pd.Series([LONG + int(c) if c >= 0 else None for c in codes], dtype="Int64"),
    "polars": lambda codes: pl.Series([LONG + int(c) if c >= 0 else None for c in codes]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_missing_cluster_is_refused_unless_its_row_is_out(holder):
    x, codes = np.arange(18.0), np.r_[np.arange(16) % 6, -1, -1]
    with pytest.raises(xglm.InputError, match=r"groups\[16\] is missing"):
        xglm.fit(x, NOISE).robust("HC1", HOLDERS[holder](codes))
    wanted = sm.OLS(NOISE[:16], sm.add_constant(x[:16])).fit(cov_type="cluster", cov_kwds={"groups": codes[:16]}).bse
    np.testing.assert_allclose(xglm.fit(x, NOISE, weights=codes >= 0).robust("HC1", HOLDERS[holder](codes)).se, wanted)


@pytest.mark.parametrize(
    "term",
    [
        "I(flag == 1)",
        "I((1 != flag) | (k == 1))",
        "I(flag.isin([0, 1]))",
        "np.where(flag == WANTED, 2, 3)",
        "I(flag * 2)",
        "I(flag > 0)",
        "log(flag)",
        "scale(flag)",
    ],
)
def test_text_that_is_used_as_numbers_is_refused_with_its_odd_cell(term):
    frame = {"flag": ["0", "1", "NA", "1", "0"], "k": [1, 0, 1, 0, 0], "y": NOISE[:5]}
    with pytest.raises(xglm.InputError, match="row 2 is 'NA'"):
        xglm.fit_formula(f"y ~ {term}", frame)


WANTED = 1


def test_numbers_that_are_compared_with_text():
    frame = {"k": [1, 0, 1, 0], "y": [3, 1, 5, 1]}
    with pytest.raises(xglm.InputError, match="without quotes"):
        xglm.fit_formula('y ~ I(k == "1")', frame)
    np.testing.assert_allclose(xglm.fit_formula("y ~ I(k == 1)", frame).coef, [1, 3])


def test_relevel_by_a_number_that_r_would_count():
    frame = {"parity": [0, 1, 2, 3] * 2, "y": [10, 20, 40, 80] * 2}
    for ref, mean, warns in (("2", 40, True), ('"2"', 40, False), ("0", 10, False)):
        fit, text = said(xglm.fit_formula, f"y ~ relevel(factor(parity), ref={ref})", frame, "poisson")
        assert np.exp(fit.coef[0]) == pytest.approx(mean) and ("R would count to the level 1" in text) == warns
        assert not said(fit.predict, frame)[1]


@pytest.mark.parametrize("out", ["weights", "frequencies"])
def test_padding_may_have_no_exposure(out, xp):
    rng = np.random.default_rng(0)
    used = np.arange(30) < np.array([[30], [22]])
    x, years = rng.normal(size=(2, 30)) * used, rng.uniform(0.5, 3, (2, 30)) * used
    claims = rng.poisson(2 * years)
    peer = sm.GLM(claims[1, :22], sm.add_constant(x[1, :22]), sm.families.Poisson(), exposure=years[1, :22])
    batch = xglm.fit(xp(x[..., None]), xp(claims), "poisson", exposure=xp(years), **{out: xp(used)})
    xp.close(batch.coef[1, :], peer.fit().params, 1e-6)
    with pytest.raises(xglm.InputError, match=r"exposure\[1, 22\] is 0"):
        xglm.fit(xp(x[..., None]), xp(claims), "poisson", exposure=xp(years), **{out: xp(used[::-1])})


def test_padded_rows_of_a_frame_can_be_predicted():
    frame = {"y": [2, 4, 0], "years": [1.0, 2, 0], "w": [1, 1, 0]}
    fit = xglm.fit_formula("y ~ 1", frame, "poisson", exposure="years", weights="w")
    np.testing.assert_allclose([fit.predict(frame), fit.fitted], [[2, 4, 2]] * 2)


def test_a_dict_keeps_the_order_of_another_librarys_categories():
    labels = ["control", "case", "case"]
    arrow = pa.DictionaryArray.from_arrays([0, 1, 1], ["control", "case"], ordered=True)
    for column in (pl.Series(labels, dtype=pl.Enum(["control", "case"])), arrow):
        assert xglm.fit_formula("g ~ 1", {"g": column}, "binomial").coef[0] == pytest.approx(np.log(2))


@pytest.mark.parametrize("make", [list, pl.Series, pa.array, lambda ids: np.ma.masked_equal([i or 0 for i in ids], 0)])
def test_a_dict_keeps_long_identifiers_apart_beside_a_hole(make):
    ids = [LONG, LONG + 1, LONG + 2]
    data = {"g": make([*ids, *ids, None]), "y": np.arange(7.0)}
    assert xglm.fit_formula("y ~ 1", data, by="g", missing="drop").groups == tuple(ids)
    np.testing.assert_allclose(xglm.fit_formula("y ~ 0 + C(g)", data, missing="drop").coef, [1.5, 2.5, 3.5])


def test_a_mask_and_a_list_of_series_go_by_their_labels():
    frame = pd.DataFrame({"g": list("aaabbcccc"), "y": np.arange(9.0)})
    sizes = frame.g.value_counts()
    assert xglm.fit_formula("y ~ 1", frame, by="g")[sizes > 2].groups == ("a", "c")
    assert "disagree" in said(xglm.fit, frame.y.to_frame() ** 2, [frame.y, frame.y[::-1]])[1]


CODES = {"k": [1, 2, 1, 2], "s": ["1", "2", "1", "2"], "y": [3, 1, 5, 1]}


@pytest.mark.parametrize("term", ["s.str[0] == 1", "s == k", "s.values != 1", "factor(k) == '1'"])
def test_text_that_is_computed_is_not_compared_with_a_number_either(term):
    with pytest.raises(xglm.InputError, match="text is compared with a number"):
        xglm.fit_formula(f"y ~ I({term})", CODES)


@pytest.mark.parametrize("term", ["k.astype(str) == '1'", "k.map(lambda v: v == 1)", "[v < 2 for v in k]", "s == '1'"])
def test_comparisons_that_are_right(term):
    fit = xglm.fit_formula(f"y ~ I({term})", CODES)
    np.testing.assert_allclose(fit.coef, [1, 3])
    np.testing.assert_allclose(fit.without_data().predict(CODES | {"s": CODES["k"]}), [4, 1, 4, 1])


def test_a_code_that_was_rounded_on_its_way_is_warned_of():
    coded, y, _ = coded_doses(-9.9)
    text = said(xglm.associate, None, coded.astype("float32").astype(float), y, missing_code=-9.9, missing="drop")[1]
    assert f"missing_code={float(np.float32(-9.9))} " in text
