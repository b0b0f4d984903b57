"""The codes of categorical variables, side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.random import to_index
from catcma_jax._space.kinds.mutation import MutationDraws


class CategoryCounts(NamedTuple):
    """The free elements of some `Categorical`s.

    Attributes:
        counts: `(N_ca,)`, how many choices each has.
    """

    counts: np.ndarray

    def drawn(self, uniforms: jax.Array) -> jax.Array:
        """`(..., N_ca)` codes with equal chances, from as many uniform draws."""
        return to_index(uniforms, self.counts)

    def changed(self, codes: jax.Array, change: MutationDraws) -> jax.Array:
        """As `CodeKind.changed`. A picked element takes any other of its choices."""
        counts = self.counts.astype(np.int32)
        others = (codes + 1 + to_index(change.for_value, counts - 1)) % counts
        return jnp.where(change.is_picked, others, codes)
