"""Firth's objective and the likelihood of theta can have several optima. The search is run from each rival start."""

from typing import Any, NamedTuple

from xglm._irls.firth_rivals import has_loose_rows, holding_a_row, letting_rows_go
from xglm._irls.loop import Watcher, iterate
from xglm._irls.separation import remaining
from xglm._irls.start import DataSummary
from xglm._irls.state import Restart, State
from xglm._irls.step_halving import STEP_HALVING, restarted
from xglm._irls.theta_rivals import saturated_loss_at, theta_rival
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.subsets import for_some
from xglm_backends import Array

_FIRTH_TURNS = 8  # The first search, two that let rows go, and up to five that each hold a row.
_THETA_TURNS = 3  # The first search, and one on each side of it.


class _Contest(NamedTuple):
    best: State
    objective: Array
    entrant: State  #: Where the next search starts.
    open: Array  #: Whether more rivals may come.
    turn: Array
    notes: Any  #: What the proposer of rivals keeps from turn to turn.


class _FirthNotes(NamedTuple):
    early: Restart
    ceiling: Array  #: The gain of the last row that was held in vain.


def best_optimum(problem: Problem, summary: DataSummary, state: State, watch: Watcher | None = None) -> State:
    """The search with step halving, from `state` and from whatever rivals its result suggests."""
    spec, xp = problem.spec, problem.spec.xp
    if watch is not None or not (spec.firth or spec.estimate_alpha):
        state = iterate(problem, summary, STEP_HALVING, state, watch)
    if not (spec.firth or spec.estimate_alpha):
        return state
    turns, propose = (_FIRTH_TURNS, _next_for_firth) if spec.firth else (_THETA_TURNS, _next_for_theta)

    def take_turn(contest: _Contest) -> _Contest:
        entered, first = contest.entrant.active, contest.turn == 0
        found = iterate(problem, summary, STEP_HALVING, contest.entrant)
        objective = spec.backend.when(entered | first, lambda: _objective(problem, found), contest.objective)
        margin = spec.tolerances.step * (1 + spec.tolerances.step * xp.abs(contest.objective))
        wins = first | (entered & (objective < contest.objective - margin))
        best, objective = choose(wins, (found, objective), (contest.best, contest.objective), xp)
        # A fit that ran out of steps has no optimum to defend.
        still_open = contest.open & xp.isfinite(objective) & (best.n_iter < spec.max_iter) & (contest.turn + 1 < turns)
        contest = contest._replace(best=best, objective=objective, open=still_open)
        rival, contest = propose(problem, contest, wins)
        return contest._replace(entrant=restarted(spec, best, rival), turn=contest.turn + 1)

    zero, nobody = xp.zeros_like(summary.unit), _nobody(problem, state)
    notes = _FirthNotes(early=nobody, ceiling=zero + xp.inf) if spec.firth else nobody.wanted
    contest = _Contest(best=state, objective=zero, entrant=state, open=~summary.invalid, turn=zero, notes=notes)
    return spec.backend.loop(lambda c: xp.any(c.open), take_turn, contest).best


def _objective(problem: Problem, state: State) -> Array:
    if problem.spec.firth:
        return state.memory.objective
    return state.memory.objective + saturated_loss_at(remaining(problem, state.memory.limit), state.point)


def _nobody(problem: Problem, state: State) -> Restart:
    return Restart(coef=state.point.coef, alpha=state.point.alpha, wanted=problem.spec.xp.zeros_like(state.active))


def _next_for_theta(problem: Problem, contest: _Contest, wins: Array) -> tuple[Restart, _Contest]:
    """The notes say whether the side below has been dealt with."""
    best, wanted = contest.best, contest.open
    rival = for_some(wanted, _theta_rival, problem, (best, wanted, contest.notes), _nobody(problem, best))
    return rival, contest._replace(open=rival.wanted, notes=rival.wanted)


def _theta_rival(problem: Problem, best: State, wanted: Array, upwards: Array) -> Restart:
    return theta_rival(remaining(problem, best.memory.limit), best.point, wanted, upwards)


def _next_for_firth(problem: Problem, contest: _Contest, wins: Array) -> tuple[Restart, _Contest]:
    spec, best, turn, notes = problem.spec, contest.best, contest.turn, contest.notes
    xp, rows, nobody = spec.xp, remaining(problem, best.memory.limit), _nobody(problem, best)
    first = contest.open & (turn == 0)
    loose = spec.backend.when(first, lambda: has_loose_rows(rows, best.point), first) | (turn > 0)
    first, later = first & loose, contest.open & (turn >= 2)
    last, early = spec.backend.when(
        first, lambda: letting_rows_go(rows, best.point, contest.objective, first), (nobody, notes.early)
    )
    ceiling = xp.where(wins, xp.inf, notes.ceiling)
    held, gain = spec.backend.when(later, lambda: holding_a_row(rows, best.point, later, ceiling), (nobody, ceiling))
    rival = choose(turn == 0, last, choose(turn == 1, early, held, xp), xp)
    still_open = contest.open & loose & (held.wanted | ~later)
    notes = _FirthNotes(early=early, ceiling=gain)
    return rival._replace(wanted=rival.wanted & still_open), contest._replace(open=still_open, notes=notes)
