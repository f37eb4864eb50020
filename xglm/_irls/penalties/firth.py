"""The penalty of Firth (1993): P(β) = −log det XᵀWX, with the expected weights W.

With hᵢ a row's leverage and sᵢ = d log Wᵢ/dη, it adds hᵢsᵢ/2 to the row's working score. For the curvature there is an
upper bound that costs nothing. The exact one costs p more Gram matrices, so it is taken only for the fits that are slow
without it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from xglm._families.links import slope_of
from xglm._irls.least_squares import Equations, cholesky, collect, factorise, good_for_results, log_det
from xglm._irls.newton import Trial
from xglm._irls.working import information
from xglm._linalg.products import apply_transpose
from xglm._problem.passes import is_whole
from xglm._problem.penalty import Penalty
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm_backends import Array

_CHEAP_STEPS = 3  # Most fits end before the exact curvature would pay.
_GRAMS_IN_A_STEP = 3  # A wide fit goes without it until its steps have cost as much as it would.
_MOST_IN_BLOCKS = 100  # Coefficients. Each block of rows gives their cube in sums, so more must do with the bound.


class Firth(Penalty):
    uses_information = True

    def of_rows(self, problem: Problem, trial: Trial) -> tuple[Array, Callable[..., Equations]]:
        """Factorise the information at the trial, in a pass of its own, for the leverages."""
        spec, problem = problem.spec, problem._replace(fixed=None)
        row_function = partial(information, spec, trial.coef, None, False)
        sums = collect(problem, row_function, trial.householder)
        if not trial.safeguarded:
            return 0.0, partial(_bounded, spec, cholesky(problem, sums).factor.r_inverse)
        solved = factorise(problem, row_function, sums, trial.householder, trial.active, good_for_results)
        r_inverse = solved.factor.r_inverse
        slow = trial.n_iter >= max(_CHEAP_STEPS, r_inverse.shape[-1] // _GRAMS_IN_A_STEP)
        if is_whole(problem.rows):
            terms = partial(_exact, spec, r_inverse, slow)
        elif r_inverse.shape[-1] <= _MOST_IN_BLOCKS and spec.xp.any(slow):
            terms = partial(exact_in_blocks, spec, r_inverse, slow)
        else:
            terms = partial(_uncorrected, spec, r_inverse)
        return -log_det(spec, solved), terms


FIRTH = Firth()


def _row_terms(spec: Spec, r_inverse: Array, block: RowBlock, eta: Array, weights: Array) -> tuple[Array, ...]:
    """Return each row's leverage h, its slope s, and −s′/2, which times h bounds what it adds to the curvature."""
    xp, model = spec.xp, spec.model
    leverage, slope = weights * block.design.quadratic(r_inverse, xp), model.weight_slope(eta, xp)
    if model.canonical and spec.counts_successes:
        return leverage, slope, (1 - slope * slope) / 4
    size = xp.abs(eta) if model.boundaries else 1 + xp.abs(eta)
    return leverage, slope, -slope_of(model.weight_slope, eta, size, xp) / 2


def _bounded(spec: Spec, r_inverse: Array, block: RowBlock, eta: Array, weights: Array) -> Equations:
    leverage, slope, bound = _row_terms(spec, r_inverse, block, eta, weights)
    return Equations(score=leverage * slope / 2, weights=leverage * spec.xp.maximum(bound, 0.0))


def _uncorrected(spec: Spec, r_inverse: Array, *rows: Any) -> Equations:
    """Use the bound, in a search that has room for a correction."""
    return _bounded(spec, r_inverse, *rows)._replace(hessian_correction=spec.xp.zeros_like(r_inverse))


def _exact(spec: Spec, r_inverse: Array, slow: Array, block: RowBlock, eta: Array, weights: Array) -> Equations:
    """Correct the bound for the `slow` fits, where the block has all the rows."""
    xp, equations = spec.xp, _uncorrected(spec, r_inverse, block, eta, weights)
    if r_inverse.shape[-1] > _MOST_IN_BLOCKS and block.design.explicit(xp).is_sparse:
        return equations

    def corrected() -> Array:
        correction, sums = _correction(spec, r_inverse, block, eta, weights)
        size, places = r_inverse.shape[-1], spec.floats(spec.backend.arange(r_inverse.shape[-1], r_inverse))

        def less_square(state: tuple[Array, Array]) -> tuple[Array, Array]:
            part = sums(spec.floats(places == state[1][:, None]))
            return state[0] - xp.matmul(part, part.mT) / 2, state[1] + 1

        first = correction, spec.backend.full((1,), 0.0, places)
        correction = spec.backend.loop(lambda state: xp.any(state[1] < size), less_square, first)[0]
        return xp.where(slow[:, None, None], correction, 0.0)

    return equations._replace(hessian_correction=spec.backend.when(slow, corrected, equations.hessian_correction))


def exact_in_blocks(
    spec: Spec, r_inverse: Array, slow: Array, block: RowBlock, eta: Array, weights: Array
) -> Equations:
    """Like `_exact`, but the sums are handed back, to be squared once those of all the blocks have been added."""
    xp, (correction, sums) = spec.xp, _correction(spec, r_inverse, block, eta, weights)
    units = spec.backend.eye(r_inverse.shape[-1], r_inverse)
    outer = xp.concat([sums(units[k : k + 1, :]) for k in range(units.shape[0])], axis=2)
    correction, outer = (xp.where(slow[:, None, None], part, 0.0) for part in (correction, outer))
    return _bounded(spec, r_inverse, block, eta, weights)._replace(hessian_correction=correction, extra=outer)


def _correction(
    spec: Spec, r_inverse: Array, block: RowBlock, eta: Array, weights: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Return C and the function from the k-th unit vector to Sₖ. The bound exceeds the curvature by C − Σ SₖSₖᵀ/2."""
    xp, design = spec.xp, block.design.explicit(spec.xp)
    leverage, slope, bound = _row_terms(spec, r_inverse, block, eta, weights)
    columns = design.dense(xp)
    q = xp.matmul(r_inverse.mT, columns) * xp.sqrt(weights)[:, None, :]

    def sums(unit: Array) -> Array:
        return xp.matmul(columns * (slope * apply_transpose(q, unit, xp))[:, None, :], q.mT)

    return design.gram(leverage * (xp.maximum(bound, 0.0) + slope * slope / 2 - bound), xp), sums
