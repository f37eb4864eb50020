"""What to do about each status. A remedy is named only where the call accepts it and it can help."""

from typing import Any

import numpy as np

from xglm._inputs.doubts import about_offset
from xglm._problem.spec import Spec
from xglm._status import Status

SATURATED = "no residual degrees of freedom are left; use fewer columns"


def advice_for(spec: Spec, penalised: bool, offset: Any = None) -> dict[Status, str]:
    """For a fit, which is `penalised` if it has a ridge. Its `offset` is passed if it may explain a failure."""
    penalty = _penalty(spec, penalised)
    unfinished = "raise max_iter if n_iter has reached it; if not, no step helped, so try float64 and rescaled columns"
    return {
        Status.NOT_CONVERGED: about_offset(spec, offset) or unfinished,
        Status.SEPARATED: f"the coefficients marked in `diverging` have no finite estimate; {penalty}",
        Status.BOUNDARY: f"a mean is on the edge of its range, so standard errors mean little{_other_link(spec)}",
        Status.INVALID_DATA: 'the results are NaN; invalid="raise" names the value at fault',
        Status.RANK_CHANGED: "the design is nearly collinear; leave out a column that nearly repeats the others",
        Status.SATURATED: SATURATED,
    }


def _penalty(spec: Spec, penalised: bool) -> str:
    if penalised:
        name = "lasso" if spec.penalty.has_corners else "ridge"
        return f"the {name} gives none to a constant response, or to a column that it does not penalise"
    if spec.model.allows_firth:
        return "try firth=True, or unless the response is constant, ridge="
    return "test() is still valid, and unless the response is constant, ridge= gives estimates"


def _other_link(spec: Spec) -> str:
    """The log and the logit reach the ends of the means only at an infinite η, so they have no edge."""
    link = "logit" if spec.counts_successes else "log"
    suits = spec.model.built_in and spec.model.link.name != link and spec.model.family.mean_range[0] >= 0
    return f'; try link="{link}"' * suits


def status_notes(status: Any, advice: dict[Status, str]) -> list[str]:
    """A sentence for each flag in a NumPy array of statuses."""
    counts = {flag: np.count_nonzero(status & int(flag)) for flag in advice}
    return [
        f"{flag.name}{f' in {count:,} of {status.size:,} fits' if status.ndim else ''}: {advice[flag]}."
        for flag, count in counts.items()
        if count
    ]
