"""`load`: a fit from the file that `Fit.save` wrote."""

import os
from collections import defaultdict
from dataclasses import replace
from typing import Any

from xglm._api.about import About, Formula
from xglm._api.fit import Fit, make_fit
from xglm._api.saving import arrays_in
from xglm._errors import optional
from xglm._families.links import Power
from xglm._families.negative_binomial import NegativeBinomial
from xglm._families.power_families import Tweedie
from xglm._inference.likelihood import Kept, ResponseSums
from xglm._inputs.call import Layout
from xglm._inputs.options import Options, one_of, switch
from xglm._problem.solution import Estimates, Solution
from xglm._problem.spec import Spec
from xglm._storage.archive import Refusal, expect, expect_all, reading
from xglm._storage.values import tuple_from_json
from xglm_backends import named

_NONE = type(None)


def load(path: str | os.PathLike[str], trust_formula: bool = False) -> Fit:
    """Read a fit that `Fit.save` wrote. It is what `without_data()` would give, in NumPy arrays.

    Parameters
    ----------
    path
        The file.
    trust_formula
        A formula is Python code, and predicting runs it. So a file that has one loads only if this is True.

    Raises
    ------
    InputError
        For a file that is cut short, damaged, foreign, of a newer format, or has a formula that is not trusted.

    Examples
    --------
    >>> import tempfile, xglm
    >>> fit = xglm.fit([0, 0, 1, 1], [1, 3, 7, 9], "poisson")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/counts.xglm")
    ...     loaded = xglm.load(f"{folder}/counts.xglm")
    >>> loaded.predict([0, 1]).round(6)
    array([2., 8.])
    """
    trusted = switch("trust_formula", trust_formula)
    with reading(path) as archive:
        header, spec = archive.header, _spec(archive.header)
        about, records = _about(header, spec, trusted), defaultdict[str, dict[str, Any]](dict)
        for name, (entry, shape, dtype) in arrays_in(spec, header).items():
            records[entry.record][entry.field] = archive.array(name, shape, dtype)
    solution = Solution(
        estimates=Estimates(**dict.fromkeys(Estimates._fields) | records["estimates"]), **records["solution"]
    )
    records["sums"].setdefault("adjustment")
    sums = ResponseSums(failures=None, likelihood=(), **records["sums"])
    return make_fit(spec, about, solution, None, Kept(sums=sums, **records["kept"]))


def _spec(header: dict[str, Any]) -> Spec:
    family, link = expect(header["family"], str), expect(header["link"], str)
    if family == "tweedie" and not header.get("power_estimated"):
        family = Tweedie(header["power"])
    elif family == "negative_binomial" and not header["theta_estimated"]:
        family = NegativeBinomial(1.0)  # Each fit's own theta is among the arrays.
    options = Options(
        family=family,
        link=Power(header["exponent"]) if link == "power" else link,
        intercept=header["intercept"],
        scale="pearson" if header["known_scale"] is None else header["known_scale"],
        firth=header["firth"],
        ridge=1.0 if header["ridge"] is True else None,  # Its strengths were not kept.
        lasso=1.0 if header.get("lasso") is True else None,
        missing="drop" if header["drop_missing"] else "raise",
        missing_code=None if header["missing_code"] is None else float(header["missing_code"]),
        engine="arrays",
        estimates_power=True,
    )
    spec = options.spec(named("numpy"), {"float32": 32, "float64": 64}[header["dtype"]])
    return replace(spec, backend=named("sparse")) if header["sparse"] else spec


def _about(header: dict[str, Any], spec: Spec, trusted: bool) -> About:
    layout = Layout(
        width=expect(header["x_width"], int),
        columns=None if header["x_columns"] is None else expect_all(header["x_columns"], int),
        labels=tuple_from_json(header["x_labels"]),
        scan=expect(header["scan"], bool),
        frames=one_of("frames", header["frames"], ("pandas", "polars")),
        vectors=tuple((name, expect(source, str)) for name, source in header["row_vectors"].items()),
    )
    if (layout.columns is None and layout.width > len(header["names"])) or list(layout.names(spec.intercept)) != header[
        "names"
    ]:
        raise ValueError("its columns and its names disagree")
    batch = expect_all(header["batch"], int)
    by = expect_all(header["by"], str)
    groups = tuple_from_json(header["groups"])
    if (
        0 in batch
        or not header["names"]
        or bool(by) != bool(groups)
        or (groups is not None and batch != (len(groups),))
    ):
        raise ValueError("its batch is empty, or does not suit its groups")
    return About(
        layout=layout,
        penalised=expect(header["ridge"], bool),
        constrained=expect(header["constrained"], bool),
        restrictions=expect(header.get("restrictions", 0), int),
        formula=None if header["formula"] is None else _formula(header["formula"], layout, trusted),
        by=by,
        groups=groups,
        ungrouped=expect(header["ungrouped_rows"], int),
        member=expect(header["member"], str, _NONE),
        sandwich=expect(header["sandwich"], str, _NONE),
    )


def _formula(record: dict[str, Any], layout: Layout, trusted: bool) -> Formula:
    if not trusted:
        raise Refusal(
            "This fit has a formula, which is Python code that predicting would run. If you trust whoever could have "
            "written the file, pass trust_formula=True."
        )
    for library in ("formulaic", "narwhals"):
        optional(library, "formula")
    from xglm._formulas.formula import Learnt
    from xglm._formulas.records import formula_fields

    return Learnt(labels=layout.labels or (), **formula_fields(record))
