"""The effect of many candidates from the null fit alone: one scoring step, which for normal errors is the fit.

With u the null fit's scores, W its weights and Z a basis of the covariates that is orthonormal under W, a candidate
g has the score gᵀu and the information gᵀWg − ‖ZᵀWg‖². For many fits and candidates, each of those is one product.
"""

from typing import NamedTuple

from xglm._design.design import Design
from xglm._execution.batch import dense_elements, over_fits
from xglm._execution.handover import fit_in_memory
from xglm._execution.kernels import sums_of_each
from xglm._execution.source import Task
from xglm._families.power_families import Gaussian
from xglm._genomics.candidates import Effect, no_effect, without_candidate
from xglm._genomics.saddlepoint import log_p_value, with_far_tails
from xglm._inference.comparison import UNUSABLE
from xglm._inference.distributions import log_tail
from xglm._inference.fitted import refreshed_root
from xglm._inference.null_tests import without_holes
from xglm._inference.per_row import InModel, turned_information
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import apply, apply_transpose, turn
from xglm._problem.row_block import response_of
from xglm._problem.solution import Estimates, blank, cov_root, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.trees import tree_map

_SWEEPS = 3  # Of taking out the covariates. Each gains the four or more digits that the null fit's covariance has.
_ROUNDINGS = 32  # In units of ε: what an exact fit leaves of its η in the residuals.


class Scores(NamedTuple):
    """Of each null fit."""

    rows: Array  #: (fits, n), with what the last step would take out of them taken out.
    pearson: Array  #: Σ u²/W, and NaN for a fit that is exact.
    count: Array
    df_resid: Array
    df_scale: Array
    status: Array


class Metric(NamedTuple):
    """Of each null fit, or one for all."""

    weights: Array  #: (fits, n)
    basis: Array  #: (fits, p, n): ZᵀW, with rows of zeros for what the fit does not determine.


class RowTerms(NamedTuple):
    """Of each null fit, with the shape (fits, n)."""

    score: Array
    weights: Array
    eta: Array


def is_linear(spec: Spec) -> bool:
    return isinstance(spec.model.family, Gaussian) and spec.model.canonical


def metric_of(spec: Spec, data: Data, estimates: Estimates) -> Metric:
    """A long fit goes a slice at a time, so that the basis is the only copy of its design."""
    turned = Task(turned_information).summed(spec, 1, data, estimates)
    return Task(_metric).per_row(spec, 1, data, Task(_with_fresh_root).run(spec, 1, estimates, turned))


def _with_fresh_root(spec: Spec, estimates: Estimates, turned: Array) -> Estimates:
    return estimates._replace(root_and_null=refreshed_root(spec, turned, cov_root(spec, estimates), None))


def _metric(spec: Spec, data: Data, estimates: Estimates) -> Metric:
    rows = InModel.of(spec, data, estimates)
    weights, columns = rows.score_and_weights()[1], rows.block.design.explicit(spec.xp).dense(spec.xp)
    return Metric(weights=weights, basis=turn(cov_root(spec, estimates), columns, spec.xp) * weights[:, None, :])


def row_terms(spec: Spec, data: Data, estimates: Estimates) -> RowTerms:
    rows = InModel.of(spec, data, estimates)
    return RowTerms(*rows.score_and_weights(), rows.eta)


def _over_weights(spec: Spec, values: Array, weights: Array) -> Array:
    return values / spec.xp.where(weights > 0, weights, 1.0)


def _weighted_fit(spec: Spec, metric: Metric, values: Array) -> Array:
    """Regress the values on the covariates with the weights W, and return W times the fitted values."""
    return apply_transpose(metric.basis, apply(metric.basis, values, spec.xp), spec.xp)


def without_covariates(spec: Spec, metric: Metric, candidates: Array) -> Array:
    """Return the residuals of that regression for candidates of the shape (fits, n), with 0 in rows of no weight."""
    doses = spec.xp.where(metric.weights > 0, spec.doses(candidates), 0.0)
    return doses - _over_weights(spec, _weighted_fit(spec, metric, doses), metric.weights)


