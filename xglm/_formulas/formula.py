"""Turns a formula and a frame into arrays, and later new frames into the same columns."""

import re
import warnings
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from xglm._errors import InputError
from xglm._formulas.columns import Table, check_predictor, plain, two_levels
from xglm._formulas.grouped import in_known_groups
from xglm._inputs.arrays import check_indexes, host_array, is_table


class Transforms:
    """A formula, with what it learnt from the training frame: levels, knots, means."""

    def __init__(self, text: str, table: Table, scope: dict[str, Any], named: dict[str, str], by: str | None) -> None:
        if not isinstance(text, str):
            raise InputError(f'formula is a {type(text).__name__}, but must be a string such as "y ~ x".')
        self.text, self.named = text, named
        self.success: str | None = None
        self._levels: tuple[Any, Any] | None = None
        # Only helpers come from the caller's scope. An array from there might have other rows than the frame.
        words = set(re.findall(r"[^\W\d]\w*", text)) - set(table.names)
        found = {word: scope[word] for word in words & scope.keys()}
        self._modules = {word: value.__name__ for word, value in found.items() if isinstance(value, ModuleType)}
        self._helpers = {w: v for w, v in found.items() if callable(v) or isinstance(v, Real | str | list | tuple)}
        free = [name for name in table.names if name not in (by, *named.values())]
        try:
            parsed = formulaic.Formula.from_spec(text, context={"__formulaic_variables_available__": free})
        except (FormulaicError, SyntaxError) as error:
            raise InputError(f"The formula cannot be read: {_plain_text(error)}") from None
        if not hasattr(parsed, "lhs") or not all(
            isinstance(s, formulaic.SimpleFormula) for s in (parsed.lhs, parsed.rhs)
        ):
            raise InputError(f'The formula is "{text}", but needs one response, as in "y ~ x".')
        self._left, self._right = parsed.lhs, parsed.rhs
        self._outcomes, self._predictors = (_mentioned(side, table.names) for side in (parsed.lhs, parsed.rhs))
        self.terms: dict[str, tuple[int, ...]] = {}
        self.labels: tuple[str, ...] = ()
        self.intercept = False

    def train(self, table: Table, absent: Any, binomial: bool, complain: bool) -> tuple[Any, Any]:
        """x and y, with NaN in the `absent` and incomplete rows. Those teach the transforms nothing."""
        frame, rows = _complete(table, [*self._outcomes, *self._predictors], absent, complain)
        if rows.size == 0:
            raise InputError("data has no complete rows.")
        for name in self._predictors:
            declared = re.search(rf"\bC\(\s*(Q\()?[`'\"]?{re.escape(name)}(?!\w)", self.text) is not None
            if declared or name in _plain_factors(self._right):
                check_predictor(name, frame[name], declared, rows)
        self._learn_response(frame, binomial)

        matrix = self._evaluate(self._right, frame)
        self._right = spec = matrix.model_spec
        self.intercept = bool(spec.terms) and spec.terms[0].degree == 0
        self.labels = tuple(spec.column_names[self.intercept :])
        factors = {term: set(term.factors) for term in spec.terms if term.degree}
        for term, own in factors.items():
            if not any(own < other for other in factors.values()):
                self.terms[str(term)] = tuple(j - self.intercept for j in spec.term_indices[term])
        return _spread(np.asarray(matrix, dtype=float)[:, self.intercept :], rows, table.length), self._response(
            frame, rows, table.length
        )

    def rows(self, frame: Any, given: dict[str, Any]) -> dict[str, Any]:
        if not (is_table(frame) or isinstance(frame, dict)):
            raise InputError(f"x is a {type(frame).__name__}, but a fit from a formula needs a frame of new rows.")
        check_indexes(given)
        table, given = Table(frame, "x"), dict(given)
        for key in given.keys() & {"trials", "weights", "offset"}:
            # Without its offset a prediction would be wrong; without trials it is for one trial.
            usual = self.named.get(key) if key == "offset" or self.named.get(key) in table.names else None
            given[key] = row_vector(table, key, usual if given[key] is None else given[key])
        complete, rows = _complete(table, self._predictors, False, False)
        for name in complete:
            if hasattr(complete[name], "cat"):  # The training levels decide, not this frame's.
                complete[name] = plain(complete[name].astype(object))
        matrix = (
            self._evaluate(self._right, complete) if rows.size else np.empty((0, len(self.labels) + self.intercept))
        )
        given["x"] = _spread(np.asarray(matrix, dtype=float)[:, self.intercept :], rows, table.length)
        if given.get("y", 0) is None:
            given["y"] = self._response(*_complete(table, self._outcomes, False, False), table.length)
        return given

    by_group = staticmethod(in_known_groups)

    def _learn_response(self, frame: Any, binomial: bool) -> None:
        name = self._plain_response()
        if name is None or not binomial or frame[name].dtype.kind in "fiu":
            return
        self.success = f"{name} is True"
        if frame[name].dtype != bool:
            self._levels = two_levels(name, frame[name])
            self.success = f"{name} is {self._levels[1]!r}, against {self._levels[0]!r}"

    def _plain_response(self) -> str | None:
        return next(iter(_plain_factors(self._left) & set(self._outcomes)), None) if len(self._left) == 1 else None

    def _response(self, frame: Any, rows: Any, length: int) -> Any:
        name = self._plain_response()
        if name is not None and self._levels is not None:
            for level in set(frame[name]) - set(self._levels):
                raise InputError(
                    f"The response {name!r} has the level {level!r}, but the fit knows only {self._levels}."
                )
            values = (frame[name] == self._levels[1]).to_numpy(dtype=float)
        elif name is not None:
            values = host_array(name, frame[name].to_numpy())
        else:
            matrix = self._evaluate(self._left, frame)
            if matrix.shape[1] != 1:
                raise InputError(
                    f"The left of the formula makes {matrix.shape[1]} columns, but must make one. For successes and "
                    "failures, put the successes there and pass their totals as trials=."
                )
            values = np.asarray(matrix, dtype=float)[:, 0]
        return _spread(np.asarray(values, dtype=float), rows, length)

    def _evaluate(self, side: Any, frame: Any) -> Any:
        context = self._helpers | {word: import_module(name) for word, name in self._modules.items()}
        options = {} if isinstance(side, formulaic.ModelSpec) else {"na_action": "ignore", "output": "numpy"}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return side.get_model_matrix(frame, context=context, **options)
            except DataMismatchWarning as warning:
                raise InputError(self._unseen(frame) or _plain_text(warning)) from None
            except (FormulaicError, ValueError, TypeError) as error:
                raise InputError(f"The formula cannot be evaluated: {_plain_text(error)}") from error

    def _unseen(self, frame: Any) -> str | None:
        for factor, (_, state) in getattr(self._right, "encoder_state", {}).items():
            for name in frame:
                if "categories" in state and re.fullmatch(rf"(C\()?`?{re.escape(name)}`?([,)].*)?", factor):
                    for level in frame[name].tolist():
                        if level not in state["categories"]:
                            return (
                                f"The column {name!r} has the level {level!r}, which the fit has not seen. "
                                f"It knows {list(state['categories'])}. Leave such rows out, or refit with them."
                            )
        return None


