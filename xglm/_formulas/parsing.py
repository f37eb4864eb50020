"""Reads the text of a formula, with formulaic's parser."""

import re
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError

from xglm._errors import InputError
from xglm._formulas.frames import Table
from xglm._formulas.transforms import Transform
from xglm._formulas.vocabulary import Vocabulary, advice, in_python, unquoted


class Parsed(NamedTuple):
    response: Transform
    terms: tuple[Any, ...]  #: formulaic's, without the offsets.
    predictors: tuple[Transform, ...]
    offsets: tuple[Transform, ...]
    counts: bool  #: Whether the response is cbind(successes, failures).


def parse(text: str, table: Table, vocabulary: Vocabulary, reserved: list[str | None]) -> Parsed:
    """The `reserved` columns have other uses, and are no part of "."."""
    free = [name for name in table.names if name not in reserved]
    try:
        parsed = formulaic.Formula.from_spec(in_python(text), context={"__formulaic_variables_available__": free})
    except (FormulaicError, SyntaxError) as error:
        chained = isinstance(error, SyntaxError) and re.search(r"[)\]]\.\w", unquoted(text))
        hint = " Wrap a chain of methods in I(), as in I(x.rolling(3).mean())." if chained else ""
        raise InputError(f"The formula cannot be read: {plain_text(error)}{hint}{advice(text)}") from None
    if not hasattr(parsed, "lhs") or not all(isinstance(s, formulaic.SimpleFormula) for s in (parsed.lhs, parsed.rhs)):
        raise InputError(f'The formula is "{text}", but needs one response, as in "y ~ x".{advice(text)}')
    left = [factor for term in parsed.lhs for factor in term.factors]
    if len(left) != 1 or left[0].eval_method.value == "literal":
        raise InputError(
            "The left of the formula must be one response. For arithmetic there, wrap it in I(), as in I(y / years). "
            "For successes and failures, write cbind(successes, failures), or pass their totals as trials=."
        )

    def calls(factor: Any, function: str) -> bool:
        whole = factor.eval_method.value == "python" and factor.expr.startswith(f"{function}(")
        return bool(whole and not vocabulary.is_own(function))

    if re.search(r"-\s*offset\(", unquoted(text)) and not vocabulary.is_own("offset"):
        raise InputError("An offset cannot be subtracted. Put the sign inside it, as in y ~ x + offset(-z).")
    if re.search(r"%in%\s*c\(", unquoted(text)):
        raise InputError(f"The formula cannot be read.{advice(text)}")
    offsets = [term for term in parsed.rhs if any(calls(factor, "offset") for factor in term.factors)]
    if any(len(term.factors) > 1 for term in offsets):
        raise InputError("An offset cannot be part of an interaction. Put the whole product inside offset().")
    terms = tuple(term for term in parsed.rhs if term not in offsets)
    factors = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    if not vocabulary.is_own("offset") and any(
        re.search(r"(?<![\w.])offset\(", unquoted(code))
        for code, f in factors.items()
        if f.eval_method.value == "python"
    ):
        raise InputError("offset() must be a term of its own, as in y ~ x + offset(log(years)).")
    return Parsed(
        response=_transform(left[0], table, text),
        terms=terms,
        predictors=tuple(_transform(factor, table, text) for factor in factors.values()),
        offsets=tuple(_transform(term.factors[0], table, text) for term in offsets),
        counts=calls(left[0], "cbind"),
    )


def _transform(factor: Any, table: Table, text: str) -> Transform:
    if factor.eval_method.value == "lookup":
        if factor.expr not in table.names:
            raise InputError(f"The formula names {factor.expr!r}, but {table.lacks(factor.expr)}{advice(text)}")
        return Transform(expression=factor.expr, columns=(factor.expr,), is_column=True)
    used = {a or b for a, b in re.findall(r"`([^`]+)`|Q\(['\"](.+?)['\"]\)", factor.expr)}
    code = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", factor.expr)
    used |= set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", code))
    dotted = re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", code)
    for name in set(dotted) & set(table.names):
        if name.partition(".")[0] not in table.names:
            raise InputError(f"Inside {factor.expr}, the column {name!r} needs backticks: `{name}`.")
    return Transform(expression=factor.expr, columns=tuple(n for n in table.names if n in used), is_column=False)


def plain_text(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error))
