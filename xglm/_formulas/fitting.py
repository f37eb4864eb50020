"""The entry point for formulas and frames."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xglm._api.fit import Fit, make_fit
from xglm._api.fitting import fit_data
from xglm._api.report import report
from xglm._errors import InputError, warns_once
from xglm._execution.handover import fit_in_memory
from xglm._families.family import Family
from xglm._families.links import Link
from xglm._formulas.scope import callers_scope
from xglm._inference.tweedie import with_estimated_power
from xglm._inputs.call import PER_ROW
from xglm._inputs.diagnosis import explain
from xglm._inputs.options import Options, switch
from xglm._progress import progress_bar
from xglm_backends.trees import tree_map


@warns_once
def fit_formula(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    link: str | Link | None = None,
    *,
    by: str | list[str] | None = None,
    **options: Any,
) -> Fit:
    """Fit a model given as a formula, such as "y ~ age + C(site)", on a pandas or Polars frame.

    A formula is Python code, and is run. Never take one from a stranger.

    Parameters
    ----------
    formula
        In the language of the formulaic library, with R's `offset`, `cbind`, `factor`, `relevel`, `ns` and `sqrt`.
        It may use the caller's functions, constants, lists and dicts.
    data
        The frame, or a dict of columns.
    by
        The name of a column, or a list of them. Each of their values gets a fit, and the result is their batch.
    family, link, **options
        As in `fit`. `trials`, `weights`, `offset`, `exposure` and `frequencies` may be names of columns.

    Examples
    --------
    >>> import pandas, xglm
    >>> frame = pandas.DataFrame({"count": [2, 4, 9, 15], "site": ["a", "a", "b", "b"]})
    >>> xglm.fit_formula("count ~ site", frame, "poisson").names
    ('Intercept', 'site[T.b]')
    """
    scope = callers_scope()
    from xglm._formulas.call import read_formula_call
    from xglm._formulas.grouped import grouped

    for name in options.keys() & {"intercept", "columns"}:
        raise InputError(
            f'{name} cannot be used with a formula, which chooses the terms. For no intercept, write "y ~ 0 + x".'
        )
    given = {name: options.pop(name, None) for name in PER_ROW}
    checked = replace(Options.of("fit_formula", family, link, options), estimates_power=True)
    spec, arrays, about, groups = read_formula_call(formula, data, by, given, checked, scope)
    layout = about.layout
    if groups is None:
        fit = fit_data(checked, spec, arrays, about)
        return report(fit, partial(explain, spec, arrays, layout) if checked.raises else None, arrays)

    names, codes, labels = groups
    source = grouped(tree_map(np.array, arrays), codes, len(labels))
    if checked.raises and arrays.strength is None:
        for group in source.with_too_few_rows(spec.coefficients(arrays))[:1]:
            raise InputError(source.explain(spec, layout, labels, (int(group),)))
    with (
        spec.backend.running(arrays.y),
        progress_bar("fit", len(labels)) if switch("progress", checked.progress) else nullcontext(),
    ):
        solution = source.by_group(lambda bucket, _: fit_in_memory(spec, with_estimated_power(spec, bucket)))
    if spec.model.estimates_power:
        source = source._replace(data=source.data._replace(alpha=solution.estimates.alpha))
    fit = make_fit(spec, replace(about, by=names, groups=labels, ungrouped=int((codes < 0).sum())), solution, source)
    return report(fit, partial(source.explain, spec, layout, labels) if checked.raises else None, arrays)
