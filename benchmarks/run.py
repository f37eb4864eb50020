"""xglm beside its peers. Prints Markdown tables; exits 1 if two fitters disagree.

python benchmarks/run.py [peers] [cliffs] [growth] [compiles] [counts] [genes] [factors] [limits] [first]
    [--backend NAME ...] [--chart FILE]
"""

import argparse
import importlib
import sys
import time
import warnings
from dataclasses import replace

import numpy as np

import factors
import genomics
import kernels
import peers
import workloads
import xglm
from timing import extra_megabytes, machine, machine_rates, medians, seconds, table
from xglm_backends import backend_of

BACKENDS = ["numpy", "arrays", "jax", "torch", "cupy"]
AGREEMENT = 0.01  # In standard errors. The peers stop sooner than xglm does.


def timed_fit(work, backend):
    """The public call through to coef, se and deviance. The data are already on the device.

    The backend "arrays" is NumPy without kernels.
    """
    if backend == "arrays":
        work, backend = replace(work, options=work.options | {"engine": "arrays"}), "numpy"
    library = importlib.import_module(backend)
    if backend == "jax":
        library.config.update("jax_enable_x64", True)
    placed = work.converted(library.numpy.asarray if backend == "jax" else library.asarray)

    def run():
        fit = placed.fit()
        return [backend_of(result).to_numpy(result) for result in (fit.coef, fit.se, fit.deviance)][:2]

    return run


def disagreement(got, wanted):
    coef, se = (np.atleast_2d(values)[: len(np.atleast_2d(got[0]))] for values in wanted)
    return max(np.max(np.abs(got[0] - coef) / se), 0 if got[1] is None else np.max(np.abs(got[1] / se - 1)))


def race(work, backends, rivals):
    """The time of each fitter for the whole workload, the first call's time, and the worst disagreement."""
    runs, shares, first = {backend: timed_fit(work, backend) for backend in backends}, {}, {}
    for name in rivals:
        versions, done = peers.PEERS[name](work)
        if isinstance(versions, list):
            trial = medians(dict(enumerate(versions)), rounds=2)
            versions = versions[min(trial, key=trial.get)]
        runs[name], shares[name] = versions, work.fits / done
    wanted, worst = timed_fit(work, "numpy")(), {}
    for name, run in runs.items():
        began = time.perf_counter()
        got = run()
        first[name], worst[name] = time.perf_counter() - began, disagreement(got, wanted)
    return {name: took * shares.get(name, 1) for name, took in medians(runs).items()}, first, worst


def against_peers(backends, chart):
    results, compiles, worst = {}, {}, {}
    for name, make in workloads.MAIN.items():
        results[name], first, worst[name] = race(make(), backends, peers.PEERS)
        compiles[name] = first.get("jax", np.nan) - results[name].get("jax", np.nan)
    fitters = [*backends, *peers.PEERS]
    table(
        ["Workload", *(f"xglm {b}" for b in backends), *peers.PEERS],
        ([n, *(seconds(t[f]) for f in fitters)] for n, t in results.items()),
    )
    rows = []
    for name, times in results.items():
        best = min(peers.PEERS, key=times.get)
        ratios = [f"{times[best] / times[b]:.1f}×" for b in backends]
        loop = f"{times['statsmodels'] / times[backends[0]]:.1f}×"
        rows.append([name, best, *ratios, loop, seconds(compiles[name]), f"{max(worst[name].values()):.0e}"])
    table(
        [
            "Workload",
            "Fastest peer",
            *backends,
            f"{backends[0]} against statsmodels",
            "JAX compile",
            "Worst disagreement",
        ],
        rows,
    )
    if chart:
        draw(results, backends, chart)
    return all(error < AGREEMENT for errors in worst.values() for error in errors.values())


def draw(results, backends, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(results), figsize=(12, 2.8), sharey=True, layout="constrained")
    for axes, (name, times) in zip(panels, results.items(), strict=True):
        labels = [f"xglm {fitter}" if fitter in backends else fitter for fitter in times]
        rates = [min(times.values()) / took for took in times.values()]
        bars = axes.barh(labels, rates, color=["C0" if fitter in backends else "0.7" for fitter in times])
        axes.bar_label(bars, map(seconds, times.values()), padding=2, fontsize=8)
        axes.set(title=name, xlim=(0, 1.45), xticks=[])
    panels[0].invert_yaxis()
    figure.supxlabel("A longer bar is faster. The labels are the times.", fontsize=9)
    figure.savefig(path, dpi=100)


