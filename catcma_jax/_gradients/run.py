"""A run in which descents and CatCMA take turns."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core import termination
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, in_drawn_order
from catcma_jax._core.outcome import Outcome, is_feasible
from catcma_jax._core.ranking import rank_by_fitness
from catcma_jax._core.restarts import Inits
from catcma_jax._core.run import Run
from catcma_jax._core.termination import Status
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._gradients.chain import Chain, Leader
from catcma_jax._gradients.descents import Descents
from catcma_jax._gradients.linearisation import Linearisation
from catcma_jax._gradients.metric import FullMetric, Metric, metric_form
from catcma_jax._gradients.outcome import DifferentiatedOutcome
from catcma_jax._gradients.turns import Turns
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.ranking import row_at
from catcma_jax._space.point import Point

# The fields that the whole search and its sampler have in common.
_SHARED = [x.name for x in dataclasses.fields(Run) if x.name not in ("generation", "status")]


class GradientRun(Run):
    """A search whose outcomes have derivatives. Descents take turns with CatCMA, its *sampler*.

    The two sides share the incumbent. The sampler's mean follows it while the descents are ahead,
    and the descents go on from each incumbent that the sampler finds.

    Attributes:
        sampler: CatCMA's run, with its own generation and status. Its other fields of a `Run` are
            `None`, because this run holds them.
        turns: Whose generation is next.
        descents: The descent of each row.
        metric: What they have learned of the curvature.
        chain: Their best point, which new descents begin near.
    """

    sampler: Run
    turns: Turns
    descents: Descents
    metric: Metric
    chain: Chain

    @classmethod
    def begin(cls, config: Config, key: jax.Array, inits: Point | None, warm: WarmStart) -> Self:
        assert config.components.inner_run is not None
        sampler = config.components.inner_run.begin(config, key, inits, warm)
        point = sampler.incumbent.point
        assert sampler.distribution.gaussian is not None
        return cls(
            **{name: getattr(sampler, name) for name in _SHARED},
            generation=sampler.generation,
            status=sampler.status,
            sampler=sampler.replace(**dict.fromkeys(_SHARED)),
            turns=Turns.first(sampler.incumbent.worst_fitness),
            descents=Descents.ended(config, point),
            metric=metric_form(config).identity(point.reals),
            chain=Chain.begin(point, sampler.distribution.gaussian.mean),
        )

    def sample(self, config: Config, key: jax.Array | None) -> Draw:
        descents = self._descents_for(config)
        hops = self.chain.hops(config, self.key if key is None else key)
        is_running = descents.is_running[:, None] > 0
        points = jax.tree.map(lambda a, b: jnp.where(is_running, a, b), descents.next_point, hops)
        # The first descents begin at samples, and so heed what the caller has said of the start.
        is_sampled = (self.turns.is_sampling > 0) | (self.generation == 0)
        sampler = self._sampler()
        # No row counts as injected, or every `tell` would hold the code that works out its z.
        steps = self.inject(config, points)
        steps = steps._replace(is_injected=jnp.zeros_like(is_running[:, 0]))
        return where_needed(is_sampled, lambda _: sampler.sample(config, key), steps).numbered()

    def update(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None = None
    ) -> Self:
        draw, outcomes = in_drawn_order(draw, outcomes)
        assert isinstance(outcomes, DifferentiatedOutcome)
        descents = self._descents_for(config)
        if draw.origin is not None or config.region:  # rows may be late, given or repaired
            descents = descents.ended_where_codes_differ(draw.points)
        run = self.replace(descents=descents)
        is_sampling = run.turns.is_sampling > 0
        descended = run._after_descents(config, draw.points, outcomes)

        def sampled(_: Self) -> Self:
            return run._after_sampling(config, draw, outcomes.without_derivatives(), delay)

        new = where_needed(is_sampling, sampled, descended)
        new = new.replace(turns=new.turns.advanced(new.incumbent.best_feasible_fitness))
        return new.replace(status=new._status())

    def forget(self, config: Config, spread: jax.Array | None) -> Self:
        new = self._with_sampler(self._sampler().forget(config, spread))
        return new.replace(
            status=new.sampler.status,
            turns=self.turns.replace(is_stationary=jnp.zeros_like(self.status)),
            descents=self.descents.without_values().with_first_row_free(True),
            chain=self.chain.without_values(),
        )

    def with_population_size(self, config: Config) -> Self:
        return super().with_population_size(config).replace(descents=self._descents_for(config))

    def is_restart_due(self, fresh: bool) -> jax.Array:
        has_finished = termination.is_finished(self.status)
        if fresh:
            return has_finished
        return has_finished | self._sampler().is_restart_due(fresh) | (self.chain.is_exhausted > 0)

    def restart(self, config: Config, inits: Inits, fresh: bool, when: jax.Array) -> Self:
        """As a `Run`'s. Unless it is `fresh` or forced, only the side that has ended restarts."""
        is_total = fresh | ~self.is_restart_due(fresh) | (self.status == int(Status.DIVERGED))
        sampler = self._sampler()
        of_sampler = when & (is_total | sampler.is_restart_due(fresh))
        new = self._with_sampler(sampler.restart(config, inits, fresh, of_sampler))

        def with_new_chain(
            parts: tuple[jax.Array, Metric, Chain],
        ) -> tuple[jax.Array, Metric, Chain]:
            is_running, metric, chain = parts
            return (
                jnp.zeros_like(is_running),
                metric.identity(chain.point.reals),
                chain.begin(chain.point, chain.home),
            )

        of_chain = when & (is_total | (self.chain.is_exhausted > 0))
        parts = self.descents.is_running, self.metric, self.chain
        is_running, metric, chain = where_needed(of_chain, with_new_chain, parts)
        return new.replace(
            status=jnp.where(when, 0, self.status),
            descents=self.descents.replace(is_running=is_running),
            metric=metric,
            chain=chain,
        )

    def _sampler(self) -> Run:
        """The sampler as a whole run."""
        return self.sampler.replace(**{name: getattr(self, name) for name in _SHARED})

    def _with_sampler(self, sampler: Run) -> Self:
        """The run with another whole run as its sampler."""
        shared = {name: getattr(sampler, name) for name in _SHARED}
        return self.replace(**shared, sampler=sampler.replace(**dict.fromkeys(_SHARED)))

    def _descents_for(self, config: Config) -> Descents:
        """The descents; or ended ones, if the state is from another population size."""
        if len(self.descents.is_running) == config.population_size:
            return self.descents
        return Descents.ended(config, self.chain.point)

    def _after_sampling(
        self, config: Config, draw: Draw, outcomes: Outcome, delay: jax.Array | None
    ) -> Self:
        """The run after a generation of CatCMA. A new incumbent also becomes the chain's leader."""
        new = self._with_sampler(self._sampler().update(config, draw, outcomes, delay))
        before = self.incumbent.best_feasible_fitness
        now = new.incumbent.best_feasible_fitness
        found = jnp.where(now < before, now, jnp.inf)
        inverse_curvature = self.chain.inverse_curvature
        chain = self.chain.offered(new.incumbent.point, found, inverse_curvature, Leader.UNVISITED)
        return new.replace(
            generation=self.advanced(config).generation,
            status=jnp.zeros_like(self.status),
            turns=self.turns.with_gain(before, now),
            descents=self.descents.with_first_row_free(now < before),
            chain=chain,
        )

    def _after_descents(
        self, config: Config, points: Point, outcomes: DifferentiatedOutcome
    ) -> Self:
        """The run after a generation of descents. Its status is `DIVERGED` if one of them has."""
        ranking = rank_by_fitness(jnp.where(is_feasible(outcomes, 1), outcomes.fitness, jnp.nan))
        to_beat = jnp.minimum(ranking.best_score, self.chain.fitness)
        told = Linearisation.of(config, points, outcomes)
        descents, metric, report = self.descents.stepped(
            config, self.metric, points, told, to_beat, self.chain.inverse_curvature
        )
        point = jax.tree.map(lambda rows: row_at(rows, ranking.ranks, 0), points)
        inverse_curvature = row_at(descents.inverse_curvature, ranking.ranks, 0)
        chain = self.chain.offered(point, ranking.best_score, inverse_curvature, Leader.VISITED)

        incumbent = self._rank(config, points, outcomes.without_derivatives())[1]
        before = self.incumbent.best_feasible_fitness
        now = incumbent.best_feasible_fitness
        new = self.advanced(config).replace(
            status=termination.last_that_applies(
                {Status.DIVERGED: report.has_diverged.any(axis=0)}
            ),
            incumbent=incumbent,
            turns=self.turns.with_gain(before, now).after_descents(report, now),
            descents=descents,
            metric=metric,
            chain=chain.after_descents(config, self.descents.is_running, descents.is_running),
        )
        follows = (self.turns.is_sampling_ahead == 0) & (now < before)
        return new._with_mean_at_incumbent(config, follows)

    def _with_mean_at_incumbent(self, config: Config, where: jax.Array) -> Self:
        """The run with the sampler's mean at the incumbent, where the `()` mask holds."""
        g = self.distribution.gaussian
        assert g is not None
        mean = config.coordinates.encode(self.incumbent.point, g.mean)
        g = g.replace(mean=jnp.where(where, mean, g.mean))
        return self.replace(distribution=self.distribution.replace(gaussian=g))

    def _status(self) -> jax.Array:
        """`()`, the `Status` that the side which is ahead gives, unless the run has diverged."""
        has_diverged = self.status == int(Status.DIVERGED)
        has_diverged |= self.incumbent.best_feasible_fitness == -jnp.inf
        criteria = {
            Status.CONVERGED: self.turns.trusts_descents & (self.chain.is_exhausted > 0),
            Status.DIVERGED: has_diverged,
            Status.NO_FINITE_VALUE: self.incumbent.has_no_fitness,
        }
        counts = (self.turns.is_sampling_ahead > 0) & termination.is_finished(self.sampler.status)
        return termination.last_that_applies(criteria, jnp.where(counts, self.sampler.status, 0))


def state_size(config: Config) -> int:
    """About how many numbers a `GradientRun` holds beside its sampler."""
    n = config.coordinates.real_count
    of_a_descent = (
        3 + 2 * metric_form(config).older_pairs + config.constraints
    ) * n + 3 * config.constraints
    of_the_metric = 2 * n * n if metric_form(config) is FullMetric else n
    return config.population_size * of_a_descent + of_the_metric
