"""Fits data in memory: chooses the form of the design, and sends blocks through the two rounds."""

import math
from collections.abc import Callable
from typing import Any

from xglm import _progress
from xglm._design.dense import has_pairs
from xglm._execution.batch import Flat, as_block, block_length, dense_elements, over_fits
from xglm._execution.blocks import block_with_limits, constant_block, guarded_block, plain_block
from xglm._execution.cells import cells_of, limit_in_cells
from xglm._execution.device import by_device_kernel, finish_on_host, unfinished_fits
from xglm._execution.engine import (
    block_of,
    compiles_for_device,
    compiles_guarded_fits,
    suits_the_host,
    way_of_plain_fits,
)
from xglm._execution.scans import may_share_a_limit, shared_limit, with_carriers_separated, with_limit
from xglm._execution.tall import fit_tall, is_tall, whole_problem
from xglm._irls.constant import can_be_constant, outward_if_constant
from xglm._irls.finish import run
from xglm._irls.loop import Watcher
from xglm._irls.memory import rank_in_use
from xglm._irls.state import State
from xglm._irls.step_halving import STEP_HALVING
from xglm._linalg.centring import uncenter
from xglm._linalg.products import choose
from xglm._problem.problem import Problem
from xglm._problem.row_block import response_of
from xglm._problem.shared import shared_design, shares_design
from xglm._problem.solution import Solution, flagged
from xglm._problem.spec import Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import LANES, Index
from xglm_backends.trees import tree_map

Monitor = Callable[[int, Array, Array, Array], Any]

_FEW_BLOCKS = 4  # Fixed, so that results do not depend on the number of threads.


def fit_in_memory(spec: Spec, data: Data, monitor: Monitor | None = None) -> Solution:
    backend = spec.backend
    plain = backend.stop_gradient(data)
    if monitor is not None:
        flat = Flat(backend, None, data.batch)
        problem = whole_problem(spec, as_block(spec, tree_map(backend.unsharded, data)))
        solution = flat.restore(run(problem, flat.count, STEP_HALVING, watcher(problem, monitor, flat.restore)))
    elif spec.tol is not None or spec.householder or is_tall(spec, data):
        solution = backend.compiled(_guarded_round)(spec, plain, None)
    elif not backend.on_host(data.y):
        solution = _rounds_on_device(spec, plain)
    else:
        solution, unfinished = _first_round(spec, plain)
        if backend.traced(unfinished) or unfinished:
            solution = backend.compiled(_guarded_round)(spec, plain, with_carriers_separated(spec, plain, solution))
    return solution


def fit_easy_ones(spec: Spec, data: Data) -> Solution:
    """Like `fit_in_memory`, but the hard fits may be left `NOT_CONVERGED`."""
    if is_tall(spec, data) or not spec.backend.on_host(data.y):
        return fit_in_memory(spec, data)
    return _first_round(spec, data)[0]


def watcher(problem: Problem, monitor: Monitor, restore: Callable[[Any], Any]) -> Watcher:
    xp = problem.spec.xp
    calls = 0

    def watch(before: State, state: State) -> None:
        nonlocal calls
        if xp.any(state.n_iter > before.n_iter):
            calls += 1
            coef = uncenter(state.point.coef, problem.center, xp)
            monitor(calls, *restore((state.memory.goodness_of_fit.deviance + 0, coef + 0, rank_in_use(xp, state))))

    return watch


def _rounds_on_device(spec: Spec, data: Data) -> Solution:
    solution = by_device_kernel(spec, data) if compiles_for_device(spec, data) else None
    hard = None if solution is None else unfinished_fits(spec, solution)
    # If no fit on a shared design has ended, the design may be what they have in common. Its basis mends that.
    if solution is None or hard is None or (shares_design(data) and hard.size == math.prod(data.batch)):
        solution = _plain_round(spec, data)[0]
        hard = unfinished_fits(spec, solution)
    if hard.size == 0:
        return solution
    if spec.model.built_in and suits_the_host(spec, data, hard.size):
        return finish_on_host(spec, data, solution, hard, fit_in_memory)
    return _guarded_round(spec, data, _without_constants(spec, data, solution)[0])


