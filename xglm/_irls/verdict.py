"""The verdict. The iteration only searches; a fit's status is decided here, from the point that it returns.

Status 0 needs valid data, finite results, a short Newton step by a trusted factor, and proof that
the optimum is finite and inside the valid means. Nothing here depends on how the point was reached.

The proof: call a row extreme if its y lies at an end of the means that η reaches only at infinity.
With u the rows' scores, the Newton step satisfies Xᵀ(u − WΔη) = 0. If WΔη/u < 1 on every extreme row,
then u − WΔη keeps the signs of u, and by Stiemke's lemma no direction separates. The opposite proof,
a direction that does separate, is found and checked by `separation.py`.
"""

import math
from functools import partial
from typing import NamedTuple

from xglm._irls.barriers import Barrier, barrier_terms
from xglm._irls.least_squares import Solved, trusted
from xglm._irls.measures import Measure, least_gap, valid
from xglm._irls.newton import Point, row_terms
from xglm._irls.null_space import live_rows
from xglm._irls.start import Facts, edge_distance
from xglm._linalg.designs import Stacked
from xglm._linalg.products import choose
from xglm._model.likelihood import Likelihood
from xglm._model.model import End
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.rows import Largest, largest
from xglm._problem.spec import Spec
from xglm._status import Status
from xglm_backends import Array

_SCORE_SHARE = 0.5  # The most of an extreme row's score that the step may use: 1, with room for rounding.
_NOISE_MARGIN = 100  # The estimates of rounding noise are good to a factor of 10, and decrements are squares.
_DRIFT_UNDER_TOL = 0.1  # A caller's `tol` sets the accuracy, but a fit that slides away for ever must still fail.
#: Where the deviance vanishes as the k-th power of the gap, each step closes 1/(k − 1) of it, and a barrier has
#: that share of the curvature. Inside, both tend to 0. This allows for powers up to 50.
PRESSED = 0.02
_NEAR_EDGE = 3  # In units of `accuracy`: the share of its usual distance within which a mean counts as on an edge.


class Movement(NamedTuple):
    """What a point's Newton step would do to the rows."""

    drift: Array  #: The relative change in the information, or in a gap to an edge.
    score_share: Array  #: The largest WΔη/u of an extreme row, with the step's rounding error counted against it.
    pressure: Array  #: How hard the rows on an edge press against it.
    barrier_share: Array  #: The leverage of the barrier: how much the fit would move if it were weakened.


class Evidence(NamedTuple):
    """All that the verdict rests on, apart from the final factor."""

    point: Point
    measure: Measure
    movement: Movement
    barrier: Barrier | None = None
    separated: Array | None = None  #: Whether some rows have been proved to separate. The point is for the others.


def judge(problem: Problem, facts: Facts, evidence: Evidence, information: Solved | None = None) -> Array:
    """The status. `information` is the factor for the covariance, without which this is a judgement of the point."""
    spec = problem.spec
    xp, point, measured, movement = spec.xp, evidence.point, evidence.measure, evidence.movement
    finite = valid(spec, measured) & proves_finite(movement)
    if measured.pearson is not None:
        finite = finite & xp.isfinite(measured.pearson)
    short = is_short(spec, facts, point, measured)
    inside = finite & short & (movement.drift <= (spec.limits.drift if spec.tol is None else _DRIFT_UNDER_TOL))
    if point.step.convex is not None:  # A saddle has no step either.
        inside = inside & point.step.convex
    status = xp.zeros_like(inside, dtype=xp.int32)
    if evidence.barrier is not None:
        inside = inside & (evidence.barrier.strength == 0)
        status = _flag(spec, ~inside & finite & _on_edge(spec, facts, evidence), Status.BOUNDARY)
    if information is not None:
        # A sound step by a factor that cannot give the covariance: the weighted columns are all but dependent.
        blurred = inside & ~(trusted(problem, information) & (facts.null is not None or _squarable(spec, information)))
        inside, status = inside & ~blurred, status | _flag(spec, blurred, Status.RANK_CHANGED)
    status = status | _flag(spec, ~inside & (status != int(Status.BOUNDARY)), Status.NOT_CONVERGED)
    if evidence.separated is not None:
        status = status | _flag(spec, evidence.separated, Status.SEPARATED)
    return xp.where(facts.invalid, int(Status.INVALID_DATA), status)


