"""Binomial regression on records, from a block of data or from a function that reads them in chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from xglm._api.chunks import solve_chunks
from xglm._api.fit import Fit
from xglm._errors import warn
from xglm._inputs.chunk import Chunk
from xglm._inputs.options import Options
from xglm._status import Status
from xglm.nag._arguments import BINOMIAL_LINKS, at_least_zero, finite_cov, letter, pack, rank_tolerance, scalar
from xglm.nag._codes import NagError, NagWarning, coded
from xglm.nag._passes import within_passes

DataFunction = Callable[[int, int, Any], Any]
_BLOCK_RECORDS = 2**17
_EXACT = 1e-12  # The deviance for each unit of weight, up to which a fit counts as exact.


@dataclass(frozen=True)
class _Variables:
    """Where each variable stands in a record."""

    nvar: int
    xvar: tuple[int, ...]
    yvar: int
    ycut: float
    bdvar: int
    iwts: int
    ioff: int

    def chunk(self, records: Any) -> Chunk:
        y = records[:, self.yvar]
        if self.ycut != 0:
            y = np.where(np.isnan(y), np.nan, y >= self.ycut)
        optional = (None if j < 0 else records[:, j] for j in (self.bdvar, self.iwts, self.ioff))
        return Chunk(records[:, list(self.xvar)], y, *optional)

    def checked(self, records: Any, first: int) -> Chunk:
        chunk = self.chunk(records)
        trials = 1 if chunk.trials is None else chunk.trials
        rules = [
            (41, "the weight", chunk.weights, 0, np.inf, "finite and not negative"),
            (43, "the denominator", chunk.trials, 0, np.inf, "finite and not negative"),
            (42, "the response", chunk.y, 0, trials, "from 0 to the denominator"),
            (5, "the offset", chunk.offset, -np.inf, np.inf, "finite"),
            (5, "a predictor", chunk.x, -np.inf, np.inf, "finite"),
        ]
        for info, name, values, low, high, rule in rules:
            if values is not None and not (good := np.isfinite(values) & (values >= low) & (values <= high)).all():
                at = tuple(np.argwhere(~good)[0])
                raise NagError(info, f"In record {first + at[0]}, {name} is {values[at]:g}, but must be {rule}.")
        return chunk


class Model(NamedTuple):
    """What `extr_reg` and `predict_reg` need. It holds no data."""

    fit: Fit
    variables: _Variables


class RegResult(NamedTuple):
    dev: float
    df: int
    b: Any
    se: Any
    cov: Any
    model: Model
    info: int


class ExtractResult(NamedTuple):
    fv: Any
    res: Any
    lev: Any


class PredictRegResult(NamedTuple):
    pred: Any
    se: Any


def _require(info: int, name: str, value: Any, low: int, high: float = np.inf) -> int:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"at least {low}" if high == np.inf else f"from {low} to {high}"
        raise NagError(info, f"{name} is {value!r}, but must be a whole number, {limits}.")
    return int(value)


def _records(info: int, name: str, values: Any, nvar: int | None) -> Any:
    """A table with one record a row. A flat array is cut into records of `nvar`."""
    try:
        records = np.asarray(values)
    except ValueError:
        raise NagError(info, f"{name} has records of different lengths.") from None
    if records.ndim == 1 and nvar and records.size % nvar == 0:
        records = records.reshape(-1, nvar)
    if records.ndim != 2 or records.dtype.kind not in "fiub" or nvar not in (None, records.shape[1]):
        raise NagError(
            info,
            f"{name} has shape {records.shape}, but must hold numbers in records of {nvar or 'nvar'} variables.",
        )
    return records


def _variables(nvar: int, xvar: Any, yvar: int, ycut: float, bdvar: int, iwts: int, ioff: int) -> _Variables:
    if not (xvar is None or isinstance(xvar, Iterable) or xvar == 0):
        raise NagError(10, f"xvar is {xvar!r}, but must be a list of indices, or None or 0 for all.")
    chosen = tuple(xvar) if isinstance(xvar, Iterable) else ()
    _require(9, "the length of xvar", len(chosen), 0, nvar - 1)
    chosen = tuple(_require(10, f"xvar[{i}]", j, 0, nvar - 1) for i, j in enumerate(chosen))
    if _require(11, "yvar", yvar, 0, nvar - 1) in chosen:
        raise NagError(11, f"yvar is {yvar}, which is also in xvar. The response cannot be a predictor.")
    ycut = scalar(12, "ycut", ycut)
    _require(13, "bdvar", bdvar, -1, nvar - 1)
    if _require(14, "iwts", iwts, -1, nvar - 1) in (yvar, *chosen):
        raise NagError(
            14,
            f"iwts is {iwts}, which is also the response or a predictor. Give the weights their own column.",
        )
    _require(15, "ioff", -1 if isinstance(ioff, Integral) and int(ioff) < 0 else ioff, -1, nvar - 1)
    rest = tuple(j for j in range(nvar) if j not in (yvar, bdvar, iwts, ioff))
    return _Variables(nvar, chosen or rest, yvar, ycut, bdvar, iwts, ioff)


@coded(5)
def binomial_reg(
    data: Any = None,
    *,
    yvar: int,
    rec1: int = 0,
    nvar: int | None = None,
    nrec: int | None = None,
    dfun: DataFunction | None = None,
    comm: Any = None,
    chunksize: int = 0,
    xvar: Sequence[int] | None = None,
    ycut: float = 0.0,
    bdvar: int = -1,
    iwts: int = -1,
    ioff: int = -1,
    link: str = "G",
    scale: float = 0.0,
    tol: float = 0.0,
    eps: float = 0.0,
    maxit: int = 0,
) -> RegResult:
    """Fit binomial errors, with an intercept, to `nrec` records from `rec1` on.

    Give `data`, with one record a row, or else `dfun` with `nvar`, `nrec` and `chunksize`.
    `dfun(irec, count, comm)` returns `count` records from `irec` on, or a pair of them and an error
    number; a number above 100 stops the fit. Returns (dev, df, b, se, cov, model, info).

    Examples
    --------
    >>> from xglm import nag
    >>> records = [[1, 19, 516], [0, 29, 560], [-1, 24, 293]]  # x, successes, trials
    >>> nag.binomial_reg(records, yvar=1, bdvar=2).b.round(3)
    array([-2.868, -0.426])
    """
    _require(1, "rec1", rec1, 0)
    if nvar is not None:
        _require(2, "nvar", nvar, 2)
    if (data is None) == (dfun is None) or not (dfun is None or callable(dfun)):
        raise NagError(5 if dfun is None else 6, "Give either data or the function dfun, and not both.")
    if dfun is None:
        data = _records(5, "data", data, nvar)
        nvar, nrec, chunksize = data.shape[1], len(data) - rec1 if nrec is None else nrec, _BLOCK_RECORDS
    width, stop = _require(2, "nvar", nvar, 2), rec1 + _require(3, "nrec", nrec, 2)
    if dfun is None and stop > len(data):
        raise NagError(4, f"data has {len(data)} records, but rec1 + nrec is {stop}.")
    _require(8, "chunksize", chunksize, 1)
    variables = _variables(width, xvar, yvar, ycut, bdvar, iwts, ioff)
    name = letter("link", link, BINOMIAL_LINKS, 16)
    options = Options(
        family="binomial",
        link=name,
        scale=at_least_zero(23, "scale", scale) or 1.0,
        tol=at_least_zero(24, "tol", tol) or 1e-5,
        rank_tol=rank_tolerance(25, eps) or 1e-10,
        max_iter=(steps := int(at_least_zero(26, "maxit", maxit, whole=True)) or 10),
    )
    totals: dict[int, tuple[float, int]] = {}  # The weight and the records in use, for each chunk.

    def chunks() -> Iterator[Chunk]:
        for first in range(rec1, stop, chunksize):
            count = min(chunksize, stop - first)
            records = data[first : first + count] if dfun is None else _fetch(dfun, first, count, comm, width)
            chunk = variables.checked(np.asarray(records, dtype=float), first)
            weights = np.ones(count) if chunk.weights is None else chunk.weights
            used = weights * (True if chunk.trials is None else chunk.trials > 0)
            totals[first] = used.sum(), int(np.count_nonzero(used))
            yield chunk

    fit = solve_chunks(chunks, options, search=partial(within_passes, steps + 1), null_fit=False)[0]
    info = _outcome(fit, *np.sum(list(totals.values()), axis=0))
    cov = finite_cov(fit)
    return RegResult(
        float(fit.deviance),
        int(fit.df_resid),
        np.array(fit.coef),
        np.sqrt(np.diag(cov)),
        pack(cov),
        Model(fit, variables),
        info,
    )


def _fetch(dfun: DataFunction, first: int, count: int, comm: Any, nvar: int) -> Any:
    records = dfun(first, count, comm)
    if isinstance(records, tuple) and len(records) == 2 and isinstance(records[1], Integral):
        records, error = records
        if int(error) > 100:
            raise NagError(int(error), f"dfun reported an error at record {first}.")
    records = _records(6, "The result of dfun", records, nvar)
    if len(records) != count:
        raise NagError(6, f"dfun returned {len(records)} records from record {first} on, but was asked for {count}.")
    return records


def _outcome(fit: Fit, weight: float, records: int) -> int:
    status = Status(int(fit.status))
    if Status.INVALID_DATA in status:
        if records >= len(fit.names):
            raise NagError(5, "A predictor or a weight is too large or too small to be squared. Rescale it.")
        raise NagError(59, f"The model has {len(fit.names)} coefficients, which is more than the records in use.")
    outcomes = [
        (4, status & (Status.SEPARATED | Status.BOUNDARY), "A fitted value tends to 0 or to its denominator."),
        (45, status & Status.NOT_CONVERGED, "The iteration did not converge. Raise maxit."),
        (57, status & Status.SATURATED, "No residual degrees of freedom are left."),
        (58, fit.deviance <= _EXACT * weight, "The fit is exact."),
    ]
    found = {info: text for info, happened, text in outcomes if happened}
    info = next(iter(found), 0)
    if info:  # An exact fit follows from the others, but a boundary must not hide a lack of convergence.
        warn(NagWarning(info, " ".join(text for other, text in found.items() if other in (info, 45))))
    return info


def _variables_of(model: Any) -> _Variables:
    if not isinstance(model, Model):
        raise NagError(22, f"model is a {type(model).__name__}, but must be the `model` that a fit returned.")
    return model.variables


def logit_reg(data: Any = None, **arguments: Any) -> RegResult:
    """`binomial_reg` with the logit link.

    Examples
    --------
    >>> from xglm import nag
    >>> records = [[1, 19, 516], [0, 29, 560], [-1, 24, 293]]  # x, successes, trials
    >>> nag.logit_reg(records, yvar=1, bdvar=2).b.round(3)
    array([-2.868, -0.426])
    """
    return binomial_reg(data, link="G", **arguments)


def probit_reg(data: Any = None, **arguments: Any) -> RegResult:
    """`binomial_reg` with the probit link.

    Examples
    --------
    >>> from xglm import nag
    >>> records = [[1, 19, 516], [0, 29, 560], [-1, 24, 293]]  # x, successes, trials
    >>> nag.probit_reg(records, yvar=1, bdvar=2).b.round(3)
    array([-1.606, -0.198])
    """
    return binomial_reg(data, link="P", **arguments)


@coded(5)
def extr_reg(model: Model, data: Any) -> ExtractResult:
    """The fitted values, deviance residuals and leverages of the records in `data`. Returns (fv, res, lev).

    Examples
    --------
    >>> from xglm import nag
    >>> records = [[1, 19, 516], [0, 29, 560], [-1, 24, 293]]  # x, successes, trials
    >>> nag.extr_reg(nag.logit_reg(records, yvar=1, bdvar=2).model, records).lev.round(2)
    array([0.77, 0.42, 0.81])
    """
    x, y, trials, weights, offset = _variables_of(model).checked(_records(5, "data", data, model.variables.nvar), 0)
    rows = model.fit.diagnostics(x, y, trials=trials, weights=weights, offset=offset)
    return ExtractResult(*map(np.array, (rows.fitted, rows.residuals, rows.leverage)))


@coded(5)
def predict_reg(model: Model, data: Any) -> PredictRegResult:
    """The predicted counts for records laid out as in the fit; their response is ignored. Returns (pred, se).

    Examples
    --------
    >>> from xglm import nag
    >>> records = [[1, 19, 516], [0, 29, 560], [-1, 24, 293]]  # x, successes, trials
    >>> nag.predict_reg(nag.logit_reg(records, yvar=1, bdvar=2).model, [[0.5, 0, 100]]).pred.round(1)
    array([4.4])
    """
    chunk = _variables_of(model).chunk(_records(5, "data", data, model.variables.nvar))
    rows = model.fit.prediction(chunk.x, chunk.offset, chunk.trials)
    return PredictRegResult(np.array(rows.mean), np.array(rows.mean_se))
