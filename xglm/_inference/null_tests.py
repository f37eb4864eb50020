"""Tests of a linear hypothesis, from the fit under it. Each function takes one block of fits.

`which` is a restriction, or lists the coefficients that are to be 0 by their places, the intercept's included.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from xglm._execution.source import Task
from xglm._inference.comparison import UNUSABLE, deviance_test, incomparable
from xglm._inference.derivatives import fit_with_derivatives
from xglm._inference.digits import in_float64, lost_digits, misfit
from xglm._inference.fitted import fitted_block, refreshed_root
from xglm._inference.outcome import Outcome, outcome_of
from xglm._inference.per_row import InModel
from xglm._inference.refits import refit
from xglm._inference.restrictions import Restriction, restricted_model
from xglm._inputs.shapes import select
from xglm._irls.least_squares import Equations, Solved, collect, factorise, good_for_results, log_det, trusted
from xglm._irls.null_space import null_space
from xglm._linalg.products import apply_transpose
from xglm._problem.passes import Whole
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows, rows_with_holes
from xglm._problem.solution import Estimates, Solution, blank, finite_scale, flagged, present, without_sandwich
from xglm._problem.spec import FIRST_ALPHA, Data, Spec
from xglm._status import Status
from xglm_backends import Array

Hypothesis = tuple[int, ...] | Restriction


class Dropped(NamedTuple):
    deviance: Array  #: Without the coefficients.
    outcome: Outcome
    unfinished: Array  #: Whether the fit without them did not converge.


class _Null(NamedTuple):
    spec: Spec
    data: Data
    solution: Solution


def without_holes(spec: Spec, weights: Array | None, holes: Array) -> Array | None:
    if spec.backend.known_zero(holes):
        return weights
    return ~holes if weights is None else spec.xp.where(holes, 0.0, spec.floats(weights))


def _fit_null(spec: Spec, data: Data, estimates: Estimates, which: Hypothesis) -> _Null:
    """The fit under the hypothesis, on the same rows. θ is estimated again if the `spec` says so."""
    if isinstance(which, Restriction):
        small, reduced = restricted_model(spec, data, which)
    else:
        small, reduced = _without_columns(spec, data, which)
    alpha = spec.xp.full_like(estimates.alpha, FIRST_ALPHA) if spec.estimate_alpha else estimates.alpha
    small, reduced = replace(small, penalty=NO_PENALTY if spec.firth else spec.penalty), reduced._replace(alpha=alpha)
    return _Null(spec=small, data=reduced, solution=fit_with_derivatives(small, reduced))


def _without_columns(spec: Spec, data: Data, which: tuple[int, ...]) -> tuple[Spec, Data]:
    xp, width = spec.xp, data.x.shape[-1]
    dropped = [j - spec.intercept for j in which]
    small = replace(spec, intercept=spec.intercept and 0 not in which)
    x = select(spec, data.x, tuple(sorted(set(range(width)) - set(dropped))))
    candidate = None if width in dropped else data.candidate
    if not small.intercept and x.shape[-1] == 0 and candidate is None:
        x = replace(x, width=1, scattered=None) if spec.sparse else xp.zeros_like(spec.floats(data.y[:1, :, None]))
    weights = data.weights
    if spec.drop_missing:  # A row that lacks only a dropped column must stay out.
        holes = rows_with_holes(spec, select(spec, data.x, tuple(j for j in dropped if 0 <= j < width)))
        weights = without_holes(
            spec, weights, holes | xp.isnan(spec.doses(data.candidate)) if width in dropped else holes
        )
    return small, data._replace(x=x, candidate=candidate, weights=weights, start=None)


def _misfit(spec: Spec, data: Data, estimates: Estimates) -> tuple[Array, Array]:
    """Return the misfit as two terms, of which the second is what float32 has lost."""
    rounded = misfit(spec, data, estimates)
    return rounded, lost_digits(spec, data, estimates, rounded)


def ratio_task(spec: Spec, which: Hypothesis, hold_theta: bool) -> Task:
    return Task(ratio_test, (which, hold_theta), dense=spec.firth or isinstance(which, Restriction))


def ratio_test(spec: Spec, data: Data, estimates: Estimates, which: Hypothesis, hold_theta: bool) -> Dropped:
    if spec.firth:
        return in_float64(spec, _penalised_ratio_test, data, estimates, which=which)
    held = replace(spec, estimate_alpha=False) if hold_theta else spec
    null = _fit_null(held, data, estimates, which)
    small = null.solution.estimates
    (before, lost_before), (after, lost_after) = _misfit(null.spec, null.data, small), _misfit(held, data, estimates)
    fall = (before - after) + (lost_before - lost_after)
    outcome = deviance_test(
        spec, estimates, blank(spec, incomparable(spec, small, estimates), fall), _df(spec, estimates, small)
    )
    deviance = blank(spec, flagged(estimates, Status.INVALID_DATA), null.solution.deviance)
    return Dropped(deviance=deviance, outcome=outcome, unfinished=flagged(small, Status.NOT_CONVERGED))


class Step(NamedTuple):
    """A model that has one more term than the one before."""

    df_resid: Array
    deviance: Array
    fall: Array
    outcome: Outcome


def sequence(spec: Spec, data: Data, estimates: Estimates, terms: tuple[tuple[int, ...], ...]) -> tuple[Step, ...]:
    """Each term is tested against those before it, at the full model's scale and θ."""
    held, invalid = replace(spec, estimate_alpha=False), flagged(estimates, Status.INVALID_DATA)
    models = [_fit_null(held, data, estimates, sum(terms[k:], ())) for k in range(len(terms))]
    models.append(_Null(held, data, present(spec, estimates)))
    fits = [(model.solution, _misfit(model.spec, model.data, model.solution.estimates)[1]) for model in models]
    no_scale = flagged(estimates, UNUSABLE if spec.scale is None else Status.INVALID_DATA)
    steps = []
    for (before, lost_before), (after, lost_after) in pairwise(fits):
        fall = blank(
            spec,
            invalid | incomparable(spec, before.estimates, after.estimates),
            (before.estimates.deviance - after.estimates.deviance) + (lost_before - lost_after),
        )
        df = spec.xp.where(invalid, 0.0, _df(spec, after.estimates, before.estimates))
        outcome = deviance_test(spec, estimates, blank(spec, no_scale, fall), df)
        deviance = blank(spec, invalid, after.deviance)
        steps.append(
            Step(df_resid=after.estimates.df_resid, deviance=deviance, fall=spec.xp.maximum(fall, 0.0), outcome=outcome)
        )
    return tuple(steps)


