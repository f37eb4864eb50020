"""The four fitting routines."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TextIO

import numpy as np

from xglm._api import advice
from xglm._api.about import About
from xglm._api.fit import Fit, solution_of
from xglm._api.fitting import fit_data
from xglm._errors import warn
from xglm._inputs.call import read_call
from xglm._inputs.options import Options
from xglm._problem.spec import MAX_ITER
from xglm._status import Status
from xglm.nag._arguments import (
    array,
    at_least_zero,
    finite_cov,
    finite_root,
    link_of,
    not_negative,
    null_vectors,
    pack,
    rank_tolerance,
    refuse,
    scalar,
    selected,
    weights,
    with_ones,
)
from xglm.nag._codes import NagError, NagWarning, coded

OFFSET_COLUMN = 6
_AT_AN_END = Status.SEPARATED | Status.BOUNDARY
_RESIDUALS = {"gaussian": "response", "binomial": "deviance", "poisson": "deviance", "gamma": "anscombe"}


class GlmResult(NamedTuple):
    dev: float
    idf: int
    b: Any
    irank: int
    se: Any
    cov: Any
    v: Any


class ScaledGlmResult(NamedTuple):
    s: float
    dev: float
    idf: int
    b: Any
    irank: int
    se: Any
    cov: Any
    v: Any

    @property
    def rss(self) -> float:
        """NAG's name for the deviance under normal errors."""
        return self.dev


class _Control(NamedTuple):
    tol: float
    maxit: int
    iprint: int
    eps: float
    outfile: Any

    def checked(self) -> "_Control":
        return self._replace(
            tol=at_least_zero("NE_REAL_ARG_LT", "tol", self.tol),
            maxit=int(at_least_zero("NE_INT_ARG_LT", "maxit", self.maxit, whole=True)),
            iprint=int(scalar("NE_BAD_PARAM", "iprint", self.iprint, whole=True)),
            eps=rank_tolerance("NE_REAL_ARG_LT", self.eps),
        )


def glm_normal(
    x: Any,
    isx: Any,
    y: Any,
    link: str = "I",
    mean: str = "M",
    wt: Any = None,
    s: float = 0.0,
    a: float = 0.0,
    v: Any = None,
    tol: float = 0.0,
    maxit: int = 10,
    iprint: int = 0,
    eps: float = 0.0,
    *,
    outfile: Any = None,
) -> ScaledGlmResult:
    """Normal errors. Returns (s, dev, idf, b, irank, se, cov, v); `dev` is the residual sum of squares.

    Examples
    --------
    >>> from xglm import nag
    >>> nag.glm_normal([[0], [0], [1], [1]], [1], [1, 3, 7, 9]).b.round(4)
    array([2., 6.])
    """
    control = _Control(tol, maxit, iprint, eps, outfile)
    return _fit("gaussian", x, isx, y, None, link, mean, wt, s, a, v, control)


def glm_gamma(
    x: Any,
    isx: Any,
    y: Any,
    link: str = "R",
    mean: str = "M",
    wt: Any = None,
    s: float = 0.0,
    a: float = 0.0,
    v: Any = None,
    tol: float = 0.0,
    maxit: int = 10,
    iprint: int = 0,
    eps: float = 0.0,
    *,
    outfile: Any = None,
) -> ScaledGlmResult:
    """Gamma errors. Returns (s, dev, idf, b, irank, se, cov, v); `dev` is the adjusted deviance.

    Examples
    --------
    >>> from xglm import nag
    >>> nag.glm_gamma([[0], [0], [1], [1]], [1], [1, 3, 7, 9]).b.round(4)
    array([ 0.5  , -0.375])
    """
    control = _Control(tol, maxit, iprint, eps, outfile)
    return _fit("gamma", x, isx, y, None, link, mean, wt, s, a, v, control)


def glm_poisson(
    x: Any,
    isx: Any,
    y: Any,
    link: str = "L",
    mean: str = "M",
    wt: Any = None,
    a: float = 0.0,
    v: Any = None,
    tol: float = 0.0,
    maxit: int = 10,
    iprint: int = 0,
    eps: float = 0.0,
    *,
    outfile: Any = None,
) -> GlmResult:
    """Poisson errors. Returns (dev, idf, b, irank, se, cov, v).

    Examples
    --------
    >>> from xglm import nag
    >>> nag.glm_poisson([[0], [0], [1], [1]], [1], [1, 3, 7, 9]).b.round(4)
    array([0.6931, 1.3863])
    """
    control = _Control(tol, maxit, iprint, eps, outfile)
    return GlmResult(*_fit("poisson", x, isx, y, None, link, mean, wt, 0.0, a, v, control)[1:])


