"""Refits with some coefficients held at given values."""

from dataclasses import replace

from xglm._irls.safeguards.search import LeastObjective, least_objective
from xglm._problem.passes import Whole
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import MAX_ITER, Spec
from xglm_backends import Array


def refit(
    spec: Spec,
    block: RowBlock,
    held: Array,
    values: Array,
    start: Array | None,
    strength: Array | None = None,
    alpha: Array | None = None,
) -> LeastObjective:
    """The least objective with the coefficients where `held` is 1 at their `values`. θ is held too."""
    xp, fixed = spec.xp, values * held
    problem = Problem(
        spec=replace(
            spec, max_iter=MAX_ITER, intercept=False, scale=1.0, tol=None, rank_tol=None, estimate_alpha=False
        ),
        rows=Whole(block._replace(response=block.response._replace(offset=block.eta(fixed, xp)))),
        with_offset=True,
        strength=strength,
        start=None if start is None else start * (1 - held),
        alpha=alpha,
        fixed=held > 0,
    )
    least = least_objective(problem, values.shape[0])
    value = least.value + problem.penalty_at(fixed)
    return least._replace(value=value, coef=least.coef + fixed)
