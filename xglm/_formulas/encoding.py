"""From the values of a formula's factors to its columns. formulaic does the coding, and keeps no state."""

import math
import re
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from xglm._design.sparse_rows import SparseRows
from xglm._errors import InputError, shown
from xglm._formulas.coded import coded_rows
from xglm._formulas.columns import as_category, present_levels, unseen_level
from xglm._formulas.parsing import plain_text
from xglm._formulas.transforms import Transform
from xglm._formulas.values import as_floats, bare, each_part, is_categorical, parts, take
from xglm._inputs.shapes import MOST_COLUMNS

_FEWEST_FOR_EACH_ENTRY = 6  # Columns. A pair of entries costs a sparse design what about 36 cost a dense one.
_LEAST_DENSE = 2**21  # Numbers in the design, below which a dense fit takes less than setting up a sparse one.
_TRIED_ROWS = 16
FEW_COLUMNS = 5  # A term with no more is no identifier, however few the rows.


class Encoded(NamedTuple):
    x: Any  #: Without the intercept: an array, or `SparseRows`.
    names: tuple[str, ...]  #: With it.
    columns: dict[Any, list[int]]  #: Of each term.
    levels: dict[str, tuple[Any, ...]]  #: Of each categorical factor.
    references: dict[str, str]  #: The level that has no column, for each factor that is coded so.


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
        part = as_category(part, transform.levels)
        for level in set(part.cat.categories) - set(transform.levels):
            title = f"The column {transform.columns[0]!r}" if only_declares(transform) else transform.title
            raise unseen_level(title, level, transform.levels)
        return pd.Series(pd.Categorical(part, categories=list(transform.levels)))

    return each_part(categories, values)


def only_declares(transform: Transform) -> bool:
    """Whether the factor's levels are the values of one column."""
    if len(transform.columns) != 1 or transform.is_column:
        return transform.is_column
    declaration = rf"((C|factor|relevel)\()+`?{re.escape(transform.columns[0])}`?\s*[,)]"
    return bool(re.match(declaration, transform.expression)) and not re.search(r"labels\s*=", transform.expression)


def encode(terms: tuple[Any, ...], values: dict[str, Any], length: int, may_be_sparse: bool = False) -> Encoded:
    intercept, (widths, entries) = bool(terms) and terms[0].degree == 0, _sizes(terms, values)
    if sum(widths.values()) > MOST_COLUMNS + intercept:
        raise too_many_columns(widths, f"the limit is {MOST_COLUMNS:,}")
    matrix = coded = None
    if may_be_sparse and _sparse_pays(sum(widths.values()), entries, length):
        tried = np.linspace(0, length - 1, min(length, _TRIED_ROWS)).astype(int)
        matrix = _by_formulaic(terms, {name: take(own, tried) for name, own in values.items()}, tried.size)
        coded = _checked(matrix, tried, values, length, intercept)
    if coded is None or matrix is None:
        matrix = _by_formulaic(terms, values, length)
    spec = matrix.model_spec
    return Encoded(
        x=np.asarray(matrix, dtype=float)[:, intercept:] if coded is None else coded,
        names=tuple(spec.column_names),
        columns=dict(spec.term_indices),
        levels={
            name: tuple(state["categories"]) for name, (_, state) in spec.encoder_state.items() if "categories" in state
        },
        references=_references(spec),
    )


class TermCoder:
    """Builds the columns of some terms alone, by the structure that formulaic has found on one `sample` row."""

    def __init__(self, terms: tuple[Any, ...], sample: dict[str, Any]) -> None:
        matrix, intercept = _by_formulaic(terms, sample, 1), bool(terms) and terms[0].degree == 0
        self._terms, self._sample, self._spec = terms, sample, matrix.model_spec
        self._by_codes = _checked(matrix, np.zeros(1, int), sample, 1, intercept) is not None

    def places(self, terms: list[Any]) -> list[int]:
        return [place for term in terms for place in self._spec.term_indices[term]]

    def columns(self, terms: list[Any], values: dict[str, Any], length: int) -> SparseRows:
        """Those of the `terms`, which are in the formula's order, from the values of their factors."""
        if self._by_codes:
            return coded_rows(self._spec, values, length, False, terms)
        others = {name: take(own, np.zeros(length, int)) for name, own in self._sample.items()}
        return SparseRows.of(
            np.asarray(_by_formulaic(self._terms, others | values, length), float)[:, self.places(terms)]
        )


