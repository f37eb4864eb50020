"""JAX's arrays in the host's kernels, and a fit inside JAX's loops. NumPy's fits give the answers."""

import numpy as np
import pytest

import xglm
from cases import MODELS, model, sample
from libraries import jax_x64, need, only_on_a_cpu
from outcomes import quietly
from xglm._execution.memory import fit_by_plan
from xglm._inputs.call import PER_ROW, read_call
from xglm._inputs.options import Options
from xglm._problem.solution import solution_like
from xglm_backends.trees import tree_map


@pytest.fixture
def jax():
    need("llvmlite")
    return jax_x64()


@pytest.mark.parametrize("pair", MODELS, ids=str)
@pytest.mark.parametrize("options", [{}, {"ridge": 1.0, "intercept": False}, {"method": "qr", "scale": 2.0}], ids=str)
def test_the_shapes_of_a_solution_are_known_beforehand(pair, options):
    data = {name: np.float32(values) for name, values in sample(pair[0], batch=(2, 1)).items()}
    spec, data, _ = read_call(Options(**model(*pair), **options), dict.fromkeys(PER_ROW) | data)
    with spec.backend.running(data.y):
        trees = fit_by_plan(spec, data), solution_like(spec, data)
    found, wanted = (tree_map(lambda array: f"{array.shape} {array.dtype}", tree) for tree in trees)
    assert found == wanted


@pytest.mark.parametrize(("fits", "direct"), [(5, True), (3000, False)])
def test_jax_calls_the_kernels_directly_or_through_python(jax, fits, direct, kernels):
    only_on_a_cpu(jax)
    data = sample("poisson", batch=(fits,))
    function = jax.jit(lambda data: xglm.fit(**data, family="poisson", ridge=np.array([0.0, 1.0])).without_data())
    assert ("xglm_kernel" in function.lower(data).as_text()) == direct
    clean = function(data).status
    assert not clean.any() and sum(kernels) == (0 if direct else fits)
    data["y"][1], data["y"][2, 0], data["x"][3, :, 0] = 0, -1, 0
    got, wanted = (
        function(data),
        quietly(xglm.fit, **data, family="poisson", ridge=[0, 1], invalid="flag", engine="arrays"),
    )
    for name in ("status", "rank", "diverging"):
        np.testing.assert_array_equal(getattr(got, name), getattr(wanted, name))
    np.testing.assert_allclose(got.coef[wanted.converged], wanted.coef[wanted.converged], 1e-6, 1e-9)
    np.testing.assert_allclose(got.se, wanted.se, 1e-5)


def test_jax_takes_any_dtypes_and_partly_shared_batches(jax):
    data = sample("binomial", batch=(2, 3))
    x, y = data["x"][:, :1].astype(jax.numpy.bfloat16), data["y"][:1] > np.median(data["y"], axis=-1, keepdims=True)[:1]
    got = jax.jit(lambda x, y: xglm.fit(x, y, "binomial", ridge=1.0).coef)(x, y)
    wanted = xglm.fit(np.float32(x), y, "binomial", ridge=1.0).coef
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, wanted, atol=1e-4)
    direct = jax.jit(lambda x, y: xglm.fit(x, y, "binomial", ridge=1.0).coef)(np.float32(x[0, 0]), y[0])
    np.testing.assert_allclose(direct, wanted[0], atol=1e-4)


def test_jax_exports_array_code_that_finishes_float32_fits_in_float64(jax):
    with jax.enable_x64(False):
        x = np.float32([np.c_[np.arange(12), np.arange(12) + np.cos(np.arange(12)) / k] for k in (3000, 2000)])
        y = np.float32(np.sin(np.arange(12)))
        exported = jax.export.export(jax.jit(jax.vmap(lambda x: xglm.fit(x, y).se)))(x)
        assert "callback" not in exported.mlir_module() and "xglm_kernel" not in exported.mlir_module()
        np.testing.assert_allclose(exported.call(x), xglm.fit(np.float64(x), y).se, 1e-6)


def test_jax_does_not_flush_subnormal_numbers_in_a_fit(jax, monkeypatch):
    from xglm._execution import handover

    seen, tiny = [], np.float64(1e-308)
    monkeypatch.setattr(handover, "fit_by_plan", lambda *given: seen.append(repr(tiny / 4)) or fit_by_plan(*given))
    jax.jit(lambda data: xglm.fit(**data, method="qr").coef)(sample("gaussian")).block_until_ready()
    assert seen == [repr(tiny / 4)]


