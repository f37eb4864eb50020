"""Column names that Python cannot read as they are. They are set aside while it parses a formula's code."""

import keyword
import re
import unicodedata

QUOTED = r"""(`[^`]*`|'[^']*'|"[^"]*")"""
_STAND_IN = re.compile(r"_xglm_name_([0-9a-f]*)_")


def in_formula(name: str) -> str:
    """The name as it is written in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def stand_in(name: str) -> str:
    """A plain identifier, from which the name can be had back."""
    return f"_xglm_name_{name.encode(errors='surrogatepass').hex()}_"


def set_aside(code: str) -> str:
    """The code with a stand-in for each name in backticks."""
    return re.sub(QUOTED, lambda found: f" {stand_in(found[0][1:-1])} " if found[0][0] == "`" else found[0], code)


def name_of(identifier: str) -> str:
    """The name that an identifier stands for, which is mostly itself."""
    found = _STAND_IN.fullmatch(identifier)
    return bytes.fromhex(found[1]).decode(errors="surrogatepass") if found else identifier


def restored(code: str) -> str:
    """The code with backticks again."""
    return _STAND_IN.sub(lambda found: f"`{name_of(found[0])}`", code)


def as_python_reads(name: str) -> str:
    """Python changes some letters of an identifier, such as the micro sign, into others that look the same."""
    return unicodedata.normalize("NFKC", name) if name.isidentifier() else name
