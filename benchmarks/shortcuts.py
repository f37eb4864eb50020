"""What each of the core's shortcuts is worth: the time of a workload without it, over the time with it.

python benchmarks/shortcuts.py [TEXT]    # only the shortcuts whose name has this text

A shortcut stays only if some workload takes 1.3 times as long without it.
"""

import math
import os
import sys
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, lru_cache, partial
from unittest import mock

import numpy as np

import grid
import lasso
import workloads
import xglm
from run import timed_fit
from timing import machine, medians, seconds, table
from xglm._api import passes
from xglm._execution import path, plan
from xglm._irls.least_squares import solve
from xglm_backends.compiler.cache import calls


def _variant(name, label):
    return next(work for own, work, _ in workloads.variants(name, workloads.MAIN[name]()) if own == label)


def _with(work, **options):
    return replace(work, options=work.options | options)


def _wide():
    return grid.workload("responses", 80, 2000, np.random.default_rng(0))


def _case_control(**options):
    work, holes = workloads.case_control(), {"missing_code": workloads.MISSING_CALL, "missing": "drop"}
    return partial(xglm.associate, work.x, work.candidates, work.y, "binomial", **holes, **options)


def _rare_variants():
    work = workloads.case_control()
    return partial(
        xglm.scan, work.x, work.candidates, work.y, "binomial", missing_code=workloads.MISSING_CALL, missing="drop"
    )


def _chunks(offset):
    """Counts in ten Parquet files, which every pass reads again."""
    import pandas as pd

    rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
    for k in range(10):
        frame = (
            pd.DataFrame(rng.standard_normal((100_000, 20))).add_prefix("x").assign(offset=rng.normal(-2, 0.5, 100_000))
        )
        frame.assign(y=rng.poisson(np.exp(frame.offset + frame.x0 / 2))).to_parquet(f"{folder.name}/{k}")

    def source():
        for k in range(10):
            frame = pd.read_parquet(f"{folder.name}/{k}")
            yield xglm.Chunk(frame.iloc[:, :20], frame.y, offset=frame.offset if offset else None)

    return partial(xglm.fit_chunks, source, "poisson")


CALLS = {
    **{name: lambda name=name: workloads.MAIN[name]().fit for name in workloads.MAIN},
    **{f"{name}, array code": lambda name=name: timed_fit(workloads.MAIN[name](), "arrays") for name in workloads.MAIN},
    "scan, a site with no cases": lambda: _variant("scan", "a site with no cases").fit,
    "wide responses": lambda: _wide().fit,
    "wide responses, array code": lambda: timed_fit(_wide(), "arrays"),
    "tall, probit": lambda: _with(workloads.tall(), link="probit").fit,
    "genes": lambda: workloads.genes().fit,
    "cells": lambda: workloads.cells().fit,
    "case-control": lambda: _case_control(firth="fallback"),
    "rare variants": _rare_variants,
    "a lasso path": lambda: lasso.Workload.of(8000, 400).fit,
    "its folds": lambda: lasso.Workload.of(2000, 300, folds=10).fit,
    "chunks": partial(_chunks, offset=False),
    "chunks with an offset": partial(_chunks, offset=True),
}


def _never(*_):
    return None


def _in_float64(*arguments, next_point=path.next_point):
    return next_point(*arguments[:-1], rough=False)


def _no_proposal(spec, subset, response, alpha, strengths, coef, wanted, rough, next_point=path.next_point):
    return next_point(spec, subset, response, alpha, strengths, coef, wanted & False, rough)


def _without_presolve(name):
    presolves = plan._presolves
    return {"_execution.plan._presolves": lambda *a: tuple(one for one in presolves(*a) if one.name != name)}


def _from_the_response(*arguments, **options):
    found = plan.plan_of(*arguments, **options)
    return found._replace(start=plan.StartFrom.RESPONSE)


def _newtons_step(spec, r_inverse, sums, _):
    return solve(spec, r_inverse, sums.score).change


class _Afterwards(passes._WithNullModel):
    """It lets the null model make passes of its own."""

    def __init__(self, rows, null_model):
        super().__init__(rows, null_model)
        self.map_reduce = rows.map_reduce

    def finish(self):
        del self.map_reduce
        return super().finish()


SCANS = ["scan", "case-control"]
TALL = ["tall", "tall, array code", "tall, probit"]
#: For each: what to replace in xglm to switch it off, and the calls that it has a part in.
SHORTCUTS = {
    "A scan starts without its candidate": ({"_execution.memory.plan_of": _from_the_response}, SCANS),
    "A scan's first step is of second order": ({"_irls.start._candidate_step": _newtons_step}, SCANS),
    "Separation by a scan's covariates": (_without_presolve("COVARIATES"), ["scan, a site with no cases"]),
    "Separation by a candidate's carriers": (_without_presolve("CARRIERS"), ["rare variants"]),
    "Separation by cells of dummy columns": (_without_presolve("CELLS"), ["cells"]),
    "Constant responses": (_without_presolve("CONSTANT"), ["genes"]),
    "Pairwise products of a shared design": (
        {f"{module}.has_pairs": _never for module in ("_problem.shared", "_problem.problem", "_execution.memory")},
        ["responses, array code", "scan, array code"],
    ),
    "A tall fit starts from a sample": ({"_execution.tall.fit_sample": _never}, TALL),
    "Wide fits take chord steps": (
        {"_irls.chords._FROM_COLUMNS": math.inf},
        ["wide responses", "wide responses, array code", "tall", "tall, array code"],
    ),
    "A path proposes its points": ({"_execution.path.next_point": _no_proposal}, ["a lasso path"]),
    "Its Gram matrices are in float32": ({"_execution.path.next_point": _in_float64}, ["a lasso path", "its folds"]),
    "Chunks start from the first": ({"_execution.tall.fit_sample": _never}, ["chunks"]),
    "The null model shares the passes": ({"_api.passes._WithNullModel": _Afterwards}, ["chunks with an offset"]),
}


def _without(replacements, call):
    """The call with those replacements, and with kernels of its own, since they are traced from what is replaced."""
    kernels = lru_cache(calls._kernel.__wrapped__)

    def run():
        with ExitStack() as patches:
            patches.enter_context(mock.patch.object(calls, "_kernel", kernels))
            for name, value in replacements.items():
                patches.enter_context(mock.patch(f"xglm.{name}", value))
            return call()

    return run


def rows(text):
    call_of = cache(lambda name: CALLS[name]())
    for shortcut, (replacements, names) in SHORTCUTS.items():
        for name in names if text in shortcut else ():
            times = medians({"with": call_of(name), "without": _without(replacements, call_of(name))}, rounds=5)
            yield shortcut, name, seconds(times["with"]), f"{times['without'] / times['with']:.2f}×"


if __name__ == "__main__":
    os.environ["XGLM_CACHE"] = ""  # A trace on disk would not see the replacements.
    warnings.simplefilter("ignore", xglm.FitWarning)
    print(machine())
    table(["Shortcut", "Workload", "With it", "Without it"], rows("".join(sys.argv[1:])))
