"""Checks the arguments that only `fit_path` has."""

from numbers import Integral
from typing import Any

import numpy as np

from xglm._errors import InputError
from xglm._inputs.arrays import host_array
from xglm._inputs.clusters import read_groups
from xglm._inputs.options import generator
from xglm._inputs.shapes import batch_shape, with_axes
from xglm._problem.spec import Data, Spec
from xglm_backends import Array, backend_of, is_array


def _on_host(name: str, given: Any) -> Any:
    return np.asarray(backend_of(given).to_numpy(given) if is_array(given) else host_array(name, given), float)


def read_penalties(spec: Spec, given: Any, data: Data) -> Array:
    """Return them with the batch's axes."""
    penalties = np.atleast_1d(_on_host("penalties", given))
    if penalties.size == 0 or not np.all(np.isfinite(penalties) & (penalties >= 0)):
        raise InputError(f"penalties is {given!r:.80}, but needs one or more numbers that are finite and not negative.")
    if not penalties.all() and spec.coefficients(data) > data.y.shape[-1]:
        raise InputError("penalties has a 0, but with more coefficients than rows every penalty must be above 0.")
    if np.any(np.diff(penalties) > 0):
        raise InputError("penalties must fall, since each fit starts from the one before. Put the strongest first.")
    if batch_shape({"the data": data.batch, "penalties": penalties.shape[:-1]}) != data.batch:
        raise InputError(f"penalties has shape {penalties.shape}, which has more paths than the batch, {data.batch}.")
    return with_axes(spec.backend.asarray(penalties.astype(f"float{spec.bits}"), data.y), len(data.batch) + 1)


def check_factors(given: Any) -> None:
    if isinstance(given, dict):
        raise InputError("penalty_factors is a dict, but needs one number for each column, as a list or a Series.")
    factors = np.atleast_1d(_on_host("penalty_factors", given))
    if not (np.all(np.isfinite(factors) & (factors >= 0)) and np.all(np.any(factors > 0, axis=-1))):
        raise InputError("penalty_factors must be finite and not negative, and at least one must be above 0.")


def read_folds(spec: Spec, folds: Any, seed: Any, data: Data, rows: Any) -> Array:
    """Return which rows each fold holds out, with shape (folds, n). `rows` is the fit's index, if it has one."""
    length = data.y.shape[-1]
    if isinstance(folds, Integral):
        if isinstance(folds, bool) or not 2 <= int(folds) <= length:
            raise InputError(f"folds is {folds}, but must be from 2 to the number of rows, {length:,}.")
        codes = generator(seed).permutation(length) % int(folds)
    else:
        labels, missing = read_groups(spec, folds, rows, data.y, "folds")
        if tuple(labels.shape) == (length,) and np.any(missing):
            raise InputError(f"folds has a missing label in row {np.flatnonzero(missing)[0]}. Give every row a fold.")
        if tuple(labels.shape) != (length,):
            raise InputError(
                f"folds must be a whole number, or give each of the {length:,} rows the label of its fold."
            )
        codes = np.unique(spec.backend.to_numpy(labels), return_inverse=True)[1]
        if codes.max() == 0:
            raise InputError("folds puts every row in the same fold, but cross-validation needs two or more.")
    return spec.backend.asarray(codes == np.arange(codes.max() + 1)[:, None], data.y)