def row_vector(table: Table, key: str, value: Any) -> Any:
    """Trials, weights or an offset, which may be given as the name of a column."""
    if value is None:
        return None
    return np.asarray(host_array(*((value, table.column(value)) if isinstance(value, str) else (key, value))))


def _plain_factors(side: Any) -> set[str]:
    terms = side.terms if isinstance(side, formulaic.ModelSpec) else side
    return {factor.expr for term in terms for factor in term.factors if factor.eval_method.value == "lookup"}


def _mentioned(side: Any, names: list[Any]) -> list[str]:
    """The columns that one side of a formula reads."""
    used = _plain_factors(side)
    for factor in (f for term in side for f in term.factors if f.eval_method.value == "python"):
        used |= {a or b for a, b in re.findall(r"`([^`]+)`|Q\(['\"](.+?)['\"]\)", factor.expr)}
        code = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", factor.expr)
        used |= set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", code))
    for name in _plain_factors(side) - set(names):
        raise InputError(
            f"The formula names {name!r}, but data has only the columns {names}. Put a name with spaces in backticks."
        )
    return [name for name in names if name in used]


def _complete(table: Table, names: list[str], absent: Any, complain: bool) -> tuple[Any, Any]:
    """The named columns in the rows where none is missing, and the positions of those rows."""
    columns = {name: table.column(name) for name in names}
    keep = ~np.broadcast_to(absent, table.length)
    for name, column in columns.items():
        holes = column.isna().to_numpy()
        if complain and holes.any():
            raise InputError(
                f'The column {name!r} is missing in row {holes.argmax()}. To leave such rows out, pass missing="drop".'
            )
        keep &= ~holes
    rows = np.flatnonzero(keep)
    return pd.DataFrame(
        {name: plain(column.iloc[rows]) for name, column in columns.items()}, index=range(rows.size)
    ), rows


def _spread(values: Any, rows: Any, length: int) -> Any:
    if rows.size == length:
        return values
    full = np.full((length, *values.shape[1:]), np.nan)
    full[rows] = values
    return full


def _plain_text(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error))
