"""One step of the discrete search: take in the last generation, move, and propose the next.

It moves to the best point of a generation, if that is no worse than the current one. When that has
not helped for a while, it anneals: each move gets a random bonus, which shrinks to nothing. Then it
returns to the incumbent, and the cycle begins again. With few variables it ends before all that.

All the work is done in `step`, which belongs to a restart. `ask` and `tell` only copy rows, so a
loop that never restarts pays for little but carrying the state.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import run_by_run
from catcma_jax._kernels.record import Record, select
from catcma_jax._local_search import neighbours
from catcma_jax._local_search.discrete import proposals
from catcma_jax._local_search.discrete.effects import MoveEffects
from catcma_jax._local_search.discrete.moves import Moves, codes_of, with_codes
from catcma_jax._local_search.discrete.proposals import ProposalUniforms
from catcma_jax._space.point import Point

_STREAM = Stream.FIRST_FREE
_ROWS = 32  # that it proposes at most. A state's shapes may not depend on the population size.
_MANY_CHOICES = 16  # more than this, and q may settle before each has been sampled
_MOST_EFFECTS = 2**19
_TABU_GENERATIONS = 8
# Times are in evaluations for each possible move.
_COLD_TIME, _CYCLE_TIME = 8, 24  # a cycle anneals from the first to the second
_MOST_PATIENCE = 48  # the time allowed without a new incumbent is N, up to this
# It ends after this many times its patience, even while it gains: on a long slope CMA-ES is faster.
_MOST_DURATION = 4
# These are the means of exponential draws, in units of the fitness's effects.
_FIRST_BONUS = 0.5
_TOLERANCE_WITH_CONSTRAINTS = 0.3  # for a worse point, since so few are feasible
_MOST_MOVES_WITH_BONUSES = 6  # a larger mutation would win by its bonuses alone


def combines_moves(config: Config) -> bool:
    """Whether it goes on combining moves once it has measured them all. If not, it ends then."""
    return config.all_constraints > 0 or not config.coordinates.real_count


def is_used(config: Config) -> bool:
    """Whether a search has one. Elsewhere, the margins and the neighbour searches do its work."""
    effects = neighbours.index_counts(config)[1] * (1 + config.all_constraints)
    has_many_choices = config.category_counts.max(initial=0) > _MANY_CHOICES
    return 0 < effects <= _MOST_EFFECTS and bool(combines_moves(config) or has_many_choices)


def state_size(config: Config) -> int:
    """About how many numbers a run's `DiscreteSearch` holds."""
    variables, values = (
        config.integer_count + len(config.category_counts),
        1 + config.all_constraints,
    )
    return neighbours.index_counts(config)[1] * (values + 2) + _ROWS * (variables + values)


