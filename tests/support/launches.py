"""Prints the launches and waits of some calls on the stand-in for CuPy. The interpreter takes some minutes."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import cuda_driver
import cupy_double
import xglm

on_card = cupy_double.on_second_device


def cost(driver, call, **options):
    """Return the launches and the waits of a call, and its result."""
    cupy_double.counts.clear()
    driver.launches.clear()
    result = call(**options)
    return cupy_double.counts["launches"] + len(driver.launches), cupy_double.counts["waits"], result


def calls(workloads):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1000, 200, 5)), rng.random((1000, 200)) < 0.5
    separated = y.copy()
    separated[0] = x[0, :, 0] > 0
    yield "1,000 logistic fits of 200 × 6", partial(xglm.fit, on_card(x), on_card(y), "binomial")
    yield "The same, one of them separated", partial(xglm.fit, on_card(x), on_card(separated), "binomial")
    genes = workloads.genes(12_000).converted(on_card)
    yield "12,000 genes, over half of them separated", genes.fit
    yield "Their dispersions", partial(xglm.estimate_dispersion, genes.x, genes.y, offset=genes.options["offset"])
    work = workloads.case_control(1_000).converted(on_card)
    options = {"firth": "fallback", "missing_code": workloads.MISSING_CALL, "missing": "drop"}
    scan = partial(xglm.associate, work.x, work.candidates, work.y, "binomial", **options)
    yield "1,000 variants in 5,000 people, with Firth's fallback", scan


def main():
    patch = pytest.MonkeyPatch()
    driver = cuda_driver.install(patch)
    sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
    warnings.simplefilter("ignore", xglm.FitWarning)
    print("| Call | Launches | Waits | Launches without kernels | Waits without them |\n|---|---|---|---|---|")
    for label, call in calls(__import__("workloads")):
        call()  # The kernels are checked.
        counts = cost(driver, call)[:2]
        with patch.context() as without:
            without.setenv("XGLM_ENGINE", "arrays")
            counts += cost(driver, call)[:2]
        print(f"| {label} | {' | '.join(f'{count:,}' for count in counts)} |", flush=True)


if __name__ == "__main__":
    main()
