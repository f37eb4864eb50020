"""What becomes of a new row whose level the fit never saw: no prediction, or that of the reference level."""

from typing import Any

import numpy as np
import pandas as pd

from xglm._errors import InputError
from xglm._formulas.columns import as_category
from xglm._formulas.encoding import only_declares
from xglm._formulas.frames import Table
from xglm._formulas.transforms import Transform
from xglm._formulas.values import bare, take, with_parts


def reference_of(transform: Transform, references: dict[str, str]) -> Any:
    """Return the factor's reference level, or None if its coding has none."""
    return next((level for level in transform.levels or () if str(level) == references.get(transform.expression)), None)


def _replaced(transform: Transform, values: Any, references: dict[str, str], unseen: str) -> tuple[Any, Any]:
    """Put a known level in the place of each other one, and say where."""
    assert transform.levels is not None
    levels, values = transform.levels, as_category(pd.Series(bare(values)), transform.levels)
    new = (values.notna() & ~values.isin(levels)).to_numpy()
    known = levels[0] if unseen == "nan" else reference_of(transform, references)
    if known is None and new.any():
        raise InputError(
            f"{transform.title} has the level {values[new].iloc[0]!r}, which the fit has not seen, and its coding has "
            'no reference level to stand in. Pass unseen="nan".'
        )
    return values.astype(object).mask(new, known) if new.any() else None, new


def replace_in_columns(table: Table, transforms: tuple[Transform, ...], references: dict[str, str], unseen: str) -> Any:
    """Mend the columns that are factors themselves, so that they can be read. Return the rows that had a new level."""
    lost = np.zeros(table.length, bool)
    for transform in transforms:
        if transform.levels is not None and only_declares(transform):
            values, new = _replaced(transform, table.column(transform.columns[0]), references, unseen)
            if new.any():
                table.replaced[transform.columns[0]], lost = values.infer_objects(), lost | new
    return lost


def replace_in_terms(
    rows: Any, values: list[Any], lost: Any, transforms: tuple[Transform, ...], references: dict[str, str], unseen: str
) -> tuple[Any, list[Any]]:
    """Do the same for the values that other factors have made of the `rows`, and drop those that get no prediction."""
    lost, values = lost[rows], list(values)
    for k, transform in enumerate(transforms):
        if transform.levels is not None and not only_declares(transform):
            mended, new = _replaced(transform, values[k], references, unseen)
            if new.any():
                values[k], lost = with_parts(values[k], [mended]), lost | new
    kept = np.flatnonzero(~lost)
    return (rows[kept], [take(own, kept) for own in values]) if unseen == "nan" and lost.any() else (rows, values)
