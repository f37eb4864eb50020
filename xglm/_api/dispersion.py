"""`estimate_dispersion`: a theta for each gene, with strength borrowed from the others."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xglm._errors import InputError, note, warns_once
from xglm._execution.panels import by_panels, like_of, solution_bytes
from xglm._families.negative_binomial import NegativeBinomial
from xglm._genomics.adjusted_likelihood import curves_of
from xglm._genomics.candidates import has_holes
from xglm._genomics.shrinkage import Curves, shrink
from xglm._inference.null_tests import without_holes
from xglm._inputs.call import read_call
from xglm._inputs.diagnosis import bad_value, member
from xglm._inputs.doubts import about_offset
from xglm._inputs.options import Options
from xglm._inputs.sparse import dense_covariates
from xglm._inputs.stored import stored_on_host
from xglm._problem.spec import FIRST_ALPHA, Data, Spec
from xglm._status import Status
from xglm_backends import Array, named
from xglm_backends.trees import tree_map

_ENTRY_BYTES = 16  # For each count of a panel: its copy, and its weight.
_NO_REPLICATES = (
    "No gene has both counts and residual degrees of freedom, so nothing tells of theta. "
    "It needs replicates, or a design with fewer columns."
)


class Dispersion(NamedTuple):
    """Three thetas for each gene, each of shape (genes,). The variance of a count is μ + μ²/theta."""

    own: Array
    """From the gene's counts alone, by the Cox-Reid adjusted likelihood. It is infinite at the Poisson limit."""
    trend: Array
    """A smooth function of the gene's mean count."""
    theta: Array
    """`own` shrunk towards `trend`. Fit with it unless you go on to `moderated`."""


@warns_once
def estimate_dispersion(
    x: Any,
    y: Any,
    *,
    offset: Any = None,
    weights: Any = None,
    intercept: bool = Options.intercept,
    missing: str | None = None,
) -> Dispersion:
    """Estimate the negative binomial theta of many genes together, for a model with the log link.

    A gene with no counts, or no residual degrees of freedom, gets the trend's value. The results have no derivatives.

    Parameters
    ----------
    x
        The design of the full model, shape (samples, columns).
    y
        The counts, shape (genes, samples). It may be a frame, a SciPy sparse matrix or a Dask array.
    offset, weights, intercept
        As in `fit`: a weight divides the variance. The offset is usually the log of each sample's size factor.
    missing
        By default a missing count is left out of its gene, and any other missing value is an error. "drop" leaves
        out a row with any missing value, and "raise" refuses missing counts too.

    Examples
    --------
    >>> import numpy, xglm
    >>> counts = numpy.random.default_rng(0).negative_binomial(5, 0.05, (2000, 6))
    >>> dispersion = xglm.estimate_dispersion([0, 0, 0, 1, 1, 1], counts)
    >>> round(float(numpy.median(dispersion.theta)))
    5
    """
    options = Options(family=NegativeBinomial(1 / FIRST_ALPHA), link="log", intercept=intercept)
    options = options if missing is None else replace(options, missing=missing)
    given = {"x": dense_covariates(x), "y": stored_on_host("y", y), "weights": weights, "offset": offset}
    spec, data, layout = read_call(options, given, whole=False)  # Too few rows get an error of their own, below.
    backend, like = spec.backend, like_of(data)
    if backend.traced(data):
        raise InputError("estimate_dispersion pools the genes on the host, so it cannot run under jit, vmap or grad.")

    if _is_saturated(spec, data):
        raise InputError(_NO_REPLICATES)

    def of_panel(spec: Spec, panel: Data, _: Any) -> tuple[Curves, Any]:
        panel = backend.stop_gradient(tree_map(backend.unsharded, panel))
        return curves_of(spec, _without_missing_counts(spec, panel) if missing is None else panel)

    with backend.running(like), named("numpy").running(None):
        curves, status = by_panels(spec, data, of_panel, _ENTRY_BYTES, solution_bytes(spec, data), named("numpy"))
        for at in map(tuple, np.argwhere(status & int(Status.INVALID_DATA)).tolist()):
            one, place = member(spec, data, at)
            one = one._replace(y=np.where(np.isnan(one.y), 0, one.y)) if missing is None else one
            if bad := bad_value(spec, one, layout, place):  # Else the gene only has too few rows.
                raise InputError(bad)
        curves = tree_map(lambda a: a.reshape(status.size, *a.shape[status.ndim :]), curves)
        failed = np.count_nonzero(status & int(Status.NOT_CONVERGED))
        cause = about_offset(spec, data.offset) if failed else None
        if np.isnan(curves.own).all():
            why = f"No gene's fit converged: {cause or 'check the scale of the columns and of the offset'}."
            raise InputError(why if failed else _NO_REPLICATES)
        trend, alpha = shrink(curves)
        thetas = [
            1 / a.reshape(status.shape) for a in (np.where(np.isnan(curves.own), trend, curves.own), trend, alpha)
        ]
        found = Dispersion(*(backend.asarray(np.asarray(a, f"float{spec.bits}"), like) for a in thetas))
    if failed:
        why = f": {cause}" if cause else ""
        note(f"The fits of {failed:,} of {status.size:,} genes did not converge, so they get the trend{why}.")
    return tree_map(backend.expose, found)


def _without_missing_counts(spec: Spec, data: Data) -> Data:
    """Give them the weight 0."""
    if not has_holes(spec, data.y):
        return data
    holes = spec.xp.isnan(data.y)
    return data._replace(y=spec.xp.where(holes, 0.0, data.y), weights=without_holes(spec, data.weights, holes))


def _is_saturated(spec: Spec, data: Data) -> bool:
    """Whether it is plain from the design that no gene has residual degrees of freedom."""
    length, size = data.x.shape[-2], spec.coefficients(data)
    if size != length or math.prod(data.x.shape[:-2]) > 1:
        return size > length
    x = spec.backend.to_numpy(spec.floats(spec.backend.unsharded(data.x))).reshape(length, -1)
    design = np.c_[np.ones((length, int(spec.intercept))), x]
    return bool(np.isfinite(design).all() and np.linalg.matrix_rank(design) == length)
