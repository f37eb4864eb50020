"""What xglm raises and warns."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import xglm_backends
from xglm_backends.dynamo import ends_the_graph

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGES = tuple(os.path.dirname(file) + os.sep for file in (__file__, xglm_backends.__file__))

_MOST_LISTED = 12  # Names in a message.
_notes: ContextVar[dict[str, None] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """A wrong call or wrong data. The message names the argument, the position, the value and the remedy.

    Examples
    --------
    >>> import xglm
    >>> try:
    ...     xglm.fit([0, 1, 2], [1, -2, 3], "poisson")
    ... except xglm.InputError as error:
    ...     print(str(error).startswith("y[1] is -2"))
    True
    """


class FitWarning(UserWarning):
    """Some fits of a call ended with a non-zero status, or the data or the design are probably not what was meant.

    Examples
    --------
    >>> import warnings, xglm
    >>> with warnings.catch_warnings(action="ignore", category=xglm.FitWarning):
    ...     fit = xglm.fit([0, 1, 2, 3], [0, 0, 1, 1], "binomial")
    >>> xglm.Status(int(fit.status)).name
    'SEPARATED'
    """


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error


def missing_extra(library: str, extra: str) -> ImportError:
    return ImportError(
        f"This needs {library}, which xglm's '{extra}' extra brings. "
        f'In a clone of xglm, run: pip install ".[{extra}]"'
    )


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(names[:most]) + " and others" * (len(names) > most)


def shown(values: Iterable[Any]) -> str:
    """The first few values, written as a list."""
    return f"[{listed([f'{value!r:.80}' for value in islice(values, _MOST_LISTED + 1)])}]"


def warns_once(function: Callable[P, T]) -> Callable[P, T]:
    """The public function, which ends with one `FitWarning` of all that `note` was told during the call."""

    @wraps(function)
    def collecting(*args: P.args, **kwargs: P.kwargs) -> T:
        notes: dict[str, None] = {}
        token = _notes.set(notes)
        try:
            result = function(*args, **kwargs)
        finally:
            _notes.reset(token)
        if notes:
            warn(FitWarning(" ".join(notes)))
        return result

    return ends_the_graph(collecting)


def note(*sentences: str) -> None:
    """Add to the warning of the call that is under way, if it `warns_once`. What is said twice counts once."""
    if (notes := _notes.get()) is not None:
        notes.update(dict.fromkeys(sentences))


@contextmanager
def without_notes(sentences: Iterable[str]) -> Iterator[None]:
    """Take these sentences out of the call's warning again, for a caller that has its own words for them."""
    yield
    for sentence in sentences:
        (_notes.get() or {}).pop(sentence, None)


def warn(warning: Warning) -> None:
    """Warn at the caller's line, however deep inside xglm this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
