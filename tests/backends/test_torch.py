"""What is particular to PyTorch."""

import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import xglm
from cases import SUM_TO_ZERO, TABLE, sample
from libraries import need


@pytest.fixture
def torch():
    return need("torch")


def tensors(torch, data):
    return {name: torch.tensor(np.array(values, np.float32)) for name, values in data.items()}


@pytest.mark.parametrize("half", ["bfloat16", "float16"])
def test_autocast_changes_nothing_and_stays_on(torch, half):
    def results():
        weights = data["weights"].clone().requires_grad_()
        fit = xglm.fit(**data | {"weights": weights}, family="binomial")
        rows = data["x"][0]
        return weights, (fit.coef, fit.cov, fit.leverage, fit.robust_cov(), fit.test(1)[0], *fit.prediction(rows)[:2])

    data = tensors(torch, sample("binomial", batch=(3,)))
    weights, wanted = results()
    with torch.autocast("cpu", dtype=getattr(torch, half)):
        inner, got = results()
        assert torch.is_autocast_enabled("cpu")
        gradient = torch.autograd.grad(sum(part.sum() for part in got), inner)
    torch.testing.assert_close(got, wanted, rtol=1e-4, atol=1e-4)
    plain = torch.autograd.grad(sum(part.sum() for part in wanted), weights)
    torch.testing.assert_close(gradient, plain, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("owner", ["backends", "cuda", "mkldnn"])
def test_products_keep_their_digits_under_fp32_precision(torch, owner, monkeypatch):
    data = tensors(torch, sample("poisson"))
    wanted, dtypes, matmul = xglm.fit(**data, family="poisson").coef, set(), torch.matmul
    settings = torch.backends if owner == "backends" else getattr(torch.backends, owner).matmul
    monkeypatch.setattr(torch, "matmul", lambda a, b: dtypes.add(a.dtype) or matmul(a, b))
    settings.fp32_precision = "bf16" if owner == "mkldnn" else "tf32"
    try:
        torch.testing.assert_close(xglm.fit(**data, family="poisson", engine="arrays").coef, wanted)
    finally:
        settings.fp32_precision = "none"
    assert dtypes == {torch.float32 if owner == "cuda" else torch.float64}


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_keeps_the_gradient(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    data = {name: torch.tensor(values) for name, values in sample("negative_binomial").items()}

    def loss(weights):
        fit = xglm.fit(**data | {"weights": weights}, family="negative_binomial")
        return fit.coef[1] + fit.se[1] + fit.theta

    plain, checked = (data["weights"].clone().requires_grad_() for _ in range(2))
    loss(plain).backward()
    checkpoint(loss, checked, use_reentrant=reentrant).backward()
    torch.testing.assert_close(checked.grad, plain.grad)


def test_bfloat16_is_fitted_in_float32_with_the_usual_messages(torch):
    data = {name: values.bfloat16() for name, values in tensors(torch, sample("poisson")).items()}
    wanted = xglm.fit(**{name: values.float() for name, values in data.items()}, family="poisson")
    got = xglm.fit(**data, family="poisson")
    torch.testing.assert_close(
        (got.coef, got.residuals(), got.predict(data["x"], offset=0)),
        (wanted.coef, wanted.residuals(), wanted.predict(data["x"].float(), offset=0)),
    )
    assert got.summary() == wanted.summary()
    data["x"][:, 1] = 1
    with pytest.warns(xglm.FitWarning, match="constant"):
        xglm.fit(**data, family="poisson")
    data["y"][3] = -1
    with pytest.raises(xglm.InputError, match=r"y\[3\] is -1"):
        xglm.fit(**data, family="poisson")


def test_blocks_count_the_memory_that_is_cached(torch, monkeypatch):
    from xglm_backends import named

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**20, 2**34))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2**33)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**32 + 2**20)
    assert named("torch").block_elements(SimpleNamespace(device=torch.device("cuda"))) == 2**32 // 128


@cache
def operators_without_mps():
    """From PyTorch's own table of kernels, which it ships."""
    table = Path(need("torchgen").__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {text.partition("(")[0]: text for text in table.read_text().split("\n- func: ")[1:]}

    def lacks(text):
        delegate = re.search(r"^  structured_delegate: (\S+)", text, re.M)
        keys = {key for line in re.findall(r"^    ([\w, ]+): ", text, re.M) for key in line.split(", ")}
        if "MPS" in keys or any(key.startswith("Composite") for key in keys):
            return False
        return lacks(entries[delegate[1]]) if delegate else "CPU" in keys

    return {name for name, text in entries.items() if lacks(text)}


def test_nothing_on_mps_needs_float64_or_a_missing_kernel(torch, monkeypatch):
    """CPU tensors pass for ones on MPS. What is moved to the CPU on purpose is not watched."""
    from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

    from xglm_backends.torch import backend as torch_backend

    used, wide, library = set(), set(), torch_backend._elsewhere

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            used.add(function.name().removeprefix("aten::"))
            wide.update([function.name()] * (getattr(result, "dtype", None) == torch.float64))
            return result

    def elsewhere(*arguments, **options):
        with _disable_current_modes():
            return library(*arguments, **options)

    monkeypatch.setattr(torch_backend, "_kind", lambda like: "mps")
    monkeypatch.setattr(torch_backend, "_elsewhere", elsewhere)
    table = tensors(torch, TABLE)
    with Watch():
        for family, link in [("binomial", "probit"), ("gamma", "inverse"), ("negative_binomial", "log")]:
            data = tensors(torch, sample(family, batch=(20,)))
            fit = xglm.fit(**data, family=family, link=link, method="qr" if family == "gamma" else "auto")
            fit.summary(), fit[0].summary(), fit.residuals("anscombe"), fit.cooks_distance, fit.bic, fit.log_p_values
            fit.robust_cov(groups=np.arange(40) % 4), fit.wald_test([0, 1, 0]), fit.test(1), fit.conf_int()
        xglm.fit(**table, family="poisson").constrain(SUM_TO_ZERO).estimate(np.eye(9))
        with pytest.warns(xglm.FitWarning):
            xglm.scan(table["x"], torch.eye(15)[:2], table["y"] * (torch.arange(15) > 0), "poisson")
        xglm.fit(table["x"], table["y"].requires_grad_(), "poisson", firth=True).coef.sum().backward()
    assert {"special_ndtri", "_linalg_svd"} <= operators_without_mps()
    assert len(used) > 50
    assert (used & operators_without_mps(), wide) == (set(), set())
