"""How far a point is from being feasible, by a measure that no constraint's scale affects."""

from types import ModuleType

import jax
import jax.numpy as jnp

from catcma_jax._core.outcome import Outcome, is_feasible

# The range of one constraint's violation, as a multiple of its scale. Its square must be finite.
_LEAST, _MOST = 1e-18, 1e15


def scales(old: jax.Array, constraints: jax.Array) -> jax.Array:
    """The `(J,)` scales. One that is still 0 becomes the mean size of its `(count, J)` values."""
    sizes = jnp.where(jnp.isfinite(constraints), jnp.abs(constraints), 0)
    return jnp.where(old > 0, old, (sizes / len(sizes)).sum(axis=0))


def size(scales: jax.Array, constraints: jax.Array, xp: ModuleType = jnp) -> jax.Array:
    """The violation of `(..., J)` constraint values: the length of their scaled positive parts.

    It is 0 only if they are all met. NaN is violated by more than any number.
    """
    shares = xp.nan_to_num(constraints / xp.where(scales > 0, scales, 1), nan=_MOST)
    shares = xp.where(constraints <= 0, 0, xp.clip(shares, _LEAST, _MOST))
    return xp.sqrt((shares * shares).sum(axis=-2))


def of_outcomes(scales: jax.Array, outcomes: Outcome) -> jax.Array:
    """As `size`, but +inf where the fitness failed and no violation is positive and finite."""
    has_no_violation = is_feasible(outcomes, -2) | ~(outcomes.constraints < jnp.inf).all(axis=-2)
    has_failed = ~(outcomes.fitness < jnp.inf) & has_no_violation
    return jnp.where(has_failed, jnp.inf, size(scales, outcomes.constraints))
