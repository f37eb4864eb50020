"""Nothing is left behind or destroyed, refusals come before the work, and no work grows with the square."""

import json
import os
import pickle
import stat
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import xglm
from outcomes import peak_bytes
from xglm import _turns
from xglm._execution.batch import Flat
from xglm_backends import named

FIT = xglm.fit([0, 1, 2, 3], [1, 3, 2, 5], "poisson")


def peak_of_refusal(call, message):
    def refused():
        with pytest.raises(xglm.InputError, match=message):
            call()

    return peak_bytes(refused)


def test_the_warning_filters_are_changed_only_by_pandas_and_on_one_thread_at_a_time(monkeypatch):
    """They belong to the process, so a change that is undone on one thread can be brought back by another."""
    frame = pd.DataFrame({"x": np.arange(1.0, 13), "g": pd.array(np.arange(12) % 3), "y": np.arange(12) % 5})
    x, y, g = frame[["x", "g"]], frame.y, frame.g

    def calls():
        fit = xglm.fit_formula("y ~ log(x) + C(g)", frame, "poisson")
        fit.robust("HC1", g).to_frame(), fit.predict(frame), fit.drop1(), fit.summary()
        xglm.fit_formula("y ~ x", frame, by="g").robust("HC0", "y").predict(frame)
        xglm.fit(x, y).diagnostics(x, y)

    def spy(self):
        entries.append((sys._getframe(1).f_globals["__name__"].partition(".")[0], _turns._turn._is_owned()))
        return enter(self)

    calls()  # Libraries set filters as they are imported.
    entries, enter = [], warnings.catch_warnings.__enter__
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", spy)
        calls()
    assert entries and all(library != "xglm" and in_turn for library, in_turn in entries)


def test_a_formula_leaves_numpys_random_state_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    xglm.fit_formula("y ~ I(`a b` * `a b` + `a-b`)", {"a b": [1, 2, 3], "a-b": [0, 1, 0], "y": [1, 5, 8]})
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.filterwarnings("ignore::formulaic.errors.DataMismatchWarning", "ignore:Constructing a Categorical")
def test_a_value_outside_the_stated_levels_is_refused_whatever_the_filters():
    with pytest.raises(xglm.InputError, match=r"outside of its levels, \['c'\]"):
        xglm.fit_formula("y ~ C(g, levels=['a', 'b'])", {"g": list("abcabc"), "y": range(6)})


def test_save_respects_a_read_only_file(tmp_path):
    path = tmp_path / "approved.xglm"
    path.write_text("approved")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        FIT.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["approved"]
    path.chmod(0o644)
    FIT.save(path)
    np.testing.assert_array_equal(xglm.load(path).coef, FIT.coef)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_save_replaces_only_a_regular_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    for name in ("pipe", "link"):
        with pytest.raises(xglm.InputError, match="regular file"):
            FIT.save(tmp_path / name)
    with pytest.raises(IsADirectoryError):
        FIT.save(tmp_path)
    assert stat.S_ISFIFO((tmp_path / "link").stat().st_mode) and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("dtype", [object, "str", "category"])
@pytest.mark.parametrize("term", ["C(code.str[-1])", "I(code.str.len())", "I(code == 'other')"])
def test_a_fit_without_data_keeps_no_rows_text(term, dtype, tmp_path):
    codes = ["other"] * 9 + [f"patient{i}" for i in range(200)]
    frame = pd.DataFrame({"code": pd.Series(codes, dtype=dtype), "y": np.arange(209) % 7}).set_axis(codes)
    fit = xglm.fit_formula(f"y ~ {term}", frame, "poisson")
    fit.save(tmp_path / "fit")
    assert b"patient" not in pickle.dumps(fit.without_data()) + (tmp_path / "fit").read_bytes()
    for kept in (fit.without_data(), xglm.load(tmp_path / "fit", trust_formula=True)):
        np.testing.assert_allclose(kept.predict(frame), fit.fitted)


def test_categories_that_are_used_by_their_codes_are_kept():
    frame = pd.DataFrame({"grade": pd.Categorical(list("cabcab"), list("cab")), "y": [1, 2, 3, 1, 2, 4]})
    fit = xglm.fit_formula("y ~ I(grade.cat.codes)", frame)
    np.testing.assert_allclose(fit.without_data().predict(frame[2:3]), fit.fitted[2:3])


RANGE = {"type": "range", "value": [0, 3_000_000, 1]}


@pytest.mark.parametrize("key", ["groups", "x_labels"])
@pytest.mark.parametrize(
    "value", [RANGE, *([{"type": kind, "value": RANGE}] for kind in ("tuple", "set", "timedelta", "range"))]
)
def test_loading_expands_no_range(key, value, tmp_path):
    FIT.save(tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        header = json.loads(old.read("fit.json")) | {key: value}
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "fit.json" else old.read(name))
    assert peak_of_refusal(lambda: xglm.load(tmp_path / "edited"), "damaged") < 5e6


