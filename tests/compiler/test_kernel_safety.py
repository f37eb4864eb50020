"""A kernel never ends the process, and never gives what array code would not."""

import subprocess
import sys
import threading
import time
import weakref
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest

import xglm
from cases import sample
from libraries import jax_x64, need
from xglm import conformance
from xglm_backends import backend_of, named, threads
from xglm_backends.compiler.cache import disk
from xglm_backends.compiler.cpu import launch, trial
from xglm_backends.compiler.llvm import machine
from xglm_backends.protocol import ByRow, KernelOptions

OPTIONS = KernelOptions(bits=64, rebind=lambda value, _: value, package=None, era=None, hasty=True)


@pytest.fixture
def pretend(kernels, monkeypatch):
    """Makes LLVM report another system and processor."""
    llvm = need("llvmlite.binding")

    def report(triple, name="generic"):
        monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
        monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: name)
        monkeypatch.setattr(machine, "host", machine.host.__wrapped__)
        monkeypatch.setattr(trial, "_obstacle", cache(trial._obstacle.__wrapped__))

    return report


def assert_array_code_runs(reason, kernels, caplog, capsys):
    data = sample("poisson", batch=(5,))
    got, wanted = (xglm.fit(**data, family="poisson", engine=engine) for engine in ("compiled", "arrays"))
    np.testing.assert_allclose(got.coef, wanted.coef)
    assert not kernels and reason in caplog.text
    assert conformance.main(["--backend", "numpy", "--engine", "compiled"]) == 2
    assert reason in capsys.readouterr().err
    caplog.clear()


@pytest.mark.parametrize(
    "triple", ["powerpc64le-unknown-linux-gnu", "riscv64-unknown-linux-gnu", "i686-pc-windows-msvc"]
)
def test_an_unknown_architecture_runs_array_code(triple, pretend, kernels, caplog, capsys):
    pretend(triple)
    assert_array_code_runs("architecture", kernels, caplog, capsys)


def test_a_trial_that_crashes_leaves_array_code(pretend, kernels, caplog, capsys, monkeypatch):
    pretend("x86_64-unknown-freebsd")
    run = subprocess.run
    crash = "import os; from xglm_backends.compiler.cpu import trial; trial._crash_quietly(); os.abort()"
    monkeypatch.setattr(subprocess, "run", lambda _, **options: run([sys.executable, "-c", crash], **options))
    assert_array_code_runs("trial ended", kernels, caplog, capsys)


def test_a_frozen_application_is_not_started_again(pretend, kernels, caplog, capsys, monkeypatch):
    pretend("x86_64-unknown-freebsd")
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert_array_code_runs("no Python interpreter", kernels, caplog, capsys)


def test_a_pass_is_remembered_for_its_own_processor_alone(kernels, monkeypatch, tmp_path):
    monkeypatch.setenv("XGLM_CACHE", str(tmp_path / "kernels"))
    assert "another kind of processor" in trial._failure_of_trial(machine.host()._replace(name="other"))
    assert trial._failure_of_trial(machine.host()) is None
    monkeypatch.setattr(subprocess, "run", None)
    assert trial._failure_of_trial(machine.host()) is None


@pytest.mark.parametrize(
    ("triple", "name", "number"),
    [
        ("x86_64-pc-windows-msvc", "znver4", 62),
        ("aarch64-unknown-linux-gnu", "oryon-1", 183),
        ("aarch64-pc-windows-msvc", "oryon-1", 183),
    ],
)
def test_windows_and_snapdragon_get_code_that_llvm_can_make_and_load(triple, name, number, pretend):
    """It must be ELF, which knows each architecture by a number."""
    if triple.startswith("x86") and not machine.host().triple.startswith("x86"):
        pytest.skip("llvmlite assembles the stack probe only on x86")
    pretend(triple, name)
    code = machine.object_code("define void @kernel() { ret void }", machine.host())
    assert (code[:4], int.from_bytes(code[18:20], "little")) == (b"\x7fELF", number)
    assert machine.host().name != "oryon-1"