def _references(spec: Any) -> dict[str, str]:
    scoped = (factor for term in spec.structure for part in term.scoped_terms for factor in part.factors)
    found = {}
    for name in dict.fromkeys(factor.factor.expr for factor in scoped if factor.reduced):
        state = spec.encoder_state[name][1] if name in spec.encoder_state else {}
        if "contrasts" in state:
            coding = state["contrasts"].get_coding_matrix(reduced_rank=True, sparse=True)
            for level in np.flatnonzero(abs(coding).sum(axis=1) == 0)[:1] if coding.sum() > 0.5 else ():
                found[name] = str(state["categories"][level])
    return found


def least_widths(terms: tuple[Any, ...], values: dict[str, Any]) -> dict[Any, int]:
    """The least number of columns of each term, found without building any."""
    return _sizes(terms, values)[0]


def _sizes(terms: tuple[Any, ...], values: dict[str, Any]) -> tuple[dict[Any, int], int]:
    """The least number of columns of each term, and about how many entries of a row are not 0."""
    levels = {name: len(bare(own).cat.categories) for name, own in values.items() if hasattr(bare(own), "cat")}
    numbers = {name: sum(math.prod(np.shape(part)[1:]) for part in parts(own)) for name, own in values.items()}
    entries = {term: math.prod(numbers.get(factor.expr, 1) for factor in term.factors) for term in terms}
    widths = {t: entries[t] * math.prod(levels.get(factor.expr, 2) - 1 for factor in t.factors) for t in terms}
    return widths, sum(entries.values())


def _sparse_pays(width: int, entries: int, length: int) -> bool:
    return width >= _FEWEST_FOR_EACH_ENTRY * entries and width * (length + width) >= _LEAST_DENSE


def too_many_columns(widths: dict[Any, int], but: str) -> InputError:
    widest = max(widths, key=widths.__getitem__)
    if widths[widest] <= FEW_COLUMNS:
        return InputError(
            f"The formula has {len(widths):,} terms and {sum(widths.values()):,} columns, but {but}. Use fewer terms."
        )
    return InputError(
        f"The term {str(widest)!r} gives {widths[widest]:,} columns and the formula {sum(widths.values()):,}, "
        f"but {but}. If a column in it is an identifier, leave it out; if it is a number, do not make it a factor."
    )


def _by_formulaic(terms: tuple[Any, ...], values: dict[str, Any], length: int) -> Any:
    def known(factor: Any) -> Any:
        return factor if factor.eval_method.value == "literal" else Factor(factor.expr, eval_method="lookup")

    formula = formulaic.SimpleFormula([Term(map(known, term.factors)) for term in terms], _ordering="none")
    try:
        matrix = formula.get_model_matrix(
            pd.DataFrame(index=range(length)), context=values, na_action="ignore", output="numpy"
        )
    except (DataMismatchWarning, FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {plain_text(error)}") from error
    # formulaic only warns of a value that C(x, levels=...) does not list, and fits its rows as the reference level.
    for name, (_, state) in matrix.model_spec.encoder_state.items():
        if "categories" in state and hasattr(own := bare(values.get(name)), "cat"):
            coded = set(state["categories"])
            if unlisted := [level for level in present_levels(own) if level not in coded]:
                raise InputError(
                    f"The formula cannot be evaluated: {name} has categories outside of its levels, {shown(unlisted)}. "
                    "List them, or use factor(), which makes them missing."
                )
    return matrix


def _checked(matrix: Any, tried: Any, values: dict[str, Any], length: int, intercept: bool) -> SparseRows | None:
    """The sparse form, if it gives formulaic's `matrix` for the rows that were `tried`. A user's encoder may not."""
    for name, (_, state) in matrix.model_spec.encoder_state.items():
        known = hasattr(bare(values.get(name)), "cat") and "contrasts" in state
        if state and not (known and set(present_levels(bare(values[name]))) <= set(state["categories"])):
            return None
    coded, wanted = coded_rows(matrix.model_spec, values, length, intercept), np.asarray(matrix, float)[:, intercept:]
    got, finite = coded[tried, :].matrix().toarray(), np.isfinite(wanted).all(axis=1)
    return coded if got.shape == wanted.shape and np.allclose(got[finite], wanted[finite], 1e-12, 0) else None


def expands_otherwise(terms: tuple[Any, ...], values: dict[str, Any], name: str) -> bool:
    """Whether the model would have more columns if a boolean were a factor, as it is in R."""
    first = {key: each_part(lambda part: part[:1], own) for key, own in values.items()}
    as_factor = first | {name: FactorValues(pd.Series(pd.Categorical([bool(bare(first[name])[0])], [False, True])))}
    return len(encode(terms, as_factor, 1).names) != len(encode(terms, first, 1).names)
