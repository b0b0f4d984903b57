"""The distribution over categories: adaptive stochastic natural gradient (ASNG)."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.ragged import Ragged
from catcma_jax._kernels.record import Record, static

_ALPHA = 1.5  # ASNG's α: δ grows while ‖s‖² / γ is above it, and shrinks while it is below


class Categories(Record):
    """Independent categorical distributions and their trust region.

    Attributes:
        q: The probabilities, `(cells,)` in the layout of `table`.
        s: The evolution path of the normalised natural gradient, `(cells,)`.
        gamma: γ, `()`: what ‖s‖² would be if successive gradients were unrelated.
        delta: δ, `()`: the radius of the trust region, in the Fisher metric.
        table: The layout, with a column for each variable and a cell for each category.
    """

    q: jax.Array
    s: jax.Array
    gamma: jax.Array
    delta: jax.Array
    table: Ragged = static()


class Gradient(Record):
    """The estimated natural gradient G with respect to q. F is the Fisher information matrix.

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


def mix_in(c: Categories, shares: jax.Array, weight: jax.Array | float) -> Categories:
    """Mix other probabilities into q: q becomes (1 - weight) q + weight shares.

    `shares` is `(cells,)` and `weight` is `()`. A variable whose shares are all zero keeps its q.
    """
    return c.replace(q=(1 - weight * c.table.total(shares)) * c.q + weight * shares)


def natural_gradient(
    c: Categories, categories: jax.Array, weights: jax.Array, weights_sum_to_one: bool
) -> Gradient:
    """Estimate G = Σ_i w_i (one_hot(c_i) - q) from a ranked population.

    Args:
        c: The distribution that was sampled.
        categories: c_i, `(λ, N_ca)`. An entry of -1, as for an inactive variable, is left out.
        weights: w_i, `(λ,)`.
        weights_sum_to_one: Whether the weights that count are known to sum to 1 for every variable,
            which saves adding them up.
    """
    eps = jnp.finfo(c.q.dtype).eps
    counts = c.table.weighted_counts(categories, weights)
    raw = counts - (c.q if weights_sum_to_one else c.q * c.table.total(counts))
    root = jnp.sqrt(jnp.maximum(c.q, eps**2))
    # A variable's last probability is implied by the others, and its G is minus their sum.
    last = jnp.maximum(c.table.last(c.q), eps**2)
    implied = c.table.spread(-c.table.last(raw) / (last + jnp.sqrt(last)))
    whitened = jnp.where(c.table.rows_below > 0, raw / root + root * implied, 0)
    length = jnp.sqrt(c.table.squared_norm(whitened))
    return Gradient(raw, whitened, jnp.where(length > 16 * eps, 1 / length, 0))


def update_probabilities(c: Categories, gradient: Gradient, eta: jax.Array | None) -> Categories:
    """Move q along G by the trust region's radius δ or, if given, at `(N_ca,)` rates `eta`."""
    rate = c.delta * gradient.inverse_norm if eta is None else c.table.spread(eta)
    return c.replace(q=c.q + rate * gradient.raw)


def accumulate_gradient(c: Categories, gradient: Gradient) -> Categories:
    """Update s and γ with the normalised gradient."""
    beta = c.delta / _greatest_radius(c)
    fresh = beta * (2 - beta)
    s = (1 - beta) * c.s + jnp.sqrt(fresh) * gradient.inverse_norm * gradient.whitened
    return c.replace(s=s, gamma=(1 - beta) ** 2 * c.gamma + fresh)


def update_trust_region(c: Categories) -> Categories:
    """Grow δ while successive gradients agree, and shrink it while they do not."""
    beta = c.delta / _greatest_radius(c)
    delta = c.delta * jnp.exp(beta * (c.table.squared_norm(c.s) / _ALPHA - c.gamma))
    return c.replace(delta=jnp.minimum(delta, _greatest_radius(c)))


def correct_margin(c: Categories, margin: jax.Array) -> Categories:
    """Raise each probability to at least its variable's margin, `(N_ca,)`.

    What the others have above the margin is scaled so that each variable's probabilities sum to 1.
    """
    least = jnp.where(c.table.rows_below >= 0, c.table.spread(margin), 0)
    excess = jnp.maximum(c.q - least, 0)
    room = 1 - margin * np.array(c.table.heights, c.q.dtype)[:, None]
    return c.replace(q=least + excess * c.table.spread(room / c.table.totals(excess)))


def _greatest_radius(c: Categories) -> float:
    """The upper limit of δ: the root of the number of free parameters, Σ (K - 1)."""
    return math.sqrt(sum(c.table.heights) - len(c.table.heights))
