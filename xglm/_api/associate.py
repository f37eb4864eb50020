"""`associate`: the effect of each of many candidates, and its test."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xglm._api.advice import advice_for, status_notes
from xglm._errors import InputError, note, warns_once
from xglm._execution.panels import by_panels, like_of, solution_bytes
from xglm._families.family import Family
from xglm._families.links import Link
from xglm._genomics.association import effects, projects
from xglm._genomics.candidates import Effect, Method
from xglm._inputs import diagnosis
from xglm._inputs.arrays import host_array, library_of
from xglm._inputs.call import Layout, read_call
from xglm._inputs.doubts import about_codes
from xglm._inputs.interaction import read_interaction
from xglm._inputs.options import Options, one_of, switch
from xglm._inputs.sparse import dense_covariates
from xglm._inputs.stored import stored_on_host
from xglm._presentation.records import Labels
from xglm._presentation.tables import batch_table
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.spec import Data, Spec
from xglm._progress import progress_bar
from xglm._status import Status
from xglm_backends import Array, backend_of
from xglm_backends.trees import tree_map

_EFFECT_BYTES = 128  # For each fit: its effect, with room for copies.


@dataclass(frozen=True, eq=False)
class Associations:
    """What `associate` finds. Each array has the batch's shape, and the numbers are NaN where there is no test."""

    coef: Array
    """The candidate's coefficient. Under the score test, the estimate after one step from the null fit."""
    se: Array
    """The standard error of `coef`."""
    statistic: Array
    """χ² on one degree of freedom, or two if `joint`; F if the scale is estimated. Wald's is (coef / se)²."""
    p_value: Array
    """Two-sided, and not adjusted for the number of tests."""
    log_p_value: Array
    """The natural logarithm of the p-value, which stays accurate where that underflows."""
    count: Array
    """The rows in use."""
    status: Array
    """`Status` flags. `SEPARATED` is set only if the candidate's own coefficient diverges, or if under Firth's
    penalty the rows say nothing of it."""
    firth: Array
    """Whether Firth's penalty was used."""
    _labels: Labels = field(repr=False)

    def to_frame(self) -> Any:
        """A frame with a row for each fit: in Polars if `x` was, else in pandas."""
        arrays = {name: value for name, value in vars(self).items() if name != "_labels"}
        return batch_table(self._labels, {name: backend_of(a).to_numpy(a) for name, a in arrays.items()})


@warns_once
def associate(
    x: Any,
    candidates: Any,
    y: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    test: str = "wald",
    firth: bool | str = Options.firth,
    missing_code: float | None = None,
    missing: str = Options.missing,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = Options.intercept,
    scale: float | str | None = None,
    max_iter: int | None = None,
    invalid: str = Options.invalid,
    progress: bool = Options.progress,
    engine: str = Options.engine,
    interaction: Any = None,
    joint: bool = False,
) -> Associations:
    """Test each row of `candidates` as one more predictor of `y`, beside the covariates `x`.

    The arrays broadcast as in `scan`, but only what concerns the candidate is kept. The results have no derivatives.

    Parameters
    ----------
    x
        The covariates, shape (..., n, columns), or None if there are none.
    candidates
        Shape (..., n). It may be masked, memory-mapped, a SciPy sparse matrix or a Dask array, and is read a
        panel at a time.
    test
        "wald", "lr" for the likelihood ratio, or "score", which fits only the null model. For binomial errors,
        "saddlepoint" is the score test with far tails that hold for rare variants and few cases.
    firth
        True for Firth's penalty, or "fallback" for it only where the candidate diverges or the fit fails. With
        fractional doses it is also used where the nearest whole doses would diverge.
    missing_code
        The value among the candidates that stands for NaN.
    missing
        "raise"; "drop" to leave a row with NaN out of the fits that it belongs to; or "mean", which fills a
        candidate's holes with its mean over the rows in use, and drops rows that lack anything else.
    interaction
        Shape (n,), such as an exposure, which should be in `x` too. The model then has the candidate and the candidate
        times this, and the results are those of the product.
    joint
        Whether to test the candidate and that product together, on two degrees of freedom.
    y, family, link, trials, weights, offset, intercept, scale, max_iter, invalid, progress, engine
        As in `fit`.

    Examples
    --------
    >>> import xglm
    >>> genotypes = [[0, 1, 2, 0, 1, 2], [1, 1, 1, 1, 1, 1]]
    >>> xglm.associate([3, 1, 4, 1, 5, 9], genotypes, [2, 7, 1, 8, 2, 8], "poisson").p_value.round(3)
    array([0.771,   nan])
    """
    fallback = isinstance(firth, str) and bool(one_of("firth", firth, ("fallback",)))
    missing = one_of("missing", missing, ("raise", "drop", "mean"))
    test = one_of("test", test, ("wald", "lr", "score", "saddlepoint"))
    method = Method(test, fallback=fallback, fill_with_mean=missing == "mean", joint=switch("joint", joint))
    options = Options(
        family=family,
        link=link,
        intercept=intercept,
        scale=scale,
        max_iter=max_iter,
        missing="raise" if missing == "raise" else "drop",
        missing_code=missing_code,
        invalid=invalid,
        firth=fallback or switch("firth", firth),
        engine=engine,
        takes_ridge=False,
    )
    x = dense_covariates(x)
    given = {"x": x, "y": y, "candidates": candidates, "trials": trials, "weights": weights, "offset": offset}
    spec, data, layout = _read(options, given)
    _check_method(spec, method, interaction is not None)
    interaction = None if interaction is None else read_interaction(spec, data, interaction, given)
    spec = replace(spec, penalty=NO_PENALTY) if fallback else spec

    def of_panel(spec: Spec, panel: Data, _: Any) -> tuple[Effect, Array]:
        note(*about_codes(spec, panel.candidate))
        effect = effects(spec, spec.backend.stop_gradient(tree_map(spec.backend.unsharded, panel)), method, interaction)
        return effect, spec.xp.exp(effect.log_p_value)

    bar = progress_bar("fit", math.prod(data.batch)) if switch("progress", progress) else nullcontext()
    with spec.backend.running(like_of(data)), bar:
        effect, p_value = by_panels(spec, data, of_panel, *_bytes(spec, data, method))
    status = spec.backend.to_numpy(effect.status)
    if options.raises:
        _raise_for_bad_values(spec, data, layout, status)
    if status.any():
        offset = data.offset if (status & int(Status.NOT_CONVERGED)).any() else None
        note(*status_notes(status, _advice(spec, method, offset)))
    effect, p_value = tree_map(spec.backend.expose, (effect, p_value))
    return Associations(**effect._asdict(), p_value=p_value, _labels=_labels(layout, data.batch))


