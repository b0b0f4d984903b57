"""The proposer for costly objectives, when there are several.

It has a Gaussian process for each objective and each constraint, and fills the rows one by one.
Each takes the candidate with the highest expected gain in hypervolume, after the rows before it.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Ranker
from catcma_jax._core.run import BaseRun
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.record import select
from catcma_jax._kernels.rows import joined, rows_at
from catcma_jax._pareto import variation
from catcma_jax._pareto.archive import Archive
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._pareto.run import MultiObjectiveRun
from catcma_jax._pareto.sampler import first_members_samples
from catcma_jax._space.point import Point
from catcma_jax._surrogate import candidates, gaussian_process
from catcma_jax._surrogate.candidates import Candidates, Mutations
from catcma_jax._surrogate.gaussian_process import Data, GaussianProcess
from catcma_jax._surrogate.hypervolume import Targets
from catcma_jax._surrogate.proposer import Surrogate
from catcma_jax._surrogate.training_set import CAPACITY, TrainingSet, fingerprints

_MOST_CONSTRAINT_MODELS = 12  # further constraints share a model
_SAMPLES = 32  # among the first candidates, and as many offspring of the front
_ROWS_FOR_AN_OFFSPRING = 3
_BEYOND_THE_DATA = 2  # first spreads, that a mutation may take an unbounded real
_EXCLUDED = 1e6  # added to the score of a repeat, and times the violation to that of an illegal one
_STREAM_OF_TARGETS = Stream.FIRST_FREE + 4
_STREAM_OF_ROWS = Stream.FIRST_FREE + 5


class FrontSurrogate(Surrogate):
    """Proposes the points that are expected to add the most to the front."""

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        lanes = len(incumbent.worst_fitness)
        models = config.objectives + min(config.constraints, _MOST_CONSTRAINT_MODELS)
        return cls(
            training_set=TrainingSet.empty(config, lanes, keeps_outcomes=True),
            hyperparameters=lax.broadcast(cls.first_hyperparameters(config, lanes), (models,)),
        )

    def propose(self, config: Config, run: BaseRun, key: jax.Array) -> Draw:
        assert isinstance(config, ParetoConfig) and isinstance(run, MultiObjectiveRun)
        size = config.population_size
        archive = run.incumbent.with_aux(None)
        samples = first_members_samples(config, run, key, max(_SAMPLES, size))
        offspring = variation.offspring(config, archive, key, max(_SAMPLES, size))
        first = joined(samples, offspring)
        x = None
        if config.coordinates.size:
            x = jax.vmap(config.coordinates.unfolded)(config.coordinates.centres(first))
        picked = config.run_by_run(_pick, self, archive, Candidates.at(config, x, first), key)
        # Once the model cannot hold every point, plain offspring make up for what it misses.
        is_plain = np.arange(size)[:, None] >= size - size // _ROWS_FOR_AN_OFFSPRING
        is_plain = is_plain & (self.training_set.count == CAPACITY) & archive.valid[0]
        own = rows_at(offspring, slice(size))
        picked = jax.tree.map(functools.partial(jnp.where, is_plain[:, None]), own, picked)
        plain = rows_at(samples, slice(size))
        return run.inject(config, select(self.training_set.count > 0, picked, plain))

    def observe(
        self, config: Config, ranker: Ranker, points: Point, outcomes: Outcome, ranking: Ranking
    ) -> Self:
        generation = points, ranking.scores, outcomes.replace(aux=None)
        return type(self)(*config.run_by_run(_learn, self, *generation))


def _learn(
    config: Config, surrogate: FrontSurrogate, points: Point, scores: jax.Array, outcomes: Outcome
) -> tuple[TrainingSet, jax.Array]:
    """One run's training set with a `(λ, ...)` generation, and the hyperparameters fitted to it."""
    new = surrogate.training_set.with_generation(config, points, scores, outcomes)
    fit = jax.vmap(gaussian_process.fit, (0, 0, None))
    return new, fit(surrogate.hyperparameters, _data(config, new), new.count)


def _data(config: Config, training_set: TrainingSet) -> Data:
    """That of each process, with a leading axis K: the objectives, and then the constraints."""
    assert training_set.outcomes is not None
    columns = training_set.outcomes.fitness
    if config.constraints:
        constraints = training_set.outcomes.constraints[:, : config.constraints]
        columns = jnp.concatenate([columns, _grouped(constraints)], axis=1)
    values = jnp.nan_to_num(columns, nan=jnp.inf)
    return jax.vmap(lambda column: training_set.data(config, column), 1)(values)