class DiscreteSearch(Record):
    """The state of the discrete search. Its methods have lanes.

    Attributes:
        effects: The current point, and the effects of its moves.
        codes: `(rows, N)`, the points proposed; and after `told`, those evaluated.
        values: `(rows, V)`, the values of those. The largest float stands for a failure.
        bonuses: `(T,)`, those with which they were proposed, in the scale of the fitness.
        tabu: `(generations, rows)` fingerprints of the latest points, or `None` without chains.
        incumbent_values: `(V,)`, the incumbent's at the last step.
        idle: `()`, how many points it has proposed since the incumbent last changed.
        clock: `()`, how many since the cycle began, and `duration` since the search did.
        is_last_generation: `()`, 1 if the generation that it has proposed is its last.
    """

    effects: MoveEffects
    codes: jax.Array
    values: jax.Array
    bonuses: jax.Array
    tabu: jax.Array | None
    incumbent_values: jax.Array
    idle: jax.Array
    clock: jax.Array
    duration: jax.Array
    is_last_generation: jax.Array

    @classmethod
    def zeros(cls, config: Config, incumbent: Incumbent) -> Self:
        """A placeholder until the first `step`."""
        like, codes = incumbent.worst_fitness, jnp.zeros_like(codes_of(incumbent.point, axis=0))
        moves, values = neighbours.index_counts(config)[1], 1 + config.all_constraints

        def zeros(*shape: int, dtype: jax.typing.DTypeLike = config.dtype) -> jax.Array:
            return jnp.zeros_like(like, dtype, shape=(*shape, len(like)))

        count = zeros(dtype=jnp.int32)
        return cls(
            effects=MoveEffects(codes, zeros(values), zeros(moves, values), zeros(moves), zeros()),
            codes=zeros(_ROWS, len(codes), dtype=codes.dtype),
            values=zeros(_ROWS, values),
            bonuses=zeros(moves),
            tabu=zeros(_TABU_GENERATIONS, _ROWS, dtype=jnp.uint32)
            if config.all_constraints
            else None,
            incumbent_values=zeros(values),
            idle=count,
            clock=count,
            duration=count,
            is_last_generation=count,
        )

    def points(self, config: Config, incumbent: Incumbent, samples: Point) -> Point:
        """The `(λ, ...)` points proposed, with the incumbent's reals. Any further are `samples`."""
        rows = _rows(config)
        codes = jnp.concatenate([self.codes[:rows], codes_of(samples, axis=1)[rows:]])
        return with_codes(config, incumbent.point, codes, axis=1)

    def told(self, config: Config, points: Point, outcomes: Outcome) -> Self:
        """With a generation's `(λ, ...)` points and outcomes, for the next `step` to learn from."""
        rows = _rows(config)
        codes, values = codes_of(points, axis=1)[:rows], _values_of(outcomes)[:rows]
        return self.replace(codes=_padded(codes), values=_padded(values))

    def step(
        self, config: Config, incumbent: Incumbent, begins: jax.Array, key: jax.Array
    ) -> "DiscreteSearch":
        """With the next points proposed. Where it `begins`, `()`, it does so at the incumbent."""
        shape = 3 + _rows(config), 4 + len(self.bonuses)
        uniforms = random.to_uniform(random.bits(key, _STREAM, shape)).astype(config.dtype)
        best = codes_of(incumbent.point, axis=0), _values_of(incumbent.outcome)
        return run_by_run(functools.partial(_step, config), self, *best, begins, uniforms)


def _step(
    config: Config,
    old: DiscreteSearch,
    best_codes: jax.Array,
    best_values: jax.Array,
    begins: jax.Array,
    uniforms: jax.Array,
) -> DiscreteSearch:
    """`DiscreteSearch.step` for one run. The two that are `best` are the incumbent's."""
    moves, rows, u = Moves(config), _rows(config), ProposalUniforms.split(uniforms[1:, 1:])
    for_tolerance, for_ties, for_bonuses = uniforms[0, 0], uniforms[3:, 0], uniforms[0, 4:]
    told = old.codes[:rows], old.values[:rows]
    effects = old.effects.with_measurements(moves, *told)
    codes, values = _accepted(moves, effects, *told, old.bonuses, for_tolerance, for_ties)

    # A new incumbent, or the end of a cycle, takes the search back to the incumbent.
    has_won = begins | (best_values != old.incumbent_values).any()
    count = jnp.maximum(moves.possible(codes).sum(dtype=jnp.int32), 1)
    is_cold = old.clock < _COLD_TIME * count
    clock = jnp.where(begins | (has_won & is_cold), 0, old.clock + rows)
    cycle_ends = clock >= _CYCLE_TIME * count
    returns = has_won | (cycle_ends & (values != best_values).any())
    codes, values = select(returns, (best_codes, best_values), (codes, values))
    effects = effects.moved_to(moves, codes, values)
    effects = select(begins, MoveEffects.unmeasured(moves, codes, values), effects)

    clock, idle = jnp.where(cycle_ends, 0, clock), jnp.where(has_won, 0, old.idle + rows)
    bonuses = _bonuses(clock.astype(config.dtype) / count.astype(config.dtype), for_bonuses)
    tabu = None if old.tabu is None else jnp.where(begins, proposals.fingerprints(codes), old.tabu)
    proposed = _padded(proposals.propose(moves, effects, bonuses, tabu, u))
    if tabu is not None:
        tabu = jnp.concatenate([proposals.fingerprints(proposed)[None], tabu[:-1]])

    duration = jnp.where(begins, 0, old.duration + rows)
    is_last = _is_over(config, effects, moves.possible(codes), idle, duration)
    return DiscreteSearch(
        effects=effects,
        codes=proposed,
        values=old.values,
        bonuses=jnp.nan_to_num(bonuses * effects.units(moves)[0]),
        tabu=tabu,
        incumbent_values=best_values,
        idle=idle,
        clock=clock,
        duration=duration,
        is_last_generation=is_last.astype(jnp.int32),
    )


