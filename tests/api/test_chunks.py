import pickle
import weakref

import numpy as np
import pytest
from scipy.special import xlogy

import xglm
from cases import MODELS, SUM_TO_ZERO, TABLE, model, sample


def split(data, edges, convert=np.asarray):
    def rows(name, values, part):
        return convert(np.asarray(values, dtype=float)[..., part, :] if name == "x" else np.asarray(values)[..., part])

    parts = map(slice, [0, *edges], [*edges, None])
    return [xglm.Chunk(**{name: rows(name, values, part) for name, values in data.items()}) for part in parts]


def agree(close, chunked, whole):
    for name in ("coef", "se", "deviance", "null_deviance", "df_resid", "scale"):
        close(getattr(chunked, name), getattr(whole, name), 2e-6, 1e-9)


@pytest.mark.parametrize(("family", "link"), [*MODELS, ("negative_binomial", "log")])
def test_chunks_equal_the_whole_when_empty_short_and_sorted(family, link):
    data = sample(family)
    data = {name: values[np.argsort(data["y"])] for name, values in data.items()}
    chunked, whole = (
        xglm.fit_chunks(split(data, [0, 1, 1, 3, 20]), **model(family, link)),
        xglm.fit(**data, **model(family, link)),
    )
    agree(np.testing.assert_allclose, chunked, whole)
    if family != 1.5:
        assert chunked.aic == pytest.approx(whole.aic)
    rows = chunked.diagnostics(**data)
    np.testing.assert_allclose(
        [rows.fitted, rows.residuals, rows.leverage], [whole.fitted, whole.residuals(), whole.leverage], 1e-5
    )


def test_batched_chunks_of_any_library(xp):
    data = sample("binomial", batch=(2,))
    agree(xp.close, xglm.fit_chunks(split(data, [20], xp), "binomial"), xglm.fit(**data, family="binomial"))


@pytest.mark.parametrize(
    "options", [{"firth": True}, {"ridge": 2}, {"columns": [1], "intercept": False}, {"missing": "drop"}]
)
def test_options(options):
    data = sample("poisson")
    data["x"][3, 0] = np.nan if "missing" in options else 0
    agree(
        np.testing.assert_allclose,
        xglm.fit_chunks(split(data, [9]), "poisson", **options),
        xglm.fit(**data, family="poisson", **options),
    )


def test_deficient_and_ill_conditioned_designs():
    chunked, whole = xglm.fit_chunks(split(TABLE, [4, 9]), "poisson"), xglm.fit(**TABLE, family="poisson")
    agree(np.testing.assert_allclose, chunked.constrain(SUM_TO_ZERO), whole.constrain(SUM_TO_ZERO))
    assert xglm.anova(xglm.fit_chunks(split(TABLE, [4]), "poisson", columns=[0, 1]), chunked).df == 4
    powers = np.linspace(-9, -3, 80)[:, None] ** np.arange(9)
    polynomial = xglm.fit_chunks(split({"x": powers[:, 1:], "y": powers @ 5.0 ** -np.arange(9)}, range(10, 80, 10)))
    np.testing.assert_allclose(polynomial.coef, 5.0 ** -np.arange(9), 1e-7)


@pytest.mark.parametrize(("link", "extra"), [("logit", 1), ("probit", 2)])
def test_one_pass_for_each_iteration_and_one_chunk_at_a_time(link, extra):
    data, passes, alive = sample("binomial"), [], []

    def source():
        passes.append(1)
        for first in range(0, 40, 10):
            assert not any(reference() is not None for reference in alive[1:])
            held = [xglm.Chunk(**{name: values[first : first + 10].copy() for name, values in data.items()})]
            alive.append(weakref.ref(held[0].x))
            yield held.pop()

    fit = xglm.fit_chunks(source, "binomial", link)
    assert len(passes) == fit.n_iter + extra


def test_the_result_holds_no_data():
    small, large = (xglm.fit(**sample("gamma", n=n), family="gamma").without_data() for n in (40, 4000))
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 100
    assert "Null deviance" in large.summary()
    with pytest.raises(xglm.InputError, match="diagnostics"):
        large.residuals()


def test_bad_sources():
    chunks = split(sample("poisson"), [10, 20])
    spent, lengths = iter(chunks), iter([3, 2])
    negative = chunks[2]._replace(y=np.r_[1, 1, -4, np.ones(17)])
    for source, message in [
        (iter(chunks), "only once"),
        (lambda: spent, "only once"),
        (lambda: chunks[: next(lengths)], "40 at first and then 20"),
        ([chunks[0], (np.ones((4, 3)), np.ones(4))], "chunk 1: x has 3 columns"),
        ([*chunks[:2], negative], r"chunk 2, row 2: y\[2\] is -4"),
        ([(np.eye(2), [1, 2])], "only 2 rows"),
        ([], "no rows"),
        ([np.ones((3, 3))], "must be a pair"),
    ]:
        with pytest.raises(xglm.InputError, match=message):
            xglm.fit_chunks(source, "poisson")


def test_the_source_s_own_exception_reaches_the_caller():
    def source():
        yield [0, 1, 2], [1, 2, 4]
        raise OSError("disk gone")

    with pytest.raises(OSError, match="disk gone"):
        xglm.fit_chunks(source)


@pytest.mark.parametrize(("family", "spread"), [("poisson", 0.5), ("binomial", 0.5), ("binomial", 30), ("gamma", 0.01)])
def test_the_null_model_with_an_offset_shares_the_passes(family, spread):
    rng, passes = np.random.default_rng(0), []
    x, offset = rng.normal(size=(300, 2)), spread * rng.normal(size=300)
    y = {"poisson": rng.poisson(np.exp(x[:, 0])), "binomial": rng.random(300) < 0.3, "gamma": rng.gamma(3, 1, 300)}[
        family
    ]

    def source():
        passes.append(1)
        return [xglm.Chunk(x[part], y[part], offset=offset[part]) for part in np.split(np.arange(300), 3)]

    fit = xglm.fit_chunks(source, family)
    assert fit.null_deviance == pytest.approx(xglm.fit(x[:, :0], y, family, offset=offset).deviance, rel=1e-12)
    # Under the reciprocal link, one more pass looks for valid means and another takes the expected information.
    assert spread > 1 or len(passes) <= fit.n_iter + (3 if family == "gamma" else 1)


@pytest.mark.parametrize("seed", [1, 8])
def test_firth_on_separated_chunks_is_as_quick_as_in_memory(seed):
    x = np.random.default_rng(seed).normal(size=(40, 2))
    y, passes = 1.0 * (x[:, 0] > 0), []
    fit = xglm.fit_chunks(lambda: passes.append(1) or [(x[:20], y[:20]), (x[20:], y[20:])], "binomial", firth=True)
    whole = xglm.fit(x, y, "binomial", firth=True)
    np.testing.assert_allclose(fit.coef, whole.coef, 1e-8)
    assert fit.converged
    assert fit.n_iter <= whole.n_iter + 3
    assert len(passes) < 120


@pytest.mark.parametrize("seed", range(10))
def test_the_deviance_under_ridge_is_that_of_the_coefficients(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(40, 2)), rng.poisson(1, 40)
    fit = xglm.fit_chunks([(x[:20], y[:20]), (x[20:], y[20:])], "poisson", ridge=1.0)
    mu = np.exp(fit.coef[0] + x @ fit.coef[1:])
    assert fit.deviance == pytest.approx(2 * np.sum(xlogy(y, y / mu) - y + mu), 1e-13)
