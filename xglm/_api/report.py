"""What a call says when it ends: an error for invalid data, and notes for its one warning."""

from collections.abc import Callable

import numpy as np

from xglm._api.advice import advice_for, status_notes
from xglm._api.fit import Fit
from xglm._errors import InputError, note
from xglm._execution.source import InMemory, Task
from xglm._inference.estimable import constant_columns
from xglm._inference.tweedie import note_powers_on_bound
from xglm._inputs.doubts import about_codes, may_have_codes
from xglm._problem.spec import Data
from xglm._status import Status


def report(fit: Fit, explain: Callable[[tuple[int, ...]], str] | None, data: Data | None = None) -> Fit:
    """Raise with `explain` of the first invalid fit, unless that is None. Under a trace, no status can be read.

    `data` are the call's, if they are in memory. Candidates on a device are looked at here, for a missing code,
    since that then takes no wait of its own.
    """
    backend, estimates = fit._spec.backend, fit._estimates
    if backend.traced(fit._solution):
        return fit
    candidates = None if data is None else data.candidate
    if backend.on_host(estimates.status):
        status, rank = backend.to_numpy(estimates.status), backend.to_numpy(estimates.rank)
    else:  # One wait, not two.
        with backend.reading(estimates.status):
            xp, coded = backend.xp, candidates is not None and may_have_codes(fit._spec, candidates)
            least = [xp.broadcast_to(xp.min(candidates), estimates.status.shape)] if coded else []
            status, rank, *least = backend.to_numpy(xp.stack([estimates.status, estimates.rank, *least]))
            if coded and least[0].min() < 0:
                note(*about_codes(fit._spec, candidates))
    if status.any():
        invalid = status & int(Status.INVALID_DATA) != 0
        if explain is not None and invalid.any():
            raise InputError(explain(tuple(int(i) for i in np.unravel_index(invalid.argmax(), status.shape))))
        offset = data.offset if data is not None and (status & int(Status.NOT_CONVERGED)).any() else None
        note(*status_notes(status, advice_for(fit._spec, fit._about.penalised, offset)))
    if fit._spec.model.estimates_power:
        note_powers_on_bound(fit._host(fit.power))
    grouped = fit._about.formula is not None and fit._about.by
    if fit._spec.intercept and not grouped and (rank < estimates.coef.shape[-1]).any():
        note(*_constant_column(fit))
    return fit


def _constant_column(fit: Fit) -> list[str]:
    spec, layout = fit._spec, fit._about.layout
    constant = spec.backend.to_numpy(fit._run(Task(constant_columns), fit._estimates))
    for *at, j in np.argwhere(constant[..., : 1 + len(layout.used)])[:100]:
        if isinstance(fit._source, InMemory):  # It may be constant only among the rows that have weight.
            x = spec.backend.unsharded(fit._source.data.x)
            own = tuple(int(i) if size > 1 else 0 for i, size in zip(at, x.shape, strict=False))
            column = x.select([j - 1]).matrix().toarray() if spec.sparse else x[(*own, slice(None), int(j) - 1)]
            column = spec.backend.to_numpy(column).astype(float)
            if np.nanmax(column) - np.nanmin(column) > 1e-6 * np.nanmax(np.abs(column)):
                continue
        return [
            f"The column {fit.names[j]} is constant, so it and the intercept split one coefficient between them. "
            "Remove it, or pass intercept=False."
        ]
    return []
