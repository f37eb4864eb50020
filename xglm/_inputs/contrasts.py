"""Linear functions of the coefficients, given as arrays, by name, or as text such as "a - b"."""

import ast
import difflib
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from xglm._errors import InputError, listed, note, shown
from xglm._inputs import shapes
from xglm._inputs.arrays import gather, host_array, is_table, refuse_values
from xglm._inputs.labels import in_order, is_labelled
from xglm._problem.spec import Spec
from xglm._turns import one_at_a_time
from xglm_backends import Array, backend_of, is_array

_PLACE = "_xglm_{}_"  # Stands for a name while Python parses the text around it.
_WORD = r"(?<![\w.])[^\W\d][\w.:]*(?:\([^)]*\))?(?:\[[^\]]*\])?"  # What looks like the name of a coefficient.
_AS_CONTRAST = (
    "which looks like a contrast, but test() reads it as a list of coefficients that are all to be 0. "
    "For a contrast, use wald_test, or pass it as the row of a matrix."
)


class Naming(NamedTuple):
    """What the coefficients of a fit can be called."""

    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]  #: The coefficients of each term of a formula.
    references: dict[str, str]  #: The level of each factor that has no coefficient.

    def term(self, text: str) -> tuple[int, ...] | None:
        """The places of the term that is written so, whatever its spaces and the order of its factors."""
        if text in self.terms or text in self.names:
            return self.terms.get(text)
        factors = sorted(text.replace(" ", "").split(":"))
        return next(
            (own for term, own in self.terms.items() if sorted(term.replace(" ", "").split(":")) == factors), None
        )

    @property
    def of_references(self) -> list[str]:
        """The names that the reference levels would have, if they had coefficients."""
        return [f"{factor}[{mark}{level}]" for factor, level in self.references.items() for mark in ("T.", "")]


class Functions(NamedTuple):
    """rows · β + constants. Each has at least the batch's axes."""

    rows: Array  #: (..., m, p)
    constants: Array | None  #: (..., m)
    single: bool  #: Whether one function was given without the axis m.


@one_at_a_time
def read_functions(spec: Spec, name: str, given: Any, naming: Naming, like: Array, batch: tuple[int, ...]) -> Functions:
    given, constants = _in_numbers(name, given, naming)
    array, size = gather({"x" if is_table(given) else name: given}, like)[2].popitem()[1], like.shape[-1]
    _check_shape(name, tuple(array.shape), size, spec.intercept)
    with spec.backend.running(like):
        refuse_values(spec, name, array, lambda values: ~spec.xp.isfinite(values), "must be finite")
        axes = len(shapes.batch_shape({"the fit": batch, name: tuple(array.shape[:-2])}))
        if constants is not None:
            constants = shapes.with_axes(spec.backend.asarray(constants.astype(f"float{spec.bits}"), like), axes + 1)
        return Functions(
            rows=shapes.with_axes(spec.floats(array), axes + 2), constants=constants, single=array.ndim == 1
        )


@one_at_a_time
def read_hypothesis(name: str, given: Any, naming: Naming, intercept: bool) -> tuple[Any, Any]:
    """Read the rows and constants of one hypothesis for a whole batch, on the host and in float64."""
    given, constants = _in_numbers(name, given, naming)
    if is_array(given) and backend_of(given).traced(given):
        raise InputError(f"{name} is traced, but a refit needs its values. Pass a list or a NumPy array.")
    rows = np.asarray(host_array(name, backend_of(given).to_numpy(given) if is_array(given) else given), dtype=float)
    _check_shape(name, rows.shape, len(naming.names), intercept)
    if rows.ndim > 2:
        raise InputError(f"{name} has shape {rows.shape}, but a refit takes one hypothesis for the whole batch.")
    if not np.isfinite(rows).all():
        raise InputError(f"{name} has a number that is not finite.")
    rows = np.atleast_2d(rows)
    return rows, np.zeros(len(rows)) if constants is None else constants


def _in_numbers(name: str, given: Any, naming: Naming) -> tuple[Any, Any]:
    """Put what is given by name in the order of the coefficients. The constants are None if all are 0."""
    if given is None:
        raise InputError(f"{name} is None, but must have one entry for each coefficient.")
    if isinstance(given, str | Mapping) or (isinstance(given, list | tuple) and _any_named(given)):
        return _named(name, given, naming)
    if is_labelled(given):
        return in_order(name, given, naming.names, "coefficients", others=0.0), None
    return given[list(naming.names)] if is_table(given) and set(given.columns) == set(naming.names) else given, None


