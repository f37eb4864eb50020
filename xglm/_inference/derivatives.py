"""Derivatives of the optimum, by differentiating Newton steps taken at it.

The steps use the backend's own Jacobian of the score, so they rest on the observed information for
every link, penalty and estimated θ. The loop that found the optimum is never differentiated.
"""

from functools import partial

from xglm._execution.batch import over_fits
from xglm._execution.memory import Monitor, fit_in_memory
from xglm._families.negative_binomial import alpha_terms
from xglm._inference.fitted import fitted_block, penalty_diagonal, refreshed_root
from xglm._irls.working import goodness_of_fit
from xglm._linalg.cholesky import solve_positive
from xglm._linalg.products import apply, apply_transpose, choose
from xglm._problem.solution import Estimates, Solution, cov_root, flagged, null_basis, present
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED
from xglm_backends import Array


def fit_with_derivatives(spec: Spec, data: Data, monitor: Monitor | None = None) -> Solution:
    solution, backend = fit_in_memory(spec, data, monitor), spec.backend
    if not backend.tracks(data):
        return solution
    return backend.implicit(partial(backend.compiled(_polish), spec), data, solution)


def _polish(spec: Spec, data: Data, solution: Solution) -> Solution:
    return over_fits(spec, _newton_step, (data, solution.estimates), data.batch, 0)


def _newton_step(spec: Spec, data: Data, estimates: Estimates) -> Solution:
    """One step, and the results where it ends. A failed fit keeps its results, with zero derivatives."""
    xp, backend, model = spec.xp, spec.backend, spec.model
    dead, size = flagged(estimates, FAILED), estimates.coef.shape[1]

    def living(values: Array | None) -> Array:
        return None if values is None else xp.where(dead[(..., *[None] * (values.ndim - 1))], 0.0, values)

    coef, root, strength = living(estimates.coef), living(cov_root(spec, estimates)), living(spec.floats(data.strength))
    alpha = living(estimates.alpha if spec.estimate_alpha else spec.floats(data.alpha))
    block = fitted_block(spec, data, estimates, dead)
    design, response = block.design, block.response

    def moved(by: Array) -> tuple[Array, Array]:
        """Along the columns of the root the curvature is about 1, whatever the conditioning."""
        return coef + apply(root, by[:, :size], xp), alpha * xp.exp(by[:, size]) if spec.estimate_alpha else alpha

    def score(by: Array) -> Array:
        beta, shape = moved(by)
        eta = block.eta(beta, xp)
        terms = response.likelihood(spec, shape).terms(eta)
        rows = response.weigh(terms.score)
        if spec.firth:
            weights = response.weigh(terms.expected)
            leverage = weights * design.quadratic(
                refreshed_root(spec, design.explicit(xp).turned_gram(root, weights, xp), root, None), xp
            )
            rows = rows + leverage * model.weight_slope(eta, xp) / 2
        total = design.transpose_times(rows, xp)
        total = apply_transpose(root, total - spec.penalty.gradient(beta, strength, xp), xp)
        if not spec.estimate_alpha:
            return total
        safe = xp.where(shape > 0, shape, 1.0)[:, None]
        slope = alpha_terms(response.y, model.link.inverse(eta, xp), safe, xp)[0]
        return xp.concat([total, (response.total(slope, xp) * shape)[:, None]], axis=1)

    frozen = xp.all(root == 0, axis=1)
    if spec.estimate_alpha:
        frozen = xp.concat([frozen, (alpha == 0)[:, None]], axis=1)
    frozen = xp.astype(frozen, spec.dtype)
    value, slope = backend.jacobian(score, xp.zeros_like(frozen))
    curvature = frozen[:, None, :] * backend.eye(frozen.shape[1], frozen) - slope
    beta, shape = moved(solve_positive(curvature, value, backend))

    eta = block.eta(beta, xp)
    weights = response.weigh(response.likelihood(spec, shape).terms(eta).expected)
    diagonal = penalty_diagonal(spec, beta, strength)
    root = refreshed_root(spec, design.explicit(xp).turned_gram(root, weights, xp), root, diagonal)
    measured = goodness_of_fit(spec, shape, response, eta)
    smooth = estimates._replace(
        coef=beta,
        root_and_null=root + null_basis(spec, estimates),
        deviance=measured.deviance,
        pearson=measured.pearson,
        alpha=shape,
    )
    if spec.estimate_alpha:
        curve = alpha_terms(response.y, model.link.inverse(eta, xp), xp.where(shape > 0, shape, 1.0)[:, None], xp)[1]
        smooth = smooth._replace(alpha_information=-response.total(curve, xp))
    if diagonal is not None:
        shrunk = xp.vecdot(xp.vecdot(root, root), diagonal)
        df_resid = spec.floats(estimates.count - estimates.rank) + shrunk
        smooth = smooth._replace(df_resid=df_resid, df_scale=df_resid)
    return present(spec, choose(dead, estimates, smooth, xp))
