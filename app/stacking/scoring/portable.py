"""exp, log, powers and the logistic function, with the same bits on every machine.

Libraries' versions differ in the last bit between processors, so these use only operations that IEEE 754 defines
exactly. They are part of the stored format (docs/score-format.md). `portable_kernel.py` mirrors them, and compiles the
two series here as they stand.
"""

from typing import TypeVar

import numpy as np

from app.stacking.features import Floats

Real = TypeVar("Real", float, Floats)

MAX_LOG_ODDS = 600.0
# Past this, either way, exp has overflowed or reached zero.
MAX_EXPONENT = 750.0
MAX_WHOLE_POWER = 64
LOG2_E = 1.4426950408889634
LN_2 = 0.6931471805599453
# ln 2 in two parts, the first so short that its product with an exponent is exact (Cody and Waite, 1980).
LN_2_HIGH = 0.6931471803691238
LN_2_LOW = 1.9082149292705877e-10
SQRT_HALF = 0.7071067811865476


def pade(r: Real) -> tuple[Real, Real]:
    """exp(r) is (even + odd) / (even - odd), its [6/6] Padé approximant, for |r| up to ln 2 / 2."""
    square = r * r
    even = ((square + 840.0) * square + 75600.0) * square + 665280.0
    odd = ((square * 42.0 + 10080.0) * square + 332640.0) * r
    return even, odd


def log_of_parts(mantissa: Real, k: Real) -> Real:
    """log(mantissa * 2^k) for a mantissa from √½ to √2, by the series of 2 artanh(s)."""
    f = mantissa - 1.0
    s = f / (2.0 + f)
    z = s * s
    tail = (((2 / 21 * z + 2 / 19) * z + 2 / 17) * z + 2 / 15) * z + 2 / 13
    tail = (((((tail * z + 2 / 11) * z + 2 / 9) * z + 2 / 7) * z + 2 / 5) * z + 2 / 3) * z
    return k * LN_2_HIGH + ((f - s * (f - tail)) + k * LN_2_LOW)


def logistic(log_odds: Floats) -> Floats:
    """1 / (1 + exp(-x)), with exp(-x) = 2^k exp(r)."""
    exponent = np.minimum(np.maximum(log_odds, -MAX_LOG_ODDS), MAX_LOG_ODDS) * -LOG2_E
    k = np.rint(exponent)
    even, odd = pade((exponent - k) * LN_2)
    below = even - odd
    return below / (below + _scaled(even + odd, k))


def exp(x: Floats) -> Floats:
    x = np.minimum(np.maximum(x, -MAX_EXPONENT), MAX_EXPONENT)
    k = np.rint(x * LOG2_E)
    even, odd = pade((x - k * LN_2_HIGH) - k * LN_2_LOW)
    return _scaled(1.0 + (odd + odd) / (even - odd), k)


def log(x: Floats) -> Floats:
    """NaN unless x is positive."""
    mantissa, k = np.frexp(np.where(x > 0, x, np.nan))
    low = mantissa < SQRT_HALF
    return log_of_parts(np.where(low, mantissa + mantissa, mantissa), (k - low).astype(np.float64))


def power(base: Floats, exponent: Floats) -> Floats:
    """Small whole powers are multiplied out, so that 2 ** 3 is exactly 8."""
    whole = exponent == np.rint(exponent)
    small = whole & (np.abs(exponent) <= MAX_WHOLE_POWER)
    result = np.empty(len(base))
    if not small.all():
        size = np.where(base == 0, np.where(exponent > 0, 0.0, np.nan), exp(exponent * log(np.abs(base))))
        odd = exponent * 0.5 != np.rint(exponent * 0.5)
        result = np.where(base < 0, np.where(whole, np.where(odd, -size, size), np.nan), size)
    if small.any():
        bits = np.where(small, np.abs(exponent), 0).astype(np.intp)
        product, square = np.ones(len(base)), base
        while bits.any():
            product = np.where(bits & 1, product * square, product)
            bits, square = bits >> 1, square * square
        result = np.where(small, np.where(exponent < 0, 1.0 / product, product), result)
    return np.where(np.isnan(base), np.nan, result)


def _scaled(x: Floats, k: Floats) -> Floats:
    # fmax gives a NaN some whole exponent; the NaN itself carries on through x.
    scaled: Floats = np.ldexp(x, np.fmax(k, -2000.0).astype(np.int32))
    return scaled
