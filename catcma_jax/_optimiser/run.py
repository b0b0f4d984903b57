"""The bookkeeping around Algorithm 1: keys, counters, the best point, status and restarts.

These functions have runs in the lanes.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import run_by_run, where_needed
from catcma_jax._kernels.packing import Packed, pack
from catcma_jax._kernels.ranking import rank, row_at
from catcma_jax._kernels.record import select
from catcma_jax._kernels.reductions import largest, smallest
from catcma_jax._optimiser import algorithm, stopping
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.state import Draw, Memory, State
from catcma_jax._optimiser.streams import Stream
from catcma_jax._optimiser.surrogate import model, proposal
from catcma_jax._space.tree import Point

_MOST_COUNT = np.iinfo(np.int32).max
_NEARBY_SHARE = 2 / 3
_WIDEST_NEARBY = 0.7  # σ, and the narrowest is a tenth of it


def begin(plan: Plan, key: jax.Array, starts: Point) -> State:
    """A new run. `starts` holds what the variables' `init` functions drew."""
    lanes = key.shape[-1]
    mean = plan.coordinates.start(starts, lanes) if plan.coordinates.size else None
    first = jnp.zeros((len(plan.heights), lanes), jnp.int32) if len(plan.heights) else None
    zero, unseen = jnp.zeros(lanes, jnp.int32), jnp.full(lanes, jnp.inf, plan.dtype)
    memory = Memory(
        key=random.bits(key, Stream.FIRST_KEY, (2,)),
        distribution=algorithm.start(plan, mean, jnp.ones_like(unseen)),
        best=Point(None, None, first) if mean is None else plan.coordinates.decode(mean, first),
        worst_fitness=jnp.nan_to_num(-unseen),
        watch=stopping.start(unseen),
        model=model.start(plan, lanes) if plan.surrogate else None,
    )
    return State(
        zero, zero, unseen, zero, starting_rates(plan, lanes), pack(memory), plan.signature
    )


def starting_rates(plan: Plan, lanes: int) -> Rates:
    """The plan's rates, for each lane."""

    def rate(name: str) -> jax.Array | None:
        if name not in plan.rates:
            return None
        value = np.asarray(plan.rates[name], plan.dtype)
        return jnp.broadcast_to(value[..., None], (*value.shape, lanes))

    return Rates(**{f.name: rate(f.name) for f in dataclasses.fields(Rates)})  # type: ignore[arg-type]


def restart(plan: Plan, nearby: bool, state: State, starts: Point, wanted: jax.Array) -> State:
    """Where `wanted`, search afresh: around the start or, if `nearby`, often around the best."""
    memory: Memory = state._packed.unpack()
    lanes, n = len(wanted), plan.coordinates.size
    words = random.bits(memory.key, Stream.RESTART, (2 + 2 * n,))
    choices, *jump = jnp.split(words, [2, 2 + n])
    mean, sigma = None, jnp.ones(lanes, plan.dtype)
    if n:
        mean = plan.coordinates.start(starts, lanes)
        if nearby:
            kind, width = random.to_uniform(choices).astype(plan.dtype)
            is_near = (kind < _NEARBY_SHARE) & jnp.isfinite(state.best_fitness)
            is_near &= state.status != int(stopping.Status.DIVERGED)
            mean = jnp.where(is_near, plan.coordinates.encode(memory.best, mean), mean)
            sigma = jnp.where(is_near, _WIDEST_NEARBY * 10**-width, sigma)
        mean += sigma * random.to_normal(*jump).astype(plan.dtype)
    memory = memory.replace(
        key=random.next_key(memory.key),
        distribution=algorithm.start(plan, mean, sigma),
        watch=stopping.start(state.best_fitness),
        # Its archive would pull the search straight back. It still knows what has been told.
        model=memory.model and memory.model.replace(count=jnp.zeros_like(state.status)),
    )
    fresh = state.replace(status=jnp.zeros_like(state.status), _packed=pack(memory))
    return select(wanted, fresh, state)


def draw(plan: Plan, packed: Packed, key: jax.Array | None) -> Draw:
    """A population, from the state's own key unless another is given."""
    memory: Memory = packed.unpack()
    key = memory.key if key is None else key
    if memory.model is not None:
        propose = functools.partial(proposal.propose, plan)
        return adopt(plan, packed, run_by_run(propose, memory.model, memory.distribution, key))
    point, noise = algorithm.ask(plan, memory.distribution, key, plan.size)
    return Draw(point, noise, jnp.broadcast_to(memory.key[0], (plan.size, key.shape[-1])))


def adopt(plan: Plan, packed: Packed, point: Point) -> Draw:
    """A population of points that were not drawn. `advance` will work out their noise."""
    foreign = ~packed.unpack().key[0]
    n, lanes = plan.coordinates.size, len(foreign)
    if reals := plan.coordinates.reals:
        point = point._replace(reals=reals.legal(point.reals))
    noise = jnp.zeros((plan.size, n, lanes), plan.dtype) if n else None
    return Draw(point, noise, jnp.broadcast_to(foreign, (plan.size, lanes)))


def advance(plan: Plan, state: State, drawn: Draw, fitness: jax.Array) -> State:
    """Take in a population's `(λ,)` fitness. The result has no rates: they never change."""
    memory: Memory = state._packed.unpack()
    fitness = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
    ranks, leader = rank(fitness), smallest(fitness)
    highest = largest(jnp.where(fitness < jnp.inf, fitness, -jnp.inf))
    informative = leader < jnp.inf
    generation = _counted(state.generation, 1)

    old, (point, noise, origin) = memory.distribution, drawn
    if (g := old.gaussian) is not None and origin is not None:
        foreign = (origin != memory.key[0])[:, None]
        noise = where_needed(foreign, lambda _: algorithm.whiten(plan, g, point), noise)
    # A run that learns nothing must not set off a decomposition, which all its batch waits for.
    clock = jnp.where(informative, generation, 1)
    new = algorithm.tell(plan, old, state.rates, point, noise, ranks, clock)
    new = select(informative, new, old)

    if memory.model is not None:
        learn = functools.partial(model.learn, plan)
        memory = memory.replace(model=run_by_run(learn, memory.model, point, fitness))
    champion = jax.tree.map(lambda rows: row_at(rows, ranks, 0), point)
    best = jnp.minimum(leader, state.best_fitness)
    median = row_at(fitness, ranks, plan.size // 2 - 1)
    memory = memory.replace(
        key=random.next_key(memory.key),
        distribution=new,
        best=select(leader < state.best_fitness, champion, memory.best),
        worst_fitness=jnp.maximum(highest, memory.worst_fitness),
        watch=stopping.observe(plan, memory.watch, new.gaussian, leader, median, best),
    )
    return state.replace(
        generation=generation,
        evaluations=_counted(state.evaluations, plan.size),
        best_fitness=best,
        status=stopping.judge(plan, memory.watch, new.gaussian, best, memory.worst_fitness),
        rates=None,
        _packed=pack(memory),
    )


def _counted(count: jax.Array, more: int) -> jax.Array:
    """A sum that stops at the top of int32, and does not wrap around."""
    return jnp.minimum(count, _MOST_COUNT - more) + more
