"""Checks on how a fit ended."""

import warnings

import numpy as np
import pytest

import xglm
from xglm import Status


def flagged(xp, flag, x, y, *args, **options):
    with pytest.warns(xglm.FitWarning, match=flag.name) as caught:
        fit = xglm.fit(xp(x), xp(y), *args, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert flag in Status(int(xp.host(fit.status)))
    assert np.isfinite(xp.host(fit.coef)).all()
    return fit


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        return function(*args, **options)
