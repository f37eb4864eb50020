"""exp, log and their kin as arithmetic and bit operations, so that they run on whole vectors.

Each reduces its argument to a short interval, and there takes a Taylor series with its last terms economised.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from xglm_backends.compiler.ir.graph import Node, Op, apply, constant, current, maximum, reinterpret, select
from xglm_backends.series import erfcx, polynomial

_LN2_HIGH = {64: 0.6931471803691238, 32: 0.693359375}  # Short enough that a multiple of it is exact.
_LN2_LOW = {64: 1.9082149292705877e-10, 32: -2.1219444005469057e-4}
_HALF_PI_PARTS = {  # Likewise, and they add up to π/2.
    64: (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21),
    32: (1.5703125, 4.837512969970703e-4, 7.549790126404332e-8),
}
_MOST_QUARTER_TURNS = 4096  # Up to here those multiples are exact.
_STIRLING_FROM = 10  # From here on, six terms of Stirling's series are right to rounding.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


class _Format(NamedTuple):
    bits: int
    fraction: int  #: The bits of the fraction.
    bias: int  #: Of the exponent.


def _format() -> _Format:
    return _Format(bits=64, fraction=52, bias=1023) if current.get().bits == 64 else _Format(32, 23, 127)


@cache
def _economised(taylor: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """So many terms, with what the others contribute between `low` and `high` spread over them."""
    tail = Polynomial((0.0,) * terms + taylor[terms:]).convert(domain=(low, high), kind=Chebyshev)
    return [a + float(b) for a, b in zip(taylor, tail.truncate(terms).convert(kind=Polynomial).coef, strict=False)]


def _series(coefficients: Sequence[float], x: Node) -> Node:
    """The even and the odd terms apart, which halves the chain of operations that wait for each other."""
    square = x * x
    return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)


def _exp_parts(x: Node) -> tuple[Node, Node, Node]:
    """exp(r) − 1 and two powers of 2, where x = r + log of their product. One power alone could overflow."""
    bits, fraction, bias = _format()
    x = maximum(maximum(x, constant(-(bias + fraction + 2) * math.log(2))), constant((bias + 2) * math.log(2)), -1)
    rounder = 1.5 * 2**fraction + 2 * bias  # Adding it leaves the nearest whole number in the last bits.
    shifted = x * (1 / math.log(2)) + rounder
    k = shifted - rounder
    r = x - k * _LN2_HIGH[bits] - k * _LN2_LOW[bits]
    taylor = tuple(1 / math.factorial(n) for n in range(2, 16))
    excess = r + r * r * _series(_economised(taylor, -0.347, 0.347, 11 if bits == 64 else 5), r)
    both = reinterpret(shifted)
    half = apply(Op.LSHR, both, 1)
    return excess, reinterpret(apply(Op.SHL, half, fraction)), reinterpret(apply(Op.SHL, both - half, fraction))


def exp(x: Node) -> Node:
    if (undone := current.get().logarithms.get(x)) is not None:
        return select(undone < 0, math.nan, undone)
    excess, first, second = _exp_parts(x)
    return (excess * first + first) * second


def expm1(x: Node) -> Node:
    excess, first, second = _exp_parts(x)
    power = first * second
    return select(x > 40, exp(x), excess * power + (power - 1))


def tanh(x: Node) -> Node:
    less = expm1(-2 * apply(Op.ABS, x))
    size = -less / (less + 2)
    return select(x < 0, -size, size)


def _log(x: Node, normal: Node, doublings: Node | float, correction: Node | float) -> Node:
    """log x + correction, where `normal` is x after so many doublings, and not subnormal."""
    bits, fraction, bias = _format()
    root_half = int(np.array(math.sqrt(0.5), f"float{bits}").view(f"int{bits}"))
    raised = reinterpret(normal) + ((bias << fraction) - root_half)
    exponent = apply(Op.OR, apply(Op.LSHR, raised, fraction), (bias + fraction) << fraction)
    k = reinterpret(exponent) - (2.0**fraction + bias) - doublings
    f = reinterpret(apply(Op.AND, raised, 2**fraction - 1) + root_half) - 1
    s = f / (f + 2)  # log(1 + f) = 2 atanh s.
    taylor = tuple(2 / (2 * n + 3) for n in range(12))
    rest = s * s * _series(_economised(taylor, 0.0, 0.0295, 7 if bits == 64 else 4), s * s)
    value = k * _LN2_HIGH[bits] + (f - (s * (f - rest) - (k * _LN2_LOW[bits] + correction)))
    extreme = select(apply(Op.EQ, x, 0.0), -math.inf, select(x < 0, math.nan, x))
    return select(apply(Op.AND, x > 0, x < math.inf), value, extreme)


def log(x: Node) -> Node:
    _, fraction, bias = _format()
    subnormal = x < 2.0 ** (1 - bias)
    value = _log(x, select(subnormal, x * 2.0**fraction, x), select(subnormal, fraction, 0.0), 0.0)
    current.get().logarithms[value] = x
    return value


def log1p(x: Node) -> Node:
    rounded = 1 + x
    return _log(rounded, rounded, 0.0, (x - (rounded - 1)) / rounded)


def power(x: Node, exponent: Node) -> Node:
    """For a constant exponent. Unless that is a small multiple of 1/2, the error is that of rounding its log."""
    value = exponent.value
    if value < 0 and (2 * value).is_integer():
        return 1 / power(x, -exponent)
    if value in (0, 0.5):
        return apply(Op.SQRT, x) if value else constant(1.0)
    if value.is_integer():
        half = power(x, constant(value // 2))
        return half * half * x if value % 2 else half * half
    return power(x, exponent - 0.5) * apply(Op.SQRT, x) if (2 * value).is_integer() else exp(log(x) * value)


def atan2(y: Node, x: Node) -> Node:
    """With NumPy's values at zeros of either sign, and at infinities."""
    up, across = apply(Op.ABS, y), apply(Op.ABS, x)
    steep = up > across
    low, high = select(steep, across, up), select(steep, up, across)
    turned, equal = low > high * 0.5, apply(Op.EQ, low, high)
    halves = low * 0.5, high * 0.5  # Their sum cannot overflow.
    t = select(turned, halves[0] - halves[1], low) / select(turned, halves[0] + halves[1], high)
    t, turned = select(equal, 0.0, t), apply(Op.OR, turned, apply(Op.EQ, low, math.inf))
    taylor = tuple((-1) ** (n + 1) / (2 * n + 3) for n in range(28))
    angle = t + t * (t * t) * _series(_economised(taylor, 0.0, 0.25, 13 if _format().bits == 64 else 6), t * t)
    angle = angle + select(turned, math.pi / 4, 0.0)
    angle = select(steep, math.pi / 2 - angle, angle)
    angle = select(_has_minus_sign(x), math.pi - angle, angle)
    return select(_has_minus_sign(y), -angle, angle)


