"""Fits by generated kernels. Array code, which the other tests hold to published values, gives the answers."""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest

import xglm
from cases import sample
from libraries import Library, many_kernels
from xglm._execution import slices
from xglm._irls.convergence import with_abandoned
from xglm_backends import named

FIGURES = ("coef", "se", "deviance", "scale", "cov", "df_resid", "rank", "status", "diverging")


def agree(fit, *arguments, rtol=1e-7, **options):
    """The fit by the default engine, once it is seen to equal that by array code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        got, wanted = fit(*arguments, **options), fit(*arguments, **options, engine="arrays")
    for name in FIGURES:
        assert getattr(got, name).dtype == getattr(wanted, name).dtype
        np.testing.assert_allclose(getattr(got, name), getattr(wanted, name), rtol, rtol / 10, err_msg=name)
    return got


@pytest.fixture
def kernels_alone(kernels, monkeypatch):
    """A wrong kernel would else go unseen, if array code took over the fits that it failed."""
    monkeypatch.setattr("xglm._execution.kernels.with_abandoned", finishing)
    return kernels


def finishing(*arguments):
    solution = with_abandoned(*arguments)
    assert not (solution.estimates.status & int(xglm.Status.NOT_CONVERGED)).any()
    return solution


MODELS = {
    "trials, weights and an offset": ("binomial", {"link": "probit"}),
    "ridge": ("gamma", {"link": "log", "ridge": np.linspace(0, 5, 21)[:, None]}),
    "a known theta": ("negative_binomial", {"family": xglm.NegativeBinomial(np.linspace(1, 9, 21))}),
    "an estimated theta": ("negative_binomial", {}),
    "Firth": ("poisson", {"firth": True}),
    "a start, and no intercept": ("gaussian", {"start": [1, 1], "intercept": False}),
}


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=many_kernels)])
@pytest.mark.parametrize("name", MODELS)
def test_models(name, shared, kernels_alone):
    family, options = MODELS[name]
    data = sample(family, batch=(21,), n=90)
    agree(xglm.fit, **data | {"x": data["x"][0] if shared else data["x"] + [0, 20], "family": family} | options)
    assert kernels_alone == [21]


def test_a_scan_of_int8_candidates_with_missing_rows(kernels_alone):
    data = sample("binomial", n=150)
    data["x"][3, 1] = data["y"][7] = np.nan
    candidates = np.random.default_rng(0).integers(-1, 3, (150, 19), dtype=np.int8).T
    agree(xglm.scan, data.pop("x"), candidates, family="binomial", missing="drop", **data)
    assert kernels_alone[-1] == 19


@pytest.mark.parametrize("dtype", ["bool", "uint8", ">i4", "int64", "float16", "float32"])
def test_inputs_of_any_type_and_layout(dtype, kernels_alone):
    rng = np.random.default_rng(0)
    y = rng.integers(-100, 100, (18, 160)) * rng.integers(2, size=(18, 160))
    agree(xglm.fit, rng.normal(size=(2, 80, 18)).T[::-1], y.astype(dtype)[:, ::2])


def test_float32(kernels_alone):
    data = sample("poisson", batch=(35,), n=300)
    narrow = xglm.fit(**{name: a.astype(np.float32) for name, a in data.items()}, family="poisson")
    wide = xglm.fit(**data, family="poisson", engine="arrays")
    assert narrow.coef.dtype == np.float32
    np.testing.assert_array_less(np.abs(narrow.coef - wide.coef), 0.01 * wide.se)
    np.testing.assert_allclose(narrow.deviance, wide.deviance, 1e-5)


def test_hard_and_bad_fits_get_their_statuses_and_harm_no_neighbour(kernels):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(24, 30, 2)), 1.0 * rng.poisson(3, (24, 30))
    x[:, :, 0] = np.arange(30) < 10
    clean = xglm.fit(x, y, "poisson")
    y[1], y[2, :10], y[5, 3], y[6, 29], x[9, :, 1], x[10, 4, 1], x[13, 4, 1] = 0, 0, np.nan, -1, x[9, :, 0], np.inf, 1e7
    x[14, :, 1] = x[14, :, 0] + 1e-7 * x[14, :, 1]  # It needs Householder QR, so the kernel abandons it.
    fit = agree(xglm.fit, x, y, "poisson", invalid="flag", rtol=1e-5)
    assert np.flatnonzero(fit.has(xglm.Status.SEPARATED)).tolist() == [1, 2]
    assert np.flatnonzero(fit.has(xglm.Status.INVALID_DATA)).tolist() == [5, 6, 10]
    others = np.setdiff1d(range(24), [1, 2, 5, 6, 9, 10, 13, 14])
    np.testing.assert_array_equal(fit.coef[others], clean.coef[others])


@pytest.mark.parametrize("level", [1.0, 15.0, 100.0])
def test_huge_counts_and_a_far_column_cost_no_digits(level, kernels):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=90), 1.7e9 + rng.uniform(0, 100, 90)])
    y = np.round(np.exp(level + 0.3 * x[:, 0]) * rng.gamma(9, 1 / 9, (35, 90)))
    y[3], y[4, 7] = 0, -1
    fit = agree(xglm.fit, x, y, "quasipoisson", invalid="flag", rtol=1e-6)
    assert kernels[0] == 35
    assert np.flatnonzero(fit.status).tolist() == [3, 4]


def test_a_kernel_proves_separation(kernels):
    y = 1.0 * np.random.default_rng(0).poisson(5, (40, 8))
    y[::2, :4] = 0
    with mock.patch("xglm._execution.kernels.with_abandoned", wraps=with_abandoned) as results:
        fit = agree(xglm.fit, np.arange(8) < 4, y, "poisson")
    assert with_abandoned(*results.call_args.args).estimates.status.tolist() == [xglm.Status.SEPARATED] * 20
    assert fit.diverging.tolist() == [[False, True], [False, False]] * 20
    assert kernels == [40, 20]


@pytest.mark.parametrize("rows", [16_000, 16_007])
def test_a_tall_fit(rows, kernels):
    data = sample("binomial", n=rows, p=12)
    data["x"][:, 0] += 100
    with mock.patch("xglm_backends.numpy.backend.NumpyBackend.slice_elements", return_value=5000):
        agree(xglm.fit, **data, family="binomial")
        assert 96 in kernels  # Runs of rows.
        data["x"][rows - 1, 3] = np.nan
        with pytest.raises(xglm.InputError, match=f"{rows - 1}"):
            xglm.fit(**data, family="binomial")


@many_kernels
@pytest.mark.parametrize("name", ["a start, and no intercept", "an estimated theta", "Firth"])
def test_models_on_wide_rows(name, kernels):
    family, options = MODELS[name]
    data = sample(family, n=2100, p=18)
    options = options | ({"start": np.zeros(18)} if "start" in options else {})
    data["x"][:, 0] += 100
    data["x"][7, 3] = data["y"][2099] = np.nan
    with mock.patch("xglm_backends.numpy.backend.NumpyBackend.slice_elements", return_value=20_000):
        agree(xglm.fit, **data, family=family, missing="drop", **options)
    assert 32 in kernels


def test_the_exact_curvature_of_firths_penalty_is_left_to_array_code(kernels, monkeypatch):
    from xglm_backends.compiler.cpu import launch

    sizes, plan = [], launch.plan
    monkeypatch.setattr(
        launch,
        "plan",
        lambda outputs, stores: sizes.append(sum(node.size for node in outputs)) or plan(outputs, stores),
    )
    rng = np.random.default_rng(0)
    x, y = np.column_stack([rng.normal(size=(2048, 5)), np.arange(2048) < 9]), rng.random(2048) < 0.3
    fit = agree(xglm.fit_chunks, [(x, y & (x[:, -1] == 0))], "binomial", firth=True)
    assert fit.n_iter > 3 and max(sizes) < 7**3


@pytest.mark.parametrize("rows", [5, 1023, 1024, 1025, 2047, 2048, 70_000, 1_000_003])
@pytest.mark.parametrize("longest", [16, 200, 5243])
def test_runs_take_every_row_once(rows, longest):
    parts = slices._in_runs(rows, longest)
    assert np.concatenate([np.arange(rows)[part] for part, _ in parts]).tolist() == list(range(rows))
    assert all((part.stop - part.start) % runs == 0 and runs <= 256 for part, runs in parts)
    assert sum(part.stop - part.start for part, runs in parts if runs == 1) <= max(1023, rows // 64)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_most_candidates_of_a_scan_need_at_most_two_gram_matrices(family, kernels):
    rng = np.random.default_rng(3)
    x, candidates = rng.normal(size=(5000, 3)), rng.binomial(2, 0.3, (100, 5000)).astype(np.int8)
    candidates[:8] = rng.random((8, 5000)) < np.geomspace(4e-4, 0.02, 8)[:, None]  # Rare, and half of them strong.
    eta = x @ [0.8, -0.6, 0.3] + [2, -2, 1, -1] @ candidates[1:8:2]
    y = rng.random(5000) < 1 / (1 + np.exp(-eta)) if family == "binomial" else rng.poisson(np.exp(eta / 2))
    fit = agree(xglm.scan, x, candidates, y, family, rtol=1e-5)
    assert np.mean(fit.n_iter[8:] <= 2) > 0.95


def test_blocks_fill_the_lanes_and_none_is_of_one_fit():
    """A single fit would be compiled anew, as if all its arrays were shared."""
    for count in (17, 33, 401, 4000):
        lengths = []
        named("numpy").map(lambda part, seen=lengths: seen.append(part.stop - part.start) or np.ones(1), count, 20)
        assert sum(lengths) == count and min(lengths) >= 16 and sum(length % 16 > 0 for length in lengths) <= 1


@pytest.mark.parametrize("batch", [(), pytest.param((16,), marks=many_kernels)])
def test_chunks(batch, kernels):
    data = sample("poisson", n=4096, batch=batch)
    x = data["x"][0] if batch else data["x"]
    chunks = [(x[part], data["y"][..., part]) for part in (slice(2048), slice(2048, None))]
    fit = agree(xglm.fit_chunks, chunks, "poisson")
    np.testing.assert_allclose(fit.null_deviance, xglm.fit(x, data["y"], "poisson", engine="arrays").null_deviance)
    assert kernels


class Softplus(xglm.Link):
    def __init__(self, height=1.0):
        self.height = height

    def link(self, mu, xp):
        return xp.log(xp.expm1(mu / self.height))

    def inverse(self, eta, xp):
        return self.height * xp.logaddexp(eta, xp.zeros_like(eta))

    def derivative(self, eta, xp):
        return self.height / (1 + xp.exp(-eta))


def test_a_link_of_ones_own_compiles_and_is_traced_again_when_it_changes(kernels_alone):
    data, link = sample("poisson", batch=(5,)), Softplus()
    data = {"x": data["x"], "y": data["y"], "family": "poisson", "link": link}
    first = agree(xglm.fit, **data)
    link.height = 2.0
    assert np.all(agree(xglm.fit, **data).coef[:, 0] < first.coef[:, 0] * 0.6)
    assert kernels_alone == [5, 5]


UNTRACEABLE = {
    "NumPy's own function": lambda eta, xp: np.log1p(np.exp(eta)),
    "a branch in Python": lambda eta, xp: xp.log1p(xp.exp(eta)) if xp.all(eta < 700) else eta,
    "a function that kernels lack": lambda eta, xp: xp.log2(1 + xp.exp(eta)) * np.log(2),
    "one of the rows": lambda eta, xp: xp.log1p(xp.exp(eta)) + (0 * eta[:, :1] if eta.ndim == 2 else 0),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_a_link_that_cannot_be_traced_runs_as_array_code(name, kernels, caplog):
    link = type("Own", (Softplus,), {"inverse": staticmethod(UNTRACEABLE[name])})()
    assert agree(xglm.fit, **sample("poisson", batch=(5,)), family="poisson", link=link).converged.all()
    assert not kernels
    assert "No kernel" in caplog.text
    caplog.clear()


def through_another_name(eta, xp):
    same = mu = xp.exp(eta)
    same *= 2
    return mu


@pytest.mark.parametrize(
    ("doubled", "compiles"),
    [
        (through_another_name, False),
        (lambda eta, xp: 2 * xp.exp(eta) * ((eta > -50) + (eta > -60)), False),
        (lambda eta, xp: xp.where(xp.isinf(eta), 0.0, 2 * xp.exp(+xp.clip(xp.clip(eta, -30, None), max=30))), True),
    ],
)
def test_a_link_means_what_it_does_in_numpy(doubled, compiles, kernels, caplog):
    class Doubled(xglm.Link):
        mean_range = (0, np.inf)

        def link(self, mu, xp):
            return xp.log(mu / 2)

        def inverse(self, eta, xp):
            return doubled(eta, xp)

        derivative = inverse

    data = sample("poisson", batch=(5,))
    wanted = xglm.fit(**data, family="poisson", engine="arrays").coef - [np.log(2), 0, 0]
    np.testing.assert_allclose(xglm.fit(**data, family="poisson", link=Doubled()).coef, wanted, 1e-8)
    assert bool(kernels) == compiles
    caplog.clear()


def test_auto_compiles_only_a_large_job(kernels, monkeypatch):
    monkeypatch.delenv("XGLM_ENGINE")
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=500), rng.poisson(3, (5000, 500))
    xglm.fit(x, y, "poisson", engine="arrays")
    assert not kernels
    xglm.fit(x, y, "poisson")
    assert sum(kernels) == 5000
    xglm.fit(x, y[:500], "poisson")  # Although the kernel is at hand.
    monkeypatch.setenv("XGLM_ENGINE", "arrays")
    xglm.fit(x, y, "poisson")
    assert sum(kernels) == 5000


def test_progress_counts_every_fit_and_an_interrupt_ends_the_call(kernels, capsys, monkeypatch):
    pytest.importorskip("tqdm")
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=500), rng.poisson(3, (5000, 500))
    xglm.fit(x, y, "poisson", progress=True)
    assert "5000/5000" in capsys.readouterr().err
    blocks = len(kernels)
    monkeypatch.setattr("xglm._progress.advance", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        xglm.fit(x, y, "poisson")
    assert len(kernels) < 2 * blocks


def test_a_wrong_engine(monkeypatch):
    with pytest.raises(xglm.InputError, match="engine is 'fast', but must be one of"):
        xglm.fit([1, 2, 3], [1, 2, 4], engine="fast")
    monkeypatch.setenv("XGLM_ENGINE", "fast")
    with pytest.raises(xglm.InputError, match="XGLM_ENGINE is 'fast'"):
        xglm.fit([1, 2, 3], [1, 2, 4])


def test_a_library_without_kernels():
    with pytest.raises(xglm.InputError, match="no kernels for array_api_strict arrays"):
        xglm.fit(Library("strict")([1, 2, 3]), [1, 2, 4], engine="compiled")


def test_without_the_extra(monkeypatch):
    from xglm_backends.compiler.llvm import machine

    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    for name in ("_llvm", "missing_compiler"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    monkeypatch.setattr(type(named("numpy")), "kernel", mock.Mock(side_effect=AssertionError))
    rng = np.random.default_rng(0)
    assert xglm.fit(rng.normal(size=500), rng.normal(size=(5000, 500))).converged.all()
    with pytest.raises(ImportError, match=r"llvmlite.*'fast' extra"):
        xglm.fit([1, 2, 3], [1, 2, 4], engine="compiled")