def _first_round(spec: Spec, data: Data) -> tuple[Solution, Array]:
    """The plain round. In a scan whose covariates separate some rows, it goes without those."""
    shared = start = None
    if may_share_a_limit(spec, data):
        base = fit_in_memory(spec, data._replace(candidate=None))
        shared = shared_limit(spec, data, base.estimates)
        start = base.coef if spec.xp.all(base.estimates.status == 0) else None
    if shared is not None:
        solution = with_limit(spec, shared, _plain_round(spec, shared.remaining)[0].estimates)
        return solution, spec.xp.any(flagged(solution.estimates, Status.NOT_CONVERGED))
    backend, (solution, unfinished) = spec.backend, _plain_round(spec, data, start)
    if backend.traced(unfinished) or backend.shrinks(data.y) or not unfinished:
        return solution, unfinished
    return _without_constants(spec, data, solution)


def _without_constants(spec: Spec, data: Data, solution: Solution) -> tuple[Solution, Array]:
    """An unfinished batch with its constant responses done, and whether it is still unfinished."""
    backend = spec.backend
    if math.prod(data.batch) > 1 and can_be_constant(spec, data.ridge) and backend.compiled(_any_constant)(spec, data):
        return backend.compiled(_constant_round)(spec, data, solution)
    return solution, True


