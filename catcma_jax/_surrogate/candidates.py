"""The candidates that a generation is picked from: samples, and mutations of promising points."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.loops import scan
from catcma_jax._kernels.rows import joined, rows_at
from catcma_jax._space.kinds.choices import CategoryCounts
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.point import Point, overridden
from catcma_jax._surrogate.training_set import TrainingSet

# The mutations are a (μ + λ) evolution strategy on the model, with these sizes.
ROUNDS = 6
_PARENTS = 8
CHILDREN = 64
_TRUSTED_DEVIATIONS = 3  # how far from the mean a mutation may take a real
_STREAM_OF_UNIFORMS = Stream.PROPOSER
_STREAM_OF_STEPS = Stream.PROPOSER + 1


class Candidates(NamedTuple):
    """`(count, n)` coordinates and `(count, N_ca)` categories, which may have no columns.

    Any arrangements are `(count, N_ar)`.
    """

    x: jax.Array
    categories: jax.Array
    arrangements: jax.Array | None

    @classmethod
    def at(cls, config: Config, x: jax.Array | None, points: Point) -> Self:
        """From any `(count, n)` coordinates, and the other codes of `points`. It has lanes."""
        count, _, lanes = jax.tree.leaves(points)[0].shape
        empty = jnp.zeros((count, 0, lanes), config.dtype)
        categories = empty.astype(jnp.int32) if points.categories is None else points.categories
        return cls(empty if x is None else x, categories, points.arrangements)

    def points(self, config: Config, fixed: Point | None) -> Point:
        """Their codes, with any that the run has `fixed` in the place of their own."""
        categories = self.categories if self.categories.size else None
        points = config.coordinates.without_lanes().decode(self.x, categories)
        points = points._replace(arrangements=self.arrangements)
        return config.reset_inactive(overridden(points, fixed), lanes=False)


class Mutations(NamedTuple):
    """The random draws of one `search`, and its limits.

    Attributes:
        steps: `(rounds, children, n)`, a step in the coordinates for each mutation.
        uniforms: `(rounds, children, ...)` uniform draws, which decide what mutates and how.
        centre: `(n,)`, the middle of the box that mutated reals stay in.
        radius: `(n,)`, half of the width of that box.
        fixed: The run's `fixed_codes`.
    """

    steps: jax.Array
    uniforms: jax.Array
    centre: jax.Array
    radius: jax.Array
    fixed: Point | None


def around(
    config: Config, d: Distribution, fixed: Point | None, key: jax.Array, count: int
) -> tuple[Candidates, Mutations]:
    """`count` samples of a distribution, and mutations in its shape. This function has lanes."""
    points, z = algorithm.ask(config, d, key, count)
    steps, uniforms = standard_draws(config, key)
    if (g := d.gaussian) is None or z is None:
        empty = steps[0, 0]
        return Candidates.at(config, None, points), Mutations(steps, uniforms, empty, empty, fixed)
    steps = g.offsets(lax.collapse(steps, 0, 2)).reshape(steps.shape)
    mutations = Mutations(steps, uniforms, g.mean, _TRUSTED_DEVIATIONS * g.deviations(), fixed)
    return Candidates.at(config, g.mean + g.offsets(z), points), mutations


def standard_draws(config: Config, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Standard normal `steps` and the `uniforms` of `Mutations`. This function has lanes."""
    shape = ROUNDS, CHILDREN
    words = random.bits(key, _STREAM_OF_UNIFORMS, (*shape, sum(_uniform_counts(config))))
    steps = jnp.zeros((*shape, 0, key.shape[-1]), config.dtype)
    if n := config.coordinates.size:
        steps = random.normal(key, _STREAM_OF_STEPS, (*shape, n), config.dtype)
    return steps, random.to_uniform(words).astype(config.dtype)


_Scored = tuple[Candidates, jax.Array]


