"""Judges reported fits by the score and the information in extended precision."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from campaign import separation
from campaign.models import WIDE

NOT_CONVERGED, SEPARATED, BOUNDARY, INVALID_DATA, SATURATED = 1, 2, 4, 8, 32
#: What is wrong with a fit. The first five must never happen.
ERRORS = ("off its optimum", "wrong errors", "wrong deviance", "missed separation", "wrong limit")
FALSE_ALARMS = ("false separation", "false boundary", "false invalid data", "gave up")
_FLOAT32_DECIMALS = 40  # So many hold a float32 of 0.01 or more exactly.


class Reported(NamedTuple):
    status: np.ndarray
    coef: np.ndarray
    se: np.ndarray
    deviance: np.ndarray
    diverging: np.ndarray
    eta: np.ndarray
    theta: np.ndarray


def orthogonalise(matrix, free=None, tolerance=1e-14):
    """Q and R⁻¹ by Gram-Schmidt, twice over, and which columns are free: those independent of the earlier ones."""
    q, size = matrix.copy(), matrix.shape[2]
    inverse = np.broadcast_to(np.eye(size, dtype=WIDE), (len(q), size, size)).copy()
    found = np.zeros((len(q), size), bool)
    for j in range(size):
        for k in [*range(j)] * 2:
            part = np.sum(q[..., k] * q[..., j], axis=1, keepdims=True)
            q[..., j] -= part * q[..., k]
            inverse[..., j] -= part * inverse[..., k]
        length = np.sqrt(np.sum(q[..., j] ** 2, axis=1))
        terms = np.sqrt(np.sum((np.abs(matrix) @ np.abs(inverse[..., j, None])) ** 2, axis=(1, 2)))
        found[:, j] = length > tolerance * terms if free is None else free[:, j]
        for part in (q, inverse):
            part[..., j] *= np.where(found[:, j], 1 / length, 0)[:, None]
    return q, inverse, found


def times(matrix, vector):
    return np.sum(matrix * vector[:, None, :], axis=2)


class Fits:
    """The rows of a batch, without those marked as `gone`."""

    def __init__(self, case, reported, gone):
        self.model, self.reported = case.model, reported
        self.design, self.y, weights = arrays_of(case)
        self.weights, self.all_weights = np.where(gone, 0, weights), weights
        self.used = self.weights > 0
        self.offset = 0 * self.y + (0 if case.offset is None else case.offset)
        self.alpha = 1 / reported.theta.astype(WIDE)[:, None]
        self.size = np.sum(
            weights
            * np.where(self.y == 0, 1, np.abs(self.y)) ** (2 - (1 if case.model.power is None else case.model.power)),
            axis=1,
        )
        self.x = self.design * self.used[..., None]
        q, inverse, self.free = orthogonalise(self.x)
        # The rounding of a huge η would spread to the small ones, so finite coefficients are taken as reported,
        # and otherwise each row counts by its relative error.
        finite = (reported.status & SEPARATED == 0)[:, None]
        rest = np.where(finite, times(self.x, reported.coef * ~self.free), reported.eta - self.offset)
        rest = np.where(self.used, rest, 0)
        share = 1 / (np.abs(rest) + 1e-6 * np.abs(rest).max(axis=1, keepdims=True) + ~rest.any(axis=1, keepdims=True))
        scaled, root, _ = orthogonalise(self.x * share[..., None], self.free)
        self.coef = np.where(finite & self.free, reported.coef, 0) + times(root, times(scaled.mT, rest * share))
        # A coefficient is estimable unless some dependent column's relation involves it.
        relations = np.eye(self.x.shape[2]) - inverse @ (q.mT @ self.x)
        sizes = np.abs(relations) * np.maximum(np.abs(self.x).max(axis=1), 1e-3)[:, :, None]
        self.estimable = ~((sizes > 1e-13 * sizes.max(axis=1, keepdims=True)) & ~self.free[:, None, :]).any(axis=2)

    def eta(self, coef):
        return np.where(self.used, times(self.x, coef) + self.offset, 0.5 - (self.model.valid_eta[1] == 0))

    def rows(self, eta):
        return [np.where(self.used, self.weights * part, 0) for part in self.model.rows(self.y, eta, self.alpha)]

    def gaps(self, eta):
        low, high = self.model.valid_eta
        return np.where(self.used, np.minimum(eta - low, high - eta), np.inf)

    def newton(self, coef):
        """The step by the observed information, whether that is positive definite, and the root of the expected."""
        eta = self.eta(coef)
        score, expected, _, _ = self.rows(eta)
        h = 1e-6 * np.minimum(np.abs(eta) + (self.model.exponent is None), self.gaps(eta))
        h = np.where(h > 0, h, 1e-6) / (1 + np.abs(eta) * (self.model.link in ("probit", "cloglog")))
        observed = (self.rows(eta - h)[0] - self.rows(eta + h)[0]) / ((eta + h) - (eta - h))
        root = orthogonalise(self.x * np.sqrt(expected)[..., None], self.free)[1]
        turn = orthogonalise(self.x * np.sqrt(np.maximum(observed, 1e-6 * expected))[..., None], self.free)[1]
        z = self.x @ turn
        curvature = (z.mT @ (z * observed[..., None]) + np.eye(z.shape[2]) * ~self.free[:, None, :]).astype(float)
        # Where the deviance is linear the optimum need not be unique, so a curvature of 0 is allowed.
        values, vectors = np.linalg.eigh(np.where(np.isfinite(curvature), curvature, 0))
        step = times(turn @ vectors, times(vectors.mT, times(z.mT, score)) / np.maximum(np.abs(values), 1e-3))
        return step, values[:, 0] > -1e-3, root

    def descend(self, steps):
        """Damped Newton steps from the reported point. Returns where they end, and whether that is an inner optimum."""
        coef, hopeless = self.coef, ~(self.gaps(self.eta(self.coef)) > 0).all(axis=1)
        for _ in range(0 if hopeless.all() else steps):
            step, height = self.newton(coef)[0], self.rows(self.eta(coef))[3].sum(axis=1)
            for _ in range(40):
                eta = self.eta(coef + step)
                good = (self.rows(eta)[3].sum(axis=1) <= height * (1 + 1e-17) + 1e-30) & (self.gaps(eta) > 0).all(
                    axis=1
                )
                if (good | hopeless).all():
                    break
                step = np.where(good[:, None], step, step / 4)
            coef = coef + np.where(good[:, None], step, 0)
        step, convex, _ = self.newton(coef)
        eta = self.eta(coef)
        room = np.minimum(self.gaps(eta), np.abs(eta) + (self.model.exponent is None))
        return coef, convex & (np.abs(times(self.x, step)) <= 1e-7 * room).all(axis=1)


def arrays_of(case):
    x = case.x.astype(WIDE)
    design = np.concatenate([np.ones_like(x[..., :1]), x], axis=2) if case.intercept else x
    trials = np.ones(case.y.shape, WIDE) * (1 if case.trials is None else case.trials)
    return design, case.y / trials, trials * (1 if case.weights is None else case.weights)


def judge(case, reported):
    """For each fit, what is wrong with it, or else how it ended."""
    with np.errstate(all="ignore"):
        status, model = reported.status, case.model
        gone = _separated_rows(case, reported)
        findings = np.where(status & SEPARATED, "separated", np.where(status & BOUNDARY, "boundary", "converged"))
        findings = findings.astype(object)
        truth = gone.any(axis=1)
        if model.family == "gaussian":  # Rows of either sign can go to a mean of 0 together.
            gone = np.where((status & SEPARATED != 0)[:, None], _vanished(case, reported), gone)
        for check, chosen in (
            (_check_optimum, status & (NOT_CONVERGED | BOUNDARY | INVALID_DATA) == 0),
            (_check_boundary, status & BOUNDARY != 0),
            (_check_failure, status & NOT_CONVERGED != 0),
        ):
            if chosen.any():
                part = Reported(*(values[chosen] for values in reported))
                found = check(case.members(chosen), Fits(case.members(chosen), part, gone[chosen]))
                findings[chosen] = np.where(found == "", findings[chosen], found)
        findings[truth & (status & SEPARATED == 0) & (findings != "no valid means")] = "missed separation"
        findings[~gone.any(axis=1) & (status & SEPARATED != 0)] = "false separation"
        # Columns that are dependent to within the dtype's rounding, but not exactly, have no one right answer.
        whole = Fits(case, reported, np.zeros_like(gone))
        blurred = orthogonalise(whole.x, tolerance=32 * np.finfo(case.x.dtype).eps)[2].sum(axis=1) < whole.free.sum(
            axis=1
        )
        findings[blurred & np.isin(findings, ERRORS + FALSE_ALARMS)] = "beyond the dtype"
        findings[status & INVALID_DATA != 0] = "false invalid data"
        return findings


def _separated_rows(case, reported):
    design, y, weights = arrays_of(case)
    sides, design = case.model.extreme(y) * (weights > 0), design * (weights > 0)[..., None]
    if design.shape[2] > separation.MOST_EXACT:  # One program for all the fits would be slow too.
        return np.vstack(
            [
                separation.by_linear_program(*one)
                for one in zip(design.astype(float)[:, None], sides[:, None], strict=True)
            ]
        )
    gone = separation.by_linear_program(design.astype(float), sides)
    # The program's tolerances can be misled by an outlier.
    estimable, whole = Fits(case, reported, gone).estimable, Fits(case, reported, np.zeros_like(gone))
    doubted = (gone.any(axis=1) != (reported.status & SEPARATED != 0)) | (
        gone.any(axis=1) & ("outliers" in case.traits)
    )
    doubted |= ((~estimable != reported.diverging) & whole.estimable).any(axis=1)
    for i in np.flatnonzero(doubted & sides.any(axis=1)):
        gone[i] = separation.exactly(design[i][:, whole.free[i]], sides[i], decimals=2)
        # Rounding to float32 can take three rows off one line. The data as stored then have an optimum.
        if gone[i].any() and reported.status[i] == 0 and case.x.dtype == np.float32:
            gone[i] = separation.exactly(design[i][:, whole.free[i]], sides[i], decimals=_FLOAT32_DECIMALS)
    return gone


def _vanished(case, reported):
    """The rows that move with the diverging coefficients, among those whose means are all but 0."""
    _, y, weights = arrays_of(case)
    small = np.abs(case.model.mean(reported.eta.astype(WIDE))[0]) < 1e-3 * np.maximum(np.abs(y), 1e-9)
    rest = Fits(case, reported, small)
    q, inverse, _ = orthogonalise(rest.x)
    relations = np.eye(rest.x.shape[2]) - inverse @ (q.mT @ rest.x)
    relations = relations * ~rest.free[:, None, :] * ~rest.estimable[:, :, None]
    moves = np.abs(rest.design @ relations) > 1e-12 * (np.abs(rest.design) @ np.abs(relations))
    return small & (weights > 0) & moves.any(axis=2)


def _check_optimum(case, fits):
    reported, eps, wide = fits.reported, np.finfo(case.x.dtype).eps, case.x.dtype == np.float64
    distance, digits = (1e-5, 1e-4) if wide else (2e-2, 5e-2)
    coef = fits.coef
    for _ in range(3):
        step, convex, root = fits.newton(coef)
        coef = coef + step
    eta = fits.eta(coef)
    _, expected, pearson, deviance = fits.rows(eta)
    gone = (fits.all_weights > 0) & ~fits.used
    missed = np.sum(gone * fits.all_weights * fits.y**2, axis=1) * (case.model.family == "gaussian")
    df = fits.used.sum(axis=1) - fits.free.sum(axis=1) + np.sum(gone & (fits.y != 0), axis=1)
    pearson, deviance = pearson.sum(axis=1) + missed, deviance.sum(axis=1) + missed
    df = np.where(reported.status & SATURATED, 0, df)
    scale = np.ones_like(pearson) if case.model.known_scale else pearson / df
    spread = np.sqrt(np.sum(root * root, axis=2))

    # No coefficients in this dtype can do better than the rounding of η, here in standard errors at unit scale.
    sizes = times(np.abs(fits.x), np.abs(coef)) + np.abs(fits.offset) + (case.model.exponent is None)
    rounding = 64 * eps * np.sqrt(np.sum(expected * sizes**2, axis=1))
    if case.path == "tol":  # It promises the deviance, and the step that goes with that.
        rounding, digits = rounding + 2 * np.sqrt(1e-13 * (1 + deviance)), 0.1
    allowed = distance * np.sqrt(np.nan_to_num(scale, nan=0, posinf=0)) + rounding
    off = np.sum(expected * times(fits.x, coef - fits.coef) ** 2, axis=1) > allowed**2 * fits.x.shape[2]
    off |= (fits.estimable & ~(np.abs(reported.coef - coef) <= allowed[:, None] * spread)).any(axis=1) | ~convex
    terms = times(np.abs(fits.x), np.abs(reported.coef)) + sizes
    apart = np.abs(reported.eta - fits.eta(fits.coef)) > 64 * eps * terms.max(axis=1, keepdims=True)
    off |= (fits.used & apart).any(axis=1) & (reported.status & SEPARATED == 0)  # Else `fits.coef` came from η.
    if case.theta is None and case.model.family == "negative_binomial":
        off |= _theta_is_off(fits, eta, 10 * allowed)

    error = np.abs(reported.se - spread * np.sqrt(scale)[:, None])
    slack = digits * np.sqrt(scale) + (0 if case.model.known_scale else rounding)
    wrong_se = (
        (fits.estimable & ~(error <= slack[:, None] * spread)).any(axis=1)
        & np.isfinite(scale)
        & ((df > 0) | case.model.known_scale)
    )
    slack = (
        (1e-8 if wide else 1e-3) * deviance
        + 2 * allowed * np.sqrt(np.abs(deviance)) * np.nan_to_num(rounding / allowed)
        + allowed**2
    )
    wrong_deviance = ~(np.abs(reported.deviance - deviance) <= slack + 1e-17 * fits.size)
    whole = Fits(case, reported, np.zeros_like(gone)).estimable
    wrong_limit = ((reported.diverging == fits.estimable) & whole).any(axis=1) | ~np.isfinite(reported.coef).all(axis=1)
    return np.select([wrong_limit, off, wrong_se, wrong_deviance], [ERRORS[4], *ERRORS[:3]], "")


def _theta_is_off(fits, eta, allowed):
    """Whether the likelihood rises on either side of the reported 1/θ."""
    y, mu = fits.y.astype(float), np.exp(np.minimum(eta, 300)).astype(float)

    def likelihood(alpha):
        theta = 1 / np.maximum(alpha, 1e-300)
        ways = -special.betaln(y + 1, theta) - np.log(y + theta)
        rows = ways + special.xlogy(y, mu / (mu + theta)) - theta * (np.log1p(mu / theta) + np.maximum(eta - 300, 0))
        return np.sum(np.where(fits.used, fits.weights * rows, 0), axis=1), np.sum(fits.weights * np.abs(ways), axis=1)

    alpha = np.maximum(fits.alpha.astype(float), 1e-4 / (1 + mu.max(axis=1, keepdims=True)))
    (here, size), others = likelihood(alpha), [likelihood(alpha * ratio)[0] for ratio in (1.02, 0.98)]
    # Near the Poisson limit these lose their digits, but the slope there has a closed form.
    slope = np.sum(fits.weights * ((y - mu) ** 2 - y - fits.alpha * 2 * mu**2), axis=1)
    rises = slope > (allowed + 1e-3) * np.sqrt(np.sum(fits.weights * mu**2, axis=1)) + 1e-3 * np.sum(
        fits.weights * y, axis=1
    )
    return np.where(alpha[:, 0] > 1.01 * fits.alpha[:, 0], rises, np.maximum(*others) > here + allowed**2 + 1e-9 * size)


def _check_boundary(case, fits):
    """Karush, Kuhn and Tucker: the rows on an edge must hold the whole score, each by pushing inwards."""
    eta, (low, high), wide = fits.eta(fits.coef), case.model.valid_eta, case.x.dtype == np.float64
    eta = np.where(fits.used, fits.reported.eta.astype(WIDE), eta)
    mu, near = case.model.mean(eta)[0], 1e-4 if wide else 0.05
    usual = np.sum(fits.all_weights * np.abs(fits.y), axis=1) / fits.all_weights.sum(axis=1)
    usual = np.maximum(usual, np.abs(fits.y).mean(axis=1)) if (case.model.exponent or 1) > 0 else usual
    usual = np.where(usual > 0, usual, 0.5)[:, None]
    usual = np.maximum(usual, 0.5) if case.model.family == "gaussian" and not wide else usual
    on_low = (
        fits.used & np.isfinite(low) & ((mu < near * usual) if (case.model.exponent or 1) > 0 else (near * mu > usual))
    )
    on_high = fits.used & np.isfinite(high) & (mu > 1 - near)
    # A row is on an edge too if rounding leaves only a few digits of its distance from it.
    sizes = times(np.abs(fits.x), np.abs(fits.coef)) + np.abs(fits.offset)
    few_digits = (1e-11 if wide else 1e-4) * sizes
    on_low, on_high = on_low | (fits.used & (eta - low < few_digits)), on_high | (fits.used & (high - eta < few_digits))
    rounding = np.finfo(case.x.dtype).eps * sizes  # An η that it has put on an edge has no score to give.
    eta = np.where(
        np.abs(eta - low) < rounding, low + rounding, np.where(np.abs(eta - high) < rounding, high - rounding, eta)
    )
    score, expected, _, deviance = fits.rows(eta)
    pressing = (fits.y <= 0) | (on_high & (fits.y == 1))
    gaps, findings = fits.gaps(eta), []
    for i, x in enumerate(fits.x):
        held = on_low[i] | on_high[i]
        # What remains of the score, in standard errors. The weight of a row on the edge says how little it may move.
        cut = np.where(pressing[i], 1e-3, 1)
        weights = np.where(held, np.maximum(np.abs(score[i]) / gaps[i], expected[i]) * cut, expected[i])
        turn = orthogonalise((x * np.sqrt(weights)[:, None])[None], fits.free[i : i + 1])[1][0]
        total = deviance[i].sum()
        allowed = (1e-5 if wide else 3e-2) * (total + case.model.known_scale + 1e-5 * fits.size[i]) + 1e-7 * np.sum(
            expected[i] * ~held * eta[i] ** 2
        ) * (1e-7 if wide else 1)
        # The rounding of η leaves a score in the rows that rest on an edge.
        allowed += np.sum(held * expected[i] * (64 * np.finfo(case.x.dtype).eps * sizes[i]) ** 2)
        # Another row may push too, at the price of its force times its gap, which by duality is what could be gained.
        ends = [(sign, end) for sign, end in ((-1, low), (1, high)) if np.isfinite(end)]
        forces = np.vstack([sign * x for sign, _ in ends]) @ turn
        prices = (
            np.concatenate([sign * (end - eta[i]) * ~(on_high if sign > 0 else on_low)[i] for sign, end in ends])
            * 2
            / np.sqrt(allowed)
        )
        problem = np.vstack([forces.T, prices]).astype(float), np.r_[score[i] @ x @ turn, 0].astype(float)
        left = _least_residual(*problem) if all(np.isfinite(a).all() for a in problem) else np.inf
        findings.append("" if held.any() and left**2 <= allowed else "false boundary")
    return np.array(findings)


def _least_residual(matrix, target):
    """Over solutions that are not negative."""
    try:
        return optimize.nnls(matrix, target, maxiter=1000)[1]
    except (RuntimeError, ValueError):  # SciPy 1.14's routine can cycle, or run out of columns.
        return np.linalg.norm(optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-14).fun)


def _check_failure(case, fits):
    """A fit that did not converge is excused if it has no valid means, or no optimum within reach."""
    further, inner = fits.descend(60)
    findings = np.where(inner | _has_optimum(case.model), "gave up", "no optimum found").astype(object)
    if case.model.family == "negative_binomial" and case.theta is None:  # Without counts, theta falls to 0 for ever.
        findings[~((fits.y > 0) & fits.used).any(axis=1)] = "no optimum found"
    findings[_is_unresolved(case, fits, fits.coef, False) | _is_unresolved(case, fits, further, inner)] = (
        "beyond the dtype"
    )
    for i in np.flatnonzero(np.isfinite(case.model.valid_eta).any() & np.ones(len(findings), bool)):
        x, offset = fits.design[i, fits.all_weights[i] > 0].astype(float), fits.offset[i, fits.all_weights[i] > 0]
        ends = [(sign, end) for sign, end in zip((-1, 1), case.model.valid_eta, strict=True) if np.isfinite(end)]
        size = np.abs(offset).max() or 1
        rows = np.vstack([np.c_[sign * x, np.ones(len(x))] for sign, _ in ends])
        limits = np.concatenate([sign * (end - offset) / size for sign, end in ends]).astype(float)
        margin = optimize.linprog(
            -np.eye(rows.shape[1])[-1], rows, limits, bounds=[(None, None)] * x.shape[1] + [(None, 1)]
        )
        if margin.success and margin.x[-1] <= 1e-9:
            findings[i] = "no valid means"
    return findings


def _is_unresolved(case, fits, coef, arrived):
    """Whether `coef` is as good as the optimum, and no fitter in this dtype would have errors to give there."""
    eps, eta = np.finfo(case.x.dtype).eps, fits.eta(coef)
    _, expected, _, deviance = fits.rows(eta)
    root = orthogonalise(fits.x * np.sqrt(expected)[..., None], fits.free)[1]
    # The information in some direction is lost beside the rest,
    flat = ~(np.sum((fits.x @ root) ** 2, axis=2).max(axis=1) * expected.sum(axis=1) < 0.1 / eps)
    # or the weighted columns are so nearly dependent that a factor would keep under four digits (two in float32),
    lengths = np.sum(fits.x**2 * expected[..., None], axis=1)
    flat |= np.sum(np.sum(root**2, axis=2) * lengths, axis=1) > ((1e-4 if eps < 1e-10 else 1e-2) / eps) ** 2
    # or a distance to an edge has lost half its digits to the rounding of η.
    flat |= (fits.gaps(eta) < np.sqrt(eps) * (times(np.abs(fits.x), np.abs(coef)) + np.abs(fits.offset))).any(axis=1)
    step = np.sum(times(fits.x, fits.newton(coef)[0]) ** 2 * expected, axis=1)
    return flat & (arrived | (step < 1e-2 * (1 if case.model.known_scale else deviance.sum(axis=1))))


def _has_optimum(model):
    """Whether every fit with valid means has an optimum, an edge or a limit. Some normal ones drift for ever."""
    return not (model.family == "gaussian" and model.link in ("log", "inverse"))
