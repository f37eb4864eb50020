"""An exposure, which becomes part of the offset as a call is read."""

from typing import Any

from xglm._errors import InputError
from xglm._families.links import Log
from xglm._families.probability_links import Cloglog
from xglm._inputs.arrays import refuse_values
from xglm._problem.spec import Spec
from xglm_backends import Array

PRIOR_WEIGHTS = ("weights", "trials", "frequencies")  #: A 0 in any of these takes a row out of the model.


def check_link(spec: Spec) -> None:
    if not isinstance(spec.model.link, Log | Cloglog):
        raise InputError(
            f"exposure multiplies a rate, so it is for the log and cloglog links, not {spec.model.link.name}. "
            'Pass link="log", or an offset.'
        )


def without_padding(exposure: Array, prior_weights: list[Array], xp: Any) -> Array:
    """The exposure with 1 where it is not positive in a row that some of the `prior_weights` leave out anyway."""
    for weights in prior_weights:
        exposure = xp.where((weights == 0) & (exposure <= 0), 1.0, exposure)
    return exposure


def check_exposure(spec: Spec, exposure: Array, may_be_missing: bool) -> None:
    rule = "must be positive and finite. Leave out rows that had no exposure, or in a fit, give them the weight 0"
    refuse_values(spec, "exposure", exposure, lambda values: (values <= 0) | spec.xp.isinf(values), rule)
    if not may_be_missing:
        rule = 'must not be missing. To leave such rows out, pass missing="drop"'
        refuse_values(spec, "exposure", exposure, spec.xp.isnan, rule)


def with_exposure(offset: Array | None, exposure: Array, xp: Any) -> Array:
    """The offset plus its log. That is infinite, and so never taken as missing, where it is not positive."""
    log = xp.where(exposure <= 0, -xp.inf, xp.log(xp.where(exposure <= 0, 1.0, exposure)))
    return log if offset is None else offset + log
