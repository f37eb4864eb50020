"""What a Newton step would do to the rows. The proofs in `convergence.py` rest on this.

No row's η moves by more than Σⱼ |Δβⱼ| · maxᵢ |xᵢⱼ|. That bound settles every ordinary fit. For the others, a pass
follows the step row by row.
"""

import math
from functools import partial
from typing import NamedTuple

from xglm._families.likelihood import Likelihood
from xglm._families.model import End
from xglm._irls.point import ROUNDINGS, Point, unit_of_decrement
from xglm._irls.start import DataSummary
from xglm._irls.working import Barrier, row_terms
from xglm._linalg.products import choose
from xglm._problem.passes import Largest, largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

NOISE_MARGIN = 10  # The estimates of rounding errors are good to this factor, either way.
_SCORE_SHARE = 0.5  # The most of an extreme row's score that the step may use: 1, with room for rounding.
_NEAR_BOUNDARY = 3  # In units of `accuracy`: the share of its usual slack within which a mean is on a boundary.
_LEAVING = 0.25  # A step that widens a slack by more than this share is taking its row away from the boundary.


class Movement(NamedTuple):
    """What a point's Newton step would do to the rows. The first three are upper bounds."""

    information_change: Array  #: The relative change in the information, or in a slack.
    score_share: Array  #: The largest WΔη/u of an extreme row, with the step's rounding error counted against it.
    closing: Array  #: The largest relative change in a slack.
    pressure: Array  #: How hard the rows on a boundary press against it.
    barrier_share: Array  #: The leverage of the barrier: how much the fit would move if it were weakened.

    def proves_finite(self) -> Array:
        """Whether the step proves that no direction separates."""
        return self.score_share < _SCORE_SHARE


def change_bound(spec: Spec, summary: DataSummary, point: Point, sizes: Array) -> Array:
    """Bound the relative change in any row's weight or slack, if the coefficients move by at most `sizes`."""
    xp, model = spec.xp, spec.model
    reach = xp.vecdot(sizes, summary.peaks)
    if point.eta_range is None:
        return reach * model.steepness
    ends = xp.stack([-point.eta_range.value[:, 0], point.eta_range.value[:, 1]], axis=1)  # Weights are steepest there.
    steepness = xp.max(Likelihood(model, xp, ends, None, point.alpha).steepness(ends), axis=1)
    return xp.where(reach == 0, 0.0, reach * steepness)


def bounded_movement(spec: Spec, summary: DataSummary, point: Point) -> Movement:
    """Return the bounds that need no pass over the rows."""
    xp, r_inverse = spec.xp, point.step.r_inverse
    change = change_bound(spec, summary, point, xp.abs(point.step.change))
    error = change_bound(spec, summary, point, xp.sqrt(point.score_noise[:, None] * xp.vecdot(r_inverse, r_inverse)))
    nothing = xp.zeros_like(change)
    share = change + error if spec.can_separate else nothing  # W/u is no steeper than W.
    return Movement(change + error / NOISE_MARGIN, share, closing=change, pressure=nothing, barrier_share=nothing)


def movement_of(
    problem: Problem, summary: DataSummary, point: Point, barrier: Barrier | None, wanted: Array
) -> Movement:
    """Return the bounds, or for the `wanted` fits that they do not settle, what a pass over the rows finds."""
    spec, xp, tolerances = problem.spec, problem.spec.xp, problem.spec.tolerances
    bounds = bounded_movement(spec, summary, point)
    settled = (bounds.information_change <= tolerances.information_change) & bounds.proves_finite()
    doubtful = wanted & ~(settled if barrier is None else settled & (barrier.strength == 0))

    def followed() -> Movement:
        found: _Followed = problem.rows.map_reduce(partial(_follow, spec, summary.eta, point, barrier))
        # Where the floor on the weights has shortened the step, that share of it would remain after it was taken.
        length = xp.sqrt(found.length / xp.maximum(unit_of_decrement(spec, point), tolerances.tiny))
        change = found.information + found.floor_share * length * (tolerances.information_change / tolerances.accuracy)
        movement = Movement(
            information_change=xp.maximum(change, found.closing.value + found.slack_rounding.value),
            score_share=found.score_share.value,
            closing=found.closing.value,
            pressure=found.barrier_on_boundary + found.closing_on_boundary.value,
            barrier_share=found.barrier,
        )
        return choose(doubtful, movement, bounds, xp)

    return spec.backend.when(doubtful, followed, bounds)


