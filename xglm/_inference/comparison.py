"""The test between two fits of nested models."""

from typing import NamedTuple

from xglm._inference.digits import lost_digits, misfit
from xglm._inference.fitted import fitted_response
from xglm._inference.likelihood import ResponseSums
from xglm._inference.outcome import Outcome, outcome_of
from xglm._problem.solution import Estimates, blank, finite_scale, flagged, parameters, without_sandwich
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

UNUSABLE = Status.INVALID_DATA | Status.NOT_CONVERGED


class Side(NamedTuple):
    """What a comparison needs of each fit."""

    estimates: Estimates
    log_likelihood: Array  #: None unless θ is estimated, when deviances cannot be compared.
    sums: ResponseSums
    signature: Array | None
    lost: Array | None  #: What float32 has lost of the deviance, or of minus twice the log-likelihood.


class Comparison(NamedTuple):
    outcome: Outcome
    fall: Array
    same_rows: Array
    same_offsets: Array


def signature(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """A sum that depends on which rows are in use, where equal responses would hide a difference."""
    xp, response = spec.xp, fitted_response(spec, data, estimates).response
    marks = 2 + xp.sin(spec.floats(spec.backend.arange(response.y.shape[1], response.y)))
    return response.total(marks * (1 + xp.abs(response.y)), xp)


def lost_in_float32(spec: Spec, data: Data, estimates: Estimates) -> Array:
    return lost_digits(spec, data, estimates, misfit(spec, data, estimates))


def compare(spec: Spec, smaller: Side, larger: Side, largest: Estimates) -> Comparison:
    """Test the smaller model against the larger, at the scale of the `largest`."""
    xp, small, large = spec.xp, smaller.estimates, larger.estimates
    close = 1e-11 if spec.bits == 64 else 1e-4  # Sums of the same numbers in another order agree to this.
    moments, offsets = smaller.sums.moments, smaller.sums.offsets
    size = xp.stack([moments[:, 0], xp.sqrt(moments[:, 0] * moments[:, 2]), moments[:, 2]], axis=1)
    same = (small.count == large.count) & xp.all(xp.abs(moments - larger.sums.moments) <= close * size, axis=1)
    if smaller.signature is not None:
        same = same & (xp.abs(smaller.signature - larger.signature) <= close * smaller.signature)
    if small.alpha is not None and large.alpha is not None and not spec.estimate_alpha:
        same = same & (xp.abs(small.alpha - large.alpha) <= 8 * spec.tolerances.eps * large.alpha)
    size = xp.stack([offsets[:, 0], offsets[:, 0], offsets[:, 0] * xp.sqrt(moments[:, 2] / moments[:, 0])], axis=1)
    same_offsets = xp.all(xp.abs(offsets - larger.sums.offsets) <= close * (size + xp.abs(offsets)), axis=1)

    fall = (
        2 * (larger.log_likelihood - smaller.log_likelihood) if spec.estimate_alpha else small.deviance - large.deviance
    )
    fall = fall if smaller.lost is None or larger.lost is None else fall + (smaller.lost - larger.lost)
    fall = blank(spec, incomparable(spec, small, large) | ~same, fall)
    invalid = flagged(small, Status.INVALID_DATA) | flagged(large, Status.INVALID_DATA)
    df = xp.where(invalid, 0.0, spec.floats(large.rank - small.rank))
    no_scale = flagged(largest, UNUSABLE) & (spec.scale is None)
    return Comparison(
        outcome=deviance_test(spec, largest, blank(spec, no_scale, fall), df),
        fall=fall,
        same_rows=same | invalid,
        same_offsets=same_offsets | invalid,
    )


def incomparable(spec: Spec, small: Estimates, large: Estimates) -> Array:
    unusable = flagged(small, UNUSABLE) | flagged(large, UNUSABLE)
    if not spec.model.infinite_at_zero:
        return unusable
    # The infinite deviances of gamma zeros cancel only if neither fit has separated more of them.
    small_rows, large_rows = (
        spec.floats(estimates.df_scale) + parameters(spec, estimates) for estimates in (small, large)
    )
    return unusable | (small_rows != large_rows)


def deviance_test(spec: Spec, larger: Estimates, fall: Array, df: Array) -> Outcome:
    xp, (scale, undefined), larger = spec.xp, finite_scale(spec, larger), without_sandwich(larger)
    # Beyond rounding, a larger model that fits worse does not contain the smaller.
    not_nested = fall < -spec.tolerances.step * (scale + xp.abs(larger.deviance))
    return outcome_of(spec, larger, blank(spec, undefined | not_nested, xp.maximum(fall, 0.0) / scale), df)
