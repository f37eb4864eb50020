"""The vector functions of the kernels, against extended precision over their whole range."""

from functools import partial

import numpy as np
import pytest
from scipy import special

from xglm_backends import backend_of, named
from xglm_backends.protocol import ByRow, KernelOptions

pytestmark = pytest.mark.usefixtures("kernels")
DTYPES = [np.float64, np.float32]
#: The error allowed, in units in the last place, and where the results are neither constant nor NaN.
FUNCTIONS = {
    "exp": (2, lambda top: (-1.07 * top, 1.01 * top)),
    "expm1": (2, lambda top: (-40, 1.01 * top)),
    "log": (2, lambda top: (0, 4)),
    "log1p": (2, lambda top: (-1, 4)),
    "tanh": (3, lambda top: (-20, 20)),
    "atan": (3, lambda top: (-4, 4)),
}


def run(function, *arrays):
    first = arrays[0].array if isinstance(arrays[0], ByRow) else arrays[0]
    options = KernelOptions(bits=8 * first.itemsize, rebind=lambda value, _: value, package=None, era=None, hasty=False)
    return named("numpy").kernel(partial(function, *arrays), len(first), options, lambda _: None)[0]


def named_function(name):
    return lambda a: getattr(backend_of(a).xp, name)(a)


def everywhere(dtype, low, high):
    """Random bit patterns, which cover every exponent; many numbers in the range that matters; and the special ones."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    patterns = np.frombuffer(rng.bytes(100_000 * info.dtype.itemsize), dtype)
    ends = np.array([0, 1, np.inf, np.nan, info.max, info.smallest_normal, info.smallest_subnormal], dtype)
    near_zero = rng.normal(0, 0.5, 200_000) * 10.0 ** rng.choice([0, 0, -2, -8], 200_000)
    others = np.concatenate([rng.uniform(low, high, 200_000), near_zero, 1 + near_zero]).astype(dtype)
    return np.concatenate([patterns, ends, -ends, others])


def ulps(got, exact):
    """0 where the infinities and NaN are as they should be."""
    rounded = exact.astype(got.dtype)
    same = (got == rounded) | (np.isnan(got) & np.isnan(rounded))
    return np.where(same, 0, np.nan_to_num(np.abs(got - exact) / np.spacing(np.abs(rounded)), nan=np.inf))


def extended(x):
    if np.finfo(np.longdouble).eps >= np.finfo(x.dtype).eps:
        pytest.skip("this machine has no extended precision")
    return x.astype(np.longdouble)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_over_their_whole_range(name, dtype):
    allowed, span = FUNCTIONS[name]
    with np.errstate(all="ignore"):
        x = everywhere(dtype, *span(np.log(np.finfo(dtype).max)))
        errors = ulps(run(named_function(name), x), getattr(np, name)(extended(x)))
    assert errors.max() <= allowed, x[errors.argmax()]


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_tangent(dtype):
    x = np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, 200_000).astype(dtype)
    x = np.concatenate([x, x / 1e6, 20 * x])
    assert ulps(run(named_function("tan"), x), np.tan(extended(x))).max() <= 4
    assert np.isnan(run(named_function("tan"), np.array([1e5, np.inf], dtype))).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_angle_in_every_quadrant(dtype):
    y, x = np.random.default_rng(0).standard_cauchy((2, 200_000)).astype(dtype)
    x[:4] = 0, np.inf, -np.inf, np.finfo(dtype).max
    got = run(lambda y, x: backend_of(x).xp.atan2(y, x), y, x)
    assert ulps(got, np.atan2(extended(y), extended(x))).max() <= 3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("exponent", [0, 0.5, -0.5, 3, -3, 1.5, -2.5, 1 / 3, -0.7])
def test_powers(exponent, dtype):
    x = np.r_[np.exp(np.random.default_rng(0).uniform(-20, 20, 50_000)), 0, -2, np.inf, np.nan].astype(dtype)
    with np.errstate(all="ignore"):
        errors = ulps(run(lambda a: a**exponent, x), extended(x) ** dtype(exponent))
        allowed = 4 if 2 * exponent % 1 == 0 else 2 + 3 * np.nan_to_num(np.abs(exponent * np.log(x)), posinf=0)
    assert np.all(errors <= allowed)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_special_functions(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    x = np.r_[rng.uniform(0, 40, 50_000), 10 ** rng.uniform(-20, 20, 50_000)].astype(dtype)
    got = run(lambda a: backend_of(a).special("gammaln", a), x)
    np.testing.assert_allclose(got, special.gammaln(x.astype(float)), 8 * info.eps, 64 * info.eps)
    p = np.r_[rng.random(50_000), np.exp(rng.uniform(np.log(info.tiny), 0, 50_000)), 0, 0.5, 1, -1, 2].astype(dtype)
    got = run(lambda a: backend_of(a).special("ndtri", a), p)
    np.testing.assert_allclose(got, special.ndtri(p.astype(float)), 0, max(1e-12, 32 * info.eps))


def test_exp_undoes_log_only_where_that_exists():
    x = np.array([2.5, 0, -1, np.inf, np.nan])
    got = run(lambda a: backend_of(a).xp.exp(backend_of(a).xp.log(a)), x)
    np.testing.assert_array_equal(got, [2.5, 0, np.nan, np.inf, np.nan])


def test_nan_reaches_every_reduction():
    def reductions(a):
        xp = backend_of(a).xp
        return xp.stack([xp.max(a, axis=1), xp.min(a, axis=1), xp.sum(a, axis=1), 0 * xp.sum(a, axis=1)], axis=1)

    rows = np.random.default_rng(0).normal(size=(71, 70))
    np.fill_diagonal(rows, np.nan)
    got = run(reductions, ByRow(rows, 1))
    assert np.isnan(got[:70]).all()
    np.testing.assert_allclose(got[70], [rows[70].max(), rows[70].min(), rows[70].sum(), 0])


def test_a_float32_sum_keeps_its_digits_over_millions_of_rows():
    rows = np.full((2, 4_000_000), 0.1, np.float32)
    got = run(lambda a: backend_of(a).xp.vecdot(a, a), ByRow(rows, 1))
    np.testing.assert_allclose(got, 4_000_000 * float(rows[0, 0]) ** 2, 1e-6)
