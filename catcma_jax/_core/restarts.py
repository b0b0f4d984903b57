"""The default restarter, and the new distributions that restarts begin with."""

from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm, termination
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.protocols import Restarter
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._space.point import Point

if TYPE_CHECKING:
    from catcma_jax._core.run import Run

_CHANCE_OF_NEARBY = 0.55
# σ is log-uniform: from a tenth of this up to it near the incumbent, and from this up to 1 afar.
_WIDEST_NEARBY = 0.7
_NARROWEST_AFAR = 1 / 3


class RandomRestarter(Restarter):
    """Restarts a finished run near the incumbent or far from it, by chance. It has no state."""

    def restart(self, config: Config, run: "Run", inits: Point | None) -> tuple[Self, Distribution]:
        return self, random_start(config, run, inits).distribution


class RandomStart(NamedTuple):
    """A new distribution that was chosen by chance.

    Attributes:
        distribution: A round Gaussian, with the space's first probabilities.
        is_nearby: `()`, whether it is near the incumbent.
        spare_uniforms: Four `()` uniform draws that played no part in it. They come with it because
            each call of the generator takes time to compile.
    """

    distribution: Distribution
    is_nearby: jax.Array
    spare_uniforms: list[jax.Array]


def random_start(config: Config, run: "Run", inits: Point | None) -> RandomStart:
    """A distribution near the incumbent, or else around the space's own start."""
    (for_place, for_sigma, *spare), offsets = _random_numbers(config, run.key)
    is_nearby = (for_place < _CHANCE_OF_NEARBY) & termination.can_build_on(
        run.incumbent, run.status
    )
    sigma = jnp.where(is_nearby, _WIDEST_NEARBY * 10**-for_sigma, _NARROWEST_AFAR**for_sigma)
    mean = None
    if config.coordinates.size:
        offsets = jnp.where(is_nearby, sigma, 1) * offsets
        mean = config.coordinates.start(inits, len(sigma))
        mean = jnp.where(is_nearby, config.coordinates.encode(run.incumbent.point, mean), mean)
        mean += offsets
    return RandomStart(algorithm.start(config, mean, sigma), is_nearby, spare)


def fresh_start(config: Config, key: jax.Array, inits: Point | None) -> Distribution:
    """The space's first distribution, moved to a mean that is sampled from it by a `(2,)` key."""
    lanes, mean = key.shape[-1], None
    if config.coordinates.size:
        mean = config.coordinates.start(inits, lanes) + _random_numbers(config, key)[1]
    return algorithm.start(config, mean, jnp.ones(lanes, config.dtype))


def _random_numbers(config: Config, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`(6,)` uniform draws and `(n,)` standard normal ones, from one call of the generator."""
    words = random.bits(key, Stream.RESTART, (2, 3 + config.coordinates.size))
    uniform = random.to_uniform(words[:, :3]).reshape(6, -1)
    normal = random.to_normal(*words[:, 3:])
    return uniform.astype(config.dtype), normal.astype(config.dtype)
