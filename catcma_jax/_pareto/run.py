"""A search for a Pareto front, with the same steps as a single run.

A generation is each member run's samples, and then offspring of the front. The members are ordinary
`Run`s whose fitness is their score against the front. They are stepped together, as further lanes.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core import algorithm, termination
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, in_drawn_order
from catcma_jax._core.outcome import Outcome, is_feasible
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._core.streams import Stream
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Tree, select
from catcma_jax._pareto import variation
from catcma_jax._pareto.archive import Archive
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._space.point import Point

_PATIENCE = 25  # generations without adding to the front, after which a member restarts
_WIDEST_RESTART = 0.1  # its σ is then log-uniform, from a fifth of this up to it
_STREAM_OF_RESTARTS, _STREAM_OF_KEYS = Stream.FIRST_FREE, Stream.FIRST_FREE + 1


class MultiObjectiveRun(BaseRun):
    """All that changes in a search for a front.

    A member learns from its own rows, and a caller may reorder them. So each row has its
    `Draw.number`. Without one, it goes to the member whose row it is in.

    Its `status` is always `RUNNING`, since members that finish restart.

    Attributes:
        incumbent: The front.
        members: The S member runs, with an axis for them before the lanes, and without rates.
        stagnation: `(S,)`, each one's generations since it last added to the front.
    """

    incumbent: Archive
    members: Run
    stagnation: jax.Array

    @classmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        assert isinstance(config, ParetoConfig)
        one = Run.begin(config.member, key, inits, warm)
        member = one.replace(rates=None, is_start_pending=0 * one.is_start_pending)
        members = jax.tree.map(lambda x: _for_each_member(config, x), member)
        return cls(
            generation=one.generation,
            evaluations=one.evaluations,
            status=one.status,
            rates=one.rates,
            key=one.key,
            incumbent=Archive.empty(config, one.incumbent.point, key.shape[-1]),
            is_start_pending=one.is_start_pending,
            has_legal_point=one.has_legal_point,
            members=members,
            stagnation=members.status,
        )

    def sample(self, config: Config, key: jax.Array | None) -> Draw:
        assert isinstance(config, ParetoConfig)
        source, count = self.key if key is None else key, config.offspring_count
        members = self._members_in_lanes(config, source)
        sampled = members.sample(_in_member_lanes(config), None)
        points, z, is_injected = _lanes_to_rows(
            config, (sampled.points, sampled.z, sampled.is_injected)
        )
        # Until there is a front, samples of the first member stand in for the offspring.
        first = jax.tree.map(lambda x: x[..., 0, :], self.members.distribution)
        plain = config.member.replace(variant=dataclasses.replace(config.variant, orthogonal=False))
        stand_ins = algorithm.ask(plain, first, source, count)[0]
        offspring = variation.offspring(config, self.incumbent, source, count)
        offspring = config.reset_inactive(select(self.incumbent.valid[0], offspring, stand_ins))
        points = jax.tree.map(lambda *rows: jnp.concatenate(rows), points, offspring)
        z, is_injected = jax.tree.map(
            lambda x: jnp.pad(x, [(0, count)] + [(0, 0)] * (x.ndim - 1)), (z, is_injected)
        )
        draw = Draw.of(points, z, self.key, config.population_size)
        draw = draw._replace(is_injected=is_injected).numbered()
        if key is not None:
            return draw
        return draw.with_centre(0, self.legal_point, self.is_start_pending > 0)

    @property
    def legal_point(self) -> Point:
        """The front's first point. Until there is a front, it is where the run began."""
        return jax.tree.map(lambda x: x[0], self.incumbent.point)

    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        assert isinstance(config, ParetoConfig)
        members = self._members_in_lanes(config, self.key)
        if draw.number is not None:
            draw, outcomes = _in_drawn_order(config, draw, outcomes)
        archive, scores = self.incumbent.add(draw.points, outcomes)
        is_late = None if draw.origin is None else draw.origin != self.key[0]
        draw, is_late, scored = _rows_to_lanes(
            config, (draw._replace(number=None), is_late, Outcome(scores, outcomes.constraints))
        )
        if is_late is not None:  # each member goes by its own key, so a late row gets another
            draw = draw._replace(origin=jnp.where(is_late, ~members.key[0], members.key[0]))
        delay = None if delay is None else _merge_members(_for_each_member(config, delay))
        members = members.update(_in_member_lanes(config), draw, scored, delay)
        has_added = ((scored.fitness < 0) & is_feasible(scored, axis=1)).any(axis=0)
        stagnation = jnp.where(has_added, 0, _merge_members(self.stagnation) + 1)
        members, stagnation = _restart_stagnant(config, members, stagnation, archive, self.key)
        return self.advanced(config).replace(
            incumbent=archive,
            members=_split_members(config, members.replace(rates=None)),
            stagnation=_split_members(config, stagnation),
        )

    def record(self, config: Config, points: Point, outcomes: Outcome, teaches: bool) -> Self:
        return self.replace(incumbent=self.incumbent.add(points, outcomes)[0])

    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        assert isinstance(config, ParetoConfig)
        spread = None if spread is None else _merge_members(_for_each_member(config, spread))
        members = _merge_members(self.members).forget(_in_member_lanes(config), spread)
        return self.replace(
            incumbent=Archive.empty(config, self.legal_point, len(self.status)),
            members=_split_members(config, members),
            stagnation=jnp.zeros_like(self.stagnation),
        )

    def _members_in_lanes(self, config: ParetoConfig, key: jax.Array) -> Run:
        """The members as S times as many lanes, with rates, and with keys made from this one."""
        rates = jax.tree.map(lambda x: _for_each_member(config, x), self.rates)
        keys = random.bits(key, _STREAM_OF_KEYS, (2, config.members))
        return _merge_members(self.members.replace(rates=rates, key=keys))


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
    point = jax.tree.map(lambda x: _merge_members(jnp.swapaxes(x, 0, 1)), point)
    spread = _merge_members(_WIDEST_RESTART * 5**-for_sigma)
    member = _in_member_lanes(config)
    mean = member.coordinates.start(None, len(stagnation)) if member.coordinates.size else None
    has_front = _merge_members(_for_each_member(config, archive.valid[0]))
    first = algorithm.start(member, mean, jnp.ones_like(spread))
    d = select(has_front, WarmStart(point, spread).apply(member, first)[0], first)
    is_due = termination.is_finished(members.status) | (has_front & (stagnation >= _PATIENCE))
    restarted = members.replace(
        distribution=d,
        ranker=members.ranker.restarted(member, d, members.incumbent),
        termination=termination.init(spread),
    )
    return select(is_due, restarted, members), jnp.where(is_due, 0, stagnation)


