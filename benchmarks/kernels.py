"""What compiling costs, and how near the kernels come to the machine's peak."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import workloads
from timing import machine_rates, medians, seconds, table
from xglm_backends.compiler.cache import calls
from xglm_backends.compiler.cpu import launch
from xglm_backends.compiler.ir.graph import Node
from xglm_backends.compiler.ir.schedule import Pass, Repeat, factors

SCRIPT = """
import json, sys, time, warnings, workloads
warnings.simplefilter("ignore")
work, took = getattr(workloads, sys.argv[1])(), []
for _ in range(int(sys.argv[2])):
    began = time.perf_counter()
    work.fit()
    took.append(time.perf_counter() - began)
print(json.dumps(took))
"""


def _process(name, calls, **variables):
    """The time of the whole script, and of each call in it."""
    began = time.perf_counter()
    command = [sys.executable, "-c", SCRIPT, name, str(calls)]
    output = subprocess.check_output(command, cwd=Path(__file__).parent, env=os.environ | variables)
    return time.perf_counter() - began, json.loads(output)


def first_calls():
    def extra(name, cache):
        took = _process(name, 4, XGLM_CACHE=cache)[1]
        return took[0] - np.median(took[1:])

    def once(name):
        with tempfile.TemporaryDirectory() as cache:
            extras = [extra(name, cache), extra(name, cache)]
            ways = ({"XGLM_CACHE": ""}, {"XGLM_CACHE": cache}, {"XGLM_ENGINE": "arrays"})
            return extras + [_process(name, 1, **variables)[0] for variables in ways]

    names = ("designs", "responses", "scan", "tall", "genes")
    table(
        ["Workload", "First call, extra", "In a later process", "Whole script, cold", "With the cache", "Arrays only"],
        ([name, *map(seconds, np.median([once(name) for _ in range(3)], axis=0))] for name in names),
    )


def _row_operations(steps):
    """The additions, multiplications and divisions for one row, outside loops and inside. Branches are left out."""
    outside = inside = 0
    for step in steps:
        if isinstance(step, Pass):
            outside += sum(isinstance(s, Node) and s.op in ("add", "sub", "mul", "div") for s in step.steps)
            outside += sum(len(factors(total)) for total in step.totals if total.op == "sum")
        elif isinstance(step, Repeat):
            inside += sum(_row_operations(step.body))
    return outside, inside


def share_of_peak():
    """The arithmetic on the rows that each fit needs, over the time of the whole public call."""

    def rows():
        for name in ("designs", "responses", "scan"):
            work = workloads.MAIN[name]()
            calls._kernel.cache_clear()
            with (
                mock.patch.object(launch, "emit", wraps=launch.emit) as emit,
                mock.patch.dict(os.environ, XGLM_CACHE=""),
            ):
                steps = work.fit().n_iter
            if emit.call_count > 1:  # Its early steps are in float32, for which the peak is another.
                continue
            outside, inside = _row_operations(emit.call_args.args[1].for_each_fit)
            rate = work.y.shape[-1] * np.sum(outside + inside * steps) / medians({name: work.fit})[name]
            peak = machine_rates()[0]
            yield name, f"{rate / 1e9:.0f}", f"{peak / 1e9:.0f}", f"{rate / peak:.0%}"

    table(["Workload", "GFLOP/s", "A large matrix product", "Share"], rows())
