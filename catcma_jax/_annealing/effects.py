"""A model of how a move changes the score, from the features that it adds and removes."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Record
from catcma_jax._space.kinds.arrangements import FeatureLayout

_RATE = 0.35  # the share of its error that one row corrects, on each side of a move
_MEMORY = 0.98  # of the regression, for each generation
_SWEEPS = 4  # of its solver, which goes on from the last solution


class FeatureEffects(Record):
    """A linear model for each description, and a regression that weighs their predictions.

    Neighbours explain a tour, and places an assignment. In one model of all the features, the many
    places that a reversal changes would take the credit for its two new neighbours.

    Attributes:
        table: What each possible feature adds to the score, if its description explains all.
        weights: `(D,)`, those of the descriptions. None is negative.
        gram: `(D, D)`, running sums of the products of their predictions.
        moments: `(D,)`, running sums of their predictions times the true changes.
    """

    table: jax.Array
    weights: jax.Array
    gram: jax.Array
    moments: jax.Array

    @classmethod
    def unknown(cls, layout: FeatureLayout, like: jax.Array) -> Self:
        """A model that predicts no change. `like` is a `()` score. This method has lanes."""
        count = len(layout.present)
        shapes = (layout.possible[-1].stop,), (count,), (count, count), (count,)
        return cls(*(jnp.zeros_like(like, shape=(*shape, len(like))) for shape in shapes))

    def predicted(self, layout: FeatureLayout, centre: jax.Array, rows: jax.Array) -> jax.Array:
        """The `(count,)` changes of the score from `(F,)` features to `(count, F)` others."""
        return (self._by_description(layout, centre, rows) * self.weights).sum(axis=1)

    def learned(
        self,
        layout: FeatureLayout,
        centre: jax.Array,
        rows: jax.Array,
        changes: jax.Array,
        rate: jax.Array,
    ) -> Self:
        """The model after a step of normalised least mean squares, and one of the regression.

        Args:
            layout: That of the features.
            centre: `(F,)`, the features of the point that the rows are compared with.
            rows: `(count, F)`, those of the rows.
            changes: `(count,)`, how far each row's score lies above the centre's.
            rate: `()`, a factor of at most 1 on the learning rates.
        """
        predictions = self._by_description(layout, centre, rows)
        forgotten = rate * (1 - _MEMORY)
        products = (predictions[:, None] * predictions[:, :, None]).sum(axis=0)
        gram = (1 - forgotten) * self.gram + products
        moments = (1 - forgotten) * self.moments + (predictions * changes[:, None]).sum(axis=0)

        is_new = ~jnp.zeros(len(self.table), bool).at[centre].set(True)[rows]
        new_counts = _sums(layout, is_new.astype(changes.dtype))
        errors = jnp.where(new_counts > 0, changes[:, None] - predictions, 0)
        steps = rate * _RATE * errors / jnp.maximum(new_counts, 1)
        lengths = [span.stop - span.start for span in layout.present]
        steps = steps[:, np.repeat(np.arange(len(lengths)), lengths)]
        # A feature that a row shares with the centre gains and loses the same.
        table = self.table.at[rows].add(steps).at[centre].add(-steps.sum(axis=0))
        return type(self)(table, _non_negative_fit(gram, moments, self.weights), gram, moments)

    def _by_description(
        self, layout: FeatureLayout, centre: jax.Array, rows: jax.Array
    ) -> jax.Array:
        """`(count, D)`, the change that each description predicts for each row."""
        effects = self.table.at[rows].get(mode="promise_in_bounds")
        return _sums(layout, effects - self.table[centre])


def _sums(layout: FeatureLayout, values: jax.Array) -> jax.Array:
    """The `(count, D)` sums of `(count, F)` values within each description."""
    return jnp.stack([values[:, span].sum(axis=1) for span in layout.present], axis=1)


def _non_negative_fit(gram: jax.Array, moments: jax.Array, weights: jax.Array) -> jax.Array:
    """`(D,)` weights that are nearer to solving `gram @ weights = moments`, by Jacobi's method."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 1e-12))
    # With the sums of the correlations in the divisor, it converges however alike the columns are.
    divisors = sizes * jnp.maximum((jnp.abs(gram) / sizes).sum(axis=1), sizes)
    for _ in range(_SWEEPS):
        weights = jnp.maximum(weights + (moments - (gram * weights).sum(axis=1)) / divisors, 0)
    return weights
