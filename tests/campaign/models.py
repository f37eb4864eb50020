"""Each family and link from its definition, in extended precision."""

from typing import NamedTuple

import numpy as np
from scipy import special

WIDE = np.longdouble
PI = 4 * np.arctan(WIDE(1))
POWERS = {"identity": 1, "sqrt": 0.5, "inverse": -1}
VARIANCE_POWERS = {"gaussian": 0, "poisson": 1, "gamma": 2, "inverse_gaussian": 3}


class Model(NamedTuple):
    """A number as the family is a Tweedie power, and as the link an exponent."""

    family: object
    link: object

    @property
    def exponent(self):
        return self.link if isinstance(self.link, float) else POWERS.get(self.link)

    @property
    def power(self):
        return self.family if isinstance(self.family, float) else VARIANCE_POWERS.get(self.family)

    @property
    def known_scale(self):
        return self.family in ("binomial", "poisson", "negative_binomial")

    @property
    def valid_eta(self):
        """The open interval of η whose means are valid."""
        if self.family == "binomial" and self.link == "log":
            return -np.inf, 0
        if self.exponent is None or (self.family == "gaussian" and abs(self.exponent) == 1):
            return -np.inf, np.inf
        return 0, 1 if self.family == "binomial" else np.inf

    def mean(self, eta):
        """μ, 1 − μ and dμ/dη."""
        if self.link == "logit":
            mu, rest = 1 / (1 + np.exp(-eta)), 1 / (1 + np.exp(eta))
            return mu, rest, mu * rest
        if self.link == "probit":
            density = np.exp(-eta * eta / 2) / np.sqrt(2 * PI)
            tail = density * np.sqrt(PI / 2) * special.erfcx((np.abs(eta) / np.sqrt(WIDE(2))).astype(float))
            return np.where(eta < 0, tail, 1 - tail), np.where(eta < 0, 1 - tail, tail), density
        if self.link == "cloglog":
            return -np.expm1(-np.exp(eta)), np.exp(-np.exp(eta)), np.exp(eta - np.exp(eta))
        if self.link == "cauchit":
            return np.arctan2(1, -eta) / PI, np.arctan2(1, eta) / PI, 1 / (PI * (1 + eta * eta))
        if self.link == "log":
            return np.exp(eta), -np.expm1(eta), np.exp(eta)
        a = WIDE(self.exponent)
        mu = eta ** (1 / a)
        return mu, 1 - mu, np.ones_like(eta) if a == 1 else mu / (a * eta)

    def rows(self, y, eta, alpha):
        """The score, the expected information, Pearson's residual squared and the deviance, at unit weight."""
        if self.family == "binomial":
            return self._binomial(y, eta)
        # Beyond this even extended precision has no numbers. The deviance of a count goes on linearly.
        inner = np.clip(eta, -2000, 2000) if self.link == "log" else eta
        mu, _, slope = self.mean(inner)
        k, safe = self.power, np.where(y > 0, y, 1)
        log_ratio = np.log(safe / mu) + (inner - eta)
        if k is None:
            variance, theta = mu + alpha * mu * mu, 1 / np.maximum(alpha, WIDE(1e-40))
            share = (y - mu) / (mu + theta)
            logs = np.where(share > -0.5, np.log1p(share), np.log((y + theta) / (mu + theta)))
            # Where the mean is far above theta, y times each of the two logs would cancel.
            apart = np.where(mu > theta, np.log1p(theta / mu) - np.log1p(theta / safe), log_ratio - logs)
            half = y * apart - theta * logs + theta * np.maximum(eta - inner, 0)
        else:
            variance = mu ** WIDE(k)
            if k == 0:
                half = (y - mu) ** 2 / 2
            elif k == 1:
                half = y * log_ratio - (y - mu)
            elif k == 2:
                half = y / mu - 1 - log_ratio
            else:
                half = y ** (2 - k) / ((1 - k) * (2 - k)) - y * mu ** (1 - k) / (1 - k) + mu ** (2 - k) / (2 - k)
        return (y - mu) * slope / variance, slope * slope / variance, (y - mu) ** 2 / variance, 2 * half

    def _binomial(self, y, eta):
        # Beyond these the tails underflow, and their leading terms are exact enough.
        low, high = {"logit": (-5e3, 5e3), "probit": (-140, 140), "cloglog": (-5e3, 9), "log": (-5e3, 0)}.get(
            self.link, (-np.inf, np.inf)
        )
        inner = np.clip(eta, low, high)
        mu, rest, slope = self.mean(inner)
        up, down = slope / mu, slope / rest
        log_mu = np.where(rest < 0.5, np.log1p(-rest), np.log(mu))
        log_rest = np.where(mu < 0.5, np.log1p(-mu), np.log(rest))
        if self.link == "probit":
            size = np.abs(eta)
            hazard = np.sqrt(2 / PI) / special.erfcx((size / np.sqrt(WIDE(2))).astype(float))
            far = -size * size / 2 - np.log(np.sqrt(2 * PI) * hazard)
            up, log_mu = np.where(eta < low, hazard, up), np.where(eta < low, far, log_mu)
            down, log_rest = np.where(eta > high, hazard, down), np.where(eta > high, far, log_rest)
        elif self.link == "cloglog":
            down = np.exp(np.minimum(eta, 1000))
            log_mu, log_rest = log_mu + np.minimum(eta - low, 0), -down
        elif self.exponent is None and self.link != "cauchit":
            log_mu, log_rest = log_mu + np.minimum(eta - low, 0), log_rest - np.maximum(eta - high, 0)
        saturated = y * np.log(np.where(y > 0, y, 1)) + (1 - y) * np.log1p(-np.where(y < 1, y, 0))
        deviance = 2 * (saturated - y * log_mu - (1 - y) * log_rest)
        return y * up - (1 - y) * down, up * down, (y - mu) ** 2 / (mu * rest), deviance

    def extreme(self, y):
        """The sign of the way that each row's η can go for ever with its fit only improving, or 0."""
        if self.family == "binomial" and self.exponent is None:
            return np.where(y == 0, -1, np.where((y == 1) & (self.link != "log"), 1, 0))
        if self.link == "log":
            return np.where(y <= 0, -1, 0)
        return np.where(y == 0, 1, 0) if self.exponent < 0 and self.family != "gaussian" else np.zeros(y.shape, int)


_POWER_LINKS = ["log", "identity", "sqrt", "inverse", 1 / 3]
MODELS = [
    *(Model("binomial", link) for link in ["logit"] * 3 + ["probit", "cloglog", "cauchit", "log", "identity", "sqrt"]),
    *(Model(family, link) for family in ("gaussian", "poisson", "gamma") for link in _POWER_LINKS),
    *(Model("negative_binomial", link) for link in ("log", "log", "identity", "sqrt")),
    *(Model("inverse_gaussian", link) for link in (-2.0, "log", "inverse", "identity")),
    *(Model(1.5, link) for link in ("log", "sqrt")),
    Model("poisson", "log"),
]
