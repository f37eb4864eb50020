"""Makes the arrays of PyTorch and JAX, which are on a CPU, pass for ones on an NVIDIA GPU."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from libraries import jax_x64, need

STREAM = 0x6000_0000_0001
TORCH_DEVICE = 2


def torch_on_card(monkeypatch):
    torch = need("torch")
    stubs = Path(torch.__file__).with_name("_C").joinpath("__init__.pyi").read_text(encoding="utf-8")
    real = stubs.partition("class _CudaStreamBase")[2].partition("def ")[0]  # A build for the CPU has no such class.
    stream = SimpleNamespace(device_index=TORCH_DEVICE, cuda_stream=STREAM)
    assert all(f"{name}: _int" in real for name in vars(stream))
    monkeypatch.setattr("xglm_backends.torch.backend._kind", lambda like: "cuda")
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**32, 2**33))
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    return torch


class _Card:
    platform, client = "gpu", SimpleNamespace(platform_version="PJRT C API\ncuda 12090")


def jax_on_card(monkeypatch):
    """Programs for the CPU are lowered as they would be for CUDA. No trace may be kept for another test."""
    jax = jax_x64()
    from xglm_backends.jax import cuda, handover, platforms

    real, card = platforms.devices_of, _Card()
    for module in (platforms, handover):
        monkeypatch.setattr(module, "devices_of", lambda tree: {card for _ in real(tree)})
    monkeypatch.setattr(handover, "_on_host", handover._on_gpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(cuda, "_address", lambda buffer: np.asarray(buffer).ctypes.data)
    monkeypatch.setattr(cuda, "_stream", lambda context: STREAM)
    jax.clear_caches()
    yield jax
    jax.clear_caches()