def glm_binomial(
    x: Any,
    isx: Any,
    y: Any,
    t: Any,
    link: str = "G",
    mean: str = "M",
    wt: Any = None,
    v: Any = None,
    tol: float = 0.0,
    maxit: int = 10,
    iprint: int = 0,
    eps: float = 0.0,
    *,
    outfile: Any = None,
) -> GlmResult:
    """Binomial errors, with `y` successes out of `t`. Returns (dev, idf, b, irank, se, cov, v).

    Examples
    --------
    >>> from xglm import nag
    >>> nag.glm_binomial([[1], [0], [-1]], [1], [19, 29, 24], [516, 560, 293]).b.round(4)
    array([-2.8682, -0.4264])
    """
    control = _Control(tol, maxit, iprint, eps, outfile)
    return GlmResult(*_fit("binomial", x, isx, y, t, link, mean, wt, 0.0, 0.0, v, control)[1:])


@coded("NE_BAD_PARAM")
def _fit(
    family: str,
    x: Any,
    isx: Any,
    y: Any,
    t: Any,
    link: Any,
    mean: Any,
    wt: Any,
    s: float,
    a: float,
    v: Any,
    control: _Control,
) -> ScaledGlmResult:
    chosen = link_of(family, link, a)
    x, intercept = selected(x, isx, mean, 2)
    n, size = len(x), x.shape[1] + intercept
    y, wt = array("y", y, n), weights(wt, n)
    t = array("t", t, n) if family == "binomial" else None
    offset = None if v is None else _offset(v, n)
    s = at_least_zero("NE_REAL_ARG_LT", "s", s)
    control = control.checked()
    not_negative("NE_REAL_ARG_LT", "t", t)
    not_negative("NE_REAL_ARG_LT", "y", None if family == "gaussian" else y)
    if t is not None:
        refuse("NE_2_REAL_ARG_GT", "y", y, y > t, "must not be more than t")
    used = np.count_nonzero(np.ones(n) * (1 if wt is None else wt) * (1 if t is None else t))
    refuse("NE_IP_GT_OBSERV", "ip", size, size > used, f"only {used} rows are in use")

    with _output(control) as stream:

        def show(iteration: int, deviance: Any, coef: Any, rank: Any) -> None:
            if iteration % control.iprint == 0:
                note = f"  singular: rank {rank} of {size}" * bool(rank < size)
                estimates = " ".join(f"{value:.6g}" for value in coef)
                print(
                    f"iteration {iteration}  deviance {deviance + adjustment:.8g}  estimates {estimates}{note}",
                    file=stream,
                )

        positive = y > 0
        adjustment = (
            2 * np.sum((1 if wt is None else wt[positive]) * (np.log(y[positive]) + 1)) if family == "gamma" else 0
        )
        # Rounding leaves an exact dependency a little above epsilon, so a smaller eps would miss it.
        rank_tol = control.eps if control.eps > 256 * np.finfo(float).eps else None
        options = Options(
            family,
            chosen,
            intercept,
            scale=s or None,
            tol=control.tol,
            max_iter=control.maxit or 10,
            rank_tol=rank_tol,
            monitor=show if control.iprint > 0 else None,
        )
        spec, data, layout = read_call(options, {"x": x, "y": y, "trials": t, "weights": wt, "offset": offset})
        fit = fit_data(options, spec, data, About(layout))
    status = Status(int(fit.status))
    if Status.NOT_CONVERGED in status and (spec.model.boundaries or spec.can_separate):
        # An optimum on a boundary takes more steps than NAG's usual allowance, and more steps are no cure for it.
        patient = replace(spec, tol=None, max_iter=max(spec.max_iter, MAX_ITER))
        status |= (
            Status(int(fit_data(replace(options, monitor=None), patient, data, About(layout)).status)) & _AT_AN_END
        )
    _announce(family, status)
    deviance = fit.adjusted_deviance if family == "gamma" else fit.deviance
    table = _table(family, fit, with_ones(x, intercept), t, offset)
    cov = finite_cov(fit)
    return ScaledGlmResult(
        float(fit.scale),
        float(deviance),
        int(fit.df_resid),
        np.array(fit.coef),
        int(fit.rank),
        np.sqrt(np.diag(cov)),
        pack(cov),
        table,
    )


