"""Times logistic lasso paths beside glmnet, adelie and glum, and at ten times the rows and the columns."""

import argparse
import tempfile
import warnings
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import xglm
from programs import SERVER, installed, served
from timing import extra_megabytes, machine, medians, seconds, table

PENALTIES = 60

GLMNET = """suppressMessages(library(glmnet))
read <- function(name) readBin(name, "double", file.size(name) / 8)
x <- matrix(read("x"), {rows}, byrow = TRUE); y <- matrix(read("y"), {rows}); lambda <- read("penalties")
one <- function(y) {{
  if ({folds} == 0) return(glmnet(x, y, "binomial", lambda = lambda))
  cv.glmnet(x, y, family = "binomial", lambda = lambda, foldid = (seq_along(y) - 1) %% {folds} + 1)$glmnet.fit
}}
run <- function() apply(y, 2, function(own) tail(deviance(one(own)), 1))
"""
ADELIE = """import sys, adelie, numpy as np
x, y = np.fromfile("x").reshape({rows}, -1), np.fromfile("y").reshape(-1, {rows})
def fit(x, y):
    x = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))
    options = dict(lmda_path=np.fromfile("penalties"), early_exit=False, progress_bar=False)
    state = adelie.grpnet(x, adelie.glm.binomial(y), **options)
    eta = x @ state.betas[-1].toarray()[0] + state.intercepts[-1]
    return 2 * np.sum(np.logaddexp(0, eta) - y * eta)
def run():
    for kept in (np.arange({rows}) % {folds} != fold for fold in range({folds})):
        fit(x[kept], y[0, kept])
    return [fit(x, own) for own in y]
np.savetxt("answer", run())
print(flush=True)
for _ in sys.stdin:
    run()
    print(flush=True)
"""


class Workload(NamedTuple):
    x: np.ndarray
    y: np.ndarray  #: (responses, rows)
    penalties: np.ndarray
    folds: int

    @classmethod
    def of(cls, rows, columns, responses=1, folds=0, last=None):
        """Any two columns have a correlation of 0.2, and twenty of them matter."""
        rng = np.random.default_rng(31)
        x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) / 2
        y = rng.logistic(size=(responses, rows)) < rng.normal(0, 0.4, (responses, 20)) @ x[:, :20].T
        return cls(x, 1.0 * y, np.geomspace(0.15, last or (0.01 if columns > rows else 0.002), PENALTIES), folds)

    def fit(self):
        folds = np.arange(len(self.x)) % self.folds if self.folds else None
        return xglm.fit_path(self.x, self.y, "binomial", penalties=self.penalties, folds=folds)


WORKLOADS = {
    "8,000 × 400": (8000, 400),
    "300 × 15,000": (300, 15_000),
    "2,000 × 300, ten folds": (2000, 300, 1, 10),
    "100 responses on 400 × 120": (400, 120, 100),
}


@contextmanager
def in_its_own_process(program, script, work):
    """Give a function that fits the paths, and the deviance at the end of each."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("x", "y", "penalties"):
            getattr(work, name).tofile(Path(folder, name))
        Path(folder, "task").write_text(script)
        with served([program, "task"], folder) as run:
            yield run, np.loadtxt(Path(folder, "answer"))


def glum(work):
    from glum import GeneralizedLinearRegressor

    def fit(x, y):
        options = {"alpha": work.penalties.tolist(), "alpha_search": True, "scale_predictors": True}
        model = GeneralizedLinearRegressor(family="binomial", l1_ratio=1, **options).fit(x, y)
        eta = x @ model.coef_path_[-1] + model.intercept_path_[-1]
        return 2 * np.sum(np.logaddexp(0, eta) - y * eta)

    def run():
        for kept in (np.arange(len(work.x)) % work.folds != fold for fold in range(work.folds)):
            fit(work.x[kept], work.y[0, kept])
        return np.array([fit(work.x, own) for own in work.y])

    return run, run()


def beside_peers(label, options):
    work = Workload.of(*WORKLOADS[label])
    sizes, peers = {"rows": len(work.x), "folds": work.folds}, {}
    with ExitStack() as stack:
        if installed("glmnet"):
            peers["glmnet"] = stack.enter_context(in_its_own_process("Rscript", GLMNET.format(**sizes) + SERVER, work))
        if options.adelie:
            peers["adelie"] = stack.enter_context(in_its_own_process(options.adelie, ADELIE.format(**sizes), work))
        if find_spec("glum") and not options.no_glum:
            peers["glum"] = glum(work)
        took = medians({"xglm": work.fit} | {name: run for name, (run, _) in peers.items()})
    deviance = work.fit().deviance[:, -1]
    cells = {name: f"{seconds(took[name])}, {took[name] / took['xglm']:.2f}×" for name in peers}
    apart = max((np.abs(answer / deviance - 1).max() for _, answer in peers.values()), default=np.nan)
    return label, seconds(took["xglm"]), *(cells.get(name, "") for name in ("glmnet", "adelie", "glum")), f"{apart:.0e}"


def growth(label):
    """The penalties stay as they are, so more columns also mean more active ones."""
    rows, columns, *rest = WORKLOADS[label]
    plain = Workload.of(rows, columns, *rest)
    works = [
        plain,
        *(
            Workload.of(*shape, *rest, last=plain.penalties[-1])
            for shape in ((10 * rows, columns), (rows, 10 * columns))
        ),
    ]
    took = medians(dict(enumerate(work.fit for work in works)), rounds=3)
    active = [np.count_nonzero(work.fit().coef[0, -1, 1:]) for work in works]
    return label, *(
        f"{took[k] / took[0]:.1f}×, {active[k]:,}, {extra_megabytes(works[k].fit):.0f} MB" for k in range(3)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter with adelie, which needs an older NumPy")
    parser.add_argument("--no-glum", action="store_true", help="leave out the slowest peer")
    parser.add_argument("--no-growth", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    header = ["Workload", "xglm", "glmnet", "adelie", "glum", "Last deviances differ by"]
    table(header, (beside_peers(label, options) for label in WORKLOADS))
    if not options.no_growth:
        header = ["Time, active columns, extra memory", "As it is", "Ten times the rows", "Ten times the columns"]
        table(header, map(growth, list(WORKLOADS)[:2]))


if __name__ == "__main__":
    main()
