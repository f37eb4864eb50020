"""Arrays that are lawful, but probably not what was meant."""

from typing import Any

from xglm._inputs.stored import Stored
from xglm._problem.spec import Data, Spec
from xglm_backends import Array

_LOOKED_AT = 256  # Candidates. Among so many, other negative values would show if they were meant as doses.


def about_theta(theta: Any, data: Data) -> list[str]:
    shape = tuple(getattr(theta, "shape", ()))
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1 or data._replace(alpha=None).batch != (1, shape[0]):
        return []
    return [
        f"theta has shape {shape}, so each of the {shape[0]:,} fits is made with every one of its values. "
        "For one value each, pass theta[:, 0]."
    ]


def may_have_codes(spec: Spec, candidates: Array) -> bool:
    if isinstance(candidates, Stored) or not spec.xp.isdtype(candidates.dtype, "signed integer"):
        return False
    return not spec.backend.traced((candidates, spec.xp.zeros_like(candidates[..., :0])))


def about_codes(spec: Spec, candidates: Array | None) -> list[str]:
    """Whether integer doses of 0, 1 and 2 have one negative value among them. Doses of −1, 0 and 1 are lawful."""
    xp, backend = spec.xp, spec.backend
    if candidates is None or not may_have_codes(spec, candidates):
        return []
    with backend.reading(candidates):
        if (code := int(xp.min(candidates))) >= 0 or code == spec.missing_code:
            return []
        if int(xp.max(candidates)) not in ((2,) if code == -1 else (1, 2)):
            return []
        flat = xp.reshape(backend.unsharded(candidates), (-1, candidates.shape[-1]))
        some = flat[:: max(1, flat.shape[0] // _LOOKED_AT), :]
        if xp.any((some < 0) & (some != code)):
            return []
    return [
        f"The candidates hold doses from 0 to 2 and also {code}, which is fitted as a dose. If it marks a missing "
        f'call, pass missing_code={code} and missing="drop".'
    ]
