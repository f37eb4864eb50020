"""The functions that a formula may call: formulaic's, those that R users reach for, and the caller's."""

import copy
import datetime
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy.interpolate import BSpline

from xglm._errors import shown
from xglm._formulas.columns import as_levels, match_levels
from xglm._formulas.names import QUOTED
from xglm._formulas.values import bare, holes, spread, take
from xglm._inputs.shapes import MOST_COLUMNS

#: R's names that have no twin here, and what to write instead.
_SPELLINGS = {
    r"\bifelse\(": "np.where(test, yes, no)",
    r"\bpm(in|ax)\(": "np.minimum(a, b) or np.maximum(a, b)",
    r"(?<![\w.])cut\(": "pd.cut(x, [...]), with pandas imported as pd",
    r"\bas\.(numeric|integer|double)\(": "x.astype(float)",
    r"\bas\.character\(": "C(x)",
    r"\bis\.na\(": "x.isna()",
    r"%in%": "x.isin([...])",
    r"%%": "% for a remainder",
    r"&&|\|\||!(?!=)": "&, | and ~, with each comparison in brackets",
    r"(?<![\w.])(log1p|expm1|sin|cos|tan|tanh|floor|sign)\(": "NumPy's function, such as np.log1p(x)",
    r"(?<![\w.])(mean|median)\(": "center(x), or x.mean() and x.median()",
    r"\b\d+:\d+\b": "a list, such as [1, 2, 3]",
    r"(?<![\w.])sd\(": "scale(x), or np.std(x, ddof=1)",
    r"(?<![\w.])(ordered|interaction)\(": "C(x, Poly) for an ordered factor, or a:b for an interaction",
    r"(?<![\w.])(s|te)\(": "bs(x, df=...) or ns(x, df=...); there are no penalised smooths",
    r"\(\s*[\w+ ]+\|\s*\w+\s*\)": "C(group), or by=; there are no random effects",
    r"\bBoundary\.knots": "lower_bound= and upper_bound=",
    r"\w\$\w": "the column's name alone",
    r"\bnp\.diff\(|(?<![\w.])diff\(": "x.diff()",
}
#: The functions that learn from the rows, and whose state can be stored.
LEARNERS = ("bs", "cc", "center", "cr", "cs", "ns", "poly", "relevel", "scale", "standardize")
_CONSTANTS = (
    Real,
    str,
    list,
    tuple,
    dict,
    set,
    range,
    datetime.date,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)
DOUBT = "doubt"  #: The key under which a function leaves a warning in its state, for the fit to take out.


def in_python(text: str) -> str:
    """The formula, with the one name of R's that Python cannot parse spelt as it can."""
    pieces = re.split(QUOTED, text)
    return "".join(p if i % 2 else re.sub(r"(?<![\w.])as\.factor\(", "factor(", p) for i, p in enumerate(pieces))


def unquoted(text: str) -> str:
    return re.sub(QUOTED, "_", text)


def advice(text: str) -> str:
    """xglm's spelling for any of R's in a formula that has failed."""
    code = unquoted(text)
    found = ((re.search(pattern, code), spelling) for pattern, spelling in _SPELLINGS.items())
    return "".join(f" For {match[0].rstrip('(')}, write {spelling}." for match, spelling in found if match)


def factor(values: Any, levels: Any = None, labels: Any = None) -> Any:
    """A categorical column. A value that is not among the `levels` is missing."""
    values = pd.Series(bare(values))
    if levels is None:
        if labels is not None:
            raise ValueError("labels= needs levels= beside it, so that new rows get the same labels")
        return values.astype("category")
    values = as_levels(values, levels)
    result = pd.Series(pd.Categorical(values.where(values.isin(list(levels))), categories=list(levels)))
    return result if labels is None else result.cat.rename_categories(list(labels))


@stateful_transform
def relevel(values: Any, ref: Any, _state: Any = None) -> Any:
    """A categorical column whose reference level is `ref`."""
    values = factor(values)
    levels = values.cat.categories.tolist()
    if "first" not in _state:
        if ref not in (found := match_levels([ref], levels)):
            raise ValueError(f"ref is {ref!r}, but the levels are {shown(levels)}. Name one, not its position")
        _state["first"] = found[ref]
        if type(ref) in (int, float) and ref in range(1, len(levels) + 1) and levels[int(ref) - 1] != found[ref]:
            _state[DOUBT] = (
                f"relevel takes ref={ref} as the level {found[ref]!r}, where R would count to the level "
                f'{levels[int(ref) - 1]!r}. To say which you mean, put it in quotes, as in ref="{ref}".'
            )
    return values.cat.set_categories([_state["first"], *(level for level in levels if level != _state["first"])])


@stateful_transform
def ns(
    values: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """A natural cubic spline without its intercept: cubic between the bounds, and linear beyond them.

    By default the inner knots are at df − 1 evenly spaced quantiles. The basis is that of R's function.
    """
    x = np.asarray(values, dtype=float)
    if "knots" not in _state:
        low, high = x.min() if lower_bound is None else lower_bound, x.max() if upper_bound is None else upper_bound
        if knots is None:
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1])
        knots = np.sort(np.atleast_1d(knots))
        if not (low < high and np.all((knots > low) & (knots < high))):
            raise ValueError("the knots must lie strictly between the bounds, so use a smaller df")
        _state["knots"] = [float(knot) for knot in (*[low] * 4, *knots, *[high] * 4)]
    knots = _state["knots"]
    splines, ends = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3), [knots[0], knots[-1]]
    inside = np.clip(x, *ends)
    basis = splines(inside) + splines(inside, 1) * (x - inside)[:, None]
    # The combinations whose second derivatives vanish at both bounds.
    natural = basis @ np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return FactorValues({j + 1: column for j, column in enumerate(natural.T)}, kind="numerical")


