"""Empirical Bayes for the genes' α = 1/θ, on the host. It needs a few numbers for each gene, and no rows.

In the prior, log α is normal about a smooth function of the log mean count. A small share of the genes come from a
second normal law, higher and wider, which lets an outlier keep its own value. The function, the spread and that
share maximise the marginal likelihood. Each gene then gets about the posterior mean of its α.
"""

from typing import Any, NamedTuple

import numpy as np

from xglm_backends import named
from xglm_backends.protocol import blocks

#: So many genes, spread over the means, fix the ten numbers of the prior to a few per cent.
_GROUPS, _MOST_IN_GROUP = 100, 40
_TELLING_MEAN = 10  # Lower counts tell little of α, so fewer such genes are among those.
_BLOCK = 2048  # Genes whose posteriors are taken at a time, which keeps them in the cache.
_LOG_ALPHAS = np.arange(-28, 10, 0.15)  # Where the marginal likelihood is summed: finely enough for the least spread.
_LEVELS = (-24.0, 7.0)  # The range of the prior's centre. Its low end is the Poisson limit for any count below 1e9.
_SPREADS, _USUAL_SPREAD = (0.1, 2.0), 0.5
_OUTLIER_SHARES, _USUAL_SHARE = (0.002, 0.1), 0.02
_OUTLIER_SHIFT, _OUTLIER_SPREAD = 1.5, 1.5  # Outliers have from the trend's α to about a hundred times as much.
_LEAST_LOG = -300.0  # Of a density. The product of two is then no subnormal number, which would be slow.
_SPLINES = 8
_USUAL_SLOPE, _USUAL_BEND = 1.0, 0.08  # Of the trend, on log scales. These only matter where genes are few.
_STEPS = np.linspace(-4.5, 4.5, 19)  # A posterior is summed at these, as the inverse sinh of a distance in spreads.


class Curves(NamedTuple):
    """Each gene's adjusted likelihood, on a grid of its own that is even in log(1 + α·largest) from 0."""

    mean: Any  #: Its mean count.
    values: Any  #: (genes, nodes)
    spacing: Any
    largest: Any  #: Its largest count.
    own: Any  #: The α at the maximum.
    own_se: Any  #: The standard error of its logarithm, but at most 1.

    @classmethod
    def unknown(cls, count: int, nodes: int) -> "Curves":
        return cls(*(np.full((count, nodes) if name == "values" else count, np.nan) for name in cls._fields))

    def some(self, index: Any) -> "Curves":
        return Curves(*(array[index] for array in self))

    def at(self, log_alpha: Any) -> Any:
        position = np.log1p(np.exp(log_alpha) * self.largest[:, None]) / self.spacing[:, None]
        return _between_nodes(self.values, self.spacing, position)


def _between_nodes(values: Any, spacing: Any, position: Any) -> Any:
    """From four nodes, by a parabola and a multiple of 1/(1 + α·largest), as a normal variance's likelihood has."""
    last = values.shape[1] - 1
    inside = np.minimum(position, last)
    first = np.clip(inside.astype(np.intp) - 1, 0, last - 3)
    s, q = inside - first, np.expm1(-spacing)[:, None]
    flat = first + values.shape[1] * np.arange(len(values))[:, None]
    padded = np.pad(values, ((0, 0), (0, 3)))
    d0, d1, d2, d3 = (np.diff(padded, k)[:, : last + 1].ravel().take(flat) for k in range(4))
    pairs = s * (s - 1) / 2
    rest = (np.expm1(-spacing[:, None] * s) - s * q - pairs * q * q) / q**3
    beyond = (position - inside) * np.minimum(values[:, -1:] - values[:, -2:-1], 0)
    return d0 + s * d1 + pairs * d2 + rest * d3 + beyond


def grid_maximum(values: Any, spacing: Any) -> Any:
    """The log(1 + α·largest) at which each curve is highest, to a twentieth of its spacing."""
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=1)[:, None]
    for reach in (0.8, 0.15):
        near = np.clip(best + np.linspace(-reach, reach, 5), 0, values.shape[1] - 1)
        best = np.take_along_axis(near, _between_nodes(values, spacing, near).argmax(axis=1)[:, None], axis=1)
    return best[:, 0] * spacing


class Prior(NamedTuple):
    centre: Any  #: For each gene.
    spread: float
    outliers: float


def _density(z: Any) -> Any:
    return np.exp(np.maximum(z * z * -0.5, _LEAST_LOG))


def _parts(prior: Prior, log_alpha: Any) -> tuple[Any, Any, Any]:
    """The densities of the two laws, each times its share, and the distance from the centre."""
    distance = log_alpha - prior.centre[:, None]
    usual = _density(distance / prior.spread) * ((1 - prior.outliers) / prior.spread)
    outlying = _density((distance - _OUTLIER_SHIFT) / _OUTLIER_SPREAD)
    return usual, outlying * (prior.outliers / _OUTLIER_SPREAD), distance


