"""Carries out the plan for data in memory.

Every fit first tries full Newton. What that leaves unfinished goes through the presolves, and then safeguarded Newton.
Each stage takes its fits a block at a time.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from xglm import _progress
from xglm._design.dense import has_pairs
from xglm._execution.batch import Flat, as_block, block_length, dense_elements, over_fits
from xglm._execution.device import by_device_kernel, finish_on_host, safeguarded_on_device, unfinished_fits
from xglm._execution.kernels import fit_block, full_newton_block, kernel_block, safeguarded_block
from xglm._execution.plan import SLOW_COST, Form, Plan, Presolve, StartFrom, is_tall, logged, plan_of
from xglm._execution.row_space import fit_in_row_space
from xglm._execution.tall import fit_tall, sliced_problem
from xglm._execution.working_sets import fit_by_working_sets
from xglm._irls.full_newton import for_full_newton
from xglm._irls.loop import State, Watcher
from xglm._irls.safeguards.search import safeguarded_newton
from xglm._irls.separation.detect import Separation
from xglm._irls.separation.presolve import cells_of, from_carriers, from_cells, from_smaller_model, outward_if_constant
from xglm._irls.separation.verify import fit_constant_responses, fit_remaining_rows
from xglm._linalg.centring import uncenter
from xglm._linalg.products import join
from xglm._problem.precision import compiled_for, in_dtype, narrowed, rounded, widened
from xglm._problem.problem import Problem, own_problem, rough_center
from xglm._problem.row_block import response_of
from xglm._problem.shared import SharedDesign, block_problem, shared_design, started_from_base
from xglm._problem.solution import Solution, flagged
from xglm._problem.spec import Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.protocol import Index
from xglm_backends.trees import tree_map

Monitor = Callable[[int, Array, Array, Array], Any]
_LOG = logging.getLogger("xglm")
_FEW_BLOCKS = 4  # Among which a few hard fits are shared. It is fixed, so that results do not depend on the threads.


def fit_by_plan(spec: Spec, data: Data, monitor: Monitor | None = None) -> Solution:
    """Fit a batch in its own array library."""
    backend, plan = spec.backend, logged(plan_of(spec, data, monitored=monitor is not None))
    if monitor is not None:
        return _monitored(widened(spec, data.y), plan, data, monitor)
    if plan.design is Form.ROW_SPACE:
        return finish_hard_fits(spec, plan, data, fit_in_row_space(spec, data, fit_by_plan))
    if plan.design is Form.WORKING_SETS:
        return fit_by_working_sets(spec, data, fit_by_plan)
    if not plan.full_newton:
        wide = widened(spec, data.y)
        return compiled_for(wide, _without_full_newton)((wide, plan), data)
    solution = _by_full_newton(spec, plan, data)
    # A GPU's kernel goes without the basis. If no fit has ended, the design may be why, and its basis mends that.
    shared_on_device = plan.kernel and plan.design is Form.SHARED and not backend.on_host(data.y)
    hard = None if backend.traced(solution) else unfinished_fits(spec, solution)
    all_hard = hard is not None and hard.size == math.prod(data.batch)
    if shared_on_device and all_hard and plan.on_host_up_to < math.prod(data.batch) < plan.hard_kernel_from:
        solution, hard = _by_full_newton(spec, plan._replace(no_kernel="the design needs a basis"), data), None
    return finish_hard_fits(spec, plan, data, solution, hard)


def finish_hard_fits(spec: Spec, plan: Plan, data: Data, solution: Solution, hard: Array | None = None) -> Solution:
    """Finish the fits that are not converged. `hard` gives their positions, if those have been read already."""
    if spec.backend.traced(solution):  # Which fits are hard is not known until the program runs.
        return _safeguard_unfinished(spec, plan, data, solution)
    hard = unfinished_fits(spec, solution) if hard is None else hard
    if hard.size <= plan.on_host_up_to:
        return finish_on_host(spec, data, solution, hard, fit_by_plan) if hard.size else solution
    _LOG.debug("Full Newton has left %d hard fits.", hard.size)
    if hard.size >= plan.hard_kernel_from and not spec.backend.on_host(data.y):
        solution = safeguarded_on_device(spec, data, solution, hard)
        return finish_hard_fits(spec, plan._replace(hard_kernel_from=math.inf), data, solution)
    for presolve, stage in ((Presolve.CONSTANT, _finish_constant), (Presolve.CARRIERS, _finish_carriers)):
        if presolve in plan.presolves and _count_unfinished(spec, solution):
            solution = stage(spec, plan, data, solution)
            _LOG.debug("After the presolve for %s, %d are left.", presolve.value, _count_unfinished(spec, solution))
    return _safeguard_unfinished(spec, plan, data, solution) if _count_unfinished(spec, solution) else solution


def fit_easy_ones_by_plan(spec: Spec, data: Data) -> Solution:
    """Fit a batch as `fit_by_plan` does, except that the hard fits may be left as not converged."""
    plan = plan_of(spec, data)
    return _by_full_newton(spec, logged(plan), data) if plan.full_newton else fit_by_plan(spec, data)


def _count_unfinished(spec: Spec, solution: Solution) -> int:
    return int(unfinished_fits(spec, solution).size)


def _by_full_newton(spec: Spec, plan: Plan, data: Data) -> Solution:
    """Run full Newton on every fit, from the start and with the presolves that the plan has for it."""
    spec, backend, proposed = for_full_newton(spec), spec.backend, None
    if plan.kernel and not backend.on_host(data.y):
        if solution := by_device_kernel(spec, data, from_base=plan.start is StartFrom.COVARIATES):
            return solution
        plan = plan._replace(no_kernel="the kernel has failed")
    if plan.start is StartFrom.COVARIATES:
        data, proposed = _from_covariates(spec, plan, data)
    return backend.compiled(_full_newton_in_blocks)((spec, plan), data, proposed)


def _from_covariates(spec: Spec, plan: Plan, data: Data) -> tuple[Data, Separation | None]:
    """Start a scan from the fit without a candidate, which is nearly that of most. Propose its separation too."""
    xp, base, proposed = spec.xp, data._replace(candidate=None), None
    own = plan_of(spec, base)
    if Presolve.COVARIATES in plan.presolves:
        _LOG.debug("The next plan is for the fit without a candidate.")
        estimates = Flat(spec.backend, fit_by_plan(spec, base).estimates, base.batch).tree
        proposed = from_smaller_model(
            spec, estimates, spec.backend.eye(spec.coefficients(data), estimates.coef)[:, :-1]
        )
        if proposed is not None or xp.all(estimates.status == 0):
            coef = Flat(spec.backend, None, base.batch).restore(uncenter(estimates.coef, estimates.center, xp))
            return started_from_base(spec, data, coef), proposed
    # In the shared basis, a design that lacks rank is no obstacle to full Newton.
    own = own._replace(design=plan.design, no_kernel=own.no_kernel or plan.no_kernel)
    if own.full_newton:
        coef = spec.backend.compiled(_full_newton_in_blocks)((spec, own), base, None).coef
    else:
        coef = fit_by_plan(spec, base).coef
    return started_from_base(spec, data, coef), None


def _block_length(spec: Spec, plan: Plan, data: Data) -> int:
    """Return the number of fits in a block of full Newton."""
    size, rows = spec.coefficients(data), data.y.shape[-1]
    paired = plan.design is Form.SHARED and (plan.kernel or has_pairs(size - (data.candidate is not None), rows))
    length = block_length(spec, data.y, 3 * rows + 2 * size * size if paired else dense_elements(spec, data))
    # Firth's fits are slow, and a long block of them would keep the other threads waiting.
    return kernel_block(length // SLOW_COST if spec.firth else length, math.prod(data.batch)) if plan.kernel else length


def _full_newton_in_blocks(static: tuple[Spec, Plan], data: Data, proposed: Separation | None) -> Solution:
    """Run full Newton on each block of fits, without the rows of a separation that is `proposed` or that cells show."""
    spec, plan = static
    flat, from_base = Flat(spec.backend, data, data.batch), plan.start is StartFrom.COVARIATES
    shared, cells = _shared(spec, plan, flat.tree), None
    if Presolve.CELLS in plan.presolves and shared and shared.basis and not spec.xp.any(shared.basis.lacking):
        cells = cells_of(spec, flat.tree)
    # A proposal is for the columns as given, and so its fits go without a basis.
    wanted = shared is not None and (cells or proposed)
    as_given = shared_design(spec, flat.tree, with_basis=False, with_pairs=not plan.kernel) if wanted else None

    def block(index: Index) -> Solution:
        some, count = flat.block(index)
        separation = proposed if cells is None else from_cells(spec, cells, some, count)
        if separation is None:
            solution = fit_block(spec, plan.kernel, full_newton_block, some, count, shared, from_base)
        else:
            solution = fit_block(spec, plan.kernel, _presolved_block, some, count, as_given, from_base, separation)
        _progress.advance("fit", count)
        return solution

    return flat.restore(spec.backend.map(block, flat.count, _block_length(spec, plan, data)))


def _shared(spec: Spec, plan: Plan, data: Data) -> SharedDesign | None:
    """Prepare the design if it is shared. A penalty rules out a basis, being diagonal only in the given columns.

    A kernel forms the products of the columns faster than it could read them.
    """
    if plan.design is not Form.SHARED:
        return None
    return shared_design(spec, data, with_basis=not spec.penalty.has_strength, with_pairs=not plan.kernel)


def _presolved_block(
    spec: Spec, data: Data, count: int, shared: SharedDesign | None, from_base: bool, proposed: Separation
) -> Solution:
    # Written as a constant, the candidate's 0 shows a compiler that all the fits leave out the same rows.
    if from_base:
        assert proposed.direction is not None
        shared_part = proposed.direction[:, :-1]
        proposed = proposed._replace(direction=join([shared_part, spec.xp.zeros_like(shared_part[:, :1])], 1, spec.xp))
    return fit_remaining_rows(block_problem(spec, data, shared, from_base), count, proposed)


def _refit(
    spec: Spec, function: Callable[[Data, int], Solution], data: Data, earlier: Solution, chosen: Array, length: int
) -> Solution:
    """Replace the `chosen` fits by `function` of their data and their number, in blocks of that length."""
    flat = Flat(spec.backend, data, data.batch)
    results, flags = Flat(spec.backend, (earlier, chosen), data.batch).tree
    return flat.restore(spec.backend.redo(lambda index: function(*flat.block(index)), flags, results, length))


def _finish_constant(spec: Spec, plan: Plan, data: Data, solution: Solution) -> Solution:
    """Finish the fits whose response is constant. A library that compiles does so for them only if there are any."""
    constant = spec.backend.compiled(_unfinished_and_constant)(spec, data, solution)
    if not spec.xp.any(constant):
        return solution
    return spec.backend.compiled(_refit_constant)((spec, plan), data, solution, constant)


def _unfinished_and_constant(spec: Spec, data: Data, solution: Solution) -> Array:
    def is_constant(spec: Spec, data: Data) -> Array:
        return outward_if_constant(spec, response_of(spec, data, None)) != 0

    constant = over_fits(spec, is_constant, (data._replace(candidate=None),), data.batch, data.y.shape[-1])
    return constant & flagged(solution.estimates, Status.NOT_CONVERGED)


def _refit_constant(static: tuple[Spec, Plan], data: Data, solution: Solution, constant: Array) -> Solution:
    spec, plan = static[0], static[1]._replace(no_kernel="it takes no iteration")
    shared = _shared(spec, plan, Flat(spec.backend, data, data.batch).tree)

    def block(some: Data, count: int) -> Solution:
        return fit_constant_responses(block_problem(spec, some, shared), count)

    return _refit(spec, block, data, solution, constant, _block_length(spec, plan, data))


def _finish_carriers(spec: Spec, plan: Plan, data: Data, solution: Solution) -> Solution:
    """Finish the fits of a scan in which the candidate alone separates."""
    spec, kernel = for_full_newton(spec), _count_unfinished(spec, solution) >= plan.hard_kernel_from

    def block(some: Data, count: int) -> Solution:
        proposed = from_carriers(spec, some)
        return fit_block(spec, kernel, _presolved_block, some._replace(start=None), count, None, False, proposed)

    length = block_length(spec, data.y, 3 * data.y.shape[-1] if kernel else dense_elements(spec, data))
    length = kernel_block(length, _count_unfinished(spec, solution)) if kernel else length
    return _refit(spec, block, data, solution, flagged(solution.estimates, Status.NOT_CONVERGED), length)


def _safeguard_unfinished(spec: Spec, plan: Plan, data: Data, solution: Solution) -> Solution:
    """Fit by safeguarded Newton what the earlier stages have left. Array code takes over what a kernel gives up."""
    spec, length = widened(spec, data.y), block_length(spec, data.y, 2 * dense_elements(spec, data))
    if not spec.backend.traced(solution) and shrinks_cheaply(spec, data.y):
        if (count := _count_unfinished(spec, solution)) >= plan.hard_kernel_from:
            solution = _refit_safeguarded((spec, True, kernel_block(length, count)), data, solution)
        if not (count := _count_unfinished(spec, solution)):
            return solution
        # Shorter blocks let a few long fits fill the threads. Below half the length, the time goes into Python.
        length = max(1, length // 2, min(length, -(-count // _FEW_BLOCKS)))
    length = 1 if is_tall(spec, data) else length
    return compiled_for(spec, _refit_safeguarded)((spec, False, length), data, solution)


def _refit_safeguarded(static: tuple[Spec, bool, int], data: Data, solution: Solution) -> Solution:
    spec, kernel, length = static

    def block(some: Data, count: int) -> Solution:
        if not kernel and is_tall(spec, data):
            return rounded(spec, fit_tall(spec, plan_of(spec, some), some))
        # The kernel's program is long and serves few fits, so it is compiled in haste.
        return rounded(spec, fit_block(spec, kernel, safeguarded_block, some, count, hasty=True))

    return _refit(spec, block, data, solution, flagged(solution.estimates, Status.NOT_CONVERGED), length)


def _without_full_newton(static: tuple[Spec, Plan], data: Data) -> Solution:
    """Fit a batch by safeguarded Newton alone. Long fits go through `fit_tall`, one at a time."""
    (spec, plan), flat = static, Flat(static[0].backend, data, data.batch)
    whole = plan.design is Form.OWN

    def block(index: Index) -> Solution:
        some, count = flat.block(index)
        solution = safeguarded_block(spec, some, count) if whole else fit_tall(spec, plan, some)
        _progress.advance("fit", count)
        return rounded(spec, solution)

    length = block_length(spec, data.y, 2 * dense_elements(spec, data)) if whole else 1
    return flat.restore(spec.backend.map(block, flat.count, length))


def _monitored(spec: Spec, plan: Plan, data: Data, monitor: Monitor) -> Solution:
    """Fit the batch as one block, and show each step to the user's function."""
    flat, data = Flat(spec.backend, None, data.batch), as_block(spec, tree_map(spec.backend.unsharded, data))
    with spec.backend.float64(spec.data_bits is not None) as outside:
        whole = plan.design is Form.OWN
        problem = (
            own_problem(spec, data) if whole else sliced_problem(spec, data, rough_center(spec, data), plan.kernel)
        )
        watch = watcher(problem, partial(outside, monitor), flat.restore)
        return flat.restore(rounded(spec, safeguarded_newton(problem, flat.count, watch)))


def watcher(problem: Problem, monitor: Monitor, restore: Callable[[Any], Any]) -> Watcher:
    """Call the user's `monitor` after each step, with arrays that `restore` puts in the batch's shape."""
    xp, calls = problem.spec.xp, 0

    def watch(before: State, state: State) -> None:
        nonlocal calls
        if xp.any(state.n_iter > before.n_iter):
            calls += 1
            held, truncated = state.search.separation.null_space.dependent, state.point.solved.rank
            rank = held.shape[1] if truncated is None else truncated.rank
            rank = rank - xp.sum(xp.astype(held, xp.int32), axis=1, dtype=xp.int32)
            coef = uncenter(state.point.coef, problem.center, xp)
            shown = in_dtype(narrowed(problem.spec), (state.search.goodness.deviance + 0, coef + 0, rank))
            monitor(calls, *restore(shown))

    return watch
