"""Derivatives through a fit, against finite differences of plain NumPy fits."""

import warnings

import numpy as np
import pytest

import xglm
from cases import MODELS, TABLE, model, sample
from libraries import jax_x64, need

RESULTS = ("coef", "se", "cov", "deviance", "log_likelihood", "fitted", "leverage", "null_deviance")
EXTENDED = [
    ("negative_binomial", "log", {}),
    ("negative_binomial", "log", {"theta": 2.0}),
    ("binomial", "logit", {"firth": True}),
    ("binomial", "probit", {"firth": True}),
    ("poisson", "log", {"ridge": [3.0, 30.0]}),
]
CASES = [(*pair, {}) for pair in MODELS] + EXTENDED
IDS = [" ".join(map(str, [family, link, *options])) for family, link, options in CASES]

ZERO_WEIGHT_CASES = [  # The scale is given, since the degrees of freedom jump when a row joins.
    ("poisson", {}, ("offset",)),
    ("poisson", {"link": "sqrt"}, ()),
    ("poisson", {"ridge": 0.5, "intercept": False}, ()),
    ("binomial", {"link": "probit"}, ("offset",)),
    ("binomial", {}, ("trials", "offset")),
    ("binomial", {"firth": True}, ()),
    ("negative_binomial", {}, ("offset",)),
    ("gamma", {"scale": 0.1}, ("offset",)),
    ("inverse_gaussian", {"scale": 0.01, "link": "log"}, ()),
    ("gaussian", {"scale": 2.0}, ("offset",)),
]
ZERO_WEIGHT_FIGURES = [
    *("coef", "se", "cov", "deviance", "null_deviance", "log_likelihood", "aic", "theta", "theta_se"),
    *("fitted", "leverage", "working_weights", "cooks_distance", "z_values", "log_p_values"),
]


class Path:
    """A mixture of all results, as all inputs move together along two random directions."""

    def __init__(self, family, link, options):
        self.options = model(family, link) | {"firth": options.get("firth", False)}
        self.results = [name for name in RESULTS if (name, family) != ("log_likelihood", 1.5)]
        self.data = sample(family, 1, n=16) | {k: np.array(v) for k, v in options.items() if k != "firth"}
        if "trials" in self.data:
            self.data["y"] = np.clip(self.data["y"], 1, 11)
        rng = np.random.default_rng(1)
        self.moves = {name: rng.normal(size=(2, *a.shape)) * np.abs(a) / 10 for name, a in self.data.items()}

    def __call__(self, t, convert=np.asarray):
        moves = {name: convert(move) for name, move in self.moves.items()}
        arrays = {name: convert(a) + t[0] * moves[name][0] + t[1] * moves[name][1] for name, a in self.data.items()}
        family = {"family": xglm.NegativeBinomial(arrays.pop("theta"))} if "theta" in arrays else {}
        fit = xglm.fit(**arrays, **self.options | family)
        values = [getattr(fit, name) for name in self.results] + [fit.predict(arrays["x"][:2])]
        values += [] if fit.theta is None else [fit.theta]
        return [
            (value.reshape(-1) * convert(np.cos(np.arange(np.prod(value.shape, dtype=int))))).sum() for value in values
        ]

    def differences(self, h=2e-3):
        """Fourth-order differences: the slope along the first direction, and the curvature across both."""
        taps = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}

        def at(a, b):
            self.options["tol"] = 0
            values = np.array(self([a * h, b * h]))
            del self.options["tol"]
            return values

        first = sum(c * at(i, 0) for i, c in taps.items()) / h
        return first, sum(c * d * at(i, j) for i, c in taps.items() for j, d in taps.items()) / h**2

    def check(self, first, second):
        wanted, size = self.differences(), np.abs(self([0, 0]))
        np.testing.assert_array_less(np.abs(first - wanted[0]), 1e-5 * np.abs(wanted[0]) + 1e-7 * size)
        np.testing.assert_array_less(np.abs(second - wanted[1]), 1e-3 * np.abs(wanted[1]) + 1e-5 * size)


@pytest.mark.parametrize("case", CASES, ids=IDS)
def test_jax_first_and_second_derivatives(case):
    jax, path = jax_x64(), Path(*case)
    jnp = jax.numpy

    def slope(t):
        return jax.jvp(lambda t: jnp.stack(path(t, jnp.asarray)), (t,), (jnp.array([1.0, 0]),))[1]

    with jax.disable_jit():  # All the models then share their compiled operations.
        path.check(*jax.jvp(slope, (jnp.zeros(2),), (jnp.array([0, 1.0]),)))


