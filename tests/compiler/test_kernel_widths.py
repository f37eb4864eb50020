"""Kernels that work by loops, at sizes around each block, tile and vector. Array code gives the answers."""

from functools import partial

import numpy as np
import pytest

import xglm
from libraries import many_kernels
from outcomes import quietly
from xglm._execution import memory
from xglm_backends import backend_of
from xglm_backends.protocol import ByRow, KernelOptions

pytest.importorskip("llvmlite")


def agree(function, *arguments, error=1e-7, **options):
    got, wanted = (quietly(function, *arguments, engine=engine, **options) for engine in ("compiled", "arrays"))
    for name in ("status", "rank", "diverging"):
        np.testing.assert_array_equal(getattr(got, name), getattr(wanted, name))
    finite = np.isfinite(wanted.se)
    np.testing.assert_allclose(got.coef[finite], wanted.coef[finite], error, error)
    np.testing.assert_allclose(got.se, wanted.se, 100 * error)
    np.testing.assert_allclose(got.deviance, wanted.deviance, error, error)
    return got


@pytest.fixture
def no_array_code(kernels, monkeypatch):
    """Array code would else finish whatever a wrong kernel failed."""

    def fit_block(spec, kernel, *arguments, run=memory.fit_block, **options):
        assert kernel or spec.engine == "arrays"
        return run(spec, kernel, *arguments, **options)

    monkeypatch.setattr(memory, "fit_block", fit_block)


def counts(rng, fits, rows, columns):
    x = rng.normal(size=(fits, rows, columns)) / columns**0.5
    x[..., 0] += 50  # So that it is centred.
    return x, rng.poisson(np.exp(1 + x[..., 1]))


@pytest.mark.parametrize("columns", [13, 14, 15, 16, 126])
def test_rows_and_fits_around_each_tile_and_vector(columns, kernels):
    """With 126 columns, an axis has the length 127."""
    rng = np.random.default_rng(columns)
    for fits, rows in [(2, 31), (3, 32), (7, 33), (8, 63), (9, 64), (17, 65)][:: 1 if columns < 100 else 5]:
        kernels.clear()
        fit = agree(xglm.fit, *counts(rng, fits, rows + 64 * (columns // 16), columns), "poisson")
        assert sum(kernels) == fits and not fit.status.any()


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=many_kernels)])
@pytest.mark.parametrize("form", ["designs", "responses", "scan"])
@pytest.mark.parametrize(("columns", "rows"), [(2, 70_001), (18, 30_003), (18, 301)])
def test_every_form_with_short_and_long_rows(form, columns, rows, dtype, kernels):
    rng = np.random.default_rng(1)
    x, y = counts(rng, 9, rows, columns)
    x, options = np.asfortranarray(x, dtype), {"weights": (rng.random(rows) < 0.9).astype(dtype), "family": "poisson"}
    error = 1e-7 if dtype is np.float64 else 2e-3
    if form == "scan":
        agree(xglm.scan, x[0], rng.integers(3, size=(9, rows), dtype=np.int8), y[0], error=error, **options)
    else:
        agree(xglm.fit, x if form == "designs" else x[0], y, error=error, **options)
    assert 9 in kernels


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "probit"}, {"firth": True}, {"ridge": np.arange(14) % 2}, {"family": "negative_binomial"}],
    ids=str,
)
@many_kernels
def test_separated_and_deficient_members_stay_in_kernels(options, no_array_code):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(12, 200, 14)) / 4, 1.0 * (rng.random((12, 200)) < 0.4)
    y = y * rng.geometric(0.3, y.shape) if "family" in options else y
    x[..., 0], y[:4, :9], x[3:8, :, 2] = np.arange(200) < 9, 0, x[3:8, :, 4] - x[3:8, :, 6]
    fit = agree(xglm.fit, x, y, **{"family": "binomial"} | options, error=1e-5)
    assert (fit.rank[3:8] == 14).all() and fit.diverging[:4, 1].all() != ("firth" in options)


def small_algebra(columns, weights):
    backend = backend_of(columns)
    gram = backend.gram(columns, weights)
    inverse = backend.inverse_cholesky(gram)
    turned = backend.xp.matmul(inverse.mT, columns)
    return gram, inverse, backend.xp.matmul(inverse, inverse.mT), backend.xp.max(turned, axis=2)


@pytest.mark.parametrize(
    ("registers", "width", "bits"),
    [(16, 256, 64), *(pytest.param(*case, marks=many_kernels) for case in [(32, 512, 64), (16, 128, 32)])],
)
def test_the_loops_at_every_remainder_of_their_blocks(registers, width, bits, monkeypatch):
    """A Gram matrix that is slightly wrong would still converge, and show only in the standard errors."""
    from xglm_backends.compiler.cpu import launch
    from xglm_backends.compiler.llvm import machine

    monkeypatch.setattr(
        machine.Processor, "vectors", machine.host().vectors._replace(bits=width, registers=registers, constraint="")
    )
    options = KernelOptions(bits, lambda value, _: value, package=None, era=(registers, width), hasty=True)
    rng, error = np.random.default_rng(0), 1e-12 if bits == 64 else 2e-5
    for size in range(3, 13):
        for rows in (47, 97):
            columns, weights = rng.normal(size=(5, size, rows)), rng.random((5, rows))
            got = launch.launch(partial(small_algebra, ByRow(columns, 2), ByRow(weights, 1)), 5, options)[0]
            gram = columns * weights[:, None] @ columns.mT
            inverse = np.linalg.inv(np.linalg.cholesky(gram)).mT
            wanted = gram, inverse, np.linalg.inv(gram), (inverse.mT @ columns).max(axis=2)
            for a, b in zip(got, wanted, strict=True):
                np.testing.assert_allclose(a, b, error, error * np.abs(b).max())
