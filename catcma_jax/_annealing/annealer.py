"""Drawing a generation's arrangements, and learning from their scores."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._annealing.cooling import CoolingCycle
from catcma_jax._annealing.effects import FeatureEffects
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import run_by_run, where_needed
from catcma_jax._kernels.record import Record, select
from catcma_jax._space.kinds.arrangements import Arrangements

UNPLACED = -1  # the centre's codes for a variable that is still drawn at random
CANDIDATES_FOR_A_ROW = 7  # on average, rounded up

_TOURNAMENTS = 1, 2, 4, 8, 16  # how many moves the rows pick among, in turn
_SHARE_OF_MOVED_ROWS = 0.3  # beside other variables, which learn from the rest
_REMEMBERED = 1024  # points
_LARGEST_CHANGE = 4  # that the model learns from, in units
_UNIT_RATE = 0.05


class Annealer(Record):
    """The distribution over a space's arrangements. Its methods have lanes.

    Attributes:
        centre: `(N,)`, the codes that rows move from.
        score: `()`, the centre's when it was last evaluated, or the largest float until it is.
        unit: `()`, a running median of how much a move changes the score, or 0 until one has.
        is_alone: `()`, 1 if the space has no other variables, or while the run holds them fixed.
            Otherwise it moves fewer rows, and never accepts a worse centre.
        effects: The model, in units.
        cooling: The temperature.
        recent: Fingerprints of the latest points.
    """

    centre: jax.Array
    score: jax.Array
    unit: jax.Array
    is_alone: jax.Array
    effects: FeatureEffects
    cooling: CoolingCycle
    recent: jax.Array

    @classmethod
    def start(cls, kind: Arrangements, is_alone: bool, like: jax.Array) -> Self:
        """One whose first rows are random. `like` is a `()` score."""
        lanes = len(like)
        return cls(
            centre=jnp.full_like(like, UNPLACED, jnp.int32, shape=(len(kind.first), lanes)),
            score=jnp.full_like(like, jnp.finfo(like.dtype).max),
            unit=jnp.zeros_like(like),
            is_alone=jnp.full_like(like, is_alone, jnp.int32),
            effects=FeatureEffects.unknown(kind.layout, like),
            cooling=CoolingCycle.first(kind.move_count, like),
            recent=jnp.zeros_like(like, jnp.uint32, shape=(_REMEMBERED, lanes)),
        )

    def at(self, centre: jax.Array) -> Self:
        """The same with another `(N,)` centre, which may have `UNPLACED` codes."""
        unknown = jnp.full_like(self.score, jnp.finfo(self.score.dtype).max)
        return self.replace(centre=jnp.broadcast_to(centre, self.centre.shape), score=unknown)

    def without_values(self, kind: Arrangements) -> Self:
        """One with the same centre, for an objective that has changed."""
        is_alone = self.is_alone
        return self.start(kind, False, self.score).replace(centre=self.centre, is_alone=is_alone)

    def placed_centre(self, kind: Arrangements) -> jax.Array:
        """`(N,)`, the centre with some valid codes for any variable that is unplaced."""
        return jnp.where(self.centre == UNPLACED, kind.first[:, None], self.centre)

    @property
    def has_ended_a_cycle(self) -> jax.Array:
        """`()`, whether the last generation was the last of a cycle."""
        return (self.cooling.age == 0) & (self.is_alone > 0)

    def draw(
        self, kind: Arrangements, key: jax.Array, stream: int, is_active: jax.Array
    ) -> jax.Array:
        """`(count, N)` codes, from a `(2,)` key and two of its streams.

        `is_active`, `(count, N)`, marks the codes that matter in each row.
        """
        count = len(is_active)
        row = np.arange(count)[:, None]
        shape = 1 + len(_Tournaments.of(count).row), kind.uniforms_of_a_move
        uniforms = random.to_uniform(random.bits(key, stream, shape))
        in_turn = (uniforms[0, 0] + row * _SHARE_OF_MOVED_ROWS) % 1 < _SHARE_OF_MOVED_ROWS
        # Even alone, one row stays at the centre: scores need not compare between generations.
        moves = jnp.where(self.is_alone > 0, row < count - 1, in_turn)
        placed = self.replace(centre=self.placed_centre(kind))
        may_move = is_active & moves[:, None]
        rows = run_by_run(functools.partial(_best_moves, kind), placed, may_move, uniforms[1:])

        def with_random_values(rows: jax.Array) -> jax.Array:
            return jnp.where(self.centre == UNPLACED, kind.random(key, stream + 1, count), rows)

        return where_needed((self.centre == UNPLACED).any(axis=0), with_random_values, rows)

    def told(
        self,
        kind: Arrangements,
        rows: jax.Array,
        is_active: jax.Array,
        scores: jax.Array,
        rate: jax.Array,
        uniform: jax.Array,
    ) -> "Annealer":
        """The annealer after a generation. Its rows need not be those that `draw` gave.

        Args:
            kind: The space's arrangements.
            rows: `(λ, N)` codes.
            is_active: `(λ, N)`, which of those mattered.
            scores: `(λ,)`. Lower is better, and a failure has +inf.
            rate: `()`, how far single scores can be trusted. Below 1, the model has a say too.
            uniform: A `()` uniform draw.
        """
        arguments = self, rows, is_active, scores, rate, uniform.astype(scores.dtype)
        return run_by_run(functools.partial(_told, kind), *arguments)


def state_size(kind: Arrangements) -> int:
    """About how many numbers a run's `Annealer` holds."""
    return len(kind.first) + kind.layout.possible[-1].stop + _REMEMBERED


