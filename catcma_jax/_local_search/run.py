"""A run of CatCMA whose restarts are the phases of a local search."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.restarts import Inits
from catcma_jax._core.run import Run
from catcma_jax._core.termination import Status
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._kernels.record import select
from catcma_jax._local_search.phase import SEARCHES, Phase
from catcma_jax._local_search.phases import random_search, scan
from catcma_jax._local_search.restart import next_phase
from catcma_jax._local_search.state import LocalSearch
from catcma_jax._space.point import Point, overridden


class LocalSearchRun(Run):
    """The run of the default variant. Until its first restart, it only records its progress.

    Attributes:
        local_search: The present phase, and what earlier ones have found.
    """

    local_search: LocalSearch

    @classmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        run = Run.begin(config, key, inits, warm)
        return cls(**vars(run), local_search=LocalSearch.first(config, run))

    @property
    def fixed_codes(self) -> Point:
        return self.local_search.progress.fixed_codes

    def propose(self, config: Config, key: jax.Array | None) -> Draw:
        draw = super().propose(config, key)
        progress = self.local_search.progress
        points = overridden(draw.points, self.fixed_codes)
        if (discrete := self.local_search.discrete) is not None:
            proposed = discrete.points(config, self.incumbent, points)
            points = select(progress.is_in(Phase.DISCRETE_STEP), proposed, points)
        if config.arrangements and points.reals is not None:
            held = points._replace(reals=self.incumbent.point.reals)
            points = select(progress.is_in(Phase.ANNEALING), held, points)
        points = scan.scanned_points(config, self, points, progress.is_in(Phase.COORDINATE_SCAN))
        return draw._replace(points=points)

    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        search = self.local_search
        rates = random_search.damped(self.rates, search.progress.is_in(Phase.DAMPED_SEARCH))
        new, ranking = self.replace(rates=rates).ranked_update(config, draw, outcomes, delay)
        if annealer := new.distribution.annealer:  # alone, it leaves the rest nothing to learn from
            kept = self.distribution.replace(annealer=annealer)
            new = new.replace(distribution=select(annealer.is_alone > 0, kept, new.distribution))

        scans = search.scans.observed(ranking)
        progress = search.progress.observed(
            config,
            self,
            new,
            draw.points,
            ranking,
            is_first=search.basin.median_gap <= 0,
            should_pause=scans.should_pause(config, new.distribution.gaussian),
        )
        discrete = search.discrete and search.discrete.told(config, draw.points, outcomes)
        # A search that is over can still go on, if the caller never restarts. Other phases cannot.
        has_stalled = (progress.is_over > 0) & ~progress.is_in(*SEARCHES) & (new.status == 0)
        return new.replace(
            status=jnp.where(has_stalled, int(Status.STALLED), new.status),
            rates=self.rates,
            local_search=search.replace(progress=progress, scans=scans, discrete=discrete),
        )

    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        new = super().forget(config, spread)
        return new.replace(local_search=LocalSearch.first(config, new))

    def is_restart_due(self, fresh: bool) -> jax.Array:
        has_finished = super().is_restart_due(fresh)
        return has_finished if fresh else has_finished | (self.local_search.progress.is_over > 0)

    @property
    def continues_search(self) -> jax.Array | bool:
        if (discrete := self.local_search.discrete) is None:
            return False
        is_discrete = self.local_search.progress.is_in(Phase.DISCRETE_STEP)
        return is_discrete & (discrete.is_last_generation == 0)

    def with_new_start(self, config: Config, inits: Inits, fresh: bool, when: jax.Array) -> Self:
        if fresh:
            new = super().with_new_start(config, inits, fresh, when)
            return new.replace(local_search=LocalSearch.first(config, new))
        search, distribution = next_phase(config, self.local_search, self, inits, when)
        return self.replace(distribution=distribution, local_search=search)
