"""Brings the arguments of a call into one array library."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from xglm._errors import InputError, note
from xglm._problem.spec import Spec
from xglm_backends import Array, Backend, backend_of, is_array, named

_NUMPY = named("numpy")
_PARAMETERS = ("start", "ridge", "lasso", "theta", "scale")  # These take the dtype of the data, if those have one.
_EXACT_IN_FLOAT32 = 2**24  # The largest whole number up to which it holds them all.
EXACT_IN_FLOAT64 = 2**53  # Likewise. Longer identifiers may be rounded together when a hole turns them into floats.


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


class Columns:
    """A dict of columns, with as much of a frame as a fit of arrays needs. It serves where pandas is not installed."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        self._arrays = dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
        self.columns, first = list(columns), next(iter(self._arrays.values()), np.empty(0))
        if first.ndim != 1 or any(np.ndim(column) and len(column) != len(first) for column in columns.values()):
            raise ValueError("they differ, or have several axes")
        self.shape = (len(first), len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return Columns({label: self._arrays[label] for label in key}) if isinstance(key, list) else self._arrays[key]


def is_table(value: Any) -> bool:
    """Whether it is a frame."""
    is_frame = library_of(value) in ("pandas", "polars") and type(value).__name__.endswith("Frame")
    return is_frame or isinstance(value, Columns)


def some_columns(table: Any, labels: list[Any]) -> Any:
    try:
        return table[labels]
    except ValueError:  # pandas cannot take from big-endian columns, as FITS and NetCDF files give.
        swapped = {label: dtype for label, dtype in table.dtypes.items() if not getattr(dtype, "isnative", True)}
        return table.astype({label: dtype.newbyteorder("=") for label, dtype in swapped.items()})[labels]


def is_scipy_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse") and hasattr(value, "toarray")


def check_indexes(values: dict[str, Any]) -> None:
    """Rows are paired by position, so pandas objects must agree on their labels."""
    indexed = [(name, v.index) for name, v in values.items() if library_of(v) == "pandas" and hasattr(v, "iloc")]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if len(index) == len(expected) and not index.equals(expected):
            at = next((i for i, (a, b) in enumerate(zip(expected, index, strict=True)) if a != b), 0)
            one, other = (own[at : at + 1].tolist()[0] for own in (expected, index))
            raise InputError(
                f"The indexes of {first} and {name} disagree: position {at} is labelled {one!r} in one and "
                f"{other!r} in the other. Align them, or pass {name}.to_numpy() to pair the rows by position."
            )


def _note_indexes_in_lists(values: dict[str, Any]) -> None:
    """A list of Series is a batch, whose rows are paired by position too."""
    lists = {n: v for n, v in values.items() if isinstance(v, list | tuple) and v and library_of(v[0]) == "pandas"}
    if lists:
        try:
            check_indexes(values | {f"{n}[{i}]": one for n, series in lists.items() for i, one in enumerate(series)})
        except InputError as disagreement:
            note(str(disagreement))


def host_array(name: str, value: Any) -> Any:
    """A NumPy array of real numbers, with NaN for what is missing."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub" and value.dtype.isnative:
        return value
    _refuse_sparse(name, value)
    if is_scipy_sparse(value):
        value = value.toarray()
    if is_table(value):
        return _table_array(name, value)
    if library_of(value) in ("pandas", "polars"):
        value = _series_array(name, value)
    if isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value)):
        value = [host_array(name, part) for part in value]
    if isinstance(value, np.ma.MaskedArray):
        numbers = host_array(name, np.where(value.mask, 0, value.data) if value.dtype == object else value.data)
        return np.where(value.mask, np.nan, numbers) if np.ma.is_masked(value) else numbers
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(
            f"{name} is ragged: its parts differ in length. Pad the shorter ones, and give the padding weight 0."
        ) from error
    kind = array.dtype.kind
    if kind in "fiub":
        if kind == "f" and isinstance(value, list | tuple | float):
            return array.view(_Untyped) if array.dtype == np.float64 else array
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if kind == "c":
        raise _complex(name)
    if kind in "mM":
        raise InputError(
            f"{name} holds dates or durations ({array.dtype}). Convert them to numbers in a unit you choose."
        )
    return _numbers(name, array)


class _Untyped(np.ndarray[Any, Any]):
    """Python floats, which take the dtype of the other arrays."""


def _refuse_sparse(name: str, value: Any) -> None:
    if is_scipy_sparse(value) and name != "x":
        return
    if "sparse" in type(value).__module__.split(".") or str(getattr(value, "layout", "")).startswith("torch.sparse"):
        raise InputError(
            f"{name} is sparse, but only SciPy's sparse matrices are taken, by fit and fit_chunks. Convert it."
        )


def _complex(name: str) -> InputError:
    return InputError(f"{name} is complex, but a GLM needs real numbers. Pass its real part or its modulus.")


def _numbers(name: str, array: Any) -> Any:
    numbers = np.empty(array.shape)
    for at, item in np.ndenumerate(array):
        if isinstance(item, complex | np.complexfloating):
            raise _complex(name)
        try:
            if isinstance(item, str | bytes):
                raise TypeError
            numbers[at] = np.nan if item is None or type(item).__name__ == "NAType" else float(item)
        except OverflowError:
            raise InputError(f"{name}{position(at)} is too large for a float. Rescale it.") from None
        except (TypeError, ValueError):
            shown = item.item() if isinstance(item, np.generic) else item
            text = isinstance(item, str | bytes)
            remedy = "Convert it to numbers; fit_formula makes dummy columns from categories."
            if text and name == "y":
                remedy = f"For two string labels pass y == {shown!r}, naming the label that means success."
            raise InputError(
                f"{name}{position(at)} is {shown!r:.80}, which is {'text, ' * text}not a number. {remedy}"
            ) from None
    return numbers.view(_Untyped)


def position(index: tuple[int, ...]) -> str:
    return f"[{', '.join(str(int(i)) for i in index)}]" if index else ""


def _series_array(name: str, series: Any) -> Any:
    if str(series.dtype).lower().startswith(("categor", "enum")) and name != "y":
        raise InputError(
            f"{name} is categorical. Use fit_formula, which makes dummy columns, or convert it to numbers."
        )
    return series.to_numpy()


def refuse_lazy(name: str, value: Any) -> None:
    if type(value).__name__ == "LazyFrame":
        raise InputError(f"{name} is a lazy frame. Pass {name}.collect(), or read it in pieces with fit_chunks.")


def _table_array(name: str, table: Any) -> Any:
    refuse_lazy(name, table)
    labels = list(table.columns)
    if len(set(labels)) < len(labels):
        twice = Counter(labels).most_common(1)[0][0]
        raise InputError(f"{name} has two columns named {twice!r}. Give each its own name.")
    if name != "x" and len(labels) > 1:
        raise InputError(f"{name} is a frame with {len(labels)} columns, but must be an array. Pass {name}.to_numpy().")
    return columns_array(name, table)


def columns_array(name: str, table: Any) -> Any:
    labels = list(table.columns)
    columns = [host_array(f"{name}[{label!r}]", table[label]) for label in labels]
    if not columns:
        return np.empty((len(table), 0))
    floats = [c.dtype for c in columns if c.dtype.kind == "f" and not isinstance(c, _Untyped)]
    dtype = np.result_type(np.float32, *floats) if floats else np.dtype(np.float64)
    if dtype == np.float32 and any(map(_would_be_rounded, columns)):
        dtype = np.dtype(np.float64)
    return np.stack(columns, dtype=dtype).view(np.ndarray).T


def _would_be_rounded(array: Any) -> bool:
    """Whether float32 might change a value of a NumPy array."""
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return array.itemsize > 4 and not np.array_equal(array, array.astype(np.float32), equal_nan=True)
    return array.itemsize > 2 and max(int(array.max(initial=0)), -int(array.min(initial=0))) > _EXACT_IN_FLOAT32


def gather(values: dict[str, Any], like: Array | None = None) -> tuple[Backend, int, dict[str, Array]]:
    """The backend, the bits of the floating dtype, and the arrays. Lists and NumPy arrays join the others."""
    values = {name: value for name, value in values.items() if value is not None}
    check_indexes({name: value for name, value in values.items() if name not in _PARAMETERS})
    _note_indexes_in_lists({name: value for name, value in values.items() if name not in _PARAMETERS})
    native = {n: v for n, v in values.items() if not isinstance(v, np.ndarray | np.generic) and _foreign(n, v)}
    arrays = {name: native[name] if name in native else host_array(name, v) for name, v in values.items()}
    if like is not None and (native or backend_of(like) is not _NUMPY):
        native = {"the fit": like} | native
    if not native:
        bits = _bits(_NUMPY, arrays) or 64
        if bits == 32 and like is None:  # Rounding a predictor such as Unix time would lose all its variation.
            whole = [arrays[name] for name in ("x", "candidates") if name in arrays and arrays[name].dtype.kind in "iu"]
            bits = 64 if any(map(_would_be_rounded, whole)) else 32
        return _NUMPY, bits, {name: np.asarray(array) for name, array in arrays.items()}

    first, example = next(iter(native.items()))
    backend = backend_of(example)
    for name, array in native.items():
        if backend_of(array) is not backend:
            raise InputError(
                f"{first} is a {backend.name} array but {name} is a {backend_of(array).name} array. "
                "Convert them to one library."
            )
        if backend.device(array) != backend.device(example):
            raise InputError(
                f"{first} is on the device {backend.device(example)} but {name} is on {backend.device(array)}. "
                "Move them to one device."
            )
        if backend.xp.isdtype(array.dtype, "complex floating"):
            raise _complex(name)
    bits = _bits(backend, native) or _bits_of_parameters(backend, native, _bits(_NUMPY, _without(arrays, native)))
    for name, array in arrays.items():
        if name not in native:
            exact = array.dtype.itemsize <= 2 and array.dtype.kind in "ib"  # int8 genotypes stay small.
            arrays[name] = backend.asarray(np.asarray(array, dtype=None if exact else f"float{bits}"), example)
    return backend, bits, arrays


def _foreign(name: str, value: Any) -> bool:
    _refuse_sparse(name, value)
    if library_of(value) == "dask":
        raise InputError(
            f"{name} cannot be a Dask collection here. Pass {name}.compute(), or its blocks one at a time."
        )
    return not (isinstance(value, list | tuple | int | float) or is_scipy_sparse(value)) and is_array(value)


def _bits(backend: Backend, arrays: dict[str, Array]) -> int:
    """64 or 32 as the floating arrays say, or 0 if there are none. Like Python's, a NumPy scalar has no say."""
    bits = 0
    for name, array in arrays.items():
        if backend is _NUMPY:
            votes = array.dtype.kind == "f" and array.ndim > 0 and not isinstance(array, _Untyped)
        else:
            votes = backend.xp.isdtype(array.dtype, "real floating")
        if votes and name not in _PARAMETERS:
            bits = max(bits, 64 if backend.xp.finfo(array.dtype).bits > 32 else 32)
    return bits


def _without(arrays: dict[str, Array], names: Any) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if name not in names}


def _bits_of_parameters(backend: Backend, native: dict[str, Array], host_bits: int) -> int:
    """The library's default, or 64 for a float64 parameter, unless the data that come from NumPy are float32."""
    xp, default = backend.xp, backend.default_float(next(iter(native.values())))
    wide = host_bits != 32 and any(array.dtype == xp.float64 for array in native.values())
    return 64 if wide else int(xp.finfo(default).bits)


def refuse_values(spec: Spec, name: str, values: Array | None, is_wrong: Callable[[Array], Array], rule: str) -> None:
    """Raise for the first value that `is_wrong`, unless the values are traced."""
    if values is None or spec.backend.traced(values):
        return
    wrong = is_wrong(spec.floats(values))
    if not spec.backend.traced(wrong) and spec.xp.any(wrong):
        at = tuple(np.argwhere(spec.backend.to_numpy(wrong))[0]) if values.ndim else ()
        raise InputError(f"{name}{position(at)} is {spec.backend.to_numpy(values)[at]:g}, but {rule}.")
