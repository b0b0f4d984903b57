"""The candidates that a generation is picked from: samples, and mutations of promising points."""

from collections.abc import Callable
from typing import NamedTuple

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
from catcma_jax._kernels.record import Tree
from catcma_jax._space.kinds.choices import CategoryCounts
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.point import Point, overridden
from catcma_jax._surrogate.model import Model

# The mutations are a (μ + λ) evolution strategy on the model: its generations, μ and λ.
_ROUNDS, _PARENTS, _CHILDREN = 6, 8, 64
_TRUSTED_DEVIATIONS = 3  # how far from the mean a mutation may take a real
_STREAM_OF_UNIFORMS, _STREAM_OF_STEPS = Stream.PROPOSER, Stream.PROPOSER + 1


class Candidates(NamedTuple):
    """`(count, n)` coordinates and `(count, N_ca)` categories, which may have no columns.

    Any arrangements are `(count, N_ar)`.
    """

    x: jax.Array
    categories: jax.Array
    arrangements: jax.Array | None

    def points(self, config: Config, fixed: Point | None) -> Point:
        """Their codes, with any that the run has `fixed` in the place of their own."""
        categories = self.categories if self.categories.size else None
        points = config.coordinates.without_lanes().decode(self.x, categories)
        points = points._replace(arrangements=self.arrangements)
        return config.reset_inactive(overridden(points, fixed), lanes=False)


class RandomDraws(NamedTuple):
    """All that `generate` needs of the distribution and of the random generator.

    Attributes:
        samples: Plain samples of the distribution.
        mean: Its Gaussian's mean, `(n,)`.
        deviations: Its Gaussian's standard deviations, `(n,)`.
        steps: `(rounds, children, n)` samples of the Gaussian less its mean, one for each mutation.
        uniforms: `(rounds, children, ...)` uniform draws, which decide what mutates and how.
        fixed: The run's `fixed_codes`.
    """

    samples: Candidates
    mean: jax.Array
    deviations: jax.Array
    steps: jax.Array
    uniforms: jax.Array
    fixed: Point | None


def draw(
    config: Config, d: Distribution, fixed: Point | None, key: jax.Array, count: int
) -> RandomDraws:
    """The random draws for `count` samples and for all the mutations. This function has lanes."""
    g, n, lanes = d.gaussian, config.coordinates.size, key.shape[-1]
    points, z = algorithm.ask(config, d, key, count)
    categories = points.categories
    categories = jnp.zeros((count, 0, lanes), jnp.int32) if categories is None else categories
    shape = (_ROUNDS, _CHILDREN, sum(_uniform_counts(config)))
    uniforms = random.to_uniform(random.bits(key, _STREAM_OF_UNIFORMS, shape)).astype(config.dtype)
    if g is None or z is None:
        empty = jnp.zeros((0, lanes), config.dtype)
        samples = Candidates(lax.broadcast(empty, (count,)), categories, points.arrangements)
        return RandomDraws(samples, empty, empty, lax.broadcast(empty, shape[:2]), uniforms, fixed)
    steps = g.offsets(random.normal(key, _STREAM_OF_STEPS, (_ROUNDS * _CHILDREN, n), config.dtype))
    samples = Candidates(g.mean + g.offsets(z), categories, points.arrangements)
    steps = steps.reshape(*shape[:2], n, lanes)
    return RandomDraws(samples, g.mean, g.deviations(), steps, uniforms, fixed)


_Scored = tuple[Candidates, jax.Array]


def generate(
    config: Config, model: Model, draws: RandomDraws, score: Callable[[Point], jax.Array]
) -> Point:
    """The samples, followed by every point of a short search for a low `score`.

    That search begins from the samples and the model's best point.
    """

    def one_round(parents: _Scored, chance: tuple[jax.Array, jax.Array]) -> tuple[_Scored, Point]:
        children = _mutate(config, draws, parents[0], *chance)
        points = children.points(config, draws.fixed)
        return _best_distinct(*_joined(parents, (children, score(points)))), points

    best = _best_told(config.coordinates.without_lanes(), model, draws.mean)
    first = _joined(draws.samples, best)
    parents = _best_distinct(first, score(first.points(config, draws.fixed)))
    _, by_round = scan(one_round, parents, (draws.steps, draws.uniforms))
    mutations = jax.tree.map(lambda x: lax.collapse(x, 0, 2), by_round)
    return _joined(draws.samples.points(config, draws.fixed), mutations)


def _best_distinct(pool: Candidates, scores: jax.Array) -> _Scored:
    """The next round's parents, with their scores. Of equal scores only the first counts."""
    is_repeat = ((scores[:, None] == scores) & jnp.tri(len(scores), k=-1, dtype=bool)).any(1)
    order = lax.top_k(-jnp.where(is_repeat, jnp.inf, scores), _PARENTS)[1]
    return jax.tree.map(lambda rows: rows[order], (pool, scores))


def _best_told(coordinates: Coordinates, model: Model, mean: jax.Array) -> Candidates:
    """The model's point with the lowest score, in the coordinates nearest to the `(n,)` mean."""
    best = model.best_row()
    x, first = model.coordinates[best], coordinates.real_count
    if reals := coordinates.reals:
        x = jnp.concatenate([reals.unfold(x[:first], mean[:first]), x[first:]])
    discrete = jax.tree.map(lambda x: x[best][None], (model.categories, model.arrangements))
    return Candidates(x[None], *discrete)


def _mutate(
    config: Config, draws: RandomDraws, parents: Candidates, steps: jax.Array, uniforms: jax.Array
) -> Candidates:
    """Children of the parents in turn. At least one variable is redrawn, by steps of many sizes."""
    tiled = jax.tree.map(lambda rows: jnp.tile(rows, (_CHILDREN // _PARENTS, 1)), parents)
    x, categories, arrangements = tiled
    ends = np.cumsum(_uniform_counts(config))[:-1]
    rate, size, by_variable, choices, for_move = jnp.split(uniforms, ends, axis=1)
    changes = by_variable < 0.7 * rate**2
    changes |= by_variable == by_variable.min(axis=1, keepdims=True)
    ends = np.cumsum([x.shape[1], categories.shape[1]])
    of_x, of_categories, of_arrangements = jnp.split(changes, ends, axis=1)
    moved = _moved(config.coordinates.without_lanes(), draws, x, steps * 1.5 * 30**-size)
    others = CategoryCounts(config.category_counts).drawn(choices)
    if config.arrangements:
        arrangements = jax.vmap(config.arrangements.moved)(arrangements, of_arrangements, for_move)
    x = jnp.where(of_x, moved, x)
    return Candidates(x, jnp.where(of_categories, others, categories), arrangements)


def _uniform_counts(config: Config) -> list[int]:
    """How many draws a mutation takes: for its rate, size, elements, categories and move."""
    of_a_move = config.arrangements.uniforms_of_a_move if config.arrangements else 0
    return [1, 1, config.code_count, len(config.category_counts), of_a_move]


def _moved(
    coordinates: Coordinates, draws: RandomDraws, x: jax.Array, step: jax.Array
) -> jax.Array:
    """`x + step`, where a real stays near the mean and an integer moves by at least one."""
    radius, first = _TRUSTED_DEVIATIONS * draws.deviations, coordinates.real_count
    reals = jnp.clip(x + step, draws.mean - radius, draws.mean + radius)[:, :first]
    if not (grid := coordinates.levels):
        return reals
    end = grid.stepped(x[:, first:], step[:, first:], turns_back=False)
    return jnp.concatenate([reals, grid.coordinates(end)], axis=1)


def _joined(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)
