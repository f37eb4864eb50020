"""What a call asks for: the options, which are static, and the data, which are arrays."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from xglm._families.binomial import Binomial
from xglm._families.model import Model
from xglm._problem.penalty import NO_PENALTY, Penalty
from xglm._problem.tolerances import Tolerances, tolerances_of
from xglm_backends import Array, Backend
from xglm_backends.caching import cached_property

MAX_ITER = 200  # A fit that creeps along the tail of the cauchit or the reciprocal link can need over 100 steps.
MOST_ROWS = 2**31 - 1  # In one fit, with their frequencies: the degrees of freedom are int32 on every backend.
FIRST_ALPHA = 0.25  # Where an estimated 1/θ starts: mild overdispersion.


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
    strength: Array | None = None  #: (..., p): that of the penalty on each coefficient, with 0 for the intercept
    start: Array | None = None  #: (..., p)
    alpha: Array | None = None  #: (...): 1/θ of the negative binomial
    groups: Array | None = None  #: (..., n): the clusters of a robust covariance
    frequencies: Array | None = None  #: (..., n)
    scale: Array | None = None  #: (...): a known scale that is differentiated. Any other is among the options.
    lasso: Array | None = None  #: (..., p): like `strength`, which is then the ridge's and may be all zeros

    def rows(self, which: Any) -> "Data":
        """Return some of the rows."""
        vectors = {name: getattr(self, name) for name in ROW_VECTORS}
        cut = {name: vector[..., which] for name, vector in vectors.items() if vector is not None}
        return self._replace(x=self.x[..., which, :], **cut)

    @property
    def batch(self) -> tuple[int, ...]:
        if self.y.ndim == 1:
            return ()
        shapes = [a.shape[: self.y.ndim - 1] for a in self if a is not None]
        return tuple(map(max, zip(*shapes, strict=True)))


ROW_VECTORS = ("y", "trials", "weights", "offset", "candidate", "groups", "frequencies")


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
    fresh_covariance: bool = False  #: Whether to factorise again at the estimate, though the last step hardly moved it.
    penalty: Penalty = NO_PENALTY
    estimate_alpha: bool = False
    drop_missing: bool = False
    engine: str = "arrays"
    missing_code: float | None = None  #: The value that stands for NaN among the candidates.
    reduced: bool = False  #: Whether the columns are already the span of the rows, or a lasso's working set.
    data_bits: int | None = None  #: 32 while float32 data are being fitted in float64.
    #: Into how many blocks like the data at hand the job has been cut. It only helps to choose the engine.
    blocks: int = field(default=1, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached or not compared, so that equal options pickle alike."""
        return {name: getattr(self, name) for name, one in self.__dataclass_fields__.items() if one.compare}

    @cached_property
    def xp(self) -> Any:
        return self.backend.xp

    @cached_property
    def dtype(self) -> Any:
        return self.xp.float64 if self.bits == 64 else self.xp.float32

    @cached_property
    def tolerances(self) -> Tolerances:
        return tolerances_of(self.bits, self.sparse, self.data_bits)

    @property
    def sparse(self) -> bool:
        """Whether the design is `SparseRows`."""
        return self.backend.name == "sparse"

    @property
    def built_in(self) -> bool:
        """Whether the model and the penalty have none of a user's code."""
        return self.model.built_in and type(self.penalty).__module__.startswith("xglm.")

    @property
    def rank_cut(self) -> float:
        """The share of the largest singular value below which another counts as 0."""
        return self.tolerances.rank if self.rank_tol is None else max(self.rank_tol, self.tolerances.resolution)

    @property
    def truncates(self) -> bool:
        """Whether the caller's `rank_tol` cuts off more than the exact dependencies."""
        return self.rank_tol is not None and self.rank_tol > self.tolerances.rank

    @property
    def firth(self) -> bool:
        return self.penalty.uses_information

    @property
    def converges_quadratically(self) -> bool:
        """Whether Newton's steps use the exact curvature of a convex objective."""
        return self.model.convex and not self.has_several_optima

    @property
    def has_several_optima(self) -> bool:
        """Whether the search is run from several starts."""
        return self.firth or self.estimate_alpha

    @property
    def can_separate(self) -> bool:
        return self.model.can_separate and not self.firth

    @property
    def counts_successes(self) -> bool:
        return isinstance(self.model.family, Binomial)

    def in_blocks(self, number: int) -> "Spec":
        """Note that the data at hand are one of so many blocks of the job."""
        return self if number == 1 else replace(self, blocks=self.blocks * number)

    def coefficients(self, data: Data) -> int:
        """Count the coefficients, with the intercept and the candidate of a scan."""
        return data.x.shape[-1] + self.intercept + (data.candidate is not None)

    def floats(self, array: Array | None) -> Array:
        """Convert an array to the fit's dtype."""
        return array if array is None or array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def doses(self, candidate: Array) -> Array:
        """Convert candidates to floating-point numbers, with NaN for those that are missing."""
        values = self.floats(candidate)
        return values if self.missing_code is None else self.xp.where(values == self.missing_code, self.xp.nan, values)
