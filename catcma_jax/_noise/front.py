"""The ranker for several objectives under noise.

A point's first value may be a lucky one. So some rows of each generation are *repeats*, which
evaluate earlier points again, as in the rolling tide algorithm (Fieldsend and Everson, 2015). They
go to the front's points, and to the *contenders* that seem to belong on it.

The private functions work on one run, without lanes. Their *pool* is all the points at hand: the
front's rows, the contenders, and then the generation.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw, Ranking
from catcma_jax._core.outcome import Incumbent, Outcome, is_feasible
from catcma_jax._core.ranking import rank_by_fitness
from catcma_jax._kernels.record import Tree
from catcma_jax._kernels.rows import joined, rows_at, where_rows
from catcma_jax._noise.estimates import LEAST_TO_COMPARE, Estimates, Noise, has_values
from catcma_jax._noise.reevaluation import ROUNDING
from catcma_jax._pareto.archive import Archive
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._pareto.ranker import FrontRanker
from catcma_jax._space.point import Point

_CONTENDERS_FOR_A_REPEAT = 8
_PRECISE = 1e-3  # a standard error, in the front's extents, that needs no more repeats


class NoisyFrontRanker(FrontRanker):
    """Keeps a front of points that have been evaluated several times, with unbiased values.

    Attributes:
        of_front: The `(P, ...)` estimates of the front's rows.
        contenders: The most promising other points, `(Q, ...)`.
        of_contenders: Their estimates.
        noise: What the repeats have shown of it.
        repeats: `(R, ...)`, the points that the next generation's last rows may evaluate again.
        is_wanted: `(R,)`, 1 for each of those that is worth its row, and else 0.
    """

    of_front: Estimates
    contenders: Point
    of_contenders: Estimates
    noise: Noise
    repeats: Point
    is_wanted: jax.Array

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        assert isinstance(config, ParetoConfig) and isinstance(incumbent, Archive)
        unused = Estimates.first(incumbent.outcome)
        contenders = _CONTENDERS_FOR_A_REPEAT * config.repeat_count
        zeros = jnp.zeros_like(incumbent.extent)

        def like_the_first(count: int, rows: Tree) -> Tree:
            return jax.tree.map(lambda x: lax.broadcast(x[0], (count,)), rows)

        return cls(
            of_front=unused,
            contenders=like_the_first(contenders, incumbent.point),
            of_contenders=like_the_first(contenders, unused),
            noise=Noise(zeros, zeros[0], zeros, zeros[0]),
            repeats=like_the_first(config.repeat_count, incumbent.point),
            is_wanted=like_the_first(config.repeat_count, zeros),
        )

    @classmethod
    def repeated_rows(cls, config: Config) -> range:
        assert isinstance(config, ParetoConfig)
        return range(config.population_size - config.repeat_count, config.population_size)

    def insert_points(self, config: Config, draw: Draw) -> Draw:
        first = self.repeated_rows(config).start

        def inserted(rows: jax.Array, repeats: jax.Array) -> jax.Array:
            last = jnp.where(self.is_wanted[:, None] > 0, repeats, rows[first:])
            return jnp.concatenate([rows[:first], last])

        return draw._replace(points=jax.tree.map(inserted, draw.points, self.repeats))

    def rank(
        self,
        config: Config,
        incumbent: Incumbent,
        points: Point,
        outcomes: Outcome,
        is_stray: jax.Array | None,
    ) -> tuple[Self, Incumbent, Ranking]:
        ranker, archive, scores = config.run_by_run(_add, self, incumbent, points, outcomes)
        return ranker, archive, rank_by_fitness(scores)  # type: ignore[return-value]


def _add(
    config: Config, old: NoisyFrontRanker, archive: Archive, points: Point, outcomes: Outcome
) -> tuple[NoisyFrontRanker, Archive, jax.Array]:
    """The ranker and the front after a `(λ, ...)` generation, and its `(λ,)` scores."""
    size = config.population_size
    pool = joined(archive.point, old.contenders, points)
    # A front outlives its estimates when a state's baseline moves. They then begin from its values.
    of_front = where_rows(old.of_front.is_in_use, old.of_front, Estimates.first(archive.outcome))
    earlier = joined(of_front, old.of_contenders)
    is_in_use = jnp.concatenate([earlier.is_in_use, has_values(outcomes)])
    row, is_evaluated, is_new = _matches(config, pool, is_in_use)
    has_value = is_evaluated & has_values(outcomes)[row]

    noise, shift = old.noise.after(earlier, outcomes.fitness[row[:-size]], has_value[:-size])
    outcomes = outcomes.replace(fitness=outcomes.fitness - shift)
    earlier = earlier.with_repeats(rows_at(outcomes, row[:-size]), is_evaluated[:-size])
    estimates = joined(earlier, Estimates.first(outcomes).only(is_new))

    front, kept, scores = _new_front(archive, pool, estimates, has_value, noise)
    held_aux = rows_at(archive.outcome.aux, kept.clip(max=len(kept) - 1))
    aux = where_rows(has_value[kept], rows_at(outcomes.aux, row[kept]), held_aux)
    front = front.replace(outcome=front.outcome.replace(aux=aux))

    is_on_front = jnp.zeros_like(has_value).at[kept].set(front.valid)
    is_worthy = is_on_front | (jnp.pad(scores, (len(kept), 0)) < 0)
    reports_next = is_worthy & (estimates.reported_count < estimates.deciding_count)
    estimates = estimates.replace(reports_next=reports_next.astype(config.dtype))
    is_contender = estimates.is_in_use & is_feasible(estimates.deciding, axis=1) & ~is_on_front
    leads = jnp.where(is_contender, _leads(front, kept, estimates), -jnp.inf)
    contenders = jnp.argsort(-leads)[: len(old.of_contenders.attempts)]
    turns = _turns(estimates, is_on_front, leads, (noise.level / front.extent).max())
    repeats = jnp.argsort(turns)[: len(old.is_wanted)]
    ranker = NoisyFrontRanker(
        of_front=rows_at(estimates, kept).only(front.valid),
        contenders=rows_at(pool, contenders),
        of_contenders=rows_at(estimates.only(is_contender), contenders),
        noise=noise,
        repeats=rows_at(pool, repeats),
        is_wanted=(turns[repeats] < jnp.inf).astype(config.dtype),
    )
    return ranker, front, scores[-size:]


def _matches(
    config: Config, pool: Point, is_in_use: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which of the pool's points the generation has evaluated. A caller may have rounded the reals.

    Returns:
        For each point of the pool, the first row of the generation that has it, and whether any
        does; and for each of those λ rows, whether no point before it in the pool is the same.
    """
    size = config.population_size
    count = len(is_in_use)
    is_same = jnp.broadcast_to(is_in_use[:, None], (count, size))
    if reals := config.coordinates.without_lanes().reals:
        x = reals.scaled(pool.reals)
        is_same &= (jnp.abs(x[:, None] - x[-size:]) <= ROUNDING).all(axis=2)
    for codes in jax.tree.leaves(pool._replace(reals=None)):
        is_same &= (codes[:, None] == codes[-size:]).all(axis=2)
    is_before = jnp.arange(count)[:, None] < jnp.arange(count - size, count)
    return is_same.argmax(axis=1), is_same.any(axis=1), ~(is_same & is_before).any(axis=0)


