"""What a rank-deficient fit can tell: estimable functions, and constraints that make it unique."""

from xglm._design.sparse import Sparse
from xglm._irls.results import without_traces
from xglm._linalg.centring import recenter, uncenter
from xglm._linalg.dependence import orthonormal
from xglm._linalg.products import apply, norms
from xglm._problem.row_block import design_of
from xglm._problem.solution import Estimates, Solution, cov_root, flagged, null_basis, present
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array


def null_tolerance(spec: Spec) -> float:
    """The share of its terms below which a product with the null space is 0. Users type functions to few digits."""
    return 1e-7 if spec.bits == 64 else 2e-3


def null_projector(spec: Spec, estimates: Estimates, columns: Array) -> Array:
    """The projector onto some `columns` of the null space, with exact zeros between unrelated coefficients."""
    xp, null = spec.xp, spec.backend.stop_gradient(estimates.root_and_null * spec.floats(columns)[:, None, :])
    projector = xp.matmul(null, null.mT)
    if spec.backend.known_zero(columns):
        return projector
    sizes = norms(null, xp)
    noise = estimates.noise[:, None, None] * xp.maximum(sizes[:, :, None], sizes[:, None, :])
    return xp.where(xp.abs(projector) > noise, projector, 0.0)


def is_estimable(spec: Spec, estimates: Estimates, functions: Array) -> Array:
    """Whether each row of `functions`, shape (batch, m, p), is orthogonal to the null space.

    Each product must vanish beside the terms that make it up. So the verdict depends neither on
    the size of a function nor on the units of the columns.
    """
    xp, projector = spec.xp, null_projector(spec, estimates, estimates.unknown)
    scaled = functions / estimates.lengths[:, None, :]
    allowed = xp.matmul(xp.abs(scaled), xp.abs(projector)) * null_tolerance(spec)
    vanishes = xp.all(xp.abs(xp.matmul(scaled, projector)) <= allowed, axis=2)
    return vanishes & ~flagged(estimates, Status.INVALID_DATA)[:, None]


def estimable_coefficients(spec: Spec, estimates: Estimates) -> Array:
    """Return what `is_estimable` gives for the identity, without forming the projector."""
    shares = norms(spec.backend.stop_gradient(null_basis(spec, estimates)), spec.xp)
    return (shares <= estimates.noise[:, None]) & ~flagged(estimates, Status.INVALID_DATA)[:, None]


def estimable_rows(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Whether each row's η is estimable. A sparse design is tried on the null vectors, since the projector is dense."""
    xp = spec.xp
    if spec.backend.known_zero(estimates.unknown):
        return ~flagged(estimates, Status.INVALID_DATA)[:, None] & xp.ones_like(data.y[:1, :], dtype=xp.bool)
    design = design_of(spec, data, None)[0]
    if not isinstance(design, Sparse):
        return is_estimable(spec, estimates, design.dense(xp).mT)
    null = null_basis(spec, estimates)
    null = xp.where(xp.abs(null) > estimates.noise[:, None, None], null, 0.0) / estimates.lengths[:, :, None]
    strays = [(abs(image) > null_tolerance(spec) * sizes).sum(axis=1) for image, sizes in design.images(null)]
    return (xp.stack(strays) == 0) & ~flagged(estimates, Status.INVALID_DATA)[:, None]


def constrain(spec: Spec, estimates: Estimates, constraints: Array) -> Solution:
    """Move along the null space to where constraints·β = 0. A fit that they do not identify becomes invalid."""
    xp, backend = spec.xp, spec.backend
    number, size = constraints.shape[1:]
    scaled = constraints / estimates.lengths[:, None, :]
    projector = null_projector(spec, estimates, estimates.aliased)
    # Only the columns in the null space bear on identification, whatever the units of the others.
    lengths = norms(scaled * xp.astype(xp.linalg.diagonal(projector) > 0, spec.dtype)[:, None, :], xp)
    lengths = xp.where(lengths > 0, lengths, 1.0)[:, :, None]
    unit, seen = constraints / lengths, xp.matmul(scaled / lengths, projector)
    left, values, right = xp.linalg.svd(
        backend.stop_gradient(xp.where(xp.isfinite(seen), seen, 0.0)), full_matrices=False
    )
    suits = (estimates.rank == size - number) & (xp.min(values, axis=1) > null_tolerance(spec))
    suits = suits & ~flagged(estimates, Status.INVALID_DATA)
    inverse = xp.matmul(right.mT / xp.where(suits[:, None], values, xp.inf)[:, None, :], left.mT)
    shift = xp.matmul(xp.matmul(projector, inverse) / estimates.lengths[:, :, None], unit)

    before = cov_root(spec, estimates)
    coef = estimates.coef - recenter(
        apply(shift, uncenter(estimates.coef, estimates.center, xp), xp), estimates.center, xp
    )
    root = before - recenter(xp.matmul(shift, uncenter(before, estimates.center, xp)), estimates.center, xp)
    status = xp.where(suits, estimates.status, estimates.status | int(Status.INVALID_DATA))
    moved = estimates._replace(
        coef=coef,
        root_and_null=root,
        unknown=estimates.unknown & ~estimates.aliased,
        aliased=xp.zeros_like(estimates.aliased),
        status=status,
    )
    solution = present(
        spec, moved if estimates.direction is None else _with_constrained_limit(spec, estimates, moved, shift)
    )
    # A coefficient that the constraints set to 0 is left as rounding error, which must not be tested.
    terms = apply(xp.abs(shift), norms(uncenter(before, estimates.center, xp), xp), xp)
    fixed = norms(uncenter(root, estimates.center, xp), xp) < terms * spec.tolerances.clear
    fixed = fixed & ~solution.estimates.diverging
    return solution._replace(coef=xp.where(fixed, 0.0, solution.coef), se=xp.where(fixed, 0.0, solution.se))


def _with_constrained_limit(spec: Spec, estimates: Estimates, moved: Estimates, shift: Array) -> Estimates:
    """The ways along which a separated fit diverges must keep the constraints too."""
    xp, lengths = spec.xp, estimates.lengths[:, :, None]
    ways = spec.backend.stop_gradient(estimates.root_and_null * spec.floats(moved.unknown)[:, None, :] / lengths)
    shift = spec.backend.stop_gradient(shift)
    sizes = xp.max(xp.abs(ways) * lengths, axis=1, keepdims=True) / lengths
    ways = without_traces(spec, ways - xp.matmul(shift, ways), sizes + xp.matmul(xp.abs(shift), xp.abs(ways)))
    direction = estimates.direction - recenter(
        apply(shift, uncenter(estimates.direction, estimates.center, xp), xp), estimates.center, xp
    )
    return moved._replace(
        root_and_null=moved.root_and_null + orthonormal(ways * lengths, spec.backend)[0],
        diverging=xp.any(ways != 0, axis=2),
        direction=direction,
    )


def constant_columns(spec: Spec, estimates: Estimates) -> Array:
    """Which columns are multiples of the intercept's. Shape (batch, p)."""
    xp, null = spec.xp, estimates.root_and_null * spec.floats(estimates.aliased)[:, None, :]
    own, shared = xp.vecdot(null, null), xp.abs(apply(null, null[:, 0, :], xp))
    return (xp.abs((own + own[:, :1]) / 2 + shared - 1) < null_tolerance(spec)) & (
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
