"""Derivatives of separated and masked fits, of rows on a tail, and with a user's own family."""

from functools import cache

import numpy as np
import pytest

import xglm
from campaign.cases import make_case
from campaign.run import arguments, rows_of
from cases import sample
from libraries import jax_x64, need
from outcomes import quietly

LIBRARIES = ["jax", "torch"]


@cache
def jax_gradient(function):
    jax = jax_x64()
    return jax.jit(jax.grad(lambda arrays: function(jax.numpy, *arrays)))


def gradient(library, function, *arrays):
    """Of a function of the namespace and the arrays, with respect to all of those."""
    if library == "jax":
        return [np.asarray(part) for part in jax_gradient(function)(arrays)]
    torch = need("torch")
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    return [part.numpy() for part in torch.autograd.grad(quietly(function, torch, *tensors), tensors)]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("binomial", "probit")])
def test_a_separated_fit_has_the_derivatives_of_its_remaining_rows(library, family, link):
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(60, 1)), 1.0 * (rng.random(60) < 0.5), rng.uniform(1, 2, 60)
    apart = (y == 0) & (np.arange(60) < 15)

    def whole(xp, x, weights):
        fit = xglm.fit(xp.concatenate([x, xp.asarray(1.0 * apart[:, None])], axis=1), y, family, link, weights=weights)
        return fit.coef.sum() + fit.se[1] + fit.deviance + (fit.fitted**2).sum() + (fit.leverage**2).sum()

    def rest(xp, x, weights):
        fit = xglm.fit(x, y[~apart], family, link, weights=weights)
        return fit.coef.sum() + fit.se[1] + fit.deviance + (fit.fitted**2).sum() + (fit.leverage**2).sum()

    wanted = gradient(library, rest, x[~apart], weights[~apart])
    for got, own in zip(gradient(library, whole, x, weights), wanted, strict=True):
        np.testing.assert_allclose(got[~apart], own, 1e-5, 1e-8)
        assert not got[apart].any()


@pytest.mark.parametrize("library", LIBRARIES)
def test_fits_that_are_masked_out_leave_the_gradient_of_the_others(library):
    data = sample("poisson", batch=(4,))
    x, counts = data["x"][0], data["y"]
    counts[2], counts[3, 0] = 0, np.nan

    def leave_one_out(y):
        def loss(xp, x, ridge):
            fit = xglm.fit(x, y, "poisson", ridge=ridge, invalid="flag")
            h, mean, counts = fit.leverage, fit.fitted, xp.asarray(y)
            eta = fit.linear_predictor - h / (1 - h) * (counts - mean) / mean
            rows = xp.exp(eta) - counts * eta + xp.log(fit.cooks_distance) + (fit.coef / fit.se)[:, :1]
            return xp.where(fit.converged[:, None], rows, 0).sum()

        return loss

    got, wanted = (gradient(library, leave_one_out(y), x, np.ones(2)) for y in (counts, counts[:2]))
    np.testing.assert_allclose(np.r_[got[0].ravel(), got[1]], np.r_[wanted[0].ravel(), wanted[1]], 1e-6)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("hole", ["x", "y", "trials", "weights", "offset"])
def test_a_dropped_row_leaves_the_gradient_of_the_others(library, hole):
    data = sample("binomial", n=12)
    data[hole][0] = np.nan

    def loss(first):
        def function(xp, *arrays):
            fit = xglm.fit(**dict(zip(data, arrays, strict=True)), family="binomial", missing="drop")
            return (fit.fitted[first:] ** 2).sum() + (fit.residuals(standardized=True)[first:] ** 3).sum()

        return function

    wanted = gradient(library, loss(0), *(array[1:] for array in data.values()))
    for got, own in zip(gradient(library, loss(1), *data.values()), wanted, strict=True):
        np.testing.assert_allclose(got, np.concatenate([np.zeros_like(own[:1]), own]), 1e-6, 1e-9)


class Softplus(xglm.Link):
    mean_range = (0, np.inf)

    def link(self, mu, xp):
        return mu + xp.log(-xp.expm1(-mu))

    def inverse(self, eta, xp):
        return xp.logaddexp(eta, xp.zeros_like(eta))

    def derivative(self, eta, xp):
        return xp.exp(-xp.logaddexp(-eta, xp.zeros_like(eta)))


