"""Runs the random campaign. Exits with 1 if a result is wrong, or if there are too many false alarms."""

import argparse
import faulthandler
import multiprocessing
import os
import sys
from collections import Counter
from functools import partial

from threadpoolctl import threadpool_limits

from campaign.cases import wide_shape
from campaign.judge import ERRORS, FALSE_ALARMS
from campaign.lasso import run_lasso_case
from campaign.run import run_case
from xglm_backends import named

HANG_SECONDS = 300
MOST_ALARMS = {"float64": 10, "float32": 60}  # In a million fits.
MOST_LASSO_ALARMS = 10_000  # Likewise. With more columns than rows, huge counts make a penalty too weak to converge.


def watched(options, seed):
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    convert = partial(named(options.backend).place, device=options.device)
    choices = {"shape": wide_shape(seed), "fits": 15 + seed % 4} if options.wide else {}
    result = (run_lasso_case if options.lasso else run_case)(seed, options.dtype, convert, **choices)
    faulthandler.cancel_dump_traceback_later()
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1_000_000)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--seed", type=int, default=0, help="of the first batch")
    parser.add_argument("--engine", choices=["arrays", "compiled"], default="arrays")
    parser.add_argument("--backend", choices=["numpy", "cupy", "torch"], default="numpy")
    parser.add_argument("--device", help="such as cuda:0")
    parser.add_argument("--wide", action="store_true", help="12 to 32 columns and up to 1,441 rows")
    parser.add_argument("--lasso", action="store_true", help="fits with lasso= and the points of paths")
    options, counts = parser.parse_args(), Counter()
    os.environ["XGLM_ENGINE"] = options.engine
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        results = pool.imap(
            partial(watched, options),
            range(options.seed, options.seed + options.fits // (10 if options.wide or options.lasso else 50) + 1),
        )
        while counts.total() < options.fits:
            found, faults = results.next(HANG_SECONDS + 10)
            counts += found
            print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
    print(
        f"{counts.total():,} fits in {options.dtype}:", ", ".join(f"{n:,} {kind}" for kind, n in counts.most_common())
    )
    alarms = sum(counts[kind] for kind in FALSE_ALARMS)
    millions = counts.total() / 1_000_000
    most = MOST_LASSO_ALARMS * millions if options.lasso else MOST_ALARMS[options.dtype] * max(1, millions)
    return int(any(counts[kind] for kind in ERRORS) or alarms > most)


if __name__ == "__main__":
    sys.exit(main())
