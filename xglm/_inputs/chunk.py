"""What a source of rows hands over."""

from typing import Any, NamedTuple, Self


class _Fields(NamedTuple):
    x: Any
    y: Any
    trials: Any = None
    weights: Any = None
    offset: Any = None


class Chunk(_Fields):
    """Some rows for `fit_chunks`. The arrays, `exposure` and `frequencies` too, are as in `fit`.

    It unpacks as `(x, y, trials, weights, offset)`.

    Examples
    --------
    >>> import xglm
    >>> chunks = [xglm.Chunk([0, 1], [2, 12], exposure=[1, 2]), xglm.Chunk([0, 1], [6, 12], exposure=[3, 2])]
    >>> xglm.fit_chunks(chunks, "poisson").predict([0, 1], exposure=1).round(6)
    array([2., 6.])
    """

    exposure: Any = None
    frequencies: Any = None

    def __new__(
        cls,
        x: Any,
        y: Any,
        trials: Any = None,
        weights: Any = None,
        offset: Any = None,
        *,
        exposure: Any = None,
        frequencies: Any = None,
    ) -> Self:
        chunk = super().__new__(cls, x, y, trials, weights, offset)
        chunk.exposure, chunk.frequencies = exposure, frequencies
        return chunk

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**arguments_of(self) | changes)


def arguments_of(item: Any) -> dict[str, Any]:
    """Of a `Chunk`, or of a pair."""
    chunk = item if isinstance(item, Chunk) else Chunk(*item)
    return chunk._asdict() | {"exposure": chunk.exposure, "frequencies": chunk.frequencies}
