"""Reads the text of a formula, with formulaic's parser."""

import math
import re
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from xglm._errors import InputError
from xglm._formulas.frames import Table
from xglm._formulas.names import QUOTED, as_python_reads, restored, set_aside, stand_in
from xglm._formulas.transforms import TOO_DEEP, Transform
from xglm._formulas.vocabulary import Vocabulary, advice, in_python, unquoted
from xglm._inputs.shapes import MOST_COLUMNS

_ONE = "1"
_LONGEST_MESSAGE = 600  # Characters.


class Parsed(NamedTuple):
    response: Transform
    terms: tuple[Any, ...]  #: formulaic's, without the offsets.
    predictors: tuple[Transform, ...]
    offsets: tuple[Transform, ...]
    counts: bool  #: Whether the response is cbind(successes, failures).


def parse(text: str, table: Table, vocabulary: Vocabulary, reserved: list[str | None]) -> Parsed:
    """The `reserved` columns have other uses, and are no part of "."."""
    parsed = _expanded(text, table, reserved)
    if not hasattr(parsed, "lhs") or not all(isinstance(s, formulaic.SimpleFormula) for s in (parsed.lhs, parsed.rhs)):
        raise InputError(f'The formula is "{text:.200}", but needs one response, as in "y ~ x".{advice(text)}')
    left = [_with_names(factor) for term in parsed.lhs for factor in term.factors]
    if len(left) != 1 or left[0].eval_method.value == "literal":
        raise InputError(
            "The left of the formula must be one response. For arithmetic there, wrap it in I(), as in I(y / years). "
            "For successes and failures, write cbind(successes, failures), or pass their totals as trials=."
        )
    terms, factors, offsets = _right_side(parsed.rhs, text, vocabulary)
    return Parsed(
        response=_transform(left[0], table, text),
        terms=terms,
        predictors=tuple(_transform(factor, table, text) for factor in factors),
        offsets=tuple(_transform(factor, table, text) for factor in offsets),
        counts=_calls(left[0], "cbind", vocabulary),
    )


def parse_predictors(text: str, table: Table, vocabulary: Vocabulary) -> tuple[tuple[Any, ...], tuple[Transform, ...]]:
    """Return the terms and the predictors of a formula that need have no response."""
    parsed = _expanded(text, table, [])
    if not isinstance(right := getattr(parsed, "rhs", parsed), formulaic.SimpleFormula):
        raise InputError(f'The formula is "{text:.200}", but must be one sum of terms, as in "~ a + b".{advice(text)}')
    terms, factors, offsets = _right_side(right, text, vocabulary)
    if offsets:
        raise InputError(f"A design has no place for {offsets[0].expr}. Leave it out, and pass offset= to the fit.")
    return terms, tuple(_transform(factor, table, text) for factor in factors)


def _expanded(text: str, table: Table, reserved: list[str | None]) -> Any:
    """Return formulaic's reading of the text."""
    try:
        code = _with_stand_ins(in_python(text))
        response = code.partition("~")[0]
        free = [name for name in table.names if name not in reserved and stand_in(name) not in response]
        free = [stand_in(name) if name == _ONE else name for name in free]
        _refuse_a_vast_expansion(code, max(len(free) - 1, 0))
        parsed = formulaic.Formula.from_spec(code, context={"__formulaic_variables_available__": free})
    except (RecursionError, MemoryError):  # Python's parser raises the second for the same cause.
        raise InputError(TOO_DEEP) from None
    except (FormulaicError, SyntaxError) as error:
        chained = isinstance(error, SyntaxError) and re.search(r"[)\]]\.\w", unquoted(text))
        hint = " Wrap a chain of methods in I(), as in I(x.rolling(3).mean())." if chained else ""
        raise InputError(f"The formula cannot be read: {plain_text(error)}{hint}{advice(text)}") from None
    if isinstance(getattr(parsed, "rhs", None), tuple):
        usual = " For fixed effects, add a factor, as in y ~ x + C(firm). For a fit of each group, pass by=."
        raise InputError(f"The formula has a bar, |, between its terms.{advice(text) or usual}")
    return parsed


def _calls(factor: Any, function: str, vocabulary: Vocabulary) -> bool:
    whole = factor.eval_method.value == "python" and factor.expr.startswith(f"{function}(")
    return bool(whole and not vocabulary.is_own(function))


