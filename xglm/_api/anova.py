"""`anova`: the test between two fits."""

from itertools import pairwise
from typing import Any

import numpy as np

from xglm._api.fit import Fit
from xglm._errors import InputError, note, warns_once
from xglm._execution.batch import Flat
from xglm._execution.source import InMemory, Task
from xglm._inference.comparison import Comparison, Side, compare, lost_in_float32, signature
from xglm._inference.digits import is_blurred
from xglm._inference.outcome import as_test
from xglm._inputs.shapes import batch_shape, with_axes
from xglm._presentation.tables import keyed_table
from xglm._problem.spec import Spec
from xglm_backends import Array, backend_of
from xglm_backends.trees import tree_map

_OFFSETS_DIFFER = (
    "The two fits have different offsets, so the test is wrong unless the larger model's columns span the difference. "
    "Give both the same offset."
)
_TOLERABLE = 0.01  # An error in a χ² statistic that is not worth a warning.
_BLURRED = (
    "These float32 deviances are so large that rounding blurs their difference, and the fits hold no rows from which "
    "to find it again. Fit float64 data, or use wald_test."
)


@warns_once
def anova(smaller: Fit, larger: Fit, *more: Fit) -> Any:
    """Test the `smaller` model against a `larger` one that contains it, on the same rows.

    The statistic is χ², the fall in deviance over the scale, when the scale is known, and F when it is
    estimated. With an estimated theta it is the likelihood ratio. Batches broadcast. That the models
    are nested is for the caller to ensure; different offsets get a warning. So does a robust fit, whose sandwich
    this test ignores.

    With more than two fits, each containing the one before, the result is a frame with a row for each. It tests each
    fit against the one before, at the scale of the last.

    Examples
    --------
    >>> import xglm
    >>> x, y = [0, 0, 1, 1, 2, 2], [2, 3, 6, 7, 8, 15]
    >>> test = xglm.anova(xglm.fit(x, y, "poisson", columns=[]), xglm.fit(x, y, "poisson"))
    >>> int(test.df), bool(test.p_value < 0.001)
    (1, True)
    """
    fits = (smaller, larger, *more)
    for pair in pairwise(fits):
        _check_comparable(*pair)
    comparisons = [_compared(*pair, fits[-1], place) for place, pair in enumerate(pairwise(fits), 2)]
    return _table(fits, comparisons) if more else as_test(larger._spec.backend, comparisons[0].outcome)


def _table(fits: tuple[Fit, ...], comparisons: list[Comparison]) -> Any:
    last = fits[-1]
    batch = np.broadcast_shapes(*(fit._batch for fit in fits))
    outcomes = [last._host(comparison.outcome) for comparison in comparisons]
    columns: dict[str, Any] = {
        "df": [0, *(outcome.df for outcome in outcomes)],
        "fall": [np.nan, *(last._host(comparison.fall) for comparison in comparisons)],
        "df_resid": [last._host(fit.df_resid) for fit in fits],
        "deviance": [last._host(fit.deviance) for fit in fits],
        "statistic": [np.nan, *(outcome.statistic for outcome in outcomes)],
        "p_value": [np.nan, *(outcome.p_value for outcome in outcomes)],
    }
    columns = {name: np.stack([np.broadcast_to(one, batch) for one in own], axis=-1) for name, own in columns.items()}
    models = [fit._about.formula.text if fit._about.formula else f"model {k}" for k, fit in enumerate(fits)]
    held = [fit._about.restrictions for fit in fits]
    models = [
        f"{model}, with {count} restriction{'s' * (count > 1)}" if count else model
        for model, count in zip(models, held, strict=True)
    ]
    labels = next((fit._about.labels(batch) for fit in fits if fit._batch == batch), None)
    return keyed_table(labels or last._about.labels(batch)._replace(groups=None), {"model": models}, columns)


def _compared(smaller: Fit, larger: Fit, largest: Fit, place: int) -> Comparison:
    spec = smaller._spec if smaller._spec.sparse else larger._spec
    backend = spec.backend
    axes = len(batch_shape({"smaller": smaller._batch, "larger": larger._batch, "the last": largest._batch}))

    def side(fit: Fit) -> Side:
        likelihood = fit.log_likelihood if spec.estimate_alpha else None
        arrays = Side(
            estimates=fit._estimates,
            log_likelihood=likelihood,
            sums=fit._sums,
            signature=_row_signature(fit, smaller, larger),
            lost=_lost_digits(fit),
        )
        return tree_map(lambda a: with_axes(a, a.ndim + axes - len(fit._batch)), arrays)

    comparison = Task(compare).run(spec, axes, side(smaller), side(larger), largest._with_axes(axes))
    if not backend.traced(comparison.same_rows):
        if not backend.to_numpy(comparison.same_rows).all():
            raise InputError(
                "The two fits are not on the same rows: their responses, weights, trials or theta differ. If rows "
                "were dropped as missing, drop the same ones from both."
            )
        df = backend.to_numpy(comparison.outcome.df)
        if (df <= 0).all() and (not larger._batch or (df < 0).any()):
            raise InputError(f"Fit {place} has no higher rank than fit {place - 1}. Pass the smaller model first.")
        if not backend.to_numpy(comparison.same_offsets).all():
            note(_OFFSETS_DIFFER)
    return comparison


def _check_comparable(smaller: Any, larger: Any) -> None:
    for name, fit in (("smaller", smaller), ("larger", larger)):
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is a {type(fit).__name__}, but must be a Fit.")
        fit._refuse_ridge("anova")
        fit._warn_if_robust("anova")
        if fit._spec.model.estimates_power:
            raise InputError(
                "anova cannot compare deviances at different powers. Use test() on the larger fit, or give both "
                "xglm.Tweedie(float(larger.power))."
            )
        if fit._spec.firth:
            raise InputError("anova cannot compare Firth fits, whose penalties differ. Use test() on the larger one.")

    def described(spec: Spec) -> str:
        scale = "estimated" if spec.scale is None else f"{spec.scale:g}"
        theta = ", theta estimated" * spec.estimate_alpha
        return f"family {spec.model.family.name}, link {spec.model.link.name}, scale {scale}{theta}"

    a, b = smaller._spec, larger._spec
    if a.model != b.model or described(a) != described(b):
        raise InputError(
            f"anova needs one family, link and scale, but the fits have ({described(a)}) and ({described(b)})."
        )
    if (backend_of(smaller._estimates.coef), a.bits) != (backend_of(larger._estimates.coef), b.bits):
        raise InputError("The two fits are in different array libraries or dtypes. Fit both in the same.")


def _row_signature(fit: Fit, *both: Fit) -> Array | None:
    if not all(isinstance(one._source, InMemory) for one in both):
        return None
    return fit._needing_data("anova").per_fit(fit._spec, Task(signature), fit._estimates)


def _lost_digits(fit: Fit) -> Array | None:
    spec, estimates = fit._spec, fit._estimates
    if spec.bits == 64:
        return None
    if fit._source is not None and not fit._source.is_lazy:
        return fit._source.per_fit(spec, Task(lost_in_float32), estimates)
    with spec.backend.running(estimates.coef):
        flat = Flat(spec.backend, estimates, tuple(estimates.status.shape)).tree
        blurred = is_blurred(spec, flat, flat.deviance, _TOLERABLE)
    if not spec.backend.traced(blurred) and spec.backend.to_numpy(blurred).any():
        note(_BLURRED)
    return None