def _df(spec: Spec, large: Estimates, small: Estimates) -> Array:
    return spec.xp.where(flagged(large, Status.INVALID_DATA), 0.0, spec.floats(large.rank - small.rank))


def score_test(spec: Spec, data: Data, estimates: Estimates, which: Hypothesis) -> Outcome:
    """Rao's statistic: the decrement of a scoring step from the null fit. An estimated scale is the full fit's."""
    xp, null = spec.xp, _fit_null(spec, data, estimates, which)
    small, invalid = null.solution.estimates, flagged(estimates, Status.INVALID_DATA)
    rows = InModel.of(null.spec, null.data, small)
    score, weights = rows.score_and_weights()
    block = RowBlock(fitted_block(spec, data, estimates, invalid).design, rows.block.response)
    root, accurate = _information_root(spec, *spec.backend.stop_gradient((block, weights, estimates.center)), ~invalid)
    root = xp.where(accurate[:, None, None], root, 0.0)
    root = refreshed_root(spec, block.design.explicit(xp).turned_gram(root, weights, xp), root, None)
    turned = apply_transpose(root, block.design.transpose_times(score, xp), xp)

    scale, undefined = finite_scale(spec, estimates)
    undefined = undefined | ~accurate | flagged(small, UNUSABLE | Status.BOUNDARY)
    if spec.scale is None:
        undefined = undefined | flagged(estimates, UNUSABLE)
    return outcome_of(
        spec,
        without_sandwich(estimates),
        blank(spec, undefined, xp.vecdot(turned, turned) / scale),
        _df(spec, estimates, small),
    )


def _information_root(
    spec: Spec, block: RowBlock, weights: Array, center: Array | None, wanted: Array
) -> tuple[Array, Array]:
    """A root of the inverse of XᵀWX, over the columns that the rows determine, and whether it is accurate."""
    problem = Problem(spec=replace(spec, rank_tol=None), rows=Whole(block), with_offset=True, center=center)
    problem = problem._replace(held=null_space(problem, partial(live_rows, spec), wanted).dependent)

    solved = _factorised(problem, weights, wanted)
    return solved.factor.r_inverse, wanted & trusted(problem, solved)


def _factorised(problem: Problem, weights: Array, wanted: Array) -> Solved:
    row_function, none = partial(_with_weights, weights), problem.spec.xp.zeros_like(wanted)
    return factorise(problem, row_function, collect(problem, row_function), none, wanted, good_for_results)


def _with_weights(weights: Array, _: RowBlock) -> Equations:
    return Equations(score=None, weights=weights)


def _penalised_ratio_test(spec: Spec, data: Data, estimates: Estimates, which: Hypothesis) -> Dropped:
    """The null holds the coefficients at 0 and keeps the full design's penalty (Heinze and Schemper, 2002)."""
    xp, backend, size = spec.xp, spec.backend, estimates.coef.shape[1]
    unusable, weights = flagged(estimates, UNUSABLE), InModel.of(spec, data, estimates).score_and_weights()[1]
    if isinstance(which, Restriction):  # In these columns, which have the same penalty, the last are to be 0.
        (spec, data), estimates = restricted_model(spec, data, which, with_solved=True), estimates._replace(center=None)
        which = tuple(range(len(which.free), size))
    if spec.intercept and 0 in which:  # Centring changes the meaning of the intercept.
        estimates = estimates._replace(center=None)
    block = fitted_block(spec, data, estimates, unusable)

    # With the tested columns last, those that depend on earlier ones can go without changing either model.
    order = (*sorted(set(range(size)) - set(which)), *which)
    design = block.design.explicit(xp).rearranged(order, size - len(which), backend)
    problem = Problem(spec=spec, rows=Whole(RowBlock(design, block.response)), with_offset=True)
    free = spec.floats(~null_space(problem, partial(live_rows, spec), ~unusable).dependent)
    design = design.scaled(free)
    held = free * spec.floats(backend.arange(size, free) >= size - len(which))
    least = refit(spec, RowBlock(design, block.response), held, xp.zeros_like(held), None)
    full = problem._replace(spec=replace(spec, rank_tol=None)).holding(free == 0)
    fall = least.value - (estimates.deviance - log_det(spec, _factorised(full, weights, ~unusable)))
    unusable = unusable | (least.status & int(UNUSABLE) != 0)
    outcome = deviance_test(
        spec, estimates, blank(spec, unusable, fall), xp.sum(held, axis=1) * spec.floats(estimates.count > 0)
    )
    unfinished = least.status & int(Status.NOT_CONVERGED) != 0
    return Dropped(deviance=blank(spec, unusable, least.deviance), outcome=outcome, unfinished=unfinished)