def _right_side(side: Any, text: str, vocabulary: Vocabulary) -> tuple[tuple[Any, ...], list[Any], list[Any]]:
    """Return its terms without the offsets, their factors, and the offsets."""
    if len(side) > MOST_COLUMNS + 1:
        raise _too_many_terms(len(side))
    right = [Term(map(_with_names, term.factors)) for term in side]
    if re.search(r"-\s*offset\(", unquoted(text)) and not vocabulary.is_own("offset"):
        raise InputError("An offset cannot be subtracted. Put the sign inside it, as in y ~ x + offset(-z).")
    if re.search(r"%in%\s*c\(", unquoted(text)):
        raise InputError(f"The formula cannot be read.{advice(text)}")
    offsets = [term for term in right if any(_calls(factor, "offset", vocabulary) for factor in term.factors)]
    if any(len(term.factors) > 1 for term in offsets):
        raise InputError("An offset cannot be part of an interaction. Put the whole product inside offset().")
    terms = tuple(term for term in right if term not in offsets)
    factors = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    if not vocabulary.is_own("offset") and any(
        re.search(r"(?<![\w.])offset\(", unquoted(code))
        for code, f in factors.items()
        if f.eval_method.value == "python"
    ):
        raise InputError("offset() must be a term of its own, as in y ~ x + offset(log(years)).")
    return terms, list(factors.values()), [term.factors[0] for term in offsets]


def _refuse_a_vast_expansion(code: str, columns: int) -> None:
    """Expanding (a + b + …)**k takes time that grows as the k-th power, so its terms are counted first."""
    for inside, power in re.findall(r"(?<![\w)])(\([^()]*\)|\.)\s*(?:\*\*|\^)\s*(\d+)", unquoted(code)):
        names = set(re.findall(r"[^\s()+]+", inside))
        count = columns if names == {"."} else len(names) if all(map(str.isidentifier, names)) else 0
        if (terms := sum(math.comb(count, k) for k in range(1, min(int(power), count) + 1))) > MOST_COLUMNS:
            raise _too_many_terms(terms)


def _too_many_terms(count: int) -> InputError:
    return InputError(f"The formula has {count:,} terms, but the limit is {MOST_COLUMNS:,} columns. Use fewer.")


def _with_stand_ins(text: str) -> str:
    """formulaic mangles some names in backticks inside a function, and takes a column named 1 for the intercept."""
    for token in reversed(list(tokenize(text))):
        if token.kind is Token.Kind.PYTHON and "`" in token.token:
            start = text.index(token.token, token.source_start)
            text = text[:start] + set_aside(token.token) + text[start + len(token.token) :]
    return re.sub(QUOTED, lambda found: stand_in(_ONE) if found[0] == f"`{_ONE}`" else found[0], text)


def _with_names(factor: Any) -> Any:
    """The factor without stand-ins. The column named 1 keeps its backticks, to tell it from the intercept."""
    code = restored(factor.expr)
    return factor if code == factor.expr else Factor(code, eval_method=factor.eval_method)


def _transform(factor: Any, table: Table, text: str) -> Transform:
    if factor.eval_method.value == "lookup":
        name = _ONE if factor.expr == f"`{_ONE}`" else factor.expr
        if name not in table.names:
            raise InputError(f"The formula names {name!r}, but {table.lacks(name)}{advice(text)}")
        return Transform(expression=factor.expr, columns=(name,), is_column=True)
    used = {a or b for a, b in re.findall(r"`([^`]+)`|Q\(['\"](.+?)['\"]\)", factor.expr)}
    code = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", factor.expr)
    used |= set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", code))
    dotted = re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", code)
    for name in set(dotted) & set(table.names):
        if name.partition(".")[0] not in table.names:
            raise InputError(f"Inside {factor.expr}, the column {name!r} needs backticks: `{name}`.")
    columns = tuple(name for name in table.names if name in used or as_python_reads(name) in used)
    return Transform(expression=factor.expr, columns=columns, is_column=False)


def plain_text(error: Exception) -> str:
    """formulaic's message, without its colours, and without the most of a long formula that it quotes."""
    text = restored(re.sub(r"\x1b\[[0-9;]*m", "", str(error)))
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:_LONGEST_MESSAGE]}…"
