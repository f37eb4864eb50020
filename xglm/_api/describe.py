"""Reads a fit into the plain records from which it is presented."""

from typing import Any

import numpy as np

from xglm._api.advice import advice_for
from xglm._api.inference import Inference
from xglm._errors import InputError, note
from xglm._execution.source import Task
from xglm._inference import per_row
from xglm._inputs.options import switch
from xglm._presentation.records import Estimates, Goodness, Heading, Labels, Outcome, RowFigures, WaldTests
from xglm._problem.solution import denominator_df, perfect_rows, scale_is_estimated
from xglm._status import Status

_RATIOS = {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}


def labels(fit: Inference) -> Labels:
    return fit._about.labels(fit._batch)


def wants_ratios(fit: Inference, exponentiate: Any) -> bool:
    link = fit._spec.model.link.name
    if switch("exponentiate", exponentiate) and link not in _RATIOS:
        note(f"Under the {link} link, the exponential of a coefficient is no odds or rate ratio.")
    return bool(exponentiate)


def _ratio_name(fit: Inference) -> str:
    model = fit._spec.model
    if model.link.name == "log" and (fit._spec.counts_successes or model.family.scale is None):
        return "risk ratio" if fit._spec.counts_successes else "mean ratio"
    return _RATIOS.get(model.link.name, "exp(coef)")


def heading(fit: Inference, ratios: bool) -> Heading:
    spec, about, formula = fit._spec, fit._about, fit._about.formula
    remarks = {
        "Firth's penalty": spec.firth,
        "lasso penalty" if spec.penalty.has_corners else "ridge penalty": about.penalised,
        about.held: about.constrained,
    }
    remarks["moderated scale"] = fit._estimates.moderated_scale is not None
    return Heading(
        family=spec.model.family.name,
        link=spec.model.link.name,
        remarks=tuple(remark for remark, holds in remarks.items() if holds),
        formula=None if formula is None else formula.text,
        terms={} if formula is None else formula.terms,
        success=None if formula is None else formula.success,
        by=about.by if formula else (),
        member=about.member,
        vectors=dict(about.layout.vectors),
        references={} if formula is None else formula.references,
        sandwich=about.sandwich,
        ratio=_ratio_name(fit) if ratios else None,
        drops_missing=spec.drop_missing,
        scale_estimated=scale_is_estimated(spec, fit._estimates),
        uses_t=denominator_df(spec, fit._estimates) is not None,
        theta_estimated=spec.estimate_alpha,
        restrictions=about.restrictions,
        lasso=spec.penalty.has_corners,
        advice=advice_for(spec, about.penalised),
    )


def outcome(fit: Inference) -> Outcome:
    return fit._host(
        Outcome(
            status=fit.status,
            n_iter=fit.n_iter,
            rows_in_use=fit._estimates.count,
            rows_dropped=None,
            rank=fit.rank,
            df_resid=fit.df_resid,
            deviance=fit.deviance,
            scale=fit.scale,
            theta=fit.theta,
            power=fit.power if fit._spec.model.estimates_power else None,
            perfect_rows=fit._run(Task(perfect_rows), fit._estimates),
            df_scale=fit._estimates.df_scale,
            pearson=_pearson(fit),
        )
    )._replace(rows_dropped=_rows_dropped(fit))


def _pearson(fit: Inference) -> Any:
    try:
        return fit._pearson
    except InputError:  # The rest of a batch's summary needs no rows.
        return None


def _rows_dropped(fit: Inference) -> Any:
    about = fit._about
    if not (fit._spec.drop_missing or any(map(about.layout.has, ("trials", "weights", "frequencies")))):
        return None
    try:
        sums = fit._host(fit._sums)
    except InputError:  # The rest of a batch's summary needs no rows.
        return None
    dropped = np.where(fit._host(fit.has(Status.INVALID_DATA)), np.nan, sums.rows_given - sums.rows_used)
    return np.nansum(dropped) + about.ungrouped if about.formula and about.by else dropped


def goodness(fit: Inference) -> Goodness:
    try:
        log_likelihood, aic = fit.log_likelihood, fit.aic
    except NotImplementedError:
        log_likelihood = aic = None
    adjusted = fit.adjusted_deviance if fit._spec.model.infinite_at_zero else None
    return fit._host(
        Goodness(null_deviance=fit.null_deviance, adjusted_deviance=adjusted, log_likelihood=log_likelihood, aic=aic)
    )


def estimates(fit: Inference, ratios: bool = False) -> Estimates:
    found = fit._host(
        Estimates(names=fit.names, coef=fit.coef, se=fit.se, estimable=fit.estimable, diverging=fit.diverging)
    )
    return found._replace(coef=_exponential(found.coef)) if ratios else found


def tests(fit: Inference, level: float, ratios: bool = False) -> WaldTests:
    found = fit._host(WaldTests(interval=fit._wald_interval(level), z_values=fit.z_values, p_values=fit.p_values))
    return found._replace(interval=_exponential(found.interval)) if ratios else found


def _exponential(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(values)


def rows(fit: Inference) -> RowFigures:
    kind = "deviance" if np.isfinite(fit._host(fit.deviance)) else "anscombe"
    return fit._host(
        RowFigures(
            kind=kind,
            linear_predictor=fit.linear_predictor,
            residuals=fit.residuals(kind),
            standardized=fit.residuals(kind, standardized=True),
            standardized_pearson=fit.residuals("pearson", standardized=True),
            leverage=fit.leverage,
            cooks_distance=fit.cooks_distance,
            frequencies=fit._per_row("plot", Task(per_row.frequencies)),
        )
    )
