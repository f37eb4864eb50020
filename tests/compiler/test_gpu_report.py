"""The README's report runs from end to end, on the stand-ins and at a small size."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

import cupy_double
from cuda_libraries import jax_on_card, torch_on_card
from libraries import many_kernels
from xglm import conformance
from xglm_backends import backend_of
from xglm_backends.compiler.llvm import machine

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
ONLY = ["--only", "gaussian identity"]


@pytest.fixture
def gpu(driver, monkeypatch):
    monkeypatch.syspath_prepend(str(BENCHMARKS))
    gpu = __import__("gpu")
    small, whole = {"designs": partial(gpu.workloads.designs, 3, size=3, rows=40)}, gpu.workloads.case_control
    counts = gpu.workloads.genes(8)

    def case_control(_):
        work = whole(3)
        return replace(work, x=work.x[:200, :1], y=work.y[:200], candidates=work.candidates[:, :200])

    monkeypatch.setitem(sys.modules, "cupy", cupy_double.cupy)
    monkeypatch.setattr(conformance, "named", lambda name: backend_of(cupy_double.on_second_device(0.0)))
    monkeypatch.setattr(gpu.workloads, "case_control", case_control)
    monkeypatch.setattr(gpu.workloads, "genes", lambda: replace(counts, x=counts.x[:, -1:]))
    monkeypatch.setattr(gpu, "WORKLOADS", small)
    monkeypatch.setattr(gpu, "describe", lambda cupy: None)
    monkeypatch.setattr(gpu, "other_libraries", list)
    monkeypatch.setattr(gpu, "medians", lambda runs, rounds: {name: (run(), 1.0)[1] for name, run in runs.items()})
    return gpu


def test_it_loads_no_pandas():
    """The README's command for it installs none."""
    code = "import gpu, sys; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=BENCHMARKS, text=True) == "False\n"


@many_kernels
def test_with_cupy_and_torch(gpu, monkeypatch, capsys):
    torch = torch_on_card(monkeypatch)
    monkeypatch.setattr(gpu, "other_libraries", lambda: [gpu.Library("PyTorch", torch.tensor)])
    assert gpu.main(ONLY) == 0, capsys.readouterr().out
    report = capsys.readouterr().out
    assert report.count("0 of 5 cases failed") == 2
    assert report.count("| teams of") == report.count("| ok |") == 7


@many_kernels
def test_a_rejected_kernel_fails_it(gpu, monkeypatch, capsys):
    monkeypatch.setattr(machine, "ptx_of", lambda text: b"no program")
    monkeypatch.setattr(gpu, "conforms", lambda *_: True)
    assert gpu.main(ONLY) == 1
    assert "REJECTED: xglm's CUDA kernel could not be loaded" in capsys.readouterr().out


@pytest.fixture
def jax(monkeypatch):
    yield from jax_on_card(monkeypatch)


def test_the_rows_for_jax(gpu, jax, capsys):
    cells, passed = gpu.measured(gpu.gradient(gpu.Library("JAX", jax.numpy.asarray), "float64"), "float64")
    assert passed and cells[0].startswith("teams of")
    gpu.beside_peers()
    assert capsys.readouterr().out.count("| 3 | 3 |") == 2
