"""Takes the sums for margins over a fit's rows or over new ones: by groups, and a slice at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xglm._api.about import LACKING
from xglm._api.predictions import Predictions
from xglm._api.variables import ColumnsOfX, Variables
from xglm._errors import InputError, note, without_notes
from xglm._execution.source import InMemory, Padded, Source, Task, rows_in_a_slice
from xglm._inference.margins import Change, Sums, margin_sums
from xglm._inputs.arrays import is_table
from xglm._inputs.call import PER_ROW
from xglm._inputs.exposure import PRIOR_WEIGHTS
from xglm._inputs.labels import as_frame
from xglm._problem.row_block import rows_with_holes
from xglm._problem.spec import ROW_VECTORS, Data
from xglm_backends.protocol import blocks
from xglm_backends.trees import tree_map

_ENCODED_ROWS = 2**17  # A formula's columns are built for so many rows at a time, beside which its overhead is small.
_CHANGES_AT_A_TIME = 16  # They share the preparing of a slice. More would hold too many columns at once.
_WITHOUT = (
    "The rows of data go without some vectors that the fit had: {}. To keep them, "
    "fit a formula that names their columns, and include those in data."
)

#: Makes the changes for some of the things that are asked, and for some rows.
Changes = Callable[[Variables, list[Any], Any], list[Change]]


class _Part(NamedTuple):
    """Some rows, ready to be summed over."""

    source: Source | None  #: None for a new frame, which is read a slice at a time.
    data: Data | None  #: If they are in memory, and dense.
    variables: Variables
    rows: slice  #: Which of all the rows they are.


class Population:
    """The rows over which a fit's predictions are averaged. `fixed` has a value for each variable that will be set."""

    def __init__(self, fit: Predictions, what: str, data: Any, fixed: dict[str, Any]) -> None:
        spec, about = fit._spec, fit._about
        if spec.backend.traced(fit._solution):
            raise InputError(f"{what} makes a frame, so it cannot run under jit, vmap or grad. Use predict there.")
        self._fit, self._own, self._fixed = fit, data is None, fixed
        if data is None:
            if fit._source is None:
                raise InputError(f"{what} averages over rows, and this fit holds none. Pass them as data=.")
            self._whole = self._part(fit._needing_data(what), about.frame, slice(None))
        elif about.formula is None:
            frame = as_frame("data", data)
            self._whole = self._part(self._read(_with_fixed(frame, fixed)), None, slice(None))
        else:
            self._frame = about.formula.kept(as_frame("data", data))
            self._fixed = {name: value for name, value in fixed.items() if name not in about.formula.counting_columns}
            self._whole = _Part(None, None, about.formula.variables(self._frame), slice(None))
        self.variables = self._whole.variables

    def _part(self, source: Source, frame: Any, rows: slice) -> _Part:
        fit, formula = self._fit, self._fit._about.formula
        data = source.checked(fit._spec) if isinstance(source, InMemory) else getattr(source, "data", None)
        data = (
            None if data is None or source.is_lazy else data._replace(strength=None, lasso=None, alpha=None, scale=None)
        )
        variables = ColumnsOfX(fit._spec, fit.names, data) if formula is None else formula.variables(frame)
        return _Part(source, data, variables, rows)

    def _read(self, rows: Any) -> Source:
        """Read new rows, and say which of the fit's vectors they go without."""
        fit, about = self._fit, self._fit._about
        arrays = [key for key in LACKING if about.layout.has(key) and not (about.formula and about.formula.reads(key))]
        with without_notes(LACKING.values()):
            source: Any = fit._read_rows({"x": rows} | dict.fromkeys(PER_ROW), "raise")[0]
        lacking = arrays + [key for key in PRIOR_WEIGHTS if about.layout.has(key) and getattr(source.data, key) is None]
        if lacking:
            note(_WITHOUT.format(", ".join(lacking)))
        return source

    def _parts(self) -> Iterator[_Part]:
        if self._whole.source is not None:
            yield self._whole
            return
        length = self._frame.length
        for rows in blocks(length, _ENCODED_ROWS if self.variables.can_be_sliced else max(length, 1)):
            frame = self._frame.some(np.arange(rows.start, rows.stop)).with_values(self._fixed)
            yield self._part(self._read(frame.frame), frame, rows)

    def rows_in_use(self) -> Any:
        """Mark the fit's own rows that have all their columns."""
        data = self._whole.data
        if data is None or not self.variables.varies:
            return slice(None)
        return ~rows_with_holes(self._fit._spec, data.x).ravel()

    def sums(self, asked: list[Any], changes: Changes, codes: Any, groups: int) -> Sums:
        """Return sums on the host, with the axes (*batch, groups, asked). `codes` has each row's group, or is None."""
        fit, totals = self._fit, None
        for part in self._parts():
            grouped = isinstance(part.source, Padded)
            batch = fit._batch if grouped or part.data is None else np.broadcast_shapes(fit._batch, part.data.batch)
            if batch != fit._batch:
                raise InputError(f"data makes a batch of shape {batch}, but the fit has {fit._batch}. Pass one design.")
            totals = totals or _zeros((*batch, groups), len(asked), len(fit.names))
            self._add(totals, part, asked, changes, None if codes is None else codes[part.rows])
        assert totals is not None
        if not self._own and (lacking := int(totals.incomplete.sum(axis=-1).max())):
            note(f"{lacking:,} of the rows of data lack a value that the model needs, and are left out.")
        return totals

    def _add(self, totals: Sums, part: _Part, asked: list[Any], changes: Changes, codes: Any) -> None:
        fit, spec, data = self._fit, self._fit._spec, part.data
        unknown, diverging = fit._host((fit._estimates.unknown, fit._estimates.diverging))
        options = bool(unknown.any()), self._own and bool(diverging.any())
        some_asked = blocks(len(asked), _CHANGES_AT_A_TIME if part.variables.varies else len(asked))
        if not part.variables.varies and codes is None:
            assert part.source is not None
            task = Task(margin_sums, (tuple(changes(part.variables, asked, slice(None))), *options))
            _add_to(totals, (..., 0), slice(None), fit._host(part.source.summed(spec, task, fit._estimates)))
            return

        assert data is not None
        members = part.source.codes if isinstance(part.source, Padded) else None
        groups = totals.weight.shape[-1]
        cells = _cells(codes, members, groups, data.y.shape[-1])
        if part.variables.varies:
            holes = rows_with_holes(spec, data.x).ravel()
            totals.incomplete[..., 0] += np.count_nonzero(holes)
            cells = np.where(holes, -1, cells)
        order = np.flatnonzero(cells >= 0)
        order = order if np.all(np.diff(cells[order]) >= 0) else order[np.argsort(cells[order], kind="stable")]

        def of_run(rows: Any, found: list[Change], run: slice) -> tuple[Any, Sums]:
            member, group = divmod(int(cells[rows[run.start]]), groups)
            own = fit._estimates if members is None else tree_map(lambda a: a[member : member + 1], fit._estimates)
            task = Task(margin_sums, (tuple(change.rows(run) for change in found), *options))
            sums = task.run(spec, own.status.ndim, _some_rows(fit, data, rows[run]), own)
            return (..., group) if members is None else (slice(member, member + 1), group), fit._host(sums)

        length = min(_ENCODED_ROWS, rows_in_a_slice(spec, data, fit._estimates))
        for chunk in blocks(order.size, _ENCODED_ROWS if part.variables.can_be_sliced else max(order.size, 1)):
            rows = order[chunk]
            runs = _runs(cells[rows], length)
            for some in some_asked if runs else ():
                with spec.backend.running(fit._estimates.coef):
                    found = spec.backend.each(partial(of_run, rows, changes(part.variables, asked[some], rows)), runs)
                for place, sums in found:
                    _add_to(totals, place, some, sums)