def scores_of(spec: Spec, rows: RowTerms, estimates: Estimates, metric: Metric) -> Scores:
    left = _weighted_fit(spec, metric, _over_weights(spec, rows.score, metric.weights))
    return _scores(spec, rows._replace(score=rows.score - left), estimates)


def _scores(spec: Spec, rows: RowTerms, estimates: Estimates) -> Scores:
    xp, (score, weights, eta) = spec.xp, rows
    pearson = xp.vecdot(score, _over_weights(spec, score, weights))
    sizes = xp.abs(eta) + (0.0 if spec.model.eta_has_units else 1.0)
    exact = pearson <= (_ROUNDINGS * spec.tolerances.eps) ** 2 * xp.vecdot(weights * sizes, sizes)
    return Scores(
        rows=score,
        pearson=blank(spec, exact, pearson),
        count=estimates.count,
        df_resid=estimates.df_resid,
        df_scale=estimates.df_scale,
        status=estimates.status - (estimates.status & int(Status.SEPARATED)),
    )


def _products(spec: Spec, vectors: Array, candidates: Array) -> Array:
    """Of (fits, m, n) and (fits or 1, v, n), with shape (fits, m, v)."""
    xp, (count, size, length) = spec.xp, vectors.shape
    if candidates.shape[0] > 1:
        return xp.matmul(vectors, candidates.mT)
    product = xp.matmul(xp.reshape(vectors, (count * size, length)), candidates[0, ...].mT)
    return xp.reshape(product, (count, size, candidates.shape[1]))


class _Sums(NamedTuple):
    """Each has shape (fits or 1, candidates or 1)."""

    score: Array
    explained: Array  #: ‖ZᵀWg‖².
    pearson: Array
    lost: Array  #: Rows in use that the candidate is missing in.
    sound: Array


def project(static: tuple[Spec, bool], scores: Scores, metric: Metric, candidates: Array) -> tuple[Effect, Array]:
    """For candidates of shape (fits or 1, v, n): their effects, and which of those lack digits and must be redone.

    The flag in `static` says that there are holes to be left out, which can be done here for normal errors.
    """
    spec, with_holes = static
    xp, doses, weights = spec.xp, spec.doses(candidates), metric.weights[:, None, :]
    holes = spec.floats(xp.isnan(doses)) if with_holes else None
    doses, level = _centred(spec, doses, holes)
    squares = _products(spec, weights, doses * doses)[:, 0, :]
    along = _products(spec, metric.basis, doses)
    sums = _Sums(
        score=_products(spec, scores.rows[:, None, :], doses)[:, 0, :],
        explained=xp.sum(along * along, axis=1),
        pearson=scores.pearson[:, None],
        lost=xp.zeros_like(squares, dtype=xp.int32),
        sound=squares >= 0,
    )
    sums = sums if holes is None else _on_called_rows(spec, scores, metric, holes, along, sums)
    information, most = squares - sums.explained, spec.tolerances.cholesky_results
    stored = (_ROUNDINGS * spec.tolerances.stored * level) ** 2 * xp.sum(weights, axis=2)
    sound = sums.sound & ((squares == 0) | ((most * information > squares) & (information > stored)))
    effect, residual = _one_step(spec, scores, sums, information)
    if spec.scale is None:
        sound = sound & ~(most * residual < scores.pearson[:, None])
    sound = sound & (effect.status & int(Status.SATURATED) == 0)
    usable = (scores.status & int(UNUSABLE | Status.BOUNDARY) == 0)[:, None]
    own_rows = xp.isnan(squares) & (scores.status & int(Status.INVALID_DATA) == 0)[:, None]  # Their null fit differs.
    return no_effect(spec, (squares == 0) | ~usable, effect), ~sound & (usable | own_rows)


