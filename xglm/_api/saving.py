"""A fit as the header and the arrays of a file. The names in the file are a promise: see docs/format.md."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from xglm._api.inference import Inference
from xglm._errors import InputError
from xglm._families.links import Power
from xglm._families.power_families import Tweedie
from xglm._problem.spec import Spec
from xglm._storage import archive
from xglm._storage.values import tuple_to_json


class Entry(NamedTuple):
    """Where an array of the file belongs."""

    record: str
    field: str
    axes: str = ""  #: After the batch's: "p" for the coefficients, "k" for the columns of the basis, or a length.
    dtype: str = "float"  #: "df" is a float under ridge, and else whole.


_ARRAYS = {
    "coef": Entry("solution", "coef", "p"),
    "se": Entry("solution", "se", "p"),
    "deviance": Entry("solution", "deviance"),
    "scale": Entry("solution", "scale"),
    "status": Entry("estimates", "status", dtype="int32"),
    "n_iter": Entry("estimates", "n_iter", dtype="int32"),
    "rank": Entry("estimates", "rank", dtype="int32"),
    "count": Entry("estimates", "count", dtype="int32"),
    "df_resid": Entry("estimates", "df_resid", dtype="df"),
    "df_scale": Entry("estimates", "df_scale", dtype="df"),
    "centre": Entry("estimates", "center", "p"),
    "centred_coef": Entry("estimates", "coef", "p"),
    "basis": Entry("estimates", "root_and_null", "pk"),
    "undetermined": Entry("estimates", "unknown", "k", "bool"),
    "aliased": Entry("estimates", "aliased", "k", "bool"),
    "column_norms": Entry("estimates", "lengths", "p"),
    "null_rounding": Entry("estimates", "noise"),
    "sandwich": Entry("estimates", "meat", "pp"),
    "unmeasured": Entry("estimates", "unmeasured", "pp"),
    "robust_df": Entry("estimates", "robust_df"),
    "diverging": Entry("estimates", "diverging", "p", "bool"),
    "direction": Entry("estimates", "direction", "p"),
    "distance": Entry("estimates", "distance"),
    "finite_deviance": Entry("estimates", "deviance"),
    "has_zeros": Entry("estimates", "infinite", dtype="bool"),
    "pearson": Entry("estimates", "pearson"),
    "moderated_scale": Entry("estimates", "moderated_scale"),
    "moderated_df": Entry("estimates", "moderated_df"),
    "alpha": Entry("estimates", "alpha"),
    "alpha_information": Entry("estimates", "alpha_information"),
    "null_deviance": Entry("kept", "null_deviance"),
    "log_likelihood": Entry("kept", "log_likelihood"),
    "pearson_at_known_scale": Entry("kept", "pearson"),
    "deviance_adjustment": Entry("sums", "adjustment"),
    "response_sums": Entry("sums", "moments", "3"),
    "offset_sums": Entry("sums", "offsets", "3"),
    "rows_given": Entry("sums", "rows_given", dtype="int32"),
    "rows_used": Entry("sums", "rows_used", dtype="int32"),
}


def arrays_in(spec: Spec, header: dict[str, Any]) -> dict[str, tuple[Entry, tuple[int, ...], str]]:
    """Those that such a file has, each with its shape and dtype."""
    has = {
        "centre": spec.intercept,
        "sandwich": header["sandwich"] is not None,
        "direction": spec.can_separate,
        "distance": spec.can_separate,
        "has_zeros": spec.model.infinite_at_zero,
        "deviance_adjustment": spec.model.infinite_at_zero,
        "pearson": spec.scale is None,
        "moderated_scale": header.get("moderated", False),
        "moderated_df": header.get("moderated", False),
        "unmeasured": header.get("has_unmeasured", False),
        "robust_df": header.get("small_sample", False),
        "pearson_at_known_scale": header.get("has_pearson", False),
        "alpha": header["family"] == "negative_binomial" or spec.model.estimates_power,
        "alpha_information": spec.estimate_alpha,
        "log_likelihood": header["has_likelihood"],
    }
    sizes = {"p": len(header["names"]), "k": header.get("basis_width", len(header["names"])), "3": 3}
    dtypes = {"float": header["dtype"], "df": header["dtype"] if header["ridge"] else "int32"}
    return {
        name: (entry, (*header["batch"], *(sizes[axis] for axis in entry.axes)), dtypes.get(entry.dtype, entry.dtype))
        for name, entry in _ARRAYS.items()
        if has.get(name, True)
    }


def save(fit: Inference, path: Any) -> None:
    if fit._spec.backend.traced(fit._solution):
        raise InputError("A fit cannot be saved inside jit, vmap or grad. Return it, and save it then.")
    spec, header, target = fit._spec, _header(fit), archive.writable_target(path)
    kept = {"null_deviance": fit.null_deviance, "pearson": fit._pearson}
    with suppress(NotImplementedError):
        kept["log_likelihood"] = fit.log_likelihood
    header["has_likelihood"] = "log_likelihood" in kept
    header["has_pearson"] = kept["pearson"] is not None
    records = {
        "solution": fit._solution._asdict(),
        "estimates": fit._estimates._asdict(),
        "sums": fit._sums._asdict(),
        "kept": kept,
    }
    arrays = {
        name: np.broadcast_to(np.asarray(fit._host(records[entry.record][entry.field]), dtype), shape)
        for name, (entry, shape, dtype) in arrays_in(spec, header).items()
    }
    archive.write(target, header, arrays)


def _header(fit: Inference) -> dict[str, Any]:
    spec, about, layout = fit._spec, fit._about, fit._about.layout
    family, link = spec.model.family, spec.model.link
    if not spec.model.built_in:
        raise InputError(
            f"A family or link of your own is code, so this fit ({family.name}, {link.name}) cannot be saved. "
            "Keep its coef and cov, or to_frame()."
        )
    return {
        "batch": list(fit._batch),
        "names": list(fit.names),
        "dtype": f"float{spec.bits}",
        "family": "tweedie" if type(family) is Tweedie else family.name,
        "power": family.power if type(family) is Tweedie else None,
        "link": "power" if isinstance(link, Power) else link.name,
        "exponent": link.exponent if isinstance(link, Power) else None,
        "intercept": spec.intercept,
        "known_scale": spec.scale if fit._estimates.known_scale is None else _known_scale(fit),
        "theta_estimated": spec.estimate_alpha,
        "firth": spec.firth,
        "ridge": about.penalised,
        "constrained": about.constrained,
        "sandwich": about.sandwich,
        "sparse": spec.sparse,
        "drop_missing": spec.drop_missing,
        "missing_code": None if spec.missing_code is None else repr(spec.missing_code),
        "x_width": layout.width,
        "x_columns": tuple_to_json(layout.columns),
        "x_labels": tuple_to_json(layout.labels),
        "scan": layout.scan,
        "row_vectors": dict(layout.vectors),
        "frames": layout.frames,
        "by": list(about.by),
        "groups": tuple_to_json(about.groups),
        "ungrouped_rows": about.ungrouped,
        "member": about.member,
        "formula": None if about.formula is None else about.formula.record(),
    } | _additions(fit)


def _additions(fit: Inference) -> dict[str, Any]:
    """Return what the fit needs of the later versions of the format, and the oldest version that has it all."""
    estimates = fit._estimates
    of_versions: dict[int, dict[str, Any]] = {
        2: {"moderated": estimates.moderated_scale is not None},
        3: {
            "restrictions": fit._about.restrictions,
            "small_sample": estimates.robust_df is not None,
            "has_unmeasured": estimates.unmeasured is not None and bool(fit._host(estimates.unmeasured).any()),
            "power_estimated": fit._spec.model.estimates_power,
            "lasso": fit._spec.penalty.has_corners,
            "basis_width": estimates.unknown.shape[-1] * fit._spec.penalty.has_corners,
        },
    }
    needed = {version: keys for version, keys in of_versions.items() if any(keys.values())}
    return {"version": max(needed, default=1)} | {
        key: own for keys in needed.values() for key, own in keys.items() if own
    }


def _known_scale(fit: Inference) -> float:
    return float(np.ravel(fit._host(fit._estimates.known_scale))[0])
