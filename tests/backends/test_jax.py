"""What is particular to JAX."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xglm
from cases import sample
from libraries import jax_x64, only_on_a_cpu
from xglm_backends import named


@pytest.fixture
def jax():
    return jax_x64()


def test_vmap_returns_a_batch(jax):
    data = sample("poisson", batch=(3,))
    data["y"][2] = 0
    mapped = jax.vmap(lambda y: xglm.fit(data["x"][0], y, "poisson"))(data["y"])
    wanted = xglm.fit(data["x"][0], data["y"][:2], "poisson")
    assert mapped.status.tolist() == [0, 0, xglm.Status.SEPARATED]
    np.testing.assert_allclose(mapped.leverage[:2], wanted.leverage)
    np.testing.assert_allclose(jax.jit(lambda fit: fit.cov)(mapped)[:2], wanted.cov, 1e-5)
    assert "3 GLMs" in mapped.summary()


def test_an_eager_call_compiles_once(jax, caplog):
    def fit(seed):
        arrays = jax.tree.map(jax.numpy.asarray, sample("gamma", seed, n=23))
        return xglm.fit(**arrays, family=xglm.Tweedie(1.5), link=xglm.Power(0.3)).leverage

    with jax.log_compiles():
        fit(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        fit(1)
    assert "Compiling" not in caplog.text


def test_a_closed_over_fit_leaks_no_tracer(jax):
    fit = xglm.fit(**jax.tree.map(jax.numpy.asarray, sample("poisson")), family="poisson")
    np.testing.assert_allclose(jax.jit(lambda: fit.fitted)(), fit.fitted)


def test_lowers_for_cuda_with_exact_products(jax):
    shapes = jax.ShapeDtypeStruct((50, 30, 3), "float32"), jax.ShapeDtypeStruct((50, 30), "float32")
    function = jax.jit(lambda x, y: xglm.fit(x, y, "binomial", "probit").cov)
    text = jax.export.export(function, platforms=["cuda"])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text


SHARDED = """
import jax, numpy as np, pytest, xglm
from xglm_backends import named
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x, y = rng.normal(size=(64, 32, 2)), rng.poisson(3.0, (64, 32)).astype(float)
x[5, :, 1] = x[5, :, 0]
def results(x, y):
    fit = xglm.fit(x, y, "quasipoisson")
    return fit.coef, fit.se, fit.rank, fit.fitted, fit.p_values
def check(got, wanted, sharding):
    for a, b in zip(got, wanted):
        np.testing.assert_allclose(a, b, 1e-6)
        assert a.sharding.is_equivalent_to(sharding, a.ndim), a.sharding
assert named("jax").block_elements(jax.numpy.ones(3)) < 2**30  # Devices that are merely visible.
"""
MESHES = {
    "automatic": """
by_fit = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ["fits"]), jax.P("fits"))
check(results(*jax.device_put((x, y), by_fit))[:-1], results(x, y), by_fit)  # SciPy's p-values are on one device.
assert named("jax").block_elements(jax.device_put(y, by_fit)) > 2**30
""",
    "explicit": """
mesh = jax.make_mesh((2, 2), ("fits", "rows"))
by_fit, by_row = jax.NamedSharding(mesh, jax.P("fits")), jax.NamedSharding(mesh, jax.P("rows"))
check(jax.jit(results)(x[0], jax.device_put(y, by_fit)), results(x[0], y), by_fit)
with jax.set_mesh(mesh):
    fit = xglm.fit(*jax.device_put((x[:4], y[:4]), by_fit))
    wanted = xglm.fit(x[:4], y[:4])
    check(*([one.coef, one.cov, one.predict(x[0]), one.aic] for one in (fit, wanted)), by_fit)
    assert fit[1].summary() == wanted[1].summary()
    slope = jax.grad(lambda y: xglm.fit(x[0], y).coef[:, 1].sum())(jax.device_put(y[:4], by_fit))
    np.testing.assert_allclose(np.asarray(slope)[3], np.linalg.pinv(np.c_[np.ones(32), x[0]])[1])
with pytest.raises(xglm.InputError, match="y.1, 0. is nan"):
    xglm.fit(*jax.device_put((x[:4], y[:4] * np.c_[[1, np.nan, 1, 1]]), by_fit))
