"""Arrays that are lawful, but probably not what was meant."""

import math
from typing import Any

import numpy as np

from xglm._families.links import Log
from xglm._families.probability_links import Cloglog
from xglm._inputs.stored import Stored
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_LOOKED_AT = 256  # Candidates. Among so many, other negative values would show if they were meant as doses.
_FEW_LOOKED_AT = 16  # Of other dtypes, which are often no doses at all, and should cost next to nothing.
_LEAST_HIGH_CODE = 99  # Beside values from 0 to 2, a 3 or a 9 could be a count.
_FLOAT16_EPS = 2**-10
_LARGEST_LOG = 50  # Of any size or time: e⁵⁰ is 5e21.
_FIRST_ROWS = 1000  # Proportions show among so many.


def about_theta(theta: Any, data: Data) -> list[str]:
    if "theta" in getattr(theta, "_fields", ()):
        return ["theta is a whole Dispersion, so every gene is fitted three times. Pass its .theta alone."]
    shape = tuple(getattr(theta, "shape", ()))
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1 or data._replace(alpha=None).batch != (1, shape[0]):
        return []
    return [
        f"theta has shape {shape}, so each of the {shape[0]:,} fits is made with every one of its values. "
        "For one value each, pass theta[:, 0]."
    ]


def _first_fits(spec: Spec, array: Array, count: int) -> Any:
    """Some rows of a batch, spread over its last axis, in NumPy. None if they would be costly to reach."""
    backend = spec.backend
    if isinstance(array, Stored) or not backend.on_host(array) or backend.traced((array, array[..., :0])):
        return None
    array = backend.unsharded(backend.stop_gradient(array))
    if array.ndim > 1:
        array = array[(*[0] * (array.ndim - 2), slice(None, None, -(-array.shape[-2] // count)), slice(None))]
    narrow = spec.xp.isdtype(array.dtype, "real floating") and spec.xp.finfo(array.dtype).bits < 32
    return np.atleast_2d(backend.to_numpy(spec.floats(array) if narrow else array))


def about_proportions(spec: Spec, data: Data) -> list[str]:
    """Whether the successes of the first fit are all from 0 to 1, and some are fractions of several trials."""
    if data.trials is None or (y := _first_fits(spec, data.y, 1)) is None or y.dtype.kind != "f":
        return []
    if np.any(y[0, :_FIRST_ROWS] > 1) or np.any(y > 1) or (trials := _first_fits(spec, data.trials, 1)) is None:
        return []
    if not np.any((y > 0) & (y < 1) & (trials > 1)):
        return []
    return ["y looks like proportions, but with trials= it counts the successes. Pass y * trials."]


def about_offset(spec: Spec, offset: Array | None) -> str | None:
    """For fits that have failed: whether the offset looks as if its logarithm had been meant."""
    if offset is None or not isinstance(spec.model.link, Log | Cloglog):
        return None
    with spec.backend.reading(offset):
        values = spec.backend.to_numpy(spec.floats(spec.backend.unsharded(spec.backend.stop_gradient(offset))))
    if not (largest := np.fmax.reduce(values, axis=None)) > _LARGEST_LOG:
        return None
    return (
        f"the offset reaches {largest:g}, but it is added to the linear predictor, which is a logarithm. "
        "If it is a size or a time at risk, pass its log"
    )


def may_have_codes(spec: Spec, candidates: Array) -> bool:
    if isinstance(candidates, Stored) or not spec.xp.isdtype(candidates.dtype, "signed integer"):
        return False
    return not spec.backend.traced((candidates, spec.xp.zeros_like(candidates[..., :0])))


def about_codes(spec: Spec, candidates: Array | None) -> list[str]:
    """Whether doses from 0 to 2 have one other value among them. Doses of −1, 0 and 1 are lawful."""
    if candidates is None:
        return []
    with spec.backend.reading(candidates):
        code = (_negative_code if may_have_codes(spec, candidates) else _code_in_a_sample)(spec, candidates)
    if code is None or code == spec.missing_code:
        return []
    return [
        f"The candidates hold doses from 0 to 2 and also {code}, which is fitted as a dose. If it marks a missing "
        f'call, pass missing_code={code} and missing="drop".'
    ]


def _negative_code(spec: Spec, candidates: Array) -> float | None:
    xp = spec.xp
    if (code := int(xp.min(candidates))) >= 0:
        return _code_in_a_sample(spec, candidates)
    if code == spec.missing_code or int(xp.max(candidates)) not in ((2,) if code == -1 else (1, 2)):
        return None
    flat = xp.reshape(spec.backend.unsharded(candidates), (-1, candidates.shape[-1]))
    some = flat[:: max(1, flat.shape[0] // _LOOKED_AT), :]
    return None if xp.any((some < 0) & (some != code)) else code


def _code_in_a_sample(spec: Spec, candidates: Array) -> float | None:
    if (sample := _first_fits(spec, candidates, _FEW_LOOKED_AT)) is None or sample.size == 0:
        return None
    least, most = float(np.fmin.reduce(sample, axis=None)), float(np.fmax.reduce(sample, axis=None))
    code = least if least < 0 else most
    # A code that has passed through float16 or float32 on its way is no longer the one that was named.
    rounded = spec.missing_code is not None and math.isclose(code, spec.missing_code, rel_tol=_FLOAT16_EPS)
    if not (code.is_integer() or rounded) or 0 <= code < _LEAST_HIGH_CODE or code in (spec.missing_code, -most):
        return None
    others = sample[(sample != code) & (sample == sample)]
    are_doses = others.size > 0 and others.min() >= 0 and (1 if code == -1 else 0) < others.max() <= 2
    return (int(code) if code.is_integer() else code) if are_doses else None
