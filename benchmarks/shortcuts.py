"""What each of the core's shortcuts is worth: the time of a workload without it, over the time with it.

python benchmarks/shortcuts.py [TEXT]    # only the shortcuts whose name has this text

A shortcut stays only if some workload takes 1.3 times as long without it.
"""

import math
import os
import sys
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, lru_cache, partial
from unittest import mock

import numpy as np

import workloads
import xglm
from run import timed_fit
from timing import machine, medians, seconds, table
from xglm._execution import tall
from xglm_backends.compiler.cache import calls


def _variant(name, label):
    return next(work for own, work, _ in workloads.variants(name, workloads.MAIN[name]()) if own == label)


def _with(work, **options):
    return replace(work, options=work.options | options)


def _case_control(**options):
    work, holes = workloads.case_control(), {"missing_code": workloads.MISSING_CALL, "missing": "drop"}
    return partial(xglm.associate, work.x, work.candidates, work.y, "binomial", **holes, **options)


def _chunks(offset):
    work = workloads.tall(2_000_000, 21)
    offsets = np.split(np.random.default_rng(0).normal(0, 0.3, len(work.y)), 10) if offset else [None] * 10
    parts = list(zip(np.split(work.x, 10), np.split(work.y, 10), offsets, strict=True))

    def source():  # Copying stands in for reading a file, which would cost more.
        return (xglm.Chunk(x.copy(), y.copy(), offset=own) for x, y, own in parts)

    return partial(xglm.fit_chunks, source, "binomial")


def _dask_batch():
    import dask.array as da

    work = workloads.tall(200_000, 10)
    x = da.random.default_rng(0).standard_normal(work.x.shape, chunks=(50_000, -1))  # Made anew at each pass.
    y = np.random.default_rng(0).random((16, len(work.y))) < 0.4
    return partial(xglm.fit, x, da.from_array(y, (2, 50_000)), "binomial")


CALLS = {
    **{name: lambda name=name: workloads.MAIN[name]().fit for name in workloads.MAIN},
    **{f"{name}, array code": lambda name=name: timed_fit(workloads.MAIN[name](), "arrays") for name in workloads.MAIN},
    **{f"{name}, JAX": lambda name=name: timed_fit(workloads.MAIN[name](), "jax") for name in ("designs", "responses")},
    "logistic responses": lambda: replace(work := workloads.responses(), family="binomial", y=work.y > 2).fit,
    "responses, p = 16": lambda: workloads.responses(size=16).fit,
    "responses, p = 30": lambda: workloads.responses(5_000, 30).fit,
    "responses, 1% all zeros": lambda: _variant("responses", "1% slow (separated)").fit,
    "scan, a site with no cases": lambda: _variant("scan", "a site with no cases").fit,
    "tall, probit": lambda: _with(workloads.tall(), link="probit").fit,
    "tall, p = 15": lambda: workloads.tall(3_000_000, 15).fit,
    "genes": lambda: workloads.genes().fit,
    "cells": lambda: workloads.cells().fit,
    "case-control": lambda: _case_control(firth="fallback"),
    "case-control, no fallback": _case_control,
    "case-control, all Firth": lambda: _case_control(firth=True),
    "chunks": partial(_chunks, offset=False),
    "chunks with an offset": partial(_chunks, offset=True),
    "a Dask batch": _dask_batch,
}


def _never(*_):
    return None


def _only_in_float64(spec, *arguments, fit_sample=tall.fit_sample):
    return None if spec.bits == 32 else fit_sample(spec, *arguments)


class _Afterwards:
    """In the place of `Escort`, it lets the second computation make passes of its own."""

    def __init__(self, rows, passenger):
        self.map_reduce, self.finish = rows.map_reduce, partial(passenger, rows)


def _one_by_one(searches, answer):
    return [search(lambda request: answer(request)[0]) for search in searches]


SCANS = ["scan", "scan, array code", "case-control", "case-control, all Firth"]
TALL = ["tall", "tall, array code", "tall, probit", "tall, p = 15"]
#: For each: what to replace in xglm to switch it off, and the calls that it has a part in.
SHORTCUTS = {
    "Early steps in float32": (
        {"_execution.engine._FEWEST_FOR_TWO": math.inf},
        ["responses", "logistic responses", "responses, p = 16", "case-control"],
    ),
    "A scan starts without its candidate": ({"_execution.rounds._start_without_candidate": _never}, SCANS),
    "A scan's first step is of second order": ({"_irls.start.skew_of": _never}, SCANS),
    "A scan's second step reuses the factor": ({"_irls.start.after_chord_step": lambda _, coef, *__: coef}, SCANS[:1]),
    "Separation by a scan's covariates": (
        {"_execution.rounds.may_share_a_limit": _never},
        ["scan, a site with no cases"],
    ),
    "Separation by a candidate's carriers": (
        {"_execution.scans.carriers_can_separate": _never, "_genomics.candidates.carriers_can_separate": _never},
        ["case-control", "case-control, no fallback"],
    ),
    "Separation by cells of dummy columns": ({"_execution.rounds.cells_of": _never}, ["cells"]),
    "Constant responses": (
        {"_execution.blocks.can_be_constant": _never, "_execution.rounds.can_be_constant": _never},
        ["genes", "responses, 1% all zeros"],
    ),
    "Pairwise products of a shared design": (
        {f"{module}.has_pairs": _never for module in ("_problem.shared", "_problem.problem", "_execution.rounds")},
        ["responses, array code", "scan, array code", "responses, p = 30"],
    ),
    "A tall fit starts from a sample": ({"_execution.tall.fit_sample": _never}, TALL),
    "A tall fit's steps reuse a factor": ({"_execution.tall._CHORD_FROM_COLUMNS": math.inf}, TALL),
    "That factor is in float32": ({"_execution.tall.fit_sample": _only_in_float64}, TALL),
    "Chunks start from the first": ({"_execution.passes.fit_sample": _never}, ["chunks"]),
    "The null fit shares the passes": ({"_api.passes.Escort": _Afterwards}, ["chunks", "chunks with an offset"]),
    "A Dask batch shares the passes": ({"_api.dask_fit.in_lockstep": _one_by_one}, ["a Dask batch"]),
    "JAX's compiled calls run side by side": (
        {"_backends.jax.backend.JaxBackend.lanes": lambda *_: 1},
        ["designs, JAX", "responses, JAX"],
    ),
}


def _without(replacements, call):
    """The call with those replacements, and with kernels of its own, since they are traced from what is replaced."""
    kernels = lru_cache(calls._kernel.__wrapped__)

    def run():
        with ExitStack() as patches:
            patches.enter_context(mock.patch.object(calls, "_kernel", kernels))
            for name, value in replacements.items():
                patches.enter_context(mock.patch(f"xglm{'.' * (not name.startswith('_backends'))}{name}", value))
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
