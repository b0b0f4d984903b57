"""The compiled steps of one run: checked, then handed to the lanes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import Lanewise
from catcma_jax._optimiser import inputs, run, stopping
from catcma_jax._optimiser.plan import Plan, first_difference
from catcma_jax._optimiser.state import Draw, Population, State
from catcma_jax._optimiser.streams import Stream
from catcma_jax._space.tree import Point


class Steps:
    """The functions of a plan. Get them from `steps_of`, so that they are shared.

    `init`, `ask`, `tell`, `encode`, `restart` and `best` are jitted and check their arguments.
    `tell` and `restart` leave out the rates: each array returned slows a Python loop.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.init = jax.jit(self._init)
        self.restart = jax.jit(self._restart, static_argnames="nearby")
        self.ask, self.tell = jax.jit(self._ask), jax.jit(self._tell)
        self.encode, self.best = jax.jit(self._encode), jax.jit(self._best)
        self.begin = Lanewise(functools.partial(run.begin, plan))
        self.begin_again = {
            nearby: Lanewise(functools.partial(run.restart, plan, nearby))
            for nearby in (True, False)
        }
        self.draw = Lanewise(functools.partial(run.draw, plan))
        self.adopt = Lanewise(functools.partial(run.adopt, plan))
        self.advance = Lanewise(functools.partial(run.advance, plan))

    def starts(self, key: jax.Array) -> Point:
        """What the variables' `init` functions draw for a run with this `(2,)` key."""
        return self.plan.tree.drawn_starts(key, Stream.STARTS)

    def check(self, state: State, single: bool = True) -> None:
        """Refuse a state that this plan's steps would misread."""
        if not isinstance(state, State):
            raise TypeError(f"Expected a State, but got {type(state).__name__}.")
        if state._signature != self.plan.signature:
            difference = first_difference(self.plan.signature, state._signature)
            raise ValueError(f"The state is from another space or optimiser: {difference}.")
        if state.best_fitness.dtype != self.plan.dtype:
            raise ValueError(
                f"The state must be {self.plan.dtype}, but arrived as {state.best_fitness.dtype}."
                " For float64, jax_enable_x64 has to be on."
            )
        if single and state.generation.ndim:
            raise ValueError(
                f"Expected the state of one run, but got runs of shape {state.generation.shape}:"
                " wrap the call in jax.vmap."
            )

    def _init(self, key: jax.Array) -> State:
        return self.begin(key, self.starts(key))

    def _restart(self, state: State, when: jax.Array | None, nearby: bool) -> State:
        self.check(state)
        wanted = stopping.is_finished(state.status) if when is None else jnp.asarray(when, bool)
        if wanted.ndim:
            raise ValueError(f"when must be one boolean, but has shape {wanted.shape}.")
        starts = self.starts(state._memory.key)
        return self.begin_again[nearby](state.replace(rates=None), starts, wanted)

    def _ask(self, state: State, key: jax.Array | None) -> Population:
        self.check(state)
        return self._population(self.draw(state._packed, key))

    def _encode(self, state: State, point: Point) -> Population:
        self.check(state)
        return self._population(self.adopt(state._packed, point))

    def _tell(self, state: State, population: Population, fitness: jax.Array) -> State:
        self.check(state)
        size = self.plan.size
        if not isinstance(population, Population):
            raise TypeError(
                f"Expected a Population, but got {type(population).__name__}."
                " Make one from your own points with encode."
            )
        if population._signature != self.plan.tree.description:
            difference = first_difference(self.plan.tree.description, population._signature)
            raise ValueError(f"The population is from another space: {difference}.")
        if population._draw.origin.shape != (size,):
            got = population._draw.origin.shape
            raise ValueError(f"Expected a population of shape ({size},), but got {got}.")
        if fitness.shape != (size,) or fitness.dtype.kind == "c":
            raise ValueError(
                f"fitness must have shape ({size},), one real number for each point,"
                f" but has shape {fitness.shape} and dtype {fitness.dtype}."
            )
        fitness = inputs.saturated(jnp, lax.stop_gradient(fitness), self.plan.dtype)
        return self.advance(self._conformed(state), population._draw, fitness)

    def _best(self, state: State) -> Any:
        self.check(state, single=False)
        return self.plan.tree.params(state._memory.best, state.generation.shape)

    def _population(self, drawn: Draw) -> Population:
        tree = self.plan.tree
        params = tree.params(drawn.point, (self.plan.size,))
        return Population(vary_with(params, drawn), drawn, tree.description)

    def _conformed(self, state: State) -> State:
        """With rates in the state's own shapes and dtype, however a caller replaced them."""
        rates = {
            name: jnp.broadcast_to(
                jnp.asarray(getattr(state.rates, name), self.plan.dtype), jnp.shape(value)
            )
            for name, value in self.plan.rates.items()
        }
        return state.replace(rates=state.rates.replace(**rates))


steps_of = functools.lru_cache(maxsize=128)(Steps)
