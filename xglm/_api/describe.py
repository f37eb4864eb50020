"""Reads a fit into the plain records from which it is presented."""

import numpy as np

from xglm._api.inference import Inference
from xglm._inference import per_row
from xglm._presentation.records import Estimates, Goodness, Heading, Labels, Outcome, RowFigures, WaldTests
from xglm._scheduling.source import Task


def labels(fit: Inference) -> Labels:
    about = fit._about
    return Labels(batch=fit._batch, by=about.by, groups=about.groups, library=about.layout.frames)


def heading(fit: Inference) -> Heading:
    spec, about, formula = fit._spec, fit._about, fit._about.formula
    remarks = {"Firth's penalty": spec.firth, "ridge penalty": about.penalised, "constrained": about.constrained}
    return Heading(
        family=spec.model.family.name,
        link=spec.model.link.name,
        remarks=tuple(remark for remark, holds in remarks.items() if holds),
        formula=None if formula is None else formula.text,
        terms={} if formula is None else formula.terms,
        success=None if formula is None else formula.success,
        by=about.by if formula else None,
        scale_estimated=spec.scale is None,
        theta_estimated=spec.estimate_alpha,
    )


def outcome(fit: Inference) -> Outcome:
    return fit._host(
        Outcome(
            status=fit.status,
            n_iter=fit.n_iter,
            rows_in_use=fit._core.count,
            rank=fit.rank,
            df_resid=fit.df_resid,
            deviance=fit.deviance,
            scale=fit.scale,
            theta=fit.theta,
        )
    )


def goodness(fit: Inference) -> Goodness:
    try:
        log_likelihood, aic = fit.log_likelihood, fit.aic
    except NotImplementedError:
        log_likelihood = aic = None
    adjusted = fit.adjusted_deviance if fit._spec.model.infinite_at_zero else None
    return fit._host(
        Goodness(null_deviance=fit.null_deviance, adjusted_deviance=adjusted, log_likelihood=log_likelihood, aic=aic)
    )


def estimates(fit: Inference) -> Estimates:
    return fit._host(
        Estimates(names=fit.names, coef=fit.coef, se=fit.se, estimable=fit.estimable, diverging=fit.diverging)
    )


def tests(fit: Inference, level: float) -> WaldTests:
    return fit._host(WaldTests(interval=fit.conf_int(level), z_values=fit.z_values, p_values=fit.p_values))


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
            in_use=fit._per_row("plot", Task(per_row.in_use)),
        )
    )
