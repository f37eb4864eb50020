"""What can be proved of the CUDA kernel without a GPU."""

import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cuda_threads
import cupy_double
import ptx
import xglm
from cases import sample
from libraries import Library, many_kernels, need, slow
from xglm import conformance
from xglm._execution import memory
from xglm_backends import backend_of
from xglm_backends.compiler.cuda import launch as launch_cuda
from xglm_backends.compiler.cuda.teams import TEAMS, team_size
from xglm_backends.compiler.llvm import machine

device = Library("cupy-double")
FINISH = memory.finish_hard_fits


@pytest.fixture(autouse=True)
def launches(driver):
    """No kernel may touch memory outside the arrays that it was given."""
    cupy_double.shown.clear()
    driver.allowed = cupy_double.shown
    return driver.launches


@pytest.fixture
def kernel_alone(monkeypatch):
    """Array code would else finish whatever a wrong kernel failed."""
    monkeypatch.setattr(memory, "finish_hard_fits", lambda spec, plan, data, solution, hard=None: solution)


def use_team(team, monkeypatch):
    monkeypatch.setattr(launch_cuda, "team_size", lambda *_: team)


def on_device(data, dtype=float):
    return {name: device(values, dtype) for name, values in data.items()}


def agree(got, wanted, error=1e-9):
    for name in ("coef", "se", "deviance", "scale", "cov", "rank", "df_resid", "status", "diverging"):
        assert getattr(got, name).dtype == getattr(wanted, name).dtype
        device.close(getattr(got, name), getattr(wanted, name), error, error)


def by_arrays(data, *model, fit=xglm.fit, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "finish_hard_fits", FINISH)
        return fit(**data, **dict(zip(("family", "link"), model, strict=False)), **options, engine="arrays")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("threads", ["in step", pytest.param("racing", marks=slow)])
def test_every_size_of_team_and_rows_around_it(threads, dtype, kernel_alone, driver, monkeypatch):
    if threads == "racing":
        monkeypatch.setattr(machine, "ptx_of", str.encode)
        driver.load = cuda_threads.Module
    for team in TEAMS:
        use_team(team, monkeypatch)
        for rows in (5, team + 1, *([32 * team + 3] if team == 8 else [])):
            data = sample("gamma", batch=(5 if team < 32 else 2,), n=rows, p=1)
            wanted = by_arrays({name: values.astype(dtype) for name, values in data.items()}, "gamma", "sqrt")
            got = xglm.fit(**on_device(data, dtype), family="gamma", link="sqrt")
            agree(got, wanted, 1e-9 if dtype == "float64" else 1e-3)
    assert {launch.threads for launch in driver.launches} == {32, 64, 128, 256}


@slow
def test_float32_keeps_its_digits_in_long_sums_without_any_float64(kernel_alone, monkeypatch):
    """Each thread has 2,048 equal terms, whose plain sum would be off in the fifth digit."""
    use_team(8, monkeypatch)
    ptx.issued.clear()
    y = np.float32(np.arange(2**14) % 2 * 2 + 0.1)
    fit = xglm.fit(device(np.empty((2**14, 0)), np.float32), device(y, np.float32), weights=device(0 * y + 0.1, "f4"))
    device.close(fit.deviance, np.float64(np.float32(0.1)) * np.var(np.float64(y)) * 2**14, 5e-7)
    assert ptx.issued["fma.rn.f32"] and not [op for op in ptx.issued if "f64" in op]


def test_scans_strides_integers_and_broadcasts(kernel_alone, launches):
    data = sample("binomial", n=50)
    data["x"][3, 1] = data["y"][7] = np.nan  # Array code has another start, so its errors differ in the eighth digit.
    calls_ = np.random.default_rng(0).integers(-2, 3, (50, 6), dtype=np.int8)
    got = xglm.scan(**on_device(data), candidates=device(calls_, np.int8).mT, family="binomial", missing="drop")
    agree(got, by_arrays(data | {"candidates": calls_.T}, "binomial", fit=xglm.scan, missing="drop"), 1e-7)
    x, y = sample("poisson", batch=(3, 1))["x"], sample("poisson", batch=(1, 2), n=80)["y"]
    got = xglm.fit(device(x, np.float32)[..., ::-1], device(y)[..., ::2], "poisson", ridge=0.5)
    agree(got, by_arrays({"x": x.astype(np.float32)[..., ::-1], "y": y[..., ::2]}, "poisson", ridge=0.5))
    assert len(launches) == 3  # A scan first fits its covariates alone.


