"""What one evaluation gives, and what a generation of them comes to."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.record import Record, Tree


class Outcome(Record):
    """What an objective may return in place of a bare number.

    Attributes:
        fitness: `()`, the value to minimise.
        aux: Any pytree, such as metrics. `result.aux` is that of `result.params`.
    """

    fitness: Any
    aux: Any = dataclasses.field(default=None, kw_only=True)


class Ranking(NamedTuple):
    """A generation in order.

    Attributes:
        scores: `(λ,)`, what it was ranked by. Lower is better, and a failure has +inf.
        ranks: `(λ,)`, from 0.
        leader: `()`, the lowest score.
    """

    scores: jax.Array
    ranks: jax.Array
    leader: jax.Array


def first_row(rows: Tree, is_wanted: jax.Array) -> Tree:
    """The first of `(count, ...)` rows that is wanted. Unlike `row_at`, it takes any dtype."""
    first = each_lane(lambda x, is_wanted: x[jnp.argmax(is_wanted)])
    return jax.tree.map(lambda x: first(x, is_wanted), rows)