@pytest.mark.parametrize("case", CASES, ids=IDS)
def test_torch_first_and_second_derivatives(case):
    torch, path = need("torch"), Path(*case)
    t = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    firsts = [torch.autograd.grad(value, t, create_graph=True)[0][0] for value in path(t, torch.asarray)]
    seconds = [torch.autograd.grad(first, t, retain_graph=True)[0][1] for first in firsts]
    path.check(*(torch.stack(values).detach().numpy() for values in (firsts, seconds)))


def test_jax_transformations_nest():
    jax, path = jax_x64(), Path("binomial", "cloglog", {})
    path.results = ["coef", "se", "leverage"]
    hessians = jax.jit(jax.vmap(jax.hessian(lambda t: sum(path(t, jax.numpy.asarray)))))(np.zeros((2, 2)))
    np.testing.assert_allclose(hessians[:, 0, 1], path.differences()[1].sum(), 1e-4)


def gradients(library, function, arrays):
    if library == "jax":
        jax = jax_x64()
        return jax.tree.map(np.asarray, jax.jit(jax.grad(function))(arrays))
    torch = need("torch")
    tensors = {name: torch.tensor(values, dtype=torch.float64, requires_grad=True) for name, values in arrays.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        function(tensors).backward()
    return {name: tensor.grad.numpy() for name, tensor in tensors.items()}


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_gradients_with_zeros_deficient_rank_and_failed_neighbours(library):
    y, weights = np.tile(np.array(TABLE["y"], dtype=float), (3, 1)), np.ones(15)
    y[0, 1], weights[2], y[1, 0], y[2, :5] = 0, 0, np.nan, 0

    def first_member(arrays):
        fit = xglm.fit(**arrays, family="poisson", invalid="flag")
        return sum(a[0].sum() for a in (fit.coef, fit.se, fit.fitted, fit.log_likelihood)) + fit.leverage[0, 0]

    got = gradients(library, first_member, {"x": TABLE["x"], "y": y, "weights": weights})
    assert all(np.isfinite(gradient).all() for gradient in got.values())
    assert not got["y"][1:].any()
    arrays = {"x": TABLE["x"], "y": y[:1], "weights": weights}
    for name, at in (("y", (0, 1)), ("weights", 2)):  # From one side, since both are at 0.

        def moved(h, name=name, at=at):
            values = arrays[name].copy()
            values[at] += h
            return first_member(arrays | {name: values})

        assert got[name][at] == pytest.approx((moved(2e-5) - moved(1e-5)) / 1e-5, 1e-3)


@pytest.mark.parametrize("trials", [1.0, 3.0])
def test_binomial_likelihood_has_its_derivative_at_the_ends(trials):
    from scipy.special import digamma, logit

    x, y = np.arange(8.0), trials * np.array([0, 1, 0, 0, 1, 0, 1, 1])
    got = gradients("torch", lambda a: xglm.fit(x, a["y"], "binomial", trials=trials).log_likelihood, {"y": y})
    chance = xglm.fit(x, y, "binomial", trials=trials).predict(x)
    np.testing.assert_allclose(got["y"], logit(chance) + digamma(trials - y + 1) - digamma(y + 1))


@pytest.mark.parametrize("case", ZERO_WEIGHT_CASES, ids=str)
def test_the_derivative_in_a_zero_weight_is_that_of_giving_some(case):
    torch, (family, options, left_out) = need("torch"), case
    data = {name: values for name, values in sample(family.removeprefix("quasi"), n=14).items() if name not in left_out}
    if "trials" in left_out:
        data["y"] = data["y"] / 12
    data["weights"][3] = 0

    def figures(weights, convert=np.asarray):
        arrays = {name: convert(values) for name, values in data.items()} | {"weights": weights}
        fit = xglm.fit(**arrays, family=family, **options)
        found = {name: getattr(fit, name) for name in ZERO_WEIGHT_FIGURES}
        found |= {"robust": fit.robust_cov("HC3"), "interval": fit.conf_int(), "pearson": fit.residuals("pearson")[4:]}
        if not options.keys() & {"firth", "ridge"}:
            found |= {method: fit.test(1, method).statistic for method in ("lr", "score")}
        if family == "gamma":
            found["adjusted"] = fit.adjusted_deviance
        if family == "gaussian":  # The log of a weight has no derivative at 0.
            del found["log_likelihood"], found["aic"]
        return {name: value.sum() for name, value in found.items() if value is not None}

    weights = torch.tensor(data["weights"], requires_grad=True)
    near = [figures(data["weights"] + k * 1e-4 * (np.arange(14) == 3)) for k in (1, 2, 3)]
    for name, value in figures(weights, torch.asarray).items():
        wanted = (-2.5 * near[0][name] + 4 * near[1][name] - 1.5 * near[2][name]) / 1e-4
        assert torch.autograd.grad(value, weights, retain_graph=True)[0][3] == pytest.approx(wanted, 2e-3, 1e-5), name
