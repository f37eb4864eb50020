"""What a call asks for: the options, which are static, and the data, which are arrays."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

from xglm._model.binomial import Binomial
from xglm._model.model import Model
from xglm_backends import Array, Backend

MAX_ITER = 100
FIRST_ALPHA = 0.25


class Data(NamedTuple):
    """The arrays of a call. All have as many batch axes as the batch, each of full length or of length 1.

    They keep the user's dtypes, and are converted a block at a time.
    """

    x: Array  #: (..., n, columns)
    y: Array  #: (..., n), like the next four
    trials: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    candidate: Array | None = None
    ridge: Array | None = None  #: (..., p), with an entry for the intercept
    start: Array | None = None  #: (..., p)
    alpha: Array | None = None  #: (...): 1/θ of the negative binomial
    groups: Array | None = None  #: (..., n): the clusters of a robust covariance

    def rows(self, which: Any) -> "Data":
        """Some rows of data with one batch axis."""
        vectors = {name: getattr(self, name) for name in ROW_VECTORS}
        cut = {name: vector[:, which] for name, vector in vectors.items() if vector is not None}
        return self._replace(x=self.x[:, which, :], **cut)

    @property
    def batch(self) -> tuple[int, ...]:
        if self.y.ndim == 1:
            return ()
        shapes = [a.shape[: self.y.ndim - 1] for a in self if a is not None]
        return tuple(map(max, zip(*shapes, strict=True)))


ROW_VECTORS = ("y", "trials", "weights", "offset", "candidate", "groups")


class Limits(NamedTuple):
    """Tolerances that follow from the dtype. The figures are for float64."""

    eps: float
    tiny: float  #: A sum of squares below this has lost digits to underflow.
    step: float  #: 3e-6: a step of so many standard errors ends the iteration. It is still taken.
    reach: float  #: 3e-4: that step must also move no η by more than this.
    trust: float  #: 1e5: up to this inflation, Cholesky-QR is good enough for the covariance.
    steer: float  #: 5e11: up to this, it is good enough for a step.
    rank: float  #: 6e-14: the default `rank_tol`.


@cache
def _limits(bits: int, rough: bool) -> Limits:
    eps, smallest = (2.0**-52, 2.0**-1022) if bits == 64 else (2.0**-23, 2.0**-126)
    step, trust = eps**0.35 * (25 if rough else 1), 25 * eps**-0.23
    return Limits(
        eps,
        smallest / eps,
        step,
        math.inf if rough else min(0.01, 100 * step),
        trust,
        max(trust, 1e-4 / eps),
        256 * eps,
    )


@dataclass(frozen=True)
class Spec:
    """The options. It is hashable, so a compiler can key on it."""

    backend: Backend
    bits: int
    model: Model
    intercept: bool
    scale: float | None  #: None: estimate it.
    tol: float | None = None
    max_iter: int = MAX_ITER
    rank_tol: float | None = None
    householder: bool = False
    firth: bool = False
    estimate_alpha: bool = False
    drop_missing: bool = False
    rough: bool = False  #: Whether the fit only seeks a start for another, and so may end sooner.

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # Not the cached namespace.

    @cached_property
    def xp(self) -> Any:
        return self.backend.xp

    @cached_property
    def dtype(self) -> Any:
        return self.xp.float64 if self.bits == 64 else self.xp.float32

    @cached_property
    def limits(self) -> Limits:
        return _limits(self.bits, self.rough)

    @property
    def rank_cut(self) -> float:
        return self.limits.rank if self.rank_tol is None else max(self.rank_tol, self.limits.eps)

    @property
    def counts_successes(self) -> bool:
        return isinstance(self.model.family, Binomial)

    def coefficients(self, data: Data) -> int:
        return data.x.shape[-1] + self.intercept + (data.candidate is not None)

    def floats(self, array: Array | None) -> Array:
        return array if array is None or array.dtype == self.dtype else self.xp.astype(array, self.dtype)
