"""Makes Python's operators in a formula mean what an analyst does: booleans add up, and a hole compares as a hole."""

import ast
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from xglm._formulas.names import set_aside
from xglm._formulas.values import bare, holes
from xglm._formulas.vocabulary import LEARNERS, unquoted

LEARNER = "_xglm_learner"  # Gives a function that learns, from its place among such calls and its name.
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult)  # A product of booleans is right as it is.


def _as_number(values: Any) -> Any:
    """NumPy's sum of booleans is their "or", and their difference is an error."""
    if not pd.api.types.is_bool_dtype(getattr(values, "dtype", object)):
        return values
    return values.astype("int64" if isinstance(values.dtype, np.dtype) else "Int64")


def _compared(compare: Any, *sides: Any) -> Any:
    """The result in pandas' three-valued logic, if a side has holes. NumPy's would be False there."""
    result = compare(*sides)
    vectors = [side for side in sides if np.ndim(bare(side)) == 1 and np.shape(side) == np.shape(result)]
    lost = np.logical_or.reduce([holes(side) for side in vectors])
    return pd.Series(result, dtype="boolean").mask(lost) if np.any(lost) else result


def _compared_if_alike(compare: Any, *sides: Any) -> Any:
    """Likewise, but text is not compared with numbers, which Python would find unequal in every row."""
    if set(map(_text_or_numbers, sides)) == {"text", "numbers"}:
        raise TypeError("text is compared with a number, which it never equals. Convert one of them")
    return _compared(compare, *sides)


def _text_or_numbers(side: Any) -> str | None:
    if np.ndim(side := bare(side)) > 1 or isinstance(side, dict):
        return None
    values = pd.Series(side if np.ndim(side) else [side]).dropna()
    found = pd.api.types.infer_dtype(values.cat.categories if values.dtype == "category" else values)
    return "text" if found == "string" else "numbers" if found in ("integer", "floating", "boolean") else None


OPERATORS = {"_xglm_number": _as_number, "_xglm_compared": _compared}
#: For one trial on all the rows. Among a few of them, a column of mixed kinds could pass for text.
STRICT_OPERATORS = OPERATORS | {"_xglm_compared": _compared_if_alike}


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(func=ast.Name(name), args=list(arguments), keywords=[])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, keeps_holes: bool) -> None:
        self._keeps_holes, self._learners = keeps_holes, 0

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):  # Their code cannot see the operators.
            return node
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in LEARNERS:
            node.func = _call(LEARNER, ast.Constant(self._learners), ast.Constant(node.func.id))
            self._learners += 1
        self.generic_visit(node)
        match node:
            case ast.BinOp(op=operator) if not isinstance(operator, _LOGICAL):
                node.left, node.right = _call("_xglm_number", node.left), _call("_xglm_number", node.right)
            case ast.UnaryOp(op=ast.USub()):
                node.operand = _call("_xglm_number", node.operand)
            case ast.Attribute(attr="diff"):
                node.value = _call("_xglm_number", node.value)
            case ast.Compare(comparators=[right]) if self._keeps_holes:
                compare: Any = ast.parse("lambda a, b: a == b", mode="eval").body
                compare.body.ops = node.ops
                return _call("_xglm_compared", compare, node.left, right)
        return node


@functools.lru_cache
def with_operators(expression: str, keeps_holes: bool) -> str:
    """The expression in terms of `OPERATORS`, with stand-ins for its names in backticks."""
    return ast.unparse(_Rewriter(keeps_holes).visit(ast.parse(set_aside(expression).strip(), mode="eval")))


def about_brackets(text: str) -> list[str]:
    """Whether a comparison stands beside & or |, which Python applies first and R last."""
    code, innermost = unquoted(text), r"[(\[{]([^()\[\]{}]*)[)\]}]"
    while found := re.search(innermost, code):
        if any(re.search(r"[&|]", part) and re.search(r"[<>]|[=!]=", part) for part in found[1].split(",")):
            return ["Python applies & and | before comparisons. Put each in brackets, as in I((k == 1) | flag)."]
        code = code.replace(found[0], "_")
    return []
