"""The distribution over categories: adaptive stochastic natural gradient (ASNG)."""

import math

import jax
import jax.numpy as jnp

from catcma_jax._kernels.ragged import Ragged
from catcma_jax._kernels.record import Record, static

_ALPHA = 1.5  # the signal-to-noise ratio that the trust region aims for


class Categories(Record):
    """Independent categorical distributions and their trust region.

    Attributes:
        q: The probabilities, `(cells,)` in the layout of `table`.
        s: The accumulated gradient, `(cells,)`.
        gamma: γ, `()`: what ‖s‖² would be without any signal.
        delta: δ, `()`: the radius of the trust region.
    """

    q: jax.Array
    s: jax.Array
    gamma: jax.Array
    delta: jax.Array
    table: Ragged = static()


class Gradient(Record):
    """The estimated natural gradient.

    Attributes:
        raw: G, `(cells,)`.
        whitened: F^½ G, `(cells,)`.
        inverse_norm: 1 / ‖G‖_F, `()`, or 0 where G is 0.
    """

    raw: jax.Array
    whitened: jax.Array
    inverse_norm: jax.Array


def start(q: jax.Array, table: Ragged) -> Categories:
    """The distribution with `(cells,)` probabilities and no history."""
    return Categories(
        q=q, s=jnp.zeros_like(q), gamma=jnp.zeros_like(q[0]), delta=jnp.ones_like(q[0]), table=table
    )


def lean_towards(c: Categories, shares: jax.Array, weight: jax.Array | float) -> Categories:
    """Mix `(cells,)` shares into q with a `()` weight. A column of zeros changes nothing."""
    return c.replace(q=(1 - weight * c.table.total(shares)) * c.q + weight * shares)


def natural_gradient(
    c: Categories, categories: jax.Array, weights: jax.Array, is_whole: bool
) -> Gradient:
    """G for `(λ, N_ca)` categories, with `(λ,)` weights. One of -1 does not count.

    If it `is_whole`, each variable's weights are known to sum to 1.
    """
    eps = jnp.finfo(c.q.dtype).eps
    counts = c.table.tally(categories, weights)
    raw = counts - (c.q if is_whole else c.q * c.table.total(counts))
    root = jnp.sqrt(jnp.maximum(c.q, eps**2))
    # A variable's last probability is implied by the others, and its G is minus their sum.
    implied = c.table.total(jnp.where(c.table.rows_below == 0, -raw / (c.q + root), 0))
    whitened = jnp.where(c.table.rows_below > 0, raw / root + root * implied, 0)
    length = jnp.sqrt(c.table.grand_total(whitened**2))
    return Gradient(raw, whitened, jnp.where(length > 16 * eps, 1 / length, 0))


def update_probabilities(c: Categories, gradient: Gradient, eta: jax.Array | None) -> Categories:
    """Step to the edge of the trust region, or at `(N_ca,)` fixed rates `eta`."""
    rate = c.delta * gradient.inverse_norm if eta is None else c.table.spread(eta)
    return c.replace(q=c.q + rate * gradient.raw)


def accumulate_gradient(c: Categories, gradient: Gradient) -> Categories:
    """Update s and γ with the normalised gradient."""
    beta = c.delta / _greatest_radius(c)
    fresh = beta * (2 - beta)
    s = (1 - beta) * c.s + jnp.sqrt(fresh) * gradient.inverse_norm * gradient.whitened
    return c.replace(s=s, gamma=(1 - beta) ** 2 * c.gamma + fresh)


def update_trust_region(c: Categories) -> Categories:
    """Grow δ while successive gradients agree."""
    beta = c.delta / _greatest_radius(c)
    delta = c.delta * jnp.exp(beta * (c.table.grand_total(c.s**2) / _ALPHA - c.gamma))
    return c.replace(delta=jnp.minimum(delta, _greatest_radius(c)))


def correct_margin(c: Categories, margin: jax.Array) -> Categories:
    """Lift probabilities to their `(N_ca,)` margins, at the cost of those above."""
    least = jnp.where(c.table.rows_below >= 0, c.table.spread(margin), 0)
    excess = jnp.maximum(c.q - least, 0)
    room = 1 - least * (c.table.rows_below + c.table.row[:, None] + 1).astype(c.q.dtype)
    return c.replace(q=least + excess * (room / c.table.total(excess)))


def _greatest_radius(c: Categories) -> float:
    return math.sqrt(sum(c.table.heights) - len(c.table.heights))
