"""What each public function that takes a formula does first, before any optional library is imported."""

import sys
from typing import Any

from xglm._errors import optional

_FRAMES = 4  # Up from here: the public function, the two frames of `warns_once`, and the user's.


def callers_scope() -> dict[str, Any]:
    """Check for the libraries that formulas need, and return the names that the public function's caller can see."""
    for library in ("formulaic", "narwhals"):
        optional(library, "formula")
    caller = sys._getframe(_FRAMES)
    return caller.f_globals | dict(caller.f_locals)
