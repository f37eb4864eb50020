"""Prints the launches and waits of a batch on the stand-in for CuPy. It takes some minutes."""

import warnings

import numpy as np

import cuda_double
import cupy_double
import xglm
from xglm_backends.compiler.cuda import launch as launch_cuda
from xglm_backends.compiler.llvm import machine


def cost(x, y, **options):
    arrays = [cupy_double.on_second_device(values) for values in (x, y)]
    cupy_double.counts.clear()
    cuda_double.launches.clear()
    xglm.fit(*arrays, "binomial", **options)
    return f"{cupy_double.counts['launches'] + len(cuda_double.launches):,} | {cupy_double.counts['waits']}"


def main():
    machine.ptx_of, launch_cuda.team_size = str.encode, lambda fits, rows: 8
    warnings.simplefilter("ignore", xglm.FitWarning)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1000, 200, 5)), rng.random((1000, 200)) < 0.5
    separated, deficient = y.copy(), x.copy()
    separated[0], deficient[0, :, 1] = x[0, :, 0] > 0, x[0, :, 0]
    cost(x[:4], y[:4], engine="compiled")
    print("| Batch | Launches | Waits | Launches without the kernel | Waits |\n|---|---|---|---|---|")
    batches = {
        "Clean": ((x, y), {}),
        "Clean, with `tol`": ((x, y), {"tol": 1e-8}),
        "One separated fit": ((x, separated), {}),
        "One deficient fit": ((deficient, y), {}),
    }
    for label, (data, options) in batches.items():
        costs = (cost(*data, engine=engine, **options) for engine in ("compiled", "arrays"))
        print(f"| {label} | {' | '.join(costs)} |", flush=True)


if __name__ == "__main__":
    main()
