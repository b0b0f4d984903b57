"""Random draws from Threefry-2x32, the generator behind `jax.random`.

JAX rolls Threefry's rounds into a loop on the CPU, which stops XLA from fusing them with what
uses the bits. A key here is its two raw words, `(2,)`. Draws from one key are independent when
their `stream` numbers differ.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.elementary import log, rough_log2, sin_pi
from catcma_jax._kernels.fusion import by_platform, materialised
from catcma_jax._kernels.reductions import diagonal, matmul, norm, transpose

# Threefry-2x32's constants: the bit rotations of alternate blocks of four rounds, and the parity
# word of its key schedule.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# `gumbel_max` compares categories in groups of this many, so that an index fits in four bits.
_GROUP = 16
_WEYL = np.uint32(0x9E3779B9)  # the step of `nth_word`'s counter

Words = tuple[jax.Array, jax.Array]  # Threefry's two uint32 outputs
Index = jax.Array | np.int32


@jax.jit
def threefry(key: jax.Array, a: jax.Array, b: jax.Array) -> Words:
    """Encrypt the counter `(a, b)` into two random words (Salmon et al., 2011)."""
    *words, a, b = jnp.broadcast_arrays(key[0], key[1], key[0] ^ key[1] ^ _PARITY, a, b)
    a, b = lax.add(a, words[0]), lax.add(b, words[1])
    for block in range(1, 6):
        for shift in _ROTATIONS[(block - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(shift))
            right = lax.shift_right_logical(b, np.uint32(32 - shift))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = lax.add(a, words[block % 3])
        b = lax.add(lax.add(b, words[(block + 1) % 3]), np.uint32(block))
    return a, b


def bits(key: jax.Array, stream: int, shape: tuple[int, ...]) -> jax.Array:
    """Random uint32 words of this shape. With shape `(2,)` they are a new key."""
    return _converted_words(lambda first, _: first, key, stream, shape)


def next_key(key: jax.Array) -> jax.Array:
    """A key whose draws are independent of this one's: with Threefry, adding 1 is enough."""
    return key + np.array([[1], [0]], np.uint32)


def nth_key(key: jax.Array, number: jax.Array) -> jax.Array:
    """The key for a loop's round with this whole `number`, the same in all lanes."""
    return key + number.astype(jnp.uint32) * np.array([[0], [1]], np.uint32)


def split(key: jax.Array, count: int) -> jax.Array:
    """The keys of `jax.random.split`, from one `(2,)` key without lanes to `count` lanes."""
    a, b = threefry(key, np.uint32(0), jnp.arange(count, dtype=jnp.uint32)[None])
    return jnp.where(jnp.arange(2)[:, None] == 0, a, b)