RNG = np.random.default_rng(0)
SALES = pd.DataFrame({"shop": np.arange(3000) % 150, "item": RNG.integers(400, size=3000), "x": RNG.random(3000)})
SALES["y"] = RNG.poisson(2, 3000)
REFUSED = {
    "a factor wider than a group": (lambda: xglm.fit_formula("y ~ C(item)", SALES, by="shop"), "group 0 has only 20"),
    "a basis wider than a group": (
        lambda: xglm.fit_formula("y ~ bs(x, df=30)", SALES, by="shop"),
        "only 20 rows in use",
    ),
    "a spline beyond the limit": (lambda: xglm.fit_formula("y ~ bs(x, 10500)", SALES, ridge=1), "beyond the limit"),
    "a spline beyond the rows": (lambda: xglm.fit_formula("y ~ ns(x, df=4000)", SALES), "rows can determine"),
    "a power": (lambda: xglm.fit_formula(f"y ~ ({'+'.join(f'v{i}' for i in range(25))})**8", SALES), "1,807,780 terms"),
    "a polynomial": (lambda: xglm.fit_formula("y ~ poly(x, 20000)", SALES), "degree asks for 20,000"),
    "an interaction": (lambda: xglm.fit_formula("y ~ C(item):C(shop % 20)", SALES, method="qr"), "only 3,000 rows"),
    "dispersions, wide": (lambda: xglm.estimate_dispersion(np.ones((12, 500)), np.ones((200, 12))), "replicates"),
    "dispersions, square": (lambda: xglm.estimate_dispersion(np.eye(12)[:, 1:], np.ones((200, 12))), "replicates"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_fits_nothing_and_builds_little(name, monkeypatch):
    call, message = REFUSED[name]
    xglm.fit_formula("y ~ bs(x, df=4)", SALES)  # What is imported on the way does not count.
    monkeypatch.setattr("xglm._execution.memory._by_full_newton", mock.Mock(side_effect=AssertionError))
    assert peak_of_refusal(call, message) < 6e6


def test_a_sum_that_is_too_long_to_parse():
    items = pd.DataFrame(RNG.random((5, 1500))).add_prefix("q")
    with pytest.raises(xglm.InputError, match="as a column"):
        xglm.fit_formula(f"q0 ~ I({' + '.join(items)})", items)
    with pytest.raises(xglm.InputError, match="dict of names"):
        FIT.estimate(" + ".join(["x0"] * 5000))


def test_a_block_of_a_broadcast_batch_needs_no_index_of_the_whole():
    a, b = np.arange(3000.0).reshape(3000, 1, 1, 1), np.arange(6000.0).reshape(1, 2000, 3, 1)
    flat = Flat(named("numpy"), (a, b), (3000, 2000, 3))
    for index in (slice(5998, 6003), np.array([17_999_999, 0, 6001])):
        assert peak_bytes(lambda index=index: flat.block(index)) < 1e5
        places = np.r_[index]
        np.testing.assert_array_equal(np.hstack(flat.block(index)[0]), np.c_[places // 6000, places % 6000])


@pytest.mark.parametrize(
    "key", [2, -1, (1, 2), (-1, slice(1, 3)), (0, 1, -1), (1, [0, 2]), (1, slice(None), [1, 0]), (..., 1)]
)
def test_members_are_chosen_as_numpy_chooses(key):
    means = np.arange(24.0).reshape(3, 4, 2)
    fit = xglm.fit(np.empty((2, 0)), means[..., None] + [-1, 1])
    np.testing.assert_allclose(fit[key].coef[..., 0], means[key], atol=1e-12)


def test_taking_a_member_reads_only_its_part_of_a_large_batch(monkeypatch):
    y = RNG.normal(size=(3000, 400))
    fit, read, checksum = xglm.fit(np.arange(400), y), [], type(named("numpy")).checksum
    fit[0]
    monkeypatch.setattr(type(named("numpy")), "checksum", lambda own, a: read.append(a.size) or checksum(own, a))
    np.testing.assert_allclose(fit[2999].residuals("response"), y[2999] - fit[2999].predict(np.arange(400)), atol=1e-12)
    assert 0 < sum(read) < y.size / 10
    y[1700, 3] += 1
    with pytest.raises(xglm.InputError, match="y has been changed"):
        fit[[5, 1700]]


def test_taking_a_group_reads_only_its_rows():
    frame = pd.DataFrame({"shop": [f"s{i % 20_000}" for i in range(200_000)], "y": RNG.normal(size=200_000)})
    fit = xglm.fit_formula("y ~ 1", frame, by="shop")
    fit["s0"]
    assert peak_bytes(lambda: fit["s7"]) < 1e5
    np.testing.assert_allclose(fit["s7"].fitted, frame.y[7::20_000].mean())


def test_a_formulas_function_may_wait_for_a_fit_on_another_thread(monkeypatch):
    def residual(values):
        with ThreadPoolExecutor(1) as pool:
            return values - pool.submit(xglm.fit, [0, 0, 1, 1], [1, 3, 5, 9]).result().coef[0]

    monkeypatch.setattr(_turns, "_MOST_SECONDS", 0.001)
    np.testing.assert_allclose(xglm.fit_formula("y ~ residual(x)", {"x": [2, 3, 4], "y": [1, 3, 5]}).coef, [1, 2])
