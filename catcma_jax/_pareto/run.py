"""A search for a Pareto front, with the same steps as a single run.

Its proposer chooses a generation, and its ranker scores that against the front. The first rows then
teach the members: ordinary `Run`s whose fitness is that score, stepped together as further lanes.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core import algorithm, termination
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, in_drawn_order
from catcma_jax._core.outcome import Outcome, is_feasible
from catcma_jax._core.protocols import Proposer, Ranker
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._core.streams import Stream
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._kernels import random
from catcma_jax._kernels.record import select
from catcma_jax._pareto import member_lanes, variation
from catcma_jax._pareto.archive import Archive
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._space.point import Point

_PATIENCE = 25  # generations without adding to the front, after which a member restarts
_WIDEST_RESTART = 0.1  # its σ is then log-uniform, from a fifth of this up to it
_STREAM_OF_RESTARTS = Stream.FIRST_FREE
_STREAM_OF_KEYS = Stream.FIRST_FREE + 1


class MultiObjectiveRun(BaseRun):
    """All that changes in a search for a front.

    A member learns from its own rows, and a caller may reorder them. So each row has its
    `Draw.number`. Without one, it goes to the member whose row it is in.

    Its `status` is always `RUNNING`, since members that finish restart.

    Attributes:
        incumbent: The front.
        members: The S member runs, with an axis for them before the lanes, and without rates.
        stagnation: `(S,)`, each one's generations since it last added to the front.
        proposer: What chooses the points, with its state.
        ranker: What scores them and keeps the front, with its state.
    """

    incumbent: Archive
    members: Run
    stagnation: jax.Array
    proposer: Proposer
    ranker: Ranker

    @classmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        assert isinstance(config, ParetoConfig)
        one = Run.begin(config.member, key, inits, warm)
        member = one.replace(rates=None, is_start_pending=0 * one.is_start_pending)
        members = member_lanes.for_each_member(config, member)
        archive = Archive.empty(config, one.incumbent.point, key.shape[-1])
        return cls(
            generation=one.generation,
            evaluations=one.evaluations,
            status=one.status,
            rates=one.rates,
            key=one.key,
            incumbent=archive,
            is_start_pending=one.is_start_pending,
            has_legal_point=one.has_legal_point,
            members=members,
            stagnation=members.status,
            proposer=config.components.proposer.init(config, one.distribution, archive),
            ranker=config.components.ranker.init(config, one.distribution, archive),
        )

    def sample(self, config: Config, key: jax.Array | None) -> Draw:
        if key is not None:
            return self.proposer.propose(config, self, key).numbered()
        draw = self.ranker.insert_points(config, self.proposer.propose(config, self, self.key))
        return draw.numbered().with_centre(0, self.legal_point, self.is_start_pending > 0)

    @property
    def legal_point(self) -> Point:
        """The front's first point. Until there is a front, it is where the run began."""
        return jax.tree.map(lambda x: x[0], self.incumbent.point)

    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        assert isinstance(config, ParetoConfig)
        if draw.number is not None:
            draw, outcomes = _in_drawn_order(config, draw, outcomes)
        new, scores = self._ranked(config, draw.points, outcomes, teaches=True)
        members = self.members_in_lanes(config, self.key)
        is_late = None if draw.origin is None else draw.origin != self.key[0]
        draw, is_late, scored = member_lanes.from_rows(
            config, (draw._replace(number=None), is_late, Outcome(scores, outcomes.constraints))
        )
        if is_late is not None:  # each member goes by its own key, so a late row gets another
            draw = draw._replace(origin=jnp.where(is_late, ~members.key[0], members.key[0]))
        delay = member_lanes.shared(config, delay)
        members = members.update(member_lanes.member_config(config), draw, scored, delay)
        has_added = ((scored.fitness < 0) & is_feasible(scored, axis=1)).any(axis=0)
        stagnation = jnp.where(has_added, 0, member_lanes.merged(self.stagnation) + 1)
        members, stagnation = _restart_stagnant(
            config, members, stagnation, new.incumbent, self.key
        )
        return new.advanced(config).replace(
            members=member_lanes.split(config, members.replace(rates=None)),
            stagnation=member_lanes.split(config, stagnation),
        )

    def record(self, config: Config, points: Point, outcomes: Outcome, teaches: bool) -> Self:
        return self._ranked(config, points, outcomes, teaches)[0]

    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        assert isinstance(config, ParetoConfig)
        spread = member_lanes.shared(config, spread)
        members = member_lanes.merged(self.members)
        members = members.forget(member_lanes.member_config(config), spread)
        members = member_lanes.split(config, members)
        archive = Archive.empty(config, self.legal_point, len(self.status))
        distribution = jax.tree.map(lambda x: x[..., 0, :], members.distribution)
        return self.replace(
            incumbent=archive,
            members=members,
            stagnation=jnp.zeros_like(self.stagnation),
            proposer=self.proposer.init(config, distribution, archive),
            ranker=self.ranker.without_values(config, distribution, archive),
        )

    def members_in_lanes(self, config: ParetoConfig, key: jax.Array) -> Run:
        """The members as S times as many lanes, with rates, and with keys made from this one."""
        rates = member_lanes.for_each_member(config, self.rates)
        keys = random.bits(key, _STREAM_OF_KEYS, (2, config.members))
        return member_lanes.merged(self.members.replace(rates=rates, key=keys))

    def _ranked(
        self, config: Config, points: Point, outcomes: Outcome, teaches: bool
    ) -> tuple[Self, jax.Array]:
        """The run as `record` gives it, and the `(λ,)` scores of the points."""
        ranker, archive, ranking = self.ranker.rank(config, self.incumbent, points, outcomes, None)
        proposer = self.proposer
        if teaches:
            proposer = proposer.observe(config, ranker, points, outcomes, ranking)
        return self.replace(incumbent=archive, proposer=proposer, ranker=ranker), ranking.scores


