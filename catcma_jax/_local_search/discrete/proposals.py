"""The points of one generation of the discrete search. Each is of one of three kinds.

| kind | what it is | what it is for |
| --- | --- | --- |
| single move | The move that most needs measuring | Keeping the effects up to date |
| mutation | Random moves, of which the harmless are the likeliest | Plateaus, and local optima |
| chain | One move, and then each time the best next one | Trading moves within constraints |

A chain is the variable-depth search of Kernighan and Lin (1970), on the additive model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels import loops, random
from catcma_jax._local_search.discrete.effects import MoveEffects
from catcma_jax._local_search.discrete.moves import Moves

# Effects here are in their `MoveEffects.units`, and pairs are the ends of log-uniform ranges.
_LARGEST_EFFECT = 1e6
# The share of single moves rises from the least to the most, as the change rate nears this.
_LEAST_SINGLES, _MOST_SINGLES, _HIGH_CHANGE_RATE = 0.05, 0.7, 0.05
# These keep harmless moves, and those just measured, in the order of what needs measuring.
_HARM_OFFSET, _AGE_OFFSET = 1, 0.1
_MUTATIONS_BESIDE_CHAINS = 0.1  # of the rows that are not single moves
_MUTATION_TEMPERATURES = 0.02, 3
_MUTATION_SIZES = 2, 64  # moves on average, as long as none has a chance above a half
_WEIGHT_OF_A_GAIN, _MOST_CHANCE_OF_A_GAIN = 3, 0.8  # for a move whose effect is negative
_CHAIN_LENGTH = 6
_CHAIN_PENALTIES = 0.3, 10  # on a unit of violation, while it picks its moves
_CHAIN_NOISE = 0.01, 0.3  # on the effects, so that chains differ
_LEFT_OUT_OF_A_CHAIN = 0.15  # the share of the moves, for the same reason
_FINAL_PENALTY = 100  # on a unit of violation, when it picks how many of its moves to keep
_VIOLATION_TOLERANCE = 1e-3  # a predicted violation up to this counts as none

_Arrays = tuple[jax.Array, ...]


class ProposalUniforms(NamedTuple):
    """The uniform draws for `count` rows.

    Attributes:
        for_kind: `(count,)`, for the kind of each row.
        for_size: `(count,)`, for the size of a mutation or the penalty of a chain.
        for_spread: `(count,)`, for the temperature of a mutation or the noise of a chain.
        for_row: `(T,)`, for the row that each move is assigned to.
        for_order: `(T,)`, for their order there.
        for_moves: `(count, T)`, for the moves that each row makes.
    """

    for_kind: jax.Array
    for_size: jax.Array
    for_spread: jax.Array
    for_row: jax.Array
    for_order: jax.Array
    for_moves: jax.Array

    @classmethod
    def split(cls, uniforms: jax.Array) -> "ProposalUniforms":
        """From `(2 + count, 3 + T)` draws."""
        by_row, by_move = uniforms[2:, :3].T, uniforms[:2, 3:]
        return cls(by_row[0], by_row[1], by_row[2], by_move[0], by_move[1], uniforms[2:, 3:])


def propose(
    moves: Moves,
    effects: MoveEffects,
    bonuses: jax.Array,
    tabu: jax.Array | None,
    u: ProposalUniforms,
) -> jax.Array:
    """The `(count, N)` codes of a generation.

    Args:
        moves: The space's.
        effects: The current point's.
        bonuses: `(T,)`, to take off each move's effect on the fitness, in units.
        tabu: The `fingerprints` of points for chains to avoid, or `None` without constraints.
        u: The random draws.
    """
    units = effects.units(moves)
    table = jnp.clip(effects.table / units, -_LARGEST_EFFECT, _LARGEST_EFFECT)
    table = table.at[:, 0].add(-bonuses)
    values = jnp.clip(effects.values / units, -_LARGEST_EFFECT, _LARGEST_EFFECT).at[0].set(0)
    is_usable = moves.possible(effects.codes) & effects.is_measured
    penalties = _log_uniform(_CHAIN_PENALTIES, u.for_size)
    first = _first_moves(moves, effects, _harms(table, values, penalties[:, None]), u)

    weight = jnp.minimum(effects.change_rate / _HIGH_CHANGE_RATE, 1)
    singles = _LEAST_SINGLES + (_MOST_SINGLES - _LEAST_SINGLES) * weight
    is_single = (u.for_kind < singles) | ~effects.is_measured[first]
    harms = table[:, 0] + jnp.abs(table[:, 1:]).sum(axis=1)
    mutations = _mutations(jnp.where(is_usable, harms, jnp.inf), u)
    is_mutation = ~is_single & (jnp.sum(mutations > 0, axis=1) > 1)
    is_first = (first[:, None] == jnp.arange(len(table))) & moves.possible(effects.codes)
    codes = moves.applied(effects.codes, jnp.where(is_mutation[:, None], mutations, is_first))
    if tabu is None:
        return codes

    def chain(first: jax.Array, penalty: jax.Array, size: jax.Array, u: jax.Array) -> jax.Array:
        noisy = table.at[:, 0].add(size * (u - 0.5))
        may_use = is_usable & (u > _LEFT_OUT_OF_A_CHAIN)
        return _chain(moves, effects.codes, values, noisy, may_use, first, penalty, tabu)

    chains = jax.vmap(chain)(
        first, penalties, _log_uniform(_CHAIN_NOISE, u.for_spread), u.for_moves
    )
    is_chain = ~is_single & (u.for_kind < 1 - _MUTATIONS_BESIDE_CHAINS * (1 - singles))
    return jnp.where(is_chain[:, None], chains, codes)


def fingerprints(codes: jax.Array) -> jax.Array:
    """A 32-bit hash of each of `(..., N)` codes."""
    seeds = codes.astype(jnp.uint32) * np.uint32(codes.shape[-1]), jnp.uint32(0)
    return random.nth_word(seeds, jnp.arange(codes.shape[-1])).sum(axis=-1, dtype=jnp.uint32)


def _first_moves(
    moves: Moves, effects: MoveEffects, harms: jax.Array, u: ProposalUniforms
) -> jax.Array:
    """`(count,)` indices: of the moves assigned to each row, that which most needs measuring.

    Unmeasured moves come first. `harms` is `(count, T)`.
    """
    is_assigned = (u.for_row * len(harms)).astype(jnp.int32) == jnp.arange(len(harms))[:, None]
    need = jnp.sqrt(effects.ages + _AGE_OFFSET) / (jnp.maximum(harms, 0) + _HARM_OFFSET)
    # A row that was assigned no move takes any.
    need = jnp.where(is_assigned, need * (1 + u.for_order), u.for_moves - 1)
    return jnp.argmax(jnp.where(moves.possible(effects.codes), need, -jnp.inf), axis=1)


def _mutations(harms: jax.Array, u: ProposalUniforms) -> jax.Array:
    """`(count, T)` priorities of random moves, whose chances fall off with their `(T,)` harms."""
    temperatures = _log_uniform(_MUTATION_TEMPERATURES, u.for_spread)[:, None]
    excess = jnp.nan_to_num(jnp.maximum(harms, 0) - jnp.maximum(harms.min(), 0), nan=jnp.inf)
    weights = jnp.where(harms < 0, _WEIGHT_OF_A_GAIN, jnp.exp(-excess / temperatures))
    shares = weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1)
    chances = _log_uniform(_MUTATION_SIZES, u.for_size)[:, None] * shares
    chances = jnp.minimum(chances, jnp.where(harms < 0, _MOST_CHANCE_OF_A_GAIN, 0.5))
    return jnp.maximum(1 - u.for_moves / jnp.maximum(chances, 1e-9), 0)


def _chain(
    moves: Moves,
    codes: jax.Array,
    values: jax.Array,
    table: jax.Array,
    may_use: jax.Array,
    first: jax.Array,
    penalty: jax.Array,
    tabu: jax.Array,
) -> jax.Array:
    """The `(N,)` codes of the best point that is not tabu on a chain of moves from `codes`.

    `values` and `table` are in units. The chain begins with the move of index `first`, and goes on
    with those that it `may_use`, `(T,)`. It changes a category once, and an integer one way only.
    """

    def extended(link: _Arrays, number: jax.Array) -> tuple[_Arrays, _Arrays]:
        codes, values, may_use = link
        is_allowed = may_use & moves.within_range(codes)
        harms = jnp.where(is_allowed, _harms(table, values, penalty), jnp.inf)
        move = jnp.where(number == 0, first, jnp.argmin(harms))
        exists, variable = (number == 0) | is_allowed[move], jnp.asarray(moves.variable)[move]
        is_changed = exists & (jnp.arange(len(codes)) == variable)
        codes = jnp.where(is_changed, moves.targets(codes)[move], codes)
        values = jnp.where(exists, values + table[move], values)
        may_repeat = (jnp.arange(len(table)) == move) & (moves.step != 0)
        may_use &= (moves.variable != variable) | may_repeat
        return (codes, values, may_use), (codes, values[0] + _FINAL_PENALTY * _violation(values))

    start: _Arrays = codes, values, may_use
    points, merits = loops.scan(extended, start, jnp.arange(_CHAIN_LENGTH))[1]
    is_tabu = (fingerprints(points)[:, None] == tabu.ravel()).any(axis=1)
    return points[jnp.argmin(jnp.where(is_tabu, jnp.inf, merits))]


def _harms(table: jax.Array, values: jax.Array, penalty: jax.Array) -> jax.Array:
    """`(..., T)`, what each move would add to the fitness and the penalised violation."""
    return table[:, 0] + penalty * (_violation(values + table) - _violation(values))


def _violation(values: jax.Array) -> jax.Array:
    return jnp.maximum(values[..., 1:] - _VIOLATION_TOLERANCE, 0).sum(axis=-1)


def _log_uniform(ends: tuple[float, float], uniforms: jax.Array) -> jax.Array:
    return ends[0] * (ends[1] / ends[0]) ** uniforms
