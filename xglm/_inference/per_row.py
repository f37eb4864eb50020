"""Fitted values, leverages and residuals. Each function takes one block of fits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from xglm._design.design import Design, ExplicitDesign
from xglm._families.family import Terms
from xglm._families.likelihood import Likelihood
from xglm._inference.estimable import estimable_coefficients
from xglm._inference.fitted import (
    fitted_block,
    fitted_response,
    held,
    penalty_diagonal,
    refreshed_root,
    row_by_row,
    with_design,
)
from xglm._irls.point import ROUNDINGS
from xglm._linalg.centring import uncenter
from xglm._linalg.products import choose, root, row_sum, turn
from xglm._problem.passes import separated_rows
from xglm._problem.row_block import RowBlock, design_of, fill
from xglm._problem.solution import (
    Estimates,
    blank,
    cov_root,
    finite_scale,
    flagged,
    null_basis,
    parameters,
    unmeasured_share,
)
from xglm._problem.spec import Data, Spec
from xglm._status import WITHOUT_DERIVATIVES, Status
from xglm_backends import Array
from xglm_backends.caching import cached_property

_DEVIANCE_ROUNDINGS = 64  # In units of ε.
_DIRECTION_ROUNDINGS = 4  # In units of what `null_space.py` allows one null vector.
RESIDUALS = ("deviance", "pearson", "response", "working", "anscombe")


class Predictor(NamedTuple):
    """η for any rows, in the model or not. Holes are harmless inside and NaN only on the way out."""

    design: ExplicitDesign  #: Centred.
    eta: Array
    trials: Array
    holes: Array
    lacks_trials: Array | bool
    move: Array | None  #: How far the direction of a separated fit moves each η.

    @classmethod
    def of(cls, spec: Spec, data: Data, estimates: Estimates) -> "Predictor":
        xp = spec.xp
        design, holes = design_of(spec, data, estimates.center)
        eta, holes = design.times(estimates.coef, xp), holes | flagged(estimates, Status.INVALID_DATA)[:, None]
        if data.offset is not None:
            offset = spec.floats(data.offset)
            eta, holes = eta + offset, holes | xp.isnan(offset)
        trials, lacking = 1.0, False
        if data.trials is not None:
            lacking = xp.isnan(spec.floats(data.trials))
            trials = fill(spec.floats(data.trials), lacking, 1.0, xp)
        move = _move(spec, estimates, design)
        eta = _inside(spec, design, estimates, fill(eta, holes, spec.model.safe_eta, xp))
        if move is not None:
            far = spec.backend.stop_gradient(eta + estimates.distance[:, None] * move)
            eta = xp.where((move == 0) | holes, eta, far)
        return cls(design=design, eta=eta, trials=trials, holes=holes, lacks_trials=lacking, move=move)

    def mean(self, spec: Spec) -> Array:
        xp, model, move = spec.xp, spec.model, self.move
        inverse = partial(row_by_row, spec, lambda eta: model.link.inverse(eta, xp))
        if move is None:
            return inverse(self.eta) * self.trials
        # Some links come near their limits too slowly for any finite coefficients. New rows may go the other way.
        gone = separated_rows(move, xp) & model.has_limit(move)
        return (
            xp.where(gone, model.limit_mean(move, xp), inverse(fill(self.eta, gone, model.safe_eta, xp))) * self.trials
        )

    def shown(self, spec: Spec, values: Array) -> Array:
        return fill(values, self.holes, spec.xp.nan, spec.xp)

    def shown_count(self, spec: Spec, values: Array) -> Array:
        """Like `shown`, for what is multiplied by the trials."""
        return fill(values, self.holes | self.lacks_trials, spec.xp.nan, spec.xp)


def _inside(spec: Spec, design: Design, estimates: Estimates, eta: Array) -> Array:
    """Bring back an η that rounding has put on a boundary or just beyond it. A fit made in float64 can be that near."""
    xp = spec.xp
    if spec.bits == 64 or not spec.model.boundaries:
        return eta
    design, coef = spec.backend.stop_gradient((design, estimates.coef))
    rounding = ROUNDINGS * spec.tolerances.eps * design.explicit(xp).absolute(xp).times(xp.abs(coef), xp)
    rounding = xp.where(rounding > spec.tolerances.tiny, rounding, spec.tolerances.eps)  # The coefficients underflowed.
    for boundary, slack in zip(spec.model.boundaries, spec.model.slacks(eta), strict=True):
        least = rounding + ROUNDINGS * spec.tolerances.eps * abs(boundary.eta)
        eta = xp.where((slack <= 0) & (slack >= -least), boundary.eta - boundary.outward * least / ROUNDINGS, eta)
    return eta


def _move(spec: Spec, estimates: Estimates, design: Design) -> Array | None:
    """The columns times the direction, with an exact 0 for the rows that it leaves alone. None if there is none."""
    xp, backend, direction = spec.xp, spec.backend, estimates.direction
    if direction is None or backend.known_zero(direction):
        return None
    design, direction = backend.stop_gradient((design, direction))
    move, rounding = (
        design.times(direction, xp),
        spec.tolerances.clear * design.explicit(xp).absolute(xp).times(xp.abs(direction), xp),
    )
    # An outlier leaves its rounding in the direction, and so in the moves of the other rows too.
    rounding = (
        rounding
        + _DIRECTION_ROUNDINGS * spec.tolerances.rank * xp.vecdot(xp.abs(direction), estimates.lengths)[:, None]
    )
    return xp.where((xp.abs(move) > rounding) | separated_rows(move, xp), move, 0.0)


def linear_predictor(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = Predictor.of(spec, data, estimates)
    return rows.shown(spec, rows.eta)


def fitted(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = Predictor.of(spec, data, estimates)
    return rows.shown_count(spec, rows.mean(spec))


@dataclass(frozen=True)
class InModel:
    """The rows as the fit saw them. Those that it predicts perfectly are out of the model."""

    spec: Spec
    estimates: Estimates
    block: RowBlock
    eta: Array
    likelihood: Likelihood
    still: Array  #: The rows without derivatives: those of a failed fit, and those that are predicted perfectly.

    @classmethod
    def of(cls, spec: Spec, data: Data, estimates: Estimates) -> "InModel":
        block = fitted_block(spec, data, estimates, flagged(estimates, Status.INVALID_DATA))
        block = block._replace(response=held(spec, flagged(estimates, WITHOUT_DERIVATIVES), block.response))
        xp, response = spec.xp, block.response
        eta = _inside(spec, block.design, estimates, block.eta(estimates.coef, xp))
        move, still = _move(spec, estimates, block.design), flagged(estimates, WITHOUT_DERIVATIVES)[:, None]
        if move is not None:
            move = move * response.live
            perfect = separated_rows(move, xp) & (response.y == spec.model.limit_mean(move, xp))
            block = block._replace(response=response.without(perfect, spec))
            eta = fill(eta + estimates.distance[:, None] * move, perfect, spec.model.safe_eta, xp)
            still = still | perfect
        return cls(
            spec=spec,
            estimates=estimates,
            block=block,
            eta=held(spec, still, eta),
            likelihood=block.response.likelihood(spec, estimates.alpha),
            still=still,
        )

    @classmethod
    def of_one_copy(cls, spec: Spec, data: Data, estimates: Estimates) -> "InModel":
        """With the weight that each row has by itself, whatever its frequency."""
        rows = cls.of(spec, data, estimates)
        response = rows.block.response
        single = response._replace(weights=response.one_copy(response.weights, spec.xp))
        return replace(rows, block=rows.block._replace(response=single))

    @cached_property
    def _terms(self) -> Terms:
        return self.likelihood.terms(self.eta)

    def score_and_weights(self) -> tuple[Array, Array]:
        response = self.block.response
        terms = self._terms
        return response.weigh(terms.score), response.weigh(terms.expected)

    def leverage(self) -> Array:
        design = self.block.design
        variances = with_design(self.spec, design, design.quadratic, cov_root(self.spec, self.estimates))
        return self.score_and_weights()[1] * held(self.spec, self.still, variances)

    def remainder(self) -> tuple[Array, Array]:
        """Return 1 − leverage, and which rows fit themselves. Their residuals are only rounding, and they get 1."""
        rest = 1 - self.leverage()
        alone = rest < self.spec.tolerances.eps**0.6
        return fill(rest, alone, 1.0, self.spec.xp), alone

    def residuals(self, kind: str) -> Array:
        xp, likelihood, response = self.spec.xp, self.likelihood, self.block.response
        y, eta = response.y, self.eta
        if kind == "response":
            values = likelihood.residual(eta) * (1.0 if response.trials is None else response.trials)
        elif kind == "working":
            values = row_by_row(self.spec, likelihood.working_residual, eta)
        elif kind == "deviance":
            size = root(response.weigh(likelihood.deviance(eta)), xp)
            values = xp.where(likelihood.residual(eta) < 0, -size, size)
            values = fill(values, y == 0, -xp.inf, xp) if self.spec.model.infinite_at_zero else values
        else:
            unit = row_by_row(self.spec, likelihood.pearson, eta) if kind == "pearson" else likelihood.anscombe(eta)
            values = unit * root(response.weights, xp)
        return fill(values, response.weights == 0, 0.0, xp)

    def shown(self, values: Array) -> Array:
        return blank(self.spec, flagged(self.estimates, Status.INVALID_DATA), held(self.spec, self.still, values))


def working_weights(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = InModel.of_one_copy(spec, data, estimates)
    return rows.shown(rows.score_and_weights()[1])


def leverage(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = InModel.of_one_copy(spec, data, estimates)
    return rows.shown(rows.leverage())


def residuals(spec: Spec, data: Data, estimates: Estimates, kind: str, standardized: bool) -> Array:
    rows = InModel.of_one_copy(spec, data, estimates)
    if not standardized:
        return rows.shown(rows.residuals(kind))
    # Divided by its own standard deviation, a response or working residual is Pearson's.
    values = rows.residuals("pearson" if kind in ("response", "working") else kind)
    (scale, undefined), (rest, alone) = finite_scale(spec, estimates), rows.remainder()
    return blank(spec, undefined[:, None] | alone, rows.shown(values / spec.xp.sqrt(scale[:, None] * rest)))


def cooks_distance(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows, (scale, undefined) = InModel.of_one_copy(spec, data, estimates), finite_scale(spec, estimates)
    size = parameters(spec, estimates)
    size = spec.xp.where(size > 0, size, 1.0)  # Every row is separated, and has no influence.
    rest, alone = rows.remainder()
    deleted = rows.residuals("pearson") / rest
    distance = deleted * deleted * rows.leverage() / (scale * size)[:, None]
    return blank(spec, undefined[:, None] | alone, rows.shown(distance))


def dfbeta(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Return (XᵀWX)⁻¹ x √W d / (1 − h) for each row, with shape (batch, p, n), where d is its deviance residual."""
    xp, rows, half = spec.xp, InModel.of_one_copy(spec, data, estimates), cov_root(spec, estimates)
    given, (rest, alone) = spec.backend.expose(uncenter(half, estimates.center, xp)), rows.remainder()
    turned = turn(spec.backend.expose(half), rows.block.design.explicit(xp).dense(xp), xp)
    pull = xp.matmul(given, turned) * root(rows.score_and_weights()[1], xp)[:, None, :]
    changes = pull * (fill(rows.residuals("deviance"), alone, 0.0, xp) / rest)[:, None, :]
    lost = alone[:, None, :] & (pull * pull > unmeasured_share(spec) * xp.vecdot(given, given)[:, :, None])
    known = estimable_coefficients(spec, estimates) & ~estimates.diverging
    return xp.where(lost | ~known[:, :, None], xp.nan, changes)


