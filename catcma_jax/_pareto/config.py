"""The configuration of a search with several objectives: how each generation is shared out."""

import dataclasses
from typing import Self

from catcma_jax import _checks
from catcma_jax._core.config import Config
from catcma_jax._core.run import Run
from catcma_jax._kernels.record import static

MOST_OBJECTIVES = 16
MOST_FRONT_SIZE = 4_096
MOST_POPULATION = 4_096  # each point is compared with every other
_MEMBERS = 2  # by default


class ParetoConfig(Config):
    """A generation is the samples of each member run, and then offspring of the front.

    The rates are the members', and `population_size` is that of the whole generation.

    Attributes:
        members: S, how many member runs there are.
        member_size: Each one's λ.
        front_size: P, the most points that the front keeps.
    """

    members: int = static()
    member_size: int = static()
    front_size: int = static()

    @classmethod
    def from_single(cls, single: Config, front_size: int, population_size: int | None) -> Self:
        """For members like a single run, whose samples are half of a generation of this size."""
        size = 2 * _MEMBERS * single.population_size
        if population_size is not None:
            size = _checks.whole_number("population_size", population_size, 4, MOST_POPULATION)
        samples = max(3, size // 2)
        members = max(1, samples // single.population_size)
        shared = vars(single.replace(population_size=size))
        config = cls(
            **shared, members=members, member_size=samples // members, front_size=front_size
        )
        return config.with_default_rates()

    @property
    def incumbent_shape(self) -> tuple[int, ...]:
        return (self.front_size,)

    @property
    def rows_per_update(self) -> int:
        return self.member_size

    @property
    def offspring_count(self) -> int:
        """How many rows of a generation are offspring."""
        return self.population_size - self.members * self.member_size

    @property
    def member(self) -> Config:
        """The configuration of each member run. Its fitness is one score against the front."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Config)}
        return Config(**own).replace(
            components=self.components._replace(run=Run),
            fitness_shape=(),
            population_size=self.member_size,
        )
