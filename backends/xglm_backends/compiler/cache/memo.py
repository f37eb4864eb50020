"""Spares a later process the tracing of a call, for as long as the source that was traced stays the same."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import xglm_backends
from xglm_backends.compiler.cache import disk
from xglm_backends.protocol import T


@cache
def _source_of(package: str) -> bytes | None:
    """A hash of its files. None if they cannot be found, or may not be those that were imported."""
    try:
        files = sorted(Path(sys.modules[package].__path__[0]).rglob("*.py"))
        if not files or max(file.stat().st_ctime for file in files) >= xglm_backends.IMPORTED:
            return None
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
    except (OSError, AttributeError):
        return None


def _parts(tree: Any) -> Any:
    """Pickled apart, since a pickle of the whole would depend on which parts are one object."""
    return [_parts(part) for part in tree] if isinstance(tree, tuple) else pickle.dumps(tree)


def remembered(package: str, description: Any, make: Callable[[], T]) -> T:
    """`make()`, which must follow from the `description`, the source of that package, and the source of this one."""
    sources = _source_of(package), _source_of(xglm_backends.__name__)
    if None in sources:
        return make()
    key = hashlib.sha256(repr((sources, np.__version__, sys.version, _parts(description))).encode()).hexdigest()
    if (kept := disk.read(key)) is not None:  # It is trusted as the machine code beside it is.
        return pickle.loads(kept)
    made = make()
    disk.write(key, pickle.dumps(made))
    return made
