"""Derivatives of a fit, by the implicit function theorem. The loop that found the optimum is never differentiated.

At the optimum θ, which is β and an estimated α, the score s(θ, data) is 0. So a change in the data moves θ by

    dθ = H⁻¹ ∂s/∂data · d(data)        where H = −∂s/∂θ is the observed information,

and every other result is a plain function of θ and the data. Under a canonical link H⁻¹ is the covariance that the fit
has already. A library that differentiates these formulas again gets the derivatives of the next order.

Under a lasso, θ is the coefficients that are not 0. A separated fit is that of its remaining rows.
A fit that has failed in any other way has no derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from xglm._execution.batch import Flat, block_length, dense_elements
from xglm._execution.handover import fit_in_memory
from xglm._execution.memory import Monitor
from xglm._execution.source import Task
from xglm._families.negative_binomial import alpha_terms
from xglm._inference.fitted import fitted_block, floor_of, penalty_diagonal, refreshed_root
from xglm._inputs.shapes import own_positions
from xglm._irls.separation.detect import at_limits
from xglm._irls.working import goodness_of_fit
from xglm._linalg.cholesky import inverse_cholesky
from xglm._linalg.products import apply, apply_transpose, stretch, stretch_all
from xglm._problem.passes import separated_rows
from xglm._problem.row_block import RowBlock, fill
from xglm._problem.solution import (
    Estimates,
    Solution,
    blank,
    cov_root,
    flagged,
    null_basis,
    present,
    with_center,
    with_common_center,
)
from xglm._problem.spec import Data, Spec
from xglm._status import FAILED, WITHOUT_DERIVATIVES, Status
from xglm_backends import Array
from xglm_backends.protocol import Index
from xglm_backends.trees import leaves, leaves_like, tree_map, with_leaves

_VECTORS = 4  # For each fit on a shared design, the temporaries of the score are about so many vectors of the rows.


def fit_with_derivatives(spec: Spec, data: Data, monitor: Monitor | None = None) -> Solution:
    """Fit a batch. If the library is tracking any of its arrays, the results get their derivatives."""
    backend = spec.backend
    if data.scale is not None:  # The estimates do not depend on it.
        solution = fit_with_derivatives(replace(spec, scale=None), data._replace(scale=None), monitor)
        return Task(_at_scale).run(spec, len(data.batch), solution, spec.floats(data.scale))
    solution, data = fit_in_memory(spec, data, monitor), data._replace(start=None)
    return backend.attach(_Sensitivity(spec), data, solution) if backend.tracks(data) else solution


def _at_scale(spec: Spec, solution: Solution, scale: Array) -> Solution:
    xp, scale = spec.xp, stretch(scale, solution.scale.shape[0], spec.xp)
    status = xp.where((scale > 0) & xp.isfinite(scale), solution.estimates.status, int(Status.INVALID_DATA))
    estimates = solution.estimates._replace(pearson=None, known_scale=scale, status=status)
    shown, invalid = present(spec, estimates), flagged(estimates, Status.INVALID_DATA)
    coef, deviance = blank(spec, invalid, solution.coef), blank(spec, invalid, solution.deviance)
    return Solution(estimates=estimates, coef=coef, se=shown.se, deviance=deviance, scale=shown.scale)


class _Unknowns(NamedTuple):
    """θ, or a vector in its space."""

    coef: Array
    alpha: Array | None  #: Only if it is estimated.


class _Needs(NamedTuple):
    """Which of the results that take a pass over the rows are to be differentiated."""

    goodness: bool = True
    root: bool = True

    @classmethod
    def of(cls, spec: Spec, cotangents: Solution) -> "_Needs":
        def given(*arrays: Array | None) -> bool:
            return any(array is not None for array in arrays)

        own, scale = cotangents.estimates, spec.scale is None and given(cotangents.se, cotangents.scale)
        df = spec.penalty.has_strength and (scale or given(own.df_resid, own.df_scale))
        return cls(
            goodness=scale or given(cotangents.deviance, own.deviance, own.pearson, own.alpha_information),
            root=df or given(cotangents.se, own.root_and_null),
        )


class _Optimum:
    """A block of fits at their optimum, with the functions of θ and the data that are differentiated."""

    def __init__(self, spec: Spec, data: Data, estimates: Estimates) -> None:
        self.spec, self.data, self.center = spec, data, estimates.center
        self.dead = flagged(estimates, WITHOUT_DERIVATIVES)
        living = estimates._replace(
            coef=self.living(estimates.coef), root_and_null=self.living(estimates.root_and_null)
        )
        self.estimates = with_common_center(spec, data, living)
        self.root = cov_root(spec, self.estimates)
        self.unknowns = _Unknowns(self.estimates.coef, self.living(estimates.alpha) if spec.estimate_alpha else None)

    def living(self, values: Array | None) -> Array:
        """Put zeros in the place of the failed fits' values, which may be anything."""
        if values is None or self.spec.backend.known_zero(self.dead):
            return values
        return fill(values, self.dead[(..., *[None] * (values.ndim - 1))], 0.0, self.spec.xp)

    def _at(self, varied: Data, unknowns: _Unknowns) -> "_Rows":
        spec, direction = self.spec, self.estimates.direction
        data = Data(*(own if new is None else new for own, new in zip(self.data, varied, strict=True)))
        whole = block = fitted_block(spec, data, self.estimates, self.dead)
        move = None
        if direction is not None and not spec.backend.known_zero(direction):
            move = RowBlock(*spec.backend.stop_gradient(whole)).move(spec.backend.stop_gradient(direction), spec.xp)
            block = whole._replace(response=whole.response.without(separated_rows(move, spec.xp), spec))
        alpha = unknowns.alpha if spec.estimate_alpha else self.living(spec.floats(data.alpha))
        strength, lasso = (self.living(spec.floats(own)) for own in (data.strength, data.lasso))
        return _Rows(block, block.eta(unknowns.coef, spec.xp), alpha, strength, lasso, whole, move)

    def score(self, varied: Data, unknowns: _Unknowns) -> _Unknowns:
        """Return the penalised score, for the data with some arrays replaced by the `varied` ones."""
        spec, xp, rows = self.spec, self.spec.xp, self._at(varied, unknowns)
        design, response = rows.block
        terms = response.likelihood(spec, rows.alpha).terms(rows.eta)
        scores = response.weigh(terms.score)
        if spec.firth:
            weights = response.weigh(terms.expected)
            root = refreshed_root(spec, design.explicit(xp).turned_gram(self.root, weights, xp), self.root, None)
            scores = scores + weights * design.quadratic(root, xp) * spec.model.weight_slope(rows.eta, xp) / 2
        total = design.transpose_times(scores, xp) - spec.penalty.gradient(unknowns.coef, rows.strength, xp)
        if rows.lasso is not None:  # The signs do not change nearby, and the coefficients at 0 do not move.
            total = total - rows.lasso * xp.sign(spec.backend.stop_gradient(self.unknowns.coef))
        slope = response.total(rows.alpha_terms(spec)[0], xp) if spec.estimate_alpha else None
        return stretch_all(_Unknowns(total, slope), self.dead.shape[0], xp)

    def solve(self, vector: _Unknowns) -> _Unknowns:
        """Multiply by H⁻¹. In the coordinates of the fit's root, H is near the identity whatever the conditioning."""
        spec, xp, turned = self.spec, self.spec.xp, self._turn(vector)
        if spec.model.canonical and not spec.has_several_optima:
            # The root may be that of the last point but one, so the solution is refined once.
            rows, first = self._at(_NOTHING, self.unknowns), self._turn_back(turned).coef
            weights = rows.block.response.weigh(
                rows.block.response.likelihood(spec, rows.alpha).terms(rows.eta).expected
            )
            product = rows.block.design.transpose_times(weights * rows.block.move(first, xp), xp)
            diagonal = penalty_diagonal(spec, self.unknowns.coef, rows.strength)
            product = product if diagonal is None else product + diagonal * first
            return self._turn_back(2 * turned - self._turn(_Unknowns(product, None)))

        def turned_score(by: Array) -> Array:
            return self._turn(self.score(_NOTHING, tree_map(xp.add, self.unknowns, self._turn_back(by))))

        frozen, alpha = xp.all(self.root == 0, axis=1), self.unknowns.alpha
        frozen = spec.floats(frozen if alpha is None else xp.concat([frozen, alpha[:, None] == 0], axis=1))
        slope = spec.backend.jacobian(turned_score, xp.zeros_like(frozen))
        frozen = frozen + floor_of(spec)
        root = inverse_cholesky(frozen[:, None, :] * spec.backend.eye(frozen.shape[1], frozen) - slope, spec.backend)
        return self._turn_back(apply(root, apply_transpose(root, turned, xp), xp))

    def _turn(self, vector: _Unknowns) -> Array:
        xp, turned = self.spec.xp, apply_transpose(self.root, vector.coef, self.spec.xp)
        return (
            turned
            if vector.alpha is None
            else xp.concat([turned, (vector.alpha * self.unknowns.alpha)[:, None]], axis=1)
        )

    def _turn_back(self, turned: Array) -> _Unknowns:
        alpha = turned[:, -1] * self.unknowns.alpha if self.spec.estimate_alpha else None
        return _Unknowns(apply(self.root, turned[:, : self.root.shape[2]], self.spec.xp), alpha)

    def results(self, varied: Data, unknowns: _Unknowns, needs: _Needs) -> Solution:
        """Return the results as functions of θ and the data. Those that are not needed stay constants."""
        spec, xp, rows, estimates = self.spec, self.spec.xp, self._at(varied, unknowns), self.estimates
        design, response = rows.block
        smooth = estimates._replace(coef=unknowns.coef, alpha=rows.alpha)
        if needs.goodness:
            deviance, pearson = goodness_of_fit(spec, rows.alpha, response, rows.eta)[:2]
            if rows.move is not None:
                missed = at_limits(spec, rows.alpha, rows.move, rows.whole.response)
                deviance, pearson = deviance + missed[0], None if pearson is None else pearson + missed[1]
            information = -response.total(rows.alpha_terms(spec)[1], xp) if spec.estimate_alpha else None
            smooth = smooth._replace(deviance=deviance, pearson=pearson, alpha_information=information)
        if needs.root:
            weights = response.weigh(response.likelihood(spec, rows.alpha).terms(rows.eta).expected)
            diagonal = penalty_diagonal(spec, unknowns.coef, rows.strength)
            root = refreshed_root(spec, design.explicit(xp).turned_gram(self.root, weights, xp), self.root, diagonal)
            smooth = smooth._replace(root_and_null=root + spec.backend.stop_gradient(null_basis(spec, estimates)))
            if diagonal is not None:
                df = spec.floats(estimates.count - estimates.rank) + xp.vecdot(xp.vecdot(root, root), diagonal)
                smooth = smooth._replace(
                    df_resid=df, df_scale=df + self.living(estimates.df_scale - estimates.df_resid)
                )
        smooth = smooth if estimates.center is self.center else with_center(spec, smooth, self.center)
        shown = present(spec, smooth)
        if estimates.direction is not None:  # Where the diverging coefficients are shown to be means nothing.
            shown = shown._replace(coef=fill(shown.coef, estimates.diverging, 0.0, xp))
        return stretch_all(shown, self.dead.shape[0], xp)


