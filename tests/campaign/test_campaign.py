"""A slice of the random campaign, and proof that its judge can tell wrong from right."""

from collections import Counter

import numpy as np
import pytest

from campaign.cases import PATHS, make_case, wide_shape
from campaign.judge import BOUNDARY, ERRORS, SEPARATED, judge
from campaign.lasso import PLACES, ROUTES, lasso_results, run_lasso_case
from campaign.lasso_judge import judge_lasso
from campaign.models import MODELS
from campaign.run import reported, run_case
from libraries import Library, many_kernels, slow


@pytest.mark.parametrize("path", PATHS)
def test_every_model_on_every_path(path):
    first, fits = 1000 * list(PATHS).index(path), min(PATHS[path][1] // 4 + 1, 60)
    step = 4 if path == "dask" else 1
    results = [run_case(seed, path=path, fits=fits) for seed in range(first, first + len(MODELS), step)]
    counts = sum((found for found, _ in results), Counter())
    assert not [line for _, faults in results for line in faults]
    assert counts["converged"] > counts.total() / 3


@many_kernels
def test_every_model_in_kernels(kernels):
    paths = ["designs", "responses", "scan", "designs", "responses", "tol", "designs", "chunks"]
    results = [run_case(seed, path=paths[seed % len(paths)], fits=60) for seed in range(len(MODELS))]
    counts = sum((found for found, _ in results), Counter())
    assert not [line for _, faults in results for line in faults]
    assert counts["converged"] > counts.total() / 3
    assert len(kernels) > len(MODELS)


@pytest.mark.parametrize("engine", ["arrays", pytest.param("compiled", marks=many_kernels)])
def test_wide_fits(engine, kernels, monkeypatch):
    monkeypatch.setenv("XGLM_ENGINE", engine)
    paths = ["designs", "responses", "scan"]
    results = [run_case(k, path=paths[k % 3], fits=7 + k % 3, shape=wide_shape(k)) for k in range(0, len(MODELS), 4)]
    assert not [line for _, faults in results for line in faults]
    assert bool(kernels) == (engine == "compiled")


HARD_FITS = {
    "no intercept, and a light row to extrapolate to": (1959, 146),
    "no intercept, and a start far too high": (2114, 17),
    "means that must change their signs at infinity": (397, 15),
    "an outlier in the separating direction": (1020, 78),
    "a mean within rounding of infinity": (1008, 9),
    "an outlier across the way to valid means": (376, 89),
    "valid means far narrower than the offsets": (2142, 232),
    "a theta that overshoots to the Poisson limit": (935, 47),
    "heavy rows with a cloglog mean near 1": (1299, 53),
    "separated rows that have lost their weight": (3117, 16),
    "a separating direction opposite to the coefficients": (1094, 131),
    "an outlier whose deviance is linear": (11294, 152),
    "an optimum that is not unique, and an outlier": (11731, 77),
    "a flat optimum that long steps would circle": (12777, 160),
    "a row that creeps along a tail beside an edge": (13446, 58),
    "an outlier with a huge expected information": (21305, 235),
    "equal counts, and theta to estimate": (22389, 125),
    "a start on a saddle": (1440, 7),
    "a saddle that symmetry leads to": (3190, 242),
    "a long way back from a heavy tail": (4415, 31),
    "a long way out of a corner": (1835, 108),
    "a column whose scores are tiny beside the others": (2242, 223),
    "huge counts that vary far more than the scale allows": (1189, 220),
    "a deviance that is nearly all constant": (2514, 17),
    "a barrier that would outweigh the deviance": (556, 237),
    "a first estimate far out on a flat tail": (3575, 130),
    "a later step far out on a flat tail": (101225, 44),
    "a saddle whose steepest curve leads uphill one way": (102221, 212),
    "a heavy negative response that the first estimate sends out of sight": (303214, 23),
    "huge counts whose deviance nearly cancels": (303370, 148),
    "more than a hundred steps along a tail": (915, 119),
}


@pytest.mark.parametrize("name", HARD_FITS)
def test_hard_fits_that_are_too_rare_for_a_slice(name):
    seed, index = HARD_FITS[name]
    case = make_case(seed).members(slice(index, index + 1))
    assert judge(case, reported(case))[0] in ("converged", "separated", "boundary")


HARD_IN_FLOAT32 = {
    "a standard error whose square underflows": (31000333, 4, "converged"),
    "moves of a millionth beside an outlier": (41004039, 48, "separated"),
    "an outlier that hides a finite coefficient": (41000542, 27, "separated"),
    "an outlier that feigns a separation": (41003240, 50, "converged"),
    "weights that would make the direction lopsided": (41000225, 9, "separated"),
    "a search that went far along the direction": (53003072, 12, "separated"),
    "a direction that an outlier would lengthen": (67000363, 36, "separated"),
    "an outlier that is the only row left": (71003187, 127, "separated"),
    "traces of two nearly dependent columns in the direction": (97002972, 111, "separated"),
    "a separation that rounding the data has undone": (83001976, 237, "converged"),
    "a predictor that cancels by seven digits": (41001350, 19, "beyond the dtype"),
    "a standard error that overflows": (71000863, 71, "beyond the dtype"),
    "a last iterate that rounding would make invalid": (41000277, 7, "beyond the dtype"),
}


@pytest.mark.parametrize("name", HARD_IN_FLOAT32)
def test_hard_fits_in_float32(name):
    seed, index, finding = HARD_IN_FLOAT32[name]
    case = make_case(seed, "float32").members(slice(index, index + 1))
    assert judge(case, reported(case))[0] == finding


def test_in_float32_the_last_look_finds_a_separation_whose_moves_are_millionths():
    assert reported(make_case(109003009, "float32").members(slice(177, 178))).status[0] & SEPARATED


def test_in_float32_a_column_that_nearly_repeats_an_outlier_hides_no_exact_dependency():
    case = make_case(83003165, "float32").members(slice(137, 140))
    assert judge(case, reported(case))[1] == "separated"


@pytest.mark.parametrize(("seed", "index"), [(41000860, 127), (41000860, 169), (41002400, 10), (41001649, 108)])
def test_a_search_that_crawls_still_finds_its_separation(seed, index):
    case = make_case(seed).members(slice(index, index + 1))
    assert reported(case).status[0] & SEPARATED
    assert judge(case, reported(case))[0] not in ERRORS


@slow
def test_every_model_in_float32():
    assert not [line for seed in range(len(MODELS)) for line in run_case(seed, "float32", fits=20)[1]]


@pytest.mark.parametrize("name", ["strict", "torch", "cupy-double", "jax"])
def test_other_backends(name):
    cases = [make_case(seed, path="designs", fits=30) for seed in ([2] if name == "jax" else [2, 3, 6, 14, 15, 24])]
    findings = Counter(kind for case in cases for kind in judge(case, reported(case, Library(name))))
    assert findings.keys() <= {"converged", "separated", "boundary", "no valid means"}
    assert findings["separated"] > 0


def test_the_judge_notices_a_boundary_that_is_not_the_optimum():
    case = make_case(15, path="designs", fits=40, traits=("rare events",), shape=(12, 1))
    right = reported(case)
    chosen = (right.status == BOUNDARY) & case.y.any(axis=1)
    assert chosen.sum() > 5
    assert np.all(judge(case, right)[chosen] == "boundary")
    assert np.all(judge(case, right._replace(coef=right.coef * 1.05, eta=right.eta * 1.05))[chosen] == "false boundary")


def test_the_judge_notices_what_is_wrong():
    case = make_case(2, path="designs", fits=40)
    right = reported(case)
    good, separated = right.status == 0, right.status == SEPARATED
    assert good.any()
    assert separated.any()
    planted = [
        (right._replace(coef=right.coef + 1e-4 * right.se), good, "off its optimum"),
        (right._replace(eta=right.eta + 1e-9), good, "off its optimum"),
        (right._replace(se=right.se * 1.001), good, "wrong errors"),
        (right._replace(deviance=right.deviance * 1.0001 + 1e-6), good, "wrong deviance"),
        (right._replace(status=0 * right.status), separated, "missed separation"),
        (right._replace(status=right.status | SEPARATED), good, "false separation"),
        (right._replace(diverging=~right.diverging), separated, "wrong limit"),
    ]
    for wrong, chosen, finding in planted:
        assert np.all(judge(case, wrong)[chosen] == finding), finding


@pytest.mark.parametrize("route", [*dict.fromkeys(ROUTES[:-1]), pytest.param(ROUTES[-1], marks=slow)])
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_the_lasso_on_every_route(route, dtype):
    first = 1000 * ROUTES.index(route)
    results = [run_lasso_case(seed, dtype, route=route) for seed in range(first, first + len(PLACES), 3)]
    counts = sum((found for found, _ in results), Counter())
    assert not [line for _, faults in results for line in faults if line.startswith(ERRORS)]
    assert counts["converged"] > counts.total() / 3
    assert sum(bool(faults) for _, faults in results) <= 1  # Huge counts can make a penalty too weak to converge.


HARD_LASSOS = {
    "scores whose squares overflow": 137,
    "a penalised column whose rows are all separated": 145,
    "an outlier whose weight fades during the chord steps": 290,
    "a response of 1e11 with more columns than rows": 421,
    "no fit of a block to iterate": 92,
    "an outlier in a free column of a path": 131470,
    "a row so near a boundary that its observed weight is huge": 91216,
}


@pytest.mark.parametrize("name", HARD_LASSOS)
def test_hard_lassos(name):
    assert not run_lasso_case(HARD_LASSOS[name])[1]


@slow
def test_a_path_in_float32_flags_a_mean_that_rounding_takes_across_a_boundary():
    assert not run_lasso_case(72135, "float32")[1]


def test_the_judge_of_the_lasso_notices_what_is_wrong():
    problem, right = lasso_results(2, route="path")
    good = (judge_lasso(problem, right) == "converged") & (np.count_nonzero(right.coef, axis=1) > 1)
    assert good.sum() > 20
    planted = [
        (problem._replace(lasso=problem.lasso * 1.01), right, "off its optimum"),
        (problem._replace(lasso=problem.lasso * 0.99), right, "off its optimum"),
        (problem, right._replace(deviance=right.deviance * 1.0001), "wrong deviance"),
        (problem, right._replace(status=right.status | SEPARATED), "false separation"),
        (problem, right._replace(status=right.status | BOUNDARY), "false boundary"),
    ]
    for other, wrong, finding in planted:
        assert np.all(judge_lasso(other, wrong)[good] == finding), finding