def cliffs(backends):
    def rows():
        for name in ("designs", "responses", "scan", "tall"):
            plain = workloads.MAIN[name]()
            for label, work, bounded in workloads.variants(name, plain):
                cells = []
                for backend in backends:
                    if backend == "jax" and name == "tall":
                        cells.append("")
                        continue
                    times = medians({"plain": timed_fit(plain, backend), "other": timed_fit(work, backend)}, rounds=3)
                    ratio = times["other"] / times["plain"]
                    cells.append(f"{ratio:.1f}×{' (over 3)' * (bounded and ratio > 3)}")
                yield name, label, *cells

    table(["Workload", "Variant", *(f"{backend}, against plain" for backend in backends)], rows())


def growth():
    def rows():
        for name, size in {"designs": 10_000, "responses": 20_000, "scan": 2_000, "tall": 1_000_000}.items():
            small, large = workloads.MAIN[name](size), workloads.MAIN[name](10 * size)
            times = medians({"small": small.fit, "large": large.fit}, rounds=3)
            yield (
                name,
                f"{times['large'] / times['small']:.1f}×",
                *(f"{extra_megabytes(w.fit):.0f} MB" for w in (small, large)),
            )

    table(["Workload", "Time at ten times the size", "Extra memory", "At ten times the size"], rows())


def compiles():
    """JAX's first call less its second."""

    def took(work):
        run, times = timed_fit(work, "jax"), [time.perf_counter()]
        importlib.import_module("jax").clear_caches()
        for _ in range(2):
            run()
            times.append(time.perf_counter())
        return seconds(2 * times[1] - times[0] - times[2])

    sizes = {"designs": 10_000, "responses": 20_000, "scan": 2_000}
    rows = ([name, *(took(workloads.MAIN[name](k * size)) for k in (1, 10))] for name, size in sizes.items())
    table(["Workload", "JAX compile", "At ten times the fits"], rows)


def counts(backends):
    times, _, worst = race(workloads.negative_binomial(), backends, ["statsmodels"])
    rows = (
        [name, seconds(took), f"{times['statsmodels'] / took:.0f}×", f"{worst[name]:.0e}"]
        for name, took in times.items()
    )
    table(["Negative binomial", "Time", "Against statsmodels", "Disagreement"], rows)
    return max(worst.values()) < AGREEMENT


def limits():
    """How long the Gram matrices would take at the rate of a large product, and the data at that of memory."""
    flops, bandwidth = machine_rates()
    print(f"\nTwo threads multiply at {flops / 1e9:.0f} GFLOP/s and read {bandwidth / 1e9:.0f} GB/s.")

    def rows():
        for name in ("designs", "responses", "scan", "tall"):
            work = workloads.MAIN[name]()
            size, took = work.fit().coef.shape[-1], medians({name: work.fit})[name]
            gram = work.fits * work.y.shape[-1] * size * (size + 1) / flops
            reading = sum(a.nbytes for a in (work.x, work.y, work.candidates) if a is not None) / bandwidth
            yield name, seconds(took), seconds(gram), seconds(reading), f"{took / (gram + reading):.0f}×"

    table(
        ["Workload", "xglm", "One Gram matrix for each fit", "One read of the data", "xglm over their sum"],
        rows(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["peers", "cliffs", "growth", "compiles", "counts", "genes", "factors", "limits", "first"],
    )
    parser.add_argument("--backend", nargs="+", default=BACKENDS[:3], choices=BACKENDS)
    parser.add_argument("--chart", help="where to save a chart of the comparison")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xglm.FitWarning)
    parts = {
        "peers": lambda: against_peers(options.backend, options.chart),
        "cliffs": lambda: cliffs(options.backend),
        "growth": growth,
        "compiles": compiles,
        "counts": lambda: counts(options.backend),
        "genes": genomics.against_the_field,
        "factors": factors.against_glum,
        "limits": limits,
        "first": kernels.first_calls,
    }
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown parts: {', '.join(unknown)}")
    print(machine())
    return int(False in [parts[part]() for part in options.parts])


if __name__ == "__main__":
    sys.exit(main())
