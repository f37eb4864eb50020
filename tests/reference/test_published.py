"""Results printed by NAG and certified by NIST, and statsmodels on the data sets that it ships."""

import numpy as np
import pytest
import statsmodels.api as sm

import xglm
from cases import GAMMA, MODELS, RECIPROCAL, TABLE, TONSILS, model, sample, with_ones
from xglm_backends import reference


def test_binomial_example(xp):
    fit = xglm.fit(**xp.all(**TONSILS), family="binomial")
    xp.close(fit.coef, [-2.8682, -0.4264], atol=5e-5)
    xp.close(fit.se, [0.1217, 0.1598], atol=5e-5)
    xp.close(fit.deviance, 0.073539, atol=1e-6)
    xp.close(fit.fitted, [18.45, 30.10, 23.45], atol=5e-3)
    xp.close(fit.residuals(), [0.1296, -0.2070, 0.1178], atol=5e-5)
    xp.close(fit.leverage, [0.769, 0.422, 0.809], atol=5e-4)


def test_normal_example(eager):
    fit = xglm.fit(**eager.all(**RECIPROCAL), link="Reciprocal")
    eager.close(fit.coef, [-0.0239, 0.0638], atol=5e-5)
    eager.close(fit.se, [0.0028, 0.0026], atol=5e-5)
    eager.close(fit.residuals("response"), [-0.0387, 0.3613, 0.0320, -0.3221, -0.3878], atol=1e-4)


def test_rank_deficient_poisson_example(xp):
    fit = xglm.fit(**xp.all(**TABLE), family="poisson")
    xp.close(fit.rank, 7)
    xp.close(fit.df_resid, 8)
    xp.close(fit.coef, [2.5977, 1.2619, 1.2777, 0.0580, 1.0307, 0.2910, 0.9876, 0.4880, -0.1996], atol=5e-5)
    xp.close(fit.se, [0.0258, 0.0438, 0.0436, 0.0668, 0.0551, 0.0732, 0.0559, 0.0675, 0.0904], atol=5e-5)


def test_gamma_example(eager):
    fit = xglm.fit(**eager.all(**GAMMA), family="gamma")
    eager.close(fit.adjusted_deviance, 35.034, atol=5e-4)
    eager.close(fit.coef, [1.4408, -1.2865], atol=2e-4)  # NAG stops early.
    eager.close(fit.residuals("anscombe")[:3], [-1.3909, -1.9228, 0.5236], atol=2e-4)


@pytest.mark.parametrize("method", ["auto", "qr"])
def test_longley_has_ten_certified_digits(eager, method):
    data = sm.datasets.longley.load_pandas()
    fit = xglm.fit(eager(data.exog), eager(data.endog), method=method)
    eager.close(fit.coef[:2], [-3482258.63459582, 15.0618722713733], 1e-10)
    eager.close(fit.se[:2], [890420.383607373, 84.9149257747669], 1e-10)


def test_wampler_polynomial(eager):
    powers = np.arange(21.0)[:, None] ** np.arange(6)
    eager.close(xglm.fit(eager(powers[:, 1:]), eager(powers.sum(axis=1))).coef, np.ones(6), 1e-8)


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize("method", ["auto", "qr"])
def test_reference_agrees(eager, family, link, method):
    data = sample(family)
    fit, wanted = (
        xglm.fit(**eager.all(**data), **model(family, link), method=method),
        reference.fit(family=family, link=link, **data),
    )
    eager.close(fit.coef, wanted.coef, atol=1e-7 * wanted.se.min())
    for name in ("se", "deviance", "scale", "fitted", "leverage"):
        eager.close(getattr(fit, name), getattr(wanted, name), 1e-6)


SHIPPED = {
    "spector": ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
    "cpunish": ("poisson", None, sm.families.Poisson()),
    "scotland": ("gamma", None, sm.families.Gamma(sm.families.links.InversePower(), check_link=False)),
    "stackloss": ("gaussian", "log", sm.families.Gaussian(sm.families.links.Log())),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", SHIPPED)
def test_statsmodels_agrees(eager, name):
    family, link, theirs = SHIPPED[name]
    data = getattr(sm.datasets, name).load_pandas()
    x, y = data.exog.to_numpy(float), data.endog.to_numpy(float)
    fit, wanted = xglm.fit(eager(x), eager(y), family, link), sm.GLM(y, with_ones(x), theirs).fit(tol=1e-14)
    pairs = [
        (fit.coef, wanted.params),
        (fit.cov, wanted.cov_params()),
        (fit.null_deviance, wanted.null_deviance),
        (fit.predict(eager(x[:3])), wanted.fittedvalues[:3]),
        (fit.residuals("pearson"), wanted.resid_pearson),
        (fit.residuals("working"), wanted.resid_working),
        (fit.residuals("anscombe"), wanted.resid_anscombe_unscaled),
    ]
    if family in ("binomial", "poisson"):
        pairs += [(fit.log_likelihood, wanted.llf), (fit.aic, wanted.aic), (fit.bic, wanted.bic_llf)]
    for got, value in pairs:
        eager.close(got, value, 1e-5)
