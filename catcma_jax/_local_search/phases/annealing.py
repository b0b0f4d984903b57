"""`ANNEALING`: one cycle of the annealer, with the incumbent's values for all other variables.

In other phases the annealer moves few rows and never climbs, so it stays in a local optimum.
"""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._annealing.annealer import UNPLACED, Annealer
from catcma_jax._core.config import Config
from catcma_jax._core.run import Run
from catcma_jax._kernels.record import Record, select
from catcma_jax._local_search.neighbours import active_codes
from catcma_jax._local_search.phase import SEARCHES, Opening, Phase
from catcma_jax._local_search.progress import Progress
from catcma_jax._space.point import Point

_MOST_RATIO = 9  # of its generations to those of all other phases


class AnnealingShare(Record):
    """The annealer's share of the time, which goes with its share of the codes.

    Attributes:
        owed: `()`, how many generations it is behind that share.
    """

    owed: jax.Array

    def after(self, config: Config, ended: Progress) -> Self:
        """The record once a phase has `ended`. A search that has won is owed a cycle at once."""
        others = config.code_count - config.arrangement_count
        ratio = min(max(config.arrangement_count // max(others, 1), 1), _MOST_RATIO)
        owed = self.owed + jnp.where(ended.is_in(Phase.ANNEALING), -1, ratio) * ended.age
        has_won = ended.has_won & ended.is_in(*SEARCHES)
        return self.replace(owed=jnp.where(has_won, jnp.maximum(owed, 1), owed))

    def is_due(self, config: Config) -> jax.Array | bool:
        """`()`, whether the next phase should be one. A model of all variables does better."""
        if config.has_only_arrangements:
            return True
        return not config.components.proposer.selects_points and self.owed > 0


def goes_on(config: Config, run: Run) -> jax.Array | bool:
    """`()`, whether the run's annealer is alone, and should keep its centre through a restart."""
    if (annealer := run.distribution.annealer) is None:
        return False
    return (annealer.is_alone > 0) & (~annealer.has_ended_a_cycle | config.has_only_arrangements)


def annealer_for(config: Config, progress: Progress, run: Run) -> Annealer | None:
    """The run's annealer at the beginning of a phase around the incumbent. It keeps its model."""
    if (old := run.distribution.annealer) is None:
        return None
    incumbent = run.incumbent.point
    is_alone = progress.is_in(Phase.ANNEALING)
    is_active = active_codes(config, incumbent).arrangements
    centre = jnp.where(is_active, incumbent.arrangements, UNPLACED)
    new = old.at(centre).replace(is_alone=is_alone.astype(jnp.int32))
    return select(is_alone & goes_on(config, run), old, new)


def openings(incumbent: Point) -> dict[Phase, Opening]:
    """How it begins, if the space has arrangements."""
    if incumbent.arrangements is None:
        return {}
    fixed = jax.tree.map(lambda x: x + 1, incumbent._replace(reals=None))
    fixed = fixed._replace(arrangements=jnp.zeros_like(incumbent.arrangements))
    return {Phase.ANNEALING: Opening(fixed_plus_one=fixed)}
