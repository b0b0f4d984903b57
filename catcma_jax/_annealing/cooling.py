"""The temperature. The budget is not known, so it falls in cycles of growing length."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._kernels.record import Record

# In units of the median change that a move makes.
_HOT = 0.6
_COLD = 0.08
_GROWTH = 1.3
_LONGEST = 2**23  # evaluations, which float32 can still count
_PATIENCE = 0.05  # evaluations without a descent, for each move that there is


class CoolingCycle(Record):
    """The present cycle. Each array is a `()` number of evaluations.

    Attributes:
        length: How long it takes to cool.
        age: How long it has lasted, up to that length.
        idle: How long ago a row was last better than the centre.
    """

    length: jax.Array
    age: jax.Array
    idle: jax.Array

    @classmethod
    def first(cls, move_count: int, like: jax.Array) -> Self:
        """A cycle that is cold already, so that a small budget goes into a plain descent."""
        length = jnp.full_like(like, min(move_count, _LONGEST))
        return cls(length=length, age=length, idle=jnp.zeros_like(like))

    @property
    def temperature(self) -> jax.Array:
        """`()`, the mean of the rise of the score that a new centre may bring, in units."""
        return _HOT * (_COLD / _HOT) ** (self.age / self.length)

    def advanced(self, move_count: int, evaluations: int, has_descended: jax.Array) -> Self:
        """One generation later. A cold cycle that has stopped descending gives way to the next."""
        age = jnp.minimum(self.age + evaluations, self.length)
        idle = jnp.where(has_descended, 0, self.idle + evaluations)
        ends = (age == self.length) & (idle > _PATIENCE * move_count)
        length = jnp.where(ends, jnp.minimum(_GROWTH * self.length, _LONGEST), self.length)
        return type(self)(length, jnp.where(ends, 0, age), idle)
