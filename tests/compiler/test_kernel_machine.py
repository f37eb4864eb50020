"""What kernels do with memory, with other processors, and with the cache on disk."""

import ctypes
import mmap
import os
import stat
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
import pytest

import xglm
from libraries import many_kernels
from xglm_backends.compiler.cache import calls, disk, memo
from xglm_backends.compiler.cpu import launch
from xglm_backends.compiler.cpu.tiles import TILE
from xglm_backends.compiler.llvm import machine

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


def counts(fits, rows, dtype=float):
    rng = np.random.default_rng(fits * rows)
    return rng.uniform(-1, 1, (fits, rows, 1)).astype(dtype), rng.poisson(50, (fits, rows)).astype(np.int8)


@pytest.fixture
def fresh(kernels, monkeypatch):
    """Forgets the kernels in memory, as a new process would, each time that it is called."""

    def forget():
        monkeypatch.setattr(calls, "_kernel", lru_cache(calls._kernel.__wrapped__))
        monkeypatch.setattr(launch, "_function_of", machine.function_of)

    forget()
    return forget


def fenced(size, at_end):
    """So many bytes that begin, or end, at a page whose use ends the process."""
    page = mmap.PAGESIZE
    inner = -(-size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for start in (0, page + inner):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), ctypes.c_size_t(page), 0) == 0
    start = page + (inner - size) * at_end
    memory[start : start + size] = 0xFF  # NaN, in case something is read before it is written.
    return memory[start : start + size]


def fenced_copy(array, at_end):
    copy = fenced(array.nbytes, at_end).view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@posix
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_number_of_fits_and_rows_stays_within_the_arrays(dtype, shared, fresh, kernels, monkeypatch):
    rows = [3, 4, 5, TILE - 1, TILE, TILE + 1, 2 * TILE - 1, 2 * TILE, 2 * TILE + 3, 127]
    shapes = [(fits, 7) for fits in (2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 33)] + [(5, n) for n in rows]
    for shape in shapes:
        x, y = counts(*shape, dtype)
        x = x[0] if shared else x
        wanted = xglm.fit(x, y, "poisson", engine="arrays")
        for at_end in (False, True):
            monkeypatch.setattr(launch, "allocate", lambda size, at_end=at_end: fenced(size, at_end))
            got = xglm.fit(fenced_copy(x, at_end), fenced_copy(y, at_end), "poisson")
            np.testing.assert_allclose(got.coef, wanted.coef, 0, 1e-9 if dtype is np.float64 else 1e-4)
            np.testing.assert_allclose(got.deviance, wanted.deviance, 1e-9 if dtype is np.float64 else 1e-4, 1e-4)
    assert kernels == [fits for fits, _ in shapes for _ in range(2)]
    assert calls._kernel.cache_info().misses == 1


WIDE_ROWS = [
    ({}, "C", None),
    pytest.param({"missing": "drop"}, "C", None, marks=many_kernels),
    pytest.param({}, "F", None, marks=many_kernels),
    pytest.param({}, "C", 512, marks=many_kernels),
]


@posix
@pytest.mark.parametrize(("options", "order", "bits"), WIDE_ROWS)
def test_passes_over_wide_rows(options, order, bits, fresh, kernels, monkeypatch):
    """They go in stages, and fetch ahead. A wrong factor to steer by would show only in the number of passes."""
    if bits:
        monkeypatch.setattr(machine.Processor, "vectors", machine.host().vectors._replace(bits=bits, constraint=""))
    rng, passes = np.random.default_rng(0), []
    x = rng.normal(size=(35 * 32 * 33, 33))
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.05, 33))).astype(float)
    x[5::1000, 7] = np.nan if options else 2.0
    x = fenced_copy(x, at_end=True) if order == "C" else fenced_copy(x.T, at_end=True).T
    monkeypatch.setattr("xglm._progress.advance", lambda unit, *_: passes.append(unit))
    monkeypatch.setattr(launch, "allocate", lambda size: fenced(size, at_end=True))
    wanted, by_arrays, fits = xglm.fit(x, y, "poisson", engine="arrays", **options), len(passes), []
    for count in (1, 3):
        monkeypatch.setattr("xglm_backends.threads.allowed_threads", lambda count=count: count)
        fits.append(xglm.fit(x, y, "poisson", **options))
    assert len(passes) == 3 * by_arrays and 32 in kernels
    np.testing.assert_array_equal(*([fit.coef, fit.se] for fit in fits))
    np.testing.assert_allclose([fits[0].coef, fits[0].se], [wanted.coef, wanted.se], 1e-8, 1e-11)
    assert fits[0].deviance == pytest.approx(wanted.deviance, 1e-12)


@pytest.mark.parametrize("bits", [128, 512])
def test_other_widths_give_the_same_fits(bits, fresh, kernels, monkeypatch):
    """LLVM splits a vector that is too wide for this processor."""
    own = machine.host().vectors
    vectors = own._replace(bits=bits, registers=32, constraint=own.constraint if bits <= own.bits else "")
    monkeypatch.setattr(machine.Processor, "vectors", vectors)
    for dtype, error in ((np.float64, 1e-9), (np.float32, 1e-4)):
        x, y = counts(37, 70, dtype)
        got, wanted = (xglm.fit(x, y, "poisson", engine=engine) for engine in ("compiled", "arrays"))
        np.testing.assert_allclose(got.coef, wanted.coef, 0, error)
    assert kernels == [37, 37]


