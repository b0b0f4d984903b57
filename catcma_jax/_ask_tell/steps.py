"""What `CatCMA`'s methods compile: check a `State`, unpack it to a run, step that, and pack it.

Each takes the state of one run. `for_one_run` adds the lanes, and fills them under `vmap`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._ask_tell import inputs
from catcma_jax._core import algorithm
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.outcome import Outcome, guided
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._core.streams import Stream
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._gradients.outcome import DifferentiatedOutcome
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import for_one_run, with_contiguous_lanes
from catcma_jax._kernels.record import Array
from catcma_jax._results.baseline import Baseline
from catcma_jax._results.state import (
    AnyState,
    State,
    baseline_of,
    check_state,
    signed,
    to_run,
    to_state,
    with_baseline,
    with_unchanged,
    with_zero_baseline,
)
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

_Result = TypeVar("_Result")
_State = TypeVar("_State", bound=AnyState)
Values = list[jax.Array]  # what the objective receives for each variable of the space, in order


class Steps(NamedTuple):
    """The functions of this module, jitted for one space and configuration.

    The states from `tell` and `restart` need `with_unchanged`: each array that a jitted
    call returns slows a Python loop.
    """

    init: Callable[[Array, WarmStart], AnyState]
    ask: Callable[[AnyState, Array | None], tuple[Values, Draw]]
    encode: Callable[[AnyState, Point], tuple[Values, Draw]]
    tell: Callable[[AnyState, Draw, Outcome, bool], AnyState]
    restart: Callable[[State, jax.Array | bool | None, bool], State]
    forget: Callable[[AnyState, Array | None], AnyState]
    best: Callable[[AnyState], Values]
    centre: Callable[[State], Values]

    @classmethod
    def jitted(cls, space: Space, config: Config) -> "Steps":
        """The steps with the space's numbers as constants, since each argument costs time too."""

        def jit(step: Callable[..., _Result], *static: int) -> Callable[..., _Result]:
            return jax.jit(functools.partial(step, space, config), static_argnums=static)

        return cls(
            init=jit(_init),
            ask=jit(_ask),
            encode=jit(_encode),
            tell=jit(_tell),
            restart=jit(_restart, 2),
            forget=jit(_forget),
            best=jit(_best),
            centre=jit(_centre),
        )


def _init(space: Space, config: Config, key: jax.Array, warm: WarmStart) -> AnyState:
    def begin(key: jax.Array, inits: Point, warm: WarmStart) -> AnyState:
        return to_state(config.components.run.begin(config, key, inits, warm))

    key, warm = lax.stop_gradient((key, warm))
    inits = space.inits(key, Stream.INITS)
    state = with_zero_baseline(for_one_run(begin, key, inits, warm), config)
    return signed(state, space, config)


def _ask(
    space: Space, config: Config, state: AnyState, key: jax.Array | None
) -> tuple[Values, Draw]:
    draw = _on_run(lambda run, key: run.draw(config, key), space, config, state, key)
    return vary_with(space.values(draw.points, (config.population_size,)), draw), draw


def _encode(space: Space, config: Config, state: AnyState, points: Point) -> tuple[Values, Draw]:
    draw = _on_run(lambda run, points: run.encode(config, points), space, config, state, points)
    return vary_with(space.values(draw.points, (config.population_size,)), draw), draw


def _tell(
    space: Space,
    config: Config,
    state: AnyState,
    draw: Draw,
    outcomes: Outcome,
    is_held: jax.Array,
) -> AnyState:
    """`BaseRun.update`. If the `()` `is_held`, the fitness is already against the baseline."""
    _check_single(state, space, config)
    _check_generation(config, draw, outcomes)

    def update(state: AnyState, draw: Draw, outcomes: Outcome) -> AnyState:
        run = to_run(state.replace(rates=with_contiguous_lanes(state.rates)))
        if run.has_legal_point is not None:  # without one, it has asked for illegal points
            fitness = jnp.where(run.has_legal_point > 0, outcomes.fitness, jnp.nan)
            outcomes = outcomes.replace(fitness=fitness)
        outcomes = guided(config, draw.points, outcomes)
        return to_state(run.update(config, draw, outcomes).replace(rates=None))

    # A caller may have replaced a rate by a number of any type.
    rates = {
        name: jnp.broadcast_to(jnp.asarray(getattr(state.rates, name), config.dtype), x.shape[:-1])
        for name, x in vars(config.rates).items()
        if x is not None
    }
    outcomes = jax.tree.map(
        lambda x: inputs.saturated(jnp, x, config.dtype), lax.stop_gradient(outcomes)
    )
    if (baseline := baseline_of(state)) is not None:
        fitness = jnp.where(is_held, outcomes.fitness, baseline.held(outcomes.fitness))
        outcomes = outcomes.replace(fitness=fitness)
        if isinstance(outcomes, DifferentiatedOutcome):
            outcomes = outcomes.replace(gradient=baseline.in_unit(outcomes.gradient))
    state = with_baseline(state, None).replace(rates=state.rates.replace(**rates))
    return _shown_against(baseline, for_one_run(update, state, draw, outcomes))


