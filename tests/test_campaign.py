"""A slice of the random campaign, and proof that its judge can tell wrong from right."""

from collections import Counter

import numpy as np
import pytest

from campaign.cases import PATHS, make_case
from campaign.judge import ERRORS, SEPARATED, judge
from campaign.models import MODELS
from campaign.run import reported, run_case
from libraries import Library


@pytest.mark.parametrize("path", PATHS)
def test_every_model_on_every_path(path):
    first, fits = 1000 * list(PATHS).index(path), min(PATHS[path][1] // 4 + 1, 60)
    step = 4 if path == "dask" else 1
    results = [run_case(seed, path=path, fits=fits) for seed in range(first, first + len(MODELS), step)]
    counts = sum((found for found, _ in results), Counter())
    assert not [line for _, faults in results for line in faults]
    assert counts["converged"] > counts.total() / 3


def test_every_model_in_float32():
    for seed in range(len(MODELS)):
        counts, faults = run_case(seed, "float32", fits=20)
        assert not any(counts[kind] for kind in ERRORS), faults
        # Weights over twelve orders of magnitude are beyond seven digits, and may get a status instead of a result.
        assert not faults or "wild weights" in make_case(seed).traits, faults


@pytest.mark.parametrize("name", ["strict", "torch", "cupy-double", "jax"])
def test_other_backends(name):
    cases = [make_case(seed, path="designs", fits=30) for seed in ([2] if name == "jax" else [2, 3, 6, 14, 15, 24])]
    findings = Counter(kind for case in cases for kind in judge(case, reported(case, Library(name))))
    assert findings.keys() <= {"converged", "separated", "boundary", "no valid means"}
    assert findings["separated"] > 0


def test_the_judge_notices_what_is_wrong():
    case = make_case(2, path="designs", fits=40)
    right = reported(case)
    good, separated = right.status == 0, right.status == SEPARATED
    assert good.any()
    assert separated.any()
    planted = [
        (right._replace(coef=right.coef + 1e-4 * right.se), good, "off its optimum"),
        (right._replace(se=right.se * 1.001), good, "wrong errors"),
        (right._replace(deviance=right.deviance * 1.0001 + 1e-6), good, "wrong deviance"),
        (right._replace(status=0 * right.status), separated, "missed separation"),
        (right._replace(status=right.status | SEPARATED), good, "false separation"),
        (right._replace(diverging=~right.diverging), separated, "wrong limit"),
    ]
    for wrong, chosen, finding in planted:
        assert np.all(judge(case, wrong)[chosen] == finding), finding
