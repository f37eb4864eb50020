"""Profile-likelihood intervals. Both ends of every coefficient of every fit are sought in one batch."""

from dataclasses import replace
from typing import NamedTuple

from xglm._inference.distributions import quantile
from xglm._inference.estimable import is_estimable
from xglm._inference.fitted import fitted_piece
from xglm._irls.finish import least_objective
from xglm._linalg.centring import uncenter
from xglm._linalg.products import apply, apply_transpose, choose, norms, stretch_all
from xglm._problem.pieces import Piece
from xglm._problem.problem import Problem
from xglm._problem.rows import Whole
from xglm._problem.solution import Core, finite_scale, flagged, root_of
from xglm._problem.spec import MAX_ITER, Data, Spec
from xglm._scheduling.batch import dense_elements, over_fits
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.trees import tree_map

_MOST_REFITS = 40


class _Search(NamedTuple):
    """Distances from the estimate are in standard errors, and heights are roots of the rise in deviance."""

    distance: Array
    previous: Array
    previous_height: Array
    inner: Array
    outer: Array
    base: Array
    found: Array
    turn: Array


def profile_interval(spec: Spec, data: Data, core: Core, level: float) -> Array:
    xp, backend = spec.xp, spec.backend
    data, core = backend.stop_gradient((data, core))
    count, size = core.coef.shape
    identity = backend.eye(size, core.coef)
    directions = xp.stack([-identity, identity], axis=1)[None, ...]
    spread = tree_map(lambda a: a[:, None, None, ...], (data, core, quantile(spec, core, level)))
    return over_fits(spec, _end, (*spread, directions), (count, size, 2), 3 * dense_elements(spec, data))


def _end(spec: Spec, data: Data, core: Core, target: Array, direction: Array) -> Array:
    """Where the profile along `direction`, a signed unit vector, reaches the target height."""
    xp, backend = spec.xp, spec.backend
    core = stretch_all(core, direction.shape[0], xp)
    held, (scale, undefined) = xp.abs(direction), finite_scale(spec, core)
    dead = flagged(core, FAILED) | undefined | ~is_estimable(spec, core, held[:, None, :])[:, 0]
    coef, half = core.coef, root_of(spec, core)
    if core.center is not None:  # Centring changes the meaning of the intercept, so its own profile does without.
        center = core.center * (1 - held[:, :1])
        coef, half = uncenter(coef, core.center - center, xp), uncenter(half, core.center - center, xp)
        core = core._replace(center=center)
    turned = apply_transpose(half, direction, xp)
    unscaled = norms(turned, xp)
    path = apply(half, turned, xp) * (xp.sqrt(scale) / unscaled)[:, None]  # The Wald path, per standard error.
    piece = fitted_piece(spec, data, core, dead)

    # The held coefficient's value goes into the offset. A huge penalty keeps the column itself at 0
    # while leaving it in the design, as Firth's penalty needs.
    own = 0 * held if data.ridge is None else spec.floats(data.ridge) + 0 * held
    ridge = xp.where(held > 0, 1 / (unscaled[:, None] * spec.limits.eps) ** 2, own)
    refit = replace(spec, intercept=False, scale=1.0, tol=None, max_iter=MAX_ITER, estimate_alpha=False)

    def deviance_at(distance: Array) -> Array:
        start = coef + distance[:, None] * path
        response = piece.response._replace(offset=piece.eta(start * held, xp))
        rows = Whole(Piece(piece.design, response))
        problem = Problem(
            spec=refit, rows=rows, with_offset=True, ridge=ridge, start=start * (1 - held), alpha=core.alpha
        )
        least = least_objective(problem, dead.shape[0])
        value = least.value + xp.vecdot(own * start * held, start)
        return xp.where(least.status & int(Status.NOT_CONVERGED) != 0, xp.inf, value)

    def step(search: _Search) -> _Search:
        value = deviance_at(search.distance)
        base = xp.where(search.turn == 0, value, search.base)
        height, at = xp.sqrt(xp.maximum(value - base, 0.0) / scale), search.distance
        inner, outer = (
            xp.where(height < target, at, search.inner),
            xp.where(height < target, search.outer, at),
        )
        secant = at + (target - height) * (at - search.previous) / (height - search.previous_height)
        fallback = xp.where(xp.isfinite(outer), (inner + outer) / 2, 4 * at)
        following = xp.where((secant > inner) & (secant < xp.minimum(outer, 4 * at)), secant, fallback)
        following = xp.where(search.turn == 0, target, following)
        found = (xp.abs(height - target) < 10 * spec.limits.step) | (outer - inner < spec.limits.step * inner)
        moved = _Search(following, at, height, inner, outer, base, found, search.turn + 1)
        moved = moved._replace(distance=xp.where(found & ~(following == secant), at, following))
        return choose(search.found, search._replace(turn=moved.turn), moved, xp)

    zero = xp.zeros_like(scale)
    search = _Search(zero, zero, zero, zero, zero + xp.inf, zero, dead, zero)
    search = backend.loop(lambda s: xp.any(~s.found & (s.turn < _MOST_REFITS)), step, search)
    # A profile that never reaches the target has an infinite end.
    distance = xp.where(search.found, search.distance, xp.where(xp.isfinite(search.outer), xp.nan, search.outer))
    end = xp.vecdot(coef, held) + distance * xp.vecdot(path, held)
    return xp.where(dead, xp.nan, end)
