"""Making generations of results that arrive in any order. `workers` and the Optuna sampler do so.

A generation is the next λ results, whichever distributions drew their points. It is told with its
delay, for which `_core/delay.py` corrects. A result that was drawn before the present search began
would pull that search back. So it takes no row, and is only offered to the incumbent.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar

_Result = TypeVar("_Result")


@dataclasses.dataclass
class GenerationCount:
    """How far one run has come. A point is *drawn in* the generation that is next to be told.

    Attributes:
        told: How many generations it has been told.
        search_began: How many it had been when a restart last began a new search.
    """

    told: int = 0
    search_began: int = 0

    def takes_row(self, drawn_in: int) -> bool:
        """Whether the result of a point that was drawn in this generation belongs in the next."""
        return drawn_in >= self.search_began

    def delay(self, drawn_in: Sequence[int]) -> float:
        """That of the next generation, if its rows were drawn in these."""
        return self.told - sum(drawn_in) / len(drawn_in)

    def begin_search(self) -> None:
        """Take note that a restart has begun a new search."""
        self.search_began = self.told


def in_generations(results: Sequence[_Result], size: int) -> Iterator[list[_Result]]:
    """Any number of results in lists of `size`. The last is filled up with its own again."""
    for first in range(0, len(results), size):
        yield list(itertools.islice(itertools.cycle(results[first : first + size]), size))
