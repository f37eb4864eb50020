"""The other fitters, each set up to give coefficients and standard errors as fast as it can.

A peer takes a workload and returns a function, and how many of the fits that function does. Whatever
can be prepared beforehand, such as the column of ones, is left out of the time.
"""

from contextlib import nullcontext

import numpy as np
from threadpoolctl import ThreadpoolController

LOOPED = 100  # A peer that loops is timed on so many fits, and its time is scaled up.


def _with_ones(x):
    return np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1)


def _looping(fit_one, prepare=_with_ones):
    def peer(work):
        members = [(prepare(x), y) for x, y in map(work.member, range(min(work.fits, LOOPED)))]
        if work.fits > 1:
            fit_one(work, *members[0])  # Loads the peer's libraries.
        pools = ThreadpoolController()

        def run():
            with pools.limit(limits=1) if work.fits > 1 else nullcontext():  # Threads only slow small fits.
                coef, se = zip(*(fit_one(work, x, y) for x, y in members), strict=True)
            return np.array(coef), None if se[0] is None else np.array(se)

        return run, len(members)

    return peer


@_looping
def statsmodels(work, x, y):
    import statsmodels.api as sm

    if work.family == "negative_binomial":
        result = sm.NegativeBinomial(y, x, offset=work.options["offset"]).fit(disp=False, maxiter=200, gtol=1e-6)
        return result.params[:-1], None  # Its errors are from the observed information.
    family = sm.families.Binomial() if work.family == "binomial" else sm.families.Poisson()
    result = sm.GLM(y, x, family).fit()
    return result.params, result.bse


@_looping
def rustystats(work, x, y):
    from rustystats._rustystats import fit_glm_py  # Its array interface, without the cost of a formula.

    result = fit_glm_py(y, x, work.family)
    return np.asarray(result.params), np.asarray(result.bse())


def _glum(work, x, y):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family=work.family, alpha=0, solver="irls-ls").fit(x, y)
    return np.r_[model.intercept_, model.coef_], None


def _scikit_learn(work, x, y):
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    # This leaves it up to 0.01 standard errors from the optimum, where xglm promises 1e-5.
    options = {"tol": 1e-6, "solver": "lbfgs"}
    model = (
        LogisticRegression(C=np.inf, **options) if work.family == "binomial" else PoissonRegressor(alpha=0, **options)
    )
    model.fit(x, y)
    return np.r_[model.intercept_, model.coef_.ravel()], None


def glmax(work, sizes=None):
    """Under jit and vmap, in a version for each of a few block sizes. The caller times the fastest."""
    import glmax
    import jax
    import jax.numpy as jnp

    family = glmax.Binomial() if work.family == "binomial" else glmax.Poisson()
    x, y = jnp.asarray(_with_ones(work.x)), jnp.asarray(work.y)
    if work.candidates is not None:
        batch, rows = (
            jnp.asarray(work.candidates),
            lambda g, x, y: (jnp.column_stack([x, g.astype(float)]), y),
        )
    elif work.x.ndim == 3:
        batch, rows = (x, y), lambda pair, x, y: pair
    else:
        batch, rows = y.reshape(work.fits, -1), lambda own, x, y: (x, own)

    def one(member, x, y):
        fitted = glmax.fit(family, *rows(member, x, y))
        return fitted.params.beta, glmax.infer(fitted).se

    def in_blocks(size):
        compiled = jax.jit(lambda batch, x, y: jax.lax.map(lambda m: one(m, x, y), batch, batch_size=size))
        return lambda: jax.block_until_ready(compiled(batch, x, y))

    sizes = sizes or ({20, 100} if work.candidates is not None else {min(100, work.fits), work.fits})
    return [in_blocks(size) for size in sizes], work.fits


PEERS = {
    "glmax": glmax,
    "scikit-learn": _looping(_scikit_learn, np.ascontiguousarray),
    "rustystats": rustystats,
    "glum": _looping(_glum, np.asfortranarray),
    "statsmodels": statsmodels,
}
