"""Poisson fits that are mostly factors, from a pandas frame through to standard errors, beside glum. Linux only."""

import json
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import workloads
from timing import medians, seconds, table

TROUBLES = ("no events", "nested", "both")


def by_xglm(frame):
    import xglm

    fit = xglm.fit_formula(
        f"claims ~ {' + '.join(frame.columns.drop(['claims', 'log_years']))}", frame, "poisson", offset="log_years"
    )
    return fit.coef, fit.se


def by_glum(frame):
    """By least-squares steps on categorical columns, which is its fastest way without a penalty."""
    from glum import GeneralizedLinearRegressor

    x, y, offset = frame.drop(columns=["claims", "log_years"]), frame.claims, frame.log_years.to_numpy()
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, solver="irls-ls", drop_first=True).fit(
        x, y, offset=offset
    )
    return np.r_[model.intercept_, model.coef_], model.std_errors(
        x, y, offset=offset, robust=False, dispersion=1.0, expected_information=True
    )


def _peak_megabytes(fitter, name, times=1):
    """Of a whole process that makes the frame and fits it."""
    command = [sys.executable, Path(__file__).name, fitter, name, str(times)]
    return f"{json.loads(subprocess.check_output(command, cwd=Path(__file__).parent)):.0f} MB"


def against_glum():
    races, harder, agreed = [], [], True
    for name, (rows, levels) in workloads.FACTORS.items():
        frame, kept = workloads.policies(rows, levels), []
        times = medians(
            {"xglm": partial(by_xglm, frame), "glum": lambda f=frame, k=kept: k.append(by_glum(f))}, rounds=3
        )
        (coef, se), (peer_coef, peer_se) = by_xglm(frame), kept[0]
        error = max(np.max(np.abs(coef - peer_coef) / se), np.max(np.abs(peer_se / se - 1)))
        cells = [f"{seconds(times[fitter])}, {_peak_megabytes(fitter, name)}" for fitter in times]
        races.append([name, *cells, f"{times['glum'] / times['xglm']:.1f}×", f"{error:.0e}"])
        frames = {"plain": frame} | {trouble: workloads.policies(rows, levels, trouble) for trouble in TROUBLES}
        frames["larger"] = workloads.policies(10 * rows, levels)
        times = medians({key: partial(by_xglm, own) for key, own in frames.items()}, rounds=3)
        ratios = [f"{times[key] / times['plain']:.1f}×" for key in (*TROUBLES, "larger")]
        harder.append([name, *ratios, _peak_megabytes("xglm", name, 10)])
        agreed = agreed and error < 0.02
    table(["Workload", "xglm", "glum", "Ratio", "Disagreement"], races)
    table(["Workload", "Levels with no events", "A nested factor", "Both", "Ten times the rows", "Its memory"], harder)
    return agreed


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, levels = workloads.FACTORS[sys.argv[2]]
    {"xglm": by_xglm, "glum": by_glum}[sys.argv[1]](workloads.policies(rows * int(sys.argv[3]), levels))
    # getrusage would report the peak of the parent.
    print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3)
