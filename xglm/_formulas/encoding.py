"""From the values of a formula's factors to its columns. formulaic does the coding, and keeps no state."""

import warnings
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from xglm._errors import InputError
from xglm._formulas.columns import as_levels, unseen_level
from xglm._formulas.parsing import plain_text
from xglm._formulas.transforms import Transform
from xglm._formulas.values import as_floats, bare, each_part, is_categorical


class Encoded(NamedTuple):
    matrix: Any  #: With the intercept.
    names: tuple[str, ...]
    columns: dict[Any, list[int]]  #: Of each term.
    levels: dict[str, tuple[Any, ...]]  #: Of each categorical factor.


def prepared(transform: Transform, values: Any, learnt: bool) -> Any:
    """Numbers as floats, so that their products never wrap round, and levels as the fit's categories."""
    if not (transform.levels is not None if learnt else is_categorical(values)):
        try:
            return each_part(
                lambda part: part.astype(float) if np.ndim(part) == 2 and hasattr(part, "iloc") else as_floats(part),
                values,
            )
        except (TypeError, ValueError):
            raise InputError(
                f"{transform.title} must give numbers here, but does not. For a category, wrap it in C()."
            ) from None

    def categories(part: Any) -> Any:
        part = pd.Series(part)
        if transform.levels is None:
            part = part.infer_objects().astype("category") if part.dtype != "category" else part
            return part.cat.remove_unused_categories() if transform.as_given else part
        part = as_levels(part, transform.levels)
        for level in set(part.unique()) - set(transform.levels):
            title = f"The column {transform.columns[0]!r}" if _only_declares(transform) else transform.title
            raise unseen_level(title, level, transform.levels)
        return pd.Series(pd.Categorical(part, categories=list(transform.levels)))

    return each_part(categories, values)


def _only_declares(transform: Transform) -> bool:
    """Whether the factor's levels are the values of one column."""
    starts = (
        f"{function}({quote}{name}"
        for function in ("C", "factor", "relevel")
        for quote in ("", "`")
        for name in transform.columns
    )
    return len(transform.columns) == 1 and transform.expression.startswith(tuple(starts))


def encode(terms: tuple[Any, ...], values: dict[str, Any], length: int) -> Encoded:
    def known(factor: Any) -> Any:
        return factor if factor.eval_method.value == "literal" else Factor(factor.expr, eval_method="lookup")

    formula = formulaic.SimpleFormula([Term(map(known, term.factors)) for term in terms], _ordering="none")
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = formula.get_model_matrix(
                pd.DataFrame(index=range(length)), context=values, na_action="ignore", output="numpy"
            )
        except (DataMismatchWarning, FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The formula cannot be evaluated: {plain_text(error)}") from error
    spec = matrix.model_spec
    return Encoded(
        matrix=np.asarray(matrix, dtype=float),
        names=tuple(spec.column_names),
        columns=dict(spec.term_indices),
        levels={
            name: tuple(state["categories"]) for name, (_, state) in spec.encoder_state.items() if "categories" in state
        },
    )


def expands_otherwise(terms: tuple[Any, ...], values: dict[str, Any], name: str) -> bool:
    """Whether the model would have more columns if a boolean were a factor, as it is in R."""
    first = {key: each_part(lambda part: part[:1], own) for key, own in values.items()}
    as_factor = first | {name: FactorValues(pd.Series(pd.Categorical([bool(bare(first[name])[0])], [False, True])))}
    return len(encode(terms, as_factor, 1).names) != len(encode(terms, first, 1).names)