class _Followed(NamedTuple):
    information: Array  #: The relative change in it.
    floor_share: Array  #: The share of the curvature that comes from the floor on the weights.
    length: Array  #: The step's square, by the expected information.
    score_share: Largest
    closing: Largest
    slack_rounding: Largest
    closing_on_boundary: Largest
    barrier: Array  #: Its leverage.
    barrier_on_boundary: Array


def _follow(spec: Spec, mean_eta: Array, point: Point, barrier: Barrier | None, block: RowBlock) -> _Followed:
    """Follow the step row by row."""
    xp, model, response, live = spec.xp, spec.model, block.response, live_rows(spec, block)
    likelihood, design = response.likelihood(spec, point.alpha), block.design.explicit(xp)
    eta, move = block.eta(point.coef, xp), block.move(point.step.change, xp)
    variance = design.quadratic(point.step.r_inverse, xp) * live  # Of each η.
    error = xp.sqrt(variance * point.score_noise[:, None])
    # A step that is mostly rounding can be short by luck, so the usual size of that is added to it.
    further = move + xp.where(move < 0, -error, error) / NOISE_MARGIN
    now, then = row_terms(spec, response, eta, point.alpha), row_terms(spec, response, eta + further, point.alpha)
    change = xp.abs(then.expected - now.expected) * variance
    if now.observed is not None:  # The variance is by the observed information, but no row's leverage can exceed 1.
        change = change / xp.maximum(now.expected * variance, 1.0)
        change = xp.maximum(change, xp.abs(then.observed - now.observed) * variance)
    score, weights = now.score, now.weights
    floor = share = closing = uncertain = closing_on_boundary = held = held_on_boundary = xp.zeros_like(eta)
    if now.observed is not None and model.convex and not model.boundaries:
        floor = now.weights - now.observed

    if barrier is not None:
        barrier_score, barrier_weights, _ = barrier.terms(spec, response, eta)
        score, weights, held = score + barrier_score, weights + barrier_weights, barrier_weights * variance
        terms = design.absolute(xp).times(xp.abs(point.coef), xp)
        terms = terms if response.offset is None else terms + xp.abs(response.offset)
        rounding = ROUNDINGS * spec.tolerances.eps * terms * live
        for boundary, slack in zip(model.boundaries, model.slacks(eta), strict=True):
            closed = move * boundary.outward / slack
            near = _near_boundary(spec, likelihood, boundary, eta, slack, mean_eta[:, None])
            # A row that stays within rounding of a boundary is on it, whatever its response.
            lost = (rounding > spec.tolerances.information_change * slack) & (closed > -_LEAVING)
            closing, uncertain = xp.maximum(closing, xp.abs(closed)), xp.maximum(uncertain, rounding / slack)
            closing_on_boundary = xp.maximum(closing_on_boundary, xp.where(lost, 1.0, xp.where(near, closed, 0.0)))
            held_on_boundary = xp.where(near, held, held_on_boundary)
    if spec.can_separate:
        outward = likelihood.outward(eta)
        # A row whose weight has vanished beside the others' takes no part in the equations, nor in the proof.
        counted = (outward != 0) & (weights * variance > spec.tolerances.eps)
        share = xp.where(counted, weights * (outward * move + error) / xp.abs(score), 0.0)
    return _Followed(
        information=xp.sum(change, axis=1),
        floor_share=xp.vecdot(floor, variance),
        length=xp.vecdot(now.expected * move, move),
        score_share=largest(share, xp),
        closing=largest(closing, xp),
        slack_rounding=largest(uncertain, xp),
        closing_on_boundary=largest(closing_on_boundary, xp),
        barrier=xp.sum(held, axis=1),
        barrier_on_boundary=xp.sum(held_on_boundary, axis=1),
    )


def _near_boundary(spec: Spec, likelihood: Likelihood, end: End, eta: Array, slack: Array, mean_eta: Array) -> Array:
    """Find the rows whose η or mean is at the boundary, and whose deviance allows that."""
    xp, model, share = spec.xp, spec.model, _NEAR_BOUNDARY * spec.tolerances.accuracy
    near = slack <= share * xp.abs(end.eta - mean_eta)
    if not math.isfinite(end.mean):
        return near & model.may_rest_at_infinity
    usual = xp.abs(model.link.inverse(mean_eta, xp) - end.mean)
    near = near | (xp.abs(model.link.inverse(eta, xp) - end.mean) <= share * usual)
    return near & likelihood.reaches(end) if end.mean in model.family.mean_range else near
