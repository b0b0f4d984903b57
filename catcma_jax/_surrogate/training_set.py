"""The evaluations that a surrogate remembers."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Record
from catcma_jax._space.point import Point
from catcma_jax._surrogate.gaussian_process import Data, FeatureSets, Inputs

CAPACITY = 96  # points that a process is fitted to
_ELITE = 16  # of them, the best stay whatever their age
_REMEMBERED = 2048  # points that are not proposed again


class TrainingSet(Record):
    """The points that a surrogate is fitted to, newest first.

    Attributes:
        coordinates: `(capacity, n)`, of the points' reals and integers.
        categories: `(capacity, N_ca)`.
        arrangements: `(capacity, N_ar)`, or `None`.
        scores: `(capacity,)`, from the ranker. The largest float stands for a failure.
        outcomes: The points' `(capacity, ...)` outcomes, or `None` if the scores say enough.
        count: `()`, how many of those rows are filled.
        fingerprints: `(remembered,)`, hashes of the latest points told.
    """

    coordinates: jax.Array
    categories: jax.Array
    arrangements: jax.Array | None
    scores: jax.Array
    outcomes: Outcome | None
    count: jax.Array
    fingerprints: jax.Array

    @classmethod
    def empty(cls, config: Config, lanes: int, keeps_outcomes: bool) -> Self:
        """A set without any points. This method has lanes."""

        def zeros(*shape: int, dtype: jax.typing.DTypeLike = config.dtype) -> jax.Array:
            return jnp.zeros((CAPACITY, *shape, lanes), dtype)

        arrangements = None
        if kind := config.arrangements:
            arrangements = jnp.broadcast_to(kind.first[:, None], (CAPACITY, len(kind.first), lanes))
        constraints = zeros(config.all_constraints) if config.all_constraints else None
        return cls(
            coordinates=zeros(config.coordinates.size),
            categories=zeros(len(config.category_counts), dtype=jnp.int32),
            arrangements=arrangements,
            scores=zeros(),
            outcomes=Outcome(zeros(*config.fitness_shape), constraints) if keeps_outcomes else None,
            count=jnp.zeros(lanes, jnp.int32),
            fingerprints=jnp.zeros((_REMEMBERED, lanes), jnp.uint32),
        )

    @property
    def is_filled(self) -> jax.Array:
        """`(capacity,)`, which rows hold a point."""
        return jnp.arange(CAPACITY) < self.count

    def data(self, config: Config, values: jax.Array) -> Data:
        """The points with `(capacity,)` values, in the form that a `GaussianProcess` takes."""
        inputs = Inputs(self.coordinates, self.categories, _features(config, self.arrangements))
        return Data.of(inputs, values, self.is_filled)

    def best_row(self) -> jax.Array:
        """`()`, the index of the point with the lowest score."""
        return jnp.argmin(jnp.where(self.is_filled, self.scores, jnp.inf))

    def has_seen(self, hashes: jax.Array) -> jax.Array:
        """Which of `(count,)` fingerprints are those of points told before."""
        return (hashes[:, None] == self.fingerprints).any(axis=1)

    def inputs_of(self, config: Config, points: Point) -> Inputs:
        """`(count, ...)` points as a process sees them: within bounds, and integers at centres."""
        count = len(jax.tree.leaves(points)[0])
        x = jnp.zeros((count, 0), config.dtype)
        if config.coordinates.size:
            x = self._around_best(config, config.coordinates.without_lanes().centres(points))
        categories = points.categories
        if categories is None:
            categories = jnp.zeros((count, 0), jnp.int32)
        return Inputs(x, categories, _features(config, points.arrangements))

    def with_generation(
        self, config: Config, points: Point, scores: jax.Array, outcomes: Outcome
    ) -> Self:
        """The set with `(λ, ...)` evaluated points in the place of the oldest but the elite."""
        inputs = self.inputs_of(config, points)
        all_scores = jnp.concatenate([jnp.nan_to_num(scores), self.scores])
        count = self.count + config.population_size
        age = jnp.arange(len(all_scores))
        is_elite = jnp.argsort(jnp.argsort(jnp.where(age < count, all_scores, jnp.inf))) < _ELITE
        kept = jnp.sort(jnp.argsort(jnp.where(is_elite & (age < count), -1, age))[:CAPACITY])

        def joined(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.concatenate([new, old])[kept]

        values = self.outcomes and outcomes.replace(aux=None)
        new = self.replace(
            coordinates=joined(inputs.coordinates, self.coordinates),
            categories=joined(inputs.categories, self.categories),
            arrangements=jax.tree.map(joined, points.arrangements, self.arrangements),
            scores=all_scores[kept],
            outcomes=jax.tree.map(joined, values, self.outcomes),
            count=jnp.minimum(count, CAPACITY),
            fingerprints=jnp.concatenate([fingerprints(points), self.fingerprints])[:_REMEMBERED],
        )
        return new.replace(coordinates=new._around_best(config, new.coordinates))

    def _around_best(self, config: Config, x: jax.Array) -> jax.Array:
        """`(count, n)` coordinates, with the seam of each periodic one opposite the best point."""
        if not config.coordinates.has_periodic:
            return x
        return config.coordinates.without_lanes().nearest_turn(x, self.coordinates[self.best_row()])


def input_count(config: Config) -> int:
    """How many inputs of a process have a relevance of their own."""
    descriptions = len(config.arrangements.layout.present) if config.arrangements else 0
    return config.coordinates.size + len(config.category_counts) + descriptions


def fingerprints(points: Point) -> jax.Array:
    """A 32-bit hash of each of `(count, ...)` points."""
    parts = [lax.bitcast_convert_type(x, jnp.uint32) for x in jax.tree.leaves(points)]
    words = jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    column = jnp.arange(words.shape[1], dtype=jnp.uint32)
    return random.threefry(np.zeros(2, np.uint32), words, column)[0].sum(axis=1, dtype=jnp.uint32)


def _features(config: Config, codes: jax.Array | None) -> tuple[FeatureSets, ...]:
    """`Inputs.features`, from any `(count, N_ar)` codes."""
    if config.arrangements is None or codes is None:
        return ()
    features = jax.vmap(config.arrangements.features)(codes)
    return tuple(
        FeatureSets(features[:, present] - possible.start, possible.stop - possible.start)
        for present, possible in zip(*config.arrangements.layout, strict=True)
    )
