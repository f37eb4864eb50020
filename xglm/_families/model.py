"""A family with its link, and what follows from the pair."""

import copy
import difflib
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xglm._errors import InputError
from xglm._families.binomial import Binomial
from xglm._families.family import Family
from xglm._families.links import TRACKED, Link, Log, Part, Power
from xglm._families.negative_binomial import NegativeBinomial
from xglm._families.power_families import EstimatedTweedie, Gamma, Gaussian, InverseGaussian, Poisson, Tweedie
from xglm._families.probability_links import Cauchit, Cloglog, Logit, Probit
from xglm_backends import Array, Backend, backend_of, is_array, is_tracked
from xglm_backends.caching import cached_property

P = TypeVar("P", bound=Part)

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "normal": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "quasibinomial": Binomial(),
    "quasipoisson": Poisson(),
    "gamma": Gamma(),
    "inverse_gaussian": InverseGaussian(),
    "negative_binomial": NegativeBinomial(None),
    "tweedie": EstimatedTweedie(),
}
LINKS: dict[str, Link] = {
    "identity": Power(1),
    "log": Log(),
    "sqrt": Power(0.5),
    "inverse": Power(-1),
    "reciprocal": Power(-1),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": Cloglog(),
    "cauchit": Cauchit(),
}


class End(NamedTuple):
    """One end of the valid means."""

    mean: float
    eta: float
    below: bool  #: Whether it is the lower end of the means.
    outward: float  #: The sign of a change in η that leads towards it.


