"""One fit for each group of a frame's rows.

Groups of like size are padded with zero weights and fitted together, so padding adds at most half.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xglm._errors import InputError
from xglm._execution.source import InMemory, Source, Task, with_groups
from xglm._families.negative_binomial import NegativeBinomial
from xglm._formulas.columns import match_levels
from xglm._formulas.frames import Table
from xglm._inputs import diagnosis
from xglm._inputs.call import Layout
from xglm._inputs.labels import in_order, is_labelled
from xglm._inputs.options import Options
from xglm._inputs.shapes import align
from xglm._problem.solution import Estimates
from xglm._problem.spec import ROW_VECTORS, Data, Spec
from xglm._turns import one_at_a_time
from xglm_backends.trees import leaves, tree_map


class _Bucket(NamedTuple):
    groups: Any
    rows: Any  #: (groups, longest): positions in the frame. Padding repeats a group's last row.
    real: Any


class Grouped(NamedTuple):
    """`data` has one batch axis: of length 1 for the rows, and of 1 or the number of groups for the parameters."""

    data: Data
    codes: Any  #: The group of each row, or −1 for none.
    order: Any  #: The rows that have a group, sorted by it.
    starts: Any  #: Where each group begins in `order`, and where the last one ends.

    @classmethod
    def of(cls, data: Data, codes: Any, size: int) -> "Grouped":
        order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        return cls(data, codes, order, np.searchsorted(codes[order], np.arange(size + 1)))

    @property
    def is_lazy(self) -> bool:
        return False

    @property
    def lengths(self) -> Any:
        return np.diff(self.starts).astype(np.int32)

    def with_strength(self, strength: Any) -> Source:
        return self._replace(data=self.data._replace(strength=strength))

    def _buckets(self) -> Iterator[_Bucket]:
        order, starts, sizes = self.order, self.starts, np.diff(self.starts)
        present = np.flatnonzero(sizes)
        classes = np.ceil(np.log(sizes[present]) / np.log(1.5))
        for size_class in np.unique(classes):
            groups = present[classes == size_class]
            own, places = sizes[groups, None], np.arange(sizes[groups].max())
            yield _Bucket(groups, order[starts[groups, None] + np.minimum(places, own - 1)], places < own)

    def _padded(self, bucket: _Bucket) -> Data:
        arrays = {
            name: array[0][bucket.rows] if name in ("x", *ROW_VECTORS) else array[bucket.groups % len(array)]
            for name, array in self.data._asdict().items()
            if array is not None
        }
        return Data(**arrays | {"weights": np.where(bucket.real, arrays.get("weights", 1.0), 0.0)})

    def by_group(self, function: Callable[[Data, Any], Any]) -> Any:
        """`function(data, groups)` of each bucket, joined in the order of the groups."""
        buckets = list(self._buckets())
        order = np.argsort(np.concatenate([bucket.groups for bucket in buckets]))
        parts = [function(self._padded(bucket), bucket.groups) for bucket in buckets]
        return tree_map(lambda *arrays: np.concatenate(arrays)[order], *parts)

    def per_fit(self, spec: Spec, task: Task, estimates: Estimates, groups: Any = None) -> Any:
        source = self if groups is None else self._replace(data=with_groups(spec, self.data, groups))
        return source.by_group(lambda data, chosen: task.run(spec, 1, data, tree_map(lambda a: a[chosen], estimates)))

    def summed(self, spec: Spec, task: Task, estimates: Estimates) -> Any:
        return self.per_fit(spec, task, estimates)

    def per_row(self, spec: Spec, task: Task, estimates: Estimates) -> Any:
        """In the order of the frame's rows, each under its own group's fit."""
        whole, none = None, np.zeros((1, 1), int)
        for bucket in list(self._buckets()) or [
            _Bucket(none[0], none, none > 0)
        ]:  # Even no rows need the result's form.
            part = task.run(spec, 1, self._padded(bucket), tree_map(lambda a, b=bucket: a[b.groups], estimates))
            if whole is None:
                whole = tree_map(
                    lambda a: np.full((*a.shape[1:-1], self.codes.size), np.nan if a.dtype.kind == "f" else 0, a.dtype),
                    part,
                )
            for target, values in zip(leaves(whole), leaves(part), strict=True):
                target[..., bucket.rows[bucket.real]] = np.moveaxis(values, 0, -2)[..., bucket.real]
        return whole

    def members(self, spec: Spec, batch: tuple[int, ...], index: Any) -> Source | None:
        if index.ndim > 1 or np.unique(index).size < index.size:
            return None
        rows = self.rows_of(index)
        if index.ndim == 0:
            return InMemory(tree_map(lambda a: a[int(index) % len(a), ...], self.data.rows(rows)))
        ranking = np.argsort(index)
        data = tree_map(lambda a: a[index] if len(a) > 1 else a, self.data.rows(rows))
        return Grouped.of(data, ranking[np.searchsorted(index[ranking], self.codes[rows])], index.size)

    def rows_of(self, index: Any) -> Any:
        return np.sort(np.concatenate([self.order[self.starts[i] : self.starts[i + 1]] for i in np.unique(index)]))

    def with_too_few_rows(self, coefficients: int) -> Any:
        """The groups that plainly have fewer rows in use than that. A row that a formula drops has no response."""
        one = tree_map(lambda a: a[0], self.data._replace(x=self.data.x[..., :0]))
        counts = np.where(diagnosis.rows_in_use(one), 1 if one.frequencies is None else one.frequencies, 0)
        return np.flatnonzero(np.add.reduceat(counts[self.order], self.starts[:-1], dtype=float) < coefficients)

    def explain(self, spec: Spec, layout: Layout, labels: tuple[Any, ...], at: tuple[int, ...]) -> str:
        rows = self.rows_of(at[0])
        one, place = diagnosis.member(spec, self.data.rows(rows), at)
        bad = diagnosis.bad_value(spec, one, layout, lambda field, i: place(field, (rows[i[0]], *i[1:]) if i else i))
        text = diagnosis.conclude(spec, bad, diagnosis.count_in_use(one), spec.coefficients(self.data), ())
        return f"In the group {labels[at[0]]!r}: {text} {diagnosis.FLAG}"


def group_columns(by: Any) -> tuple[str, ...]:
    names = tuple(by) if isinstance(by, list | tuple) else () if by is None else (by,)
    if by is not None and not (
        names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    ):
        shown = f"{by!r:.200}" if isinstance(by, list | tuple | int) else f"a {type(by).__name__}"
        raise InputError(f"by is {shown}, but must be the name of a column, or a list of different ones.")
    return names


def group_codes(
    table: Table, by: tuple[str, ...], drop: bool, unused: Any = False
) -> tuple[Any, list[tuple[Any, ...]]]:
    """Each row's group, and the groups in sorted order, each with its value in every column.

    Rows that are `unused` make no group by themselves.
    """
    columns = [table.codes(name, sort=True) for name in by]
    for name, (own, _) in zip(by, columns, strict=True):
        if (own < 0).any() and not drop:
            raise InputError(
                f'The column {name!r} is missing in row {own.argmin()}. To leave such rows out, pass missing="drop".'
            )
    rows = np.flatnonzero(np.logical_and.reduce([own >= 0 for own, _ in columns]))
    codes = np.full(table.length, -1)
    codes[rows] = 0
    for own, values in columns:
        codes[rows] = pd.factorize(codes[rows] * len(values) + own[rows], sort=True)[0]
    real = np.bincount(codes[(codes >= 0) & ~np.asarray(unused)], minlength=codes.max(initial=-1) + 1) > 0
    codes[rows] = np.where(real, np.cumsum(real) - 1, -1)[codes[rows]]
    rows = np.flatnonzero(codes >= 0)
    examples = np.zeros(codes.max(initial=-1) + 1, int)
    examples[codes[rows]] = rows
    return codes, list(zip(*(values[own[examples]].tolist() for own, values in columns), strict=True))


def as_labels(groups: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(group if len(group) > 1 else group[0] for group in groups)


def with_own_theta(options: Options, labels: tuple[Any, ...]) -> Options:
    """A Series of thetas is matched to the groups by its labels."""
    if not is_labelled(options.theta):
        return options
    return replace(options, family=NegativeBinomial(in_order("theta", options.theta, labels, "groups")))


def grouped(data: Data, codes: Any, count: int) -> Grouped:
    data = align(data, (1,))
    vectors = [getattr(data, name) for name in ROW_VECTORS]
    if data.batch not in ((1,), (count,)) or any(v is not None and len(v) > 1 for v in vectors):
        raise InputError(
            f"With by=, the batch is the {count} groups, but the other arguments make a batch of shape {data.batch}. "
            "Give ridge, start and theta once, or once for each group."
        )
    return Grouped.of(data, codes, count)


@one_at_a_time
def in_known_groups(frame: Any, data: Data, by: tuple[str, ...], known: tuple[Any, ...], unseen: str) -> Grouped:
    """New rows, each in the group that its columns `by` name."""
    codes, groups = group_codes(Table(frame, "x"), by, False)
    numbers = {label if len(by) > 1 else (label,): number for number, label in enumerate(known)}
    meanings = [match_levels({group[k] for group in groups}, {key[k] for key in numbers}) for k in range(len(by))]
    own = []
    for group, label in zip(groups, as_labels(groups), strict=True):
        key = tuple(meaning.get(value) for meaning, value in zip(meanings, group, strict=True))
        if key not in numbers and unseen != "nan":
            what = f"The column {by[0]!r} has the level" if len(by) == 1 else f"The columns {list(by)} have the values"
            raise InputError(
                f'{what} {label!r}, which the fit has not seen. Leave such rows out, or pass unseen="nan".'
            )
        own.append(numbers.get(key, -1))
    return grouped(data, np.array(own, dtype=int)[codes], len(known))
