"""Follows the lasso's path for a batch of fits and their folds, from the strongest penalty down.

A stretch of a few penalties is solved on the columns whose scores are near their λ, by `continuation.py`. One pass over
all the columns then checks the Karush-Kuhn-Tucker conditions at each of them. If a column that was left out violates
them, it joins, and the stretch is taken up again there. Any other point that fails is fitted by the full IRLS.
"""

from typing import Any, NamedTuple

import numpy as np

from xglm import _progress
from xglm._design.screened import Subset
from xglm._execution.batch import Flat, with_replaced
from xglm._execution.continuation import Proposal, Strengths, next_point
from xglm._execution.memory import fit_by_plan
from xglm._execution.working_sets import Screened, Screener, Screening, fit_screened
from xglm._irls.convergence import kkt_excess, status_on_path
from xglm._irls.working import goodness_of_fit, valid
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.products import stretch, stretch_all
from xglm._problem.row_block import Response, response_of
from xglm._problem.solution import blank, flagged
from xglm._problem.spec import Data, Spec
from xglm._problem.subsets import take_fits
from xglm._status import FAILED, Status
from xglm_backends import Array
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

PENALTIES = 100  # On a path that the caller does not give.
_SPAN = {"more rows": 1e-4, "more columns": 1e-2}  # Its last penalty over its first. A wide fit is saturated sooner.
_LEAST_L1_RATIO = 1e-3  # No ridge makes a coefficient 0, so a path with less lasso starts where this much would.
_ABOVE_THE_FIRST = 1 + 1e-8  # So that the error of the null model lets no column in at the first penalty.
_NEVER = 1e30  # A λ that keeps a column out, and that float32 holds.
_KEPT = 0.8  # A column is in a stretch if its score is this share of its λ at the stretch's end.
_STALE = 2  # A subset that has grown to so many times the columns that are wanted is gathered afresh.
_CHECKED_TOGETHER = 12  # Points. A pass over all the columns for so many takes about twice as long as for one.
_LONGEST_STRETCH = 5  # Penalties. Beyond that, the scores at its start say little of those at its end.
_FITS_IN_A_BLOCK = 50  # At most, on the host. Their Gram matrices then stay in the cache.
_FURTHEST = 2  # A start is extrapolated over at most so many times the last gap between penalties.


class PathOptions(NamedTuple):
    """`Data.lasso` holds the penalty factors."""

    l1_ratio: float
    standardize: bool
    penalties: Array | None  #: (*batch, L)
    folds: Array | None  #: (folds, n): which rows each holds out.


class Points(NamedTuple):
    """With the axes (fits, L)."""

    coef: Array  #: It has one more, for the columns as given.
    deviance: Array
    status: Array
    held_out: Array  #: The deviance of the rows that are held out.


class Followed(NamedTuple):
    penalties: Array
    points: Points
    units: Strengths  #: At the penalty 1.
    fold_status: Array | None  #: (*batch, folds, L), like the next
    fold_deviance: Array | None
    fold_weight: Array | None  #: (*batch, folds)


def at_penalty(spec: Spec, units: Strengths, penalty: Array) -> Strengths:
    """Return the strengths of the lasso and the ridge for each fit's own penalty."""
    lasso = spec.xp.where(units.lasso >= _NEVER, _NEVER, units.lasso * penalty[..., None])
    return Strengths(lasso, units.ridge * penalty[..., None])


