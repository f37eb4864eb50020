"""What a formula has learnt, as JSON in the terms of docs/format.md. Only this file knows formulaic's own."""

import ast
import re
import sys
from functools import reduce
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from xglm._errors import InputError
from xglm._formulas.columns import Column
from xglm._formulas.parsing import Parsed
from xglm._formulas.transforms import Transform
from xglm._formulas.vocabulary import Vocabulary
from xglm._storage.archive import expect, expect_all
from xglm._storage.values import from_json, to_json, tuple_from_json, tuple_to_json
from xglm._turns import one_at_a_time

#: A function of these is stored by its name, since it will be there when the file is loaded.
_LIBRARIES = {"numpy", "scipy", "pandas", "formulaic", *sys.stdlib_module_names} - {"__main__"}
_BOUNDS = {"lower_bound": "lower_bound", "upper_bound": "upper_bound", "knots": "knots"}
_CUBIC = _BOUNDS | {"constraints": "constraints", "cyclic": "cyclic"}
_SCALING = {"shift": "center", "divisor": "scale", "ddof": "ddof"}
#: For each function that learns: the file's name for each thing that it learns, and the function's own.
_LEARNT = {
    "bs": _BOUNDS,
    "cc": _CUBIC,
    "cr": _CUBIC,
    "cs": _CUBIC,
    "center": _SCALING,
    "scale": _SCALING,
    "standardize": _SCALING,
    "poly": {"means": "alpha", "squared_norms": "norms2"},
    "ns": {"knots": "knots"},
    "relevel": {"reference": "first"},
}
_AS_ARRAYS, _BY_DEGREE = ("constraints", "shift", "divisor"), ("means", "squared_norms")


@one_at_a_time
def formula_record(learnt: Any) -> dict[str, Any]:
    parsed = learnt.parsed
    transforms = (parsed.response, *parsed.offsets, *parsed.predictors)
    return {
        "text": learnt.text,
        "scope": _scope_record(learnt.vocabulary, transforms),
        "columns": list(map(_column_record, learnt.without_data().records.values())),
        "response": _factor_record(parsed.response),
        "response_is_pair": parsed.counts,
        "outcomes": tuple_to_json(learnt.outcomes),
        "success": learnt.success,
        "offsets": list(map(_factor_record, parsed.offsets)),
        "factors": list(map(_factor_record, parsed.predictors)),
        "terms": [[factor.expr for factor in term.factors] for term in parsed.terms],
        "intercept": learnt.intercept,
        "term_coefficients": {name: list(map(int, places)) for name, places in learnt.terms.items()},
        "outermost_terms": list(learnt.outermost),
        "references": learnt.references,
        "vector_columns": learnt.named,
        "vector_arrays": list(learnt.arrays),
        "grouped": not learnt.sparse,
    }


@one_at_a_time
def formula_fields(record: dict[str, Any]) -> dict[str, Any]:
    """Those of a `Learnt`, but for its labels."""
    predictors = tuple(map(_factor, record["factors"]))
    known = {transform.expression for transform in predictors}
    terms = tuple(
        Term(Factor(code, eval_method="lookup" if code in known else "literal") for code in expect_all(term, str))
        for term in record["terms"]
    )
    return {
        "text": expect(record["text"], str),
        "parsed": Parsed(
            response=_factor(record["response"]),
            terms=terms,
            predictors=predictors,
            offsets=tuple(map(_factor, record["offsets"])),
            counts=expect(record["response_is_pair"], bool),
        ),
        "records": {column.name: column for column in map(_column, record["columns"])},
        "vocabulary": Vocabulary.of_words({word: _meaning(**entry) for word, entry in record["scope"].items()}),
        "named": dict(record["vector_columns"]),
        "outcomes": tuple_from_json(record["outcomes"]),
        "success": expect(record["success"], str, type(None)),
        "intercept": expect(record["intercept"], bool),
        "terms": {name: expect_all(places, int) for name, places in record["term_coefficients"].items()},
        "outermost": expect_all(record["outermost_terms"], str),
        "references": dict(record["references"]),
        "arrays": expect_all(record["vector_arrays"], str),
        "sparse": not record["grouped"],
    }


def _scope_record(vocabulary: Vocabulary, transforms: tuple[Transform, ...]) -> dict[str, Any]:
    codes = (re.sub(r"`[^`]*`", "_", transform.expression) for transform in transforms if not transform.is_column)
    used = {node.id for code in codes for node in ast.walk(ast.parse(code.strip())) if isinstance(node, ast.Name)}
    return {word: _reference(word, value) for word, value in sorted(vocabulary.scope().items()) if word in used}


