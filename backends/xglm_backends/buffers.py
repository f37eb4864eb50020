"""An array on a GPU, as a kernel sees it, whichever library it belongs to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Buffer:
    """It has a batch axis first."""

    array: Any  #: The library's own, which keeps the memory alive.
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  #: In bytes.
    dtype: np.dtype[Any]
    read: Callable[[Any], Any]  #: Copies the fits at some positions to NumPy, once earlier work on them has ended.

    @property
    def ndim(self) -> int:
        return len(self.shape)
