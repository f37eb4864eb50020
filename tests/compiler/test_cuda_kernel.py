"""What can be proved of the CUDA kernel without a GPU."""

import json
import re
import subprocess
import sys
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cuda_double
import cupy_double
import xglm
from cases import sample
from libraries import Library, many_kernels, need, slow
from xglm import conformance
from xglm._execution import memory
from xglm_backends import backend_of
from xglm_backends.compiler.cache import calls
from xglm_backends.compiler.cuda import launch as launch_cuda
from xglm_backends.compiler.llvm import machine

device = Library("cupy-double")
FINISH = memory._safeguard_unfinished
TEAMS = [8, 16, 32, 64, 128, 256]


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """Kernels are new to each test, and run on the CPU."""
    monkeypatch.setattr(calls, "_kernel", lru_cache(calls._kernel.__wrapped__))
    monkeypatch.setattr(machine, "ptx_of", str.encode)
    monkeypatch.setenv("XGLM_ENGINE", "compiled")
    cuda_double.launches.clear()
    return cuda_double.launches


@pytest.fixture
def kernel_alone(monkeypatch):
    """Array code would else finish whatever a wrong kernel failed."""
    monkeypatch.setattr("xglm._execution.memory._safeguard_unfinished", None)


def on_device(data, dtype=float):
    return {name: device(values, dtype) for name, values in data.items()}


def agree(got, wanted, error=1e-9):
    for name in ("coef", "se", "deviance", "scale", "cov", "rank", "df_resid", "status", "diverging"):
        assert getattr(got, name).dtype == getattr(wanted, name).dtype
        device.close(getattr(got, name), getattr(wanted, name), error, error)


