"""`fit_path`: the lasso or the elastic net along a path of penalties, for arrays or for a formula."""

from dataclasses import replace
from typing import Any

from xglm._api.about import About
from xglm._api.path import Path, make_path
from xglm._errors import InputError, warns_once
from xglm._execution.path import PathOptions
from xglm._families.family import Family
from xglm._families.links import Link
from xglm._formulas.scope import callers_scope
from xglm._inputs.arrays import library_of
from xglm._inputs.call import read_call
from xglm._inputs.options import Options, number, switch
from xglm._inputs.paths import check_factors, read_folds, read_penalties


@warns_once
def fit_path(
    x: Any,
    y: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    l1_ratio: float = 1.0,
    penalties: Any = None,
    penalty_factors: Any = None,
    standardize: bool = True,
    folds: Any = None,
    seed: Any = None,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    frequencies: Any = None,
    intercept: bool = Options.intercept,
    missing: str = Options.missing,
    invalid: str = Options.invalid,
    engine: str = Options.engine,
    progress: bool = Options.progress,
) -> Path:
    """Fit the lasso or the elastic net at each of a series of penalties, and cross-validate them.

    At the penalty λ it minimises the mean deviance/2 + λ Σ (l1_ratio · |β| + (1 − l1_ratio) · β²/2), where β are the
    coefficients of columns with variance 1. That is glmnet's scale. The leading axes of the arrays make a batch.

    Parameters
    ----------
    x, y
        As in `fit`, with any number of columns. Or a formula and a frame, as in `fit_formula`.
    family, link
        As in `fit`. The deviance must be convex, and a theta or a power must be known.
    l1_ratio
        From 0, which is the ridge, to 1, which is the lasso.
    penalties
        Falling values of λ. The default is 100 of them, from the least at which every penalised coefficient is 0.
    penalty_factors
        A multiplier of λ for each column, which is 0 to leave it unpenalised. They are scaled to a mean of 1.
    standardize
        If False, the penalty is on the coefficients of the columns as they are given.
    folds
        A number of folds, to which the rows are dealt at random by `seed`. Or the label of each row's fold, which for a
        formula may be the name of a column. Each fold is standardised by its own training rows. All the copies of
        a row with a frequency are in one fold.
    trials, weights, offset, exposure, frequencies, intercept, missing, invalid, engine, progress
        As in `fit`.

    Returns
    -------
    A path, with `penalties`, `coef`, `deviance`, `status`, `cv_deviance`, `cv_se`, `best()`, `summary()` and `plot()`.

    Examples
    --------
    >>> import numpy, xglm
    >>> rng = numpy.random.default_rng(0)
    >>> x = rng.normal(size=(200, 30))
    >>> path = xglm.fit_path(x, 2 * x[:, 4] + rng.normal(size=200), folds=5, seed=0)
    >>> path.coef.shape, numpy.flatnonzero(path.best("1se").coef[1:]).tolist()
    ((100, 31), [4])
    """
    l1_ratio = number("l1_ratio", l1_ratio, lambda value: 0 <= value <= 1, "from 0 to 1")
    factors = 1.0 if penalty_factors is None else penalty_factors
    check_factors(factors)
    given = {"trials": trials, "weights": weights, "offset": offset, "exposure": exposure, "frequencies": frequencies}
    if any(library_of(value) == "dask" for value in (x, y, *given.values())):
        raise InputError("fit_path needs its arrays in memory. Compute Dask's first, or use fit with lasso=.")
    checked = Options(family, link, intercept, missing=missing, invalid=invalid, engine=engine, progress=progress)
    checked = replace(checked, lasso=factors, lasso_name="penalty_factors", takes_any_width=l1_ratio > 0)
    if isinstance(x, str):
        scope = callers_scope()
        from xglm._formulas.call import read_formula_call

        if not switch("intercept", intercept):
            raise InputError('intercept cannot be used with a formula. For no intercept, write "y ~ 0 + x".')
        spec, data, about, _ = read_formula_call(
            x, y, None, given, checked, scope, [folds] if isinstance(folds, str) else []
        )
        if isinstance(folds, str) and about.frame is not None:
            codes = about.frame.labels(folds)[0]
            folds = [None if code < 0 else code for code in codes.tolist()]
    else:
        spec, data, layout = read_call(checked, {"x": x, "y": y} | given)
        about = About.of(layout, data)
    if spec.coefficients(data) == spec.intercept:
        raise InputError("The model has no columns to penalise.")
    options = PathOptions(
        l1_ratio=l1_ratio,
        standardize=switch("standardize", standardize),
        penalties=None if penalties is None else read_penalties(spec, penalties, data),
        folds=None if folds is None else read_folds(spec, folds, seed, data, about.layout.rows),
    )
    return make_path(spec, data, about, checked, options)
