import os
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

import cuda_driver
from libraries import Library, need
from xglm_backends import backend_of

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX would take most of a GPU in each process.
os.environ["XGLM_CACHE"] = ""  # The tests leave no kernels in the user's cache.
# The tests compile hundreds of small programs and run each once.
QUICK_XLA = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if find_spec("jaxlib") and version("jaxlib").startswith("0.10."):  # A flag that XLA does not know ends the process.
    QUICK_XLA += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_XLA)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

EAGER = ["numpy", "strict", "cupy-double", "torch", "cupy", "torch-cuda"]


@pytest.fixture(autouse=True)
def few_compilations(monkeypatch):
    """A test makes each call once and keeps no cache, so only a large job repays a kernel that it did not ask for."""
    monkeypatch.setattr("xglm._execution.plan._LEAST_WORK", 2**24)


def library(request, monkeypatch):
    name = request.param
    if name == "cupy-double":  # It is slow, so it runs with the real library's tests.
        need("cupy")
    found = Library(name)
    if name == "cupy-double":  # Its kernels are interpreted, in their own tests.
        monkeypatch.setattr(backend_of(found(0.0)), "has_kernels", False)
        request.addfinalizer(import_module("cupy_double").check_calls)
    return found


@pytest.fixture(params=[*EAGER, "jax"])
def xp(request, monkeypatch):
    """Each array library in turn."""
    return library(request, monkeypatch)


@pytest.fixture(params=EAGER)
def eager(request, monkeypatch):
    """The libraries that need no compiling, for tests that fit many shapes."""
    return library(request, monkeypatch)


@pytest.fixture
def kernels(monkeypatch, caplog):
    """Makes "compiled" the default engine, and gives a list of the number of fits in each call of a kernel.

    The test fails if a call could not be traced, unless it clears `caplog`.
    """
    need("llvmlite")
    from xglm_backends.compiler.cpu import launch

    calls, call = [], launch._Kernel.__call__

    def counted(kernel, arrays, count, long):
        calls.append(count)
        return call(kernel, arrays, count, long)

    monkeypatch.setattr(launch._Kernel, "__call__", counted)
    monkeypatch.setenv("XGLM_ENGINE", "compiled")
    caplog.set_level("DEBUG", "xglm")
    yield calls
    assert not [
        record.exc_info[1] for record in caplog.get_records("call") if record.name == "xglm" and record.exc_info
    ]


@pytest.fixture
def driver(monkeypatch):
    """Makes "compiled" the default engine, with a mock for NVIDIA's driver, and gives the mock's record."""
    need("llvmlite")
    monkeypatch.setenv("XGLM_ENGINE", "compiled")
    seen = cuda_driver.install(monkeypatch)
    yield seen
    if seen.errors:
        raise seen.errors[0]


def pytest_addoption(parser):
    parser.addoption("--last-skipped", action="store_true", help="run only the tests that the last run skipped")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--last-skipped"):
        skipped = set(config.cache.get("xglm/skipped", []))
        items[:] = [item for item in items if item.nodeid in skipped]


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "cache") and not config.getoption("--last-skipped") and not hasattr(config, "workerinput"):
        config.cache.set("xglm/skipped", [report.nodeid for report in terminalreporter.stats.get("skipped", [])])
