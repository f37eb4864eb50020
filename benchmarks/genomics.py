"""Genes and variants, beside the field's own tools."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtr

import programs
import workloads
import xglm
from timing import extra_megabytes, medians, seconds, table


def known_theta():
    work = workloads.genes()
    with programs.in_r("edgeR fit", work) as (peer, deviance):
        times = medians({"xglm": work.fit, "peer": peer})
    error = np.max(np.abs(work.fit().deviance - deviance))
    return times, f"Deviances within {error:.0e}", error < 0.01


def thinned_genes():
    work, rng = workloads.genes(), np.random.default_rng(0)
    changed = np.where(rng.random((work.fits, 1)) < 0.15, rng.uniform(0.2, 1, (work.fits, 1)), 1) ** work.x[:, -1]
    return replace(work, y=rng.binomial(work.y, changed))


def analysis(make):
    work = make()
    offset = work.options["offset"]

    def run():
        theta = xglm.estimate_dispersion(work.x, work.y, offset=offset).theta
        return xglm.fit(work.x, work.y, xglm.NegativeBinomial(theta), offset=offset).test(-1).statistic

    with programs.in_r("edgeR analysis", work) as (peer, ratio):
        times = medians({"xglm": run, "peer": peer}, rounds=3)
    shared = np.intersect1d(*(np.argsort(-values)[:1000] for values in (run(), ratio))).size / 1000
    return times, f"{shared:.0%} of the top 1,000 genes shared", shared >= 0.85


def cells():
    work = workloads.cells()
    with programs.in_r("glmGamPoi fit", work) as (peer, answer):
        times = medians({"xglm": work.fit, "peer": peer})
    fit = work.fit()
    error = np.nanquantile(np.abs(fit.coef - answer[:, 1:])[fit.converged] / fit.se[fit.converged], 0.99)
    return times, f"99% of coefficients within {error:.0e} standard errors", error < 0.05


def _case_control(work):
    options = {"firth": "fallback", "missing_code": workloads.MISSING_CALL, "missing": "drop"}
    options = options if work.candidates.min() < 0 else {"firth": "fallback"}
    return xglm.associate(work.x, work.candidates, work.y, "binomial", **options)


def _score(test, work):
    return xglm.associate(work.x, work.candidates, work.y, "binomial", test=test)


def case_control(make):
    work = make()
    with programs.plink2(work) as (peer, (coef, se, firth)):
        times = medians({"xglm": lambda: _case_control(work), "peer": peer}, rounds=3)
    found = _case_control(work)
    error, same = np.nanmax(np.abs(found.coef - coef) / se), np.mean(found.firth == firth)
    return times, f"Coefficients within {error:.0e} standard errors; Firth alike for {same:.1%}", error < 0.01


def _linear(work):
    return xglm.associate(work.x, work.candidates, work.y)


def linear():
    work = workloads.traits()

    def by_hand():
        basis = np.linalg.qr(np.column_stack([np.ones(len(work.x)), work.x]))[0]
        traits, variants = (a - a @ basis @ basis.T for a in (work.y[:, 0], work.candidates.astype(float)))
        r = traits @ variants.T / np.outer(np.linalg.norm(traits, axis=1), np.linalg.norm(variants, axis=1))
        df = len(basis) - basis.shape[1] - 1
        return 2 * stdtr(df, -np.abs(r) * np.sqrt(df / (1 - r * r)))

    error = np.max(np.abs(_linear(work).p_value / by_hand() - 1))
    return medians({"xglm": lambda: _linear(work), "peer": by_hand}), f"p-values within {error:.0e}", error < 1e-6


RACES = {
    "Genes, theta known": ("edgeR", known_theta),
    "Genes: dispersions, fit and ratio test": ("edgeR", partial(analysis, thinned_genes)),
    "Paired genes: the same": ("edgeR", partial(analysis, workloads.paired_genes)),
    "Cells, theta estimated": ("glmGamPoi", cells),
    "Case-control, Firth fallback": ("plink2", partial(case_control, workloads.case_control)),
    "Biobank, Firth fallback": ("plink2", partial(case_control, workloads.biobank)),
    "Many linear traits": ("NumPy", linear),
}


def against_the_field():
    rows, agreed = [], True
    for name, (peer, race) in RACES.items():
        if peer != "NumPy" and not programs.installed(peer):
            rows.append([name, "", f"{peer} is not installed", "", ""])
            continue
        times, comparison, close = race()
        ratio, agreed = times["peer"] / times["xglm"], agreed and close
        rows.append([name, seconds(times["xglm"]), f"{peer}, {seconds(times['peer'])}", f"{ratio:.1f}×", comparison])
    table(["Workload", "xglm", "Peer", "Ratio", "Answers"], rows)

    def memory(make, run):
        return [f"{extra_megabytes(partial(run, make(size))):.0f} MB" for size in (4_000, 40_000)]

    rows = [["Case-control", *memory(workloads.case_control, _case_control)]]
    rows.append(["Many linear traits", *memory(workloads.traits, _linear)])
    table(["Workload", "Extra memory", "At ten times the variants"], rows)

    work = workloads.biobank(1_000)
    times = medians({test: partial(_score, test, work) for test in ("score", "saddlepoint")}, rounds=3)
    print(f"\nOn the biobank, the saddlepoint test takes {times['saddlepoint'] / times['score']:.1f} times as long.")
    work = workloads.biobank(32, 500_000)
    runs = {"Firth fallback": _case_control, "Saddlepoint": partial(_score, "saddlepoint")}
    rows = [[name, f"{extra_megabytes(partial(run, work)):.0f} MB"] for name, run in runs.items()]
    table(["At 500,000 people", "Extra memory"], rows)
    return agreed
