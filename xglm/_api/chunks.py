"""`fit_chunks`: rows that a source hands over a chunk at a time."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

from xglm import _progress
from xglm._api.about import About
from xglm._api.fit import Fit, make_fit
from xglm._api.passes import solve_in_passes
from xglm._api.report import report
from xglm._errors import InputError, warns_once
from xglm._execution.batch import Flat
from xglm._execution.chunks import Stream
from xglm._families.family import Family
from xglm._families.links import Link
from xglm._inputs.call import PER_ROW
from xglm._inputs.options import Options, switch


@warns_once
def fit_chunks(
    source: Iterable[Any] | Callable[[], Iterable[Any]],
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    **options: Any,
) -> Fit:
    """Fit rows that do not fit in memory, with one pass over them for each iteration.

    The result holds no data: see `Fit.diagnostics`.

    Parameters
    ----------
    source
        A list, or a function that returns a fresh iterable for each pass, of `(x, y)` pairs or `Chunk`s.
    family, link, **options
        As in `fit`. Trials, weights and the other vectors belong in the chunks.

    Examples
    --------
    >>> import xglm
    >>> chunks = [([0, 1], [1, 3]), ([2, 3, 4], [5, 7, 9])]
    >>> xglm.fit_chunks(chunks).coef.round(6)
    array([1., 2.])
    """
    for name in PER_ROW:
        if options.pop(name, None) is not None:
            raise InputError(f"{name} belongs to the rows, so pass it in each chunk: xglm.Chunk(x, y, {name}=...).")
    checked = Options.of("fit_chunks", family, link, options)
    fit, stream = solve_chunks(source, checked)
    return report(fit, stream.explain if checked.raises else None)


def solve_chunks(source: Any, options: Options, **how: Any) -> tuple[Fit, "Stream"]:
    """Fit without a warning, so that too few rows only set the status. `how` is for `solve_in_passes`."""
    with _progress.progress_bar("chunk", None) if switch("progress", options.progress) else nullcontext():
        stream = Stream(source, options)
        spec, count = stream.spec, math.prod(stream.batch)
        with stream.running():
            problem, monitor = stream.problem(count), stream.outside(options.monitor)
            restore = Flat(stream.working.backend, None, stream.batch).restore
            found = solve_in_passes(problem, count, lambda: stream.with_offset, monitor, restore, **how)
        solution, kept = stream.in_own_library(found)
    return make_fit(
        spec,
        About(layout=stream.layout, penalised=options.penalised),
        solution,
        None,
        kept,
    ), stream
