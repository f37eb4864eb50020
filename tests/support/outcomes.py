"""Checks on how a fit ended."""

import tracemalloc
import warnings

import numpy as np
import pytest

import xglm
from xglm import Status


def own(caught):
    """Of recorded warnings, those that are xglm's and no other library's notice."""
    return [warning for warning in caught if issubclass(warning.category, xglm.FitWarning)]


def said(function, *args, **options):
    """The result, and the text of its one FitWarning, which is empty if there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xglm.FitWarning)
        result = function(*args, **options)
    assert len(own(caught)) <= 1
    return result, "".join(str(warning.message) for warning in own(caught))


def flagged(xp, flag, x, y, *args, **options):
    with pytest.warns(xglm.FitWarning, match=flag.name) as caught:
        fit = xglm.fit(xp(x), xp(y), *args, **options)
    assert [warning.filename for warning in own(caught)] == [__file__]
    assert flag in Status(int(xp.host(fit.status)))
    assert np.isfinite(xp.host(fit.coef)).all()
    return fit


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        return function(*args, **options)


def peak_bytes(call):
    """In bytes. It counts allocations, and so is the same on any machine."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