@pytest.mark.parametrize(("loop", "link", "columns"), [("scan", "logit", 2), ("map", "probit", 16)])
def test_jax_derivatives_of_every_order_hold_inside_loops(jax, loop, link, columns):
    data = sample("binomial", batch=(2, 2), p=columns)

    def size(data, ridge):
        fit = xglm.fit(**data, family="binomial", link=link, ridge=ridge, tol=0)
        return (fit.coef**2).sum() + fit.se.sum() + fit.deviance.sum() / 100

    def loss(ridge):
        if loop == "map":
            return jax.lax.map(lambda task: size(task, ridge), data).sum()
        return jax.lax.scan(lambda total, task: (total + size(task, ridge), None), 0.0, data)[0]

    values = np.array([size(data, 30.0 + k / 4) for k in range(-2, 3)])
    first, second = jax.jit(jax.value_and_grad(jax.grad(loss)))(30.0)
    assert first == pytest.approx(values @ [1, -8, 0, 8, -1] / 3, 1e-5)
    assert second == pytest.approx(values @ [-1, 16, -30, 16, -1] * 4 / 3, 1e-4)


def test_jax_third_derivative_in_a_scan(jax):
    data = sample("poisson", batch=(2,), n=12)

    def size(data, ridge):
        return (xglm.fit(data["x"], data["y"], "poisson", ridge=ridge, tol=0).coef ** 2).sum()

    third = jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(lambda ridge: jax.lax.map(lambda d: size(d, ridge), data).sum()))))
    values = np.array([size(data, 10.0 + k / 10) for k in (-2, -1, 1, 2)])
    assert third(10.0) == pytest.approx(values @ [-1, 2, -2, 1] * 500, 2e-3)


def test_jax_carries_maps_over_and_indexes_a_fit(jax):
    data = sample("poisson", batch=(3, 2))
    x, counts = jax.numpy.asarray(data["x"][0, 0]), jax.numpy.asarray(data["y"])
    first, wanted = xglm.fit(x, counts[0], "poisson"), xglm.fit(data["x"][0, 0], data["y"], "poisson")
    last = jax.lax.scan(lambda fit, y: (xglm.fit(x, y, "poisson", start=fit.coef), None), first, counts)[0]
    np.testing.assert_allclose(last.leverage, wanted.leverage[2], 1e-5)
    np.testing.assert_allclose(jax.vmap(lambda fit: fit.fitted)(first), wanted.fitted[0], 1e-6)
    np.testing.assert_allclose(jax.lax.map(lambda fit: fit.aic, first), wanted.aic[0], 1e-6)
    whole = xglm.fit(x, counts, "poisson")
    picked = jax.jit(lambda fit, i: (fit[i, 1].fitted, fit[i].coef, fit[fit.deviance[:, 0].argmin()].se))(whole, -1)
    for got, own in zip(
        picked, (wanted.fitted[2, 1], wanted.coef[2], wanted.se[wanted.deviance[:, 0].argmin()]), strict=True
    ):
        np.testing.assert_allclose(got, own, 1e-5)


def test_jax_keeps_a_shared_design_shared(jax):
    only_on_a_cpu(jax)  # On a GPU a block of fits is as large as the card's memory allows.

    def loss(x, y):
        fit = xglm.fit(x, y, "poisson")
        return fit.predict(x).sum() + fit.se.sum()

    shapes = jax.ShapeDtypeStruct((20_000, 60), "float32"), jax.ShapeDtypeStruct((100, 20_000), "float32")
    memory = jax.jit(jax.grad(loss)).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * memory.argument_size_in_bytes  # A design for each fit is 37 times.


def test_jax_diagnostics_take_closed_over_rows(jax):
    data = sample("poisson")
    x, y = jax.numpy.asarray(data["x"]), jax.numpy.asarray(data["y"])
    got = jax.jit(lambda ridge: xglm.fit(x, y, "poisson", ridge=ridge).diagnostics(x, y).residuals)(1.0)
    np.testing.assert_allclose(got, xglm.fit(data["x"], data["y"], "poisson", ridge=1.0).residuals(), 1e-6)


def test_jax_chunks_run_the_source_and_the_monitor_without_float64(jax):
    data, seen = sample("poisson"), set()

    def source():
        seen.add(jax.numpy.ones(1).dtype.name)
        yield jax.numpy.asarray(data["x"]), jax.numpy.asarray(data["y"])

    def monitor(iteration, deviance, coef, rank):
        seen.update([jax.numpy.ones(1).dtype.name, coef.dtype.name])

    wanted = xglm.fit(data["x"], data["y"], "poisson").coef
    for engine in ("auto", "arrays"):
        with jax.enable_x64(False):
            coef = xglm.fit_chunks(source, "poisson", engine=engine, monitor=monitor).coef
        assert isinstance(coef, jax.Array) and seen | {coef.dtype.name} == {"float32"}
        np.testing.assert_allclose(coef, wanted, atol=1e-5)
