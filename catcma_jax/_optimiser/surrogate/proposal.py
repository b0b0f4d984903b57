"""Picks a generation: the candidates with the lowest confidence bound that have not been told.

The model gets as many places as its recent predictions have earned. The first of them it fills
from the whole pool, and the others each from a few plain draws, which keeps some of the margins'
exploration. With no skill, a generation is plain draws.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.lanes import run_by_run
from catcma_jax._optimiser.algorithm import Distribution
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.surrogate import candidates
from catcma_jax._optimiser.surrogate.model import Model, fingerprints, sites_of
from catcma_jax._optimiser.surrogate.process import Process, dot
from catcma_jax._space.point import Point

_DRAWS = 96
# Deviations below the predicted mean: none for the first place, and more for each later one.
_OPTIMISM_STEP, _MOST_OPTIMISM = 0.7, 2.0
_FREE_SHARE = 0.7  # of the model's places
_NO_SKILL, _FULL_SKILL = -0.5, -0.1


def propose(plan: Plan, model: Model, d: Distribution, held: Any, key: jax.Array) -> Point:
    """λ points for each lane, unlike each other and those told as far as the pool allows."""
    supply = candidates.supply(plan, d, held, key, max(_DRAWS, 2 * plan.size))
    return run_by_run(functools.partial(_pick, plan), model, supply)


def _pick(plan: Plan, model: Model, supply: candidates.Supply) -> Point:
    process, size, draws = Process(model.settings, model.data()), plan.size, len(supply.drawn.x)

    def bound(mean: jax.Array, variance: jax.Array, place: jax.Array | int) -> jax.Array:
        optimism = jnp.minimum(_OPTIMISM_STEP * jnp.asarray(place, mean.dtype), _MOST_OPTIMISM)
        return jnp.nan_to_num(mean - optimism * jnp.sqrt(jnp.maximum(variance, 0)))

    def score(point: Point) -> jax.Array:
        belief = process.belief(sites_of(plan, point))
        return bound(belief.mean, belief.variance, place=1)

    pool = candidates.gather(plan, model, supply, score)
    sites, prints = sites_of(plan, pool), fingerprints(pool)
    belief, index = process.belief(sites), jnp.arange(len(prints))
    trust = jnp.clip((model.skill - _NO_SKILL) / (_FULL_SKILL - _NO_SKILL), 0, 1)
    places = jnp.where(model.count > 0, trust * size, 0)

    def fill(
        loop: tuple[jax.Array, ...], place: jax.Array
    ) -> tuple[tuple[jax.Array, ...], jax.Array]:
        variance, taken, settled = loop
        merit = jnp.where(place < jnp.round(places), bound(belief.mean, variance, place), index)
        allowed = (place < jnp.round(_FREE_SHARE * places)) | (
            (index < draws) & (index % size == place)
        )
        tier = 2 * taken + ~allowed
        pick = jnp.argmin(jnp.where(tier == tier.min(), merit, jnp.inf))
        # The pick will be evaluated, so its neighbours are less uncertain for the places left.
        shared = process.covariance(sites, jax.tree.map(lambda x: x[pick][None], sites))[:, 0]
        shared -= dot(belief.explained, belief.explained[pick]) + dot(settled[:, pick], settled)
        shared *= lax.rsqrt(jnp.maximum(variance[pick], 0) + process.noise + 1e-6)
        taken |= prints == prints[pick]
        return (variance - shared**2, taken, settled.at[place].set(shared)), pick

    nothing = jnp.zeros_like(belief.mean, shape=(size, len(index)))
    start: tuple[jax.Array, ...] = (belief.variance, model.has_seen(prints), nothing)
    _, picks = lax.scan(fill, start, jnp.arange(size))
    return jax.tree.map(lambda codes: codes[picks], pool)
