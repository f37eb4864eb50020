"""A penalty that the core has never seen works through `Penalty` alone, on every path."""

import numpy as np
import pytest
from scipy import optimize, special

from xglm._api.chunks import solve_chunks
from xglm._api.fitting import fit_arrays
from xglm._inputs.options import Options
from xglm._problem.penalty import Penalty


class PseudoHuber(Penalty):
    """P(β) = 2 Σ λ (√(1 + β²) − 1), which is a ridge near 0 and grows only linearly."""

    has_strength = True

    def value(self, coef, strength, xp):
        return 2 * xp.vecdot(strength, xp.sqrt(1 + coef * coef) - 1)

    def gradient(self, coef, strength, xp):
        return strength * coef / xp.sqrt(1 + coef * coef)

    def curvature(self, coef, strength, xp):
        return strength / (1 + coef * coef) ** 1.5


RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
Y = 1.0 * (RNG.random((20, 40)) < special.expit(2 * X[:, 0]))
Y[0] = X[:, 0] > 0  # Only the penalty keeps this one finite.
DESIGN, STRENGTH = np.c_[np.ones(40), X], np.array([0, 0.4, 0.4, 0.4])


def check(fit, y):
    def objective(b):
        return np.sum(np.logaddexp(0, DESIGN @ b) - y * (DESIGN @ b)) + STRENGTH @ np.sqrt(1 + b * b)

    best = optimize.minimize(objective, np.zeros(4), jac="3-point", tol=1e-10).x
    mu = special.expit(DESIGN @ best)
    information = DESIGN.T * (mu * (1 - mu)) @ DESIGN
    cov = np.linalg.inv(information + np.diag(STRENGTH / (1 + best * best) ** 1.5))
    assert fit.status == 0
    np.testing.assert_allclose(fit.coef, best, atol=1e-5)
    np.testing.assert_allclose(fit.cov, cov, atol=1e-4)
    np.testing.assert_allclose(fit.df_resid, 40 - np.trace(cov @ information), 1e-5)


def options(**more):
    return Options(family="binomial", link=None, penalty=PseudoHuber(), ridge=0.4, **more)


@pytest.mark.parametrize("more", [{"engine": "arrays"}, {"engine": "compiled"}, {"method": "qr"}])
def test_a_batch(more, kernels):
    fit = fit_arrays(options(**more), x=X, y=Y)
    for i in range(3):
        check(fit[i], Y[i])
    np.testing.assert_allclose(fit.leverage.sum(axis=1), 40 - fit.df_resid, 1e-5)
    assert bool(kernels) == (more.get("engine") != "arrays" and "method" not in more)


def test_a_parameter_of_a_penalty_is_never_stale(kernels):
    class Scaled(PseudoHuber):
        def __init__(self, factor):
            self.factor = factor

        def gradient(self, coef, strength, xp):
            return self.factor * super().gradient(coef, strength, xp)

        def curvature(self, coef, strength, xp):
            return self.factor * super().curvature(coef, strength, xp)

    for factor in (2.0, 4.0):
        fit = fit_arrays(
            Options(family="binomial", link=None, penalty=Scaled(factor), ridge=0.4 / factor), x=X, y=Y[1:]
        )
        check(fit[0], Y[1])


def test_chunks():
    check(solve_chunks([(X[:25], Y[0, :25]), (X[25:], Y[0, 25:])], options())[0], Y[0])
