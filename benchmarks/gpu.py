"""Checks xglm on an NVIDIA GPU and times it, and prints a report to send back. Exits with 1 if anything is wrong."""

import argparse
import io
import platform
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from importlib.metadata import distributions

import numpy as np

import workloads
import xglm
from timing import machine, medians, seconds, table
from xglm import conformance

SIZES = {"designs": 10_000, "responses": 20_000, "scan": 2_000, "genes": 64_000, "tall": 1_000_000}
AGREEMENT = 1e-4  # In standard errors.


def describe(cupy):
    card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)
    names = ("xglm", "cupy", "llvmlite", "numpy")
    found = sorted({f"{one.name} {one.version}" for one in distributions() if one.name.startswith(names)})
    print(f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, driver {cupy.cuda.runtime.driverGetVersion()}")
    print(f"{machine()}, Python {platform.python_version()}, {', '.join(found)}")


def conforms(only):
    passed = True
    for engine in ("compiled", "arrays"):
        for dtype in ("float64", "float32"):
            with redirect_stdout(io.StringIO()) as text, redirect_stderr(text):
                code = conformance.main(["--backend", "cupy", "--engine", engine, "--dtype", dtype, "--only", only])
            lines = text.getvalue().splitlines()
            print(f"\n{engine}, {dtype}:", *(lines if code else lines[-1:]), sep="\n", flush=True)
            passed &= code == 0
    return passed


def race(cupy, work):
    """The first call's time, the warm times, and the worst disagreement with NumPy. The data are on the card."""

    def on_card(engine):
        placed = replace(work, options=work.options | {"engine": engine}).converted(cupy.asarray)
        return lambda: cupy.asnumpy(placed.fit().coef)

    runs, wanted = {"kernel": on_card("auto"), "arrays": on_card("arrays")}, work.fit()
    began = time.perf_counter()
    runs["kernel"]()
    first = time.perf_counter() - began
    with np.errstate(all="ignore"):
        error = np.max([(np.abs(run() - wanted.coef) / wanted.se)[wanted.status == 0].max() for run in runs.values()])
    return first, medians(runs | {"numpy": work.fit}, rounds=3), error


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="check only the models whose label has this text")
    options = parser.parse_args(argv)
    try:
        import cupy

        describe(cupy)
    except Exception as error:
        print(f"There is no GPU that CuPy can use ({error}). Install xglm's extra cuda12 or cuda13.", file=sys.stderr)
        return 2
    passed = conforms(options.only)
    warnings.simplefilter("ignore", xglm.FitWarning)
    results = {name: race(cupy, getattr(workloads, name)(size)) for name, size in SIZES.items()}
    table(
        ["Workload", "First call", "CuPy", "CuPy, arrays only", "NumPy", "Disagreement"],
        (
            [name, *map(seconds, (first, *times.values())), f"{error:.0e}"]
            for name, (first, times, error) in results.items()
        ),
    )
    return int(not (passed and all(error < AGREEMENT for *_, error in results.values())))


if __name__ == "__main__":
    sys.exit(main())
