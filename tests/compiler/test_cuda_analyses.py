"""Hard fits and whole analyses stay on the card. Their kernels run as PTX, and are compared with NumPy's array code."""

import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import cupy_double
import ptx
import xglm
from campaign.cases import make_case
from campaign.judge import ERRORS, FALSE_ALARMS, judge
from campaign.run import reported
from launches import cost, on_card
from libraries import Library, many_kernels, need
from xglm._execution import memory
from xglm_backends.compiler.cuda import launch
from xglm_backends.compiler.cuda.driver import HASTY_LEVEL
from xglm_backends.compiler.llvm import machine

pytestmark = pytest.mark.filterwarnings("ignore::xglm.FitWarning")
device = Library("cupy-double")
GROUPS = np.repeat([0.0, 1.0], 3)


@pytest.fixture(autouse=True)
def as_if_large(driver, monkeypatch):
    """No hard fit goes to the host, and no kernel may touch memory outside its arrays."""
    monkeypatch.setattr("xglm._execution.plan._MOST_WORK_ON_HOST", 0)
    cupy_double.shown.clear()
    driver.allowed = cupy_double.shown


def genes(count=8):
    """The first has no counts, and the second has none in one group."""
    y = np.random.default_rng(0).negative_binomial(5, 0.2, (count, 6))
    y[0], y[1, :3] = 0, 0
    return y


def warm(driver, call):
    call()  # The kernels are checked.
    return cost(driver, call)


def by_arrays(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("XGLM_ENGINE", "arrays")
        return call()


@pytest.mark.parametrize(("team", "dtype"), [(8, "float64"), pytest.param(64, "float32", marks=many_kernels)])
def test_a_kernel_finishes_separated_and_deficient_fits(team, dtype, driver, monkeypatch):
    x, y = np.tile(GROUPS[:, None], (8, 1, 1)).astype(dtype), genes()
    x[2] = 1
    wanted = xglm.fit(x, y, "poisson", engine="arrays")
    monkeypatch.setattr(launch, "team_size", lambda *_: team)
    monkeypatch.setattr(memory, "_safeguard_unfinished", None)  # Array code would finish whatever the kernel failed.
    launches, waits, got = warm(driver, partial(xglm.fit, on_card(x), on_card(y), "poisson"))
    assert len(driver.launches) == 2 and launches < 120 and waits <= 5
    assert wanted.diverging[:2].sum() == 4 and wanted.rank[2] == 1
    for name in ("status", "rank", "diverging", "se", "deviance", "fitted"):
        error = 1e-8 if dtype == "float64" else 1e-4
        device.close(getattr(got, name), getattr(wanted, name), error, error)


@many_kernels
@pytest.mark.parametrize(("seed", "path"), [(36, "designs"), (14, "scan"), (25, "responses")])
def test_a_slice_of_the_campaign(seed, path, driver):
    case = make_case(seed, path=path, fits=24)
    assert not set(judge(case, reported(case, on_card))) & {*ERRORS, *FALSE_ALARMS}
    assert len(driver.launches) == 2


@many_kernels
def test_dispersions(driver, monkeypatch):
    wanted = by_arrays(partial(xglm.estimate_dispersion, GROUPS, genes()), monkeypatch)
    launches, waits, got = warm(driver, partial(xglm.estimate_dispersion, on_card(GROUPS), on_card(genes())))
    assert launches < 500 and waits <= 15
    for own, right in zip(got, wanted, strict=True):
        np.testing.assert_allclose(1 / device.host(own), 1 / right, 1e-4, 1e-8)


def variants():
    """No case carries the first two, and the third is the same in everybody."""
    rng = np.random.default_rng(1)
    x, y, doses = rng.normal(size=(80, 1)), rng.random(80) < 0.4, rng.binomial(2, 0.3, (6, 80)).astype(np.int8)
    doses[:2], doses[2], doses[3, :4] = ~y & (rng.random((2, 80)) < 0.1), 1, -9
    return x, doses, y


def associate(*arrays):
    return xglm.associate(*arrays, "binomial", firth="fallback", missing_code=-9, missing="drop")


@many_kernels
def test_variants_with_firths_fallback(driver, monkeypatch):
    wanted = by_arrays(partial(associate, *variants()), monkeypatch)
    launches, waits, got = warm(driver, partial(associate, *map(on_card, variants())))
    assert wanted.firth.tolist() == [True, True, False, False, False, False]
    assert launches < 500 and waits <= 8
    for name in ("coef", "se", "log_p_value", "count", "status", "firth"):
        device.close(getattr(got, name), getattr(wanted, name), 1e-5, 1e-5)


@many_kernels
def test_a_wrong_kernel_for_sums_gives_a_warning_and_no_wrong_number(driver, monkeypatch):
    """Only a kernel with no loop of steps has so few outputs. Its constant ½ is changed."""

    def spoilt(text):
        return right(text) if "%output2" in text else right(text).replace(b"0dBFE00000000", b"0dBFE20000000")

    right, wanted = machine.ptx_of, by_arrays(partial(xglm.estimate_dispersion, GROUPS, genes()[2:]), monkeypatch)
    monkeypatch.setattr(machine, "ptx_of", spoilt)
    with pytest.warns(RuntimeWarning, match="CUDA kernel disagrees"):
        got = xglm.estimate_dispersion(on_card(GROUPS), on_card(genes()[2:]))
    np.testing.assert_allclose(1 / device.host(got.own), 1 / wanted.own, 1e-4, 1e-8)


def test_the_assembler_accepts_the_kernel_for_hard_fits(driver, tmp_path):
    assembler, texts = Path(need("nvidia.cuda_nvcc").__path__[0], "bin", "ptxas"), []
    driver.load = lambda text: texts.append(text) or ptx.Module(text)
    xglm.fit(on_card(GROUPS), on_card(genes()), "poisson")
    (tmp_path / "hard.ptx").write_text(texts[1])
    subprocess.run([assembler, f"-O{HASTY_LEVEL}", "-arch", "sm_90", "hard.ptx"], cwd=tmp_path, check=True)


def test_a_deviance_that_is_all_rounding_rejects_no_kernel(driver):
    x = np.random.default_rng(0).normal(size=(8, 12, 2))
    got = xglm.fit(on_card(x), on_card(1e14 * (1 + 0.3 * x[..., 0])))
    device.close(got.coef, np.tile([1e14, 3e13, 0], (8, 1)), 0, 100)
    assert driver.launches


def test_a_deficient_shared_design_takes_few_launches_and_waits(driver):
    x = np.column_stack([GROUPS, GROUPS])
    launches, waits, got = warm(driver, partial(xglm.fit, on_card(x), on_card(genes()[2:]), "poisson"))
    device.close(got.coef, xglm.fit(x, genes()[2:], "poisson", engine="arrays").coef, 1e-8, 1e-8)
    assert launches < 120 and waits < 20