def search(
    config: Config, first: Candidates, mutations: Mutations, score: Callable[[Point], jax.Array]
) -> tuple[Point, Point]:
    """A short search for a low `score`, which begins from the best of the `first` candidates.

    `score` takes `(count, ...)` points. It returns all the `(rounds × children, ...)` points that
    it made, and the `(parents, ...)` best that it scored, best first.
    """
    fixed = mutations.fixed

    def one_round(parents: _Scored, chance: tuple[jax.Array, jax.Array]) -> tuple[_Scored, Point]:
        children = _mutate(config, mutations, parents[0], *chance)
        points = children.points(config, fixed)
        return _best_distinct(*joined(parents, (children, score(points)))), points

    parents = _best_distinct(first, score(first.points(config, fixed)))
    (best, _), by_round = scan(one_round, parents, (mutations.steps, mutations.uniforms))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), by_round), best.points(config, fixed)


def best_told(config: Config, training_set: TrainingSet, near: jax.Array) -> Candidates:
    """The training point with the lowest score, in the coordinates nearest to `(n,)` `near`."""
    coordinates = config.coordinates.without_lanes()
    best = training_set.best_row()
    x = training_set.coordinates[best]
    if reals := coordinates.reals:
        first = coordinates.real_count
        x = jnp.concatenate([reals.unfold(x[:first], near[:first]), x[first:]])
    discrete = training_set.categories, training_set.arrangements
    return Candidates(x[None], *jax.tree.map(lambda codes: codes[best][None], discrete))


def violations(config: Config, points: Point) -> jax.Array | None:
    """`Region.violations` of `(count, ...)` points without lanes, or `None` without a region."""
    if config.region is None:
        return None
    in_a_lane = jax.tree.map(lambda x: x[..., None], points)
    return config.region.violations(in_a_lane, len(jax.tree.leaves(points)[0]), 1)[:, 0]


def _best_distinct(pool: Candidates, scores: jax.Array) -> _Scored:
    """The next round's parents, with their scores. Of equal scores only the first counts."""
    is_repeat = ((scores[:, None] == scores) & jnp.tri(len(scores), k=-1, dtype=bool)).any(1)
    order = lax.top_k(-jnp.where(is_repeat, jnp.inf, scores), _PARENTS)[1]
    return rows_at((pool, scores), order)


def _mutate(
    config: Config, limits: Mutations, parents: Candidates, steps: jax.Array, uniforms: jax.Array
) -> Candidates:
    """Children of the parents in turn. At least one variable is redrawn, by steps of many sizes."""
    tiled = jax.tree.map(lambda rows: jnp.tile(rows, (CHILDREN // _PARENTS, 1)), parents)
    x, categories, arrangements = tiled
    ends = np.cumsum(_uniform_counts(config))[:-1]
    rate, size, by_variable, choices, for_move = jnp.split(uniforms, ends, axis=1)
    changes = by_variable < 0.7 * rate**2
    changes |= by_variable == by_variable.min(axis=1, keepdims=True)
    ends = np.cumsum([x.shape[1], categories.shape[1]])
    of_x, of_categories, of_arrangements = jnp.split(changes, ends, axis=1)
    moved = _moved(config.coordinates.without_lanes(), limits, x, steps * 1.5 * 30**-size)
    others = CategoryCounts(config.category_counts).drawn(choices)
    if config.arrangements:
        arrangements = jax.vmap(config.arrangements.moved)(arrangements, of_arrangements, for_move)
    x = jnp.where(of_x, moved, x)
    return Candidates(x, jnp.where(of_categories, others, categories), arrangements)


def _uniform_counts(config: Config) -> list[int]:
    """How many draws a mutation takes: for its rate, size, elements, categories and move."""
    of_a_move = config.arrangements.uniforms_of_a_move if config.arrangements else 0
    return [1, 1, config.code_count, len(config.category_counts), of_a_move]


def _moved(coordinates: Coordinates, limits: Mutations, x: jax.Array, step: jax.Array) -> jax.Array:
    """`x + step`, where a real stays within the limits and an integer moves by at least one."""
    first = coordinates.real_count
    reals = jnp.clip(x + step, limits.centre - limits.radius, limits.centre + limits.radius)
    if not (grid := coordinates.levels):
        return reals
    end = grid.stepped(x[:, first:], step[:, first:], turns_back=False)
    return jnp.concatenate([reals[:, :first], grid.coordinates(end)], axis=1)