def _bonuses(time: jax.Array, uniforms: jax.Array) -> jax.Array:
    """`(T,)` random bonuses, in units of the fitness's effects, at this `()` time in the cycle."""
    heat = jnp.where(time < _COLD_TIME, 0, (_CYCLE_TIME - time) / (_CYCLE_TIME - _COLD_TIME))
    return -_FIRST_BONUS * heat * jnp.log(uniforms)


def _is_over(
    config: Config,
    effects: MoveEffects,
    is_possible: jax.Array,
    idle: jax.Array,
    duration: jax.Array,
) -> jax.Array:
    """`()`, whether to end. `is_possible` is `(T,)`, and the last two are `DiscreteSearch`'s."""
    count = jnp.maximum(is_possible.sum(dtype=jnp.int32), 1)
    per_move = min(len(effects.codes), _MOST_PATIENCE) if combines_moves(config) else 0
    patience = 2 * _rows(config) + per_move * count
    is_measured = (effects.is_measured | ~is_possible).all()
    return (is_measured & (idle >= patience)) | (duration >= _MOST_DURATION * (patience + count))


def _accepted(
    moves: Moves,
    effects: MoveEffects,
    codes: jax.Array,
    values: jax.Array,
    bonuses: jax.Array,
    for_tolerance: jax.Array,
    for_ties: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The codes and values to go on from: the best of `(count, ...)` points, or the current one.

    The best has the least violation, and then the lowest fitness less the `(T,)` bonuses of its
    moves. The last two are uniform draws, `()` and `(count,)`.
    """
    units, distances = effects.units(moves), moves.distances(effects.codes, codes)

    def violation(values: jax.Array) -> jax.Array:
        return jnp.nan_to_num(jnp.sum(jnp.maximum(values[..., 1:], 0) / units[1:], axis=-1))

    earned = jnp.where(moves.made(effects.codes, codes), bonuses, 0).sum(axis=1)
    fitness = values[:, 0] - jnp.where(distances <= _MOST_MOVES_WITH_BONUSES, earned, 0)
    is_candidate = (distances > 0) & (values < jnp.finfo(values.dtype).max).all(axis=1)
    violations = jnp.where(is_candidate, violation(values), jnp.inf)
    is_best = violations == violations.min()
    is_best &= fitness == jnp.where(is_best, fitness, jnp.inf).min()
    best, own = jnp.argmax(is_best * for_ties), violation(effects.values)

    tolerance = -_TOLERANCE_WITH_CONSTRAINTS * (len(units) > 1) * units[0] * jnp.log(for_tolerance)
    is_no_worse = (fitness[best] <= effects.values[0] + tolerance) | (own > 0)
    accepts = (violations[best] < own) | ((violations[best] == own) & is_no_worse)
    return select(accepts, (codes[best], values[best]), (effects.codes, effects.values))


def _rows(config: Config) -> int:
    return min(config.population_size, _ROWS)


def _padded(rows: jax.Array) -> jax.Array:
    return jnp.pad(rows, [(0, _ROWS - len(rows))] + [(0, 0)] * (rows.ndim - 1), mode="edge")


def _values_of(outcomes: Outcome) -> jax.Array:
    """`(..., V)`, with the largest float in the place of NaN and inf. This function has lanes."""
    parts = outcomes.fitness[..., None, :], outcomes.constraints
    values = jnp.concatenate([x for x in parts if x is not None], axis=-2)
    return jnp.nan_to_num(values, nan=jnp.finfo(values.dtype).max)
