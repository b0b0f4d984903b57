"""Stepwise regression, in which predictors are added and removed one at a time."""

import jax
import jax.numpy as jnp

from catcma_jax._kernels.reductions import total


def pivoted(table: jax.Array, is_pivot: jax.Array) -> jax.Array:
    """Apply the sweep operator (Goodnight, 1979), which adds or removes one predictor.

    Let `table` be a covariance matrix in which a set S of variables has been swept. For j outside
    S, entry (i, j) is i's coefficient in the regression of j on S if i is in S, and otherwise the
    covariance of the residuals of i and j. The diagonal is negative exactly on S.

    Args:
        table: Symmetric, `(n, n)`.
        is_pivot: `(n,)`, true for the variable to sweep, or nowhere to change nothing. Sweeping a
            variable again takes it out of S.

    Returns:
        The swept table, `(n, n)`.
    """
    column = jnp.where(is_pivot[:, None], table, 0).sum(axis=0)
    pivot = total(jnp.where(is_pivot, column, 0))
    pivot = jnp.where(pivot == 0, 1, pivot)
    edge = jnp.where(is_pivot, -1 / pivot, column / jnp.abs(pivot))
    rest = table - column[:, None] * column / pivot
    return jnp.where(is_pivot[:, None], edge, jnp.where(is_pivot, edge[:, None], rest))
