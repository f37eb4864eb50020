"""What a Newton step would do to the rows. This is the evidence for the proof in `verdict.py`."""

import math
from functools import partial
from typing import NamedTuple

from xglm._design.dense import absolute, explicit
from xglm._families.likelihood import Likelihood
from xglm._families.model import End
from xglm._irls.barriers import Barrier, barrier_terms
from xglm._irls.newton import row_terms
from xglm._irls.null_space import live_rows
from xglm._irls.point import ROUNDINGS, Point, unit_of_decrement
from xglm._irls.start import DataSummary
from xglm._linalg.products import choose
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem, can_spare
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

NOISE_MARGIN = 10  # The estimates of rounding errors are good to this factor, either way.
_SCORE_SHARE = 0.5  # The most of an extreme row's score that the step may use: 1, with room for rounding.
_NEAR_EDGE = 3  # In units of `accuracy`: the share of its usual distance within which a mean counts as on an edge.
_LEAVING = 0.25  # A step that widens a gap by more than this share is taking its row away from the edge.


class Movement(NamedTuple):
    """What a point's Newton step would do to the rows."""

    information_change: Array  #: The relative change in the information, or in a gap to an edge.
    score_share: Array  #: The largest WΔη/u of an extreme row, with the step's rounding error counted against it.
    closing: Array  #: The largest relative change in a gap.
    pressure: Array  #: How hard the rows on an edge press against it.
    barrier_share: Array  #: The leverage of the barrier: how much the fit would move if it were weakened.


def proves_finite(movement: Movement) -> Array:
    return movement.score_share < _SCORE_SHARE


def drift_bound(spec: Spec, summary: DataSummary, point: Point, sizes: Array) -> Array:
    """A bound on the relative change in any row's weight or gap, if the coefficients move by at most `sizes`."""
    xp, model = spec.xp, spec.model
    reach = xp.vecdot(sizes, summary.peaks)
    if point.span is None:
        return reach * model.steepness
    ends = point.span.ends(xp)  # Weights are steepest at the ends of η's range.
    steepness = xp.max(Likelihood(model, xp, ends, None, point.alpha).steepness(ends), axis=1)
    return xp.where(reach == 0, 0.0, reach * steepness)


def bounded_movement(spec: Spec, summary: DataSummary, point: Point) -> Movement:
    """Bounds that need no pass over the rows, and settle every ordinary fit."""
    xp = spec.xp
    information_change = drift_bound(spec, summary, point, xp.abs(point.step.change))
    error = drift_bound(
        spec,
        summary,
        point,
        xp.sqrt(point.score_noise[:, None] * xp.vecdot(point.step.r_inverse, point.step.r_inverse)),
    )
    nothing = xp.zeros_like(information_change)
    share = information_change + error if spec.can_separate else nothing  # W/u is no steeper than W.
    return Movement(
        information_change=information_change + error / NOISE_MARGIN,
        score_share=share,
        closing=information_change,
        pressure=nothing,
        barrier_share=nothing,
    )


def movement_of(
    problem: Problem, summary: DataSummary, point: Point, barrier: Barrier | None, wanted: Array
) -> Movement:
    """The bounds, or for the `wanted` fits that they do not settle, what a pass over the rows finds."""
    spec = problem.spec
    bounds = bounded_movement(spec, summary, point)
    settled = (bounds.information_change <= spec.tolerances.information_change) & proves_finite(bounds)
    doubtful = wanted & can_spare(problem, 1) & ~(settled if barrier is None else settled & (barrier.strength == 0))

    def followed() -> Movement:
        found: _Followed = problem.rows.map_reduce(partial(_follow, spec, summary.eta, point, barrier))
        # Where the floor on the weights has shortened the step, that share of it would remain after it was taken.
        remainder = found.floor_share * spec.xp.sqrt(
            found.length / spec.xp.maximum(unit_of_decrement(spec, point), spec.tolerances.tiny)
        )
        information = found.information + remainder * (spec.tolerances.information_change / spec.tolerances.accuracy)
        movement = Movement(
            information_change=spec.xp.maximum(information, found.slack.value + found.gap_rounding.value),
            score_share=found.score_share.value,
            closing=found.slack.value,
            pressure=found.barrier_on_edge + found.gap_on_edge.value,
            barrier_share=found.barrier,
        )
        return choose(doubtful, movement, bounds, spec.xp)

    return spec.backend.when(doubtful, followed, bounds)


