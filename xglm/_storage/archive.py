"""An uncompressed ZIP file of one JSON header and NumPy's .npy arrays. docs/format.md gives the format."""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from xglm._errors import InputError

FORMAT, VERSION = "xglm fit", 3  # The newest. A file gets the oldest version that can hold its fit.
_HEADER = "fit.json"
_WRITABLE_BY_ANYONE = 0o222
_NPY: Any = np.lib.format
#: What reading a damaged file can raise, in zipfile, json, NumPy's header parser or our own look-ups.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


class Refusal(InputError):
    """The file is not read, for a reason that is no damage."""


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, but must be the name of a file.")
    return Path(os.fsdecode(path))


def writable_target(path: Any) -> Path:
    """The file that `path` leads to. Its kind and permissions are checked, since renaming would ignore them."""
    given = _as_path(path)
    target, name = given.resolve(), repr(str(given))
    if given.is_dir():
        raise IsADirectoryError(f"{name} is a folder. Name a file in it.")
    if given.exists():
        if not given.is_file():
            raise InputError(f"{name} is a pipe, a device or a socket. Save to a regular file, and copy that to it.")
        if not given.stat().st_mode & _WRITABLE_BY_ANYONE:  # The superuser could open it all the same.
            raise PermissionError(f"{name} is read-only. Choose another name, or make it writable.")
        os.close(os.open(given, os.O_WRONLY))
    elif not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {name} does not exist.")
    return target


def write(target: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write to a neighbouring file first, which then takes the name of the `writable_target`."""
    text = json.dumps({"format": FORMAT, "version": 1} | header, indent=1, allow_nan=False)
    draft = target.with_name(f".xglm-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                        portable = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
                        _NPY.write_array(member, portable, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class Archive:
    """Nothing that is read is larger than the file."""

    def __init__(self, archive: zipfile.ZipFile, size: int, name: str) -> None:
        self._archive, members = archive, archive.infolist()
        if _HEADER not in archive.namelist():
            raise Refusal(f"{name} is no saved xglm fit: it is a ZIP file without {_HEADER}.")
        plain = all(m.compress_type == zipfile.ZIP_STORED and m.compress_size == m.file_size for m in members)
        if (
            not plain
            or sum(m.file_size for m in members) > size
            or any(not 0 <= m.header_offset < size for m in members)
        ):
            raise ValueError("its parts are compressed, or do not fit in the file")
        self.header: dict[str, Any] = json.loads(archive.read(_HEADER))
        if not isinstance(self.header, dict) or self.header.get("format") != FORMAT:
            raise Refusal(f"{name} is no saved xglm fit: its header names another format.")
        version = self.header["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if version > VERSION:
            raise Refusal(
                f"{name} has format version {version}, which is newer than this xglm's {VERSION}. Upgrade xglm."
            )

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        entry, dtype = self._archive.getinfo(f"{name}.npy"), np.dtype(dtype).newbyteorder("<")
        with self._archive.open(entry) as member:
            _NPY.read_magic(member)
            found = _NPY.read_array_header_1_0(member)
            if found != (shape, False, dtype) or math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
                raise ValueError(f"the array {name} is not of the shape {shape} and the type {dtype.name}")
            return np.frombuffer(member.read(), dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


@contextmanager
def reading(path: Any) -> Iterator[Archive]:
    """Whatever goes wrong with its contents, inside the block too, is reported as damage."""
    name = repr(str(_as_path(path)))
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{name} is empty, or is no saved xglm fit. Only what Fit.save wrote can be loaded.")
        try:
            with zipfile.ZipFile(file) as archive:
                yield Archive(archive, os.fstat(file.fileno()).st_size, name)
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        except _SIGNS_OF_DAMAGE as error:
            reason = f"{type(error).__name__}: {error}".rstrip(".")
            raise InputError(f"{name} is cut short or damaged ({reason}). Copy or save it again.") from error


def expect(value: Any, *kinds: type) -> Any:
    """A value of the header, which must be of one of these types."""
    if type(value) not in kinds:
        raise ValueError(f"the header has {value!r:.40} in the place of a {kinds[0].__name__}")
    return value


def expect_all(values: Any, *kinds: type) -> tuple[Any, ...]:
    return tuple(expect(value, *kinds) for value in expect(values, list))