def _has_minus_sign(x: Node) -> Node:
    """Unlike x < 0, it is true of −0. The sign's bit is put on the number 1."""
    bits, fraction, bias = _format()
    return reinterpret(apply(Op.OR, apply(Op.AND, reinterpret(x), -(2 ** (bits - 1))), bias << fraction)) < 0


def tan(x: Node) -> Node:
    """NaN beyond a thousand turns, which hands the fit to array code."""
    bits, fraction, _ = _format()
    rounder = 1.5 * 2**fraction
    k, r = (x * (2 / math.pi) + rounder) - rounder, x
    for part in _HALF_PI_PARTS[bits]:
        r = r - k * part
    sine = r + r * (r * r) * _series([(-1) ** (n + 1) / math.factorial(2 * n + 3) for n in range(8)], r * r)
    cosine = 1 + r * r * _series([(-1) ** (n + 1) / math.factorial(2 * n + 2) for n in range(8)], r * r)
    even = apply(Op.EQ, (k * 0.5 + rounder) - rounder, k * 0.5)
    value = select(even, sine, -cosine) / select(even, cosine, sine)
    return select(apply(Op.ABS, k) < _MOST_QUARTER_TURNS, value, math.nan)


def gammaln(x: Node) -> Node:
    """For x > 0, with an error that is small beside the larger of 1 and the result."""
    near, product = x < _STIRLING_FROM, x
    for k in range(1, _STIRLING_FROM):
        product = product * (x + k)
    z = select(near, x + _STIRLING_FROM, x)
    remainder = _series(_STIRLING, (1 / z) * (1 / z)) * (1 / z) + math.log(2 * math.pi) / 2
    return (z - 0.5) * log(z) - z + remainder - log(select(near, product, 1.0))


def ndtri(p: Node) -> Node:
    """By Newton's method on the log of the smaller tail, which is concave, so that every step gains."""
    upper = p > 0.5
    tail = select(upper, 1 - p, p)
    wanted = log(tail)
    square = -2 * wanted - 2 * math.log(2)
    x = apply(Op.SQRT, maximum(square - log1p(square * 0.57), constant(0.0)))
    for _ in range(4):
        scaled = erfcx(x * math.sqrt(0.5), _format().bits)
        x = x + (log(scaled / 2) - x * x / 2 - wanted) * scaled * math.sqrt(math.pi / 2)
    x = select(apply(Op.EQ, tail, 0.0), math.inf, x)
    return select(upper, x, -x)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    function.__name__: function for function in (exp, expm1, tanh, log, log1p, atan2, tan, gammaln, ndtri)
}