FORBIDDEN = """
import ctypes, sys, numpy as np, xglm
y = np.random.default_rng(0).poisson(5, (20, 30))
if sys.argv[1] == "later":
    xglm.fit(np.arange(30), y, engine="compiled")
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) != 0:  # PR_SET_MDWE, from Linux 6.3.
    sys.exit(77)
assert xglm.fit(np.arange(30), y, "poisson", engine="compiled").converged.all()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.parametrize("when", ["first", "later"])
def test_a_process_that_gives_up_executable_memory_goes_on(when, kernels):
    child = subprocess.run([sys.executable, "-c", FORBIDDEN, when], capture_output=True, text=True)
    if child.returncode == 77:
        pytest.skip("this system cannot forbid executable memory")
    assert child.returncode == 0, child.stderr


def test_a_kernel_that_outlives_its_caller_keeps_its_arrays(kernels, monkeypatch):
    left, made, allocate = [], [], launch.allocate

    def interrupted(run, _):
        left.append(run)
        raise KeyboardInterrupt

    def watched(size):
        array = allocate(size)
        made.append(weakref.ref(array.base))
        return array

    monkeypatch.setattr(threads, "each", interrupted)
    monkeypatch.setattr(launch, "allocate", watched)
    x = np.ones((3, 5))
    made.append(weakref.ref(x))
    try:
        launch.launch(partial(lambda a: backend_of(a).xp.sum(a, axis=1), ByRow(x, 1)), 3, OPTIONS)
    except KeyboardInterrupt:
        del x
    assert len(made) == 2 and all(reference() is not None for reference in made)
    left.clear()
    assert all(reference() is None for reference in made)


def test_an_interrupted_wait_still_lets_the_other_threads_finish(monkeypatch):
    begun, finished = threading.Event(), []

    def work(_):
        if threading.current_thread() is threading.main_thread():
            return begun.wait()
        begun.set()
        time.sleep(0.1)
        return finished.append(True)

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(threads, "allowed_threads", lambda: 2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Thread, "join", interrupt)
        threads.each(work, range(2))
    assert finished


def test_work_is_done_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "allowed_threads", lambda: 3)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.each(abs, [-1, -2, -3]) == [1, 2, 3]
    assert threads.uninterrupted(abs)(-4) == 4


def test_a_tilde_in_the_name_of_the_cache_is_the_home_folder(monkeypatch, tmp_path):
    for name, value in {"HOME": tmp_path / "me", "USERPROFILE": tmp_path / "me", "XGLM_CACHE": "~/kernels"}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.chdir(tmp_path)
    disk.write("key", b"code")
    assert [path.relative_to(tmp_path).parts[:2] for path in tmp_path.rglob("*.kernel")] == [("me", "kernels")]


def as_integers(a, xp):
    return xp.astype(xp.where(xp.abs(a) < 1e6, a, 0.0), xp.int32)


#: What a user might write, and whether it compiles.
EXPRESSIONS = {
    "truncation": (False, lambda a, b, xp: xp.astype(as_integers(a, xp), a.dtype)),
    "a truncated constant": (False, lambda a, b, xp: a + xp.asarray(2.7, dtype=xp.int32)),
    "a truncated fill": (False, lambda a, b, xp: a + xp.full_like(a, 2.7, dtype=xp.int32)),
    "negative bits": (False, lambda a, b, xp: a + (-xp.astype(b > 0, xp.int32) & 6)),
    "a count of flags": (True, lambda a, b, xp: a * (xp.astype(b > 0, xp.int32) + xp.astype(b > 1, xp.int32))),
    "numbers as a condition": (True, lambda a, b, xp: xp.where(a, b, 1.0)),
    "logaddexp": (True, lambda a, b, xp: xp.logaddexp(a, b)),
    "atan2": (True, lambda a, b, xp: xp.atan2(a, b)),
    "extremes": (True, lambda a, b, xp: xp.maximum(a, b) + xp.minimum(a, 1.0)),
    "clip": (True, lambda a, b, xp: xp.clip(a, b, 2.0)),
    "sign and round": (True, lambda a, b, xp: xp.sign(a) + xp.round(b)),
    "powers": (True, lambda a, b, xp: xp.abs(a) ** 0.3 + b**-3),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_is_refused_or_means_what_it_does_in_numpy(name, kernels, caplog):
    compiles, expression = EXPRESSIONS[name]
    values = [0.0, -0.0, 0.4, -0.6, 1, 1.5, 2.5, -3, 1e300, 1.7e308, -1e-300, np.inf, -np.inf, np.nan]
    a, b = (grid.reshape(-1, 1) for grid in np.meshgrid(values, values))

    def of_one_row(a, b):
        return backend_of(a).xp.sum(expression(a, b, backend_of(a).xp), axis=1)

    found = named("numpy").kernel(partial(of_one_row, ByRow(a, 1), ByRow(b, 1)), len(a), OPTIONS, None)
    assert (found is not None) == compiles
    if compiles:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(found[0], expression(a, b, np)[:, 0], 1e-12, 1e-300)
    caplog.clear()


@dataclass
class Quadratic(xglm.Family):
    """The negative binomial again. As a dataclass it has no hash, and its array has no single truth value."""

    theta: float
    notes: object = None
    scale = 1.0

    def variance(self, mu, xp):
        return mu + mu * mu / self.theta

    def unit_deviance(self, y, mu, xp):
        own = y * xp.log(xp.where(y > 0, y, 1.0) / mu)
        return 2 * (own - (y + self.theta) * xp.log((y + self.theta) / (mu + self.theta)))


def assert_follows_its_attributes(convert):
    data = sample("negative_binomial", batch=(5,))
    family, fits = Quadratic(2.0, np.arange(3)), []
    for family.theta, family.notes in ((2.0, np.arange(3)), (0.5, np.arange(3))):
        fits.append(xglm.fit(**{name: convert(array) for name, array in data.items()}, family=family))
    for fit, theta in zip(fits, (2.0, 0.5), strict=True):
        wanted = xglm.fit(**data, family=xglm.NegativeBinomial(theta), engine="arrays")
        np.testing.assert_allclose(np.asarray(fit.se), wanted.se, 1e-5)
        np.testing.assert_allclose(np.asarray(fit.working_weights), wanted.working_weights, 1e-5)


def test_a_family_without_a_hash_compiles_and_may_be_changed(kernels):
    assert_follows_its_attributes(np.asarray)
    assert kernels


def test_a_family_without_a_hash_in_jax():
    assert_follows_its_attributes(jax_x64().numpy.asarray)
