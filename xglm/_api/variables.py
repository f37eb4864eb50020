"""The variables of a fit, as margins see them: how to set one, and how to take a slope in it."""

from typing import Any, Protocol

import numpy as np

from xglm._design.sparse_rows import SparseRows
from xglm._errors import InputError, shown
from xglm._inference.margins import Change
from xglm._problem.spec import Data, Spec


class Variables(Protocol):
    """For some rows. Where a method takes `rows`, they are positions among those, or a slice."""

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the model's terms use."""

    @property
    def varies(self) -> bool:
        """Whether a change can differ between the rows, so that each slice of them needs its own."""

    @property
    def can_be_sliced(self) -> bool:
        """Whether a change for some rows can be found without the others."""

    def check(self, argument: str, name: Any) -> None:
        """Raise unless the variable can be set."""

    def levels(self, name: str) -> tuple[Any, ...] | None:
        """Return a factor's levels, its reference first, or None if the variable is no factor."""

    def why_no_slope(self, name: str) -> str:
        """Say why a variable that is no factor has no slope. The text is empty if it has one."""

    def column(self, name: str) -> Any:
        """Return the values of a variable in a NumPy array."""

    def groups(self, names: tuple[str, ...]) -> tuple[Any, list[tuple[Any, ...]]]:
        """Return each row's group, which is −1 if it has none, and the groups in order."""

    def settings(self, settings: list[dict[str, Any]], rows: Any) -> list[Change]: ...

    def slopes(self, names: list[str], rows: Any) -> list[Change]: ...


class ColumnsOfX:
    """The variables of a fit of arrays, each of which is one column."""

    varies, can_be_sliced = False, True

    def __init__(self, spec: Spec, coefficients: tuple[str, ...], data: Data | None) -> None:
        self._spec, self._data, self.names = spec, data, coefficients[spec.intercept :]

    def check(self, argument: str, name: Any) -> None:
        if name not in self.names:
            raise InputError(
                f"{argument} has {name!r:.80}, which is no column of this fit. It has {shown(self.names)}."
            )
        if self.names.count(name) > 1:
            raise InputError(f"{argument} has {name!r}, but several columns have that name. Rename them.")

    def levels(self, name: str) -> None:
        return None

    def why_no_slope(self, name: str) -> str:
        return ""

    def column(self, name: str) -> Any:
        data, j, to_numpy = self._data, self.names.index(name), self._spec.backend.to_numpy
        if data is None:
            raise InputError(f"The column {name!r} is needed in memory, and this fit's is not. Pass data=.")
        if j == data.x.shape[-1]:
            return to_numpy(self._spec.doses(data.candidate))
        return (
            data.x.select([j]).matrix().toarray()[:, 0] if isinstance(data.x, SparseRows) else to_numpy(data.x[..., j])
        )

    def groups(self, names: tuple[str, ...]) -> tuple[Any, list[tuple[Any, ...]]]:
        for name in names:
            self.check("by", name)
        columns = [self.column(name) for name in names]
        if any(column.size > column.shape[-1] for column in columns):
            raise InputError("by has a column that differs between the fits. Take one member, or pass data=.")
        columns = [column.ravel() for column in columns]
        complete = ~np.any(np.isnan(columns), axis=0)
        codes, cells = np.full(complete.size, -1), np.zeros(np.count_nonzero(complete), np.intp)
        for column in columns:
            values = np.unique(column[complete])
            cells = cells * values.size + np.searchsorted(values, column[complete])
            cells = np.searchsorted(np.unique(cells), cells)
        codes[complete], examples = cells, np.zeros(cells.max(initial=-1) + 1, np.intp)
        examples[cells] = np.flatnonzero(complete)
        return codes, list(zip(*(column[examples].tolist() for column in columns), strict=True))

    def _place(self, name: str) -> int:
        return self._spec.intercept + self.names.index(name)

    def settings(self, settings: list[dict[str, Any]], rows: Any) -> list[Change]:
        for name, value in (item for setting in settings for item in setting.items()):
            if not isinstance(value, int | float) or not np.isfinite(value):
                raise InputError(f"at gives {name!r} the value {value!r:.80}, but it must be a finite number.")
        constants = [tuple((self._place(name), float(value)) for name, value in own.items()) for own in settings]
        return [Change(places=tuple(place for place, _ in own), constant=own) for own in constants]

    def slopes(self, names: list[str], rows: Any) -> list[Change]:
        return [Change(constant=((self._place(name), 1.0),), is_slope=True) for name in names]
