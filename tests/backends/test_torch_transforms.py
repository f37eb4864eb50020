"""A fit under `torch.func` and `torch.compile`. The answers are those of the plain batched call."""

import numpy as np
import pytest

import xglm
from cases import sample
from libraries import need
from outcomes import quietly

pytestmark = [  # PyTorch's own code gives these.
    pytest.mark.filterwarnings("ignore:`torch.jit.script:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf"),
]


@pytest.fixture
def torch():
    return need("torch")


def tensors(torch, family, **options):
    return {name: torch.tensor(values) for name, values in sample(family, **options).items()}


def test_tensors_reach_the_kernels_without_a_copy(torch, kernels, monkeypatch):
    from xglm_backends.compiler.cpu import launch

    data, seen, call = tensors(torch, "poisson", batch=(5,)), set(), launch._Kernel.__call__

    def watched(kernel, arrays, *more):
        seen.update(array.ctypes.data for array, _ in arrays)
        return call(kernel, arrays, *more)

    monkeypatch.setattr(launch._Kernel, "__call__", watched)
    fit = xglm.fit(**data | {"x": data["x"].requires_grad_()}, family="poisson")
    assert {tensor.data_ptr() for tensor in data.values()} <= seen
    torch.testing.assert_close(fit.coef, xglm.fit(**data, family="poisson", engine="arrays").coef)


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_vmap_gives_the_batch_with_its_hard_members(torch, engine):
    data = tensors(torch, "poisson", batch=(4,))
    data["y"][2], x = 0, data.pop("x")[0]

    def figures(data):
        fit = quietly(xglm.fit, x, **data, family="poisson", engine=engine)
        names = "status", "coef", "se", "leverage", "null_deviance", "aic"
        return *(getattr(fit, name) for name in names), fit.predict(x), fit.residuals()

    torch.testing.assert_close(torch.func.vmap(figures)(data), figures(data))
    mapped = torch.func.vmap(lambda y: xglm.fit(x, y, "poisson", engine=engine))(data["y"][:2])
    torch.testing.assert_close(
        torch.func.vmap(lambda fit: fit.fitted)(mapped), xglm.fit(x, data["y"][:2], "poisson").fitted
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_modes_nest(torch, link):
    func, data = torch.func, tensors(torch, "binomial", batch=(3,), n=14)
    ridge = torch.tensor([0.5, 2.0], dtype=torch.float64)

    def loss(ridge, data):
        fit = xglm.fit(**data, family="binomial", link=link, ridge=ridge)
        return (fit.coef**3).sum() + fit.se.sum() + fit.deviance.sum()

    hessian = torch.autograd.functional.hessian(lambda ridge: loss(ridge, data), ridge)
    slope = func.grad(loss)
    steps = [(slope(ridge + h, data) - slope(ridge - h, data)) / 2e-4 for h in 1e-4 * torch.eye(2, dtype=ridge.dtype)]
    torch.testing.assert_close(hessian, torch.stack(steps), rtol=1e-5, atol=1e-8)
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            torch.testing.assert_close(outer(inner(loss))(ridge, data), hessian)
    each = func.vmap(slope, (None, 0))(ridge, data)
    torch.testing.assert_close(each.sum(0), slope(ridge, data))
    torch.testing.assert_close(func.grad(lambda r: func.vmap(loss, (None, 0))(r, data).sum())(ridge), each.sum(0))


def test_gradcheck_in_both_modes(torch):
    data = tensors(torch, "gamma", n=9)
    inputs = [tensor.requires_grad_() for tensor in (data["x"], data["y"], torch.tensor(0.7, dtype=torch.float64))]

    def results(x, y, scale):
        fit = xglm.fit(x, y, "gamma", "log", scale=scale, tol=0)
        return fit.coef, fit.se, fit.log_likelihood, fit.scale

    assert torch.autograd.gradcheck(results, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, inputs, fast_mode=True)


def test_a_compiled_step_is_one_graph(torch):
    data = tensors(torch, "poisson", batch=(5,))

    def step(x, y, ridge):
        fit = xglm.fit(torch.tanh(x), y, "poisson", ridge=ridge)
        return (fit.predict(x) * fit.converged[:, None]).sum() + fit.se.sum(), fit

    compiled, x = torch.compile(step, backend="aot_eager", fullgraph=True), data["x"].requires_grad_()
    for count, ridge in ((5, 1.0), (3, 2.0)):
        (got, fit), (wanted, plain) = (run(x[:count], data["y"][:count], ridge) for run in (compiled, step))
        torch.testing.assert_close((got, fit.leverage), (wanted, plain.leverage))
        torch.testing.assert_close(torch.autograd.grad(got, x), torch.autograd.grad(wanted, x))


def test_what_cannot_join_a_graph_runs_beside_it(torch):
    data = tensors(torch, "negative_binomial")

    def step(x, y, offset):
        fit = xglm.fit(x, y, "poisson", offset=offset)
        other = xglm.fit(x, y, xglm.NegativeBinomial(2.0))
        return fit.null_deviance + fit.test(1).statistic + other.aic

    arguments = data["x"].requires_grad_(), data["y"], data["offset"]
    got, wanted = torch.compile(step, backend="aot_eager")(*arguments), step(*arguments)
    torch.testing.assert_close(got, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(value, data["x"]) for value in (got, wanted)))


@pytest.mark.parametrize("name", ["ridge", "start", "theta"])
def test_a_float64_parameter_keeps_numpy_data_in_float64(torch, name):
    data, value = sample("poisson"), torch.ones(() if name != "start" else 3, dtype=torch.float64)
    options = {"family": xglm.NegativeBinomial(value)} if name == "theta" else {"family": "poisson", name: value}
    assert xglm.fit(**data, **options).coef.dtype == torch.float64
    assert xglm.fit(**{k: np.float32(v) for k, v in data.items()}, **options).coef.dtype == torch.float32
