"""Linear functions of the coefficients, given as arrays, by name, or as text such as "a - b"."""

import ast
import difflib
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from xglm._errors import InputError, listed
from xglm._inputs import shapes
from xglm._inputs.arrays import gather, is_table, refuse_values
from xglm._inputs.labels import in_order, is_labelled
from xglm._problem.spec import Spec
from xglm_backends import Array, backend_of, is_array

_PLACE = "_xglm_{}_"  # Stands for a name while Python parses the text around it.
_WORD = r"(?<![\w.])[^\W\d][\w.:]*(?:\([^)]*\))?(?:\[[^\]]*\])?"  # What looks like the name of a coefficient.


class Functions(NamedTuple):
    """rows · β + constants. Each has at least the batch's axes."""

    rows: Array  #: (..., m, p)
    constants: Array | None  #: (..., m)
    single: bool  #: Whether one function was given without the axis m.


def read_functions(
    spec: Spec, name: str, given: Any, names: tuple[str, ...], like: Array, batch: tuple[int, ...]
) -> Functions:
    if given is None:
        raise InputError(f"{name} is None, but must have one entry for each coefficient.")
    constants = None
    if isinstance(given, str | Mapping) or (isinstance(given, list | tuple) and _any_named(given)):
        given, constants = _named(name, given, names)
    elif is_labelled(given):
        given = in_order(name, given, names, "coefficients", others=0.0)
    elif is_table(given) and set(given.columns) == set(names):
        given = given[list(names)]
    array, size = gather({"x" if is_table(given) else name: given}, like)[2].popitem()[1], like.shape[-1]
    if tuple(array.shape[-1:]) != (size,) or 0 in array.shape:
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but needs rows with one entry for each of the {size} "
            f"coefficients{', the intercept first' * spec.intercept}."
        )
    with spec.backend.running(like):
        refuse_values(spec, name, array, lambda values: ~spec.xp.isfinite(values), "must be finite")
        axes = len(shapes.batch_shape({"the fit": batch, name: tuple(array.shape[:-2])}))
        if constants is not None:
            constants = shapes.with_axes(spec.backend.asarray(constants.astype(f"float{spec.bits}"), like), axes + 1)
        return Functions(
            rows=shapes.with_axes(spec.floats(array), axes + 2), constants=constants, single=array.ndim == 1
        )


def _any_named(items: Iterable[Any]) -> bool:
    return any(isinstance(item, str | Mapping) or is_labelled(item) for item in items)


def _named(name: str, given: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
    """The rows, and their constants unless all are 0."""
    rows = []
    for item in given if isinstance(given, list | tuple) else [given]:
        rows += _parsed(name, item, names) if isinstance(item, str) else [_from_mapping(name, item, names)]
    whole = np.array(rows)
    if not np.isfinite(whole).all():
        raise InputError(f"{name} has a number that is not finite.")
    functions, constants = whole[:, :-1], whole[:, -1]
    if constants.any() and np.linalg.matrix_rank(
        np.c_[functions, constants / max(abs(constants))]
    ) > np.linalg.matrix_rank(functions):
        raise InputError(
            f"{name} is {given!r}, which no coefficients could make 0 in every part. Give each part alone."
        )
    single = len(rows) == 1 and not isinstance(given, list | tuple)
    return functions[0] if single else functions, constants if constants.any() else None


def _from_mapping(name: str, weights: Any, names: tuple[str, ...]) -> Any:
    if not hasattr(weights, "items"):
        raise InputError(f"{name} mixes names with {weights!r}. Give every row by name, or every row as numbers.")
    row = np.zeros(len(names) + 1)
    for key, weight in weights.items():
        if not isinstance(weight, Real) and not (is_array(weight) and weight.ndim == 0):
            raise InputError(f"{name}[{key!r}] is {weight!r}, but must be a number.")
        row[_place(name, key, names)] += float(weight)
    return row


def _place(name: str, key: Any, names: tuple[str, ...], terms: Iterable[str] = ()) -> int:
    if names.count(key) > 1:
        raise InputError(f"{name} has {key!r}, but several coefficients have that name. Go by position.")
    if key not in names:
        _unknown(name, key, list(dict.fromkeys([*terms, *names])), "coefficient or term" if terms else "coefficient")
    return names.index(key)


def _unknown(name: str, key: Any, known: list[str], what: str = "coefficient") -> NoReturn:
    near = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(str(key), known, 1))
    raise InputError(f"{name} has {key!r}, which is no {what} of this fit.{near} It has {listed(known)}.")


