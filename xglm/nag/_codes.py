"""Errors and warnings that carry NAG's codes."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from xglm._errors import FitWarning, InputError

P = ParamSpec("P")
T = TypeVar("T")

#: As g02gaf numbers them. Any other code is a wrong argument, which it gives 1.
_IFAIL = {
    "NE_MAT_NOT_FULL_RANK": 2,
    "NE_IP_INCOMP_SX": 3,
    "NE_IP_GT_OBSERV": 3,
    "NE_VALUE_AT_BOUNDARY": 4,
    "NE_VALUE_AT_BOUNDARY_B": 4,
    "NE_LSQ_ITER_NOT_CONV": 6,
    "NE_RANK_CHANGED": 7,
    "NE_ZERO_DOF_ERROR": 8,
}


class _Coded(Exception):
    code: str
    """The name of the code, such as "NE_BAD_PARAM". For the record-based routines, "info=" and the number."""
    info: int | None
    """The `info` number of the record-based routines, else None."""
    ifail: int | None
    """The IFAIL number of the g02 routines, else None."""

    def __init__(self, code: str | int, message: str, ifail: int | None = None) -> None:
        super().__init__(code, message)
        if isinstance(code, str):
            self.code, self.info, self.ifail = code, None, ifail or _IFAIL.get(code, 1)
        else:
            self.code, self.info, self.ifail = f"info={code}", code, None

    def __str__(self) -> str:
        return f"{self.code}: {self.args[1]}" + (f" (IFAIL = {self.ifail})" if self.ifail else "")


class NagError(_Coded, InputError):
    """An `InputError` with NAG's `code`, and its `ifail` or `info`.

    Examples
    --------
    >>> from xglm import nag
    >>> try:
    ...     nag.glm_poisson([[0], [1], [2]], [1], [1, -2, 3])
    ... except nag.NagError as error:
    ...     print(error.code, error.ifail)
    NE_REAL_ARG_LT 1
    """


class NagWarning(_Coded, FitWarning):
    """A `FitWarning` with NAG's `code`, and its `ifail` or `info`. The results are still returned.

    Examples
    --------
    >>> import warnings
    >>> from xglm import nag
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = nag.glm_poisson([[0], [1]], [1], [2, 6])
    >>> caught[0].category is nag.NagWarning, caught[0].message.code
    (True, 'NE_ZERO_DOF_ERROR')
    """


def coded(code: str | int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give this code to the refusals of a routine that come from deeper in xglm."""

    def decorate(routine: Callable[P, T]) -> Callable[P, T]:
        @wraps(routine)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            try:
                return routine(*arguments, **keywords)
            except NagError:
                raise
            except InputError as error:
                raise NagError(code, str(error)) from None

        return call

    return decorate
