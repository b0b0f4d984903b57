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
from catcma_jax._kernels.lanes import to_lanes
from catcma_jax._kernels.rows import joined
from catcma_jax._space.point import Point
from catcma_jax._surrogate import acquisition, candidates, gaussian_process
from catcma_jax._surrogate.gaussian_process import GaussianProcess
from catcma_jax._surrogate.training_set import TrainingSet, input_count

MOST_VARIABLES = 200
MOST_POPULATION = 256
_SAMPLES = 96  # among the candidates, at least
_CORRELATION_RATE = 0.3


class Surrogate(Proposer):
    """What the proposers with a model of the objective share.

    Attributes:
        training_set: The points that it has been told.
        hyperparameters: The logarithms of those of its Gaussian process, `(H,)`. With K processes
            they are `(K, H)`.
    """

    training_set: TrainingSet
    hyperparameters: jax.Array

    selects_points: ClassVar[bool] = True

    @classmethod
    def check_population_size(cls, size: int) -> None:
        what = "in a population with a surrogate"
        _checks.within_limit(what, size, MOST_POPULATION, "Use surrogate=False.")

    @staticmethod
    def first_hyperparameters(config: Config, lanes: int) -> jax.Array:
        """`(H,)`, the means of their priors."""
        means = gaussian_process.prior(input_count(config))[0]
        return to_lanes(jnp.asarray(means[:, None], config.dtype), lanes)


class ScoreSurrogate(Surrogate):
    """Proposes the most promising of many candidates, by a model of the ranker's scores.

    Attributes:
        rank_correlation: `()`, the running mean of Kendall's τ between predictions and scores.
    """

    rank_correlation: jax.Array

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        lanes = len(incumbent.worst_fitness)
        return cls(
            training_set=TrainingSet.empty(config, lanes, config.components.ranker.scores_change),
            hyperparameters=cls.first_hyperparameters(config, lanes),
            rank_correlation=jnp.full(lanes, 0.5, config.dtype),
        )

    def propose(self, config: Config, run: BaseRun, key: jax.Array) -> Draw:
        assert isinstance(run, Run)
        count = max(_SAMPLES, 2 * config.population_size)
        draws = candidates.around(config, run.distribution, run.fixed_codes, key, count)
        model = self.training_set, self.hyperparameters, self.rank_correlation
        return run.inject(config, config.run_by_run(acquisition.pick, *model, *draws))

    def observe(
        self, config: Config, ranker: Ranker, points: Point, outcomes: Outcome, ranking: Ranking
    ) -> Self:
        old = self.training_set
        scores = ranking.scores
        outcomes = outcomes.replace(aux=None)
        if old.outcomes is not None:  # the ranker's rule has moved, so all are scored again
            size = config.population_size
            together = joined(outcomes, old.outcomes)
            is_filled = jnp.arange(len(together.fitness))[:, None] < size + old.count
            filled = jax.tree.map(
                lambda x: jnp.where(jnp.expand_dims(is_filled, range(1, x.ndim - 1)), x, jnp.nan),
                together,
            )
            scores, old_scores = jnp.split(ranker.rescore(filled), [size])
            old = old.replace(scores=jnp.nan_to_num(old_scores))
        rescored = self.replace(training_set=old)
        return type(self)(*config.run_by_run(_learn, rescored, points, scores, outcomes))

    def restarted(self) -> Self:
        # Its points would pull the search straight back. It still knows which have been told.
        old = self.training_set
        return self.replace(training_set=old.replace(count=jnp.zeros_like(old.count)))


def _learn(
    config: Config, surrogate: ScoreSurrogate, points: Point, scores: jax.Array, outcomes: Outcome
) -> tuple[TrainingSet, jax.Array, jax.Array]:
    """One run's fields after it has tested its predictions on a `(λ, ...)` generation, and fit."""
    old = surrogate.training_set
    process = GaussianProcess.of(surrogate.hyperparameters, old.data(config, old.scores))
    predicted = process.posterior(old.inputs_of(config, points)).mean
    correlation = surrogate.rank_correlation
    change = jnp.where(old.count > 0, _kendall_tau(predicted, scores) - correlation, 0)
    new = old.with_generation(config, points, scores, outcomes)
    fitted = gaussian_process.fit(
        surrogate.hyperparameters, new.data(config, new.scores), new.count
    )
    return new, fitted, correlation + _CORRELATION_RATE * change


def _kendall_tau(a: jax.Array, b: jax.Array) -> jax.Array:
    """The rank correlation of two `(count,)` arrays, over the pairs that are tied in neither."""
    agreement = jnp.nan_to_num(jnp.sign(a[:, None] - a) * jnp.sign(b[:, None] - b))
    return agreement.sum() / jnp.maximum(jnp.abs(agreement).sum(), 1)
