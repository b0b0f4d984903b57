"""The places where a capability plugs into a run.

The first two are pytrees whose fields are their state, so a run carries only what it uses.
The abstract methods are all that an implementation needs. The others do nothing by default.

| protocol | decides | default for one objective |
| --- | --- | --- |
| `Proposer` | which points to evaluate | `sampling.DirectSampler` |
| `Ranker` | their order, and the incumbent | `ranking.FitnessRanker` |
| `Region` | which points are legal | none: all are |

A capability that changes the course of a whole search wraps the run instead: it subclasses `Run`.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, Self

import jax

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution, Weights
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.record import Record, static
from catcma_jax._space.point import Point

if TYPE_CHECKING:
    from catcma_jax._core.run import BaseRun


class Component(Record, abc.ABC):
    """What proposers and rankers share: a way to make their first state."""

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        """The state for a new run, which has this distribution and this unevaluated incumbent."""
        return cls()


class Proposer(Component):
    """Chooses the points of each generation.

    Attributes:
        selects_points: Whether it picks among candidates. Its rows are then injected, and are not
            spread as samples are.
    """

    selects_points: ClassVar[bool] = False

    @abc.abstractmethod
    def propose(self, config: Config, run: "BaseRun", key: jax.Array) -> Draw:
        """λ points for a run, from a `(2,)` random key."""

    def observe(
        self, config: Config, ranker: "Ranker", points: Point, outcomes: Outcome, ranking: Ranking
    ) -> Self:
        """The state after `(λ, ...)` points have been evaluated, and `ranker` has ranked them."""
        return self

    def restarted(self) -> Self:
        """The state after a restart."""
        return self

    @classmethod
    def check_population_size(cls, size: int) -> None:
        """Raise `ValueError` if it cannot propose so many points."""


class Ranker(Component):
    """Ranks each generation, keeps the incumbent, and says how strongly to learn from the ranks.

    Attributes:
        excluded_rows: How many rows of each generation it ranks last, to give them no weight.
        scores_change: Whether one outcome may get another score in a later generation.
    """

    excluded_rows: ClassVar[int] = 0
    scores_change: ClassVar[bool] = False

    @abc.abstractmethod
    def rank(
        self,
        config: Config,
        incumbent: Incumbent,
        points: Point,
        outcomes: Outcome,
        is_stray: jax.Array | None,
    ) -> tuple[Self, Incumbent, Ranking]:
        """Its new state, the new incumbent, and the order of `(λ, ...)` evaluated points.

        `is_stray`, `(λ,)`, marks the caller's own points that lie far from the distribution, and so
        say little of the objective around it. It is `None` if there can be none.
        """

    def rescore(self, outcomes: Outcome) -> jax.Array:
        """The `(count,)` scores that outcomes would get now. It is used if `scores_change`."""
        return outcomes.fitness

    def restarted(self, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        """The state after a restart with a new distribution. The incumbent stays."""
        return self

    def without_values(
        self, config: Config, distribution: Distribution, incumbent: Incumbent
    ) -> Self:
        """The state once the objective has changed, for a run whose incumbent is unevaluated."""
        return self.init(config, distribution, incumbent)

    # What it asks of the next generation.

    def adjust_z(self, z: jax.Array) -> jax.Array:
        """What to use in place of `(count, n)` standard normal samples."""
        return z

    def insert_points(self, config: Config, draw: Draw) -> Draw:
        """The generation, with any points of its own in the place of proposed ones."""
        return draw

    @classmethod
    def injects_points(cls, config: Config) -> bool:
        """Whether `insert_points` marks rows as injected. If not, a loop need not look for any."""
        return False

    @classmethod
    def repeated_rows(cls, config: Config) -> range:
        """The rows in which `insert_points` may put a point that has been evaluated before."""
        return range(0)

    # How the distribution learns from its ranks.

    def weigh(self, config: Config, rates: Rates, ranks: jax.Array) -> tuple[Rates, Weights]:
        """The learning rates and recombination weights for `(λ,)` ranks."""
        return rates, algorithm.weigh(config, ranks)

    def after_update(
        self, config: Config, old: Distribution, new: Distribution, points: Point, ranking: Ranking
    ) -> tuple[Self, Distribution]:
        """Its state and the distribution to keep, once Algorithm 1 has made `new` from `old`."""
        return self, new

    # How far its values can be trusted.

    @property
    def is_deterministic(self) -> jax.Array | bool:
        """`()`, whether one point has always given one value."""
        return True

    @property
    def uncertainty(self) -> jax.Array | float:
        """`()`, how far above its recorded fitness the incumbent's true value may well lie."""
        return 0


class Region(Record, abc.ABC):
    """The points that may be evaluated. It is part of a `Config`, and has no state.

    Attributes:
        guides: Which of its values a run also sees as constraints. They are always met, but show
            where the edges are, and what it costs to keep away from them.
    """

    guides: tuple[int, ...] = static()

    @abc.abstractmethod
    def guide_values(self, points: Point) -> jax.Array:
        """`(count, guides)`, those of `(count, ...)` legal points."""

    @abc.abstractmethod
    def violations(self, points: Point, count: int, lanes: int) -> jax.Array:
        """`(count,)`: 0 for each legal one of `(count, ...)` points, and else at least 1."""

    @abc.abstractmethod
    def first_point(self, config: Config, centre: Point, key: jax.Array) -> tuple[Point, jax.Array]:
        """A legal point, which is `centre` if that is one, and `()` whether any was found."""

    @abc.abstractmethod
    def legalised(
        self, config: Config, run: "BaseRun", draw: Draw, key: jax.Array, may_redraw: bool
    ) -> Draw:
        """A run's generation with legal points in the place of illegal ones, from a `(2,)` key.

        If it `may_redraw`, further samples of the run may stand in for them.
        """

    @abc.abstractmethod
    def of_lane(self, lane: jax.Array) -> Self:
        """The region of one lane alone, by its number. Under `vmap` each may have its own."""

    @abc.abstractmethod
    def take_error(self) -> BaseException | None:
        """What a user's Python function has raised inside compiled code since the last call."""