def _with_fixed(frame: Any, fixed: dict[str, Any]) -> Any:
    """New rows need not have a column that will be set."""
    lacking = {name: 0.0 for name in fixed if is_table(frame) and name not in map(str, frame.columns)}
    return as_frame("data", {name: frame[name] for name in frame.columns} | lacking) if lacking else frame


def _zeros(shape: tuple[int, ...], asked: int, size: int) -> Sums:
    return Sums(*(np.zeros((*shape, *own)) for own in ((), (), (asked,), (asked, size), (asked,), (asked,))))


def _add_to(totals: Sums, place: tuple[Any, ...], asked: slice, sums: Sums) -> None:
    if not asked.start:
        totals.weight[place] += sums.weight
        totals.incomplete[place] += sums.incomplete
    totals.value[(*place, asked)] += sums.value
    totals.gradient[(*place, asked, slice(None))] += sums.gradient
    totals.undetermined[(*place, asked)] += sums.undetermined
    totals.invalid[(*place, asked)] += sums.invalid


def _cells(codes: Any, members: Any, groups: int, length: int) -> Any:
    """Number each row by its fit, if each fit has rows of its own, and then by its group. It is −1 if it lacks one."""
    codes = np.zeros(length, np.intp) if codes is None else codes
    return codes if members is None else np.where((codes < 0) | (members < 0), -1, members * groups + codes)


def _runs(cells: Any, length: int) -> list[slice]:
    """Cut sorted cells into slices that lie within one cell each, and have at most that length."""
    starts = [0, *(np.flatnonzero(np.diff(cells)) + 1).tolist(), cells.size] if cells.size else []
    return [
        slice(start + part.start, start + part.stop)
        for start, stop in pairwise(starts)
        for part in blocks(stop - start, length)
    ]


def _some_rows(fit: Predictions, data: Data, rows: Any) -> Data:
    """Take rows at rising positions, without a copy if they are neighbours."""
    spec = fit._spec
    if rows[-1] - rows[0] == rows.size - 1:
        return data.rows(slice(int(rows[0]), int(rows[-1]) + 1))
    if isinstance(data.y, np.ndarray):
        return data.rows(rows)
    index = spec.backend.asarray(rows, data.y)
    taken = {name: getattr(data, name) for name in ("x", *ROW_VECTORS) if getattr(data, name) is not None}
    return data._replace(**{name: spec.xp.take(a, index, axis=a.ndim - 1 - (name == "x")) for name, a in taken.items()})
