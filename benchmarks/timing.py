"""Timing and memory, for machines whose speed drifts."""

import os
import platform
import re
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits


def medians(runs, rounds=7):
    """The warm median time of each function. They take turns, so that a slow spell hits all alike."""
    first = {name: _time(run, 1) for name, run in runs.items()}
    repeats = {name: max(1, int(0.1 / _time(run, 1))) if first[name] < 5 else 1 for name, run in runs.items()}
    times = {name: [] for name in runs}
    for turn in range(rounds):
        for name, run in runs.items():
            if turn == 0 or times[name][0] < (5 if turn < 3 else 1):  # The slowest get fewer turns.
                time.sleep(0.15)  # Another library's threads may still be spinning.
                if (times[name] or [first[name]])[0] < 0.6:
                    _time(run, repeats[name])  # Warm the processor and its caches again.
                times[name].append(_time(run, repeats[name]))
    return {name: float(np.median(values)) for name, values in times.items()}


def _time(run, repeats):
    began = time.perf_counter()
    for _ in range(repeats):
        run()
    return (time.perf_counter() - began) / repeats


def extra_megabytes(run):
    """The peak of what NumPy and Python allocate during `run`, less what its result holds."""
    tracemalloc.start()
    result = run()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return (peak - held) / 1e6


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s" if value < 100 else f"{value:.0f} s"


def machine():
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    kernels = {library["architecture"] for library in threadpool_info() if "architecture" in library}
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, BLAS kernel {', '.join(kernels)}, NumPy {np.__version__}"


def machine_rates():
    """On two threads: the operations a second of a large matrix product, and the bytes a second read from memory."""
    square, stream = np.ones((1500, 1500)), np.ones((2, 25_000, 1000))
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        runs = {
            "product": lambda: list(pool.map(square.dot, [square.copy(), square.copy()])),
            "memory": lambda: list(pool.map(lambda half: half.dot(square[0, :1000]), stream)),
        }
        took = medians(runs)
    return 4 * 1500**3 / took["product"], stream.nbytes / took["memory"]


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
