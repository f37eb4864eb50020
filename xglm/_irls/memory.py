"""What step halving and its remedies remember from one trip to the next."""

from typing import Any, NamedTuple

from xglm._irls.barriers import Barrier
from xglm._irls.central_path import CentralPath, no_barrier
from xglm._irls.damping import Damping
from xglm._irls.measures import GoodnessOfFit
from xglm._irls.movement import Movement
from xglm._irls.point import Point
from xglm._irls.separation import Separation
from xglm._irls.start import DataSummary, first_held
from xglm._irls.state import State
from xglm._irls.verdict import Diagnostics
from xglm._problem.spec import Spec
from xglm_backends import Array


class LineSearchState(NamedTuple):
    goodness_of_fit: GoodnessOfFit  #: At the state's point, like the next four.
    movement: Movement
    barrier: Barrier | None
    objective: Array  #: The penalised deviance.
    barrier_value: Array  #: None without edges, like the barrier and its path.
    fraction: Array  #: How much of the point's step the trial takes. 0 evaluates the point anew.
    halvings: Array  #: Of that step.
    idle_steps: Array  #: Steps in a row that have lowered neither the objective nor the decrement.
    limit: Separation
    path: CentralPath | None
    damping: Damping | None  #: None for a power link, whose weights do not underflow.
    rank_changed: Array


def first_memory(spec: Spec, summary: DataSummary, point: Point) -> LineSearchState:
    """For a point that has not been evaluated."""
    assert summary.null is not None
    xp, model = spec.xp, spec.model
    zero, no = xp.zeros_like(summary.unit), xp.zeros_like(summary.invalid)
    unknown, path = zero + xp.nan, no_barrier(spec, summary) if model.boundaries else None
    return LineSearchState(
        goodness_of_fit=GoodnessOfFit(
            deviance=unknown,
            pearson=unknown if spec.scale is None else None,
            zeros=zero if model.infinite_at_zero else None,
            span=point.span,
        ),
        movement=Movement(
            information_change=unknown, score_share=unknown, closing=unknown, pressure=zero, barrier_share=zero
        ),
        barrier=None if path is None else path.barrier,
        objective=unknown,
        barrier_value=zero if model.boundaries else None,
        fraction=zero + 1,
        halvings=zero,
        idle_steps=zero,
        limit=Separation(
            direction=xp.zeros_like(point.coef) if spec.can_separate else None,
            null=summary.null._replace(dependent=first_held(spec, summary.null)),
        ),
        path=path,
        damping=None if model.eta_has_units else Damping(strength=zero, last=zero),
        rank_changed=no,
    )


def evidence_of(state: State) -> Diagnostics:
    memory: LineSearchState = state.memory
    return Diagnostics(
        point=state.point, goodness_of_fit=memory.goodness_of_fit, movement=memory.movement, barrier=memory.barrier
    )


def objective_size(spec: Spec, memory: LineSearchState, point: Point) -> Array:
    """How far the objective could fall at most, roughly."""
    xp, measured = spec.xp, memory.goodness_of_fit
    size = xp.abs(measured.deviance) + xp.abs(memory.objective - measured.deviance)
    size = size + (point.coef.shape[1] if spec.firth else 0)
    if memory.path is not None:
        size = size + 2 * memory.path.barrier.strength * memory.barrier_value
    return size if measured.zeros is None else size + 2 * measured.zeros


def rank_in_use(xp: Any, state: State) -> Array:
    """The number of coefficients that the last step could move."""
    held, truncated = state.memory.limit.null.dependent, state.point.solved.rank
    rank = held.shape[1] if truncated is None else truncated.rank
    return rank - xp.sum(xp.astype(held, xp.int32), axis=1, dtype=xp.int32)
