"""Profile-likelihood intervals. Both ends of every coefficient of every fit are sought in one batch.

A refit that ends below the cut shows that its value is inside the interval, converged or not. Only one that has
converged, or has no valid means at all, shows that its value is outside. An end lies between one of each.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from xglm._execution.batch import dense_elements, over_fits
from xglm._inference.digits import in_float64
from xglm._inference.distributions import quantile
from xglm._inference.estimable import is_estimable
from xglm._inference.fitted import fitted_block
from xglm._inference.refits import refit
from xglm._irls.safeguards.search import LeastObjective
from xglm._linalg.centring import uncenter
from xglm._linalg.products import apply, apply_transpose, choose, norms, stretch_all
from xglm._problem.row_block import RowBlock
from xglm._problem.solution import Estimates, cov_root, finite_scale, flagged
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.trees import tree_map

_MOST_REFITS = 100  # Enough to go out to where an end counts as infinite, and then to bisect.
_WIDENING = 4  # The most by which a search that has no bracket lengthens its stride.
_NEARER = 8  # A doubtful refit is tried again once there is a start so many times nearer.
_LEVEL = 1e-3  # The share of the way to the cut that a whole stride must gain, or the profile has levelled off.
_STRETCHES = (0.0, 4.0, -1.0, 16.0)  # Other starts, as multiples of how far the free coefficients have moved.
_TOLERANCE = 10  # In units of the search's aim for a step: how near the height must come to its target.


class _Line(NamedTuple):
    """The coefficients `origin + distance · path`, along which one of them moves towards the end that is sought."""

    block: RowBlock
    held: Array  #: 1 for that coefficient.
    origin: Array  #: The estimate. For a coefficient that diverges, which has none, it is 0 there.
    path: Array  #: For one standard error, as the Wald interval would go. If it diverges, for one unit of η.
    diverging: Array
    endless: Array  #: Whether the coefficient diverges this way.


class _Search(NamedTuple):
    """A height is the root of the rise in the objective over the scale."""

    distance: Array  #: The next to be tried.
    previous: Array
    previous_height: Array
    inner: Array  #: The farthest that is known to be inside.
    inner_coef: Array
    trend: Array  #: How the coefficients have lately moved with the distance.
    outer: Array  #: The nearest that is not.
    outer_is_proved: Array
    leap: Array  #: How far from the nearest start that refit was.
    base: Array  #: The objective at the estimate.
    end: Array
    active: Array
    turn: Array


def has_profile(spec: Spec, estimates: Estimates) -> Array:
    """Which coefficients have a profile interval. Shape (batch, p)."""
    identity = spec.backend.eye(estimates.coef.shape[1], estimates.coef)[None, ...]
    usable = ~flagged(estimates, FAILED & ~Status.SEPARATED) & ~finite_scale(spec, estimates)[1]
    return usable[:, None] & is_estimable(spec, estimates._replace(unknown=estimates.aliased), identity)


def profile_interval(spec: Spec, data: Data, estimates: Estimates, level: float) -> Array:
    """Find both ends for each coefficient, with shape (batch, p, 2). They rest on differences between deviances."""
    return in_float64(spec, _both_ends, data, estimates, level=level)


def _both_ends(spec: Spec, data: Data, estimates: Estimates, level: float) -> Array:
    xp, backend = spec.xp, spec.backend
    count, size = estimates.coef.shape
    identity = backend.eye(size, estimates.coef)
    directions = xp.stack([-identity, identity], axis=1)[None, ...]
    spread = tree_map(lambda a: a[:, None, None, ...], (data, estimates, quantile(spec, estimates, level)))
    arrays = (*spread, directions, has_profile(spec, estimates)[:, :, None])
    return over_fits(spec, _end, arrays, (count, size, 2), 3 * dense_elements(spec, data))


def _line(spec: Spec, data: Data, estimates: Estimates, direction: Array, wanted: Array) -> _Line:
    xp, held = spec.xp, spec.xp.abs(direction)
    coef, half, way = (
        estimates.coef,
        cov_root(spec, estimates),
        0 * estimates.coef if estimates.direction is None else estimates.direction,
    )
    if estimates.center is not None:  # Centring changes the meaning of the intercept, so its own profile does without.
        center = estimates.center * (1 - held[:, :1])
        coef, half, way = (uncenter(values, estimates.center - center, xp) for values in (coef, half, way))
        estimates = estimates._replace(center=center)
    block, turned = fitted_block(spec, data, estimates, ~wanted), apply_transpose(half, direction, xp)
    wald = apply(half, turned, xp) * (xp.sqrt(finite_scale(spec, estimates)[0]) / norms(turned, xp))[:, None]
    diverging = xp.any(estimates.diverging & (held > 0), axis=1)
    reach = xp.max(xp.abs(block.move(held, xp)), axis=1)
    # The direction moves every separated row, so where it leaves a diverging coefficient alone, that can go either way.
    endless = diverging & (xp.vecdot(way, direction) * reach > -spec.tolerances.clear)
    return _Line(
        block=block,
        held=held,
        origin=xp.where(diverging[:, None], 0.0, coef),
        path=xp.where(diverging[:, None], direction / reach[:, None], wald),
        diverging=diverging,
        endless=endless,
    )


def _end(spec: Spec, data: Data, estimates: Estimates, target: Array, direction: Array, wanted: Array) -> Array:
    """Where the profile along `direction`, a signed unit vector, reaches the target height."""
    xp = spec.xp
    estimates, target, wanted = stretch_all((estimates, target, wanted), direction.shape[0], xp)
    line = _line(spec, data, estimates, direction, wanted)
    scale = finite_scale(spec, estimates)[0]
    strength = spec.floats(data.strength)

    held_at = partial(refit, spec, held=line.held, strength=strength, alpha=estimates.alpha)

    def advance(search: _Search) -> _Search:
        # A fit that has its end is given no rows, and so no work.
        block = line.block._replace(response=line.block.response.without(~search.active[:, None], spec))
        values = line.origin + search.distance[:, None] * line.path
        ahead = xp.where(xp.isfinite(search.inner), search.distance - search.inner, 0.0)
        start = search.inner_coef + ahead[:, None] * search.trend
        least = held_at(block, values=values, start=start)
        if not spec.model.convex:
            least = _lowest(
                spec, line, block, least, scale, partial(held_at, values=values), search.base + scale * target**2
            )
        return choose(search.active, _narrowed(spec, line, search, least, scale, target), search, xp)

    zero = xp.zeros_like(scale)
    search = _Search(
        distance=zero,
        previous=zero,
        previous_height=zero + xp.nan,
        inner=zero - xp.inf,
        inner_coef=line.origin,
        trend=line.path,
        leap=zero,
        outer=zero + xp.inf,
        outer_is_proved=xp.zeros_like(wanted),
        base=estimates.deviance + spec.penalty.value(estimates.coef, strength, xp),
        end=xp.where(line.endless, xp.inf, zero + xp.nan),
        active=wanted & ~line.endless,
        turn=zero,
    )
    search = spec.backend.loop(lambda s: xp.any(s.active), advance, search)
    end = xp.vecdot(line.origin, line.held) + search.end * xp.vecdot(line.path, line.held)
    return xp.where(wanted, end, xp.nan)


def _lowest(
    spec: Spec,
    line: _Line,
    block: RowBlock,
    followed: LeastObjective,
    scale: Array,
    refit_from: Callable[..., LeastObjective],
    cut: Array,
) -> LeastObjective:
    """Where the deviance is not convex, the minimum that has been `followed` may not be the lowest."""
    xp, moved = spec.xp, followed.coef - line.origin
    # It matters only for a value that is about to be called outside, or the end.
    needless = followed.value < cut - 10 * _TOLERANCE * spec.tolerances.step * scale
    block = block._replace(response=block.response.without(needless[:, None], spec))

    def try_next(state: tuple[LeastObjective, Array]) -> tuple[LeastObjective, Array]:
        least, turn = state
        stretch: Array = sum(spec.floats(turn == k) * factor for k, factor in enumerate(_STRETCHES))
        # A start that is not a number is set aside for the default one.
        start = xp.where((turn < len(_STRETCHES))[:, None], line.origin + stretch[:, None] * moved, xp.nan)
        other = refit_from(block, start=start)
        return choose(_is_better(spec, other, least, scale), other, least, xp), turn + 1

    first = (followed, xp.zeros_like(scale))
    return spec.backend.loop(lambda state: xp.any(~needless & (state[1] <= len(_STRETCHES))), try_next, first)[0]


def _converged(least: LeastObjective) -> Array:
    return least.status & int(Status.NOT_CONVERGED | Status.INVALID_DATA) == 0


def _is_better(spec: Spec, one: LeastObjective, other: LeastObjective, scale: Array) -> Array:
    """A proof of convergence is worth more than a tie."""
    margin = spec.xp.where(
        _converged(one) & ~_converged(other), -spec.tolerances.step * scale, spec.tolerances.step * scale
    )
    return (one.value < other.value - margin) | (spec.xp.isnan(other.value) & ~spec.xp.isnan(one.value))


def _narrowed(spec: Spec, line: _Line, search: _Search, least: LeastObjective, scale: Array, target: Array) -> _Search:
    """The search after one more refit."""
    xp, at, aim = spec.xp, search.distance, spec.tolerances.step
    base = xp.where((search.turn == 0) & ~line.diverging, least.value, search.base)
    height = xp.sqrt(xp.maximum(least.value - base, 0.0) / scale)
    inside, proved = height < target, _converged(least) | (xp.isnan(least.value) & bool(spec.model.boundaries))
    inner = xp.where(inside, at, search.inner)
    outer = xp.where(inside, xp.where(at < search.outer, search.outer, xp.inf), at)
    leap = xp.where(inside, search.leap, at - inner)
    trend = (least.coef - search.inner_coef) / (at - search.inner)[:, None]
    outer_is_proved = xp.where(inside, search.outer_is_proved, proved)

    # The secant, if it stays in the bracket. Every third turn bisects, so that a crooked profile cannot stall it.
    stride = (_WIDENING - 1) * xp.maximum(xp.abs(at), 1.0)
    low, high = xp.where(xp.isfinite(inner), inner, at - stride), xp.where(xp.isfinite(outer), outer, at + stride)
    secant = at + (target - height) * (at - search.previous) / (height - search.previous_height)
    secant = xp.where((search.turn == 0) & ~line.diverging, target, secant)
    usable = (secant > low) & (secant < high) & ((search.turn < 6) | (xp.remainder(search.turn, 3.0) > 0))
    fallback = xp.where(xp.isfinite(inner) & xp.isfinite(outer), (inner + outer) / 2, xp.where(inside, high, low))

    again = (~outer_is_proved | (not spec.model.convex)) & (_NEARER * (outer - inner) < leap) & xp.isfinite(leap)

    hit = _converged(least) & (xp.abs(height - target) < _TOLERANCE * aim)
    closed = outer - inner < aim * xp.abs(at) + aim * aim
    level = (at > _WIDENING**3) & (xp.abs(height - search.previous_height) < _LEVEL * (target - height))
    level = level & (2 * search.previous < at) & (not spec.model.convex)
    endless = inside & ((at * spec.tolerances.eps**0.5 > 1) | level) & ~xp.isfinite(outer)
    end = xp.where(closed & outer_is_proved, inner, xp.where(endless, xp.inf, search.end))
    return _Search(
        distance=xp.where(again, outer, xp.where(usable, secant, fallback)),
        trend=xp.where((inside & xp.isfinite(search.inner))[:, None], trend, search.trend),
        leap=leap,
        previous=at,
        previous_height=height,
        inner=inner,
        inner_coef=xp.where(inside[:, None], least.coef, search.inner_coef),
        outer=outer,
        outer_is_proved=outer_is_proved,
        base=base,
        end=xp.where(hit, xp.where(usable, secant, at), end),
        active=~(hit | closed | endless) & (search.turn < _MOST_REFITS),
        turn=search.turn + 1,
    )
