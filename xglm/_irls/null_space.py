"""The null space of some rows of the design: the vectors v with Xv = 0.

It decides the rank, and what a separated fit can still estimate. Weights play no part, so no column is lost when
they underflow. A factorisation only proposes null vectors. Each is improved by iterative refinement, and counts once
every row has been seen to annihilate it, to rounding.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xglm._irls.least_squares import Equations, collect, triangle_of
from xglm._linalg.dependence import NullSpace, diagonal_matrix, eliminate, restricted
from xglm._linalg.factor import Factor, triangle
from xglm._linalg.products import apply_transpose, choose, join, norms, stretch
from xglm._problem.passes import Largest, Remaining, Whole
from xglm._problem.problem import Problem
from xglm._problem.row_block import RowBlock
from xglm._problem.spec import Spec
from xglm._problem.subsets import can_shrink
from xglm_backends import Array
from xglm_backends.trees import leaves, tree_map

_BOLD_TURNS, _MOST_REFINEMENTS = 2, 5  # One refinement nearly always reaches rounding.
_QR_ERROR = 256  # In units of ε: what Householder QR of many rows can leave of a singular value of 0.

#: 1 for the rows that count and 0 for the others, shape (batch, n) or (1, 1).
Selection = Callable[[RowBlock], Array]


class _Refinement(NamedTuple):
    vectors: Array
    exact: Array
    normal: Array
    turns: Array


def null_space(problem: Problem, selection: Selection, wanted: Array) -> NullSpace:
    """Find the null space of the selected rows. A coefficient that is fixed or penalised is never part of it.

    On a shared design, the fits that select the same rows have the same null space, which is found once.
    """
    spec, xp, rows = problem.spec, problem.spec.xp, problem.rows
    whole = problem._replace(rows=rows.rows) if isinstance(rows, Remaining) else problem
    if isinstance(whole.rows, Whole) and can_shrink(whole, wanted) and _free(problem) is None:
        design, response = whole.rows.block
        if all(array.shape[0] == 1 for array in leaves((design, problem.center))):
            chosen = xp.broadcast_to(rows.map_reduce(selection), (wanted.shape[0], response.y.shape[1]))
            if kinds := spec.backend.distinct(xp.concat([chosen > 0, wanted[:, None]], axis=1)):
                examples, kind = kinds
                chosen, wanted = spec.backend.take(chosen, examples), spec.backend.take(wanted, examples)
                return tree_map(lambda a: spec.backend.take(a, kind), _null_space(whole, lambda _: chosen, wanted))
    return _null_space(problem, selection, wanted)


def _null_space(problem: Problem, selection: Selection, wanted: Array) -> NullSpace:
    """Propose null vectors, and keep those that hold in every row."""
    spec = problem.spec
    xp, backend, tolerances = spec.xp, spec.backend, spec.tolerances
    row_function = partial(_unweighted, spec, selection)
    sums = collect(problem, row_function)
    gram, count = stretch(sums.gram, wanted.shape[0], xp), xp.maximum(sums.extra, 1.0)
    free = _free(problem)
    gram = gram if free is None else restricted(gram, free, backend)
    squares = xp.linalg.diagonal(gram)
    stored = 0.0 if problem.center is None else (2 * tolerances.stored * problem.center) ** 2 * count[:, None]

    def slack(share: Array | float) -> Array:
        """Return the squared length below which what remains of each column may be rounding."""
        total = share * squares + stored
        return xp.where(total > 0, total, share)

    def by_svd(turn: Array) -> tuple[Array, Array, Array]:
        r = (sums.triangle or problem.rows.map_reduce(partial(triangle_of, spec, row_function))).value
        if free is not None:
            r = triangle(join([r * free[:, None, :], diagonal_matrix(1 - free, backend)], 1, xp), backend)
        cut: Array = _QR_ERROR * tolerances.resolution if spec.rank_cut >= tolerances.rank else spec.rank_cut
        if spec.data_bits is not None:
            cut = xp.where(turn == 1, cut, xp.full_like(r[0, 0, 0], min(cut, _QR_ERROR * tolerances.eps)))
        return _proposed_by_svd(spec, r, xp.sqrt(slack(cut**2)) / cut, cut)

    def attempt(state: tuple[NullSpace, Array, Array]) -> tuple[NullSpace, Array, Array]:
        """Try the Gram matrix first. It cannot tell nearly dependent columns from dependent ones, but the SVD can.

        With float32 data, a column that is wrongly taken as dependent to their rounding can hide an exact dependency.
        So a third attempt takes them as exact, and counts if it finds more.
        """
        found, unsure, turn = state
        second = turn > 0
        matrix, uncertain, svd_root = backend.when(second, partial(by_svd, turn), (gram, slack(tolerances.clear), gram))
        null, root = eliminate(matrix, uncertain, backend)
        root = xp.where(second, svd_root, root)
        sum_of_vifs = Factor(r_inverse=root, lengths=xp.sqrt(squares)).sum_of_vifs(xp)
        vectors, exact = _exact_or_rounded(problem, selection, null, root, xp.sqrt(squares + stored), count, unsure)
        dependent = null.dependent & exact
        refuted = xp.any(dependent != null.dependent, axis=1)
        again = (refuted | ~(sum_of_vifs < tolerances.cholesky_steps + 4 * root.shape[-1])) & ~second
        if spec.data_bits is not None:
            more = xp.sum(spec.floats(dependent) - spec.floats(found.dependent), axis=1) > 0
            unsure, again = unsure & (more | (turn < 2)), again | (refuted & (turn == 1))
        confirmed = NullSpace(vectors=xp.where(dependent[:, None, :], vectors, 0.0), dependent=dependent)
        return choose(unsure, confirmed, found, xp), unsure & again, turn + 1

    first = (no_null_space(spec, squares), wanted, xp.zeros_like(wanted[0], dtype=xp.int32))
    return backend.loop(lambda state: xp.any(state[1]), attempt, first)[0]


def _free(problem: Problem) -> Array | None:
    """Return 1 for the coefficients that a null vector may move, unless all may."""
    free = problem.unpenalised()
    if problem.fixed is not None:
        free = ~problem.fixed if free is None else free & ~problem.fixed
    return problem.spec.floats(free)


def _unweighted(spec: Spec, selection: Selection, block: RowBlock) -> Equations:
    chosen = selection(block)
    count = spec.xp.sum(chosen, axis=1) * (block.response.y.shape[1] // chosen.shape[1])
    return Equations(score=None, weights=chosen, extra=count)


def _proposed_by_svd(spec: Spec, r: Array, lengths: Array, cut: Array | float) -> tuple[Array, Array, Array]:
    """Return a well-conditioned Gram matrix with the same null space, its slack, and a pseudo-inverse of R."""
    xp, scaled = spec.xp, r / lengths[:, None, :]
    _, values, rotation = xp.linalg.svd(xp.where(xp.isfinite(scaled), scaled, 0.0))
    kept = values > cut * xp.maximum(values[:, :1], 1.0)
    spanning = rotation.mT * spec.floats(kept)[:, None, :]
    rows = spanning * lengths[:, :, None]
    root = spanning / xp.where(kept, values, 1.0)[:, None, :] / lengths[:, :, None]
    return xp.matmul(rows, rows.mT), spec.tolerances.clear * lengths * lengths, root


def _exact_or_rounded(problem: Problem, selection: Selection, null: NullSpace, *more: Array) -> tuple[Array, Array]:
    """Refine the vectors. For float32 data in float64, a dependency may hold exactly, or only to the data's rounding.

    The first is tried first, since the second takes for rounding the small entries that an outlier brings.
    """
    spec, xp = problem.spec, problem.spec.xp
    if spec.data_bits is None:
        return _refined(problem, selection, null, *more)
    vectors, exact = _refined(problem._replace(spec=replace(spec, data_bits=None)), selection, null, *more)
    doubtful = xp.any(null.dependent & ~exact, axis=1) & more[-1]

    def to_rounding() -> tuple[Array, Array]:
        return choose(doubtful, _refined(problem, selection, null, *more), (vectors, exact), xp)

    return spec.backend.when(doubtful, to_rounding, (vectors, exact))


def _refined(
    problem: Problem,
    selection: Selection,
    null: NullSpace,
    root: Array,
    lengths: Array,
    count: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Return the vectors after iterative refinement, and which of them hold in every row."""
    spec = problem.spec
    xp, tolerances = spec.xp, spec.tolerances
    spread = xp.where(null.dependent, 0.0, norms(root, xp))
    condition = xp.max(spread * lengths, axis=1)[:, None, None]

    def turn_once(state: _Refinement) -> _Refinement:
        vectors = state.vectors - xp.matmul(root, xp.matmul(root.mT, state.normal))
        # Rounding puts a trace of every column into a null vector, and a larger one of columns that are nearly
        # dependent. Such traces cancel each other, so if they turn out to mix with real entries, they must stay.
        bold = xp.where((state.turns < _BOLD_TURNS)[:, None], spread, xp.minimum(spread, 1 / lengths))
        bold = xp.where((state.turns + 1 < _MOST_REFINEMENTS)[:, None], bold, 0.0)
        traces = xp.maximum(tolerances.rank * apply_transpose(xp.abs(vectors), lengths, xp), tolerances.tiny)
        real = xp.abs(vectors) / traces[:, None, :] > bold[:, :, None]
        vectors = xp.where(state.exact[:, None, :], state.vectors, xp.where(real, vectors, 0.0))
        excess, sizes, normal = problem.rows.map_reduce(partial(_residuals, spec, selection, vectors))
        allowed = tolerances.rank * sizes / count[:, None]
        if problem.center is not None:
            allowed = allowed + 2 * tolerances.stored * apply_transpose(xp.abs(vectors), xp.abs(problem.center), xp)
        exact = (excess.value <= allowed) & (xp.linalg.diagonal(vectors) != 0)
        # A proposal's traces grow with the square of the condition number. Only a refinement tells those from entries.
        faint = xp.where(xp.abs(vectors) / traces[:, None, :] > condition * bold[:, :, None], 0.0, xp.abs(vectors))
        exact = exact & ((apply_transpose(faint, lengths, xp) == 0) | (state.turns > 0)[:, None])
        normal = xp.where(exact[:, None, :], 0.0, normal)
        return _Refinement(vectors=vectors, exact=exact, normal=normal, turns=state.turns + 1)

    def unfinished(state: _Refinement) -> Array:
        return xp.any(null.dependent & ~state.exact & (wanted & (state.turns < _MOST_REFINEMENTS))[:, None])

    # A column of zeros is a null vector by itself, and has no part in another.
    empty = lengths == 0
    alone = diagonal_matrix(spec.floats(null.dependent), spec.backend)
    root = xp.where(empty[:, :, None], 0.0, root)
    start = _Refinement(
        vectors=xp.where(empty[:, :, None], alone, xp.where(empty[:, None, :], alone, null.vectors)),
        exact=~null.dependent,
        normal=xp.zeros_like(root),
        turns=xp.zeros_like(root[:, 0, 0]),
    )
    end = spec.backend.loop(unfinished, turn_once, start)
    return end.vectors, end.exact


def _residuals(spec: Spec, selection: Selection, vectors: Array, block: RowBlock) -> tuple[Largest, Array, Array]:
    design = block.design.explicit(spec.xp)
    excess, sizes, normal = design.null_residuals(vectors, selection(block), spec.tolerances.rank, spec.backend)
    return Largest(excess), sizes, normal


def no_null_space(spec: Spec, like: Array) -> NullSpace:
    """Return an empty null space, for coefficients of the shape of `like`."""
    xp, (count, size) = spec.xp, like.shape
    return NullSpace(
        vectors=spec.backend.full((count, size, size), 0.0, like), dependent=xp.zeros_like(like, dtype=xp.bool)
    )
