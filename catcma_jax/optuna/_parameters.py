"""Optuna's distributions as variables, and its values as theirs.

Ranges are normalised, so that studies of the same shape share compiled code.
"""

import math
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from catcma_jax import Categorical, Float, Int

# A range with more steps than this is searched as a real, and rounded.
_MOST_STEPS = 2**40
_MOST_BRANCHES = 32


def variable(distribution: BaseDistribution) -> Categorical | Int | Float:
    """The variable that stands for a distribution."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(len(distribution.choices))
    d = _numerical(distribution)
    if _is_real(d):
        return Float(0, 1)
    return Int(d.low, d.high, log=True) if d.log else Int(0, _steps(d, d.high))


def to_value(distribution: BaseDistribution, code: Any) -> Any:
    """Optuna's value for one of the variable's. It is always legal: Optuna would drop it."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(code)]
    d = _numerical(distribution)
    if _is_real(d):
        low, high = _warped(d, d.low), _warped(d, d.high)
        value = (1 - float(code)) * low + float(code) * high
        value = math.exp(min(value, high)) if d.log else value
        value = value if d.step is None else d.low + d.step * _steps(d, value)
    else:
        value = int(code) if d.log else d.low + d.step * int(code)
    return type(d.low)(min(max(value, d.low), d.high))


def to_code(distribution: BaseDistribution, value: Any) -> float | int | None:
    """The variable's value for one of Optuna's, or `None` if it is out of range."""
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    d, value = _numerical(distribution), distribution.to_internal_repr(value)
    if not d.low <= value <= d.high:
        return None
    if _is_real(d):
        low, high = _warped(d, d.low) / 2, _warped(d, d.high) / 2
        return (_warped(d, value) / 2 - low) / (high - low)
    return round(value) if d.log else _steps(d, value)


def position(distribution: BaseDistribution, value: Any) -> int | None:
    """Its place among a distribution's values, if those are few enough to be branches."""
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    d = _numerical(distribution)
    has_few = not _is_real(d) and _steps(d, d.high) < _MOST_BRANCHES
    return _steps(d, value) if has_few and d.low <= value <= d.high else None


def uniform_code(distribution: BaseDistribution, rng: np.random.Generator) -> float | int:
    """A value of the variable, drawn evenly over its scale."""
    if isinstance(distribution, CategoricalDistribution):
        return int(rng.integers(len(distribution.choices)))
    d = _numerical(distribution)
    if _is_real(d):
        return rng.random()
    if d.log:
        return round(math.exp(rng.uniform(math.log(d.low - 0.499), math.log(d.high + 0.499))))
    return int(rng.integers(_steps(d, d.high) + 1))


def _numerical(distribution: BaseDistribution) -> Any:
    if not isinstance(distribution, FloatDistribution | IntDistribution):
        raise TypeError(f"CatCMASampler does not know the distribution {distribution!r}.")
    return distribution


def _is_real(d: Any) -> bool:
    return d.step is None or max(_steps(d, d.high), d.high * d.log) > _MOST_STEPS


def _steps(d: Any, value: float) -> int:
    return round((value - d.low) / d.step)


def _warped(d: Any, value: float) -> float:
    return math.log(value) if d.log else value