class _Tournaments(NamedTuple):
    """Which candidates compete for which row.

    Attributes:
        row: `(candidates,)`, the row of each.
        entrants: `(rows, most)`, the candidates of each row, with the last one repeated.
    """

    row: np.ndarray
    entrants: np.ndarray

    @classmethod
    def of(cls, count: int) -> "_Tournaments":
        sizes = np.resize(_TOURNAMENTS, count)
        first = np.cumsum(sizes) - sizes
        places = np.minimum(np.arange(max(_TOURNAMENTS)), sizes[:, None] - 1)
        return cls(np.repeat(np.arange(count), sizes), (first[:, None] + places).astype(np.int32))


def _best_moves(
    kind: Arrangements, annealer: Annealer, may_move: jax.Array, uniforms: jax.Array
) -> jax.Array:
    """`(count, N)` codes: the winner of each row's tournament. `may_move` is `(count, N)`."""
    tournaments = _Tournaments.of(len(may_move))
    move = functools.partial(kind.moved, annealer.centre)
    candidates = jax.vmap(move)(may_move[tournaments.row], uniforms)
    features = kind.features(annealer.centre), jax.vmap(kind.features)(candidates)
    promise = annealer.effects.predicted(kind.layout, *features)
    is_recent = (_fingerprints(candidates)[:, None] == annealer.recent).any(axis=1)
    winners = jnp.argmin(jnp.where(is_recent, jnp.inf, promise)[tournaments.entrants], axis=1)
    return candidates[tournaments.entrants[:, 0] + winners]


def _told(
    kind: Arrangements,
    old: Annealer,
    rows: jax.Array,
    is_active: jax.Array,
    scores: jax.Array,
    rate: jax.Array,
    uniform: jax.Array,
) -> Annealer:
    """`Annealer.told` for one run."""
    largest = jnp.finfo(scores.dtype).max
    scores = jnp.nan_to_num(scores)
    rows = jnp.where(is_active, rows, old.centre)

    def rows_at(centre: jax.Array) -> jax.Array:
        return (rows == centre).all(axis=1) & (scores < largest)

    # A centre without any score cannot be compared with, so the best row takes its place.
    has_score = (old.score < largest) | rows_at(old.centre).any()
    best = rows[jnp.argmin(scores)]
    centre = jnp.where(has_score & (old.centre != UNPLACED), old.centre, best)
    stays = rows_at(centre)
    lowest = jnp.where(stays.any(), jnp.where(stays, scores, largest).min(), old.score)
    excess = jnp.where(stays, scores - lowest, 0).sum() / jnp.maximum(stays.sum(), 1)
    rises = jnp.nan_to_num(scores - lowest)
    unit = _next_unit(old.unit, jnp.where(stays | (scores == largest), 0, rises))
    divisor = jnp.where(unit > 0, unit, 1)

    placed = [jnp.where(codes == UNPLACED, kind.first, codes) for codes in (centre, rows)]
    features = kind.features(placed[0]), jax.vmap(kind.features)(placed[1])
    changes = jnp.clip(jnp.nan_to_num(rises - excess) / divisor, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    effects = old.effects.learned(kind.layout, *features, changes, rate)

    predicted = effects.predicted(kind.layout, *features)
    merits = rate * rises / divisor + (1 - rate) * predicted
    merits = jnp.where(stays | (scores == largest), jnp.inf, merits)
    chosen = jnp.argmin(merits)
    temperature = old.is_alone * rate * old.cooling.temperature
    accepts = merits[chosen] <= -temperature * jnp.log(uniform)
    cooling = old.cooling.advanced(kind.move_count, len(rows), merits[chosen] < 0)
    return old.replace(
        centre=jnp.where(accepts, rows[chosen], centre),
        score=jnp.where(accepts, scores[chosen], lowest),
        unit=unit,
        effects=effects,
        cooling=select(old.is_alone > 0, cooling, old.cooling),
        recent=jnp.concatenate([_fingerprints(placed[1]), old.recent])[:_REMEMBERED],
    )


def _next_unit(unit: jax.Array, changes: jax.Array) -> jax.Array:
    """A `()` unit, moved towards the median size of those `(λ,)` changes that are not 0."""
    sizes = jnp.sort(jnp.where(changes != 0, jnp.abs(changes), jnp.inf))
    median = sizes[jnp.sum(changes != 0) // 2]
    moved = jnp.where(unit > 0, unit * jnp.clip(median / unit, 1e-9, 1e9) ** _UNIT_RATE, median)
    return jnp.where(median < jnp.inf, moved, unit)


def _fingerprints(rows: jax.Array) -> jax.Array:
    """A 32-bit hash of each of `(count, N)` rows."""
    factors = np.arange(1, rows.shape[1] + 1, dtype=np.uint32)
    for multiplier in (0x9E3779B9, 0x85EBCA6B):
        factors *= np.uint32(multiplier)
        factors ^= factors >> 15
    return ((rows + 1).astype(jnp.uint32) * (factors | 1)).sum(axis=1, dtype=jnp.uint32)
