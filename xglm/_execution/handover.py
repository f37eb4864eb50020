"""The fit as one operation of an array library.

On a CPU, the arrays of JAX and PyTorch lie in memory that NumPy can read, so they go to NumPy's kernels without a copy.
Under `jit`, `vmap` or `torch.compile` the library sees only an operation whose results have known shapes.
"""

import logging
import math
from functools import partial
from typing import NamedTuple

from xglm._execution.batch import Flat
from xglm._execution.kernels import full_newton_block, kernel_options, with_rows
from xglm._execution.memory import Monitor, finish_hard_fits, fit_by_plan, fit_easy_ones_by_plan
from xglm._execution.plan import goes_to_host, host_spec, is_one_kernel, plan_of
from xglm._execution.working_sets import with_width
from xglm._irls.convergence import with_abandoned
from xglm._irls.full_newton import for_full_newton
from xglm._problem.solution import Solution, flagged, solution_like
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array
from xglm_backends.operations import KernelCall
from xglm_backends.trees import leaves, tree_map


def fit_in_memory(spec: Spec, data: Data, monitor: Monitor | None = None) -> Solution:
    """Fit a batch, without derivatives."""
    data = spec.backend.stop_gradient(data)
    return _operate(spec, data, hard_ones=True) if monitor is None else fit_by_plan(spec, data, monitor)


def fit_easy_ones(spec: Spec, data: Data) -> Solution:
    """Fit a batch as `fit_in_memory` does, except that the hard fits may be left as not converged."""
    return _operate(spec, data, hard_ones=False)


def _operate(spec: Spec, data: Data, hard_ones: bool) -> Solution:
    if to_host := goes_to_host(spec, data):
        logging.getLogger("xglm").debug("The %s arrays are fitted as NumPy's.", spec.backend.name)
        data = tree_map(partial(_without_half_precision, spec), data)
    return spec.backend.operate(_Fitting(spec, to_host, hard_ones), data)


def _without_half_precision(spec: Spec, array: Array) -> Array:
    xp = spec.xp
    return spec.floats(array) if xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits < 32 else array


class _Fitting(NamedTuple):
    """The `Operation` that fits a batch."""

    spec: Spec
    to_host: bool
    hard_ones: bool

    def results_like(self, data: Data) -> Solution:
        return solution_like(self.spec, data)

    def in_library(self, data: Data) -> Solution:
        return self._fit(self.spec, data)

    def on_host(self, data: Data, found: tuple[Solution, Array] | None = None) -> Solution:
        spec = host_spec(self.spec)
        if found is None:
            return self._fit(spec, data)
        with spec.backend.running(data.y):
            solution = Flat(spec.backend, None, data.batch).restore(with_abandoned(spec, *found))
            return finish_hard_fits(spec, plan_of(spec, data), data, solution)

    def kernel_call(self, data: Data) -> KernelCall | None:
        spec = for_full_newton(host_spec(self.spec))
        flat = Flat(spec.backend, data, data.batch)
        if not is_one_kernel(spec, data) or any(array.shape[0] not in (1, flat.count) for array in leaves(flat.tree)):
            return None
        call = partial(full_newton_block, spec, with_rows(flat.tree), 1, None, False)
        return KernelCall(call, math.prod(data.batch), kernel_options(spec))

    def is_unfinished(self, found: tuple[Solution, Array]) -> Array:
        return self.spec.xp.any(flagged(found[0].estimates, Status.NOT_CONVERGED) | found[1])

    def from_kernel(self, data: Data, found: tuple[Solution, Array]) -> Solution:
        return Flat(self.spec.backend, None, data.batch).restore(found[0])

    def _fit(self, spec: Spec, data: Data) -> Solution:
        with spec.backend.running(data.y):
            solution = fit_by_plan(spec, data) if self.hard_ones else fit_easy_ones_by_plan(spec, data)
            if not (spec.penalty.has_corners and self.spec.backend.foresees_shapes):
                return solution
            return solution._replace(estimates=with_width(spec, solution.estimates, spec.coefficients(data)))
