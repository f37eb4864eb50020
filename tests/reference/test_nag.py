"""NAG's worked examples, through the NAG-style interface."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xglm
from cases import (
    CONSTRAINED_COEF,
    CONSTRAINED_SE,
    GAMMA,
    RECIPROCAL,
    SUM_TO_ZERO,
    TABLE,
    TONSILS,
    sample,
    with_ones,
)
from outcomes import own
from xglm import nag

CONTROL = {"tol": 5e-5, "eps": 1e-6}
BINOMIAL = {"x": TONSILS["x"], "isx": [1], "y": TONSILS["y"], "t": TONSILS["trials"]}


def test_normal_and_its_prediction():
    s, rss, idf, b, irank, se, cov, v = nag.glm_normal(**RECIPROCAL, isx=[1], link="R", **CONTROL)
    assert_allclose([rss, idf, irank, *b, *se], [0.3872, 3, 2, -0.0239, 0.0638, 0.0028, 0.0026], atol=1e-4)
    assert_allclose(v[:, 4], [-0.0387, 0.3613, 0.0320, -0.3221, -0.3878], atol=1e-4)
    assert_allclose(v[:, 5], [0.995, 0.458, 0.268, 0.167, 0.112], atol=1e-3)
    got = nag.glm_predict("N", [[32], [18]], [1], b, cov, True, link="R", s=s)
    assert_allclose(got, [[2.01807, 1.12472], [0.08168, 0.04476], [0.49552, 0.88911], [0.35981, 0.36098]], atol=2e-5)


def test_binomial_with_all_of_v():
    dev, idf, b, _, se, cov, v = nag.glm_binomial(**BINOMIAL, **CONTROL)
    assert_allclose([dev, idf, *b, *se], [0.073539, 1, -2.8682, -0.4264, 0.1217, 0.1598], atol=1e-4)
    assert_allclose(v[:, 1], [18.45, 30.10, 23.45], atol=0.01)
    t, r = np.array(BINOMIAL["t"]), v[:2, 7:]
    assert_allclose([v[:, 2] ** -2, v[:, 3] ** 2], [v[:, 1] * (t - v[:, 1]) / t] * 2)
    assert r[1, 0] == 0
    assert_allclose(np.linalg.inv(r.T @ r)[[0, 0, 1], [0, 1, 1]], cov)
    v[:, 6] = 0.25
    assert_allclose(nag.glm_binomial(**BINOMIAL, v=v).b, b - [0.25, 0], 1e-5)


def test_gamma():
    result = nag.glm_gamma(**GAMMA, isx=[1], **CONTROL)
    assert_allclose([result.dev, *result.b, *result.se], [35.034, 1.4408, -1.2865, 0.6678, 0.6717], atol=5e-4)
    assert_allclose(result.v[:3, 4], [-1.3909, -1.9228, 0.5236], atol=2e-4)


@pytest.mark.parametrize("control", [CONTROL, {}])
def test_poisson_with_constraints_and_estimable_functions(control):
    dev, idf, b, irank, _, cov, v = nag.glm_poisson(**TABLE, isx=[1] * 8, **control)
    assert_allclose([dev, idf, irank], [9.0379, 8, 7], atol=1e-4)
    assert_allclose(with_ones(TABLE["x"]) @ v[7:9, 7:].T, 0, atol=1e-12)
    constraints = np.transpose(SUM_TO_ZERO)
    assert_allclose(nag.glm_constrain(v, constraints, b, 1.0)[:2], [CONSTRAINED_COEF, CONSTRAINED_SE], atol=1e-4)
    assert_allclose(
        nag.glm_estfunc(irank, b, cov, v, [1, 1, 0, 0, 1, 0, 0, 0, 0])[:3], [True, 4.8903, 0.0674], atol=1e-4
    )
    assert not nag.glm_estfunc(irank, b, cov, v, 1e-20 * np.eye(9)[1]).est
    for wrong in (constraints[:, :1], np.eye(9)[:, [1, 2]], np.eye(9)[:, [1, 4, 5]]):
        with pytest.raises(nag.NagError, match="NE_MAT_NOT_FULL_RANK"):
            nag.glm_constrain(v, wrong, b, 1.0)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"link": "L"}, "NE_BAD_PARAM"),
        ({"mean": "x"}, "NE_BAD_PARAM"),
        ({"isx": [-1]}, "NE_INT_ARG_LT"),
        ({"maxit": -1}, "NE_INT_ARG_LT"),
        ({"isx": [1, 1]}, "NE_IP_INCOMP_SX"),
        ({"tol": -1}, "NE_REAL_ARG_LT"),
        ({"wt": [1, -1, 1]}, "NE_REAL_ARG_LT"),
        ({"t": [5, 560, 293]}, "NE_2_REAL_ARG_GT"),
        ({"wt": [1, 0, 0]}, "NE_IP_GT_OBSERV"),
        ({"v": np.zeros((3, 2))}, "NE_2_INT_ARG_LT"),
        ({"iprint": 1, "outfile": "no/such/folder"}, "NE_NOT_APPEND_FILE"),
    ],
)
def test_error_codes(change, code):
    with pytest.raises(xglm.InputError, match=code) as caught:
        nag.glm_binomial(**BINOMIAL | change)
    assert pickle.loads(pickle.dumps(caught.value)).code == code


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"maxit": 1}, "NE_LSQ_ITER_NOT_CONV"),
        ({"wt": [1, 1, 0]}, "NE_ZERO_DOF_ERROR"),
        ({"y": [0, 0, 293]}, "NE_VALUE_AT_BOUNDARY_B"),
    ],
)
def test_warning_codes(change, code):
    with pytest.warns(xglm.FitWarning) as caught:
        nag.glm_binomial(**BINOMIAL | change)
    assert [warning.message.code for warning in own(caught)] == [code]


def test_iterations_are_printed_or_appended(capsys, tmp_path):
    nag.glm_poisson(**TABLE, isx=[1] * 8, iprint=2)
    printed = capsys.readouterr().out
    assert printed.startswith("iteration 2 ")
    assert "singular" in printed
    for _ in range(2):
        nag.glm_poisson(**TABLE, isx=[1] * 8, iprint=2, outfile=tmp_path / "log")
    assert (tmp_path / "log").read_text() == 2 * printed


DATA = sample("binomial")
RECORDS = np.column_stack([DATA[name] for name in ("y", "x", "trials", "weights", "offset")])
PLACES = {"yvar": 0, "bdvar": 3, "iwts": 4, "ioff": 5}


def read(first, count, records):
    return records[first : first + count]


def test_records_from_a_block_or_a_function():
    wanted = xglm.fit(
        **{name: values[5:35] for name, values in DATA.items()}, family="binomial", link="probit", scale=4
    )
    block = nag.probit_reg(RECORDS, rec1=5, nrec=30, scale=4, **PLACES)
    function = nag.binomial_reg(
        dfun=read,
        comm=RECORDS,
        chunksize=7,
        nvar=6,
        rec1=5,
        nrec=30,
        link="p",
        scale=4,
        xvar=[1, 2],
        **PLACES,
    )
    for result in (block, function):
        assert_allclose(
            [result.dev, result.df, *result.b, *result.se, result.info],
            [wanted.deviance, 27, *wanted.coef, *wanted.se, 0],
            1e-5,
        )
    assert_allclose(
        nag.extr_reg(block.model, RECORDS[5:35]), [wanted.fitted, wanted.residuals(), wanted.leverage], 1e-4
    )
    assert_allclose(nag.predict_reg(block.model, RECORDS[5:35]).pred, wanted.fitted, 1e-5)
    cut = nag.logit_reg(RECORDS, yvar=0, ycut=4, xvar=[2, 1])
    assert_allclose(cut.b, xglm.fit(DATA["x"][:, ::-1], DATA["y"] >= 4, "binomial").coef, 1e-4)


@pytest.mark.parametrize(
    ("change", "info"),
    [
        ({"rec1": -1}, 1),
        ({"nrec": 1}, 3),
        ({"nrec": 41}, 4),
        ({"dfun": read}, 6),
        ({"xvar": [9]}, 10),
        ({"xvar": [0]}, 11),
        ({"iwts": 0}, 14),
        ({"link": "x"}, 16),
        ({"eps": -1}, 25),
        ({"iwts": 1}, 41),
        ({"bdvar": -1}, 42),
        ({"bdvar": 1}, 43),
        ({"nrec": 2}, 59),
        ({"data": None, "dfun": lambda *_: (None, 123), "chunksize": 5, "nvar": 6, "nrec": 40}, 123),
    ],
)
def test_info_codes(change, info):
    with pytest.raises(nag.NagError) as caught:
        nag.binomial_reg(**{"data": RECORDS} | PLACES | change)
    assert caught.value.info == info


def test_an_outcome_is_returned_in_info():
    with pytest.warns(nag.NagWarning, match="info=45"):
        assert nag.binomial_reg(RECORDS, maxit=1, **PLACES).info == 45
