"""How a call will run. That follows from its shapes, its options and its library, and never from what ran before.

`plan_of` makes every such choice, and the other modules here carry it out. No choice changes what is reported beyond
rounding, but for the arbitrary values of diverging coefficients. The logger "xglm" logs each plan at the level DEBUG.
"""

import logging
import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from xglm._irls.chords import repays_chords
from xglm._irls.penalties.ridge import RIDGE
from xglm._irls.separation.presolve import has_plain_limits
from xglm._problem.penalty import NO_PENALTY
from xglm._problem.shared import shares_design
from xglm._problem.spec import Data, Spec
from xglm._problem.subsets import shrinks_cheaply
from xglm_backends import named
from xglm_backends.protocol import LANES

_LEAST_WORK = 2**21  # About 30 ms of array code, as `_work` counts it. Less would hardly repay compiling.
_LEAST_WORK_IN_PASSES = 2**24  # Slices take several kernels, and array code is nearly as fast on a few of them.
_MOST_WORK_ON_HOST = 2**24  # The host does so much before a GPU has made the thousands of launches of a hard fit.
_MOST_WORK_DIRECTLY = 2**20  # About a millisecond on one thread, which is what a call through Python would add.
_HARD_COST = 8  # Of a hard fit in array code, beside one by full Newton.
SLOW_COST = 4  # The same for a fit with Firth's penalty or an estimated theta.
_MOST_COEFFICIENTS = 128  # Beyond that nearly all the work is in Gram matrices, which BLAS does best.
_GRAM_COLUMNS = 60  # With so many, the Gram matrix costs as much as the rest of a pass.
_FEWEST_FITS = 4  # Fewer would leave most lanes of a vector idle.
_FEWEST_LONG_FITS = 8  # Fewer would leave a thread idle. They are made one at a time, with runs of rows as lanes.
_FEWEST_TO_SHARE = 32  # Fits in a kernel. Preparing their design costs about as much as five of them.
_CHEAP_TO_SHARE = 2**16  # Numbers in a design, up to which preparing it takes no time to speak of.
_LEAST_WORK_ON_DEVICE = 2**20  # There, array code takes hundreds of launches however small the job.
_MOST_ON_DEVICE = 12  # Coefficients. The Gram matrix of more does not fit in a thread's registers.
_MOST_IF_HARD_ON_DEVICE = 6  # The same with safeguards. With more, the driver takes over ten seconds to assemble them.
_FILLS_A_CARD = 64  # Fits. Each has at most one multiprocessor, and a card has about a hundred.
_MOST_ROWS_FOR_FEW = 2**15  # One multiprocessor takes about as long over these as array code over its launches.
_MOST_SHARED = 2**22  # Numbers in a design that a batch shares, up to which it is prepared once and whole.
_MOST_COPIED = 2**23  # Numbers. A few copies of more would take over 200 MB, so a kernel reads them where they lie.
_MOST_WITHOUT_SCREENING = 48  # Coefficients of a lasso. So few cost less than the refits of a growing set would.
_FEWEST_CANDIDATES = 32  # With fewer, a full fit of a scan's covariates costs more than it is likely to save.
SAMPLE_STRIDE = (
    23  # Every so many rows of a tall fit make its sample. A prime does not fall in step with periodic data.
)
_SAMPLE_ROWS_PER_COLUMN = 40  # With fewer, a sample is a worse start than the response.
_CHORD_ROWS_PER_COLUMN = 1000  # With fewer in all, the sample's factor is too rough to step by.


class Form(Enum):
    """How the design is held."""

    OWN = "a design for each fit"
    SHARED = "one design, prepared once"
    ROW_SPACE = "the columns turned into the span of the rows, which has a plan of its own"
    WORKING_SETS = "a growing set of the columns, which has a plan of its own"
    SLICED = "rows in slices"
    SPARSE = "sparse rows in slices"


class StartFrom(Enum):
    RESPONSE = "the response"
    GIVEN = "the caller's coefficients"
    COVARIATES = "the fit without a candidate"
    SAMPLE = "the fit of a sample of the rows"
    CHORDS = "the fit of a sample of the rows, and chord steps"


class Presolve(Enum):
    """Where a separation is foreseen. The first two are tried before full Newton, and the others after it."""

    COVARIATES = "covariates"
    CELLS = "cells"
    CONSTANT = "constant responses"
    CARRIERS = "carriers"


