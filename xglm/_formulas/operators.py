"""Makes Python's operators in a formula mean what an analyst does: booleans add up, and a hole compares as a hole."""

import ast
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from xglm._formulas.values import bare, holes
from xglm._formulas.vocabulary import LEARNERS, QUOTED, unquoted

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


OPERATORS = {"_xglm_number": _as_number, "_xglm_compared": _compared}


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(func=ast.Name(name), args=list(arguments), keywords=[])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, keeps_holes: bool) -> None:
        self._keeps_holes, self._learners = keeps_holes, 0

    def visit(self, node: Any) -> Any:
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
    """The expression in terms of `OPERATORS`. Names in backticks are set aside while Python parses it."""
    names = {name: f"_xglm_name_{i}_" for i, name in enumerate(re.findall(QUOTED, expression)) if name[0] == "`"}
    code = re.sub(QUOTED, lambda found: names.get(found[0], found[0]), expression)
    code = ast.unparse(_Rewriter(keeps_holes).visit(ast.parse(code.strip(), mode="eval")))
    for name, stand_in in names.items():
        code = code.replace(stand_in, name)
    return code


def about_brackets(text: str) -> list[str]:
    """Whether a comparison stands beside & or |, which Python applies first and R last."""
    code, innermost = unquoted(text), r"[(\[{]([^()\[\]{}]*)[)\]}]"
    while found := re.search(innermost, code):
        if any(re.search(r"[&|]", part) and re.search(r"[<>]|[=!]=", part) for part in found[1].split(",")):
            return ["Python applies & and | before comparisons. Put each in brackets, as in I((k == 1) | flag)."]
        code = code.replace(found[0], "_")
    return []