def _check_shape(name: str, shape: tuple[int, ...], size: int, intercept: bool) -> None:
    if shape[-1:] != (size,) or 0 in shape:
        raise InputError(
            f"{name} has shape {shape}, but needs rows with one entry for each of the {size} "
            f"coefficients{', the intercept first' * intercept}."
        )


def _any_named(items: Iterable[Any]) -> bool:
    return any(isinstance(item, str | Mapping) or is_labelled(item) for item in items)


def _named(name: str, given: Any, naming: Naming) -> tuple[Any, Any]:
    """The rows, and their constants unless all are 0."""
    rows = []
    for item in given if isinstance(given, list | tuple) else [given]:
        rows += _parsed(name, item, naming) if isinstance(item, str) else [_from_mapping(name, item, naming)]
    whole = np.array(rows)
    if not np.isfinite(whole).all():
        raise InputError(f"{name} has a number that is not finite.")
    functions, constants = whole[:, :-1], whole[:, -1]
    if constants.any() and np.linalg.matrix_rank(
        np.c_[functions, constants / max(abs(constants))]
    ) > np.linalg.matrix_rank(functions):
        raise InputError(
            f"{name} is {given!r:.200}, which no coefficients could make 0 in every part. Give each part alone."
        )
    single = len(rows) == 1 and not isinstance(given, list | tuple)
    return functions[0] if single else functions, constants if constants.any() else None


def _from_mapping(name: str, weights: Any, naming: Naming) -> Any:
    if not hasattr(weights, "items"):
        raise InputError(f"{name} mixes names with {weights!r:.200}. Give every row by name, or every row as numbers.")
    row = np.zeros(len(naming.names) + 1)
    for key, weight in weights.items():
        if not isinstance(weight, Real) and not (is_array(weight) and weight.ndim == 0):
            raise InputError(f"{name}[{key!r}] is {weight!r:.80}, but must be a number.")
        row[_place(name, key, naming)] += float(weight)
    return row


def _place(name: str, key: Any, naming: Naming) -> int:
    if naming.names.count(key) > 1:
        raise InputError(f"{name} has {key!r}, but several coefficients have that name. Go by position.")
    if key not in naming.names:
        _unknown(name, key, naming)
    return naming.names.index(key)


def _unknown(name: str, key: Any, naming: Naming) -> NoReturn:
    """A near name is offered only for what could be a slip of the pen, since another name is another hypothesis."""
    text, takes_terms = str(key), name == "which" and bool(naming.terms)
    if any(reference in text.split(":") for reference in naming.of_references):
        raise InputError(
            f"{name} has {key!r}, but a reference level has no coefficient. Its effect is 0, so leave it out."
        )
    if places := naming.term(text):
        own = listed([naming.names[place] for place in places])
        raise InputError(
            f"{name} has the term {key!r} among other things. Give it alone, or name its coefficients: {own}."
        )
    known = list(dict.fromkeys([*naming.terms, *naming.names])) if takes_terms else list(naming.names)
    near = difflib.get_close_matches(text, [*known, *naming.terms, *naming.of_references], 1)
    hint = "".join(f" Did you mean {own!r}?" for own in near if own not in naming.of_references)
    what = "coefficient or term" if takes_terms else "coefficient"
    raise InputError(f"{name} has {key!r:.200}, which is no {what} of this fit.{hint} It has {listed(known)}.")


