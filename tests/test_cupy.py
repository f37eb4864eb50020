"""What can be proved of the CuPy backend without a GPU."""

import importlib
import inspect

import numpy as np
import pytest

import cupy_double
import xglm
from cases import MODELS, SUM_TO_ZERO, TABLE, model, sample
from libraries import Library, need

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
        return dict(cupy_double.counts), device.host(fit.n_iter).max()

    (few, steps), (many, _) = cost(2), cost(500)
    assert few == many
    if kind != "scan":  # One wait for each step, one to enter the loop, and three to read the outcome.
        assert many["waits"] <= steps + 4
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
    for name, count, keywords in cupy_double.calls:
        module, _, attribute = name.rpartition(".")
        real = getattr(importlib.import_module(module), attribute)
        if count is None:
            continue
        if isinstance(real, cupy.ufunc):
            assert (count, keywords) == (real.nin, ()), name
        else:
            inspect.signature(real).bind(*[None] * count, **dict.fromkeys(keywords))
    assert all(hasattr(cupy.ndarray, name) for name in {*cupy_double.attributes, "device"})
    assert hasattr(cupy.cuda.Device, "mem_info")
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    assert importlib.import_module("xglm_backends.cupy_backend").BACKEND.xp.asnumpy is cupy.asnumpy
