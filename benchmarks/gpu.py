"""Checks xglm on an NVIDIA GPU and times it, and prints a report to send back. Exits with 1 if anything is wrong.

It needs CuPy. It also uses PyTorch, JAX and glmax, if they are installed and see the card.
"""

import argparse
import io
import logging
import os
import platform
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from importlib.metadata import distributions
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from typing import NamedTuple
from unittest import mock

import numpy as np

import peers
import workloads
import xglm
from timing import machine, medians, seconds, table
from xglm import conformance
from xglm_backends import backend_of

#: The conformance cases that are run unless others are asked for. They include Firth's penalty, theta and wide fits.
MODELS = ("probit", "inverse_gaussian", "negative_binomial")
WORKLOADS = {
    "designs": partial(workloads.designs, 100_000),
    "responses": workloads.responses,
    "scan": workloads.scan,
    "genes": workloads.genes,
    "500 long designs": partial(workloads.designs, 500, rows=2_000),  # These two have teams of several warps.
    "100 very long designs": partial(workloads.designs, 100, rows=20_000),
    "tall": workloads.tall,
}
VARIANTS = 1_000
AGREEMENT = {"float64": 1e-4, "float32": 0.03}  # In standard errors; for a gradient, as a share of its largest entry.


class Library(NamedTuple):
    name: str
    to_card: Callable


class Case(NamedTuple):
    """`run` takes the engine and gives NumPy's array. `wanted` has NaN in what is not compared."""

    run: Callable
    wanted: np.ndarray
    unit: np.ndarray


