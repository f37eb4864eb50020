"""The result of `Fit.estimate`."""

import math
from typing import Any, NamedTuple

import numpy as np

from xglm._api.figures import confidence_level
from xglm._errors import warns_once
from xglm._inference import wald
from xglm._inference.distributions import half_width
from xglm._inputs.options import switch
from xglm._presentation.records import Labels
from xglm._presentation.tables import keyed_table
from xglm._problem.spec import Spec
from xglm_backends import Array
from xglm_backends.trees import tree_map


class Origin(NamedTuple):
    """What an estimate keeps of its fit, apart from arrays."""

    spec: Spec
    labels: Labels
    names: tuple[str, ...]
    single: bool  #: Whether one function was given without the axis m.


class Estimate(wald.Estimate):
    """Linear functions of the coefficients. All but `estimable` is NaN for a function that is not estimable.

    It unpacks as `(value, se, z_value, p_value, estimable)`, each of shape (..., m) for m functions.
    """

    _origin: Origin
    _df: Array | None  #: Of Student's law, in the shape of `value`. None for the normal law.
    _functions: tuple[Any, Any] | None = None  #: The rows and their constants. No transformation carries them.

    @warns_once
    def conf_int(self, level: float = 0.95) -> Array:
        """Wald intervals, with the shape of `value` and then an axis for the two ends."""
        spec, level = self._origin.spec, confidence_level(level)
        with spec.backend.running(self.value):
            width = self.se * half_width(spec, self._df, self.value, level)
            return spec.backend.expose(spec.xp.stack([self.value - width, self.value + width], axis=-1))

    @warns_once
    def to_frame(self, level: float = 0.95, exponentiate: bool = False) -> Any:
        """A frame with a row for each function of each fit.

        With `exponentiate`, the columns `value`, `lower` and `upper` hold ratios. `se` stays on the scale of the link.
        """
        spec, labels, names, single = self._origin
        columns = {name: spec.backend.to_numpy(array) for name, array in self._asdict().items()}
        ends, estimable = spec.backend.to_numpy(self.conf_int(level)), columns.pop("estimable")
        columns |= {"lower": ends[..., 0], "upper": ends[..., 1], "estimable": estimable}
        if switch("exponentiate", exponentiate):
            with np.errstate(over="ignore"):
                columns |= {name: np.exp(columns[name]) for name in ("value", "lower", "upper")}
        batch, count = (estimable.shape, 1) if single else (estimable.shape[:-1], estimable.shape[-1])
        terms = [f"f{k}" for k in range(count)]
        if self._functions is not None and math.prod(self._functions[0].shape[:-2]) == 1:
            rows, constants = tree_map(spec.backend.to_numpy, self._functions)
            constants = np.zeros(count) if constants is None else constants.ravel()
            terms = [_written(row, own, names) for row, own in zip(rows.reshape(count, -1), constants, strict=True)]
        labels = labels if batch == labels.batch else labels._replace(batch=batch, groups=None)
        return keyed_table(labels, {"term": terms}, columns)

    def _flatten(self, to_map: bool = True) -> tuple[Any, Any]:
        return (*self, vars(self).get("_df")), vars(self).get("_origin")

    @classmethod
    def _unflatten(cls, origin: Origin, arrays: Any) -> "Estimate":
        estimate = cls(*arrays[:-1])
        estimate._origin, estimate._df = origin, arrays[-1]
        return estimate


def as_estimate(origin: Origin, found: wald.Estimate, df: Array | None, functions: tuple[Any, Any]) -> Estimate:
    origin.spec.backend.register(Estimate)
    estimate = Estimate._unflatten(origin, (*found, df))
    estimate._functions = functions
    return estimate


def _written(row: Any, constant: float, names: tuple[str, ...]) -> str:
    """Write a linear function as text, such as "a - 2 * b + 1"."""
    parts = [(row[j], names[j] if abs(row[j]) == 1 else f"{abs(row[j]):g} * {names[j]}") for j in np.flatnonzero(row)]
    parts += [(constant, f"{abs(constant):g}")] * bool(constant or not parts)
    text = " ".join(f"{'-' if weight < 0 else '+'} {part}" for weight, part in parts)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"
