"""Moving the reals of illegal points to the nearest legal ones, by Newton's method.

The slopes are finite differences, so that `where` need be neither JAX nor differentiable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels import random
from catcma_jax._legality.predicates import Predicate
from catcma_jax._legality.rows import Rows, repeated
from catcma_jax._space.point import Point

_MOST_PROBES = 32  # reals that one step moves
_SWEEPS = 16
_OVERSHOOT = 1.01  # so that a step ends just inside
_LENGTHS = 1, 1 / _OVERSHOOT, 1.2, 2, 0.5, 0.2  # of a step, in the order of preference


def steps(
    config: Config,
    predicate: Predicate,
    rows: Rows,
    spreads: jax.Array,
    distances: jax.Array,
    uniform: jax.Array,
) -> tuple[Point, jax.Array]:
    """Candidates `(lengths, count, ...)` along each row's Newton step, and its `(count,)` size.

    Args:
        config: The run's.
        predicate: Its `where`.
        rows: `(count, ...)`.
        spreads: `(N_co,)`, how freely each real may move.
        distances: `(count,)`, about how far each row is from the legal region, in coordinates.
        uniform: A `()` draw, which picks the reals that move if they are many.
    """
    reals = config.coordinates.reals
    assert reals is not None
    count = config.coordinates.real_count
    x = reals.scaled(rows.points.reals)
    eps = float(np.finfo(config.dtype).eps)
    # A probe that went further than the region is away might land beyond it.
    size = jnp.minimum(distances[:, None] / 4, eps**0.5 * jnp.maximum(jnp.abs(x), 1))
    size = jnp.maximum(size, 16 * eps * jnp.abs(x).max(axis=1, keepdims=True) + eps**2)
    offsets = jnp.where(x + size < reals.upper, size, -size)

    probes = min(count, _MOST_PROBES)
    first = random.to_index(uniform, count) if count > probes else 0
    probed = (first + np.arange(probes, dtype=np.int32)[:, None]) % count
    is_probed = probed[:, None] == np.arange(count, dtype=np.int32)[:, None]  # (probes, N_co)
    nearby = jnp.where(is_probed[:, None], reals.unscaled(x + offsets), rows.points.reals)
    values = Rows.of(config, predicate, repeated(rows.points, probes)._replace(reals=nearby)).values

    def of_probed(array: jax.Array) -> jax.Array:
        """`(count, N_co)` numbers as `(probes, count)`."""
        return jnp.where(is_probed[:, None], array, 0).sum(axis=2)

    # In units of the spreads, the shortest step is the likeliest one.
    slopes = (values - rows.values) * of_probed(spreads / offsets)[:, :, None]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    room = (of_probed((bound - x) / spreads) for bound in (reals.lower, reals.upper))
    shortest = _shortest_step(jnp.nan_to_num(rows.values, posinf=0), slopes, *room)
    step = spreads * jnp.where(is_probed[:, None], shortest[:, :, None], 0).sum(axis=0)

    lengths = np.array(_LENGTHS, config.dtype)[:, None, None, None]
    moved = jnp.where(step != 0, reals.unscaled(x + lengths * step), rows.points.reals)
    candidates = repeated(rows.points, len(_LENGTHS))._replace(reals=moved)
    return candidates, jnp.abs(step).max(axis=1)


def _shortest_step(
    values: jax.Array, slopes: jax.Array, least: jax.Array, most: jax.Array
) -> jax.Array:
    """A short `(n, count)` step within bounds that makes linear `(count, J)` values negative.

    `slopes` are `(n, count, J)`. It steps onto the furthest violated plane again and again (Motzkin
    and Schoenberg, 1954), with those coordinates that their bounds leave free.
    """
    largest = jnp.abs(slopes).max(axis=0)
    divisors = jnp.where(largest > 0, largest, jnp.inf)
    values = values / divisors
    slopes = slopes / divisors

    def sweep(_: int, step: jax.Array) -> jax.Array:
        excess = values + (slopes * step[:, :, None]).sum(axis=0)
        furthest = jnp.argmax(excess, axis=1, keepdims=True)
        normal = jnp.take_along_axis(slopes, furthest[None], axis=2)[:, :, 0]
        normal = jnp.where(jnp.where(normal > 0, step > least, step < most), normal, 0)
        length = jnp.maximum(excess.max(axis=1), 0) / jnp.maximum((normal**2).sum(axis=0), 1e-6)
        return jnp.clip(step - _OVERSHOOT * length * normal, least, most)

    return jnp.nan_to_num(lax.fori_loop(0, _SWEEPS, sweep, 0 * slopes[:, :, 0]))
