"""The default proposer of a search for a front."""

import dataclasses

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.protocols import Proposer
from catcma_jax._core.run import BaseRun
from catcma_jax._kernels.record import select
from catcma_jax._kernels.rows import joined
from catcma_jax._pareto import member_lanes, variation
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._pareto.run import MultiObjectiveRun
from catcma_jax._space.point import Point


class FrontSampler(Proposer):
    """Proposes each member run's samples, and then offspring of the front. It has no state."""

    def propose(self, config: Config, run: BaseRun, key: jax.Array) -> Draw:
        assert isinstance(config, ParetoConfig) and isinstance(run, MultiObjectiveRun)
        count = config.offspring_count
        members = run.members_in_lanes(config, key)
        sampled = members.sample(member_lanes.member_config(config), None)
        points, z, is_injected = member_lanes.to_rows(
            config, (sampled.points, sampled.z, sampled.is_injected)
        )
        stand_ins = first_members_samples(config, run, key, count)
        offspring = variation.offspring(config, run.incumbent, key, count)
        offspring = config.reset_inactive(select(run.incumbent.valid[0], offspring, stand_ins))
        points = joined(points, offspring)
        z, is_injected = jax.tree.map(
            lambda x: jnp.pad(x, [(0, count)] + [(0, 0)] * (x.ndim - 1)), (z, is_injected)
        )
        return Draw.of(points, z, run.key, config.population_size)._replace(is_injected=is_injected)


def first_members_samples(
    config: ParetoConfig, run: MultiObjectiveRun, key: jax.Array, count: int
) -> Point:
    """`count` independent samples, which stand in for offspring until there is a front."""
    distribution = jax.tree.map(lambda x: x[..., 0, :], run.members.distribution)
    plain = config.member.replace(variant=dataclasses.replace(config.variant, orthogonal=False))
    return algorithm.ask(plain, distribution, key, count)[0]
