"""The pool that a generation is picked from: plain draws, and mutations of promising points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels import random
from catcma_jax._kernels.record import Tree
from catcma_jax._optimiser import algorithm, tour
from catcma_jax._optimiser.algorithm import Distribution
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.streams import Stream
from catcma_jax._optimiser.surrogate.model import Model
from catcma_jax._space.coordinates import Coordinates
from catcma_jax._space.point import Point

_ROUNDS, _PARENTS, _CHILDREN = 6, 8, 64
_TRUSTED_DEVIATIONS = 3  # how far from the mean a mutation may take a real


class Candidates(NamedTuple):
    """`(count, n)` coordinates and `(count, N_ca)` categories. Either may be empty."""

    x: jax.Array
    categories: jax.Array

    def point(self, plan: Plan, held: Any) -> Point:
        """Their codes."""
        categories = self.categories if self.categories.size else None
        return plan.at_rest(
            tour.holding(held, plan.coordinates.without_lanes().decode(self.x, categories)), False
        )


class Supply(NamedTuple):
    """What the pool takes from the distribution, which is drawn in the lanes.

    Attributes:
        drawn: Plain draws.
        mean: `(n,)`.
        deviations: `(n,)`.
        steps: `(rounds, children, n)` offsets from the mean, one for each mutation.
        luck: `(rounds, children, 2 + n + 2 N_ca)` uniform draws, which decide what mutates.
        held: The categories that a tour holds.
    """

    drawn: Candidates
    mean: jax.Array
    deviations: jax.Array
    steps: jax.Array
    luck: jax.Array
    held: Any


def supply(plan: Plan, d: Distribution, held: Any, key: jax.Array, draws: int) -> Supply:
    """All the randomness of a pool with so many plain draws. This function alone has lanes."""
    g, n, lanes = d.gaussian, plan.coordinates.size, key.shape[-1]
    point, noise = algorithm.ask(plan, d, key, draws)
    categories = point.categories
    categories = jnp.zeros((draws, 0, lanes), jnp.int32) if categories is None else categories
    shape = (_ROUNDS, _CHILDREN, 2 + n + 2 * len(plan.heights))
    luck = random.to_uniform(random.bits(key, Stream.MUTATIONS, shape)).astype(plan.dtype)
    if g is None or noise is None:
        none = jnp.zeros((0, lanes), plan.dtype)
        drawn = Candidates(lax.broadcast(none, (draws,)), categories)
        return Supply(drawn, none, none, lax.broadcast(none, shape[:2]), luck, held)
    steps = g.offsets(random.normal(key, Stream.STEPS, (_ROUNDS * _CHILDREN, n), plan.dtype))
    drawn = Candidates(g.mean + g.offsets(noise), categories)
    return Supply(drawn, g.mean, g.deviations(), steps.reshape(*shape[:2], n, lanes), luck, held)


def gather(plan: Plan, model: Model, s: Supply, score: Callable[[Point], jax.Array]) -> Point:
    """The plain draws, followed by the points of a short descent on `score`."""
    coordinates = plan.coordinates.without_lanes()

    def fittest(pool: Candidates, scores: jax.Array) -> tuple[Candidates, jax.Array]:
        repeated = ((scores[:, None] == scores) & jnp.tri(len(scores), k=-1, dtype=bool)).any(1)
        order = lax.top_k(-jnp.where(repeated, jnp.inf, scores), _PARENTS)[1]
        return jax.tree.map(lambda rows: rows[order], (pool, scores))

    def breed(parents: tuple[Candidates, jax.Array], chance: Any) -> tuple[Any, Point]:
        children = _mutate(plan, s, parents[0], *chance)
        point = children.point(plan, s.held)
        return fittest(*_joined(parents, (children, score(point)))), point

    pool = _joined(s.drawn, _incumbent(coordinates, model, s.mean))
    _, bred = lax.scan(breed, fittest(pool, score(pool.point(plan, s.held))), (s.steps, s.luck))
    return _joined(s.drawn.point(plan, s.held), jax.tree.map(lambda x: lax.collapse(x, 0, 2), bred))


def _incumbent(coordinates: Coordinates, model: Model, mean: jax.Array) -> Candidates:
    best = jnp.argmin(jnp.where(model.data().used, model.values, jnp.inf))
    x, first = model.numbers[best], coordinates.first_level
    if reals := coordinates.reals:
        x = jnp.concatenate([reals.unfold(x[:first], mean[:first]), x[first:]])
    return Candidates(x[None], model.categories[best][None])


def _mutate(
    plan: Plan, s: Supply, parents: Candidates, steps: jax.Array, luck: jax.Array
) -> Candidates:
    """Change at least one variable of each child, by steps of many sizes."""
    x, categories = (jnp.tile(rows, (_CHILDREN // _PARENTS, 1)) for rows in parents)
    n, m = x.shape[1], categories.shape[1]
    rate, size, lots, choices = jnp.split(luck, np.cumsum([1, 1, n + m]), axis=1)
    changes = (lots < 0.7 * rate**2) | (lots == lots.min(axis=1, keepdims=True))
    moved = _moved(plan.coordinates.without_lanes(), s, x, steps * 1.5 * 30**-size)
    others = (choices * plan.heights.astype(plan.dtype)).astype(jnp.int32)
    return Candidates(
        jnp.where(changes[:, :n], moved, x), jnp.where(changes[:, n:], others, categories)
    )


def _moved(coordinates: Coordinates, s: Supply, x: jax.Array, step: jax.Array) -> jax.Array:
    """`x + step`, where a real stays near the mean and an integer moves by at least one."""
    room, first = _TRUSTED_DEVIATIONS * s.deviations, coordinates.first_level
    reals = jnp.clip(x + step, s.mean - room, s.mean + room)[:, :first]
    if not (grid := coordinates.levels):
        return reals
    x, step = x[:, first:], step[:, first:]
    start, end = grid.positions(x), grid.positions(x + step)
    end = jnp.where(end == start, jnp.clip(start + jnp.sign(step), 0, grid.last), end)
    return jnp.concatenate([reals, grid.coordinates(end)], axis=1)


def _joined(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)