def _reference(word: str, value: Any) -> dict[str, Any]:
    if not (callable(value) or isinstance(value, ModuleType)):
        return {"constant": to_json(value)}
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
        return {"module": value.__name__}
    name, home = getattr(value, "__name__", ""), str(getattr(value, "__module__", ""))
    public = home.split("._")[0]
    for module in (home.partition(".")[0], public, "numpy", "scipy.special"):
        if module.partition(".")[0] in _LIBRARIES and getattr(sys.modules.get(module), name, None) is value:
            return {"module": module, "name": name}
    raise InputError(
        f"The formula uses {word}, which is code of your own, so the fit cannot be saved. "
        "Make its result a column of the frame, and fit again."
    )


def _meaning(constant: Any = None, module: str | None = None, name: str | None = None) -> Any:
    if module is None:
        return from_json(constant)
    return reduce(getattr, [name] if name else [], import_module(module))


def _column_record(column: Column) -> dict[str, Any]:
    return {
        "name": column.name,
        "kind": column.kind,
        "dtype": None if column.dtype is None else str(column.dtype),
        "values": tuple_to_json(column.declared),
        "values_in_use": tuple_to_json(column.in_use),
        "ordered": column.ordered,
        "with_time": column.with_time,
    }


def _column(record: dict[str, Any]) -> Column:
    return Column(
        name=expect(record["name"], str),
        kind=expect(record["kind"], str),
        dtype=None if record["dtype"] is None else pd.api.types.pandas_dtype(record["dtype"]),
        declared=tuple_from_json(record["values"]) or (),
        in_use=tuple_from_json(record["values_in_use"]) or (),
        ordered=expect(record["ordered"], bool),
        with_time=expect(record["with_time"], bool),
    )


def _factor_record(transform: Transform) -> dict[str, Any]:
    states = {key: state for key, state in transform.state.items() if state}
    if not all(isinstance(key, tuple) for key in states):
        raise InputError(
            f"{transform.title} learns from the rows through a function that xglm cannot store. Call bs, poly, center "
            "and their kin by those plain names, or make the result a column."
        )
    return {
        "code": transform.expression,
        "columns": list(transform.columns),
        "is_column": transform.is_column,
        "sees_integers": transform.whole,
        "sees_all_rows": transform.as_given,
        "learns_again": transform.relearns,
        "levels": tuple_to_json(transform.levels),
        "learnt": [
            {"call": place, "function": name} | _state_record(name, state)
            for (place, name), state in sorted(states.items())
        ],
    }


def _factor(record: dict[str, Any]) -> Transform:
    return Transform(
        expression=expect(record["code"], str),
        columns=expect_all(record["columns"], str),
        is_column=expect(record["is_column"], bool),
        whole=expect(record["sees_integers"], bool),
        as_given=expect(record["sees_all_rows"], bool),
        relearns=expect(record["learns_again"], bool),
        levels=tuple_from_json(record["levels"]),
        state={(one["call"], one["function"]): _state(one["function"], one) for one in record["learnt"]},
    )


def _state_record(function: str, state: dict[Any, Any]) -> dict[str, Any]:
    names = _LEARNT[function]
    if state.keys() == set(names.values()):
        return {
            name: to_json([state[own][k] for k in sorted(state[own])] if name in _BY_DEGREE else _plain(state[own]))
            for name, own in names.items()
        }
    if all(isinstance(part, dict) for part in state.values()):  # It was applied to each column of a basis.
        return {"parts": [{"key": to_json(key)} | _state_record(function, part) for key, part in state.items()]}
    raise InputError(f"This version of formulaic's {function}() learns {sorted(state)}, which cannot be saved.")


def _plain(value: Any) -> Any:
    return value.to_numpy() if isinstance(value, pd.Series) else value


def _state(function: str, record: dict[str, Any]) -> dict[Any, Any]:
    if "parts" in record:
        return {from_json(part["key"]): _state(function, part) for part in record["parts"]}

    def restored(name: str, value: Any) -> Any:
        if name in _BY_DEGREE:
            return dict(enumerate(expect(value, list)))
        return np.array(value, float) if name in _AS_ARRAYS and value is not None else value

    return {own: restored(name, from_json(record[name])) for name, own in _LEARNT[function].items()}