def _restart(
    space: Space, config: Config, state: State, when: jax.Array | bool | None, fresh: bool
) -> State:
    _check_single(state, space, config)
    old = to_run(state, lanes=False)
    is_due = old.is_restart_due(fresh) if when is None else jnp.asarray(when, bool)
    if is_due.ndim:
        raise ValueError(f"when must be one boolean, but has shape {is_due.shape}.")

    def restart(run: Run, inits: Point, is_due: jax.Array) -> State:
        return to_state(run.restart(config, lambda _: inits, fresh, is_due))

    inits = space.inits(old.key, Stream.INITS)
    new = _on_run(restart, space, config, state, inits, is_due)
    return _shown_against(baseline_of(state), new)


def _forget(space: Space, config: Config, state: AnyState, spread: jax.Array | None) -> AnyState:
    def forget(run: BaseRun, spread: jax.Array | None) -> AnyState:
        return to_state(run.forget(config, spread))

    new = _on_run(forget, space, config, state, lax.stop_gradient(spread))
    return with_zero_baseline(with_unchanged(new, state), config)


def _best(space: Space, config: Config, state: AnyState) -> Values:
    check_state(state, space, config)
    batch = state.generation.shape + config.incumbent_shape
    return space.values(to_run(state, lanes=False).incumbent.point, batch)


def _centre(space: Space, config: Config, state: State) -> Values:
    check_state(state, space, config)

    def of_run(run: Run) -> Point:
        return config.legal_or(algorithm.centre(config, run.distribution), run.legal_point)

    def centre(state: State) -> Values:
        point = _on_run(of_run, space, config, state)
        return space.values(point)

    for _ in state.generation.shape:
        centre = jax.vmap(centre)
    return centre(state.replace(rates=None))


def _on_run(
    step: Callable[..., _Result], space: Space, config: Config, state: AnyState, *arguments: object
) -> _Result:
    """`step(run, *arguments)` in the lanes, for a step that does not read the rates."""
    _check_single(state, space, config)

    def on_state(state: AnyState, *arguments: object) -> _Result:
        run: BaseRun = to_run(state)
        return step(run, *arguments)

    return for_one_run(on_state, with_baseline(state, None).replace(rates=None), *arguments)


def _shown_against(baseline: Baseline | None, state: _State) -> _State:
    """A step's new state with its `best_fitness` as it was told, but without the baseline."""
    return with_baseline(with_baseline(state, baseline), None)


def _check_single(state: AnyState, space: Space, config: Config) -> None:
    check_state(state, space, config)
    if state.generation.ndim:
        raise ValueError(
            f"Expected the state of one run, but got runs of shape {state.generation.shape}:"
            " wrap the call in jax.vmap."
        )


def _check_generation(config: Config, draw: Draw, outcomes: Outcome) -> None:
    """Refuse a population, fitness or constraints of the wrong shape or dtype."""
    size, fitness, constraints = config.population_size, outcomes.fitness, outcomes.constraints
    if draw.origin is not None and draw.origin.shape != (size,):
        raise ValueError(f"Expected a population of shape ({size},), but got {draw.origin.shape}.")
    shape = size, *config.fitness_shape
    if fitness.shape != shape or fitness.dtype.kind == "c":
        what = f"{config.objectives} objectives" if config.fitness_shape else "one real number"
        advice = " For several objectives, use ParetoCatCMA." * (fitness.ndim > len(shape))
        raise ValueError(
            f"fitness must have shape {shape}, {what} for each point, but has shape"
            f" {fitness.shape} and dtype {fitness.dtype}.{advice}"
        )
    shape = size, config.constraints
    if (got := (size, 0) if constraints is None else constraints.shape) != shape:
        raise ValueError(
            f"This optimiser was made with constraints={config.constraints}, so tell needs"
            f" constraints of shape {shape}, but got {'none' if constraints is None else got}."
        )
    if constraints is not None and constraints.dtype.kind in "bc":
        raise TypeError(
            f"constraints must be real numbers, met at or below 0, not {constraints.dtype}."
        )
