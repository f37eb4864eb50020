import pytest

from libraries import Library, many_kernels
from xglm import conformance
from xglm_backends import named


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["numpy", "strict", "torch", "cupy", "jax"])
def test_backends_conform(name, dtype, capsys, monkeypatch):
    Library(name)
    if name != "cupy":  # The long fits take most of the time. They have tests of their own.
        short = [model for model in conformance._models() if model.shape[1] < 1000]
        monkeypatch.setattr(conformance, "_models", lambda: short)
    # Every model takes minutes to compile in JAX, and long in the strict library, which other tests take through all.
    only = "poisson" if (name, dtype) == ("strict", "float64") else "probit" if name in ("jax", "strict") else ""
    assert conformance.main(["--backend", name, "--dtype", dtype, "--only", only]) == 0, capsys.readouterr().out


@many_kernels
@pytest.mark.parametrize("only", ["x66001x", "x9001x"])
def test_long_fits_conform_in_array_code(only, capsys):
    assert conformance.main(["--backend", "numpy", "--engine", "arrays", "--only", only]) == 0, capsys.readouterr().out


@many_kernels
@pytest.mark.parametrize(("dtype", "only"), [("float64", ""), ("float32", "probit")])
def test_kernels_conform(dtype, only, kernels, capsys):
    arguments = ["--backend", "numpy", "--engine", "compiled", "--dtype", dtype, "--only", only]
    assert conformance.main(arguments) == 0, capsys.readouterr().out
    assert kernels


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_kernels_conform_on_a_gpu(dtype, capsys):
    Library("cupy")
    assert conformance.main(["--backend", "cupy", "--engine", "compiled", "--dtype", dtype]) == 0, capsys.readouterr()


def test_a_broken_backend_is_caught(monkeypatch, capsys):
    xp, right = named("numpy").xp, named("numpy").xp.exp
    monkeypatch.setattr(xp, "exp", lambda a: right(a) * 1.0001)
    assert conformance.main(["--backend", "numpy", "--only", "inverse_gaussian log"]) == 1
    assert "FAIL" in capsys.readouterr().out


def test_a_missing_backend_fails(capsys):
    assert conformance.main(["--backend", "no_such_library"]) == 2
    assert "not available" in capsys.readouterr().err