def judge_constant(problem: Problem, design: Solved, all_separated: Array) -> Array:
    """The status of a fit that has no rows left to iterate on. Only its rank could be in doubt."""
    spec, basis = problem.spec, problem.basis
    proved = all_separated & trusted(problem, design) & _squarable(spec, design)
    proved = proved if basis is None else proved & basis.sound
    return _flag(spec, proved, Status.SEPARATED) | _flag(spec, ~proved, Status.NOT_CONVERGED)


def proves_finite(movement: Movement) -> Array:
    return movement.score_share < _SCORE_SHARE


def _flag(spec: Spec, raised: Array, flag: Status) -> Array:
    return spec.xp.astype(raised, spec.xp.int32) * int(flag)


def _squarable(spec: Spec, solved: Solved) -> Array:
    """Whether no column has lost digits to underflow. A thorough first pass has checked that already."""
    return spec.xp.min(solved.factor.lengths, axis=1) > spec.limits.tiny**0.5


def tolerance(spec: Spec, facts: Facts, point: Point, measured: Measure) -> Array:
    """The largest decrement of a step that counts as short."""
    noise = _NOISE_MARGIN * (point.eta_noise + point.score_noise)
    if spec.tol is not None:
        return noise + max(spec.tol, 10 * spec.limits.eps) * (1 + spec.xp.abs(measured.deviance))
    return noise + spec.limits.accuracy**2 * (measured.pearson / facts.count if spec.scale is None else spec.scale)


def is_short(spec: Spec, facts: Facts, point: Point, measured: Measure) -> Array:
    short = point.step.decrement <= tolerance(spec, facts, point, measured)
    if point.theta is None:
        return short
    return short & (point.theta.decrement <= max(spec.limits.accuracy**2, spec.tol or 0.0))


def _on_edge(spec: Spec, facts: Facts, evidence: Evidence) -> Array:
    """Whether rows press against an edge at the constrained optimum.

    The optimum under a barrier is within the barrier's strength of it, for each row that presses.
    """
    point, measured, barrier = evidence.point, evidence.measure, evidence.barrier
    assert barrier is not None
    allowed = tolerance(spec, facts, point, measured) + least_strength(spec, facts)
    # Beside heavy weights, a gap runs out of digits before the barrier is negligible.
    weak = (barrier.strength <= allowed) | (point.eta_noise >= spec.limits.eps**0.5 * barrier.strength)
    optimal = weak & (point.step.decrement <= allowed + barrier.strength / 2)
    return (optimal | falls_for_ever(spec, facts, measured)) & (evidence.movement.pressure >= PRESSED)


def least_strength(spec: Spec, facts: Facts) -> Array:
    """A barrier this weak is lost in the rounding of a typical row's deviance, however exact the fit."""
    return spec.limits.eps * spec.xp.abs(facts.null_deviance) / facts.count


def touches(spec: Spec, facts: Facts, measured: Measure) -> Array:
    return least_gap(spec, measured.span) <= spec.limits.clear * edge_distance(spec, facts)


def falls_for_ever(spec: Spec, facts: Facts, measured: Measure) -> Array:
    """Whether a gamma fit has taken a zero to the edge, where its deviance falls without limit and has no optimum."""
    if measured.zeros is None:
        return spec.xp.zeros_like(facts.invalid)
    return (measured.zeros > 0) & touches(spec, facts, measured)


def drift_bound(spec: Spec, facts: Facts, point: Point, sizes: Array) -> Array:
    """A bound on the relative change in any row's weight or gap, if the coefficients move by at most `sizes`."""
    xp, model = spec.xp, spec.model
    reach = xp.vecdot(sizes, facts.extents)
    if point.span is None:
        return reach * model.steepness
    ends = point.span.ends(xp)  # Weights are steepest at the ends of η's range.
    steepness = xp.max(Likelihood(model, xp, ends, None, point.alpha).steepness(ends), axis=1)
    return xp.where(reach == 0, 0.0, reach * steepness)


def bounded_movement(spec: Spec, facts: Facts, point: Point) -> Movement:
    """Bounds that need no pass over the rows, and settle every ordinary fit."""
    xp = spec.xp
    drift = drift_bound(spec, facts, point, xp.abs(point.step.change))
    error = drift_bound(
        spec, facts, point, xp.sqrt(point.score_noise[:, None] * xp.vecdot(point.step.root, point.step.root))
    )
    nothing = xp.zeros_like(drift)
    share = drift + error if spec.can_separate else nothing  # W/u is no steeper than W.
    return Movement(
        drift=drift + error / _NOISE_MARGIN**0.5, score_share=share, pressure=nothing, barrier_share=nothing
    )