def _parsed(name: str, text: str, naming: Naming) -> list[Any]:
    """Names such as C(site)[T.b] or a:b are no Python, so they are set aside first, the longest first."""
    names = naming.names
    if text in names:
        return [_from_mapping(name, {text: 1}, naming)]
    if places := naming.term(text):
        return [1.0 * (np.arange(len(names) + 1) == place) for place in places]
    # A name that reads as a number needs backticks.
    present = [own for own in names if own and own in text and not re.fullmatch(r"[\d.]+", own)]
    plain = "|".join(map(re.escape, sorted(present, key=len, reverse=True))) or "(?!)"
    code = re.sub(
        rf"`([^`]*)`|(?<![\w.])({plain})(?![\w.\[:])",
        lambda found: _PLACE.format(_place(name, found[2] or found[1], naming)),
        text,
    )
    for term in naming.terms:  # Its brackets may nest, which the pattern of a word cannot follow.
        if "(" in term and re.search(rf"{re.escape(term)}(?![\[:])", code):
            _unknown(name, term, naming)
    for stray in re.findall(_WORD, code):
        if not re.fullmatch(_PLACE.format(r"\d+"), stray):
            _unknown(name, re.sub(_PLACE.format(r"(\d+)"), lambda found: names[int(found[1])], stray), naming)
    try:
        parts = [ast.parse(re.sub("=+", "==", part).strip(), mode="eval").body for part in code.split(",")]
        with np.errstate(all="ignore"):
            return [row for part in parts for row in _equations(part, len(names))]
    except (RecursionError, MemoryError):  # Python's parser raises the second for the same cause.
        raise InputError(f"{name} is too long a sum to be read as text. Pass a dict of names and weights.") from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"{name} is {text!r:.200}, but must be a sum of multiples of coefficients, "
            'such as "a - b" or "2 * a = b + 1". Commas separate several.'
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


def is_hypothesis(which: Any, naming: Naming) -> bool:
    """Whether it gives linear functions, and is not just a list of coefficients by index, name or term."""
    if isinstance(which, str):
        return which not in naming.names and not naming.term(which) and bool(re.search(r"[-+*/=,`]", which))
    if isinstance(which, Mapping) or (is_labelled(which) and which.ndim == 1):
        places = {name: place for place, name in enumerate(naming.names)}
        if not all(key in places and (isinstance(value, Real) or is_array(value)) for key, value in which.items()):
            return False
        indices = all(value == places[key] for key, value in which.items())
        return not indices and any(value != 0 for _, value in which.items())
    if isinstance(which, list | tuple):
        return any(np.ndim(item) or (isinstance(item, str | Mapping) and is_hypothesis(item, naming)) for item in which)
    return is_table(which) or (is_array(which) and which.ndim > 1)


def read_which(which: Any, naming: Naming) -> tuple[int, ...]:
    """The places of the coefficients that are given by index, name or term."""
    if isinstance(which, Mapping) or (is_labelled(which) and which.ndim == 1):
        _doubt_weights(which, naming)
    which = backend_of(which).to_numpy(which).tolist() if is_array(which) else which
    items = [which] if isinstance(which, str) or not isinstance(which, Iterable) else list(which)
    if not items:
        raise InputError("which is empty, but must name at least one coefficient.")
    places = {place for item in items for place in _places(item, naming)}
    if all(isinstance(item, Integral) for item in items) and len(items) > 1:
        _doubt_indices([int(item) for item in items], len(places), len(naming.names))
    return tuple(sorted(places))


def _doubt_weights(keyed: Any, naming: Naming) -> None:
    """Refuse a dict or a Series of weights. One that gives each name its own index could be either."""
    if is_hypothesis(keyed, naming):
        raise InputError("which gives each name a weight, but only a list of coefficients is taken here.")
    if isinstance(keyed, Mapping) and len(keyed) > 1 and all(isinstance(v, Real) and v for v in keyed.values()):
        note(_AS_CONTRAST)


def _doubt_indices(indices: list[int], distinct: int, size: int) -> None:
    """Whether they look like a weight for each coefficient, or for each but the intercept."""
    if min(indices) > 0 or len(indices) not in (size, size - 1):
        return
    repeats = distinct < len(indices)
    if repeats and len(indices) == size and (min(indices) < 0 or indices.count(0) > 1):
        raise InputError(
            f"which is {shown(indices)}, which looks like a contrast, but test() takes a flat list for indices. "
            "Pass it to wald_test, or as the row of a matrix."
        )
    if repeats or (sum(indices) == 0 and 0 in indices):
        note(_AS_CONTRAST)


def _places(item: Any, naming: Naming) -> tuple[int, ...]:
    size = len(naming.names)
    if isinstance(item, Integral) and not isinstance(item, bool):
        if not -size <= int(item) < size:
            raise InputError(f"which has the index {item}, but the fit has {size} coefficients.")
        return (int(item) % size,)
    if not isinstance(item, str):
        raise InputError(
            f"which has {item!r:.200}, but takes indices, names of coefficients, or a formula's terms. "
            "For a contrast, use wald_test, or pass it as the row of a matrix."
        )
    return naming.term(item) or (_place("which", item, naming),)
