"""What `Fit.robust` does: it reads the clusters, and gives the fit another covariance."""

from typing import Any

import numpy as np

from xglm._api.figures import Figures
from xglm._errors import InputError, note
from xglm._execution.source import Padded, Task
from xglm._inference import per_row, robust
from xglm._inference.clusters import meat_of_clusters, nested_parameters
from xglm._inputs.arrays import is_table, position
from xglm._inputs.clusters import as_clusters, read_groups
from xglm._inputs.labels import as_frame
from xglm._inputs.options import one_of, switch
from xglm._problem.solution import Solution
from xglm_backends import Array

_MOST_WAYS = 6  # Each set of the ways takes a pass over the rows, so that one more doubles the work.
_NO_SANDWICH = (
    "Some robust errors are NaN, since the residuals cannot tell them. That happens in an exact fit, with one "
    "cluster, with a coefficient for each cluster, and for what rests on a row of leverage 1."
)
_NEGATIVE = "Multi-way clusters can also give a negative variance, if some way has few clusters."
_NOT_POSITIVE = "Some errors are NaN, since the observed information is not positive definite. Check the fit's status."


def with_covariance(fit: Figures, what: str, kind: str, groups: Any, small_sample: bool) -> tuple[Solution, str]:
    """Return the solution with that covariance, and its name for the summary."""
    kind, small_sample = one_of("kind", kind, robust.KINDS), switch("small_sample", small_sample)
    fit._refuse_lasso(what)
    spec, source, solution, axes = fit._spec, fit._needing_data(what), fit._solution, len(fit._batch)
    if solution.estimates.moderated_scale is not None:
        raise InputError(f"A sandwich has no use for a moderated scale. Call {what} on the original fit.")
    if groups is not None and kind not in ("HC0", "HC1"):
        raise InputError(f'kind is "{kind}", but with groups it must be "HC0" or "HC1".')
    if kind != "HC0" and kind != "HC1":
        solution = solution._replace(estimates=fit._for_leverages(source))
    if kind == "observed":
        if small_sample:
            raise InputError('small_sample is for sandwiches, not for kind="observed". Leave it out.')
        sums = source.summed(spec, Task(robust.observed_information), solution.estimates)
        return Task(robust.with_observed_information).run(spec, axes, solution, sums), kind

    name, uncounted = kind, np.zeros(fit._batch)
    if groups is None:
        meat = source.summed(spec, Task(robust.meat, (kind,)), solution.estimates)
        if meat.unmeasured is not None and spec.backend.known_zero(meat.unmeasured):
            meat = meat._replace(unmeasured=None)
    else:
        ways = _ways(fit, groups)
        labels = [_labels(fit, way) for way in ways.values()]
        meat = meat_of_clusters(spec, source, solution.estimates, labels)
        name += ", clustered" + (f" by {' and '.join(ways)}" if all(ways) else "")
        if small_sample and kind == "HC1" and fit._about.formula is not None:
            uncounted = _nested_parameters(fit, labels)
    task, uncounted = Task(robust.with_sandwich, (kind, small_sample)), fit._placed(uncounted)
    return task.run(spec, axes, solution, meat, uncounted), name + ", for small samples" * small_sample


def note_lost_errors(fit: Figures, solution: Solution, name: str) -> None:
    """Say why the new covariance gives some coefficient no standard error, if it had one."""
    if not fit._spec.backend.traced(solution) and np.any(
        np.isnan(fit._host(solution.se)) & ~np.isnan(fit._host(fit.se))
    ):
        note(*[_NOT_POSITIVE] if name == "observed" else [_NO_SANDWICH, *[_NEGATIVE] * (" and " in name)])


def _ways(fit: Figures, groups: Any) -> dict[str, Any]:
    """Split `groups` into its columns, by their names. Labels that have no name get an empty one."""
    groups, frame = as_frame("groups", groups), fit._about.frame
    if is_table(groups):
        if len(set(groups.columns)) < len(groups.columns):
            raise InputError("groups has two columns of one name. Give each way once.")
        ways = {str(name): groups[name] for name in groups.columns}
    elif isinstance(groups, list | tuple) and frame is not None and _are_names(groups, frame):
        ways = {name: name for name in groups}
    else:
        ways = {groups if isinstance(groups, str) else "": groups}
    if not 1 <= len(ways) <= _MOST_WAYS:
        raise InputError(f"groups has {len(ways)} columns, but needs from 1 to {_MOST_WAYS}, each a way of clustering.")
    return ways


def _are_names(groups: Any, frame: Any) -> bool:
    """A list of text that is as long as the frame holds a label for each row."""
    return len(groups) != frame.length and len(groups) <= _MOST_WAYS and all(isinstance(name, str) for name in groups)


def _labels(fit: Figures, groups: Any) -> Array:
    spec, about, like = fit._spec, fit._about, fit._estimates.coef
    if isinstance(groups, str):
        if about.frame is None:
            raise InputError(f"groups is {groups!r}, but only a fit from a formula has columns. Pass the labels.")
        codes, missing = as_clusters(spec, f"The column {groups!r}", *about.frame.labels(groups), like)
    else:
        codes, missing = read_groups(spec, groups, about.layout.rows, like)
    if np.any(missing):
        used = np.asarray(fit._host(fit._per_row("robust_cov", Task(per_row.frequencies)))) > 0
        missing = missing.reshape(-1) if missing.shape[-1:] == (1,) else missing
        for at in np.argwhere(missing & used)[:1] if missing.shape[-1:] == used.shape[-1:] else ():
            place = position(tuple(at[-missing.ndim :]))
            raise InputError(f"groups{place} is missing, but every row in use needs a label.")
    return codes


def _nested_parameters(fit: Figures, ways: list[Any]) -> Any:
    """Count, for each fit, the parameters of the formula's factors that are nested in the clusters."""
    about, counts = fit._about, np.zeros(fit._batch)
    assert about.formula is not None and about.frame is not None
    factors = about.formula.factor_codes(about.frame)
    if not factors:
        return counts
    used = fit.working_weights > 0  # A level that is predicted perfectly has no finite parameter.
    members = fit._source.codes if isinstance(fit._source, Padded) else None
    ways = [way[..., 0] if way.shape[-1] == 1 else way for way in ways]
    for number, at in enumerate(np.ndindex(fit._batch)):
        if members is None:
            rows, own = used[at], [np.broadcast_to(way, used.shape)[at] for way in ways]
        else:
            rows, own = used & (members == number), ways
        counts[at] = nested_parameters([codes[rows] for codes in factors], [way[rows] for way in own])
    return counts
