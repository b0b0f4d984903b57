"""How a noisy search learns: from samples that stay wide, by steps that shrink.

Noise hides small differences, so narrow samples would show nothing. The usual step-size rule
therefore sets only the length of the mean's steps. σ, the width of the samples, is steered so that
a set share of them beats the recommendation. The ratio of the two is a *factor* on all learning
rates. Without noise it stays 1.
"""

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core.algorithm import Distribution, Weights
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._distributions.rates import Rates, linear_weights, path_count
from catcma_jax._kernels.ranking import row_at
from catcma_jax._kernels.record import Record
from catcma_jax._noise.reevaluation import Reevaluation
from catcma_jax._space.point import Point

# The share of samples that should beat the recommendation goes from the first of these at a factor
# of 1 to the second at 0, with this power of the factor. Wide samples learn C and travel fast.
# Narrow ones are less biased, if the objective is lopsided around its minimum.
_WINS_AT_FULL_RATE, _WINS_AT_ZERO_RATE, _WINS_POWER = 0.1, 0.418, 0.6
# A tie is half a win, but counts for only this much. Rare events tie at any width.
_WEIGHT_OF_A_TIE = 0.4
# Samples that are mirrored at a bound lie further in than their mean. If they were wider than this
# share of the first spread, a mean at the bound could seem better than one at the optimum.
_WIDEST_WITHIN_BOUNDS = 0.65
# The learning rate of log σ is the first of these, times the factor to the power of the second.
_WIDTH_RATE, _WIDTH_POWER = 0.6, 0.8
_HARMLESS_RANK_NOISE = 0.33  # about what sampling alone gives
# Further factors on d_σ and c₁, where noise dominates.
_DAMPING, _RANK_ONE_SHARE = 3, 0.35
_GENERATIONS_AT_FULL_RATE = 10  # of a search of categories alone
# Among many dimensions, as a policy's weights are, one generation moves very little. So from this
# many dimensions for each sample, c_m and c_μ are raised by these multiples of themselves.
_MANY_DIMENSIONS, _MEAN_BOOST, _VARIANCE_BOOST = 5, 0.3, 3


class RateAdaptation(Record):
    """The factor on the learning rates, and the evidence that noise calls for it.

    Attributes:
        factor: `()`, in (0, 1].
        rank_noise: `()`, how far the recommendation's score moves among the samples' from one
            generation to the next, as a share of their interquartile range. It is a running mean.
            Noise that a whole generation shares adds nothing to it.
        last_scores: `(2,)`, the recommendation's last score, and how far that was above the median.
    """

    factor: jax.Array
    rank_noise: jax.Array
    last_scores: jax.Array

    @property
    def noisiness(self) -> jax.Array:
        """`()`, from 0 where the search is as it is without noise, to 1 where noise dominates."""
        return jnp.minimum(1, 2 * (1 - self.factor))


def init(like: jax.Array) -> RateAdaptation:
    """The state with no lowering of the rates. `like` is `()`, and gives the dtype and lanes."""
    zero = jnp.zeros_like(like)
    return RateAdaptation(zero + 1, zero, jnp.stack([zero, zero]))


def lowered_rates(config: Config, state: RateAdaptation, rates: Rates) -> Rates:
    """The Gaussian's learning rates times the factor, with more damping of the step size.

    A low-rank search in many dimensions also gets its boosts of c_m and c_μ here.
    """
    if rates.c_a is not None:
        rates = rates.replace(c_a=jnp.sqrt(state.factor) * rates.c_a)
    if rates.c_m is None:
        return rates
    names = "c_m", "c_sigma", "c_c", "c_mu"
    lowered = {name: state.factor * getattr(rates, name) for name in names}
    if config.variant.normalised_steps:
        share = min(1, config.active_dimensions / (_MANY_DIMENSIONS * config.population_size)) ** 2
        lowered["c_m"] *= 1 + _MEAN_BOOST * share
        lowered["c_mu"] *= 1 + _VARIANCE_BOOST * share
    return rates.replace(
        c_1=rates.c_1 * state.factor * (1 + (_RANK_ONE_SHARE - 1) * state.noisiness),
        d_sigma=rates.d_sigma * (1 + (_DAMPING - 1) * state.noisiness),
        **lowered,
    )


def flattened_weights(
    config: Config, state: RateAdaptation, weights: Weights, ranks: jax.Array
) -> Weights:
    """The weights of `(λ,)` ranks, blended by the noisiness into ones that are linear in the rank.

    Under noise no rank can be spared, so the worse half then counts against the step.
    """
    linear = np.append(linear_weights(config.population_size - 1), 0).astype(config.dtype)[:, None]
    usual = config.weights.clip(0).astype(config.dtype)[:, None]
    share = state.noisiness
    step = weights.step + share * (jnp.asarray(linear[:, 0])[ranks] - weights.step)
    mu_w = path_count(config.variant, usual + share * (linear - usual))
    return Weights(step, weights.signed, mu_w)