def follow_paths(spec: Spec, data: Data, options: PathOptions) -> Followed:
    """Each fit and each of its folds is one member of a batch, which the threads take in blocks."""
    xp, backend, folds = spec.xp, spec.backend, options.folds
    flat = Flat(backend, (data, options.penalties), data.batch)
    screener, each = Screener(spec, flat.tree[0]), 1 if folds is None else 1 + folds.shape[0]
    size, length = spec.coefficients(data), data.y.shape[-1]
    most = backend.block_elements(data.y) * 4 // (length * min(size, length) if screener.shared else length * size)
    most = screener.limit(max(1, min(most, _FITS_IN_A_BLOCK) if backend.on_host(data.y) else most))

    def first_penalties(index: slice) -> Array:
        (some, _), count = flat.block(index)
        return _Path(spec, screener(some), count, options, None).default_penalties()

    if options.penalties is None:
        flat = Flat(backend, (data, flat.restore(backend.map(first_penalties, flat.count, most))), data.batch)

    def block(part: slice) -> tuple[Points, Strengths, Array]:
        fit, fold = np.divmod(np.arange(part.start, part.stop), each)
        (some, penalties), count = flat.block(backend.asarray(fit, data.y))
        out, held_out, whole = None, None, backend.asarray(np.flatnonzero(fold == 0), data.y)
        if folds is not None:  # The first member of each fit holds nothing out.
            out = xp.take(xp.concat([xp.zeros_like(folds[:1, :]), folds]), backend.asarray(fold, data.y), axis=0)
        screening = screener(some if out is None else _only(spec, some, ~out))
        if out is not None:
            held_out = response_of(spec, _only(spec, screening.data._replace(weights=some.weights), out), None)
        path = _Path(spec, screening, count, options, held_out)
        points = path.points(stretch(penalties, count, xp), whole)
        weight = xp.zeros_like(points.deviance[:, 0]) if held_out is None else xp.sum(held_out.weights, axis=1)
        return points, tree_map(lambda own: xp.take(own, whole, axis=0), path.units), weight

    members = flat.count * each
    most = min(most, -(-members // 2)) if backend.on_host(data.y) else most  # Two blocks keep two threads busy.
    found = backend.each(block, blocks(members, most))
    points, units, weight = found[0] if len(found) == 1 else tree_map(lambda *a: xp.concat(a, axis=0), *found)
    deviance, status, held_out, weight = (
        xp.reshape(own, (flat.count, each, *own.shape[1:])) for own in (*points[1:], weight)
    )
    of_folds = (None,) * 3 if folds is None else (status[:, 1:, :], held_out[:, 1:, :], weight[:, 1:])
    points = Points(points.coef, deviance[:, 0, :], status[:, 0, :], None)
    return flat.restore(
        Followed(stretch(flat.block(slice(0, flat.count))[0][1], flat.count, xp), points, units, *of_folds)
    )


def _only(spec: Spec, data: Data, rows: Array) -> Data:
    """Give the other rows the weight 0. A bad weight among them stays bad."""
    return data._replace(weights=spec.floats(rows) * (1.0 if data.weights is None else spec.floats(data.weights)))


class _Position(NamedTuple):
    """The last point on each path, for the centred columns."""

    coef: Array
    score: Array
    log_penalty: Array
    slope: Array  #: Of the coefficients in the log of the penalty, since the point before.
    gap: Array  #: In that log, from the point before.


class _Path:
    """The paths of a block of fits. They begin at the null model, which has only the unpenalised columns."""

    def __init__(
        self, spec: Spec, screening: Screening, count: int, options: PathOptions, held_out: Response | None
    ) -> None:
        xp, self.spec, self.screening, self.count, self.held_out = spec.xp, spec, screening, count, held_out
        self.alpha, self.l1_ratio = spec.floats(screening.data.alpha), options.l1_ratio
        factors, total = spec.floats(screening.data.lasso), screening.total[:, None]
        factors = factors * total / xp.mean(factors[:, int(spec.intercept) :], axis=1, keepdims=True)
        variances = screening.variances if options.standardize else 1.0
        # A constant column has nothing to add beside an intercept. Without one, it stands in for that unless it is 0.
        unusable = screening.squares == 0
        self.scales = stretch(xp.where(unusable, _NEVER, factors * variances**0.5), count, xp)
        lasso = xp.where(unusable, _NEVER, options.l1_ratio * self.scales)
        self.units = stretch_all(Strengths(lasso, (1 - options.l1_ratio) * factors * variances), count, xp)
        barred = xp.where(self.scales > 0, _NEVER, self.scales)
        self.null = self._fitted(screening, Strengths(barred, xp.zeros_like(barred)), None, count)
        self.invalid = flagged(self.null.estimates, Status.INVALID_DATA)
        # If no free column separates, a penalty bounds the rest. Only the full IRLS checks what rounding would lose.
        self.may_propose = ~flagged(self.null.estimates, FAILED) & (spec.data_bits is None)
        self.subset: Subset | None = None
        self.rough = spec.bits == 64

    def _fitted(self, screening: Screening, strengths: Strengths, start: Array | None, count: int) -> Screened:
        data = screening.data._replace(lasso=strengths.lasso, strength=strengths.ridge, start=start)
        with _progress.silence():
            return fit_screened(self.spec, screening._replace(data=data), count, fit_by_plan)

    def default_penalties(self) -> Array:
        """Fall evenly in the log, from the least penalty at which every penalised coefficient is 0."""
        spec, xp, (_, size) = self.spec, self.spec.xp, self.scales.shape
        ratios = xp.where((self.scales > 0) & (self.scales < _NEVER), xp.abs(self.null.score) / self.scales, 0.0)
        first = xp.max(ratios, axis=1) * (_ABOVE_THE_FIRST / max(self.l1_ratio, _LEAST_L1_RATIO))
        # Any penalty serves a constant response.
        first = xp.where((first > 0) & (self.null.estimates.deviance != 0), first, 1.0)
        span = _SPAN["more rows" if self.screening.response.y.shape[1] > size else "more columns"]
        return first[:, None] * span ** (spec.floats(spec.backend.arange(PENALTIES, first)) / (PENALTIES - 1))

    def points(self, penalties: Array, kept: Array) -> Points:
        """Follow the paths. The coefficients are returned only for the fits at the `kept` positions."""
        spec, xp, center = self.spec, self.spec.xp, self.screening.columns.center
        coef = recenter(xp.where(self.invalid[:, None], 0.0, self.null.coef), center, xp)
        first = xp.log(penalties[:, 0])
        position = _Position(coef, self.null.score, first, xp.zeros_like(coef), xp.zeros_like(first))
        longest = max(1, min(_LONGEST_STRETCH, _CHECKED_TOGETHER // self.count))
        found: list[Points] = []
        violators = np.zeros(coef.shape[1], bool)
        while len(found) < penalties.shape[1]:  # Each turn either finds a point, or adds a column to the violators.
            some = [penalties[:, k] for k in range(len(found), min(len(found) + longest, penalties.shape[1]))]
            subset = self._columns_for(position, some[-1], violators)
            proposed = self._proposed(subset, position, some)
            for penalty, checked in zip(some, self._checked(subset, some, proposed), strict=True):
                if checked.violators.any():
                    violators = violators | checked.violators
                    break
                point, score = self._mended(checked.point, checked.score, penalty, position)
                position = self._moved(position, point, score, penalty)
                given = blank(spec, self.invalid, uncenter(point.coef, center, xp))
                found.append(point._replace(coef=xp.take(given, kept, axis=0)))
                _progress.advance("fit", self.count)
            else:
                violators = np.zeros_like(violators)
        return tree_map(lambda *arrays: xp.stack(arrays, axis=1), *found)

    def _columns_for(self, position: _Position, last: Array, violators: Any) -> Subset:
        """Gather the columns that may be active in some fit, down to the `last` penalty of a stretch."""
        spec, xp, lasso = self.spec, self.spec.xp, at_penalty(self.spec, self.units, last).lasso
        likely = (position.coef != 0) | (xp.abs(position.score) >= _KEPT * lasso)
        wanted = spec.backend.to_numpy(xp.any(likely & (self.may_propose & (last > 0))[:, None], axis=0)) | violators
        wanted[0] = True  # A subset is never empty.
        if self.subset is None or self.subset.places.size > _STALE * np.count_nonzero(wanted):
            self.subset = self.screening.columns.subset(np.flatnonzero(wanted))
        wanted[self.subset.places] = False
        if wanted.any():
            self.subset = self.screening.columns.subset(np.flatnonzero(wanted), self.subset)
        return self.subset

    def _proposed(self, subset: Subset, position: _Position, penalties: list[Array]) -> list[Proposal]:
        """Solve a stretch on these columns. Each start goes on in the way that the path last went, unless past 0."""
        spec, xp, response, found = self.spec, self.spec.xp, self.screening.response, []
        index = spec.backend.asarray(subset.places, position.coef)
        coef, slope, *units = (xp.take(own, index, axis=1) for own in (position.coef, position.slope, *self.units))
        last, gap = position.log_penalty, position.gap
        for penalty in penalties:
            strengths, log = at_penalty(spec, Strengths(*units), penalty), xp.log(penalty)
            going = self.may_propose & (penalty > 0)
            start = coef + slope * xp.where(going, xp.maximum(log - last, _FURTHEST * gap), 0.0)[:, None]
            start = xp.where((start * coef > 0) | (strengths.lasso == 0), start, 0.0)
            proposal = next_point(spec, subset, response, self.alpha, strengths, start, going, self.rough)
            if self.rough and xp.any(going & ~proposal.found):  # The columns may be too nearly dependent for float32.
                self.rough = False
                proposal = next_point(spec, subset, response, self.alpha, strengths, coef, going, self.rough)
            new = xp.where(proposal.found[:, None], proposal.coef, coef)
            coef, slope, last, gap = new, _slope(spec, coef, new, log - last), log, log - last
            found.append(proposal)
        return found

    def _checked(self, subset: Subset, penalties: list[Array], proposed: list[Proposal]) -> list["_Checked"]:
        """Find the status of each proposed point, by one pass over all the columns."""
        spec, xp, screening, size = self.spec, self.spec.xp, self.screening, self.scales.shape[1]
        scores = screening.columns.transpose_times(xp.stack([own.terms.score for own in proposed], axis=1))
        spots = np.full(size, subset.places.size)
        spots[subset.places] = np.arange(subset.places.size)
        outside, spots, checked = spots == subset.places.size, spec.backend.asarray(spots, scores), []
        index = spec.backend.asarray(subset.places, scores)
        for k, proposal in enumerate(proposed):
            (coef, move, terms, found, _), (lasso, ridge) = proposal, at_penalty(spec, self.units, penalties[k])
            score, *strengths = (xp.take(own, index, axis=1) for own in (scores[:, k, :], lasso, ridge))
            settled = proposal.is_settled(spec, score, Strengths(*strengths))
            coef = xp.take(xp.concat([coef, xp.zeros_like(coef[:, :1])], axis=1), spots, axis=1)
            excess = kkt_excess(spec, coef, scores[:, k, :] - ridge * coef, lasso, terms, screening.squares)
            goodness = goodness_of_fit(spec, self.alpha, screening.response, screening.response.eta(move))
            status = status_on_path(spec, goodness, excess, settled)
            deviance = _infinite_where(spec, None if goodness.zeros is None else goodness.zeros > 0, goodness.deviance)
            violators = xp.any((excess > 0) & xp.isfinite(excess) & found[:, None], axis=0)
            point = Points(coef, deviance, status, self._held_out(self.held_out, self.alpha, move))
            checked.append(_Checked(point, scores[:, k, :], spec.backend.to_numpy(violators) & outside))
        return checked

    def _held_out(self, response: Response | None, alpha: Array | None, move: Array) -> Array:
        """Return the deviance of the held-out rows, which is infinite if the fit gives one of them no valid mean."""
        spec, xp = self.spec, self.spec.xp
        if response is None:
            return xp.zeros_like(move[:, 0])
        goodness = goodness_of_fit(spec, alpha, response, response.eta(move))
        finite = valid(spec, goodness) if goodness.zeros is None else valid(spec, goodness) & (goodness.zeros == 0)
        return xp.where(finite, goodness.deviance, xp.inf)

    def _mended(self, point: Points, score: Array, penalty: Array, position: _Position) -> tuple[Points, Array]:
        """Fit by the full IRLS, from the point before, whatever has failed its check."""
        spec, xp, backend = self.spec, self.spec.xp, self.spec.backend
        failed, status = (point.status != 0) & ~self.invalid, self.null.estimates.status
        status = xp.where(self.invalid, status, point.status)
        point = point._replace(deviance=blank(spec, self.invalid, point.deviance), status=status)
        if not xp.any(failed):
            return point, score
        everything = (self.screening, self.held_out, at_penalty(spec, self.units, penalty), position.coef)
        places = np.flatnonzero(backend.to_numpy(failed))
        screening, held_out, strengths, coef = _some_fits(spec, everything, backend.asarray(places, score), self.count)
        center = screening.columns.center
        found = self._fitted(screening, strengths, uncenter(coef, center, xp), places.size)
        coef, estimates = recenter(found.coef, center, xp), found.estimates
        active = np.flatnonzero(backend.to_numpy(xp.any(coef != 0, axis=0)) | (np.arange(coef.shape[1]) == 0))
        move = screening.columns.subset(active).design.times(xp.take(coef, backend.asarray(active, coef), axis=1), xp)
        deviance = _infinite_where(spec, estimates.infinite, estimates.deviance)
        fresh = Points(
            coef, deviance, estimates.status, self._held_out(held_out, spec.floats(screening.data.alpha), move)
        )
        return with_replaced(backend, (point, score), places, (fresh, found.score))

    def _moved(self, position: _Position, point: Points, score: Array, penalty: Array) -> _Position:
        xp, log = self.spec.xp, self.spec.xp.log(penalty)
        coef = xp.where(xp.isfinite(point.coef), point.coef, 0.0)
        gap = log - position.log_penalty
        return _Position(coef, score, log, _slope(self.spec, position.coef, coef, gap), gap)


class _Checked(NamedTuple):
    point: Points
    score: Array
    violators: Any  #: On the host: the columns outside the subset whose conditions fail in some fit.


def _slope(spec: Spec, before: Array, after: Array, gap: Array) -> Array:
    return (after - before) / spec.xp.where(gap < 0, gap, -spec.xp.inf)[:, None]


def _infinite_where(spec: Spec, marks: Array | None, deviance: Array) -> Array:
    return deviance if marks is None else spec.xp.where(marks, spec.xp.inf, deviance)


def _some_fits(spec: Spec, tree: Any, index: Array, count: int) -> Any:
    return tree if count == 1 else take_fits(spec.backend, tree, index, count)
