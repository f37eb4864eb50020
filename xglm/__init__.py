"""Generalized linear models, thousands at a time, on NumPy, JAX, CuPy and PyTorch arrays."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from xglm._api.anova import anova
from xglm._api.associate import associate
from xglm._api.chunks import fit_chunks
from xglm._api.dispersion import estimate_dispersion
from xglm._api.fit import Fit
from xglm._api.fitting import fit, scan
from xglm._api.size_factors import size_factors
from xglm._errors import FitWarning, InputError
from xglm._families.family import Family
from xglm._families.links import Link, Power
from xglm._families.negative_binomial import NegativeBinomial
from xglm._families.power_families import Tweedie
from xglm._fit_path import fit_path
from xglm._formulas.design import design
from xglm._formulas.fitting import fit_formula
from xglm._inputs.chunk import Chunk
from xglm._loading import load
from xglm._status import Status

__version__ = "0.1.0"
__all__ = [
    "Chunk",
    "Family",
    "Fit",
    "FitWarning",
    "InputError",
    "Link",
    "NegativeBinomial",
    "Power",
    "Status",
    "Tweedie",
    "anova",
    "associate",
    "design",
    "estimate_dispersion",
    "fit",
    "fit_chunks",
    "fit_formula",
    "fit_path",
    "load",
    "scan",
    "size_factors",
]


def __getattr__(name: str) -> _ModuleType:
    """`xglm.nag` and `xglm.sklearn` load when first used."""
    if name in ("nag", "sklearn"):
        return _import_module(f"xglm.{name}")
    raise AttributeError(f"module 'xglm' has no attribute {name!r}")
