"""What a rank-deficient fit can tell: estimable functions, and constraints that make it unique."""

from xglm._design.sparse import Sparse
from xglm._irls.estimates import without_traces
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.dependence import orthonormal
from xglm._linalg.products import apply, norms
from xglm._problem.pieces import design_of
from xglm._problem.solution import Core, Solution, flagged, null_of, present, root_of
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array


def _tolerance(spec: Spec) -> float:
    """The share of its terms below which a product with the null space is 0. Users type functions to few digits."""
    return 1e-7 if spec.bits == 64 else 2e-3


def null_projector(spec: Spec, core: Core, columns: Array) -> Array:
    """The projector onto some `columns` of the null space, with exact zeros between unrelated coefficients."""
    xp, null = spec.xp, spec.backend.stop_gradient(core.packed * spec.floats(columns)[:, None, :])
    projector = xp.matmul(null, null.mT)
    if spec.backend.known_zero(columns):
        return projector
    sizes = norms(null, xp)
    noise = core.noise[:, None, None] * xp.maximum(sizes[:, :, None], sizes[:, None, :])
    return xp.where(xp.abs(projector) > noise, projector, 0.0)


def is_estimable(spec: Spec, core: Core, functions: Array) -> Array:
    """Whether each row of `functions`, shape (batch, m, p), is orthogonal to the null space.

    Each product must vanish beside the terms that make it up. So the verdict depends neither on
    the size of a function nor on the units of the columns.
    """
    xp, projector = spec.xp, null_projector(spec, core, core.unknown)
    scaled = functions / core.lengths[:, None, :]
    allowed = xp.matmul(xp.abs(scaled), xp.abs(projector)) * _tolerance(spec)
    vanishes = xp.all(xp.abs(xp.matmul(scaled, projector)) <= allowed, axis=2)
    return vanishes & ~flagged(core, Status.INVALID_DATA)[:, None]


def estimable_rows(spec: Spec, data: Data, core: Core) -> Array:
    """Whether each row's η is estimable. A sparse design is tried on the null vectors, since the projector is dense."""
    xp, design = spec.xp, design_of(spec, data, None)[0]
    if not isinstance(design, Sparse):
        return is_estimable(spec, core, design.columns.mT)
    null = null_of(spec, core)
    null = xp.where(xp.abs(null) > core.noise[:, None, None], null, 0.0) / core.lengths[:, :, None]
    strays = [(abs(image) > _tolerance(spec) * sizes).sum(axis=1) for image, sizes in design.images(null)]
    return (xp.stack(strays) == 0) & ~flagged(core, Status.INVALID_DATA)[:, None]


def constrain(spec: Spec, core: Core, constraints: Array) -> Solution:
    """Move along the null space to where constraints·β = 0. A fit that they do not identify becomes invalid."""
    xp, backend = spec.xp, spec.backend
    number, size = constraints.shape[1:]
    scaled = constraints / core.lengths[:, None, :]
    projector = null_projector(spec, core, core.aliased)
    # Only the columns in the null space bear on identification, whatever the units of the others.
    lengths = norms(scaled * xp.astype(xp.linalg.diagonal(projector) > 0, spec.dtype)[:, None, :], xp)
    lengths = xp.where(lengths > 0, lengths, 1.0)[:, :, None]
    unit, seen = constraints / lengths, xp.matmul(scaled / lengths, projector)
    left, values, right = xp.linalg.svd(
        backend.stop_gradient(xp.where(xp.isfinite(seen), seen, 0.0)), full_matrices=False
    )
    suits = (core.rank == size - number) & (xp.min(values, axis=1) > _tolerance(spec))
    suits = suits & ~flagged(core, Status.INVALID_DATA)
    inverse = xp.matmul(right.mT / xp.where(suits[:, None], values, xp.inf)[:, None, :], left.mT)
    shift = xp.matmul(xp.matmul(projector, inverse) / core.lengths[:, :, None], unit)

    before = root_of(spec, core)
    coef = core.coef - recenter(apply(shift, uncenter(core.coef, core.center, xp), xp), core.center, xp)
    root = before - recenter(xp.matmul(shift, uncenter(before, core.center, xp)), core.center, xp)
    status = xp.where(suits, core.status, core.status | int(Status.INVALID_DATA))
    moved = core._replace(
        coef=coef, packed=root, unknown=core.unknown & ~core.aliased, aliased=xp.zeros_like(core.aliased), status=status
    )
    solution = present(spec, moved if core.direction is None else _with_constrained_limit(spec, core, moved, shift))
    # A coefficient that the constraints set to 0 is left as rounding error, which must not be tested.
    terms = apply(xp.abs(shift), norms(uncenter(before, core.center, xp), xp), xp)
    fixed = norms(uncenter(root, core.center, xp), xp) < terms * spec.limits.clear
    fixed = fixed & ~solution.core.diverging
    return solution._replace(coef=xp.where(fixed, 0.0, solution.coef), se=xp.where(fixed, 0.0, solution.se))


def _with_constrained_limit(spec: Spec, core: Core, moved: Core, shift: Array) -> Core:
    """The ways along which a separated fit diverges must keep the constraints too."""
    xp, lengths = spec.xp, core.lengths[:, :, None]
    ways = spec.backend.stop_gradient(core.packed * spec.floats(moved.unknown)[:, None, :] / lengths)
    shift = spec.backend.stop_gradient(shift)
    sizes = xp.max(xp.abs(ways) * lengths, axis=1, keepdims=True) / lengths
    ways = without_traces(spec, ways - xp.matmul(shift, ways), sizes + xp.matmul(xp.abs(shift), xp.abs(ways)))
    direction = core.direction - recenter(apply(shift, uncenter(core.direction, core.center, xp), xp), core.center, xp)
    return moved._replace(
        packed=moved.packed + orthonormal(ways * lengths, spec.backend)[0],
        diverging=xp.any(ways != 0, axis=2),
        direction=direction,
    )


def constant_columns(spec: Spec, core: Core) -> Array:
    """Which columns are multiples of the intercept's. Shape (batch, p)."""
    xp, null = spec.xp, core.packed * spec.floats(core.aliased)[:, None, :]
    own, shared = xp.vecdot(null, null), xp.abs(apply(null, null[:, 0, :], xp))
    return (xp.abs((own + own[:, :1]) / 2 + shared - 1) < _tolerance(spec)) & (
        spec.backend.arange(own.shape[1], own) > 0
    )


def complaint(given: int, needed: list[int]) -> str:
    """Why `given` constraints suit no fit, when the fits need as many as in `needed`."""
    if needed == [0]:
        return "The fit has full rank, so it takes no constraints: any would change the model."
    if given not in needed:
        return (
            f"c has {given} rows, but the number of constraints must be the coefficients less the rank, "
            f"which is {' or '.join(map(str, needed))}."
        )
    return (
        "The constraints in c do not identify the model: some combination of them is estimable, and so would "
        "change the fit. Constrain the coefficients that `estimable` marks as False."
    )
