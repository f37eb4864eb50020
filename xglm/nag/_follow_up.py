"""The routines that start from a fit's printed outputs. They hold no `Fit`, only `b`, `cov` and `v`."""

from typing import Any, NamedTuple

import numpy as np

from xglm._execution.source import Task
from xglm._inference import estimable, wald
from xglm._inputs.options import Options, switch
from xglm._linalg.dependence import orthonormal
from xglm._problem.solution import Estimates
from xglm._problem.spec import Data, Spec
from xglm.nag._arguments import array, letter, link_of, not_negative, pack, refuse, scalar, selected, unpack, weights
from xglm.nag._codes import NagError, coded
from xglm.nag._fits import OFFSET_COLUMN
from xglm_backends.registry import named
from xglm_backends.trees import tree_map

_PRINTED = 1e-3  # What printing `v` to four decimals and reading it back can do to its products.
_NULL_ROUNDING = 1e-12  # Of the entries of a null vector.
_ERRORS = {"N": ("gaussian", "I"), "B": ("binomial", "G"), "P": ("poisson", "L"), "G": ("gamma", "R")}


class ConstrainResult(NamedTuple):
    b: Any
    se: Any
    cov: Any


class EstfuncResult(NamedTuple):
    est: bool
    stat: float
    sestat: float
    z: float


class PredictResult(NamedTuple):
    eta: Any
    seeta: Any
    pred: Any
    sepred: Any


def _p_star(v: Any, size: int) -> Any:
    v, first = array("v", v, None, None, finite=False), OFFSET_COLUMN + 1
    if len(v) < size or v.shape[1] < size + first:
        raise NagError(
            "NE_2_INT_ARG_LT",
            f"v has shape {v.shape}, but needs at least {size} rows and {size + first} columns.",
        )
    return array("v", v[:size, first : first + size], size, size)


def _spec(family: str = "gaussian", link: Any = None, intercept: bool = False, scale: float = 1.0) -> Spec:
    return Options(family=family, link=link, intercept=intercept, scale=scale).spec(named("numpy"), 64)


def _estimates(b: Any, root: Any, null: Any) -> Estimates:
    """A fit as the rest of xglm holds it, from a root of its unscaled covariance and its null space, in columns."""
    size, rank, zero, whole = b.size, root.shape[1], np.zeros(1), np.zeros(1, np.int32)
    aliased = np.arange(size)[None, :] >= rank
    return Estimates(
        coef=b[None, :],
        root_and_null=np.hstack([root, null])[None, ...],
        unknown=aliased,
        aliased=aliased,
        center=None,
        lengths=np.ones((1, size)),
        noise=zero + _NULL_ROUNDING,
        deviance=zero,
        infinite=None,
        pearson=None,
        alpha=None,
        alpha_information=None,
        rank=whole + rank,
        count=whole,
        df_resid=whole,
        df_scale=whole,
        n_iter=whole,
        status=whole,
        diverging=np.zeros_like(aliased),
        direction=None,
        distance=None,
    )


