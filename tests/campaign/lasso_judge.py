"""Judges a lasso by the Karush-Kuhn-Tucker conditions, in extended precision. It uses none of xglm's code."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from campaign.cases import Case
from campaign.judge import BOUNDARY, SATURATED, SEPARATED
from campaign.models import WIDE
from campaign.separation import by_linear_program

ACCURACY = {8: 1e-5, 4: 1e-2}  # In standard errors, by the bytes in a number.
ROUNDINGS = 16  # Of η, which the stored coefficients cannot avoid.
NEAR_AN_EDGE = 1e-4  # Of the largest η.
GAIN_ON_A_BOUNDARY = 1e-4  # Of the objective, and of the scale.


class Penalised(NamedTuple):
    case: Case
    lasso: np.ndarray  #: (fits, p), like the next. It is infinite for a column that is to be left out.
    ridge: np.ndarray


def prior_weights(case):
    return np.prod([np.ones(case.y.shape), *(own for own in (case.weights, case.trials) if own is not None)], axis=0)


class _One:
    """One fit's rows in use."""

    def __init__(self, problem, index):
        case, self.model = problem.case.members(index), problem.case.model
        weights = prior_weights(case)
        used, self.intercept, self.dtype = weights > 0, case.intercept, case.x.dtype
        self.x = np.c_[np.ones((len(case.y), int(case.intercept))), case.x][used].astype(WIDE)
        self.y = (case.y.astype(WIDE) / (1 if case.trials is None else case.trials))[used]
        self.weights, self.offset = weights[used], 0 if case.offset is None else case.offset[used]
        self.alpha = 0 if case.theta is None else 1 / WIDE(case.theta)
        self.lasso, self.ridge = problem.lasso[index].astype(WIDE), problem.ridge[index].astype(WIDE)
        self.free = (self.lasso == 0) & (self.ridge == 0)

    def rows(self, coef):
        return [self.weights * own for own in self.model.rows(self.y, self.x @ coef + self.offset, self.alpha)]

    def curvature(self, coef):
        """The greater of the expected and the observed weight. Near a boundary the second can be far greater.

        A step by it is the distance to the optimum, and its decrement bounds that distance in standard errors.
        """
        (low, high), eta = self.model.valid_eta, self.x @ coef + self.offset
        step = 1e-4 * np.minimum(np.minimum(eta - low, high - eta), 1 + np.abs(eta))
        below, above = (self.weights * self.model.rows(self.y, eta + own, self.alpha)[0] for own in (-step, step))
        return np.fmax(self.rows(coef)[1], (below - above) / (2 * step))

    def objective(self, coef):
        (low, high), eta = self.model.valid_eta, self.x @ coef + self.offset
        penalty = np.sum(np.where(coef == 0, 0, 2 * self.lasso * np.abs(coef) + self.ridge * coef**2))
        return self.rows(coef)[3].sum() + penalty if np.all((low < eta) & (eta < high)) else np.inf

    def separated_rows(self):
        if not self.free.any() or self.model.family == "gaussian":
            return np.zeros(len(self.y), bool)
        return by_linear_program(self.x[None, :, self.free].astype(float), self.model.extreme(self.y)[None])[0]

    def has_valid_means(self):
        low, high = np.clip(self.model.valid_eta, -1e9, 1e9)
        x, ones = self.x[:, np.isfinite(self.lasso)].astype(float), np.ones((len(self.y), 1))
        room = np.r_[(self.offset - low) * ones[:, 0], (high - self.offset) * ones[:, 0]]
        bounds = [(None, None)] * x.shape[1] + [(None, 1)]
        found = optimize.linprog([0] * x.shape[1] + [-1], np.block([[-x, ones], [x, ones]]), room, bounds=bounds)
        return found.success and found.x[-1] > 1e-7

    def at_optimum(self, coef, deviance, kept=slice(None)):
        """No score may miss its condition, and Newton's step in the active columns must be short."""
        score, _, pearson, deviances = (own[kept] for own in self.rows(coef))
        information = self.curvature(coef)[kept]
        x, eps = self.x[kept], np.finfo(self.dtype).eps
        blur = ROUNDINGS * eps * (1 + np.abs(x) @ np.abs(coef) + np.abs(self.offset + 0 * self.y)[kept])
        rounding = np.sum((information + np.abs(score)) * blur**2)
        scale = 1 if self.model.known_scale else pearson.sum() / max(1, len(x) - np.count_nonzero(coef))
        allowed = ACCURACY[self.dtype.itemsize] ** 2 * scale * max(1, np.count_nonzero(coef)) + rounding
        own = 100 * np.finfo(WIDE).eps * self.weights @ (1 + np.abs(self.y))  # The judge's deviance cancels too.
        if abs(deviance - deviances.sum()) > 100 * eps * deviances.sum() + 2 * np.abs(score) @ blur + allowed + own:
            return "wrong deviance"
        if self.intercept and information.sum() > 0:
            x = np.c_[x[:, 0], x[:, 1:] - information @ x[:, 1:] / information.sum()]
        total, active = score @ x - self.ridge * coef, (coef != 0) | self.free
        missed = np.where(active, total - np.where(coef == 0, 0, self.lasso) * np.sign(coef), 0)
        excess = np.where(active, np.abs(missed), np.maximum(np.abs(total) - self.lasso, 0))
        excess = np.maximum(excess - ROUNDINGS * eps * np.abs(score) @ np.abs(self.x[kept]), 0)
        spread = np.maximum(information @ x**2, score**2 @ x**2 / max(scale, 1e-300)) + self.ridge
        if np.any(excess**2 > allowed * spread):
            return "off its optimum"
        active &= spread > 0
        units = np.sqrt(spread[active])
        gram = ((x.T * information) @ x + np.diag(self.ridge))[np.ix_(active, active)] / np.outer(units, units)
        missed = (np.sign(missed) * excess)[active] / units
        decrement = missed @ np.linalg.pinv(gram.astype(float), np.sqrt(eps), hermitian=True) @ missed
        return "off its optimum" if decrement > allowed else "converged"

    def on_boundary(self, coef):
        """Some mean must be at an edge, and the steepest direction that keeps those valid must gain nothing."""
        (low, high), eta = self.model.valid_eta, self.x @ coef + self.offset
        near = NEAR_AN_EDGE * max(1, np.abs(eta).max())
        sides = np.where(eta - low < near, 1, np.where(high - eta < near, -1, 0))
        if not sides.any() and np.isinf([low, high]).all():
            return "false boundary"
        inside = np.clip(eta, low + ROUNDINGS * np.finfo(float).eps, high - ROUNDINGS * np.finfo(float).eps)
        scores = self.weights * self.model.rows(self.y, inside, self.alpha)[0]  # Rounding may have crossed the edge.
        score, size = scores @ self.x - self.ridge * coef, len(coef)
        lasso, reach = np.minimum(self.lasso, 1e30), 1 / np.maximum(np.abs(self.x).max(axis=0), 1)
        costs = np.r_[-score + lasso * np.where(coef < 0, -1, 1), score + lasso * np.where(coef > 0, -1, 1)]
        inward = (sides[:, None] * self.x * reach)[sides != 0].astype(float)
        costs = np.minimum(costs * np.r_[reach, reach] / max(np.abs(score * reach).max(), 1e-300), 1e6).astype(float)
        found = optimize.linprog(costs, np.c_[-inward, inward], np.zeros(len(inward)), bounds=(0, 1))
        way = (found.x[:size] - found.x[size:]) * reach if found.success else 0
        here, best = self.objective(coef), min(self.objective(coef + way * 0.5**k) for k in range(30))
        return "false boundary" if here - best > GAIN_ON_A_BOUNDARY * (1 + here) else "boundary"


def _finding(one, status, coef, deviance):
    status &= ~SATURATED
    if status & ~(SEPARATED | BOUNDARY):
        if len(one.y) < max(1, one.free.sum()):
            return "too few rows"
        if one.dtype == np.float32 and one.rows(coef)[1].sum() * np.finfo(one.dtype).eps ** 2 > ACCURACY[4] ** 2:
            return "beyond the dtype"
        return "gave up" if one.has_valid_means() else "no valid means"
    if np.any((coef != 0) & np.isinf(one.lasso)):
        return "off its optimum"
    separated = one.separated_rows()
    if separated.any() != bool(status & SEPARATED):
        return "missed separation" if separated.any() else "false separation"
    if status & BOUNDARY:
        return one.on_boundary(coef)
    if separated.all():
        return "wrong limit" if np.any(coef[one.lasso > 0]) else "separated"
    finding = one.at_optimum(coef, deviance, ~separated)
    return "separated" if separated.any() and finding == "converged" else finding


def judge_lasso(problem, found):
    with np.errstate(all="ignore"):
        fits = enumerate(zip(found.status, found.coef.astype(WIDE), found.deviance, strict=True))
        return np.array([_finding(_One(problem, index), *results) for index, results in fits])