class _Followed(NamedTuple):
    information: Array
    floor_share: Array  #: Of the curvature.
    length: Array  #: The step's square, by the expected information.
    score_share: Largest
    slack: Largest
    gap_rounding: Largest
    gap_on_edge: Largest
    barrier: Array
    barrier_on_edge: Array


def _follow(spec: Spec, mean_eta: Array, point: Point, barrier: Barrier | None, block: RowBlock) -> _Followed:
    """Follow the step row by row."""
    xp, model, response = spec.xp, spec.model, block.response
    likelihood = response.likelihood(spec, point.alpha)
    eta, move = block.eta(point.coef, xp), block.move(point.step.change, xp)
    spread = explicit(block.design, xp).quadratic(point.step.r_inverse, xp) * live_rows(spec, block)  # Of each η.
    error = xp.sqrt(spread * point.score_noise[:, None])
    # A step that is mostly rounding can be short by luck, so the usual size of that is added to it.
    further = move + xp.where(move < 0, -error, error) / NOISE_MARGIN
    now, then = row_terms(spec, response, eta, point.alpha), row_terms(spec, response, eta + further, point.alpha)
    change = xp.abs(then.expected - now.expected) * spread
    if now.observed is not None:  # `spread` is by the observed information, but no row's leverage can exceed 1.
        change = change / xp.maximum(now.expected * spread, 1.0)
        change = xp.maximum(change, xp.abs(then.observed - now.observed) * spread)
    score, weights = now.score, now.weights
    share = closing = uncertain = closing_on_edge = held = held_on_edge = xp.zeros_like(eta)

    floor = now.weights - now.observed if now.observed is not None and model.convex and not model.boundaries else share

    if barrier is not None:
        terms = barrier_terms(spec, response, eta, barrier)
        score, weights, held = score + terms.score, weights + terms.weights, terms.weights * spread
        rounding = _eta_rounding(spec, point.coef, block)
        for boundary, slack in zip(model.boundaries, model.slacks(eta), strict=True):
            closed, near = (
                move * boundary.outward / slack,
                _near_edge(spec, likelihood, boundary, eta, slack, mean_eta[:, None]),
            )
            # A row that stays within rounding of an edge is on it, whatever its response.
            lost = (rounding > spec.tolerances.information_change * slack) & (closed > -_LEAVING)
            closing, uncertain = xp.maximum(closing, xp.abs(closed)), xp.maximum(uncertain, rounding / slack)
            closing_on_edge = xp.maximum(closing_on_edge, xp.where(lost, 1.0, xp.where(near, closed, 0.0)))
            held_on_edge = xp.where(near, held, held_on_edge)
    if spec.can_separate:
        outward = likelihood.outward(eta)
        # A row whose weight has vanished beside the others' takes no part in the equations, nor in the proof.
        counted = (outward != 0) & (weights * spread > spec.tolerances.eps)
        share = xp.where(counted, weights * (outward * move + error) / xp.abs(score), 0.0)
    return _Followed(
        information=xp.sum(change, axis=1),
        floor_share=xp.vecdot(floor, spread),
        length=xp.vecdot(now.expected * move, move),
        score_share=largest(share, xp),
        slack=largest(closing, xp),
        gap_rounding=largest(uncertain, xp),
        gap_on_edge=largest(closing_on_edge, xp),
        barrier=xp.sum(held, axis=1),
        barrier_on_edge=xp.sum(held_on_edge, axis=1),
    )


def _eta_rounding(spec: Spec, coef: Array, block: RowBlock) -> Array:
    xp, offset = spec.xp, block.response.offset
    terms = absolute(block.design, xp).times(xp.abs(coef), xp)
    return (
        ROUNDINGS * spec.tolerances.eps * (terms if offset is None else terms + xp.abs(offset)) * live_rows(spec, block)
    )


def _near_edge(spec: Spec, likelihood: Likelihood, boundary: End, eta: Array, slack: Array, mean_eta: Array) -> Array:
    """The rows whose η or mean is at the edge, and whose deviance allows that."""
    xp, model, share = spec.xp, spec.model, _NEAR_EDGE * spec.tolerances.accuracy
    near = slack <= share * xp.abs(boundary.eta - mean_eta)
    if not math.isfinite(boundary.mean):
        return near & model.may_rest_at_infinity
    usual = xp.abs(model.link.inverse(mean_eta, xp) - boundary.mean)
    near = near | (xp.abs(model.link.inverse(eta, xp) - boundary.mean) <= share * usual)
    return near & likelihood.reaches(boundary) if boundary.mean in model.family.mean_range else near
