"""The logarithmic barrier, for links whose η has a boundary, such as the identity for Poisson errors.

A line search alone jams against a boundary, even when the optimum lies inside. So a fit that keeps crossing one
minimises deviance/2 + strength · Σ log(1 + width/slack), where a row's slack is its distance in η from the boundary.
Each time that is solved the strength falls to a hundredth, as on the central path of an interior-point method.
"""

from functools import partial
from typing import NamedTuple

from xglm._irls.convergence import PRESSED, Diagnostics, falls_for_ever, is_cornered, least_strength, short_decrement
from xglm._irls.least_squares import Equations, collect, factorise, good_for_steps, solve
from xglm._irls.loop import State
from xglm._irls.safeguards.line_search import CentralPath, Outcome, diagnostics_of, goes_too_near, is_centred
from xglm._irls.start import DataSummary
from xglm._irls.working import Barrier, largest_eta
from xglm._linalg.products import choose
from xglm._problem.passes import largest
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock, live_rows
from xglm._problem.spec import Spec
from xglm_backends import Array

_CROSSINGS = 2  # Trials beyond a boundary, after which a fit gets a barrier. One is common on the way to an optimum.
_WEAKENING = 0.01  # Newton's method follows so large a fall in a few steps.
_LAST_DIGITS = 1e-6  # The share of the barrier's strength that rounding makes up, when a slack has three digits left.
_TOWARDS_BOUNDARY = 0.6  # How much of the way to it a step goes, if it would cross and there is no barrier yet.
_MOST_PASSES = 200  # In the search for valid means. Sixteen cuts take the margin to rounding, each in a few steps.
_MARGIN_CUT = 0.1
_STATIONARY = 1e-3  # The share of the shortfall that a step must promise, or else the margin cannot be met.
_IDLE_WEIGHT = 1e-6  # Of a row that just has its margin, and less further in. It only keeps the equations regular.


def adjust_barrier(problem: Problem, summary: DataSummary, outcome: Outcome, state: State) -> tuple[State, Array]:
    """Raise, weaken or drop the barrier, and stop short of the boundary a step that has crossed it."""
    spec, xp, search, accepted = problem.spec, problem.spec.xp, state.search, outcome.accepted
    assert outcome.checks.overshoot is not None
    path, diagnostics, overshoot = search.path, diagnostics_of(state), outcome.checks.overshoot.value
    raised, deviance = path.barrier.strength > 0, xp.abs(search.goodness.deviance)
    crossed = ~accepted & goes_too_near(spec, outcome.checks, path.barrier) & xp.isfinite(overshoot)
    # After a weakening, the new optimum lies this share of the way to the boundary.
    share = xp.where(raised, 1 - _WEAKENING, xp.full_like(overshoot, _TOWARDS_BOUNDARY))
    before = outcome.before.search
    step_size = xp.where(crossed & ~before.is_starting(), before.step_size * (share / overshoot), search.step_size)

    crossings = path.crossings + spec.floats(crossed)
    first = xp.maximum(xp.abs(summary.null_deviance), deviance) / summary.count
    first = _WEAKENING * xp.minimum(xp.where(first > 0, first, 1.0), path.weakest)
    # A barrier that outweighs the whole deviance would drive the light rows far away.
    first = xp.minimum(first, xp.maximum(deviance, _LAST_DIGITS**2 * first))
    centred = accepted & is_centred(state.point, path.barrier) & ~is_cornered(diagnostics)
    # At the end of the path, a row that still creeps along a tail is waited for. The slacks have no digits to spare.
    centred = centred & (search.movement.proves_finite() | ~path_ends(spec, summary, diagnostics))
    weaker = xp.where(search.movement.barrier_share < PRESSED, 0.0, path.barrier.strength * _WEAKENING)
    strength = xp.where(accepted & ~raised & (crossings >= _CROSSINGS), first, path.barrier.strength)
    strength = xp.where(centred, weaker, strength)
    # It must be wide enough to keep every row from the boundary, and change only while it is down.
    farthest = largest_eta(spec, search.goodness)
    width = xp.where(raised | ~xp.isfinite(farthest), path.barrier.width, xp.maximum(path.barrier.width, farthest))
    weakest = xp.where(strength > 0, strength, path.weakest)
    moved = CentralPath(Barrier(strength, width), crossings=xp.where(raised, 0.0, crossings), weakest=weakest)
    moved = choose(outcome.going & ~outcome.exhausted, moved, path, xp)
    search = search._replace(path=moved, step_size=step_size)
    return state._replace(search=search), moved.barrier.strength != path.barrier.strength