def describe(cupy):
    card, runtime = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id), cupy.cuda.runtime
    names = ("xglm", "cupy", "llvmlite", "numpy", "torch", "jax", "glmax", "cuda-", "nvidia-")
    found = sorted({f"{one.name} {one.version}" for one in distributions() if one.name.startswith(names)})
    print(f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {card['multiProcessorCount']} multiprocessors")
    print(f"{card['totalGlobalMem'] / 2**30:.0f} GiB, driver {runtime.driverGetVersion()}, {platform.platform()}")
    print(f"{machine()}, Python {platform.python_version()}, {', '.join(found)}")
    print(*(f"{k}={v}" for k, v in os.environ.items() if k.startswith(("CUDA_", "CUPY_", "XGLM_", "XLA_", "JAX_"))))


def other_libraries():
    if find_spec("torch"):
        import torch

        if torch.cuda.is_available():
            yield Library("PyTorch", partial(torch.tensor, device="cuda"))
    if find_spec("jax"):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # It would leave the others little memory.
        import jax

        jax.config.update("jax_enable_x64", True)
        if jax.default_backend() == "gpu":
            yield Library("JAX", jax.numpy.asarray)


def conforms(only, dtype):
    with redirect_stdout(io.StringIO()) as text, redirect_stderr(text):
        code = conformance.main(["--backend", "cupy", "--engine", "compiled", "--dtype", dtype, "--only", only])
    lines = text.getvalue().splitlines()
    print(f"{only or 'All models'}, {dtype}:", *(lines if code else lines[-1:]), sep="\n" if code else " ", flush=True)
    return code == 0


def on_host(array):
    return backend_of(array).to_numpy(array)


def in_dtype(work, dtype):
    return work.converted(lambda array: array.astype(dtype) if array.dtype == float else array)


def fitting(make, library, dtype):
    work = in_dtype(make(), dtype)
    fit, placed = work.fit(), work.converted(library.to_card)

    def run(engine):
        return on_host(replace(placed, options=placed.options | {"engine": engine}).fit().coef)

    return Case(run, np.where(fit.status[..., None] == 0, fit.coef, np.nan), fit.se)


def association(library, dtype):
    def test(work, engine):
        options = {"firth": "fallback", "missing_code": workloads.MISSING_CALL, "missing": "drop", "engine": engine}
        return xglm.associate(work.x, work.candidates, work.y, "binomial", **options)

    work = in_dtype(workloads.case_control(VARIANTS), dtype)
    wanted, placed = test(work, "auto"), work.converted(library.to_card)
    return Case(lambda engine: on_host(test(placed, engine).coef), wanted.coef, wanted.se)


def dispersions(library, dtype):
    """Each gene's own 1/θ. The call has no argument for the engine."""

    def own(work, engine):
        with mock.patch.dict(os.environ, {} if engine == "auto" else {"XGLM_ENGINE": engine}):
            return 1 / on_host(xglm.estimate_dispersion(work.x, work.y, offset=work.options["offset"]).own)

    work = in_dtype(workloads.genes(), dtype)
    wanted = own(work, "auto")
    return Case(partial(own, work.converted(library.to_card)), wanted, 1 + wanted)


def gradient(library, dtype):
    """That of the first slope in the response, which is a row of the covariance times the design."""
    work = in_dtype(WORKLOADS["designs"](), dtype)
    x, y, row = library.to_card(work.x), library.to_card(work.y), work.fit().cov[:, 1, :]
    wanted = row[:, :1] + np.einsum("bnp,bp->bn", work.x, row[:, 1:])

    def loss(y, x, engine):
        return xglm.fit(x, y, "binomial", engine=engine).coef[:, 1].sum()

    if library.name == "JAX":
        import jax

        slope = jax.jit(jax.grad(loss), static_argnums=2)
    else:
        import torch

        slope = torch.func.grad(loss)
    return Case(lambda engine: on_host(slope(y, x, engine)), wanted, np.abs(wanted).max())


def cases(libraries):
    first = libraries[0]
    for name, make in WORKLOADS.items():
        yield name, first, "float64", partial(fitting, make)
        if "designs" in name:
            yield name, first, "float32", partial(fitting, make)
    yield "associate", first, "float64", association
    yield "dispersions", first, "float64", dispersions
    for library in libraries[1:]:
        for dtype in AGREEMENT:
            yield "designs", library, dtype, partial(fitting, WORKLOADS["designs"])
        yield "a gradient of designs", library, "float32", gradient


@contextmanager
def watching_kernels():
    """Give a list, which at the end has the sizes of the teams that ran, and why any kernel was rejected."""
    logger, handler, seen = logging.getLogger("xglm"), BufferingHandler(sys.maxsize), []
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            yield seen
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    seen += sorted({f"teams of {r.args[1]}" for r in handler.buffer if r.msg.startswith("A CUDA kernel")})
    seen += [f"REJECTED: {own.message}" for own in caught if "CUDA kernel" in str(own.message)]


def measured(case, dtype):
    """Return the cells of a row of the report, and whether it passes."""
    with watching_kernels() as kernels:
        began = time.perf_counter()
        found = [case.run("auto")]
        first = time.perf_counter() - began
    found.append(case.run("arrays"))
    with np.errstate(all="ignore"):
        error = np.max([(np.abs(own - case.wanted) / case.unit)[np.isfinite(case.wanted)] for own in found])
    times = medians({engine: partial(case.run, engine) for engine in ("auto", "arrays")}, rounds=3)
    passed = error < AGREEMENT[dtype] and not any(text.startswith("REJECTED") for text in kernels)
    return [", ".join(kernels) or "none", *map(seconds, (first, *times.values())), f"{error:.0e}"], passed


def report(libraries):
    verdicts = []

    def rows():
        for label, library, dtype, make in cases(libraries):
            try:
                cells, passed = measured(make(library, dtype), dtype)
            except Exception:  # The other rows may still tell where the fault lies.
                traceback.print_exc(file=sys.stdout)
                cells, passed = [""] * 5, False
            verdicts.append(passed)
            yield label, library.name, dtype, *cells, "ok" if passed else "FAILED"

    table(["Workload", "Library", "Type", "Kernel", "First call", "Warm", "Arrays only", "Off by", "Verdict"], rows())
    return all(verdicts)


def beside_peers():
    """Time the designs workload under `jit`, with a ridge of 0 for the solver that is written by hand."""
    import jax

    from layer import SOLVERS

    def row(dtype):
        work = in_dtype(WORKLOADS["designs"](), dtype)
        x, y = jax.numpy.asarray(work.x), jax.numpy.asarray(work.y)
        own = jax.jit(lambda x, y: xglm.fit(x, y, "binomial").coef)
        by_hand = jax.jit(lambda x, y: SOLVERS["peer"](x, y, 0.0))
        runs = {"xglm": lambda: own(x, y).block_until_ready(), "by hand": lambda: by_hand(x, y).block_until_ready()}
        if find_spec("glmax") and dtype == "float64":
            runs["glmax"] = peers.glmax(work, sizes={work.fits})[0][0]
        with jax.enable_x64(dtype == "float64"):
            rates = [f"{work.fits / took:,.0f}" for took in medians(runs, rounds=3).values()]
        return dtype, *rates, *[""] * (3 - len(rates))

    table(["Fits of 200 × 6 a second, in JAX", "xglm", "Newton's method by hand", "glmax"], map(row, AGREEMENT))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", metavar="TEXT", help='check the models whose label has this text; "" checks all')
    options = parser.parse_args(argv)
    try:
        import cupy

        describe(cupy)
    except Exception as error:
        print(f"There is no GPU that CuPy can use ({error}). Install xglm's extra cuda12 or cuda13.", file=sys.stderr)
        return 2
    libraries = [Library("CuPy", cupy.asarray), *other_libraries()]
    print(f"These see the card: {', '.join(library.name for library in libraries)}.\n")
    models = MODELS if options.only is None else [options.only]
    verdicts = [conforms(only, dtype) for only in models for dtype in AGREEMENT]
    warnings.simplefilter("ignore", xglm.FitWarning)
    verdicts.append(report(libraries))
    if libraries[-1].name == "JAX":
        beside_peers()
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
