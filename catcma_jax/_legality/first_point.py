"""Finding one legal point before the search begins. It costs no evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.record import select
from catcma_jax._legality.predicates import Predicate
from catcma_jax._legality.repair import RepairState
from catcma_jax._legality.rows import Rows, repeated
from catcma_jax._space.point import Point

ROUNDS = 512
SAMPLES = 256  # in each round
_REPAIRED = 8  # rows
_ROUNDS_OF_THE_CENTRE = 48  # in which only its own repair counts, and takes no needless step
_ROUNDS_OF_A_REPAIR = 128  # after which it begins again from new samples
# The samples' spreads, in first spreads. The wide ones are for variables without bounds.
_SPREADS = 1e-3, 0.03, 0.3, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 10, 100, 1e4

_Loop = tuple[jax.Array, RepairState, Point, jax.Array]


def find(
    config: Config, predicate: Predicate, centre: Point, key: jax.Array
) -> tuple[Point, jax.Array]:
    """A legal point, which is `centre` if that is one, and `()` whether any was found.

    Each round draws samples from all over the space, and takes one step in the repair of a few
    points. The first of those begins at `centre`, so the result is near that if it can be.
    """
    first = Rows.of(config, predicate, repeated(centre, 1))

    def one_round(loop: _Loop) -> _Loop:
        number, repair, point, is_found = loop
        own_key = random.nth_key(key, number)
        tried = Rows.of(config, predicate, _samples(config, centre, own_key))
        if RepairState.is_possible(config, predicate):
            fresh = jax.tree.map(lambda x: x[:_REPAIRED], tried)
            with_centre = jax.tree.map(lambda x, own: x.at[:1].set(own), fresh, first)
            begun = RepairState.begin(config, select(number == 0, with_centre, fresh))
            repair = select(number % _ROUNDS_OF_A_REPAIR == 0, begun, repair)
            repair = repair.step(
                config, predicate, own_key, may_wander=number >= _ROUNDS_OF_THE_CENTRE
            )
            tried = jax.tree.map(lambda *x: jnp.concatenate(x), repair.rows, tried)
            is_centre = np.arange(len(tried.values))[:, None] == 0
            counts = tried.is_legal & (is_centre | (number >= _ROUNDS_OF_THE_CENTRE))
        else:
            counts = tried.is_legal
        is_new = ~is_found & counts.any(axis=0)
        point = select(is_new, tried.first(counts).points, point)
        return number + 1, repair, point, is_found | is_new

    idle = RepairState.begin(config, jax.tree.map(lambda x: x.repeat(_REPAIRED, axis=0), first))
    start = vary_with((jnp.int32(0), idle, centre, first.is_legal[0]), (first, key))
    end = lax.while_loop(lambda loop: (loop[0] < ROUNDS) & ~loop[3].all(), one_round, start)
    return end[2], end[3]


def _samples(config: Config, centre: Point, key: jax.Array) -> Point:
    """`(SAMPLES, ...)` points around `centre`, with any categories and arrangements at random."""
    categories = None
    if kind := config.kinds.categories:
        categories = kind.drawn(random.to_uniform(random.bits(key, 2, (SAMPLES, len(kind.counts)))))
    points = Point(None, None, categories)
    if n := config.coordinates.size:
        spreads = np.resize(np.array(_SPREADS, config.dtype), SAMPLES)[:, None, None]
        offsets = spreads * random.normal(key, 3, (SAMPLES, n), config.dtype)
        points = config.coordinates.decode(config.coordinates.centres(centre) + offsets, categories)
    if config.arrangements:
        points = points._replace(arrangements=config.arrangements.random(key, 4, SAMPLES))
    return points
