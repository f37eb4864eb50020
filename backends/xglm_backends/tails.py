"""Logarithms of the upper tails of the χ² and F laws, for where the tails themselves underflow.

They take float64 arrays, with the library and its module of SciPy's special functions. Far out, the continued
fractions of the incomplete gamma and beta functions (NIST DLMF 8.9.2 and 8.17.22) need only a few terms.
"""

from collections.abc import Callable
from typing import Any

_SMALLEST = 1e-250  # The library's own tail is used down to here.
_TERMS = 16  # From `_SMALLEST` on, half as many give full precision.


def log_chdtrc(df: Any, statistic: Any, xp: Any, special: Any) -> Any:
    def far() -> Any:
        a, x, rest = df / 2, statistic / 2, 0.0
        for k in range(_TERMS, 0, -1):
            rest = k * (k - a) / (x - a + 2 * k + 1 - rest)
        return a * xp.log(x) - x - special.gammaln(a) - xp.log(x - a + 1 - rest)

    return _log(special.chdtrc(df, statistic), statistic, far, xp)


def log_fdtrc(df: Any, df_scale: Any, statistic: Any, xp: Any, special: Any) -> Any:
    def far() -> Any:
        a, b, odds, rest = df_scale / 2, df / 2, statistic * (df / df_scale), 0.0
        x = 1 / (1 + odds)
        for m in range(_TERMS, 0, -1):
            rest = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / (1 + rest)
            rest = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / (1 + rest)
        return -a * xp.log1p(odds) - b * xp.log1p(1 / odds) - xp.log(a * (1 + rest)) - special.betaln(a, b)

    return _log(special.fdtrc(df, df_scale, statistic), statistic, far, xp)


def _log(tail: Any, statistic: Any, far: Any, xp: Any) -> Any:
    lost = tail < _SMALLEST
    if not xp.any(lost):
        return xp.log(tail)
    return xp.where(statistic == xp.inf, -xp.inf, xp.where(lost, far(), xp.log(tail)))


TAILS: dict[str, Callable[..., Any]] = {"log_chdtrc": log_chdtrc, "log_fdtrc": log_fdtrc}