def _centred(spec: Spec, doses: Array, holes: Array | None) -> tuple[Array, Array]:
    """With 0 in the holes; and the means that were taken off, which would else cancel in the information."""
    xp = spec.xp
    doses = doses if holes is None else xp.where(holes > 0, 0.0, doses)
    called = doses.shape[2] if holes is None else xp.maximum(doses.shape[2] - xp.sum(holes, axis=2), 1.0)
    level = xp.sum(doses, axis=2) / called * int(spec.intercept)
    return doses - (level[:, :, None] if holes is None else level[:, :, None] * (1 - holes)), level


def _on_called_rows(spec: Spec, scores: Scores, metric: Metric, holes: Array, along: Array, sums: _Sums) -> _Sums:
    """Take each candidate's missing rows out of the normal equations of the covariates."""
    xp, backend, weights = spec.xp, spec.backend, metric.weights[:, None, :]
    size, length = metric.basis.shape[1:]
    cut = metric.basis[:, None, :, :] * _over_weights(spec, holes, weights)[:, :, None, :]
    count, number = cut.shape[:2]
    cut = xp.reshape(cut, (count, number * size, length))
    removed = xp.reshape(xp.matmul(cut, metric.basis.mT), (count * number, size, size))
    root = xp.reshape(inverse_cholesky(backend.eye(size, cut) - removed, backend), (count, number, size, size))
    own = xp.matmul(along.mT[:, :, None, :], root)[:, :, 0, :]
    left = xp.reshape(_products(spec, scores.rows[:, None, :], cut), (-1, number, size))
    if count == 1:  # One product for each candidate, over all the fits.
        left = xp.permute_dims(xp.matmul(xp.permute_dims(left, (1, 0, 2)), root[0, ...]), (1, 0, 2))
    else:
        left = xp.matmul(left[:, :, None, :], root)[:, :, 0, :]
    squares = _over_weights(spec, scores.rows[:, None, :] ** 2, weights)
    return _Sums(
        score=sums.score + xp.vecdot(own, left),
        explained=xp.vecdot(own, own),
        pearson=sums.pearson - _products(spec, squares, holes)[:, 0, :] - xp.vecdot(left, left),
        lost=xp.astype(xp.round(_products(spec, spec.floats(weights > 0), holes)[:, 0, :]), xp.int32),
        sound=sums.sound & (xp.sum(root * root, axis=(2, 3)) < spec.tolerances.cholesky_results**0.5 + size),
    )


def _one_step(spec: Spec, scores: Scores, sums: _Sums, information: Array) -> tuple[Effect, Array]:
    """The effect, and what the step leaves of Pearson's χ², from which a scale is estimated."""
    xp = spec.xp
    coef = sums.score / information
    fall, df = coef * sums.score, spec.floats(scores.df_scale[:, None] - sums.lost - 1)
    residual = xp.maximum(sums.pearson - fall, 0.0)
    scale = blank(spec, df <= 0, residual / df) if spec.scale is None else spec.scale
    statistic, saturated = fall / scale, scores.df_resid[:, None] - sums.lost <= 1
    effect = Effect(
        coef=coef,
        se=xp.sqrt(scale / information),
        statistic=statistic,
        log_p_value=log_tail(spec, statistic, xp.ones_like(coef[:1, :1]), df if spec.scale is None else None),
        count=scores.count[:, None] - sums.lost,
        status=scores.status[:, None] | xp.astype(saturated, xp.int32) * int(Status.SATURATED),
        firth=xp.zeros_like(coef, dtype=xp.bool),
    )
    return tree_map(lambda a: xp.broadcast_to(a, coef.shape), effect), residual


def on_own_rows(spec: Spec, data: Data, saddlepoint: bool = False) -> Effect:
    """The score test of fits that have one batch axis, each from a null fit on its own rows."""
    null = without_candidate(spec, data)
    if spec.drop_missing:
        null = null._replace(weights=without_holes(spec, data.weights, spec.xp.isnan(spec.doses(data.candidate))))
    estimates = fit_in_memory(spec, null).estimates
    data = null._replace(candidate=data.candidate)
    effect = spec.backend.compiled(_from_residuals)(spec, data, estimates)
    return with_far_tails(spec, _each_own_tails, data, effect, effect.count > 0, estimates) if saddlepoint else effect


