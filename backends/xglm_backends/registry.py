"""Finds the backend of an array, importing its library only then."""

import copyreg
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat as compat

from xglm_backends.numpy.arrowhead import Arrow
from xglm_backends.protocol import Array, Backend

_LIBRARIES = {
    "numpy": compat.is_numpy_array,
    "jax": compat.is_jax_array,
    "torch": compat.is_torch_array,
    "cupy": compat.is_cupy_array,
}
_MODULES = {name: f"{name}.backend" for name in ("numpy", "jax", "torch")} | {"sparse": "numpy.sparse", "cupy": "cupy"}
_by_type: dict[type, Backend] = {}


@cache
def named(name: str) -> Backend:
    """The backend of a known library, or the generic one over the namespace of that module name."""
    module = _MODULES.get(name)
    return _by_name(import_module(f"xglm_backends.{module}").BACKEND if module else Backend(name, import_module(name)))


def _by_name(backend: Backend) -> Backend:
    """Have the backend pickled as its name, so that another process finds its own."""
    copyreg.pickle(type(backend), lambda one: (named, (one.name,)))
    return backend


def own(kind: type, backend: Backend) -> None:
    """Make `backend` that of the arrays of this type."""
    _by_type[kind] = _by_name(backend)


def is_array(value: Any) -> bool:
    return type(value) in _by_type or compat.is_array_api_obj(value)


def is_tracked(value: Any) -> bool:
    """Whether it is an array that its library is tracing or differentiating."""
    return is_array(value) and (backend_of(value).traced(value) or backend_of(value).tracks(value))


def backend_of(array: Array) -> Backend:
    kind = type(array)
    if kind is Arrow:
        return named("sparse")
    if kind not in _by_type:
        known = (name for name, owns in _LIBRARIES.items() if owns(array))
        _by_type[kind] = named(next(known, None) or compat.array_namespace(array).__name__)
    return _by_type[kind]
