"""Data that several test files share."""

import numpy as np

import xglm

POWERS = ["identity", "log", "sqrt", "inverse", 1 / 3]
MODELS = [
    *(("binomial", link) for link in ("logit", "probit", "cloglog", "cauchit", "log")),
    *((family, link) for family in ("gaussian", "poisson", "gamma") for link in POWERS),
    ("inverse_gaussian", -2.0),
    (1.5, "log"),
]

# The inputs of the worked examples in NAG's documents for g02gbc, g02gaf, g02gcc and g02gdc.
TONSILS = {"x": [[1], [0], [-1]], "y": [19, 29, 24], "trials": [516, 560, 293]}
RECIPROCAL = {"x": [[1], [2], [3], [4], [5]], "y": [25, 10, 6, 4, 3]}
TABLE = {
    "x": np.hstack([np.repeat(np.eye(3), 5, axis=0), np.tile(np.eye(5), (3, 1))]),
    "y": [141, 67, 114, 79, 39, 131, 66, 143, 72, 35, 36, 14, 38, 28, 16],
}
GAMMA = {"x": [[1]] * 5 + [[0]] * 5, "y": [1, 0.3, 10.5, 9.7, 10.9, 0.62, 0.12, 0.09, 0.5, 2.14]}
SUM_TO_ZERO = [[0, 1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1, 1]]
CONSTRAINED_COEF = [3.9831, 0.3961, 0.4118, -0.8079, 0.5112, -0.2285, 0.4680, -0.0316, -0.7191]
CONSTRAINED_SE = [0.0396, 0.0458, 0.0457, 0.0622, 0.0562, 0.0727, 0.0569, 0.0675, 0.0887]


def model(family, link):
    """xglm's arguments for a family and link in the reference's notation, where a number is a power."""
    return {
        "family": xglm.Tweedie(family) if isinstance(family, float) else family,
        "link": xglm.Power(link) if isinstance(link, float) else link,
    }


def sample(family, seed=0, n=40, p=2, batch=()):
    """Well-behaved data, with weights and an offset, that suit every link of the family."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (*batch, n, p))
    mean = 6 * np.exp(x @ np.linspace(0.3, -0.2, p))
    data = {"x": x, "weights": rng.uniform(0.5, 2, mean.shape), "offset": rng.uniform(0, 0.003, mean.shape)}
    if family == "binomial":
        return data | {"y": 1.0 * rng.binomial(12, mean / 20), "trials": np.full(mean.shape, 12.0)}
    if family in ("poisson", "negative_binomial"):
        return data | {"y": 1.0 * rng.poisson(mean * (1 if family == "poisson" else rng.gamma(2, 0.5, mean.shape)))}
    return data | {"y": rng.gamma(20, mean / 20)}


def with_ones(x):
    return np.concatenate([np.ones((*np.shape(x)[:-1], 1)), x], axis=-1)
