"""Elementary functions on the narrow ranges that sampling needs, to float32 precision.

XLA's own handle zeros, infinities and large arguments, which costs a third of a Gumbel draw.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)
_MANTISSA_BITS = 23


def _polynomial(
    function: Callable[..., np.ndarray], degree: int, low: float, high: float
) -> Callable[[jax.Array], jax.Array]:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    *lower, leading = fit.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32)

    def evaluate(x: jax.Array) -> jax.Array:
        result: Any = leading
        for coefficient in reversed(lower):
            result = lax.add(lax.mul(result, x), coefficient)
        return result

    return evaluate


_log1p_ratio = _polynomial(lambda f: np.log1p(f) / f, 8, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_sine_ratio = _polynomial(lambda square: np.pi * np.sinc(np.sqrt(square)), 4, 0, 0.25)


@jax.jit
def log(x: jax.Array) -> jax.Array:
    """The natural logarithm of positive, normal float32 numbers."""
    bits = lax.bitcast_convert_type(x, jnp.int32) - _ROOT_HALF_BITS
    exponent = (bits >> _MANTISSA_BITS).astype(jnp.float32)
    mantissa = (bits & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS
    excess = lax.bitcast_convert_type(mantissa, jnp.float32) - 1
    return exponent * math.log(2) + excess * _log1p_ratio(excess)


def sin_pi(x: jax.Array) -> jax.Array:
    """sin(πx) for float32 x in [-1/2, 1/2]."""
    return x * _sine_ratio(x * x)
