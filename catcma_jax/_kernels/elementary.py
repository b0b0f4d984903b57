"""Functions on the narrow ranges that a search needs, to float32 precision.

XLA's own handle zeros, infinities and large arguments. That costs a third of a Gumbel draw, and for
the normal distribution a fifth of the time to compile a generation.
"""

import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# The bits of √½. Subtracting them splits a float into 2^k and a factor between √½ and √2.
_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)
_MANTISSA_BITS = 23


def _polynomial(
    function: Callable[..., np.ndarray], degree: int, low: float, high: float
) -> Callable[[jax.Array], jax.Array]:
    """A polynomial that interpolates `function` on [low, high], evaluated by Horner's rule."""
    fit = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    coefficients = fit.convert(kind=np.polynomial.Polynomial).coef

    def evaluate(x: jax.Array) -> jax.Array:
        *lower, result = coefficients.astype(x.dtype)
        for coefficient in reversed(lower):
            result = lax.add(lax.mul(result, x), coefficient)
        return result

    return evaluate


@np.vectorize
def _exact_tail_ratio(u: float) -> float:
    """P(Z > z) exp(z² / 2) / u at u = 4 / (4 + z), which is smooth enough for a polynomial."""
    z = 4 / u - 4
    return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2) / u


@np.vectorize
def _exact_quantile_correction(log_t: float) -> float:
    """t - z as a function of log t, where z is the quantile with P(Z > z) = exp(-t² / 2)."""
    t = math.exp(log_t)
    return t + statistics.NormalDist().inv_cdf(math.exp(-t * t / 2))


# Each is (function, degree, low, high). The first two are log(1 + f) / f, and the third sin(πx) / x
# as a function of x².
_EXCESSES = math.sqrt(0.5) - 1, math.sqrt(2) - 1
_log1p_ratio = _polynomial(lambda f: np.log1p(f) / f, 8, *_EXCESSES)
_rough_log2p_ratio = _polynomial(lambda f: np.log2(1 + f) / f, 5, *_EXCESSES)
_sine_ratio = _polynomial(lambda square: np.pi * np.sinc(np.sqrt(square)), 4, 0, 0.25)
_tail_ratio = _polynomial(_exact_tail_ratio, 8, 0.25, 1)
_quantile_correction = _polynomial(_exact_quantile_correction, 7, 0.16, 2)


@jax.jit
def log(x: jax.Array) -> jax.Array:
    """The natural logarithm of positive, normal float32 numbers."""
    exponent, excess = _split(x, 0)
    return exponent * math.log(2) + excess * _log1p_ratio(excess)


def rough_log2(x: jax.Array, less: int) -> jax.Array:
    """log₂ x − `less` for float32 x ≥ 0, within 1e-5 of itself. At x = 0 it is finite."""
    exponent, excess = _split(x, less)
    return exponent + excess * _rough_log2p_ratio(excess)


def _split(x: jax.Array, less: int) -> tuple[jax.Array, jax.Array]:
    """k − `less` and f, where x = 2^k (1 + f) and 1 + f lies between √½ and √2."""
    bits = lax.bitcast_convert_type(x, jnp.int32) - (_ROOT_HALF_BITS + (less << _MANTISSA_BITS))
    mantissa = (bits & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS
    excess = lax.bitcast_convert_type(mantissa, jnp.float32) - 1
    return (bits >> _MANTISSA_BITS).astype(jnp.float32), excess


def sin_pi(x: jax.Array) -> jax.Array:
    """sin(πx) for float32 x in [-1/2, 1/2]."""
    return x * _sine_ratio(x * x)


def normal_tail(z: jax.Array) -> jax.Array:
    """The chance that a standard normal draw exceeds z."""
    u = 4 / (4 + jnp.abs(z))
    beyond = u * _tail_ratio(u) * jnp.exp(-z * z / 2)
    return jnp.where(z < 0, 1 - beyond, beyond)


def inverse_normal_tail(chance: jax.Array) -> jax.Array:
    """The z that a standard normal draw exceeds with this chance, which is from 1e-11 to 1/2."""
    t = jnp.sqrt(-2 * jnp.log(chance))
    return t - _quantile_correction(jnp.log(t))