def _root(cov: Any) -> Any:
    """A root of a covariance that may be singular. Scaling it first keeps the digits of small variances."""
    variances = np.diag(cov)
    not_negative("NE_BAD_PARAM", "the diagonal of cov", variances)
    se = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(cov / se / se[:, None])
    return np.sqrt(variances)[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _ends_in_null_space(v: Any, star: Any, number: int) -> bool:
    """Whether the null space has `number` dimensions. P* ends in an orthonormal basis of it, but does not mark it."""
    lengths = np.linalg.norm(star, axis=1)
    cosines = star @ star[-number:].T / np.where(lengths > 0, lengths, 1)[:, None]
    if not np.allclose(cosines, np.eye(len(star))[:, -number:], atol=_PRINTED) or np.any(
        abs(lengths[-number:] - 1) > _PRINTED
    ):
        return False
    # A singular value of 1 looks the same as a null vector. The leverages tell, since they add up to the rank;
    # to less if some rows separate, or have been cut off.
    leverages, rank = np.asarray(v, dtype=float)[:, OFFSET_COLUMN - 1], len(star) - number
    total = leverages[(leverages > 0) & (leverages <= 1 + _PRINTED)].sum()
    more = abs(lengths[rank - 1] - 1) <= _PRINTED and len(leverages) > len(star) and total < rank - 0.5
    return total < rank + 0.5 and not more


@coded("NE_BAD_PARAM")
def glm_constrain(v: Any, c: Any, b: Any, s: float) -> ConstrainResult:
    """Impose cᵀβ = 0, with one constraint in each column of `c`, on any solution `b`. Returns (b, se, cov).

    `s` is the scale.

    Examples
    --------
    >>> from xglm import nag
    >>> x = [[1, 0], [1, 0], [0, 1], [0, 1]]  # both dummies, beside the intercept
    >>> dev, idf, b, irank, se, cov, v = nag.glm_poisson(x, [1, 1], [1, 3, 7, 9])
    >>> nag.glm_constrain(v, [[0], [1], [1]], b, 1.0).b.round(4)
    array([ 1.3863, -0.6931,  0.6931])
    """
    b = array("b", b, None)
    refuse("NE_INT_ARG_LT", "ip", b.size, b.size < 1, "b needs at least 1 entry")
    c = array("c", c, b.size, None)
    number = c.shape[1]
    refuse("NE_INT_ARG_LE", "nclin", number, number < 1, "c needs at least 1 column")
    refuse(
        "NE_2_INT_ARG_GE", "nclin", number, number >= b.size, f"c needs fewer columns than the {b.size} coefficients"
    )
    s = scalar("NE_REAL_ARG_LE", "s", s)
    refuse("NE_REAL_ARG_LE", "s", s, s <= 0, "must be positive")
    star, spec = _p_star(v, b.size), _spec(scale=s)
    if _ends_in_null_space(v, star, number):
        null = orthonormal(star[None, -number:].mT, spec.backend)[0][0]  # Again, in case it has been rounded.
        solution = Task(estimable.constrain).run(spec, 1, _estimates(b, star[:-number].T, null), c.T[None, ...])
        if solution.estimates.status[0] == 0:
            cov = Task(wald.covariance).run(spec, 1, solution)
            return ConstrainResult(b=solution.coef[0], se=solution.se[0], cov=pack(cov[0]))
    raise NagError(
        "NE_MAT_NOT_FULL_RANK",
        "c does not identify the model. It needs ip − irank columns, with no estimable combination.",
    )


@coded("NE_BAD_PARAM")
def glm_estfunc(irank: int, b: Any, cov: Any, v: Any, f: Any, tol: float = 0.0) -> EstfuncResult:
    """Estimate f·β. Returns (est, stat, sestat, z), with NaN for the last three if it is not estimable.

    Examples
    --------
    >>> from xglm import nag
    >>> x = [[1, 0], [1, 0], [0, 1], [0, 1]]  # both dummies, beside the intercept
    >>> dev, idf, b, irank, se, cov, v = nag.glm_poisson(x, [1, 1], [1, 3, 7, 9])
    >>> round(float(nag.glm_estfunc(irank, b, cov, v, [0, 1, -1]).stat), 4)
    -1.3863
    """
    b, irank = array("b", b, None), int(scalar("NE_BAD_PARAM", "irank", irank, whole=True))
    f, cov, tol = array("f", f, b.size), unpack(cov, b.size), scalar("NE_BAD_PARAM", "tol", tol)
    refuse("NE_INT_ARG_LT", "irank", irank, irank < 1, "must be at least 1")
    refuse("NE_2_INT_ARG_LT", "irank", irank, irank > b.size, f"must not be more than the {b.size} coefficients")
    spec, null, functions = _spec(), _p_star(v, b.size)[irank:].T, f[None, None, :]
    root = _root(cov)
    if tol > 0:
        good = np.all(np.abs(f @ null) <= tol)
    else:
        good = Task(estimable.is_estimable).run(spec, 1, _estimates(b, root[:, :irank], null), functions).item()
    if not good:
        return EstfuncResult(est=False, stat=np.nan, sestat=np.nan, z=np.nan)
    found = Task(wald.estimate, (False,)).run(spec, 1, _estimates(b, root, null[:, :0]), functions, None)
    se = found.se.item()
    return EstfuncResult(est=True, stat=found.value.item(), sestat=se, z=found.z_value.item() if se else np.nan)


@coded("NE_BAD_PARAM")
def glm_predict(
    errfn: str,
    x: Any,
    isx: Any,
    b: Any,
    cov: Any,
    vfobs: bool,
    link: str | None = None,
    mean: str = "M",
    t: Any = None,
    off: Any = None,
    wt: Any = None,
    s: float = 0.0,
    a: float = 0.0,
) -> PredictResult:
    """Predict for errors 'N', 'B', 'P' or 'G'. Returns (eta, seeta, pred, sepred).

    With `vfobs`, `sepred` includes the variance of a future observation.

    Examples
    --------
    >>> from xglm import nag
    >>> fit = nag.glm_poisson([[0], [0], [1], [1]], [1], [1, 3, 7, 9])
    >>> nag.glm_predict("P", [[1]], [1], fit.b, fit.cov, False).pred.round(4)
    array([8.])
    """
    family, usual = letter("errfn", errfn, _ERRORS)
    chosen, b = link_of(family, usual if link is None else link, a), array("b", b, None)
    x, intercept = selected(x, isx, mean, 1)
    n, size = len(x), x.shape[1] + intercept
    if b.size != size:
        raise NagError("NE_IP_INCOMP_SX", f"b has {b.size} entries, but isx and mean choose {size} coefficients.")
    trials = array("t", t, n) if family == "binomial" and t is not None else None
    not_negative("NE_REAL_ARG_LT", "t", trials)
    future = switch("vfobs", vfobs)
    scale = scalar("NE_REAL_ARG_LE", "s", s) if future and family in ("gaussian", "gamma") else 1.0
    refuse("NE_REAL_ARG_LE", "s", scale, scale <= 0, "the variance of a future observation needs the scale")

    offset, root = None if off is None else array("off", off, n), _root(unpack(cov, size)) / scale**0.5
    rows = Data(x=x, y=np.zeros(n), trials=trials, weights=weights(wt, n), offset=offset)
    arrays = tree_map(lambda values: values[None, ...], rows), _estimates(b, root, root[:, :0])
    found = Task(wald.prediction, (future, 0.95)).run(_spec(family, chosen, intercept, scale), 1, *arrays)
    return PredictResult(eta=found.eta[0], seeta=found.eta_se[0], pred=found.mean[0], sepred=found.mean_se[0])
