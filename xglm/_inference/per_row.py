"""Fitted values, leverages and residuals. Each function takes one block of fits."""

from typing import NamedTuple

from xglm._inference.fitted import fitted_piece, refreshed_root
from xglm._linalg.designs import Stacked
from xglm._linalg.products import root
from xglm._model.family import Family
from xglm._problem.pieces import Piece, columns_of, fill
from xglm._problem.solution import Core, blank, finite_scale, flagged, null_of, root_of
from xglm._problem.spec import Data, Spec
from xglm._status import Status
from xglm_backends import Array

RESIDUALS = ("deviance", "pearson", "response", "working", "anscombe")


class Predictor(NamedTuple):
    """η for any rows, in the model or not. Holes are harmless inside and NaN only on the way out."""

    given: Array
    columns: Array  #: Centred.
    eta: Array
    trials: Array
    holes: Array

    @classmethod
    def of(cls, spec: Spec, data: Data, core: Core) -> "Predictor":
        xp = spec.xp
        given, holes = columns_of(spec, data.x, data.candidate, scrub=True)
        columns = given if core.center is None else given - core.center[:, :, None]
        eta, holes = (
            Stacked(columns).times(core.coef, xp),
            holes | flagged(core, Status.INVALID_DATA)[:, None],
        )
        if data.offset is not None:
            offset = spec.floats(data.offset)
            eta, holes = eta + offset, holes | xp.isnan(offset)
        trials = 1.0 if data.trials is None else spec.floats(data.trials)
        return cls(given, columns, fill(eta, holes, spec.model.safe_eta, xp), trials, holes)

    def shown(self, spec: Spec, values: Array) -> Array:
        return fill(values, self.holes, spec.xp.nan, spec.xp)


def linear_predictor(spec: Spec, data: Data, core: Core) -> Array:
    rows = Predictor.of(spec, data, core)
    return rows.shown(spec, rows.eta)


def fitted(spec: Spec, data: Data, core: Core) -> Array:
    rows = Predictor.of(spec, data, core)
    return rows.shown(spec, spec.model.link.inverse(rows.eta, spec.xp) * rows.trials)


class InModel(NamedTuple):
    """The rows as the fit saw them."""

    spec: Spec
    core: Core
    piece: Piece
    eta: Array
    family: Family

    @classmethod
    def of(cls, spec: Spec, data: Data, core: Core) -> "InModel":
        piece = fitted_piece(spec, data, core, flagged(core, Status.INVALID_DATA))
        return cls(spec, core, piece, piece.eta(core.coef, spec.xp), spec.model.family._with(core.alpha))

    def score_and_weights(self) -> tuple[Array, Array]:
        response = self.piece.response
        terms = self.family._terms(response.y, self.eta, self.spec.model.link, self.spec.xp, False)
        return response.weigh(terms.score), response.weigh(terms.expected)

    def leverage(self) -> Array:
        return self.score_and_weights()[1] * self.piece.design.quadratic(root_of(self.spec, self.core), self.spec.xp)

    def remainder(self) -> Array:
        """1 − leverage, and NaN where a row fits itself, since its residual is then only rounding."""
        rest = 1 - self.leverage()
        return fill(rest, rest < self.spec.limits.eps**0.6, self.spec.xp.nan, self.spec.xp)

    def residuals(self, kind: str) -> Array:
        xp, link, family, response = self.spec.xp, self.spec.model.link, self.family, self.piece.response
        y, eta = response.y, self.eta
        if kind == "response":
            values = family._residual(y, eta, link, xp) * (1.0 if response.trials is None else response.trials)
        elif kind == "working":
            score, weights = self.score_and_weights()
            values = score / fill(weights, (weights == 0) & (score == 0), 1.0, xp)
        elif kind == "deviance":
            size = root(response.weigh(family._deviance(y, eta, link, xp)), xp)
            values = xp.where(family._residual(y, eta, link, xp) < 0, -size, size)
            values = fill(values, y == 0, -xp.inf, xp) if family._infinite_at_zero else values
        else:
            unit = (
                family._pearson(y, eta, link, xp)
                if kind == "pearson"
                else family._anscombe(y, link.inverse(eta, xp), xp)
            )
            values = unit * root(response.weights, xp)
        return fill(values, response.weights == 0, 0.0, xp)

    def shown(self, values: Array) -> Array:
        return blank(self.spec, flagged(self.core, Status.INVALID_DATA), values)


def working_weights(spec: Spec, data: Data, core: Core) -> Array:
    rows = InModel.of(spec, data, core)
    return rows.shown(rows.score_and_weights()[1])


def leverage(spec: Spec, data: Data, core: Core) -> Array:
    rows = InModel.of(spec, data, core)
    return rows.shown(rows.leverage())


def residuals(spec: Spec, data: Data, core: Core, kind: str, standardized: bool) -> Array:
    rows = InModel.of(spec, data, core)
    if not standardized:
        return rows.shown(rows.residuals(kind))
    # Divided by its own standard deviation, a response or working residual is Pearson's.
    values = rows.residuals("pearson" if kind in ("response", "working") else kind)
    scale, undefined = finite_scale(spec, core)
    return blank(spec, undefined, values / spec.xp.sqrt(scale[:, None] * rows.remainder()))


def cooks_distance(spec: Spec, data: Data, core: Core) -> Array:
    rows, (scale, undefined) = InModel.of(spec, data, core), finite_scale(spec, core)
    size = spec.floats(core.count) - spec.floats(core.df_resid)
    deleted = rows.residuals("pearson") / rows.remainder()
    return blank(spec, undefined, deleted * deleted * rows.leverage() / (scale * size)[:, None])


def refreshed(spec: Spec, data: Data, core: Core) -> Array:
    """`core.packed` under the weights of the very last coefficients, so that leverages sum exactly to the rank."""
    xp, rows, before = spec.xp, InModel.of(spec, data, core), root_of(spec, core)
    ridge = None if data.ridge is None else fill(spec.floats(data.ridge), core.rank[:, None] == 0, 0.0, xp)
    after = refreshed_root(spec, rows.piece.design, rows.score_and_weights()[1], before, ridge)
    return xp.where(xp.isfinite(after), after, before) + null_of(spec, core)
