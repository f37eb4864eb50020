"""The array libraries that the tests run on."""

import importlib
import os
from functools import partial

import numpy as np
import pytest

from xglm_backends import backend_of, is_array


def need(module):
    """Import a library. Without it the test is skipped, unless XGLM_REQUIRE lists it, as CI does."""
    if module in os.environ.get("XGLM_REQUIRE", "").split(","):
        return importlib.import_module(module)
    return pytest.importorskip(module)


#: For tests that compile dozens of kernels, which the README's command has no time for.
many_kernels = pytest.mark.skipif(
    "llvmlite" not in os.environ.get("XGLM_REQUIRE", "").split(","), reason="XGLM_REQUIRE does not list llvmlite"
)
#: Likewise for the few others that take longest.
slow = many_kernels


def jax_x64():
    jax = need("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


def only_on_a_cpu(jax):
    if jax.default_backend() != "cpu":
        pytest.skip("JAX runs on another device")


class Library:
    """Converts test data to one library, and checks that results are in it."""

    def __init__(self, name):
        self.name = name
        if name == "numpy":
            self._convert = np.asarray
        elif name == "strict":
            strict = need("array_api_strict")
            strict.set_array_api_strict_flags(data_dependent_shapes=False, boolean_indexing=False)
            self._convert = lambda a: strict.asarray(a, device=strict.Device("device1"))
        elif name == "cupy-double":
            self._convert = importlib.import_module("cupy_double").on_second_device
        elif name == "cupy":
            cupy = need("cupy")
            if not cupy.is_available():
                pytest.skip("no GPU")
            self._convert = cupy.asarray
        elif name == "torch-cuda":
            torch = need("torch")
            if not torch.cuda.is_available():
                pytest.skip("no GPU")
            self._convert = partial(torch.asarray, device="cuda")
        else:
            self._convert = jax_x64().numpy.asarray if name == "jax" else need("torch").asarray
        self._example = self(0.0)

    def __call__(self, values, dtype=float):
        return self._convert(np.array(values, dtype=dtype))

    def all(self, **arrays):
        return {name: self(values) for name, values in arrays.items()}

    def host(self, array):
        backend = backend_of(self._example)
        assert backend_of(array) is backend
        assert backend.device(array) == backend.device(self._example)
        return backend.to_numpy(array)

    def close(self, got, wanted, rtol=1e-7, atol=0.0):
        wanted = backend_of(wanted).to_numpy(wanted) if is_array(wanted) else np.asarray(wanted)
        got = self.host(got)
        assert got.shape == wanted.shape or wanted.ndim == 0
        np.testing.assert_allclose(got, wanted, rtol, atol)
