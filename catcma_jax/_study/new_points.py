"""Where to look for a point without a trial, when the distribution gives only repeats."""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._search.compiling import jit_with_fast_compilation
from catcma_jax._search.devices import on_the_cpu
from catcma_jax._space.kinds import mutation
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

# So many chains of mutations are tried, with so many links. Their steps grow along the way.
_CHAINS = 8
_LINKS = 8
_FEW_TRIES = 16  # of all those chains, in a region
_MANY_TRIES = 4096
_BATCH = 256  # of points from all over a finite space
_DRAWS_FOR_A_POINT = 64  # if those are random, so that none is missed
_MOST_COUNTED = 2**40  # no search uses up a larger space


def point_count(config: Config) -> int | None:
    """How many different points a space has, or `None` if no search could use them up."""
    if config.coordinates.real_count:
        return None
    counts = _value_counts(config)
    if config.conditions:
        count = config.conditions.count_points(counts)
    elif np.log2(np.concatenate(counts)).sum() < math.log2(_MOST_COUNTED):
        count = math.prod(np.concatenate(counts).tolist())
    else:
        return None
    return count if count < _MOST_COUNTED else None


def ever_further(
    space: Space, config: Config, codes: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Batches of flat codes: ever larger mutations of a point, then all over a finite space."""
    if not len(codes):
        return
    point = jax.tree.map(lambda x: x[:, None], space.unflattened(codes))
    size = point_count(config)
    shape = _LINKS, _CHAINS, mutation.uniforms_of_a_change(point), 1
    # A region may refuse nearly all mutations, and in a large space there is nothing else to try.
    for _ in range(1 if config.region is None else _FEW_TRIES if size else _MANY_TRIES):
        with on_the_cpu():
            mutated = np.array(_mutations(config, point, rng.random(shape, space.dtype)))
        yield mutated
    if size is None:
        return
    counts = np.concatenate(_value_counts(config))
    if not (config.conditions or config.arrangements):
        first = int(rng.integers(size))
        # Such strides reach every point, and any stretch of them is spread over the whole space.
        stride = next(x for x in itertools.count(int(0.618 * size)) if math.gcd(x, size) == 1)
        for start in range(0, size, _BATCH):
            steps = np.arange(min(_BATCH, size - start))
            numbers = ((first + start * stride) % size + steps * stride) % size
            yield np.stack(np.unravel_index(numbers, counts), axis=1, dtype=float)
        return
    # Not every number stands for a point of its own here.
    for _ in range(0, _DRAWS_FOR_A_POINT * size, _BATCH):
        batch = rng.integers(counts, size=(_BATCH, len(counts))).astype(float)
        if config.arrangements:
            with on_the_cpu():
                drawn = _random_arrangements(config, rng.integers(2**32, size=(2, 1), dtype="u4"))
            batch[:, -config.arrangement_count :] = np.asarray(drawn)[..., 0]
        yield batch


def _value_counts(config: Config) -> Point:
    """How many values each code has. The reals are left empty, like a kind that the space lacks."""
    none = np.zeros(0, np.int64)
    grid = config.coordinates.levels
    levels = np.array(grid.last, np.int64)[:, 0] + 1 if grid else none
    arrangements = config.arrangements.value_counts() if config.arrangements else none
    return Point(none, levels, config.category_counts, arrangements)


@jit_with_fast_compilation
def _mutations(config: Config, point: Point, uniforms: jax.Array) -> jax.Array:
    """The flat codes of chains of mutations of a point with one lane, link by link."""
    reaches = jnp.linspace(0, 1, _LINKS * _CHAINS, dtype=config.dtype).reshape(
        _LINKS, _CHAINS, 1, 1
    )

    def link(points: Point, chance: tuple[jax.Array, jax.Array]) -> tuple[Point, jax.Array]:
        points = mutation.with_one_change(config.kinds, points, *chance)
        return points, jnp.concatenate(jax.tree.leaves(points), axis=1, dtype=jnp.float64)

    first = jax.tree.map(lambda x: lax.broadcast(x, (_CHAINS,)), point)
    return lax.collapse(lax.scan(link, first, (uniforms, reaches))[1], 0, 2)[..., 0]


@jit_with_fast_compilation
def _random_arrangements(config: Config, key: jax.Array) -> jax.Array:
    assert config.arrangements is not None
    return config.arrangements.random(key, 0, _BATCH)