def _new_front(
    old: Archive, pool: Point, estimates: Estimates, has_value: jax.Array, noise: Noise
) -> tuple[Archive, jax.Array, jax.Array]:
    """The pool's points that no other clearly dominates, as a front without an aux.

    A point joins it only in a generation in which it `has_value`, since a contender has no aux.

    Returns:
        The front; the `(P,)` place of each of its rows in the pool; and the scores of the pool's
        points after the first P.
    """
    size = len(old.valid)
    deciding = estimates.deciding
    was_on_it = jnp.pad(old.valid, (0, len(has_value) - size))
    # Waiting for a repeat would slow the early search, whose gains owe little to luck.
    may_join = (estimates.reported_count > 0) | _is_clear_gain(old, deciding.fitness, noise)
    is_eligible = was_on_it | (may_join & has_value)
    is_eligible &= estimates.is_in_use & is_feasible(deciding, axis=1)
    # A point is dropped if another's mean is below its own even with that one's error added.
    errors = noise.level * lax.rsqrt(jnp.maximum(estimates.deciding_count, 1))[:, None]
    # An archive knows of eligibility as a constraint, and carries each row's place as its aux.
    offered = Outcome(
        fitness=deciding.fitness + errors,
        constraints=jnp.where(is_eligible, 0, 1)[:, None],
        aux=jnp.arange(len(errors)),
    )
    held = rows_at(offered, slice(size))
    held = held.replace(fitness=jnp.where(old.valid[:, None], held.fitness, jnp.inf))
    later = rows_at((pool, offered), slice(size, None))
    new, scores = old.replace(outcome=held).with_points(*later, tolerance=errors)
    reported = estimates.reported[new.outcome.aux] + noise.offset
    reported = jnp.where(new.valid[:, None], reported, jnp.inf)
    order = jnp.argsort(reported[:, 0])
    kept = new.outcome.aux[order]
    front = new.replace(
        point=rows_at(pool, kept),
        outcome=rows_at(deciding, kept).replace(fitness=reported[order]),
        epsilon=new.epsilon[order].clip(0),
        ideal=new.ideal + noise.offset,
    )
    return front, kept, scores


def _is_clear_gain(front: Archive, means: jax.Array, noise: Noise) -> jax.Array:
    """Which of the pool's `(count, M)` means would be undominated even one noise level higher."""
    of_front = means[: len(front.valid)]
    dominates = (of_front <= means[:, None] + noise.level).all(axis=2)
    return ~(dominates & front.valid).any(axis=1)


def _leads(front: Archive, kept: jax.Array, estimates: Estimates) -> jax.Array:
    """The ε of each of the pool's points against the `kept` ones, by their deciding means."""
    y = front.normalised(estimates.deciding.fitness)
    pairwise = (y[kept] - y[:, None]).max(axis=2)
    return jnp.where(front.valid, pairwise, 1).min(axis=1)


def _turns(
    estimates: Estimates, is_on_front: jax.Array, leads: jax.Array, noise_level: jax.Array
) -> jax.Array:
    """When each of the pool's points should be evaluated again, or +inf if it need not be.

    The front's least evaluated points take turns with the contenders that have the greatest
    `leads`. The `()` `noise_level` is in the front's extents.
    """

    def places(keys: jax.Array, is_waiting: jax.Array) -> jax.Array:
        order = jnp.argsort(jnp.where(is_waiting, keys, jnp.inf))
        return jnp.where(is_waiting, jnp.argsort(order).astype(keys.dtype), jnp.inf)

    is_precise = noise_level < _PRECISE * jnp.sqrt(estimates.reported_count)
    of_front = places(estimates.attempts, is_on_front)
    of_front = jnp.where(is_precise & (of_front >= LEAST_TO_COMPARE), jnp.inf, of_front)
    of_contenders = places(-leads / estimates.attempts, (leads > 0) & ~is_precise)
    return jnp.minimum(of_front + 0.5, of_contenders)
