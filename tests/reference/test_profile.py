"""Profile intervals, against a search along a grid that shares no code with xglm."""

import warnings

import numpy as np
import pytest
from scipy import stats

import xglm
from campaign.cases import make_case
from campaign.models import MODELS
from campaign.run import arguments
from xglm._inference.refits import refit


def least_on_a_line(objective, centre, spread, low=-np.inf, high=np.inf):
    """For many lines at once: the least of a coarse grid over all scales, then of finer ones about the best point."""
    reach, near = np.sinh(np.linspace(-16, 16, 121)) / 10, np.geomspace(1e-12, 0.45, 24)
    low, high = np.maximum(low, centre - 1e7 * spread)[:, None], np.minimum(high, centre + 1e7 * spread)[:, None]
    width = np.minimum(high - low, 100 * spread[:, None])
    grid = np.hstack([centre[:, None] + spread[:, None] * reach, low + width * near, high - width * near])
    grid, rows = np.sort(np.clip(grid, low, high), axis=1), np.arange(len(grid))
    for _ in range(6):
        values = np.nan_to_num(objective(grid).astype(float), nan=np.inf, posinf=np.inf)
        best = values.argmin(axis=1)
        ends = (grid[rows, np.clip(best + side, 0, grid.shape[1] - 1)] for side in (-1, 1))
        least, grid = values[rows, best], np.linspace(*ends, 11, axis=1)
    return least


def profile_of(case, fit, j, value, same_signs=False):
    """The least deviance over valid means of each fit of two coefficients, with the j-th at `value`."""
    trials = np.ones_like(case.y) if case.trials is None else case.trials
    columns, (low, high) = (np.ones_like(case.y), case.x[..., 0]), case.model.valid_eta
    fixed, free = value[:, None] * columns[j] + (0 if case.offset is None else case.offset), columns[1 - j]
    alpha = None if fit.theta is None else 1 / fit.theta[:, None, None]

    def deviance(other):
        eta = fixed[:, None, :] + other[:, :, None] * free[:, None, :]
        rows = case.model.rows((case.y / trials)[:, None, :], eta.astype(np.longdouble), alpha)[3]
        allowed = eta * fit.linear_predictor[:, None, :] > 0 if same_signs else (eta > low) & (eta < high)
        return np.sum(np.where(allowed, rows, np.inf) * trials[:, None, :], axis=2)

    limits = np.sort(
        [np.where(free == 0, end * np.inf, (edge - fixed) / free) for end, edge in ((-1, low), (1, high))], 0
    )
    spread = np.where(np.isfinite(fit.se[:, 1 - j]), fit.se[:, 1 - j], 1.0)
    centre = np.where(fit.diverging[:, 1 - j], 0.0, fit.coef[:, 1 - j])
    return least_on_a_line(deviance, centre, spread, limits[0].max(axis=1), limits[1].min(axis=1))


def small_samples(seed, fits):
    """The campaign's responses, on one column of ordinary numbers or of dummies."""
    traits = ("offset",) * (seed % 3 == 0) + ("dummies",) * (seed % 4 == 0) + ("rare events",) * (seed % 5 == 0)
    return make_case(seed, path="designs", fits=fits, traits=traits, shape=(8, 1))


def faults_of(seed, fits):
    case = small_samples(seed, fits)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", xglm.FitWarning)
        fit = xglm.fit(case.x, case.y, trials=case.trials, offset=case.offset, **arguments(case))
        usable = ~fit.has(xglm.Status.NOT_CONVERGED | xglm.Status.BOUNDARY) & (fit.rank == 2) & np.isfinite(fit.scale)
        if not usable.any():
            return 0, []
        case, fit = case.members(usable), fit[usable]
        ends, faults = fit.conf_int(method="profile"), []
        df = fit._estimates.df_scale
        cut = stats.chi2.ppf(0.95, 1) if case.model.known_scale else stats.f.ppf(0.95, 1, df) * fit.scale
        for j, side in np.ndindex(2, 2):
            end, unit = ends[:, j, side], np.where(fit.diverging[:, j], 1.0, fit.se[:, j]) * (2 * side - 1)
            origin, finite = np.where(fit.diverging[:, j], 0.0, fit.coef[:, j]), np.isfinite(end)
            end = np.where(finite, end, origin + 20 * unit)
            nudge = 1e-3 * np.maximum(np.abs(end - origin), np.abs(unit)) * np.sign(unit)
            inside = (profile_of(case, fit, j, end - nudge) - fit.deviance) / cut
            # Beside a pole, only the minima with the signs of the estimate's means are promised.
            outside = (
                profile_of(case, fit, j, end + nudge, case.model == ("gaussian", "inverse")) - fit.deviance
            ) / cut
            wrong = np.isnan(ends[:, j, side]) | ~(inside < 1) | (finite & ~(outside > 1))
            faults += [(seed, int(i), j, side, ends[i, j, side], inside[i], outside[i]) for i in np.flatnonzero(wrong)]
    return len(ends), faults


@pytest.mark.parametrize("seed", [MODELS.index(model) for model in dict.fromkeys(MODELS)])
def test_each_end_is_where_the_profile_crosses_the_cut(seed):
    count, faults = faults_of(seed, 12)
    assert count > 0
    assert not faults


def test_means_on_an_edge_are_part_of_the_profile(eager):
    fit = xglm.fit(eager(np.arange(1, 7)), eager([0, 4, 3, 4, 6, 5]), "poisson", "identity")
    eager.close(fit.conf_int(method="profile"), [[-2.1500318, 3.1015954], [0.2104049, 2.1500318]], 1e-4)


@pytest.mark.filterwarnings("ignore:SEPARATED")
def test_a_separated_fit_has_a_one_sided_interval(eager):
    fit = xglm.fit(eager([0, 0, 1, 1]), eager([3, 5, 0, 0]), "poisson")
    # With the ratio of the means at r, the deviance rises by 16 log(1 + r).
    eager.close(fit.conf_int(method="profile")[1, :], [-np.inf, np.log(np.expm1(3.8414588 / 16))], 1e-5)


def test_an_end_that_cannot_be_established_is_nan_with_a_warning(monkeypatch):
    fit = xglm.fit(np.arange(1, 7), [0, 4, 3, 4, 6, 5], "poisson")

    def failing(*arguments, **keywords):
        least = refit(*arguments, **keywords)
        return least._replace(status=least.status | xglm.Status.NOT_CONVERGED)

    monkeypatch.setattr("xglm._inference.profile.refit", failing)
    with pytest.warns(xglm.FitWarning, match="4 of the profile intervals' ends"):
        assert np.isnan(fit.conf_int(method="profile")).all()


def test_a_ridge_profile_includes_the_penalty():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(12, 2)), rng.normal(size=12)
    fit = xglm.fit(x, y, ridge=5.0, scale=1.0)
    # The penalised sum of squares is quadratic, with this inverse curvature.
    design = np.c_[np.ones(12), x]
    width = 1.959964 * np.sqrt(np.diag(np.linalg.inv(design.T @ design + np.diag([0, 5, 5]))))
    np.testing.assert_allclose(fit.conf_int(method="profile").T, [fit.coef - width, fit.coef + width], 1e-5)
