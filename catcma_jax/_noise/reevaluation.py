"""The recommendation of a noisy search, and an unbiased estimate of its value.

The recommendation is an average of the distribution's recent centres. It is frozen for a *series*
of generations, and one row of each evaluates it. Those values never decide which point is
recommended or how long its series lasts, so their mean is unbiased.
"""

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._kernels.ranking import first_row, only_first
from catcma_jax._kernels.record import Record, select
from catcma_jax._space.point import Point

# In the average, generation t has a weight of t to the power of one less than these: the first at
# low learning rates, and the second at full ones.
_SLOW_RECENCY, _FAST_RECENCY = 1.75, 6
# A series lasts about as long as the mean takes for this many full steps, and at most this share of
# the search so far.
_STEPS_PER_SERIES, _LONGEST_SHARE = 2, 0.04
_GREATEST_LAG = 1.5  # of the average behind the mean, in standard deviations, at full rates
_STANDARD_ERRORS = 4  # in the uncertainty
ROUNDING = 1e-6  # how far a caller may have moved a repeated point, in starting spreads


class Reevaluation(Record):
    """A recommendation, and what its evaluations have shown. All from `count` on are `()`.

    Attributes:
        mean: The running average of the Gaussian's mean, `(n,)`, or `None`.
        q: The running average of the probabilities, `(cells,)`, or `None`.
        point: The recommendation: the point that those gave when this series began.
        outcome: The mean of its outcomes, without an aux.
        count: How many outcomes that is.
        age: Generations since the search began or restarted.
        generations_left: Until the next series begins.
        noise_level: The running mean of how far a value lies from the mean of those before it.
        noise_samples: How many values `noise_level` rests on.
        uncertainty: How far above its recorded fitness the incumbent's true value may well lie.
        to_beat: After a restart, what a recommendation must surely be below to be the incumbent.
    """

    mean: jax.Array | None
    q: jax.Array | None
    point: Point
    outcome: Outcome
    count: jax.Array
    age: jax.Array
    generations_left: jax.Array
    noise_level: jax.Array
    noise_samples: jax.Array
    uncertainty: jax.Array
    to_beat: jax.Array


def init(d: Distribution, point: Point, placeholder: Outcome) -> Reevaluation:
    """The state for a new distribution centred on `point`. The first value replaces the outcome."""
    zero, most = jnp.zeros_like(placeholder.fitness), _largest(placeholder.fitness)
    mean, q = _centre(d)
    return Reevaluation(mean, q, point, placeholder, zero, zero, zero + 2, zero, zero, most, most)


def restarted(
    config: Config, state: Reevaluation, d: Distribution, to_beat: jax.Array
) -> Reevaluation:
    """The state after a restart from `d`, given the incumbent's `()` fitness."""
    new = init(d, state.point, state.outcome)
    return new.replace(
        point=_recommendation(config, new, d, state.point),
        uncertainty=state.uncertainty,
        to_beat=jnp.nan_to_num(to_beat),
    )


def find_row(config: Config, state: Reevaluation, points: Point) -> jax.Array:
    """A `(λ,)` mask of the recommendation's row, if there is one. A caller may have moved it."""
    by_kind = []
    for rows, own in zip(points, state.point, strict=True):
        if own is state.point.reals and (reals := config.coordinates.reals):
            by_kind.append(jnp.abs(reals.scaled(rows) - reals.scaled(own)).max(axis=1))
        elif own is not None:
            by_kind.append((rows != own).any(axis=1).astype(config.dtype))
    if by_kind:
        distances = jnp.stack(by_kind).max(axis=0)
    else:
        distances = jnp.zeros((config.population_size, 1), config.dtype)
    return only_first(distances <= jnp.minimum(distances.min(axis=0), ROUNDING))


def recommendation_outcome(outcomes: Outcome, is_recommendation: jax.Array) -> Outcome:
    """The one of `(λ, ...)` outcomes that `find_row` marked."""
    return first_row(outcomes, jnp.broadcast_to(is_recommendation, outcomes.fitness.shape))


