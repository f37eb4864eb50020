"""Batches of awkward data. A seed fixes everything about one."""

from typing import NamedTuple

import numpy as np

from campaign.models import MODELS, Model

TRAITS = {
    "dummies": 0.4,
    "outliers": 0.2,
    "heavy tails": 0.2,
    "rare events": 0.25,
    "huge counts": 0.12,
    "exact": 0.06,
    "wild weights": 0.2,
    "zero weights": 0.2,
    "offset": 0.25,
    "no intercept": 0.1,
    "aliased": 0.06,
}
#: Each path, its share of the batches, and the fits in one. Those that take a fit at a time have few.
PATHS = {
    "designs": (30, 250),
    "responses": (20, 250),
    "scan": (12, 250),
    "qr": (8, 250),
    "tol": (8, 250),
    "chunks": (8, 250),
    "single": (6, 10),
    "tall": (5, 4),
    "dask": (1, 20),
}


class Case(NamedTuple):
    model: Model
    path: str
    traits: tuple
    x: np.ndarray  #: (fits, n, columns), like the next four without the last axis.
    y: np.ndarray
    trials: np.ndarray | None
    weights: np.ndarray | None
    offset: np.ndarray | None
    theta: np.ndarray | None  #: None also if it is to be estimated.

    @property
    def intercept(self):
        return "no intercept" not in self.traits

    def members(self, index):
        arrays = {name: value[index] for name, value in self._asdict().items() if isinstance(value, np.ndarray)}
        return self._replace(**arrays)


def wide_shape(seed):
    """Rows and columns for kernels that work by loops, on each side of their blocks and tiles."""
    rng = np.random.default_rng([seed, 1])
    columns = int(rng.choice([12, 13, 14, 15, 16, 17, 23, 32]))
    return 48 * int(rng.choice([1, 2, 3, 4, 30], p=[0.2, 0.3, 0.25, 0.2, 0.05])) + int(rng.integers(-1, 2)), columns


def make_case(seed, dtype="float64", path=None, fits=None, traits=None, shape=None):
    """`shape` gives the rows and the columns of x."""
    rng = np.random.default_rng(seed)
    model = MODELS[seed % len(MODELS)]
    shares = np.array([share for share, _ in PATHS.values()])
    drawn = str(rng.choice(list(PATHS), p=shares / shares.sum()))
    path = path or drawn
    drawn = tuple(name for name, chance in TRAITS.items() if rng.random() < chance)
    traits = drawn if traits is None else traits
    fits, width = fits or PATHS[path][1], int(rng.integers(1, 4))
    length = width + 1 + int(rng.choice([0, 1, 3, 6, 12, 20, 20, 36]))  # From saturated, through tiny, to small.
    length, width = shape or (length + 40 * (path == "tall"), width)
    x = _design(rng, traits, path, (fits, length, width))

    signal = np.einsum("bnp,bp->bn", np.clip(x, -4, 4), rng.normal(0, rng.choice([0.2, 0.6, 1.5]), (fits, width)))
    y, trials, theta, eta = _response(rng, model, traits, signal)
    weights = offset = None
    if "wild weights" in traits:
        weights = 10 ** rng.uniform(-6, 6, y.shape)
    if "zero weights" in traits:
        unused = (rng.random(y.shape) < 0.25) & (np.arange(length) > width)
        weights = np.where(unused, 0, 1.0 if weights is None else weights)
    if "offset" in traits:
        size = 1 if model.exponent is None else np.median(np.abs(eta), axis=1, keepdims=True) / 5
        offset = size * rng.uniform(-1, 1, y.shape)
    arrays = (a if a is None else a.astype(dtype) for a in (x, y, trials, weights, offset, theta))
    return Case(model, path, traits, *arrays)


def _design(rng, traits, path, shape):
    fits, length, width = shape
    x = (rng.standard_t(1.5, shape) if "heavy tails" in traits else rng.normal(size=shape)).round(2)
    if "dummies" in traits:
        number = rng.integers(1, width + 1)
        x[..., -number:] = rng.random((fits, length, number)) < rng.uniform(0.1, 0.6)
    if "outliers" in traits:
        x[np.arange(fits), rng.integers(length, size=fits), rng.integers(width)] = rng.choice(
            [999, -9999, 999999], fits
        )
    if path in ("responses", "scan"):
        shared = slice(width - (path == "scan"))
        x[..., shared] = x[:1, :, shared]
    if "aliased" in traits and width > 1:
        x[..., -1] = 2 * x[..., 0]
    return x


def _response(rng, model, traits, signal):
    """Mostly not from the model itself, which makes for hard fits. Also a typical η."""
    level = -2.5 if "rare events" in traits else rng.normal(0.5, 1)
    huge, trials, theta = "huge counts" in traits, None, None
    if model.family == "binomial":
        mean = 1 / (1 + np.exp(-signal - level + 0.5))
        if huge or "exact" in traits or rng.random() < 0.35:
            trials = rng.integers(1, 11, mean.shape) * (1e6 if huge else 1.0)
    else:
        mean = np.exp(np.clip(signal, -8, 8) + level) * (1e8 if huge else 1)
    eta = mean ** (model.exponent or 1)
    if model.family == "negative_binomial" and (model.link != "log" or rng.random() < 0.6):
        theta = 10 ** rng.uniform(-1, 2, len(mean))
    if "exact" in traits:
        return mean if trials is None else mean * trials, trials, theta, eta
    if model.family == "binomial":
        return 1.0 * rng.binomial(1 if trials is None else trials.astype(int), mean), trials, theta, eta
    if model.family == "gaussian":
        return mean + rng.normal(0, 0.3, mean.shape) * np.median(mean, axis=1, keepdims=True), trials, theta, eta
    shape = rng.choice([0.5, 2, 20])
    noisy = mean * rng.gamma(shape, 1 / shape, mean.shape)
    if model.family in ("gamma", "inverse_gaussian"):
        return noisy, trials, theta, eta
    counts = 1.0 * rng.poisson(mean if model.family == "poisson" else noisy)
    return counts * (rng.gamma(4, 0.25, mean.shape) if model.family == 1.5 else 1), trials, theta, eta