_FROM_R = {
    "factor": factor,
    "relevel": relevel,
    "ns": ns,
    "log": lambda values, base=None: np.log(values) if base is None else np.log(values) / np.log(base),
    "sqrt": np.sqrt,
    "offset": lambda values: values,
    "cbind": lambda *columns: np.column_stack(columns),
    "c": lambda *items: list(items),
    "TRUE": True,
    "FALSE": False,
}

_BASES = (ns, *(TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs", "poly")))


class Vocabulary:
    """Only helpers come from the caller's scope. An array from there might have other rows than the frame."""

    def __init__(self, text: str, scope: Mapping[str, Any], columns: Iterable[str]) -> None:
        words = set(re.findall(r"[^\W\d]\w*", text)) - set(columns)
        found = {word: scope[word] for word in words & scope.keys()}
        called = set(re.findall(r"([^\W\d]\w*)\s*\(", text))
        self._modules = {word: value.__name__ for word, value in found.items() if isinstance(value, ModuleType)}
        self._helpers = {word: value for word, value in found.items() if callable(value)}
        # Copies, so that the fit does not change with them. A variable named offset must not hide the function.
        constants = {w: v for w, v in found.items() if isinstance(v, _CONSTANTS) and w not in called}
        self._arrays = {word for word, value in found.items() if getattr(value, "ndim", 0) and not callable(value)}
        self._helpers |= copy.deepcopy(constants)

    @classmethod
    def of_words(cls, scope: Mapping[str, Any]) -> "Vocabulary":
        """With all that is in the `scope`."""
        return cls(" ".join(scope), scope, [])

    def scope(self) -> dict[str, Any]:
        """What was taken from the caller."""
        return self._helpers | {word: import_module(name) for word, name in self._modules.items()}

    def advice(self, error: Exception) -> str:
        if not isinstance(error, NameError) or error.name not in self._arrays:
            return ""
        return f" A formula takes no arrays from outside its frame. Make {error.name} a column, or for knots a list."

    def is_own(self, name: str) -> bool:
        """Whether the caller has given a name another meaning."""
        return name in self._helpers and self._helpers[name] is not (TRANSFORMS | _FROM_R).get(name)

    def names(self, in_use: Any, most_columns: int) -> dict[str, Any]:
        """Every name, with the transforms that learn made to learn from the rows `in_use`. None means all."""
        names = {**TRANSFORMS, **_FROM_R, **self.scope()}
        learners = {w: v for w, v in names.items() if getattr(v, "__is_stateful_transform__", False) is True}
        return names | {
            word: _learning(value, in_use, most_columns)
            for word, value in learners.items()
            if word not in ("Q", "relevel")
        }


def _refuse_a_wide_basis(transform: Callable[..., Any], args: Any, options: dict[str, Any], most_columns: int) -> None:
    """Each of these arguments gives a spline or a polynomial at least as many columns as it counts."""
    names = list(inspect.signature(transform).parameters)[1:]
    given = dict(zip(names, args, strict=False)) | options
    for name in given.keys() & {"df", "degree", "knots"}:
        count = given[name] if name != "knots" else np.size(given[name])
        if isinstance(count, Integral) and int(count) > most_columns:
            limit = "the limit" if most_columns == MOST_COLUMNS else "what the rows can determine"
            raise ValueError(f"{name} asks for {count:,} columns, which is beyond {limit}. Use fewer")


def _explaining_its_range(transform: Callable[..., Any]) -> Callable[..., Any]:
    def explained(values: Any, *args: Any, _state: Any, **options: Any) -> Any:
        try:
            return transform(values, *args, _state=_state, **options)
        except ValueError as error:
            if "extrapolation" not in str(error) or not {"lower_bound", "upper_bound"} <= _state.keys():
                raise
            x, low, high = np.asarray(bare(values), dtype=float), _state["lower_bound"], _state["upper_bound"]
            if not (beyond := x[(x < low) | (x > high)]).size:
                raise
            raise ValueError(
                f"the value {beyond[0]:g} is beyond the spline's range, {low:g} to {high:g}. Leave such rows out, or "
                'fit with extrapolation="extend" among the arguments of the spline'
            ) from None

    return explained


def _learning(learner: Callable[..., Any], in_use: Any, most_columns: int) -> Callable[..., Any]:
    transform = _explaining_its_range(learner)

    @functools.wraps(learner)
    def around_holes(values: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        state = {} if _state is None else _state
        if not state and learner in _BASES:
            _refuse_a_wide_basis(learner, args, options, most_columns)
        present = ~holes(values)
        teaching = present if in_use is None or len(in_use) != len(present) else present & in_use
        if teaching.all():
            return transform(values, *args, _state=state, **options)
        if not present.any():  # One harmless value gives the shape of the result.
            values = np.full(1, state.get("lower_bound", 0.0))
            return spread(take(transform(values, *args, _state=state, **options), slice(0)), [], len(present))
        rows, result = np.flatnonzero(teaching), transform(take(values, teaching), *args, _state=state, **options)
        with suppress(ValueError):  # A lag may reach the rows that are not in use, if they are within bounds.
            result, rows = transform(take(values, present), *args, _state=state, **options), np.flatnonzero(present)
        return spread(result, rows, len(present))

    return around_holes
