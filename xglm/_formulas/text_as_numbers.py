"""Refuses code that takes text for numbers and gets no error from Python: "1" == 1 is False, and "1" * 2 is "11"."""

import ast
from collections.abc import Iterator
from numbers import Real
from typing import Any

from xglm._errors import InputError
from xglm._formulas.columns import NUMERIC, Column
from xglm._formulas.doubts import about_text
from xglm._formulas.names import name_of, set_aside
from xglm._formulas.transforms import Reading, Transform


def refuse_text_as_numbers(transform: Transform, reading: Reading) -> None:
    if transform.is_column:
        return
    scope = {"TRUE": True, "FALSE": False} | reading.vocabulary.scope()
    for column, other in _pairs(ast.parse(set_aside(transform.expression).strip(), mode="eval")):
        name = name_of(column.id) if isinstance(column, ast.Name) else None
        if name is None or name not in transform.columns or not (constants := _constants(other, scope)):
            continue
        holds, wanted = _kinds_in(reading.records[name]), set(map(_kind_of, constants))
        if holds == {"text"} and wanted == {"numbers"}:
            why = about_text(name, reading.values[name]) or " Put the value in quotes, or convert the column."
        elif holds == {"numbers"} and wanted == {"text"}:
            why = " Write the value without quotes."
        else:
            continue
        raise InputError(f"{transform.title} combines {name!r}, which holds {min(holds)}, with {constants[0]!r}.{why}")


def _pairs(tree: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """The operands that must be of one kind, each pair in both orders."""
    for node in ast.walk(tree):
        match node:
            case (
                ast.Compare(left=a, ops=[ast.Eq() | ast.NotEq()], comparators=[b])
                | ast.BinOp(left=a, op=ast.Mult(), right=b)
                | ast.Call(func=ast.Attribute(attr="isin" | "equal" | "not_equal"), args=[a, b])
                | ast.Call(func=ast.Attribute(value=a, attr="isin" | "eq" | "ne"), args=[b])
            ):
                yield from ((a, b), (b, a))


def _constants(node: ast.expr, scope: dict[str, Any]) -> list[Any]:
    """The values of a constant or of a list of them. Empty for anything else."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "c":
        node = ast.List(node.args)
    try:
        value = scope[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
    except (KeyError, TypeError, ValueError):
        return []
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _kind_of(value: Any) -> str:
    return "text" if isinstance(value, str) else "numbers" if isinstance(value, Real) else "others"


def _kinds_in(column: Column) -> set[str]:
    return {"numbers"} if column.kind in NUMERIC else set(map(_kind_of, column.declared))
