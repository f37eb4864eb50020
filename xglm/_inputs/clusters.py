"""Reads the cluster labels of a robust covariance."""

from typing import Any

import numpy as np

from xglm._errors import InputError, note
from xglm._inputs.arrays import EXACT_IN_FLOAT64, gather, library_of
from xglm._inputs.labels import for_rows
from xglm._inputs.untidy import about_labels
from xglm._problem.spec import Spec
from xglm._turns import one_at_a_time
from xglm_backends import Array, is_array


@one_at_a_time
def read_groups(spec: Spec, groups: Any, rows: Any, like: Array, name: str = "groups") -> tuple[Array, Any]:
    """Cluster labels of any kind as numbers, and on the host, which are missing. `rows` is the fit's index."""
    xp, backend = spec.xp, spec.backend
    if is_array(groups) and library_of(groups) != "numpy":
        array = gather({name: groups}, like)[2][name]
        with backend.reading(like):
            if not xp.isdtype(array.dtype, "real floating") or backend.traced(array):
                return xp.astype(array, xp.int32) if array.dtype == xp.bool else array, False
            return array, backend.to_numpy(xp.isnan(array))
    try:
        codes, labels = _coded(for_rows(name, groups, rows))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one label for each row, such as text or a number: {error}") from None
    return as_clusters(spec, name, codes, labels, like)


def as_clusters(spec: Spec, title: str, codes: Any, labels: list[Any], like: Array) -> tuple[Array, Any]:
    """Likewise from each row's place among the distinct `labels`, which is −1 where it has none."""
    note(*about_labels(title, labels, "cluster"))
    return spec.backend.asarray(codes.astype(np.int32), like), codes < 0


def _coded(groups: Any) -> tuple[Any, list[Any]]:
    values, masked = np.asarray(groups), np.ma.getmask(groups) if isinstance(groups, np.ma.MaskedArray) else False
    # NumPy makes the items of a list alike: NaN among text becomes "nan", and integers beside it become floats.
    long = values.dtype.kind == "f" and np.any(np.abs(values, dtype=float) >= EXACT_IN_FLOAT64)
    if not isinstance(groups, np.ndarray) and (long or values.dtype.kind in "US"):
        values = np.array(groups.to_list() if hasattr(groups, "to_list") else groups, dtype=object)
    if values.dtype.kind in "iu" and values.size and 0 <= values.min() <= values.max() < values.size:
        return np.where(masked, -1, values.astype(np.int32)), []  # They are codes already, which saves a sort.
    if values.dtype.kind in "fiub":
        return np.where(np.isnan(values) | masked, -1, np.unique(values, return_inverse=True)[1]), []
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(label, len(places)) for label in values.ravel().tolist()], dtype=int)
    codes = codes.reshape(values.shape)
    missing = np.array([_is_missing(label) for label in places], dtype=bool)[codes] | masked
    labels = list(places)
    return np.where(missing, -1, codes), [labels[code] for code in np.unique(codes[~missing])]


def _is_missing(label: Any) -> bool:
    return label is None or label is np.ma.masked or type(label).__name__ == "NAType" or bool(label != label)
