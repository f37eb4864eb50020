"""Checks the options of a call."""

import inspect
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from xglm._errors import InputError, missing_extra
from xglm._families.links import is_float
from xglm._families.model import Model, find_model, is_quasi
from xglm._families.negative_binomial import NegativeBinomial
from xglm._irls.penalties.firth import FIRTH
from xglm._irls.penalties.lasso import ELASTIC_NET
from xglm._irls.penalties.ridge import RIDGE
from xglm._problem.penalty import NO_PENALTY, Penalty
from xglm._problem.spec import MAX_ITER, Spec
from xglm._problem.tolerances import tolerances_of
from xglm_backends import Backend, backend_of, is_tracked

_ENGINES = ("auto", "arrays", "compiled")


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """The choice that `value` names, whatever its letter case."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise InputError(f"{name} is {value!r:.80}, but must be one of {', '.join(map(repr, choices))}.")


def number(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> float:
    if getattr(value, "shape", None) == ():
        try:
            value = float(value)
        except ValueError:  # Text, which is refused below.
            pass
        except TypeError:
            raise InputError(f"{name} must be a plain number, not a traced value. Make it a static argument.") from None
    if isinstance(value, bool) or not is_float(value) or not holds(float(value)):
        raise InputError(f"{name} is {value!r:.80}, but must be {wanted}.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_) and not (isinstance(value, Integral) and value in (0, 1)):
        raise InputError(f"{name} is {value!r:.80}, but must be True or False.")
    return bool(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r:.80}, but must be a whole number of 0 or more, or a Generator.") from None


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


@dataclass(frozen=True)
class Options:
    """Everything in a call but its data. The defaults are written here and nowhere else."""

    family: Any
    link: Any
    intercept: bool = True
    columns: Any = None
    scale: Any = None
    start: Any = None
    tol: float | None = None
    max_iter: int | None = None
    rank_tol: float | None = None
    method: str = "auto"
    monitor: Callable[..., Any] | None = None
    missing: str = "raise"
    invalid: str = "raise"
    ridge: Any = None
    lasso: Any = None
    firth: bool = False
    progress: bool = False
    engine: str = "auto"
    missing_code: Any = None  #: Only for scans, which set it themselves.
    penalty: Penalty = RIDGE  #: The one whose strengths `ridge` gives. No public function offers another.
    takes_tracked_scale: bool = False  #: Whether the function differentiates with respect to `scale`.
    estimates_power: bool = False  #: Whether the function can search for a Tweedie power.
    lasso_name: str = "lasso"  #: What the function calls that argument.
    takes_any_width: bool = False  #: Whether the function forms no matrix of all the columns by all the columns.
    takes_ridge: bool = True  #: Whether the function has that argument, so that a message may advise it.

    @classmethod
    def of(cls, function: str, family: Any, link: Any, options: dict[str, Any]) -> "Options":
        public = {name for name in cls.__dataclass_fields__ if not name.startswith(("takes_", "estimates_"))}
        for name in options.keys() - (public - {"missing_code", "penalty", "lasso_name"}):
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
        return cls(family, link, **options)

    @property
    def raises(self) -> bool:
        return one_of("invalid", self.invalid, ("raise", "flag")) == "raise"

    @property
    def penalised(self) -> bool:
        """Whether the coefficients have a penalty, so that they may outnumber the rows."""
        return self.ridge is not None or self.lasso is not None

    @property
    def theta(self) -> Any:
        """A known theta, which is data rather than an option."""
        return self.family.theta if isinstance(self.family, NegativeBinomial) else None

    @property
    def tracked_scale(self) -> Any:
        """A known scale that a library is tracking, which is data too."""
        return self.scale if self.takes_tracked_scale and is_tracked(self.scale) else None

    def spec(self, backend: Backend, bits: int) -> Spec:
        model = find_model(self.family, self.link, backend, bits)
        if model.estimates_power and not self.estimates_power:
            raise InputError(
                'family="tweedie" estimates the power, which only fit, scan and fit_formula do, on arrays in memory. '
                "Here, pass xglm.Tweedie(power)."
            )
        firth = switch("firth", self.firth)
        if firth and not model.allows_firth:
            remedy = "Leave it out, or pass ridge= instead." if self.takes_ridge else "Leave it out."
            raise InputError(f'firth=True is for binomial and Poisson errors, not "{model.family.name}". {remedy}')
        if firth and self.ridge is not None:
            raise InputError("firth=True and ridge= are two different penalties. Use one of them.")
        if self.lasso is not None:
            self._check_lasso(model, firth)
        assert self.penalty is RIDGE or (self.penalty.has_strength and self.ridge is not None), (
            "ridge gives its strengths"
        )
        if self.monitor is not None and not takes(self.monitor, 4):
            raise InputError(
                f"monitor is {self.monitor!r:.80}, but must be a function of (iteration, deviance, coef, rank)."
            )
        one_of("invalid", self.invalid, ("raise", "flag"))
        return Spec(
            backend=backend,
            bits=bits,
            model=model,
            intercept=switch("intercept", self.intercept),
            scale=self._scale(None if is_quasi(self.family) else model.family.scale),
            tol=self._tol(bits),
            max_iter=MAX_ITER
            if self.max_iter is None
            else int(number("max_iter", self.max_iter, _whole, "a whole number, 1 or more")),
            rank_tol=None
            if self.rank_tol is None
            else number("rank_tol", self.rank_tol, lambda v: 0 <= v < 1, "from 0 to below 1"),
            householder=one_of("method", self.method, ("auto", "qr")) == "qr",
            penalty=FIRTH if firth else self._on_coefficients(),
            estimate_alpha=isinstance(model.family, NegativeBinomial) and self.theta is None,
            drop_missing=one_of("missing", self.missing, ("raise", "drop")) == "drop",
            engine=self._engine(backend),
            missing_code=self._missing_code(),
        )

    def _on_coefficients(self) -> Penalty:
        if self.lasso is not None:
            return ELASTIC_NET
        return NO_PENALTY if self.ridge is None else self.penalty

    def _check_lasso(self, model: Model, firth: bool) -> None:
        if firth:
            raise InputError("firth=True and lasso= are two different penalties. Use one of them.")
        if model.estimates_power or (isinstance(model.family, NegativeBinomial) and self.theta is None):
            known = "Tweedie(power)" if model.estimates_power else "NegativeBinomial(theta)"
            raise InputError(f"A lasso needs a family with no parameter to estimate. Pass xglm.{known}.")
        if not model.convex:
            raise InputError(
                f"A lasso needs a deviance that is known to be convex, and that of the family {model.family.name} "
                f"with the link {model.link.name} is not. Use the family's default link, or ridge=."
            )
        if self.rank_tol is not None:
            raise InputError("rank_tol has no use with a lasso, which chooses the columns itself. Leave it out.")

    def _tol(self, bits: int) -> float | None:
        """In float32 the least `tol` is far looser than the default rule, which serves one who asks for more."""
        if self.tol is None:
            return None
        tol = number("tol", self.tol, lambda v: 0 <= v < math.inf, "0 or more")
        return None if bits == 32 and tol < tolerances_of(bits).least_tol else tol

    def _missing_code(self) -> float | None:
        if self.missing_code is None:
            return None
        code = number("missing_code", self.missing_code, lambda _: True, "a number, such as -127")
        return None if math.isnan(code) else code

    def _engine(self, backend: Backend) -> str:
        name, engine = "engine", one_of("engine", self.engine, _ENGINES)
        if engine == "auto" and os.environ.get("XGLM_ENGINE"):
            name, engine = "XGLM_ENGINE", one_of("XGLM_ENGINE", os.environ["XGLM_ENGINE"], _ENGINES)
        if engine != "compiled":
            return engine if backend.has_kernels else "arrays"
        if not backend.has_kernels:
            raise InputError(
                f'{name} is "compiled", but there are no kernels for {backend.name} arrays. '
                'Pass NumPy, JAX, PyTorch or CuPy arrays, or engine="arrays".'
            )
        if lacking := backend.missing_compiler():
            raise missing_extra(lacking, "fast")
        return engine

    def _scale(self, default: float | None) -> float | None:
        if self.scale is None:
            return default
        if isinstance(self.scale, str) and self.scale.lower() == "pearson":
            return None
        scale = self.scale
        if self.tracked_scale is not None and scale.shape == ():
            if backend_of(scale).traced(scale):  # Its value is in the data. A wrong one makes the fit invalid.
                return 1.0
            scale = backend_of(scale).stop_gradient(scale)
        return number("scale", scale, lambda v: 0 < v < math.inf, 'a positive number, "pearson" or None')


def _whole(value: float) -> bool:
    return 1 <= value < 2**31 and value.is_integer()
