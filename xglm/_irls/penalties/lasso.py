"""The elastic net P(β) = Σⱼ (2 λⱼ |βⱼ| + ρⱼ βⱼ²), where λ is the user's `lasso` and ρ the `ridge`.

P has a corner wherever a coefficient is 0, so Newton's step becomes a proximal one. With H the information and s the
score, both with the ridge's share, the step d minimises the quadratic model with the corners left in:

    ½ dᵀHd − sᵀd + Σⱼ λⱼ |βⱼ + dⱼ|

Once the signs of β + d are known, that is a linear system in the active coefficients, which are those that are not 0.
So an active-set method finds it: solve for the present signs, drop the coefficients that would cross 0, and let in
those whose score exceeds their λ. No turn raises the model, so it cannot cycle. The step is 0 just where the
Karush-Kuhn-Tucker conditions hold, and so the usual check of a short step proves them.
"""

from functools import partial
from typing import Any, NamedTuple

from xglm._irls.penalties.ridge import Ridge
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import apply, apply_transpose, stretch_all
from xglm._problem.spec import Spec
from xglm_backends import Array
from xglm_backends.trees import tree_map

#: The share of its diagonal that is added to H, for numbers of so many bits, since the active columns may be dependent.
#: It is just above what rounding takes from a Gram matrix. It shortens steps, but does not move the optimum.
DAMPING = {64: 1e-13, 32: 2e-6}
_MOST_TURNS = 100  # A few are usual. A step that is cut short still descends, and the next goes on from there.


class ElasticNet(Ridge):
    has_corners = True

    def corners(self, coef: Array, lasso: Array, xp: Any) -> Array:
        return 2 * xp.vecdot(lasso, xp.abs(coef))


ELASTIC_NET = ElasticNet()


class ProximalStep(NamedTuple):
    change: Array
    signs: Array  #: Of the active coefficients, and 0 for the others.
    pull: Array  #: s − Hd, the model's score after the step.
    r_inverse: Array  #: Of H for the active coefficients, with the identity in the place of the others.
    unfinished: Array


def violations(spec: Spec, coef: Array, score: Array, lasso: Array) -> Array:
    """Return by how much each score misses its Karush-Kuhn-Tucker condition: λ times the sign, or at 0, at most λ."""
    xp = spec.xp
    return xp.where(coef == 0, xp.maximum(xp.abs(score) - lasso, 0.0), xp.abs(score - lasso * xp.sign(coef)))


def proximal_step(spec: Spec, gram: Array, score: Array, coef: Array, lasso: Array, held: Array | None) -> ProximalStep:
    """Minimise the model for each fit. `gram` is H with its damping, and may have fewer digits than the vectors."""
    xp, backend = spec.xp, spec.backend
    count = max(array.shape[0] for array in (gram, score, coef, lasso))
    lasso = lasso if held is None else xp.where(held, xp.inf, lasso)
    gram, score, coef, lasso = stretch_all((gram, score, coef, lasso), count, xp)
    model = gram, coef, lasso
    signs = xp.where(coef == 0, _entering(spec, score, lasso), xp.sign(coef))
    signs = xp.where(lasso == 0, 1.0, signs if held is None else xp.where(held, 0.0, signs))
    step = _turn(spec, model, ProximalStep(xp.zeros_like(coef), signs, score, None, None))

    def of_some(step: ProximalStep, index: Array) -> ProximalStep:
        return _turn(spec, *tree_map(lambda array: backend.take(array, index), (model, step._replace(r_inverse=None))))

    def again(state: tuple[ProximalStep, Array]) -> tuple[ProximalStep, Array]:
        step, turns = state
        if count > 1 and backend.shrinks(coef) and not backend.traced(state):
            return backend.redo(partial(of_some, step), step.unfinished, step, count), turns + 1
        return _turn(spec, model, step), turns + 1

    def goes_on(state: tuple[ProximalStep, Array]) -> Array:
        return xp.any(state[0].unfinished) & (state[1] < _MOST_TURNS)

    return backend.loop(goes_on, again, (step, xp.zeros_like(score[0, 0])))[0]


def _entering(spec: Spec, pull: Array, lasso: Array) -> Array:
    """Return the sign with which each coefficient at 0 should enter, which is 0 unless its score clearly exceeds λ."""
    return spec.xp.sign(pull) * spec.floats(spec.xp.abs(pull) > lasso * (1 + spec.tolerances.clear))


def on_active(spec: Spec, r_inverse: Array, signs: Array, pull: Array, lasso: Array) -> tuple[Array, Array]:
    """Return Newton's step in the active coefficients with their signs held, and its decrement."""
    xp = spec.xp
    rest = xp.astype(xp.where(signs == 0, 0.0, pull - lasso * signs), r_inverse.dtype, copy=False)
    turned = apply_transpose(r_inverse, rest, xp)
    return spec.floats(apply(r_inverse, turned, xp)), spec.floats(xp.vecdot(turned, turned))


def _turn(spec: Spec, model: tuple[Array, Array, Array], step: ProximalStep) -> ProximalStep:
    """Solve for the present signs, and go as far as they allow.

    If some coefficients would cross 0, there are two moves: up to the first crossing, which never raises the model, or
    the whole way with all of those set to 0, which usually lowers it more.
    """
    xp, (gram, coef, lasso), signs = spec.xp, model, step.signs
    active, identity = signs != 0, spec.backend.eye(coef.shape[1], gram)
    r_inverse = inverse_cholesky(xp.where(active[:, :, None] & active[:, None, :], gram, identity), spec.backend)
    move, decrement = on_active(spec, r_inverse, signs, step.pull, lasso)
    here = coef + step.change
    crossing = (lasso > 0) & (signs != 0) & ((here + move) * signs <= 0)

    shares = xp.where(crossing, here / xp.where(crossing & (move != 0), -move, 1.0), xp.inf)
    share = xp.minimum(xp.min(shares, axis=1, keepdims=True), 1.0)
    projected = xp.where(crossing, -here, move)
    images = spec.floats(xp.matmul(xp.astype(xp.stack([projected, share * move], axis=1), gram.dtype), gram))
    fall = xp.vecdot(xp.where(signs == 0, 0.0, step.pull - lasso * signs) - images[:, 0, :] / 2, projected)
    crosses = xp.any(crossing, axis=1, keepdims=True)
    whole = ~crosses | (fall[:, None] > share * (1 - share / 2) * decrement[:, None])

    dropped = xp.where(whole, crossing, shares <= share)
    change = xp.where(dropped, -coef, step.change + xp.where(whole, projected, share * move))
    pull = step.pull - xp.where(whole, images[:, 0, :], images[:, 1, :])
    entering = xp.where(whole & (signs == 0), _entering(spec, pull, lasso), 0.0)
    unfinished = (crosses[:, 0] | xp.any(entering != 0, axis=1)) & xp.isfinite(decrement)
    return ProximalStep(change, xp.where(dropped, 0.0, signs + entering), pull, r_inverse, unfinished)
