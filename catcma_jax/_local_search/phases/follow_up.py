"""`POLISH`, `RESUMED_SEARCH` and `REFINING_SEARCH`: converging on a new incumbent.

Most phases stop as soon as it is clear that they have won, so that other neighbours can be tried
first. The incumbent is then owed one of these three.
"""

import enum
from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.termination import last_that_applies
from catcma_jax._kernels.record import Record
from catcma_jax._local_search.phase import SEARCHES, Opening, Phase, is_one_of
from catcma_jax._local_search.progress import Progress
from catcma_jax._space.point import Point

FOLLOW_UPS = Phase.POLISH, Phase.RESUMED_SEARCH, Phase.REFINING_SEARCH


class Owed(enum.IntEnum):
    """Which of `FOLLOW_UPS` a new incumbent needs. Checkpoints store the values.

    Attributes:
        NOTHING: It has converged, or its follow-up has begun.
        POLISH: A search found it.
        RESUMED_SEARCH: A neighbour found it.
        REFINING_SEARCH: A coordinate scan, the discrete search or the annealer found it.
    """

    NOTHING = 0
    POLISH = 1
    RESUMED_SEARCH = 2
    REFINING_SEARCH = 3


class FollowUp(Record):
    """The follow-up that is pending.

    Attributes:
        owed: `()`, its `Owed`.
    """

    owed: jax.Array

    @property
    def is_owed(self) -> jax.Array:
        """`()`, whether one is pending."""
        return self.owed != int(Owed.NOTHING)

    @property
    def is_polish(self) -> jax.Array:
        """`()`, whether a polish is pending."""
        return self.owed == int(Owed.POLISH)

    @property
    def phase(self) -> jax.Array:
        """`()`, the `Phase` of the pending one."""
        return last_that_applies({x: self.owed == int(Owed[x.name]) for x in FOLLOW_UPS})

    def after(self, config: Config, ended: Progress, scans_come_early: jax.Array) -> Self:
        """What is owed once a phase has `ended`. The `()` flag is `Scans.come_early`."""
        has_unordered = any(config.code_counts.unordered)
        ends_early = scans_come_early | (has_unordered and config.coordinates.real_count > 0)
        was_discrete = ended.is_in(Phase.DISCRETE_STEP) & bool(config.coordinates.size)
        if config.arrangements and not config.has_only_arrangements:
            was_discrete |= ended.is_in(Phase.ANNEALING)
        by_phase = {
            Owed.POLISH: ended.is_in(*SEARCHES) & ends_early,
            Owed.RESUMED_SEARCH: ended.is_in(Phase.SCREENING, Phase.NEIGHBOUR_SEARCH),
            Owed.REFINING_SEARCH: ended.is_in(Phase.COORDINATE_SCAN) | was_discrete,
        }
        owed = last_that_applies(by_phase, otherwise=self.owed)
        return self.replace(owed=jnp.where(ended.has_won, owed, self.owed))

    def before(self, phase: jax.Array) -> Self:
        """What is still owed once this `()` phase has begun."""
        return self.replace(owed=jnp.where(is_one_of(phase, *FOLLOW_UPS), 0, self.owed))


def openings(incumbent: Point) -> dict[Phase, Opening]:
    """How the follow-ups begin. A refining search opens in the usual way."""
    all_fixed = jax.tree.map(lambda x: x + 1, incumbent._replace(reals=None))
    return {
        Phase.POLISH: Opening(resumes=True, fixed_plus_one=all_fixed),
        Phase.RESUMED_SEARCH: Opening(resumes=True),
    }
