"""Prints the launches and waits of a batch on the stand-in for CuPy."""

import warnings

import numpy as np
import pytest

import cuda_driver
import cupy_double
import xglm


def cost(driver, x, y, **options):
    arrays = [cupy_double.on_second_device(values) for values in (x, y)]
    cupy_double.counts.clear()
    driver.launches.clear()
    xglm.fit(*arrays, "binomial", **options)
    return f"{cupy_double.counts['launches'] + len(driver.launches):,} | {cupy_double.counts['waits']}"


def main():
    driver = cuda_driver.install(pytest.MonkeyPatch())
    warnings.simplefilter("ignore", xglm.FitWarning)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1000, 200, 5)), rng.random((1000, 200)) < 0.5
    separated, deficient = y.copy(), x.copy()
    separated[0], deficient[0, :, 1] = x[0, :, 0] > 0, x[0, :, 0]
    cost(driver, x, y, engine="compiled")  # The kernel is checked.
    print("| Batch | Launches | Waits | Launches without the kernel | Waits |\n|---|---|---|---|---|")
    batches = {"Clean": (x, y), "One separated fit": (x, separated), "One deficient fit": (deficient, y)}
    for label, data in batches.items():
        costs = (cost(driver, *data, engine=engine) for engine in ("compiled", "arrays"))
        print(f"| {label} | {' | '.join(costs)} |", flush=True)


if __name__ == "__main__":
    main()
