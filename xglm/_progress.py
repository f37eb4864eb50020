"""The progress bar of the running call, which any layer can advance."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from xglm._errors import optional

_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(unit: str, total: int | None) -> Iterator[None]:
    with optional("tqdm.auto", "progress").tqdm(total=total, unit=unit, desc="xglm") as bar:
        token = _bar.set((unit, bar, threading.Lock()))
        try:
            yield
            if total is not None:  # Compiled code reports nothing on the way.
                bar.update(total - bar.n)
        finally:
            _bar.reset(token)


@contextmanager
def silence() -> Iterator[None]:
    """For work that has been counted already."""
    token = _bar.set(None)
    try:
        yield
    finally:
        _bar.reset(token)


def advance(unit: str, amount: int = 1) -> None:
    """Count work done, if a bar is counting in this unit."""
    counting = _bar.get()
    if counting is not None and counting[0] == unit:
        with counting[2]:
            counting[1].update(amount)
