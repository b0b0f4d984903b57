"""The ranker for an objective that gives another value each time that it is evaluated."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution, Weights
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking, spare_row
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Ranker
from catcma_jax._core.ranking import rank_by_fitness
from catcma_jax._distributions import gaussian
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import materialised
from catcma_jax._kernels.ranking import first_row, rank
from catcma_jax._noise import rate_adaptation, reevaluation
from catcma_jax._noise.rate_adaptation import RateAdaptation
from catcma_jax._noise.reevaluation import Reevaluation
from catcma_jax._space.point import Point


class NoisyRanker(Ranker):
    """Ranks by fitness, and slows learning as far as noise calls for.

    The lowest value seen is only the luckiest. So the incumbent is a recommendation, an average of
    the distribution's recent centres, which one row of each generation evaluates again.

    Attributes:
        reevaluation: The recommendation, and what its evaluations have shown.
        adaptation: How much the learning rates are lowered.
    """

    reevaluation: Reevaluation
    adaptation: RateAdaptation

    excluded_rows: ClassVar[int] = 1

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        point = config.reset_inactive(incumbent.point)
        first = reevaluation.init(distribution, point, incumbent.outcome)
        return cls(first, rate_adaptation.init(incumbent.worst_fitness))

    def adjust_z(self, z: jax.Array) -> jax.Array:
        # Samples of equal length bias the mean less, on an objective that is lopsided.
        return gaussian.equalise_lengths(z, self.adaptation.noisiness)

    def insert_points(self, config: Config, draw: Draw) -> Draw:
        row = spare_row(config.population_size)
        return draw.with_centre(row, self.reevaluation.point, np.True_)

    @classmethod
    def repeated_rows(cls, config: Config) -> range:
        row = spare_row(config.population_size)
        return range(row, row + 1)

    def rank(
        self,
        config: Config,
        incumbent: Incumbent,
        points: Point,
        outcomes: Outcome,
        is_stray: jax.Array | None,
    ) -> tuple[Self, Incumbent, Ranking]:
        is_recommendation = reevaluation.find_row(config, self.reevaluation, points)
        ranker, ranking = self._order(config, points, outcomes, is_recommendation, is_stray)
        state, is_ready = reevaluation.observe(
            self.reevaluation, outcomes, is_recommendation, incumbent
        )
        state, replaces = self._accept(incumbent, state, is_ready)
        return (
            ranker.replace(reevaluation=state),
            incumbent.replaced_where(
                replaces, state.point, _with_aux(state, outcomes, is_recommendation)
            ),
            _with_row_last(_with_random_ties(ranking, state.age), is_recommendation),
        )

    def weigh(self, config: Config, rates: Rates, ranks: jax.Array) -> tuple[Rates, Weights]:
        weights = algorithm.weigh(config, ranks)
        rates = rate_adaptation.lowered_rates(config, self.adaptation, rates)
        return rates, rate_adaptation.flattened_weights(config, self.adaptation, weights, ranks)

    def after_update(
        self, config: Config, old: Distribution, new: Distribution, points: Point, ranking: Ranking
    ) -> tuple[Self, Distribution]:
        adaptation, new = rate_adaptation.update(
            config, self.adaptation, self.reevaluation, old, new, points, ranking
        )
        assert ranking.is_excluded is not None
        had_row = ranking.is_excluded.any(axis=0)
        best = first_row(points, ranking.ranks == 0)
        state = reevaluation.update_average(
            config, self.reevaluation, new, adaptation.factor, had_row, best
        )
        return self.replace(reevaluation=state, adaptation=adaptation), new

    def restarted(self, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        to_beat = incumbent.best_feasible_fitness
        return self.replace(
            reevaluation=reevaluation.restarted(config, self.reevaluation, distribution, to_beat),
            adaptation=rate_adaptation.init(to_beat),
        )

    def without_values(
        self, config: Config, distribution: Distribution, incumbent: Incumbent
    ) -> Self:
        # The rate factor belongs to the distribution, whose width it has steered.
        adaptation = rate_adaptation.init(incumbent.worst_fitness)
        adaptation = adaptation.replace(factor=self.adaptation.factor)
        return self.init(config, distribution, incumbent).replace(adaptation=adaptation)

    @property
    def is_deterministic(self) -> jax.Array:
        return self.reevaluation.noise_level == 0

    @property
    def uncertainty(self) -> jax.Array:
        return self.reevaluation.uncertainty

    def _order(
        self,
        config: Config,
        points: Point,
        outcomes: Outcome,
        is_recommendation: jax.Array,
        is_stray: jax.Array | None,
    ) -> tuple[Self, Ranking]:
        """Its new state and the order of all λ rows, given two `(λ,)` masks of them."""
        return self, rank_by_fitness(outcomes.fitness)

    def _accept(
        self, incumbent: Incumbent, state: Reevaluation, is_ready: jax.Array
    ) -> tuple[Reevaluation, jax.Array]:
        """The state to keep, and whether a recommendation that `is_ready` becomes the incumbent."""
        return state, is_ready


def _with_aux(state: Reevaluation, outcomes: Outcome, is_recommendation: jax.Array) -> Outcome:
    """The recommendation's mean outcome, with the aux of its row in this generation."""
    return state.outcome.replace(
        aux=reevaluation.recommendation_outcome(outcomes, is_recommendation).aux
    )


def _with_random_ties(ranking: Ranking, age: jax.Array) -> Ranking:
    """The ranking with equal scores in a random order, which differs with the `()` `age`.

    In the rows' own order, one of each mirrored pair would always win. Such steps look like
    progress, so σ would grow wherever most values tie.
    """
    rows = jnp.arange(len(ranking.ranks), dtype=jnp.uint32)[:, None]
    words = random.threefry(np.zeros(2, np.uint32), rows, age.astype(jnp.uint32))[0]
    return dataclasses.replace(ranking, ranks=rank(ranking.scores, then=materialised(words)))


def _with_row_last(ranking: Ranking, is_row: jax.Array) -> Ranking:
    """The ranking with the row that a `(λ,)` mask marks, if any, moved to the last place."""
    ranks, count = ranking.ranks, len(ranking.ranks)
    own = jnp.where(is_row, ranks, count).min(axis=0)
    ranks = jnp.where(is_row, count - 1, ranks - (ranks > own).astype(ranks.dtype))
    return Ranking(ranking.scores, ranks, ranking.best_score, ranking.shows_progress, is_row)