def _plain_round(spec: Spec, data: Data, base: Array | None = None) -> tuple[Solution, Array]:
    """The solution, and whether any fit needs the guarded round. `base` is as in `_lane`."""
    backend, count = spec.backend, math.prod(data.batch)
    # Each lane of a scan would repeat the fit without the candidate.
    lanes = backend.lanes(data, count // _plain_length(spec, data)) if data.candidate is None else 1
    if lanes == 1:
        return backend.compiled(_single_lane)(spec, data, base)
    length = -(-count // lanes)
    parts = backend.side_by_side(_lane, (spec, length, shares_design(data)), data, range(0, count, length))
    return backend.compiled(_joined)((spec, data.batch), parts)


def _plain_length(spec: Spec, data: Data) -> int:
    size, length = spec.coefficients(data), data.y.shape[-1]
    paired = shares_design(data) and has_pairs(size - (data.candidate is not None), length)
    return block_length(spec, data.y, 3 * length + 2 * size * size if paired else dense_elements(spec, data))


def _single_lane(spec: Spec, data: Data, base: Array | None, share: bool = False) -> tuple[Solution, Array]:
    return _joined(
        (spec, data.batch), [_lane((spec, math.prod(data.batch), share or shares_design(data)), data, None, base)]
    )


def _lane(static: tuple[Spec, int, bool], data: Data, first: Array | None, base: Array | None = None) -> Solution:
    """So many fits from `first` on, with one batch axis. Past the end, the last fit repeats.

    `base` gives the coefficients of a scan without its candidate, if they are known already.
    """
    spec, length, share = static
    from_base = data.candidate is not None and data.start is None
    if from_base:
        data = data._replace(start=_start_without_candidate(spec, data, base))
    flat = Flat(spec.backend, data, data.batch)
    common = cells = None
    if share and spec.coefficients(data) > (data.candidate is not None):
        weights = flat.tree.weights
        shared_weights = weights if weights is not None and weights.shape[0] == 1 else None
        common = shared_design(spec, flat.tree.x, shared_weights, data.ridge is not None)
        cells = cells_of(spec, flat.tree) if length >= LANES else None
        if cells is not None and common.basis and spec.xp.all(common.basis.rank.rank == spec.coefficients(data)):
            as_given = shared_design(spec, flat.tree.x, shared_weights, without_basis=True)
        else:
            cells = None
    way = way_of_plain_fits(spec, data, in_basis=common is not None and common.basis is not None)

    def block(index: Index) -> Solution:
        arrays, count = flat.block(index if first is None else spec.xp.minimum(first + index, flat.count - 1))
        limit = None if cells is None else limit_in_cells(spec, cells, arrays, count)
        if limit is None:
            solution = plain_block(spec, arrays, count, common, from_base, way)
        else:
            solution = block_with_limits(spec, arrays, count, as_given, limit, way)
        _progress.advance("fit", count)
        return solution

    return spec.backend.map(block, length, block_of(spec, way, _plain_length(spec, data)))


def _any_constant(spec: Spec, data: Data) -> Array:
    def block(spec: Spec, data: Data) -> Array:
        return outward_if_constant(spec, response_of(spec, data, None)) != 0

    return spec.xp.any(over_fits(spec, block, (data,), data.batch, data.y.shape[-1]))


def _constant_round(spec: Spec, data: Data, earlier: Solution) -> tuple[Solution, Array]:
    """For blocks that cannot shrink cheaply. It is a program of its own, compiled only if it is needed."""
    constant = over_fits(spec, constant_block, (data,), data.batch, dense_elements(spec, data))
    solution = choose(flagged(constant.estimates, Status.SEPARATED), constant, earlier, spec.xp)
    return solution, spec.xp.any(flagged(solution.estimates, Status.NOT_CONVERGED))


def _joined(static: tuple[Spec, tuple[int, ...]], parts: list[Solution]) -> tuple[Solution, Array]:
    spec, batch = static
    xp, solution = spec.xp, parts[0]
    if len(parts) > 1:
        solution = tree_map(lambda *arrays: xp.concat(arrays, axis=0)[: math.prod(batch), ...], *parts)
    return Flat(spec.backend, None, batch).restore(solution), xp.any(flagged(solution.estimates, Status.NOT_CONVERGED))


def _start_without_candidate(spec: Spec, data: Data, known: Array | None) -> Array | None:
    """Most candidates of a scan matter little, so the fit without any is nearly theirs."""
    xp, base = spec.xp, data._replace(candidate=None)
    if data.ridge is not None or base.batch == data.batch or spec.coefficients(base) == 0:
        return None
    # In the shared basis, a deficient design is no obstacle to the plain round.
    coef = _single_lane(spec, base, None, shares_design(data))[0].coef if known is None else known
    return xp.concat([coef, xp.zeros_like(coef[..., :1])], axis=-1)


def _guarded_round(spec: Spec, data: Data, earlier: Solution | None) -> Solution:
    """Fit what the plain round left unfinished, or everything if there was none."""
    backend, tall = spec.backend, is_tall(spec, data)
    flat = Flat(backend, data, data.batch)
    results = None if earlier is None else Flat(backend, earlier, flat.shape).tree
    unfinished = None if results is None else flagged(results.estimates, Status.NOT_CONVERGED)
    compiled = not tall and compiles_guarded_fits(spec, data, unfinished)
    length = 1 if tall else max(block_length(spec, data.y, 2 * dense_elements(spec, data)), LANES * compiled)
    if unfinished is not None and not compiled and shrinks_cheaply(spec, data.y):  # A few long fits can fill threads.
        least = max(1, length // 2)  # In a smaller block the time goes into Python, where threads only take turns.
        length = max(least, min(length, -(-int(spec.xp.count_nonzero(unfinished)) // _FEW_BLOCKS)))

    def block(index: Index) -> Solution:
        arrays, count = flat.block(index)
        solution = fit_tall(spec, arrays, count) if tall else guarded_block(spec, arrays, count, compiled)
        _progress.advance("fit", count if earlier is None else 0)
        return solution

    if results is None:
        return flat.restore(backend.map(block, flat.count, length))
    return flat.restore(backend.redo(block, unfinished, results, length))