def _each_own_tails(spec: Spec, data: Data, estimates: Estimates) -> Array:
    return sums_of_each(spec, _own_tails, data, estimates, size=3 * dense_elements(spec, data))


def _own_tails(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = InModel.of(spec, data._replace(candidate=None), estimates)
    weights = rows.score_and_weights()[1]
    doses = spec.xp.where(weights > 0, spec.doses(data.candidate), 0.0)
    rest = doses - _regressed(spec, rows.block.design, cov_root(spec, estimates), weights * doses)
    return log_p_value(spec, rows.block.response, rows.eta, rest)


def each_projected_tails(spec: Spec, data: Data, metric: Metric, eta: Array) -> Array:
    """The saddlepoint's log p-values from the basis. Its search then passes over vectors, and not over the design."""
    xp, length = spec.xp, data.y.shape[-1]
    rest = over_fits(spec, without_covariates, (metric, data.candidate), data.batch, 4 * length)
    weights = xp.where(metric.weights > 0, 1.0 if data.weights is None else spec.floats(data.weights), 0 * eta)
    vectors = data._replace(x=data.x[:1, :, :0], weights=weights, offset=eta, candidate=rest)
    return sums_of_each(spec, _tails_of_vectors, vectors, size=24 * length)


def _tails_of_vectors(spec: Spec, data: Data) -> Array:
    response = response_of(spec, data, None)
    return log_p_value(spec, response, response.offset, data.candidate)


def _from_residuals(spec: Spec, data: Data, estimates: Estimates) -> Effect:
    xp = spec.xp
    scores, score, information, squares = sums_of_each(
        spec, _residual_sums, data, estimates, size=3 * dense_elements(spec, data)
    )
    lost = xp.zeros_like(estimates.count[:, None])
    sums = _Sums(score=score[:, None], explained=None, pearson=scores.pearson[:, None], lost=lost, sound=None)
    effect = tree_map(lambda a: a[:, 0], _one_step(spec, scores, sums, information[:, None])[0])
    invalid = ~xp.isfinite(information) | (estimates.count <= estimates.coef.shape[1])
    effect = effect._replace(status=xp.where(invalid, int(Status.INVALID_DATA), effect.status))
    collinear = information <= spec.tolerances.clear**2 * squares
    return no_effect(spec, collinear | invalid | flagged(estimates, UNUSABLE | Status.BOUNDARY), effect)


def _residual_sums(spec: Spec, data: Data, estimates: Estimates) -> tuple[Scores, Array, Array, Array]:
    """The score, the information and gᵀWg. The covariates are taken out of g itself, so that nothing cancels."""
    xp, doses, root, null = (
        spec.xp,
        spec.doses(data.candidate),
        cov_root(spec, estimates),
        data._replace(candidate=None),
    )
    rows = InModel.of(spec, null, estimates)
    score, weights = rows.score_and_weights()
    score = score - weights * _regressed(spec, rows.block.design, root, score)
    scores = _scores(spec, RowTerms(score, weights, rows.eta), estimates)
    rest = given = xp.where(xp.isnan(doses), 0.0, doses) if spec.drop_missing else doses
    for _ in range(_SWEEPS):
        rest = rest - _regressed(spec, rows.block.design, root, weights * rest)
    information, squares = xp.vecdot(weights * rest, rest), xp.vecdot(weights * given, given)
    return scores._replace(rows=None), xp.vecdot(scores.rows, rest), information, squares


def _regressed(spec: Spec, design: Design, root: Array, weighted: Array) -> Array:
    """The fitted values of a weighted regression on the covariates."""
    xp = spec.xp
    return design.times(apply(root, apply_transpose(root, design.transpose_times(weighted, xp), xp), xp), xp)
