"""The runs of one call to `minimize`, with their budget, target and history.

These are the steps that both loops compile. Every array has the lanes, so a loop never has to
transpose its carry.
"""

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._core.generation import Draw
from catcma_jax._core.outcome import Outcome, guided
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._core.termination import Status, is_finished, last_that_applies
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._kernels.record import Record, select
from catcma_jax._results.recording import UNUSED, Recording
from catcma_jax._search.stages import HISTORY_LENGTH, Stage
from catcma_jax._space.point import Point


class Search(Record):
    """The runs, one in each lane, with what `minimize` adds to each.

    Attributes:
        run: The optimiser's state.
        history: `(HISTORY_LENGTH,)`, the best feasible value at each of the stage's counts.
        target: `()`, or NaN for none.
        status: `()`, why it takes no further step in this stage, or else `RUNNING`.
        recording: Its trials, if the stage has rows for them.
    """

    run: BaseRun
    history: jax.Array
    target: jax.Array
    status: jax.Array
    recording: Recording | None

    @property
    def is_running(self) -> jax.Array:
        """`()`, whether it takes another step in this stage."""
        return self.status == int(Status.RUNNING)


def begin(
    stage: Stage, keys: jax.Array, warm: WarmStart, target: jax.Array, aux: dict[str, jax.Array]
) -> Search:
    """New runs from `(2,)` keys. `aux` stands in for that of their incumbents."""
    stage = stage.with_own_bounds(jnp.zeros_like(target, jnp.int32))
    run = stage.config.components.run.begin(stage.config, keys, stage.draw_inits(keys), warm)
    history = lax.broadcast(run.incumbent.best_feasible_fitness, (HISTORY_LENGTH,))
    recording = None
    if stage.recorded_rows:
        recording = Recording.blank(stage.config, stage.recorded_rows, aux, len(target))
    run = run.replace(incumbent=run.incumbent.with_aux(aux))
    return Search(run, history, target, run.status, recording)


def with_trials(search: Search, points: Point, outcomes: Outcome) -> Search:
    """The search with a generation's `(λ, ...)` trials in any recording, before it is told them."""
    if search.recording is None:
        return search
    run = search.run
    generation = jnp.where(search.is_running, run.generation, UNUSED)
    recording = search.recording.with_generation(run.evaluations, generation, points, outcomes)
    return search.replace(recording=recording)


def with_status(stage: Stage, search: Search) -> Search:
    """The search with the status that its run, its target and the stage's budget give."""
    run = search.run
    is_spent = stage.history_counts[-1] - run.evaluations < stage.least_evaluations
    status = last_that_applies({Status.BUDGET_SPENT: is_spent})
    if stage.restarts is None:
        status = jnp.where(is_finished(run.status), run.status, status)
    ends = {
        Status.DIVERGED: run.incumbent.best_feasible_fitness == -jnp.inf,
        Status.TARGET_REACHED: run.assured_fitness <= search.target,
    }
    if run.has_legal_point is not None:
        ends[Status.NO_FINITE_VALUE] = run.has_legal_point == 0
    return search.replace(status=last_that_applies(ends, otherwise=status))


def enter(stage: Stage, search: Search) -> Search:
    """Restart the finished runs of the stage before, with this stage's larger population."""
    stage = stage.with_own_bounds(search.status)
    search = search.replace(run=search.run.with_population_size(stage.config))
    restarting = stage.replace(restarts="fresh")
    return with_status(stage, restart(restarting, with_status(restarting, search)))


def is_restart_due(stage: Stage, search: Search) -> jax.Array:
    """`()`, whether the run restarts before its next generation."""
    if stage.restarts is None or not isinstance(search.run, Run):
        return jnp.zeros_like(search.is_running)
    return search.is_running & search.run.is_restart_due(fresh=stage.restarts == "fresh")


def restart(stage: Stage, search: Search) -> Search:
    """The search with those runs restarted that are due."""
    if stage.restarts is None or not isinstance(search.run, Run):
        return search
    fresh, when = stage.restarts == "fresh", is_restart_due(stage, search)
    return search.replace(run=search.run.restart(stage.config, stage.draw_inits, fresh, when))


def update(
    stage: Stage,
    search: Search,
    draw: Draw,
    outcomes: Outcome,
    is_told: jax.Array | None,
    cost: jax.Array | int,
    delay: jax.Array | None = None,
) -> Search:
    """The search after one generation.

    Args:
        stage: The present one.
        search: The search that drew the generation.
        draw: The generation.
        outcomes: Its outcomes, `(λ, ...)`.
        is_told: `()`, which runs learn from it, or `None` for all. The others stay as they are.
        cost: `()`, how many evaluations it took. Repeated points may have been free.
        delay: `()`, as in `BaseRun.update`.
    """
    old = search.run
    outcomes = guided(stage.config, draw.points, outcomes)
    if is_told is not None:  # a run that is told only NaN spares its batch the decomposition
        values = jax.tree.map(lambda x: jnp.where(is_told, x, jnp.nan), outcomes.replace(aux=None))
        outcomes = values.replace(aux=outcomes.aux)
    new = old.update(stage.config, draw, outcomes, delay)
    new = new.replace(evaluations=old.evaluations + cost)
    return _with_run(stage, search, new if is_told is None else select(is_told, new, old))


def record(
    stage: Stage,
    search: Search,
    points: Point,
    outcomes: Outcome,
    is_told: jax.Array,
    cost: jax.Array,
    teaches: bool,
) -> Search:
    """The search after `BaseRun.record` of `(λ, ...)` points. The others are as in `update`."""
    old = search.run
    outcomes = guided(stage.config, points, outcomes)
    new = select(is_told, old.record(stage.config, points, outcomes, teaches), old)
    return _with_run(stage, search, new.replace(evaluations=old.evaluations + cost))


def final_status(search: Search, stop: jax.Array, has_next_stage: jax.Array) -> jax.Array:
    """`()`, the run's status for a result. One that could go on gets the status `stop`."""
    incumbent, status = search.run.incumbent, search.status
    waits = is_finished(status) & has_next_stage & (incumbent.best_feasible_fitness > -jnp.inf)
    could_go_on = search.is_running | waits
    status = jnp.where(could_go_on, stop, status)
    is_over = ~could_go_on | (stop == int(Status.CONVERGED))
    is_constant = incumbent.is_objective_constant & (search.run.generation > 1)
    # These say more than that the evaluations ran out.
    more_specific = {
        Status.STALLED: (status == int(Status.BUDGET_SPENT)) & is_constant,
        Status.NO_FINITE_VALUE: is_over & incumbent.has_no_fitness,
    }
    return last_that_applies(more_specific, otherwise=status)


def _with_run(stage: Stage, search: Search, new: BaseRun) -> Search:
    """The search with a run that has moved on, and with its history and status to match."""
    is_ahead = stage.history_counts[:, None] > search.run.evaluations[None]
    history = jnp.where(is_ahead, new.incumbent.best_feasible_fitness[None], search.history)
    return with_status(stage, search.replace(run=new, history=history))