def _fitted_prior(curves: Curves, means: Any) -> Prior:
    """From the genes of `curves`, for genes with these `means`."""
    from scipy.interpolate import BSpline
    from scipy.optimize import minimize

    # Genes with nearly the same mean share a prior, so that summing over α is a matrix product.
    order = np.argsort(curves.mean, kind="stable")
    groups = min(order.size, _GROUPS)
    each = min(order.size // groups, _MOST_IN_GROUP)
    worth = 1 - 0.9 / (1 + curves.mean[order] / _TELLING_MEAN) * (order.size > 2 * groups * each)
    shares = (np.arange(groups * each) + 0.5) / (groups * each)
    curves = curves.some(order[np.searchsorted(np.cumsum(worth), shares * worth.sum())])
    low, high = np.log(curves.mean[[0, -1]])
    gap = max(high - low, 1.0) / (_SPLINES - 3)
    splines = BSpline(low + gap * np.arange(-3, _SPLINES + 1), np.eye(_SPLINES), 3)
    basis, likelihood = splines(np.log(curves.mean).reshape(groups, each).mean(axis=1)), curves.at(_LOG_ALPHAS)
    likelihood = np.exp(np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), _LEAST_LOG)).reshape(
        groups, each, -1
    )
    slopes, bends = (np.diff(np.eye(_SPLINES), k, axis=0) for k in (1, 2))
    penalty = slopes.T @ slopes / (_USUAL_SLOPE * gap) ** 2 + bends.T @ bends / (_USUAL_BEND * gap**2) ** 2
    usual_values = np.log([_USUAL_SPREAD, _USUAL_SHARE])

    def objective(point: Any) -> tuple[float, Any]:
        coef, (spread, share), away = point[:-2], np.exp(point[-2:]), point[-2:] - usual_values
        usual, outlying, distance = _parts(Prior(centre=basis @ coef, spread=spread, outliers=share), _LOG_ALPHAS)
        slopes_of_density = [
            usual * distance / spread**2 + outlying * (distance - _OUTLIER_SHIFT) / _OUTLIER_SPREAD**2,
            usual * ((distance / spread) ** 2 - 1),
            outlying - usual * share / (1 - share),
        ]
        sums = likelihood @ np.stack([usual + outlying, *slopes_of_density], axis=2)
        by_centre, *by_rest = (sums[..., 1:] / sums[..., :1]).sum(axis=1).T
        value = np.log(sums[..., 0]).sum() - (coef @ penalty @ coef + away @ away) / 2
        return -value, -np.append(basis.T @ by_centre - penalty @ coef, np.sum(by_rest, axis=1) - away)

    rough = np.clip(np.log(curves.own + 0.1 / curves.largest), *_LEVELS).reshape(groups, each)
    start = np.linalg.solve(basis.T @ basis + penalty, basis.T @ np.median(rough, axis=1))
    bounds = [*[_LEVELS] * _SPLINES, np.log(_SPREADS), np.log(_OUTLIER_SHARES)]
    settings = {"ftol": 1e-10, "maxcor": 20}
    point = minimize(objective, [*start, *usual_values], jac=True, method="L-BFGS-B", bounds=bounds, options=settings).x
    centre = splines(np.clip(np.log(np.nan_to_num(means)), low, high)) @ point[:-2]
    return Prior(centre=centre, spread=float(np.exp(point[-2])), outliers=float(np.exp(point[-1])))


def _posterior_mean(curves: Curves, prior: Prior) -> Any:
    """Of α, as if log α were normal, so that a slim chance of being an outlier does not dominate it.

    The posterior may be narrow about the prior's centre, about the gene's own estimate, or both. So it is summed
    over nodes that crowd about each, and weighted by the density of the two sets together.
    """
    peak = np.log(np.maximum(curves.own, 0.1 / curves.largest))
    sets = [(prior.centre[:, None], prior.spread), (peak[:, None], curves.own_se[:, None])]
    nodes = np.concatenate([centre + width * np.sinh(_STEPS) for centre, width in sets], axis=1)
    density = sum(1 / np.sqrt(width**2 + (nodes - centre) ** 2) for centre, width in sets)
    likelihood, (usual, outlying, _) = curves.at(nodes), _parts(prior, nodes)
    weights = np.exp(likelihood - likelihood.max(axis=1, keepdims=True)) * (usual + outlying) / density
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.vecdot(weights, nodes)
    return np.exp(mean + np.vecdot(weights, (nodes - mean[:, None]) ** 2) / 2)


def shrink(curves: Curves) -> tuple[Any, Any]:
    """The trend, which is the prior mean of a usual gene's α, and each gene's α between that and its own."""
    telling = np.flatnonzero(~np.isnan(curves.own))
    prior = _fitted_prior(curves.some(telling), curves.mean)
    trend = np.exp(prior.centre + prior.spread**2 / 2)

    def of_some(part: slice) -> Any:
        return _posterior_mean(curves.some(telling[part]), prior._replace(centre=prior.centre[telling[part]]))

    alpha, ends = trend.copy(), (curves.own[telling], trend[telling])
    found = np.concatenate(named("numpy").each(of_some, blocks(telling.size, _BLOCK)))
    alpha[telling] = np.clip(found, np.minimum(*ends), np.maximum(*ends))
    return trend, alpha
