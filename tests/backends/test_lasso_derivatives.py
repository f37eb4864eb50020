"""Derivatives through a lasso's active set, against finite differences of plain NumPy fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xglm
from libraries import jax_x64, need

RNG = np.random.default_rng(3)
X = RNG.normal(size=(40, 55))
Y = RNG.poisson(np.exp(1 + X[:, 0] / 2 - X[:, 1] / 3)) + 0.5
CASES = {
    "few columns": (X[:, :8], "log"),
    "working sets": (X, "log"),
    "a repeated column": (X[:, [0, 0, 1, 2, 3]], "log"),
    "another link": (X[:, :8], "sqrt"),
}


def mixture(name, t, convert=np.asarray):
    """Of several results, as x, y, the weights and both strengths move. Repeated columns move together."""
    x, link = CASES[name]
    moving = {"x": x, "y": Y, "weights": np.ones(40), "lasso": np.full(x.shape[1], 9.0), "ridge": np.zeros(1)}
    moving = {
        key: convert(own) + t * convert(np.cos(own + np.indices(own.shape)[0] * (key == "x")))
        for key, own in moving.items()
    }
    if name == "a repeated column":
        del moving["ridge"]
    else:
        moving["ridge"] = moving["ridge"] + 0.5
    fit = xglm.fit(**moving, family="poisson", link=link)
    return fit.coef.sum() + fit.deviance / 10 + fit.fitted[3] + 5 * fit.leverage[2] + fit.predict(convert(x[:1]))[0]


def by_differences(name, h=1e-4):
    below, here, above = (mixture(name, t) for t in (-h, 0.0, h))
    return (above - below) / (2 * h), (above - 2 * here + below) / h**2


@pytest.mark.parametrize("name", CASES)
def test_in_jax(name):
    jax = jax_x64()
    slope = jax.grad(lambda t: mixture(name, t, jax.numpy.asarray))
    assert_allclose(jax.jit(slope)(0.0), by_differences(name)[0], 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_in_torch_to_the_second_order(name):
    torch = need("torch")
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    [slope] = torch.autograd.grad(mixture(name, t, torch.asarray), t, create_graph=True)
    wanted = by_differences(name)
    assert_allclose(slope.item(), wanted[0], 1e-6)
    assert_allclose(torch.autograd.grad(slope, t)[0].item(), wanted[1], 1e-3)


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_the_jacobian_in_lambda_is_that_of_the_active_set(engine):
    jax = jax_x64()

    def coef(lasso):
        return xglm.fit(jax.numpy.asarray(X[:, :8]), jax.numpy.asarray(Y), lasso=lasso, engine=engine).coef

    strengths = jax.numpy.array([8.0, 30.0])
    for found, slope in zip(*jax.jit(jax.vmap(lambda own: jax.jvp(coef, (own,), (1.0,))))(strengths), strict=True):
        active, wanted = np.asarray(found != 0), np.zeros(9)
        x = np.c_[np.ones(40), X[:, :8]][:, active]
        wanted[active] = -np.linalg.solve(x.T @ x, np.r_[0, np.sign(found)[active][1:]])
        assert 1 < active.sum() < 9
        assert_allclose(slope, wanted, 1e-8)


def test_a_path_cannot_be_traced():
    jax = jax_x64()
    with pytest.raises(xglm.InputError, match="lasso="):
        jax.jit(lambda y: xglm.fit_path(X, y).coef)(Y)
