"""The entry points for arrays: `fit` and `scan`."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from xglm._api.about import About
from xglm._api.fit import Fit, make_fit
from xglm._api.report import report
from xglm._errors import InputError, note, warns_once
from xglm._execution.panels import InPanels, by_panels, has_stored, like_of, solution_bytes
from xglm._execution.plan import is_tall
from xglm._execution.source import InMemory
from xglm._families.family import Family
from xglm._families.links import Link
from xglm._inference.derivatives import fit_with_derivatives
from xglm._inference.tweedie import with_estimated_power
from xglm._inputs.arrays import library_of
from xglm._inputs.call import PER_ROW, read_call
from xglm._inputs.diagnosis import explain
from xglm._inputs.doubts import about_codes
from xglm._inputs.options import Options, switch
from xglm._inputs.sparse import dense_covariates, is_sparse
from xglm._inputs.stored import stored_if_large
from xglm._problem.solution import Solution
from xglm._problem.spec import Data, Spec
from xglm._progress import progress_bar
from xglm_backends import is_array
from xglm_backends.dynamo import joins_the_graph


@joins_the_graph
@warns_once
def fit(
    x: Any,
    y: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = Options.intercept,
    columns: Any = None,
    scale: float | str | None = None,
    start: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    rank_tol: float | None = None,
    method: str = Options.method,
    monitor: Callable[..., Any] | None = None,
    missing: str = Options.missing,
    invalid: str = Options.invalid,
    ridge: Any = None,
    firth: bool = Options.firth,
    progress: bool = Options.progress,
    engine: str = Options.engine,
    exposure: Any = None,
    frequencies: Any = None,
    lasso: Any = None,
) -> Fit:
    """Fit a generalized linear model, or a batch of them.

    The leading axes of all arrays broadcast, and each position is a fit of its own. Results have the
    library, device and floating dtype of the inputs.

    Parameters
    ----------
    x
        The predictors, shape (..., n, columns), or (n,) for one column. It may be a frame, a dict of
        columns, a Dask array, or for one design a SciPy sparse matrix.
    y
        The response, shape (..., n). For binomial errors, the successes out of `trials`. A batch may be a SciPy
        sparse matrix, or a frame with a row for each fit.
    family
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial" (which
        estimates theta), "tweedie" (which estimates the power), "quasibinomial", "quasipoisson",
        or a `Family`.
    link
        "identity", "log", "sqrt", "inverse", "logit", "probit", "cloglog", "cauchit", or a `Link`. The
        default is the canonical link, but the log for Tweedie and negative binomial errors.
    trials, weights, offset
        Scalars, or shape (..., n). A row with zero trials or zero weight is out of the model.
    exposure
        The time or size over which each count was observed, with the same shape. Its log is added to the offset, so
        it must be positive. For the log and cloglog links.
    frequencies
        How often each row occurs, in whole numbers, with the same shape. The results are as if the rows were
        repeated, and a leverage or residual is that of one copy.
    intercept
        Whether to add an intercept, as coefficient 0.
    columns
        The indices of the columns of `x` to use, in that order.
    scale
        A known scale, or "pearson" to estimate it. The default is 1 for counts, else the estimate. JAX and
        PyTorch can differentiate with respect to it.
    start
        First coefficients, shape (..., p). A start much worse than the mean response is set aside.
    tol
        Lets a hard fit stop once the deviance changes by less than tol · (1 + deviance). Without it, a fit goes on
        until each coefficient is within 1e-5 standard errors of the optimum, or 0.01 in float32. Most fits end
        that close whatever tol is. In float32, a tol under 1.2e-6 is ignored.
    max_iter
        The most steps to take; 200 by default.
    rank_tol
        Singular values up to this share of the largest count as 0, with weighted columns scaled to equal
        length. By default only a dependency that holds to rounding in every row counts.
    method
        "auto", or "qr" for Householder QR at every step.
    monitor
        A function, called after each step with the iteration, the deviance, the coefficients and the rank.
    missing
        "raise", or "drop" to leave a row with NaN out of the fits that it belongs to.
    invalid
        "raise", or "flag" to give a fit with bad data NaN results and the status `INVALID_DATA`.
    ridge
        Minimise deviance/2 + Σ ridge · β²/2, leaving the intercept free. A scalar, or it broadcasts
        against (..., columns).
    lasso
        Likewise add Σ lasso · |β|, which makes some coefficients exactly 0. With `ridge` it is the elastic net.
        Standard errors, tests and intervals are then NaN. To choose its strength, use `fit_path`.
    firth
        Penalise by Jeffreys' prior. For binomial and Poisson errors.
    progress
        Show a progress bar.
    engine
        "compiled" runs the fit through generated kernels, and needs the `fast` extra. "arrays" never does,
        and "auto" does for a large job, or for any on JAX. The variable XGLM_ENGINE takes the place of "auto".

    Raises
    ------
    InputError
        For a wrong call or wrong data. A numerical outcome never raises: see `Fit.status`.

    Examples
    --------
    >>> import xglm
    >>> tonsils = xglm.fit([1, 0, -1], [19, 29, 24], "binomial", trials=[516, 560, 293])
    >>> tonsils.coef.round(4)
    array([-2.8682, -0.4264])
    >>> xglm.fit([0, 1, 2, 3], [[1, 2, 4, 9], [5, 3, 2, 2]], "poisson").coef.shape
    (2, 2)
    """
    options = Options(
        family=family,
        link=link,
        intercept=intercept,
        columns=columns,
        scale=scale,
        start=start,
        tol=tol,
        max_iter=max_iter,
        rank_tol=rank_tol,
        method=method,
        monitor=monitor,
        missing=missing,
        invalid=invalid,
        ridge=ridge,
        lasso=lasso,
        firth=firth,
        progress=progress,
        engine=engine,
    )
    vectors = {"trials": trials, "weights": weights, "offset": offset, "exposure": exposure, "frequencies": frequencies}
    return fit_arrays(options, x=x, y=y, **vectors)


@joins_the_graph
@warns_once
def scan(
    x: Any,
    candidates: Any,
    y: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    missing_code: float | None = None,
    **options: Any,
) -> Fit:
    """Fit `y` on `x` and one more column, for each row of `candidates`, shape (..., n).

    The candidate's coefficient is the last. No design is formed for each candidate, and integer
    candidates are converted a block at a time. `family`, `link` and the `options` are those of `fit`, and
    `missing_code` is the value among the candidates that stands for NaN. To keep only what concerns each candidate,
    use `associate`.

    Examples
    --------
    >>> import xglm
    >>> genotypes = [[0, 1, 2, 0, 1, 2], [1, 1, 1, 1, 1, 1]]
    >>> xglm.scan([3, 1, 4, 1, 5, 9], genotypes, [2, 7, 1, 8, 2, 8], "poisson").estimable[:, -1]
    array([ True, False])
    """
    if candidates is None:
        raise InputError("candidates is None, but must have shape (..., rows).")
    given = {"x": dense_covariates(x), "y": y, "candidates": candidates}
    given |= {name: options.pop(name, None) for name in PER_ROW}
    return fit_arrays(replace(Options.of("scan", family, link, options), missing_code=missing_code), **given)


def fit_arrays(options: Options, **arrays: Any) -> Fit:
    """Check and fit the arrays as the user gave them, under the names of their arguments."""
    given = arrays | {name: arrays.get(name) for name in PER_ROW}
    if any(library_of(value) == "dask" for value in given.values()):
        from xglm._api.dask_fit import fit_dask

        if is_sparse(given["x"]):
            raise InputError("x is sparse, so the other arrays cannot be Dask's. Compute them, or use fit_chunks.")
        return fit_dask(options, given)
    if options.monitor is None:  # It watches the whole batch at once.
        on_host = all(library_of(value) == "numpy" or not is_array(value) for value in given.values())
        given = given | {name: stored_if_large(name, given.get(name), on_host) for name in ("y", "candidates")}
    spec, data, layout = read_call(replace(options, takes_tracked_scale=True, estimates_power=True), given)
    result = fit_data(options, spec, data, About.of(layout, data))
    return report(result, partial(explain, spec, data, layout) if options.raises else None, data)


def fit_data(options: Options, spec: Spec, data: Data, about: About) -> Fit:
    """Fit checked arrays, without an error for invalid data."""
    backend = spec.backend
    if options.monitor is not None and backend.traced(data):
        raise InputError("monitor works only in an eager fit, not under jit, vmap or grad. Leave it out there.")

    def fit_dense(spec: Spec, dense: Data, *_: Any) -> Solution:
        if backend.on_host(dense.y):
            note(*about_codes(spec, dense.candidate))
        return fit_with_derivatives(spec, with_estimated_power(spec, dense), options.monitor)

    with backend.running(like_of(data)), _bar(options, spec, data):
        stored = has_stored(data)
        solution = by_panels(spec, data, fit_dense, 8, solution_bytes(spec, data)) if stored else fit_dense(spec, data)
        data = data._replace(start=None, alpha=solution.estimates.alpha if spec.model.estimates_power else data.alpha)
        source = InPanels.guarding(spec, data) if stored else InMemory.guarding(backend, data)
        return make_fit(spec, about, solution, source)


def _bar(options: Options, spec: Spec, data: Data) -> AbstractContextManager[None]:
    if not switch("progress", options.progress):
        return nullcontext()
    count = math.prod(data.batch)
    return progress_bar("pass", None) if count == 1 and is_tall(spec, data) else progress_bar("fit", count)
