"""Where speed could fall off: the next width or length, hard members, what follows a fit, and the first call.

python benchmarks/shapes.py [widths] [lengths] [hard] [after] [first] [peak]
"""

import os
import subprocess
import sys
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import grid
import workloads
import xglm
from timing import extra_megabytes, machine, machine_rates, medians, seconds, table

FIRST_CALL = """
import sys, time, warnings, numpy as np, grid
warnings.simplefilter("ignore")
work = grid.workload(sys.argv[1], int(sys.argv[2]), 1500, np.random.default_rng(0))
began = time.perf_counter(); work.fit(); between = time.perf_counter(); work.fit()
print(2 * between - began - time.perf_counter())
"""


def operations(work, fit):
    """A Gram matrix and a Cholesky factor for each Newton step, and five passes for η, the link and the score."""
    rows, size = work.y.shape[-1], fit.coef.shape[-1]
    return work.fits * (
        5 * rows * (4 * size + 60) + np.mean(fit.n_iter + 1) * (rows * size * (size + 2) + 2 * size**3 / 3)
    )


def rates(form, shapes):
    """The operations a second, for each pair of coefficients and rows."""
    works = {shape: grid.workload(form, *shape, np.random.default_rng(0)) for shape in shapes}
    times = medians({shape: work.fit for shape, work in works.items()}, rounds=5)
    return {shape: operations(work, work.fit()) / times[shape] for shape, work in works.items()}


def _rises(pairs):
    def rows():
        for form in grid.FORMS:
            rises = {pair: np.divide(*rates(form, pair).values()) for pair in pairs}
            yield form, *(f"{rise:.2f}" for rise in rises.values())

    table(["Rise in the cost of an operation", *(f"{a[1]:,} × {a[0]} to {b[1]:,} × {b[0]}" for a, b in pairs)], rows())


def widths():
    """Across the widths at which each form's arithmetic becomes loops, and some others."""
    _rises([((a, 400), (b, 400)) for a, b in (*pairwise(range(11, 16)), (16, 17))] + [((64, 900), (65, 900))])


def lengths():
    """Across the lengths at which rows are no longer stored, and no longer prepared at once."""
    _rises([((8, a), (8, b)) for a, b in ((14_000, 19_000), (65_536, 65_537), (120_000, 140_000))])


def hard():
    def batch(share):
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal((4000, 150, 12)), 1.0 * (rng.random((4000, 150)) < 0.5)
        some = rng.random(4000) < share
        y[some] = x[some, :, 0] > 0
        return partial(xglm.fit, x, y, "binomial")

    times = medians({share: batch(share) for share in (0, 0.25)}, rounds=5)
    rows = [(seconds(times[0]), seconds(times[0.25]), f"{times[0.25] / times[0]:.1f}×")]
    table(["4,000 logistic fits of 150 × 13", "With a quarter of them separated", "Ratio"], rows)


def after():
    work = workloads.tall(3_000_000, 10)
    fit, groups = work.fit(), np.random.default_rng(0).integers(100_000, size=len(work.y))
    runs = {
        "HC3": lambda: fit.robust("HC3").se,
        "Clustered errors": lambda: fit.robust("HC1", groups).se,
        "`prediction`": lambda: fit.prediction(work.x),
        "Standardized residuals": lambda: fit.residuals(standardized=True),
    }
    times, data = medians({"fit": work.fit} | runs, rounds=5), (work.x.nbytes + work.y.nbytes) / 1e6
    rows = ((k, f"{times[k] / times['fit']:.1f}×", f"{extra_megabytes(run) / data:.2f}×") for k, run in runs.items())
    table(["On 3,000,000 × 10", "Time, over the fit's", "Extra memory, over the data"], rows)


def first():
    def extra(form, size):
        command, variables = [sys.executable, "-c", FIRST_CALL, form, str(size)], os.environ | {"XGLM_CACHE": ""}
        return seconds(float(subprocess.check_output(command, cwd=Path(__file__).parent, env=variables)))

    sizes = (4, 10, 16, 40, 100)
    rows = ((form, *(extra(form, size) for size in sizes)) for form in grid.FORMS)
    table(["Extra on the first call", *(f"{size} coefficients" for size in sizes)], rows)


def peak():
    most, shapes = machine_rates()[0], [(6, 1000), (20, 1000), (50, 1000)]
    rows = ((form, *(f"{rate / most:.0%}" for rate in rates(form, shapes).values())) for form in grid.FORMS[:2])
    table(
        [f"Share of {most / 1e9:.0f} billion operations a second", *(f"{size} coefficients" for size, _ in shapes)],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xglm.FitWarning)
    print(machine())
    for part in (widths, lengths, hard, after, first, peak):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
