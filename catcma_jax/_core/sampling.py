"""The default proposer."""

import jax

from catcma_jax._core import algorithm
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.protocols import Proposer
from catcma_jax._core.run import BaseRun, Run


class DirectSampler(Proposer):
    """Proposes λ samples of the run's distribution. It has no state."""

    def propose(self, config: Config, run: BaseRun, key: jax.Array) -> Draw:
        assert isinstance(run, Run)
        size = config.population_size
        point, z = algorithm.ask(config, run.distribution, key, size, run.ranker.adjust_z)
        return Draw.of(point, z, run.key, size)