class Plan(NamedTuple):
    """How a call will run. The fits that full Newton leaves unfinished are called hard."""

    design: Form
    start: StartFrom
    no_kernel: str  #: Why full Newton, or a pass over slices, runs as array code. It is empty if that is a kernel.
    full_newton: bool = False  #: Whether it comes first. Otherwise every fit counts as hard.
    presolves: tuple[Presolve, ...] = ()
    hard_kernel_from: float = math.inf  #: From so many hard fits on, their stages go through kernels.
    on_host_up_to: int = 0  #: On a GPU, up to so many hard fits are finished on the host.

    @property
    def kernel(self) -> bool:
        return not self.no_kernel

    def __str__(self) -> str:
        if self.design in (Form.ROW_SPACE, Form.WORKING_SETS):
            return self.design.value
        first = "full Newton" if self.full_newton else "safeguarded Newton"
        parts = [self.design.value, f"start from {self.start.value}"]
        parts.append(f"{first} in kernels" if self.kernel else f"{first} in array code, because {self.no_kernel}")
        if self.presolves:
            parts.append(
                f"presolves, where the data allow, for {', '.join(presolve.value for presolve in self.presolves)}"
            )
        if self.on_host_up_to:
            parts.append(f"up to {self.on_host_up_to} hard fits on the host")
        if self.full_newton:
            kernel = f"a kernel if there are {self.hard_kernel_from} or more"
            engine = "array code" if self.hard_kernel_from == math.inf else kernel
            parts.append(f"hard fits by safeguarded Newton, in {engine}")
        return "; ".join(parts)


def logged(plan: Plan) -> Plan:
    logging.getLogger("xglm").debug("Plan: %s.", plan)
    return plan


def goes_to_host(spec: Spec, data: Data) -> bool:
    """Whether the arrays of another library are fitted as NumPy's, in the same memory, for the sake of the kernels.

    A user's family or link may call that library's own functions, and so stays with it.
    """
    wanted = spec.engine != "arrays" and spec.built_in and spec.backend.lies_on_host(data)
    return wanted and not _without_compiler(host_spec(spec))


def host_spec(spec: Spec) -> Spec:
    """Return the options for data that go to the host. A library that would else compile takes kernels for any job."""
    engine = "compiled" if spec.backend.always_compiles else spec.engine
    return replace(spec, backend=named("numpy"), engine=engine)


def is_one_kernel(spec: Spec, data: Data) -> bool:
    """Whether a job is so small that a compiled program should call its kernel directly, and not through Python."""
    count, plain = math.prod(data.batch), not (_without_full_newton(spec) or _has_row_space(spec, data))
    return plain and _work(spec, data, count) <= _MOST_WORK_DIRECTLY and not why_no_kernel(spec, data)


