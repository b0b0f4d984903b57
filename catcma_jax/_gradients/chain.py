"""A chain of hops (Wales and Doye, 1997): its leader, and where the next descents begin."""

import enum
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Record, select
from catcma_jax._space.kinds import mutation
from catcma_jax._space.point import Point

_STREAM_OF_NORMALS = Stream.FIRST_FREE + 3
_STREAM_OF_UNIFORMS = Stream.FIRST_FREE + 4
_STREAM_OF_ARRANGEMENTS = Stream.FIRST_FREE + 5

# A row keeps its kind of hop. Most changes of a category take one evaluation to judge, and would
# seldom get a row if they had to wait for one.
_SHARE_OF_DISCRETE_ROWS = 0.4
_CHANCE_OF_A_REDRAW = 0.5  # that a hop of the reals draws a few anew, and does not shake them all
_MOST_REDRAWN = 4
_LEAST_SHAKE = 0.08  # in first spreads; the size of a shake is log-uniform
_MOST_SHAKE = 0.6
_PATIENCE = 4  # descents for each real, integer and choice that may end without progress
_LEAST_PATIENCE = 40
_WEIGHT_OF_A_GLANCE = 0.1  # what a descent that ends at its first point counts for
_PROGRESS = 1e-4  # the least fall of the leader's fitness that counts, as a share of its size


class Leader(enum.IntEnum):
    """What a chain's `point` is. Checkpoints store the values.

    Attributes:
        NONE: Nothing, since the chain has no feasible value yet. Descents begin at random.
        UNVISITED: A point that no descent has reached. The first row begins one there.
        VISITED: The best point of the chain's descents.
    """

    NONE = 0
    UNVISITED = 1
    VISITED = 2


