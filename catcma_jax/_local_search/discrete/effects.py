"""The current point, and what each move from it was last seen to do."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._kernels.record import Record
from catcma_jax._local_search.discrete.moves import Moves

_UNMEASURED = 1e9  # as an age
_AGEING_EXPONENT = 0.3  # d changes at once age the effects by d to this power
_NEGLIGIBLE = 1e-3  # a change of an effect, in units
_MOST_AT_ONCE = 3  # moves in a point that measures one of them
_FIRST_CHANGE_RATE, _CHANGE_RATE_MEMORY = 0.3, 30  # the latter is in measurements


class MoveEffects(Record):
    """A point, with an additive model of the values around it.

    Attributes:
        codes: `(N,)`, those of the point.
        values: `(V,)`, its values.
        table: `(T, V)`, the effect of each move when it was last measured, or 0 if it never was.
        ages: `(T,)`, how stale each measurement is. They grow whenever the point moves.
        change_rate: `()`, the share of recent measurements that found an effect changed. It falls
            to 0 if the values are additive.
    """

    codes: jax.Array
    values: jax.Array
    table: jax.Array
    ages: jax.Array
    change_rate: jax.Array

    @classmethod
    def unmeasured(cls, moves: Moves, codes: jax.Array, values: jax.Array) -> Self:
        """At a point of which only its own values are known."""
        is_own = moves.targets(codes) == codes[moves.variable]
        ages = jnp.where(is_own, 0, _UNMEASURED).astype(values.dtype)
        table = jnp.zeros_like(values, shape=(len(ages), len(values)))
        return cls(codes, values, table, ages, jnp.full_like(values[0], _FIRST_CHANGE_RATE))

    @property
    def is_measured(self) -> jax.Array:
        """`(T,)`, which moves have an effect in the table."""
        return self.ages < _UNMEASURED

    def units(self, moves: Moves) -> jax.Array:
        """`(V,)`, the typical size of an effect that is not 0; without any, that of the value.

        It is a geometric mean, so that a few huge penalties do not decide it.
        """
        sizes = jnp.where((moves.possible(self.codes) & self.is_measured)[:, None], self.table, 0)
        sizes = jnp.abs(sizes)
        is_nonzero = sizes > 4 * jnp.finfo(sizes.dtype).eps * jnp.abs(self.values)
        # Relative to the largest, so that scaling the values by a power of 2 is exact.
        largest = jnp.where(is_nonzero.any(axis=0), sizes.max(axis=0), jnp.abs(self.values))
        tiny, count = jnp.finfo(sizes.dtype).tiny, is_nonzero.sum(axis=0, dtype=sizes.dtype)
        logarithms = jnp.log(jnp.where(is_nonzero, jnp.maximum(sizes / largest, tiny), 1))
        return jnp.maximum(largest * jnp.exp(logarithms.sum(axis=0) / jnp.maximum(count, 1)), tiny)

    def with_measurements(self, moves: Moves, codes: jax.Array, values: jax.Array) -> Self:
        """Record the effects shown by any of `(count, ...)` points that are one move away.

        The largest float stands for a failure, which counts as the greatest effect known.
        """
        if moves.may_be_illegal:
            shows, values = self._as_single_moves(moves, codes, values)
        else:
            is_single = moves.distances(self.codes, codes) == 1
            shows = moves.made(self.codes, codes) & is_single[:, None]
        limit = jnp.finfo(values.dtype).max
        has_value = (values < limit) & (self.values < limit)
        changes = jnp.where(has_value, jnp.clip(values - self.values, -limit / 4, limit / 4), 0)
        greatest = jnp.maximum(jnp.abs(changes).max(axis=0), jnp.abs(self.table).max(axis=0))
        changes = jnp.where(has_value, changes, greatest)
        is_shown = shows.any(axis=0)
        table = jnp.where(is_shown[:, None], changes[jnp.argmax(shows, axis=0)], self.table)

        is_again = is_shown & self.is_measured & (self.ages > 0)
        has_changed = (jnp.abs(table - self.table) > _NEGLIGIBLE * self.units(moves)).any(axis=1)
        error = jnp.where(is_again, has_changed - self.change_rate, 0).sum()
        change_rate = self.change_rate + error / (
            is_again.sum(dtype=error.dtype) + _CHANGE_RATE_MEMORY
        )
        return self.replace(
            table=table, ages=jnp.where(is_shown, 0, self.ages), change_rate=change_rate
        )

    def _as_single_moves(
        self, moves: Moves, codes: jax.Array, values: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The `(count, T)` move that each point measures, if any, and its values less the others'.

        An illegal move comes only with others that make room for it. So in a point of a few moves,
        the stalest gets what the known effects of the others leave.
        """
        made = moves.made(self.codes, codes)
        distances = moves.distances(self.codes, codes)
        stalest = jnp.where(made, self.ages, -1).argmax(axis=1, keepdims=True)
        others = made & (jnp.arange(len(self.ages)) != stalest)
        is_explained = (made.sum(axis=1) == distances) & (distances <= _MOST_AT_ONCE)
        is_explained &= ~(others & ~self.is_measured).any(axis=1)
        of_others = jnp.where(others[:, :, None], self.table, 0).sum(axis=1)
        values = jnp.where(values < jnp.finfo(values.dtype).max, values - of_others, values)
        return made & ~others & is_explained[:, None], values

    def moved_to(self, moves: Moves, codes: jax.Array, values: jax.Array) -> Self:
        """The same model, around another point."""
        change = (codes - self.codes)[moves.variable]
        is_made = (change != 0) & (codes[moves.variable] == moves.targets(self.codes))
        both = jnp.where(is_made[:, None], jnp.c_[self.table, self.ages], 0)
        made, age_of_made = jnp.split(moves.of_same_variable(both), [len(values)], axis=1)
        # The categories of a variable are now compared with its new one. An integer's step back
        # undoes the step made, and nothing is known of its other steps.
        has_stepped = (moves.step != 0) & (change != 0)
        table = jnp.where(has_stepped[:, None], 0, self.table) - made
        ages = jnp.where(has_stepped, 0, self.ages) + age_of_made[:, 0]
        ages = jnp.where(has_stepped & (change != -moves.step), _UNMEASURED, ages)
        ages += jnp.sum(codes != self.codes, dtype=ages.dtype) ** _AGEING_EXPONENT
        ages = jnp.minimum(ages, _UNMEASURED)
        is_own = moves.targets(codes) == codes[moves.variable]
        return self.replace(
            codes=codes,
            values=values,
            table=jnp.where((ages < _UNMEASURED)[:, None], jnp.nan_to_num(table), 0),
            ages=jnp.where(is_own, 0, ages),
        )
