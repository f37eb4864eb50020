"""Speed at every shape: the faster peer's time over xglm's, on a grid of widths and lengths.

python benchmarks/grid.py [--seed N] [--picture docs/grid.png] [--no-glmax]

Each cell's shape is drawn from its range. The batch is sized so that the peers take a few tenths of a second.
"""

import argparse
import warnings
from itertools import pairwise, product

import numpy as np
from scipy.special import expit

import peers
import xglm
from timing import machine, medians, seconds, table
from workloads import Workload

FORMS = ("designs", "responses", "scan")
WIDTHS = (2, 6, 14, 30, 65, 101)
LENGTHS = (20, 200, 3_000, 40_000, 300_001)
WORK = 2e7  # Of a batch, in rows times (coefficients + 6), and less where the Gram matrix dominates.
SHARED_GAIN = 3  # On a shared design, batched Newton gets through so many times as much.
FEWEST_FITS = 8
GLMAX_BLOCK = 200_000  # Numbers in the designs that it fits at a time, so that they stay in the cache.
MOST_NUMBERS = 5e7  # In the designs of a batch, as the peers hold them.


def workload(form, size, rows, rng):
    """Logistic designs and scans, and Poisson responses. No fit is near separation."""
    work = WORK * (SHARED_GAIN if form == "responses" else 1)
    fits = max(FEWEST_FITS, int(work / ((rows + 2 * size) * (size + 6) * (1 + size / 60))))
    x = rng.standard_normal((*[fits] * (form == "designs"), rows, size - 1 - (form == "scan")))
    coef = rng.standard_normal((1 if form == "scan" else fits, x.shape[-1])) / 2 / np.sqrt(size)
    eta = (x @ coef[..., None])[..., 0] if form == "designs" else coef @ x.T
    if form == "responses":
        return Workload("poisson", x, rng.poisson(np.exp(1 + eta)).astype(float))
    y = (rng.random(eta.shape) < expit(eta)).astype(float)
    if form == "designs":
        return Workload("binomial", x, y)
    return Workload("binomial", x, y[0], rng.binomial(2, 0.3, (fits, rows)).astype(np.int8))


def batched_newton(work):
    """What a user would write in NumPy: Newton's method on the whole batch, with no safeguards."""
    x = np.concatenate([np.ones((*work.x.shape[:-1], 1)), work.x], axis=-1)
    if work.candidates is not None:
        x = np.concatenate([np.broadcast_to(x, (work.fits, *x.shape)), work.candidates[..., None]], axis=-1)
    size, y = x.shape[-1], np.broadcast_to(work.y, (work.fits, x.shape[-2]))
    paired = x.ndim == 2 and work.fits > size and x.size * size <= MOST_NUMBERS
    pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1) if paired else None
    coef = np.zeros((work.fits, size))
    coef[:, 0] = np.log(y.mean(axis=1)) if work.family == "poisson" else 0
    for _ in range(25):
        eta = coef @ x.T if x.ndim == 2 else (x @ coef[..., None])[..., 0]
        mean = np.exp(eta) if work.family == "poisson" else expit(eta)
        weights = mean if work.family == "poisson" else mean * (1 - mean)
        gram = (weights @ pairs).reshape(-1, size, size) if paired else (x.mT * weights[:, None, :]) @ x
        score = (y - mean) @ x if x.ndim == 2 else ((y - mean)[:, None, :] @ x)[:, 0]
        step = np.linalg.solve(gram, score[..., None])[..., 0]
        coef += step
        if np.abs(step).max() < 1e-6:
            break
    return coef, np.sqrt(np.linalg.inv(gram).diagonal(0, 1, 2))


def cell(form, widths, lengths, rng, with_glmax):
    """Return the shape, xglm's time and the faster peer's. A cell that has no shape of a sensible size gives None."""
    size = int(rng.integers(*widths))
    # Fewer rows would separate some fits, which the peers cannot finish.
    least, most = max(lengths[0], (4 if form == "responses" else 12) * size + 20 * (form != "responses")), lengths[1]
    most = min(most, MOST_NUMBERS / FEWEST_FITS / size)
    if least >= most:
        return None
    rows = int(np.exp(rng.uniform(np.log(least), np.log(most))))
    work = workload(form, size, rows, rng)
    fit, (coef, se) = work.fit(), batched_newton(work)
    assert np.all(np.abs(fit.coef - coef)[fit.converged] < 1e-3 * se[fit.converged])
    runs = [work.fit, lambda: batched_newton(work)]
    if with_glmax and form != "responses":  # On a shared design, batched Newton is far the faster.
        runs.append(peers.glmax(work, sizes={min(work.fits, max(1, GLMAX_BLOCK // (rows * size)))})[0][0])
    own, *others = medians(dict(enumerate(runs)), rounds=3).values()
    return (work.fits, rows, size), own, min(others)


def draw(ratios, path):
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    figure, axes = plt.subplots(1, len(FORMS), figsize=(11, 3.4), sharey=True, layout="constrained")
    for axis, form, values in zip(axes, FORMS, ratios, strict=True):
        image = axis.imshow(values, norm=LogNorm(1, 30), cmap="YlGn", origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            axis.text(column, row, "" if np.isnan(value) else f"{value:.1f}", ha="center", va="center")
        axis.set(title=form, xlabel="rows")
        axis.set_xticks(range(len(LENGTHS) - 1), [f"{a:,} to\n{b - 1:,}" for a, b in pairwise(LENGTHS)])
    axes[0].set_yticks(range(len(WIDTHS) - 1), [f"{a} to {b - 1}" for a, b in pairwise(WIDTHS)])
    axes[0].set_ylabel("coefficients")
    figure.colorbar(image, ax=axes, label="the faster peer's time over xglm's")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture")
    parser.add_argument("--no-glmax", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xglm.FitWarning)
    if not arguments.no_glmax:
        import jax

        jax.config.update("jax_enable_x64", True)
    ratios = np.full((len(FORMS), len(WIDTHS) - 1, len(LENGTHS) - 1), np.nan)

    def rows():
        cells = product(enumerate(FORMS), enumerate(pairwise(WIDTHS)), enumerate(pairwise(LENGTHS)))
        for (i, form), (j, widths), (k, lengths) in cells:
            rng = np.random.default_rng([arguments.seed, i, j, k])
            if found := cell(form, widths, lengths, rng, not arguments.no_glmax):
                shape, own, peer = found
                ratios[i, j, k] = peer / own
                yield form, *(f"{length:,}" for length in shape), seconds(own), seconds(peer), f"{peer / own:.1f}×"

    print(machine())
    table(["Form", "Fits", "Rows", "Coefficients", "xglm", "The faster peer", "Ratio"], rows())
    if arguments.picture:
        draw(ratios, arguments.picture)


if __name__ == "__main__":
    main()
