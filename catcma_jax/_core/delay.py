"""Corrections for a generation whose rows were drawn before the distribution's last updates.

When evaluations end in any order, a generation is the next λ results, as injected points. Its
*delay* is the mean number of updates between the drawing of a row and now.

Late rows lie behind the mean. Their common offset would pull it back, and C would narrow along the
direction of progress until the search stalled. They also lie further out than samples do, which
the step-size rule would take as a call for longer steps. With a delay of 0, nothing changes.
"""

import jax
import jax.numpy as jnp

from catcma_jax._core.algorithm import Distribution
from catcma_jax._distributions.rates import Rates

_MOST_CENTRING = 0.7  # the share of the rows' mean offset that is removed at a very long delay
_SIGMA_BIAS = 0.65  # times c_σ / d_σ and `_late_share` × (1 − that), off log σ
_LONGEST_AT_FULL_RATES = 2  # beyond this delay, C learns more slowly


def centring(delay: jax.Array) -> jax.Array:
    """`()`, the share of their mean offset to take off the rows, for a `()` delay."""
    return _MOST_CENTRING * _late_share(delay)


def slowed_rates(rates: Rates, delay: jax.Array) -> Rates:
    """With c_1 and c_μ lowered: C goes on changing for so long before any change shows."""
    if rates.c_mu is None:
        return rates
    factor = jax.lax.rsqrt(jnp.maximum(1, delay / _LONGEST_AT_FULL_RATES))
    return rates.replace(c_1=factor * rates.c_1, c_mu=factor * rates.c_mu)


def corrected_sigma(d: Distribution, rates: Rates, delay: jax.Array) -> Distribution:
    """An updated distribution, without the growth of σ that only the lateness caused."""
    if (g := d.gaussian) is None:
        return d
    late = _late_share(delay)
    bias = _SIGMA_BIAS * late * (1 - late) * rates.c_sigma / rates.d_sigma
    return d.replace(gaussian=g.replace(sigma=g.sigma * jnp.exp(-bias)))


def _late_share(delay: jax.Array) -> jax.Array:
    """About the share of rows that are late at all."""
    return delay / (1 + delay)