def _in_member_lanes(config: ParetoConfig) -> Config:
    """The members' configuration, with any bounds that differ by lane repeated for each member."""

    def repeated(x: jax.Array) -> jax.Array:
        return x if x.shape[-1] == 1 else _merge_members(_for_each_member(config, x))

    return config.member.replace(coordinates=jax.tree.map(repeated, config.coordinates))


def _for_each_member(config: ParetoConfig, x: jax.Array) -> jax.Array:
    """`(..., lanes)` repeated to `(..., S, lanes)`."""
    return jnp.broadcast_to(x[..., None, :], (*x.shape[:-1], config.members, x.shape[-1]))


def _merge_members(tree: Tree) -> Tree:
    """Each `(..., S, lanes)` leaf as `(..., S × lanes)`."""
    return jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), tree)


def _split_members(config: ParetoConfig, tree: Tree) -> Tree:
    """The inverse of `_merge_members`."""
    count = config.members
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], count, x.shape[-1] // count), tree)


def _lanes_to_rows(config: ParetoConfig, tree: Tree) -> Tree:
    """The rows of members in the lanes as the first rows of one generation, member by member."""
    split = _split_members(config, tree)
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, -2, 0), 0, 2), split)


def _rows_to_lanes(config: ParetoConfig, tree: Tree) -> Tree:
    """The inverse of `_lanes_to_rows`. It drops the offspring's rows."""
    count, size = config.members, config.member_size

    def of_members(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x[: count * size].reshape(count, size, *x.shape[1:]), 0, -2)

    return _merge_members(jax.tree.map(of_members, tree))
