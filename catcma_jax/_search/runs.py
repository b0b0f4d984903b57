"""Making the runs of a search on their devices, and making a result of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._ask_tell import inputs
from catcma_jax._ask_tell.earlier import Evaluation
from catcma_jax._checkpoint.stored_names import Arrays
from catcma_jax._core.run import BaseRun
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import in_lanes, lanes_first, lanes_last, to_lanes
from catcma_jax._kernels.record import Array, Tree
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.recording import Recording
from catcma_jax._results.result import History, Result, Snapshot
from catcma_jax._results.state import ParetoState, to_state, with_zero_baseline
from catcma_jax._results.trials import TrialsSoFar
from catcma_jax._search import search as searches
from catcma_jax._search.compiling import jit_with_fast_compilation
from catcma_jax._search.devices import Placement
from catcma_jax._search.search import Search
from catcma_jax._search.stages import Stage
from catcma_jax._space.space import Space


class InitialValues(NamedTuple):
    """The caller's arguments that new runs are made from.

    Attributes:
        key: The `(2,)` words of the search's key.
        warm: Where to begin. With `runs`, its `start` has a leading axis for them.
        target: `()`, or NaN for none.
    """

    key: Array
    warm: WarmStart
    target: Array

    @classmethod
    def of(
        cls,
        space: Space,
        key: object,
        start: object = None,
        earlier: object = None,
        known: Sequence[Evaluation] = (),
        runs: int | None = None,
        target: object = None,
    ) -> "InitialValues":
        """From those arguments of `minimize`, of which `known` has been read already."""
        words = inputs.key_words(key)
        # A key that is committed to one device could not start runs on the others.
        words = words if _checks.is_traced(words) else np.asarray(words)
        warm = inputs.warm_start(space, start, 1, earlier, runs, known)
        if _checks.is_traced(target):
            return cls(words, warm, jnp.asarray(target, space.dtype).reshape(()))
        value = np.nan if target is None else _checks.real_number("target", target)
        return cls(words, warm, inputs.saturated(np, np.array(value), space.dtype))


@jit_with_fast_compilation
def new_runs(placement: Placement, stage: Stage, initial: InitialValues, aux: Arrays) -> Search:
    """New runs on their devices. Run i is the one that `jax.random.split(key, runs)[i]` starts."""
    key, warm, target = initial
    keys = (
        key[:, None] if placement.runs is None else random.split(jnp.asarray(key), placement.runs)
    )
    start, shared = _to_lanes(placement, warm.start), (warm.replace(start=None), target, aux)
    warm, target, aux = to_lanes(jax.tree.map(lambda x: x[..., None], shared), keys.shape[-1])
    runs = placement.padded((keys, warm.replace(start=start), target, aux))
    search = placement.on_each_device(in_lanes(searches.begin), stage, *runs)
    return vary_with(search, search)


@jit_with_fast_compilation
def resumed_runs(
    placement: Placement,
    stage: Stage,
    run: BaseRun,
    history: Array,
    target: Array,
    recording: Recording | None = None,
) -> Search:
    """A checkpoint's runs with their history and trials, which have no lanes, on their devices."""
    stored = Search(run, history, None, run.status, recording)  # type: ignore[arg-type]
    search = placement.padded(_to_lanes(placement, stored))
    search = search.replace(target=jnp.broadcast_to(target, search.status.shape))
    return placement.on_each_device(in_lanes(searches.with_status), stage, search)


@jit_with_fast_compilation
def in_next_stage(placement: Placement, stage: Stage, search: Search) -> Search:
    """The runs in this `stage`, where those that had finished restart with its population."""
    return placement.on_each_device(in_lanes(searches.enter), stage, search)


@jit_with_fast_compilation
def blank_recording(placement: Placement, stage: Stage, aux: Arrays) -> Recording:
    """The recording of new runs, without lanes. `aux` stands in for that of an incumbent."""
    lanes = placement.runs or 1
    aux_in_lanes = to_lanes(jax.tree.map(lambda x: x[..., None], aux), lanes)
    return _from_lanes(
        placement, Recording.blank(stage.config, stage.recorded_rows, aux_in_lanes, lanes)
    )


def _to_lanes(placement: Placement, tree: Tree) -> Tree:
    """Arrays as the caller has them, with a leading axis for runs or none, as arrays with lanes."""
    if placement.runs is None:
        return jax.tree.map(lambda x: x[..., None], tree)
    return lanes_last(tree)


def _from_lanes(placement: Placement, tree: Tree) -> Tree:
    """The inverse of `_to_lanes`."""
    if placement.runs is None:
        return jax.tree.map(lambda x: x.squeeze(-1), tree)
    return lanes_first(tree)


def snapshot(
    placement: Placement, stage: Stage, search: Search, stop: jax.Array, has_next_stage: jax.Array
) -> Snapshot:
    """The runs without lanes or padding. `stop` is the status of those that could go on."""
    search = search.replace(status=searches.final_status(search, stop, has_next_stage))
    # Packing comes last, since XLA would otherwise store each buffer before it transposed it.
    search = _from_lanes(placement, placement.gathered(search))
    run, status = search.run, search.status
    counts = jnp.broadcast_to(stage.history_counts, status.shape + stage.history_counts.shape)
    counts = jnp.minimum(counts, run.evaluations[..., None])
    state = with_zero_baseline(to_state(run, status.shape), stage.config)
    return Snapshot(
        state, status, counts, search.history, run.incumbent.outcome.aux, search.recording
    )


def result(
    snapshot: Snapshot,
    space: Space,
    outcome_format: OutcomeFormat,
    values: list[jax.Array] | None = None,
    aux: object = None,
    trials: TrialsSoFar | None = None,
) -> Result | Front:
    """A compiled search's result, from its incumbent's `values` and `aux`; or from `trials`."""
    state = snapshot.state
    rest = values, aux, snapshot.recording, space, outcome_format, trials
    if isinstance(state, ParetoState):
        return Front(state.evaluations, snapshot.status, state, *rest)
    history = History(snapshot.history_counts, snapshot.history)
    return Result(state.best_fitness, state.evaluations, snapshot.status, history, state, *rest)
