"""What can be proved of the CuPy backend without a GPU."""

import importlib

import numpy as np
import pytest
import scipy.special

import cupy_double
import xglm
from cases import MODELS, SUM_TO_ZERO, TABLE, model, sample
from libraries import Library, need
from xglm_backends import backend_of

device = Library("cupy-double")


@pytest.mark.parametrize("kind", ["designs", "responses", "scan"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_waits_and_loops_do_not_grow_with_the_batch(kind, link):
    def cost(size):
        data = sample("binomial")
        x, y, trials = device(data["x"]), device(data["y"]), device(data["trials"])
        cupy_double.counts.clear()
        if kind == "scan":
            fit = xglm.scan(x, device([np.arange(40) % 3] * size, np.int8), y, "binomial", link, trials=trials)
        else:
            x = device([data["x"]] * size) if kind == "designs" else x
            fit = xglm.fit(x, device([data["y"]] * size), "binomial", link, trials=trials)
        return {k: cupy_double.counts[k] for k in ("waits", "looped")}, device.host(fit.n_iter).max()

    (few, steps), (many, _) = cost(2), cost(500)
    assert few == many
    if kind != "scan":  # One wait for each step, one to enter the loop, and two to read the outcome.
        assert many["waits"] <= steps + 3
    assert many.get("looped", 0) <= (0 if kind == "designs" else 4)


def test_blocks_are_bounded_by_free_memory(monkeypatch):
    arrays = device.all(**sample("poisson", batch=(60,)))
    cupy_double.counts.clear()
    whole = xglm.fit(**arrays, family="poisson")
    waits = cupy_double.counts["waits"]
    monkeypatch.setattr(cupy_double.Device, "mem_info", (2**19, 2**33))
    cupy_double.counts.clear()
    blocked = xglm.fit(**arrays, family="poisson")
    assert cupy_double.counts["waits"] > 2 * waits
    device.close(blocked.coef, whole.coef, 1e-12)


def test_blocks_respect_the_limit_of_the_pool(monkeypatch):
    like = device(0.0)
    unlimited = backend_of(like).block_elements(like)
    monkeypatch.setattr(cupy_double.pool, "get_limit", lambda: 2**20)
    monkeypatch.setattr(cupy_double.pool, "used_bytes", lambda: 2**19)
    assert backend_of(like).block_elements(like) * 2**13 == unlimited  # It has 2**32 bytes free.


def test_another_allocator_that_holds_the_card_leaves_blocks_a_useful_size(monkeypatch):
    like = device(0.0)
    monkeypatch.setattr(cupy_double.Device, "mem_info", (0, 2**33))
    assert backend_of(like).block_elements(like) == 1
    monkeypatch.setattr(cupy_double.cupy.cuda, "get_allocator", lambda: print)
    assert backend_of(like).block_elements(like) == 2**33 // 16 // 128


def test_products_keep_their_digits_under_tf32(monkeypatch):
    """The stand-in's float32 products are given the ten bits that the card's would have."""
    data, matmul = {name: device(values, np.float32) for name, values in sample("poisson").items()}, np.matmul

    def rounded(array):
        return (array.view(np.int32) & -(2**13)).view(np.float32) if array.dtype == np.float32 else array

    def error():
        return np.abs(device.host(xglm.fit(**data, family="poisson").se) / wanted - 1).max()

    wanted = device.host(xglm.fit(**data, family="poisson").se)
    monkeypatch.setattr(np, "matmul", lambda a, b: matmul(rounded(a), rounded(b)))
    assert error() > 1e-4
    monkeypatch.setenv("CUPY_TF32", "1")
    assert error() < 1e-6


@pytest.mark.parametrize("engine", ["arrays", "compiled"])
def test_bfloat16_is_fitted_in_float32(engine, driver, monkeypatch):
    like, bfloat16 = device(0.0), need("ml_dtypes").bfloat16
    monkeypatch.setattr(backend_of(like), "has_kernels", True)
    data = {name: values.astype(bfloat16) for name, values in sample("poisson").items()}
    got = xglm.fit(**{name: device(values, bfloat16) for name, values in data.items()}, family="poisson", engine=engine)
    wanted = xglm.fit(**{name: np.float32(values) for name, values in data.items()}, family="poisson", engine="arrays")
    assert (got.coef.dtype, len(driver.launches)) == (np.float32, engine == "compiled")
    device.close(got.coef, wanted.coef, 1e-4)
    device.close(got.fitted, wanted.fitted, 1e-4)


def test_intervals_at_high_levels_do_not_rest_on_the_inverse_beta_function(monkeypatch):
    monkeypatch.setattr(scipy.special, "betaincinv", None)
    data = sample("gaussian")
    device.close(xglm.fit(**device.all(**data)).conf_int(1 - 5e-8), xglm.fit(**data).conf_int(1 - 5e-8))


HARD = {
    "separated": lambda x, y: (x, x[:, 0] > 0),
    "deficient": lambda x, y: (x[:, [0, 0, 2]], y),
    "ill-conditioned": lambda x, y: (x[:, [0, 0, 2]] + [0, 1e-7, 0] * x, y),
}


@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_one_hard_fit_costs_little_beside_the_batch(kind, tol):
    def cost():
        arrays = device(x), device(y)
        cupy_double.counts.clear()
        fit = xglm.fit(*arrays, "binomial", tol=tol, engine="arrays")
        return fit, cupy_double.counts.copy()

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1000, 100, 3)), rng.random((1000, 100)) < 0.5
    clean = cost()[1]
    x[7], y[7] = HARD[kind](x[7], y[7])
    fit, hard = cost()
    wanted = xglm.fit(x, y, "binomial", tol=tol, engine="arrays")
    device.close(fit.status, wanted.status)
    device.close(fit.deviance, wanted.deviance, 1e-7, 1e-7)
    assert hard["looped"] <= 10
    assert hard["launches"] <= 2.2 * clean["launches"]
    assert hard["numbers"] <= 1.2 * clean["numbers"]


