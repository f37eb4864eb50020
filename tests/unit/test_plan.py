"""The plan follows from shapes and options, and says why there is no kernel."""

import logging

import numpy as np
import pytest

import xglm
from libraries import need
from xglm._execution.plan import Form, Presolve, StartFrom, plan_of
from xglm._inputs.call import PER_ROW, read_call
from xglm._inputs.options import Options


def plan(x, y, candidates=None, family="binomial", **options):
    """Arrays of these shapes take no memory, and their values are invalid."""
    shapes = {"x": x, "y": y, "candidates": candidates}
    given = {name: np.broadcast_to(-1.0, shape) for name, shape in shapes.items() if shape}
    return plan_of(*read_call(Options(family=family, link=None, **options), dict.fromkeys(PER_ROW) | given)[:2])


@pytest.mark.parametrize(
    ("shapes", "design", "start", "presolves"),
    [
        (((100, 3), (100,)), Form.OWN, StartFrom.RESPONSE, ""),
        (((50, 100, 3), (50, 100)), Form.OWN, StartFrom.RESPONSE, "CONSTANT"),
        (((100, 3), (50, 100)), Form.SHARED, StartFrom.RESPONSE, "CELLS CONSTANT"),
        (((100, 3), (100,), (50, 100)), Form.SHARED, StartFrom.COVARIATES, "COVARIATES CONSTANT CARRIERS"),
        (((10**6, 3), (10**6,)), Form.SLICED, StartFrom.SAMPLE, ""),
        (((10**6, 30), (10**6,)), Form.SLICED, StartFrom.CHORDS, ""),
    ],
)
def test_the_paths(shapes, design, start, presolves):
    found = plan(*shapes)
    assert (found.design, found.start) == (design, start)
    assert found.presolves == tuple(Presolve[name] for name in presolves.split())


@pytest.mark.parametrize("shapes", [((9000, 200, 5), (9000, 200)), ((200, 5), (9000, 200)), ((10**6, 30), (10**6,))])
@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"tol": 1e-14}, {"max_iter": 25}, {"max_iter": 1000}])
def test_an_option_that_does_not_change_the_answer_does_not_change_the_plan(shapes, options):
    assert plan(*shapes, **options) == plan(*shapes)


def test_such_options_use_the_same_kernel_and_give_the_same_bits(kernels):
    from xglm_backends.compiler.cache import calls

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 60, 2)), rng.poisson(3, (20, 60))
    plain, made = xglm.fit(x, y, "poisson"), calls._kernel.cache_info().misses
    for options in ({"tol": 1e-8}, {"tol": 0.1, "max_iter": 25}):
        np.testing.assert_array_equal(xglm.fit(x, y, "poisson", **options).coef, plain.coef)
    assert (kernels, calls._kernel.cache_info().misses) == ([20] * 3, made)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"engine": "auto"}, "too small"),
        ({"engine": "arrays"}, 'engine is "arrays"'),
        ({"method": "qr"}, "Householder"),
    ],
)
def test_the_log_says_why_there_is_no_kernel(options, reason, caplog):
    with caplog.at_level(logging.DEBUG, "xglm"):
        xglm.fit([0, 1, 2, 3], [1, 2, 4, 9], "poisson", **options)
    (message,) = caplog.messages
    assert message.startswith("Plan: a design for each fit") and reason in message


def test_a_large_batch_gets_a_kernel():
    need("llvmlite")
    assert "full Newton in kernels" in str(plan((9000, 200, 5), (9000, 200), engine="auto"))