@many_kernels
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_kernel_conforms(dtype, launches, monkeypatch, capsys):
    """The five cases of a model take the sizes of team in turn, and the next model goes on from there."""
    monkeypatch.setattr(launch_cuda, "team_size", lambda *_: TEAMS[len(launches) % len(TEAMS)])
    monkeypatch.setattr(conformance, "named", lambda name: backend_of(device(0.0)))
    small = [model for model in conformance._models() if model.shape[0] == 4]  # The others are too wide, or too long.
    monkeypatch.setattr(conformance, "_models", lambda: small)
    assert conformance.main(["--backend", "cupy", "--engine", "compiled", "--dtype", dtype]) == 0, capsys.readouterr()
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
        assert launched <= most + 6 * (kind == "scan")  # A third input, the look for a missing code, and the start.
        assert waits == 2


@pytest.mark.parametrize(("fits", "rows"), [(10**6, 200), (10**4, 8), (1000, 200), (100, 200), (64, 600)])
def test_the_chosen_team_issues_nearly_the_fewest_instructions(fits, rows, kernel_alone, monkeypatch):
    """The card takes 32,768 threads at a time, and each turn lasts as long as one warp's instructions."""
    data, counted, turns = on_device(sample("binomial", batch=(1,), n=rows, p=5)), [], {}
    for team in TEAMS:
        monkeypatch.setattr(launch_cuda, "team_size", lambda own, *_, team=team: counted.append(own) or team)
        ptx.issued.clear()
        xglm.fit(**data, family="binomial")
        turns[team] = ptx.issued.total() / max(team / 32, 1) * max(fits * team / 2**15, 1)
    assert turns[team_size(counted[0], fits, rows)] <= 1.15 * min(turns.values())


def test_a_few_very_long_fits_are_left_to_array_code(launches):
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
    "skips a shuffle": lambda text: re.sub(r"shfl\S+\s+(%\w+, %\w+),.*;", r"mov.b32 \1;", text),
    "has a wrong constant": lambda text: text.replace("0d3FE0000000000000", "0d3FE0200000000000"),
    "writes nothing": lambda text: re.sub(r"st\.global.*;", "", text),
    "leaves out the last fit": lambda text: re.sub(r"ld\S+\s+(%\w+), \[kernel_param_0\]", r"mov.b64 \1, 5", text),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_kernel_gives_one_warning_and_no_wrong_number(fault, monkeypatch):
    right = machine.ptx_of
    monkeypatch.setattr(machine, "ptx_of", lambda text: FAULTS[fault](right(text).decode()).encode())
    monkeypatch.setattr(cupy_double, "leftovers", 0 if fault == "leaves out the last fit" else 0xFF)
    data = sample("poisson", batch=(6,))
    cause = "CUDA_ERROR_INVALID_PTX ptxas fatal" if fault == "is refused by the driver" else "disagrees"
    with pytest.warns(RuntimeWarning, match=f"CUDA kernel .*{cause}.* array code runs instead"):
        agree(xglm.fit(**on_device(data), family="poisson"), by_arrays(data, "poisson"))
    agree(xglm.fit(**on_device(data), family="poisson"), by_arrays(data, "poisson"))


def ptx_of(columns, dtype, driver, **options):
    """That of a fit, which is not run."""

    def record(text):
        found.append(text)
        return SimpleNamespace(name="kernel", parameters=0, launch=lambda *_: None)

    found, driver.load = [], record
    with pytest.raises(RuntimeWarning):
        xglm.fit(**on_device(sample(options["family"], batch=(3,), p=columns), dtype), **options)
    return found[0]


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
def test_the_assembler_accepts_it_and_needs_no_spills_up_to_8_coefficients(name, driver, tmp_path):
    assembler = Path(need("nvidia.cuda_nvcc").__path__[0], "bin", "ptxas")
    size, dtype, options = ASSEMBLED[name]
    (tmp_path / "kernel.ptx").write_text(ptx_of(size - 1, dtype, driver, **options))
    for architecture in ONLY_FOR.get(name, ("sm_80", "sm_90")):
        command = [assembler, "-v", "-arch", architecture, "kernel.ptx", "-o", "kernel.cubin"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        assert size > 8 or " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in result.stderr
