"""Sends each case down its path, and counts the findings."""

import warnings
from collections import Counter
from unittest import mock

import numpy as np

import xglm
from campaign.cases import make_case
from campaign.judge import ERRORS, FALSE_ALARMS, Reported, judge
from xglm_backends import backend_of


def arguments(case):
    family, link = case.model
    if case.theta is not None:
        family = xglm.NegativeBinomial(case.theta)
    return {
        "family": xglm.Tweedie(family) if isinstance(family, float) else family,
        "link": xglm.Power(link) if isinstance(link, float) else link,
        "intercept": case.intercept,
        "invalid": "flag",
    }


def rows_of(case, convert=np.asarray):
    names = ("x", "y", "trials", "weights", "offset")
    return {name: convert(getattr(case, name)) for name in names if getattr(case, name) is not None}


def fit_case(case, convert=np.asarray, **penalties):
    rows, options = rows_of(case, convert), arguments(case) | penalties
    match case.path:
        case "responses":
            return xglm.fit(**rows | {"x": rows["x"][0, ...]}, **options)
        case "scan":
            x = rows.pop("x")
            return xglm.scan(x[0, :, :-1], x[:, :, -1], **rows, **options)
        case "chunks":
            parts = (slice(0, 1), slice(1, case.y.shape[1] // 2 + 1), slice(case.y.shape[1] // 2 + 1, None))
            chunks = [xglm.Chunk(**{name: convert(a[:, part]) for name, a in rows_of(case).items()}) for part in parts]
            return xglm.fit_chunks(chunks, **options)
        case "tall":
            with mock.patch("xglm_backends.numpy.backend.NumpyBackend.slice_elements", return_value=16):
                return xglm.fit(**rows, **options)
        case "dask":
            import dask.array

            rows["x"] = dask.array.from_array(case.x, (-1, (case.y.shape[1] + 1) // 2, -1))
            with dask.config.set(scheduler="synchronous"):
                return xglm.fit(**rows, **options)
    return xglm.fit(**rows, **options, **{"qr": {"method": "qr"}, "tol": {"tol": 1e-13}}.get(case.path, {}))


def read(case, fit):
    x = case.x
    eta = fit.prediction(x, offset=case.offset).eta if case.path in ("chunks", "dask") else fit.linear_predictor
    theta = np.ones(x.shape[:-2]) if fit.theta is None else fit.theta
    results = (fit.status, fit.coef, fit.se, fit.deviance, fit.diverging, eta, theta)
    return Reported(*(backend_of(values).to_numpy(values) for values in results))


def reported(case, convert=np.asarray):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        if case.path != "single":
            return read(case, fit_case(case, convert))
        members = [case.members(i) for i in range(len(case.y))]
        return Reported(*map(np.stack, zip(*(read(one, fit_case(one, convert)) for one in members), strict=True)))


def run_case(seed, dtype="float64", convert=np.asarray, **choices):
    """The number of fits with each finding, and a line for each kind of fault."""
    case = make_case(seed, dtype, **choices)
    return counted(seed, case, judge(case, reported(case, np.asarray if case.path == "dask" else convert)))


def counted(seed, case, findings):
    faults = [
        f"{kind}: seed {seed}, fits {np.flatnonzero(findings == kind)[:5].tolist()} of {np.sum(findings == kind)}; "
        f"{case.model.family} {case.model.link}, {case.path}, {case.x.shape[1:]}, {', '.join(case.traits)}"
        for kind in ERRORS + FALSE_ALARMS
        if kind in findings
    ]
    return Counter(findings.tolist()), faults