def update(
    config: Config,
    state: RateAdaptation,
    reevaluation: Reevaluation,
    old: Distribution,
    new: Distribution,
    points: Point,
    ranking: Ranking,
) -> tuple[RateAdaptation, Distribution]:
    """Rescale σ after Algorithm 1 has made `new` from `old`, so that the samples stay wide.

    What Algorithm 1 took off σ goes into the factor instead. The categories' trust region shrinks
    with it. Returns the new state, and the distribution to keep.
    """
    is_noisy, factor, is_recommendation = (
        reevaluation.noise_level > 0,
        state.factor,
        ranking.is_excluded,
    )
    assert is_recommendation is not None
    if (g := new.gaussian) is not None and old.gaussian is not None:
        own = jnp.where(is_recommendation, ranking.scores, 0).sum(axis=0)
        is_comparable = is_recommendation.any(axis=0) & (reevaluation.count > 1)
        state = _measure_rank_noise(config, state, ranking, own, is_comparable)
        is_rival = ~is_recommendation & is_recommendation.any(axis=0)
        # Rows with other categories or arrangements would lose at any width.
        for rows, own_codes in zip(points.unordered, reevaluation.point.unordered, strict=True):
            if rows is not None:
                is_rival &= (rows == own_codes).all(axis=1)
        wanted = (
            _WINS_AT_ZERO_RATE + (_WINS_AT_FULL_RATE - _WINS_AT_ZERO_RATE) * factor**_WINS_POWER
        )
        for_a_tie = wanted + _WEIGHT_OF_A_TIE * (0.5 - wanted)
        wins = jnp.where(
            ranking.scores == own, for_a_tie, (ranking.scores < own).astype(config.dtype)
        )
        excess = jnp.where(is_rival, wins - wanted, 0).sum(axis=0) / (config.population_size - 1)
        # Where noise leaves the ranks as they are, σ falls until the factor is back at 1.
        clarity = _HARMLESS_RANK_NOISE - state.rank_noise
        excess = jnp.where(clarity > 0, jnp.minimum(excess, 0) - clarity, excess)
        width = old.gaussian.sigma * jnp.exp(_WIDTH_RATE * factor**_WIDTH_POWER * excess)
        step = factor * g.sigma
        # Where an objective levels off, no width would be enough: the first spread is the most.
        widest = g.sigma * jax.lax.rsqrt((g.deviations() ** 2).mean(axis=0))
        if (reals := config.coordinates.reals) and reals.is_bounded:
            widest *= 1 - (1 - _WIDEST_WITHIN_BOUNDS) * state.noisiness
        width = jnp.where(is_noisy, jnp.maximum(jnp.minimum(width, widest), step), step)
        factor, new = step / width, new.replace(gaussian=g.replace(sigma=width))
    else:
        falling = jnp.minimum(1, _GENERATIONS_AT_FULL_RATE / (reevaluation.age + 1))
        factor = jnp.where(is_noisy, falling, 1)
    if (c := new.categories) is not None:
        delta = jnp.where(is_noisy, jnp.minimum(c.delta, jnp.sqrt(factor)), c.delta)
        new = new.replace(categories=c.replace(delta=delta))
    return state.replace(factor=factor), new


def _measure_rank_noise(
    config: Config,
    state: RateAdaptation,
    ranking: Ranking,
    own: jax.Array,
    is_comparable: jax.Array,
) -> RateAdaptation:
    """Update `rank_noise` from the recommendation's `own` score, if it `is_comparable`."""
    places = (round(share * (config.population_size - 2)) for share in (0.25, 0.5, 0.75))
    low, median, high = (row_at(ranking.scores, ranking.ranks, place) for place in places)
    now = jnp.nan_to_num(jnp.stack([own, own - median]))
    moved = jnp.abs(now - state.last_scores).min(axis=0) / (high - low)
    moved = jnp.clip(jnp.nan_to_num(moved), 0, 2)
    # A score that many others share has no place among them to keep.
    is_tied = (own == low) | (own == median) | (own == high)
    moved = jnp.where(is_tied, jnp.maximum(moved, 1), moved)
    rate = jnp.where(is_comparable, jnp.maximum(0.3 * jnp.sqrt(state.factor), 0.02), 0)
    rank_noise = state.rank_noise + rate * (moved - state.rank_noise)
    return state.replace(rank_noise=rank_noise, last_scores=now)