_NOTHING = Data(None, None)


class _Rows(NamedTuple):
    block: RowBlock  #: Without the separated rows.
    eta: Array
    alpha: Array | None
    strength: Array | None
    lasso: Array | None
    whole: RowBlock
    move: Array | None  #: How far the separating direction moves each η.

    def alpha_terms(self, spec: Spec) -> tuple[Array, Array]:
        xp = spec.xp
        assert self.alpha is not None
        positive = xp.where(self.alpha > 0, self.alpha, 1.0)[:, None]
        return alpha_terms(self.block.response.y, spec.model.link.inverse(self.eta, xp), positive, xp)


class _Sensitivity(NamedTuple):
    """The derivatives, as a backend asks for them."""

    spec: Spec

    def smooth(self, solution: Solution) -> Solution:
        return _smooth(self.spec, solution)

    def push(self, data: Data, solution: Solution, changes: Data) -> Solution:
        self.spec.model.check_unchanged(self.spec.backend, self.spec.bits)
        with self.spec.backend.running(data.y):
            return self.spec.backend.compiled(_push)(self.spec, data, solution.estimates, changes)

    def pull(self, data: Data, solution: Solution, cotangents: Solution, wanted: Data) -> Data:
        self.spec.model.check_unchanged(self.spec.backend, self.spec.bits)
        with self.spec.backend.running(data.y):
            static = self.spec, tuple(array is not None for array in wanted)
            return self.spec.backend.compiled(_pull)(static, data, solution.estimates, cotangents)


