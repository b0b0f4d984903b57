"""What the surrogate remembers, and how it learns from a generation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Record
from catcma_jax._space.point import Point
from catcma_jax._surrogate import gaussian_process
from catcma_jax._surrogate.gaussian_process import Data, FeatureSets, GaussianProcess, Inputs

_CAPACITY = 96  # points that the process is fitted to
_ELITE = 16  # of them, the best stay whatever their age
_REMEMBERED = 2048  # points that are not proposed again
# Each fit goes on from the last. It takes many Adam steps up to this many points, and then few.
_FEW_POINTS, _EARLY_STEPS, _LATE_STEPS = 40, 12, 2
_CORRELATION_RATE = 0.3


class Model(Record):
    """The training points of a Gaussian process, newest first, and its hyperparameters.

    Attributes:
        coordinates: `(capacity, n)`, of the points' reals and integers.
        categories: `(capacity, N_ca)`.
        arrangements: `(capacity, N_ar)`, or `None`.
        scores: `(capacity,)`. The largest float stands for a failure.
        outcomes: Theirs, `(capacity, ...)`, if the ranker's scores change; or else `None`.
        count: `()`, how many of those rows are filled.
        fingerprints: `(remembered,)`, hashes of the latest points told.
        hyperparameters: The process's, as logarithms.
        rank_correlation: `()`, the running mean of Kendall's τ between predictions and scores.
    """

    coordinates: jax.Array
    categories: jax.Array
    arrangements: jax.Array | None
    scores: jax.Array
    outcomes: Outcome | None
    count: jax.Array
    fingerprints: jax.Array
    hyperparameters: jax.Array
    rank_correlation: jax.Array

    def data(self, config: Config) -> Data:
        """The training points, in the form that a `GaussianProcess` takes."""
        is_used = jnp.arange(_CAPACITY) < self.count
        inputs = Inputs(self.coordinates, self.categories, _features(config, self.arrangements))
        return Data.of(inputs, self.scores, is_used)

    def best_row(self) -> jax.Array:
        """`()`, the index of the training point with the lowest score."""
        return jnp.argmin(jnp.where(jnp.arange(_CAPACITY) < self.count, self.scores, jnp.inf))

    def has_seen(self, hashes: jax.Array) -> jax.Array:
        """Which of `(count,)` fingerprints are those of points told before."""
        return (hashes[:, None] == self.fingerprints).any(axis=1)


def init(config: Config, lanes: int) -> Model:
    """A model without any points. This function has lanes."""
    n, categoricals = config.coordinates.size, len(config.category_counts)
    arrangements = None
    descriptions = 0
    if kind := config.arrangements:
        arrangements = jnp.broadcast_to(kind.first[:, None], (_CAPACITY, len(kind.first), lanes))
        descriptions = len(kind.layout.present)
    prior = gaussian_process.prior(n + categoricals + descriptions)[0].astype(config.dtype)
    values, outcomes = jnp.zeros((_CAPACITY, lanes), config.dtype), None
    if config.components.ranker.scores_change:
        shape = _CAPACITY, config.all_constraints, lanes
        outcomes = Outcome(
            values, jnp.zeros(shape, config.dtype) if config.all_constraints else None
        )
    return Model(
        coordinates=jnp.zeros((_CAPACITY, n, lanes), config.dtype),
        categories=jnp.zeros((_CAPACITY, categoricals, lanes), jnp.int32),
        arrangements=arrangements,
        scores=values,
        outcomes=outcomes,
        count=jnp.zeros(lanes, jnp.int32),
        fingerprints=jnp.zeros((_REMEMBERED, lanes), jnp.uint32),
        hyperparameters=jnp.broadcast_to(prior[:, None], (len(prior), lanes)),
        rank_correlation=jnp.full(lanes, 0.5, config.dtype),
    )


def update(
    config: Config, model: Model, points: Point, scores: jax.Array, all_outcomes: Outcome | None
) -> Model:
    """Test the model's predictions on a generation, add that to its points, and fit it again.

    Args:
        config: The run's.
        model: The model that picked the generation.
        points: Its codes, `(λ, ...)`.
        scores: Its scores, `(λ,)`.
        all_outcomes: Its outcomes followed by the model's, if the model keeps any.
    """
    inputs = inputs_of(config, model, points)
    predicted = GaussianProcess(model.hyperparameters, model.data(config)).posterior(inputs).mean
    change = jnp.where(model.count > 0, _kendall_tau(predicted, scores) - model.rank_correlation, 0)

    values = jnp.concatenate([jnp.nan_to_num(scores), model.scores])
    count = model.count + config.population_size
    age = jnp.arange(len(values))
    is_elite = jnp.argsort(jnp.argsort(jnp.where(age < count, values, jnp.inf))) < _ELITE
    kept = jnp.sort(jnp.argsort(jnp.where(is_elite & (age < count), -1, age))[:_CAPACITY])
    model = model.replace(
        coordinates=jnp.concatenate([inputs.coordinates, model.coordinates])[kept],
        categories=jnp.concatenate([inputs.categories, model.categories])[kept],
        arrangements=jax.tree.map(
            lambda *rows: jnp.concatenate(rows)[kept], points.arrangements, model.arrangements
        ),
        scores=values[kept],
        outcomes=jax.tree.map(lambda rows: rows[kept], all_outcomes),
        count=jnp.minimum(count, _CAPACITY),
        fingerprints=jnp.concatenate([fingerprints(points), model.fingerprints])[:_REMEMBERED],
        rank_correlation=model.rank_correlation + _CORRELATION_RATE * change,
    )
    model = model.replace(coordinates=_around_best(config, model, model.coordinates))
    steps = jnp.where(count <= _FEW_POINTS, np.int32(_EARLY_STEPS), np.int32(_LATE_STEPS))
    fitted = gaussian_process.fit(model.hyperparameters, model.data(config), steps)
    return model.replace(hyperparameters=fitted)


def inputs_of(config: Config, model: Model, points: Point) -> Inputs:
    """`(count, ...)` points as the process sees them: within bounds, and integers at centres."""
    count, coordinates = len(jax.tree.leaves(points)[0]), config.coordinates.without_lanes()
    x = coordinates.centres(points) if coordinates.size else jnp.zeros((count, 0), config.dtype)
    x = _around_best(config, model, x)
    categories = (
        jnp.zeros((count, 0), jnp.int32) if points.categories is None else points.categories
    )
    return Inputs(x, categories, _features(config, points.arrangements))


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


def _around_best(config: Config, model: Model, x: jax.Array) -> jax.Array:
    """`(count, n)` coordinates, with the seam of each periodic one opposite the best point."""
    if not config.coordinates.has_periodic:
        return x
    return config.coordinates.without_lanes().nearest_turn(x, model.coordinates[model.best_row()])


def _kendall_tau(a: jax.Array, b: jax.Array) -> jax.Array:
    """The rank correlation of two `(count,)` arrays, over the pairs that are tied in neither."""
    agreement = jnp.nan_to_num(jnp.sign(a[:, None] - a) * jnp.sign(b[:, None] - b))
    return agreement.sum() / jnp.maximum(jnp.abs(agreement).sum(), 1)