def normal(key: jax.Array, stream: int, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Standard normal draws of this shape. They are float32 draws, cast to `dtype`."""
    flat = _converted_words(
        lambda *words: to_normal(*words).astype(dtype), key, stream, (math.prod(shape),)
    )
    return flat.reshape(*shape, -1)


def to_uniform(word: jax.Array) -> jax.Array:
    """Random words as float32 draws from the open unit interval."""
    return ((word >> 8) | 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def to_index(uniform: jax.Array, count: jax.Array | np.ndarray | int) -> jax.Array:
    """Uniform draws as int32 numbers below `count`."""
    count = count if isinstance(count, jax.Array) else np.asarray(count, np.int32)
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def to_normal(first: jax.Array, second: jax.Array) -> jax.Array:
    """Pairs of random words as standard normal float32 draws, by Box and Muller's method."""
    return jnp.sqrt(-2 * log(to_uniform(first))) * sin_pi(to_uniform(second) - 0.5)


def orthogonal_normal(draws: jax.Array) -> jax.Array:
    """Orthogonal `(count, n)` rows that are each standard normal, from as many independent ones.

    The directions are the first `count <= n` of a uniformly random rotation, which is a product of
    Householder reflections (Stewart, 1980). Its WY form takes log₂ `count` small products, where
    Gram-Schmidt would take a pass over all the rows for each. Each row keeps its length.
    """
    count, n = draws.shape[:2]
    row, column = np.arange(count)[:, None, None], np.arange(n)[:, None]
    tails = jnp.where(column >= row, draws, 0)
    length, tail_length, lead = norm(draws, 1), norm(tails, 1), diagonal(draws[:, :count])
    sign = jnp.where(lead < 0, -1, 1).astype(draws.dtype)
    # Reflection i is I - u uᵀ with |u|² = 2. It turns axis i towards -sign times tail i.
    scale = lax.rsqrt(tail_length * (tail_length + jnp.abs(lead)) + jnp.finfo(draws.dtype).tiny)
    u = (tails + (column == row) * (sign * tail_length)[:, None]) * scale[:, None]
    # The rotation is I - Uᵀ (I - N)⁻¹ U, and (I - N)⁻¹ = (I + N)(I + N²)(I + N⁴)... as N^count = 0.
    power = jnp.where(column[:count] < row, -matmul(u, u, transpose_b=True), 0)
    # One product serves both the running product and the next power of N, which are stacked.
    both = jnp.concatenate([transpose(u[:, :count]), power])
    is_product = np.arange(2 * count)[:, None, None] < count
    for _ in range((count - 1).bit_length() - 1):
        both = jnp.where(is_product, both, 0) + matmul(both, both[count:])
    product = both[:count] + matmul(both[:count], both[count:])
    return (matmul(product, u) - (column == row)) * (sign * length)[:, None]


def gumbel_max(key: jax.Array, stream: int, count: int, probabilities: jax.Array) -> jax.Array:
    """Sample from categorical distributions, by the Gumbel-max method.

    The argmax of log q + a Gumbel draw is the argmin of the exponential times -log(u) / q, which
    need only one logarithm. A category of probability zero has an infinite time and is never drawn.

    Args:
        key: `(2,)`.
        stream: The number of the random stream.
        count: How many samples to take from each distribution.
        probabilities: `(K, n)`, with a distribution over K categories in each column.

    Returns:
        The indices of the categories, `(count, n)`.
    """
    size, n, lanes = probabilities.shape
    width = min(_GROUP, size)
    groups = -(-size // width)
    padded = jnp.pad(
        probabilities.astype(jnp.float32), ((0, groups * width - size), (0, 0), (0, 0))
    )
    scale = (-1 / padded).reshape(groups, width, n, lanes)

    @jax.jit  # so that it is traced once
    def tagged_time(seeds: Words, group: Index, place: Index, scale: jax.Array) -> jax.Array:
        """A category's time as int32 bits, with its `place` in the group in the lowest four.

        A plain minimum of these then gives both the least time and whose it is.
        """
        # u is the word's top 24 bits over 2²⁴. Neither the base of the logarithm matters, nor an
        # error that changes no probability by more than a few parts in 100,000.
        top = (nth_word(seeds, group * width + place) >> 8).astype(jnp.int32)
        time = rough_log2(top.astype(jnp.float32), less=24) * scale
        # Positive floats order as their bits do.
        return (lax.bitcast_convert_type(time, jnp.int32) & -_GROUP) | place

    def least_in_group(seeds: Words, group: Index, scale: jax.Array) -> jax.Array:
        times = (
            tagged_time(seeds, group, np.int32(k), x) for k, x in enumerate(jnp.unstack(scale))
        )
        return functools.reduce(lax.min, times)

    def group_by_group(seeds: Words) -> jax.Array:
        def keep_least(group: jax.Array, so_far: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            best, best_group = so_far
            least = least_in_group(seeds, group, scale[group])
            return jnp.minimum(best, least), jnp.where(least < best, group, best_group)

        if groups == 1:
            return least_in_group(seeds, np.int32(0), scale[0]) & (_GROUP - 1)
        largest = jnp.full_like(scale, np.iinfo(np.int32).max, jnp.int32, shape=(count, n, lanes))
        best, group = lax.fori_loop(np.int32(0), np.int32(groups), keep_least, (largest, largest))
        return group * _GROUP + (best & (_GROUP - 1))

    def all_at_once(seeds: Words) -> jax.Array:
        group, place = jnp.indices((groups, width, 1, 1, 1), jnp.int32, sparse=True)[:2]
        times = tagged_time(seeds, group, place, scale[:, :, None]).min(axis=1)
        return lax.argmin(times, 0, jnp.int32) * _GROUP + (times.min(axis=0) & (_GROUP - 1))

    # Each sample has one sequence of words, of which each column takes its own stretch.
    first, second = materialised(_words(key, stream, (count, 1)))
    starts = jnp.arange(n, dtype=jnp.uint32)[:, None] * np.uint32(groups * width)
    seeds = first + starts * _WEYL, second
    return by_platform(group_by_group, group_by_group if groups == 1 else all_at_once, seeds)


def nth_word(seeds: Words, number: Index) -> jax.Array:
    """Word `number` of a sequence seeded by two random words, at a sixth of Threefry's cost.

    It is a Weyl sequence through an integer hash. The multipliers are Wellons's (2018).
    """
    x = seeds[0] + jnp.asarray(number, jnp.uint32) * _WEYL
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D) + seeds[1]
    return (x ^ (x >> 15)) * np.uint32(0x846CA68B)


def _converted_words(
    convert: Callable[..., jax.Array], key: jax.Array, stream: int, shape: tuple[int, ...]
) -> jax.Array:
    """`convert(first, second)` of random words of this shape, kept out of its readers' fusions."""

    def draw(key: jax.Array) -> jax.Array:
        return convert(*_words(key, stream, shape))

    return by_platform(draw, draw, key)


def _words(key: jax.Array, stream: int, shape: tuple[int, ...]) -> Words:
    """Two arrays of random words of this shape. The counter is (flat position, stream)."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
    return threefry(key, counters, np.uint32(stream))