np.testing.assert_allclose(xglm.fit(*jax.device_put((x[1], y[1]), by_row)).leverage, wanted.leverage[1])
""",
    "manual": """
mesh = jax.make_mesh((4,), ("fits",))
by_fit = jax.NamedSharding(mesh, jax.P("fits"))
def with_gradient(x, y):
    return *results(x, y), jax.grad(lambda y: xglm.fit(x, y).coef[:, 1].sum())(y)
mapped = jax.jit(jax.shard_map(with_gradient, mesh=mesh, in_specs=(jax.P(), jax.P("fits")), out_specs=jax.P("fits")))
slope = np.broadcast_to(np.linalg.pinv(np.c_[np.ones(32), x[0]])[1], y.shape)
check(mapped(x[0], jax.device_put(y, by_fit)), (*results(x[0], y), slope), by_fit)
""",
}


@pytest.mark.parametrize("axes", MESHES)
def test_a_sharded_batch_stays_sharded(jax, axes):
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", SHARDED + MESHES[axes]]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ)
    assert result.returncode == 0, result.stderr[-3000:]


def test_p_values_have_derivatives_even_under_strict_promotion(jax):
    def results(y):
        fit = xglm.fit(data["x"], y, weights=data["weights"])
        known = xglm.fit(data["x"], y, scale=4).wald_test([[0, 1, 0], [0, 0, 1]])
        parts = fit.p_values[1:], fit.log_p_values, fit.conf_int()[0], known.p_value[None], known.log_p_value[None]
        return parts, fit.p_values

    data, way = sample("gaussian", n=12), np.linspace(-1, 1, 12) ** 2
    y, tangent = jax.numpy.asarray(data["y"]), jax.numpy.asarray(way)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        _, slopes, p_values = jax.jvp(results, (y,), (tangent,), has_aux=True)
    np.testing.assert_allclose(p_values, results(data["y"])[1])
    above, below = (results(data["y"] + step * way)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.concatenate(slopes), (np.concatenate(above) - np.concatenate(below)) / 2e-5, 1e-5)


def test_lapack_never_sees_a_stack(jax):
    """A stack deadlocks when as many threads send one as there are cores."""
    only_on_a_cpu(jax)
    backend = named("jax")

    def loss(matrix):
        return jax.numpy.sin(backend.inverse_cholesky((matrix @ matrix.T)[None])).sum()

    matrices = np.random.default_rng(0).normal(size=(3, 65, 200))
    gradient = jax.jit(jax.vmap(jax.grad(loss)))
    calls = [line for line in gradient.lower(matrices).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("3x65x65" in line or "3x1x65" in line for line in calls)
    way = np.ones((65, 200))
    slope = (loss(matrices[0] + 1e-6 * way) - loss(matrices[0] - 1e-6 * way)) / 2e-6
    np.testing.assert_allclose(np.sum(gradient(matrices)[0] * way), slope, 1e-5)


@pytest.mark.parametrize(("flagged", "most"), [(0, 0), (1, 100), (250, 300)])
def test_work_on_hard_fits_grows_with_their_number(jax, flagged, most):
    """With blocks as large as a GPU's."""
    done = []

    def refit(index):
        jax.debug.callback(lambda index: done.extend(index), index)
        return index + 1.0

    flags = np.arange(10_000) % 40 == 0
    flags &= np.cumsum(flags) <= flagged
    results = jax.jit(lambda flags: named("jax").redo(refit, flags, jax.numpy.zeros(10_000), 10**6))(flags)
    np.testing.assert_array_equal(results, flags * np.arange(1, 10_001))
    jax.effects_barrier()
    assert flagged <= len(done) <= most


def test_a_large_vmap_with_hard_members_finishes(jax):
    """Stacks this large, handed to jaxlib's LAPACK calls at the same time, deadlock on two cores."""
    data = sample("poisson", batch=(4000,), n=20, p=5)
    data["x"][::2, :, 1] = data["x"][::2, :, 0]
    rank = jax.jit(jax.vmap(lambda x, y: xglm.fit(x, y, "poisson").rank))(data["x"], data["y"])
    assert rank.tolist() == [5, 6] * 2000
