"""The check that a GPU's kernel must pass before it is trusted: a few of its fits are done again on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from xglm._problem.solution import Solution
from xglm._problem.tolerances import Tolerances
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import leaves, tree_map

_CHECKED_FITS = 4
_MARGIN = 10  # Times the promised accuracy. Each engine may be off by that, and a wrong kernel is far off.


def _is_unfinished(status: Array) -> Array:
    return status & int(Status.NOT_CONVERGED | Status.INVALID_DATA) != 0


@dataclass(frozen=True)
class FirstUse:
    """The `Check` of a kernel, whose result is either a `Solution` or some sums."""

    tolerances: Tolerances

    def __call__(self, found: Any, by_arrays: Callable[[int], Any]) -> bool | None:
        """Check a few fits that the kernel has finished. If it has none, array code must have none either."""
        (result, flags), every = found, np.arange(next(leaves(found)).shape[0])
        abandoned = np.zeros_like(every) if flags is None else flags.read(every).view(np.uint8)
        if np.any(abandoned > 1):  # These bytes were never written.
            return False
        finished = made = abandoned == 0
        if solves := isinstance(result, Solution):
            finished = made & ~_is_unfinished(result.estimates.status.read(every))
        among = np.flatnonzero(finished if finished.any() else made)
        for fit in among[np.linspace(0, among.size - 1, min(among.size, _CHECKED_FITS)).astype(int)].tolist():
            got, wanted = tree_map(methodcaller("read", np.array([fit])), result), by_arrays(fit)
            with np.errstate(all="ignore"):
                if not (self._same_fit(got, wanted) if solves else self._same_sums(got, wanted)):
                    return False
        return True if finished.any() else None

    def _same_fit(self, got: Solution, wanted: Solution) -> bool:
        """Rounding can decide whether a fit is given up, so that alone is no disagreement if the numbers agree."""
        status, right = got.estimates.status.item(), wanted.estimates.status.item()
        if _is_unfinished(status):
            return right != 0 and not (status ^ right) & Status.INVALID_DATA
        diverging = wanted.estimates.diverging
        if not right & Status.NOT_CONVERGED and (status != right or np.any(got.estimates.diverging != diverging)):
            return False
        # An exact fit has a standard error and a deviance that are all rounding.
        rounding = self.tolerances.clear * np.max(np.abs(wanted.coef))
        allowed = _MARGIN * self.tolerances.accuracy * wanted.se + rounding
        far = (np.abs(np.stack([got.coef - wanted.coef, got.se - wanted.se])) > allowed) & ~diverging
        holes = any(np.any(np.isnan(a) != np.isnan(b)) for a, b in zip(got[1:], wanted[1:], strict=True))
        inside = not status & Status.BOUNDARY  # On a boundary, only the deviance is well determined.
        return not (holes or (inside and far.any())) and self._same_sums(got.deviance, wanted.deviance)

    def _same_sums(self, got: Any, wanted: Any) -> bool:
        share = _MARGIN * self.tolerances.accuracy

        def close(a: Array, b: Array) -> bool:
            return np.allclose(a, b, share, share, equal_nan=True) if a.dtype.kind == "f" else bool(np.all(a == b))

        return all(close(a, b) for a, b in zip(leaves(got), leaves(wanted), strict=True))