def _in_drawn_order(config: ParetoConfig, draw: Draw, outcomes: Outcome) -> tuple[Draw, Outcome]:
    """A generation's rows and their `(λ, ...)` outcomes, sorted by `draw.number`."""
    draw, outcomes = in_drawn_order(draw, outcomes)
    assert draw.number is not None and draw.is_injected is not None
    # If the caller has repeated some rows, others now lie with a member that did not draw them.
    member = np.arange(config.population_size, dtype=np.int32)[:, None] // config.member_size
    is_astray = draw.number // config.member_size != member
    return draw._replace(is_injected=draw.is_injected | is_astray), outcomes


def _restart_stagnant(
    config: ParetoConfig, members: Run, stagnation: jax.Array, archive: Archive, key: jax.Array
) -> tuple[Run, jax.Array]:
    """Restart each member that is finished or adds nothing, at an uncrowded point of the front.

    The members and their counts of `stagnation` are in the lanes, and are returned so.
    """
    words = random.bits(key, _STREAM_OF_RESTARTS, (2, config.members))
    for_row, for_sigma = random.to_uniform(words).astype(config.dtype)
    point = variation.points_at(archive, variation.sample_rows(archive, for_row))
    point = member_lanes.merged(jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), point))
    spread = member_lanes.merged(_WIDEST_RESTART * 5**-for_sigma)
    member = member_lanes.member_config(config)
    mean = member.coordinates.start(None, len(stagnation)) if member.coordinates.size else None
    has_front = member_lanes.shared(config, archive.valid[0])
    first = algorithm.start(member, mean, jnp.ones_like(spread))
    d = select(has_front, WarmStart(point, spread).apply(member, first)[0], first)
    is_due = termination.is_finished(members.status) | (has_front & (stagnation >= _PATIENCE))
    restarted = members.replace(
        distribution=d,
        ranker=members.ranker.restarted(member, d, members.incumbent),
        termination=termination.init(spread),
    )
    return select(is_due, restarted, members), jnp.where(is_due, 0, stagnation)
