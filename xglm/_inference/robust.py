"""Other covariances than the model's own: sandwiches, whose bread is the expected information, and the observed one."""

from typing import NamedTuple

from xglm._families.negative_binomial import alpha_terms
from xglm._inference.fitted import with_design
from xglm._inference.per_row import InModel
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import apply_transpose
from xglm._problem.row_block import fill
from xglm._problem.solution import (
    Estimates,
    Solution,
    blank,
    cov_root,
    finite_scale,
    flagged,
    parameters,
    present,
    without_sandwich,
)
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import tree_map

KINDS = ("HC0", "HC1", "HC2", "HC3", "observed")
_ROUNDINGS = 32  # In units of ε: what an exact fit leaves of its η in the residuals.
_MOSTLY = 0.9  # A share of Pearson's χ².


class Meat(NamedTuple):
    """Sums over the rows, with u their scores and W their working weights. Vectors are in the bread's coordinates."""

    meat: Array  #: The sum of squares of the rows' or the clusters' scores.
    score: Array  #: Xᵀu, whose square is what one more step would take off `pearson`.
    pearson: Array  #: Σ u²/W.
    size: Array  #: Σ Wη², beside which the residuals are rounded.
    unmeasured: Array | None = None  #: As in `Estimates`.
    clusters: Array | None = None  #: How many have a row in use.


def meat(spec: Spec, data: Data, estimates: Estimates, kind: str) -> Meat:
    """Sum the rows' own squares, in coordinates where the bread is the identity."""
    xp, rows = spec.xp, InModel.of_one_copy(spec, data, estimates)
    (score, weights), design, unmeasured = rows.score_and_weights(), rows.block.design.explicit(xp), None

    def gram(squares: Array) -> Array:
        squares = rows.block.response.every_copy(squares)
        return with_design(spec, design, design.turned_gram, cov_root(spec, estimates), squares)

    if kind not in ("HC2", "HC3"):
        return with_checks(spec, rows, gram(score * score))
    rest, alone = rows.remainder()
    total = gram(fill(score * score / (rest * rest if kind == "HC3" else rest), alone, 0.0, xp))
    if not (spec.sparse and spec.backend.known_zero(alone)):  # Slices of dense rows must all give the same arrays.
        unmeasured = spec.backend.unless_skipped(
            alone, lambda: gram(weights * spec.floats(alone)), xp.zeros_like(total)
        )
    return with_checks(spec, rows, total)._replace(unmeasured=spec.backend.stop_gradient(unmeasured))


def with_checks(spec: Spec, rows: InModel, meat: Array) -> Meat:
    xp, (score, weights), every_copy = spec.xp, rows.score_and_weights(), rows.block.response.every_copy
    sizes = xp.abs(rows.eta) + (0.0 if spec.model.eta_has_units else 1.0)
    total = rows.block.design.transpose_times(every_copy(score), xp)
    return Meat(
        meat=meat,
        score=apply_transpose(cov_root(spec, rows.estimates), total, xp),
        pearson=xp.vecdot(every_copy(score), score / xp.where(weights > 0, weights, 1.0)),
        size=xp.vecdot(every_copy(weights) * sizes, sizes),
    )


def _is_exact(spec: Spec, sums: Meat) -> Array:
    """Whether the residuals are only rounding, or only the distance that the fit stopped short of its optimum."""
    unfinished = spec.xp.vecdot(sums.score, sums.score) > _MOSTLY * sums.pearson
    tiny = sums.pearson <= spec.tolerances.accuracy**2 * sums.size
    return (unfinished & tiny) | (sums.pearson <= (_ROUNDINGS * spec.tolerances.eps) ** 2 * sums.size)


def with_sandwich(
    spec: Spec, solution: Solution, sums: Meat, uncounted: Array, kind: str, small_sample: bool
) -> Solution:
    """Give the fit this covariance. HC1 leaves the `uncounted` parameters out of its degrees of freedom."""
    xp, estimates, meat, clustered = spec.xp, solution.estimates, sums.meat, sums.clusters is not None
    undefined = (
        flagged(estimates, Status.INVALID_DATA | Status.SATURATED) | (estimates.df_scale <= 0) | _is_exact(spec, sums)
    )
    meat, unmeasured = (
        tree_map(spec.backend.expose, (meat, sums.unmeasured)) if spec.sparse else (meat, sums.unmeasured)
    )
    df = xp.where(undefined, 1.0, spec.floats(estimates.df_scale))
    if kind == "HC1":
        meat = meat * ((df + parameters(spec, estimates) - int(clustered)) / (df + uncounted))[:, None, None]
    estimates = estimates._replace(
        meat=meat if spec.backend.known_zero(undefined) else blank(spec, undefined, meat),
        unmeasured=unmeasured,
        robust_df=None if not small_sample else df if sums.clusters is None else xp.maximum(sums.clusters - 1, 1.0),
    )
    return _with_new_errors(spec, solution, estimates)


def _with_new_errors(spec: Spec, solution: Solution, estimates: Estimates) -> Solution:
    held = (solution.se == 0) & (solution.coef == 0)  # By constraints.
    return solution._replace(estimates=estimates, se=spec.xp.where(held, 0.0, present(spec, estimates).se))


class Observed(NamedTuple):
    """The observed information, in coordinates where the expected one is the identity. α is an estimated 1/θ."""

    of_coef: Array
    mixed: Array | None
    of_alpha: Array | None


def observed_information(spec: Spec, data: Data, estimates: Estimates) -> Observed:
    """Sum minus the second derivatives of the log-likelihood. A ridge is in the expected information already."""
    xp, rows, root = spec.xp, InModel.of(spec, data, estimates), cov_root(spec, estimates)
    design, response = rows.block.design.explicit(xp), rows.block.response
    terms = rows.likelihood.terms(rows.eta, observed=True)
    excess = response.weigh(terms.observed - terms.expected)
    above, below = (
        with_design(spec, design, design.turned_gram, root, xp.where(part, xp.abs(excess), 0.0))
        for part in (excess > 0, excess < 0)
    )
    if not spec.estimate_alpha:
        return Observed(above - below, None, None)
    assert estimates.alpha is not None
    alpha, mean = xp.where(estimates.alpha > 0, estimates.alpha, 1.0)[:, None], spec.model.link.inverse(rows.eta, xp)
    mixed = design.transpose_times(response.weigh(terms.score * mean / (1 + alpha * mean)), xp)
    of_alpha = -response.total(alpha_terms(response.y, mean, alpha, xp)[1], xp)
    return Observed(above - below, apply_transpose(root, mixed, xp), of_alpha)


def with_observed_information(spec: Spec, solution: Solution, sums: Observed) -> Solution:
    """Give the fit the inverse of the observed information as its covariance, or NaN if that is not positive."""
    xp, estimates = spec.xp, without_sandwich(solution.estimates)
    information = spec.backend.expose(sums.of_coef + spec.backend.eye(estimates.coef.shape[1], estimates.coef))
    if sums.mixed is not None and estimates.alpha is not None:  # At the Poisson limit, α is held on its bound.
        shares = sums.mixed / xp.where(estimates.alpha > 0, sums.of_alpha, xp.inf)[:, None]
        information = information - shares[:, :, None] * sums.mixed[:, None, :]
    root, (scale, undefined) = inverse_cholesky(information, spec.backend), finite_scale(spec, estimates)
    inverse = spec.backend.expose(xp.matmul(root, root.mT)) * scale[:, None, None]
    return _with_new_errors(spec, solution, estimates._replace(meat=blank(spec, undefined, inverse)))
