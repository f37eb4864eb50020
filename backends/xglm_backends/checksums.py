"""A checksum of an array's bits, cheap enough to take of every large input.

The bits are read as integers and laid out as a table, whose rows and columns are summed with
wrap-around. A change to any one, two or three entries alters some sum, and so does a permutation
unless it keeps every row's and column's. On the host, xxhash does better in half the time, if it is installed.
"""

import zlib
from functools import cache
from typing import Any

import numpy as np

from xglm_backends import threads

_WIDTH = 1021  # Odd, so that flipping every sign bit cannot cancel, and prime, so as not to fall in step with a shape.
_ROWS = 255  # Likewise odd. So many rows stay in the last-level cache between their two sums.
_PART = 2**21  # Numbers for one thread at a time, and the most that are copied of a strided array.


def table_sums(words: Any, xp: Any) -> Any:
    """The sums of the rows and of the columns, for a 1-D array of integers."""
    whole = words.shape[0] // _WIDTH * _WIDTH
    table, rest = xp.reshape(words[:whole], (-1, _WIDTH)), xp.astype(words[whole:], xp.int64)
    return xp.concat([xp.sum(table, axis=1, dtype=xp.int64), xp.sum(table, axis=0, dtype=xp.int64), rest])


def host_checksum(array: Any) -> Any:
    """Of a NumPy array of any layout, read in the order of its memory."""
    array = array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)]
    array = array.transpose(np.argsort([-abs(stride) for stride in array.strides], kind="stable"))
    return np.array(threads.each(_part_checksum, list(_parts(array))), dtype=np.int64)


def _parts(array: Any) -> Any:
    if array.flags.c_contiguous:
        array = array.reshape(-1)
    step = _PART // (array.size // len(array))
    if step == 0:
        return (part for row in array for part in _parts(row))
    return (array[first : first + step] for first in range(0, len(array), step))


@cache
def _library_hash() -> Any:
    try:
        from xxhash import xxh3_64_intdigest
    except ImportError:
        return None
    return xxh3_64_intdigest


def _part_checksum(part: Any) -> int:
    data = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
    if (digest := _library_hash()) is not None:
        return digest(data) >> 1
    whole = data.size // 8 * 8
    words = data[:whole].view(np.int64)
    total = zlib.crc32(data[whole:].tobytes())
    for first in range(0, words.size, _ROWS * _WIDTH):
        total = zlib.crc32(table_sums(words[first : first + _ROWS * _WIDTH], np), total)
    return total
