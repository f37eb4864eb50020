"""The next point on a lasso's path, from a start that the points before it put very near.

It is the IRLS without its safeguards, as full Newton is for an ordinary fit. One proximal step finds the signs, by a
Gram matrix of the few columns that could be active. Chord steps then reuse its factor, while the signs hold and the
steps shrink fast. It only proposes the point. `path.py` has that checked, and gives the failures to the full IRLS.
"""

from typing import NamedTuple

from xglm._design.screened import Subset, take_each
from xglm._execution.working_sets import chosen_first, most_marked, scattered
from xglm._irls.penalties.lasso import DAMPING, on_active, proximal_step
from xglm._irls.working import RowTerms, row_terms
from xglm._linalg.products import stretch
from xglm._problem.row_block import Response
from xglm._problem.spec import Spec
from xglm._problem.subsets import take_fits
from xglm_backends import Array

_MOST_STEPS = 30  # Four are usual.
_NEARLY_ACTIVE = 0.95  # A column whose score is this share of its λ may enter, so it is in the Gram matrix.
_FEWEST_ENTERING = 128  # Columns at 0 that one step may consider. With more active ones than that, it is as many.
_SLOW = 0.05  # A chord step whose decrement is more than this share of the last one's is worth a new factor.
_FADED = 0.5  # If a weight falls below this share of the factor's, the steps may be short only because of that row.
_GROWTH = 100  # Of the first decrement. A step of a standard error more than that shows that the steps diverge.
_SLOWING = 16  # The share by which a later chord step lowers the decrement is about 4 times larger. This has a margin.
_MOST_BLURRED = 0.2  # The damping's share of the curvature, in all directions together, up to which float32 serves.


class Strengths(NamedTuple):
    lasso: Array
    ridge: Array


class _Iterate(NamedTuple):
    coef: Array
    score: Array  #: With the ridge's share.
    weights: Array
    strengths: Strengths


class _Step(NamedTuple):
    """The last step of each fit, with the factor that gave it."""

    places: Array  #: (batch, k): the columns in the factor.
    spots: Array  #: The place of each column among those.
    weights: Array  #: The working weights in the factor.
    signs: Array
    r_inverse: Array
    change: Array  #: (batch, k)
    decrement: Array


class Proposal(NamedTuple):
    coef: Array
    move: Array  #: Xβ
    terms: RowTerms
    found: Array  #: Whether the steps were expected to have reached the promised accuracy.
    step: _Step | None

    def is_settled(self, spec: Spec, score: Array, strengths: Strengths) -> Array:
        """Whether they have: a further step, from the `score` of the likelihood at this point, would be short."""
        if self.step is None:
            return self.found
        at = _Iterate(self.coef, score - strengths.ridge * self.coef, None, strengths)
        short = spec.tolerances.accuracy**2 * _unit(spec, self.terms)
        return self.found & (_chord_step(spec, self.step, at)[0].decrement <= short)


def next_point(
    spec: Spec,
    subset: Subset,
    response: Response,
    alpha: Array | None,
    strengths: Strengths,
    coef: Array,
    wanted: Array,
    rough: bool,
) -> Proposal:
    """Iterate the `wanted` fits. With `rough` the Gram matrices are in float32, which serves since they only steer."""
    xp, step, going, found = spec.xp, None, wanted, spec.xp.zeros_like(wanted)
    faded = found
    last = largest = xp.full_like(coef[:, 0], xp.inf)
    for steps in range(_MOST_STEPS + 1):
        move = subset.design.times(coef, xp)
        terms = row_terms(spec, response, response.eta(move), alpha)
        if step is not None:
            faded = xp.any(terms.weights < _FADED * step.weights, axis=1)
            found = found & ~(going & faded)
            going = going & ~found
        if steps == _MOST_STEPS or not xp.any(going):
            break
        score = subset.design.transpose_times(terms.score, xp) - strengths.ridge * coef
        at = _Iterate(coef, score, stretch(terms.weights, coef.shape[0], xp), strengths)
        step, is_new = _next_step(spec, subset, at, step, going, ~faded, rough)
        unit, going = _unit(spec, terms), going & (step.decrement < largest)
        coef = xp.where(going[:, None], coef + scattered(spec, step.change, step.spots), coef)
        left = step.decrement * xp.where(is_new, 1.0, _SLOWING * step.decrement / last)
        found, last = found | (going & (left <= spec.tolerances.accuracy**2 * unit)), step.decrement
        largest = xp.where(xp.isinf(largest), _GROWTH * last + unit, largest)
    return Proposal(coef, move, terms, found, step)