TAILS = [("binomial", link) for link in ("logit", "probit", "cloglog")]
TAILS += [("poisson", "log"), (xglm.NegativeBinomial(3.0), "log"), (xglm.Tweedie(1.5), "log"), ("poisson", Softplus())]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(("family", "link"), TAILS, ids=range(len(TAILS)))
def test_rows_far_out_on_a_tail_leave_the_gradient_of_the_others(library, family, link):
    rng = np.random.default_rng(1)
    x, y = np.float32(rng.normal(size=(40, 1))), np.float32(rng.random(40) < 0.5)
    far = [-80, -300, -3000] + [80, 300, 3000] * (family == "binomial")
    offset = np.float32(far + [0] * (40 - len(far)))
    y[: len(far)], rest = offset[: len(far)] > 0, slice(len(far), None)

    def loss(xp, x, offset):
        fit = xglm.fit(x, y[-len(offset) :], family, link, offset=offset, scale=1)
        rows = fit.fitted + fit.leverage + fit.residuals() + fit.residuals("pearson") + fit.working_weights
        return fit.coef.sum() + fit.se.sum() + fit.deviance + (rows[len(far) - 40 :] ** 2).sum()

    wanted = gradient(library, loss, np.float64(x[rest]), np.float64(offset[rest]))
    for got, own in zip(gradient(library, loss, x, offset), wanted, strict=True):
        np.testing.assert_allclose(got, np.concatenate([np.zeros_like(got[: len(far)]), own]), atol=2e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_awkward_fits_with_finite_results_have_finite_gradients(dtype):
    for seed in range(24):
        case = make_case(seed, dtype, path="designs", fits=20)
        rows = rows_of(case)

        def loss(xp, *arrays, case=case, rows=rows):
            fit = xglm.fit(**dict(zip(rows, arrays, strict=True)), **arguments(case), engine="arrays")
            return xp.where(fit.converged, fit.coef.sum(-1) + fit.deviance, 0).sum()

        for name, slope in zip(rows, gradient("torch", loss, *rows.values()), strict=True):
            assert np.isfinite(slope).all(), (seed, name)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_masked_row_whose_mean_overflows_leaves_theta_alone(library):
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(30, 2)), rng.poisson(3, 30) ** 2.0, 1.0 * (np.arange(30) > 0)
    x[0] = 99999 * np.sign(xglm.fit(x, y, "negative_binomial", weights=weights).coef[1:])

    def loss(xp, x, weights):
        fit = xglm.fit(x, y[-len(weights) :], "negative_binomial", weights=weights)
        return fit.coef[1] + fit.se[1] + fit.theta

    for got, own in zip(gradient(library, loss, x, weights), gradient(library, loss, x[1:], weights[1:]), strict=True):
        np.testing.assert_allclose(got, np.concatenate([np.zeros_like(own[:1]), own]), 1e-5, 1e-9)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_null_deviance_with_an_offset_is_differentiable(library):
    data = sample("poisson", n=12)
    x, y, offset = data["x"], data["y"] + 0.5, data["offset"]
    mean = np.exp(offset) * y.sum() / np.exp(offset).sum()
    got = gradient(library, lambda xp, y, offset: xglm.fit(x, y, "poisson", offset=offset).null_deviance, y, offset)
    np.testing.assert_allclose(got, [2 * np.log(y / mean), 2 * (mean - y)], 1e-6)