def _check_method(spec: Spec, method: Method, has_interaction: bool) -> None:
    if spec.firth and method.test in ("score", "saddlepoint"):
        raise InputError(
            f'The {method.test} test fits only the null model, so it takes no firth=. Use test="lr" with that.'
        )
    if method.joint and not has_interaction:
        raise InputError("joint=True tests the candidate together with its interaction, so it needs interaction=.")
    if method.test == "saddlepoint" and not (spec.counts_successes and spec.scale == 1):
        raise InputError('test="saddlepoint" is for binomial errors with a scale of 1. Use test="score".')
    if method.test == "saddlepoint" and method.joint:
        raise InputError('test="saddlepoint" has one degree of freedom, so it cannot be joint. Use test="lr".')


def _advice(spec: Spec, method: Method, offset: Array | None) -> dict[Status, str]:
    if spec.firth or method.fallback:
        separated = (
            "the trait is constant, or the covariates alone predict it in every row that the candidate varies in, so "
            f"the data say nothing of the candidate and {'only the penalty speaks' if spec.firth else 'it gets NaN'}"
        )
    else:
        remedy = 'firth="fallback" gives it one' if spec.model.allows_firth else 'test="lr" is still valid'
        separated = (
            f"the candidate has no finite estimate; unless the trait is constant in its carriers' stratum, {remedy}"
        )
    return advice_for(spec, False, offset) | {
        Status.SEPARATED: separated,
        Status.INVALID_DATA: "a value is bad, or too few rows are left, so the results are NaN",
    }


def _read(options: Options, given: dict[str, Any]) -> tuple[Spec, Data, Layout]:
    for name in ("candidates", "y"):
        if given[name] is None:
            raise InputError(f"{name} is None, but must have shape (..., rows).")
    stored = {name: stored_on_host(name, given[name]) for name in ("candidates", "y")}
    given = {name: v.compute() if library_of(v) == "dask" else v for name, v in (given | stored).items()}
    if given["x"] is None:
        given["x"] = np.zeros((_rows_without_x(given), 0), dtype=np.int8)
    spec, data, layout = read_call(options, given)
    if spec.backend.traced(data):
        raise InputError("associate looks at the fits as it goes, so it cannot run under jit, vmap or grad. Use scan.")
    return spec, data, layout


def _rows_without_x(given: dict[str, Any]) -> int:
    def shape_of(name: str) -> tuple[int, ...]:
        return tuple((given[name] if hasattr(given[name], "shape") else host_array(name, given[name])).shape)

    candidates, y = shape_of("candidates"), shape_of("y")
    length = y[-2] if len(y) > 1 and y[-1] == 1 else y[-1] if y else 0
    if length not in (candidates[-1:] if candidates[-1:] != (1,) else candidates[-2:]):
        turned = "candidates" if candidates[-2:-1] == (length,) else "y" if y[-2:-1] == candidates[-1:] else None
        remedy = f" A batch has one fit in each row, so transpose it: pass {turned}.T." if turned else ""
        raise InputError(
            f"candidates has shape {candidates} and y has shape {y}, but the last axis of both must run "
            f"over the same rows.{remedy if max(len(candidates), len(y)) == 2 else ''}"
        )
    return length


def _bytes(spec: Spec, data: Data, method: Method) -> tuple[int, int]:
    """For each entry of the candidates, and for each fit. An array that is only sliced takes none of its own."""
    entry = getattr(data.candidate, "entry_bytes", 0) + spec.bits // 8 * method.fill_with_mean
    return entry, _EFFECT_BYTES if projects(spec, method) else solution_bytes(spec, data)


def _raise_for_bad_values(spec: Spec, data: Data, layout: Layout, status: Any) -> None:
    """A candidate that is missing in nearly every row is only flagged, since real panels have a few of those."""
    for at in map(tuple, np.argwhere(status & int(Status.INVALID_DATA) != 0).tolist()):
        one, place = diagnosis.member(spec, data, at)
        bad, size = diagnosis.bad_value(spec, one, layout, place), spec.coefficients(data)
        without = int(diagnosis.rows_in_use(one._replace(candidate=None)).sum())
        if bad is not None or without < size or diagnosis.rows_in_use(one).sum() >= size:
            raise InputError(diagnosis.conclude(spec, bad, without, size, at).replace(", or pass ridge=", ""))


def _labels(layout: Layout, batch: tuple[int, ...]) -> Labels:
    if layout.members is None or batch[-1:] != (len(layout.members.labels),):
        return Labels(batch=batch, by=(), groups=None, library=layout.frames)
    return Labels(batch=batch, by=(layout.members.name,), groups=layout.members.labels, library=layout.frames)