def _only(data: Data, chosen: Any) -> Data:
    return Data(*(array if own else None for array, own in zip(data, chosen, strict=True)))


def _smooth(spec: Spec, solution: Solution) -> Solution:
    names = ["coef", "root_and_null", "deviance", "pearson", "alpha", "alpha_information"]
    names += ["df_resid", "df_scale"] * spec.penalty.has_strength
    estimates = Estimates(*(array if name in names else None for name, array in solution.estimates._asdict().items()))
    return solution._replace(estimates=estimates)


def _block_length(spec: Spec, data: Data, needs: _Needs) -> int:
    """Return the fits to take at a time. A shared design stays shared, and a block should be worth reading it for."""
    shared = math.prod(data.x.shape[:-2]) == 1
    light = shared and data.candidate is None and spec.model.canonical and not (needs.root or spec.has_several_optima)
    each = _VECTORS * data.y.shape[-1] + spec.coefficients(data) ** 2 if light else dense_elements(spec, data)
    return max(block_length(spec, data.y, each), 2 * shared * math.prod(data.x.shape) // each)


def _push(spec: Spec, data: Data, estimates: Estimates, changes: Data) -> Solution:
    """Return the changes in the results, in forward mode."""
    backend, flat = spec.backend, Flat(spec.backend, (data, estimates, changes), tuple(estimates.status.shape))

    def block(index: Index) -> Solution:
        some, found, change = flat.block(index)[0]
        optimum, varied = _Optimum(spec, some, found), _only(some, [array is not None for array in change])
        step = optimum.solve(backend.jvp(lambda varied: optimum.score(varied, optimum.unknowns), varied, change))

        def results(point: tuple[Data, _Unknowns]) -> Solution:
            return _smooth(spec, optimum.results(point[0], point[1], _Needs()))

        moved = backend.jvp(results, (varied, optimum.unknowns), (change, step))
        return tree_map(optimum.living, moved)

    return flat.restore(backend.map(block, flat.count, _block_length(spec, data, _Needs())))


def _pull(static: tuple[Spec, tuple[bool, ...]], data: Data, estimates: Estimates, cotangents: Solution) -> Data:
    """Return the cotangents of the wanted arrays, in reverse mode."""
    (spec, wanted), batch = static, tuple(estimates.status.shape)
    xp, backend, needs = spec.xp, spec.backend, _Needs.of(spec, cotangents)
    flat, length = Flat(backend, (data, estimates, cotangents), batch), _block_length(spec, data, needs)

    def of_block(some: Data, found: Estimates, given: Solution, counted: Array = True) -> Data:
        optimum, varied, failed = _Optimum(spec, some, found), _only(some, wanted), flagged(found, FAILED)

        def usable(cotangent: Array) -> Array:
            """A caller's arithmetic on a fit that it masks out may have turned a cotangent of 0 into NaN."""
            each = (..., *[None] * (cotangent.ndim - 1))
            return xp.where((counted & ~optimum.dead)[each] & (xp.isfinite(cotangent) | ~failed[each]), cotangent, 0.0)

        def results(point: tuple[Data, _Unknowns]) -> Solution:
            return with_leaves(given, leaves_like(given, optimum.results(point[0], point[1], needs)))

        direct, of_unknowns = backend.vjp(results, (varied, optimum.unknowns))(tree_map(usable, given))
        pull_score: Callable[[_Unknowns], Data] = backend.vjp(lambda own: optimum.score(own, optimum.unknowns), varied)
        return tree_map(xp.add, direct, pull_score(optimum.solve(of_unknowns)))

    totals, shapes = _only(flat.tree[0], wanted), _only(data, wanted)

    def placed(positions: Array, counted: Array) -> tuple[Data, Data]:
        places = tree_map(lambda array: own_positions(positions, batch, array.shape), shapes)
        return places, of_block(*flat.block(positions)[0], counted)

    if flat.count <= length and all(array.shape[0] in (1, flat.count) for array in leaves(flat.tree)):
        totals = of_block(*flat.tree)
    else:
        totals = backend.add_up(placed, flat.count, length, tree_map(xp.zeros_like, totals))
    return tree_map(lambda total, like: xp.reshape(total, like.shape), totals, shapes)
