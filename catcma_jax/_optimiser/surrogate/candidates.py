"""The pool that a generation is picked from: plain draws, and mutations of promising points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Tree
from catcma_jax._optimiser import algorithm
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.state import Distribution
from catcma_jax._optimiser.streams import Stream
from catcma_jax._optimiser.surrogate.model import Model
from catcma_jax._space.tree import Point

_ROUNDS, _PARENTS, _CHILDREN = 6, 8, 64
_TRUSTED_DEVIATIONS = 3  # how far from the mean a mutation may take a real


class Candidates(NamedTuple):
    """`(count, n)` coordinates and `(count, N_ca)` categories, in one lane. Either may be empty."""

    x: jax.Array
    categories: jax.Array

    def point(self, plan: Plan) -> Point:
        """Their codes, without the lane."""
        point = plan.coordinates.decode(self.x, self.categories if len(plan.heights) else None)
        return jax.tree.map(lambda codes: codes[..., 0], point)


def gather(
    plan: Plan,
    model: Model,
    d: Distribution,
    key: jax.Array,
    draws: int,
    score: Callable[[Point], jax.Array],
) -> Point:
    """`draws` points from `d`, followed by those of a short descent on `score`."""
    d, key = jax.tree.map(lambda x: x[..., None], (d, key))
    g = d.gaussian
    point, noise = algorithm.ask(plan, d, key, draws)
    drawn = Candidates(
        jnp.zeros((draws, 0, 1), plan.dtype) if g is None else g.mean + g.offsets(noise),
        jnp.zeros((draws, 0, 1), jnp.int32) if point.categories is None else point.categories,
    )

    def fittest(pool: Candidates, scores: jax.Array) -> tuple[Candidates, jax.Array]:
        repeated = ((scores[:, None] == scores) & jnp.tri(len(scores), k=-1, dtype=bool)).any(1)
        order = lax.top_k(-jnp.where(repeated, jnp.inf, scores), _PARENTS)[1]
        return jax.tree.map(lambda rows: rows[order], (pool, scores))

    def breed(parents: tuple[Candidates, jax.Array], key: jax.Array) -> tuple[Any, Point]:
        children = _mutate(plan, g, parents[0], key)
        point = children.point(plan)
        return fittest(*_joined(parents, (children, score(point)))), point

    pool = _joined(drawn, _incumbent(plan, model, g))
    keys = random.bits(key, Stream.SURROGATE, (_ROUNDS, 2))
    _, bred = lax.scan(breed, fittest(pool, score(pool.point(plan))), keys)
    return _joined(drawn.point(plan), jax.tree.map(lambda x: lax.collapse(x, 0, 2), bred))


def _incumbent(plan: Plan, model: Model, g: Gaussian | None) -> Candidates:
    best = jnp.argmin(jnp.where(model.data().used, model.values, jnp.inf))
    x, first = model.numbers[best][None, :, None], plan.coordinates.first_level
    if g is not None and (reals := plan.coordinates.reals):
        x = jnp.concatenate([reals.unfold(x[:, :first], g.mean[:first]), x[:, first:]], axis=1)
    return Candidates(x, model.categories[best][None, :, None])


def _mutate(plan: Plan, g: Gaussian | None, parents: Candidates, key: jax.Array) -> Candidates:
    """Change at least one variable of each child, by steps of many sizes."""
    x, categories = (jnp.tile(rows, (_CHILDREN // _PARENTS, 1, 1)) for rows in parents)
    n, m = x.shape[1], categories.shape[1]
    luck = random.to_uniform(random.bits(key, 0, (_CHILDREN, 2 + n + 2 * m))).astype(plan.dtype)
    rate, size, lots, choices = jnp.split(luck, np.cumsum([1, 1, n + m]), axis=1)
    changes = (lots < 0.7 * rate**2) | (lots == lots.min(axis=1, keepdims=True))
    if g is not None:
        step = g.offsets(random.normal(key, 1, (_CHILDREN, n), plan.dtype)) * 1.5 * 30**-size
        x = jnp.where(changes[:, :n], _moved(plan, g, x, step), x)
    others = (choices * plan.heights[:, None].astype(plan.dtype)).astype(jnp.int32)
    return Candidates(x, jnp.where(changes[:, n:], others, categories))


def _moved(plan: Plan, g: Gaussian, x: jax.Array, step: jax.Array) -> jax.Array:
    """`x + step`, where a real stays near the mean and an integer moves by at least one."""
    room, first = _TRUSTED_DEVIATIONS * g.deviations(), plan.coordinates.first_level
    reals = jnp.clip(x + step, g.mean - room, g.mean + room)[:, :first]
    if not (grid := plan.coordinates.levels):
        return reals
    x, step = x[:, first:], step[:, first:]
    start, end = grid.positions(x), grid.positions(x + step)
    end = jnp.where(end == start, jnp.clip(start + jnp.sign(step), 0, grid.last), end)
    return jnp.concatenate([reals, grid.coordinates(end)], axis=1)


def _joined(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)
