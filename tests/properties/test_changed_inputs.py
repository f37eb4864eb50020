"""A result never silently uses inputs that were changed after the fit."""

import pickle

import numpy as np
import pytest

import xglm
from libraries import Library
from xglm_backends.checksums import host_checksum

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::-2],
    "float32": lambda a: a.astype("float32"),
    "int8": lambda a: (3 * a).astype("int8"),
}


def last_digit(x):
    x[-1, -1] = x[-1, -1] + 1 if x.dtype.kind == "i" else np.nextafter(x[-1, -1], x.dtype.type(9))


def swap_two_rows(x):
    x[[5, 5 + 1021]] = x[[5 + 1021, 5]]


def flip_all_signs(x):
    np.negative(x, out=x)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("change", [last_digit, swap_two_rows, flip_all_signs])
@pytest.mark.parametrize("with_xxhash", [False, True])
def test_the_checksum_sees_it(layout, change, with_xxhash, monkeypatch):
    if not with_xxhash:
        monkeypatch.setattr("xglm_backends.checksums._library_hash", lambda: None)
    x = LAYOUTS[layout](np.random.default_rng(0).normal(size=(100_001, 3)))
    before = host_checksum(x)
    np.testing.assert_array_equal(host_checksum(x), before)
    change(x)
    assert (host_checksum(x) != before).any()


@pytest.mark.parametrize("name", ["numpy", "torch", "cupy-double"])
def test_one_entry_in_a_row_without_weight_is_noticed(name):
    library, rng = Library(name), np.random.default_rng(0)
    x, y, weights = library(rng.normal(size=(600_000, 2))), library(rng.normal(size=600_000)), np.ones(600_000)
    weights[77] = 0
    fit = xglm.fit(x, y, weights=weights)
    assert fit.linear_predictor.shape == (600_000,)
    (x._values if name == "cupy-double" else x)[77, 1] = 0.5
    for read in (lambda: fit.fitted, fit.residuals, fit.robust_cov):
        with pytest.raises(xglm.InputError, match="x has been changed"):
            read()


def test_a_pickle_neither_hides_a_change_nor_invents_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 600_000))[::2].T
    fit = xglm.fit(x, rng.normal(size=600_000))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).fitted, fit.predict(x))
    x[3, 0] = 0
    with pytest.raises(xglm.InputError, match="x has been changed"):
        pickle.loads(pickle.dumps(fit)).residuals()


@pytest.mark.parametrize("chunks", [(20, 2), (60, 2)])
def test_a_dask_source_that_changes_is_noticed(chunks):
    import dask.array as da

    rng = np.random.default_rng(0)
    stored, y = rng.normal(size=(60, 2)), rng.poisson(3, 60)
    x = da.zeros((60, 2), chunks=chunks).map_blocks(
        lambda block, block_info: stored[slice(*block_info[0]["array-location"][0])].copy(), meta=np.empty((0, 0))
    )
    fit = xglm.fit(x, y, "poisson")
    np.testing.assert_allclose(fit.fitted.compute(), xglm.fit(stored, y, "poisson").fitted)
    stored[7, 0] += 0.01
    with pytest.raises(xglm.InputError, match="changed since the fit"):
        fit.residuals()
