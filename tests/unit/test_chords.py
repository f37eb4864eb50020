"""Chord steps spare Gram matrices, and change no result."""

import numpy as np
import pytest

import xglm
from outcomes import quietly
from xglm._design.dense import Stacked


def wide(family, seed=0, rows=400):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 20))
    mean = np.exp(x @ rng.normal(size=20) / 8)
    return x, rng.poisson(3 * mean) if family == "poisson" else rng.random(rows) < mean / (1 + mean)


@pytest.mark.parametrize("options", [{}, {"ridge": 50.0}, {"link": "probit"}], ids=str)
def test_they_reach_the_same_optimum_with_fewer_gram_matrices(options, monkeypatch):
    grams, gram, family = [], Stacked.gram, "binomial" if "link" in options else "poisson"
    monkeypatch.setattr(Stacked, "gram", lambda *arguments: grams.append(1) or gram(*arguments))
    got, with_chords = xglm.fit(*wide(family), family, engine="arrays", **options), len(grams)
    monkeypatch.setattr("xglm._irls.chords._FROM_COLUMNS", 100)
    wanted = xglm.fit(*wide(family), family, engine="arrays", **options)
    assert with_chords < len(grams) - with_chords
    np.testing.assert_array_less(np.abs(got.coef - wanted.coef), 1e-6 * wanted.se)
    np.testing.assert_allclose(got.se, wanted.se, 1e-6)


def test_a_separated_neighbour_changes_nothing(eager):
    x, y = wide("binomial")
    both = quietly(xglm.fit, eager(np.stack([x, x])), eager([y, x[:, 0] > 0]), "binomial")
    assert eager.host(both.status).tolist() == [0, xglm.Status.SEPARATED]
    eager.close(both.coef[0, ...], xglm.fit(x, y, "binomial", method="qr").coef, 1e-6, 1e-9)