OTHERS = {  # With the number by which ELF knows each.
    "AVX-512": (machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx2,+avx512f"), 8, 62),
    "SSE2": (machine.Processor("x86_64-unknown-linux-gnu", "x86-64", ""), 2, 62),
    "AArch64": (machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), 2, 183),
}


@many_kernels
@pytest.mark.parametrize("name", OTHERS)
def test_other_processors_compile_both_methods_and_the_loops(name, fresh, monkeypatch):
    processor, lanes, number = OTHERS[name]
    compiled = []

    def for_both(program, steps, vectors, hasty, emit=launch.emit):
        source = emit(program, steps, processor.vectors, hasty)
        assert source.lanes == lanes * 64 // program.bits
        compiled.append(machine.object_code(source.text, processor))
        return emit(program, steps, vectors, hasty)

    monkeypatch.setattr(launch, "emit", for_both)
    x = np.random.default_rng(0).normal(size=(3, 90, 14))
    with pytest.warns(xglm.FitWarning):
        xglm.fit(x, x[..., 0] > 0, "binomial")  # They are separated.
    xglm.fit(*counts(3, 20, np.float32), "poisson")
    assert [int.from_bytes(code[18:20], "little") for code in compiled] == [number] * 3


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XGLM_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@posix
def test_the_cache_serves_a_later_process_unless_it_cannot_be_trusted(cache, fresh, monkeypatch):
    compiled, compile_ = [], machine.object_code
    monkeypatch.setattr(machine, "object_code", lambda *arguments: compiled.append(1) or compile_(*arguments))
    x, y = counts(3, 20)
    wanted = xglm.fit(x, y, engine="arrays").coef

    def compiles():
        fresh()
        compiled.clear()
        np.testing.assert_allclose(xglm.fit(x, y).coef, wanted)
        return bool(compiled)

    assert [compiles(), compiles()] == [True, False]
    file = next(file for file in cache.iterdir() if b"define" not in file.read_bytes())  # The other is the trace.
    assert [stat.S_IMODE(path.stat().st_mode) for path in (cache, file)] == [0o700, 0o600]
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        file.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]
    file.chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    cache.chmod(0o777)
    assert [compiles(), compiles()] == [True, True]
    cache.chmod(0o700)
    other = machine.host()._replace(features=machine.host().features + ",+cx16")
    monkeypatch.setattr(machine, "host", lambda: other)
    assert compiles()


def test_a_later_process_traces_again_only_what_may_have_changed(cache, fresh, monkeypatch):
    class Scaled(xglm.Link):
        def link(self, mu, xp):
            return mu / factor

        def inverse(self, eta, xp):
            return eta * factor

        def derivative(self, eta, xp):
            return xp.full_like(eta, factor)

    traced, trace = [], calls.trace
    monkeypatch.setattr(calls, "trace", lambda *arguments: traced.append(1) or trace(*arguments))
    monkeypatch.setattr("xglm_backends.IMPORTED", time.time())
    monkeypatch.setattr(memo, "_source_of", memo._source_of.__wrapped__)
    x, y = counts(3, 20)

    def traces(*model, **options):
        fresh()
        traced.clear()
        got, wanted = (xglm.fit(x, y, *model, **options, engine=engine) for engine in ("compiled", "arrays"))
        np.testing.assert_allclose([got.coef, got.se], [wanted.coef, wanted.se], 1e-6)
        return bool(traced)

    assert [traces(), traces(), traces(scale=2), traces(scale=3), traces(scale=2)] == [True, False, True, True, False]
    assert [traces(xglm.Tweedie(power)) for power in (1.5, 1.6, 1.5)] == [True, True, False]
    assert [traces("gamma", xglm.Power(power)) for power in (0.5, 0.25, 0.5)] == [True, True, False]
    for factor in (2.0, 3.0):  # noqa: B007
        assert traces(link=Scaled())
    monkeypatch.setattr("xglm_backends.IMPORTED", 0.0)  # The files have been changed since.
    assert traces()
    monkeypatch.setattr(memo, "_source_of", lambda package: b"another version")
    assert [traces(), traces()] == [True, False]


def test_a_cache_that_cannot_be_written_is_harmless(cache, monkeypatch):
    cache.write_text("a file in the folder's place")
    disk.write("key", b"code")
    assert disk.read("key") is None
    cache.unlink()
    disk.write("key", b"code")

    def read_only(*arguments, **options):
        raise PermissionError

    monkeypatch.setattr("tempfile.mkstemp", read_only)
    disk.write("other", b"code")
    assert [disk.read("key"), disk.read("other")] == [b"code", None]


def test_writers_at_the_same_time_leave_a_whole_file(cache):
    code = os.urandom(1_000_000)

    def write_and_read(_):
        disk.write("key", code)
        return disk.read("key")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, range(40))) == {code}
    assert len(list(cache.iterdir())) == 1


def test_the_cache_is_bounded_and_leaves_other_files_alone(cache):
    cache.mkdir(mode=0o700)
    (cache / "notes.txt").write_text("")
    for key in range(230):
        disk.write(str(key), b"code")
    assert len(list(cache.iterdir())) == 201
    assert (cache / "notes.txt").exists()
