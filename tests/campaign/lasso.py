"""The campaign's awkward data under a lasso, as fits with `lasso=` and as the points of paths."""

import warnings

import numpy as np

import xglm
from campaign.cases import make_case
from campaign.judge import Reported
from campaign.lasso_judge import Penalised, judge_lasso, prior_weights
from campaign.models import MODELS
from campaign.run import arguments, counted, fit_case, rows_of
from xglm_backends import backend_of

CONVEX = [
    *(("binomial", link) for link in ("logit", "probit", "cloglog", "log", "identity")),
    *(("poisson", link) for link in ("log", "identity", "sqrt")),
    *(("gamma", link) for link in ("log", "inverse")),
    ("gaussian", "identity"),
    ("negative_binomial", "log"),
    ("inverse_gaussian", -2.0),
    (1.5, "log"),
]
PLACES = [k for k, model in enumerate(MODELS) if model in CONVEX]
ROUTES = ["designs", "responses", "scan", "chunks", "qr", "tall", "path", "path", "path of responses"]
SHAPES = [None, None, (30, 6), (12, 20), (60, 12), (25, 70), (120, 55)]  # The last two have working sets.
POINTS = 8  # On a path.


def make_lasso_case(seed, dtype="float64", route=None):
    """A case of the campaign, often with repeated and constant columns. Its `path` is one of the `ROUTES`."""
    rng = np.random.default_rng([seed, 2])
    drawn, shape = str(rng.choice(ROUTES)), SHAPES[rng.integers(len(SHAPES))]
    route, place = route or drawn, PLACES[seed % len(PLACES)]
    layout = {"path": "designs", "path of responses": "responses"}.get(route, route)
    case = make_case(seed * len(MODELS) + place, dtype, layout, 3 if route == "tall" else 12, shape=shape)
    if case.x.shape[2] > 3 and rng.random() < 0.4:
        case.x[..., 1], case.x[..., 2] = -case.x[..., 0], rng.choice([0, 1, 0.3])
    if case.model.family == "negative_binomial" and case.theta is None:
        case = case._replace(theta=np.full(len(case.y), 2, dtype))
    return case._replace(path=route), rng


def _host(values):
    return backend_of(values).to_numpy(values)


def _with_free_intercept(case, strengths):
    return np.pad(strengths, [(0, 0), (int(case.intercept), 0)])


def _as_fits(case, rng, convert):
    fits, _, width = case.x.shape
    weights = prior_weights(case)
    size = np.sqrt(weights.sum(axis=1, keepdims=True))  # About that of a score.
    factors = (rng.random((fits, width)) > rng.choice([0, 1 / (1 + width)])) * 10 ** rng.uniform(-2, 0.5, (fits, 1))
    lasso, ridge = ((size * factors * share).astype(case.x.dtype) for share in (1, rng.choice([0, 0, 0.5])))
    fit = fit_case(case, convert, lasso=convert(lasso), ridge=convert(ridge))
    found = Reported(*map(_host, (fit.status, fit.coef, fit.se, fit.deviance)), None, None, None)
    return Penalised(case, _with_free_intercept(case, lasso), _with_free_intercept(case, ridge)), found


def _as_paths(case, rng, convert):
    """The strengths are worked out here, from what the manual says of the penalty."""
    (fits, _, width), rows, l1_ratio = case.x.shape, rows_of(case, convert), rng.choice([1, 1, 0.5])
    factors = np.where((np.arange(width) == width - 1) & (width > 1) & (rng.random() < 0.3), 0.0, 1.0)
    options = arguments(case) | {"l1_ratio": l1_ratio, "penalty_factors": factors}
    rows["x"] = rows["x"][0, ...] if case.path == "path of responses" else rows["x"]
    path = xglm.fit_path(**rows, **options, penalties=np.geomspace(0.5, 0.004, POINTS))

    case = case.members(np.repeat(np.arange(fits), POINTS))
    weights = prior_weights(case)
    x, shares = case.x.astype(float), (weights / weights.sum(axis=1, keepdims=True))[..., None]
    variances = np.sum(shares * (x - np.sum(shares * x, axis=1, keepdims=True)) ** 2, axis=1)
    used = np.ma.array(x, mask=np.broadcast_to(shares == 0, x.shape))
    total = _host(path.penalties).reshape(-1, 1) * weights.sum(axis=1, keepdims=True) * factors / factors.mean()
    constant = used.max(axis=1) == used.min(axis=1)
    variances = np.where(constant, 0.0, variances)
    lasso = np.where(
        constant & (case.intercept | (used.max(axis=1) == 0)), np.inf, total * l1_ratio * np.sqrt(variances)
    )
    status, coef, deviance = (_host(own) for own in (path.status, path.coef, path.deviance))
    found = Reported(status.ravel(), coef.reshape(fits * POINTS, -1), None, deviance.ravel(), None, None, None)
    strengths = (_with_free_intercept(case, own) for own in (lasso, total * (1 - l1_ratio) * variances))
    return Penalised(case, *strengths), found


def lasso_results(seed, dtype="float64", convert=np.asarray, route=None):
    case, rng = make_lasso_case(seed, dtype, route)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xglm.FitWarning)
        return (_as_paths if case.path.startswith("path") else _as_fits)(case, rng, convert)


def run_lasso_case(seed, dtype="float64", convert=np.asarray, route=None):
    problem, found = lasso_results(seed, dtype, convert, route)
    return counted(seed, problem.case, judge_lasso(problem, found))
