"""A stand-in for CuPy, backed by NumPy, that enforces CuPy's rules and counts what is slow on a GPU.

A launch is an operation that gives a new array, not a view, or a copy to the device.

It proves nothing about a GPU's arithmetic or speed. `calls` records every name used, so that
test_cupy.py can check each against the real package.
"""

import importlib.util
import inspect
import sys
from collections import Counter
from functools import partial
from numbers import Number
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
import scipy.special

from xglm_backends import registry

counts = Counter()  # "launches", the "numbers" that they write, "waits", and matrices "looped" over on the host.
calls = set()  # (dotted name, positional arguments, keywords)
attributes = set()
leftovers = 0xFF  # The bytes of a new array: NaN or −1, so that what is never written shows.
longest = Counter()  # For each function, the most terms that one thread block would add up for one result.
shown = []  # The bounds of the arrays whose addresses have been asked for.
STREAMS = 0x5000_0000_0000  # Plus a device's number, this is its current stream.
_current = [0]


class Device:
    mem_info = (2**32, 2**33)

    def __init__(self, number=None):
        self.id = _current[-1] if number is None else number

    def __eq__(self, other):
        return self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _current.append(self.id)

    def __exit__(self, *error):
        _current.pop()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values, self.device = np.asarray(values), Device(_current[-1])

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getattr__(self, name):
        if name not in ("shape", "ndim", "dtype", "size", "mT", "astype", "copy", "view", "strides", "data"):
            raise AttributeError(name)
        attributes.add(name)
        if name == "data":
            shown.append(np.lib.array_utils.byte_bounds(self._values))
            return SimpleNamespace(ptr=self._values.ctypes.data)
        value = getattr(self._values, name)
        return _kernel(None, value) if callable(value) else self._view(value) if name == "mT" else value

    def _view(self, values):
        with self.device:
            return ndarray(values)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        counts["waits"] += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return self._view(_counted(np.asarray(self._values[_unwrap(key)]), any(isinstance(p, ndarray) for p in parts)))


def _counted(values, launched=True):
    if launched:
        counts.update(launches=1, numbers=values.size)
    return values


def _unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    if (
        isinstance(value, Number)
        and type(value) not in (bool, int, float, complex)
        and not isinstance(value, np.generic)
    ):
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrap, value))
    if not isinstance(value, ndarray):
        return value
    if value.device.id != _current[-1]:
        raise ValueError("The array is not on the current device.")
    return value._values


def _wrap(value):
    if isinstance(value, tuple | list):
        return tuple(map(_wrap, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def _terms(name, args, keywords, found):
    """CuPy spreads a reduction of a whole array over the card, as cuBLAS does a product of two plain matrices."""
    if name == "cupy.matmul" and max(args[0].ndim, args[1].ndim) > 2:
        return args[0].shape[-1]
    reduces = name in ("cupy.sum", "cupy.max", "cupy.min", "cupy.any", "cupy.all") and keywords.get("axis") is not None
    return args[0].size // max(np.size(found), 1) if reduces else 0


def _kernel(name, function):
    def call(*args, **keywords):
        if name:
            calls.add((name, len(args), tuple(sorted(keywords))))
        keywords.pop("device", None)  # CuPy ignores it.
        with np.errstate(all="ignore"):
            found = function(*_unwrap(args), **{key: _unwrap(v) for key, v in keywords.items()})
        longest[name] = max(longest[name], _terms(name, args, keywords, found))
        given = [a._values for a in args if isinstance(a, ndarray)]
        given += [a for a in [getattr(function, "__self__", None)] if isinstance(a, np.ndarray)]
        for part in found if isinstance(found, tuple) else [found]:
            if isinstance(part, np.ndarray | np.generic) and name != "cupy.empty":
                _counted(part, part.size and not any(np.may_share_memory(part, a) for a in given))
        return _wrap(found)

    return call


def _scalar(kind):
    def read(self):
        counts["waits"] += 1
        return kind(self._values)

    return read


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(ndarray, _method, _kernel(None, getattr(np.ndarray, _method)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", _kernel(None, getattr(np.ndarray, f"__{_name}__")))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", _scalar(_kind))


def _module(name, source, **own):
    module = ModuleType(name)

    def look_up(attribute):
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        value = own.get(attribute) or getattr(source, attribute)
        if callable(value) and not isinstance(value, type):
            return _kernel(f"{name}.{attribute}", value)
        calls.add((f"{name}.{attribute}", None, ()))
        return value

    module.__getattr__ = look_up
    return module


def _looped(function, in_one_call=lambda a: False):
    def call(a, *args, **keywords):
        counts["looped"] += 0 if in_one_call(a) else int(np.prod(a.shape[:-2]))
        return function(a, *args, **keywords)

    return call


def _solve(a, b):
    if a.shape[:-2] != b.shape[:-2]:
        raise ValueError("solve does not broadcast batch axes.")
    return np.linalg.solve(a, b)


def _cholesky(a):
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.tril(a) if a.ndim == 2 else np.stack([_cholesky(one) for one in a])  # Finite junk, in silence.


def _asnumpy(array):
    counts["waits"] += 1
    return array._values.copy()


def _asarray(values):
    calls.add(("cupy.asarray", 1, ()))
    return ndarray(_counted(np.array(values)))


def _empty(shape, dtype):
    return np.full((*shape, np.dtype(dtype).itemsize), leftovers, np.uint8).view(dtype)[..., 0]


pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0, malloc=object())
cupy = _module("cupy", np, get_default_memory_pool=lambda: pool, empty=_empty, argsort=partial(np.argsort, stable=True))
cupy.cuda = SimpleNamespace(
    Device=Device,
    get_allocator=lambda: pool.malloc,
    get_current_stream=lambda: SimpleNamespace(ptr=STREAMS + _current[-1]),
)
cupy.asarray, cupy.asnumpy = _asarray, _asnumpy
cupy.linalg = _module(
    "cupy.linalg",
    np.linalg,
    solve=_solve,
    cholesky=_cholesky,
    qr=_looped(np.linalg.qr),
    svd=_looped(np.linalg.svd, lambda a: max(a.shape[-2:]) <= 32),
)
_special = _module("cupyx.scipy.special", scipy.special)
_modules = {
    "cupy": cupy,
    "cupyx": SimpleNamespace(scipy=SimpleNamespace(special=_special)),
    "cupyx.scipy.special": _special,
}

with mock.patch.dict(sys.modules, _modules):  # The real backend's code, over the stand-in.
    _found = importlib.util.find_spec("xglm_backends.cupy")
    _backend = importlib.util.module_from_spec(_found)
    _found.loader.exec_module(_backend)
registry.own(ndarray, _backend.BACKEND)


def on_second_device(values):
    """An array that is not on the current device, so that forgetting to switch is an error."""
    with Device(1):
        return ndarray(values)


def check_calls():
    """Fail if real CuPy lacks a name that has been used so far, or would refuse its arguments."""
    for name, count, keywords in calls:
        module, _, attribute = name.rpartition(".")
        real = getattr(importlib.import_module(module), attribute)
        if count is None:
            continue
        if isinstance(real, sys.modules["cupy"].ufunc):
            assert (count, keywords) == (real.nin, ()), name
        else:
            inspect.signature(real).bind(*[None] * count, **dict.fromkeys(keywords))