def _offset(v: Any, n: int) -> Any:
    v = array("v", v, None, None, finite=False)
    if v.shape[1] <= OFFSET_COLUMN or len(v) < n:
        raise NagError(
            "NE_2_INT_ARG_LT", f"v has shape {v.shape}, but needs at least {n} rows and the offsets in v[:, 6]."
        )
    return array("v[:, 6]", v[:n, OFFSET_COLUMN], n)


@contextmanager
def _output(control: _Control) -> Iterator[TextIO]:
    if control.iprint <= 0 or not control.outfile:
        yield sys.stdout
        return
    try:
        stream = open(os.fspath(control.outfile), "a", encoding="utf-8")  # noqa: SIM115
    except (OSError, TypeError, ValueError) as error:
        raise NagError("NE_NOT_APPEND_FILE", f"outfile cannot be opened for appending: {error}") from error
    try:
        yield stream
    finally:
        try:
            stream.close()
        except OSError as error:
            raise NagError("NE_NOT_CLOSE_FILE", f"outfile cannot be closed: {error}") from error


def _announce(family: str, status: Status) -> None:
    if Status.INVALID_DATA in status:
        raise NagError("NE_BAD_PARAM", "A column of x or a weight is too large or too small to be squared. Rescale it.")
    boundary = "NE_VALUE_AT_BOUNDARY_B" if family == "binomial" else "NE_VALUE_AT_BOUNDARY"
    codes = {
        Status.SEPARATED: (
            boundary,
            "no finite optimum exists, so a fitted value tends to the end of its range",
        ),
        Status.BOUNDARY: (boundary, "a fitted value is at the end of its range"),
        Status.NOT_CONVERGED: (
            "NE_LSQ_ITER_NOT_CONV",
            "the iteration did not converge; raise maxit, or watch it with iprint",
        ),
        Status.RANK_CHANGED: (
            "NE_RANK_CHANGED",
            "the rank changed between iterations; check the columns and eps",
        ),
        Status.SATURATED: ("NE_ZERO_DOF_ERROR", advice.SATURATED),
    }
    raised = [codes[flag] for flag in codes if flag in status]
    if raised:
        (code, text), *others = raised
        warn(NagWarning(code, " ".join([f"{text}.", *(f"Also {other}: {why}." for other, why in others)])))


def _table(family: str, fit: Fit, design: Any, t: Any, offset: Any) -> Any:
    """NAG's `v`: seven columns of per-row results, then R, or at deficient rank P*."""
    spec, (n, size) = solution_of(fit)[0], design.shape
    v = np.zeros((n, size + OFFSET_COLUMN + 1))
    root_weights = np.sqrt(fit.working_weights)
    with np.errstate(all="ignore"):
        variance = spec.model.variance(fit.linear_predictor, None, np) * (1 if t is None else t)
        tau = np.where(variance > 0, 1 / np.sqrt(variance), 0)
    columns = (
        fit.linear_predictor,
        fit.fitted,
        tau,
        root_weights,
        fit.residuals(_RESIDUALS[family]),
        fit.leverage,
    )
    v[:, :OFFSET_COLUMN] = np.column_stack(columns)
    v[:, OFFSET_COLUMN] = 0 if offset is None else offset
    if fit.rank == size:
        rows = np.linalg.inv(finite_root(fit)) if fit.diverging.any() else design * root_weights[:, None]
        r = np.linalg.qr(rows, mode="r")
        v[:size, OFFSET_COLUMN + 1 :] = r * np.sign(np.diag(r))[:, None]
        return v
    rank = int(fit.rank)
    directions, inverse_values, _ = np.linalg.svd(finite_root(fit))
    root = (directions * inverse_values)[:, :rank]
    v[:size, OFFSET_COLUMN + 1 :] = np.hstack([root[:, ::-1], null_vectors(fit)]).T
    return v