def pearson(spec: Spec, data: Data, estimates: Estimates) -> Array:
    residuals = InModel.of(spec, data, estimates).residuals("pearson")
    return row_sum(residuals * residuals, spec.xp)


def turned_information(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """Return the information at the very last coefficients, where the fit's own is the identity."""
    rows, root = InModel.of(spec, data, estimates), cov_root(spec, estimates)
    design = rows.block.design.explicit(spec.xp)
    return with_design(spec, design, design.turned_gram, root, rows.score_and_weights()[1])


def refreshed(spec: Spec, estimates: Estimates, turned: Array, strength: Array | None) -> Array:
    """Return `root_and_null` for that information, so that the leverages sum exactly to the rank."""
    xp, before = spec.xp, cov_root(spec, estimates)
    strength = None if strength is None else fill(spec.floats(strength), estimates.rank[:, None] == 0, 0.0, xp)
    strength, turned = held(spec, flagged(estimates, WITHOUT_DERIVATIVES), (strength, turned))
    after = refreshed_root(spec, turned, before, penalty_diagonal(spec, estimates.coef, strength))
    finite = xp.all(xp.isfinite(xp.vecdot(after, after)), axis=1)
    return choose(finite, after, before, xp) + null_basis(spec, estimates)


def deviance_again(spec: Spec, data: Data, estimates: Estimates) -> Array:
    rows = InModel.of(spec, data, estimates)
    return rows.block.response.total(rows.likelihood.deviance(rows.eta), spec.xp)


def unchanged(spec: Spec, estimates: Estimates, deviance: Array) -> Array:
    """Whether the rows still give the fit's deviance, to within its last step and the rounding of η."""
    xp, allowed = spec.xp, max(spec.tolerances.accuracy**2, spec.tolerances.eps * _DEVIANCE_ROUNDINGS)
    with spec.backend.reading(deviance):
        sizes = estimates.coef**2 / xp.sum(estimates.root_and_null**2, axis=-1)
        size = (
            xp.abs(estimates.deviance)
            + 1
            + spec.tolerances.eps * xp.sum(xp.where(xp.isfinite(sizes), sizes, 0.0), axis=-1)
        )
        return ~(xp.abs(deviance - estimates.deviance) > allowed * size) & ~xp.isnan(deviance) | flagged(
            estimates, WITHOUT_DERIVATIVES
        )


def frequencies(spec: Spec, data: Data, estimates: Estimates) -> Array:
    """How often each row is in the model."""
    response = fitted_response(spec, data, estimates).response
    return response.every_copy(spec.floats(response.weights != 0))
