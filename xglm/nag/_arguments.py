"""NAG's conventions for arguments: letters, selectors and packed matrices."""

import math
from typing import Any

import numpy as np

from xglm._api.fit import Fit, solution_of
from xglm._errors import InputError
from xglm._families.links import Link, Power
from xglm._inputs.arrays import host_array, position
from xglm._inputs.options import number
from xglm._linalg.centring import uncenter
from xglm._linalg.dependence import orthonormal
from xglm._problem.solution import cov_root
from xglm.nag._codes import NagError

BINOMIAL_LINKS = {"G": "logit", "P": "probit", "C": "cloglog"}
_WANTED = {False: "a finite number", True: "a whole number"}
_POWER_LINKS = {"E": "power", "I": "identity", "L": "log", "S": "sqrt", "R": "inverse"}


def letter(name: str, value: Any, meanings: dict[str, Any], code: str | int = "NE_BAD_PARAM") -> Any:
    if not isinstance(value, str) or value.upper() not in meanings:
        raise NagError(code, f"{name} is {value!r}, but must be one of {', '.join(map(repr, meanings))}.")
    return meanings[value.upper()]


def link_of(family: str, link: Any, a: Any) -> str | Link:
    name = letter("link", link, BINOMIAL_LINKS if family == "binomial" else _POWER_LINKS)
    if name != "power":
        return name
    exponent = scalar("NE_BAD_PARAM", "a", a)
    refuse("NE_BAD_PARAM", "a", exponent, exponent == 0, "the link 'E' needs another exponent. For the limit, use 'L'")
    return Power(exponent)


def scalar(code: str | int, name: str, value: Any, whole: bool = False) -> float:
    """A finite number."""
    try:
        return number(name, value, lambda v: math.isfinite(v) and (v == int(v) or not whole), _WANTED[whole])
    except InputError as error:
        raise NagError(code, str(error)) from None


def at_least_zero(code: str | int, name: str, value: Any, whole: bool = False) -> float:
    checked = scalar(code, name, value, whole)
    not_negative(code, name, checked)
    return checked


def rank_tolerance(code: str | int, eps: Any) -> float:
    checked = at_least_zero(code, "eps", eps)
    refuse(code, "eps", checked, checked >= 1, "must be below 1, or no singular value would count")
    return checked


def array(name: str, value: Any, *shape: int | None, finite: bool = True) -> Any:
    """A float64 array. None in `shape` allows any length."""
    try:
        values = np.asarray(host_array(name, value), dtype=float)
    except InputError as error:
        raise NagError("NE_BAD_PARAM", str(error)) from None
    if values.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, values.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise NagError("NE_BAD_PARAM", f"{name} has shape {values.shape}, but needs shape ({wanted}).")
    refuse("NE_BAD_PARAM", name, values, finite & ~np.isfinite(values), "must be finite")
    return values


def refuse(code: str | int, name: str, values: Any, wrong: Any, rule: str, ifail: int | None = None) -> None:
    if np.any(wrong):
        at = tuple(np.argwhere(wrong)[0]) if np.ndim(values) else ()
        raise NagError(code, f"{name}{position(at)} is {np.asarray(values)[at]:g}, but {rule}.", ifail)


def not_negative(code: str | int, name: str, values: Any, ifail: int | None = None) -> None:
    if values is not None:
        refuse(code, name, values, np.asarray(values) < 0, "must not be negative", ifail)


def weights(wt: Any, n: int) -> Any:
    values = None if wt is None else array("wt", wt, n)
    not_negative("NE_REAL_ARG_LT", "wt", values, ifail=2)
    return values


def selected(x: Any, isx: Any, mean: Any, fewest_rows: int) -> tuple[Any, bool]:
    """The columns of x that `isx` marks, and whether there is an intercept."""
    intercept = letter("mean", mean, {"M": True, "Z": False})
    x = array("x", x, None, None, finite=False)
    refuse("NE_INT_ARG_LT", "n", len(x), len(x) < fewest_rows, f"x needs at least {fewest_rows} rows")
    refuse("NE_INT_ARG_LT", "m", x.shape[1], x.shape[1] < 1, "x needs at least 1 column")
    marks = array("isx", isx, None)
    if marks.size != x.shape[1]:
        raise NagError(
            "NE_IP_INCOMP_SX",
            f"isx has {marks.size} entries, but needs one for each of the {x.shape[1]} columns of x.",
        )
    not_negative("NE_INT_ARG_LT", "isx", marks, ifail=3)
    refuse("NE_BAD_PARAM", "x", x, ~np.isfinite(x) & (marks > 0), "must be finite")
    refuse(
        "NE_INT_ARG_LT",
        "ip",
        0,
        not (intercept or marks.any()),
        "the model needs a mean term or a column marked in isx",
    )
    return x[:, marks > 0], intercept


def with_ones(x: Any, intercept: bool) -> Any:
    return np.column_stack([np.ones(len(x)), x]) if intercept else x


def pack(cov: Any) -> Any:
    """The upper triangle by columns, which for a symmetric matrix is the lower one by rows."""
    return np.asarray(cov)[np.tril_indices(len(cov))]


def unpack(packed: Any, size: int) -> Any:
    cov = np.empty((size, size))
    lower = np.tril_indices(size)
    cov[lower] = cov[lower[::-1]] = array("cov", packed, size * (size + 1) // 2)
    return cov


def finite_root(fit: Fit) -> Any:
    """A root of the unscaled covariance. NAG's outputs are finite, so each way that a fit diverges gets a huge one."""
    spec, estimates = solution_of(fit)
    ways = (
        estimates.root_and_null * (estimates.unknown & ~estimates.aliased)[:, None, :] / estimates.lengths[:, :, None]
    )
    null = null_vectors(fit)
    # It takes half the digits of the covariance, and leaves the other half to the functions that stay finite.
    root = (uncenter(cov_root(spec, estimates), estimates.center, np) + ways * spec.tolerances.eps**-0.25)[0]
    return root - null @ (null.T @ root)


def null_vectors(fit: Fit) -> Any:
    """P₀: an orthonormal basis of the design's null space, in columns."""
    spec, estimates = solution_of(fit)
    spanning = estimates.root_and_null * estimates.aliased[:, None, :] / estimates.lengths[:, :, None]
    return orthonormal(spanning, spec.backend)[0][0][:, estimates.aliased[0]]


def finite_cov(fit: Fit) -> Any:
    if not fit.diverging.any():
        return fit.cov
    root = finite_root(fit)
    return fit.scale * root @ root.T
