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


def _is_rightly_unfinished(status: int, wanted: Solution) -> bool:
    right = wanted.estimates.status.item()
    return right != 0 and not (status ^ right) & Status.INVALID_DATA


def _spread_over(marks: Array) -> list[int]:
    """Choose a few of the marked fits, from the first to the last."""
    among = np.flatnonzero(marks)
    return among[np.linspace(0, among.size - 1, min(among.size, _CHECKED_FITS)).astype(int)].tolist()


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
        made, solves = abandoned == 0, isinstance(result, Solution)
        status = result.estimates.status.read(every) if solves else np.zeros_like(every)
        finished = made & ~_is_unfinished(status)
        with np.errstate(all="ignore"):
            if not finished.any():
                rightly = all(_is_rightly_unfinished(status[fit], by_arrays(fit)) for fit in _spread_over(made))
                return None if rightly else False
            same = self._same_fit if solves else self._same_sums
            return all(
                same(tree_map(methodcaller("read", np.array([fit])), result), by_arrays(fit))
                for fit in _spread_over(finished)
            )

    def _same_fit(self, got: Solution, wanted: Solution) -> bool:
        """Rounding can decide whether a fit is given up, so that alone is no disagreement if the numbers agree."""
        status, right = got.estimates.status.item(), wanted.estimates.status.item()
        diverging = wanted.estimates.diverging
        if not right & Status.NOT_CONVERGED and (status != right or np.any(got.estimates.diverging != diverging)):
            return False
        # An exact fit has a standard error and a deviance that are all rounding.
        rounding = self.tolerances.clear * np.max(np.abs(wanted.coef))
        allowed = _MARGIN * self.tolerances.accuracy * wanted.se
        far = (np.abs(np.stack([got.coef - wanted.coef, got.se - wanted.se])) > allowed + rounding) & ~diverging
        holes = any(np.any(np.isnan(a) != np.isnan(b)) for a, b in zip(got[1:], wanted[1:], strict=True))
        inside = not status & Status.BOUNDARY  # On a boundary, only the deviance is well determined.
        exact = inside and not np.all(rounding <= allowed)
        return not (holes or (inside and far.any())) and (exact or self._same_sums(got.deviance, wanted.deviance))

    def _same_sums(self, got: Any, wanted: Any) -> bool:
        share = _MARGIN * self.tolerances.accuracy

        def close(a: Array, b: Array) -> bool:
            return np.allclose(a, b, share, share, equal_nan=True) if a.dtype.kind == "f" else bool(np.all(a == b))

        return all(close(a, b) for a, b in zip(leaves(got), leaves(wanted), strict=True))
