"""The paper's three test functions. Each has the minimum 0.

>>> from catcma_jax import problems
>>> problem = problems.sphere_com(3)
>>> sorted(problem.space)
['c', 'x']
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax import Categorical, Float

__all__ = ["Problem", "mc_proximity", "rosenbrock_clo", "sphere_com"]


class Problem(NamedTuple):
    """An objective and its space, in the order that `minimize` takes them.

    Attributes:
        fn: Maps `{"x": (N_co,), "c": (N_ca,)}` to a scalar.
        space: Unbounded reals that start uniformly in [-3, 3] with σ = 1, and categories.
    """

    fn: Callable[[Any], jax.Array]
    space: dict[str, Any]


def sphere_com(reals: int, categoricals: int | None = None, choices: int | None = None) -> Problem:
    """SphereCOM: Σx², plus 1 for each category that is not 0. Sizes default to `reals`."""
    return Problem(_sphere_com, _space(reals, categoricals, choices))


def rosenbrock_clo(
    reals: int, categoricals: int | None = None, choices: int | None = None
) -> Problem:
    """RosenbrockCLO: Rosenbrock, plus 1 for each category after the leading zeros."""
    return Problem(_rosenbrock_clo, _space(reals, categoricals, choices))


def mc_proximity(size: int, choices: int | None = None) -> Problem:
    """MCProximity: Σ(x - z)² + Σz with z = c / K, so that each real depends on a category."""
    choices = size if choices is None else choices
    return Problem(_MCProximity(choices), _space(size, size, choices))


def _sphere_com(params: Any) -> jax.Array:
    x = params["x"]
    return jnp.sum(x**2) + jnp.sum(params["c"] != 0, dtype=x.dtype)


def _rosenbrock_clo(params: Any) -> jax.Array:
    x, c = params["x"], params["c"]
    valley = jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2)
    return valley + jnp.max(jnp.where(c != 0, jnp.arange(len(c), 0, -1), 0)).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class _MCProximity:
    """A class, so that equal problems share compiled code."""

    choices: int

    def __call__(self, params: Any) -> jax.Array:
        z = params["c"].astype(params["x"].dtype) / self.choices
        return jnp.sum((params["x"] - z) ** 2 + z)


def _uniform_start(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, jnp.float32, -3, 3)


def _space(reals: int, categoricals: int | None, choices: int | None) -> dict[str, Any]:
    return {
        "x": Float(shape=(reals,), init=_uniform_start, sigma=1),
        "c": Categorical(
            reals if choices is None else choices,
            shape=(reals if categoricals is None else categoricals,),
        ),
    }