def observe(
    state: Reevaluation, outcomes: Outcome, is_recommendation: jax.Array, incumbent: Incumbent
) -> tuple[Reevaluation, jax.Array]:
    """Add the recommendation's outcome to its mean, unless that evaluation failed.

    Args:
        state: The state before this generation.
        outcomes: The generation's, `(λ, ...)`.
        is_recommendation: `(λ,)`, from `find_row`.
        incumbent: The run's.

    Returns:
        The new state, and `()` whether the recommendation is ready to be the incumbent. For that,
        half of its series must be done, unless there is no incumbent yet; and it must surely be
        below `to_beat`.
    """
    has_incumbent, worst = incumbent.outcome.fitness < jnp.inf, incumbent.worst_fitness
    latest, count = (
        recommendation_outcome(outcomes.replace(aux=None), is_recommendation),
        state.count + 1,
    )
    mean = jax.tree.map(
        lambda x, before: jnp.where(count > 1, before + (x - before) / count, x),
        latest,
        state.outcome,
    )
    samples = state.noise_samples + (count > 1).astype(count.dtype)
    error = jnp.where(count > 1, jnp.abs(latest.fitness - state.outcome.fitness), state.noise_level)
    level = state.noise_level + (error - state.noise_level) / jnp.clip(samples, 1, 10)
    # Where values tie, so may repeats, by chance. After n of them, one in n might still differ.
    is_tied = (outcomes.fitness == latest.fitness).sum(axis=0, dtype=count.dtype) > 1
    unseen = jnp.maximum(worst - mean.fitness, jnp.finfo(count.dtype).tiny) / count
    level = jnp.where(is_tied, jnp.maximum(level, unseen), level)
    is_estimated = (count > 1) & (samples > 2)
    uncertainty = _STANDARD_ERRORS * level / jnp.sqrt(count - 1)
    uncertainty = jnp.where(is_estimated, uncertainty, _largest(level))
    observed = state.replace(outcome=mean, count=count, noise_level=level, noise_samples=samples)

    has_value = is_recommendation.any(axis=0) & jnp.isfinite(latest.fitness)
    is_half_way = count >= state.generations_left - 1
    is_surely_better = ~(jnp.nan_to_num(mean.fitness + uncertainty) > state.to_beat)
    is_ready = has_value & (is_half_way | ~has_incumbent) & is_surely_better
    ready = observed.replace(uncertainty=uncertainty, to_beat=_largest(level))
    return select(is_ready, ready, select(has_value, observed, state)), is_ready


def update_average(
    config: Config,
    state: Reevaluation,
    d: Distribution,
    factor: jax.Array,
    had_row: jax.Array,
    best: Point,
) -> Reevaluation:
    """Add the centre of `d` to the averages, and begin a new series if one is due.

    `factor` is the `()` factor on the learning rates. The lower it is, the longer both last. A
    generation counts towards the series only if it `had_row` for the recommendation, since a late
    evaluation would otherwise find its series over. `best` is its best point.
    """
    age = state.age + 1
    share = jnp.maximum(_share_to_keep_up(state, d, factor), _FAST_RECENCY / age)
    share = jnp.minimum(1, jnp.maximum(jnp.minimum(factor**3, share), _SLOW_RECENCY / age))
    mean, q = jax.tree.map(
        lambda x, old: old + share * (x - old), _centre(d), (state.mean, state.q)
    )
    left = state.generations_left - had_row.astype(age.dtype)
    state = state.replace(mean=mean, q=q, age=age, generations_left=left)
    length = jnp.maximum(2, jnp.minimum(_STEPS_PER_SERIES / factor, _LONGEST_SHARE * age))
    next_series = state.replace(
        point=_recommendation(config, state, d, best),
        count=0 * age,
        generations_left=jnp.round(length),
    )
    return select(state.generations_left <= 0, next_series, state)


def _share_to_keep_up(state: Reevaluation, d: Distribution, factor: jax.Array) -> jax.Array | int:
    """`()`, the share of its way to the mean that the average must go, not to lag too far.

    It is 0 while the mean only wanders, as it does under noise that a whole generation shares.
    """
    if (g := d.gaussian) is None or state.mean is None:
        return 1
    lag = jnp.sqrt((((g.mean - state.mean) / g.deviations()) ** 2).mean(axis=0))
    return jnp.where(state.noise_level > 0, jnp.fmax(0, 1 - _GREATEST_LAG * factor / lag), 1)


def _largest(like: jax.Array) -> jax.Array:
    return jnp.full_like(like, jnp.finfo(like.dtype).max)


def _centre(d: Distribution) -> tuple[jax.Array | None, jax.Array | None]:
    """m and q, as far as the distribution has them."""
    return d.gaussian.mean if d.gaussian else None, d.categories.q if d.categories else None


def _recommendation(config: Config, state: Reevaluation, d: Distribution, legal: Point) -> Point:
    """The point at the average mean, with the categories that are likeliest on average.

    Arrangements have no average, and are those at the centre of `d`. If that point is outside the
    region, a `legal` one takes its place.
    """
    categories = None if state.q is None else config.table.highest(state.q)
    point = config.reset_inactive(algorithm.point_at(config, state.mean, categories, d.annealer))
    return config.legal_or(point, legal)
