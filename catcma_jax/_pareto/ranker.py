"""The default ranker of a search for a front."""

from typing import Self

import jax

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Ranker
from catcma_jax._core.ranking import rank_by_fitness
from catcma_jax._kernels.lanes import run_by_run
from catcma_jax._pareto.archive import Archive
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._space.point import Point


class FrontRanker(Ranker):
    """Scores points by their ε against the front, and adds them to it. It has no state.

    Constraints play no part in a score. Each member run weighs them with a ranker of its own.
    """

    def rank(
        self,
        config: Config,
        incumbent: Incumbent,
        points: Point,
        outcomes: Outcome,
        is_stray: jax.Array | None,
    ) -> tuple[Self, Incumbent, Ranking]:
        archive, scores = run_by_run(Archive.with_points, incumbent, points, outcomes)
        return self, archive, rank_by_fitness(scores)

    @classmethod
    def injects_points(cls, config: Config) -> bool:
        assert isinstance(config, ParetoConfig)
        return config.member.components.ranker.injects_points(config.member)