class Chain(Record):
    """The best point since the descents last began at random, and how long it has stood.

    Attributes:
        leader: `()`, the kind of `Leader` that `point` is.
        point: Its codes.
        fitness: `()`, its fitness, or the largest float.
        inverse_curvature: `()`, the γ of its descent, which hops inherit; or 0.
        last_progress: `()`, the fitness when it last fell by enough to count.
        idle_descents: `()`, how many descents have ended since then.
        is_exhausted: `()`, 1 if those are so many that a new chain is the better bet.
        home: `(n,)`, the run's first mean, around which random starts lie.
    """

    leader: jax.Array
    point: Point
    fitness: jax.Array
    inverse_curvature: jax.Array
    last_progress: jax.Array
    idle_descents: jax.Array
    is_exhausted: jax.Array
    home: jax.Array

    @classmethod
    def begin(cls, point: Point, home: jax.Array) -> Self:
        """A chain without a leader. `point` is any one point, for its shapes."""
        zero = jnp.zeros_like(home[0])
        count = zero.astype(jnp.int32)
        largest = zero + jnp.finfo(zero.dtype).max
        return cls(
            leader=count + int(Leader.NONE),
            point=point,
            fitness=largest,
            inverse_curvature=zero,
            last_progress=largest,
            idle_descents=zero,
            is_exhausted=count,
            home=home,
        )

    def without_values(self) -> Self:
        """The chain of an objective that has changed. Its leader is evaluated again."""
        unvisited = jnp.minimum(self.leader, int(Leader.UNVISITED))
        new = self.begin(self.point, self.home)
        return new.replace(leader=unvisited, inverse_curvature=self.inverse_curvature)

    def offered(
        self, point: Point, fitness: jax.Array, inverse_curvature: jax.Array, kind: Leader
    ) -> Self:
        """The chain with a point of this kind as its leader, if its `()` fitness is lower."""
        new = self.replace(
            leader=jnp.full_like(self.leader, int(kind)),
            point=point,
            fitness=fitness,
            inverse_curvature=inverse_curvature,
        )
        return select(fitness < self.fitness, new, self)

    def after_descents(self, config: Config, was_running: jax.Array, is_running: jax.Array) -> Self:
        """The chain after a generation, given `(λ,)` flags of the descents before and after it."""
        weights = jnp.where(was_running > 0, 1, _WEIGHT_OF_A_GLANCE).astype(config.dtype)
        ended = jnp.where(is_running > 0, 0, weights).sum(axis=0)
        has_progressed = self.fitness + _PROGRESS * jnp.abs(self.fitness) < self.last_progress
        idle_descents = jnp.where(has_progressed, 0, self.idle_descents + ended)
        size = config.coordinates.size + int(config.category_counts.sum())
        size += config.arrangements.move_count if config.arrangements else 0
        is_exhausted = idle_descents > max(_LEAST_PATIENCE, _PATIENCE * size)
        return self.replace(
            leader=jnp.where(self.leader == int(Leader.NONE), self.leader, int(Leader.VISITED)),
            last_progress=jnp.where(has_progressed, self.fitness, self.last_progress),
            idle_descents=idle_descents,
            is_exhausted=is_exhausted.astype(jnp.int32),
        )

    def hops(self, config: Config, key: jax.Array) -> Point:
        """`(λ, ...)` points for new descents to begin at, from a `(2,)` key."""
        size = config.population_size
        normal = random.normal(key, _STREAM_OF_NORMALS, (size, len(self.home)), config.dtype)
        of_a_change = mutation.uniforms_of_a_change(self.point)
        counts = [2 + 2 * _MOST_REDRAWN, of_a_change, len(config.category_counts)]
        words = random.bits(key, _STREAM_OF_UNIFORMS, (size, sum(counts)))
        uniform = random.to_uniform(words).astype(config.dtype)
        for_reals, for_discrete, for_categories = jnp.split(uniform, np.cumsum(counts)[:-1], axis=1)

        kinds = config.kinds
        categories = kinds.categories and kinds.categories.drawn(for_categories)
        afar = config.coordinates.decode(self.home + normal, categories)
        if config.arrangements:
            shuffled = config.arrangements.random(key, _STREAM_OF_ARRANGEMENTS, size)
            afar = afar._replace(arrangements=shuffled)
        # The leader says nothing of the variables of other branches.
        leader = self.point
        if config.conditions:
            leader = jax.tree.map(jnp.where, config.conditions.of(leader), leader, afar)

        hops = leader._replace(reals=_with_other_reals(config, leader, afar, normal, for_reals))
        row = np.arange(size)[:, None, None]
        if any(kinds.discrete):
            is_discrete = size - row - 0.5 < _SHARE_OF_DISCRETE_ROWS * size
            changed = mutation.with_one_change(kinds._replace(reals=None), leader, for_discrete)
            hops = _codes_where(is_discrete, changed, hops)
        hops = _codes_where((row == 0) & (self.leader == int(Leader.UNVISITED)), leader, hops)
        return _codes_where(self.leader == int(Leader.NONE), afar, hops)


def _with_other_reals(
    config: Config, leader: Point, afar: Point, normal: jax.Array, uniform: jax.Array
) -> jax.Array:
    """`(λ, N_co)`: the leader's reals, either all shaken or with a few taken from points `afar`."""
    reals = config.coordinates.reals
    count = config.coordinates.real_count
    assert reals is not None
    for_kind, for_size, *for_picks = jnp.unstack(uniform[:, :, None], axis=1)
    size = _LEAST_SHAKE * (_MOST_SHAKE / _LEAST_SHAKE) ** for_size
    shaken = reals.values(reals.scaled(leader.reals) + size * normal[:, :count])

    place = np.arange(count, dtype=np.int32)[:, None]
    is_redrawn = place == random.to_index(for_picks[0], count)
    for for_place, for_chance in zip(for_picks[2::2], for_picks[3::2], strict=True):
        is_redrawn |= (place == random.to_index(for_place, count)) & (for_chance < 0.5)
    redrawn = jnp.where(is_redrawn, afar.reals, leader.reals)
    return jnp.where(for_kind < _CHANCE_OF_A_REDRAW, redrawn, shaken)


def _codes_where(mask: jax.Array | np.ndarray, chosen: Point, otherwise: Point) -> Point:
    """`jnp.where` on each kind of code, with broadcasting."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)
