"""The configuration of a search with several objectives: how each generation is shared out."""

import dataclasses
from typing import Self

from catcma_jax import _checks
from catcma_jax._core.config import Config
from catcma_jax._kernels.record import static

MOST_OBJECTIVES = 16
MOST_FRONT_SIZE = 4_096
MOST_POPULATION = 4_096  # each point is compared with every other
LEAST_POPULATION = 4
_LEAST_SAMPLES = 3
_LEAST_REPEATS = 2


class ParetoConfig(Config):
    """A generation is the samples of each member run, and then offspring of the front.

    The rates are the members', and `population_size` is that of the whole generation.

    Attributes:
        members: S, how many member runs there are.
        member_size: Each one's λ.
        front_size: P, the most points that the front keeps.
        repeat_count: R, how many of the last offspring a ranker may exchange for earlier points.
    """

    members: int = static()
    member_size: int = static()
    front_size: int = static()
    repeat_count: int = static()

    @classmethod
    def from_single(cls, single: Config, front_size: int, size: int, has_repeats: bool) -> Self:
        """For a λ of this `size`, and members like a `single` run. Components and rates follow.

        If it `has_repeats`, they may take a quarter of a generation. The members sample half of
        the other rows.
        """
        repeats = min(max(_LEAST_REPEATS, size // 4), size - _LEAST_SAMPLES) if has_repeats else 0
        samples = max(_LEAST_SAMPLES, (size - repeats) // 2)
        members = max(1, samples // single.population_size)
        return cls(
            **vars(single.replace(population_size=size)),
            members=members,
            member_size=samples // members,
            front_size=_checks.whole_number("front_size", front_size, 2, MOST_FRONT_SIZE),
            repeat_count=repeats,
        )

    @property
    def incumbent_shape(self) -> tuple[int, ...]:
        return (self.front_size,)

    @property
    def rows_per_update(self) -> int:
        return self.member_size

    @property
    def signature_lines(self) -> list[str]:
        sizes = f"members={self.members}, each={self.member_size}, front_size={self.front_size}"
        if self.repeat_count:
            sizes += f", repeats={self.repeat_count}"
        return [f"objectives = {self.objectives}", f"team = Lineup({sizes})"]

    def state_size(self, of_one_distribution: int) -> int:
        columns = self.code_count + self.objectives + self.all_constraints
        return self.members * of_one_distribution + self.front_size * columns

    def with_objectives(self, count: int) -> Self:
        count = _checks.whole_number("objectives", count, 2, MOST_OBJECTIVES)
        return self.replace(fitness_shape=(count,))

    @property
    def offspring_count(self) -> int:
        """How many rows of a generation are offspring."""
        return self.population_size - self.members * self.member_size

    @property
    def member(self) -> Config:
        """The configuration of each member run. Its fitness is one score against the front."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Config)}
        return Config(**own).replace(
            components=self.components.member,
            fitness_shape=(),
            population_size=self.member_size,
        )