def _unit(spec: Spec, terms: RowTerms) -> Array:
    """Return the decrement of a step of one standard error, by the lesser of a known scale and that of the scores."""
    unit = spec.xp.vecdot(terms.score, terms.score) / spec.xp.sum(terms.expected, axis=1)
    return unit if spec.scale is None else spec.xp.minimum(unit, spec.scale)


def _next_step(
    spec: Spec, subset: Subset, at: _Iterate, last: _Step | None, going: Array, usable: Array, rough: bool
) -> tuple[_Step, Array]:
    """Take a chord step if the last factor is `usable` and still serves. Also return which fits got a new one."""
    xp, count, lasso = spec.xp, going.shape[0], at.strengths.lasso
    at_zero, sizes, stale = (at.coef == 0) & (lasso > 0), xp.abs(at.score), going
    needed = ~at_zero | (sizes > lasso * (1 + spec.tolerances.clear))
    if last is not None:
        step, holds = _chord_step(spec, last, at)
        shrinks = step.decrement < _SLOW * last.decrement
        stale = going & ~(usable & holds & shrinks & ~xp.any(at_zero & needed, axis=1))
        if not xp.any(stale):
            return step, stale
    likely = (needed | (sizes > _NEARLY_ACTIVE * lasso)) & going[:, None]
    likely = _without_the_weakest(spec, likely, at_zero, sizes / lasso)
    needed = needed & likely
    if last is None or most_marked(spec, needed & stale[:, None]) > (width := last.places.shape[1]):
        return _newton_step(spec, subset, at, likely, max(1, most_marked(spec, likely)), rough), going
    likely = xp.where(xp.sum(xp.astype(likely, xp.int32), axis=1, keepdims=True) > width, needed, likely)

    def of_some(index: Array) -> _Step:
        own, marks = take_fits(spec.backend, (at, likely), index, count)
        return _newton_step(spec, subset.of_fits(index, xp), own, marks, width, rough)

    return spec.backend.redo(of_some, stale, step, count), stale


def _without_the_weakest(spec: Spec, likely: Array, at_zero: Array, urgency: Array) -> Array:
    """Bound the Gram matrix by the active columns. After a long fall in the penalty, nearly all scores exceed it."""
    xp, entering = spec.xp, likely & at_zero
    if likely.shape[1] <= _FEWEST_ENTERING:
        return likely
    room = max(_FEWEST_ENTERING, most_marked(spec, ~at_zero))
    if most_marked(spec, entering) <= room:
        return likely
    ranks = xp.argsort(xp.argsort(xp.where(entering, -urgency, 0.0), axis=1), axis=1)
    return likely & (~at_zero | (ranks < room))


def _chord_step(spec: Spec, step: _Step, at: _Iterate) -> tuple[_Step, Array]:
    """Step by the last factor, and say for which fits the signs still hold."""
    xp = spec.xp
    score, coef, lasso = (take_each(values, step.places, xp) for values in (at.score, at.coef, at.strengths.lasso))
    change, decrement = on_active(spec, step.r_inverse, step.signs, score, lasso)
    holds = xp.all((lasso == 0) | (step.signs == 0) | ((coef + change) * step.signs > 0), axis=1)
    return step._replace(change=change, decrement=decrement), holds


def _newton_step(spec: Spec, subset: Subset, at: _Iterate, likely: Array, width: int, rough: bool) -> _Step:
    """Take a proximal step in the `likely` columns, which others fill up to that width."""
    xp, (places, spots) = spec.xp, chosen_first(spec, likely, width)
    score, coef, lasso, ridge = (take_each(values, places, xp) for values in (at.score, at.coef, *at.strengths))
    gram = subset.grams(places, at.weights, rough, xp)
    damping = DAMPING[32 if rough else spec.bits] * xp.linalg.diagonal(gram)
    if not rough:  # Damping could hide a free column's long step, if an outlier inflates that column's length.
        damping = xp.where(lasso == 0, 0.0, damping)
    gram += (damping + xp.astype(ridge, gram.dtype))[:, None, :] * spec.backend.eye(width, gram)
    found = proximal_step(spec, gram, score, coef, lasso, None)
    failed = found.unfinished
    if rough:
        shares = xp.where(found.signs == 0, 0.0, damping * xp.vecdot(found.r_inverse, found.r_inverse))
        failed = failed | (xp.sum(shares, axis=1) > _MOST_BLURRED)
    decrement = xp.where(failed, xp.nan, xp.abs(xp.vecdot(score - found.pull, found.change)))
    return _Step(places, spots, at.weights, found.signs, found.r_inverse, found.change, decrement)