def test_a_bad_scale_under_jit_makes_the_fit_invalid():
    jax, data = jax_x64(), sample("gaussian")
    fit = jax.jit(lambda scale: xglm.fit(**data, scale=scale))
    assert fit(2.0).converged
    for bad in (0.0, -1.0, np.nan, np.inf):
        assert fit(bad).status == xglm.Status.INVALID_DATA and np.isnan(fit(bad).coef).all()


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("part", [xglm.Tweedie, xglm.Power])
def test_a_learned_power_is_refused(library, part):
    with pytest.raises(xglm.InputError, match="is traced or differentiated"):
        gradient(library, lambda xp, power: part(power), np.array(1.5))


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_scale_is_differentiable(library):
    data = sample("gaussian")
    plain = xglm.fit(**data, scale=2.0)
    count, unit = len(data["y"]), plain.se / 2**0.5

    def loss(xp, scale):
        fit = xglm.fit(**data, scale=scale)
        return fit.log_likelihood + fit.se.sum() + fit.scale

    wanted = -count / 4 + plain.deviance / 8 + unit.sum() / 8**0.5 + 1
    assert gradient(library, loss, np.array(2.0))[0] == pytest.approx(wanted)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("shared", [("x",), ("y", "weights"), ()], ids=str)
def test_blocks_of_fits_add_up_to_the_gradient_of_one(library, shared, monkeypatch):
    data = sample("poisson", batch=(3, 5), n=8)
    data = {
        name: array[:, :1] if name in shared else array[:1, :1] if name == "offset" else array
        for name, array in data.items()
    }

    def loss(xp, *arrays):
        fit = xglm.fit(**dict(zip(data, arrays, strict=True)), family="poisson", ridge=1.0)
        return (fit.coef**2).sum() + fit.se.sum()

    def of_member(i, j):
        own = [array[i % len(array), j % array.shape[1]] for array in data.values()]
        return gradient(library, loss, *own)

    monkeypatch.setattr("xglm._inference.derivatives._block_length", lambda *_: 4)
    members = [[of_member(i, j) for j in range(5)] for i in range(3)]
    for k, got in enumerate(gradient(library, loss, *data.values())):
        wanted = np.array([[own[k] for own in row] for row in members])
        wanted = wanted.sum(axis=tuple(axis for axis in (0, 1) if got.shape[axis] == 1), keepdims=True)
        np.testing.assert_allclose(got, wanted, 1e-6, 1e-10)


def overdispersed(read):
    class Mine(xglm.Family):
        scale = 1.0

        def __init__(self, k=None):
            self.k = k

        def variance(self, mu, xp):
            return mu + mu * mu / read(self)

        def unit_deviance(self, y, mu, xp):
            k = read(self)
            return 2 * (y * xp.log(xp.where(y > 0, y, 1.0) / mu) - (y + k) * xp.log((y + k) / (mu + k)))

    return Mine


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("where", ["attribute", "closure"])
def test_a_learned_parameter_of_a_family_is_refused(library, where):
    data = sample("poisson")

    def loss(xp, k):
        family = overdispersed(lambda own: own.k)(k) if where == "attribute" else overdispersed(lambda _: k)()
        return xglm.fit(xp.asarray(data["x"]), data["y"], family).coef[1]

    with pytest.raises(xglm.InputError, match=r"Mine.* is traced or differentiated"):
        gradient(library, loss, np.array(2.0))


def test_a_parameter_that_torch_maps_over_is_refused():
    torch, data = need("torch"), sample("poisson")
    x = torch.tensor(data["x"])
    with pytest.raises(xglm.InputError, match="is traced or differentiated"):
        torch.func.vmap(lambda k: xglm.fit(x, data["y"], overdispersed(lambda _: k)()).coef)(torch.ones(3))


@pytest.mark.parametrize("where", ["attribute", "closure"])
def test_jax_never_runs_the_code_of_an_earlier_parameter(where):
    jax, data, closure, fits = jax_x64(), sample("poisson"), {}, []
    family = overdispersed(lambda own: own.k if where == "attribute" else closure["k"])
    for closure["k"] in (1.0, 20.0):
        k = jax.numpy.asarray(closure["k"]) if where == "attribute" else None
        fits.append(xglm.fit(jax.numpy.asarray(data["x"]), data["y"], family(k)))
        wanted = xglm.fit(data["x"], data["y"], xglm.NegativeBinomial(closure["k"]))
        np.testing.assert_allclose(fits[-1].se, wanted.se, 1e-5)
    if where == "closure":
        with pytest.raises(xglm.InputError, match="has changed since the fit"):
            fits[0].leverage  # noqa: B018
