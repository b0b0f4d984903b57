"""The runs of a search with trials, through each change of their configuration."""

import functools

import jax
import numpy as np

from catcma_jax._checkpoint.search import StoredSearch
from catcma_jax._checkpoint.stored_names import LINE, Arrays
from catcma_jax._configuration import regions
from catcma_jax._configuration.arguments import with_counts
from catcma_jax._configuration.components import with_surrogate
from catcma_jax._core.config import Config
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.result import Snapshot
from catcma_jax._search import devices, runs
from catcma_jax._search.compiling import jit_with_fast_compilation
from catcma_jax._search.runs import InitialValues
from catcma_jax._search.search import Search
from catcma_jax._search.stages import Stage
from catcma_jax._space.point import Point, flat_codes, point_at
from catcma_jax._study.steps import Steps, TrialsByRun

_snapshot = jit_with_fast_compilation(runs.snapshot)


def no_lines(config: Config) -> Arrays:
    """The aux of incumbents that have no trial yet. A trial's own aux stays with its record."""
    return {LINE: np.full(config.incumbent_shape, -1, np.int32)}


class Runs:
    """Makes the `Steps` of a search when they are first needed, and anew when they must change.

    Args:
        stages: One for each population size.
        count: How many runs there are, or `None` for one without an axis.
        initial: What new runs are made from.
        stored: The runs of a checkpoint, if there are any.

    Attributes:
        stage_number: The index of the present stage, and `stage` that stage.
        size: Its λ.
        search_began: As in `Steps`.
    """

    def __init__(
        self,
        stages: list[Stage],
        count: int | None,
        initial: InitialValues,
        stored: StoredSearch | None,
    ) -> None:
        self.stages = stages
        self.stage_number = stored.stage if stored else 0
        self.stage = stages[self.stage_number]
        self.size = self.stage.config.population_size
        self.search_began = [0] * (count or 1)
        self._placement = devices.one_batch(count)
        self._initial = initial
        self._stored = stored
        if stored is None and self.stage.config.region:
            _ = self.steps  # so that a region without a legal point is refused at once

    @functools.cached_property
    @devices.on_the_cpu()
    def steps(self) -> Steps:
        """Those of the present stage."""
        if (stored := self._stored) is None:
            search = self._new_runs(self.stage)
        else:
            saved = stored.run, stored.history, self._initial.target
            search = runs.resumed_runs(self._placement, self.stage, *saved)
        return Steps(self.stage, search, self.search_began)

    @property
    def has_next_stage(self) -> bool:
        """Whether finished runs can wait for a larger population."""
        return self.stage_number + 1 < len(self.stages)

    def start(self, lane: int) -> list[np.ndarray]:
        """The flat codes of one run's `start` in a list, which is empty if it was given none."""
        if self._initial.warm.start is None:
            return []
        first = (0,) * len(self.stage.config.incumbent_shape)
        return [flat_codes(point_at(self._starts, (*first, slice(None), lane)))]

    @devices.on_the_cpu()
    def enter_next_stage(self) -> None:
        """Restart the finished runs with a larger population."""
        stage = self.stages[self.stage_number + 1]
        search = runs.in_next_stage(self._placement, stage, self.steps.search())
        self.search_began[:] = search.run.generation.tolist()
        self.stage_number += 1
        self._use([x.config for x in self.stages], search)

    def rebuild(self, counts: OutcomeFormat) -> None:
        """Make the runs anew for so many objectives and constraints, but keep their counters.

        Call it only while every evaluation has failed, so that they have learned nothing.
        """
        configs = [with_counts(x.config, *counts[:2]) for x in self.stages]
        new = self._new_runs(self.stage.replace(config=configs[self.stage_number]))
        old = vars(self.steps.search().run)
        kept = {x: old[x] for x in ("generation", "evaluations", "key", "is_start_pending")}
        self._use(configs, new.replace(run=new.run.replace(**kept)))

    def drop_surrogate(self) -> None:
        """Go on from the same distribution, with plain samples and no arrays of a surrogate."""
        configs = [with_surrogate(x.config, False) for x in self.stages]
        new = self._new_runs(self.stage.replace(config=configs[self.stage_number]))
        old = dict(jax.tree.leaves_with_path(self.steps.search()))
        self._use(configs, jax.tree.map_with_path(lambda path, _: old[path], new))

    @devices.on_the_cpu()
    def snapshot(self, stops: np.ndarray, untold: TrialsByRun) -> Snapshot:
        """The runs in NumPy, with `untold` trials offered. `stops` is as in `final_status`."""
        flags = stops.astype(np.int32), np.bool_(self.has_next_stage)
        snapshot = _snapshot(self._placement, self.stage, self.steps.search(untold), *flags)
        return jax.tree.map(lambda x: np.asarray(x)[()], snapshot)

    @functools.cached_property
    def _starts(self) -> Point:
        """A new run keeps its start as its incumbent, where any known point would displace it."""
        return jax.device_get(self._new_runs(self.stage).run.incumbent.point)

    @devices.on_the_cpu()
    def _new_runs(self, stage: Stage) -> Search:
        search = runs.new_runs(self._placement, stage, self._initial, no_lines(stage.config))
        regions.require_a_legal_point(stage.config, search.run.has_legal_point)
        return search

    def _use(self, configs: list[Config], search: Search) -> None:
        """Go on from these runs, with this configuration for each stage."""
        self.stages = [x.replace(config=own) for x, own in zip(self.stages, configs, strict=True)]
        self.stage = self.stages[self.stage_number]
        self.size = self.stage.config.population_size
        self.steps = Steps(self.stage, search, self.search_began)
