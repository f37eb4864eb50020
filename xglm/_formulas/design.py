"""`design`: the columns of a formula, for the functions that take arrays."""

from typing import Any

from xglm._errors import note, optional, warns_once
from xglm._formulas.scope import callers_scope
from xglm._inputs.arrays import library_of
from xglm._inputs.labels import as_frame, is_pandas
from xglm._turns import one_at_a_time


@warns_once
def design(formula: str, data: Any) -> Any:
    """Make a frame of a formula's columns, without the intercept, to be passed as `x` to any function.

    It keeps the index of `data`, and is in Polars if that is. A row with a missing value has NaN in every column. With
    "~ 0 + group" every level has a column, so fit that with `intercept=False`. A formula is Python code, and is run.

    Parameters
    ----------
    formula
        As in `fit_formula`, but with no offset. It needs no response, and one that it has is ignored.
    data
        A pandas or Polars frame, or a dict of columns.

    Examples
    --------
    >>> import xglm
    >>> samples = {"cell": ["a", "a", "b", "b"], "dex": ["no", "yes", "no", "yes"]}
    >>> list(xglm.design("~ cell + dex", samples).columns)
    ['cell[T.b]', 'dex[T.yes]']
    """
    scope = callers_scope()
    return _frame_of(formula, as_frame("data", data), scope)


@one_at_a_time
def _frame_of(formula: str, data: Any, scope: dict[str, Any]) -> Any:
    from xglm._formulas.frames import Table
    from xglm._formulas.training import columns_of_formula

    x, names, notes = columns_of_formula(formula, Table(data), scope)
    note(*notes)
    if library_of(data) == "polars":
        return optional("polars", "frames").DataFrame(dict(zip(names, x.T, strict=True)))
    return optional("pandas", "frames").DataFrame(x, data.index if is_pandas(data) else None, list(names))
