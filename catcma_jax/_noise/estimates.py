"""What repeated evaluations show of many points with several objectives, and of their noise.

A point's later values go to one of two means, by a rule that does not look at them. The first mean
decides which points are on the front, and so favours luck. The second is the one that is reported.

All here works on one run, without lanes.
"""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels.record import Record

_OFFSET_MEMORY = 50  # generations, that the offset is a mean of
_NOISE_MEMORY = 50  # repeats, that the noise level is a mean of
_LARGEST_ERROR = 10  # noise levels, beyond which an outlier counts no more
_DOUBT = 4  # a shift is halved if its residuals scatter by half of it
LEAST_TO_COMPARE = 2  # repeats in a generation, to tell the noise that they share from their own


def has_values(outcomes: Outcome) -> jax.Array:
    """`(count,)`, which of `(count, ...)` outcomes are no failures."""
    return (outcomes.fitness < jnp.inf).all(axis=1)


class Estimates(Record):
    """The means of some points' outcomes. Each array has a leading axis for the points.

    Attributes:
        deciding: The mean outcome of the evaluations that decide what is on the front.
        deciding_count: How many those are, or 0 for a row that is not in use.
        reported: `(M,)`, the mean fitness of the other evaluations; or `deciding`'s, without any.
        reported_count: How many those are.
        attempts: How often the point was evaluated, failures included.
        reports_next: 1 if its next value goes to `reported`, and else 0.
    """

    deciding: Outcome
    deciding_count: jax.Array
    reported: jax.Array
    reported_count: jax.Array
    attempts: jax.Array
    reports_next: jax.Array

    @classmethod
    def first(cls, outcomes: Outcome) -> Self:
        """Those of points that have only these `(count, ...)` outcomes. A failure is not in use."""
        count = has_values(outcomes).astype(outcomes.fitness.dtype)
        zero = jnp.zeros_like(count)
        return cls(outcomes.replace(aux=None), count, outcomes.fitness, zero, count, zero)

    @property
    def is_in_use(self) -> jax.Array:
        """`(count,)`, which rows belong to a point."""
        return self.deciding_count > 0

    def only(self, mask: jax.Array) -> Self:
        """The same, with just the rows of a `(count,)` mask still in use."""
        return self.replace(deciding_count=jnp.where(mask, self.deciding_count, 0))

    def with_repeats(self, latest: Outcome, is_repeated: jax.Array) -> Self:
        """After `(count, ...)` outcomes, which count only where a point `is_repeated`."""
        has_value = is_repeated & has_values(latest)
        reports = has_value & (self.reports_next > 0)
        decides = has_value & ~reports
        deciding_count = self.deciding_count + decides
        reported_count = self.reported_count + reports
        deciding = jax.tree.map(
            lambda mean, x: _running_mean(mean, x, decides, deciding_count),
            self.deciding,
            latest.replace(aux=None),
        )
        reported = _running_mean(self.reported, latest.fitness, reports, reported_count)
        return self.replace(
            deciding=deciding,
            deciding_count=deciding_count,
            reported=jnp.where(reported_count[:, None] > 0, reported, deciding.fitness),
            reported_count=reported_count,
            attempts=self.attempts + is_repeated,
        )


class Noise(Record):
    """The noise of each objective: the part that a whole generation shares, and each value's own.

    The shared part is a generation's *shift*. `Estimates` hold values with that taken off, so that
    they compare as if all came from one generation.

    Attributes:
        offset: `(M,)`, the running mean of how far new values lie above the reported means. It is
            added to those, which gives back the mean of the shifts, and any drift that they have.
        offset_count: `()`, how many generations that rests on.
        level: `(M,)`, the running mean of how far a value, without its shift, lies from its mean.
        level_count: `()`, how many values that rests on.
    """

    offset: jax.Array
    offset_count: jax.Array
    level: jax.Array
    level_count: jax.Array

    def after(
        self, estimates: Estimates, values: jax.Array, has_value: jax.Array
    ) -> tuple[Self, jax.Array]:
        """The noise after one generation's repeats, and that generation's `(M,)` shift.

        Args:
            estimates: Those of some points before the generation.
            values: `(count, M)`, its values of those points.
            has_value: `(count,)`, which of those count.
        """
        # A deciding mean is too low, and would make every generation look unlucky.
        is_unbiased = has_value & (estimates.reported_count > 0)
        has_enough = is_unbiased.sum() >= LEAST_TO_COMPARE
        is_compared = jnp.where(has_enough, is_unbiased, has_value)
        is_measured = is_compared.sum() >= LEAST_TO_COMPARE
        residual, agreement = _mean_and_agreement(values - estimates.reported, is_compared)
        shift = jnp.where(is_measured, agreement * residual, 0)
        offset_count = self.offset_count + is_measured
        rate = is_measured / jnp.clip(offset_count, 1, _OFFSET_MEMORY)
        offset = self.offset + rate * (jnp.where(has_enough, residual, shift) - self.offset)

        errors = jnp.nan_to_num(jnp.abs(values - shift - estimates.deciding.fitness))
        errors = jnp.where(self.level > 0, jnp.minimum(errors, _LARGEST_ERROR * self.level), errors)
        count = has_value.sum(dtype=self.level.dtype)
        level_count = self.level_count + count
        memory = jnp.clip(level_count, 1, jnp.maximum(count, _NOISE_MEMORY))
        change = jnp.where(has_value[:, None], (errors - self.level) / memory, 0).sum(axis=0)
        return type(self)(offset, offset_count, self.level + change, level_count), shift


def _mean_and_agreement(residuals: jax.Array, is_used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `(M,)` mean of the used `(count, M)` residuals, and how far they agree, from 0 to 1."""
    count = is_used.sum(dtype=residuals.dtype)
    mean = jnp.where(is_used[:, None], residuals, 0).sum(axis=0) / count
    scatter = jnp.where(is_used[:, None], (residuals / mean - 1) ** 2, 0).sum(axis=0) / (count - 1)
    return jnp.nan_to_num(mean, posinf=0, neginf=0), jnp.nan_to_num(1 / (1 + _DOUBT * scatter))


def _running_mean(
    mean: jax.Array, x: jax.Array, is_added: jax.Array, count: jax.Array
) -> jax.Array:
    """Rows of means, each with its row of `x` if that `is_added`. `count` includes that row."""
    share = 1 / jnp.maximum(count, 1)[:, None]
    # Equal values keep their last digits, and huge ones do not overflow.
    blend = jnp.where(x == mean, x, (1 - share) * mean + share * x)
    return jnp.where(is_added[:, None], blend, mean)
