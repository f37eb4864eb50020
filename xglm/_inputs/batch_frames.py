"""Frames with a row for each fit, such as genes by samples."""

from typing import Any, NamedTuple

import numpy as np

from xglm._errors import InputError, note
from xglm._inputs.arrays import columns_array, is_table, library_of
from xglm._inputs.labels import counts_from_zero, is_pandas, is_shuffled


class Members(NamedTuple):
    """The labels of the fits along the last batch axis."""

    name: str
    labels: tuple[Any, ...]


def from_frames(given: dict[str, Any], theta: Any = None) -> tuple[dict[str, Any], Members | None]:
    """The arguments with arrays in the place of such frames, and the labels of their rows."""
    frames = {
        name: v for name, v in given.items() if name != "x" and is_table(v) and getattr(v, "shape", (0, 0))[1] > 1
    }
    if not frames:
        return given, None
    shape = np.shape(given["x"])
    length = shape[-2] if len(shape) > 1 else shape[0] if shape else 0
    others = {name: v.index for name, v in given.items() if name not in frames and is_pandas(v) and len(v) == length}
    rows = {f"the index of {name}": index for name, index in others.items()}
    fits = {"the index of theta": theta.index} if is_pandas(theta) else {}
    for name, frame in frames.items():
        _check_orientation(name, frame, length, next(iter(others.values()), None))
        if is_pandas(frame):
            rows[f"the columns of {name}"], fits[f"the index of {name}"] = frame.columns, frame.index
    samples = _agreed(rows)
    for name, frame in frames.items():
        if samples is not None and list(frame.columns) != list(samples) and set(frame.columns) == set(samples):
            note(f"The columns of {name} have the rows' labels in another order, but go by position. Reorder them.")
    index = _agreed(fits)
    members = None if index is None else Members(name=str(index.name or "fit"), labels=tuple(index.tolist()))
    return given | {name: _numbers(name, frame) for name, frame in frames.items()}, members


def _check_orientation(name: str, frame: Any, length: int, rows: Any) -> None:
    height, width = frame.shape
    if height != length:
        return
    if width != length:
        turned = f"{name}.T" if library_of(frame) == "pandas" else f"{name}.to_numpy().T"
        pair = " For successes and failures, pass the first as y and their sum as trials." * (
            width == 2 and name == "y"
        )
        raise InputError(
            f"{name} is a frame with {width} columns, but a batch needs one row for each fit. "
            f"Transpose it: pass {turned}.{pair}"
        )
    if rows is None or not is_pandas(frame) or not frame.columns.equals(rows) or frame.index.equals(rows):
        raise InputError(
            f"{name} is a square frame, so it is not clear where its fits are. If each row is one, pass "
            f"{name}.to_numpy(). Transpose that if each column is."
        )


def _agreed(indexes: dict[str, Any]) -> Any:
    """The labels that they all have, in one order. Those that only count from 0 go by position."""
    labelled = [(what, index) for what, index in indexes.items() if not counts_from_zero(index)]
    for what, index in labelled[1:]:
        first, expected = labelled[0]
        if len(index) == len(expected) and index.tolist() != expected.tolist():
            at = next(i for i, (a, b) in enumerate(zip(expected, index, strict=True)) if a != b)
            raise InputError(
                f"Position {at} is labelled {expected[at]!r} in {first}, but {index[at]!r} in {what}. "
                "Align them, or use to_numpy() to pair them by position."
            )
    if labelled and is_shuffled(labelled[0][1]):
        for what in (what for what, index in indexes.items() if counts_from_zero(index)):
            note(
                f"The labels 0, 1, 2… are in order in {what} but not in {labelled[0][0]}, and the two are paired by "
                "position. If they are to go by label, use sort_index(); if not, pass the batch's to_numpy()."
            )
    return labelled[-1][1] if labelled else None


def _numbers(name: str, frame: Any) -> Any:
    plain = is_pandas(frame) and all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in frame.dtypes)
    return frame.to_numpy() if plain else columns_array(name, frame)