@dataclass(frozen=True, eq=False)
class Model:
    """Compiled code is kept under its model, so a model can be hashed and compared even if a user's class cannot."""

    family: Family
    link: Link
    #: What a user's methods computed when the fit began, for a library that keeps compiled code.
    fingerprint: Hashable = None

    def __hash__(self) -> int:
        return hash((type(self.family), type(self.link)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or self.fingerprint != other.fingerprint:
            return False
        return _same(self.family, other.family) and _same(self.link, other.link)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, so that equal models pickle alike."""
        return {"family": self.family, "link": self.link, "fingerprint": self.fingerprint}

    def sample(self, values: Array, xp: Any) -> tuple[Array, ...]:
        """Call each method that a user has written."""
        family, link = self.family, self.link
        of_link = (
            method(values, xp) for method in (link.link, link.inverse, link.derivative) if not _is_built_in(link)
        )
        return (
            *of_link,
            *(() if _is_built_in(family) else (family.variance(values, xp), family.unit_deviance(values, values, xp))),
        )

    def check_unchanged(self, backend: Backend, bits: int) -> None:
        """Raise if a user's methods no longer compute what they did, since compiled code would mix the two."""
        if self.fingerprint is not None and _fingerprint(self, backend, bits) != self.fingerprint:
            raise InputError(
                f"The family {self.family.name} or the link {self.link.name} reads a value that has changed since the "
                "fit. Make that value an attribute, which the fit keeps, or fit again."
            )

    @property
    def built_in(self) -> bool:
        """Whether it has none of a user's code."""
        return _is_built_in(self.family) and _is_built_in(self.link)

    @property
    def allows_firth(self) -> bool:
        return isinstance(self.family, Binomial | Poisson)

    @property
    def estimates_power(self) -> bool:
        return isinstance(self.family, EstimatedTweedie)

    @property
    def has_series(self) -> bool:
        """Whether the errors are compound Poisson, whose density is a series in each row."""
        return type(self.family) in (Tweedie, EstimatedTweedie) and 1 < getattr(self.family, "power", 0) < 2

    def power(self, alpha: Array | None, like: Array, xp: Any) -> Array:
        """Return each fit's Tweedie power, in the shape of `like`."""
        family = self.family._with(alpha, None)
        assert isinstance(family, Tweedie)
        return (xp.zeros_like(like)[..., None] + family._exponent)[..., 0]

    @cached_property
    def canonical(self) -> bool:
        return self.family._canonical(self.link)

    @cached_property
    def convex(self) -> bool:
        return self.family._convex(self.link)

    @cached_property
    def mean_range(self) -> tuple[float, float]:
        (a, b), (c, d) = self.family.mean_range, self.link.mean_range
        return float(max(a, c)), float(min(b, d))

    @cached_property
    def has_pole(self) -> bool:
        """Whether valid means lie on both sides of η = 0, where μ is infinite."""
        return self.link == Power(-1) and self.mean_range[0] < 0

    @cached_property
    def safe_mean(self) -> float:
        """A valid mean and response, to stand in for a row that is out of the model."""
        low, high = self.mean_range
        if low < 0.5 < high:
            return 0.5
        return low + min(0.5, (high - low) / 2) if math.isfinite(low) else high - 0.5

    @cached_property
    def safe_eta(self) -> float:
        return self._eta(self.safe_mean)

    @cached_property
    def _ends(self) -> tuple[End, ...]:
        if self.has_pole:
            return ()
        rising = math.copysign(1, self.link.derivative(np.asarray(self.safe_eta), np))
        low, high = self.mean_range
        return End(low, self._eta(low), True, -rising), End(high, self._eta(high), False, rising)

    @cached_property
    def boundaries(self) -> tuple[End, ...]:
        """The ends at a finite η, which a step can overshoot."""
        return tuple(end for end in self._ends if math.isfinite(end.eta))

    @cached_property
    def asymptotes(self) -> tuple[End, ...]:
        """The finite means that need an infinite η, towards which a fit can diverge."""
        return tuple(end for end in self._ends if math.isfinite(end.mean) and not math.isfinite(end.eta))

    @cached_property
    def can_separate(self) -> bool:
        """Whether some finite mean needs an infinite η. Beside a pole, that is 0 on both sides."""
        return bool(self.asymptotes) or self.has_pole

    @cached_property
    def has_heavy_tails(self) -> bool:
        """Whether η may be far out on either side at little cost, as under the cauchit link."""
        return len(self.asymptotes) == 2 and not self.convex

    @cached_property
    def steepness(self) -> float | None:
        """A bound on |d log W / dη|, if one holds at every η."""
        return self.family._steepness(self.link)

    @property
    def positive(self) -> bool:
        """Whether y must lie strictly above the lower end of the family's means."""
        return self.family._positive

    @property
    def infinite_at_zero(self) -> bool:
        """Whether y = 0 has an infinite deviance, of which `Likelihood.deviance` leaves out the constant."""
        return self.family._infinite_at_zero

    @property
    def may_rest_at_infinity(self) -> bool:
        """Whether an optimum can lie on a boundary where the mean is infinite."""
        return self.family._may_rest_at_infinity(self.link)

    def slacks(self, eta: Array) -> list[Array]:
        """The distance from η to each boundary, negative beyond it."""
        return [(boundary.eta - eta) * boundary.outward for boundary in self.boundaries]

    def limit_mean(self, move: Array, xp: Any) -> Array:
        """The mean that a row tends to, as η goes to infinity with the sign of `move`."""
        mean = xp.zeros_like(move)
        for end in self.asymptotes:
            mean = xp.where(move * end.outward > 0, end.mean, mean)
        return mean

    def has_limit(self, move: Array) -> Array:
        """Whether the mean stays finite, as η goes to infinity with the sign of `move`."""
        return move != 0 if self.has_pole or len(self.asymptotes) == 2 else move * self.asymptotes[0].outward > 0

    def far_eta(self, eps: float) -> float:
        """How far out η must be for μ to be within `eps` of its limit, but no further than 1/√eps."""
        reaches = [abs(self._eta(end.mean + (eps if end.below else -eps))) for end in self.asymptotes]
        return min(max(reaches, default=math.inf), eps**-0.5)

    def weight_slope(self, eta: Array, xp: Any) -> Array:
        """d log w / dη, where w is the working weight. For the families without a shape parameter."""
        return 2 * self.link._bend(eta, xp) - self.family._variance_slope(eta, self.link, xp) + xp.zeros_like(eta)

    def variance(self, eta: Array, alpha: Array | None, xp: Any) -> Array:
        """V(μ)."""
        return self.family._with(alpha, None)._variance_at(eta, self.link, xp)

    def mean_curvature(self, eta: Array, xp: Any) -> Array:
        """d²μ/dη²."""
        return self.link.derivative(eta, xp) * self.link._bend(eta, xp)

    def draw(self, mu: Any, dispersion: Any, alpha: Any, random: Any) -> Any:
        """Draw a response for each mean, in NumPy. Each row has its own α."""
        return self.family._with(alpha, None)._draw(mu[..., None], dispersion[..., None], random)[..., 0]

    def log_likelihood(self, deviance: Array, sums: tuple[Array, ...], scale: Array | None, xp: Any) -> Array:
        """From the deviance and the sums of `Likelihood.constants`."""
        return self.family._log_likelihood(deviance, sums, scale, xp)

    @cached_property
    def eta_has_units(self) -> bool:
        """Whether η takes its size from the units of y, as under a power link."""
        return isinstance(self.link, Power)

    def _eta(self, mean: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.link.link(np.asarray(mean), np))


def _same(first: Part, second: Part) -> bool:
    try:
        return first is second or (type(first) is type(second) and bool(first == second))
    except (TypeError, ValueError, RuntimeError):  # Arrays among the attributes have no single truth value.
        return False


def _is_built_in(part: Part) -> bool:
    return type(part).__module__.startswith(f"{__package__}.")


def _as_it_is_now(part: P) -> P:
    """A copy of a user's family or link, so that setting an attribute later reaches no fit and no compiled code.

    An attribute that is a single number in an array, as an optimiser returns one, becomes a plain number.
    """
    if _is_built_in(part):
        return part
    try:
        part = copy.copy(part)
    except TypeError:
        return part
    for name, value in getattr(part, "__dict__", {}).items():
        if is_tracked(value):
            raise InputError(f"The attribute {name} of {part.name} {TRACKED}")
        if is_array(value) and value.shape == () and backend_of(value).always_compiles:
            vars(part)[name] = backend_of(value).to_numpy(value).item()
    return part


def _fingerprint(model: Model, backend: Backend, bits: int) -> Hashable:
    fingerprint, tracked = backend.fingerprint(lambda values: model.sample(values, backend.xp), bits)
    if tracked:
        raise InputError(f"A value that the family {model.family.name} or the link {model.link.name} reads {TRACKED}")
    return fingerprint


def _key(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace(" ", "_").replace(".", "_").replace("quasi_", "quasi")


def is_quasi(family: Any) -> bool:
    """Whether the family's name asks for an estimated scale."""
    return isinstance(family, str) and _key(family).startswith("quasi")


def _look_up(argument: str, name: Any, table: dict[str, Any], kind: type) -> Any:
    if isinstance(name, kind):
        return name
    if not isinstance(name, str):
        raise InputError(f"{argument} is {name!r:.80}, but must be a name or an instance of xglm.{kind.__name__}.")
    key = _key(name)
    if key in table:
        return table[key]
    if key.startswith("quasi"):
        hint = 'For a quasi-likelihood fit, name the plain family and pass scale="pearson". '
    elif key == "power":
        hint = "Pass xglm.Power(...) with its exponent. "
    else:
        hint = "".join(f'Did you mean "{near}"? ' for near in difflib.get_close_matches(key, table, 1, 0.5))
    raise InputError(f'{argument} "{name}" is unknown. {hint}The names are {", ".join(table)}.')


def find_model(family: Any, link: Any, backend: Backend | None = None, bits: int = 64) -> Model:
    """Look up or check a family and a link, for arrays of that backend."""
    found = _look_up("family", family, FAMILIES, Family)
    if isinstance(found, NegativeBinomial):  # Its theta may be an array, and so travels with the data.
        found = FAMILIES["negative_binomial"]
    chosen = _look_up("link", found.default_link if link is None else link, LINKS, Link)
    built_in = Model(found, chosen).built_in
    model = _shared_model(found, chosen) if built_in else Model(_as_it_is_now(found), _as_it_is_now(chosen))
    if backend is not None and not built_in:
        model = replace(model, fingerprint=_fingerprint(model, backend, bits))
    if chosen.mean_range == (0, 1) and found.mean_range != (0, 1) and built_in:
        raise InputError(
            f'link "{chosen.name}" gives means between 0 and 1, so it does not suit family "{found.name}". '
            'Use family="binomial", or a power or log link.'
        )
    if model.mean_range[0] >= model.mean_range[1]:
        raise InputError(f"The link {chosen.name} gives no mean that is valid for the family {found.name}.")
    return model


_shared_model = lru_cache(maxsize=64)(Model)
