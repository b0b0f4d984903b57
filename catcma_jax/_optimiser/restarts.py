"""Restart rules: where a finished run begins again, and with what population.

A rule is a function from a run, the space's own starting mean and two uniform draws to the next
mean and σ. A strategy names a rule and its population sizes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from catcma_jax._kernels import random
from catcma_jax._kernels.record import select
from catcma_jax._optimiser import algorithm, stopping
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.run import Run
from catcma_jax._optimiser.streams import Stream
from catcma_jax._space.space import Point

Rule = Callable[[Plan, Run, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

_NEARBY_SHARE = 2 / 3
_WIDEST_NEARBY = 0.7  # σ, and the narrowest is a tenth of it
# Each population size is compiled by itself, and one that gets few generations is of no use.
_MOST_DOUBLINGS = 6
_LEAST_GENERATIONS = 50


def fresh(plan: Plan, run: Run, home: jax.Array, luck: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Begin as the space says."""
    return home, jnp.ones_like(home[0])


def nearby(plan: Plan, run: Run, home: jax.Array, luck: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two times in three, begin around the answer with a narrower spread."""
    kind, width = luck
    is_near = (kind < _NEARBY_SHARE) & jnp.isfinite(run.judge.outcome.fitness)
    is_near &= run.status != int(stopping.Status.DIVERGED)
    mean = jnp.where(is_near, plan.coordinates.encode(run.judge.answer, home), home)
    return mean, jnp.where(is_near, _WIDEST_NEARBY * 10**-width, 1)


STRATEGIES: dict[str | None, Rule | None] = {
    None: None,
    "fresh": fresh,
    "ipop": fresh,
    "auto": nearby,
}


def plans(strategy: str | None, plan: Plan, budget: int) -> list[Plan]:
    """A plan for each population size. A finished run moves on, and restarts only in the last."""
    result = [plan]
    while strategy == "ipop" and len(result) <= _MOST_DOUBLINGS:
        size = 2 * result[-1].size
        if size * _LEAST_GENERATIONS > budget:
            break
        try:
            result.append(plan.resized(size))
        except ValueError:  # past a limit of size
            break
    return result


def restart(plan: Plan, rule: Rule, run: Run, inits: Point | None, wanted: jax.Array) -> Run:
    """Where `wanted`, search afresh by a rule. The answer, the counters and the rates stay."""
    lanes, n = len(wanted), plan.coordinates.size
    luck, *jump = jnp.split(random.bits(run.key, Stream.RESTART, (2 + 2 * n,)), [2, 2 + n])
    mean, sigma = None, jnp.ones(lanes, plan.dtype)
    if n:
        home = plan.coordinates.start(inits, lanes)
        mean, sigma = rule(plan, run, home, random.to_uniform(luck).astype(plan.dtype))
        mean += sigma * random.to_normal(*jump).astype(plan.dtype)
    zero = jnp.zeros_like(run.status)
    again = run.replace(
        status=zero,
        key=random.next_key(run.key),
        distribution=algorithm.start(plan, mean, sigma),
        watch=stopping.start(sigma),
        # Its archive would pull the search straight back. It still knows what has been told.
        model=run.model and run.model.replace(count=zero),
        owes_start=zero,
    )
    return select(wanted, again, run)
