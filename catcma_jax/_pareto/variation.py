"""Crossover and mutation among the front's points, to reach where no member's distribution does."""

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import each_lane
from catcma_jax._pareto.archive import Archive
from catcma_jax._space.point import Point

_LINE_SHARE = 0.35  # of offspring that come from line crossover; the others from uniform crossover
_OVERSHOOT = 0.5  # how far along the line they may lie behind the parent
_MOST_FROM_MATE = 0.7  # of the variables, in a uniform crossover
_MOST_MUTATIONS = 1.5  # on average, beside the one that a uniform crossover always has
# A mutation's step is log-uniform in size: up to the first of these, over a range of the second.
_WIDEST_STEP, _STEP_RANGE = 2, 50
_CHANCE_OF_THE_MATES_ARRANGEMENT = 0.25
_CHANCE_OF_A_MOVE = 0.5  # of an arrangement, if other variables change too
_STREAM_OF_STEPS = Stream.PROPOSER + 1
_STREAM_OF_UNIFORMS = Stream.FIRST_FREE + 2
_STREAM_OF_MOVES = Stream.FIRST_FREE + 3


def sample_rows(archive: Archive, uniforms: jax.Array) -> jax.Array:
    """A row of the front for each of `(count,)` uniform draws, in proportion to the rows' ε."""
    weights = jnp.where(archive.valid, archive.epsilon + 1e-9, 0)
    cumulative = jnp.cumsum(weights, axis=0)
    return (cumulative < uniforms[:, None] * cumulative[-1]).sum(axis=1, dtype=jnp.int32)


def points_at(archive: Archive, rows: jax.Array) -> Point:
    """The `(count, ...)` points in these rows of the front."""
    return jax.tree.map(lambda x: each_lane(lambda x, rows: x[rows])(x, rows), archive.point)


def offspring(config: Config, archive: Archive, key: jax.Array, count: int) -> Point:
    """`count` new points. Each comes from a parent and a mate on the front, and may then mutate."""
    coordinates, counts = config.coordinates, config.category_counts
    n, variables = coordinates.size, coordinates.size + len(counts)
    words = random.bits(key, _STREAM_OF_UNIFORMS, (7 + 3 * variables, count))
    uniforms = random.to_uniform(words).astype(config.dtype)
    for_parent, for_mate, share, for_kind, along, size, rate = uniforms[:7]
    for_crossover, for_mutation, choices = jnp.split(jnp.swapaxes(uniforms[7:], 0, 1), 3, axis=1)
    rows = sample_rows(archive, for_parent)
    is_line = for_kind < _LINE_SHARE
    parent = points_at(archive, rows)
    mate = points_at(archive, _mates(archive, rows, for_mate))
    from_mate = for_crossover < jnp.where(is_line, along, _MOST_FROM_MATE * share)[:, None]
    mutates = for_mutation < (_MOST_MUTATIONS * rate)[:, None] / variables
    mutates |= ~is_line[:, None] & (for_mutation == for_mutation.min(1, keepdims=True, initial=1))

    categories = arrangements = None
    if kind := config.kinds.categories:
        categories = jnp.where(from_mate[:, n:], mate.categories, parent.categories)
        categories = jnp.where(mutates[:, n:], kind.drawn(choices[:, n:]), categories)
    if config.arrangements:
        arrangements = _arrangements(config, parent, mate, key)
    if not n:
        return Point(None, None, categories, arrangements)
    x = coordinates.centres(parent)
    y = coordinates.nearest_turn(coordinates.centres(mate), x)
    on_line = x + (along * (1 + _OVERSHOOT) - _OVERSHOOT)[:, None] * (y - x)
    x = jnp.where(is_line[:, None], on_line, jnp.where(from_mate[:, :n], y, x))
    steps = random.normal(key, _STREAM_OF_STEPS, (count, n), config.dtype)
    steps = jnp.where(mutates[:, :n], steps * (_WIDEST_STEP * _STEP_RANGE**-size)[:, None], 0)
    reals, levels, *_ = coordinates.stepped(x, steps)
    if reals is not None:
        # Through coordinates and back, a copied value would differ from the original by rounding.
        first = coordinates.real_count
        is_new = mutates[:, :first] | (is_line[:, None] & (mate.reals != parent.reals))
        reals = jnp.where(is_new, reals, jnp.where(from_mate[:, :first], mate.reals, parent.reals))
    return Point(reals, levels, categories, arrangements)


def _arrangements(config: Config, parent: Point, mate: Point, key: jax.Array) -> jax.Array:
    """`(count, N_ar)` codes. Each variable is a parent's or a mate's, and one may then move."""
    kind = config.arrangements
    assert kind is not None
    shape = len(parent.arrangements), 1 + kind.uniforms_of_a_move + len(kind.variables)
    uniforms = random.to_uniform(random.bits(key, _STREAM_OF_MOVES, shape))
    for_moving, for_move, for_mate = jnp.split(uniforms, [1, 1 + kind.uniforms_of_a_move], axis=1)
    from_mate = for_mate[:, kind.variable_of] < _CHANCE_OF_THE_MATES_ARRANGEMENT
    codes = jnp.where(from_mate, mate.arrangements, parent.arrangements)
    chance = 1 if config.has_only_arrangements else _CHANCE_OF_A_MOVE
    return kind.each_moved(codes, for_moving < chance, for_move)


def _mates(archive: Archive, rows: jax.Array, uniforms: jax.Array) -> jax.Array:
    """For each of `(count,)` rows, its k-th nearest in the objectives, with k log-uniform."""
    y = archive.normalised(archive.outcome.fitness)
    own = each_lane(lambda y, rows: y[rows])(y, rows)
    distances = jnp.where(archive.valid, jnp.abs(y - own[:, None]).sum(axis=2), jnp.inf)
    count = archive.valid.sum(axis=0, dtype=jnp.int32)
    k = jnp.minimum((count.astype(uniforms.dtype) ** uniforms).astype(jnp.int32), count - 1)
    order = jnp.argsort(distances, axis=1, dtype=jnp.int32)
    return jnp.take_along_axis(order, jnp.maximum(k, 0)[:, None], axis=1)[:, 0]
