"""A program written against a release keeps working. released.txt lists what the releases have offered."""

import inspect
from functools import reduce
from pathlib import Path

import pytest

import xglm

RELEASED = (Path(__file__).parent / "released.txt").read_text(encoding="utf-8").splitlines()
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_arguments_keep_their_places_and_defaults(line):
    name, bracket, arguments = line.partition("(")
    found = reduce(getattr, name.split("."), xglm)
    if not bracket:
        assert not inspect.isfunction(found)
        return
    then, now = (inspect.signature(f).parameters for f in (eval(f"lambda {arguments[:-1]}: 0"), found))
    for key, old in then.items():
        assert (now[key].kind, now[key].default) == (old.kind, old.default), key
    placed = [key for key, old in then.items() if old.kind in POSITIONAL]
    assert list(now)[: len(placed)] == placed
    added = [now[key] for key in now.keys() - then.keys()]
    assert all(new.default is not new.empty or new.kind is new.VAR_POSITIONAL for new in added)


def test_nothing_is_exported_unawares():
    listed = {line.partition("(")[0] for line in RELEASED}
    assert {*xglm.__all__, *(f"Fit.{name}" for name in dir(xglm.Fit) if not name.startswith("_"))} <= listed


def test_tuples_keep_their_fields_and_flags_their_values():
    fit = xglm.fit([0, 1, 2, 3], [1, 3, 2, 5])
    results = (
        fit.estimate([0, 1]),
        fit.wald_test([0, 1]),
        fit.prediction([1]),
        fit.diagnostics([1], [2]),
        xglm.Chunk(0, 1),
    )
    assert [" ".join(result._fields) for result in results] == [
        "value se z_value p_value estimable",
        "statistic df p_value",
        "eta eta_se mean mean_se lower upper estimable",
        "linear_predictor fitted residuals leverage",
        "x y trials weights offset",
    ]
    assert {flag.name: flag.value for flag in xglm.Status} == {
        "NOT_CONVERGED": 1,
        "SEPARATED": 2,
        "BOUNDARY": 4,
        "INVALID_DATA": 8,
        "RANK_CHANGED": 16,
        "SATURATED": 32,
    }


def test_results_keep_their_attributes_and_methods():
    x, y = [0, 1, 2, 3, 4], [1, 3, 2, 5, 4]
    path, estimate = xglm.fit_path(x, y, penalties=[1]), xglm.fit(x, y).estimate([0, 1])
    found = xglm.associate(None, [x], y)
    assert {"penalties", "coef", "deviance", "status", "cv_deviance", "cv_se", "names"} <= set(dir(path))
    assert {"coef", "se", "statistic", "p_value", "log_p_value", "count", "status", "firth"} <= set(dir(found))
    methods = (path.best, path.summary, path.plot, estimate.conf_int, estimate.to_frame, found.to_frame)
    defaults = [{key: own.default for key, own in inspect.signature(method).parameters.items()} for method in methods]
    assert defaults == [{"rule": "min"}, {}, {}, {"level": 0.95}, {"level": 0.95, "exponentiate": False}, {}]
