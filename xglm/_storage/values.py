"""Labels, levels and constants as JSON. What JSON lacks becomes {"type": ..., "value": ...}."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from xglm._errors import InputError, optional
from xglm._storage.archive import expect, expect_all


def _pandas() -> Any:
    return optional("pandas", "frames")


def _all(values: Any) -> list[Any]:
    return [to_json(value) for value in values]


#: By the library and the name of a class: its type in the file, and its value there.
_WRITERS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "builtins.float": ("float", repr),
    "builtins.tuple": ("tuple", _all),
    "builtins.set": ("set", lambda value: _all(sorted(value, key=repr))),
    "builtins.range": ("range", lambda value: [value.start, value.stop, value.step]),
    "builtins.dict": ("dict", lambda value: [_all(item) for item in value.items()]),
    "builtins.bytes": ("bytes", bytes.hex),
    "decimal.Decimal": ("decimal", str),
    "datetime.date": ("date", datetime.date.isoformat),
    "datetime.time": ("time", datetime.time.isoformat),
    "datetime.datetime": ("datetime", datetime.datetime.isoformat),
    "datetime.timedelta": ("timedelta", lambda value: [value.days, value.seconds, value.microseconds]),
    "pandas.Timestamp": ("timestamp", lambda value: value.isoformat()),
    "pandas.Timedelta": ("duration", lambda value: value.isoformat()),
    "pandas.Period": ("period", lambda value: [value.start_time.isoformat(), value.freqstr]),
    "pandas.Interval": ("interval", lambda value: _all((value.left, value.right, value.closed))),
}
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": lambda value: tuple(expect(value, list)),
    "set": lambda value: set(expect(value, list)),
    "range": lambda value: range(*expect(value, list)),
    "dict": lambda value: dict(expect_all(value, list)),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "timedelta": lambda value: datetime.timedelta(*expect(value, list)),
    "timestamp": lambda value: _pandas().Timestamp(value),
    "duration": lambda value: _pandas().Timedelta(value),
    "period": lambda value: _pandas().Period(*expect(value, list)),
    "interval": lambda value: _pandas().Interval(*expect(value, list)),
}


def to_json(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = _pandas().Index([value])[0]
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        return value
    if type(value) is list:
        return _all(value)
    key = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
    if key not in _WRITERS:
        raise InputError(
            f"The fit has the label, level or constant {value!r:.60}, and a {type(value).__name__} cannot be saved. "
            "Convert it to text or a number, and fit again."
        )
    name, write = _WRITERS[key]
    return {"type": name, "value": write(value)}


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    return _READERS[value["type"]](from_json(value["value"])) if isinstance(value, dict) else value


def tuple_to_json(values: tuple[Any, ...] | None) -> list[Any] | None:
    return None if values is None else _all(values)


def tuple_from_json(values: Any) -> tuple[Any, ...] | None:
    """Only a list is taken, since a range of a few bytes could stand for any number of values."""
    return None if values is None else tuple(from_json(expect(values, list)))
