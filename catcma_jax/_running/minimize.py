"""The whole search in one call."""

import os
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._optimiser import inputs
from catcma_jax._optimiser.catcma import CatCMA
from catcma_jax._optimiser.plan import Plan
from catcma_jax._running import devices
from catcma_jax._running.checkpoint import Journal, stored_surrogate
from catcma_jax._running.driver import Driver
from catcma_jax._running.engines import CompiledEngine, PythonEngine
from catcma_jax._running.objective import Objective
from catcma_jax._running.progress import Bar, is_interactive
from catcma_jax._running.restarts import STRATEGIES, stages
from catcma_jax._running.result import History, Result
from catcma_jax._running.search import HISTORY_LENGTH, Limits, history_marks

MOST_EVALUATIONS = 2**31 - 1
MOST_RUNS = 10_000_000
MOST_FLOATS_PER_DEVICE = 2**32


def minimize(
    fn: Callable[[Any], Any],
    space: Any,
    *,
    key: chex.PRNGKey | int,
    max_evaluations: int,
    target: float | jax.Array | None = None,
    runs: int | None = None,
    restarts: str | None = "auto",
    jit: bool = True,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    shard_population: bool = False,
    **optimiser_arguments: Any,
) -> Result:
    """Minimise `fn` over `space`.

    Args:
        fn: Maps one point, the space with values for its variables, to a scalar.
        space: A pytree whose leaves are `Float`, `Int`, `Ordinal` or `Categorical`.
        key: A typed key, a legacy key or an integer seed.
        max_evaluations: The budget of each run, restarts included. It is never exceeded.
        target: Stop a run once it has a value at or below this.
        runs: Make so many independent runs, spread over all devices. Every field of the result
            gains a leading axis.
        restarts: What a finished run does with its remaining budget: `None` stops, `"fresh"`
            starts again, `"ipop"` also doubles the population, and `"auto"` chooses.
        jit: With `True` the search is one compiled loop, and may itself be traced. With `False`,
            `fn` is any Python function of plain values, and the search is in float64.
        progress: Show a bar. `None` shows one on a terminal or in a notebook.
        checkpoint: A directory to save to as the search goes, and to resume from.
        shard_population: Spread each generation's evaluations over all devices, for one run with
            a costly objective.
        **optimiser_arguments: Those of `CatCMA`.

    Returns:
        The best point with its value, and how the search went.
    """
    objective, words = Objective(fn), inputs.key_words(key)
    budget = _checks.whole_number("max_evaluations", max_evaluations, 1, MOST_EVALUATIONS)
    runs = None if runs is None else _checks.whole_number("runs", runs, 1, MOST_RUNS)
    jit = _checks.flag("jit", jit)
    _checks.one_of("restarts", restarts, STRATEGIES)
    _checks.one_of("progress", progress, (None, True, False))
    if _checks.flag("shard_population", shard_population) and (runs is not None or not jit):
        raise ValueError("shard_population is for one compiled run: leave out runs and jit=False.")
    if _checks.is_traced((words, target)) and (not jit or checkpoint is not None):
        raise TypeError("jit=False and checkpoint need minimize to be outside jit and vmap.")
    # A key that is committed to one device could not start runs on the others.
    words = words if _checks.is_traced(words) else np.asarray(words)

    engine: CompiledEngine | PythonEngine
    if jit:
        optimiser = CatCMA(space, **optimiser_arguments)
        if budget < optimiser.population_size:
            raise ValueError(
                f"max_evaluations={budget} is less than one generation of"
                f" {optimiser.population_size}. Raise it, or lower population_size."
            )
        mesh = devices.mesh_for(optimiser.population_size) if shard_population else None
        engine = CompiledEngine(_placement(optimiser._plan, runs or 1), runs is None, mesh)
    else:
        optimiser = _for_python(space, budget, checkpoint, optimiser_arguments)
        placement = devices.Placement(runs or 1, mesh=None, chunks=1, lanes=runs or 1)
        engine = PythonEngine(placement, runs is None, wide=optimiser._plan.dtype == np.float64)

    plan = optimiser._plan
    limits = Limits(history_marks(budget, plan.size), _target(target, plan.dtype))
    settings = {"runs": runs, "restarts": restarts}
    # Hosts must pause together, so one host's terminal cannot decide.
    shows_bar = is_interactive() and jax.process_count() == 1 if progress is None else progress
    stage, search = Driver(
        engine,
        objective,
        stages(optimiser, restarts, budget, jit),
        limits,
        journal=None if checkpoint is None else Journal(checkpoint, optimiser, settings, words),
        bar=Bar(budget) if shows_bar else None,
        insists_on_bar=bool(progress),
    ).run(words)

    with engine.precision():
        search, status, marks, params = engine.finish(stage, search, limits)
    if not jit:
        search, status, marks = jax.tree.map(lambda x: np.asarray(x)[()], (search, status, marks))
        params = plan.tree.plain(search.state._memory.best, status.shape)
    state, history = search.state, History(marks, search.history)
    return Result(
        params, state.best_fitness, state.evaluations, status, history, state, plan.tree, not jit
    )


def _for_python(space: Any, budget: int, checkpoint: Any, arguments: dict[str, Any]) -> CatCMA:
    """The optimiser for an objective that is taken to be costly."""
    with jax.enable_x64(True):
        # A resumed search keeps its choice, whatever its new budget.
        surrogate = None if checkpoint is None else stored_surrogate(checkpoint)
        if surrogate is None:
            surrogate = CatCMA(space, **arguments)._plan.suits_surrogate(budget)
        return CatCMA(space, **dict(arguments, surrogate=arguments.get("surrogate", surrogate)))


def _placement(plan: Plan, runs: int) -> devices.Placement:
    n = plan.coordinates.size
    floats = 2 * n * (n if plan.covariance == "full" else 3) + 2 * int(plan.heights.sum())
    placement = devices.place(runs, floats + plan.size * (n + len(plan.heights)) + 1)
    held = placement.chunks * placement.lanes * (floats + HISTORY_LENGTH)
    if held > MOST_FLOATS_PER_DEVICE:
        raise ValueError(
            f"runs={runs:,} of this size would hold {held:,} numbers on each device, and the limit"
            f' is {MOST_FLOATS_PER_DEVICE:,}. Make fewer at a time, or use covariance="diagonal".'
        )
    return placement


def _target(target: Any, dtype: np.dtype) -> Any:
    if _checks.is_traced(target):
        return jnp.asarray(target, dtype).reshape(())
    value = np.nan if target is None else _checks.real_number("target", target)
    return inputs.saturated(np, np.array(value), dtype)
