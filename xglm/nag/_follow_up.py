"""The routines that start from a fit's printed outputs. They hold no `Fit`, only `b`, `cov` and `v`."""

from typing import Any, NamedTuple

import numpy as np

from xglm._model.model import find_model
from xglm.nag._arguments import array, letter, link_of, not_negative, pack, refuse, selected, unpack, with_ones
from xglm.nag._codes import NagError
from xglm.nag._fits import OFFSET_COLUMN

_ROOT_EPS = float(np.finfo(float).eps) ** 0.5
_ERRORS = {"N": ("gaussian", "I"), "B": ("binomial", "G"), "P": ("poisson", "L"), "G": ("gamma", "R")}


class ConstrainResult(NamedTuple):
    b: Any
    se: Any
    cov: Any


class EstfuncResult(NamedTuple):
    est: bool
    stat: float
    sestat: float
    z: float


class PredictResult(NamedTuple):
    eta: Any
    seeta: Any
    pred: Any
    sepred: Any


def _p_star(v: Any, size: int) -> Any:
    v, first = np.asarray(v), OFFSET_COLUMN + 1
    if v.ndim != 2 or len(v) < size or v.shape[1] < size + first:
        raise NagError(
            "NE_2_INT_ARG_LT",
            f"v has shape {v.shape}, but needs at least {size} rows and {size + first} columns.",
        )
    return array("v", v[:size, first : first + size], size, size)


def glm_constrain(v: Any, c: Any, b: Any, s: float) -> ConstrainResult:
    """Impose cᵀβ = 0, with one constraint in each column of `c`. `s` is the scale. Returns (b, se, cov)."""
    b = array("b", b, None)
    refuse("NE_INT_ARG_LT", "ip", b.size, b.size < 1, "b needs at least 1 entry")
    c = array("c", c, b.size, None)
    number = c.shape[1]
    refuse("NE_INT_ARG_LE", "nclin", number, number < 1, "c needs at least 1 column")
    refuse(
        "NE_2_INT_ARG_GE",
        "nclin",
        number,
        number >= b.size,
        f"c needs fewer columns than the {b.size} coefficients",
    )
    refuse("NE_REAL_ARG_LE", "s", s, not s > 0, "must be positive")
    star = _p_star(v, b.size)
    root, null = star[:-number].T, star[-number:].T
    # v does not record the rank, but the rows of the null space are orthonormal and orthogonal to b.
    is_null = (np.abs(np.linalg.norm(star, axis=1) - 1) < _ROOT_EPS) & (
        np.abs(star @ b) <= _ROOT_EPS * np.linalg.norm(b)
    )
    lengths = np.linalg.norm(c, axis=0)
    seen = (c / np.where(lengths > 0, lengths, 1)).T
    if (
        not is_null[-number:].all()
        or is_null[-number - 1]
        or np.linalg.svd(seen @ null, compute_uv=False)[-1] < _ROOT_EPS
    ):
        raise NagError(
            "NE_MAT_NOT_FULL_RANK",
            "c does not identify the model. It needs ip − irank columns, with no estimable combination.",
        )
    move = np.eye(b.size) - null @ np.linalg.solve(seen @ null, seen)
    cov = s * (move @ root) @ (move @ root).T
    return ConstrainResult(move @ b, np.sqrt(np.diag(cov)), pack(cov))


def glm_estfunc(irank: int, b: Any, cov: Any, v: Any, f: Any, tol: float = 0.0) -> EstfuncResult:
    """Estimate f·β. Returns (est, stat, sestat, z), with NaN for the last three if it is not estimable."""
    b = array("b", b, None)
    f, cov = array("f", f, b.size), unpack(cov, b.size)
    refuse("NE_INT_ARG_LT", "irank", irank, irank < 1, "must be at least 1")
    refuse("NE_2_INT_ARG_LT", "irank", irank, irank > b.size, f"must not be more than the {b.size} coefficients")
    null = _p_star(v, b.size)[irank:]
    allowed = tol if tol > 0 else _ROOT_EPS * np.linalg.norm(f[np.any(null != 0, axis=0)])
    if np.any(np.abs(null @ f) > allowed):
        return EstfuncResult(False, np.nan, np.nan, np.nan)
    value, se = float(f @ b), float(np.sqrt(max(f @ cov @ f, 0)))
    return EstfuncResult(True, value, se, value / se if se else np.nan)


def glm_predict(
    errfn: str,
    x: Any,
    isx: Any,
    b: Any,
    cov: Any,
    vfobs: bool,
    link: str | None = None,
    mean: str = "M",
    t: Any = None,
    off: Any = None,
    wt: Any = None,
    s: float = 0.0,
    a: float = 0.0,
) -> PredictResult:
    """Predict for errors 'N', 'B', 'P' or 'G'. Returns (eta, seeta, pred, sepred).

    With `vfobs`, `sepred` includes the variance of a future observation.
    """
    family, usual = letter("errfn", errfn, _ERRORS)
    model = find_model(family, link_of(family, usual if link is None else link, a))
    design, b = with_ones(*selected(x, isx, mean, 1)), array("b", b, None)
    n, size = design.shape
    if b.size != size:
        raise NagError("NE_IP_INCOMP_SX", f"b has {b.size} entries, but isx and mean choose {size} coefficients.")
    trials = array("t", t, n) if family == "binomial" and t is not None else 1.0
    weights = 1.0 if wt is None else array("wt", wt, n)
    not_negative("NE_REAL_ARG_LT", t=trials, wt=weights)
    scale = model.family.scale or s
    refuse("NE_REAL_ARG_LE", "s", s, vfobs and not scale > 0, "the variance of a future observation needs the scale")

    eta = design @ b + (0.0 if off is None else array("off", off, n))
    eta_se = np.sqrt(np.maximum(np.sum(design @ unpack(cov, size) * design, axis=1), 0))
    with np.errstate(all="ignore"):
        variance = (trials * model.link.derivative(eta, np) * eta_se) ** 2
        if vfobs:
            variance += scale * trials * model.variance(eta, None, np) / weights
        return PredictResult(eta, eta_se, trials * model.link.inverse(eta, np), np.sqrt(variance))