@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
@pytest.mark.parametrize("options", [{}, {"method": "qr"}, {"rank_tol": 1e-9}, {"ridge": 1e-12, "tol": 1e-9}])
def test_many_hard_fits_stay_on_the_device_and_none_is_factorised_alone(options, monkeypatch):
    monkeypatch.setattr("xglm._execution.plan._HARD_COST", 2**40)
    data = sample("poisson", batch=(200,), p=3)
    data["x"][:60, :, 1] = data["x"][:60, :, 0] + np.repeat([0, 1e-6], 30)[:, None] * data["x"][:60, :, 1]
    data["y"][60:90] *= data["x"][60:90, :, 2] > 0
    data["x"][60:90, :, 2] = data["x"][60:90, :, 2] > 0
    data["y"][90:95] = 0
    arrays = device.all(**data)
    cupy_double.counts.clear()
    fit, wanted = xglm.fit(**arrays, family="poisson", **options), xglm.fit(**data, family="poisson", **options)
    assert cupy_double.counts["looped"] <= 20
    for name in ("status", "rank"):
        device.close(getattr(fit, name), getattr(wanted, name))
    good = wanted.status == 0
    np.testing.assert_allclose(device.host(fit.deviance), wanted.deviance, 1e-7, 1e-6)
    np.testing.assert_allclose(device.host(fit.se)[good], wanted.se[good], 1e-3)


def test_no_sum_over_a_long_fit_is_left_to_one_thread_block():
    data = sample("gamma", n=50_001)
    arrays = device.all(**data)
    cupy_double.longest.clear()
    fit, wanted = (xglm.fit(**given, family="gamma", link="sqrt") for given in (arrays, data))
    for name in ("coef", "se", "deviance", "null_deviance", "log_likelihood"):
        device.close(getattr(fit, name), getattr(wanted, name), 1e-9)
    assert max(cupy_double.longest.values()) <= 1024, cupy_double.longest


def test_the_stand_in_refuses_the_scalars_that_cupy_does():
    status = device([0, 4], np.int32)
    with status.device:
        with pytest.raises(TypeError, match="Unsupported type"):
            status & xglm.Status.NOT_CONVERGED
        device.close(status & np.int32(4) & 4, [0, 4])


def use_everything():
    for family, link in [
        *MODELS[:6],
        ("gamma", "sqrt"),
        ("gaussian", "inverse"),
        ("negative_binomial", "log"),
    ]:
        arrays = device.all(**sample(family, batch=(2,)))
        fit = xglm.fit(**arrays, **model(family, link), missing="drop", columns=[1, 0])
        fit.summary(), fit[0].summary(), fit.residuals("anscombe"), fit.cooks_distance, fit.cov, fit.bic
        fit.robust_cov(groups=np.arange(40) % 4), fit.wald_test([0, 1, 0]), fit.prediction(arrays["x"])
        xglm.anova(xglm.fit(**arrays, **model(family, link), columns=[0], method="qr"), fit)
        _ = fit.test(1), fit.test(1, "score"), fit.log_p_values, fit.theta_se
    table = device.all(**TABLE)
    xglm.fit(**table, family="poisson").constrain(SUM_TO_ZERO).estimate(np.eye(9))
    xglm.fit(**table, family="poisson", firth=True).conf_int(method="profile")
    xglm.scan(table["x"], device(np.eye(15)[:2]), table["y"], "poisson")
    xglm.fit_chunks([(table["x"], table["y"])] * 2, "poisson", ridge=1)


def test_every_name_and_signature_is_in_real_cupy():
    cupy = need("cupy")
    use_everything()
    assert len(cupy_double.calls) > 50
    cupy_double.check_calls()
    assert all(hasattr(cupy.ndarray, name) for name in {*cupy_double.attributes, "device"})
    assert hasattr(cupy.cuda.Device, "mem_info") and hasattr(cupy.cuda.Stream.null, "ptr")
    assert all(hasattr(cupy.cuda, name) for name in vars(cupy_double.cupy.cuda))
    assert cupy.cuda.get_allocator() == cupy.get_default_memory_pool().malloc
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in vars(cupy_double.pool))
    assert importlib.import_module("xglm_backends.cupy").BACKEND.xp.asnumpy is cupy.asnumpy