def _parsed(name: str, text: str, names: tuple[str, ...]) -> list[Any]:
    """Names such as C(site)[T.b] or a:b are no Python, so they are set aside first, the longest first."""
    if text in names:
        return [_from_mapping(name, {text: 1}, names)]
    # A name that reads as a number needs backticks.
    present = [own for own in names if own and own in text and not re.fullmatch(r"[\d.]+", own)]
    plain = "|".join(map(re.escape, sorted(present, key=len, reverse=True))) or "(?!)"
    code = re.sub(
        rf"`([^`]*)`|(?<![\w.])({plain})(?![\w.\[:])",
        lambda found: _PLACE.format(_place(name, found[2] or found[1], names)),
        text,
    )
    for stray in re.findall(_WORD, code):
        if not re.fullmatch(_PLACE.format(r"\d+"), stray):
            _unknown(name, re.sub(_PLACE.format(r"(\d+)"), lambda found: names[int(found[1])], stray), list(names))
    try:
        parts = [ast.parse(re.sub("=+", "==", part).strip(), mode="eval").body for part in code.split(",")]
        with np.errstate(all="ignore"):
            return [row for part in parts for row in _equations(part, len(names))]
    except (SyntaxError, ValueError):
        raise InputError(
            f'{name} is {text!r}, but must be a sum of multiples of coefficients, such as "a - b" or "2 * a = b + 1". '
            "Commas separate several."
        ) from None


def _equations(node: ast.expr, size: int) -> list[Any]:
    if not (isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops)):
        return [_linear(node, size)]
    return list(-np.diff([_linear(side, size) for side in (node.left, *node.comparators)], axis=0))


def _linear(node: ast.expr, size: int) -> Any:
    """The weight on each coefficient, and then the constant."""
    match node:
        case ast.Name(id=place):
            return 1.0 * (np.arange(size + 1) == int(place.split("_")[2]))
        case ast.Constant(value=int(value) | float(value)):
            return float(value) * (np.arange(size + 1) == size)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            a, b = _linear(left, size), _linear(right, size)
            if isinstance(op, ast.Add | ast.Sub):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult | ast.Div) and not b[:-1].any():
                return a * b[-1] if isinstance(op, ast.Mult) else a / b[-1]
            if isinstance(op, ast.Mult) and not a[:-1].any():
                return a[-1] * b
    raise ValueError("not linear")


def read_which(which: Any, names: tuple[str, ...], terms: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The places of the coefficients that are given by index, name or term."""
    which = backend_of(which).to_numpy(which).tolist() if is_array(which) else which
    items = [which] if isinstance(which, str) or not isinstance(which, Iterable) else list(which)
    if not items:
        raise InputError("which is empty, but must name at least one coefficient.")
    return tuple(sorted({place for item in items for place in _places(item, names, terms)}))


def _places(item: Any, names: tuple[str, ...], terms: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if isinstance(item, Integral) and not isinstance(item, bool):
        if not -len(names) <= int(item) < len(names):
            raise InputError(f"which has the index {item}, but the fit has {len(names)} coefficients.")
        return (int(item) % len(names),)
    if not isinstance(item, str):
        raise InputError(f"which has {item!r}, but takes indices, names of coefficients, or a formula's terms.")
    if item in terms:
        return terms[item]
    for term, places in terms.items() if item not in names else ():
        if sorted(term.replace(" ", "").split(":")) == sorted(item.replace(" ", "").split(":")):
            return places
    return (_place("which", item, names, terms),)