def path_ends(spec: Spec, summary: DataSummary, diagnostics: Diagnostics) -> Array:
    """Whether the barrier is down, or as weak as it is worth making."""
    xp, (point, goodness, _, barrier, *_) = spec.xp, diagnostics
    assert barrier is not None
    typical = summary.typical_deviance(spec)  # A known scale says nothing of the units of y.
    wanted = xp.minimum(short_decrement(spec, summary, point, goodness) / 10, typical * spec.tolerances.step**2)
    negligible = barrier.strength <= xp.maximum(wanted, least_strength(spec, summary))
    blurred = point.eta_noise >= _LAST_DIGITS * barrier.strength
    return negligible | blurred | falls_for_ever(spec, summary, goodness)


class _ValidSearch(NamedTuple):
    coef: Array
    step: Array
    shortfall: Array  #: The sum of squares at `coef`; infinite when the margin is new.
    margin: Array
    outside: Array
    passes: Array


def valid_coefficients(problem: Problem, summary: DataSummary, coef: Array) -> Array:
    """Move `coef` to where every mean is valid, if there is such a place. An offset or the lack of an intercept makes
    that a task.

    It minimises the sum of squares of what each η lacks of a margin inside the boundaries, by Newton's method with
    step halving (Han's method for linear inequalities). The minimum is 0 once the margin is small enough, so the
    margin is cut whenever the sum stops falling.
    """
    spec = problem.spec
    xp = spec.xp
    # A penalty has no say in what is valid, but a trace of it keeps dependent columns apart.
    free = problem.unpenalised()
    trace = None if free is None else spec.floats(~free) * spec.tolerances.eps

    def advance(search: _ValidSearch) -> _ValidSearch:
        trial = search.coef + search.step
        row_function = partial(_shortfall, spec, trial, search.margin)
        sums = collect(problem, row_function)._replace(diagonal=trace)
        shortfall, lacking = sums.extra
        found = search.outside & (lacking.value < (1 - _MARGIN_CUT) * search.margin)
        better = search.outside & (found | (shortfall < search.shortfall))
        solved = factorise(problem, row_function, sums, xp.zeros_like(better), better & ~found, good_for_steps)
        step = solve(spec, solved.factor.r_inverse, sums.score)
        halved = xp.where(better[:, None], step.change, search.step / 2)
        jammed = xp.vecdot(xp.abs(halved), summary.norms) < spec.tolerances.step * search.margin
        cut = jammed | (better & ~(step.decrement > _STATIONARY * shortfall))
        return _ValidSearch(
            coef=xp.where(better[:, None], trial, search.coef),
            step=xp.where(cut[:, None], 0.0, halved),
            shortfall=xp.where(cut, xp.inf, xp.where(better, shortfall, search.shortfall)),
            margin=xp.where(cut, search.margin * _MARGIN_CUT, search.margin),
            outside=search.outside & ~found & (search.margin > spec.tolerances.eps * first_margin),
            passes=search.passes + 1,
        )

    # A margin far below the size of the offsets would leave the sum all corners.
    first_margin = xp.maximum(summary.usual_slack(spec), xp.sqrt(summary.eta_floor)) * _MARGIN_CUT
    search = _ValidSearch(
        coef=coef,
        step=xp.zeros_like(coef),
        shortfall=xp.full_like(first_margin, xp.inf),
        margin=first_margin,
        outside=~summary.invalid,
        passes=xp.zeros_like(first_margin),
    )
    return spec.backend.loop(lambda s: xp.any(s.outside & (s.passes < _MOST_PASSES)), advance, search).coef


def _shortfall(spec: Spec, coef: Array, margin: Array, block: RowBlock) -> Equations:
    """The row function whose step takes each η towards its margin."""
    xp, used = spec.xp, live_rows(spec, block)
    eta = block.eta(coef, xp)
    needed = idle = xp.zeros_like(eta)
    for boundary, slack in zip(spec.model.boundaries, spec.model.slacks(eta), strict=True):
        needed = needed + boundary.outward * xp.minimum(slack - margin[:, None], 0.0) * used
        idle = idle + _IDLE_WEIGHT / (1 + (slack / margin[:, None]) ** 2)
    # Rows count as if of unit length. Else an outlier would stop each step short, unseen until it was violated.
    squares = block.design.quadratic(spec.backend.eye(coef.shape[1], coef)[None, ...], xp)
    share = used / xp.where(squares > 0, squares, 1.0)
    extra = xp.vecdot(needed, needed * share), largest(xp.abs(needed), xp)
    return Equations(score=needed * share, weights=(spec.floats(needed != 0) + idle) * share, extra=extra)
