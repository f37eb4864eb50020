"""Multistart, for Firth's objective and the likelihood of theta, which can have several optima.

The search is run again from each start that its best result so far suggests, and the lowest objective is kept.
`penalties/firth_starts.py` and `penalties/theta.py` propose the starts.
"""

from functools import partial
from typing import Any, NamedTuple

from xglm._irls.loop import Method, State, Watcher, iterate
from xglm._irls.penalties.firth_starts import holding_a_row, letting_rows_go, may_have_other_maxima
from xglm._irls.penalties.theta import saturated_total, theta_restart
from xglm._irls.safeguards.line_search import restarted
from xglm._irls.separation.detect import remaining
from xglm._irls.start import DataSummary, Restart
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.spec import Spec
from xglm._problem.subsets import for_some
from xglm_backends import Array

_FIRTH_SEARCHES = 8  # The first, two that let rows go, and up to five that each hold a row.
_THETA_SEARCHES = 3  # The first, and one on each side of it.


class _Multistart(NamedTuple):
    best: State
    objective: Array  #: At the best.
    next: State  #: Where the next search starts.
    open: Array  #: Whether more starts may come.
    searches: Array  #: How many have ended before this one.
    notes: Any  #: What the proposer of starts keeps from one to the next.


def best_optimum(
    problem: Problem, summary: DataSummary, method: Method, state: State, watch: Watcher | None = None
) -> State:
    """Search from `state`, and from any other start that may lead to a better optimum. Only the first is watched."""
    spec, xp = problem.spec, problem.spec.xp
    if watch is not None or not spec.has_several_optima:
        state = iterate(problem, summary, method, state, watch)
    if not spec.has_several_optima:
        return state
    most, propose = (_FIRTH_SEARCHES, _next_for_firth) if spec.firth else (_THETA_SEARCHES, _next_for_theta)

    def search(now: _Multistart) -> _Multistart:
        first, found = now.searches == 0, iterate(problem, summary, method, now.next)
        objective = spec.backend.when(now.next.active | first, lambda: _objective(problem, found), now.objective)
        margin = spec.tolerances.step * (1 + spec.tolerances.step * xp.abs(now.objective))
        better = first | (now.next.active & (objective < now.objective - margin))
        best, objective = choose(better, (found, objective), (now.best, now.objective), xp)
        # A fit that ran out of iterations has no optimum to compare with.
        still_open = now.open & xp.isfinite(objective) & (best.n_iter < spec.max_iter) & (now.searches + 1 < most)
        restart, now = propose(problem, now._replace(best=best, objective=objective, open=still_open), better)
        return now._replace(next=restarted(spec, best, restart), searches=now.searches + 1)

    zero, none = xp.zeros_like(summary.unit), _no_restart(spec, state)
    notes = (none, zero + xp.inf) if spec.firth else none.wanted
    first = _Multistart(best=state, objective=zero, next=state, open=~summary.invalid, searches=zero, notes=notes)
    return spec.backend.loop(lambda now: xp.any(now.open), search, first).best


def _objective(problem: Problem, state: State) -> Array:
    """Return what is compared. Deviances at different thetas need the loss of their saturated models."""
    if problem.spec.firth:
        return state.search.objective
    rows = remaining(problem, state.search.separation).rows
    return state.search.objective + rows.map_reduce(partial(saturated_total, problem.spec, state.point.alpha))


def _no_restart(spec: Spec, state: State) -> Restart:
    return Restart(coef=state.point.coef, alpha=state.point.alpha, wanted=spec.xp.zeros_like(state.active))


def _next_for_theta(problem: Problem, now: _Multistart, improved: Array) -> tuple[Restart, _Multistart]:
    """Propose a start on either side of the best θ. The notes say whether the side below has been dealt with."""

    def propose(problem: Problem, best: State, wanted: Array, upwards: Array) -> Restart:
        rows = remaining(problem, best.search.separation)
        return theta_restart(rows, best.point.coef, best.point.alpha, wanted, upwards)

    restart = for_some(now.open, propose, problem, (now.best, now.open, now.notes), _no_restart(problem.spec, now.best))
    return restart, now._replace(open=restart.wanted, notes=restart.wanted)


def _next_for_firth(problem: Problem, now: _Multistart, improved: Array) -> tuple[Restart, _Multistart]:
    """Propose two starts that let rows go, and then starts that each hold one.

    The notes have the second of those two, and the gain of the last row that was held in vain.
    """
    spec, point, searches, (early, ceiling) = problem.spec, now.best.point, now.searches, now.notes
    xp, when = spec.xp, spec.backend.when
    rows, none = remaining(problem, now.best.search.separation), _no_restart(spec, now.best)
    first = now.open & (searches == 0)
    several = when(first, lambda: may_have_other_maxima(rows, point), first) | (searches > 0)
    first, later = first & several, now.open & (searches >= 2)
    last, early = when(first, lambda: letting_rows_go(rows, point, now.objective, first), (none, early))
    ceiling = xp.where(improved, xp.inf, ceiling)
    held, gain = when(later, lambda: holding_a_row(rows, point, later, ceiling), (none, ceiling))
    restart = choose(searches == 0, last, choose(searches == 1, early, held, xp), xp)
    still_open = now.open & several & (held.wanted | ~later)
    return restart._replace(wanted=restart.wanted & still_open), now._replace(open=still_open, notes=(early, gain))
