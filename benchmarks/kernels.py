"""What compiling costs."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from timing import seconds, table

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
