"""The state of one search, and its steps around Algorithm 1: `begin`, `draw` and `update`."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core import algorithm, given, restarts, termination, whitening
from catcma_jax._core import delay as delays
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Proposer, Ranker
from catcma_jax._core.restarts import Inits
from catcma_jax._core.streams import Stream
from catcma_jax._core.termination import TerminationState
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._distributions.rates import Rates, damped_rates
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import to_lanes, where_needed
from catcma_jax._kernels.record import Record, select
from catcma_jax._space.point import Point

_MOST_COUNT = np.iinfo(np.int32).max


class BaseRun(Record, abc.ABC):
    """All that changes in one search, as far as the loops and the ask-and-tell interface see it.

    Attributes:
        generation: `()`, how many generations have been told, restarts included.
        evaluations: `()`, how many values they had.
        status: `()`, the `Status` that the termination criteria give.
        rates: The learning rates and margins.
        key: The two words of this generation's random key, `(2,)`.
        incumbent: The best that it has found.
        is_start_pending: `()`, 1 while the incumbent is the caller's `start`, not yet evaluated.
        has_legal_point: `()`, 1 if `begin` found one, so that the incumbent is always legal. It is
            `None` without a region.
    """

    generation: jax.Array
    evaluations: jax.Array
    status: jax.Array
    rates: Rates
    key: jax.Array
    incumbent: Incumbent
    is_start_pending: jax.Array
    has_legal_point: jax.Array | None

    @classmethod
    @abc.abstractmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        """A new run from a `(2,)` key. `inits` is what the variables' `init` functions drew."""

    @abc.abstractmethod
    def sample(self, config: Config, key: jax.Array | None) -> Draw:
        """The points of `draw`, before any that are illegal have been replaced."""

    @abc.abstractmethod
    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        """The run after it has learned from a generation's `(λ, ...)` outcomes.

        A `()` `delay` is for injected rows that earlier distributions drew; see `delay.py`.
        """

    @abc.abstractmethod
    def record(self, config: Config, points: Point, outcomes: Outcome, teaches: bool) -> Self:
        """The run after its incumbent has been offered `(λ, ...)` evaluations of no generation.

        If it `teaches`, its proposer learns from them too. The distribution stays as it is.
        """

    @abc.abstractmethod
    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        """The run without all that it remembers of values, the incumbent too.

        Its distribution stays, but is widened to at least a `()` `spread` if that is given.
        """

    def draw(self, config: Config, key: jax.Array | None = None) -> Draw:
        """This generation's λ points, led by a pending start; or further ones, from another key."""
        draw = self.sample(config, key)
        if config.region is None:
            return draw
        may_redraw = not config.components.proposer.selects_points  # it would pick the same again
        key = self.key if key is None else key
        return config.region.legalised(config, self, draw, key, may_redraw)

    @property
    def legal_point(self) -> Point:
        """One point that lies in the region, if it `has_legal_point`."""
        return self.incumbent.point

    @property
    def fixed_codes(self) -> Point | None:
        """The codes that every point must have, with -1 for a free variable; or `None`."""
        return None

    def inject(self, config: Config, points: Point) -> Draw:
        """A generation of `(λ, ...)` points that the search has picked, or drew some time ago."""
        size, n, lanes = config.population_size, config.coordinates.size, self.key.shape[-1]
        z = jnp.zeros((size, n, lanes), config.dtype) if n else None
        return Draw.of(config.in_the_space(points), z, self.key, size, is_injected=True)

    def encode(self, config: Config, points: Point) -> Draw:
        """A generation of the caller's `(λ, ...)` points. Those that `draw` gives stay as drawn."""
        draw = given.with_given_points(config, self.draw(config), config.in_the_space(points))
        if config.region is None:
            return draw
        return config.region.legalised(config, self, draw, self.key, may_redraw=False)

    def with_population_size(self, config: Config) -> Self:
        """The run, ready to go on with a configuration that has another population size."""
        return self.replace(rates=to_lanes(config.rates, len(self.status)))

    def objective_key(self) -> jax.Array:
        """The `(2,)` key that this generation's evaluations share."""
        return random.bits(self.key, Stream.OBJECTIVE, (2,))

    @property
    def assured_fitness(self) -> jax.Array:
        """`()`, a feasible value that the incumbent can be trusted to reach, for the target."""
        return self.incumbent.best_feasible_fitness

    @property
    def continues_search(self) -> jax.Array | bool:
        """`()`, whether a restart that is due will go on with the same search.

        Points that were drawn before it, and are still being evaluated, can then be told after it.
        """
        return False

    def advanced(self, config: Config) -> Self:
        """With the counters and the key moved on by one generation."""
        return self.replace(
            generation=_saturating_add(self.generation, 1),
            evaluations=_saturating_add(self.evaluations, config.population_size),
            key=random.next_key(self.key),
            is_start_pending=jnp.zeros_like(self.is_start_pending),
        )


