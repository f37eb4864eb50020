"""Small factors crossed into one, since a Gram matrix takes a pass over the rows for each pair of factors."""

from typing import Any, NamedTuple

import numpy as np

from xglm._design.sparse_rows import Codes

_MOST_CELLS = 320  # In a crossing. The table of two such still fits the second-level cache.


class Crossed(NamedTuple):
    """Some columns, as a function of each row's cell."""

    own: Codes  #: Its codes are the cells.
    coding: Any  #: (cells, columns). None for one factor, whose cell 0 has no column and whose others have one each.

    @property
    def cells(self) -> int:
        return self.own.columns.size + 1 if self.coding is None else len(self.coding)

    def by_column(self, by_cell: Any) -> Any:
        """Along the last axis."""
        return by_cell[..., 1:] if self.coding is None else by_cell @ self.coding

    def by_cell(self, coef: Any) -> Any:
        own = coef[:, self.own.columns]
        return np.concatenate([np.zeros((len(coef), 1)), own], axis=1) if self.coding is None else own @ self.coding.T

    def counts(self, weights: Any) -> Any:
        return np.bincount(self.own.codes, self.own.weigh(weights), self.cells)


def crossings(coded: tuple[Codes, ...]) -> list[Crossed]:
    """The largest factor stays alone, and so does any that has values."""
    groups: list[list[Codes]] = []
    for own in sorted(coded, key=lambda own: -own.columns.size):
        open_groups = (group for group in groups[1:] if own.values is None and group[0].values is None)
        room = (g for g in open_groups if np.prod([c.columns.size + 1 for c in (*g, own)]) <= _MOST_CELLS)
        if (group := next(room, None)) is None:
            groups.append([own])
        else:
            group.append(own)
    return [_crossed(group) for group in groups]


def _crossed(group: list[Codes]) -> Crossed:
    if len(group) == 1:
        return Crossed(group[0]._replace(codes=group[0].codes.astype(np.intp)), None)
    sizes, cells = [own.columns.size + 1 for own in group], group[0].codes.astype(np.int16)
    for own, size in zip(group[1:], sizes[1:], strict=True):
        cells = cells * size + own.codes
    levels = np.indices(sizes).reshape(len(sizes), -1, 1)
    coding = np.concatenate([level == np.arange(1, size) for level, size in zip(levels, sizes, strict=True)], axis=1)
    return Crossed(Codes(cells.astype(np.intp), np.concatenate([own.columns for own in group])), coding.astype(float))
