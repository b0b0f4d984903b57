"""The new distributions that restarts begin with."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._annealing.annealer import UNPLACED
from catcma_jax._core import algorithm, termination
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._space.point import Point

if TYPE_CHECKING:
    from catcma_jax._core.run import Run

# What the variables' `init` functions draw from a key. They may be slow, and are seldom needed.
Inits = Callable[[jax.Array], Point | None]

_CHANCE_OF_NEARBY = 0.55
# σ is log-uniform: from a tenth of this up to it near the incumbent, and from this up to 1 afar.
_WIDEST_NEARBY = 0.7
_NARROWEST_AFAR = 1 / 3


class RandomStart(NamedTuple):
    """The random choices for a new distribution: near the incumbent, or around the space's start.

    Attributes:
        is_nearby: `()`, whether it is near the incumbent.
        for_sigma: A `()` uniform draw.
        words: `(2, n)` random words, for the offset of its mean.
        spare_uniforms: Three `()` uniform draws that play no part in it. They come with it because
            each call of the generator takes time to compile.
    """

    is_nearby: jax.Array
    for_sigma: jax.Array
    words: jax.Array
    spare_uniforms: list[jax.Array]

    @classmethod
    def drawn(cls, config: Config, run: "Run") -> "RandomStart":
        """From a run's key."""
        (for_place, for_sigma, *spare), words = _random_numbers(config, run.key)
        may_build = termination.can_build_on(run.incumbent, run.status)
        return cls((for_place < _CHANCE_OF_NEARBY) & may_build, for_sigma, words, spare)

    def distribution(self, config: Config, run: "Run", inits: Inits) -> Distribution:
        """A round Gaussian, with the space's first probabilities. An annealer keeps its model."""
        is_nearby = self.is_nearby
        for_sigma = self.for_sigma
        mean = None
        sigma = jnp.where(is_nearby, _WIDEST_NEARBY * 10**-for_sigma, _NARROWEST_AFAR**for_sigma)
        if config.coordinates.size:
            offsets = jnp.where(is_nearby, sigma, 1) * _normal(config, self.words)
            mean = config.coordinates.start(inits(run.key), len(sigma))
            mean = jnp.where(is_nearby, config.coordinates.encode(run.incumbent.point, mean), mean)
            mean += offsets
        d = algorithm.start(config, mean, sigma)
        if (old := run.distribution.annealer) and d.annealer:
            centre = jnp.where(is_nearby, run.incumbent.point.arrangements, UNPLACED)
            d = d.replace(annealer=old.at(centre).replace(is_alone=d.annealer.is_alone))
        return d


def fresh_start(config: Config, key: jax.Array, inits: Inits) -> Distribution:
    """The space's first distribution, moved to a mean that is sampled from it by a `(2,)` key."""
    lanes = key.shape[-1]
    mean = None
    if config.coordinates.size:
        offsets = _normal(config, _random_numbers(config, key)[1])
        mean = config.coordinates.start(inits(key), lanes) + offsets
    return algorithm.start(config, mean, jnp.ones(lanes, config.dtype))


def _random_numbers(config: Config, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`(5,)` uniform draws and `(2, n)` random words, from one call of the generator."""
    words = random.bits(key, Stream.RESTART, (2, 3 + config.coordinates.size))
    uniform = random.to_uniform(words[:, :3]).reshape(6, -1)[:5]
    return uniform.astype(config.dtype), words[:, 3:]


def _normal(config: Config, words: jax.Array) -> jax.Array:
    return random.to_normal(*words).astype(config.dtype)
