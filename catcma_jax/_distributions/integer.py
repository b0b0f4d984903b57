"""The margin for integers, after "CatCMA with Margin" (Hamano et al., 2025).

An integer is a Gaussian coordinate, rounded. Left alone its spread shrinks until it never leaves
its value again, so the scaling A and the mean are corrected to keep that chance above α. The
integers are the Gaussian's last coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.elementary import inverse_normal_tail, normal_tail
from catcma_jax._kernels.reductions import total

_LEAST_CHANCE = 1e-9  # a floor on α, which keeps `inverse_normal_tail` within its range


class Cell(NamedTuple):
    """The interval of coordinates that round to one integer, for each integer variable.

    Attributes:
        lower: The lower edge, `(..., N_in)`. It is -inf for the least value.
        centre: The coordinate of the integer itself.
        upper: The upper edge. It is +inf for the greatest value.
    """

    lower: jax.Array
    centre: jax.Array
    upper: jax.Array


def centring(x: jax.Array, centres: jax.Array, left: jax.Array, selected: jax.Array) -> jax.Array:
    """Integer centring: move selected samples that left the mean's cell to their cell's centre.

    Selected samples that stayed move towards their centre too, as far as that cancels the bias
    which the first moves give the mean. All arrays are `(λ, N_in)`, or broadcast to that.

    Args:
        x: The samples' integer coordinates.
        centres: The centre of the cell that each lies in.
        left: Whether that cell differs from the mean's.
        selected: Whether the sample has a positive weight, and the variable is active in it.

    Returns:
        What to add to `x`.
    """
    to_centre = jnp.where(selected, centres - x, 0)
    moves = jnp.where(left, to_centre, 0)
    bias = total(moves)
    opposed = jnp.where(~left & (to_centre * bias < 0), to_centre, 0)
    available = total(opposed)
    share = jnp.where(available == 0, 0, jnp.minimum(1, -bias / available))
    return moves + share * opposed


def correct_margin(
    g: Gaussian, cell: Cell, alpha: jax.Array, ceiling: jax.Array
) -> tuple[Gaussian, jax.Array]:
    """Correct m and A so that each integer's chance of leaving its cell stays within limits.

    Args:
        g: The Gaussian, whose last N_in coordinates are the integers.
        cell: The cell that holds the mean, `(N_in,)`.
        alpha: α, `()`, the least chance that a sample falls outside that cell.
        ceiling: The greatest such chance, `(N_in,)`. Where it is below α, α wins.

    Returns:
        The corrected Gaussian, and the `(N_in,)` chances after the correction.
    """
    first = len(g.mean) - len(ceiling)
    mean, deviation = g.mean[first:], g.deviations()[first:]
    alpha = jnp.maximum(alpha, _LEAST_CHANCE)
    ceiling = jnp.maximum(ceiling, alpha)
    below, above = normal_tail(jnp.stack([mean - cell.lower, cell.upper - mean]) / deviation)

    # Inside the range, each side gets half of the margin.
    spare_below, spare_above = jnp.maximum(below - alpha / 2, 0), jnp.maximum(above - alpha / 2, 0)
    spare = spare_below + spare_above
    room = jnp.minimum(ceiling, 1) - alpha
    kept = jnp.where(spare > room, room / spare, 1)
    at_end = jnp.isinf(cell.lower) | jnp.isinf(cell.upper)
    chance = jnp.where(at_end, jnp.clip(below + above, alpha, ceiling), alpha + kept * spare)
    sides = [alpha / 2 + kept * spare_below, alpha / 2 + kept * spare_above]
    tails = jnp.stack([*sides, chance, jnp.broadcast_to(alpha, chance.shape)])
    z_below, z_above, z_end, z_alpha = inverse_normal_tail(jnp.minimum(tails, 0.499))
    inner_deviation = (cell.upper - cell.lower) / (z_below + z_above)
    inner_mean = cell.lower + z_below * inner_deviation
    is_within_limits = ~at_end & (jnp.minimum(below, above) >= alpha / 2) & (spare <= room)

    # At an end of the range the cell has one finite edge. The deviation is raised until a mean at
    # the centre would cross that edge with chance α, and the mean is then placed to give `chance`.
    threshold = jnp.where(jnp.isinf(cell.lower), cell.upper, cell.lower)
    end_deviation = jnp.maximum(deviation, jnp.abs(cell.centre - threshold) / z_alpha)
    end_mean = threshold + jnp.sign(cell.centre - threshold) * z_end * end_deviation

    mean = jnp.where(is_within_limits, mean, jnp.where(at_end, end_mean, inner_mean))
    wanted = jnp.where(
        is_within_limits, deviation, jnp.where(at_end, end_deviation, inner_deviation)
    )
    return g.replace(
        mean=jnp.concatenate([g.mean[:first], mean]),
        scaling=jnp.concatenate([g.scaling[:first], g.scaling[first:] * (wanted / deviation)]),
    ), chance
