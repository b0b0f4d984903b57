"""All that the local search remembers."""

from typing import Self

import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.run import Run
from catcma_jax._kernels.record import Record
from catcma_jax._local_search.basin import Basin
from catcma_jax._local_search.discrete import search as discrete
from catcma_jax._local_search.discrete.search import DiscreteSearch
from catcma_jax._local_search.phases.annealing import AnnealingShare
from catcma_jax._local_search.phases.follow_up import FollowUp
from catcma_jax._local_search.phases.scan import Scans
from catcma_jax._local_search.phases.sweep import Sweep
from catcma_jax._local_search.progress import Progress


class LocalSearch(Record):
    """The present phase, and a record for each kind of phase. It begins as zeros.

    Attributes:
        progress: The present phase, and how far it has come.
        basin: The Gaussian that found the incumbent.
        follow_up: The search that a new incumbent is still owed.
        sweep: Which neighbours have been tried.
        scans: What the coordinate scans have gained.
        discrete: The discrete search, or `None` if this space has none.
        annealing: The annealer's share of the time, or `None` without arrangements.
    """

    progress: Progress
    basin: Basin
    follow_up: FollowUp
    sweep: Sweep
    scans: Scans
    discrete: DiscreteSearch | None
    annealing: AnnealingShare | None

    @classmethod
    def first(cls, config: Config, run: Run) -> Self:
        """The state in a first `Phase.SEARCH`, with the shapes that suit `run`."""
        incumbent = run.incumbent
        zero = jnp.zeros_like(incumbent.worst_fitness)
        count = zero.astype(jnp.int32)
        return cls(
            progress=Progress.first(incumbent.point, zero),
            basin=Basin.unknown(run.distribution.gaussian, zero),
            follow_up=FollowUp(owed=count),
            sweep=Sweep(neighbour=count, passed=count),
            scans=Scans.none_yet(config, zero),
            discrete=DiscreteSearch.zeros(config, incumbent) if discrete.is_used(config) else None,
            annealing=AnnealingShare(owed=count) if config.arrangements else None,
        )

    def after_phase(self, config: Config, run: Run) -> Self:
        """The state with what the present phase has found, now that it has ended in `run`."""
        ended = self.progress
        return self.replace(
            basin=self.basin.after(config, ended, run.distribution.gaussian),
            follow_up=self.follow_up.after(config, ended, self.scans.come_early),
            sweep=self.sweep.after(ended),
            scans=self.scans.after(ended),
            annealing=self.annealing and self.annealing.after(config, ended),
        )
