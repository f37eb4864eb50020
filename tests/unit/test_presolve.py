"""A presolve only proposes. Whatever it proposes, the result is that of the search."""

import numpy as np
import pytest

import xglm
from outcomes import quietly
from xglm._irls.separation.detect import Separation
from xglm._linalg.dependence import NullSpace


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_wrong_proposal_changes_no_result(column, sign, monkeypatch):
    """Only column 1 separates, downwards, and only in the first ten responses."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(200) < 20, np.arange(200) % 2])
    y = rng.poisson(2, (20, 200))
    y[:10, :20] = 0
    wanted = quietly(xglm.fit, x, y, "poisson", method="qr")
    way = np.eye(3)[None, column]
    proposal = Separation(sign * way, NullSpace(way[:, :, None] * way[:, None, :], way != 0))
    monkeypatch.setattr("xglm._execution.memory.from_cells", lambda *_: proposal)
    fit = quietly(xglm.fit, x, y, "poisson")
    np.testing.assert_array_equal(fit.status, wanted.status)
    np.testing.assert_array_equal(fit.diverging, wanted.diverging)
    np.testing.assert_allclose(fit.se, wanted.se, 1e-5)
    np.testing.assert_allclose(fit.deviance, wanted.deviance)