class Run(BaseRun):
    """A search for the one best point. Once it has finished, it restarts at random.

    Attributes:
        distribution: What points are sampled from.
        termination: What the termination criteria remember.
        proposer: What chooses the points, with its state.
        ranker: What ranks them, with its state.
    """

    distribution: Distribution
    termination: TerminationState
    proposer: Proposer
    ranker: Ranker

    @classmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        lanes = key.shape[-1]
        zero = jnp.zeros(lanes, jnp.int32)
        one = jnp.ones(lanes, config.dtype)
        mean = config.coordinates.start(inits, lanes) if config.coordinates.size else None
        distribution, centre = warm.apply(config, algorithm.start(config, mean, one))
        has_legal_point = None
        if config.region:
            centre, is_found = config.region.first_point(config, config.reset_inactive(centre), key)
            has_legal_point = is_found.astype(jnp.int32)
        incumbent = Incumbent.unevaluated(config, centre, lanes)
        return cls(
            generation=zero,
            evaluations=zero,
            status=zero,
            rates=to_lanes(config.rates, lanes),
            key=random.bits(key, Stream.FIRST_KEY, (2,)),
            incumbent=incumbent,
            is_start_pending=zero + int(warm.start is not None),
            has_legal_point=has_legal_point,
            distribution=distribution,
            termination=termination.init(one),
            proposer=config.components.proposer.init(config, distribution, incumbent),
            ranker=config.components.ranker.init(config, distribution, incumbent),
        )

    def sample(self, config: Config, key: jax.Array | None) -> Draw:
        draw = self.propose(config, key)
        draw = draw._replace(points=config.reset_inactive(draw.points))
        if key is None:
            draw = draw.with_centre(0, self.incumbent.point, self.is_start_pending > 0)
        return draw

    def propose(self, config: Config, key: jax.Array | None) -> Draw:
        """The rows of `sample`, before their inactive variables are reset and a start is put in."""
        if key is not None:
            return self.proposer.propose(config, self, key)
        return self.ranker.insert_points(config, self.proposer.propose(config, self, self.key))

    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        return self.ranked_update(config, draw, outcomes, delay)[0]

    def ranked_update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None
    ) -> tuple[Self, Ranking]:
        """The run as `update` gives it, and the order that the generation's rows were given."""
        is_stray = given.stray_rows(config, self.distribution.gaussian, draw)
        ranker, incumbent, ranking = self._rank(config, draw.points, outcomes, is_stray)
        new = self.advanced(config).replace(incumbent=incumbent)
        ranker, distribution = self._learn(config, ranker, draw, ranking, new.generation, delay)
        g = self.distribution.gaussian
        progress = termination.observe(
            config, self.termination, g, ranking, incumbent, ranker.is_deterministic
        )
        new = new.replace(
            status=termination.status(config, progress, g, incumbent),
            distribution=distribution,
            termination=progress,
            proposer=self.proposer.observe(config, ranker, draw.points, outcomes, ranking),
            ranker=ranker,
        )
        return new, ranking

    def record(self, config: Config, points: Point, outcomes: Outcome, teaches: bool) -> Self:
        ranker, incumbent, ranking = self._rank(config, points, outcomes)
        proposer = self.proposer
        if teaches:
            proposer = proposer.observe(config, ranker, points, outcomes, ranking)
        return self.replace(incumbent=incumbent, proposer=proposer)

    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        d = self.distribution
        if spread is not None:
            d = algorithm.widened(config, d, spread)
        if config.arrangements and d.annealer:
            d = d.replace(annealer=d.annealer.without_values(config.arrangements))
        centre = config.reset_inactive(algorithm.centre(config, d))
        centre = config.legal_or(centre, self.incumbent.point)
        point = select(self.is_start_pending > 0, self.incumbent.point, centre)
        incumbent = Incumbent.unevaluated(config, point, len(self.status))
        return self.replace(
            status=jnp.zeros_like(self.status),
            incumbent=incumbent,
            distribution=d,
            termination=termination.init(self.termination.previous_best),
            proposer=self.proposer.init(config, d, incumbent),
            ranker=self.ranker.without_values(config, d, incumbent),
        )

    @property
    def assured_fitness(self) -> jax.Array:
        return self.incumbent.best_feasible_fitness + self.ranker.uncertainty

    def is_restart_due(self, fresh: bool) -> jax.Array:
        """`()`, whether it is time for `restart` with the same `fresh`."""
        return termination.is_finished(self.status)

    def restart(self, config: Config, inits: Inits, fresh: bool, when: jax.Array) -> Self:
        """The run with a new distribution. The incumbent, the counters and the rates stay.

        Args:
            config: The run's.
            inits: Gives what the variables' `init` functions draw from a `(2,)` key.
            fresh: Begin independently of all that was found.
            when: `()`, which runs restart. The others stay as they are.
        """

        def restarted(run: Self) -> Self:
            new = run.with_new_start(config, inits, fresh, when)
            zero = jnp.zeros_like(run.status)
            return new.replace(
                status=zero,
                key=random.next_key(run.key),
                is_start_pending=zero,
                termination=termination.init(run.termination.previous_best),
                proposer=run.proposer.restarted(),
                ranker=run.ranker.restarted(config, new.distribution, run.incumbent),
            )

        return where_needed(when, restarted, self)

    def with_new_start(self, config: Config, inits: Inits, fresh: bool, when: jax.Array) -> Self:
        """The run with the distribution that `restart` gives it for the same arguments."""
        if fresh:
            return self.replace(distribution=restarts.fresh_start(config, self.key, inits))
        start = restarts.RandomStart.drawn(config, self)
        return self.replace(distribution=start.distribution(config, self, inits))

    def _rank(
        self, config: Config, points: Point, outcomes: Outcome, is_stray: jax.Array | None = None
    ) -> tuple[Ranker, Incumbent, Ranking]:
        incumbent = self.incumbent.with_worst_of(outcomes.fitness)
        return self.ranker.rank(config, incumbent, points, outcomes, is_stray)

    def _learn(
        self,
        config: Config,
        ranker: Ranker,
        draw: Draw,
        ranking: Ranking,
        generation: jax.Array,
        delay: jax.Array | None,
    ) -> tuple[Ranker, Distribution]:
        """Apply Algorithm 1, with the rates and weights that the ranker asks for.

        Returns the ranker and the distribution. Both stay as they were if every evaluation failed.
        """
        old = self.distribution
        variant = config.variant
        points = draw.points
        z, lag = whitening.samples_behind(config, old.gaussian, self.key, draw, delay)
        rates = self.rates
        if variant.fast_covariance and config.covariance == "full":
            rates = damped_rates(rates, self.termination.stagnation)
        if delay is not None:
            rates = delays.slowed_rates(rates, delay)
        rates, weights = ranker.weigh(config, rates, ranking.ranks)
        if draw.is_given is not None:
            # A negative weight presumes a random direction. A poor point that the caller gives
            # again and again would narrow C along one direction until the search stood still.
            weights = weights._replace(
                signed=jnp.where(draw.is_given, weights.signed.clip(0), weights.signed)
            )
        has_a_value = ranking.best_score < jnp.inf
        # A run that learns nothing must not set off a decomposition, which all its batch waits for.
        clock = jnp.where(has_a_value, generation, 1)
        new = algorithm.tell(config, old, rates, points, z, weights, clock, lag)
        new = algorithm.anneal(config, new, rates, points, ranking.scores, self.key)
        if delay is not None and variant.enhanced:
            new = delays.corrected_sigma(new, rates, delay)
        if variant.normalised_steps:
            new = algorithm.keep_sigma_above_rounding(old, new, ranking)
        learned = ranker.after_update(config, old, new, points, ranking)
        return select(has_a_value, learned, (ranker, old))


def _saturating_add(count: jax.Array, more: int) -> jax.Array:
    """A sum that stops at the top of int32, and does not wrap around."""
    return jnp.minimum(count, _MOST_COUNT - more) + more
