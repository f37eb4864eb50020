"""Keeps compiled code between processes. Whatever goes wrong here only costs a compilation."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

_MOST_FILES = 200  # Of about 100 kB each.
_WRITABLE_BY_OTHERS = 0o022


def _is_private(status: os.stat_result) -> bool:
    """The files are run as code, so nobody else may be able to write them. Windows has no such modes."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS)


def _folder() -> Path:
    """Raises `OSError` if there is none to be trusted."""
    named = os.environ.get("XGLM_CACHE")
    if named is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        named = os.path.join(home, "xglm") if os.path.isabs(home) else ""
    named = os.path.expanduser(named)  # A Dockerfile or an .env file passes ~ as it is.
    if not named or named.startswith("~"):
        raise FileNotFoundError
    folder = Path(named)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError
    return folder


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def read(key: str) -> bytes | None:
    with suppress(OSError), (_folder() / f"{key}.kernel").open("rb") as file:
        seal, code = file.read(hashlib.sha256().digest_size), file.read()
        if _is_private(os.fstat(file.fileno())) and seal == _seal(key, code):
            return code
    return None


def write(key: str, code: bytes) -> None:
    """A file appears whole or not at all, so several processes may write at once."""
    with suppress(OSError):
        folder = _folder()
        handle, draft = tempfile.mkstemp(".kernel", dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, code) + code)
            os.replace(draft, folder / f"{key}.kernel")
        finally:
            Path(draft).unlink(missing_ok=True)
        for old in sorted(folder.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
