"""The arrays of CuPy, PyTorch and JAX reach one launcher, on a mock driver. Those on a CPU pass for ones on a GPU."""

import ctypes.util
from functools import partial

import numpy as np
import pytest

import cupy_double
import xglm
from cases import sample
from cuda_libraries import STREAM, TORCH_DEVICE, jax_on_card, torch_on_card
from libraries import Library, jax_x64
from xglm_backends.compiler.cuda import driver as real_driver
from xglm_backends.compiler.llvm import machine

FIGURES = ("coef", "se", "deviance", "status", "rank")


def batch(hard=False):
    data = sample("poisson", batch=(6,), n=20)
    if hard:
        data["y"][3], data["x"][5, :, 1] = 0, data["x"][5, :, 0]
    return data


def figures(data, **options):
    fit = xglm.fit(**data, family="poisson", **options)
    return [getattr(fit, name) for name in FIGURES]


def agree(got, data):
    """How far a diverging coefficient is shown to have gone means nothing."""
    wanted = xglm.fit(**data, family="poisson", engine="arrays")
    for name, own in zip(FIGURES, got, strict=True):
        chosen = ~wanted.diverging if name == "coef" else ...
        np.testing.assert_allclose(np.asarray(own)[chosen], getattr(wanted, name)[chosen], 1e-6, 1e-6)


def places(driver):
    return {(launch.device, launch.stream) for launch in driver.launches}


def test_cupy_launches_on_the_device_of_its_arrays_and_on_its_current_stream(driver):
    device = Library("cupy-double")
    agree(map(device.host, figures(device.all(**batch()))), batch())
    assert places(driver) == {(1, cupy_double.STREAMS + 1)}


@pytest.mark.skipif(ctypes.util.find_library("cuda") is not None, reason="there is a driver")
def test_without_a_driver_array_code_runs(monkeypatch, request):
    device, real = Library("cupy-double"), real_driver._open
    request.getfixturevalue("driver")
    monkeypatch.setattr(real_driver, "_open", real)
    with pytest.warns(RuntimeWarning, match="NVIDIA's driver cannot be used"):
        agree(map(device.host, figures(device.all(**batch()))), batch())


@pytest.fixture
def torch(driver, monkeypatch):
    return torch_on_card(monkeypatch)


def test_torch_launches_on_strided_and_narrow_tensors(torch, driver):
    data = {name: torch.tensor(values) for name, values in batch().items()}
    data |= {"x": data["x"].mT.contiguous().mT, "y": data["y"].to(torch.int16), "weights": data["weights"].bfloat16()}
    agree(figures(data), {name: values.double().numpy() for name, values in data.items()})
    assert places(driver) == {(TORCH_DEVICE, STREAM)}


@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
def test_torch_has_the_derivatives_of_the_cpu_and_launches_once_under_vmap(torch, driver):
    data = {name: torch.tensor(values) for name, values in batch(hard=True).items()}

    def loss(own, engine):
        return xglm.fit(**own, family="poisson", engine=engine).coef[1]

    slopes = torch.func.vmap(torch.func.grad(partial(loss, engine="compiled")))(data)
    assert len(driver.launches) == 1
    torch.testing.assert_close(slopes, torch.func.vmap(torch.func.grad(partial(loss, engine="arrays")))(data))


def test_torch_on_amd_tries_no_kernel(torch, driver, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    agree(figures({name: torch.tensor(values) for name, values in batch().items()}), batch())
    assert not driver.launches


@pytest.fixture
def jax(driver, monkeypatch):
    driver.device_of_memory = 3
    yield from jax_on_card(monkeypatch)


def test_jax_launches_eagerly_and_compiles_once(jax, driver):
    from xglm_backends.jax import cuda

    for _ in range(2):
        agree(figures(jax.tree.map(jax.numpy.asarray, batch())), batch())
    assert (len(driver.launches), cuda._in_program._cache_size(), places(driver)) == (2, 1, {(3, STREAM)})


@pytest.mark.filterwarnings("ignore::xglm.FitWarning")
@pytest.mark.parametrize("kernel", ["right", "wrong"])
def test_jax_launches_under_jit_vmap_and_grad_and_finishes_what_is_left(kernel, jax, driver, monkeypatch, recwarn):
    data, right = batch(hard=True), machine.ptx_of
    if kernel == "wrong":
        monkeypatch.setattr(machine, "ptx_of", lambda text: right(text).replace(b"0d3FE00", b"0d3FE02"))

    def loss(y, own):
        found = figures(own | {"y": y})
        return found[0][1], found

    program = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    for _ in range(2):
        slopes, got = program(data["y"], data)
        agree(got, data)
    first = xglm.fit(**{name: values[0] for name, values in data.items()}, family="poisson", engine="arrays")
    wanted = first.cov[1] @ np.c_[np.ones(20), data["x"][0]].T * data["weights"][0]
    np.testing.assert_allclose(slopes[0], wanted, 1e-5)
    rejections = [warning for warning in recwarn if "CUDA kernel disagrees" in str(warning.message)]
    assert (len(driver.launches), len(rejections)) == ((2, 0) if kernel == "right" else (1, 1))


def test_jax_lowers_a_launch_for_cuda(driver):
    jax, data = jax_x64(), batch()
    text = jax.jit(figures).trace(data).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("xla_buffer_python_gpu_callback") == 1
    assert "lapack" not in text


def test_jax_on_a_cpu_beside_a_gpu_hands_lapack_no_stack(monkeypatch):
    jax = jax_x64()
    from xglm_backends import named

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    backend, stack = named("jax"), np.zeros((53, 21, 21))
    for function in (backend.inverse_cholesky, backend.upper_triangle, backend.xp.linalg.qr, backend.xp.linalg.svd):
        calls = [line for line in jax.jit(function).lower(stack).as_text().splitlines() if "@lapack" in line]
        assert calls and not [line for line in calls if "53x21" in line]
    assert backend.on_host(jax.numpy.ones(3))