def movement_of(problem: Problem, facts: Facts, point: Point, barrier: Barrier | None, wanted: Array) -> Movement:
    """The bounds, or for the `wanted` fits that they do not settle, what a pass over the rows finds."""
    spec = problem.spec
    bounds = bounded_movement(spec, facts, point)
    settled = (bounds.drift <= spec.limits.drift) & proves_finite(bounds)
    doubtful = wanted & ~(settled if barrier is None else settled & (barrier.strength == 0))

    def followed() -> Movement:
        found: _Followed = problem.rows.ask(partial(_follow, spec, facts.eta, point, barrier))
        movement = Movement(
            drift=spec.xp.maximum(found.information, found.gap.value),
            score_share=found.score_share.value,
            pressure=found.barrier_on_edge + found.gap_on_edge.value,
            barrier_share=found.barrier,
        )
        return choose(doubtful, movement, bounds, spec.xp)

    return spec.backend.when(doubtful, followed, bounds)


class _Followed(NamedTuple):
    information: Array
    score_share: Largest
    gap: Largest
    gap_on_edge: Largest
    barrier: Array
    barrier_on_edge: Array


def _follow(spec: Spec, mean_eta: Array, point: Point, barrier: Barrier | None, piece: Piece) -> _Followed:
    """Follow the step row by row."""
    xp, model, response = spec.xp, spec.model, piece.response
    likelihood = response.likelihood(spec, point.alpha)
    eta, move = piece.eta(point.coef, xp), piece.move(point.step.change, xp)
    spread = Stacked(piece.design.dense(xp)).quadratic(point.step.root, xp) * live_rows(spec, piece)  # Of each η.
    error = xp.sqrt(spread * point.score_noise[:, None])
    # A step that is mostly rounding can be short by luck, so the usual size of that is added to it.
    further = move + xp.where(move < 0, -error, error) / _NOISE_MARGIN**0.5
    now, then = row_terms(spec, response, eta, point.alpha), row_terms(spec, response, eta + further, point.alpha)
    change = xp.abs(then.expected - now.expected)
    change = change if now.observed is None else xp.maximum(change, xp.abs(then.observed - now.observed))
    score, weights = now.score, now.weights
    share = closing = closing_on_edge = held = held_on_edge = xp.zeros_like(eta)

    if barrier is not None:
        terms = barrier_terms(spec, response, eta, barrier)
        score, weights, held = score + terms.score, weights + terms.weights, terms.weights * spread
        for edge, gap in zip(model.edges, model.gaps(eta), strict=True):
            closed, near = move * edge.outward / gap, _near_edge(spec, likelihood, edge, eta, gap, mean_eta[:, None])
            closing = xp.maximum(closing, xp.abs(closed))
            closing_on_edge = xp.maximum(closing_on_edge, xp.where(near, closed, 0.0))
            held_on_edge = xp.where(near, held, held_on_edge)
    if spec.can_separate:
        outward = likelihood.outward(eta)
        # A row whose weight has vanished beside the others' takes no part in the equations, nor in the proof.
        counted = (outward != 0) & (weights * spread > spec.limits.eps)
        share = xp.where(counted, weights * (outward * move + error) / xp.abs(score), 0.0)
    return _Followed(
        information=xp.vecdot(change, spread),
        score_share=largest(share, xp),
        gap=largest(closing, xp),
        gap_on_edge=largest(closing_on_edge, xp),
        barrier=xp.sum(held, axis=1),
        barrier_on_edge=xp.sum(held_on_edge, axis=1),
    )


def _near_edge(spec: Spec, likelihood: Likelihood, edge: End, eta: Array, gap: Array, mean_eta: Array) -> Array:
    """The rows whose η or mean is at the edge, and whose deviance allows that."""
    xp, model, share = spec.xp, spec.model, _NEAR_EDGE * spec.limits.accuracy
    near = gap <= share * xp.abs(edge.eta - mean_eta)
    if not math.isfinite(edge.mean):
        return near
    usual = xp.abs(model.link.inverse(mean_eta, xp) - edge.mean)
    near = near | (xp.abs(model.link.inverse(eta, xp) - edge.mean) <= share * usual)
    return near & likelihood.reaches(edge) if edge.mean in model.family.mean_range else near
