"""The proposer for a costly objective."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from catcma_jax import _checks
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Proposer, Ranker
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._space.point import Point
from catcma_jax._surrogate import acquisition, candidates, model
from catcma_jax._surrogate.model import Model

MOST_VARIABLES = 200
MOST_POPULATION = 256
_SAMPLES = 96  # among the candidates, at least


class SurrogateProposer(Proposer):
    """Proposes the most promising of many candidates, by a model of the objective.

    Attributes:
        model: The points that it has been told, and the hyperparameters fitted to them.
    """

    model: Model

    selects_points: ClassVar[bool] = True

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        return cls(model.init(config, len(incumbent.worst_fitness)))

    @classmethod
    def check_population_size(cls, size: int) -> None:
        what = "in a population with a surrogate"
        _checks.within_limit(what, size, MOST_POPULATION, "Use surrogate=False.")

    def propose(self, config: Config, run: BaseRun, key: jax.Array) -> Draw:
        assert isinstance(run, Run)
        count = max(_SAMPLES, 2 * config.population_size)
        draws = candidates.draw(config, run.distribution, run.fixed_codes, key, count)
        points = config.run_by_run(acquisition.pick, self.model, draws)
        return run.inject(config, points)

    def observe(
        self, config: Config, ranker: Ranker, points: Point, outcomes: Outcome, ranking: Ranking
    ) -> Self:
        old, scores, all_outcomes = self.model, ranking.scores, None
        if old.outcomes is not None:  # the ranker's rule has moved, so all are scored again
            size = config.population_size
            all_outcomes = jax.tree.map(
                lambda *rows: jnp.concatenate(rows), outcomes.replace(aux=None), old.outcomes
            )
            is_filled = jnp.arange(len(all_outcomes.fitness))[:, None] < size + old.count
            filled = jax.tree.map(
                lambda x: jnp.where(jnp.expand_dims(is_filled, range(1, x.ndim - 1)), x, jnp.nan),
                all_outcomes,
            )
            scores, old_scores = jnp.split(ranker.rescore(filled), [size])
            old = old.replace(scores=jnp.nan_to_num(old_scores))
        return type(self)(config.run_by_run(model.update, old, points, scores, all_outcomes))

    def restarted(self) -> Self:
        # Its points would pull the search straight back. It still knows which have been told.
        return type(self)(self.model.replace(count=jnp.zeros_like(self.model.count)))