def _grouped(constraints: jax.Array) -> jax.Array:
    """`(count, J)` constraints in as many columns as have a model. Each has its highest."""
    count, columns = constraints.shape
    if columns <= _MOST_CONSTRAINT_MODELS:
        return constraints
    sizes = jnp.where(jnp.isfinite(constraints), jnp.abs(constraints), 0).mean(axis=0)
    scaled = constraints / jnp.where(sizes > 0, sizes, 1)
    padding = (0, 0), (0, -columns % _MOST_CONSTRAINT_MODELS)
    padded = jnp.pad(scaled, padding, constant_values=-jnp.inf)
    return padded.reshape(count, -1, _MOST_CONSTRAINT_MODELS).max(axis=1)


_Picked = tuple[GaussianProcess, Targets, jax.Array]


def _pick(
    config: Config, surrogate: FrontSurrogate, archive: Archive, first: Candidates, key: jax.Array
) -> Point:
    """One run's `(λ, ...)` points. The search for each begins from the `first` candidates."""
    size = config.population_size
    training_set = surrogate.training_set
    key = key[:, None]
    data = jax.vmap(lambda each: each.with_spare_rows(size))(_data(config, training_set))
    processes = jax.vmap(GaussianProcess.of)(surrogate.hyperparameters, data)
    targets = Targets.beyond(archive, processes, random.bits(key, _STREAM_OF_TARGETS, (2,)))
    centre, radius = _box(config, training_set)
    key_of_rows = random.bits(key, _STREAM_OF_ROWS, (2,))

    def fill_row(picked: _Picked, row: jax.Array) -> tuple[_Picked, Point]:
        """`picked` is the models and targets after the rows so far, and those rows' hashes."""
        processes, targets, taken = picked

        def predicted(points: Point) -> gaussian_process.Posterior:
            inputs = training_set.inputs_of(config, points)
            return jax.vmap(lambda process: process.posterior(inputs))(processes)

        def score(points: Point) -> jax.Array:
            hashes = fingerprints(points)
            is_repeat = training_set.has_seen(hashes) | (hashes[:, None] == taken).any(axis=1)
            scores = jnp.minimum(-targets.log_expected_gain(predicted(points)), _EXCLUDED / 2)
            if (violations := candidates.violations(config, points)) is not None:
                scores = jnp.where(violations > 0, _EXCLUDED * violations, scores)
            return jnp.where(is_repeat, jnp.finfo(config.dtype).max, scores)

        draws = candidates.standard_draws(config, random.nth_key(key_of_rows, row))
        steps, uniforms = (x[..., 0] for x in draws)
        mutations = Mutations(steps, uniforms, centre, radius, None)
        best = candidates.search(config, first, mutations, score)[1]
        best = rows_at(best, slice(1))
        inputs = training_set.inputs_of(config, best)
        expecting = jax.vmap(lambda process: process.expecting(CAPACITY + row, inputs))(processes)
        picked = (
            expecting,
            targets.left_by(predicted(best)),
            taken.at[row].set(fingerprints(best)[0]),
        )
        return picked, rows_at(best, 0)

    start = processes, targets, jnp.zeros_like(training_set.fingerprints, shape=size)
    return lax.scan(fill_row, start, jnp.arange(size))[1]


def _box(config: Config, training_set: TrainingSet) -> tuple[jax.Array, jax.Array]:
    """The `(n,)` centre and radius of `Mutations`: around the data, as far as the bounds allow."""
    x = jnp.where(training_set.is_filled[:, None], training_set.coordinates, jnp.nan)
    lowest = jnp.nanmin(x, axis=0) - _BEYOND_THE_DATA
    highest = jnp.nanmax(x, axis=0) + _BEYOND_THE_DATA
    if reals := config.coordinates.without_lanes().reals:
        count = config.coordinates.real_count
        lowest = lowest.at[:count].max(reals.lower - reals.mirror_gap)
        highest = highest.at[:count].min(reals.upper + reals.mirror_gap)
    return jnp.nan_to_num((lowest + highest) / 2), jnp.nan_to_num((highest - lowest) / 2)