def plan_of(spec: Spec, data: Data, monitored: bool = False) -> Plan:
    """Plan the fit of data in memory. Only their shapes and their device are looked at."""
    count, start = math.prod(data.batch), StartFrom.RESPONSE if data.start is None else StartFrom.GIVEN
    if _has_row_space(spec, data) and not monitored:
        return Plan(Form.ROW_SPACE, start, no_kernel="")
    if _has_working_sets(spec, data) and not monitored:
        return Plan(Form.WORKING_SETS, start, no_kernel="")
    on_host, tall = spec.backend.on_host(data.y), is_tall(spec, data)
    no_kernel = "monitor is shown every step" if monitored else _without_full_newton(spec) or why_no_kernel(spec, data)
    # Only a kernel on the host takes long fits whole without large temporaries.
    if tall and (count < _FEWEST_LONG_FITS or no_kernel or not on_host):
        # Its fits are made one at a time, unless they are watched together.
        plan = plan_of_passes(spec, data, count if monitored else 1, sample=-(-data.y.shape[-1] // SAMPLE_STRIDE))
        chords = plan.start is StartFrom.SAMPLE and _repays_chords(spec, data)
        return plan._replace(start=start if monitored else StartFrom.CHORDS if chords else plan.start)
    if monitored or _without_full_newton(spec):
        return Plan(Form.OWN, start, no_kernel)

    size, candidate = spec.coefficients(data), data.candidate is not None
    small = data.y.shape[-1] * size <= _CHEAP_TO_SHARE
    shared = shares_design(data) and size > candidate and bool(no_kernel or small or count >= _FEWEST_TO_SHARE)
    too_large = candidate and not no_kernel and data.y.shape[-1] * size > _MOST_COPIED
    design = Form.SHARED if shared and not too_large else Form.OWN
    if candidate and size > 1 and data.start is None and not spec.penalty.has_strength:
        start = start if data._replace(candidate=None).batch == data.batch else StartFrom.COVARIATES
    # The work of one hard fit. The counts below say how many of them make up enough to repay a kernel.
    hard = _HARD_COST * _work(spec, data, 1)
    plan = Plan(design, start, no_kernel, True, _presolves(spec, data, design, start))
    if not on_host:
        return _with_hard_fits_on_device(spec, data, plan, hard)
    fewest = 1 if spec.engine == "compiled" else max(_FEWEST_FITS, -(-_LEAST_WORK // hard))
    if count < fewest or spec.truncates or _beyond_kernels(spec, data) or _without_compiler(spec):
        return plan
    return plan._replace(hard_kernel_from=fewest)


def _with_hard_fits_on_device(spec: Spec, data: Data, plan: Plan, work_of_each: int) -> Plan:
    """Send a few hard fits to the host, and more to a kernel. JAX compiles its array code for them all."""
    count = math.prod(data.batch)
    if not (spec.model.built_in and spec.backend.shrinks(data.y)):
        return plan
    if spec.bits == 32 and not spec.backend.has_float64(data.y):
        return plan._replace(on_host_up_to=count)
    if count < LANES and not plan.kernel:  # These stay, so that the conformance command checks the device's code.
        return plan
    plan = plan._replace(on_host_up_to=_MOST_WORK_ON_HOST // work_of_each)
    if not plan.kernel or spec.truncates or spec.coefficients(data) > _MOST_IF_HARD_ON_DEVICE:
        return plan
    # A presolve would take hundreds of launches, to spare the kernel some arithmetic.
    return plan._replace(hard_kernel_from=plan.on_host_up_to + 1, presolves=())


def for_follow_ups(spec: Spec, data: Data) -> Spec:
    """Return the options for the small jobs that follow a batch, such as refits of a few of its members.

    On a GPU they take kernels if the batch does. In array code each would take hundreds of launches.
    """
    by_kernels = not spec.backend.on_host(data.y) and sums_by_kernel(spec, data)
    return replace(spec, engine="compiled") if by_kernels else spec


def sums_by_kernel(spec: Spec, data: Data, size: int = 0) -> bool:
    """Whether other sums over the rows of these fits go through kernels. JAX compiles its array code for them.

    A single one does if its temporaries in array code, of about `size` numbers, would take much memory.
    """
    forced = replace(spec, engine="compiled") if spec.engine == "auto" and size > _MOST_COPIED else spec
    return not (spec.backend.always_compiles or why_no_kernel(forced, data))


def _has_row_space(spec: Spec, data: Data) -> bool:
    """Whether the ridge keeps the coefficients within the span of the rows, and that is the smaller space."""
    wide = spec.coefficients(data) - spec.intercept > data.y.shape[-1]
    return wide and spec.penalty == RIDGE and not (spec.sparse or spec.truncates or spec.reduced)


def _has_working_sets(spec: Spec, data: Data) -> bool:
    """Whether a lasso has so many columns that those at 0 are best left out. Their number must be free to change."""
    many = spec.penalty.has_corners and spec.coefficients(data) > _MOST_WITHOUT_SCREENING
    return many and not spec.reduced and spec.backend.shrinks(data.y) and not spec.backend.traced(data)


def _without_full_newton(spec: Spec) -> str:
    """Say why every fit must go to safeguarded Newton in array code, if it must."""
    if spec.householder:
        return "a kernel has no Householder QR"
    if spec.penalty.has_corners:
        return "a kernel has no proximal step"
    slow = spec.tol is not None and spec.tol < spec.tolerances.step**2 and spec.has_several_optima
    return "tol asks for more than full Newton reaches where it converges slowly" if slow else ""


def plan_of_passes(spec: Spec, data: Data, count: int, sample: int, chunks: float = 1) -> Plan:
    """Plan `count` fits whose rows are passed over in slices. They have `chunks` times the rows of this data.

    A start could come from a `sample` of so many rows.
    """
    size, start = spec.coefficients(data), StartFrom.RESPONSE if data.start is None else StartFrom.GIVEN
    if spec.sparse:  # A sample would lack the rare levels.
        return Plan(Form.SPARSE, start, no_kernel="the design is sparse")
    linear = spec.model.canonical and spec.model.mean_range[0] < 0  # One step then solves it from anywhere.
    if data.start is None and not (linear or spec.penalty.has_corners) and sample >= _SAMPLE_ROWS_PER_COLUMN * size:
        start = StartFrom.SAMPLE
    on_host = spec.backend.on_host(data.y)
    reason = _beyond_kernels(spec, data) if on_host else _without_kernels(spec, data) or "a GPU has none for slices"
    repays = chunks * _work(spec, data, count) >= _LEAST_WORK_IN_PASSES
    return Plan(Form.SLICED, start, reason or _too_small(spec, repays) or _without_compiler(spec))


def is_tall(spec: Spec, data: Data) -> bool:
    """Whether one fit's rows are too many to prepare at once."""
    most = spec.backend.slice_elements(data.y)
    if most is None or spec.sparse:
        return spec.sparse
    return data.y.shape[-1] * spec.coefficients(data) > (max(most, _MOST_SHARED) if shares_design(data) else most)


def _repays_chords(spec: Spec, data: Data) -> bool:
    """Whether a tall fit gains from steps that reuse a factor."""
    size = spec.coefficients(data)
    long = data.y.shape[-1] >= _CHORD_ROWS_PER_COLUMN * size
    return long and repays_chords(spec, size) and not (spec.householder or spec.truncates)


def _presolves(spec: Spec, data: Data, design: Form, start: StartFrom) -> tuple[Presolve, ...]:
    count, scan = math.prod(data.batch), data.candidate is not None
    if count == 1 and not scan:
        return ()
    plain = has_plain_limits(spec) and shrinks_cheaply(spec, data.y)
    many = count >= _FEWEST_CANDIDATES and math.prod(data._replace(candidate=None).batch) == 1
    forced = spec.engine == "compiled" and spec.backend.kernels_reach(data)
    fewest = LANES if forced else 2  # One vector of hard fits is quicker.
    wanted = {
        Presolve.COVARIATES: plain and start is StartFrom.COVARIATES and many,
        Presolve.CELLS: plain and design is Form.SHARED and start is StartFrom.RESPONSE and not scan and count >= LANES,
        Presolve.CONSTANT: bool(spec.model.asymptotes) and spec.penalty == NO_PENALTY and count >= fewest,
        Presolve.CARRIERS: plain and scan and spec.intercept,
    }
    return tuple(presolve for presolve in Presolve if wanted[presolve])


def why_no_kernel(spec: Spec, data: Data) -> str:
    """Say why whole fits by full Newton cannot go through a kernel. The text is empty if they can."""
    count = math.prod(data.batch)
    least, fewest = (_LEAST_WORK, _FEWEST_FITS) if spec.backend.on_host(data.y) else (_LEAST_WORK_ON_DEVICE, LANES)
    repays = count >= fewest and _work(spec, data, count) >= least
    return _beyond_kernels(spec, data) or _too_small(spec, repays) or _without_compiler(spec)


def _without_kernels(spec: Spec, data: Data) -> str:
    if not spec.backend.kernels_reach(data):
        return f"there are no kernels for these {spec.backend.name} arrays and this model"
    return 'engine is "arrays"' if spec.engine == "arrays" else ""


def _beyond_kernels(spec: Spec, data: Data) -> str:
    on_host, rows = spec.backend.on_host(data.y), data.y.shape[-1]
    if reason := _without_kernels(spec, data):
        return reason
    if spec.coefficients(data) > (most := _MOST_COEFFICIENTS if on_host else _MOST_ON_DEVICE):
        return f"there are more than {most} coefficients"
    few = not on_host and rows > _MOST_ROWS_FOR_FEW and math.prod(data.batch) < _FILLS_A_CARD
    return "a few long fits would leave most of the GPU idle" if few else ""


def _too_small(spec: Spec, repays: bool) -> str:
    return "" if repays or spec.engine == "compiled" else "the job is too small to repay compiling"


def _without_compiler(spec: Spec) -> str:
    """Ask this last, since it loads the compiler."""
    missing = spec.backend.missing_compiler()
    return f"{missing} is not installed" if missing else spec.backend.kernel_obstacle() or ""


def _work(spec: Spec, data: Data, count: int) -> int:
    """Estimate the cost in array code, where a row costs as much as six more columns and a column as four more rows."""
    size, cost = spec.coefficients(data), SLOW_COST if spec.has_several_optima else 1
    return spec.blocks * cost * count * (data.y.shape[-1] + 4 * size) * (size + 6 + size * size // _GRAM_COLUMNS)