def by_arrays(data, *model, fit=xglm.fit, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xglm._execution.memory._safeguard_unfinished", FINISH)
        return fit(**data, **dict(zip(("family", "link"), model, strict=False)), **options, engine="arrays")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@slow
def test_every_size_of_team_and_rows_around_it(dtype, kernel_alone, launches, monkeypatch):
    for team in TEAMS:
        monkeypatch.setattr(launch_cuda, "team_size", lambda fits, rows, team=team: team)
        for rows in (5, team + 1, *([32 * team + 3] if team == 8 else [])):
            data = sample("gamma", batch=(5 if team < 32 else 2,), n=rows, p=1)
            wanted = by_arrays({name: values.astype(dtype) for name, values in data.items()}, "gamma", "sqrt")
            got = xglm.fit(**on_device(data, dtype), family="gamma", link="sqrt")
            agree(got, wanted, 1e-9 if dtype == "float64" else 1e-3)
    assert {block for _, (block,), _ in launches} == {32, 64, 128, 256}


def test_scans_strides_integers_and_broadcasts(kernel_alone, launches):
    data = sample("binomial", n=50)
    data["x"][3, 1] = data["y"][7] = np.nan  # Array code has another start, so its errors differ in the eighth digit.
    calls_ = np.random.default_rng(0).integers(-2, 3, (50, 6), dtype=np.int8)
    got = xglm.scan(**on_device(data), candidates=device(calls_, np.int8).mT, family="binomial", missing="drop")
    agree(got, by_arrays(data | {"candidates": calls_.T}, "binomial", fit=xglm.scan, missing="drop"), 1e-7)
    x, y = sample("poisson", batch=(3, 1))["x"], sample("poisson", batch=(1, 2), n=80)["y"]
    got = xglm.fit(device(x, np.float32)[..., ::-1], device(y)[..., ::2], "poisson", ridge=0.5)
    agree(got, by_arrays({"x": x.astype(np.float32)[..., ::-1], "y": y[..., ::2]}, "poisson", ridge=0.5))
    assert len(launches) == 2


@many_kernels
@pytest.mark.parametrize(("dtype", "only"), [("float64", ""), ("float32", "binomial")])
def test_the_kernel_conforms(dtype, only, launches, monkeypatch, capsys):
    monkeypatch.setattr(launch_cuda, "team_size", lambda fits, rows: 8)  # Larger ones are slow to imitate.
    monkeypatch.setattr(conformance, "named", lambda name: backend_of(device(0.0)))
    small = [model for model in conformance._models() if model.shape[0] == 4]  # The others are too wide, or too long.
    monkeypatch.setattr(conformance, "_models", lambda: small)
    arguments = ["--backend", "cupy", "--engine", "compiled", "--dtype", dtype, "--only", only]
    assert conformance.main(arguments) == 0, capsys.readouterr()
    assert len(launches) == int(re.search(r"of (\d+) cases", capsys.readouterr().out)[1])


@pytest.mark.parametrize("kind", ["designs", "responses", "scan"])
@pytest.mark.parametrize(("large", "most"), [(False, 5), (True, 12)])
def test_a_clean_batch_takes_a_handful_of_launches(kind, large, most, launches, monkeypatch):
    """A large input gets a checksum in the place of a copy."""
    monkeypatch.setattr("xglm._execution.source._MOST_COPIED", 90 if large else 2**20)
    monkeypatch.setattr(cupy_double.Device, "mem_info", (2**15, 2**33))  # A kernel needs no blocks.

    def cost(size):
        data = sample("poisson", batch=(size,))
        x, y = device(data["x"] if kind == "designs" else data["x"][0]), device(data["y"])
        arguments = x, y
        if kind == "scan":
            arguments = (x, device(np.random.default_rng(0).integers(3, size=(size, 40)), np.int8), y[0, :])
        cupy_double.counts.clear()
        launches.clear()
        (xglm.scan if kind == "scan" else xglm.fit)(*arguments, "poisson")
        return cupy_double.counts["launches"] + len(launches), cupy_double.counts["waits"]

    cost(3)  # The kernel is checked.
    for size in (30, 90):
        launched, waits = cost(size)
        assert launched <= most + 2 * (kind == "scan")  # A third input, and the look for a missing code.
        assert waits == 2


def test_few_fits_get_large_teams_and_very_long_ones_are_left_to_array_code(launches):
    assert [launch_cuda.team_size(fits, 100_000) for fits in (64, 256, 10_000)] == [256, 128, 32]
    assert [launch_cuda.team_size(10_000, rows) for rows in (8, 100, 200)] == [8, 16, 32]
    data = sample("poisson", n=40_000)
    agree(xglm.fit(**on_device(data), family="poisson"), by_arrays(data, "poisson"))
    assert not launches


def test_hard_members_and_a_deficient_shared_design_are_finished(launches):
    data = sample("poisson", batch=(20,))
    data["y"][3], data["x"][5, :, 1], data["y"][7, 2] = 0, data["x"][5, :, 0], -1
    with pytest.warns(xglm.FitWarning):
        for x in (data["x"], data["x"][5]):
            options = {"family": "poisson", "invalid": "flag"}
            agree(xglm.fit(**on_device(data | {"x": x}), **options), by_arrays(data | {"x": x}, **options), 1e-7)
    assert len(launches) == 2


FAULTS = {
    "is refused by the driver": lambda text: "no program",
    "skips a shuffle": lambda text: text.replace("@llvm.cttz.i64(i64 %", "@llvm.cttz.i64(i64 4, i1 false) ; %"),
    "has a wrong constant": lambda text: text.replace("0x3fe0000000000000", "0x3fe0200000000000"),
    "writes nothing": lambda text: re.sub(r"icmp slt i64 (%\w+), %fits", r"icmp slt i64 \1, 0", text),
    "leaves out the last fit": lambda text: re.sub(r"icmp slt i64 (%\w+), %fits", r"icmp slt i64 \1, 5", text),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_kernel_gives_one_warning_and_no_wrong_number(fault, monkeypatch):
    monkeypatch.setattr(machine, "ptx_of", lambda text: FAULTS[fault](text).encode())
    monkeypatch.setattr(cupy_double, "leftovers", 0 if fault == "leaves out the last fit" else 0xFF)
    data = sample("poisson", batch=(6,))
    with pytest.warns(RuntimeWarning, match="(?s)CUDA kernel .* array code runs instead"):
        agree(xglm.fit(**on_device(data), family="poisson"), by_arrays(data, "poisson"))
    agree(xglm.fit(**on_device(data), family="poisson"), by_arrays(data, "poisson"))


def test_the_report_loads_no_pandas():
    """The README's command for it installs none."""
    code, benchmarks = "import gpu, sys; print('pandas' in sys.modules)", Path(__file__).parents[2] / "benchmarks"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=benchmarks, text=True) == "False\n"


@many_kernels
def test_the_report_runs_from_end_to_end(monkeypatch, capsys):
    monkeypatch.syspath_prepend(str(Path(__file__).parents[2] / "benchmarks"))
    gpu = __import__("gpu")
    monkeypatch.setattr(launch_cuda, "team_size", lambda fits, rows: 8)
    monkeypatch.setitem(sys.modules, "cupy", cupy_double.cupy)
    monkeypatch.setattr(gpu, "describe", lambda cupy: None)
    monkeypatch.setattr(gpu, "medians", lambda runs, rounds: dict.fromkeys(runs, 1.0))
    monkeypatch.setattr(gpu, "SIZES", {"designs": 2, "genes": 20})
    monkeypatch.setattr(conformance, "named", lambda name: backend_of(device(0.0)))
    assert gpu.main(["--only", "gaussian identity"]) == 0
    report = capsys.readouterr().out
    assert report.count("0 of 5 cases failed") == 4
    assert "| genes |" in report


def program_of(columns, dtype, monkeypatch, **options):
    """The IR and the launch of a fit, which is not run."""
    found = {}

    class Recorded(BaseException):
        pass

    def record(*launch):
        found["launch"] = launch
        raise Recorded

    module = SimpleNamespace(load=lambda code: found.update(text=code.decode()), get_function=lambda name: record)
    monkeypatch.setattr(cuda_double, "Module", lambda: module)
    data = sample(options["family"], batch=(3,), p=columns)
    with pytest.raises(Recorded):
        xglm.fit(**on_device(data, dtype), **options)
    return found["text"], found["launch"]


ASSEMBLED = {
    "logit": (8, "float64", {"family": "binomial"}),
    "probit, with missing rows": (8, "float64", {"family": "binomial", "link": "probit", "missing": "drop"}),
    "gamma, with ridge": (8, "float32", {"family": "gamma", "link": "log", "ridge": 1.0}),
    "Firth": (8, "float64", {"family": "poisson", "firth": True}),
    "theta": (8, "float64", {"family": "negative_binomial"}),
    "the widest": (12, "float64", {"family": "poisson"}),
}


ONLY_FOR = {"Firth": ["sm_80"], "theta": ["sm_90"], "the widest": ["sm_80"]}  # These take long.


@pytest.mark.parametrize("name", ASSEMBLED)
def test_the_assembler_accepts_it_and_needs_no_spills_up_to_8_coefficients(name, monkeypatch, tmp_path):
    assembler = Path(need("nvidia.cuda_nvcc").__path__[0], "bin", "ptxas")
    size, dtype, options = ASSEMBLED[name]
    text, _ = program_of(size - 1, dtype, monkeypatch, **options)
    (tmp_path / "kernel.ptx").write_bytes(machine.object_code(text, machine.NVIDIA))
    for architecture in ONLY_FOR.get(name, ("sm_80", "sm_90")):
        command = [assembler, "-v", "-arch", architecture, "kernel.ptx", "-o", "kernel.cubin"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert size > 8 or " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in result.stderr


def test_real_cupy_hands_the_driver_what_the_kernel_expects(monkeypatch, tmp_path):
    need("cupy")
    text, (grid, block, arguments) = program_of(2, "float64", monkeypatch, family="poisson")
    ptx = machine.object_code(text, machine.NVIDIA)
    assert re.findall(rb"\.param \.[ub](\d+)", ptx) == [b"64"] * len(arguments)
    assert {type(argument) for argument in arguments} == {np.int64}
    (tmp_path / "kernel.ptx").write_bytes(ptx)
    script = Path(__file__).parents[1] / "support" / "cupy_driver.py"
    launch = json.dumps([grid, block, list(map(int, arguments))])
    seen = json.loads(subprocess.check_output([sys.executable, script, tmp_path / "kernel.ptx", launch]))
    assert seen == {
        "image": ptx.decode(),
        "name": "kernel",
        "sizes": [*grid, 1, 1, *block, 1, 1, 0],
        "on the current stream": True,
        "arguments": list(map(int, arguments)),
    }
